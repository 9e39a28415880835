"""One file with what the developers need to know of a board, and the measurements that go into it.

They answer what docs/hardware.md lists as unconfirmed, as far as software can. The file is only written, never sent.
"""

import io
import json
import platform
import re
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.driver import Finding
from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_drivers.external import ExternalSettings
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import NOMINAL_FREQUENCY_HZ, HasLatches
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.dsp.spectrum import level_near, spectrum
from phaser_testbed.estimation.element_fit import fit_response
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.frontend import Frontend, held_slots, random_states, sound
from phaser_testbed.run.preparation import Preparation, prepare
from phaser_testbed.run.radios import describe
from phaser_testbed.run.sources import take_turns
from phaser_testbed.tools.calibrate import measure_gains

Answers = Iterator[tuple[str, Any]]

FOR_SOFTWARE = (
    "phase_sign", "stale_captures", "gains", "phase_against_gain_code", "switching_off_needs_a_latch",
    "unreadable_settings", "starts_while_claimed", "captures_pass_the_tdd_engine", "transmitters",
    "steadiness", "time", "channel_phase_after_a_restart", "beam_ram",
)  # fmt: skip
FOR_A_PERSON = {
    "mathworks_calibrations": "Import one, and measure a source at a known angle.",
    "side_of_element_1": "Run testbed start on a terminal, and say which side you moved the source to.",
    "element_map": "See the check of that name. It needs a calibration, and the source 20 degrees from its angle.",
    "out1_and_out2": "Unplug OUT1, and see which slots of phaser-out fall silent.",
    "coupling_and_compression": "Run a survey with --response, at two distances.",
    "transmit_board_bias": "Measure the gate voltages with a meter.",
}

_REPEATS = 16
_GAIN_CODES = (127, 95, 60, 32, 12)
_FIX_CAPTURES = 4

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


@dataclass(frozen=True)
class _Open:
    front: Frontend
    found: Preparation
    model: BenchModel


@contextmanager
def _opened(bench: Bench, gain_db: float | None = None) -> Iterator[_Open]:
    """Yield the first turn of the bench, prepared, with no calibration."""
    described = describe(bench)
    rx = stated_model(bench, Experiment(), False, described).rx
    with closing(Frontend.open(bench, described)) as whole:
        front = take_turns(whole, rx)[0]
        stated = front.stated(Experiment(), calibrated=False)
        found = prepare(front, stated, gain_db)
        yield _Open(front, found, found.applied_to(stated))


def _db(ratio: float | Array) -> float:
    return round(float(10 * np.log10(ratio + 1e-30)), 1)


def _between_chains(front: Frontend, state: Array) -> complex:
    values, _ = sound(front, np.tile(state, (_REPEATS // 2, 1)))
    return complex(np.vdot(values[:, 0], values[:, -1]))


def _aim(bench: _Open) -> tuple[Array, int]:
    """Return the state that hears the source best, and which way the shifters turn."""
    rx = bench.model.rx
    states = random_states(rx, 6 * min(rx.array.elements, 32), np.random.default_rng(0))
    (heard, _), applied = sound(bench.front, states), rx.applied(states)
    fits = {1: fit_response(applied, heard, False), -1: fit_response(applied.conj(), heard, False)}
    turn = min(fits, key=lambda sign: fits[sign].unexplained)
    return rx.quantise(np.exp(-1j * turn * np.angle(fits[turn].response)) * rx.array.connected), turn


def _phase_against_gain_code(bench: _Open, aimed: Array) -> dict[str, float]:
    """Turn the last chain down, with the first as its reference."""
    mine, products = bench.model.rx.array.connected[-1], []
    for code in _GAIN_CODES:
        state = aimed.copy()
        state["gain"][mine] = code
        products.append(_between_chains(bench.front, state))
    turns_deg = np.angle(np.array(products) * np.conj(products[0]), deg=True).round(1)
    return {f"code_{code}_deg": float(turn) for code, turn in zip(_GAIN_CODES, turns_deg, strict=True)}


def _steadiness(front: Frontend, aimed: Array) -> dict[str, float | None]:
    before_hz, captures = front.demodulator.tones_hz[0], front.capture(held_slots(front, np.tile(aimed, (_REPEATS, 1))))
    values = front.demodulator.amplitudes(captures)[0][..., 0]
    products, power, tone_hz = (
        values[:, 0].conj() * values[:, -1],
        spectrum(captures).mean(axis=0),
        front.demodulator.tones_hz[0],
    )
    place = (tone_hz or 0) * front.info.samples / front.info.sample_rate_hz
    return {
        "level_scatter_db": round(float(np.std(20 * np.log10(np.abs(values[:, 0]) + 1e-30))), 2),
        "phase_scatter_between_channels_deg": round(float(np.std(np.angle(products * products.sum().conj(), True))), 2),
        "drift_hz": None if tone_hz is None or before_hz is None else round(tone_hz - before_hz),
        "image_at_most_db": _db(level_near(power, -place) / level_near(power, place)) if tone_hz else None,
    }


def _times(front: Frontend, states: Array) -> dict[str, float]:
    def milliseconds(some: Array) -> float:
        began = time.perf_counter()
        front.listen(some)
        return round(1e3 * (time.perf_counter() - began), 2)

    milliseconds(states[:1])
    same = np.median([milliseconds(states[:1]) for _ in states])
    other = np.median([milliseconds(state[None]) for state in states[::-1]])
    return {
        "capture_ms": float(same),
        "capture_with_a_new_beam_ms": float(other),
        "four_captures_ms": milliseconds(states[-_FIX_CAPTURES:]),
    }


def _latches(front: Frontend, aimed: Array) -> Answers:
    if isinstance(receiver := front.receiver, HasLatches):
        on, off = (
            np.abs(front.demodulator.copy().amplitudes(each)[0][0, :, 0]) ** 2
            for each in (front.listen(aimed[None]), receiver.capture_switched_off())
        )
        yield (
            "switching_off_needs_a_latch",
            {"answer": bool(off.sum() > on.sum() / 4), "fall_db": _db(on.sum() / (off.sum() + 1e-30))},
        )
        yield "unreadable_settings", receiver.unreadable_settings


def _without_a_source(bench: _Open, captures: dict[str, Array]) -> Answers:
    front, rx = bench.front, bench.model.rx
    probes = bench.found.probes.slots.rx[0]
    captures |= {
        "random beams": front.listen(probes[:2]),
        "all elements off": front.listen(rx.quantise(0j * rx.array.connected)[None]),
    }
    yield (
        "tuning",
        {"center_hz": front.tuning.center_hz, "gain_db": front.tuning.gain_db, "spurs_hz": list(bench.found.spurs_hz)},
    )
    yield "starts_while_claimed", True
    yield "captures_pass_the_tdd_engine", True
    yield "time", _times(front, probes)
    yield (
        "transmitters",
        [
            {"snr_db": _db(bench.found.snr[user]), "holds_its_phase": bench.model.coherences[user] == "full"}
            for user in front.steered
        ]
        or "the bench lists no transmitter that the testbed controls, so none was started",
    )


def _beam_ram(bench: Bench) -> Answers:
    """Preparing a bench that uses it compares stored beams with written ones, and fails if they differ."""
    assert bench.receiver is not None
    if "beam_ram" not in type(bench.receiver).model_fields:
        return
    with _opened(bench.model_copy(update={"receiver": bench.receiver.model_copy(update={"beam_ram": True})})):
        yield "beam_ram", "stored beams are recalled"


def answers(bench: Bench, captures: dict[str, Array]) -> Answers:
    """Yield each answer as it is found, and put some raw captures in `captures`. A fault ends it early."""
    with _opened(bench) as first:
        front, array = first.front, first.model.rx.array
        yield from _without_a_source(first, captures)
        if not first.found.clear:
            raise NoSignalError("no source is heard clearly. Switch one on, or move it nearer.")
        aimed, turn = _aim(first)
        captures["aimed at the source"] = front.listen(aimed[None])
        yield "stale_captures", {"flush": front.tuning.flush, "measured": front.info.flush is None}
        yield "steadiness", _steadiness(front, aimed)
        yield from _latches(front, aimed)
        if array.chains == 1:
            return
        yield "phase_sign", turn * array.codebook.phase_sign
        if array.codebook.kind == "adar1000" and array.connection == "subarray":
            yield "gains", measure_gains(front, first.model, aimed)
            yield "phase_against_gain_code", _phase_against_gain_code(first, aimed)
        before = _between_chains(front, aimed)
    with _opened(bench, front.tuning.gain_db) as second:
        step_deg = np.angle(_between_chains(second.front, aimed) * np.conj(before), deg=True)
        same_gain = second.front.tuning.gain_db == front.tuning.gain_db
        yield "channel_phase_after_a_restart", {"step_deg": round(float(step_deg), 1), "same_gain": same_gain}
    try:
        yield from _beam_ram(bench)
    except HardwareError as error:
        yield "beam_ram", str(error)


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
