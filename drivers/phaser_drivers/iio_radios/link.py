"""libiio, and one connection to an iiod server. A failure becomes a message that says what to do."""

import ctypes
import ctypes.util
import errno
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from types import ModuleType
from typing import Any

from phaser_drivers.errors import HardwareError, InputError

LEAST_VERSION = (0, 24)
"""The first that reads the port in a URI."""

_RELEASES = "github.com/analogdevicesinc/libiio/releases"
_HOW_TO_INSTALL = {
    "win32": f"Run the setup.exe of release v0.26, from {_RELEASES}, and open a new terminal.",
    "darwin": f"Install the macOS .pkg of release v0.26, from {_RELEASES}.",
}
_ON_LINUX = (
    f"On Debian 12 or Ubuntu 24.04 run: sudo apt-get install libiio0. Elsewhere install release v0.26 from {_RELEASES}."
)

# A capture would otherwise wait for ever on a pulled cable. A relay gets half, and one later reply wedges it.
_TIMEOUT_MS = 10_000
_CALIBRATING_MS = 20_000
_LARGEST_ERRNO = 4095  # a larger one is an attribute's value, read in place of a status
NO_ANSWER = (errno.EPIPE, errno.ETIMEDOUT, errno.ECONNRESET)  # libiio reports a deadline that passes as EPIPE


def _install() -> str:
    return _HOW_TO_INSTALL.get(sys.platform, _ON_LINUX)


def too_old(version: tuple[int, int]) -> str:
    return f"libiio {version[0]}.{version[1]} is too old: 0.24 to 0.26 is needed. {_install()}"


def _why_not_loaded(error: Exception) -> str:
    try:
        bindings = metadata.version("pylibiio")
    except metadata.PackageNotFoundError:
        bindings = "none"
    if not bindings.startswith("0."):
        return f"the libiio bindings (pylibiio: {bindings}) do not match libiio 0.x. Run: pip install 'pylibiio<1'"
    path = ctypes.util.find_library("libiio.dll" if sys.platform == "win32" else "iio")
    if path is None:
        return f"the libiio C library is missing. {_install()}"
    try:
        library = ctypes.CDLL(path)
    except OSError as broken:
        return f"the libiio C library cannot be loaded ({broken}). {_install()}"
    if not hasattr(library, "iio_library_get_version"):  # version 1 dropped it
        return f"libiio 1.x is too new: 0.24 to 0.26 is needed. Remove it. {_install()}"
    major, minor = ctypes.c_uint(), ctypes.c_uint()
    library.iio_library_get_version(ctypes.byref(major), ctypes.byref(minor), ctypes.create_string_buffer(8))
    if (version := (major.value, minor.value)) < LEAST_VERSION:
        return too_old(version)
    return f"pyadi-iio cannot be loaded ({error}). Install phaser-testbed again, in a new virtual environment."


def libraries() -> tuple[ModuleType, ModuleType]:
    """Return the `adi` and `iio` modules."""
    try:
        import adi
        import iio
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise HardwareError(_why_not_loaded(error)) from error
    return adi, iio


def _is_garbled(error: Exception) -> bool:
    return isinstance(error, OSError) and abs(error.errno or 0) > _LARGEST_ERRNO


def _fault(error: Exception, what: str) -> str:
    if not isinstance(error, OSError):  # pyadi-iio raises bare exceptions for anything that it cannot find
        return f"failed while {what} ({error!r}). To find out why,"
    if abs(error.errno or 0) in (errno.EINVAL, errno.ENOENT, errno.EBUSY):
        return f"refused a command while {what} ({error.strerror}). Close other programs that use it, then"
    return f"stopped answering while {what}. Check its cable and power, then"


class Link:
    def __init__(self, name: str, uri: str) -> None:
        if not uri.partition(":")[2].strip() and uri != "local:":
            raise InputError(
                f"the URI of the {name} is empty. Give its address, as ip:HOST: we never search the network"
            )
        self.name, self.uri = f"the {name} at {uri}", uri
        self.adi, self.iio = libraries()
        if self.iio.version[:2] < LEAST_VERSION and uri.count(":") == 2:
            raise HardwareError(f"{self.name} has a port in its URI, and {too_old(self.iio.version)}")
        self.silent = False
        """Whether it has been found not to answer any more."""
        self._noted: dict[str, tuple[Any, str]] = {}
        try:
            self.context = self.iio.Context(uri)
        except OSError as error:
            raise HardwareError(
                f"cannot connect to {self.name} ({error.strerror or 'no answer'}). "
                "Check its power, its cable and the address."
            ) from error
        with self.doing("being identified"):
            try:
                self.context.set_timeout(_TIMEOUT_MS)
                is_in_step = self._replies_in_step()
            except OSError as error:
                if abs(error.errno or 0) in NO_ANSWER:
                    raise
                is_in_step = False  # a sound server refuses none of this
        if not is_in_step:
            raise self._out_of_step()

    def _out_of_step(self) -> HardwareError:
        return HardwareError(
            f"{self.name} answers each command with the reply to an earlier one. The Pi's relay on port 50901 stays "
            "so after one slow reply, whichever program met it. Unplug the Pluto's USB cable and plug it in again, or "
            "restart the Pi."
        )

    def _replies_in_step(self) -> bool:
        """Ask a Pluto for a word and then a number."""
        if (phy := self.context.find_device("ad9361-phy")) is None:
            return True
        word, number = phy.attrs["ensm_mode"].value, phy.find_channel("altvoltage0", True).attrs["frequency"].value
        return word[:1].isalpha() and number.isdigit()

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # A buffer that lives on in a traceback may be collected after its context, which crashes libiio.
            traceback.clear_frames(error.__traceback__)
            if isinstance(error, HardwareError | InputError) or not isinstance(error, Exception):
                raise
            if _is_garbled(error):
                raise self._out_of_step() from error
            self.silent |= isinstance(error, OSError) and abs(error.errno or 0) == errno.EPIPE
            raise HardwareError(f"{self.name} {_fault(error, what)} run testbed doctor.") from error

    @contextmanager
    def patiently(self) -> Iterator[None]:
        """Allow for commands that make a chip calibrate itself."""
        self.context.set_timeout(_CALIBRATING_MS)
        yield
        self.context.set_timeout(_TIMEOUT_MS)

    def try_each(self, what: str, *steps: Callable[[], object]) -> None:
        """Take every step, though some are refused, and then report the first failure."""
        failures = []
        for step in steps:
            try:
                step()
            except OSError as error:
                failures.append(error)
                self.silent = abs(error.errno or 0) in NO_ANSWER
                if self.silent:  # the rest would only wait as long
                    break
        with self.doing(what):
            if failures:
                raise failures[0]

    def note(self, name: str, attribute: Any) -> None:
        """Remember how a setting reads back, so that `changes` can tell if another program alters it."""
        self._noted[name] = (attribute, attribute.value)

    def changes(self) -> list[str]:
        with self.doing("being checked"):
            return [name for name, (attribute, value) in self._noted.items() if attribute.value != value]

    def device(self, name: str) -> Any:
        found = self.context.find_device(name)
        if found is None:
            raise HardwareError(
                f"{self.name} has no device '{name}'. Are the two URIs swapped, or is this another board?"
            )
        return found


def control_lines(link: Link) -> dict[str, Any]:
    """Return the output channel of each of a Phaser's control lines, by its label."""
    outputs = [pin for pin in link.device("one-bit-adc-dac").channels if pin.output]
    if not all("label" in pin.attrs for pin in outputs):
        raise HardwareError(
            f"{link.name} does not name its control lines, as a server of libiio 1.x does not. It reports version "
            f"{'.'.join(map(str, link.context.version[:2]))}. Use an SD card with libiio 0.x, such as Kuiper 2021_R2."
        )
    return {pin.attrs["label"].value.upper(): pin for pin in outputs}


def connect_all(*wanted: tuple[str, str]) -> list[Link]:
    """Connect to each (name, URI), and report every one that fails."""
    libraries()
    links, failures = [], []
    for name, uri in wanted:
        try:
            links.append(Link(name, uri))
        except HardwareError as error:
            failures.append(str(error))
    if failures:
        raise HardwareError("\n".join([*failures, *(f"{link.name} answers." for link in links)]))
    return links
