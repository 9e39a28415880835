"""The squared angle error to expect from a set of beams, and a search that lowers it alike on every computer.

An optimiser magnifies the last bit of its arithmetic until it ends in another minimum, and that bit depends on the
processor and the libraries. Here every step lands on a grid. An error of 1e-13 radians then changes a step only if it
straddles the border between two grid points, which happens in about one search of a million.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture, span_of
from phaser_testbed.core.bench import Coherence

GRID_BITS = 12
GRID_STEP = 2 * np.pi / 2**GRID_BITS
_MOST_STEPS = 150
_MEMORY = 8
_SUFFICIENT_FALL = 1e-4  # of what the slope promises
_LONGEST_STEP = 1.0  # radians, for any one phase

Objective = Callable[[Array], tuple[float, Array]]
"""From phases in radians to a value and its gradient."""
Option = TypeVar("Option")

# Signal energy over all readings at which beams are judged. A low value keeps side lobes far enough
# down for weak signals and for a wrong array model, which acts like noise that grows with the signal.
_ENERGY = 50.0
_WORST_CASE = 3  # the power mean of the bound over directions
_COARSE_BITS = 4
_REHEARSALS = 6000
_WRONG_ARRAY = 0.4  # RMS relative error of each element
_EARLY = 0.05  # how much the first slots count by themselves; more costs the whole set its robustness
SMALL_ARRAY = 16
GUARDED_SINE = span_of((-60, 60))[1]


def least(options: Iterable[Option], cost: Callable[[Option], float]) -> Option:
    """Return the first option of least cost. Costs that differ only by rounding count as equal."""
    return min(options, key=lambda option: round(cost(option), 8))


def _downhill(gradient: Array, history: Sequence[tuple[Array, Array]]) -> Array:
    """Return the L-BFGS step, from the latest moves and the changes that they made in the gradient."""
    step, shares = -gradient, []
    for move, change in reversed(history):
        shares.append((move @ step) / (move @ change))
        step = step - shares[-1] * change
    if not history:
        return step / (np.linalg.norm(step) + 1e-30)
    move, change = history[-1]
    step = step * (move @ change) / (change @ change)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        step = step + (share - (change @ step) / (move @ change)) * move
    return step


def descend(objective: Objective, start: Array) -> Array:
    """Return a minimum near the start. Both are whole numbers of `GRID_STEP`."""
    here, history = start.ravel(), deque[tuple[Array, Array]](maxlen=_MEMORY)
    value, gradient = objective(here * GRID_STEP)
    for _ in range(_MOST_STEPS):
        step = _downhill(gradient, history)
        step /= GRID_STEP * max(np.abs(step).max() / _LONGEST_STEP, 1)
        while (move := np.rint(step).astype(int)).any():
            new_value, new_gradient = objective((here + move) * GRID_STEP)
            if new_value < value + min(_SUFFICIENT_FALL * GRID_STEP * (gradient @ move), -1e-9):
                break
            step /= 3
        else:
            break
        change = new_gradient - gradient
        if move @ change > 1e-9:
            history.append((move * GRID_STEP, change))
        here, value, gradient = here + move, new_value, new_gradient
    return here.reshape(start.shape)


def on_states(phases: Array, bits: int, improved: Callable[[Array, Array], Array], shares: Iterable[float]) -> Array:
    """Return the phases on the states of shifters with so many bits.

    Those nearest a state are fixed first, a share at a time. `improved` lets those still free make up for them.
    """
    state = 2 ** max(GRID_BITS - bits, 0)

    def nearest_states(phases: Array) -> Array:
        return (phases + state // 2) // state * state

    for share in shares:
        off_state = np.abs(phases - nearest_states(phases))
        free = off_state > np.quantile(off_state, share, method="lower")
        phases = improved(np.where(free, phases, nearest_states(phases)), free)
    return nearest_states(phases) % 2**GRID_BITS


class Risk:
    """The Cramer-Rao bound, weighted toward its worst direction, plus the cost of picking a wrong lobe.

    Let D(k, l) be the energy, over the noise, that the best fit by direction l leaves of direction k's readings. Lobe l
    is taken for k with a chance of about exp(-D / 4), and the bound at k is step^2 / (2 D(k, k + 1)).
    """

    def __init__(self, aperture: Aperture, coherence: Coherence) -> None:
        # A source may stand outside a narrow field of view, and must then not pass for one inside it.
        view, aperture = aperture.span, aperture.widened(GUARDED_SINE)
        points = max(64, int(3 * aperture.cells + 1e-6))
        sines = np.linspace(*aperture.span, points, endpoint=False) + (aperture.span[1] - aperture.span[0]) / points / 2
        self.aperture, self.coherence = aperture, coherence
        self.responses = aperture.vectors(sines).T
        apart = aperture.separation(sines[:, None], sines)
        step = sines[1] - sines[0]
        self.far = (
            np.where(apart > 0.500001 * aperture.beamwidth, apart**2, 0) * step / aperture.beamwidth / (2 * points)
        )
        # A degree near the edge is fewer sines than at broadside; the cap keeps endfire from ruling.
        self.near = step**2 / 2 / np.maximum(1 - sines[:-1] ** 2, 0.25)
        self.near *= (sines[1:] >= view[0]) & (sines[:-1] <= view[1]) | (step > view[1] - view[0])

    def _whitened(self, w: Array) -> tuple[Array, Array]:
        """Return the matrices that make each slot's noise white, and the weights after them."""
        rows = w.reshape(-1, 1, w.shape[-1]) if self.coherence == "power" else w
        inverse = np.linalg.inv(np.linalg.cholesky(rows @ rows.conj().swapaxes(1, 2) + 1e-6 * np.eye(rows.shape[1])))
        return inverse, inverse @ rows

    def _in_phase(self, white: Array) -> Array:
        """Return the rows in groups that share a carrier phase."""
        return white.reshape(1, -1, white.shape[-1]) if self.coherence == "full" else white

    @cached_property
    def _rehearsals(self) -> tuple[Array, Array]:
        """Return some directions, and their (elements, directions) fields at an array that is far from its model."""
        elements, points = self.responses.shape
        truth = np.arange(_REHEARSALS) % points
        errors = np.random.default_rng(0).standard_normal((_REHEARSALS, elements, 2)).view(complex)[..., 0]
        return truth, self.responses[:, truth] * (1 + errors.T * _WRONG_ARRAY / np.sqrt(2))

    def __call__(self, w: Array) -> tuple[float, Array]:
        """Return the log risk of (slots, chains, elements) weights, and its gradient by their conjugates."""
        inverse, white = self._whitened(w)
        seen = self._in_phase(white) @ self.responses
        products = seen.conj().swapaxes(1, 2) @ seen
        sizes = np.abs(products) + 1e-12
        overlap = sizes.sum(axis=0)
        energy = overlap.diagonal()
        snr = _ENERGY / (w.shape[0] * w.shape[1])
        # What is left of direction k's readings after the best fit by direction l.
        distance = snr * (energy[:, None] - overlap**2 / energy)
        lobes = self.far * np.exp(-distance / 4)
        local = distance.diagonal(1) + 1e-9
        bounds = (self.near / local) ** _WORST_CASE
        bound = bounds.mean() ** (1 / _WORST_CASE)
        risk = lobes.sum() + bound

        by_distance = -lobes / 4
        by_distance[np.arange(len(local)), np.arange(1, len(energy))] -= bound * bounds / bounds.sum() / local
        by_distance *= snr / risk
        by_overlap = -2 * by_distance * overlap / energy
        by_overlap[np.diag_indices(len(energy))] += by_distance.sum(axis=1)
        by_overlap[np.diag_indices(len(energy))] += (by_distance * overlap**2).sum(axis=0) / energy**2
        by_seen = seen @ ((by_overlap + by_overlap.T) * products / sizes) / 2
        by_white = (by_seen @ self.responses.conj().T).reshape(white.shape)
        by_white -= by_white @ white.conj().swapaxes(1, 2) @ white
        return float(np.log(risk)), (inverse.conj().swapaxes(1, 2) @ by_white).reshape(w.shape)

    def wrong_lobes(self, w: Array) -> float:
        """Return how often the weights lead to another lobe when the array is far from its model.

        Noise averages out over the slots and an element's error does not, which the risk cannot see.
        """
        truth, fields = self._rehearsals
        groups = self._in_phase(self._whitened(w)[1])
        seen, heard = groups @ self.responses, groups @ fields
        fits = sum(np.abs(readings.conj().T @ expected) for readings, expected in zip(heard, seen, strict=True))
        picked = np.argmax(fits / np.linalg.norm(seen, axis=(0, 1)), axis=1)
        return (np.count_nonzero(self.far[truth, picked]) + 6) / _REHEARSALS  # a few cases are only chance

    def score(self, w: Array) -> float:
        small = w.shape[-1] <= SMALL_ARRAY  # among many elements, errors average out like noise
        return self(w)[0] + (np.log(self.wrong_lobes(w)) if small else 0)

    def minimise(
        self, connected: Array, slots: int, first: int, bits: int, starts: int, rng: np.random.Generator
    ) -> Array:
        """Return the (slots, chains, elements) phases of least risk, in `GRID_STEP`s, for shifters of so many bits.

        The `first` slots are made to work well by themselves too.
        """
        shape = (slots, *connected.shape)

        def improved(start: Array, free: Array | bool = True, early_share: float = 0) -> Array:
            def objective(phases: Array) -> tuple[float, Array]:
                w = connected * np.exp(1j * phases.reshape(shape))
                value, gradient = self(w)
                if early_share:
                    early, early_gradient = self(w[:first])
                    value += early_share * early
                    gradient[:first] += early_share * early_gradient
                return value, (2 * (gradient * w.conj()).imag * free).ravel()

            return descend(objective, start)

        def score(phases: Array) -> float:
            return self.score(connected * np.exp(1j * GRID_STEP * phases))

        phases = least((improved(rng.integers(2**GRID_BITS, size=shape)) for _ in range(starts)), score)
        early_share = _EARLY * (first < slots)
        if early_share:
            orders = [np.arange(slots), *(rng.permutation(slots) for _ in range(32))]
            openings = {frozenset(order[:first].tolist()): order for order in orders}
            phases = improved(
                phases[least(openings.values(), lambda order: score(phases[order[:first]]))], True, early_share
            )
        shares = (0.4, 0.7, 0.9) if bits <= _COARSE_BITS else ()
        return on_states(phases, bits, partial(improved, early_share=early_share), shares) * connected
