"""libiio 0.x's text protocol, served on loopback for any set of devices."""

import errno
import socket
import socketserver
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from threading import Event, Lock, Thread
from xml.etree.ElementTree import Element, SubElement, tostring

from phaser_drivers.errors import HardwareError

_MAX_BYTES = 2**24
# libiio validates against the document type, and prints complaints if there is none.
_ELEMENTS = {
    "context": ("(device | context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel | attribute | debug-attribute)*", "id name label"),
    "channel": ("(scan-element?, attribute*)", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name filename"),
    "debug-attribute": ("EMPTY", "name"),
}
_DOCTYPE = "".join(
    f"<!ELEMENT {tag} {content}><!ATTLIST {tag} {' '.join(f'{key} CDATA #IMPLIED' for key in keys.split())}>"
    for tag, (content, keys) in _ELEMENTS.items()
)


def refuse(code: int) -> OSError:
    return OSError(code, "")


class Device:
    """Attributes as text, by scope ("", "DEBUG", "INPUT voltage0", ...). Subclasses give them meaning."""

    def __init__(self, name: str, label: str | None = None) -> None:
        self.name, self.label = name, label
        self.values: dict[str, dict[str, str]] = {}
        self.channel_names: dict[str, str] = {}
        self.scan_formats: dict[str, str] = {}

    def read(self, scope: str, attribute: str) -> str:
        return self.values[scope][attribute]

    def write(self, scope: str, attribute: str, value: str) -> None:
        self.values[scope][attribute] = value

    def set_buffers(self, count: int) -> None:
        """Only a device that queues captures cares."""

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        raise refuse(errno.ENODEV)

    def read_buffer(self) -> bytes:
        raise refuse(errno.EBADF)

    def write_buffer(self, data: bytes) -> None:
        raise refuse(errno.EBADF)

    def close(self) -> None:
        """Only a device with an open buffer cares."""

    def describe(self, identifier: str) -> Element:
        device = Element("device", {"label": self.label} if self.label else {}, id=identifier, name=self.name)
        for scope, values in self.values.items():
            parent = device
            if " " in scope:
                direction, channel = scope.split()
                named = {"name": self.channel_names[scope]} if scope in self.channel_names else {}
                parent = SubElement(device, "channel", {"id": channel, "type": direction.lower(), **named})
                if scope in self.scan_formats:
                    SubElement(parent, "scan-element", index=channel[-1], format=self.scan_formats[scope])
            for name in values:
                SubElement(parent, "debug-attribute" if scope == "DEBUG" else "attribute", name=name)
        return device


class Site:
    """The servers of one scene. They share a lock, and count up from the first port, or take free ones from 0."""

    def __init__(self, first_port: int = 0) -> None:
        self.lock, self.ports = Lock(), count(first_port, int(first_port > 0))
        self.servers: list[Server] = []

    def close(self) -> None:
        for server in self.servers:
            server.stop()


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share a port

    def __init__(self, attributes: dict[str, str], devices: Iterable[Device], site: Site) -> None:
        port = next(site.ports)
        try:
            super().__init__(("127.0.0.1", port), _Session)
        except OSError as error:
            raise HardwareError(f"cannot listen on port {port} ({error.strerror}). Choose another --port.") from error
        site.servers.append(self)
        self.devices = {f"iio:device{index}": device for index, device in enumerate(devices)}
        self.lock, self.commands = site.lock, 0
        self.sockets: set[socket.socket] = set()
        self.on_command: Callable[[list[str]], None] = lambda words: None
        """Called before each command. An OSError that it raises is the command's answer."""
        self.is_a_reply_behind, self.last_read = False, b"\0"
        """As a relay is after one slow reply: each read gets the value that the one before asked for."""
        self.answering = Event()
        """Clear it to make the server hang, as when its cable is pulled."""
        self.answering.set()
        context = Element("context", name="network")
        for name, value in attributes.items():
            SubElement(context, "context-attribute", name=name, value=value)
        context.extend(device.describe(identifier) for identifier, device in self.devices.items())
        self.xml = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{_DOCTYPE}]>'.encode() + tostring(context)
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"
        Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self) -> None:
        """Die, dropping every connection."""
        self.shutdown()
        self.server_close()
        for connection in list(self.sockets):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.answering.set()


class _Session(socketserver.StreamRequestHandler):
    server: Server
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self.server.sockets.add(self.connection)
        self._open: dict[Device, str] = {}
        with suppress(ConnectionError):
            while (line := self.rfile.readline(1024)) and (words := line.decode(errors="replace").split()) != ["EXIT"]:
                if words:
                    self.server.answering.wait()
                    self.wfile.write(self._answer(words))
        self.server.sockets.discard(self.connection)
        with self.server.lock:
            for device in self._open:
                device.close()

    def _answer(self, words: list[str]) -> bytes:
        try:
            payload = b""
            if words[0] in ("WRITE", "WRITEBUF"):
                if not 0 <= int(words[-1]) <= _MAX_BYTES:
                    raise ConnectionError
                if words[0] == "WRITEBUF":
                    self.wfile.write(b"0\n")
                payload = self.rfile.read(int(words[-1]))
            with self.server.lock:
                self.server.commands += 1
                self.server.on_command(words)
                return self._perform(words, payload)
        except ConnectionError:
            raise
        except OSError as error:
            return b"-%d\n" % (error.errno or errno.EIO)
        except KeyError:
            return b"-%d\n" % errno.ENOENT
        except (ValueError, IndexError, OverflowError):
            return b"-%d\n" % errno.EINVAL

    def _perform(self, words: list[str], payload: bytes) -> bytes:
        devices = self.server.devices
        match words:
            case ["PRINT"]:
                return b"%d\n%s\n" % (len(self.server.xml), self.server.xml)
            case ["VERSION"]:
                return b"0.24.emulate\n"
            case ["READ", device, *scope, attribute]:
                value = devices[device].read(" ".join(scope), attribute).encode() + b"\0"
                if self.server.is_a_reply_behind:
                    value, self.server.last_read = self.server.last_read, value
                return b"%d\n%s\n" % (len(value), value)
            case ["WRITE", device, *scope, attribute, _]:
                if attribute not in devices[device].values[" ".join(scope)]:
                    raise refuse(errno.ENOENT)
                devices[device].write(" ".join(scope), attribute, payload.rstrip(b"\0").decode())
                return b"%d\n" % len(payload)
            case ["SET", device, "BUFFERS_COUNT", buffers]:
                devices[device].set_buffers(int(buffers))
            case ["OPEN", device, samples, mask, *cyclic]:
                if not 0 < int(samples) <= _MAX_BYTES // 8:
                    raise refuse(errno.EINVAL)
                devices[device].open(int(samples), int(mask, 16), bool(cyclic))
                self._open[devices[device]] = mask
            case ["READBUF", device, size]:
                mask, data = self._open[devices[device]], devices[device].read_buffer()[: int(size)]
                end = b"0\n" if len(data) < int(size) else b""
                return b"%d\n%s\n%s%s" % (len(data), mask.encode(), data, end)
            case ["WRITEBUF", device, _]:
                devices[device].write_buffer(payload)
                return b"%d\n" % len(payload)
            case ["CLOSE", device]:
                if self._open.pop(devices[device], None):
                    devices[device].close()
            case ["TIMEOUT" | "GETTRIG" | "SETTRIG", *_]:
                pass
            case _:
                raise refuse(errno.EINVAL)
        return b"0\n"
