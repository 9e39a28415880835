"""Readings of a source whose waveform is unknown, from the chains' covariance in its band."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from phaser_drivers.ndarray import Array

_TAPERED = 0.1  # of a capture, at each end, so that a loud band does not leak over the noise beside it
_EDGE = 2  # bins that the band is widened by on either side
_GUARD = 12  # bins beside the band that still hold some of it
_FLAT = 0.3  # of the sample rate, on either side of the centre: where a receiver's filters leave the noise flat
_BLOCK = 16  # bins
_DEVIATIONS = 5.0


class BandReadings(NamedTuple):
    """Both are (captures, chains)."""

    values: Array
    noise: Array
    centre: float
    """The bin at which the band was found."""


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


def read_band(captures: Array, centre: float, width: float, search: int) -> BandReadings:
    """Read the band that is `width` bins wide and within `search` bins of `centre`. docs/estimator.md derives this."""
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
    return BandReadings(values, np.einsum("scc->sc", covariance).real * penalty[:, None], centre)
