"""The numbers behind the plots of one fix, which the report and the live page share."""

from dataclasses import dataclass

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture, degrees
from phaser_testbed.core.fix import UserEstimate
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.least_squares import evaluate, whiten
from phaser_testbed.estimation.ml import maximum_likelihood
from phaser_testbed.estimation.registry import coherent
from phaser_testbed.estimation.trichotomy import back_project, frequency_per_sine, intervals
from phaser_testbed.run.solving import SolvedTurn

ANGLES_DEG = np.linspace(-90, 90, 181)
_FEWEST_SWEPT = 8
_TAPER_LOSS_DB = 2.0

RANGE_DB = 30
Angles = tuple[float | None, float | None]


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


def sweep_of(solved: SolvedTurn) -> tuple[Array, Array] | None:
    """Return where each slot's beam points, and its (slots, users) level over the noise. None if they are no sweep."""
    model, slots, readings = solved.model.rx, solved.raw.slots, solved.readings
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
    power = np.abs(np.einsum("sc,scu->su", digital, readings.first_values)) ** 2
    noise = np.mean(np.sum(np.abs(digital) ** 2 * readings.first_noise, axis=1)) + 1e-100
    order = np.argsort(pointing_deg)
    return pointing_deg[order], decibels(power[order] / noise, -20)


@dataclass(frozen=True)
class Beamspace:
    """|a^H W^H R F^H b|^2. Pairs are an arrival and a departure, in degrees."""

    readings: UserReadings
    """With phases that hold across the slots."""
    borrowed: bool
    """Whether those phases are the ones that `ml` fitted."""
    estimate: Angles
    truth: Angles
    intervals_deg: Array
    """(steps, 2, 2): Algorithm 2's, from the first to the last."""

    @property
    def has_departure(self) -> bool:
        return self.readings.tx.elements > 1

    def power(self, arrivals_deg: Array, departures_deg: Array) -> Array:
        """Return it as (arrivals, departures)."""
        a, b = (
            end.plane_waves(np.sin(np.radians(angles_deg)))
            for end, angles_deg in ((self.readings.rx, arrivals_deg), (self.readings.tx, departures_deg))
        )
        return np.abs(a.conj() @ back_project(self.readings)[0] @ b.T) ** 2

    def picture(self, points_a_beam: int, most_points: int) -> tuple[Array, Array, Array]:
        """Return arrivals, departures, and the (arrivals, departures) level in decibels under the peak."""

        def axis(end: Aperture) -> Array:
            points = int(np.clip(points_a_beam * np.pi / end.beamwidth, 61, most_points))
            return np.linspace(-90, 90, points) if end.elements > 1 else np.zeros(1)

        arrivals_deg, departures_deg = axis(self.readings.rx), axis(self.readings.tx)
        power = self.power(arrivals_deg, departures_deg)
        return arrivals_deg, departures_deg, decibels(power / (power.max() + 1e-300), -RANGE_DB)


def beamspace_of(solved: SolvedTurn, place: int) -> Beamspace:
    every, pilots = (solved.readings.of_user(solved.model, place, only_pilots=only) for only in (False, True))
    if pilots.tx != every.tx:  # these pilots show no departure by themselves, and the training does
        pilots = every
    borrowed = pilots.coherence != "full"
    readings = coherent(pilots, maximum_likelihood(every)) if borrowed else pilots
    frequencies = np.concatenate(list(intervals(readings)))
    widths = np.diff(frequencies[:, : len(readings.ends)]).reshape(len(frequencies), -1)
    frequencies = frequencies[np.append(True, np.diff(widths, axis=0).any(axis=1))]  # one antenna's steps show nothing
    sines = frequencies / frequency_per_sine(readings)[:, None]
    # Beamspace is periodic, so the search may have ended a period away from where its answer is reported.
    last = sines[-1].mean(axis=1)
    sines += (np.array([readings.rx.fold(last[0]), readings.tx.fold(last[1])]) - last)[:, None]

    found, truths = solved.fix.users[place], solved.raw.truths
    truth = (truths[place].aoa_deg, truths[place].aod_deg) if place < len(truths) else (None, None)
    return Beamspace(readings, borrowed, (found.aoa_deg, found.aod_deg), truth, np.sort(degrees(sines), axis=2))
