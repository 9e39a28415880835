"""The weights of a steering table."""

from collections.abc import Callable, Sequence

import numpy as np

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.ndarray import Array
from phaser_testbed.experiment import MAX_SLOTS
from phaser_testbed.model.array import ArrayModel

_WINDOWS: dict[str, Callable[[int], Array]] = {
    "uniform": np.ones,
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
}


Taper = str | Sequence[float]
"""A window's name, or one amplitude for each element: as numbers, or typed with commas between."""


def _amplitudes(taper: Taper, elements: int) -> Array:
    if isinstance(taper, str) and taper.lower() in _WINDOWS:
        return _WINDOWS[taper.lower()](elements + 2)[1:-1]  # without the ends, which would switch elements off
    try:
        amplitudes = np.array([float(word) for word in taper.split(",")] if isinstance(taper, str) else taper)
    except ValueError:
        raise InputError(
            f"there is no taper '{taper}'. {suggest(str(taper), _WINDOWS)} Or list one amplitude an element."
        ) from None
    if len(amplitudes) != elements or not np.isfinite(amplitudes).all() or not amplitudes.any():
        raise InputError(f"the taper has {len(amplitudes)} amplitudes, but needs {elements} finite ones, not all zero")
    return amplitudes


def taper_label(taper: Taper) -> str:
    return taper if isinstance(taper, str) else ",".join(map(str, taper))


def steering_weights(model: ArrayModel, angles_deg: Sequence[float], taper: Taper, transmit: bool) -> Array:
    if not 1 <= len(angles_deg) <= MAX_SLOTS or not all(abs(angle) <= 90 for angle in angles_deg):
        raise InputError(f"a steering table takes 1 to {MAX_SLOTS} angles from -90 to 90 degrees")
    waves = np.exp(1j * np.angle(model.aperture.vectors(np.sin(np.radians(angles_deg)))))
    waves = waves * waves[:, :1].conj()
    return (waves if transmit else waves.conj()) * _amplitudes(taper, model.array.elements)
