"""Rows of numbers as people save them: any usual delimiter, and way of writing a number."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

from phaser_drivers.errors import InputError
from phaser_drivers.settings import plain

_PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?]|#{6,})")


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: list[str]
    spaced: bool = False
    """Whether spaces part its cells."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: int) -> complex:
        cell = self.cell(column)
        value = parse_number(cell)
        if value is None or not math.isfinite(abs(value.real) + abs(value.imag)):
            raise self.fault(f"column {column + 1} holds '{cell[:40]}', which is not a finite number")
        return value

    def real(self, column: int) -> float:
        if (value := self.number(column)).imag:
            raise self.fault(f"column {column + 1} must be a real number, not {value}")
        return value.real


def parse_number(cell: str) -> complex | None:
    """Read 1.5, 1,5, 0x1F, 1+2j, MATLAB's 1 + 2i or a spreadsheet's negative (1.5). Return None for all else."""
    if _PLAIN_NUMBER.fullmatch(cell):  # nearly every cell, and ten times as fast
        return complex(cell)
    text = re.sub(r"\s*([+-])\s*", r"\1", plain(cell).lstrip("'")).replace(",", ".").replace("+-", "-")
    text = re.sub(r"^\(([\d.]+(?:e[+-]?\d+)?)\)$", r"-\1", text)
    try:
        return (
            None
            if "_" in text
            else complex(int(text, 16) if text.startswith("0x") else re.sub(r"\*?i(?=\)?$)", "j", text))
        )
    except (ValueError, OverflowError):
        return None


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's `#N/A` stands where a number should, so its row is data."""
    is_error = len(cells) > 1 and _SPREADSHEET_ERROR.fullmatch(cells[0])
    return cells[0].startswith(("#", "%")) and not is_error


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(text: str, delimiter: str, path: Path, comments: bool) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            if (cells := trimmed(cells)) and (comments or not is_comment(cells)):
                rows.append(Row(path, reader.line_num, cells, delimiter == " "))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not a table ({error})") from error
    return rows


def split_rows(text: str, path: Path, comments: bool = False) -> list[Row]:
    """Return the rows that are not empty. A comma is the delimiter only if nothing else is."""
    lines = [line for line in re.sub(r'"[^"]*"', "x", text).split("\n") if line.strip() and line[0] not in "#%"]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line.strip() for line in lines[-20:]) >= max(len(lines[-20:]), 1):
            return _split(text, delimiter, path, comments)
    return _split(text, " ", path, comments)
