"""The numbers behind the plots of one fix. The report and the live page share them."""

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.estimation.least_squares import evaluate
from phaser_testbed.estimation.whitening import whiten
from phaser_testbed.fixes.fix import UserEstimate
from phaser_testbed.model.aperture import Aperture
from phaser_testbed.reading.user_readings import UserReadings
from phaser_testbed.session.solving import SolvedFix

ANGLES_DEG = np.linspace(-90, 90, 181)
_FEWEST_SWEPT = 8
_TAPER_LOSS_DB = 2.0


def decibels(power: Array, floor_db: float = -60) -> Array:
    return 10 * np.log10(np.maximum(power, 10 ** (floor_db / 10)))


def patterns_db(weights: Array, aperture: Aperture, angles_deg: Array = ANGLES_DEG, floor_db: float = -30) -> Array:
    """Return the (..., angles) gain of (..., elements) weights, over that of one element."""
    gain = np.abs(weights @ aperture.vectors(np.sin(np.radians(angles_deg))).T) ** 2
    return decibels(gain / (np.sum(np.abs(weights) ** 2, axis=-1, keepdims=True) + 1e-100), floor_db)


def peaks_of(places: Array, levels: Array, points: int) -> tuple[Array, Array]:
    """Return a curve in fewer points, each the highest of its stretch, so that no line is lost."""
    starts = np.linspace(0, len(levels), min(points, len(levels)), endpoint=False).astype(int)
    return np.add.reduceat(places, starts) / np.diff([*starts, len(places)]), np.maximum.reduceat(levels, starts)


def slot_levels_db(readings: UserReadings, found: UserEstimate) -> tuple[Array, Array]:
    """Return each slot's level and what the reported paths leave of it, both over the noise."""
    white = whiten(readings)
    residual = white.r
    if found.paths:
        sines = np.sin(np.radians([[[p.aoa_deg for p in found.paths]], [[p.aod_deg or 0 for p in found.paths]]]))
        gain = np.array([[10 ** (p.gain_db / 20) * np.exp(1j * np.radians(p.phase_deg)) for p in found.paths]])
        residual = evaluate(white, sines[0], sines[1], gain).residual
    noise = 1e-100 + (1 if readings.noise is None else readings.noise[0])
    live = np.maximum(readings.w[0].any(axis=-1).sum(axis=1), 1)
    level, left = (
        np.sum(np.abs(r.reshape(readings.r.shape[1:])) ** 2, axis=1) / live / noise for r in (white.r, residual)
    )
    return decibels(level, -20), decibels(left, -20)


def sweep_of(solved: SolvedFix) -> tuple[Array, Array] | None:
    """Return where each slot's beam points, and its (slots, users) level over the noise. None if they are no sweep."""
    model, slots, readings = solved.model.rx, solved.raw.slots, solved.observation.readings
    if slots.wanted is None or len(slots) < _FEWEST_SWEPT or solved.model.coherence == "power":
        return None
    wanted = model.array.spread(slots.wanted)
    angles_deg = np.linspace(*model.array.field_of_view_deg, 1201)
    gains_db = patterns_db(wanted.sum(axis=1), model.aperture, angles_deg)
    pointing_deg = angles_deg[gains_db.argmax(axis=1)]
    are_steered = gains_db.max(axis=1).min() > 10 * np.log10(model.array.elements) - _TAPER_LOSS_DB
    if not are_steered or len(set(pointing_deg.tolist())) < _FEWEST_SWEPT:
        return None
    applied = model.applied(slots.rx[0])
    digital = np.vecdot(applied, wanted) / (np.vecdot(applied, applied).real + 1e-100)
    power = np.abs(np.einsum("sc,scu->su", digital, readings.values[0])) ** 2
    noise = np.mean(np.sum(np.abs(digital) ** 2 * readings.noise[0], axis=1)) + 1e-100
    order = np.argsort(pointing_deg)
    return pointing_deg[order], decibels(power[order] / noise, -20)
