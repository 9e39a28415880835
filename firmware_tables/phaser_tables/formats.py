"""Every format by name."""

import re
from pathlib import Path

from phaser_drivers.adar1000 import PHASE_STEP_DEG, VECTOR_MODULATOR
from phaser_drivers.errors import InputError
from phaser_drivers.text_files import decode, read_bytes
from phaser_tables import header, image, listing, memory, spi
from phaser_tables.table import Table

FORMATS = ("c", "spi", "bin", "mem", "coe", "csv", "json", "phasetable")
_WHOLE_TABLE = {"c": header.write_header, "csv": listing.write_csv, "json": listing.write_json}
_ONE_BANK = {"spi": spi.write_spi, "mem": memory.write_mem, "coe": memory.write_coe}
ONLY_SHIFTERS = _ONE_BANK.keys()
"""The formats that hold one bank, and no digital weights."""
WITH_WEIGHTS = ("csv", "json")
"""The formats that also list the wanted and the achieved weights."""
MOST_SETTINGS = dict.fromkeys(FORMATS, 2**21) | dict.fromkeys(WITH_WEIGHTS, 2**19) | {"bin": 2**24}
"""Positions times shifters, so that writing a table takes under 1 GB."""
_MOST_BYTES = 2**26 + 2**24


def render(table: Table, format_name: str, bank: str | None = None) -> bytes:
    """Return the file's bytes. Formats that hold one array take the named bank, or else the first."""
    if bank is not None or format_name in _ONE_BANK:
        table = Table((table.bank(bank) if bank else table.banks[0],), table.order, table.provenance)
    if format_name == "bin":
        return image.write_image(table)
    if format_name == "phasetable":
        return write_phasetable().encode()
    if format_name in _ONE_BANK:
        return _ONE_BANK[format_name](table, table.banks[0]).encode()
    return _WHOLE_TABLE[format_name](table).encode(errors="replace")


def _read_text(text: str, path: Path) -> Table:
    """A user's comment may look like any format, so each is known by the lines that no comment can make."""
    first = text.lstrip()[:1024]
    if first.startswith("{"):
        return listing.read_json(text)
    if first.startswith("<phasetable"):
        raise InputError(f"{path}: is the chip's table of phase states. It holds no beams to show.")
    if first.startswith(("/*", "//")) and re.search(rf"^/\* {header.BANNER}", text, re.MULTILINE):
        return header.read_header(text)
    if memory.is_coe(text):
        return memory.read_coe(text)
    if memory.is_mem(text):
        return memory.read_mem(text)
    return spi.read_spi(text) if spi.FRAME.search(text) else listing.read_csv(text, path)


def read_table(path: Path) -> Table:
    """Read a table of any format that holds beams, whatever the file is called, and check it."""
    data = read_bytes(path, _MOST_BYTES)
    try:
        table = image.read_image(data) if data.startswith(image.MAGIC) else _read_text(decode(data, path), path)
        table.check()
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}. Export it again.") from error
    except (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"{path}: a part of the table is missing or misplaced ({ascii(error)[:80]}). Export it again."
        ) from error
    return table


def write_phasetable() -> str:
    """Return the ADAR1000's 128 phase states, for ADI's Linux driver. They hold no beams.

    The driver's parser wants four decimals, and may crash on a row it cannot read, so nothing else goes in.
    """
    rows = [f"{n * PHASE_STEP_DEG:.4f}, 0x{i:02X}, 0x{q:02X}\n" for n, (i, q) in enumerate(VECTOR_MODULATOR.tolist())]
    return f"<phasetable ADAR1000 table entries={len(rows)}>\n{''.join(rows)}</phasetable>\n"
