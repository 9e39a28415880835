"""A user's weights in any usual shape: W and F, their factors, or a table with a row for each beam."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.codebook import ADAR1000, Codebook
from phaser_drivers.errors import InputError, suggest
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import key_of
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import MAX_SLOTS, ArrayModel
from phaser_testbed.formats.foreign.arrays import MAX_VALUES, complex_array, holds_arrays, read_arrays
from phaser_testbed.formats.foreign.columns import Kind, of_bare_numbers
from phaser_testbed.formats.foreign.places import keep_first_modes, place_on_the_grid
from phaser_testbed.formats.foreign.sheet import Sheet, announce, read_sheet
from phaser_testbed.formats.foreign.values import element_column, keep_one_frequency, values_of
from phaser_testbed.formats.measurements import MEASUREMENT_KEYS

_NAMES_OF_W = ("w", "weights", "w_r")

_NAMES = {"w": "W", "f": "F", "w_r": "W_R", "w_b": "W_B", "f_r": "F_R", "f_b": "F_B", "rf_chains": "rf_chains"} | {
    "slot_order": "slot_order", "reference_rows": "reference_rows",
}  # fmt: skip
FACTOR_SPELLINGS = {
    "wr": "w_r", "wb": "w_b", "fr": "f_r", "fb": "f_b", "w_rf": "w_r", "w_bb": "w_b", "f_rf": "f_r", "f_bb": "f_b",
}  # fmt: skip
_SPELLINGS = FACTOR_SPELLINGS | {"weights": "w", "rfchains": "rf_chains"}
PILOT_KEYS = {*_NAMES, *_SPELLINGS}


def _check_count(path: Path, beams: int) -> None:
    if beams > MAX_SLOTS:
        raise InputError(f"{path}: has {beams} beams; the limit is {MAX_SLOTS}")


def _from_array(path: Path, elements: int, book: Codebook, unit: str | None) -> tuple[Array, list[str]]:
    arrays = read_arrays(path, _NAMES_OF_W)
    name = next(iter(arrays)) if len(arrays) == 1 else next(filter(arrays.__contains__, _NAMES_OF_W), "w")
    if name not in arrays:
        raise InputError(f"{path}: holds {len(arrays)} arrays, and none is called W")
    weights = np.atleast_2d(complex_array(path, name, arrays[name]))
    weights = weights.T if weights.shape == (elements, 1) else weights
    if weights.shape[1:] != (elements,):
        raise InputError(f"{path}: {name} is {weights.shape}, but it must be beams x {elements} elements")
    weights, how = of_bare_numbers(weights, unit, True, book, path)
    return weights, [how]


def _steered_beams(sheet: Sheet, model: ArrayModel | None, transmit: bool, rows: int) -> dict[int, Array]:
    """Take out the rows that give an angle in place of weights, and return their beams by line."""
    beams = {}
    for column in sheet.of_kind(Kind.STEER)[:1] if model else ():
        given = sheet.of_kind(Kind.ELEMENT, Kind.PHASE, Kind.REAL) or sheet.of_kind(Kind.MAGNITUDE, Kind.OTHER)
        steered = [row for row in sheet.rows if not any(row.cell(each.index) for each in given)]
        for row in steered:
            angle_deg = np.degrees(row.real(column.index)) if column.unit == "radians" else row.real(column.index)
            if abs(angle_deg) > 90:
                raise row.fault(f"steers to {angle_deg:g} degrees; the limit is 90 either way")
            assert model is not None
            wave = np.exp(1j * np.angle(model.aperture.steering(np.array([angle_deg]))[0]))
            wave = np.tile(wave[: len(wave) // rows], rows)  # a planar array steers in azimuth
            beams[row.line] = wave if transmit else wave.conj()
        sheet.keep(np.array([row.line not in beams for row in sheet.rows]))
    if beams:
        sheet.remarks.append(f"{len(beams)} steered by angle")
    return beams


def _from_sheet(sheet: Sheet, elements: int, book: Codebook, steered: dict[int, Array], conjugate: bool) -> Array:
    beams = list(steered.items())
    if sheet.rows:
        is_long = element_column(sheet, elements) is not None
        _check_count(sheet.path, len(sheet.rows) // (elements if is_long else 1))
        if is_long and not sheet.of_kind(Kind.PHASE, Kind.REAL) and (angles := sheet.of_kind(Kind.ANGLE)):
            raise sheet.fault(
                f"column '{angles[0].name}' could be each element's phase or the beam's direction. Name it phase_deg, "
                "phase_rad or steer_deg."
            )
        keep_one_frequency(sheet)
        rows, values = values_of(sheet, elements, book, may_be_taper=True)
        beams += zip((row.line for row in rows), values.conj() if conjugate else values, strict=True)
    return np.array([weights for _, weights in sorted(beams, key=lambda beam: beam[0])])


def read_weights(
    path: Path,
    elements: int,
    model: ArrayModel | None = None,
    unit: str | None = None,
    transmit: bool = False,
    rows: int = 1,
    conjugate: bool = False,
) -> Array:
    """Return (beams, elements) weights. `model` gives codes and angles their meaning, and `unit` bare numbers."""
    book = model.array.codebook if model else ADAR1000
    if holds_arrays(path):
        weights, remarks = _from_array(path, elements, book, unit)
        weights = weights.conj() if conjugate else weights
    else:
        sheet = read_sheet(path)
        if unit:
            sheet.notes["values"] = unit
        keep_first_modes(sheet, elements)
        place_on_the_grid(sheet, rows, elements // rows)
        steered = _steered_beams(sheet, model, transmit, rows)
        weights, remarks = _from_sheet(sheet, elements, book, steered, conjugate), sheet.remarks
    _check_count(path, len(weights))
    if not weights.any(axis=1).all():
        raise InputError(
            f"{path}: beam {weights.any(axis=1).argmin() + 1} is all zero. Remove it, or if these are phases, add the "
            "line '# values: degrees'."
        )
    announce(path, f"{len(weights)} beam{'s' * (len(weights) > 1)}", f"{elements} elements", *remarks)
    return weights / np.abs(weights).max(axis=1, keepdims=True)


def _matrices(source: str, given: Mapping[str, Any]) -> dict[str, Array]:
    found = {}
    for name, value in given.items():
        key = _SPELLINGS.get(key_of(str(name)), key_of(str(name)))
        if key not in _NAMES and key not in MEASUREMENT_KEYS:
            raise InputError(
                f"{source}: '{name}' is not the name of any weights. {suggest(str(name), _NAMES.values())}"
            )
        if key in _NAMES and value is not None:
            try:
                numbers = np.asarray(value)
            except ValueError:
                raise InputError(f"{source}: {_NAMES[key]} has rows of different lengths") from None
            if numbers.size > MAX_VALUES:
                raise InputError(f"{source}: {_NAMES[key]} has {numbers.size} values; the limit is {MAX_VALUES}")
            if numbers.size or key in ("w", "w_r"):  # MATLAB's [] is an F that is left out
                found[key] = complex_array(source, _NAMES[key], numbers)
    for whole, part, other in (("w", "w_r", "w_b"), ("f", "f_r", "f_b")):
        if part not in found and other in found:
            raise InputError(f"{source}: has {_NAMES[other]} and no {_NAMES[part]}. Add it.")
        if whole in found and part in found:
            raise InputError(f"{source}: has both {_NAMES[whole]} and {_NAMES[part]}. Keep one.")
    if "w" not in found and "w_r" not in found:
        raise InputError(f"{source}: has neither W nor W_R. Add one.")
    return found


def _rows_in_a_slot(source: str, found: dict[str, Array], rows: Array, chains: int) -> int:
    if "rf_chains" in found:
        stated = found["rf_chains"].ravel()
        if len(stated) != 1 or stated[0] != int(stated[0].real) or stated[0].real < 1:
            raise InputError(f"{source}: rf_chains must be one whole number, 1 or more")
        return int(stated[0].real)
    if rows.ndim == 3:
        return rows.shape[1]
    if "w_b" in found:
        return min(np.atleast_2d(found["w_b"]).shape[-1], chains)
    return chains if "w_r" in found and len(rows) % chains == 0 else 1


def _blocks(matrix: Array, slots: int, width: int) -> Array | None:
    """Return a block-diagonal matrix as (slots, height, width), or None if it is not one."""
    if matrix.ndim != 2 or matrix.shape[1] != slots * width or len(matrix) % slots:
        return None
    blocks = matrix.reshape(slots, -1, slots, width)[np.arange(slots), :, np.arange(slots)]
    return blocks if np.count_nonzero(blocks) == np.count_nonzero(matrix) else None


def _digital(source: str, w_b: Array, slots: int, per_slot: int) -> Array:
    w_b = np.atleast_2d(w_b)
    if w_b.ndim == 3 and (len(w_b), w_b.shape[2]) == (slots, per_slot):
        return w_b
    if w_b.shape == (slots * per_slot, per_slot):
        return w_b.reshape(slots, per_slot, per_slot)
    if w_b.ndim == 2 and len(w_b) <= w_b.shape[1] == per_slot:
        return np.tile(w_b, (slots, 1, 1))
    if (blocks := _blocks(w_b, slots, per_slot)) is not None:
        return blocks
    raise InputError(
        f"{source}: W_B is {w_b.shape}, and can only mix the {per_slot} row(s) of one slot. Give one "
        f"{per_slot} x {per_slot} matrix, or {slots} of them: on the first axis, stacked, or block-diagonal."
    )


def _misfit(source: str, whole: str, analog: Array, digital: Array) -> InputError:
    return InputError(
        f"{source}: {whole}_B is {digital.shape}, which does not go with a {whole}_R of {analog.shape}. "
        f"Save their product, as {whole}."
    )


def whole_w(source: str, w_r: Array, w_b: Array) -> Array:
    """Return W_B W_R. W_B mixes all the rows, or those of each slot."""
    if w_r.ndim != 2 or w_b.ndim < 2 or len(w_r) % (per_slot := w_b.shape[-1]):
        raise _misfit(source, "W", w_r, w_b)
    if w_b.ndim == 2 and per_slot == len(w_r):
        return w_b @ w_r
    by_slot = w_r.reshape(-1, per_slot, w_r.shape[1])
    return np.concatenate(_digital(source, w_b, len(by_slot), per_slot) @ by_slot)


def whole_f(source: str, f_r: Array, f_b: Array) -> Array:
    """Return F_R F_B. F_B is a matrix, or a row with a factor for each column."""
    if f_r.ndim == 2 and f_b.size in (1, f_r.shape[1]) and len(np.atleast_2d(f_b)) == 1:
        return f_r * f_b.ravel()
    if not f_r.ndim == f_b.ndim == 2 or f_r.shape[1] != len(f_b):
        raise _misfit(source, "F", f_r, f_b)
    return f_r @ f_b


def _columns(source: str, found: dict[str, Array]) -> tuple[Array, Array] | tuple[None, None]:
    """Return each precoder's (chains, elements) weights, and its feeds."""
    f, f_b = found.get("f", found.get("f_r")), found.get("f_b", np.ones(1))
    if f is None or f.size == 1:
        return None, None
    try:
        if f.ndim == 3 and "f_r" in found:
            feeds = f_b.sum(axis=-1) if f_b.ndim == 3 or (f_b.ndim == 2 and f_b.shape != f.shape[::2]) else f_b
            return f.swapaxes(1, 2), np.broadcast_to(feeds, f.shape[::2])
    except ValueError:
        raise _misfit(source, "F", f, f_b) from None
    if f.ndim > 2:
        raise InputError(f"{source}: F is {f.shape}. Give M_A x T1, or an F_R of T1 x M_A x chains.")
    f = f.reshape(len(f), -1)
    f = whole_f(source, f, f_b.T if f_b.shape == (f.shape[1], 1) else f_b)  # MATLAB's vectors are often columns
    return f.T[:, None], np.ones((f.shape[1], 1), complex)


def _order(source: str, given: Array, combiners: int, columns: Array | None) -> Array:
    counts = (combiners, 1 if columns is None else len(columns))
    if given.shape[1:] != (2,) or not all(np.isin(given[:, end], range(counts[end])).all() for end in (0, 1)):
        raise InputError(
            f"{source}: slot_order needs a row for each slot, with a combiner from 0 to {counts[0] - 1} and a "
            f"precoder from 0 to {counts[1] - 1}"
        )
    return given.real.astype(int)


def pilots_from(source: str, given: Mapping[str, Any], elements: int, chains: int) -> Pilots:
    """`elements` and `chains` are the receiver's. They only settle what a shape leaves open."""
    found = _matrices(source, given)
    rows = np.atleast_2d(found.get("w", found.get("w_r", np.empty(0))))
    if rows.shape == (elements, 1):
        rows = rows.T
    if rows.ndim == 3 and rows.shape[1] == elements and (rows.shape[2] != elements or elements > chains):
        # A slot has no more rows than chains. So these are MATLAB's pages, or else T2 x N_A x chains, like F_R.
        rows = np.moveaxis(rows, 2, 0) if len(rows) <= chains else rows.swapaxes(1, 2)
    if rows.ndim > 3 or rows.shape[-1] != elements:
        turned = " Transpose it." if rows.shape[0] == elements else ""
        raise InputError(f"{source}: W is {rows.shape}, but it must be rows x {elements} elements.{turned}")
    per_slot = _rows_in_a_slot(source, found, rows, chains)
    if rows.shape[-2] % per_slot or (rows.ndim == 3 and rows.shape[1] != per_slot):
        raise InputError(f"{source}: W is {rows.shape}, which does not divide into slots of {per_slot} rows")
    rows = rows.reshape(-1, per_slot, elements)
    digital = _digital(source, found["w_b"], len(rows), per_slot) if "w_b" in found else None
    columns, feeds = _columns(source, found)
    order = _order(source, found["slot_order"], len(rows), columns) if "slot_order" in found else None
    references = found.get("reference_rows", np.zeros(rows.shape[:2])) != 0
    if references.size != len(rows) * per_slot or (references.any() and per_slot != chains):
        raise InputError(f"{source}: reference_rows needs a 0 or a 1 for each row of W, and {chains} rows in a slot")
    return Pilots(source, rows, digital, columns, feeds, order, references.reshape(len(rows), per_slot))


def _is_one_real_table(arrays: dict[str, Array]) -> bool:
    """Return whether the file holds only a W of real numbers, which could as well be phases."""
    if len(arrays) != 1:
        return False
    ((name, array),) = arrays.items()
    return array.ndim <= 2 and array.dtype.kind in "iuf" and (name in ("w", "weights") or name not in PILOT_KEYS)


def _has_whole_beams(arrays: dict[str, Array], array: ArraySpec) -> bool:
    """Return whether W_R's rows span several subarrays. No chain can have such a row, so each is a slot, as in W."""
    rows = arrays.get("w_r", np.empty(0))
    if array.connection == "full" or rows.shape[1:] != (array.elements,) or arrays.keys() & {"w_b", "w_bb", "wb"}:
        return False
    return bool((((rows != 0)[:, None] & array.connected).any(axis=2).sum(axis=1) > 1).any())


def read_pilots(path: Path, model: ArrayModel, unit: str | None = None, conjugate: bool = False) -> Pilots:
    """`unit` says what bare real numbers are. `conjugate` is for a W that was made to be applied as w^H x."""
    array = model.array
    arrays = read_arrays(path, PILOT_KEYS) if holds_arrays(path) else {}
    if not holds_arrays(path) or _is_one_real_table(arrays):
        arrays, conjugate = {"w": read_weights(path, array.elements, model, unit, conjugate=conjugate)}, False
    if len(arrays) == 1 and not arrays.keys() & PILOT_KEYS:  # one array of no known name is W
        arrays = {"w": next(iter(arrays.values()))}
    given = {key: arrays[key] for key in arrays.keys() & PILOT_KEYS}  # a saved workspace may hold much else
    if _has_whole_beams(given, array):
        given = {"rf_chains": np.ones(1)} | given
    pilots = pilots_from(str(path), given, array.elements, array.chains)
    if not conjugate:
        return pilots
    return replace(pilots, rows=pilots.rows.conj(), digital=None if pilots.digital is None else pilots.digital.conj())
