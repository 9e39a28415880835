"""Connecting to an array's two hosts as their one owner, whichever machines the others are on.

iiod gives a cyclic buffer to one client only, and takes it back when that client dies. So holding the transmit buffer
is the lock. It stays empty until there is something to send.
"""

import errno
import hashlib
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from phaser_drivers.cache import cache_folder
from phaser_drivers.errors import BenchBusy, RadioRestarted
from phaser_drivers.iio_radios.link import Link, connect_all

_SAMPLES = 1024
_PATIENCE_S = 0.3  # iiod needs a moment to notice that an owner has died

_SET_UP_S = 2.0  # ADI's scripts pause for 1.5 s in the middle of theirs


class _Nameplate:
    """Tells this user's other commands who holds the Pluto. Without a cache folder they are only told less."""

    def __init__(self, uri: str) -> None:
        self._path = cache_folder() / f"{hashlib.sha256(uri.encode()).hexdigest()[:32]}.holder"
        self._lock = FileLock(self._path.with_suffix(".lock"), timeout=0, thread_local=False)

    def put_up(self) -> None:
        command = " ".join([Path(sys.argv[0]).name.replace("__main__.py", "testbed"), *sys.argv[1:]])[:200]
        with suppress(OSError):
            self._lock.acquire()
            text = f"'{command}' (process {os.getpid()} on this machine, since {time.strftime('%H:%M:%S')})"
            self._path.write_text(text, encoding="utf-8", errors="replace")

    def read(self) -> str:
        with suppress(OSError):
            try:
                with self._lock:  # it is free, so whoever wrote the name has gone
                    pass
            except Timeout:
                return self._path.read_text(encoding="utf-8", errors="replace")
        return "another program, here or on another machine"

    def take_down(self) -> None:
        self._lock.release()


def _is_busy(error: OSError) -> bool:
    return abs(error.errno or 0) == errno.EBUSY


def once_free(open_a_buffer: Callable[[], Any]) -> Any:
    """A buffer that has just been closed stays busy for a moment, above all behind a relay."""
    end, pause_s = time.monotonic() + _PATIENCE_S, 0.002
    while True:
        try:
            return open_a_buffer()
        except OSError as error:
            if not _is_busy(error) or time.monotonic() > end:
                raise
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, _PATIENCE_S / 6)


class Claim:
    """Making one writes no setting, and raises `BenchBusy` if any program has a buffer of the Pluto open."""

    def __init__(self, link: Link) -> None:
        self.link, self._nameplate = link, _Nameplate(link.uri)
        self._buffer: Any = None
        with link.doing("being claimed"):
            self._dac = link.device("cf-ad9361-dds-core-lpc")
            with suppress(OSError):  # only a refusal as busy says anything
                self._open(link.device("cf-ad9361-lpc"), output=False)
        self.hold()
        self._nameplate.put_up()

    def _open(self, device: Any, output: bool) -> Any:
        for channel in device.channels:
            if channel.scan_element:
                channel.enabled = channel.output == output  # a transmitter that is left out stays on its tone generator
        try:
            return once_free(lambda: self.link.iio.Buffer(device, _SAMPLES, True))
        except OSError as error:
            if not _is_busy(error):
                raise
        raise BenchBusy(f"{self.link.name} is in use by {self._nameplate.read()}. Stop that, or wait for it to finish.")

    def hold(self) -> None:
        if self._buffer is None:
            with self.link.doing("being claimed"):
                self._buffer = self._open(self._dac, output=True)

    def lend(self) -> None:
        """Make way for a buffer that is really sent, which holds the Pluto just as well."""
        self._buffer = None
        for channel in self._dac.channels:
            if channel.scan_element:
                channel.enabled = False

    def close(self) -> None:
        self._buffer = None
        self._nameplate.take_down()


class Boards:
    """Both are connected and the Pluto is claimed, with no setting written. Each is given as (name, URI)."""

    def __init__(self, chips: tuple[str, str], pluto: tuple[str, str]) -> None:
        self.chips, sdr = connect_all(chips, pluto)
        self.claim = Claim(sdr)

    def changes(self) -> list[str]:
        return self.chips.changes() + self.claim.link.changes()

    def close(self) -> None:
        self.claim.close()


def recover(changes: Sequence[str], silence: Callable[[], None], bring_up: Callable[[], None]) -> None:
    """If another program has changed anything, let it finish, set the boards up again, and raise `RadioRestarted`."""
    if changes:
        silence()
        time.sleep(_SET_UP_S)
        bring_up()
        named = ", ".join(changes[:3]) + (" and more" if len(changes) > 3 else "")
        raise RadioRestarted(f"another program changed {named}, so the bench was prepared again")
