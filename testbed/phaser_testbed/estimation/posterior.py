"""The posterior round each candidate explanation of the readings, by Laplace's method.

For one path, with combiner W_t and precoder f_t in slot t, the whitened readings are

    r_t = exp(j phi_t) (1 + l_t) g W_t (a(arrival) + e) (b(departure) + e')^H f_t + n_t.

Further paths add their own g a b^H. The errors e and e' are the same in every slot (see `sizes`), and l_t is the
source's change of level. The phases phi_t are unknown unless coherence is `full`. The model is made linear round the
candidate, `sizes.solve` integrates that, and the two steps repeat until the candidate stops moving.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import UserReadings, energy_of
from phaser_testbed.estimation.candidates import Candidates, residual_variance
from phaser_testbed.estimation.estimates import Batch
from phaser_testbed.estimation.least_squares import LONGEST_STRIDE, diagonal_of, through
from phaser_testbed.estimation.probabilities import NEGLIGIBLE
from phaser_testbed.estimation.sizes import LEAST_EXCESS, EchoShape, LinearModels, echo_shapes, solve

_ROUNDS = 8  # of turning the slots toward each other

# The widths of the flat priors.
_SINE_RANGE = 2.0
_GAIN_RANGE = np.log(30)  # a further path is up to 30 dB down
_PHASE_RANGE = 2 * np.pi

_MAX_PASSES = 5
_LARGEST_GAIN_STEP = 0.7
_VALUES_AT_ONCE = 2**19


def synchronise(r: Array, path: Array, misfit: Array) -> Array:
    """Return the readings with each slot turned so that the path and the misfit explain most of them.

    `r` and `path` are (models, slots, chains). `misfit` is (models, columns, slots, chains), scaled so that its
    weights have the variance of the noise. With X = [path misfit], the turns z maximise |A z|^2, where column t of A is
    (X^H X + I)^(-1/2) X_t^H r_t. The search starts from the path's own phases and from A's leading singular vector.
    """
    columns = np.concatenate([path[:, None], misfit], axis=1)
    flat = columns.reshape(*columns.shape[:2], -1)
    gram = flat.conj() @ flat.swapaxes(1, 2)
    diagonal = diagonal_of(gram)
    diagonal += 1e-9 * diagonal + 1e-100
    diagonal[:, 1:] += 1  # the path's gain has no prior
    matched = np.vecdot(columns, r[:, None])
    a = np.linalg.solve(np.linalg.cholesky(gram), matched)
    unit = a / np.sqrt(np.vecdot(r, r).real + 1e-200)[:, None]
    leading = np.linalg.eigh(unit @ unit.conj().swapaxes(1, 2))[1][..., -1:]
    back = a.conj().swapaxes(1, 2)
    turns = np.sign(np.concatenate([matched[:, 0, :, None].conj(), back @ leading], axis=2) + 1e-200)
    # A slot's own reading would hold it where it is, so half of that pull is taken away. Taking all would oscillate.
    own_pull = np.vecdot(back, back).real[..., None] / 2
    for _ in range(_ROUNDS):
        turns = np.sign(back @ (a @ turns) - own_pull * turns + 1e-200)
    better = np.linalg.norm(a @ turns, axis=1).argmax(axis=1)
    turned = r * turns[np.arange(len(r)), :, better, None]
    common = np.vecdot(turned.reshape(len(r), -1), flat[:, 0])
    return turned * np.sign(common + 1e-200)[:, None, None]


@dataclass
class Modes(Batch):
    """The posterior round each candidate. Directions and gains are (candidates, paths)."""

    arrival: Array
    departure: Array
    gain: Array
    arrival_variance: Array
    departure_variance: Array
    log_evidence: Array
    misfit: Array
    """This and the rest are as in `sizes.Solution`."""
    least_shared: Array
    outshone: Array


@dataclass(frozen=True)
class _Expansion:
    """The readings that candidates predict, and their derivatives, as (candidates, ..., slots, chains)."""

    readings: Array
    by_error: Array
    by_direction: Array
    """Each path's arrival, then each path's departure if there is one."""
    by_gain: Array
    """For a relative change in each path's gain."""

    def times(self, factor: Array) -> "_Expansion":
        each = factor[:, None, None, None]
        return _Expansion(
            self.readings * each[:, 0], self.by_error * each, self.by_direction * each, self.by_gain * each
        )


def _vectors(aperture: Aperture, echoes: EchoShape, sines: Array) -> Array:
    """Return each path's response, then each path's slope, then the ripples round the first path."""
    response, slope = aperture.respond(sines)
    wave = response[:, :1] if aperture.measured is None else aperture.plane_waves(sines[:, :1])
    return np.concatenate([response, slope, wave * echoes.ripples], axis=1)


def _expand(white: UserReadings, at: Candidates) -> _Expansion:
    count, paths = at.gain.shape
    _, slots, chains = white.r.shape
    response, slope, error = slice(paths), slice(paths, 2 * paths), slice(2 * paths, None)
    rows = white.w.reshape(len(white.w), slots * chains, -1)
    echoes = echo_shapes(white.ends)
    x = through(_vectors(white.rx, echoes[0], at.arrival), rows).reshape(count, -1, slots, chains)
    gain = at.gain[..., None, None]
    if white.tx.elements == 1:
        sent = gain * white.f[:, None]
        by_error, by_direction = sent[:, :1] * x[:, error], sent * x[:, slope]
    else:
        y = through(_vectors(white.tx, echoes[1], at.departure).conj(), white.f)[..., None]
        sent, heard = gain * y[:, response], gain * x[:, response]
        by_error = np.concatenate([sent[:, :1] * x[:, error], heard[:, :1] * y[:, error]], axis=1)
        by_direction = np.concatenate([sent * x[:, slope], heard * y[:, slope]], axis=1)
    by_gain = sent * x[:, response]
    return _Expansion(by_gain.sum(axis=1), by_error, by_direction, by_gain)


def _columns(white: UserReadings, model: _Expansion, r: Array) -> Array:
    """Return [B J y], with each column of J scaled to the width of its prior, and then the sum of U's columns."""
    # Where slots have phases of their own, the first path's phase is among them.
    turning = model.by_gain if white.coherence == "full" else model.by_gain[:, 1:]
    errors = [model.by_error, 1j * model.by_error]
    parameters = [model.by_direction * _SINE_RANGE, model.by_gain * _GAIN_RANGE, turning * (1j * _PHASE_RANGE)]
    return np.concatenate([*errors, *parameters, (r - model.readings)[:, None], model.readings[:, None]], axis=1)


def _linear_models(
    white: UserReadings, at: Candidates, columns: Array, fitted: Array, power: Array, field: Array
) -> LinearModels:
    """Return the models in units of the path's `power`, with all that a slot's phase could mimic taken out."""
    count, width = len(columns), columns.shape[1] - 1
    if white.coherence != "full":
        turn = (1j * fitted / np.sqrt(np.vecdot(fitted, fitted).real + 1e-200)[..., None])[:, None]
        columns = columns - turn * np.vecdot(turn, columns).real[..., None]
    real = columns[:, :-1].reshape(count, width, -1).view(float)
    level = columns[:, -1].reshape(count, white.captures, -1).view(float)
    capture_power = np.vecdot(level, level) + 1e-100
    along_level = np.vecdot(level[:, :, None], real.reshape(count, width, white.captures, -1).swapaxes(1, 2))
    return LinearModels(
        gram=real @ real.swapaxes(1, 2) / power[:, None, None],
        along_level=along_level / np.sqrt(capture_power * power[:, None])[..., None],
        capture_power=capture_power / power[:, None],
        values=white.values,
        noise=0 * power if white.noise is None else white.noise / power,
        variance=residual_variance(white, at) / power,
        field=field / power,
    )


@dataclass(frozen=True)
class _Move:
    to: Candidates
    stride: Array
    """The longest step in direction, in beamwidths."""
    gain_change: Array


def _move(white: UserReadings, at: Candidates, step: Array) -> _Move:
    """Take a step in the parameters, shortened to where the linear model holds."""
    paths, ends = at.gain.shape[1], white.ends
    directions = step[:, : len(ends) * paths].reshape(-1, len(ends), paths) * _SINE_RANGE
    levels, turns = step[:, len(ends) * paths : (len(ends) + 1) * paths], step[:, (len(ends) + 1) * paths :]
    change = levels * complex(_GAIN_RANGE)
    change[:, paths - turns.shape[1] :] += turns * (1j * _PHASE_RANGE)
    stride = (np.abs(directions) / np.array([[end.beamwidth] for end in ends])).max(axis=(1, 2))
    gain_change = np.abs(change).max(axis=1)
    shortening = np.maximum(np.maximum(stride / LONGEST_STRIDE, gain_change / _LARGEST_GAIN_STEP), 1)[:, None]
    arrival = at.arrival + directions[:, 0] / shortening
    departure = at.departure + directions[:, 1] / shortening if len(ends) > 1 else at.departure
    gain = at.gain * (1 + change / shortening)
    return _Move(Candidates(at.trial, arrival, departure, gain, at.cost), stride, gain_change)


def _first_guess(white: UserReadings, at: Candidates, model: _Expansion, power: Array, least_white: Array) -> Array:
    """Return readings with the phase that each slot should start from."""
    variance = residual_variance(white, at)
    echoing = variance > 3 * least_white
    if white.coherence != "slot" or not echoing.any():
        return model.readings
    guess = model.readings.copy()
    scale = np.sqrt(variance / least_white / power)[echoing, None, None, None]
    guess[echoing] = synchronise(white.r[echoing], guess[echoing], scale * model.by_error[echoing])
    return guess


def _explore(white: UserReadings, at: Candidates, fitted: Array | None, field: Array | None, passes: int) -> Modes:
    """`fitted` is what the last pass predicted, errors included. `field` is the power at an element."""
    count, paths = at.gain.shape
    model = _expand(white, at)
    if fitted is None and white.coherence != "full":  # a peak of the grid comes with no gain
        factor = np.abs(np.vecdot(model.readings, white.r)).sum(axis=1) / (energy_of(model.readings) + 1e-200)
        model, at = model.times(factor), replace(at, gain=at.gain * factor[:, None])
    power = np.abs(at.gain[:, 0]) ** 2 * white.sent_power + 1e-30
    if field is None:  # one for each trial, from its best fit, so that no candidate gains by being faint
        field = (power + residual_variance(white, at))[np.searchsorted(at.trial, at.trial)]
    least_white = LEAST_EXCESS * field + (0 if white.noise is None else white.noise)
    if fitted is None:
        fitted = _first_guess(white, at, model, power, least_white)
    r = white.r if white.coherence == "full" else white.r * np.sign(np.vecdot(white.r, fitted) + 1e-200)[..., None]
    columns = _columns(white, model, r)
    linear = _linear_models(white, at, columns, fitted, power, field)
    found = solve(linear, white)
    move, variance = _move(white, at, found.step), found.variance * _SINE_RANGE**2
    modes = Modes(
        move.to.arrival,
        move.to.departure,
        move.to.gain,
        variance[:, :paths],
        variance[:, paths : 2 * paths] * (white.tx.elements > 1),
        found.log_evidence - white.values / 2 * np.log(power),
        found.misfit,
        found.least_shared,
        found.outshone,
    )

    # Another pass is needed where what the linear model left out is not small beside the noise.
    change = found.likeliest[:, None] @ columns[:, :-2].reshape(count, -1, r[0].size)
    refitted, slot_power = model.readings + change.reshape(r.shape), np.vecdot(r, r).real
    left_out = slot_power.sum(axis=1) * (2 * move.stride * (move.stride + move.gain_change)) ** 2
    if white.coherence != "full":
        left_out += np.vecdot(slot_power, np.angle(np.vecdot(fitted, refitted)) ** 4) / 4
    again = (left_out > least_white / 4) | (move.gain_change > 0.1)
    if passes > 1 and again.any():
        best = np.full(at.trial[-1] + 1, -np.inf)
        np.maximum.at(best, at.trial, modes.log_evidence)
        again &= modes.log_evidence > best[at.trial] + np.log(NEGLIGIBLE)
        if again.any():
            moved = move.to[again].strongest_first()
            modes[again] = _explore(white.take(again), moved, refitted[again], field[again], passes - 1)
    return modes


def explore(white: UserReadings, candidates: Candidates) -> Modes:
    """Return the posterior round each candidate."""
    columns = 2 * sum(len(shape.ripples) for shape in echo_shapes(white.ends))
    most = max(1, _VALUES_AT_ONCE // (columns * (white.r[0].size + 24 * columns)))
    if len(candidates.trial) <= most:
        return _explore(candidates.readings(white), candidates, None, None, _MAX_PASSES)
    # A trial's candidates stay together, so that its result does not depend on its place among the trials.
    starts = np.unique(np.searchsorted(candidates.trial, candidates.trial[::most]))
    blocks = (candidates[start:stop] for start, stop in pairwise([*starts, len(candidates.trial)]))
    return Modes.join([_explore(white.take(block.trial), block, None, None, _MAX_PASSES) for block in blocks])
