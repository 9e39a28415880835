"""pytest fixtures. Every pytest run loads this file, so it imports the rest only when a fixture is used."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pytest

if TYPE_CHECKING:
    from phaser_testbed import Session


class EmulatedPhaser(NamedTuple):
    phaser_uri: str
    sdr_uri: str
    bench: Path
    """Its bench file, with a calibration."""
    place: Callable[[float], None]


_last_checks: list[Callable[[], None]] = []


@pytest.hookimpl(trylast=True)
def pytest_runtest_call() -> None:
    """Judge what only the whole run shows, such as an RMS limit. This follows a test's body, as part of the test."""
    __tracebackhide__ = True
    for check in _last_checks:
        check()


@pytest.fixture
def phaser_session() -> Iterator[Callable[..., "Session"]]:
    """Open a Session that is closed after the test. A missed expectation fails the test."""
    from phaser_testbed import Fix, Session

    class StrictSession(Session):
        has_told = False

        def measure(self) -> Fix:
            __tracebackhide__ = True
            fix = super().measure()
            if self._tally.missed(so_far=True):
                self.check()
            return fix

        def check(self) -> None:
            __tracebackhide__ = True
            self.has_told |= bool(self.missed)
            super().check()

        def check_at_last(self) -> None:
            __tracebackhide__ = True
            if not self.has_told and self._tally.expect.model_fields_set:
                self.check()

    def open_session(experiment: Any = None, *, bench: Any = None) -> Session:
        session = stack.enter_context(StrictSession(experiment, bench=bench))
        _last_checks.append(session.check_at_last)
        return session

    with ExitStack() as stack:
        stack.callback(_last_checks.clear)
        yield open_session


@pytest.fixture
def phaser_emulator(tmp_path_factory: pytest.TempPathFactory) -> Iterator[EmulatedPhaser]:
    """Serve a calibrated Phaser on 127.0.0.1, with its source at 20 degrees. Reaching it needs libiio."""
    from phaser_sim.emulator.emulator import Emulator
    from phaser_testbed.formats.yaml_file import dump
    from phaser_testbed.run.inputs import bench_from
    from phaser_testbed.run.radios import simulated_world

    folder, flat = tmp_path_factory.mktemp("phaser_emulator"), {"gain_db": 0, "phase_deg": 0}
    quality = {"captures": 0, "snr_db": 0, "residual_deg": 0, "repeatability_deg": 2}
    calibration = {"elements": [flat] * 8, "channels": [flat] * 2, "quality": quality}
    (folder / "flat.yaml").write_text(dump(calibration, "The emulated board is even to 2 degrees."), encoding="utf-8")
    with Emulator(simulated_world(bench_from(None))) as emulator:
        bench = emulator.bench()
        bench["receiver"]["calibration"] = "flat.yaml"
        (folder / "bench.yaml").write_text(dump(bench, "Valid while the test runs."), encoding="utf-8")
        yield EmulatedPhaser(emulator.pi.uri, emulator.pluto.server.uri, folder / "bench.yaml", emulator.place)
