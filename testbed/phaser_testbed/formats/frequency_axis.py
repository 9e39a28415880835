"""A measurements file with `frequencies_hz`, as the keys of one file for each frequency, and the reverse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.formats.foreign.arrays import complex_array
from phaser_testbed.formats.measurements import Measurements, Source, arrays_of, stacked

_MOST_FREQUENCIES = 4096
_SPACINGS = {"rx_spacing_wavelengths": "spacing_m", "tx_spacing_wavelengths": "tx_spacing_m"}


class Bands(NamedTuple):
    frequencies_hz: list[float]
    """Empty if the file has no such axis."""
    arrays: list[dict[str, Array]]


def frequencies_in(source: Source, arrays: dict[str, Array]) -> Array:
    given = complex_array(source, "frequencies_hz", arrays["frequencies_hz"]).real.ravel()
    if not 1 <= len(given) <= _MOST_FREQUENCIES or given.min() < 1e6 or given.max() > 1e12:
        raise InputError(
            f"{source}: frequencies_hz must hold 1 to {_MOST_FREQUENCIES} radio frequencies, in Hz from 1e6 to 1e12. "
            "For subcarriers, add the centre frequency."
        )
    if "frequency_hz" in arrays:
        raise InputError(f"{source}: give frequency_hz or frequencies_hz, not both")
    return given


def _readings(source: Source, arrays: dict[str, Array], count: int) -> Array:
    """Return R as (trials, frequencies, T3, T1)."""
    r, w, f = arrays["r"], arrays["w"], arrays.get("f", np.empty(0))
    shape = (count, *w.shape[-2:-1], f.shape[-1] if f.size and f.ndim else 1)
    if r.shape[-3:] != shape and shape[-1] == 1:
        r = r[..., None]
    if r.shape[-3:] != shape or r.ndim > 4:
        raise InputError(
            f"{source}: R is {arrays['r'].shape}, but frequencies_hz, W and F call for {shape}, with any trials first. "
            "Frequency is the axis before the rows of W."
        )
    return r.reshape(-1, *shape)


def split(source: Source, arrays: dict[str, Array]) -> Bands:
    if not {"frequencies_hz", "w", "r"} <= arrays.keys():
        return Bands([], [arrays])
    frequencies_hz = frequencies_in(source, arrays)
    count = len(frequencies_hz)
    each = {"r": _readings(source, arrays, count).swapaxes(0, 1), "frequency_hz": frequencies_hz}
    for key, axis in (("w", -3), ("f", -3), ("noise", -1)):
        if key in arrays and arrays[key].ndim >= -axis and arrays[key].shape[axis] == count:
            each[key] = np.moveaxis(arrays[key], axis, 0)
    for key, in_metres in _SPACINGS.items():
        if key in arrays or in_metres not in arrays:
            spacing = complex_array(source, key, arrays.get(key, np.array(0.5))).real.ravel()
            if len(spacing) in (1, count):  # one spacing holds at the mean frequency
                each[key] = spacing if len(spacing) == count else spacing * frequencies_hz / frequencies_hz.mean()
    shared = {key: value for key, value in arrays.items() if key != "frequencies_hz"}
    by_frequency = [shared | {key: np.asarray(value[band]) for key, value in each.items()} for band in range(count)]
    return Bands(frequencies_hz.tolist() if count > 1 else [], by_frequency)


def joined(frequencies_hz: Sequence[float], bands: Sequence[Sequence[Measurements]]) -> dict[str, Array]:
    """Return the keys of a file, given each frequency's trials. The settings are the first frequency's."""
    every, trials = [arrays_of(fixes) for fixes in bands], len(bands[0])
    arrays = every[0] | {"frequencies_hz": np.array(frequencies_hz)}
    if len({frozenset(each) for each in every}) > 1:
        raise InputError("the departure angle was lost at one frequency, so the readings do not fit one file")
    for key, filler in (("W", 0), ("F", 0), ("R", np.nan), ("noise", 0)):
        if key in arrays:
            axes = 0 if key == "noise" else 2
            by_trial = [
                np.broadcast_to(each[key], (trials, *each[key].shape[each[key].ndim - axes :])) for each in every
            ]
            together = stacked(by_trial, filler)
            arrays[key] = np.broadcast_to(together, (len(every), *together.shape[-axes - 1 :])).swapaxes(0, 1)
    return arrays | {key: np.array([each[key] for each in every]) for key in _SPACINGS if key in arrays}
