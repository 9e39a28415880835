"""Calibration from a source at known angles. It fits, and refuses to return a poor fit."""

from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Radios
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import ArrayModel, BenchModel, place_of
from phaser_testbed.core.readings import Readings
from phaser_testbed.estimation.element_fit import ResponseFit, fit_response, phase_difference_deg
from phaser_testbed.formats.calibration_file import Calibration
from phaser_testbed.formats.foreign.touchstone import element_responses
from phaser_testbed.formats.yaml_file import validate
from phaser_testbed.run.bench_model import receiver_conditions, stated_model, transmitter_conditions
from phaser_testbed.run.frontend import Frontend, balanced_states, random_states, sound
from phaser_testbed.run.preparation import prepare
from phaser_testbed.run.radios import describe
from phaser_testbed.run.sources import further_frequencies, take_turns
from phaser_testbed.tools.export.boards import boards_of
from phaser_testbed.tools.positioning import Positioner, Turntable, View, send, view_of_receiver

_CAPTURES_AN_ELEMENT = 11  # at 20 dB this leaves about 1.2 degrees RMS in each element's phase
_CAPTURES_A_TRANSMIT_ELEMENT = 24
_LEAST_SNR = 4.0
_WORST_MISFIT = 0.2  # RMS, beyond the noise
_WORST_REPEATABILITY_DEG = 5.0
DEAD_DB = 15.0
_GAIN_CODES = np.array([0, 12, 32, 60, 95, 127])


def weak_elements(response: Array) -> list[int]:
    """Return the elements, counted from 1, that are far below the best of their array."""
    level_db = 20 * np.log10(np.abs(response) + 1e-100)
    return [int(n) + 1 for n in np.flatnonzero(level_db < np.quantile(level_db, 0.75) - DEAD_DB)]


def _judge(
    w: Array, heard: Array, noise_heard: Array, coherent: bool, groups: Array
) -> tuple[ResponseFit, dict[str, float]]:
    fit = fit_response(w, heard, coherent, groups)
    noise = float(np.mean(noise_heard / np.sum(np.abs(w) ** 2, axis=2)))
    if fit.power < _LEAST_SNR * noise:
        raise NoSignalError(
            "there is only noise, or a spur, at the source's frequency, so nothing was saved. Check that the source "
            "is on and faces the array, and try frequency_hz: search."
        )
    misfit = np.sqrt(max(fit.unexplained - noise, 0) / fit.power)
    halves = [
        fit_response(w[half], heard[half], coherent, groups[half])
        for half in (np.arange(len(w)) % 8 < 4, np.arange(len(w)) % 8 >= 4)
    ]
    repeatability_deg = phase_difference_deg(*(half.response for half in halves)) / 2
    if weak := weak_elements(fit.response):
        raise HardwareError(
            f"element {', '.join(map(str, weak))} is over {DEAD_DB:g} dB down, so nothing was saved. Run "
            "testbed doctor."
        )
    if misfit > _WORST_MISFIT or repeatability_deg > _WORST_REPEATABILITY_DEG:
        raise HardwareError(
            f"the fit is poor (misfit {np.degrees(misfit):.0f} degrees, repeatability "
            f"{repeatability_deg:.1f}), so nothing "
            "was saved. Keep the source still and near enough, check the angles given, and run testbed doctor to "
            "check the element map."
        )
    quality = {
        "snr_db": 10 * np.log10(fit.power / (noise + 1e-12 * fit.power)),
        "residual_deg": np.degrees(np.sqrt(fit.unexplained / fit.power / 2)),
        "repeatability_deg": repeatability_deg,
    }
    return fit, {key: round(float(value), 2) for key, value in quality.items()}


def _polar(values: Array) -> list[dict[str, float]]:
    gains, phases = (20 * np.log10(np.abs(values))).round(2) + 0.0, np.angle(values, deg=True).round(2) + 0.0
    return [{"gain_db": gain, "phase_deg": phase} for gain, phase in zip(gains.tolist(), phases.tolist(), strict=True)]


def _split(model: ArrayModel, response: Array) -> dict[str, Any]:
    """Return the response as each chain's offset from the first, and each element's from its chain."""
    by_chain = response.reshape(model.array.chains, -1)
    channels = np.exp(np.log(np.abs(by_chain)).mean(axis=1) + 1j * np.angle(by_chain.sum(axis=1)))
    return {"elements": _polar((by_chain / channels[:, None]).ravel()), "channels": _polar(channels / channels[0])}


def measure_gains(front: Frontend, bench_model: BenchModel, aimed: Array) -> dict[str, Any]:
    """Measure gain codes, the attenuator and the leak on each chain in turn, with the others as reference."""
    array = bench_model.rx.array
    steps = [*((code, False) for code in _GAIN_CODES), (127, True)]
    states = np.tile(aimed, (2, array.chains, len(steps), 1))
    for chain, step in np.ndindex(array.chains, len(steps)):
        mine = states[:, chain, step]
        mine["gain"][:, array.connected[chain]], mine["attenuated"][:, array.connected[chain]] = steps[step]
    heard, _ = sound(front, states.reshape(-1, array.shifters))
    level = np.abs(heard).reshape(2, array.chains, len(steps), -1)
    ratios_db = np.mean(
        [20 * np.log10(level[:, c, :, c] / level[:, c, :, (c + 1) % array.chains]) for c in range(array.chains)],
        axis=(0, 1),
    )
    # The nominal curve has the right shape, so a smooth correction to it is steadier than single readings.
    nominal, below = np.array(array.codebook.gain_db)[_GAIN_CODES], 1 - _GAIN_CODES / 127
    smooth = np.polyfit(below, ratios_db[:-1] - nominal, 2)
    curve = nominal + np.polyval(smooth, below) - smooth[-1]
    off, noise = sound(
        front,
        np.repeat(bench_model.rx.quantise(np.zeros((1, *array.connected.shape), complex)), 4, axis=0),
    )
    leak = max(np.mean(np.abs(off) ** 2 - noise), noise.mean() / 3)
    one_each = np.mean(level[:, :, len(_GAIN_CODES) - 1] ** 2) * array.chains / array.elements
    return {
        "gain_curve": [
            {"code": int(code), "gain_db": round(float(db), 2)} for code, db in zip(_GAIN_CODES, curve, strict=True)
        ],
        "attenuator_db": round(float(np.clip(smooth[-1] - ratios_db[-1], 1, 60)), 1),
        "leak_db": round(float(10 * np.log10(max(leak / one_each, 1e-10))), 1),
    }


def _receiver(
    front: Frontend,
    bench_model: BenchModel,
    angles_deg: Sequence[float],
    move: Callable[[float], bool],
    watched: bool,
    probes: Readings,
) -> dict[str, Any]:
    """The source has been sent to the first angle already, and the probes were taken after that."""
    turntable = Turntable(lambda: view_of_receiver(front, bench_model) if watched else None, bench_model.rx.aperture)
    model, rng = bench_model.rx, np.random.default_rng(1)
    # The probes count too, if nothing but the receiver's beam can have changed while they were taken.
    source_varies = watched or bench_model.most_antennas > 1 or bench_model.level_is_unsteady
    reused = 0 if source_varies else len(probes.slots)
    each = max((_CAPTURES_AN_ELEMENT * model.array.elements - reused) // len(angles_deg), 8)
    states, heard = balanced_states(model, each * len(angles_deg), rng), []
    groups = np.repeat(np.arange(len(angles_deg)), each)
    for index, angle_deg in enumerate(angles_deg):
        if index:
            move(angle_deg)
        heard.append(turntable.at_rest(angle_deg, partial(sound, front, states[groups == index])))
    heard.append((probes.first_values[:reused, :, 0], probes.first_noise[:reused]))
    states, groups = np.concatenate([states, probes.slots.rx[0, :reused]]), np.pad(groups, (0, reused))
    values, noise = map(np.concatenate, zip(*heard, strict=True))
    waves = model.aperture.vectors(np.sin(np.radians(angles_deg)))[groups, None]
    # A shifter that turns the other way applies the conjugate, and then only the conjugate fits.
    applied = {1: model.applied(states), -1: model.applied(states).conj()}
    turn = min(applied, key=lambda sign: fit_response(applied[sign] * waves, values, False, groups).unexplained)
    fit, quality = _judge(applied[turn] * waves, values, noise, False, groups)
    found = _split(model, fit.response) | {"phase_sign": turn * model.array.codebook.phase_sign, "quality": quality}
    if model.array.codebook.kind == "adar1000" and model.array.chains > 1:
        aimed = model.quantise(np.exp(-1j * turn * np.angle(fit.response * waves[-1 - reused])))
        found |= measure_gains(front, bench_model, aimed)
    return found


def _transmitter(
    front: Frontend, bench_model: BenchModel, user: int, angle_deg: float, watched: bool
) -> dict[str, Any]:
    model, rng = bench_model.users[user], np.random.default_rng(0)
    coherent = bench_model.coherences[user] == "full"
    if model.array.codebook.kind == "switch" and not coherent:
        raise HardwareError("phase does not hold from slot to slot, so the two outputs cannot be compared")
    trial = random_states(bench_model.rx, 8, rng)
    through_trial, _ = sound(front, trial, user)
    loudest = trial[np.linalg.norm(through_trial, axis=1).argmax()]
    states = random_states(model, _CAPTURES_A_TRANSMIT_ELEMENT * model.array.elements, rng)
    w = model.applied(states) * model.aperture.vectors(np.sin(np.radians([angle_deg]))).conj()

    def listen() -> tuple[Array, Array]:
        heard, noise = sound(front, np.tile(loudest, (len(states), 1)), user, states)
        combiner = np.linalg.svd(heard, full_matrices=False)[2][0].conj()
        return heard @ combiner[:, None], noise @ np.abs(combiner[:, None]) ** 2

    def look() -> View | None:
        if not watched:
            return None
        heard, noise = listen()
        fit = fit_response(w, heard, coherent)
        return View(fit.response, 4 * float(noise.mean()) / fit.power / len(w))

    heard, noise = Turntable(look, model.aperture).at_rest(angle_deg, listen)
    fit, quality = _judge(w, heard, noise, coherent, np.zeros(len(w), int))
    return _split(model, fit.response) | {"quality": quality}


def _turn(radios: Radios, user: int, aod_deg: float, positioner: Positioner | None) -> bool:
    """As `send`, for a departure angle."""
    if radios.simulation:
        radios.simulation.turn(user, aod_deg)
    if positioner:
        positioner(aod_deg)
    return bool(positioner) and not radios.simulation


def check_angles(angles_deg: Sequence[float], transmitter: bool) -> None:
    if not 1 <= len(angles_deg) <= (1 if transmitter else 16) or not all(abs(angle) <= 80 for angle in angles_deg):
        raise InputError("give 1 to 16 angles within 80 degrees of broadside, and only one for a transmitter")


def _measure(
    front: Frontend, angles_deg: Sequence[float], move: Callable[[float], bool], watched: bool, user: int | None
) -> dict[str, Any]:
    """Return the keys of the receiver's calibration, or of a user's, at the front end's frequency."""
    stated = front.stated(Experiment(), calibrated=False)
    prepared = prepare(front, stated)
    if prepared.silence:
        raise NoSignalError(f"there is only noise, or a spur, so nothing was saved. {prepared.silence}")
    front.warn_of_neighbours()
    if prepared.clipping:
        raise HardwareError("the ADC clips even at the lowest gain allowed. Move the source away, or remove gain_db.")
    bench_model = prepared.applied_to(stated)
    if user is None:
        found = _receiver(front, bench_model, angles_deg, move, watched, prepared.probes)
        conditions = receiver_conditions(bench_model)
    else:
        found = _transmitter(front, bench_model, user, angles_deg[0], watched)
        conditions = transmitter_conditions(bench_model, front.serials[user])
    front.radios.verify()
    found["quality"]["captures"] = front.captures
    return dict(conditions) | found | {"angles_deg": tuple(angles_deg)}


def _of_frequencies(first: dict[str, Any], others: list[dict[str, Any]]) -> Calibration:
    date = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    several = {"format_version": 2, "other_frequencies": others} if others else {}
    return validate(Calibration, first | {"date": date} | several, "the calibration")


def measure_calibration(
    bench: Bench,
    angles_deg: Sequence[float],
    positioner: Positioner | None,
    otherwise: Positioner,
    transmitter: int | None = None,
) -> Calibration:
    """Calibrate the receiver, or a transmitter counted from 1.

    With no positioner, `otherwise` moves a real source between several angles. At one, it is taken to be there.
    """
    described = describe(bench)
    bench_model = stated_model(bench, Experiment(), calibrated=False, described=described)
    check_angles(angles_deg, bool(transmitter))
    if transmitter is not None and not (
        0 < transmitter <= len(bench_model.users) and bench_model.users[transmitter - 1].array.elements > 1
    ):
        raise InputError(f"transmitter {transmitter} is not an array of this bench. Count from 1.")
    array = (bench_model.users[transmitter - 1] if transmitter else bench_model.rx).array
    if array.shifters != array.elements or bench_model.coherence == "power" or (transmitter and array.chains > 1):
        raise InputError(
            "calibration needs one shifter for each element (not a switch or a fully connected array) and the phase "
            "between RF chains (not coherence: power). A transmitter must also have only one RF chain."
        )
    with closing(Frontend.open(bench, described)) as whole:
        move = partial(send, whole.radios, positioner=positioner, otherwise=otherwise if len(angles_deg) > 1 else None)
        if not transmitter:
            watched = move(angles_deg[0])
        else:
            watched = _turn(whole.radios, transmitter - 1, angles_deg[0], positioner)
        turns = take_turns(whole, bench_model.rx)
        turn, user = place_of((transmitter or 1) - 1, [each.places for each in turns])
        front = turns[turn]
        first, others = _measure(front, angles_deg, move, watched, user if transmitter else None), []
        for other in further_frequencies(front):
            if len(angles_deg) > 1:
                move(angles_deg[0])
            others.append(_measure(other, angles_deg, move, watched, user if transmitter else None))
    return _of_frequencies(first, others)


def calibration_from_touchstone(bench: Bench, folder: Path, transmitter: int | None = None) -> Calibration:
    """Return the calibration of the bench's first array, or of a transmitter counted from 1. No radio is touched."""
    boards = boards_of(bench, Experiment(), calibrated=False)
    if not boards.frequency_is_stated:
        raise InputError("the bench states no frequency to read the files at: give its source a frequency_hz")
    model = boards.array(f"tx{transmitter}" if transmitter else None).model
    if model.array.shifters != model.array.elements:
        raise InputError("a calibration needs one shifter for each element, and this array is fully connected")
    frequencies_hz = bench.frequencies_hz or (boards.model.frequency_hz,)
    responses = element_responses(folder, model.array.elements, frequencies_hz)
    if weak := weak_elements(np.abs(responses).min(axis=0)):
        raise InputError(f"{folder}: element {weak[0]} is over {DEAD_DB:g} dB under the others. Measure it again.")
    first, *others = (
        {"origin": "touchstone", "frequency_hz": hz, **_split(model, response)}
        for hz, response in zip(frequencies_hz, responses, strict=True)
    )
    return _of_frequencies(first, others)
