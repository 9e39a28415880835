"""An array's measured or computed response, with a row for each angle."""

import re
from pathlib import Path

import numpy as np

from phaser_drivers.codebook import ADAR1000
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import MeasuredResponse
from phaser_testbed.formats.calibration_file import Conditions
from phaser_testbed.formats.foreign.columns import ANGLE_WORDS, Column, Kind
from phaser_testbed.formats.foreign.sheet import Sheet, announce, is_text, read_sheet, table_text
from phaser_testbed.formats.foreign.values import keep_one_frequency, relabel, values_of
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.formats.yaml_file import validate

_MAX_ANGLES = 4096
MAX_RESPONSE_VALUES = 2**20
_FEW_CUTS = 4


def _wrapped(angles_deg: Array) -> Array:
    return 180 - (180 - angles_deg) % 360


def _degrees(sheet: Sheet, column: Column) -> Array:
    angles = sheet.reals(column)
    unit = column.unit or sheet.notes.get("angles")
    if unit not in ("degrees", "radians") and np.abs(angles).max() < 6.3 and np.any(angles != np.rint(angles)):
        raise sheet.fault(
            f"the angles run only from {angles.min():g} to {angles.max():g}, so they could be radians. Name the column "
            "angle_rad or angle_deg, or add the line '# angles: radians' or '# angles: degrees'."
        )
    if unit == "radians":
        sheet.remarks.append("angles in radians")
    return np.degrees(angles).round(2) if unit == "radians" else angles


def _angle_columns(sheet: Sheet) -> list[Column]:
    """Return the swept angle's column, then any other angle's that varies."""
    named = sheet.of_kind(Kind.ANGLE, Kind.STEER)
    first = sheet.columns[0]
    if not named and (first.name == "column 1" or first.word in ("ang", "position")):
        return [relabel(sheet, first, Kind.ANGLE)]
    if not named:
        raise sheet.fault("the row just above the numbers must name a column angle_deg, which is in degrees")
    counts = {column: len({row.cell(column.index) for row in sheet.rows}) for column in named}
    likely = [*ANGLE_WORDS, "", "steer", "steering", "scan"]
    varying = [column for column in named if counts[column] > 1] or named
    return sorted(
        varying, key=lambda column: (column.name != "angle_deg", counts[column] <= _FEW_CUTS, likely.index(column.word))
    )


def _one_cut(sheet: Sheet, swept: Column, other: Column) -> dict[int, int]:
    """Keep the rows of one cut. Return the sign of each line's angle, where a cut goes on opposite itself."""
    angles, cuts = sheet.reals(swept), _wrapped(_degrees(sheet, other))
    if len(set(zip(angles, cuts, strict=True))) == len(set(angles)):
        return {}  # it only goes along with the swept angle, as a measured position does with a commanded one
    is_polar = other.word == "phi" and angles.min() >= 0
    cut = sheet.noted_number("cut_deg")
    if cut is None and is_polar and len(set(cuts % 180)) == 1:
        cut = float(cuts[0] % 180)
    if cut is None or not (along := np.isclose(_wrapped(cuts - cut), 0)).any():
        listed = ", ".join(f"{each:g}" for each in np.unique(cuts)[:6])
        raise sheet.fault(
            f"holds several cuts, at '{other.name}' {listed}. Choose the one along the array with a line such as "
            f"'# cut_deg: {min(cuts, key=abs):g}'."
        )
    opposite = is_polar & np.isclose(_wrapped(cuts - cut - 180), 0)
    signs = {row.line: -1 for row, turned in zip(sheet.rows, opposite, strict=True) if turned}
    sheet.keep(along | opposite)
    sheet.remarks.append(f"the cut at {other.name} {cut:g}")
    return signs


def _angles_by_line(sheet: Sheet) -> dict[int, float]:
    """Keep the rows of one cut that lie in front of the array, and return their angles from broadside."""
    swept, *others = _angle_columns(sheet)
    signs = {line: sign for other in others for line, sign in _one_cut(sheet, swept, other).items()}
    angles = _degrees(sheet, swept) * [signs.get(row.line, 1) for row in sheet.rows]
    broadside = sheet.noted_number("broadside_deg")
    if broadside is None and angles.min() >= 0 and 90 < angles.max() <= 180:
        raise sheet.fault(
            f"the angles run from {angles.min():g} to {angles.max():g}, not from -90 to 90. Say where broadside is, "
            "with the line '# broadside_deg: 90' or '# broadside_deg: 0'."
        )
    angles = _wrapped(angles - (broadside or 0)).round(3) + 0.0
    by_line = {row.line: angle for row, angle in zip(sheet.rows, angles.tolist(), strict=True)}
    sheet.keep(in_front := np.abs(angles) <= 90)
    if not in_front.all():
        sheet.remarks.append(f"{(~in_front).sum()} rows behind the array left out")
    count = len(set(angles[in_front]))
    if not 2 <= count <= _MAX_ANGLES:
        raise InputError(f"{sheet.path}: has {count} angles from -90 to 90; a response needs 2 to {_MAX_ANGLES}")
    return by_line


def read_response(path: Path, elements: int) -> MeasuredResponse:
    sheet = read_sheet(path)
    keep_one_frequency(sheet)
    angle_of = _angles_by_line(sheet)
    if (size := len({angle_of[row.line] for row in sheet.rows}) * elements) > MAX_RESPONSE_VALUES:
        raise InputError(
            f"{path}: angles times elements is {size}; the limit is {MAX_RESPONSE_VALUES}. Use fewer angles."
        )
    by_angle: dict[float, list[Array]] = {}
    for row, values in zip(*values_of(sheet, elements, ADAR1000, may_be_taper=False), strict=True):
        if not 1e-30 < np.abs(values).max() < 1e30:
            raise row.fault("each row needs a response that is not zero")
        repeats = by_angle.setdefault(angle_of[row.line], [])
        # Repeats of an angle are averaged, once their common phases agree.
        repeats.append(values * np.exp(1j * np.angle(np.vdot(values, repeats[0]))) if repeats else values)
    angles = tuple(sorted(by_angle))
    values = np.array([np.mean(by_angle[angle], axis=0) for angle in angles])
    if not values.imag.any():
        raise sheet.fault("has no phases, and a response needs them. Add columns such as phase1_deg.")
    covered = f"{len(angles)} angles from {angles[0]:g} to {angles[-1]:g} degrees"
    announce(path, covered, f"{elements} elements", *sheet.remarks)
    return MeasuredResponse.of(angles, values)


class ResponseConditions(Conditions):
    """They stand in a response's first lines, as `# key: value`."""

    calibration: str | None = None
    """The digest of the calibration that was in use, or `none`."""
    calibration_name: str | None = None


def read_response_conditions(path: Path) -> ResponseConditions:
    """A spreadsheet may have quoted the lines, or padded them with delimiters."""
    notes = dict(re.findall(r'^"?# *(\w+): *(.*?)[",;\t ]*$', table_text(path) if is_text(path) else "", re.MULTILINE))
    if not notes.keys() >= {"format_version", "calibration"}:  # they are an early release's, or someone's comments
        return ResponseConditions()
    return validate(
        ResponseConditions, {key: notes[key] for key in notes.keys() & ResponseConditions.model_fields}, path
    )


def write_response(path: Path, angles_deg: list[float], values: Array, conditions: ResponseConditions) -> None:
    notes = [f"# {key}: {' '.join(str(value).split())}" for key, value in conditions if value is not None]
    names = ",".join(f"re{n},im{n}" for n in range(1, values.shape[1] + 1))
    rows = [
        ",".join(f"{x:.6g}" for x in (angle, *row.view(float))) for angle, row in zip(angles_deg, values, strict=True)
    ]
    write_atomically(path, "\n".join([*notes, f"angle_deg,{names}", *rows, ""]))
