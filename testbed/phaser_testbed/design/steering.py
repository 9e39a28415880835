"""The weights of steered beams, with tapers and nulls."""

from collections.abc import Callable, Sequence

import numpy as np

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.ndarray import Array
from phaser_testbed.experiment import MAX_SLOTS
from phaser_testbed.model.array import ArrayModel

WINDOWS: dict[str, Callable[[int], Array]] = {
    "uniform": np.ones,
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
}


Taper = str | Sequence[float]
"""A window's name, or one amplitude for each element: as numbers, or typed with commas between."""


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
