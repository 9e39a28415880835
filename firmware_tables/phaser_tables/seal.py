"""`table_crc32`: one checksum over all that firmware reads in a text format, however the file was saved again."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

from phaser_drivers.csv_files import parse_number
from phaser_tables.table import Table

KEY = "table_crc32"
_FREE_TEXT = ("name", "experiment", "calibration", "comment")
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0", "none": ""}


@lru_cache(maxsize=4096)
def _plainly(word: str) -> str:
    number = parse_number(word := _TRUTH.get(word.lower(), word.lower().removeprefix("'")))
    return word if number is None else f"{number.real + 0:.11g},{number.imag + 0:.11g}"


def crc_of(values: Iterable[object]) -> int:
    """Numbers count by their value, and words whatever their case."""
    return zlib.crc32("|".join(" ".join(map(_plainly, str(value).split())) for value in values).encode())


def seal(table: Table, contents: int) -> str:
    """`contents` is the format's own checksum of what it holds beside the facts and the codes."""
    facts = [f"{key} {value}" for key, value in sorted(table.about.items()) if key not in _FREE_TEXT]
    for bank in table.banks:
        shape = f"{bank.name} {bank.kind} {bank.elements} {bank.chains} {bank.spacing_wavelengths:.6f}"
        facts += [shape, *(f"{chip} {channel}" for chip, channel in bank.wiring), str(bank.crc32())]
    return f"0x{crc_of([*facts, contents]):08X}"


def checked(table: Table, notes: Mapping[str, object], contents: int, has_crc32: bool, digital: bool = True) -> Table:
    """Refuse a table that does not match its seal. One with no seal says what could not be checked.

    Emptying a bank's own crc32 is how a user owns up to an edit.
    """
    if not has_crc32 or not notes.get(KEY):
        parts = ["codes"] * (not has_crc32) + ["digital weights"] * digital
        return replace(table, unchecked=(*parts, "slot order", "element map", "angles and frequencies"))
    if crc_of([notes[KEY]]) != crc_of([seal(table, contents)]):
        raise ValueError(
            f"it does not match its {KEY}. The codes are sound, so a weight, a slot, the element map, an angle or "
            f"another value has changed. If you edited it on purpose, delete {KEY}"
        )
    return table
