"""The default estimator, `ml`: whether there is a signal, and the posterior of its angles among echoes of unknown size.

`candidates` finds where it may have peaks, `posterior` weighs each, and `lobes` turns them into a result. This file
chooses the number of paths. docs/estimator.md gives the model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import (
    Candidates,
    RoughOdds,
    freedom,
    grids,
    is_outside,
    one_more_path,
    one_path,
    score_blocks,
    shared_freedom,
)
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR, ESTIMATORS, Estimates, Estimator
from phaser_testbed.estimation.least_squares import merge_slots, whiten
from phaser_testbed.estimation.lobes import DEVIATIONS_IN_95, mix, summarise
from phaser_testbed.estimation.posterior import explore
from phaser_testbed.estimation.probabilities import FALSE_ALARM

_NULL_TRIALS = 2000
_NULL_QUANTILE = 1 - 4 * FALSE_ALARM  # as far into the tail as so few trials can see
_PLAIN_MISFIT = 0.1  # a source with noise and echoes 10 dB under it should never pass for noise
_WITNESSES = 10

ODDS_DENSITY = 0.2  # per unit of log odds: over 30 dB of gain, real paths cover well over five units
_LEAST_FREEDOM = 5  # with fewer dimensions left, the size of the diffuse echoes has no finite variance

ESTIMATORS.add(DEFAULT_ESTIMATOR, Estimator(search=None))


class Detection(NamedTuple):
    """Both are (trials,). Both are set where nothing was read."""

    no_signal: Array
    too_few_readings: Array
    """Noise could have given these readings, but so could a plain source."""


def looks(white: UserReadings) -> float:
    """Return an upper estimate of the independent chances that a search gives to noise."""
    return math.prod(3 * end.cells for end in white.ends)


def _phases(white: UserReadings) -> Array | int:
    """The energy that one direction explains in noise is Gamma distributed, with a degree for each free phase."""
    return 1 if white.coherence == "full" else np.maximum(2 * white.count - white.values, 1)


def _beats_noise(white: UserReadings, cost: Array, noise: Array) -> Array:
    return white.energy - cost > noise * gammainccinv(_phases(white), FALSE_ALARM / looks(white))


def _simulated_share(white: UserReadings) -> float:
    noise = np.random.default_rng(0).standard_normal((_NULL_TRIALS, *white.r.shape[1:], 2)).view(complex)
    null = replace(white, r=noise[..., 0] * white.w.any(axis=-1))
    a, b = (grid.responses for grid in grids(white))
    best = np.concatenate([scores.max(axis=(1, 2)) for scores in score_blocks(null, a, b)])
    return 1 - float(np.quantile(best / (null.energy + 1e-200), _NULL_QUANTILE))


def _share_left_of_noise(white: UserReadings) -> Array:
    """Return the share of the energy that one path very rarely leaves less of, when there is only noise."""
    if white.coherence == "full":  # the share is Beta distributed
        return (FALSE_ALARM / looks(white)) ** (1 / np.maximum(white.count - 1, 1e-3))
    # With free phases there is no closed form, so it is simulated for each number of readings.
    share = np.zeros(len(white))
    for count in np.unique(white.count[white.count > 0]):
        alike = np.flatnonzero(white.count == count)
        share[alike] = _simulated_share(white.take(alike[:1]))
    return share


def detect(white: UserReadings, cost: Array) -> Detection:
    """Judge each trial from the cost of its best single path."""
    if white.noise is not None:
        return Detection(~_beats_noise(white, cost, white.noise), np.zeros(len(white), bool))
    limit, left = _share_left_of_noise(white), freedom(white, 1)
    heard = (cost < limit * white.energy) & (left > 0)
    # If most trials clearly have a signal, their residuals give the noise for the others.
    if heard.sum() >= max(_WITNESSES, len(white) / 2):
        heard |= _beats_noise(white, cost, np.median(2 * cost[heard] / left[heard])) & (left > 0)
    plain_cost = _PLAIN_MISFIT * gammainccinv(np.maximum(left, 1) / 2, FALSE_ALARM)
    would_be_heard = plain_cost / (plain_cost + white.count) < limit
    return Detection(~heard & would_be_heard | (white.energy == 0), ~heard & ~would_be_heard)


def detect_in_all(whites: Sequence[UserReadings], costs: Sequence[Array]) -> Detection:
    """Judge one direction at several frequencies. With the noise unknown, two of them must show a source."""
    pairs = list(zip(whites, costs, strict=True))
    if whites[0].noise is not None:
        explained = sum((white.energy - cost) / (np.asarray(white.noise) + 1e-100) for white, cost in pairs)
        heard = explained > gammainccinv(sum(map(_phases, whites)), FALSE_ALARM / looks(whites[0]))
        return Detection(~heard, np.zeros(len(heard), bool))
    silent, too_few = np.array([detect(white, cost) for white, cost in pairs]).swapaxes(0, 1)
    unheard = np.sum(~silent & ~too_few, axis=0) < 2
    return Detection(unheard & silent.all(axis=0), unheard & ~silent.all(axis=0))


def weigh(white: UserReadings, candidates: Candidates) -> tuple[Estimates, Array]:
    """Return each trial's result from its candidates, and the log evidence for them all."""
    modes = explore(white, candidates)
    mixture = mix(white, candidates.trial, modes)
    return summarise(white, candidates, modes, mixture), mixture.log_evidence


def _stands_out(white: UserReadings, found: Estimates, false_alarm: Array) -> Array:
    """Return where each path is apart from the others, and stronger than the diffuse echoes would be in any beam."""
    paths = found.gain.shape[1]
    # Two paths that nearly coincide, with huge gains, only mimic an error of the array.
    close = np.ones((len(white), paths, paths), bool)
    for end, direction in zip(white.ends, (found.arrival, found.departure), strict=False):
        close &= end.separation(direction.sine[:, None], direction.sine[..., None]) < end.beamwidth / 2
    power = np.abs(found.gain[:, 1:] / found.gain[:, :1]) ** 2
    diffuse_in_a_beam = (found.echo - power.sum(axis=1)) / (white.rx.elements - 1)
    strong = power.min(axis=1) > diffuse_in_a_beam * np.log(looks(white) / false_alarm)
    in_view = ~is_outside(white, found.arrival.sine[:, 0], found.departure.sine[:, 0])
    return (close.sum(axis=(1, 2)) == paths) & strong & in_view


def _with_further_paths(
    white: UserReadings, found: Estimates, log_evidence: Array, fit: Candidates, max_paths: int, false_alarm: float
) -> Estimates:
    """Return the results with a further path wherever it beats diffuse echoes.

    Diffuse echoes alone give a path odds B over k with probability E[1 / B, where B > k], where the mean is taken over
    real paths. Their log B is spread so widely that its density is under ODDS_DENSITY, so that is under
    ODDS_DENSITY / k. Until the whole field has been read log B has less room to spread, and
    Markov's bound of 1 / k is used.
    """
    rough = RoughOdds.of(white)
    # Where the noise is unknown, two paths look like noise until both are fitted.
    chance = np.where(found.no_signal | found.too_few_readings, FALSE_ALARM, false_alarm)
    whole_field = white.values >= 2 * white.rx.elements * white.tx.elements - 1
    density = np.where(whole_field, ODDS_DENSITY, 1)
    going = ~found.no_signal | (white.noise is None)
    accepted_paths, accepted_cost, log_evidence = np.ones(len(white)), fit.cost.copy(), log_evidence.copy()
    fitted = np.ones(len(white), bool)  # the trials that `fit` holds
    for paths in range(2, max_paths + 1):
        odds = np.maximum(density / chance, 1) ** (paths - accepted_paths)
        rough_odds = odds * looks(white) ** (paths - accepted_paths)  # least squares does not pay for its search
        going = going & rough.reachable(rough_odds, accepted_cost) & (shared_freedom(white, paths) >= _LEAST_FREEDOM)
        if not going.any():
            break
        candidates = one_more_path(merge_slots(white.take(going)), fit[going[fitted]])
        fit, fitted, cost = candidates.best(), going, np.full(len(white), np.inf)
        cost[going] = fit.cost
        if not (hopeful := rough.reachable(rough_odds, accepted_cost, cost)).any():
            continue
        theirs, their_evidence = weigh(white.take(hopeful), candidates.of_trials(hopeful[going]))
        wins = their_evidence - log_evidence[hopeful] > np.log(odds[hopeful])
        wins &= _stands_out(white.take(hopeful), theirs, chance[hopeful])
        winners = np.flatnonzero(hopeful)[wins]
        found = found.padded(paths)
        found[winners] = theirs[wins]
        accepted_paths[winners], accepted_cost[winners] = paths, cost[winners]
        log_evidence[winners] = their_evidence[wins]
    return found


def normalised(readings: UserReadings) -> tuple[UserReadings, Array]:
    """Return whitened readings near 1, since the search runs in single precision, and each trial's level."""
    white = whiten(readings)
    level = np.abs(white.r).max(axis=(1, 2)) + 1e-150
    noise = None if white.noise is None else np.minimum(white.noise / level**2, 1e100)
    return replace(white, r=white.r / level[:, None, None], noise=noise), level


def with_pointing(found: Estimates, rx_std: float, tx_std: float) -> Estimates:
    found.arrival = found.arrival.widened(rx_std, DEVIATIONS_IN_95)
    found.departure = found.departure.widened(tx_std, DEVIATIONS_IN_95)
    return found


def maximum_likelihood(readings: UserReadings, max_paths: int = 1, false_alarm: float = 0.01) -> Estimates:
    """Return each trial's paths. `false_alarm` is the most that the chance of reporting one too many may be."""
    white, level = normalised(readings)
    merged = merge_slots(white)
    candidates = one_path(merged)
    best = candidates.best()
    found, log_evidence = weigh(white, candidates)
    found.no_signal, found.too_few_readings = detect(merged, best.cost)
    if max_paths > 1 and white.coherence != "power":  # magnitudes alone do not separate paths reliably
        found = _with_further_paths(white, found, log_evidence, best, max_paths, false_alarm)
    found.gain *= level[:, None]
    return with_pointing(found, white.rx.pointing_std, white.tx.pointing_std)
