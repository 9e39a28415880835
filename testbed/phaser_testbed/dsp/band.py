"""Modulated sources: the stretches of a spectrum that they fill, and their readings with no known waveform."""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array

_TAPERED = 0.1  # of a capture, at each end, so that a loud band does not leak over the noise beside it
_EDGE = 2  # bins that the band is widened by on either side
_GUARD = 12  # bins beside the band that still hold some of it
_FLAT = 0.3  # of the sample rate, on either side of the centre: where a receiver's filters leave the noise flat
_BLOCK = 16  # bins
_DEVIATIONS = 5.0

_WIDTHS = (1, 8, 32, 128, 320)  # bins
_FALSE_ALARM = 1e-2  # in a whole spectrum. What is found is looked at again.
_END_ODDS = 1e4  # with which the bins beyond a signal's edge must favour noise
_WIDEST_GAP = 64  # bins
_SMOOTHING = 16  # bins: wider than a tone
_VALLEY = 10.0  # times lower than the signals on either side


@lru_cache(maxsize=8)
def _window(samples: int) -> Array:
    """Return a Tukey window under which a bin holds as much noise as a tone's reading does."""
    from_an_end = np.minimum(np.arange(samples) + 0.5, np.arange(samples)[::-1] + 0.5) / samples
    window = np.sin(np.pi / 2 * np.minimum(from_an_end / _TAPERED, 1)) ** 2
    return window / np.sqrt(samples * np.sum(window**2))


def _locate(power: Array, centre: float, reach: int, search: int) -> float:
    """Return the band's centre, from (looks, bins) spectra. It moves only where it clearly holds more of the band."""
    # The logarithm lets many raised bins outweigh one loud tone.
    level = np.log(np.mean(power / (np.median(power, axis=1, keepdims=True) + 1e-100), axis=0) + 1e-100)
    nearby = level[round(centre) + np.arange(-search - reach, search + reach + 1)]
    held, shifts = np.convolve(nearby, np.ones(2 * reach + 1), "valid"), np.arange(-search, search + 1)
    swapped = 2 * np.minimum(np.abs(shifts), 2 * reach + 1)
    scatter = np.sqrt(swapped / (len(power) - 0.4))  # of the logarithm of a mean of so many looks
    clear = held - held[search] > _DEVIATIONS * scatter
    return centre + float(shifts[clear][held[clear].argmax()]) if clear.any() else centre


def _quiet_bins(power: Array, centre: float, reach: int) -> Array:
    """Return the bins beside the band that hold only noise."""
    edge = int(_FLAT * power.shape[1])
    bins = np.arange(-edge, edge)
    beside = bins[np.argsort(-np.abs(bins - centre))][: max(np.sum(np.abs(bins - centre) > reach + _GUARD), 4 * _BLOCK)]
    blocks = np.sort(beside)[: len(beside) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    levels = power[:, blocks].mean(axis=(0, 2))
    return blocks[levels <= 2 * np.quantile(levels, 0.25)].ravel()


def _noise_covariance(quiet: Array) -> Array:
    """Return it from (captures, chains, bins). Chains that share no element come out as independent."""
    covariance = quiet @ quiet.conj().swapaxes(1, 2) / quiet.shape[2]
    levels = np.einsum("scc->sc", covariance).real
    is_real = np.abs(covariance) ** 2 > _DEVIATIONS**2 / quiet.shape[2] * levels[:, :, None] * levels[:, None]
    identity = np.eye(quiet.shape[1], dtype=bool)
    kept = np.where(np.any(is_real & ~identity, axis=(1, 2), keepdims=True) | identity, covariance, 0)
    return kept + (1e-9 * levels.max(axis=1)[:, None, None] + 1e-100) * identity


def read_band(captures: Array, centre: float, width: float, search: int) -> tuple[Array, Array, float]:
    """Return the (captures, chains) values and noise of a band, and the bin at which it was found.

    It is `width` bins wide and within `search` bins of `centre`. The bins beside it whiten the chains. The first
    eigenvector of its covariance is then the chains' ratio, and the eigenvalue, less the others' mean, its energy S.
    With K bins in the band and Q beside it, not knowing the waveform multiplies the noise by 1 + 2 K (1 + K / Q) / S.
    """
    chains, samples = captures.shape[1:]
    spectra, reach = fft.fft(captures * _window(samples)), int(np.ceil(width / 2)) + _EDGE
    power = np.abs(spectra.reshape(-1, samples)) ** 2
    centre = _locate(power, centre, reach, search)
    quiet = _quiet_bins(power, centre, reach)
    covariance = _noise_covariance(spectra[..., quiet])
    colour = np.linalg.cholesky(covariance)
    white = np.linalg.solve(colour, spectra[..., round(centre) + np.arange(-reach, reach + 1)])
    bins = white.shape[2]
    energies, vectors = np.linalg.eigh(white @ white.conj().swapaxes(1, 2))
    floor = energies[:, :-1].mean(axis=1) if chains > 1 else np.full(len(energies), bins)
    signal = np.maximum(energies[:, -1] - floor, 0)
    # Without the waveform, the noise of every bin in the band counts, and so does the doubt about its level.
    scatter = 2 * bins * (1 + bins / len(quiet))
    penalty = np.maximum(floor / bins, 1) * (1 + scatter / np.maximum(signal, np.sqrt(scatter)))
    values = (colour @ vectors[..., -1:])[..., 0] * np.sqrt(signal)[:, None]
    return values, np.einsum("scc->sc", covariance).real * penalty[:, None], centre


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
