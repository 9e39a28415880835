import csv
import io
import re
import struct
import subprocess
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from phaser_drivers.array import PHASER_ARRAY, chip_wiring
from phaser_drivers.codebook import CODE
from phaser_drivers.errors import InputError
from phaser_tables.formats import read_table, render
from phaser_tables.table import Bank, Table
from support import ROOT

HOSTILE = '=cmd|"x" */ #error boom /* \\\n??/ ; \r é'


@st.composite
def tables(draw):
    positions, rng = draw(st.integers(1, 4)), np.random.default_rng(draw(st.integers(0, 99)))
    code = st.tuples(st.integers(0, 127), st.integers(0, 127), st.booleans(), st.booleans())
    banks = []
    for name, chains, wiring in [("rx", 2, PHASER_ARRAY.wiring), ("tx1", 1, chip_wiring(4))][: draw(st.integers(1, 2))]:
        codes = draw(arrays(CODE, (positions, len(wiring)), elements=code))
        digital = rng.uniform(-1, 1, (positions, chains, chains, 2)).view(complex)[..., 0]
        banks.append(Bank(name, "adar1000", len(wiring), chains, 0.486, wiring, codes, digital))
    order = rng.integers(positions, size=(draw(st.integers(1, 5)), 2)) * [1, len(banks) - 1]
    return Table(tuple(banks), order, {"name": "beams", "experiment": "scheme ia", "frequency_hz": "10400000000"})


def simple(**provenance):
    codes = np.array([[(32 * row + n, 127 - n, n == 3, n != 5) for n in range(8)] for row in range(2)], CODE)
    bank = Bank("rx", "adar1000", 8, 2, 0.486, PHASER_ARRAY.wiring, codes, np.ones((2, 1, 2), complex))
    return Table((bank,), np.array([[0, 0], [1, 0]]), provenance)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "table").write_bytes(content)
        return read_table(tmp_path / "table")

    return read


@pytest.mark.long
@pytest.mark.parametrize("name", ["bin", "csv", "json", "c"])
@given(table=tables())
def test_round_trip(read, name, table):
    back = read(render(table, name))
    assert np.array_equal(back.order, table.order) and back.provenance == table.provenance
    for ours, theirs in zip(table.banks, back.banks, strict=True):
        assert np.array_equal(ours.codes, theirs.codes) and (ours.name, ours.wiring) == (theirs.name, theirs.wiring)
        assert np.allclose(ours.digital, theirs.digital, atol=1e-6)


@given(table=tables())
def test_spi_round_trips_what_beam_ram_can_hold(read, table):
    for bank in table.banks:
        (back,) = read(render(table, "spi", bank.name)).banks
        expected = [
            [(p, g, a, True) if on else (p, 0, True, True) for p, g, a, on in row] for row in bank.codes.tolist()
        ]
        assert back.codes.tolist() == expected and back.wiring == bank.wiring


@pytest.mark.parametrize("name", ["mem", "coe"])
@given(table=tables())
def test_block_ram_images_are_read_back(read, name, table):
    for bank in table.banks:
        back = read(render(table, name, bank.name))
        assert np.array_equal(back.banks[0].codes, bank.codes) and np.array_equal(back.order, table.order)
        assert (back.banks[0].name, back.banks[0].wiring, back.banks[0].chains) == (bank.name, bank.wiring, bank.chains)


@given(tables())
def test_mem_and_coe_hold_the_same_bytes(table):
    mem = "".join(line for line in render(table, "mem").decode().splitlines() if not line.startswith("//"))
    coe = render(table, "coe").decode().partition("memory_initialization_vector=")[2]
    assert bytes.fromhex(mem) == bytes.fromhex(re.sub("[,;]", "", coe)) == table.banks[0].records().tobytes()


def test_frames_worked_out_by_hand():
    frames = [line for line in render(simple(), "spi").decode().splitlines() if not line.startswith("#")]
    assert frames[:3] == ["BEAM1 1008FF", "BEAM1 10093F", "BEAM1 100A20"]  # element 1: full gain, 0 degrees
    assert frames[9] == "BEAM1 10047C"  # element 4: gain 124, with the attenuator
    assert frames[15] == "BEAM0 100C00"  # element 6: off
    assert frames[24:27] == ["BEAM1 1018FF", "BEAM1 101921", "BEAM1 101A3D"]  # position 1: 90 degrees


def test_the_image_has_its_documented_layout():
    image = render(simple(), "bin")
    assert struct.unpack_from("<4sHHII", image) == (b"PHTB", 1, 1, 2, len(image))
    assert struct.unpack_from("<8sBBBxHHI", image, 16) == (b"rx\0\0\0\0\0\0", 0, 2, 1, 8, 8, 2)
    assert image[40:56] == b"BEAM1".ljust(15, b"\0") + b"\2"
    assert image[168:172] == bytes([0xFF, 0x3F, 0x20, 1])
    assert struct.unpack("<I", image[-4:]) == (zlib.crc32(image[:-4]),)


def test_the_phase_table_keeps_the_drivers_rules(data):
    text = render(simple(comment="x"), "phasetable").decode()
    first, *rows, last = text.splitlines()
    assert (first, last) == ("<phasetable ADAR1000 table entries=128>", "</phasetable>") and len(text) <= 4096
    chip = (data / "adar1000/vector_modulator.csv").read_text().splitlines()[1:]
    assert [row.split(", ") for row in rows] == [line.split(",")[1:] for line in chip]
    assert not any(re.search(r"\.0\d*[89]", row) for row in rows)  # a leading zero means octal


@given(st.data())
def test_any_damage_to_an_image_is_found(read, data):
    image = bytearray(render(simple(), "bin"))
    place = data.draw(st.integers(0, len(image) - 1))
    image[place] ^= data.draw(st.integers(1, 255))
    for damaged in (bytes(image), render(simple(), "bin")[:place]):
        with pytest.raises(InputError):
            read(damaged)


@pytest.mark.parametrize("name", ["spi", "csv", "json", "mem", "coe", "c"])
@given(data=st.data())
def test_damaged_text_is_refused_or_changes_no_code(read, name, data):
    text = render(simple(), name)
    place = data.draw(st.integers(0, len(text) - 1))
    try:
        back = read(text[:place] + data.draw(st.sampled_from([b"", b"7", b",", b"\n", b"-", b'"'])) + text[place + 1 :])
    except InputError:
        return
    assert np.array_equal(back.banks[0].codes, read(text).banks[0].codes)


@pytest.mark.parametrize(
    ("name", "old", "new", "where"),
    [
        ("bin", b"\xff\x21\x3d", b"\xfe\x21\x3d", r"position 1 \(offset 220\)"),
        ("spi", b"101A3D", b"101A3E", "lines 34 and 35"),
        ("spi", b"BEAM1 1018FF\n", b"", "position 1 lacks a frame for BEAM1 channel 2"),
        ("csv", b"0x21,0x3D", b"0x21,0x3C", "line 10"),
        ("json", b'"phase_code": 32', b'"phase_code": 320', "position 1, element 1"),
        ("json", b'"format_version": 1', b'"format_version": 2', "Upgrade"),
    ],
)
def test_damage_is_located(read, name, old, new, where):
    with pytest.raises(InputError, match=where):
        read(render(simple(), name).replace(old, new))


def test_users_text_stays_text_in_a_spreadsheet_and_in_comments(read):
    table = simple(name=HOSTILE, comment="@SUM(1)")
    rows = list(csv.DictReader(io.StringIO(render(table, "csv").decode())))
    assert len(rows) == 16 and rows[0]["name"].startswith("'=") and rows[0]["comment"] == "'@SUM(1)"
    for name, mark in (("spi", "#"), ("mem", "//"), ("coe", ";")):
        plain, hostile = (
            [line for line in render(t, name).decode().splitlines() if not line.startswith(mark)]
            for t in (simple(), table)
        )
        assert plain == hostile
    assert read(render(table, "json")).provenance["name"] == HOSTILE


@pytest.mark.parametrize("name", ["beams", HOSTILE, "9", "int"])
@pytest.mark.parametrize("compiler", [("gcc", "-std=c99", "-xc"), ("g++", "-xc++")])
def test_the_header_compiles(program, tmp_path, compiler, name):
    (tmp_path / "beams.h").write_bytes(render(simple(name=name, comment=HOSTILE), "c"))
    (tmp_path / "main.c").write_text('#include "beams.h"\n#include "beams.h"\nint main(void) { return 0; }\n')
    flags = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-c", "main.c"]
    done = subprocess.run([program(compiler[0]), *compiler[1:], *flags], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", ["c", "spi", "mem", "coe", "bin", "csv", "json"])
@pytest.mark.parametrize("comment", ["Müller 20°, 50% gain, R&D #3; a//b 'c' \\", "memory_initialization_vector= 相位"])
def test_a_comment_keeps_its_text(read, name, comment):
    assert read(render(simple(comment=comment), name)).provenance["comment"] == comment
    assert name in ("bin", "json") or comment.encode() in render(simple(comment=comment), name)


@pytest.mark.parametrize("name", ["c", "spi", "mem", "coe"])
def test_a_comment_cannot_add_to_its_table(read, name):
    comment = "*/\nbank: tx1\u2028crc32: 0\x85BEAM0 100000\rFFFFFFFF\u202e /* Beam table written by phaser-testbed"
    ours, theirs = (read(render(table, name)).banks[0] for table in (simple(), simple(comment=comment)))
    assert np.array_equal(ours.codes, theirs.codes) and theirs.name == "rx"
    assert (
        len(render(simple(comment=comment), name).decode().splitlines()) == len(render(simple(), name).splitlines()) + 1
    )


def test_the_headers_masks_and_crc():
    header = render(simple(), "c").decode()
    assert "0x7F, 0x77," in header  # element 6 is BEAM0's channel 3, bit 3
    settings = re.findall(r"\{0x(..), 0x(..), 0x(..), (\d)\}", header)
    assert f"0x{zlib.crc32(bytes(int(b, 16) for each in settings for b in each)):08X}u" in header


@pytest.mark.parametrize("scheme", ["ia", "czo"])
def test_the_c_example_emits_the_spi_frames(program, testbed, here, scheme):
    (here / "e.yaml").write_text(f"scheme: {scheme}")
    for name, out in (("c", "beams.h"), ("spi", "beams.spi")):
        assert testbed("export", "e.yaml", "--format", name, "--out", out).status == 0
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-I."]
    subprocess.run([program("gcc"), *flags, ROOT / "examples/firmware/walk.c", "-o", "walk"], check=True)
    frames = [line for line in (here / "beams.spi").read_text().splitlines() if not line.startswith("#")]
    assert subprocess.check_output(["./walk"], text=True).splitlines() == frames and len(frames) >= 96
