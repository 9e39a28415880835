"""From readings to a fix. A run and the replay of its recording go through the same function."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import BenchModel, place_of
from phaser_testbed.core.fix import Fix, Flag, UserEstimate
from phaser_testbed.core.readings import RawFix, Readings, UserReadings
from phaser_testbed.dsp.spectrum import clips
from phaser_testbed.estimation.estimates import Estimates, user_estimate
from phaser_testbed.estimation.registry import estimate, find_estimator
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.run.own_code import own_estimate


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

    def of_user(self, user: int) -> tuple[SolvedTurn, int]:
        """Return a user's turn, and its place in that turn."""
        turn, place = place_of(user, [each.model.places for each in self.turns])
        return self.turns[turn], place

    @property
    def users(self) -> list[tuple[SolvedTurn, int]]:
        return [self.of_user(user) for user in range(sum(len(each.model.users) for each in self.turns))]

    @property
    def fix(self) -> Fix:
        if len(self.turns) == 1 and not self.true_channels:
            return self.turns[0].fix
        places = [(turn.fix, place) for turn, place in self.users]
        users, captures = tuple(fix.users[place] for fix, place in places), sum(t.fix.captures for t in self.turns)
        readings_of = partial(_readings_in_turn, places, self.true_channels)
        return replace(self.turns[0].fix, captures=captures, users=users, _readings_of=readings_of)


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
    raised = {
        Flag.CLIPPED: any(clips(batch, bench.receiver.adc_bits) for batch in raw.batches),
        Flag.UNCALIBRATED: not bench.rx.calibrated or not (transmitter.calibrated or departure_lost),
        Flag.CHANNEL_STEP: raw.step.found,
        Flag.DEPARTURE_LOST: departure_lost,
    }
    return tuple(flag for flag, is_raised in raised.items() if is_raised)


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
