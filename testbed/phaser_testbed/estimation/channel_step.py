"""Whether the phase between two subarrays' channels has stepped since the calibration. It needs no known angle.

Each subarray shows the source's direction by itself, and so what the phase between them should be. The estimator's own
model weighs each possible step, so a step is judged against the echoes that the same readings show.
"""

from dataclasses import replace

import numpy as np

from phaser_drivers.ndarray import Array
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
# The model's least error scales with the path, so on flawless readings it would favour a faint path among huge echoes.
_LEAST_NOISE = 1e-3


def _cell_widths_deg() -> Array:
    gaps = (np.roll(_STEPS_DEG, -1) - _STEPS_DEG) % 360
    return (gaps + np.roll(gaps, 1)) / 2


def _tilt(readings: UserReadings) -> float:
    """Return the shift in the sine that a step of one radian gives: the slope of the line that best fits it."""
    lags = readings.rx.lags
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
        pointing_std=float(np.sqrt(variance)) * _tilt(readings),
        found=bool(found),
        echo=float(echo[log_evidence.argmax() if found else 0]),
    )


def hint_of_step(readings: UserReadings, sine: float, echo: float) -> tuple[float, float]:
    """Return what one fix says of a step, cheaply: the estimate in radians times its precision, and that precision.

    Only the ratio of the two chains in each slot is used, so neither the source's level nor its beam matters.
    """
    response, slope = readings.rx.respond(np.array(sine))
    r, model, by_sine = readings.r[0], readings.w[0] @ response, readings.w[0] @ slope
    norm = np.linalg.norm(model, axis=1) + 1e-100
    gain = np.vecdot(model, r) / norm**2

    def across(values: Array) -> Array:
        """Return the part of each slot's pair that no gain could explain."""
        return (values[:, 1] * model[:, 0] - values[:, 0] * model[:, 1]) / norm

    left, tilt, step = across(r), gain * across(by_sine), gain * across(model * [0, 1j])
    step = step - tilt * np.vdot(tilt, step).real / (np.vdot(tilt, tilt).real + 1e-200)
    assert readings.noise is not None
    variance = (readings.noise[0] + max(echo, SHIFTER_KNEE) * np.mean(np.abs(gain) ** 2)) / 2 + 1e-200
    return float(np.vdot(step, left).real / variance), float(np.vdot(step, step).real / variance)
