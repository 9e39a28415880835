"""Snapshots of a fully digital array, from X or from another program's SigMF, pooled into readings."""

import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phaser_drivers.array import MAX_ELEMENTS
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.formats.foreign.arrays import MAX_VALUES, complex_array
from phaser_testbed.formats.sigmf_files import DATA, SigmfFiles

_FALSE_ALARM = 1e-3

_VALUES_AT_ONCE = 2**20

_log = logging.getLogger(__name__)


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


def _trials(source: Path, products: Array, snapshots: int, noise: float | None = None) -> dict[str, Array]:
    if not np.isfinite(products).all() or not products.any():
        raise InputError(f"{source}: its samples are all zero, or some are not finite")
    elements, pooled = products.shape[1], pool(products, snapshots, noise)
    fixes = "one fix" if len(products) == 1 else f"a fix for each of {len(products)} trials"
    _log.info("Read %s: %d elements in a line, %d snapshots, pooled into %s.", source, elements, snapshots, fixes)
    if pooled.sources.max() > 1:
        _log.warning("%s holds %d independent signals. The fix is of the strongest.", source, pooled.sources.max())
    keys = {"w": np.eye(elements), "r": pooled.readings[..., None], "f": [], "noise": pooled.noise}
    return {key: np.asarray(value) for key, value in (keys | {"rf_chains": elements, "coherence": "full"}).items()}


def pooled_snapshots(path: Path, given: Array, noise: Array | None) -> dict[str, Array]:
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
    return _trials(path, x @ x.conj().mT, snapshots, None if noise is None else float(noise.real.item()))


def _layout(path: Path, about: dict[str, Any], captures: Any) -> tuple[int, np.dtype[Any]]:
    channels, datatype = about.get("core:num_channels", 1), about.get("core:datatype")
    if not isinstance(channels, int) or not 2 <= channels <= MAX_ELEMENTS:
        raise InputError(
            f"{path}: is SigMF from another program, with {channels!r:.20} channel(s). An angle needs 2 to "
            f"{MAX_ELEMENTS} antennas, interleaved in one file and counted by core:num_channels. Or save them as X."
        )
    if not (kind := re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", str(datatype))):
        raise InputError(f"{path}: its core:datatype is {datatype!r:.20}. An angle needs complex samples, as cf32_le.")
    if "core:dataset" in about or about.get("core:trailing_bytes") or any(c.get("core:header_bytes") for c in captures):
        raise InputError(f"{path}: its samples lie in a file of another format. Save them as plain SigMF, or as X.")
    return channels, np.dtype(f"{'>' if kind[2] == 'b' else '<'}{kind[1][0]}{int(kind[1][1:]) // 8}")


def pooled_sigmf(files: SigmfFiles) -> dict[str, Array]:
    """SigMF's core says nothing of the array, so the channels are taken for a line at half a wavelength."""
    document = files.metadata
    channels, dtype = _layout(files.path, document["global"], document.get("captures", ()))
    middle = (2 ** (8 * dtype.itemsize) - 1) / 2 if dtype.kind == "u" else 0
    products, snapshots, size = np.zeros((channels, channels), complex), 0, 2 * channels * dtype.itemsize
    with files.open(DATA) as data, np.errstate(all="ignore"):
        while block := data.read(size * (_VALUES_AT_ONCE // channels)):
            if len(block) % size:
                raise InputError(f"{files.path}: its samples are truncated, or are not of {channels} channels")
            x = (np.frombuffer(block, dtype).astype(float) - middle).view(complex).reshape(-1, channels)
            products, snapshots = products + x.T @ x.conj(), snapshots + len(x)
    _log.warning(
        "%s does not describe its array. Matched channels half a wavelength apart are assumed. For another spacing, "
        "save the samples as X with rx_spacing_wavelengths.", files.path,
    )  # fmt: skip
    return _trials(files.path, products[None], snapshots)
