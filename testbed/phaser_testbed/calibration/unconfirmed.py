"""Measuring what docs/hardware.md lists as unconfirmed, as far as software can. Each answer is JSON values."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from phaser_drivers.errors import HardwareError, NoSignalError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import HasLatches
from phaser_testbed.assembly.bench_model import stated_model
from phaser_testbed.assembly.radios import describe, open_radios
from phaser_testbed.bench import Bench
from phaser_testbed.calibration.element_fit import fit_response
from phaser_testbed.calibration.measure import measure_gains
from phaser_testbed.capture.frontend import Frontend
from phaser_testbed.capture.preparation import Preparation, prepare
from phaser_testbed.capture.sounding import held_slots, random_states, sound
from phaser_testbed.capture.turns import take_turns
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.reading.spectrum import level_near, spectrum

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
    with closing(Frontend(open_radios(bench))) as whole:
        turn = take_turns(whole, bench, described, rx)[0]
        stated = turn.stated(Experiment(), calibrated=False)
        found = prepare(turn.front, stated, gain_db)
        yield _Open(turn.front, found, found.applied_to(stated))


def _db(ratio: float | Array) -> float:
    return round(float(10 * np.log10(ratio + 1e-30)), 1)


def _between_chains(front: Frontend, state: Array) -> complex:
    values = sound(front, np.tile(state, (_REPEATS // 2, 1))).values
    return complex(np.vdot(values[:, 0], values[:, -1]))


def _aim(bench: _Open) -> tuple[Array, int]:
    """Return the state that hears the source best, and which way the shifters turn."""
    rx = bench.model.rx
    states = random_states(rx, 6 * min(rx.array.elements, 32), np.random.default_rng(0))
    heard, applied = sound(bench.front, states).values, rx.applied(states)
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
    values = front.demodulator.read(captures).values[0, :, :, 0]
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
            np.abs(front.demodulator.copy().read(each).values[0, 0, :, 0]) ** 2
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
