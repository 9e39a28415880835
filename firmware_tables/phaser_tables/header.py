"""The C header."""

import re
import zlib
from collections.abc import Iterable

import numpy as np

from phaser_drivers.adar1000 import RAM_BASE
from phaser_drivers.ndarray import Array
from phaser_tables.comments import Notes, array_remark, noted_array, read_notes, remarks
from phaser_tables.seal import KEY, checked, seal
from phaser_tables.table import Bank, Kind, Table, check_version, codes_of

BANNER = "Beam table written by phaser-testbed"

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

_PLAIN_TYPES = """\
typedef struct {{ uint16_t phase; uint8_t gain, enabled; }} {name}_plain_setting;

typedef struct {{
    uint16_t positions, shifters;
    uint8_t phase_bits;                 /* a code is 360 / 2^phase_bits degrees; a gain of 255 is full amplitude */
    uint8_t outputs, chains;
    const {name}_plain_setting *settings;   /* [positions][shifters] */
    const float *digital;               /* [positions][outputs][chains][real, imaginary] */
    uint32_t crc32;                     /* of the settings on a little-endian machine, as zlib computes it */
}} {name}_plain_bank;
"""

_NEAREST = """\
static inline unsigned {name}_nearest_of(const float *values, unsigned count, float wanted)
{{
    unsigned best = 0, index;

    for (index = 1; index < count; index++) {{
        float gap = values[index] - wanted, least = values[best] - wanted;

        if (gap * gap < least * least)
            best = index;
    }}
    return best;
}}

/* The position whose azimuth, elevation and frequency are each the nearest in the table. */
static inline unsigned {name}_nearest(float azimuth_deg, float elevation_deg, float frequency_hz)
{{
    unsigned frequency = {name}_nearest_of({name}_frequencies_hz(), {NAME}_FREQUENCIES, frequency_hz);
    unsigned elevation = {name}_nearest_of({name}_elevations_deg(), {NAME}_ELEVATIONS, elevation_deg);
    unsigned azimuth = {name}_nearest_of({name}_azimuths_deg(), {NAME}_AZIMUTHS, azimuth_deg);

    return (frequency * {NAME}_ELEVATIONS + elevation) * {NAME}_AZIMUTHS + azimuth;
}}
"""

_NODE = """\
/* The position of a cell in the search's tree. Layers count from 1, and cell n halves into 2 n and 2 n + 1. */
static inline unsigned {name}_node(unsigned layer, unsigned cell)
{{
    return layer ? (1u << layer) - 2 + cell : 0;
}}
"""

_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_DEFINITION = re.compile(r"#define +(\w+) +(\d+)|\*\s*(\w+)\s*\(void\)\s*\{(.*?)return", re.DOTALL)
_BANK = re.compile(r"_bank\s*\*\s*\w*?_(rx|tx\d+)\s*\(void\)\s*\{(.*?)return bank;", re.DOTALL)
_ARRAY = re.compile(r"(\w+)\[\]\s*=\s*\{(.*?)\};", re.DOTALL)
_NUMBER = re.compile(r"0[xX][0-9A-Fa-f]+|-?\d+(?:\.\d*)?")
_IN_A_LINE = 12


def identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_").lower()[:40]
    return word if word[:1].isalpha() else f"beams_{word}".rstrip("_")


def _in_a_comment(text: str) -> str:
    """Part with a space the few pairs of signs that would end a comment, or draw a compiler's warning."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?\?)(?=/)", " ", text)


def _array(kind: str, name: str, rows: Iterable[Iterable[object]]) -> str:
    lines = "".join(f"        {', '.join(map(str, row))},\n" for row in rows)
    return f"    static const {kind} {name}[] = {{\n{lines}    }};\n"


def _constants(kind: str, function: str, values: list[str]) -> str:
    """Constants live in functions: unused, those cost no memory and draw no warning."""
    rows = [values[start : start + _IN_A_LINE] for start in range(0, len(values), _IN_A_LINE)]
    return f"static inline const {kind} *{function}(void)\n{{\n{_array(kind, 'values', rows)}    return values;\n}}\n"


def _floats(function: str, values: list[float]) -> str:
    return _constants("float", function, [f"{value!r}f" for value in values])


def _enable_masks(bank: Bank) -> Array:
    masks, index = np.full((len(bank.codes), len(bank.chips)), 0x07), {chip: n for n, chip in enumerate(bank.chips)}
    for enabled, (chip, channel) in zip(bank.codes["enabled"].T, bank.wiring, strict=True):
        masks[:, index[chip]] |= enabled * (0x40 >> channel)
    return masks


def _chip_arrays(bank: Bank) -> dict[str, tuple[str, list[list[str]]]]:
    chips = bank.chips
    return {
        "chip_labels": ("char *const", [['"' + re.sub(r"[^A-Za-z0-9_.-]", "_", chip) + '"' for chip in chips]]),
        "chip": ("uint16_t", [[str(chips.index(chip)) for chip, _ in bank.wiring]]),
        "channel": ("uint8_t", [[str(channel) for _, channel in bank.wiring]]),
        "enable_masks": ("uint8_t", [[f"0x{mask:02X}" for mask in row] for row in _enable_masks(bank).tolist()]),
    }


def _bank(name: str, bank: Bank) -> str:
    outputs, pointers = 0 if bank.digital is None else bank.digital.shape[1], ["settings", "digital"]
    if bank.kind == "ideal":
        prefix, sizes = f"{name}_plain", [*bank.codes.shape, bank.codebook.phase_bits, outputs, bank.chains]
        settings = [[f"{{{phase}, {gain}, {on:d}}}" for phase, gain, _, on in row.tolist()] for row in bank.codes]
    else:
        prefix, sizes = name, [*bank.codes.shape, len(bank.chips), hex(RAM_BASE[bank.side]), outputs, bank.chains]
        settings = [["{{0x{:02X}, 0x{:02X}, 0x{:02X}, {}}}".format(*r) for r in row.tolist()] for row in bank.records()]
        pointers = ["chip_labels", "chip", "channel", "settings", "enable_masks", "digital"]
    arrays = {"settings": (f"{prefix}_setting", settings)} | (_chip_arrays(bank) if bank.wiring else {})
    if bank.digital is not None:
        arrays["digital"] = ("float", [[f"{z.real:.7f}f, {z.imag:.7f}f" for z in row.ravel()] for row in bank.digital])
    fields = [*sizes, *(key if key in arrays else "0" for key in pointers), f"0x{bank.crc32():08X}u"]
    return (
        f"static inline const {prefix}_bank *{name}_{bank.name}(void)\n{{\n"
        + "".join(_array(kind, key, rows) for key, (kind, rows) in arrays.items())
        + _array(f"{prefix}_bank", "bank", [["{" + ", ".join(map(str, fields)) + "}"]])
        + "    return bank;\n}\n"
    )


def _addresses(name: str, bank: Bank) -> str:
    addresses = _constants(
        "uint8_t", f"{name}_{bank.name}_chip_addresses", list(map(str, bank.chip_addresses.values()))
    )
    return f"/* [chips]: bits 22 and 21 of an SPI frame. */\n{addresses}"


def _aims(name: str, table: Table) -> list[str]:
    lists = {"frequencies_hz": table.frequencies_hz}
    if azimuths_deg := table.numbers("azimuths_deg"):
        lists |= {"elevations_deg": table.numbers("elevations_deg") or [0.0], "azimuths_deg": azimuths_deg}
    parts = [
        f"#define {name.upper()}_{key.partition('_')[0].upper()} {len(values)}\n" + _floats(f"{name}_{key}", values)
        for key, values in lists.items()
        if values
    ]
    return [*parts, _NEAREST.format(name=name, NAME=name.upper())] if len(parts) == 3 else parts


def _slots(function: str, array: str, count: str, pairs: list[list[int]], remark: str) -> list[str]:
    parts = [f"#define {count} {len(pairs)}\n"]
    if pairs:
        parts.append(
            f"/* The receive position of {remark}, followed by its transmit position. */\n"
            f"static inline const uint16_t *{function}(unsigned slot)\n{{\n"
            f"{_array('uint16_t', array, pairs)}    return &{array}[2 * slot];\n}}\n"
        )
    return parts


def _tree(name: str, table: Table) -> list[str]:
    parts = []
    for bank in filter(lambda bank: bank.layers, table.banks):
        lists = {"edges_deg": bank.edges_deg, "scales": list(bank.scales)}
        parts.append(f"#define {name.upper()}_{bank.name.upper()}_LAYERS {bank.layers}\n")
        parts += [_floats(f"{name}_{bank.name}_{key}", values) for key, values in lists.items() if values]
    finish = np.array(table.numbers("finish_slots"), int).reshape(-1, 2).tolist()
    after = _slots(f"{name}_finish_slot", "finish", f"{name.upper()}_FINISH_SLOTS", finish, "a slot after the search")
    return parts and [*parts, _NODE.format(name=name), *after]


def _code(table: Table) -> str:
    name = identifier(table.provenance.get("name", "beams"))
    guard, plain = f"{name.upper()}_TABLE_H", {bank.kind == "ideal" for bank in table.banks}
    parts = [
        f"#ifndef {guard}\n#define {guard}\n\n#include <stdint.h>\n",
        *((_PLAIN_TYPES if is_plain else _TYPES).format(name=name) for is_plain in sorted(plain)),
        *(_bank(name, bank) for bank in table.banks),
        *(_addresses(name, bank) for bank in table.banks if bank.wiring),
        *_aims(name, table),
        *_slots(f"{name}_slot", "order", f"{name.upper()}_SLOTS", table.order.tolist(), "a slot"),
        *_tree(name, table),
    ]
    return "\n".join([*parts, "#endif\n"])


def _contents(code: str) -> int:
    """Return the checksum of the code without its comments and its layout."""
    return zlib.crc32(_COMMENT.sub("", code).encode().translate(None, b" \t\r\n").lower())


def write_header(table: Table) -> str:
    code = _code(table)
    comments = [
        *remarks(table, table.record_version),
        *(f"{bank.name}_array: {array_remark(bank)}" for bank in table.banks),
        f"{KEY}: {seal(table, _contents(code))}",
    ]
    return f"/* {BANNER}.\n" + "".join(f" * {_in_a_comment(line)}\n" for line in comments) + f" */\n{code}"


def _whole_numbers(text: str) -> list[int]:
    return [int(word, 0) for word in _NUMBER.findall(text)]


def _read_bank(name: str, body: str, notes: Notes) -> Bank:
    arrays = dict(_ARRAY.findall(body))
    is_plain = "_plain_bank" in body
    kind: Kind = "ideal" if is_plain else "adar1000" if "chip" in arrays else "switch"
    fields = _whole_numbers(arrays["bank"])
    (positions, shifters), (outputs, chains) = fields[:2], fields[3:5] if is_plain else fields[4:6]
    settings = np.array(_whole_numbers(arrays["settings"])).reshape(-1, 3 if is_plain else 4)
    if is_plain:
        settings = np.column_stack([settings[:, 0] % 256, settings[:, 0] // 256, settings[:, 1:]])
    if len(settings) != positions * shifters or not 0 <= settings.min() <= settings.max() <= 255:
        raise ValueError(f"bank {name} has {len(settings)} settings, and needs {positions} x {shifters} of four bytes")
    labels = re.findall(r'"(.*?)"', arrays.get("chip_labels", ""))
    chips, channels = (_whole_numbers(arrays.get(key, "")) for key in ("chip", "channel"))
    wiring = tuple((labels[chip], channel) for chip, channel in zip(chips, channels, strict=True))
    digital = np.array(_NUMBER.findall(arrays.get("digital", "")), float).view(complex)
    elements, _, spacing = noted_array(notes.get(f"{name}_array"), notes, shifters, chains)
    bank = Bank(
        name, kind, elements, chains, spacing, wiring,
        codes_of(settings.astype(np.uint8).reshape(positions, shifters, 4), kind),
        digital.reshape(positions, outputs, chains) if outputs else None, phase_bits=fields[2] if is_plain else None,
    )  # fmt: skip
    if fields[-1] != bank.crc32():
        raise ValueError(f"bank {name} does not match its crc32, so a setting has changed")
    return bank


def _values(code: str) -> dict[str, list[object]]:
    """Return the numbers of each macro, and of each array in a function."""
    values: dict[str, list[object]] = {}
    for macro, number, function, body in _DEFINITION.findall(code):
        arrays = {f"{key} in {function}": text for key, text in _ARRAY.findall(body) if key != "settings"}
        for name, text in ({macro: number} if macro else arrays).items():
            values[name] = [int(word, 16) if "x" in word.lower() else float(word) for word in _NUMBER.findall(text)]
    return values


def _check_what_follows(table: Table, code: str) -> None:
    """Masks, counts, addresses and angles follow from the rest, so they can be checked even with no seal."""
    found, expected = _values(code), _values(_code(table))
    if changed := [name for name in found if found[name] != expected.get(name, found[name])]:
        raise ValueError(f"its {changed[0]} does not agree with the rest of the table, so one of them has changed")


def read_header(text: str) -> Table:
    """Read back a header that `write_header` wrote. It is no parser of C."""
    comment, _, code = text.partition(BANNER)[2].partition("*/")
    notes = read_notes(line.strip().removeprefix("*") for line in comment.split("\n"))
    check_version(int(notes.get("format_version", 1)), newest=2)
    code = _COMMENT.sub("", code)
    if "#endif" not in code:
        raise ValueError("it has no #endif, so the end is missing")
    order = re.search(r"\border\[\]\s*=\s*\{(.*?)\};", code, re.DOTALL)
    banks = [_read_bank(name, body, notes) for name, body in _BANK.findall(code)]
    table = Table.described(banks, np.array(_whole_numbers(order[1] if order else ""), int).reshape(-1, 2), notes)
    table.check()
    _check_what_follows(table, code)
    return checked(table, notes, _contents(code), has_crc32=True)
