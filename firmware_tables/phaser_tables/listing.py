"""The formats for people and scripts. CSV and JSON hold the same row for each shifter of each position."""

import cmath
import csv
import io
import json
import math
import zlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.adar1000 import to_registers
from phaser_drivers.codebook import CODE
from phaser_drivers.csv_files import parse_number, split_rows
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import key_of
from phaser_tables.seal import KEY, checked, crc_of, seal
from phaser_tables.table import Aim, Bank, Table, check_version, steady

Record = dict[str, Any]

_VERSION = 1
_BYTES = ("gain_byte", "i_byte", "q_byte")
_BANK_KEYS = ("kind", "elements", "chains", "spacing_wavelengths", "crc32")
_IN_EACH_ROW = ("slot", "bank", "position", "element", "chain", "chip", "channel", "digital", *Aim._fields)
_TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}


def _polar(label: str, weight: complex) -> Record:
    off = abs(weight) < 1e-9
    return {
        f"{label}_phase_deg": None if off else round(float(steady(np.angle(weight, deg=True), 3) % 360), 3),
        f"{label}_gain_db": None if off else float(steady(20 * np.log10(abs(weight)), 3)),
    }


def _rows(bank: Bank, position: int) -> list[Record]:
    rows = []
    for shifter, code in enumerate(bank.codes[position]):
        chain, element = bank.place(shifter)
        chip, channel = bank.wiring[shifter] if bank.wiring else (None, None)
        row: Record = {"element": element + 1, "chain": chain + 1, "chip": chip, "channel": channel}
        for label, weights in (("wanted", bank.wanted), ("achieved", bank.achieved)):
            row |= _polar(label, 0 if weights is None else weights[position, shifter])
        row |= {
            key: int(code[field])
            for key, field in (("phase_code", "phase"), ("gain_code", "gain"), ("attenuated",) * 2, ("enabled",) * 2)
        }
        registers = [f"0x{byte:02X}" for byte in to_registers(code)] if bank.kind == "adar1000" else [None] * 3
        rows.append(row | dict(zip(_BYTES, registers, strict=True)))
    return rows


def _crc32(bank: Bank) -> int:
    """For ideal shifters it covers the codes, as it did before they had records."""
    return zlib.crc32(bank.codes.tobytes()) if bank.kind == "ideal" else bank.crc32()


def _aim(table: Table, aim: Aim) -> Record:
    """Return what a position is for, where the table's positions differ in that."""
    if "azimuths_deg" not in table.provenance and "frequencies_hz" not in table.provenance:
        return {}
    known = {key: value for key, value in aim._asdict().items() if value is not None}
    return known | ({"frequency_hz": round(aim.frequency_hz)} if aim.frequency_hz else {})


def _summary(bank: Bank) -> Record:
    values = (bank.kind, bank.elements, bank.chains, round(bank.spacing_wavelengths, 6), f"0x{_crc32(bank):08X}")
    return dict(zip(_BANK_KEYS, values, strict=True))


def _pairs(values: Array) -> Any:
    return steady(np.stack([values.real, values.imag], axis=-1), 7).tolist()


def _json_contents(slots: list[Record], banks: list[Record]) -> int:
    values = [slot.get(key) for slot in slots for key in ("slot", "rx", "tx")]
    for position in (position for bank in banks for position in bank["positions"]):
        values += [*map(position.get, Aim._fields), *np.ravel(position["digital"] or []).tolist()]
        values += [row.get(key) for row in position["shifters"] for key in ("element", "chain")]
    return crc_of(values)


def _csv_contents(rows: list[Record]) -> int:
    """A sum, so that a spreadsheet may sort the rows."""
    return sum(crc_of(row.get(key) for key in _IN_EACH_ROW) for row in rows)


def write_json(table: Table) -> str:
    banks = [
        {
            "bank": bank.name,
            **_summary(bank),
            "positions": [
                {
                    **_aim(table, aim),
                    "shifters": _rows(bank, n),
                    "digital": None if bank.digital is None else _pairs(bank.digital[n]),
                }
                for n, aim in enumerate(table.aims(bank))
            ],
        }
        for bank in table.banks
    ]
    slots = [{"slot": slot, "rx": rx, "tx": tx} for slot, (rx, tx) in enumerate(table.order.tolist())]
    facts = {"format_version": _VERSION, **table.about, KEY: seal(table, _json_contents(slots, banks))}
    return json.dumps(facts | {"slots": slots, "banks": banks}, indent=1) + "\n"


def as_text(cell: object) -> object:
    """Return a cell that a spreadsheet cannot take for a formula."""
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.split())
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "'")) else cell


def write_csv(table: Table) -> str:
    """Facts about the table and each bank stand in the last columns of their first row, so it stays plain CSV."""
    rows: list[Record] = []
    for bank in table.banks:
        used = table.order[:, int(bank.side == "tx")].tolist()
        uses = [*enumerate(used), *((None, position) for position in sorted(set(range(len(bank.codes))) - set(used)))]
        first, aims = len(rows), [_aim(table, aim) for aim in table.aims(bank)]
        for slot, position in uses:
            for shifter, row in enumerate(_rows(bank, position)):
                weights = () if bank.digital is None else _pairs(bank.digital[position, :, bank.place(shifter)[0]])
                digital = " ".join(f"({real:.7g}{imag:+.7g}j)" for real, imag in weights)
                rows.append({"slot": slot, "bank": bank.name, "position": position, **row, "digital": digital})
                rows[-1] |= aims[position]
        rows[first] |= _summary(bank)
    facts = {"format_version": _VERSION, **table.about}
    # What says where a position points comes last, so that the first release's columns keep their places.
    columns = [*(key for key in rows[0] if key not in Aim._fields), *facts, *rows[0], KEY]
    rows[0] |= facts
    rows[0][KEY] = seal(table, _csv_contents(rows))
    out = io.StringIO()
    writer = csv.DictWriter(out, list(dict.fromkeys(columns)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: as_text(cell) for key, cell in row.items()} for row in rows)
    return out.getvalue()


@lru_cache(maxsize=4096)  # a table repeats a few hundred codes
def _real(text: str) -> float | None:
    value = parse_number(str(_TRUTH.get(text.lower(), text)))
    return None if value is None or value.imag or not math.isfinite(value.real) else value.real


def _number(record: Record, key: str) -> float:
    if (value := _real(str(cell := record.get(key)))) is None:
        raise ValueError(f"{record['where']}: {key} is {ascii(cell)[:40]}, which is not a number")
    return value


def _whole(record: Record, key: str, limit: int) -> int:
    value = _number(record, key)
    if value != int(value) or not 0 <= value <= limit:
        raise ValueError(f"{record['where']}: {key} is {value:g}; it must be a whole number from 0 to {limit}")
    return int(value)


@lru_cache(maxsize=4096)
def _registers(code: tuple[int, ...]) -> list[int]:
    return to_registers(np.array(code, CODE)).tolist()


def _code(row: Record, adar: bool) -> tuple[int, ...]:
    limits = {
        "phase_code": 127 if adar else 2**16 - 1,
        "gain_code": 127 if adar else 255,
        "attenuated": 1,
        "enabled": 1,
    }
    code = tuple(_whole(row, key, limit) for key, limit in limits.items())
    if adar and [_whole(row, key, 255) for key in _BYTES] != _registers(code):
        raise ValueError(f"{row['where']}: the register bytes do not match the phase and gain codes")
    return code


def _weights(positions: list[list[Record]], label: str) -> Array | None:
    def weight(row: Record) -> complex:
        if row.get(f"{label}_gain_db") in (None, ""):
            return 0
        gain_db = min(_number(row, f"{label}_gain_db"), 200)
        return cmath.rect(10 ** (gain_db / 20), math.radians(_number(row, f"{label}_phase_deg")))

    weights = np.array([[weight(row) for row in rows] for rows in positions], complex)
    return weights if weights.any() else None


def _bank(name: str, facts: Record, positions: list[list[Record]], digital: Array | None) -> Bank:
    kind: Any = str(facts.get("kind")).lower()
    if kind not in ("adar1000", "ideal", "switch"):
        raise ValueError(f"{facts['where']}: kind must be adar1000, ideal or switch")
    layouts = [
        [(row["chip"], _whole(row, "channel", 3) if row["chip"] else 0, _whole(row, "element", 2**16)) for row in rows]
        for rows in positions
    ]
    fullest = max(layouts, key=len, default=None)
    for position, layout in enumerate(layouts):
        if layout != fullest or not layout:
            raise ValueError(f"bank {name}, position {position}: its elements are missing, or wired unlike the others")
    bank = Bank(
        name, kind, _whole(facts, "elements", 2**16), _whole(facts, "chains", 255),
        _number(facts, "spacing_wavelengths"),
        tuple((str(chip).removeprefix("'").upper(), channel) for chip, channel, _ in layouts[0] if chip),
        np.array([[_code(row, kind == "adar1000") for row in rows] for rows in positions], CODE),
        digital, _weights(positions, "wanted"), _weights(positions, "achieved"),
    )  # fmt: skip
    if facts.get("crc32") and _whole(facts, "crc32", 2**32) != _crc32(bank):
        raise ValueError(
            f"{facts['where']}: bank {name} does not match its crc32, so a position is missing or has changed. "
            "If you edited it on purpose, empty that field"
        )
    return bank


def _keyed(pairs: list[tuple[str, Any]]) -> Record:
    record = {key_of(key): value for key, value in pairs}
    if len(record) < len(pairs):
        raise ValueError(f"a key appears twice among {ascii([key for key, _ in pairs])[:100]}")
    return record


def read_json(text: str) -> Table:
    document = json.loads(text, object_pairs_hook=_keyed)
    check_version(document.get("format_version"))
    banks = []
    for entry in document["banks"]:
        name, positions = str(entry["bank"]).lower(), entry["positions"]
        rows = [
            [row | {"where": f"bank {name}, position {n}, element {row['element']}"} for row in position["shifters"]]
            for n, position in enumerate(positions)
        ]
        pairs = [position["digital"] for position in positions]
        digital = None if pairs[0] is None else np.array(pairs, float).view(complex)[..., 0]
        banks.append(_bank(name, entry | {"where": f"bank {name}"}, rows, digital))
    order = np.array([[slot["rx"], slot["tx"]] for slot in document["slots"]], int).reshape(-1, 2)
    about = {key: str(value) for key, value in document.items() if key not in ("slots", "banks") and value is not None}
    contents = _json_contents(document["slots"], document["banks"])
    has_crc32 = all(entry.get("crc32") for entry in document["banks"])
    return checked(Table.described(banks, order, about), about, contents, has_crc32)


def read_csv(text: str, path: Path) -> Table:
    lines = split_rows(text, path)
    start = next((n for n, line in enumerate(lines) if {"bank", "position"} <= set(map(key_of, line.cells))), None)
    if start is None:
        raise InputError(f"{path}: is not a table of beams from testbed export.")
    header = list(_keyed([(cell, None) for cell in lines[start].cells]))
    records: list[Record] = [
        dict.fromkeys(header, "") | dict(zip(header, line.cells, strict=False)) | {"where": f"line {line.line}"}
        for line in lines[start + 1 :]
    ]
    about = next((record for record in records if record.get("format_version")), {"where": "the first row"})
    check_version(_whole(about, "format_version", 999))
    banks, order = [], {}
    for name in dict.fromkeys(record["bank"].lower() for record in records):
        mine = [record for record in records if record["bank"].lower() == name]
        positions: dict[int, dict[tuple[int, int], Record]] = {}
        for record in mine:
            position, place = (
                _whole(record, "position", len(mine)),
                (_whole(record, "chain", 255), _whole(record, "element", 2**16)),
            )
            earlier = positions.setdefault(position, {}).setdefault(place, record)
            if earlier is not record and _code(record, bool(record["chip"])) != _code(earlier, False):
                raise ValueError(f"{record['where']} and {earlier['where']} differ about position {position}")
            if record["slot"]:
                order[_whole(record, "slot", len(mine)), int(name != "rx")] = position
        rows = [[row for _, row in sorted(positions.get(n, {}).items())] for n in range(max(positions) + 1)]
        facts = next((record for record in mine if record.get("kind")), mine[0])
        bank = _bank(name, facts, rows, None)
        banks.append(replace(bank, digital=_csv_digital(rows, bank.chains)))
    slots = range(1 + max((slot for slot, _ in order), default=-1))
    pairs = np.array([[order.get((slot, 0), -1), order.get((slot, 1), 0)] for slot in slots], int).reshape(-1, 2)
    if all(bank.name != "rx" for bank in banks):
        pairs[:, 0] = 0
    table = Table.described(banks, pairs, {key: cell.removeprefix("'") for key, cell in about.items() if cell})
    has_crc32 = all(record.get("crc32") for record in records if record.get("kind"))
    return checked(table, about, _csv_contents(records), has_crc32)


def _csv_digital(positions: list[list[Record]], chains: int) -> Array | None:
    cells = [[row["digital"].split() for row in rows[:: len(rows) // chains]] for rows in positions]
    digital = np.array([[[parse_number(word) for word in cell] for cell in row] for row in cells], complex)
    if np.isnan(digital).any():
        raise ValueError(f"position {np.argwhere(np.isnan(digital))[0, 0]} has a digital weight that is not a number")
    return digital.swapaxes(1, 2) if digital.size else None
