"""A table in a text, .xlsx or .npy file, with its notes, its column names and its rows told apart.

Sizes are checked before anything large is read.
"""

import logging
import re
import warnings
import zipfile
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice, zip_longest
from pathlib import Path
from statistics import mode

import numpy as np

from phaser_drivers.csv_files import Row, is_comment, parse_number, split_rows, trimmed
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.settings import plain
from phaser_drivers.text_files import MAX_TEXT_BYTES, read_text
from phaser_testbed.formats.foreign.arrays import complex_array, read_arrays
from phaser_testbed.formats.foreign.columns import Column, Kind, columns_of, is_unit

MAX_LINES = 2**17  # a whole sphere in steps of a degree has half as many
_MAX_CELLS = 2**22

_SPOILT_NUMBER = re.compile(r"[(\[]?[-+]?\d*[.,]\d.*|[-+]\d.*|\d+[-+]\d.*|#\S+")
_NOTE = re.compile(r"[#%]\W*(\w+) *[:=] *(.*)")
_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?) ?([a-z°]{1,3})")
_IN_CELLS = {
    "w": ("powers", 1), "mw": ("powers", 1e-3), "uw": ("powers", 1e-6), "kw": ("powers", 1e3),
    "v": ("amplitudes", 1), "mv": ("amplitudes", 1e-3), "uv": ("amplitudes", 1e-6), "db": ("db", 1), "dbm": ("db", 1),
    "deg": ("degrees", 1), "°": ("degrees", 1), "rad": ("degrees", 180 / np.pi),
    "m": ("metres", 1), "cm": ("metres", 1e-2), "mm": ("metres", 1e-3),
}  # fmt: skip
_KIND_OF_UNIT = {"powers": Kind.MAGNITUDE, "amplitudes": Kind.MAGNITUDE, "db": Kind.MAGNITUDE, "degrees": Kind.PHASE}

_log = logging.getLogger(__name__)


def _too_long(path: Path) -> InputError:
    return InputError(f"{path}: has over {MAX_LINES} lines, which is the limit. Keep one cut and one frequency.")


def is_text(path: Path) -> bool:
    return path.suffix.lower() not in (".xlsx", ".xlsm", ".npy")


def table_text(path: Path) -> str:
    feeds = returns = 0
    try:
        with path.open("rb") as file:
            for _ in range(MAX_TEXT_BYTES >> 20):
                block = file.read(2**20)
                feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
                if max(feeds, returns) > MAX_LINES:
                    raise _too_long(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    return read_text(path)


def _workbook_rows(path: Path) -> list[Row]:
    """Return the first sheet that holds anything. Formulas give the values that were saved with them."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
            raise InputError(f"{path}: unpacks to over the limit of {MAX_TEXT_BYTES >> 20} MiB. Keep only the table.")
    with closing(load_workbook(path, read_only=True, data_only=True, keep_links=False)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # a stated size can be wrong, or count cells that are only formatted
            rows, count = [], 0
            for line, values in enumerate(islice(sheet.values, MAX_LINES + 1), 1):
                if line > MAX_LINES or (count := count + len(values)) > _MAX_CELLS:
                    raise _too_long(path)
                if cells := trimmed(["" if value is None else str(value) for value in values]):
                    rows.append(Row(path, line, cells))
            if rows:
                return rows
    return []


def _array_rows(path: Path) -> list[Row]:
    (array,) = read_arrays(path).values()
    if array.ndim != 2 or len(array) > MAX_LINES or array.size > _MAX_CELLS:
        raise InputError(f"{path}: is {array.shape}. A table has two axes, and at most {_MAX_CELLS} values.")
    numbers = complex_array(path, "the array", array).tolist()
    return [Row(path, line, list(map(str, row))) for line, row in enumerate(numbers, 1)]


def rows_of(path: Path) -> list[Row]:
    """Return every row that is not empty, comments included."""
    if is_text(path):
        return split_rows(table_text(path), path, comments=True)
    if path.suffix.lower() == ".npy":
        return _array_rows(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it leaves out
            return _workbook_rows(path)
    except InputError:
        raise
    except Exception as error:  # the library raises whatever the damage happens to cause
        raise InputError(f"{path}: cannot be read as a workbook ({str(error)[:80]}). Save it as CSV.") from error


@dataclass
class Sheet:
    path: Path
    columns: list[Column]
    rows: list[Row]
    notes: dict[str, str]
    """Its `# key: value` lines, which settle what the names leave open."""
    remarks: list[str] = field(default_factory=list)
    """How it has been read so far."""

    def fault(self, message: str) -> InputError:
        return self.rows[0].fault(message)

    def of_kind(self, *kinds: Kind) -> list[Column]:
        return [column for column in self.columns if column.kind in kinds]

    def reals(self, column: Column) -> Array:
        return np.array([row.real(column.index) for row in self.rows])

    def keep(self, wanted: Array) -> None:
        self.rows = [row for row, keep in zip(self.rows, wanted, strict=True) if keep]

    def noted_number(self, key: str) -> float | None:
        """Return None for a note that is absent or no number, since it may be someone's comment."""
        value = parse_number(re.sub(r"[a-z° ]+$", "", self.notes.get(key, "")))
        return None if value is None or not np.isfinite(value) else value.real


@lru_cache(maxsize=64)
def _say_once(message: str, file: Path, changed_ns: int) -> None:
    _log.info("%s", message)


def announce(path: Path, *remarks: str) -> None:
    """Say how a file was read: once, however often a command reads it."""
    _say_once(f"Read {path}: {', '.join(dict.fromkeys(remarks))}.", path.resolve(), path.stat().st_mtime_ns)


def _numbers_in(cells: list[str]) -> int:
    """Count the cells that are numbers, or were meant to be. A lone I or j is a name."""
    words = (cell for cell in cells if cell.lower() not in ("i", "j"))
    return sum(parse_number(cell) is not None or bool(_SPOILT_NUMBER.fullmatch(cell)) for cell in words)


def _is_mostly_numbers(cells: list[str]) -> bool:
    return 2 * _numbers_in(cells) > sum(map(bool, cells))


def _names_in(row: Row) -> list[str]:
    """Return a row as column names. Where spaces part the columns, they also stand in names: `Abs(Phi )[dBi ]`."""
    first, *rest = row.cells
    if is_comment(row.cells):
        first = first.lstrip("#% ")
    names = [first] if first or not row.spaced else []
    for cell in rest:
        is_open = names and len(re.findall(r"[(\[]", names[-1])) > len(re.findall(r"[)\]]", names[-1]))
        if row.spaced and names and (is_open or cell.startswith(("(", "["))):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _known_names(row: Row) -> int:
    return sum(column.kind != Kind.OTHER or bool(column.numbers) for column in columns_of(_names_in(row)))


def _could_head(row: Row, width: int) -> bool:
    names = _names_in(row)
    if len(names) < width or _numbers_in(names):
        return False
    if not is_comment(row.cells):
        return len(names) == width or not row.spaced
    return len(names) == width and 2 * _known_names(row) > width


def _is_pandas_header(first: Row, rest: list[Row]) -> bool:
    """Pandas heads unnamed columns 0, 1, 2, ... Over real numbers that could as well be data."""
    cells = first.cells[1:] if not first.cells[0] else first.cells
    if len(cells) < 3 or not rest or cells not in ([str(n + start) for n in range(len(cells))] for start in (0, 1)):
        return False
    if first.cells[0] and not (cells[0] == "0" and any("j" in cell for cell in rest[0].cells)):
        raise first.fault(
            "counts up, so it could be a header or a row of data. Delete it if it is a header. Otherwise put names "
            "above it, such as w1, w2, ..."
        )
    return True


def _names_and_data(rows: list[Row], body: list[Row]) -> tuple[list[str], list[Row]]:
    width = mode(len(row.cells) for row in body[-20:][::-1] if _numbers_in(row.cells))
    heads: list[Row] = []
    for row in rows:
        if _could_head(row, width):
            heads.append(row)
        elif not is_comment(row.cells) and _numbers_in(row.cells):
            is_whole = len(row.cells) >= width
            if (heads and not is_comment(heads[-1].cells)) or (is_whole and (heads or _is_mostly_numbers(row.cells))):
                break
    heads = [head for head in heads if not is_comment(head.cells)] or heads
    if not heads:  # what stands above the data is a title only if it is narrower, and not mostly numbers
        is_data = (
            _is_mostly_numbers(row.cells) or (len(row.cells) >= width and _numbers_in(row.cells)) for row in body
        )
        data = body[next((n for n, found in enumerate(is_data) if found), 0) :]
        if _is_pandas_header(data[0], data[1:]):
            return [f"w{cell}" if cell else "" for cell in data[0].cells], data[1:]
        return [], data
    if len(heads) > 1 and all(map(is_unit, units := _names_in(heads[-1]))):
        head = heads[-1]
        names = [f"{name} [{unit}]" for name, unit in zip_longest(_names_in(heads[-2]), units, fillvalue="")]
    else:  # words below the best header are spoilt data
        head = max(reversed(heads), key=_known_names)
        names = _names_in(head)
    return names, [row for row in body if row.line > head.line]


def _quantity(cell: str) -> tuple[float, str] | None:
    match = _QUANTITY.fullmatch(plain(cell))
    if match is None or match[2] not in _IN_CELLS or (number := parse_number(match[1])) is None:
        return None
    unit, factor = _IN_CELLS[match[2]]
    return number.real * factor, unit


def _take_out_units(body: list[Row]) -> dict[int, str]:
    """Leave plain numbers in the columns whose values carry units, as 0.5W and 45deg. Return each one's unit."""
    units = {index: found[1] for row in body[-1:] for index, cell in enumerate(row.cells) if (found := _quantity(cell))}
    for index in units:
        cells = [(row, found) for row in body if (found := _quantity(row.cell(index)))]
        units[index] = next((unit for _, (number, unit) in cells if number), units[index])
        if bare := next((row for row in body if row.line > cells[0][0].line and parse_number(row.cell(index))), None):
            raise bare.fault(f"column {index + 1} has no unit here, and has one in other rows. Add it.")
        for row, (number, unit) in cells:
            if (number or unit == "db") and unit != units[index]:
                raise row.fault(f"column {index + 1} mixes {units[index]} and {unit}. Give all in one of them.")
            row.cells[index] = repr(number)
    return units


def read_sheet(path: Path) -> Sheet:
    rows = [row for row in rows_of(path) if not all(set(cell) <= set("-=_") for cell in row.cells)]
    comments = [row for row in rows if is_comment(row.cells)]
    body = [row for row in rows if not is_comment(row.cells)]
    units = _take_out_units(body)
    if not any(_numbers_in(row.cells) for row in body[-20:]):
        raise InputError(f"{path}: holds no rows of numbers")
    names, data = _names_and_data(rows, body)
    if not data:
        raise InputError(f"{path}: holds no rows of numbers below its column names")
    width = len(names or data[0].cells)
    for row in data:
        if len(row.cells) > width or (not names and len(row.cells) < width):
            other = "the header" if names else f"line {data[0].line}"
            raise row.fault(f"has {len(row.cells)} values, but {other} has {width}")
    columns = columns_of(names) or [Column(f"column {n + 1}", n, Kind.OTHER) for n in range(width)]
    for index, unit in units.items():
        kind = columns[index].kind if columns[index].kind != Kind.OTHER else _KIND_OF_UNIT.get(unit, Kind.OTHER)
        columns[index] = replace(columns[index], kind=kind, unit=unit)
    notes = {note[1]: note[2] for row in comments if (note := _NOTE.fullmatch(plain(" ".join(row.cells))))}
    left_out = [row.line for row in comments if len(row.cells) >= width and _is_mostly_numbers(_names_in(row))]
    remarks = [f"{len(left_out)} commented row(s) left out, from line {left_out[0]}"] if left_out else []
    return Sheet(path, columns, data, notes, remarks)
