"""The binary image. Everything is little-endian and aligned to four bytes."""

import json
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from phaser_tables.table import Bank, Kind, Table, check_version, codes_of

MAGIC = b"PHTB"
_HEADER = struct.Struct("<4sHHII")  # magic, version, banks, slots, length of the whole image
_BANK = struct.Struct("<8sBBBBHHIf")  # name, kind, chains, outputs, phase bits, elements, shifters, positions, spacing
_WIRE = struct.Struct("<15sB")
_WORD = struct.Struct("<I")
_KINDS: tuple[Kind, ...] = ("adar1000", "switch", "ideal")


def _sealed(data: bytes) -> bytes:
    return data + _WORD.pack(zlib.crc32(data))


def _bank_parts(bank: Bank) -> Iterator[bytes]:
    positions, shifters = bank.codes.shape
    digital = np.zeros((positions, 0, bank.chains)) if bank.digital is None else bank.digital
    phase_bits = bank.codebook.phase_bits if bank.kind == "ideal" else 0
    yield _BANK.pack(
        bank.name.encode(), _KINDS.index(bank.kind), bank.chains, digital.shape[1], phase_bits, bank.elements, shifters,
        positions, round(bank.spacing_wavelengths, 12),
    )  # fmt: skip
    yield from (_WIRE.pack(chip.encode(), channel) for chip, channel in bank.wiring or [("", 0)] * shifters)
    yield from (_sealed(r.tobytes() + d.tobytes()) for r, d in zip(bank.records(), digital.astype("<c8"), strict=True))


def write_image(table: Table) -> bytes:
    text = json.dumps(table.about).encode()
    text += b" " * (-len(text) % 4)
    parts = [part for bank in table.banks for part in _bank_parts(bank)]
    parts += [table.order.astype("<u2").tobytes(), _WORD.pack(len(text)), text]
    length = _HEADER.size + sum(map(len, parts)) + _WORD.size
    return _sealed(
        b"".join([_HEADER.pack(MAGIC, table.record_version, len(table.banks), len(table.order), length), *parts])
    )


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0

    def take(self, size: int) -> bytes:
        if self.offset + size > len(self.data):
            raise ValueError(f"{size} bytes are needed at offset {self.offset}, but it ends at {len(self.data)}")
        self.offset += size
        return self.data[self.offset - size : self.offset]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))


def _read_bank(cursor: _Cursor) -> Bank:
    raw_name, kind_number, chains, outputs, phase_bits, elements, shifters, positions, spacing = cursor.unpack(_BANK)
    name, kind = raw_name.rstrip(b"\0").decode("ascii", "replace"), _KINDS[kind_number]
    wires = [cursor.unpack(_WIRE) for _ in range(shifters)]
    size, start = 4 * shifters + 8 * outputs * chains + _WORD.size, cursor.offset
    for position in range(positions):
        data = cursor.take(size)
        if _sealed(data[:-4]) != data or not shifters:
            raise ValueError(f"bank {name}, position {position} (offset {cursor.offset - size}) fails its CRC-32")
    rows = np.frombuffer(cursor.data, np.uint8, positions * size, start).reshape(positions, size)
    records, digital = rows[:, : 4 * shifters].reshape(positions, shifters, 4), rows[:, 4 * shifters : -4].copy()
    wiring = tuple((chip.rstrip(b"\0").decode(errors="replace"), channel) for chip, channel in wires)
    return Bank(
        name, kind, elements, chains, spacing, wiring if kind == "adar1000" else (), codes_of(records, kind),
        digital.view("<c8").reshape(positions, outputs, chains).astype(complex) if outputs else None,
        phase_bits=phase_bits or None,
    )  # fmt: skip


def read_image(data: bytes) -> Table:
    cursor = _Cursor(data)
    _, version, count, slots, length = cursor.unpack(_HEADER)
    check_version(version, newest=2)
    if length != len(data):
        raise ValueError(f"its header promises {length} bytes, but it ends at offset {len(data)}")
    banks = tuple(_read_bank(cursor) for _ in range(count))
    if _sealed(data[:-4]) != data:
        raise ValueError(
            f"it fails its CRC-32; the positions are sound, so look in a header or after offset {cursor.offset}"
        )
    order = np.frombuffer(cursor.take(4 * slots), "<u2").reshape(-1, 2).astype(int)
    provenance = json.loads(cursor.take(cursor.unpack(_WORD)[0]))
    return Table.described(banks, order, {str(key): str(value) for key, value in dict(provenance).items()})
