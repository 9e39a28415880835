"""Whitening the readings, the least-squares fit of a few paths by Gauss-Newton steps, and its Cramer-Rao bound.

The cost is the sum over slots of |z_t r_t - sum over paths of g (W_t a(arrival)) (b(departure)^H f_t)|^2. The turn z_t
is 1 under full coherence. Otherwise it is the phase that brings the slot nearest the model.
"""

from dataclasses import dataclass, replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.estimates import Batch

LONGEST_STRIDE = 0.4
"""In beamwidths. A beam's power, sinc(x)^2, curves toward its peak only within x = 0.415."""
_TOLERANCE = 0.01
"""Of a reading's variance. A step of k standard deviations lowers the cost by k^2 / 2 of that, so this is k = 0.14."""
_LEFT_BY_A_STRIDE = 3.0
"""The share of a step that is still to go after it, for each beamwidth of the step.

One beamwidth turns an end element by pi radians. Taking exp(j x) as linear errs by x / 2 of the step. With an array at
both ends that makes pi, rounded here.
"""
_LEFT_BY_THE_RESIDUAL = 0.05
"""A further share, as Gauss-Newton leaves out the curvature of the residual. This is right for one 26 dB down.

With a larger one the fit stops early: at 0 dB, up to 0.2 standard deviations short, which adds 2 % to the error.
"""
_MOST_LEFT = 0.5  # with more left, the linear model cannot vouch for a step, and it is not taken unseen
_BACK_OFF = 3  # a step that raised the cost is tried so many times shorter. It only sets the speed.
_SHORTEST_STRIDE = 1e-9  # beamwidths; far below the four decimals of a degree that a result has
_MAX_STEPS = 25  # 19 back-offs take the longest stride under the shortest, which leaves 6 for the usual descent

# What is added to a diagonal, as a share of it. Each bounds a condition number by its inverse.
_RIDGE_OF_ROWS = 1e-4  # two rows of a slot may be alike. Their difference is then raised by at most 40 dB.
_RIDGE_OF_PATHS = 1e-6  # two paths may coincide. It lowers a gain by as much.
_RIDGE_OF_PARAMETERS = 1e-9  # and then so do their parameters
_RIDGE_OF_THE_UNSEEN = 1e-13  # of the largest, for a parameter that no reading shows: 450 times double precision


def diagonal_of(matrices: Array) -> Array:
    """Return a view of the diagonals of fresh (..., n, n) matrices that can be written to."""
    return matrices.reshape(*matrices.shape[:-2], -1)[..., :: matrices.shape[-1] + 1]


def whiten(readings: UserReadings) -> UserReadings:
    """Return readings whose noise is white, with missing readings as rows of zeros.

    Noise enters before the combiner, so a slot's covariance is W_t W_t^H = L L^H. Both W_t and r_t are multiplied by
    the inverse of L.

    `power` comes back with every chain a slot of its own, so that it needs no other special case.
    """
    w, f, r, slots_a_capture = readings.w, readings.f, readings.r, readings.slots_a_capture
    if readings.coherence == "power":
        slots_a_capture *= r.shape[2]
        f = np.repeat(f, r.shape[2], axis=1)
        w, r = w.reshape(len(w), -1, 1, w.shape[-1]), np.abs(r).reshape(len(r), -1, 1)
    missing = np.isnan(r)
    if missing.any():
        w = w * ~(missing[:1] if (missing == missing[0]).all() else missing)[..., None]
        r = np.where(missing, 0, r)
    norms = np.sqrt(np.vecdot(w, w).real)
    scale = (norms > 0) / np.maximum(norms, 1e-300)
    w, r = w * scale[..., None], r * scale + 0j
    chains = r.shape[2]
    if chains > 1:
        covariance = w @ w.conj().swapaxes(-1, -2)
        diagonal = diagonal_of(covariance)
        diagonal[...] = 0
        if covariance.any():  # subarrays share no element, and so no noise
            diagonal[...] = 1 + _RIDGE_OF_ROWS
            inverse = np.linalg.inv(np.linalg.cholesky(covariance))
            w, r = inverse @ w, (inverse @ r[..., None])[..., 0]
    return UserReadings(
        w, f, r, readings.coherence, readings.rx, readings.tx, readings.noise, readings.cells, slots_a_capture
    )


def merge_slots(white: UserReadings) -> UserReadings:
    """Return whitened T1 x T2 readings as T1 slots. Under full coherence only the precoder sets slots apart."""
    if white.coherence != "full" or len(white.f) > 1:
        return white
    f = white.f[0]
    t1 = int(np.append((f[1:] == f[0]).all(axis=1), True).argmax()) + 1
    if t1 == len(f) or len(f) % t1 or (f.reshape(-1, t1, f.shape[1]) != f[:t1]).any():
        return white
    w, r = (
        x.reshape(len(x), -1, t1, *x.shape[2:]).swapaxes(1, 2).reshape(len(x), t1, -1, *x.shape[3:])
        for x in (white.w, white.r)
    )
    return replace(white, w=w, f=white.f[:, :t1], r=r)


@dataclass
class LeastSquares(Batch):
    """The fit of each trial. Its real parameters are arrivals, departures, then real and imaginary gains."""

    arrival: Array
    departure: Array
    gain: Array
    cost: Array
    residual: Array
    """(trials, slots, chains), with each slot's carrier phase taken out."""
    jacobian: Array
    """(trials, parameters, readings), with whatever a carrier phase could mimic taken out."""
    inverse: Array
    """The parameters' covariance, over half the variance of a reading."""


def through(vectors: Array, weights: Array) -> Array:
    """Return (trials, k, rows) for (trials, k, elements) vectors and (trials or 1, rows, elements) weights."""
    if len(weights) == 1:
        return (vectors.reshape(-1, vectors.shape[-1]) @ weights[0].T).reshape(*vectors.shape[:2], -1)
    return vectors @ weights.swapaxes(1, 2)


def evaluate(white: UserReadings, arrival: Array, departure: Array, gain: Array, refit: bool = True) -> LeastSquares:
    """Return the fit at (trials, paths) directions. `gain` is a starting value unless `refit` is off."""
    trials, paths = arrival.shape
    _, slots, chains = white.r.shape
    rows = white.w.reshape(len(white.w), slots * chains, -1)
    x = through(np.concatenate(white.rx.respond(arrival), axis=1), rows).reshape(trials, 2, paths, slots, chains)
    jacobian: Array = np.empty((trials, 4, paths, slots, chains), complex)
    if white.tx.elements == 1:
        jacobian[:, ::2] = x[:, ::-1] * white.f[:, None, None]
        jacobian[:, 1] = 0
    else:
        y = through(np.concatenate(white.tx.respond(departure), axis=1).conj(), white.f)
        y = y.reshape(trials, 2, paths, slots, 1)
        np.multiply(x[:, ::-1], y[:, :1], out=jacobian[:, ::2])
        np.multiply(x[:, 0], y[:, 1], out=jacobian[:, 1])
    atoms = jacobian[:, 2].reshape(trials, paths, -1).copy()
    r = white.r
    if white.coherence != "full":
        model = (gain[:, None] @ atoms).reshape(r.shape)
        r = r * np.sign(np.vecdot(r, model) + 1e-200)[..., None]
    if refit:
        matched = np.vecdot(atoms, r.reshape(trials, 1, -1))
        if paths == 1:
            gain = matched / (np.vecdot(atoms, atoms).real + 1e-100)
        else:
            gram = atoms.conj() @ atoms.swapaxes(1, 2)
            diagonal = diagonal_of(gram)
            diagonal += _RIDGE_OF_PATHS * diagonal + 1e-100
            gain = np.linalg.solve(gram, matched[..., None])[..., 0]
    model = (gain[:, None] @ atoms).reshape(r.shape)
    jacobian[:, :2] *= gain[:, None, :, None, None]
    np.multiply(jacobian[:, 2], 1j, out=jacobian[:, 3])
    jacobian = jacobian.reshape(trials, 4 * paths, slots, chains)
    if white.coherence != "full":
        turn = (1j * model / np.sqrt(np.vecdot(model, model).real + 1e-200)[..., None])[:, None]
        jacobian -= turn * np.vecdot(turn, jacobian).real[..., None]
    residual = r - model
    flat = residual.reshape(trials, -1)
    jacobian = jacobian.reshape(trials, 4 * paths, -1)
    real = jacobian.view(float)
    information = real @ real.swapaxes(1, 2)
    diagonal = diagonal_of(information)
    diagonal += _RIDGE_OF_PARAMETERS * diagonal + (_RIDGE_OF_THE_UNSEEN * diagonal.max(axis=1, keepdims=True) + 1e-100)
    return LeastSquares(
        arrival, departure, gain, np.vecdot(flat, flat).real, residual, jacobian, np.linalg.inv(information)
    )


def refine(white: UserReadings, arrival: Array, departure: Array, gain: Array) -> LeastSquares:
    """Return the nearest least-squares optimum to the given start."""
    trials, paths = arrival.shape
    best = evaluate(white, arrival.copy(), departure.copy(), gain)
    beamwidths = np.array([white.rx.beamwidth] * paths + [white.tx.beamwidth] * paths)
    active, damping, current = np.arange(trials), np.ones(trials), best
    for _ in range(_MAX_STEPS):
        jacobian, residual = current.jacobian.view(float), current.residual.reshape(len(active), -1).view(float)
        gradient = jacobian @ residual[..., None]
        step = (current.inverse @ gradient)[..., 0]
        stride = (np.abs(step[:, : 2 * paths]) / beamwidths).max(axis=1)
        scale = damping / np.maximum(1, stride / LONGEST_STRIDE)
        step *= scale[:, None]
        worth, moves = np.vecdot(step, gradient[..., 0]), step.reshape(-1, 4, paths)
        moved = current.arrival + moves[:, 0], current.departure + moves[:, 1]
        gain = current.gain + moves[:, 2] + 1j * moves[:, 3]
        # A short step leaves only this share of itself to go, so the last needs no evaluation of its own.
        share = np.where(scale == 1, _LEFT_BY_A_STRIDE * stride + _LEFT_BY_THE_RESIDUAL, 1)
        going = (worth * share**2 > _TOLERANCE * current.cost / white.r[0].size) & (stride * scale > _SHORTEST_STRIDE)
        if count := np.count_nonzero(last := ~going & (share < _MOST_LEFT)):
            some, done = (slice(None), slice(None)) if count == trials else (last, active[last])
            left = residual[some] - (step[some, None] @ jacobian[some])[:, 0]
            best.arrival[done], best.departure[done], best.gain[done] = moved[0][some], moved[1][some], gain[some]
            best.cost[done] = np.vecdot(left, left)
            best.residual[done] = left.view(complex).reshape(-1, *white.r.shape[1:])
        if not going.any():
            break
        active, damping, white = active[going], damping[going], white.take(going)
        current = evaluate(white, moved[0][going], moved[1][going], gain[going])
        worse = current.cost > best.cost[active]
        if worse.any():
            current[worse] = best[active[worse]]
        damping = np.where(worse, damping / _BACK_OFF, 1.0)
        best[active] = current
    return best


def cramer_rao(readings: UserReadings, arrival: Array, departure: Array, gain: Array, noise: Array) -> Array:
    """Return (trials, 2) bounds on the standard deviation of one path's arrival and departure sines.

    The bound is the root of the diagonal of noise / 2 x inverse(Re J^H J), where J is the fit's Jacobian.
    The gain is unknown, and so is every carrier phase that the coherence leaves open. For `power` that
    is the bound with a free phase per reading, which magnitudes alone approach at high SNR.
    """
    fit = evaluate(whiten(readings), arrival[:, None], departure[:, None], gain[:, None], refit=False)
    return np.sqrt(fit.inverse.diagonal(axis1=1, axis2=2)[:, :2] * noise[:, None] / 2)
