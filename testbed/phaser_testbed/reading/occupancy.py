"""Which stretches of a spectrum hold a signal, however wide it is."""

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array

_WIDTHS = (1, 8, 32, 128, 320)  # bins
_FALSE_ALARM = 1e-2  # in a whole spectrum. What is found is looked at again.
_END_ODDS = 1e4  # with which the bins beyond a signal's edge must favour noise
_WIDEST_GAP = 64  # bins
_SMOOTHING = 16  # bins: wider than a tone
_VALLEY = 10.0  # times lower than the signals on either side


def _reach(evidence: Array) -> int:
    """Return how many of the bins to take in: up to the best place before they clearly turn to noise."""
    total = np.cumsum([0, *evidence])
    fallen = np.flatnonzero(np.maximum.accumulate(total) - total > np.log(_END_ODDS))
    return int(total[: fallen[0] if len(fallen) else None].argmax())


def _grow(level: Array, seed: slice, looks: float) -> slice:
    """Return the stretch round the seed that is more like a signal than like noise."""
    # A seed is the highest part of its signal, so the rest is expected only half as far up, in decibels.
    expected, middle = np.sqrt(level[seed].mean()), (seed.start + seed.stop) // 2
    near = slice(max(middle - 2 * _WIDTHS[-1], 0), middle + 2 * _WIDTHS[-1])
    evidence, at = looks * (level[near] * (1 - 1 / expected) - np.log(expected)), middle - near.start
    return slice(middle - _reach(evidence[:at][::-1]), middle + 1 + _reach(evidence[at + 1 :]))


def _joined(stretches: list[slice]) -> list[slice]:
    """Join the pieces of a wide signal, across gaps that are small beside them."""
    joined: list[slice] = []
    for piece in stretches:
        while joined:
            last = joined[-1]
            wider = max(last.stop - last.start, piece.stop - piece.start)
            if piece.start - last.stop > (min(wider / 2, _WIDEST_GAP) if wider > _SMOOTHING else 1):
                break
            piece = slice(joined.pop().start, piece.stop)
        joined.append(piece)
    return joined


def _split(level: Array, stretch: slice) -> list[slice]:
    """Part two signals whose skirts meet, at the deep valley between them."""
    if stretch.stop - stretch.start <= _SMOOTHING:
        return [stretch]
    smooth = np.convolve(level[stretch], np.full(_SMOOTHING, 1 / _SMOOTHING), "valid")
    depth = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1]) / smooth
    if depth.max() < _VALLEY:
        return [stretch]
    cut = stretch.start + _SMOOTHING // 2 + int(depth.argmax())
    return _split(level, slice(stretch.start, cut)) + _split(level, slice(cut, stretch.stop))


def threshold(looks: float, false_alarm: float) -> float:
    """Return the mean of so many looks at noise, over its power, that is passed with that chance."""
    return float(gammainccinv(looks, false_alarm) / looks)


def occupied(level: Array, looks: float, bins_a_look: float) -> list[slice]:
    """Return the stretches of a spectrum, given over its noise, that noise cannot explain.

    Each bin is a mean of `looks` spectra, whose window makes `bins_a_look` neighbours alike.
    """
    left, taken = level.copy(), np.zeros(len(level), bool)
    for width in _WIDTHS:
        limit = threshold(looks * max(width / bins_a_look, 1), _FALSE_ALARM / len(level) / len(_WIDTHS))
        while (means := np.convolve(left, np.full(width, 1 / width), "valid")).max() > limit:
            first = int(means.argmax())
            found = _grow(left, slice(first, first + width), looks / bins_a_look)
            taken[found], left[found] = True, 1
            left[first : first + width] = np.minimum(left[first : first + width], limit)
    edges = np.flatnonzero(np.diff([False, *taken, False])).reshape(-1, 2).tolist()
    return [part for stretch in _joined([slice(*pair) for pair in edges]) for part in _split(level, stretch)]
