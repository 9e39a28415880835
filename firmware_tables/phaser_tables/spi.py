"""The 24-bit frames that fill the ADAR1000s' beam RAM, as text."""

import re
from dataclasses import replace

import numpy as np

from phaser_drivers.adar1000 import RAM_BASE, RAM_POSITIONS, from_registers, ram_address, write_frame
from phaser_drivers.codebook import CODE
from phaser_drivers.errors import InputError
from phaser_tables.comments import bank_remarks, noted_table, noted_wiring, read_notes, remarks
from phaser_tables.table import Bank, Table, check_version

FRAME = re.compile(r"^[ \t]*([\w.-]+)[ \t]+([0-9A-Fa-f]{4})([0-9A-Fa-f]{2})[ \t]*(#.*)?$", re.MULTILINE)
_REGISTERS = 2**13


def beyond_beam_ram(table: Table, bank: Bank) -> str | None:
    """Return a sentence if a bank of ADAR1000s has more positions than their beam RAM."""
    if bank.kind != "adar1000" or len(bank.codes) <= RAM_POSITIONS:
        return None
    counts = {
        key.partition("_")[0]: len(table.numbers(key)) for key in ("azimuths_deg", "elevations_deg", "frequencies_hz")
    }
    factors = [f"{count} {what}" for what, count in counts.items() if count > 1]
    made_of = f" ({' x '.join(factors)})" if len(factors) > 1 else ""
    return (
        f"Bank {bank.name} has {len(bank.codes)} positions{made_of}, and an ADAR1000's beam RAM holds {RAM_POSITIONS}."
    )


def _as_stored(bank: Bank) -> Bank:
    """Return the bank as beam RAM holds it: with no enable bit, off is the least gain and the attenuator."""
    codes = bank.codes.copy()
    off = ~codes["enabled"]
    codes["gain"][off], codes["attenuated"][off], codes["enabled"] = 0, True, True
    return replace(bank, codes=codes)


def write_spi(table: Table, bank: Bank) -> str:
    if bank.kind != "adar1000":
        raise InputError(f"bank {bank.name} has {bank.kind} shifters, and spi is for ADAR1000s. Export c, bin or mem.")
    if too_many := beyond_beam_ram(table, bank):
        raise InputError(
            f"{too_many} Export fewer, or use c or bin and let the firmware write each beam as it is needed."
        )
    bank, addresses = _as_stored(bank), bank.chip_addresses
    lines = [f"# {remark}" for remark in (*remarks(table, 1), *bank_remarks(table, bank))]
    for position, records in enumerate(bank.records().tolist()):
        for (chip, channel), record in zip(bank.wiring, records, strict=True):
            first = ram_address(bank.side, position, channel)
            frames = (write_frame(addresses[chip], first + offset, byte) for offset, byte in enumerate(record[:3]))
            lines += [f"{chip} {frame:06X}" for frame in frames]
    return "\n".join(lines) + "\n"


def read_spi(text: str) -> Table:
    """Read frames back. Without our comments they are taken to be for a Phaser's receive array."""
    lines = [line.strip() for line in text.split("\n")]
    notes = read_notes(line[1:] for line in lines if line.startswith("#"))
    check_version(int(notes.get("format_version", 1)))
    name, wiring = notes.get("bank", "rx").lower(), noted_wiring(notes)
    base, wired = RAM_BASE[name[:2]], set(wiring)
    memory: dict[tuple[str, int], tuple[int, int]] = {}
    addresses: dict[str, set[int]] = {chip: set() for chip, _ in wiring}
    for number, line in enumerate(lines, 1):
        if not line or line.startswith("#"):
            continue
        if not (match := FRAME.fullmatch(line)):
            raise ValueError(f"line {number} is not a chip label and six hex digits")
        chip, (address, register) = match[1].upper(), divmod(int(match[2], 16), _REGISTERS)
        is_beam_ram = 0 <= register - base < 16 * RAM_POSITIONS and register % 4 < 3 and address < 4
        if not is_beam_ram or (chip, register % 16 // 4) not in wired:
            raise ValueError(f"line {number} writes {chip} at 0x{match[2].upper()}, which is no element's beam RAM")
        if (chip, register) in memory:
            raise ValueError(f"line {number} writes the same address as line {memory[chip, register][1]}")
        memory[chip, register] = (int(match[3], 16), number)
        addresses[chip].add(address)
        if len(addresses[chip]) > 1:
            raise ValueError(f"line {number} gives {chip} another chip address than its earlier lines")
    positions = max(((register - base) // 16 + 1 for _, register in memory), default=0)
    codes = np.empty((positions, len(wiring)), CODE)
    for position, shifter in np.ndindex(codes.shape):
        chip, channel = wiring[shifter]
        gain, i, q = (memory.get((chip, ram_address(name[:2], position, channel) + offset)) for offset in range(3))
        if not (gain and i and q):
            raise ValueError(f"position {position} lacks a frame for {chip} channel {channel}")
        try:
            codes[position, shifter] = from_registers(gain[0], i[0], q[0], True)
        except ValueError as error:
            raise ValueError(f"lines {i[1]} and {q[1]}: {error}") from None
    as_sent = " ".join(str(max(each, default=0)) for each in addresses.values())
    return noted_table(notes | {f"{name}_chip_addresses": as_sent}, name, codes)
