"""Tables for any board. Beams are judged from the bytes of the file, by array factors that are worked out here."""

import csv
import json
import runpy
import struct
import subprocess
import sys

import numpy as np
import pytest
import yaml

from phaser_sim.emulator.adar1000 import IQ_BYTES, Adar1000
from phaser_tables.formats import read_table
from phaser_testbed import Session, export
from support import ROOT, bench_of, save

EXAMPLES = ROOT / "examples/firmware"
BOARD = EXAMPLES / "board-4x8.yaml"
KEYS = yaml.safe_load(BOARD.read_text())["receiver"]
LIGHT_M_PER_S = 299_792_458
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-I."]


def board(**keys):
    return save("board.yaml", {"receiver": {"driver": "array", "rows": 4, "columns": 8, "spacing_m": 0.0135, **keys}})


def frames_in(text):
    return [(line.split()[0], int(line.split()[1], 16)) for line in text.splitlines() if not line.startswith("#")]


def phases_in_ram(path, base=0x1000):
    """Return (positions, elements) unit weights, as chips on their two buses would store the frames."""
    ram = {}
    for chip, frame in frames_in(path.read_text()):
        assert frame >> 21 == KEYS["chip_addresses"][chip]
        ram[chip, frame >> 8 & 0x1FFF] = frame & 0xFF
    starts = np.arange(base, base + 16 * (len(ram) // 96), 16)
    states = [
        [IQ_BYTES.index((ram[chip, at + 4 * n + 1], ram[chip, at + 4 * n + 2])) for chip, n in KEYS["element_map"]]
        for at in starts
    ]
    return np.exp(2j * np.pi * np.array(states) / 128)


def field(weights, azimuth_deg, elevation_deg, frequency_hz):
    azimuth, elevation = np.radians(azimuth_deg)[..., None], np.radians(elevation_deg)[..., None]
    row, column = np.divmod(np.arange(32), 8)
    further_m = 0.0135 * column * np.cos(elevation) * np.sin(azimuth) + 0.016 * row * np.sin(elevation)
    return np.abs(np.exp(-2j * np.pi * further_m * frequency_hz / LIGHT_M_PER_S) @ weights)


def miss_deg(weights, azimuth_deg, elevation_deg, frequency_hz=10e9):
    offsets = np.array(np.meshgrid(*[np.linspace(-0.6, 0.6, 49)] * 2)).reshape(2, -1)
    return np.abs(
        offsets[:, field(weights, azimuth_deg + offsets[0], elevation_deg + offsets[1], frequency_hz).argmax()]
    ).max()


@pytest.mark.parametrize(("bank", "base"), [("rx", 0x1000), ("tx", 0x1800)])
@pytest.mark.parametrize("elevations_deg", [range(-50, 51, 10), [-49, -47, -43, -37, -3, 1, 29, 41, 44, 46, 48]])
def test_a_4_x_8_board_points_within_0_3_degrees(here, bank, base, elevations_deg):
    azimuths_deg = range(-50, 51, 10)
    export(bench=BOARD, format="spi", out="t", angles_deg=azimuths_deg, elevations_deg=elevations_deg, bank=bank)
    aims = [(azimuth, elevation) for elevation in elevations_deg for azimuth in azimuths_deg]
    assert (
        max(miss_deg(weights, *aim) for weights, aim in zip(phases_in_ram(here / "t", base), aims, strict=True)) <= 0.3
    )


def test_each_frequency_has_its_beams_and_its_calibration(testbed, here):
    errors_deg = np.random.default_rng(0).uniform(-180, 180, (2, 32))
    for name, hz, phases in zip("ab", (9e9, 11e9), errors_deg.tolist(), strict=True):
        elements = [{"gain_db": 0, "phase_deg": phase} for phase in phases]
        save(f"{name}.yaml", {"frequency_hz": hz, "elements": elements, "channels": [{"gain_db": 0, "phase_deg": 0}]})
    bench = board(**KEYS, calibrations=["b.yaml", "a.yaml"])
    options = ["--bench", bench, "--angles", "-45,0", "--elevations", 40, "--format", "spi", "--out", "t"]
    result = testbed("export", *options, "--frequency-hz", "9GHz", "--frequency-hz", 11e9)
    beams = phases_in_ram(here / "t") * np.exp(1j * np.radians(errors_deg)).repeat(2, axis=0)
    assert max(map(miss_deg, beams, [-45, 0] * 2, [40] * 4, [9e9, 9e9, 11e9, 11e9])) <= 0.3
    assert "9.0000 GHz, as asked; calibration: a.yaml" in result.err and "was made at" not in result.err
    assert "Beams squint" in result.err and "At 10 GHz the outermost" in result.err
    assert "b.yaml was made at 11.000 GHz, not 10.500" in testbed("export", *options, "--frequency-hz", 10.5e9).err


def test_grating_lobes_and_squint_are_named_only_where_they_matter(testbed):
    def said(*options):
        return testbed("export", "--bench", BOARD, *options, "--format", "bin", "--out", "t").err

    # Rows 0.587 wavelengths apart have a lobe at sin(elevation) - 1.703, which shows from 44.7 degrees on.
    assert "grating" not in said("--elevations", "0:44:4", "--frequency-hz", "11GHz")
    assert "2 of 3 beams" in (warning := said("--elevations", "40,50,60", "--frequency-hz", "11GHz"))
    assert "azimuth 0, elevation 50, and has one at azimuth 0, elevation -70" in warning
    assert "squint" not in said("--angles", "0:30:10", "--frequency-hz", "10GHz", "--frequency-hz", "10.1GHz")
    assert "369 positions (41 azimuths x 9 elevations), and an ADAR1000's beam RAM holds 121" in said(
        "--angles", "-40:40:2", "--elevations", "0:8:1"
    )


def test_tapers_in_both_axes(here):
    def amplitudes(**tapers):
        export(bench=board(bits=6), format="json", out="t", angles_deg=[10], **tapers)
        return read_table(here / "t").banks[0].codes["gain"].reshape(4, 8) / 255

    def hann(count):
        return np.sin(np.pi * np.arange(1, count + 1) / (count + 1)) ** 2

    for tapers, expected in (
        ({"taper": "hann"}, np.outer(hann(4), hann(8))),
        ({"taper": "hann", "elevation_taper": "uniform"}, np.outer([1] * 4, hann(8))),
        ({"elevation_taper": [1, 2, 2, 1]}, np.outer([1, 2, 2, 1], [1] * 8)),
        ({"taper": np.arange(1, 33)}, np.arange(1, 33).reshape(4, 8)),
    ):
        assert amplitudes(**tapers) == pytest.approx(expected / expected.max(), abs=0.003)


@pytest.mark.long
@pytest.mark.parametrize("bits", [None, 10])
@pytest.mark.parametrize("name", ["c", "bin", "mem", "coe", "csv", "json", "spi"])
def test_every_format_tells_inspect_the_board_and_the_aims(testbed, here, name, bits):
    bench = board(bits=bits, row_spacing_m=0.016) if bits else BOARD
    options = ["--angles", "-30,20", "--elevations", "-10,25", "--frequency-hz", "9.9GHz", "--frequency-hz", "10.4GHz"]
    exported = testbed("export", "--bench", bench, *options, "--format", name, "--out", "t")
    if bits and name == "spi":
        assert exported.refused("spi is for ADAR1000s")
        return
    result = testbed("inspect", "t", "--position", 6, *["--plot", "p.png"] * (name == "mem"))
    *_, gigahertz, aim_az, aim_el, peak_az, peak_el, gain_db = result.out.replace(",", "").split()
    assert (gigahertz, aim_az, aim_el) == ("10.4", "-30", "25") and "4 x 8 elements" in result.out
    assert [float(peak_az), float(peak_el), float(gain_db)] == pytest.approx([-30, 25, 15], abs=0.3)
    assert read_table(here / "t").banks[0].addresses == (() if bits else (0, 1, 2, 3) * 2)


def test_plain_shifters_have_their_documented_layout_and_only_they_raise_the_version(here):
    bench = board(rows=1, columns=4, spacing_m=LIGHT_M_PER_S / 2e10, bits=10, frequency_hz=1e10)
    for name in ("bin", "mem", "json"):
        export(bench=bench, format=name, out=name, angles_deg=[30], taper=[1, 1, 0.2, 0])
    image = (here / "bin").read_bytes()
    assert struct.unpack_from("<H", image, 4) == (2,) and struct.unpack_from("<BBBB", image, 24) == (2, 1, 1, 10)
    assert struct.unpack_from("<" + "HBB" * 4, image, 104) == (0, 255, 1, 256, 255, 1, 512, 51, 1, 0, 0, 0)
    assert (here / "mem").read_text().split()[-4:] == ["0000FF01", "0100FF01", "02003301", "00000000"]
    assert json.loads((here / "json").read_text())["format_version"] == 1
    export(bench=BOARD, format="bin", out="bin", angles_deg=[0], elevations_deg=[5], frequencies_hz=[1e10, 1.1e10])
    assert (here / "bin").read_bytes()[4] == 1


def test_the_csv_keeps_its_columns_and_gives_each_row_its_aim(here):
    export(bench=BOARD, format="csv", out="t", angles_deg=[-5, 5], elevations_deg=[7], frequencies_hz=[1e10, 1.1e10])
    rows = list(csv.DictReader((here / "t").read_text().splitlines()))
    released = (ROOT / "tests/stored/version-1/table.csv").read_text().partition("\n")[0].split(",")
    assert list(rows[0])[: len(released)] == released
    assert [rows[-1][key] for key in ("position", "azimuth_deg", "elevation_deg", "frequency_hz")] == [
        "3",
        "5.0",
        "7.0",
        "11000000000",
    ]


@pytest.mark.parametrize("bits", [None, 6])
@pytest.mark.parametrize("language", [["gcc", *STRICT], ["g++", "-xc++", *STRICT[1:]]])
def test_the_header_finds_the_nearest_position(program, here, bits, language):
    grid = {"angles_deg": [-20, 0, 20], "elevations_deg": [10, -10], "frequencies_hz": [1e10, 1.05e10]}
    export(bench=board(bits=bits), format="c", out="beams.h", comment="Müller */ ??/", **grid)
    calls = (
        "beams_nearest(-90, 90, 0), beams_nearest(11, -1, 10.2e9f), beams_nearest(9, 1, 10.3e9f), beams_rx()->positions"
    )
    save("main.c", f'#include <stdio.h>\n#include "beams.h"\nint main(void) {{ printf("%u %u %u %u", {calls}); }}\n')
    subprocess.run([program(language[0]), *language[1:], "main.c", "-o", "main"], check=True)
    assert subprocess.check_output(["./main"], text=True) == "0 5 7 12"


@pytest.mark.parametrize(("bank", "side"), [("rx", 0), ("tx1", 1)])
def test_the_c_recipe_recalls_a_position_on_chips_that_share_a_bus(program, here, bank, side):
    export(bench=BOARD, format="c", out="beams.h", angles_deg=[-20, 35], taper="hann", bank=bank[:2])
    subprocess.run([program("gcc"), *STRICT, f"-DBANK={bank}", EXAMPLES / "walk.c", "-o", "walk"], check=True)
    chips = {label: Adar1000("adar1000", label) for label in KEYS["chip_addresses"]}
    for label, chip in chips.items():
        chip.address = KEYS["chip_addresses"][label]
    for label, frame in frames_in(subprocess.check_output(["./walk", "1"], text=True)):
        for chip in [*chips.values()][:4] if label < "U5" else [*chips.values()][4:]:
            chip.spi(frame)
    latched = [chips[label].setting(side, channel)[:3] for label, channel in KEYS["element_map"]]
    assert latched == [code[:3] for code in read_table(here / "beams.h").banks[0].codes[1].tolist()]


@pytest.mark.parametrize("bank", ["rx", "tx1"])
def test_the_pyadi_iio_recipe_on_the_emulator(emulate, here, monkeypatch, bank):
    emulator = emulate(transmitters=[{"driver": "sim"}])
    bench, latched = bench_of(emulator), emulator.state if bank == "rx" else emulator.boards[0].state
    export(
        bench=bench,
        format="json",
        out="beams.json",
        angles_deg=range(-30, 31, 10),
        taper="hann",
        bank=bank,
        in_shifters=True,
    )
    uri = emulator.pi.uri if bank == "rx" else emulator.boards[0].server.uri
    monkeypatch.setattr(sys, "argv", ["load_table.py", uri, "beams.json", "5"])
    with Session({"scheme": "ia"}, bench=bench):  # which powers the chips
        runpy.run_path(EXAMPLES / "load_table.py", run_name="__main__")
        assert latched().tobytes() == read_table(here / "beams.json").banks[0].codes[5].tobytes()


def test_a_board_is_planned_for_row_by_row_and_never_run(testbed, here):
    assert (
        "4 x 8 elements" in testbed("plan", save("e.yaml", {"scheme": "sweep", "max_slots": 9}), "--bench", BOARD).out
    )
    export("e.yaml", bench=BOARD, format="spi", out="t")
    assert max(map(miss_deg, phases_in_ram(here / "t")[1:-1], range(-45, 46, 15), [0] * 7)) <= 0.3
    for command in ("run", "doctor", "scan", "steer"):
        assert testbed(command, "--bench", BOARD).refused("only describes a board")


def test_a_board_that_only_transmits_counts_angles_as_every_transmitter_does(here):
    line = {"driver": "array", "columns": 8, "spacing_m": 0.014, "frequency_hz": 10.4075e9}
    export(bench={"transmitters": [line]}, format="bin", out="a", angles_deg=[25])
    export(bench={"transmitters": [{"driver": "sim"}]}, format="bin", out="b", angles_deg=[25], bank="tx1")
    assert np.array_equal(*(read_table(here / name).bank("tx1").codes for name in "ab"))


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({"rows": 33, "columns": 32}, [], "2 to 1024"),
        ({"element_map": [["U1", 0], ["U1", 1]]}, [], "4 rows of 8 need 32"),
        ({"chip_addresses": {"BEAM9": 1}}, [], "which no element is on"),
        ({"chip_addresses": {"BEAM1": 4}}, [], "less than or equal to 3"),
        ({"rows": 1}, ["--elevations", "10"], "cannot steer in elevation"),
        ({}, ["--angles", "0", "--taper", "1,2,3"], "needs 8"),
        ({}, ["--angles", "0", "--frequency-hz", "10"], "write '10 GHz'"),
        ({}, ["--angles", "0", "--frequency-hz", "1e10", "--frequency-hz", "10GHz"], "each frequency once"),
        ({"rows": 32, "columns": 32}, ["--angles", "-60:60:0.1"], "or use bin"),
        ({"rf_chains": 2}, [], "one RF chain"),
    ],
)
def test_refusals(testbed, keys, options, words):
    assert testbed("export", "--bench", board(**keys), *options, "--format", "csv", "--out", "t").refused(words)


def test_a_planar_board_takes_its_own_table_back(testbed, here):
    grid = ["--angles", "-50:50:25", "--elevations", "-50:50:25"]
    testbed("export", "--bench", BOARD, *grid, "--format", "spi", "--out", "first.spi")
    experiment = save("e.yaml", {"scheme": "table", "table": "first.spi"})
    assert testbed("export", experiment, "--bench", BOARD, "--format", "spi", "--out", "again.spi").status == 0
    assert frames_in((here / "again.spi").read_text()) == frames_in((here / "first.spi").read_text())
    to_transmit = testbed("export", "--bench", BOARD, "--bank", "tx", "--format", "c", "--out", "t.h")
    assert to_transmit.refused("--angles or --weights")
