"""Scheme `adaptive`: a few optimized beams to find each user, then beams aimed at what they found."""

from collections.abc import Generator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from phaser_drivers.ndarray import Array
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import Conclusion, Readings, UserReadings
from phaser_testbed.core.slots import Plan, Slots, random_slots
from phaser_testbed.estimation.estimates import Estimates, Sines
from phaser_testbed.estimation.ml import maximum_likelihood
from phaser_testbed.estimation.sighting import may_have_missed, sight
from phaser_testbed.schemes.aiming import LOCK_LOSS_DB, LOCK_RANGE, Aimer
from phaser_testbed.schemes.optimized import default_slots, optimized_plan
from phaser_testbed.schemes.scheme import DesignRequest, Known, Scheme, Steps, scheme

_SLOTS_TO_A_TARGET = 16
_PEDESTAL = 0.03
_TRACKING_PEDESTAL = 0.2  # a source that jumps to a grating lobe must read clearly weaker

Observing = Generator[Slots, Readings, Readings]


class AdaptiveOptions(Experiment):
    spare_slots: Annotated[int, Field(ge=0, le=1024)] = 0


def _take(slots: Slots, before: Readings | None) -> Observing:
    """Take some slots, and return all that has been seen in this fix."""
    readings = yield slots
    return readings if before is None else Readings.join([before, readings])


@scheme(
    "adaptive",
    about="Wide beams find the source, and the rest are aimed at it. The least error for each capture.",
    options=AdaptiveOptions,
    tracks=True,
    stops_at_target=True,
)
class Adaptive(Scheme):
    fixed = exportable = False

    def __init__(self, request: DesignRequest) -> None:
        bench, asked = self.bench, self.asked = request.bench, request.experiment
        has_target = asked.target_std_deg is not None
        self.usual = default_slots(request, 7)
        self.budget = request.budget(max(self.usual, _SLOTS_TO_A_TARGET) if has_target else self.usual)
        if self.budget < 3:
            raise request.refuse(f"needs at least 3 slots a user, not {self.budget}")
        expected = min(self.budget, self.usual) if has_target else self.budget
        self.probes, self.aimed = expected - expected // 2, expected // 2
        self.updates = asked.track_slots or min(2, bench.most_antennas)
        if asked.track and self.updates < min(2, bench.most_antennas):
            raise request.refuse("needs track_slots: 2 or more to follow a departure angle")
        spare = request.options(AdaptiveOptions).spare_slots
        self.spare = random_slots(request.as_stated, spare, request.rng(0)) if spare else None
        self.one_at_a_time = asked.track or has_target or spare > 0
        self.aimer = Aimer(bench)
        self.last: list[Estimates] | None = None
        # Where a slot serves one user, further wide beams stand by for when it is too early to aim.
        wide = optimized_plan(request, expected if self.aimer.interferometer else self.probes, self.probes)
        self.reserve = [wide.slots()[np.array([slot])] for slot in range(self.probes, len(wide.order))]
        note = f"These beams open each fix. Up to {self.budget - self.probes} more a user are chosen during it."
        note += f" A faded user gets up to {spare} further slots." if spare else ""
        first = slice(self.probes)
        tx = tuple(beams[first] for beams in wide.tx)
        super().__init__(Plan(wide.rx[first], tx, wide.roles[first], wide.order[first], (note,)))

    def run(self, trials: int) -> Steps:
        seen = None
        if self.last is not None:
            known = [each.strongest for each in self.last]
            seen = yield from _take(self._aimed_slots(known, self.updates), None)
            lock = self._lock_on(known)
            found = self._estimate(replace(seen, conclusion=lock))
            assert lock.cells is not None
            if all(map(_still_locked, found, self.last, lock.cells[0])):
                self.last = found
                return lock
            self.last = None
        seen = yield from _take(self.opening, seen)
        for group in self.aimer.groups:
            seen = yield from self._home_in(group, seen, trials)
            if self.spare is not None:
                seen = yield from self._search_on(group, seen, self.spare)
        if self.asked.track:
            found = self._estimate(seen)
            self.last = None if any(each.flagged[0] for each in found) else found
        return Conclusion()

    def run_knowing(self, trials: int, known: Known) -> Steps:
        return self._aim_at(known) if known else self.run(trials)

    def _aim_at(self, known: Known) -> Steps:
        turns = self.updates if self.asked.track else max(self.aimed, self.updates)
        yield self._aimed_slots(known, turns)
        return self._lock_on(known)

    def _home_in(self, group: list[int], seen: Readings, trials: int) -> Observing:
        """Spend a group's remaining slots, each aimed by what the earlier ones showed."""
        turns, settled, arrival = self.budget - self.probes, np.zeros(trials, bool), np.zeros(trials)
        for turn, spent in enumerate(range(self.probes, self.budget)):
            readings = {user: seen.of_user(self.bench, user) for user in group}
            if all(self._may_stop(each, spent) for each in readings.values()):
                break
            sightings = {user: sight(each) for user, each in readings.items()}
            targets = {user: Sines(each.arrival, each.departure) for user, each in sightings.items()}
            wide = np.zeros(trials, bool)
            if turn < len(self.reserve):
                ((user, sighting),) = sightings.items()
                arrival = np.where(settled, arrival, sighting.arrival)
                targets = {user: Sines(arrival, sighting.departure)}
                # A second aimed slot would meet the same echoes, while a new wide beam shows more of them.
                more_to_see = readings[user].r[0].size < 2 * self.bench.rx.array.elements
                may_aim_later = spent + 1 < self.budget
                wide = ~settled & (~sighting.sure | (sighting.among_echoes & more_to_see & may_aim_later))
                # A subarray's beam is so wide that a second look would not move it.
                settled = ~wide & (self.bench.most_antennas == 1 and self.asked.target_std_deg is None)
            now = range(spent, self.budget if settled.all() else spent + 1)
            slots = self.aimer.slots(targets, now, turns, _PEDESTAL)
            seen = yield from _take(slots.unless(wide, self.reserve[turn]) if wide.any() else slots, seen)
            if settled.all():
                break
        return seen

    def _search_on(self, group: list[int], seen: Readings, spare: Slots) -> Observing:
        """Double the wide slots of each faded user and aim again, until it is found or the spare slots are spent."""
        wide, left, aimed = self.probes, len(spare), self.updates
        while left > aimed and (group := [user for user in group if self._is_faded(seen, user, wide)]):
            more = min(wide, left - aimed)
            serves = np.tile(np.isin(range(len(self.bench.users)), group), (more, 1))
            seen = yield from _take(replace(spare[wide - self.probes + np.arange(more)], serves=serves), seen)
            sightings = {user: sight(seen.of_user(self.bench, user)) for user in group}
            targets = {user: Sines(each.arrival, each.departure) for user, each in sightings.items()}
            seen = yield from _take(self.aimer.slots(targets, range(aimed), aimed, _PEDESTAL), seen)
            wide, left = wide + more, left - more - aimed
        return seen

    def _is_faded(self, seen: Readings, user: int, wide_slots: int) -> bool:
        readings = seen.of_user(self.bench, user)
        return may_have_missed(readings, maximum_likelihood(readings), wide_slots)

    def _may_stop(self, readings: UserReadings, spent: int) -> bool:
        """Return whether each angle has met the target, or cannot because of the room."""
        target_deg = self.asked.target_std_deg
        if target_deg is None:
            return False
        found = maximum_likelihood(readings, self.asked.max_paths, self.asked.path_false_alarm)
        may_give_up = spent >= self.usual  # so that a fix with a target is never worse than one without
        return not found.flagged[0] and all(
            not end.misses(target_deg)[0] or (may_give_up and end.limited_by_room(target_deg)[0])
            for end in (found.arrival, found.departure)
        )

    def _estimate(self, seen: Readings) -> list[Estimates]:
        return [maximum_likelihood(seen.of_user(self.bench, user)) for user in range(len(self.bench.users))]

    def _aimed_slots(self, known: Known, turns: int) -> Slots:
        by_group = ({user: known[user] for user in group} for group in self.aimer.groups)
        return Slots.join([self.aimer.slots(targets, range(turns), turns, _TRACKING_PEDESTAL) for targets in by_group])

    def _lock_on(self, known: Known) -> Conclusion:
        """Return the cells round those directions, within which aimed slots alone can be trusted."""
        cells = [
            [_cell(self.bench.rx.aperture, arrival), _cell(user.aperture, departure)]
            for user, (arrival, departure) in zip(self.bench.users, known, strict=True)
        ]
        return Conclusion(np.array(cells).transpose(2, 0, 1, 3), locked=True)


def _cell(aperture: Aperture, sine: Array) -> Array:
    return np.clip(sine[:, None] + LOCK_RANGE * aperture.beamwidth * np.array([-1, 1]), -1, 1)


def _still_locked(now: Estimates, before: Estimates, cell: Array) -> bool:
    level_db = 20 * np.log10(np.abs(now.gain[0, 0] / before.gain[0, 0]) + 1e-12)
    sines = np.concatenate(now.strongest)
    left_its_cell = np.any((sines < cell[:, 0]) | (sines > cell[:, 1]))
    return not (now.flagged[0] or abs(level_db) > LOCK_LOSS_DB or left_its_cell)
