"""From the posterior's modes to each trial's result: its likeliest lobe, and how far to trust it."""

from dataclasses import dataclass

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import Candidates, is_outside, residual_variance
from phaser_testbed.estimation.estimates import Direction, Estimates
from phaser_testbed.estimation.posterior import Modes
from phaser_testbed.estimation.probabilities import DOUBT, OUT_OF_VIEW, PRIORS
from phaser_testbed.estimation.sizes import EchoShape, echo_shapes

DEVIATIONS_IN_95 = 2.0  # within 3 % for a Gaussian, and for Student's t down to 4 degrees of freedom
_DIRECT_PATH_MARGIN = 0.8  # antenna patterns can leave the direct path 2 dB under its echo


@dataclass(frozen=True)
class Mixture:
    """How the posterior of each trial is shared among its modes."""

    trial: Array
    """(modes,), ascending."""
    first: Array
    """(trials,): each trial's first mode."""
    best: Array
    """(trials,): each trial's likeliest mode."""
    probability: Array
    """(modes,)"""
    outside: Array
    """(modes,): whether it is outside the field of view."""
    log_evidence: Array
    """(trials,)"""

    def sum(self, by_mode: Array) -> Array:
        return np.add.reduceat(by_mode, self.first)


def mix(white: UserReadings, trial: Array, modes: Modes) -> Mixture:
    outside = is_outside(white, modes.arrival[:, 0], modes.departure[:, 0])
    log_weight = modes.log_evidence + outside * np.log(OUT_OF_VIEW)
    first = np.searchsorted(trial, np.arange(len(white)))
    best = np.lexsort((-log_weight, trial))[first]
    weight = np.exp(log_weight - log_weight[best][trial])
    total = np.add.reduceat(weight, first)
    return Mixture(trial, first, best, weight / total[trial], outside, log_weight[best] + np.log(total))


@dataclass(frozen=True)
class _End:
    """One end of the link. Sines and their variances are (modes, paths)."""

    aperture: Aperture
    echoes: EchoShape
    sines: Array
    variances: Array


def _direction(end: _End, grazing: float, hidden: Array, mixture: Mixture, in_lobe: Array, modes: Modes) -> Direction:
    """`in_lobe` is each mode's probability, given that the likeliest lobe is right."""
    aperture, sines, tilt = end.aperture, end.sines, end.echoes.tilt_variance
    best, trial = mixture.best, mixture.trial
    # What leaves no trace in the readings: the tilt of stated element errors, of echoes in the beam, and grazing ones.
    unseen = np.maximum(aperture.error**2, hidden[:, None] * aperture.beamwidth**2)
    least = np.maximum(tilt * unseen, (grazing * sines) ** 2)
    variances = np.maximum(end.variances, least)
    sine, variance = sines[best], variances[best]
    if len(trial) > len(best):
        offset = aperture.difference(sines[:, 0], sine[trial, 0])
        shift = mixture.sum(in_lobe * offset)
        sine[:, 0] += shift
        variance[:, 0] = mixture.sum(in_lobe * (variances[:, 0] + (offset - shift[trial]) ** 2))
    sine, std = aperture.fold(sine), np.sqrt(variance)
    low, high = sine[:, 0] - DEVIATIONS_IN_95 * std[:, 0], sine[:, 0] + DEVIATIONS_IN_95 * std[:, 0]
    rival = (in_lobe == 0) & (mixture.probability > 0.025)  # too much for either tail of the interval
    if rival.any():
        centre, reach = aperture.fold(sines[rival, 0]), DEVIATIONS_IN_95 * np.sqrt(variances[rival, 0])
        np.minimum.at(low, trial[rival], centre - reach)
        np.maximum.at(high, trial[rival], centre + reach)
    return Direction(sine, std, low, high, np.sqrt(np.maximum(tilt * modes.least_shared[best], least[best, 0])))


def _spills_over(aperture: Aperture, direction: Direction) -> Array:
    """Return where the error bar reaches the next lobe, or a grating lobe of the direction is in view."""
    sine, std = direction.sine[:, 0], direction.std[:, 0]
    too_wide = DEVIATIONS_IN_95 * std > min(max(2 * aperture.beamwidth, 0.2), 1)
    if aperture.measured is not None:
        return too_wide
    period, (low, high) = aperture.period, aperture.span
    return too_wide | (np.abs(sine - (low + high) / 2) + DEVIATIONS_IN_95 * std > period - (high - low) / 2)


def summarise(
    white: UserReadings, candidates: Candidates, modes: Modes, mixture: Mixture, echoes_left: Array | float = 1
) -> Estimates:
    """`echoes_left` is the share of the hidden echoes that each mode keeps, once frequencies are averaged."""
    prior = PRIORS[white.rx.assume]
    hidden = prior.hidden * modes.misfit * echoes_left
    best, trial = mixture.best, mixture.trial
    sines, variances = (modes.arrival, modes.departure), (modes.arrival_variance, modes.departure_variance)
    ends = list(map(_End, white.ends, echo_shapes(white.ends), sines, variances))
    near = mixture.probability
    if len(trial) > len(best):
        for end in ends:
            distance = end.aperture.separation(end.sines[:, 0], end.sines[best, 0][trial])
            near = near * (distance < end.aperture.beamwidth / 2)
    lobe_probability = mixture.sum(near)
    in_lobe = near / lobe_probability[trial]
    directions = [_direction(end, prior.grazing, hidden, mixture, in_lobe, modes) for end in ends]

    gain = modes.gain[best]
    power = np.abs(gain) ** 2
    further = power[:, 1:] / (power[:, :1] + 1e-200)
    ambiguous = (lobe_probability < 1 - DOUBT) | (further > _DIRECT_PATH_MARGIN**2).any(axis=1)
    for aperture, direction in zip(white.ends, directions, strict=True):
        ambiguous |= _spills_over(aperture, direction)
    signal = power.sum(axis=1) * white.sent_power
    noise = residual_variance(white, candidates[best]) if white.noise is None else white.noise
    return Estimates(
        arrival=directions[0],
        departure=directions[1] if len(directions) > 1 else Direction.unknown(*gain.shape),
        gain=gain,
        snr=signal / np.maximum(noise, 1e-15 * signal + 1e-200),
        echo=modes.misfit[best] + further.sum(axis=1),
        lobe_probability=lobe_probability,
        no_signal=np.zeros(len(best), bool),
        too_few_readings=np.zeros(len(best), bool),
        ambiguous=ambiguous,
        poor_fit=mixture.outside[best] | (mixture.sum(in_lobe * modes.outshone) > DOUBT),
    )
