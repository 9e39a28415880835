"""Each element's complex response, fitted to readings through random beams."""

from dataclasses import dataclass

import numpy as np

from phaser_drivers.ndarray import Array

_STARTS = 6
_ROUNDS = 60


@dataclass(frozen=True)
class ResponseFit:
    response: Array
    unexplained: float
    """The variance of one reading about the fit, in the units of `response` squared."""

    @property
    def power(self) -> float:
        return float(np.mean(np.abs(self.response) ** 2))


def fit_response(w: Array, r: Array, coherent: bool, groups: Array | None = None) -> ResponseFit:
    """Fit r = w x for (slots, chains, elements) weights, by alternating least squares from several starts.

    Unless `coherent`, each slot has a phase of its own. Each of the (slots,) `groups` has a level of its own.
    """
    groups = np.zeros(len(w), int) if groups is None else groups
    norms = np.linalg.norm(w, axis=2) + 1e-100
    w, r = w / norms[..., None], r / norms
    levels = np.sqrt(np.bincount(groups, np.sum(np.abs(r) ** 2, axis=1)) / np.bincount(groups)) + 1e-100
    r = r * (levels.mean() / levels)[groups, None]
    rows = w.reshape(-1, w.shape[2])
    inverse = np.linalg.pinv(rows)
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((_STARTS, w.shape[2])))
    for _ in range(_ROUNDS):
        model = (x @ rows.T).reshape(_STARTS, *r.shape)
        match = np.vecdot(model, r)
        turned = r * np.exp(-1j * np.angle(match.sum(axis=1, keepdims=True) if coherent else match))[..., None]
        if groups.any():
            member = groups[:, None] == np.arange(len(levels))
            scale = (np.abs(match) @ member) / (np.vecdot(r, r).real @ member + 1e-200)
            turned *= (scale / scale.mean(axis=1, keepdims=True))[:, groups, None]
        x = turned.reshape(_STARTS, -1) @ inverse.T
    costs = np.sum(np.abs(turned.reshape(_STARTS, -1) - x @ rows.T) ** 2, axis=1)
    freedom = r.size - w.shape[2] - (0 if coherent else len(r) / 2)
    return ResponseFit(x[costs.argmin()], float(costs.min() / max(freedom, 1)))


def phase_difference_deg(first: Array, second: Array) -> float:
    """Return the RMS difference in phase between two responses, apart from a common one."""
    ratio = first * second.conj()
    return float(np.sqrt(np.mean(np.angle(ratio * ratio.sum().conj(), deg=True) ** 2)))
