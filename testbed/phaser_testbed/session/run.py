"""A controller that can record, and that mutes its transmitters however the program ends."""

import weakref
from pathlib import Path
from types import TracebackType
from typing import Self

from phaser_drivers.errors import InputError
from phaser_drivers.user_code import UserCode, their_traceback
from phaser_testbed.bench import Bench
from phaser_testbed.experiment import Experiment
from phaser_testbed.session.controller import Controller
from phaser_testbed.session.measurer import Measurer
from phaser_testbed.session.solving import Round
from phaser_testbed.storage.recording import Recorder, check_unused
from phaser_testbed.storage.recording_schema import Header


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
