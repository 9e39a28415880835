"""The rows of cells in a text, .xlsx or .npy file. Sizes are checked before anything large is read."""

import warnings
import zipfile
from contextlib import closing
from itertools import islice
from pathlib import Path

from phaser_drivers.errors import InputError
from phaser_drivers.text_files import MAX_TEXT_BYTES, Row, read_text, split_rows, trimmed
from phaser_testbed.storage.arrays import complex_array, read_arrays

MAX_LINES = 2**17  # a whole sphere in steps of a degree has half as many
_MAX_CELLS = 2**22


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
