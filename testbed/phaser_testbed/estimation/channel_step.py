"""Whether the phase between two subarrays' channels has stepped since the calibration. It needs no known angle.

Each subarray shows the source's direction by itself, and so what the phase between them should be. The estimator's own
model weighs each possible step, so a step is judged against the echoes that the same readings show.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import ChannelStep, UserReadings
from phaser_testbed.estimation.candidates import RoughOdds, one_path
from phaser_testbed.estimation.least_squares import whiten
from phaser_testbed.estimation.ml import ODDS_DENSITY, weigh
from phaser_testbed.estimation.probabilities import NEGLIGIBLE
from phaser_testbed.estimation.sizes import SHIFTER_KNEE

_FALSE_ALARM = 0.01
_PRIOR = 0.25  # that a bench has a step. It sets only how much doubt joins the error bar.
# A step is as often small, from a gain or a bent cable, as it is anything at all, from a restart or another cable.
_SMALL_STEP_DEG = 20.0
_STEPS_DEG = np.concatenate([np.arange(0, 30, 2), np.arange(30, 180, 6), np.arange(-180, -30, 6), np.arange(-30, 0, 2)])
_LEAST_NOISE = 1e-3  # of the readings: steps are weighed against each other, so all must have one least error

DEVIATIONS_OF_A_DRIFT = 4.5
"""Noise passes it once in 150,000 independent tries, and the five ramps give one such try in about ten fixes."""
_DEVIATIONS_OF_A_STEP = 5.0  # once in 1.7 million tries, and each fix tries up to 49 moments
_HINT_CELL = np.radians(4)
_HINTED_STEPS = _HINT_CELL * np.arange(-22, 23)  # a larger step reads as about 90 degrees, which calls for a check
_HINTS_OF_A_STEP = 50
_HINTS_KEPT = 1000
_RAMPS = (50, 100, 200, 400, 1000)  # fixes
_SAME_PLACE = 0.25  # beamwidths: more than a drift that has not yet been found can move the angle
_LEAST_FREEDOM = 30  # from which a measured scatter is about as good as a known one
_LEAST_SCATTER = 0.25  # of the stated variance. A loud source's hints hardly scatter, and must not be split finer.


def _cell_widths_deg() -> Array:
    gaps = (np.roll(_STEPS_DEG, -1) - _STEPS_DEG) % 360
    return (gaps + np.roll(gaps, 1)) / 2


def tilt_of(aperture: Aperture) -> float:
    """Return the shift in the sine that a step of one radian gives: the slope of the line that best fits it."""
    lags = aperture.lags
    return float(lags[lags > 0].sum() / np.sum(lags**2))


def _evidence(white: UserReadings) -> tuple[Array, Array]:
    """Return each trial's log evidence and misfit. Only the first is weighed if least squares rules it out."""
    candidates = one_path(white)
    cost = candidates.best().cost
    hopeful = cost < RoughOdds.of(white).cost_at(NEGLIGIBLE, np.full(len(white), cost.min()))
    hopeful[0] = True
    log_evidence, echo = np.full(len(white), -np.inf), np.zeros(len(white))
    estimates, log_evidence[hopeful] = weigh(white.take(hopeful), candidates.of_trials(hopeful))
    echo[hopeful] = estimates.echo
    return log_evidence, echo


def find_step(readings: UserReadings) -> ChannelStep:
    """Judge one trial's readings, which should show each element."""
    turns = np.exp(-1j * np.radians(_STEPS_DEG)[:, None, None] * np.arange(2))
    level = np.abs(readings.r).max() + 1e-150
    assert readings.noise is not None
    noise = np.maximum(readings.noise / level**2, _LEAST_NOISE * np.mean(np.abs(readings.r / level) ** 2))
    undone = replace(readings, r=readings.r * turns / level, noise=np.repeat(noise, len(turns)))
    log_evidence, echo = _evidence(whiten(undone))
    small = np.exp(-((_STEPS_DEG / _SMALL_STEP_DEG) ** 2) / 2) / (_SMALL_STEP_DEG * np.sqrt(2 * np.pi))
    weight = (small + 1 / 360) / 2 * _cell_widths_deg() * np.exp(log_evidence - log_evidence.max())
    none = np.exp(log_evidence[0] - log_evidence.max())
    found = weight.sum() > none * ODDS_DENSITY / _FALSE_ALARM  # the same bound as for a further path
    step = np.angle(weight @ np.exp(1j * np.radians(_STEPS_DEG))) if found else 0.0
    left = np.angle(np.exp(1j * (np.radians(_STEPS_DEG) - step)))
    variance = (
        _PRIOR
        * weight
        @ (left**2 + np.radians(_cell_widths_deg()) ** 2 / 12)
        / (_PRIOR * weight.sum() + (0 if found else 1 - _PRIOR) * none)
    )
    return ChannelStep(
        step_deg=round(float(np.degrees(step)), 2),
        doubt_deg=round(float(np.degrees(np.sqrt(variance))), 2),
        pointing_std=float(np.sqrt(variance)) * tilt_of(readings.rx),
        found=bool(found),
        echo=float(echo[log_evidence.argmax() if found else 0]),
    )


class Hint(NamedTuple):
    """What one fix says of a step."""

    weighted: float
    """The step in radians, times its precision."""
    precision: float
    place: float
    """The source's direction, in beamwidths."""


def hint_of_step(readings: UserReadings, sine: float, echo: float) -> Hint:
    """Return the mean step and its precision, over the directions that a step could have moved to the fix's.

    Only the ratio of the two chains in each slot is used, so neither the source's level nor its beam matters. That
    ratio turns fast near a beam's null, so directions are tried on a grid: a search by slopes would stop there.
    """
    assert readings.noise is not None
    r, sines = readings.r[0], sine + tilt_of(readings.rx) * _HINTED_STEPS
    model = readings.w[0] @ readings.rx.vectors(sines).T
    power = np.sum(np.abs(model) ** 2, axis=1) + 1e-100
    level = np.vdot(r, r).real / power[:, len(sines) // 2].sum()
    noise = readings.noise[0] + max(echo, SHIFTER_KNEE) * level + 1e-100
    # With the right direction and step, these two are equal in every slot.
    first, second = model[:, 0] * r[:, 1:], model[:, 1] * r[:, :1]
    match = np.sum(first * second.conj() / power, axis=0)
    cost = np.sum((np.abs(first) ** 2 + np.abs(second) ** 2) / power, axis=0) - 2 * np.abs(match)
    odds = np.exp((cost.min() - cost) / noise)
    odds, steps = odds / odds.sum(), np.angle(match)
    step = float(np.angle(odds @ np.exp(1j * steps)))
    spread = np.angle(np.exp(1j * (steps - step))) ** 2 + noise / (2 * np.abs(match) + noise)
    precision = 1 / float(odds @ spread + _HINT_CELL**2 / 12)
    return Hint(step * precision, precision, sine / readings.rx.beamwidth)


class Hints:
    """The hints of a run's latest fixes. Echoes bias them alike while the source stays put, so only changes count."""

    def __init__(self) -> None:
        self._kept = np.empty((0, len(Hint._fields)))
        self._since_the_check = 0

    def add(self, hint: Hint, correction: float) -> None:
        """`correction` is the step, in radians, that had been taken out of the fix's readings."""
        whole = hint._replace(weighted=hint.weighted + correction * hint.precision)
        self._kept = np.vstack([self._kept[1 - _HINTS_KEPT :], whole])
        self._since_the_check += 1

    def checked(self) -> None:
        self._since_the_check = 0

    def suggest_a_step(self) -> bool:
        """Compare the fixes before and after each recent moment."""
        sums = np.cumsum(self._kept[-min(self._since_the_check, _HINTS_OF_A_STEP) :, :2], axis=0)
        earlier, earlier_precision = sums[:-1].T + 1e-12
        later, later_precision = (sums[-1] - sums[:-1]).T + 1e-12
        change = later / later_precision - earlier / earlier_precision
        return bool(np.any(change**2 > _DEVIATIONS_OF_A_STEP**2 * (1 / later_precision + 1 / earlier_precision)))

    def drift(self) -> tuple[float, float]:
        """Return how many radians the phase has crept of late, and the deviation of that.

        Ramps of several lengths are fitted by weighted least squares, and the clearest is taken. Each place of the
        source has a bias of its own, and the scatter is measured from the hints.
        """
        weighted, precision, place = self._kept.T
        _, places = np.unique(np.rint((place - place[-1]) / _SAME_PLACE), return_inverse=True)
        if (freedom := len(places) - places.max() - 2) < _LEAST_FREEDOM:
            return 0.0, np.inf
        in_each_place = np.bincount(places, precision) + 1e-100

        def less_the_bias(values: Array) -> Array:
            return values - (np.bincount(places, precision * values) / in_each_place)[places]

        steps, ages = less_the_bias(weighted / (precision + 1e-100)), np.arange(len(places))[::-1]
        ramps = np.array([less_the_bias(np.maximum(1 - ages / min(length, len(ages)), 0)) for length in _RAMPS])
        information, matched = ramps**2 @ precision + 1e-100, ramps @ (precision * steps)
        best = np.argmax(explained := matched**2 / information)
        scatter = max((precision @ steps**2 - explained[best]) / freedom, _LEAST_SCATTER)
        return float(matched[best] / information[best]), float(np.sqrt(scatter / information[best]))
