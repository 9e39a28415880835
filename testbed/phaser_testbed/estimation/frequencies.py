"""One direction from readings at several frequencies, each with its own gain and phase.

The frequencies choose the lobes together. Each has its own posterior there, and their directions are averaged.
Noise is new at each frequency. Of the misfit's tilt, a share stays the same across the band: the array's errors, and
echoes with hardly any delay. The rest turns with frequency, as echoes with an exponential profile of delays do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import Candidates, RoughOdds, grids, peaks_in, score_blocks
from phaser_testbed.estimation.estimates import Estimates, Sines
from phaser_testbed.estimation.least_squares import evaluate, merge_slots
from phaser_testbed.estimation.lobes import mix, summarise
from phaser_testbed.estimation.ml import detect_in_all, normalised, with_pointing
from phaser_testbed.estimation.posterior import Modes, explore
from phaser_testbed.estimation.probabilities import NEGLIGIBLE
from phaser_testbed.estimation.sizes import SHIFTER_KNEE

_SHARED = 0.5
_MEAN_DELAY_S = 10e-9  # a detour of 3 m
_FREEDOM = 10  # of Student's t: a frequency in a fade, or on another lobe, then counts for little
_ROUNDS = 4
_LOBES = 4
_LEFT_BY_THE_GRID = 0.01  # of the energy
# The spread of the directions shows by what factor the posteriors misjudged the echoes. Its prior is log-normal.
_FACTORS = np.geomspace(0.05, 20, 13)[:, None]
_LOG_PRIOR = -((np.log(_FACTORS) + 0.5) ** 2) / 2


class Pooled(NamedTuple):
    found: Estimates
    each: Sines
    """(trials, frequencies): the direction that each shows in the chosen lobe."""


def _lobes(whites: Sequence[UserReadings]) -> tuple[Array, Array, Array]:
    """Return the trial, arrival and departure of each peak that all the frequencies together leave in doubt."""
    (arrivals, _), (departures, _) = both = grids(whites[0], fine=True)
    log_odds = np.zeros((len(whites[0]), len(arrivals), len(departures)), np.float32)
    for white in map(merge_slots, whites):
        a, b = white.rx.vectors(arrivals), white.tx.vectors(departures)
        explained = np.concatenate(list(score_blocks(white, a.T.astype(np.complex64), b.T.astype(np.complex64))))
        rough = RoughOdds.of(white)
        worst = (white.energy * (1 + _LEFT_BY_THE_GRID) + rough.least_cost)[:, None, None]
        log_odds -= rough.exponent[:, None, None] * np.log(1 - explained / worst)
    peaks = peaks_in(log_odds, whites[0], both, _LOBES)
    keep = (peaks.score > 0) & (peaks.score > peaks.score[:, :1] + np.log(NEGLIGIBLE))
    keep[:, 0] = True
    return keep.nonzero()[0], peaks.arrival[keep], peaks.departure[keep]


def _start(white: UserReadings, trial: Array, arrival: Array, departure: Array) -> tuple[Candidates, Array]:
    """Return the fits at those directions, and the (lobes, 2) variances that noise alone leaves in them."""
    mine = white.take(trial)
    fit = evaluate(mine, arrival[:, None], departure[:, None], np.ones((len(trial), 1), complex))
    noise = SHIFTER_KNEE / 2 * np.abs(fit.gain[:, 0]) ** 2 * mine.sent_power + (0 if mine.noise is None else mine.noise)
    variances = fit.inverse.diagonal(axis1=1, axis2=2)[:, :2] * noise[:, None] / 2
    return Candidates(trial, fit.arrival, fit.departure, fit.gain + 1e-30, fit.cost), variances


class _Mean(NamedTuple):
    """All are (lobes,), but for the (frequencies, lobes) weights."""

    offset: Array
    variance: Array
    weights: Array
    echoes_left: Array
    """The share of one frequency's tilt variance that the mean keeps."""
    log_agreement: Array


def _mean(offsets: Array, variances: Array, of_noise: Array, turning: Array) -> _Mean:
    """Average (frequencies, lobes) offsets. `turning` is the correlation of the echoes that turn with frequency."""
    noise = np.minimum(of_noise, variances)
    # One frequency says little of how strong the echoes are, and aimed beams less. The room is the same for all.
    echo = np.maximum(variances - noise, np.quantile(variances - noise, 0.75, axis=0))
    centre, variances = np.zeros(offsets.shape[1]), noise + echo
    for _ in range(_ROUNDS):
        weights = 1 / (_FREEDOM * variances + (offsets - centre) ** 2)
        weights /= weights.sum(axis=0)
        centre = np.sum(weights * offsets, axis=0)

    def kept(deviations: Array) -> Array:
        weighted = weights * deviations
        return _SHARED * weighted.sum(axis=0) ** 2 + (1 - _SHARED) * np.sum(weighted * (turning @ weighted), axis=0)

    noise_kept, echo_kept = np.sum(weights**2 * noise, axis=0), kept(np.sqrt(echo))
    spread = np.sum(weights * (offsets - centre) ** 2, axis=0)
    expected = np.sum(weights * noise, axis=0) - noise_kept + _FACTORS * (np.sum(weights * echo, axis=0) - echo_kept)
    expected, freedom = np.abs(expected) + 1e-100, 1 / np.sum(weights * (turning @ weights), axis=0) - 1
    log_weight = _LOG_PRIOR - freedom / 2 * (np.log(expected) + spread / expected)
    chance = np.exp(log_weight - log_weight.max(axis=0))
    factor = np.sum(chance * _FACTORS, axis=0) / chance.sum(axis=0)
    shared = _SHARED * np.sum(weights * np.sqrt(echo), axis=0) ** 2  # a small spread says nothing of this part
    agreement = -(_FREEDOM + 1) / 2 * np.log1p((offsets - centre) ** 2 / variances / _FREEDOM).sum(axis=0)
    return _Mean(
        centre,
        noise_kept + factor * echo_kept + shared * np.maximum(1 - factor, 0),
        weights,
        kept(np.ones(1)),
        agreement,
    )


def across_frequencies(bands: Sequence[UserReadings], frequencies_hz: Sequence[float]) -> Pooled:
    """Return the one path of each trial. The field of view, and the gain, are the first frequency's."""
    whites, levels = zip(*map(normalised, bands), strict=True)
    trial, arrival, departure = _lobes(whites)
    starts, of_noise = zip(*(_start(white, trial, arrival, departure) for white in whites), strict=True)
    each = Modes.join([explore(white, start)[None] for white, start in zip(whites, starts, strict=True)])
    turning = 1 / (1 + (2 * np.pi * _MEAN_DELAY_S * np.subtract.outer(frequencies_hz, frequencies_hz)) ** 2)
    noise = np.array(of_noise)
    rx = _mean(each.arrival[..., 0] - arrival, each.arrival_variance[..., 0] + 1e-30, noise[..., 0], turning)
    tx = _mean(each.departure[..., 0] - departure, each.departure_variance[..., 0] + 1e-30, noise[..., 1], turning)
    modes = Modes(
        arrival=(arrival + rx.offset)[:, None],
        departure=(departure + tx.offset)[:, None],
        gain=each.gain[0],
        arrival_variance=rx.variance[:, None],
        departure_variance=tx.variance[:, None],
        log_evidence=each.log_evidence.sum(axis=0) + rx.log_agreement + tx.log_agreement,
        misfit=np.exp(np.sum(rx.weights * np.log(each.misfit), axis=0)),
        least_shared=each.least_shared.min(axis=0) * rx.echoes_left,
        outshone=np.median(each.outshone, axis=0),
    )
    mixture = mix(whites[0], trial, modes)
    found, best = summarise(whites[0], starts[0], modes, mixture, rx.echoes_left), mixture.best
    found.no_signal, found.too_few_readings = detect_in_all(whites, [start.cost[best] for start in starts])
    found.gain *= levels[0][:, None]
    rx_std, tx_std = np.mean([(band.rx.pointing_std, band.tx.pointing_std) for band in bands], axis=0)
    by_frequency = whites[0].rx.fold(each.arrival[:, best, 0].T), whites[0].tx.fold(each.departure[:, best, 0].T)
    return Pooled(with_pointing(found, rx_std, tx_std), Sines(*by_frequency))
