"""From readings to a fix. A run and the replay of its recording go through the same function."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import BenchModel, place_of
from phaser_testbed.core.fix import Fix, Flag, UserEstimate
from phaser_testbed.core.readings import RawFix, Readings, UserReadings
from phaser_testbed.dsp.spectrum import clips
from phaser_testbed.estimation.estimates import Estimates, Sines, user_estimate, with_frequencies
from phaser_testbed.estimation.frequencies import Pooled
from phaser_testbed.estimation.registry import estimate, estimate_across, find_estimator
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.run.own_code import median_of, own_estimate

_OF_THE_BENCH = (Flag.CLIPPED, Flag.UNCALIBRATED, Flag.CHANNEL_STEP, Flag.DEPARTURE_LOST)


@dataclass(frozen=True)
class SolvedTurn:
    """The fix of one turn's users, with all that it came from."""

    fix: Fix
    model: BenchModel
    raw: RawFix
    readings: Readings
    ours: Fix
    """The same as `fix`, unless that is from the user's own estimator."""


@dataclass(frozen=True)
class SolvedFix:
    """One fix of every user. It has several turns where one capture cannot hold all the sources."""

    turns: tuple[SolvedTurn, ...]
    true_channels: tuple[Array, ...] = ()
    pooled: Fix | None = None
    """The result of several frequencies. `turns` then holds the first of them."""
    further: tuple[SolvedTurn, ...] = ()

    def of_user(self, user: int) -> tuple[SolvedTurn, int]:
        """Return a user's turn, and its place in that turn."""
        turn, place = place_of(user, [each.model.places for each in self.turns])
        return self.turns[turn], place

    @property
    def users(self) -> list[tuple[SolvedTurn, int]]:
        return [self.of_user(user) for user in range(sum(len(each.model.users) for each in self.turns))]

    @property
    def fix(self) -> Fix:
        first = self.pooled or self.turns[0].fix
        if len(self.turns) == 1 and not self.true_channels:
            return first
        places = [(self.pooled or turn.fix, place) for turn, place in self.users]
        users = tuple(fix.users[place] for fix, place in places)
        captures = first.captures + sum(turn.fix.captures for turn in self.turns[1:])
        readings_of = partial(_readings_in_turn, places, self.true_channels)
        return replace(first, captures=captures, users=users, _readings_of=readings_of)


def _readings_in_turn(places: list[tuple[Fix, int]], true_channels: tuple[Array, ...], user: int) -> Measurements:
    fix, place = places[user]
    return replace(fix.readings(place), H_true=true_channels[user] if user < len(true_channels) else None)


def _answered(
    readings_of: Callable[[int], Measurements], estimator: str, users: tuple[UserEstimate, ...], user: int
) -> Measurements:
    return readings_of(user).answered_by(estimator, users[user])


def _measurements_of(seen: Readings, bench: BenchModel, asked: Experiment, user: int) -> Measurements:
    return Measurements.of(seen.of_user(bench, user, as_sent=True), asked)


def _flags_of_the_bench(bench: BenchModel, raw: RawFix, user: int, readings: UserReadings) -> tuple[str, ...]:
    """Return the flags that hold whatever estimates."""
    transmitter = bench.users[user]
    departure_lost = readings.tx.elements < transmitter.array.elements
    clipped = any(clips(batch, bench.receiver.adc_bits) for batch in raw.batches)
    uncalibrated = not bench.rx.calibrated or not (transmitter.calibrated or departure_lost)
    return tuple(compress(_OF_THE_BENCH, (clipped, uncalibrated, raw.step.found, departure_lost)))


def _estimated(
    asked: Experiment, estimator: str, bench: BenchModel, seen: Readings, user: int
) -> tuple[UserReadings, Estimates]:
    readings = seen.of_user(bench, user)
    pilots = seen.of_user(bench, user, only_pilots=True) if find_estimator(estimator).back_projects else None
    return readings, estimate(readings, estimator, asked.max_paths, asked.path_false_alarm, pilots)


def solve(asked: Experiment, estimator: str, raws: Sequence[RawFix], seen: Sequence[Readings]) -> Iterator[SolvedTurn]:
    """Estimate fixes together, which is several times faster. They may differ only in their beams and readings."""
    bench, together = raws[0].step.carried_into(raws[0].bench), Readings.stack(seen)
    by_user = [_estimated(asked, estimator, bench, together, user) for user in range(len(bench.users))]
    origin = bench.name, bench.receiver.simulated, bench.receiver.emulated, bench.rx.aperture.assume
    for trial, raw in enumerate(raws):
        readings_of = partial(_measurements_of, seen[trial], bench, asked)
        ours, theirs = [], []
        for user, (readings, found) in enumerate(by_user):
            flags = _flags_of_the_bench(bench, raw, user, readings)
            truth = raw.truths[user] if user < len(raw.truths) else None
            ours.append(user_estimate(found, trial, flags, truth, asked.target_std_deg))
            if isinstance(estimator, UserCode):
                theirs.append(own_estimate(estimator, readings_of(user), flags, truth))
        captures, users = len(raw.slots) + raw.retakes, tuple(theirs or ours)
        shown = Fix(captures, users, *origin, partial(_answered, readings_of, estimator, users))
        yield SolvedTurn(shown, bench, raw, seen[trial], Fix(captures, tuple(ours), *origin) if theirs else shown)


def known_from(turn: SolvedTurn) -> list[Sines]:
    """Return where each user is, or nothing if any of them may be on another lobe."""
    users = turn.ours.users
    if any(user.aoa_deg is None or {Flag.AMBIGUOUS, Flag.POOR_FIT} & set(user.flags) for user in users):
        return []
    return [Sines(*np.sin(np.radians([[user.aoa_deg or 0], [user.aod_deg or 0]]))) for user in users]


def pool(estimator: str, bands: Sequence[tuple[BenchModel, Readings]], user: int) -> tuple[list[float], Pooled]:
    """Return the frequencies that were used, and their estimates. One that lost a departure is left out."""
    # Aimed beams were held to a cell so that they could stand alone. Now the first frequency chooses the lobe.
    free = [bands[0], *((bench, seen.unlocked()) for bench, seen in bands[1:])]
    every = [(bench, seen, seen.of_user(bench, user)) for bench, seen in free]
    most = max(readings.tx.elements for *_, readings in every)
    kept = [each for each in every if each[2].tx.elements == most]
    frequencies_hz, back_projects = [bench.frequency_hz for bench, *_ in kept], find_estimator(estimator).back_projects
    pilots = [seen.of_user(bench, user, only_pilots=True) if back_projects else None for bench, seen, _ in kept]
    return frequencies_hz, estimate_across([readings for *_, readings in kept], frequencies_hz, estimator, pilots)


def solve_across(
    asked: Experiment, estimator: str, turns: Sequence[SolvedTurn], true_channels: tuple[Array, ...] = ()
) -> SolvedFix:
    """Return one fix from the turns of several frequencies."""
    first, users = turns[0], []
    for user in range(len(first.model.users)):
        frequencies_hz, (found, each) = pool(estimator, [(turn.model, turn.readings) for turn in turns], user)
        used = (turn.ours.users[user] for turn in turns if turn.model.frequency_hz in frequencies_hz)
        flags = tuple(dict.fromkeys(flag for one in used for flag in one.flags if flag in _OF_THE_BENCH))
        truth = first.raw.truths[user] if user < len(first.raw.truths) else None
        if isinstance(estimator, UserCode):
            users.append(median_of([turn.fix.users[user] for turn in turns]))
        else:
            ours = user_estimate(found, 0, flags, truth, asked.target_std_deg)
            users.append(with_frequencies(ours, frequencies_hz, each, 0))
    captures = sum(turn.fix.captures for turn in turns)
    pooled = replace(first.fix, captures=captures, users=tuple(users), _readings_of=first.fix.readings)
    return SolvedFix((first,), true_channels, pooled, tuple(turns[1:]))
