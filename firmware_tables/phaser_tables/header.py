"""Formats that are compiled or loaded, and never read back: C, block RAM and the Linux driver's phase table."""

import re
from collections.abc import Iterable

from phaser_drivers.adar1000 import PHASE_STEP_DEG, RAM_BASE, VECTOR_MODULATOR
from phaser_tables.table import Bank, Table

_TYPES = """\
typedef struct {{ uint8_t gain, i, q, enabled; }} {name}_setting;

typedef struct {{
    uint16_t positions, shifters, chips;
    uint16_t ram_base;                  /* address = ram_base + 16 * position + 4 * channel */
    uint8_t outputs, chains;
    const char *const *chip_labels;     /* [chips] */
    const uint16_t *chip;               /* [shifters], an index into chip_labels */
    const uint8_t *channel;             /* [shifters], 0 to 3 */
    const {name}_setting *settings;     /* [positions][shifters] */
    const uint8_t *enable_masks;        /* [positions][chips], for register 0x2E (receive) or 0x2F */
    const float *digital;               /* [positions][outputs][chains][real, imaginary] */
    uint32_t crc32;                     /* of the settings, as zlib computes it */
}} {name}_bank;
"""


def identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_").lower()[:40]
    return word if word[:1].isalpha() else f"beams_{word}".rstrip("_")


def _array(kind: str, name: str, rows: Iterable[Iterable[object]]) -> str:
    lines = "".join(f"        {', '.join(map(str, row))},\n" for row in rows)
    return f"    static const {kind} {name}[] = {{\n{lines}    }};\n"


def _bank(name: str, bank: Bank) -> str:
    """Return a function that holds the bank's constants: unused, it costs no memory and draws no warning."""
    records, chips = bank.records().tolist(), bank.chips
    arrays = {
        "settings": (
            f"{name}_setting",
            [["{{0x{:02X}, 0x{:02X}, 0x{:02X}, {}}}".format(*r) for r in row] for row in records],
        )
    }
    if chips:
        masks = [
            [
                0x07 | sum(0x40 >> n for (c, n), r in zip(bank.wiring, row, strict=True) if c == chip and r[3])
                for chip in chips
            ]
            for row in records
        ]
        arrays |= {
            "chip_labels": ("char *const", [['"' + re.sub(r"[^A-Za-z0-9_.-]", "_", chip) + '"' for chip in chips]]),
            "chip": ("uint16_t", [[str(chips.index(chip)) for chip, _ in bank.wiring]]),
            "channel": ("uint8_t", [[str(channel) for _, channel in bank.wiring]]),
            "enable_masks": ("uint8_t", [[f"0x{mask:02X}" for mask in row] for row in masks]),
        }
    if bank.digital is not None:
        arrays["digital"] = ("float", [[f"{z.real:.7f}f, {z.imag:.7f}f" for z in row.ravel()] for row in bank.digital])
    sizes = [
        *bank.codes.shape,
        len(chips),
        hex(RAM_BASE[bank.side]),
        0 if bank.digital is None else bank.digital.shape[1],
        bank.chains,
    ]
    pointers = [
        key if key in arrays else "0"
        for key in ("chip_labels", "chip", "channel", "settings", "enable_masks", "digital")
    ]
    return (
        f"static inline const {name}_bank *{name}_{bank.name}(void)\n{{\n"
        + "".join(_array(kind, key, rows) for key, (kind, rows) in arrays.items())
        + _array(
            f"{name}_bank", "bank", [["{" + ", ".join(map(str, [*sizes, *pointers, f"0x{bank.crc32():08X}u"])) + "}"]]
        )
        + "    return bank;\n}\n"
    )


def write_header(table: Table) -> str:
    name = identifier(table.provenance.get("name", "beams"))
    guard = f"{name.upper()}_TABLE_H"
    parts = [
        "/* Beam table written by phaser-testbed.\n" + "".join(f" * {line}\n" for line in table.remarks()) + " */",
        f"#ifndef {guard}\n#define {guard}\n\n#include <stdint.h>\n",
        _TYPES.format(name=name),
        *(_bank(name, bank) for bank in table.banks),
        f"#define {name.upper()}_SLOTS {len(table.order)}\n",
    ]
    if len(table.order):
        parts.append(
            f"/* The receive position of a slot, followed by its transmit position. */\n"
            f"static inline const uint16_t *{name}_slot(unsigned slot)\n{{\n"
            f"{_array('uint16_t', 'order', table.order.tolist())}    return &order[2 * slot];\n}}\n"
        )
    return "\n".join([*parts, "#endif\n"])


def _words(table: Table, bank: Bank) -> tuple[list[str], list[str]]:
    layout = f"bank {bank.name}: address = {bank.codes.shape[1]} x position + shifter; word = gain, I, Q, enable"
    remarks = [*table.remarks(), layout, f"crc32: 0x{bank.crc32():08X}"]
    return remarks, [bytes(record).hex().upper() for record in bank.records().reshape(-1, 4).tolist()]


def write_mem(table: Table, bank: Bank) -> str:
    remarks, words = _words(table, bank)
    return "".join(f"// {remark}\n" for remark in remarks) + "\n".join(words) + "\n"


def write_coe(table: Table, bank: Bank) -> str:
    remarks, words = _words(table, bank)
    vector = "memory_initialization_radix=16;\nmemory_initialization_vector=\n" + ",\n".join(words) + ";\n"
    return "".join(f"; {remark.replace(';', ',')}\n" for remark in remarks) + vector


def write_phasetable() -> str:
    """The driver's parser wants four decimals, and may crash on a row it cannot read, so nothing else goes in."""
    rows = [f"{n * PHASE_STEP_DEG:.4f}, 0x{i:02X}, 0x{q:02X}\n" for n, (i, q) in enumerate(VECTOR_MODULATOR.tolist())]
    return f"<phasetable ADAR1000 table entries={len(rows)}>\n{''.join(rows)}</phasetable>\n"
