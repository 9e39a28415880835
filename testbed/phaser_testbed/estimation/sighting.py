"""Where a scheme should aim, part of the way through a fix."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import RoughOdds, find_peaks, one_path
from phaser_testbed.estimation.estimates import Batch, Estimates
from phaser_testbed.estimation.least_squares import merge_slots, whiten
from phaser_testbed.estimation.ml import looks, weigh
from phaser_testbed.estimation.probabilities import NEGLIGIBLE, WRONG_AIM
from phaser_testbed.estimation.sizes import SHIFTER_KNEE

# Rough odds leave the prior out. A fit down to the noise suits any misfit under it; its rival needs just one size.
_CREDIT_FOR_A_CLEAN_FIT = 10


@dataclass
class Sighting(Batch):
    """Each trial's likeliest lobe, in sines."""

    arrival: Array
    departure: Array
    sure: Array
    """Whether any other lobe is less probable than WRONG_AIM."""
    among_echoes: Array
    """Whether the lobe leaves more unexplained than noise and the shifters' errors could."""


def sight(readings: UserReadings) -> Sighting:
    """Aiming needs no error bar, so the posterior is worked out only where the grid leaves a rival."""
    white = whiten(readings)
    assert white.noise is not None
    peaks = find_peaks(white, 2, fine=white.tx.elements == 1)
    cost = white.energy[:, None] - peaks.score
    rough = RoughOdds.of(white)
    odds = WRONG_AIM * np.where(cost[:, 0] < 2 * rough.least_cost, _CREDIT_FOR_A_CLEAN_FIT, 1)
    sure = cost[:, 1:].min(axis=1) > rough.cost_at(odds, cost[:, 0])
    without_echoes = white.noise + SHIFTER_KNEE * white.energy / np.maximum(white.count, 1)
    among_echoes = cost[:, 0] > without_echoes * gammainccinv(rough.exponent, NEGLIGIBLE)
    sighting = Sighting(peaks.arrival[:, 0], peaks.departure[:, 0], sure, among_echoes)
    # In so few readings a shared misfit looks like noise, and then the rough odds are close to the posterior's.
    few_readings = 2 * white.r[0].size <= white.rx.elements
    if not (few_readings or sure.all()):
        white = white.take(~sure)
        found, _ = weigh(white, one_path(merge_slots(white)))
        now_sure = (found.lobe_probability > 1 - WRONG_AIM) & ~found.poor_fit
        arrival, departure = found.strongest
        sighting[~sure] = Sighting(arrival, departure, now_sure, among_echoes[~sure])
    return sighting


def may_have_missed(readings: UserReadings, found: Estimates, wide_slots: int) -> bool:
    """Return whether the wide beams could have overlooked a path as strong as the one found, in one trial.

    Aimed beams make any path look certain, even a weak echo, but say nothing of the other directions.
    """
    if found.no_signal[0]:
        return True
    # In units of the noise's amplitude. Each is exceeded with probability WRONG_AIM.
    highest_noise_peak = np.sqrt(np.log(looks(readings) / WRONG_AIM))
    loss_to_noise = np.sqrt(np.log(1 / WRONG_AIM))
    amplitude = np.sqrt(found.snr[0] * wide_slots * readings.r.shape[2])
    return bool(amplitude < highest_noise_peak + loss_to_noise)
