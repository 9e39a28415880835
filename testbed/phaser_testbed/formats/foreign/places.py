"""Numbering a long table's elements by where they stand, and by their ports."""

import re

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.formats.foreign.columns import Column, Kind
from phaser_testbed.formats.foreign.sheet import Sheet
from phaser_testbed.formats.foreign.values import element_column, relabel


def keep_first_modes(sheet: Sheet, elements: int) -> None:
    """HFSS has a row for each port and mode, as Port1:2."""
    for column in sheet.of_kind(Kind.ELEMENT):
        names = [row.cell(column.index).rpartition(":") for row in sheet.rows]
        ports, is_first = {port for port, _, _ in names}, np.array([mode == "1" for *_, mode in names])
        if len(ports) == elements and all(mode.isdecimal() for *_, mode in names) and 0 < is_first.mean() < 1:
            sheet.keep(is_first)
            sheet.remarks.append("only mode 1 of each port")


def _ranks(places: Array) -> Array:
    """Count the lines of a grid. Places that differ by under a quarter of the widest gap are one line."""
    ordered = np.sort(places)
    gaps = np.diff(ordered)
    return np.searchsorted(ordered[1:][gaps > gaps.max(initial=0) / 4], places, "right")


def place_on_the_grid(sheet: Sheet, rows: int, columns: int) -> None:
    """Renumber the elements row by row, by their coordinates. The table's own first element chooses the corner."""
    varying = [each for each in sheet.of_kind(Kind.PLACE) if np.ptp(sheet.reals(each))]
    axes = sorted(varying, key=lambda column: column.word)
    if not axes or len({column.numbers for column in sheet.columns} - {()}) == rows * columns:
        return  # in a wide table they say where a beam was meant for
    ranks = [_ranks(sheet.reals(axis)) for axis in axes]
    counts, wanted = [int(rank.max()) + 1 for rank in ranks], [size for size in (columns, rows) if size > 1]
    if counts != wanted:
        found = " and ".join(f"{count} values of '{axis.name}'" for count, axis in zip(counts, axes, strict=True))
        raise sheet.fault(
            f"has {found}, but the array has {rows} row(s) of {columns}. The first is along a row. Check rows and "
            "columns in the bench, or remove those columns to go by the elements' numbers."
        )
    numbered, first = element_column(sheet, rows * columns), 0
    if numbered is not None:
        numbers = [[int(n[:9]) for n in re.findall(r"\d+", row.cell(numbered.index))] for row in sheet.rows]
        first = numbers.index(min(numbers))
    is_a_corner = all(rank[first] in (0, rank.max()) for rank in ranks)
    turned = [is_a_corner and rank[first] > 0 for rank in ranks]
    along, *down = (rank.max() - rank if turn else rank for rank, turn in zip(ranks, turned, strict=True))
    for column in sheet.of_kind(Kind.ELEMENT):
        relabel(sheet, column, Kind.PLACE)
    index = len(sheet.columns)
    sheet.columns.append(Column(" and ".join(axis.name for axis in axes), index, Kind.ELEMENT))
    for row, element in zip(sheet.rows, along + columns * sum(down), strict=True):
        row.cells.extend([*[""] * (index - len(row.cells)), str(element + 1)])
    corner = " and ".join(
        f"{'highest' if turn else 'lowest'} {axis.word}" for axis, turn in zip(axes, turned, strict=True)
    )
    sheet.remarks.append(f"placed by position with {axes[0].word} along a row, and element 1 at the {corner}")
