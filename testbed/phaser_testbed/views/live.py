"""The live page: a measurement in a thread of its own, and a server on loopback that obeys only its own page.

The measurement never waits for a browser.
"""

import json
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from pydantic import Field, ValidationError

from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_drivers.settings import Angle, Settings
from phaser_drivers.user_code import their_traceback
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import WINDOWS
from phaser_testbed.run.run import Run
from phaser_testbed.run.solving import SolvedFix
from phaser_testbed.schemes.registry import FullExperiment, unaided_schemes
from phaser_testbed.schemes.scheme import SCHEMES, SchemeKind
from phaser_testbed.tools.pattern import measure_pattern
from phaser_testbed.tools.scan import scan_bench
from phaser_testbed.tools.steer import HeldBeam
from phaser_testbed.views import live_curves

_HISTORY = 300

_FILES = {"/": ("live.html", "text/html")} | {
    f"/{name}": (name, "text/javascript") for name in ("live.js", "charts.js")
}
_MAX_BODY = 1024

_log = logging.getLogger(__name__)


class _Steering(Settings):
    """The page's controls. With no angle, the beam is aimed at the source."""

    angle_deg: Angle | None = None
    nulls_deg: tuple[Angle, ...] = Field((), max_length=8)
    taper: str = Field("uniform", max_length=200)


class LiveState:
    def __init__(self, bench: Bench, experiment: Experiment, out: Path, rate_hz: float) -> None:
        self._bench, self._out, self._period_s = bench, out, 1 / rate_hz
        self._first = self._experiment = experiment
        self._commands: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._run: Run | None = None
        self._latest: tuple[int, SolvedFix] | None = None
        self._drawn: tuple[int, dict[str, Any]] = (0, {})
        self._history: deque[tuple[float, list[float | None]]] = deque(maxlen=_HISTORY)
        self._held_deg: float | None = None
        self._steering: _Steering | None = None
        self._beam: HeldBeam | None = None
        self._shown: dict[str, Any] = {"scan": None, "pattern": None, "beam": None, "busy": ""}
        """The latest of each measurement that the page asked for, and what is being done now."""
        self._fault, self._simulated, self.fixes = "", bench.simulated, 0
        self._summary = bench.receiver.summary() if bench.receiver else "no receiver"
        self._began = time.monotonic()
        self._thread = Thread(target=self._loop, daemon=True)
        self._thread.start()

    def command(self, name: object, value: object) -> bool:
        """Queue a request from the page. Return whether it was one that exists."""
        match name, value:
            case "start", None:
                self._commands.put(self._start)
            case "stop", None:
                self._commands.put(self._stop)
            case "scheme", str(scheme) if scheme in (*unaided_schemes(), self._first.scheme):
                self._commands.put(lambda: self._change(scheme))
            case "record", bool(on):
                self._commands.put(lambda: self._record(on))
            case "place", (int() | float()) as angle_deg if abs(angle_deg) <= 90:
                self._commands.put(lambda: self._place(angle_deg))
            case "scan", None:
                self._commands.put(self._scan)
            case "pattern", str(taper):
                self._commands.put(lambda: self._pattern(taper))
            case "steer", None | dict():
                try:
                    self._commands.put(partial(self._steer, None if value is None else _Steering.model_validate(value)))
                except ValidationError:
                    return False
            case _:
                return False
        return True

    def close(self) -> None:
        self._commands.put(None)
        self._thread.join()

    def _loop(self) -> None:
        due = time.monotonic()
        try:
            while True:
                try:
                    action = self._commands.get(timeout=max(due - time.monotonic(), 0) if self._run else None)
                except Empty:
                    action, due = self._measure, max(due + self._period_s, time.monotonic())
                if action is None:
                    return
                self._attempt(action)
        finally:
            self._stop()

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except (HardwareError, InputError) as error:
            self._report(str(error))
            is_a_fault = isinstance(error, HardwareError) and not isinstance(error, NoSignalError)
            if is_a_fault or action == self._measure:
                self._stop(error)
        except (Exception, SystemExit) as error:
            if (theirs := their_traceback(error)) is None:
                raise
            self._report(theirs)
            self._stop(error)
        finally:
            self._shown["busy"] = ""

    def _report(self, fault: str) -> None:
        if fault != self._fault:
            _log.error("error: %s", fault)
        self._fault = fault

    def _start(self) -> None:
        if self._run is not None:
            return
        self._fault, self._shown["busy"] = "", "Preparing the bench"
        try:
            self._run = Run(self._bench, self._experiment)
        except NoSignalError as error:
            self._report(str(error))
            return self._scan()
        self._simulated = self._run.radios.simulation is not None
        if self._run.model.receiver.emulated:
            self._summary = "the emulator"
        if self._held_deg is not None:
            self._place(self._held_deg)
        if self._steering is not None:
            self._steer(self._steering)

    def _running(self) -> Run:
        if self._run is None:
            raise InputError("the bench is stopped. Press Start first.")
        return self._run

    def _scan(self) -> None:
        """The run stops meanwhile, since a transmitter of ours would sweep the band with the LO."""
        was_running = self._run is not None
        self._stop()
        self._shown["busy"] = "Scanning the band"
        self._shown["scan"] = live_curves.scan_curves(scan_bench(self._bench))
        if was_running:
            self._start()

    def _pattern(self, taper: str) -> None:
        self._fault, self._shown["busy"] = "", "Measuring the pattern"
        self._shown["pattern"] = live_curves.pattern_curves(measure_pattern(self._running(), taper=taper))

    def _steer(self, asked: _Steering | None) -> None:
        self._steering = self._beam = self._shown["beam"] = None
        if asked is not None and self._run is not None:
            self._beam = HeldBeam(self._run, asked.angle_deg, asked.nulls_deg, asked.taper)
            self._fault = ""
        self._steering = asked  # on a stopped bench, it is held from the next start

    def _stop(self, error: BaseException | None = None) -> None:
        run, self._run, self._beam = self._run, None, None
        if run is not None:
            run.close(error)

    def _change(self, scheme: str) -> None:
        """Sizes and estimators suit one scheme only, so any other starts from its own defaults."""
        kept = self._first.model_dump(include={"field_of_view_deg", "departure_field_of_view_deg", "seed", "max_paths"})
        experiment = self._first if scheme == self._first.scheme else FullExperiment(scheme=scheme, **kept)
        if self._run is not None:
            self._run.change(experiment)
            self._record(self._run.recorder is not None)  # a recording holds one experiment
        self._experiment, self._fault = experiment, ""

    def _record(self, on: bool) -> None:
        if self._run is not None:
            self._run.record(self._out / datetime.now().strftime("live-%Y%m%d-%H%M%S-%f") if on else None)

    def _place(self, angle_deg: float) -> None:
        self._held_deg = angle_deg
        if self._run is not None and (simulation := self._run.radios.simulation):
            simulation.place(angle_deg)

    def _measure(self) -> None:
        assert self._run is not None
        solved = self._run.measure()
        self.fixes += 1
        self._latest = (self.fixes, solved)
        self._history.append((round(time.monotonic() - self._began, 2), [user.aoa_deg for user in solved.fix.users]))
        if self._beam is not None:
            self._shown["beam"] = live_curves.beam_curves(self._beam.read())

    def snapshot(self) -> dict[str, Any]:
        """Return what the page shows. Curves are worked out here, once for each fix that someone looks at."""
        run, latest = self._run, self._latest
        recorder = run and run.recorder
        if latest is not None and latest[0] != self._drawn[0]:
            self._drawn = (latest[0], live_curves.fix_curves(latest[1]))
        schemes = list(dict.fromkeys([*unaided_schemes(), self._first.scheme]))
        return {
            "running": run is not None,
            "recording": str(recorder.folder) if recorder else "",
            "fault": self._fault if self._thread.is_alive() else "The measurement has stopped: see the terminal.",
            "simulated": self._simulated,
            "bench": f"Bench: {self._bench.name}, {'simulated' if self._simulated else self._summary}",
            "scheme": self._experiment.scheme,
            "schemes": schemes,
            "about": {name: SCHEMES.get(name, SchemeKind).about for name in schemes},
            "tapers": list(WINDOWS),
            "steering": steering.model_dump() if (steering := self._steering) else None,
            "fixes": self.fixes,
            "history": list(self._history.copy()),
            **self._drawn[1],
            **self._shown,
        }


class LiveServer(ThreadingHTTPServer):
    state: LiveState

    def __init__(self, port: int) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise HardwareError(
                f"cannot listen on port {port} ({error.strerror}). Choose another with --port."
            ) from error
        self.hosts = [f"{name}:{self.server_port}" for name in ("127.0.0.1", "localhost")]
        self.url = f"http://{self.hosts[0]}/"


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 10

    def handle(self) -> None:
        with suppress(ConnectionError):  # the browser closed
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Ten requests a second would bury the messages that matter."""

    def _send(self, status: HTTPStatus, body: bytes = b"", kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header(
            "Content-Security-Policy",
            "default-src 'self'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
        )
        self.end_headers()
        self.wfile.write(body)

    def _ours(self, needs_origin: bool) -> bool:
        """Host stops a name that is pointed at this machine; Origin stops another site's scripts and forms."""
        host, origin = self.headers["Host"], self.headers["Origin"]
        if host in self.server.hosts and (origin == f"http://{host}" or (origin is None and not needs_origin)):
            return True
        self._send(HTTPStatus.FORBIDDEN, f"Open {self.server.url} directly.".encode())
        return False

    def do_GET(self) -> None:
        if not self._ours(needs_origin=False):
            return
        if self.path == "/state":
            self._send(HTTPStatus.OK, json.dumps(self.server.state.snapshot()).encode(), "application/json")
        elif self.path in _FILES:
            name, kind = _FILES[self.path]
            self._send(HTTPStatus.OK, resources.files("phaser_testbed.views").joinpath(name).read_bytes(), kind)
        else:
            self._send(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        if not self._ours(needs_origin=True):
            return
        accepted = False
        with suppress(ValueError, TypeError, LookupError, RecursionError):
            if self.path == "/command" and 0 < (length := int(self.headers["Content-Length"])) <= _MAX_BODY:
                body = json.loads(self.rfile.read(length))
                accepted = self.server.state.command(body["name"], body.get("value"))
        self._send(HTTPStatus.ACCEPTED if accepted else HTTPStatus.BAD_REQUEST)
