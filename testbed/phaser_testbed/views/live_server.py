"""The live page's server. It listens on loopback, and obeys only its own page."""

import json
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any

from phaser_drivers.errors import HardwareError
from phaser_testbed.views.live_state import LiveState

_FILES = {"/": ("live.html", "text/html")} | {
    f"/{name}": (name, "text/javascript") for name in ("live.js", "charts.js")
}
_MAX_BODY = 1024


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
