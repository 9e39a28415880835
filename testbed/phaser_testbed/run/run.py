"""An experiment running on an open bench."""

import logging
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Radios, Truth
from phaser_drivers.user_code import UserCode, their_traceback
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import BenchModel, place_of
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.formats.recording import Recorder, check_unused
from phaser_testbed.formats.recording_schema import Header
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.frontend import Frontend
from phaser_testbed.run.inputs import scheme_within_limits
from phaser_testbed.run.loop import Truths, Turn
from phaser_testbed.run.radios import check_runnable, describe
from phaser_testbed.run.solving import SolvedFix, known_from, solve_across
from phaser_testbed.run.sources import further_frequencies, take_turns

_log = logging.getLogger(__name__)


def _shut_down(radios: Frontend, quietly: bool) -> None:
    """`quietly` is for when another fault is already on its way to the user."""
    try:
        radios.close()
    except HardwareError as error:
        if not quietly:
            raise
        _log.warning("While shutting down, %s Check that it is not still transmitting.", error)


class Run:
    """Opens and prepares the bench, and can record. Its transmitters are muted however the program ends."""

    captures: tuple[Array, ...] = ()
    """The batches of the latest fix or read."""
    recorder: Recorder | None = None

    def __init__(
        self,
        bench: Bench,
        experiment: Experiment,
        out: Path | None = None,
        position: Callable[[Radios], object] | None = None,
        with_unlisted: bool = False,
    ) -> None:
        """`position` puts the source in place before it is looked for. Each `measure` must then give its angle.

        `with_unlisted` adds every other source on air to the users.
        """
        if out is not None:
            check_unused(out)
        check_runnable(bench)
        self.bench, self.experiment, described = bench, experiment, describe(bench)
        stated = stated_model(bench, experiment, described=described)
        scheme_within_limits(stated, experiment)  # bad input is refused before any radio is touched
        self._whole = Frontend.open(bench, described)
        self.radios = self._whole.radios
        self._safety = weakref.finalize(self, _shut_down, self._whole, quietly=True)
        try:
            if position:
                position(self.radios)
            else:
                self._check_expectations()
            self.turns = [Turn(front, experiment) for front in take_turns(self._whole, stated.rx, with_unlisted)]
            self.further = [Turn(front, experiment) for front in further_frequencies(self.turns[0].front)]
            """The same users, at each further frequency."""
            self.record(out)
        except BaseException:
            self._safety()
            raise

    def measure(self, known_aoa_deg: float | None = None) -> SolvedFix:
        """Take a fix of every user, and record it."""
        self._check_open()
        try:
            if len(self.turns) == 1:
                solved = [self.turns[0].measure(partial(self.next_truths, known_aoa_deg))]
                solved += [turn.measure(lambda: solved[0].raw.truths, known_from(solved[0])) for turn in self.further]
            else:
                truths = self.next_truths(known_aoa_deg)
                solved = [turn.measure(partial(_at_places, truths, turn.model.places)) for turn in self.turns]
        except (Exception, SystemExit) as error:
            # After a mistake in the user's code, a notebook would keep the session, and its transmitters, alive.
            asked = self.experiment
            has_own_code = isinstance(asked.scheme, UserCode) or isinstance(asked.estimator, UserCode)
            if their_traceback(error) or (has_own_code and isinstance(error, InputError)):
                self.close(error)
            raise
        self.captures = tuple(batch for turn in (*self.turns, *self.further) for batch in turn.captures)
        if self.further:
            whole = solve_across(self.experiment, self.turns[0].scheme.estimator, solved, self._true_channels())
        else:
            whole = SolvedFix(tuple(solved), self._true_channels())
        if self.recorder is not None:
            self.recorder.add([(each.raw, (whole.pooled or each.fix).as_dict()) for each in solved])
        return whole

    @property
    def knows_truth(self) -> bool:
        """Return whether the first user's arrival is known, so that it has errors to report."""
        stated = (self.experiment.expect.aoa_deg, self.bench.transmitters[0].true_aoa_deg)
        return self.radios.simulation is not None or stated != (None, None)

    def _check_expectations(self) -> None:
        expect = self.experiment.expect
        if (expect.max_error_deg or expect.max_rms_error_deg) and not self.knows_truth:
            raise InputError(
                "max_error_deg and max_rms_error_deg need a known angle on a real bench: add aoa_deg under expect, "
                "or true_aoa_deg to the bench's transmitter"
            )

    @property
    def model(self) -> BenchModel:
        """Return the bench as the first user's turn has it."""
        return self.turns[0].model

    @property
    def front(self) -> Frontend:
        """Return the first user's front end, tuned to it."""
        self.turns[0].front.take_turn()
        return self.turns[0].front

    @property
    def users(self) -> int:
        return sum(len(turn.model.users) for turn in self.turns)

    def turn_of(self, user: int) -> tuple[Turn, int]:
        """Return a user's turn, and the user's place there."""
        if not isinstance(user, int | np.integer) or user not in range(self.users):
            raise InputError(f"there is no user {user!r}: the bench has {self.users}, counted from 0")
        index, place = place_of(user, [turn.model.places for turn in self.turns])
        return self.turns[index], place

    def change(self, experiment: Experiment) -> None:
        """Go on with another experiment, without preparing the bench again."""
        for turn in (*self.turns, *self.further):
            turn.change(experiment)
        self.experiment = experiment

    def next_truths(self, known_aoa_deg: float | None = None) -> Truths:
        """Move a simulation on to the next fix, and return what is known of where the users are.

        What the user states counts before what the simulator says.
        """
        simulation, truths = self.radios.simulation, []
        simulated = simulation.advance() if simulation else []
        for user, entry in enumerate(self.bench.transmitters):
            truth = simulated[user] if user < len(simulated) else Truth(None, None)
            first = (known_aoa_deg, self.experiment.expect.aoa_deg) if user == 0 else ()
            aoa_deg = _first_known(*first, entry.true_aoa_deg, truth.aoa_deg)
            truths.append(Truth(aoa_deg, _first_known(entry.true_aod_deg, truth.aod_deg)))
        while truths and truths[-1] == Truth(None, None):
            truths.pop()
        return tuple(truths)

    def _true_channels(self) -> tuple[Array, ...]:
        """Return each user's H in a simulation, in the units of its readings."""
        channels = self.radios.simulation.channels() if self.radios.simulation else []
        gains_db = (self.turn_of(user)[0].front.tuning.gain_db for user in range(self.users))
        return tuple(channel * 10 ** (gain_db / 20) for channel, gain_db in zip(channels, gains_db, strict=False))

    def measure_in_place(self) -> SolvedFix:
        """Take a fix with no truth, while a simulated world stands still."""
        return SolvedFix(tuple(turn.measure(tuple) for turn in self.turns))

    def read(self, pilots: Pilots, user: int) -> Measurements:
        self._check_open()
        turn, place = self.turn_of(user)
        readings, channels = turn.read(pilots, place), self._true_channels()
        self.captures = tuple(turn.captures)
        return replace(readings, H_true=channels[user]) if user < len(channels) else readings

    def record(self, out: Path | None, failure: str | None = None) -> None:
        """Finish the current recording, if any, and start one in `out` if it is given."""
        recorder, self.recorder = self.recorder, None
        if recorder is not None:
            recorder.close(failure)
        if out is not None:
            self.recorder = Recorder(out, [self._header(turn) for turn in (*self.turns, *self.further)])

    def _header(self, turn: Turn) -> Header:
        calibration = turn.calibration
        return Header(
            model=turn.model,
            experiment=self.experiment,
            estimator=turn.scheme.estimator,
            bench=self.bench.model_dump(mode="json", exclude_unset=True),
            calibration=calibration.model_dump(mode="json", exclude={"other_frequencies"}) if calibration else None,
            experiment_keys=self.experiment.model_dump(mode="json"),
        )

    def _check_open(self) -> None:
        if not self._safety.alive:
            raise InputError("this session is closed: open a new one")

    def close(self, error: BaseException | None = None) -> None:
        try:
            if self._safety.detach():
                _shut_down(self._whole, quietly=error is not None)
        finally:
            self.record(None, None if error is None else str(error) or "interrupted")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close(error)


def _at_places(truths: Truths, places: tuple[int, ...]) -> Truths:
    return tuple(truths[place] for place in places if place < len(truths))


def _first_known(*angles_deg: float | None) -> float | None:
    return next((angle_deg for angle_deg in angles_deg if angle_deg is not None), None)
