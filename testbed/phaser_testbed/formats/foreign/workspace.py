"""A user's saved arrays as the keys of a measurements file: other names and layouts, and a workspace's clutter."""

import logging
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.formats.foreign.arrays import complex_array, read_arrays
from phaser_testbed.formats.foreign.pilots import FACTOR_SPELLINGS, whole_f, whole_w
from phaser_testbed.formats.foreign.snapshots import pooled_snapshots
from phaser_testbed.formats.foreign.unstated import say_what_is_taken
from phaser_testbed.formats.frequency_axis import frequencies_in
from phaser_testbed.formats.measurements import MEASUREMENT_KEYS, About

_KEYS = (*MEASUREMENT_KEYS, "x", "dc_offsets", "w_r", "w_b", "f_r", "f_b")
_OF_THE_RECEIVER = {"spacing_wavelengths": "rx_spacing_wavelengths", "rx_spacing_m": "spacing_m"}

_log = logging.getLogger(__name__)


def _without_strangers(path: Path, arrays: dict[str, Array]) -> dict[str, Array]:
    """Alone, a name close to a setting's is a mistake in it, and stays to be refused. In a workspace it is chance."""
    strangers = [name for name in arrays if name not in _KEYS]
    if len([name for name in strangers if not get_close_matches(name, _KEYS, cutoff=0.7)]) < 2:
        return arrays
    if "noise" in arrays and arrays["noise"].dtype.kind == "c" and arrays["noise"].imag.any():
        strangers.append("noise")  # its samples, not its variance
    close = {name: get_close_matches(name, About.model_fields.keys() - arrays.keys(), 1, 0.7) for name in strangers}
    listed = ", ".join(name + "".join(f" (is it {key}?)" for key in close[name]) for name in strangers)
    _log.warning("%s: these are not keys of a measurements file, and are ignored: %s", path, listed)
    return {name: value for name, value in arrays.items() if name not in strangers}


def _usually_spelt(arrays: dict[str, Array]) -> dict[str, Array]:
    """Beside a W, or as one number, names such as `fr` and `f_rf` are more likely frequencies."""
    if "w" in arrays:
        return arrays
    spellings = {name: usual for name, usual in FACTOR_SPELLINGS.items() if usual not in arrays}
    return {spellings.get(name, name) if value.size > 1 else name: value for name, value in arrays.items()}


def _multiplied_out(path: Path, arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays with W = W_B W_R and F = F_R F_B, where only the factors are given."""
    arrays = dict(arrays)
    for whole, product in (("W", whole_w), ("F", whole_f)):
        analog, digital = (arrays.pop(f"{whole.lower()}_{part}", None) for part in "rb")
        if whole.lower() in arrays or analog is None:
            continue
        weights = complex_array(path, f"{whole}_R", analog)
        if digital is not None and digital.size > 1:
            weights = product(str(path), weights, complex_array(path, f"{whole}_B", digital))
        arrays[whole.lower()] = weights
    return arrays


def _fit(w: tuple[int, ...], f: tuple[int, ...], r: tuple[int, ...]) -> bool:
    """Return whether these shapes go together with the trials first."""
    rows, columns = w[-2], f[-1]
    trials = r[0] if len(r) == 3 or (columns == 1 and r != (rows, 1) and len(r) == 2) else 1
    counts = {each[0] for each in (w, f) if len(each) == 3}
    return counts <= {1, trials} and (r[-2:] == (rows, columns) or (columns == 1 and len(r) < 3 and r[-1] == rows))


def _with_trials_first(path: Path, arrays: dict[str, Array]) -> dict[str, Array]:
    """MATLAB's users keep trials on the last axis. Where both readings fit, the first axis has them."""
    given = {"f": np.ones((1, 1))} | {key: arrays[key] for key in "wfr" if key in arrays and arrays[key].size}
    if len(given) < 3 or not {given["w"].ndim, given["f"].ndim} <= {2, 3} or given["r"].ndim not in (2, 3):
        return arrays
    turned = {key: np.moveaxis(value, -1, 0) if value.ndim == 3 else value for key, value in given.items()}
    if given["r"].ndim == 2 and turned["f"].shape[-1] == 1:
        turned["r"] = given["r"].T
    first, last = (_fit(*(each[key].shape for key in "wfr")) for each in (given, turned))
    if first and last and len(turned["r"]) > 1 and path.suffix.lower() == ".mat" and "h" not in arrays:
        _log.warning("%s: R's trials could be on its first axis or its last. The first is taken.", path)
    if first or not last:
        return arrays
    _log.info("Read %s: %d trials, on the last axis.", path, len(turned["r"]))
    return arrays | {key: turned[key] for key in "wfr" if key in arrays and arrays[key].size}


def _with_snapshots_pooled(
    path: Path, arrays: dict[str, Array], snapshots: Array, offsets: Array | None
) -> dict[str, Array]:
    if "frequencies_hz" not in arrays:
        return arrays | pooled_snapshots(path, snapshots, arrays.get("noise"), offsets)
    count = len(frequencies_in(path, arrays))
    if snapshots.ndim not in (3, 4) or snapshots.shape[-3] != count:
        raise InputError(f"{path}: X is {snapshots.shape}. It must be {count} frequencies x elements x snapshots.")
    pooled = pooled_snapshots(path, snapshots.reshape(-1, *snapshots.shape[-2:]), arrays.get("noise"), offsets)
    noise = pooled["noise"].reshape(-1, count) if pooled["noise"].size > 1 else pooled["noise"]
    return arrays | pooled | {"r": pooled["r"].reshape(-1, count, snapshots.shape[-2], 1), "noise": noise}


def measurement_arrays(path: Path) -> dict[str, Array]:
    arrays = _usually_spelt(read_arrays(path, (*_KEYS, *FACTOR_SPELLINGS, *_OF_THE_RECEIVER)))
    for name, usual in _OF_THE_RECEIVER.items():
        if name in arrays and usual not in arrays:
            arrays[usual] = arrays.pop(name)
    arrays = _multiplied_out(path, _without_strangers(path, arrays))
    snapshots, offsets = arrays.pop("x", None), arrays.pop("dc_offsets", None)
    from_snapshots = "w" not in arrays
    if from_snapshots and snapshots is not None:
        arrays = _with_snapshots_pooled(path, arrays, snapshots, offsets)
    elif "frequencies_hz" not in arrays:
        arrays = _with_trials_first(path, arrays)
    say_what_is_taken(path, arrays, from_snapshots)
    return arrays
