"""`inspect` covers every value that firmware uses, and a search's tree finds the controller's cell."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.run import Run
from support import ROOT, save

pytestmark = pytest.mark.usefixtures("here")

PILOTS, STEERING, TREE = ("--scheme", "ia"), ("--angles", "-20,0,20"), ("--scheme", "szo")
EDITS = [
    ("c", PILOTS, r"(digital\[\] = \{\s+-?0\.\d)\d", r"\g<1>0"),
    ("c", PILOTS, r"(enable_masks\[\] = \{\s+)0x7F", r"\g<1>0x7E"),
    ("c", PILOTS, r"(order\[\] = \{\s+)0", r"\g<1>1"),
    ("c", PILOTS, r"(channel\[\] = \{\s+)2, 3", r"\g<1>3, 2"),
    ("c", PILOTS, "0x1000", "0x1800"),
    ("c", PILOTS, "_SLOTS 4", "_SLOTS 3"),
    ("c", STEERING, "-20.0f", "-25.0f"),
    ("c", STEERING, "gap < least", "gap > least"),
    ("c", TREE, "_LAYERS 3", "_LAYERS 2"),
    ("json", PILOTS, r'("digital": \[[\s\[]+-?0\.\d)\d', r"\g<1>0"),
    ("json", PILOTS, '"rx": 0', '"rx": 1'),
    ("json", STEERING, '"azimuth_deg": -20', '"azimuth_deg": -25'),
    ("json", STEERING, '"spacing_wavelengths": 0.4', '"spacing_wavelengths": 0.5'),
    ("json", TREE, '"rx_tree_scales": "0', '"rx_tree_scales": "1'),
    ("csv", PILOTS, r"(\n0,rx,0,2,.*\(-?0\.\d)\d", r"\g<1>0"),
    ("csv", PILOTS, r"\n0,rx,0,3,", r"\n1,rx,0,3,"),
    ("csv", STEERING, r"(\n2,rx,2,8,.*),20.0", r"\g<1>,25.0"),
    *((name, PILOTS, "slots: 0:0 1:0", "slots: 1:0 0:0") for name in ("spi", "mem", "coe")),
    ("mem", STEERING, "azimuths_deg: -20", "azimuths_deg: -25"),
    ("coe", STEERING, "BEAM1:2 BEAM1:3", "BEAM1:3 BEAM1:2"),
    ("spi", STEERING, "BEAM1 1", "BEAM1 3"),
]


@pytest.mark.parametrize(("format_name", "options", "old", "new"), EDITS)
def test_any_changed_value_is_found(testbed, format_name, options, old, new):
    assert testbed("export", *options, "--format", format_name, "--out", "t").status == 0
    verdict = testbed("inspect", "t", "--json").lines[0]
    assert verdict["sound"] and verdict["unchecked"] == []
    text = Path("t").read_text()
    changed = re.sub(old, new, text, count=0 if old == "BEAM1 1" else 1)
    assert changed != text
    Path("t").write_text(changed)
    result = testbed("inspect", "t", "--json")
    assert result.status == 2 and result.lines[0]["sound"] is False


@pytest.mark.parametrize("format_name", ["spi", "mem", "coe"])
def test_an_emptied_checksum_is_not_checked_and_a_garbled_one_fails(testbed, format_name):
    testbed("export", *STEERING, "--format", format_name, "--out", "t")
    text = Path("t").read_text()
    Path("t").write_text(re.sub(r"\bcrc32: \w+", "crc32:", text))
    assert "codes" in testbed("inspect", "t", "--json").lines[0]["unchecked"]
    Path("t").write_text(re.sub(r"\bcrc32: \w+", "crc32: none", text))
    assert testbed("inspect", "t").refused("do not match the crc32 comment")


def test_layout_and_comments_may_change(testbed):
    testbed("export", *PILOTS, "--format", "c", "--out", "t", "--comment", "first")
    text = Path("t").read_text().replace("    ", "\t").replace("first", "second")
    Path("t").write_text(text + "// the end\n", newline="\r\n")
    assert testbed("inspect", "t").out.startswith("The table is sound:")


@pytest.mark.parametrize("suffix", ["h", "json", "csv", "spi", "mem", "coe", "bin"])
def test_an_old_table_says_what_could_not_be_checked(testbed, suffix):
    result = testbed("inspect", ROOT / f"tests/stored/version-1/table.{suffix}")
    assert result.status == 0 and ("Could not check" in result.err and "slot order" in result.err) == (suffix != "bin")


def test_an_old_headers_masks_are_checked_by_its_settings(testbed):
    text = (ROOT / "tests/stored/version-1/table.h").read_text()
    Path("t").write_text(re.sub(r"(enable_masks\[\] = \{\s+)0x..", r"\g<1>0x17", text, count=1))
    assert testbed("inspect", "t").refused("enable_masks")


def calibration(name, phase_deg):
    flat = {"gain_db": 0, "phase_deg": 0}
    return str(save(name, {"elements": [flat | {"phase_deg": phase_deg}, *[flat] * 3], "channels": [flat]}))


@pytest.mark.parametrize("format_name", ["c", "bin", "spi", "csv"])
def test_whether_a_table_fits_a_bench(testbed, format_name):
    board = {"driver": "array", "columns": 4, "spacing_m": 0.014, "frequency_hz": 10.2e9}
    board["calibration"] = calibration("c.yaml", 10)
    testbed("export", *STEERING, "--bench", save("b.yaml", {"receiver": board}), "--format", format_name, "--out", "t")

    def misfits(**changes):
        result = testbed("inspect", "t", "--json", "--bench", save("b.yaml", {"receiver": board | changes}))
        (verdict,) = result.lines
        assert (result.status, verdict["fits"]) == ((1, False) if verdict["misfits"] else (0, True))
        return " ".join(verdict["misfits"])

    assert misfits() == misfits(calibration=calibration("renamed.yaml", 10)) == ""
    assert "element map" in misfits(element_map=[["BEAM0", n] for n in (1, 0, 2, 3)])
    assert "chip addresses" in misfits(chip_addresses={"BEAM0": 1})
    assert "angle_sign" in misfits(angle_sign=-1) and "phase_sign" in misfits(phase_sign=-1)
    assert misfits(frequency_hz=10.4e9) == "The table is for 10.2 GHz, and the bench is at 10.4 GHz."
    assert "bench has 8" in misfits(columns=8, calibration=None)
    assert "another calibration" in misfits(calibration=calibration("c.yaml", 11))


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "transmitters"), [("szo", []), ("hmc", []), ("szo", [{"driver": "sim", "elements": 4}])]
)
def test_walking_the_tree_in_c_finds_the_controllers_cell(testbed, program, scheme, transmitters):
    bench = {"scene": {"snr_db": 5, "sources": [{"aoa_deg": "random", "aod_deg": "random"}]}}
    bench |= {"transmitters": transmitters} if transmitters else {}
    testbed("export", "--scheme", scheme, "--bench", save("b.yaml", bench), "--format", "c", "--out", "beams.h")
    strictly = ("-std=c99", "-Wall", "-Werror", "-pedantic", "-I.")
    subprocess.run([program("cc"), *strictly, ROOT / "examples/firmware/search.c", "-o", "search"], check=True)
    with Run(bench_from(bench), experiment_from({"scheme": scheme})) as run:
        for _ in range(20):
            (turn,) = run.measure().turns
            values, plan = turn.readings.first_values[..., 0], run.turns[0].scheme.plan
            fed = "\n".join(f"{value.real} {value.imag}" for value in values.ravel())
            *slots, _, angles = subprocess.check_output("./search", input=fed, text=True).splitlines()
            asked = np.array([slot.split()[1:] for slot in slots], int)
            assert np.array_equal(plan.rx.codes[asked[:, 0]], turn.raw.slots.rx[0, : len(asked)])
            assert np.array_equal(plan.tx[0].codes[asked[:, 1]], turn.raw.slots.tx[0][0, : len(asked)])
            cell_deg = np.degrees(np.arcsin(np.clip(turn.raw.conclusion.cells[0, 0, 0], -1, 1)))
            assert list(map(float, angles.split()[2:5:2])) == pytest.approx(cell_deg, abs=0.02)
    finish = np.array(testbed("inspect", "beams.h", "--json").lines[0]["facts"].get("finish_slots", "").split(), int)
    assert np.array_equal(plan.rx.codes[finish[::2]], turn.raw.slots.rx[0, len(asked) :])
