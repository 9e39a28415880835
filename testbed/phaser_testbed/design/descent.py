"""A search for phases that gives the same answer on every computer.

An optimiser magnifies the last bit of its arithmetic until it ends in another minimum, and that bit depends on the
processor and the libraries. Here every step lands on a grid. An error of 1e-13 radians then changes a step only if it
straddles the border between two grid points, which happens in about one search of a million.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from phaser_drivers.ndarray import Array

GRID_BITS = 12
GRID_STEP = 2 * np.pi / 2**GRID_BITS
_MOST_STEPS = 150
_MEMORY = 8
_SUFFICIENT_FALL = 1e-4  # of what the slope promises
_LONGEST_STEP = 1.0  # radians, for any one phase

Objective = Callable[[Array], tuple[float, Array]]
"""From phases in radians to a value and its gradient."""
Option = TypeVar("Option")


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
