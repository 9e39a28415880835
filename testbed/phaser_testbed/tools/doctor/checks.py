"""Checks of a whole bench, from the libraries to the element map. Each failure comes with its remedy."""

from collections.abc import Iterator
from contextlib import closing
from itertools import count

import numpy as np

from phaser_drivers.array import SPEED_OF_LIGHT_M_PER_S
from phaser_drivers.driver import Finding, Resources
from phaser_drivers.errors import BenchBusy, HardwareError, NoSignalError
from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.readings import ChannelStep
from phaser_testbed.estimation.element_fit import fit_response
from phaser_testbed.run.bench_model import assess, calibrated_gain_db, calibration_of, stated_model
from phaser_testbed.run.checks import COMES_AND_GOES, can_check, check_channels, describe_step
from phaser_testbed.run.frontend import Frontend, random_states, sound
from phaser_testbed.run.preparation import AUDIBLE_SNR, prepare
from phaser_testbed.run.radios import describe
from phaser_testbed.run.sources import take_turns
from phaser_testbed.tools.calibrate import DEAD_DB, weak_elements

# Shares of a response that one direction leaves unexplained. An ordinary room's echoes leave a tenth.
_WORST_MISFIT = 0.25
_LEAST_CONTRAST = 0.05


def examine(bench: Bench) -> Iterator[Finding]:
    yield from (findings := at_rest(bench))
    if not any(finding.status == "failed" for finding in findings):
        yield from on_air(bench)


def at_rest(bench: Bench) -> list[Finding]:
    """Return the checks that change nothing on the radios."""
    findings = list(bench.receiver.inspect()) if bench.receiver else []
    return findings if any(finding.status == "failed" for finding in findings) else findings + _hazards(bench)


def on_air(bench: Bench) -> Iterator[Finding]:
    try:
        described = describe(bench)
        stated = stated_model(bench, Experiment(), described=described)
        with closing(Frontend.open(bench, described)) as front:
            yield Finding("bring-up", "ok", ", ".join(f"{key} {value}" for key, value in front.info.details.items()))
            for turn in take_turns(front, stated.rx):
                yield from _over_the_air(turn)
    except HardwareError as error:
        check = {NoSignalError: "source", BenchBusy: "in use"}.get(type(error), "bring-up")
        yield Finding.of_failure(check, error)


def _hazards(bench: Bench) -> list[Finding]:
    try:
        with Resources() as resources:
            found = dict.fromkeys(hazard for entry in bench.transmitters for hazard in entry.hazards(resources))
    except HardwareError as error:
        return [Finding.of_failure("transmitters", error)]
    return [Finding.of_failure("amplifier bias", hazard) for hazard in found]


def _over_the_air(front: Frontend) -> Iterator[Finding]:
    bench, stated = front.bench, front.stated(Experiment())
    prepared = prepare(front, stated, calibrated_gain_db(bench, stated.frequency_hz))
    for place, snr in zip(front.places or count(), prepared.snr, strict=False):
        user = place + 1
        if snr < AUDIBLE_SNR:
            remedy = prepared.silence or "Power it and face it at the array."
            remedy += "\nIf its frequency may be wrong, try frequency_hz: search."
            yield Finding(f"source {user}", "failed", f"not heard near {prepared.frequency_hz / 1e9:.4f} GHz", remedy)
            return
        yield Finding(
            f"source {user}",
            "ok",
            f"{10 * np.log10(snr):.0f} dB above the noise, near {prepared.frequency_hz / 1e9:.4f} GHz",
        )
    for sentence in front.new_neighbours():
        yield Finding.of_warning("neighbour", sentence)
    if front.patient:
        yield Finding.of_warning("steadiness", COMES_AND_GOES)
    if prepared.clipping:
        remedy = "Move the source away, and remove any gain_db from the bench file."
        yield Finding("clipping", "failed", f"the ADC clips at {front.tuning.gain_db:g} dB of gain", remedy)
        return
    yield Finding("clipping", "ok", f"none at {front.tuning.gain_db:g} dB of gain")
    if front.info.flush is None and not prepared.clear:
        yield Finding("stale buffers", "warning", "too weak a source to test", "Move the source nearer.")
    elif front.tuning.flush == "none":
        yield Finding("stale buffers", "ok", "every capture is fresh")
    else:
        yield Finding(
            "stale buffers", "warning", "captures lag the beam", f"None needed: runs use flush: {front.tuning.flush}."
        )
    for user in prepared.incoherent:
        remedy = "Departure angles need it: check the transmitter's level and cables."
        yield Finding(f"coherence {user + 1}", "warning", "phase does not hold from slot to slot", remedy)
    bench_model, mismatches = assess(bench, prepared.applied_to(stated), front.serials)
    calibration = calibration_of(bench.receiver)
    yield from (Finding.of_failure("calibration", mismatch) for mismatch in mismatches)
    if calibration and not mismatches:
        yield Finding("calibration", "ok", "made for the bench as it is now")
    step = None
    if can_check(bench_model):
        step, _ = check_channels(front, bench_model, prepared.loudest_user, prepared.probes, prepared.retakes)
    if step and step.found:
        yield Finding.of_failure("channels", describe_step(step))
    elif step:
        yield Finding("channels", "ok", "their phases agree with the calibration")
    if bench_model.rx.array.chains > 1 and bench_model.coherence != "power":
        yield from _elements(front, bench_model, calibration.angles_deg if calibration else None, step or ChannelStep())


def _elements(
    front: Frontend, bench_model: BenchModel, calibrated_at_deg: tuple[float, ...] | None, step: ChannelStep
) -> Iterator[Finding]:
    model = bench_model.rx
    states = random_states(model, 6 * model.array.elements, np.random.default_rng(0))
    (heard, _), w = sound(front, states), model.applied(states)
    if step.found:
        heard = heard * np.exp(-1j * np.radians([0, step.step_deg]))
    fit, reversed_fit = fit_response(w, heard, False), fit_response(w.conj(), heard, False)
    if reversed_fit.unexplained < fit.unexplained:
        yield Finding(
            "phase sign", "failed", "the shifters turn the other way", "Run testbed calibrate, which measures it."
        )
        return
    if weak := weak_elements(fit.response):
        detail = f"element {', '.join(map(str, weak))} is over {DEAD_DB:g} dB down"
        yield Finding("elements", "failed", detail, "Uncover it. If it stays low, its amplifier or channel is broken.")
        return
    levels_db = 10 * np.log10(np.abs(fit.response) ** 2 / fit.power)
    yield Finding("elements", "ok", " ".join(f"{level:+.1f}" for level in levels_db[:16]) + " dB")
    if not model.calibrated:
        yield Finding(
            "element map",
            "warning",
            "cannot be checked without a calibration",
            "Run testbed calibrate, then this again.",
        )
    elif model.measured is None:
        yield _distance(bench_model, fit.response) or _element_map(bench_model, fit.response, calibrated_at_deg)


def _distance(bench_model: BenchModel, response: Array) -> Finding | None:
    """Return a finding if a curved wavefront explains the elements' phases, and no plane one does.

    From a range of r wavelengths, an element x wavelengths from the middle lags by a further pi x^2 cos(angle)^2 / r.
    """
    aperture, phases = bench_model.rx.aperture, np.exp(1j * np.angle(response))
    squares, sines = (aperture.lags / (2 * np.pi)) ** 2, np.linspace(*aperture.span, 16 * aperture.elements)
    bends = np.linspace(-np.pi, np.pi, 129) / squares.max()  # up to half a turn at the ends; the middle one is none
    straightened = phases * np.exp(1j * np.outer(bends, squares))
    misfits = 1 - np.abs(straightened @ aperture.vectors(sines).conj().T) ** 2 / aperture.elements**2
    bend, direction = np.unravel_index(misfits.argmin(), misfits.shape)
    plane_misfit = misfits[len(bends) // 2].min()
    if plane_misfit < _WORST_MISFIT / 2 or misfits.min() > min(plane_misfit / 3, _LEAST_CONTRAST):
        return None
    wavelength_m = SPEED_OF_LIGHT_M_PER_S / bench_model.frequency_hz
    range_cm = 100 * wavelength_m * np.pi * (1 - sines[direction] ** 2) / abs(bends[bend])
    far_m = f"{8 * squares.max() * wavelength_m:.1f} m"  # 2 D^2 / wavelength
    if bends[bend] > 0:
        detail = f"the wavefront is curved, as from a source about {range_cm:.0f} cm away"
        return Finding("distance", "failed", detail, f"Move the source to at least {far_m} from the array.")
    detail = f"the calibration seems to have been made with the source about {range_cm:.0f} cm away"
    return Finding("distance", "failed", detail, f"Calibrate again, with the source at least {far_m} from the array.")


def _element_map(bench_model: BenchModel, response: Array, calibrated_at_deg: tuple[float, ...] | None) -> Finding:
    """A calibration hides a wrong map at its own angle. At any other, only the right order is a plane wave."""
    aperture, chains = bench_model.rx.aperture, bench_model.rx.array.chains
    reference = np.sin(np.radians(np.mean(calibrated_at_deg or 0)))
    phases = np.exp(1j * np.angle(response / aperture.vectors(np.array(reference))))
    shifts = np.linspace(-0.5, 0.5, 32 * aperture.elements) * aperture.period
    waves = aperture.vectors(shifts).conj()

    def share(order: Array) -> Array:
        return np.abs(waves[:, order] @ phases) ** 2 / aperture.elements**2

    # Elements 1 to 4 are on channels 2, 3, 0, 1, so a slip of one channel is also a rotation of the elements.
    plain = np.arange(aperture.elements).reshape(chains, -1)
    orders = [np.roll(plain, shift, axis=1).ravel() for shift in range(plain.shape[1])]
    misfits = np.array([*(1 - share(order).max() for order in orders), np.inf])  # one order alone has no rival
    best, second = np.argsort(misfits)[:2]
    if misfits[best] > _WORST_MISFIT:
        remedy = "Clear away reflectors, check element_map, and calibrate again."
        return Finding("element map", "failed", "the elements do not see one plane wave", remedy)
    if misfits[second] < max(3 * misfits[best], _LEAST_CONTRAST):
        remedy = "Put the source 15 to 20 degrees from where it was calibrated, away from reflectors, and try again."
        return Finding("element map", "warning", "cannot be checked from here", remedy)
    if best == 0:
        return Finding("element map", "ok", "the elements see one plane wave, in order")
    detail = f"the entries of element_map really reach elements {', '.join(str(n + 1) for n in orders[best])}"
    return Finding("element map", "failed", detail, "Reorder element_map to match, and calibrate again.")
