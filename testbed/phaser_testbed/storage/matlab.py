"""The variables of a MATLAB file. Only those asked for are unpacked, once their sizes are known, and no code is run."""

import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import key_of

Listing = dict[str, tuple[tuple[int, ...], str]]
"""Each variable's shape and class."""

_PLAIN = {"double", "single", "char", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_NEVER_HOLD_KEYS = {"cell", "string", "table", "timetable", "datetime", "duration", "function_handle", "function"}
_NAMES_OF_W = {"w", "w_r", "w_rf", "weights"}
_MAX_NESTED_BYTES = 2**26  # a byte of it can become a complex double
_COMPRESSED = 15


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
