"""The `key: value` comments through which text formats describe themselves."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from phaser_drivers.array import PHASER_ARRAY, chip_wiring
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import NOMINAL_FREQUENCY_HZ
from phaser_tables.seal import KEY, checked, crc_of, seal
from phaser_tables.table import Bank, Kind, Table

Notes = Mapping[str, str]

_SUMMED = "summed with equal weights"
_BREAKS_A_LINE = ("Cc", "Cs", "Zl", "Zp")
_TURNS_TEXT_ROUND = re.compile("[\u200e\u200f\u202a-\u202e\u2066-\u2069]")


def one_line(text: str) -> str:
    """Return text as it is, but for what could end a line or hide what follows."""
    kept = (" " if unicodedata.category(letter) in _BREAKS_A_LINE else letter for letter in text)
    return _TURNS_TEXT_ROUND.sub("", "".join(kept))


def remarks(table: Table, version: int) -> list[str]:
    return [f"format_version: {version}", *(one_line(f"{key}: {value}") for key, value in table.about.items())]


def array_remark(bank: Bank) -> str:
    return f"{bank.elements} elements, {bank.chains} chains, {bank.spacing_wavelengths:.6f} wavelengths apart"


def _is_summed(bank: Bank) -> bool:
    digital = bank.digital
    return bool(bank.chains > 1 and digital is not None and digital.shape[1] == 1 and np.all(digital == 1))


def _contents(table: Table, bank: Bank) -> int:
    return crc_of([_is_summed(bank), *table.order.ravel().tolist()])


def bank_remarks(table: Table, bank: Bank) -> list[str]:
    """Return what a format that holds only one bank's records must say in words."""
    return [
        f"bank: {bank.name}",
        *[f"kind: {bank.kind}"] * (bank.kind != "adar1000"),
        f"array: {array_remark(bank)}",
        *[f"chains: {_SUMMED}"] * _is_summed(bank),
        f"wiring: {' '.join(f'{chip}:{channel}' for chip, channel in bank.wiring)}".strip(),
        f"slots: {' '.join(f'{rx}:{tx}' for rx, tx in table.order.tolist())}".strip(),
        f"crc32: 0x{bank.crc32():08X}",
        f"{KEY}: {seal(replace(table, banks=(bank,)), _contents(table, bank))}",
    ]


def read_notes(comments: Iterable[str]) -> dict[str, str]:
    notes: dict[str, str] = {}
    for comment in comments:
        key, _, value = comment.partition(":")
        notes.setdefault(key.strip().lower(), value.strip())
    return notes


def noted_kind(notes: Notes) -> Kind:
    kinds: dict[str, Kind] = {"adar1000": "adar1000", "ideal": "ideal", "switch": "switch"}
    if (kind := notes.get("kind", "adar1000").lower()) not in kinds:
        raise ValueError("its kind must be adar1000, ideal or switch")
    return kinds[kind]


def noted_wiring(notes: Notes, shifters: int = PHASER_ARRAY.shifters) -> tuple[tuple[str, int], ...]:
    """Without the comment, eight shifters are taken for a Phaser's."""
    if wiring := tuple((chip.upper(), int(n)) for chip, n in re.findall(r"(\S+):(\d)", notes.get("wiring", ""))):
        return wiring
    if noted_kind(notes) != "adar1000":
        return ()
    return PHASER_ARRAY.wiring if shifters == PHASER_ARRAY.shifters else chip_wiring(shifters)


def noted_array(remark: str | None, notes: Notes, shifters: int, chains: int) -> tuple[int, int, float]:
    """Return the elements, chains and spacing. The first release left them out of some formats: a Phaser's stand in."""
    if remark is None:
        phaser = PHASER_ARRAY.at(float(notes.get("frequency_hz", NOMINAL_FREQUENCY_HZ)))
        return shifters, chains, phaser.spacing_wavelengths
    elements, stated_chains, spacing = re.findall(r"-?[\d.]+", remark)
    return int(elements), int(stated_chains), float(spacing)


def noted_table(notes: Notes, name: str, codes: Array) -> Table:
    """Return the table of one bank's codes, as its comments describe it."""
    positions, shifters = codes.shape
    is_a_phaser = name == "rx" and shifters == PHASER_ARRAY.shifters
    elements, chains, spacing = noted_array(
        notes.get("array"), notes, shifters, PHASER_ARRAY.chains if is_a_phaser else 1
    )
    bank = Bank(name, noted_kind(notes), elements, chains, spacing, noted_wiring(notes, shifters), codes)
    crc32 = notes.get("crc32")
    if crc32 and crc32.lower().removeprefix("0x").zfill(8) != f"{bank.crc32():08x}":
        raise ValueError(
            f"its {positions} positions do not match the crc32 comment: a byte has changed, or the end is missing. If "
            "you edited it on purpose, delete that comment"
        )
    if notes.get("chains", "").lower() == _SUMMED and chains <= shifters:
        bank = replace(bank, digital=np.ones((positions, 1, chains), complex))
    in_turn = [(n, 0) if name == "rx" else (0, n) for n in range(positions)]
    pairs = re.findall(r"(\d+):(\d+)", notes["slots"]) if "slots" in notes else in_turn
    table = Table.described([bank], np.array(pairs, int).reshape(-1, 2), notes)
    if "array" not in notes:
        table = replace(table, assumed=f"{elements} elements, {spacing:.3f} wavelengths apart as on a Phaser")
    return checked(table, notes, _contents(table, bank), bool(crc32), digital=False)
