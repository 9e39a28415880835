"""What a capture holds: its peak level, its noise, its tones, and which of those are spurs."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array

DETECTION = 10.0  # times the noise in a bin, averaged over the chains

_MAX_LINES = 8

APART = 8
"""Lines within this many bins, a quarter of a megahertz on a Phaser, count as one."""
_FALSE_LINE = 1e-6  # in one bin
_IMAGE_REACH = 3  # bins


def peak(captures: Array) -> float:
    """Return the largest I or Q value, as a share of full scale."""
    parts = captures.view(np.float32)
    return float(max(parts.max(), -parts.min()))


def clips(captures: Array, adc_bits: int | None) -> bool:
    return adc_bits is not None and peak(captures) >= 1 - 2 ** (1 - adc_bits)


@lru_cache(maxsize=8)
def _kaiser(samples: int, beta: float) -> Array:
    return np.kaiser(samples, beta)


def spectrum(captures: Array) -> Array:
    """Return each capture's power per bin, averaged over its chains. A tone of amplitude 1 peaks near 1."""
    window = _kaiser(captures.shape[-1], 2.5)  # a little taper: less scalloping, at almost no cost in noise
    return np.mean(np.abs(np.fft.fft(captures * window / window.sum())) ** 2, axis=1)


def level_near(power: Array, bin_: float, reach: int = 2) -> Array:
    return power[..., (round(bin_) + np.arange(-reach, reach + 1)) % power.shape[-1]].max(axis=-1)


def lines(captures: Array) -> list[float]:
    """Return the bins, signed and fractional, of the tones that the captures share, strongest first."""
    samples = captures.shape[-1]
    left = captures - captures.mean(axis=-1, keepdims=True)
    found: list[float] = []
    while len(found) < _MAX_LINES:
        spectra = np.fft.fft(left).reshape(1, -1, samples)
        power = np.mean(np.abs(spectra[0]) ** 2, axis=0)
        if power.max() <= DETECTION * noise_floor(power) + 1e-9 * np.abs(captures).max() ** 2 * samples**2:
            break
        found.append((float(peak_bins(spectra, power.argmax()[None])[0]) + samples / 2) % samples - samples / 2)
        basis = waves(np.array([0, *found]), samples)
        left = captures - captures @ np.linalg.pinv(basis) @ basis
    return found


def find_spurs(on: Array, off: Array) -> list[float]:
    """Return the bins of the lines that do not rise when the elements are switched on."""
    loud, quiet = spectrum(on).max(axis=0), spectrum(off).mean(axis=0)
    floor = 3 * noise_floor(loud)
    return [line for line in lines(off) if level_near(loud, line) - floor < 10 * level_near(quiet, line)]


@lru_cache(maxsize=8)
def _ramps(samples: int) -> Array:
    """Return two short ramps, end to end, whose outer sum counts the samples from the middle of a capture."""
    coarse = 32 * np.arange(-(-samples // 32)) - (samples - 1) / 2
    return 2j * np.pi / samples * np.concatenate([np.arange(32), coarse])


def waves(bins: Array, samples: int) -> Array:
    """Return (len(bins), samples) unit tones, with zero phase in the middle of the capture."""
    ramps = np.exp(bins[:, None] * _ramps(samples)).astype(np.complex64)
    return (ramps[:, 32:, None] * ramps[:, None, :32]).reshape(len(bins), -1)[:, :samples]


def peak_bins(spectra: Array, places: Array) -> Array:
    """Return the fractional bin of the tone at each capture's peak, from (captures, chains, bins) spectra."""
    around = spectra[np.arange(len(places))[:, None], :, (places[:, None] + np.arange(-1, 2)) % spectra.shape[-1]]
    left, centre, right = around[:, 0], around[:, 1], around[:, 2]
    curve = 2 * centre - left - right  # Jacobsen's estimator, weighted over the chains
    shift = np.vecdot(curve, left - right).real / (np.vecdot(curve, curve).real + 1e-30)
    return places + np.minimum(np.maximum(shift, -0.6), 0.6)


def noise_floor(power: Array) -> Array:
    """Return the mean noise power of (..., bins) spectra, unmoved by a few tones."""
    middle = power.shape[-1] // 2
    return np.sort(power)[..., middle] / math.log(2)


def _around(power: Array, reach: int) -> Array:
    wrapped = np.concatenate([power[..., -reach:], power, power[..., :reach]], axis=-1)
    return sliding_window_view(wrapped, 2 * reach + 1, axis=-1)


def stands_out(power: Array, factor: float) -> Array:
    """Return where (..., bins) spectra peak by that factor over their surroundings. A skirt only slopes."""
    peaks = power == _around(power, APART).max(axis=-1)
    peaks[peaks] = power[peaks] > factor * np.median(_around(power, 3 * APART)[peaks], axis=-1)
    return peaks


def tone_bins(captures: Array) -> list[int]:
    """Return the signed bins of the separate tones in (captures, chains, samples), loudest first, without images."""
    samples, looks = captures.shape[-1], captures.shape[0] * captures.shape[1]
    power = np.mean(np.abs(np.fft.fft(captures * _kaiser(samples, 8))) ** 2, axis=(0, 1))
    # Half as much again allows for the scatter of the median that stands for the noise.
    peaks = stands_out(power, 1.5 * gammainccinv(looks, _FALSE_LINE) / gammainccinv(looks, 0.5))
    found: list[int] = []
    for index in sorted(np.flatnonzero(peaks & (power > 1e-6 * power.max())), key=lambda index: -power[index]):
        signed = int((index + samples // 2) % samples - samples // 2)
        if all(abs(signed + louder) > _IMAGE_REACH for louder in found):
            found.append(signed)
    return found
