"""Beams: the weights that are wanted, with their tapers and nulls, and the codes that come nearest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.ndarray import Array
from phaser_testbed.core.bench import MAX_SLOTS, ArrayModel

WINDOWS: dict[str, Callable[[int], Array]] = {
    "uniform": np.ones,
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
}


Taper = str | Sequence[float]
"""A window's name, or one amplitude for each element: as numbers, or typed with commas between."""


@dataclass(frozen=True)
class Beams:
    """Beam states of one array. Any axes come before those named here."""

    codes: Array
    """(shifters,)"""
    wanted: Array
    """(shifters,) weights before calibration and quantising."""
    digital: Array
    """(outputs, chains): W_B, or a single row that feeds or sums the chains."""

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Array | slice) -> Self:
        return type(self)(self.codes[index], self.wanted[index], self.digital[index])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def combiners(model: ArrayModel, wanted: Array) -> Beams:
    """Return the beams for (..., chains, elements) weights whose chains are read one by one."""
    codes = model.quantise(wanted)
    applied = model.applied(codes)
    norms = np.sqrt(np.vecdot(applied, applied).real)
    scale = (norms > 0) / (norms * np.sqrt(model.array.chains) + 1e-100)
    return Beams(codes, model.array.gather(wanted), scale[..., None] * np.eye(model.array.chains) + 0j)


def single_beams(model: ArrayModel, weights: Array) -> Beams:
    """Return the beams that make (..., elements) weights as the sum of the array's chains."""
    array = model.array
    used = array.connected & (np.arange(array.chains) == 0)[:, None] if array.connection == "full" else array.connected
    wanted = weights[..., None, :] * used
    codes = model.quantise(wanted)
    applied = model.applied(codes)
    scale = np.vecdot(applied, wanted) / (np.vecdot(applied, applied).real + 1e-100)
    scale /= np.abs(scale).max(axis=-1, keepdims=True) + 1e-100
    return Beams(codes, array.gather(wanted), (np.abs(scale) + 0j if array.chains == 1 else scale)[..., None, :])


def port_beams(model: ArrayModel, count: int) -> Beams:
    """Return precoders that use one element at a time, in turn."""
    elements = model.array.elements
    return single_beams(model, np.eye(elements, dtype=complex)[np.arange(count) % elements])


@dataclass(frozen=True, eq=False)
class Pilots:
    source: str
    """What to call them in a message."""
    rows: Array
    """(T2, rows in a slot, receive elements): W, or W_R."""
    digital: Array | None = None
    """(T2, outputs, rows in a slot): W_B."""
    columns: Array | None = None
    """(T1, chains, transmit elements): F_R, or F on one chain."""
    feeds: Array | None = None
    """(T1, chains): F_B 1."""
    order: Array | None = None
    """(slots, 2): each slot's combiner and precoder. None is all T1 x T2 pairs."""
    references: Array | None = None
    """(T2, rows in a slot): the rows that only serve as phase references."""

    @property
    def slots(self) -> int:
        if self.order is not None:
            return len(self.order)
        return len(self.rows) * (1 if self.columns is None else len(self.columns))

    def refuse(self, reason: str) -> InputError:
        return InputError(f"{self.source}: {reason}")


def amplitudes_of(taper: Taper, elements: int) -> Array:
    if isinstance(taper, str) and taper.lower() in WINDOWS:
        return WINDOWS[taper.lower()](elements + 2)[1:-1]  # without the ends, which would switch elements off
    try:
        amplitudes = np.array([float(word) for word in taper.split(",")] if isinstance(taper, str) else taper)
    except ValueError:
        raise InputError(
            f"there is no taper '{taper}'. {suggest(str(taper), WINDOWS)} Or list one amplitude an element."
        ) from None
    if len(amplitudes) != elements or not np.isfinite(amplitudes).all() or not amplitudes.any():
        raise InputError(f"the taper has {len(amplitudes)} amplitudes, but needs {elements} finite ones, not all zero")
    return amplitudes


def taper_label(taper: Taper) -> str:
    return taper if isinstance(taper, str) else ",".join(map(str, taper))


def steering_weights(model: ArrayModel, angles_deg: Sequence[float], taper: Taper, transmit: bool) -> Array:
    if not 1 <= len(angles_deg) <= MAX_SLOTS or not all(abs(angle) <= 90 for angle in angles_deg):
        raise InputError(f"give 1 to {MAX_SLOTS} angles from -90 to 90 degrees")
    waves = np.exp(1j * np.angle(model.aperture.vectors(np.sin(np.radians(angles_deg)))))
    waves = waves * waves[:, :1].conj()
    return (waves if transmit else waves.conj()) * amplitudes_of(taper, model.array.elements)


def with_nulls(weights: Array, waves: Array) -> Array:
    """Return the (elements,) weights nearest to those given that pass none of the (nulls, elements) waves.

    Elements that are off stay off.
    """
    if not len(waves):
        return weights
    return weights - np.linalg.pinv(waves * (weights != 0), rcond=1e-6) @ (waves @ weights) * (weights != 0)
