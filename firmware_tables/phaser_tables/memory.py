"""Block RAM images, for `$readmemh` and for Xilinx's tools. Each shifter of each position is one 32-bit word."""

import re

import numpy as np

from phaser_drivers.array import PHASER_ARRAY
from phaser_drivers.ndarray import Array
from phaser_tables.comments import bank_remarks, noted_kind, noted_table, read_notes, remarks
from phaser_tables.table import Bank, Kind, Table, check_version, codes_of

_VECTOR = re.compile(r"^\s*memory_initialization_vector\s*=", re.IGNORECASE | re.MULTILINE)
_RADIX = re.compile(r"^\s*memory_initialization_radix\s*=\s*(\d+)\s*;", re.IGNORECASE | re.MULTILINE)
_WORD = re.compile(r"[0-9A-Fa-f]{8}")
_LAYOUT = re.compile(r"bank (\w+): address = (\d+) x position", re.IGNORECASE)


def _in_word_order(records: Array, kind: Kind) -> Array:
    """A plain shifter's phase code has its high byte first in a word. The same swap undoes that."""
    return records[..., [1, 0, 2, 3]] if kind == "ideal" else records


def _contents(table: Table, bank: Bank) -> tuple[list[str], list[str]]:
    fields = "phase (16 bits), gain, enable" if bank.kind == "ideal" else "gain, I, Q, enable"
    layout = f"bank {bank.name}: address = {bank.codes.shape[1]} x position + shifter; word = {fields}"
    words = _in_word_order(bank.records(), bank.kind).tobytes().hex(" ", 4).upper().split()
    return [*remarks(table, table.record_version), layout, *bank_remarks(table, bank)], words


def write_mem(table: Table, bank: Bank) -> str:
    comments, words = _contents(table, bank)
    return "".join(f"// {comment}\n" for comment in comments) + "\n".join(words) + "\n"


def write_coe(table: Table, bank: Bank) -> str:
    comments, words = _contents(table, bank)
    vector = "memory_initialization_radix=16;\nmemory_initialization_vector=\n" + ",\n".join(words) + ";\n"
    return "".join(f"; {comment}\n" for comment in comments) + vector


def is_coe(text: str) -> bool:
    return _VECTOR.search(text) is not None


def is_mem(text: str) -> bool:
    first = text.lstrip().partition("\n")[0].strip()
    return first.startswith("//") or _WORD.fullmatch(first) is not None


def _table(comments: list[str], lines: list[tuple[int, str]]) -> Table:
    """Without our comments, the words are taken to be for a Phaser's receive array."""
    notes, words = read_notes(comments), []
    check_version(int(notes.get("format_version", 1)), newest=2)
    for number, line in lines:
        for word in line.split():
            if not _WORD.fullmatch(word):
                raise ValueError(f"line {number} holds {word[:20]!a}, which is not a word of eight hex digits")
            words.append(word)
    layout = next(filter(None, (_LAYOUT.match(comment.strip()) for comment in comments)), None)
    name, shifters = (layout[1].lower(), int(layout[2])) if layout else ("rx", PHASER_ARRAY.shifters)
    if not words or not shifters or len(words) % shifters:
        raise ValueError(f"its {len(words)} words do not make whole positions of {shifters} shifters")
    records = np.frombuffer(bytes.fromhex("".join(words)), np.uint8).reshape(-1, shifters, 4)
    kind = noted_kind(notes) if records[..., :3].any() else "switch"
    return noted_table(notes | {"kind": kind}, name, codes_of(_in_word_order(records, kind), kind))


def read_mem(text: str) -> Table:
    parts = [line.partition("//") for line in text.split("\n")]
    return _table([comment for _, _, comment in parts if comment], [(n, part[0]) for n, part in enumerate(parts, 1)])


def read_coe(text: str) -> Table:
    if (radix := _RADIX.search(text)) is None or int(radix[1]) != 16:
        raise ValueError("its memory_initialization_radix must be 16")
    head, vector = _VECTOR.split(text, maxsplit=1)
    if ";" not in vector:
        raise ValueError("its vector does not end in a semicolon, so the end is missing")
    comments = [line.strip()[1:] for line in head.split("\n") if line.strip().startswith(";")]
    lines = vector.partition(";")[0].replace(",", " ").split("\n")
    return _table(comments, list(enumerate(lines, head.count("\n") + 1)))
