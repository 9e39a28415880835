"""Named arrays from .npz, .npy and .mat files. Sizes are checked before unpacking, and nothing is unpickled."""

import io
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import key_of
from phaser_testbed.formats.writing import write_atomically

Listing = dict[str, tuple[tuple[int, ...], str]]
"""Each variable's shape and class."""

_PLAIN = {"double", "single", "char", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_NEVER_HOLD_KEYS = {"cell", "string", "table", "timetable", "datetime", "duration", "function_handle", "function"}
_NAMES_OF_W = {"w", "w_r", "w_rf", "weights"}
_MAX_NESTED_BYTES = 2**26  # a byte of it can become a complex double
_COMPRESSED = 15

ARRAY_FORMATS = ("npz", "mat")
MAX_VALUES = 2**25
_MAX_BYTES = 16 * MAX_VALUES + 2**20
_OCTAVE_STARTS = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF")


def _is_plain(kind: str) -> bool:
    return kind.removeprefix("complex ") in _PLAIN


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """Yield the bytes that each top-level element of a -v6 or -v7 file says it holds."""
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            start = file.tell()
            inner = zlib.decompressobj().decompress(file.read(min(size, 1024)), 8) if kind == _COMPRESSED else tag
            yield struct.unpack(f"{order}II", inner)[1]
            file.seek(start + size)


def _has_objects(path: Path) -> bool:
    """The header gives the place of the strings and objects, or is blank there."""
    with path.open("rb") as file:
        return bool(file.read(124)[116:].strip(b"\0 "))


def _hdf5_bytes(path: Path, names: list[str]) -> int:
    """Return the size of these variables and of all that they may refer to. No other file may be reached from here."""
    import h5py

    links: list[tuple[str, Any]] = []
    size = 0
    with h5py.File(path) as file:
        counted = (*names, "#refs#", "#subsystem#") if names or "#subsystem#" in file else ()
        file.visititems_links(lambda name, link: links.append((name, link)))
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
                raise InputError(
                    f"{path}: '{name}' points elsewhere (an HDF5 link or external data), which MATLAB never "
                    "writes. The link is not followed. Save the arrays themselves to a new file."
                )
            if isinstance(item, h5py.Dataset) and name.split("/")[0] in counted:
                size += item.nbytes
    return size


def _check_nested(path: Path, listing: Listing, names: list[str], is_hdf5: bool) -> None:
    """Structs, strings and objects list no sizes. The last two lie in one more element, after the variables."""
    if is_hdf5:
        size = _hdf5_bytes(path, names)
    else:
        owners = list(listing)
        size = sum(each for n, each in enumerate(_unpacked_sizes(path)) if n >= len(owners) or owners[n] in names)
    if size > _MAX_NESTED_BYTES:
        raise InputError(
            f"{path}: its structs and objects hold {size >> 20} MiB; the limit is {_MAX_NESTED_BYTES >> 20}. Save the "
            "arrays as variables of their own: save('new.mat', '-struct', 's')."
        )


def _library(path: Path) -> Any:
    try:
        import matio
    except ImportError:
        raise InputError(f"{path}: -v7.3 files, strings and objects need mat-io. Run: pip install mat-io") from None
    return matio


def _listing(path: Path, is_hdf5: bool) -> Listing:
    from scipy.io import whosmat

    if is_hdf5:
        library = _library(path)
        _hdf5_bytes(path, [])
        return dict(library.whosmat(path))
    try:
        return {name: (shape, kind) for name, shape, kind in whosmat(path, chars_as_strings=False)}
    except TypeError:  # SciPy cannot list strings and objects
        return dict(_library(path).whosmat(path))


def _load(path: Path, listing: Listing, names: list[str], is_hdf5: bool) -> dict[str, Any]:
    """SciPy reads what it can: it starts a second sooner, and never looks at a workspace's objects."""
    from scipy.io import loadmat

    nested = [name for name in names if not _is_plain(listing[name][1])]
    if nested or is_hdf5:
        _check_nested(path, listing, nested, is_hdf5)
    if not names:
        return {}
    with warnings.catch_warnings(action="ignore"):  # about classes that they have no converter for
        load = _library(path).load_from_mat if is_hdf5 or (nested and _has_objects(path)) else loadmat
        found = load(path, variable_names=names)
    return {name: found[name] for name in names}


def _fields(value: Any) -> dict[str, Any]:
    """Return the fields of one struct or object, and nothing for all else."""
    if isinstance(value, np.ndarray):
        return {name: value[name].item() for name in value.dtype.names or ()} if value.size == 1 else {}
    return dict(value.properties) if isinstance(getattr(value, "properties", None), dict) else {}


def _holders(name: str, value: Any, is_key: Callable[[str], bool]) -> dict[str, dict[str, Any]]:
    """Return the structs, at any depth, that hold a key."""
    fields = _fields(value)
    found = {name: fields} if any(map(is_key, fields)) else {}
    for field, inner in fields.items():
        found |= _holders(f"{name}.{field}", inner, is_key)
    return found


def _as_array(value: Any) -> Array:
    if hasattr(value, "toarray"):  # sparse
        return value.toarray() if prod(value.shape) <= _MAX_NESTED_BYTES // 16 else np.empty(0)
    if not isinstance(value, np.ndarray):
        return np.empty(0)
    return np.array(value.tolist(), str) if value.dtype.kind == "T" else value


def read_mat(
    path: Path, is_key: Callable[[str], bool], check_size: Callable[[list[tuple[int, ...]]], None], is_hdf5: bool
) -> list[tuple[str, Array]]:
    """Return the variables, or the fields of the struct that holds the keys. Those that are no key come back empty."""
    listing = {name: about for name, about in _listing(path, is_hdf5).items() if not name.startswith("__")}
    names = [name for name in listing if is_key(name) or len(listing) == 1]
    containers = [name for name, (_, kind) in listing.items() if not _is_plain(kind) and kind not in _NEVER_HOLD_KEYS]
    matrices = [name for name in names if _is_plain(listing[name][1]) and prod(listing[name][0]) > 1]
    if any(name == "X" or key_of(name) in _NAMES_OF_W for name in matrices):
        containers = []  # the keys are at the top, so these are a workspace's clutter
    names = list(dict.fromkeys([*names, *containers]))
    check_size([listing[name][0] for name in names])
    variables = _load(path, listing, names, is_hdf5)
    holders = {k: v for name in containers for k, v in _holders(name, variables[name], is_key).items()}
    if holders:
        counts = {name: sum(map(is_key, fields)) for name, fields in holders.items()}
        best = [name for name in holders if counts[name] == max(counts.values())]
        if len(best) > 1:
            raise InputError(
                f"{path}: {best[0]} and {best[1]} could each be meant. Save one alone: "
                f"s = {best[0]}; save('new.mat', 's')"
            )
        return [(name, _as_array(value)) for name, value in holders[best[0]].items()]
    return [(name, _as_array(variables.get(name))) for name in listing]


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
