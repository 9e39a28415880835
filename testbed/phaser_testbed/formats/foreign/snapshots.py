"""Snapshots of a fully digital array, from X or from another program's SigMF, pooled into readings."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.array import MAX_ELEMENTS
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.settings import plain
from phaser_testbed.formats.foreign.arrays import MAX_VALUES, complex_array

_FALSE_ALARM = 1e-3
_FEWEST_FOR_A_MEAN = 8  # snapshots
_OFFSETS_PASS_FOR_A_WAVE = 0.01
_PLAINLY_A_WAVE = 0.9  # of its power, which leaves a misfit of -10 dB
_OVERSAMPLING = 8

_log = logging.getLogger(__name__)


class Moments(NamedTuple):
    """All that is needed of each trial's X."""

    products: Array
    """(trials, elements, elements): X X^H"""
    sums: Array
    snapshots: int

    @classmethod
    def of(cls, x: Array) -> Self:
        return cls(x @ x.conj().mT, x.sum(axis=2), x.shape[2])

    def added_to(self, other: "Moments | None") -> "Moments":
        if other is None:
            return self
        return Moments(self.products + other.products, self.sums + other.sums, self.snapshots + other.snapshots)


def _is_a_wave(steady: Array) -> Array:
    """Return where (trials, elements) means are a carrier at 0 Hz, and not the channels' offsets.

    Unlike offsets put a share s into one of 3 N beams with a chance under 3 N (1 - s)^(N - 1). Offsets are often alike,
    though, so near broadside only a plain wave passes.
    """
    elements = steady.shape[1]
    shares = np.abs(np.fft.fft(steady, _OVERSAMPLING * elements)) ** 2
    shares /= elements * np.vecdot(steady, steady).real[:, None] + 1e-300
    by_chance = 1 - (_OFFSETS_PASS_FOR_A_WAVE / 3 / elements) ** (1 / (elements - 1))
    is_ahead = np.abs(np.fft.fftfreq(shares.shape[1]))[shares.argmax(axis=1)] < 0.5 / elements
    return shares.max(axis=1) > np.where(is_ahead, _PLAINLY_A_WAVE, min(by_chance, _PLAINLY_A_WAVE))


def _without_offsets(moments: Moments, choice: str) -> tuple[Array, Array, Array]:
    """Return the products, where offsets were removed from them, and where a steady part was kept."""
    products, sums, snapshots = moments
    varying = products - sums[:, :, None] * sums[:, None].conj() / snapshots
    strongest = np.linalg.norm(varying, axis=(1, 2)) / snapshots  # no less than the largest eigenvalue
    is_steady = np.vecdot(sums, sums).real / snapshots > strongest * gammainccinv(sums.shape[1], _FALSE_ALARM)
    is_steady &= snapshots >= _FEWEST_FOR_A_MEAN and choice != "keep"
    removed = (is_steady & ~_is_a_wave(sums)) | (choice == "remove" and snapshots > 1)
    return np.where(removed[:, None, None], varying, products), removed, is_steady & ~removed


class Pooled(NamedTuple):
    """Each leads with an axis of trials."""

    readings: Array
    """(trials, elements): the strongest source with its echoes, at an arbitrary phase."""
    noise: Array
    """The variance of each reading. It is empty if that is not known."""
    sources: Array
    """How many independent signals stand out of the noise."""


def pool(products: Array, snapshots: int, noise: float | None = None) -> Pooled:
    """`products` is X X^H for each trial. A source of any waveform lies along its first eigenvector."""
    energies, vectors = np.linalg.eigh(products)
    energies, strongest, elements = np.maximum(energies[:, ::-1], 0), vectors[..., -1], products.shape[1]
    if snapshots == 1:
        return Pooled(strongest * np.sqrt(energies[:, :1]), np.array([] if noise is None else noise), np.ones(1, int))
    # Noise of unit variance has a singular value over sqrt(N) + sqrt(K) + t with a chance below exp(-t^2).
    taken = np.arange(max(min(elements, snapshots) // 2, 1))
    edges = (np.sqrt(elements - taken) + np.sqrt(snapshots - taken) + np.sqrt(-np.log(_FALSE_ALARM))) ** 2
    weaker = np.cumsum(energies[:, ::-1], axis=1)[:, ::-1][:, taken + 1]
    left = weaker / ((elements - taken - 1) * (snapshots - taken - 1))
    variances = np.maximum(left if noise is None else np.full(left.shape, noise), 1e-12 * energies[:, :1] / snapshots)
    sources = ((energies[:, taken] > edges * variances) * (taken + 1)).max(axis=1)
    variance = variances[np.arange(len(sources)), sources - 1]
    signal = np.where(sources > 0, energies[:, 0] - snapshots * variance, 1)
    # Not knowing the waveform costs the factor by which noise swells the eigenvalue.
    swollen = np.where(sources > 0, variance * energies[:, 0] / signal, 1)
    return Pooled(strongest * np.sqrt(signal)[:, None], swollen, sources)


def pooled_keys(
    source: Path, parts: Sequence[Moments], noise: float | None = None, offsets: str = ""
) -> dict[str, Array]:
    """Return the keys of a measurements file, with the trials of one part after another."""
    if not all(np.isfinite(part.products).all() and part.products.any() for part in parts):
        raise InputError(f"{source}: its samples are all zero, or some are not finite")
    products, removed, kept = zip(*(_without_offsets(part, offsets) for part in parts), strict=True)
    pools = [pool(each, part.snapshots, noise) for each, part in zip(products, parts, strict=True)]
    readings, noises, sources = (np.concatenate([np.atleast_1d(x) for x in each]) for each in zip(*pools, strict=True))
    trials, elements = readings.shape
    pooled = "one fix" if trials == 1 else f"{trials} readings of the array"
    _log.info("Read %s: %d elements, %d snapshots, pooled into %s.", source, elements, parts[0].snapshots, pooled)
    if np.any(removed) and not offsets:
        _log.warning(
            "%s: its steady part is no plane wave, so it was removed as the channels' DC offsets. If it is the "
            "source, save the samples as X with dc_offsets: keep.", source,
        )  # fmt: skip
    if np.any(kept):
        _log.info(
            "Read %s: its steady part is a plane wave, and is taken for a carrier at 0 Hz. If it is no source, save "
            "the samples as X with dc_offsets: remove.", source,
        )  # fmt: skip
    if sources.max() > 1:
        _log.warning("%s holds %d independent signals. The fix is of the strongest.", source, sources.max())
    keys = {"w": np.eye(elements), "r": readings[..., None], "f": [], "noise": noises}
    return {key: np.asarray(value) for key, value in (keys | {"rf_chains": elements, "coherence": "full"}).items()}


def pooled_snapshots(path: Path, given: Array, noise: Array | None, offsets: Array | None) -> dict[str, Array]:
    x = complex_array(path, "X", given)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim not in (2, 3) or not 2 <= x.shape[-2] <= MAX_ELEMENTS:
        raise InputError(
            f"{path}: X is {x.shape}. It must be elements x snapshots, or trials x elements x snapshots, with 2 to "
            f"{MAX_ELEMENTS} elements. Transpose it if its rows are snapshots."
        )
    x = x.reshape(-1, *x.shape[-2:])
    trials, elements, snapshots = x.shape
    if trials * elements**2 > MAX_VALUES:
        raise InputError(f"{path}: X has {trials} trials of {elements} elements. Keep to {MAX_VALUES // elements**2}.")
    if not x.imag.any():
        raise InputError(f"{path}: X is real, so it cannot tell left from right. Save complex (IQ) samples.")
    if 1 < snapshots < elements:
        _log.warning("%s has more rows than columns. If its rows are snapshots, transpose it.", path)
    if noise is not None and (noise.size != 1 or not complex_array(path, "noise", noise).real.item() >= 0):
        raise InputError(f"{path}: with X, noise is one variance, which cannot be negative")
    choice = "" if offsets is None else plain(" ".join(offsets.astype(str).ravel()[:2]))
    if choice not in ("", "keep", "remove"):
        raise InputError(f"{path}: dc_offsets is {choice!a:.40}. It must be keep or remove.")
    return pooled_keys(path, [Moments.of(x)], None if noise is None else float(noise.real.item()), choice)
