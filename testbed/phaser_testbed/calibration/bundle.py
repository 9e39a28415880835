"""One file with what the developers would need to know about a board. It is only written, never sent."""

import io
import json
import platform
import re
import zipfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.driver import Finding
from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.external import ExternalSettings
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import NOMINAL_FREQUENCY_HZ
from phaser_testbed.bench import Bench
from phaser_testbed.calibration.unconfirmed import FOR_A_PERSON, FOR_SOFTWARE, answers
from phaser_testbed.storage.atomic import write_atomically

_PACKAGES = ("phaser-testbed", "numpy", "scipy", "pyadi-iio", "pylibiio", "pyzmq")
_PRIVATE_KEYS = re.compile(r"(?:^|_)(?:uri|url|ip|address|host|hostname|key|serial|password|token)(?:$|_)")
_ADDRESSES = re.compile(
    r"\b(?:ip|usb|serial|tcp|ipc):[^\s,;)]*[^\s,;).]"  # a URI
    r"|\b\d{1,3}(?:\.\d{1,3}){3}\b(?::\d+)?"  # IPv4
    r"|\b(?:[0-9a-f]{2}:){5}[0-9a-f]{2}\b"  # MAC
    r"|(?<![\w:])(?:[0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4}(?:%\w+)?(?![\w:])"  # IPv6
    r"|\b[\w-]+\.(?:local|lan|home|internal)\b"
    r"|\b[\w-]+(?:\.[\w-]+)+\.[a-z]{2,}\b(?<!\.yaml)",  # a host in a domain
    re.IGNORECASE,
)
_SERIAL = re.compile(r"(?<=serial )\w+(?:, not \w+)?")
_EVERY_BOARDS_NAMES = {"phaser", "pluto", "analog"}
_SHORTEST_NAME = 4  # a shorter one would match ordinary words


def _texts_in(value: Any, key: str = "") -> list[tuple[str, str]]:
    """Return each text of some settings with its key."""
    if isinstance(value, dict):
        return [pair for name, item in value.items() for pair in _texts_in(item, name)]
    if isinstance(value, list | tuple):
        return [pair for item in value for pair in _texts_in(item, key)]
    return [(key, str(value))] if isinstance(value, str | Path) else []


def _private_words(bench: Bench) -> re.Pattern[str]:
    """Return what matches the bench's addresses and folders, and this computer's name."""
    words = {str(Path.home()), platform.node()}
    for entry in filter(None, (bench.receiver, *bench.transmitters)):
        is_a_users_own = not type(entry).__module__.startswith(("phaser_drivers.", "phaser_sim."))
        for key, text in _texts_in(dict(entry)):
            if _PRIVATE_KEYS.search(key) or (is_a_users_own and key != "driver"):  # any of its keys may name a host
                words |= {text, re.sub(r"^\w+:(//)?|:\d+$", "", text)} - _EVERY_BOARDS_NAMES
            if Path(text).is_absolute():
                words.add(str(Path(text).parent))
    longest_first = sorted((word for word in words if len(word) >= _SHORTEST_NAME), key=len, reverse=True)
    return re.compile("|".join([*(rf"(?<![\w-]){re.escape(word)}(?![\w-])" for word in longest_first), "(?!)"]))


def _scrubbed(value: Any, private: re.Pattern[str]) -> Any:
    if isinstance(value, dict):
        return {
            key: "(removed)" if _PRIVATE_KEYS.search(key) else _scrubbed(item, private) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_scrubbed(item, private) for item in value]
    if isinstance(value, str):
        for pattern in (private, _ADDRESSES, _SERIAL):
            value = pattern.sub("(removed)", value)
    return value


def _measured(bench: Bench, findings: Sequence[Finding], captures: dict[str, Array]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    reason = "it does not apply to this receiver"
    if any(finding.check == "source" for finding in findings):  # the search failed, and would fail again
        bench = bench.model_copy(update={"transmitters": (ExternalSettings(frequency_hz=NOMINAL_FREQUENCY_HZ),)})
    if not any(finding.check == "bring-up" and finding.status == "ok" for finding in findings):
        reason = "the bench did not start"
    else:
        try:
            for name, answer in answers(bench, captures):
                found[name] = answer
        except HardwareError as error:
            reason = str(error)
    return found | {name: f"not settled: {reason}" for name in FOR_SOFTWARE if name not in found}


class Bundle:
    """Make one before the doctor's checks, so that it has the radios as they were found."""

    def __init__(self, path: Path, bench: Bench) -> None:
        if path.exists():
            raise InputError(f"{path}: exists already, and is kept. Name another file for the bundle.")
        self._path, self._bench = path, bench
        self._attributes = bench.receiver.dump() if bench.receiver else {}

    def finish(self, findings: Sequence[Finding]) -> None:
        """Measure the rest, and write it: as plain JSON under a .json name, and else zipped."""
        bench, captures = self._bench, dict[str, Array]()
        computer = {"python": platform.python_version(), "system": f"{platform.system()} {platform.machine()}"}
        about = {
            "format_version": 1,
            "versions": {name: metadata.version(name) for name in _PACKAGES} | computer,
            "bench": bench.model_dump(mode="json", exclude_unset=True),
            "checks": [vars(finding) for finding in findings],
            "unconfirmed": _measured(bench, findings, captures),
            "needs_a_person": FOR_A_PERSON,
            "attributes": self._attributes,
        }
        samples = {
            name: np.stack([iq.real, iq.imag], -1).astype(float).round(6).tolist() for name, iq in captures.items()
        }
        text = json.dumps(_scrubbed(about, _private_words(bench)) | {"captures": None}, indent=1)
        # The samples go on one line, so that a person can read the rest before passing it on.
        text = text.removesuffix("null\n}") + json.dumps(samples, separators=(",", ":")) + "\n}\n"
        write_atomically(self._path, text if self._path.suffix.lower() == ".json" else _zipped(text))


def _zipped(text: str) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("bundle.json", text)
    return content.getvalue()
