"""Named arrays from .npz, .npy and .mat files. Sizes are checked first, and nothing is unpickled."""

import io
import zipfile
from collections.abc import Collection, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import key_of
from phaser_testbed.storage.atomic import write_atomically
from phaser_testbed.storage.matlab import read_mat

ARRAY_FORMATS = ("npz", "mat")
MAX_VALUES = 2**25
_MAX_BYTES = 16 * MAX_VALUES + 2**20
_OCTAVE_STARTS = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF")


def _check_size(path: Path, shapes: list[tuple[int, ...]]) -> None:
    if (count := sum(abs(prod(shape)) for shape in shapes)) > MAX_VALUES:
        raise InputError(
            f"{path}: holds {count} values; the limit is {MAX_VALUES}. Split the trials over several files."
        )


def _shape_in(path: Path, name: str, file: IO[bytes]) -> tuple[int, ...]:
    """Return an .npy header's shape, with a last axis for items that are larger than a complex number."""
    is_old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"{path}: '{name}' holds pickled objects, which are never loaded. Save plain arrays.")
    return (*shape, -(-dtype.itemsize // 16))


def _read_npy(path: Path) -> list[tuple[str, Array]]:
    with path.open("rb") as file:
        _check_size(path, [_shape_in(path, path.name, file)])
    return [("X", np.load(path, allow_pickle=False))]


def _read_npz(path: Path) -> list[tuple[str, Array]]:
    with zipfile.ZipFile(path) as archive:
        shapes = []
        for member in archive.infolist():
            with archive.open(member) as file:
                shapes.append(_shape_in(path, member.filename, file))
        _check_size(path, shapes)
    with np.load(path, allow_pickle=False) as arrays:
        return list(arrays.items())


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy", ".mat")


def _pairs(path: Path, start: bytes, keys: Collection[str]) -> list[tuple[str, Array]]:
    if start.startswith(b"PK"):
        return _read_npz(path)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(path)
    if start.startswith(b"MATLAB"):
        is_hdf5 = start[124:] in (b"\0\2IM", b"\2\0MI") or start.startswith(b"MATLAB 7.3")
        return read_mat(path, lambda name: key_of(name) in keys, partial(_check_size, path), is_hdf5)
    if start.startswith(_OCTAVE_STARTS):
        raise InputError(
            f"{path}: is in a format of Octave's own, or plain HDF5. In Octave run: load {path.name}; save -v7 new.mat"
        )
    raise InputError(f"{path}: is neither a NumPy file nor a MATLAB file (-v6, -v7 or -v7.3)")


def _by_key(path: Path, pairs: list[tuple[str, Array]], keys: Collection[str]) -> dict[str, Array]:
    """Of names that differ only in case, as a workspace's F and f, the one written as the manual has it counts."""
    arrays = {key_of(name): value for name, value in pairs}
    names = [key_of(name) for name, _ in pairs]
    for key in (key for key in keys if names.count(key) > 1):
        proper = key.upper() if len(key.split("_")[0]) == 1 else key
        if proper not in dict(pairs):
            raise InputError(f"{path}: two arrays have names that differ only in letter case. Keep one, as {proper}.")
        arrays[key] = dict(pairs)[proper]
    return arrays


def read_arrays(path: Path, keys: Collection[str] = ()) -> dict[str, Array]:
    """Return the file's arrays under lower-case names. A bare .npy is x. Any but `keys` may come back empty."""
    try:
        with path.open("rb") as file:
            start = file.read(128)
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(
                f"{path}: is over the limit of {_MAX_BYTES // 2**20} MiB. Split the trials over several files."
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    try:
        return _by_key(path, _pairs(path, start, keys), keys)
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever the cause happens to lead to
        raise InputError(
            f"{path}: cannot be unpacked ({str(error)[:80]}). It is truncated, or holds something that this reader "
            "does not know. Save only the arrays that are needed, to a new file (in MATLAB, with '-v7')."
        ) from error


def complex_array(path: Path | str, name: str, value: Array, missing: bool = False, largest: float = 1e30) -> Array:
    """Return numbers as complex. NaN passes only where it may stand for a missing reading."""
    if value.dtype.kind not in "biufc" or not value.size:
        raise InputError(f"{path}: {name} must hold numbers")
    numbers = value.astype(complex)
    bad = (np.abs(numbers.real) > largest) | (np.abs(numbers.imag) > largest)
    if not missing:
        bad |= np.isnan(numbers)
    if bad.any():
        place = f"({', '.join(str(index + 1) for index in np.argwhere(bad)[0])})" if value.size > 1 else ""
        raise InputError(
            f"{path}: {name}{place} is {value[bad].flat[0]}. Every value must be finite, and under {largest:.0e}."
        )
    return numbers


def write_arrays(path: Path, arrays: Mapping[str, Array], format_name: str) -> None:
    content = io.BytesIO()
    if format_name == "npz":
        np.savez(content, **arrays)  # type: ignore[arg-type]
    else:
        from scipy.io import savemat

        # MATLAB's integers do not mix with its doubles.
        savemat(content, {name: value * 1.0 if value.dtype.kind == "i" else value for name, value in arrays.items()})
    write_atomically(path, content.getvalue())
