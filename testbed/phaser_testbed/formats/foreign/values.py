"""A sheet's complex numbers, with a column for each element, whether the sheet is wide or long."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from phaser_drivers.codebook import Codebook
from phaser_drivers.csv_files import Row, parse_number
from phaser_drivers.ndarray import Array
from phaser_testbed.formats.foreign.columns import (
    MAGNITUDE_UNITS,
    PARTS,
    PHASE_UNITS,
    POWER_WORDS,
    SAID,
    UNITS,
    Column,
    Kind,
    amplitudes,
    evident_magnitude_unit,
    evident_phase_unit,
    of_bare_numbers,
    phasors,
)
from phaser_testbed.formats.foreign.sheet import Sheet

_DRIFT = 1e-3  # what a free-running source does, and no array can tell

Parts = dict[Kind, list[Column]]
"""The columns of each part, in the order of their elements."""


def _by_part(columns: list[Column]) -> Parts:
    parts: Parts = defaultdict(list)
    for column in sorted(columns, key=lambda column: column.numbers):
        parts[column.kind].append(column)
    return dict(parts)


def _of_one_field(sheet: Sheet, columns: list[Column], count: int | None) -> list[Column]:
    """Choose among several sets of columns, such as a solver's polarisations."""
    families: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        families[column.family].append(column)
    whole = [
        name
        for name, family in families.items()
        for kind, part in _by_part(family).items()
        if kind in (Kind.PHASE, Kind.IMAGINARY) and len(part) == (count or len(part))
    ]
    most = max(map(len, _by_part(columns).values()))
    if len(families) == 1 or not whole or most == (count or len({column.numbers for column in columns})):
        return columns
    told = sheet.notes.get("field")
    chosen = [name for name in dict.fromkeys(whole) if len(set(whole)) == 1 or name == told]
    if len(chosen) != 1:
        raise sheet.fault(
            f"holds several fields: {', '.join(dict.fromkeys(whole))}. Choose one with the line '# field: {whole[0]}'."
        )
    sheet.remarks.append(f"field '{chosen[0]}'")
    return families[chosen[0]]


def _named_parts(sheet: Sheet, count: int | None) -> Parts:
    columns = sheet.of_kind(*PARTS)
    numbered = [column for column in columns if column.numbers]
    if count and len(sheet.of_kind(Kind.OTHER)) >= count > len(numbered):
        return {}  # a level or a phase of the whole row, beside bare numbers
    if count and numbered and all(len(part) % count == 0 for part in _by_part(numbered).values()):
        columns = numbered
    parts = _by_part(_of_one_field(sheet, columns, count)) if columns else {}
    if Kind.REAL in parts or Kind.IMAGINARY in parts:
        parts = {kind: parts.get(kind, []) for kind in (Kind.REAL, Kind.IMAGINARY)}
    if len({tuple(column.numbers for column in part) for part in parts.values()}) > 1 or any(
        len(part) != (count or len(part)) or len({(each.numbers, each.family) for each in part}) < len(part)
        for part in parts.values()
    ):
        found = " and ".join(f"{len(part)} {kind.name.lower()}" for kind, part in parts.items())
        raise sheet.fault(
            f"has {found} column(s), but needs one of each for {f'each of {count} elements' if count else 'a row'}. "
            "Number them, as re1, im1, re2, ..., or give a row for each element and a column named element."
        )
    return parts


def _unit(sheet: Sheet, column: Column, evident: str | None, allowed: tuple[str, ...]) -> str:
    told = [word for word in re.findall(r"\w+", sheet.notes.get("values", "")) if word in allowed]
    unit = next((unit for unit in (column.unit, *told, evident) if unit in allowed), None)
    if unit is None:
        raise sheet.fault(
            f"column '{column.name}' has no unit, and could be {' or '.join(allowed)}. Add the unit to its name, as "
            f"{column.name}_{allowed[0]}, or add the line '# values: {allowed[0]}'."
        )
    return unit


def _of_parts(sheet: Sheet, parts: Parts, elements: int, book: Codebook) -> Array:
    numbers = {kind: np.array([sheet.reals(column) for column in part]) for kind, part in parts.items()}
    if Kind.REAL in parts:
        sheet.remarks.append("real and imaginary parts")
        return (numbers[Kind.REAL] + 1j * numbers[Kind.IMAGINARY]).T
    values = np.ones(next(iter(numbers.values())).shape, complex)
    if Kind.MAGNITUDE in parts:
        evident = evident_magnitude_unit(numbers[Kind.MAGNITUDE], parts[Kind.MAGNITUDE][0])
        for n, column in enumerate(parts[Kind.MAGNITUDE]):
            unit = _unit(sheet, column, evident, MAGNITUDE_UNITS)
            unit = "powers" if unit == "amplitudes" and column.word in POWER_WORDS else unit
            source = f"{sheet.path}, column '{column.name}'"
            values[n] *= amplitudes(numbers[Kind.MAGNITUDE][n], unit, book, source, column.word)
            sheet.remarks.append(SAID.get(unit, "gain codes"))
    if Kind.PHASE in parts:
        evident = evident_phase_unit(numbers[Kind.PHASE], elements, book)
        for n, column in enumerate(parts[Kind.PHASE]):
            unit = _unit(sheet, column, evident, PHASE_UNITS)
            values[n] *= phasors(numbers[Kind.PHASE][n], unit, book, f"{sheet.path}, column '{column.name}'")
            sheet.remarks.append(SAID.get(unit, "phase codes"))
    return values.T


def _counts_the_rows(sheet: Sheet, column: Column) -> bool:
    numbers = [parse_number(row.cell(column.index)) for row in sheet.rows]
    return any(numbers == list(range(start, start + len(numbers))) for start in (0, 1))


def _bare_columns(sheet: Sheet, count: int | None) -> list[Column]:
    """Return the columns of plain numbers: `count` of them, or in a long table as many as there are."""
    others = sheet.of_kind(Kind.OTHER)
    numbered = [column for column in others if column.numbers]
    if len(numbered) == count:
        is_one_family = len({column.family for column in numbered}) == 1
        return sorted(numbered, key=lambda column: column.numbers) if is_one_family else numbered
    if len(others) != count:
        others = [each for each in others if any(parse_number(row.cell(each.index)) is not None for row in sheet.rows)]
    if count and len(others) == count + 1 and _counts_the_rows(sheet, others[0]):
        sheet.remarks.append(f"{others[0].name} as an index")
        return others[1:]
    if not others or len(others) != (count or len(others)):
        raise sheet.fault(
            f"has {len(others)} values, but the array has {count or 'more'} elements. Give a complex number for each "
            "element, or name the columns: re1, im1, re2, ..., or element, gain_db, phase_deg."
        )
    return others


def _numbers(sheet: Sheet, count: int | None, elements: int, book: Codebook) -> tuple[Array, bool]:
    """Return (rows, columns) values, and whether they are bare numbers whose meaning is still open."""
    if parts := _named_parts(sheet, count):
        used, values = [column for part in parts.values() for column in part], _of_parts(sheet, parts, elements, book)
    else:
        used = _bare_columns(sheet, count)
        values = np.array([[row.number(column.index) for column in used] for row in sheet.rows])
    taken = {column.index for column in used}
    if unused := [each.name for each in sheet.of_kind(*PARTS, Kind.OTHER) if each.index not in taken]:
        sheet.remarks.append(f"leaving out {', '.join(unused[:4])}{' and more' if len(unused) > 4 else ''}")
    return values, not parts


def element_column(sheet: Sheet, elements: int) -> Column | None:
    """Return the column that makes a table long, if it has one. In a wide table, a `channel` is only a label."""
    named = sheet.of_kind(Kind.ELEMENT)
    fitting = [each for each in named if len({row.cell(each.index) for row in sheet.rows}) == elements]
    is_wide = len({column.numbers for column in sheet.columns} - {()}) == elements
    return next(iter(fitting if fitting or is_wide else named), None)


def _gathered(sheet: Sheet, element: Column, values: Array, elements: int) -> tuple[list[Row], Array]:
    """Gather the rows that share their labels. An element that comes again starts another group."""
    names = [row.cell(element.index) for row in sheet.rows]
    order = sorted(set(names), key=lambda name: ([int(n[:9]) for n in re.findall(r"\d+", name)], name))
    if len(order) != elements or "" in order:
        raise sheet.fault(f"column '{element.name}' names {len(order)} elements, but the array has {elements}")
    if not all(name.isdecimal() for name in order):
        sheet.remarks.append(f"elements from {order[0]!a:.40} to {order[-1]!a:.40}")
    labels = sheet.of_kind(Kind.BEAM, Kind.STEER, Kind.ANGLE, Kind.FREQUENCY)
    labels = [each for each in labels if not _counts_the_rows(sheet, each)]
    groups: dict[object, dict[str, int]] = defaultdict(dict)
    seen: Counter[object] = Counter()
    key = ("",) * len(labels)
    for n, (row, name) in enumerate(zip(sheet.rows, names, strict=True)):
        key = tuple(row.cell(each.index) or above for each, above in zip(labels, key, strict=True))  # merged cells
        groups[key, seen[key, name]][name] = n
        seen[key, name] += 1
    firsts = [sheet.rows[min(group.values())] for group in groups.values()]
    for first, group in zip(firsts, groups.values(), strict=True):
        if missing := [name for name in order if name not in group]:
            raise first.fault(f"the rows that start here lack element {missing[0]}")
    table = values[np.array([[group[name] for name in order] for group in groups.values()])]
    # Several sets of columns are as many beams.
    return [first for first in firsts for _ in values.T], table.swapaxes(1, 2).reshape(-1, elements)


def values_of(sheet: Sheet, elements: int, book: Codebook, may_be_taper: bool) -> tuple[list[Row], Array]:
    """Return (beams or angles, elements) complex values, and the row at which each starts."""
    element = element_column(sheet, elements)
    values, is_bare = _numbers(sheet, None if element else elements, elements, book)
    rows = sheet.rows
    if element:
        rows, values = _gathered(sheet, element, values, elements)
        sheet.remarks.append("a row for each element")
    if is_bare:
        told = told if (told := sheet.notes.get("values")) in UNITS else None
        values, how = of_bare_numbers(values, told, may_be_taper, book, f"{sheet.path}, line {rows[0].line}")
        sheet.remarks.append(how)
    return rows, values


def relabel(sheet: Sheet, column: Column, kind: Kind) -> Column:
    sheet.columns[column.index] = replace(column, kind=kind)
    return sheet.columns[column.index]


def keep_one_frequency(sheet: Sheet) -> None:
    for column in sheet.of_kind(Kind.FREQUENCY):
        if len({row.cell(column.index) for row in sheet.rows} - {""}) <= 1:
            continue
        found, wanted = sheet.reals(column), sheet.noted_number("frequency")
        if np.ptp(found) < _DRIFT * found.max():
            continue
        if wanted is None or not (same := np.isclose(found, wanted, rtol=1e-6)).any():
            listed = ", ".join(f"{each:.10g}" for each in np.unique(found)[:6])
            raise sheet.fault(
                f"column '{column.name}' holds several frequencies: {listed}. Choose one with the line "
                f"'# frequency: {found[0]:.10g}'."
            )
        sheet.keep(same)
        sheet.remarks.append(f"{column.name} {wanted:.10g}")
