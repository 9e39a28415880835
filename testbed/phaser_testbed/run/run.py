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
from phaser_testbed.run.loop import Measurer, Truths, scheme_within_limits
from phaser_testbed.run.radios import check_runnable, describe, open_radios
from phaser_testbed.run.solving import Round
from phaser_testbed.run.sources import take_turns

_log = logging.getLogger(__name__)


class Controller:
    """Opens and prepares the bench. Whoever makes one must `close` it, which mutes every transmitter."""

    captures: tuple[Array, ...] = ()
    """The batches of the latest fix or read."""

    def __init__(
        self,
        bench: Bench,
        experiment: Experiment,
        position: Callable[[Radios], object] | None = None,
        with_unlisted: bool = False,
    ) -> None:
        """`position` puts the source in place before it is looked for. Each `measure` must then give its angle.

        `with_unlisted` adds every other source on air to the users.
        """
        check_runnable(bench)
        self.bench, self.experiment, described = bench, experiment, describe(bench)
        stated = stated_model(bench, experiment, described=described)
        scheme_within_limits(stated, experiment)  # bad input is refused before any radio is touched
        self._whole = Frontend(open_radios(bench))
        self.radios = self._whole.radios
        try:
            if position:
                position(self.radios)
            else:
                self._check_expectations()
            turns = take_turns(self._whole, bench, described, stated.rx, with_unlisted)
            self.measurers = [Measurer(turn, experiment) for turn in turns]
        except BaseException:
            self.close(quietly=True)
            raise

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
        return self.measurers[0].model

    @property
    def front(self) -> Frontend:
        """Return the first user's front end, tuned to it."""
        self.measurers[0].take_turn()
        return self.measurers[0].front

    @property
    def users(self) -> int:
        return sum(len(measurer.model.users) for measurer in self.measurers)

    def measurer_of(self, user: int) -> tuple[Measurer, int]:
        """Return who measures a user, and the user's place there."""
        if not isinstance(user, int | np.integer) or user not in range(self.users):
            raise InputError(f"there is no user {user!r}: the bench has {self.users}, counted from 0")
        turn, place = place_of(user, [measurer.model.places for measurer in self.measurers])
        return self.measurers[turn], place

    def change(self, experiment: Experiment) -> None:
        """Go on with another experiment, without preparing the bench again."""
        for measurer in self.measurers:
            measurer.change(experiment)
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
        gains_db = (self.measurer_of(user)[0].front.tuning.gain_db for user in range(self.users))
        return tuple(channel * 10 ** (gain_db / 20) for channel, gain_db in zip(channels, gains_db, strict=False))

    def measure(self, known_aoa_deg: float | None = None) -> Round:
        if len(self.measurers) == 1:
            solved = [self.measurers[0].measure(partial(self.next_truths, known_aoa_deg))]
        else:
            truths = self.next_truths(known_aoa_deg)
            solved = [each.measure(partial(_at_places, truths, each.model.places)) for each in self.measurers]
        self.captures = tuple(batch for measurer in self.measurers for batch in measurer.captures)
        return Round(tuple(solved), self._true_channels())

    def measure_in_place(self) -> Round:
        """Take a fix with no truth, while a simulated world stands still."""
        return Round(tuple(measurer.measure(tuple) for measurer in self.measurers))

    def read(self, pilots: Pilots, user: int) -> Measurements:
        measurer, place = self.measurer_of(user)
        readings, channels = measurer.read(pilots, place), self._true_channels()
        self.captures = measurer.captures
        return replace(readings, H_true=channels[user]) if user < len(channels) else readings

    def close(self, quietly: bool = False) -> None:
        """`quietly` is for when another fault is already on its way to the user."""
        try:
            self._whole.close()
        except HardwareError as error:
            if not quietly:
                raise
            _log.warning("While shutting down, %s Check that it is not still transmitting.", error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close(quietly=error is not None)


def _at_places(truths: Truths, places: tuple[int, ...]) -> Truths:
    return tuple(truths[place] for place in places if place < len(truths))


def _first_known(*angles_deg: float | None) -> float | None:
    return next((angle_deg for angle_deg in angles_deg if angle_deg is not None), None)


class Run:
    def __init__(self, bench: Bench, experiment: Experiment, out: Path | None = None) -> None:
        if out is not None:
            check_unused(out)
        self.controller = Controller(bench, experiment)
        self.recorder: Recorder | None = None
        self._safety = weakref.finalize(self, self.controller.close, quietly=True)
        try:
            self.record(out)
        except BaseException:
            self._safety()
            raise

    def record(self, out: Path | None, failure: str | None = None) -> None:
        """Finish the current recording, if any, and start one in `out` if it is given."""
        recorder, self.recorder = self.recorder, None
        if recorder is not None:
            recorder.close(failure)
        if out is not None:
            self.recorder = Recorder(out, [self._header(measurer) for measurer in self.controller.measurers])

    def _header(self, measurer: Measurer) -> Header:
        controller, calibration = self.controller, measurer.calibration
        return Header(
            model=measurer.model,
            experiment=controller.experiment,
            estimator=measurer.scheme.estimator,
            bench=controller.bench.model_dump(mode="json", exclude_unset=True),
            calibration=calibration.model_dump(mode="json") if calibration else None,
            experiment_keys=controller.experiment.model_dump(mode="json"),
        )

    def check_open(self) -> None:
        if not self._safety.alive:
            raise InputError("this session is closed: open a new one")

    def measure(self) -> Round:
        self.check_open()
        try:
            solved = self.controller.measure()
        except (Exception, SystemExit) as error:
            # After a mistake in the user's code, a notebook would keep the session, and its transmitters, alive.
            asked = self.controller.experiment
            has_own_code = isinstance(asked.scheme, UserCode) or isinstance(asked.estimator, UserCode)
            if their_traceback(error) or (has_own_code and isinstance(error, InputError)):
                self.close(error)
            raise
        if self.recorder is not None:
            self.recorder.add([(turn.raw, turn.fix.as_dict()) for turn in solved.turns])
        return solved

    def close(self, error: BaseException | None = None) -> None:
        try:
            if self._safety.detach():
                self.controller.close(quietly=error is not None)
        finally:
            self.record(None, None if error is None else str(error) or "interrupted")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close(error)
