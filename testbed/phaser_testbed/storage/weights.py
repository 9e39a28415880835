"""A user's weights, with a row for each beam."""

from pathlib import Path

import numpy as np

from phaser_drivers.codebook import ADAR1000, Codebook
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.experiment import MAX_SLOTS
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.storage.arrays import complex_array, holds_arrays, read_arrays
from phaser_testbed.storage.tables.columns import Kind
from phaser_testbed.storage.tables.sheet import Sheet, announce, read_sheet
from phaser_testbed.storage.tables.units import of_bare_numbers
from phaser_testbed.storage.tables.values import element_column, keep_one_frequency, values_of

_NAMES_OF_W = ("w", "weights", "w_r")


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


def _from_sheet(sheet: Sheet, elements: int, book: Codebook, steered: dict[int, Array]) -> Array:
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
        beams += zip((row.line for row in rows), values, strict=True)
    return np.array([weights for _, weights in sorted(beams, key=lambda beam: beam[0])])


def read_weights(
    path: Path,
    elements: int,
    model: ArrayModel | None = None,
    unit: str | None = None,
    transmit: bool = False,
    rows: int = 1,
) -> Array:
    """Return (beams, elements) weights. `model` gives codes and angles their meaning, and `unit` bare numbers."""
    book = model.array.codebook if model else ADAR1000
    if holds_arrays(path):
        weights, remarks = _from_array(path, elements, book, unit)
    else:
        sheet = read_sheet(path)
        if unit:
            sheet.notes["values"] = unit
        weights, remarks = (
            _from_sheet(sheet, elements, book, _steered_beams(sheet, model, transmit, rows)),
            sheet.remarks,
        )
    _check_count(path, len(weights))
    if not weights.any(axis=1).all():
        raise InputError(
            f"{path}: beam {weights.any(axis=1).argmin() + 1} is all zero. Remove it, or if these are phases, add the "
            "line '# values: degrees'."
        )
    announce(path, f"{len(weights)} beam{'s' * (len(weights) > 1)}", f"{elements} elements", *remarks)
    return weights / np.abs(weights).max(axis=1, keepdims=True)
