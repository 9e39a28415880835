"""Other programs' arrays, weights and calibrations: what the file says is used, and what it leaves out is said."""

import csv
import hashlib
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from phaser_testbed import plan
from phaser_testbed.formats.calibration_file import read_calibration
from support import ROOT, gaussian, save, steering

pytestmark = pytest.mark.usefixtures("here")

WEIGHTS, HZ = ROOT / "tests/inputs/weights", 868e6
WAVELENGTH_M = 299_792_458 / HZ


def heard(y_m, azimuth_deg=40, samples=200, hz=HZ, seed=0):
    """SigMF's azimuth is clockwise from +x, so a source at a positive one is nearer to -y."""
    rng, nearer_m = np.random.default_rng(seed), -np.array(y_m) * np.sin(np.radians(azimuth_deg))
    return np.outer(np.exp(2j * np.pi * nearer_m * hz / 299_792_458), gaussian(rng, samples)) + 0.03 * gaussian(
        rng, len(y_m), samples
    )


def on_y(y_m, **more):
    return {"core:frequency": HZ, "spatial:element_geometry": [{"point": [0, y, 1.5]} for y in y_m], **more}


def sigmf(name, x, *segments, **about):
    x.T.astype("<c8").tofile(f"{name}.sigmf-data")
    about = {"core:datatype": "cf32_le", "core:num_channels": len(x), **about}
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": about, "captures": list(segments)}))
    return f"{name}.sigmf-meta"


def angle(result):
    return result.lines[0]["users"][0]["aoa_deg"]


@pytest.mark.parametrize("y_m", [[-0.1, 0, 0.1], [0.15, 0.05, -0.05, -0.15], [0, 0.3, 0.1, 0.2], [0, 0.1, 0.4, 0.6]])
def test_sigmfs_geometry_in_any_order_and_with_gaps(testbed, y_m):
    result = testbed("estimate", sigmf("a", heard(y_m), on_y(y_m)), "--json")
    assert angle(result) == pytest.approx(40, abs=0.2) and "toward -y" in result.err and "0.5" not in result.err


def test_calibration_segments_are_left_out_and_each_frequency_has_its_wavelength(testbed):
    y_m = [0, 0.1, 0.2, 0.3]
    x = np.hstack([heard(y_m), 9 * heard(y_m, 0, 50), heard(y_m, hz=1.3e9)])
    second = {"core:sample_start": 200, "spatial:calibration": {}}
    third = on_y(y_m) | {"core:sample_start": 250, "core:frequency": 1.3e9}
    result = testbed("estimate", sigmf("a", x, on_y(y_m), second, third), "--json")
    each = [each["aoa_deg"] for each in result.lines[0]["users"][0]["by_frequency"]]
    assert each == pytest.approx([40, 40], abs=0.2) and "50 samples of calibration" in result.err


@pytest.mark.parametrize("segment", [{}, {"spatial:element_geometry": [{"unknown": True}] * 3, "core:frequency": HZ}])
def test_sigmf_with_no_geometry_says_what_is_taken(testbed, segment):
    result = testbed("estimate", sigmf("a", heard(np.arange(3) * WAVELENGTH_M / 2), segment), "--json")
    assert angle(result) == pytest.approx(40, abs=0.2) and "taken as 0.5 wavelengths" in result.err


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([[0.1, 0, 0], [0, 0.1, 0], [-0.1, 0, 0]], "not in a line"),
        ([[0, 0, 0], [0, 0, 0], [0, 1, 0]], "coincide"),
        ([[0, 0], [0, 1], [0, 2]], "[x, y, z]"),
        ([[0, 0, 0], [0, 0.1, 0]], "lacks some of its channels"),
    ],
)
def test_a_geometry_that_cannot_be_measured_is_named(testbed, points, words):
    segment = {"core:frequency": HZ, "spatial:element_geometry": [{"point": each} for each in points]}
    assert testbed("estimate", sigmf("a", heard([0, 1, 2]), segment)).refused(words)


@pytest.mark.parametrize("geometry_in", ["collection", "whole array in each", "its own in each"])
def test_a_collection(testbed, geometry_in):
    y_m, offsets_deg, streams = [-0.15, -0.05, 0.05, 0.15], [0, 35, -110, 170], []
    for n, (samples, offset_deg) in enumerate(zip(heard(y_m), offsets_deg, strict=True)):
        segment = {"core:frequency": HZ, "spatial:phase_offset": offset_deg}
        segment |= {"collection": {}, "whole array in each": on_y(y_m), "its own in each": on_y([y_m[n]])}[geometry_in]
        meta = sigmf(
            f"c{n}", samples[None] * np.exp(1j * np.radians(offset_deg)), segment, **{"spatial:channel_index": n}
        )
        digest = hashlib.sha512(Path(meta).read_bytes()).hexdigest()
        streams.insert(n % 2, {"name": f"c{n}", "hash": digest} if n else [f"c{n}", digest])
    collection = {"core:streams": streams, **on_y(y_m if geometry_in == "collection" else [9, 8, 7, 6])}
    Path("a.sigmf-collection").write_text(json.dumps({"collection": collection}))
    result = testbed("estimate", "a.sigmf-collection", "--json")
    assert angle(result) == pytest.approx(40, abs=0.2) and "changed" not in result.err

    with tarfile.open("a.sigmf", "w") as archive:
        for path in Path().glob("*.sigmf-*"):
            archive.add(path)
    assert testbed("estimate", "a.sigmf").refused("collection", "Unpack")
    Path("a.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": [["../c0", ""]]}}))
    assert testbed("estimate", "a.sigmf-collection").refused("not in its folder")


def estimated(testbed, **arrays):
    np.savez("m.npz", **arrays)
    return testbed("estimate", "m.npz", "--json")


def test_dc_offsets_are_removed_and_a_carrier_at_0_hz_is_not(testbed):
    rng = np.random.default_rng(3)
    noise, offsets = 0.3 * gaussian(rng, 8, 256), 1.5 + gaussian(rng, 8, 1)
    alone = estimated(testbed, X=noise + offsets)
    assert alone.status == 4 and "DC offsets" in alone.err
    source = np.outer(steering(8, 25), 0.6 * gaussian(rng, 256))
    assert angle(estimated(testbed, X=noise + offsets + source)) == pytest.approx(25, abs=0.5)
    for angle_deg, misfit in ((25, 0), (0, 0), (-40, 0.4)):
        carrier = noise + (steering(8, angle_deg) + misfit * gaussian(rng, 8))[:, None]
        result = estimated(testbed, X=carrier)
        assert angle(result) == pytest.approx(angle_deg, abs=3) and "carrier at 0 Hz" in result.err
    assert estimated(testbed, X=carrier, dc_offsets="Remove").status == 4
    assert estimated(testbed, X=noise + offsets, dc_offsets="keep").status == 0
    assert estimated(testbed, X=noise, dc_offsets="yes").refused("keep or remove")


@pytest.mark.parametrize(
    ("keys", "angle_deg"),
    [({}, 30.95), ({"spacing_m": 0.4 * WAVELENGTH_M, "frequency_hz": HZ}, 40), ({"spacing_wavelengths": 0.4}, 40)],
)
def test_a_spacing_is_used_or_else_said(testbed, keys, angle_deg):
    result = estimated(testbed, W=np.eye(8), R=steering(8, 40, 0.4), **keys)
    assert angle(result) == pytest.approx(angle_deg, abs=0.05)
    assert ("spacing is taken as 0.5 wavelengths" in result.err) == (not keys)


@pytest.mark.parametrize("exponent", [1, 2])
def test_powers_in_place_of_magnitudes_are_noticed(testbed, exponent):
    w = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 8)))
    r = np.abs(w @ steering(8, 20) + 0.05 * gaussian(np.random.default_rng(1), 16)) ** exponent
    said = estimated(testbed, W=w, R=r, coherence="power").err
    assert "taken as magnitudes" in said and ("fits a source far better" in said) == (exponent == 2)


def exported(testbed, *options):
    result = testbed("export", "--format", "csv", "--out", "out.csv", *options)
    assert result.status == 0, result.err
    with Path("out.csv").open(newline="") as file:
        rows = [(row["wanted_gain_db"], row["wanted_phase_deg"]) for row in csv.DictReader(file)]
    return result.err, np.array(rows, float)


def test_weights_that_were_made_for_a_conjugate(testbed):
    assert "points at -30.0 degrees" in exported(testbed, "--weights", WEIGHTS / "hermitian.csv")[0]
    assert "points at 30.0 degrees" in exported(testbed, "--weights", WEIGHTS / "hermitian.csv", "--conjugate")[0]
    np.savez("w.npz", W=[steering(8, 30, 0.486), steering(8, -10, 0.486)])
    assert "point at 30.0, -10.0 degrees" in exported(testbed, "--weights", "w.npz", "--conjugate")[0]
    assert testbed("export", "--format", "c", "--out", "t", "--conjugate").refused("goes with --weights")


@pytest.mark.parametrize("format_name", ["c", "spi", "json"])
def test_an_export_says_where_its_beams_point_on_a_calibrated_board(testbed, format_name):
    elements = [{"gain_db": 0, "phase_deg": 50 * n} for n in range(8)]
    save("c.yaml", {"elements": elements, "channels": [{"gain_db": 0, "phase_deg": 0}] * 2})
    bench = save("b.yaml", {"receiver": {"driver": "sim", "calibration": "c.yaml"}})
    said = testbed("export", "--bench", bench, "--angles", "-40:40:10", "--format", format_name, "--out", "t").err
    shown = said.partition("9 beams point at ")[2].partition(" degrees")[0].replace("..., ", "").split(", ")
    assert list(map(float, shown)) == pytest.approx([-40, -30, -20, -10, 40], abs=0.3)


AMPLITUDES = 10 ** (np.array([-11.627, -5.701, -1.809, 0, 0, -1.809, -5.701, -11.627]) / 20)
SOURCES = {
    "volts and radians": [f"P{n}:1,{a * 1e3:.4f} mV,{n * np.pi / 4:.6f}rad" for n, a in enumerate(AMPLITUDES)],
    "W and mW": [
        f"P{n}:1,{f'{a * a}W' if n % 2 else f'{a * a * 1e3}mW'},{45 * n}deg" for n, a in enumerate(AMPLITUDES)
    ],
    "two modes": [f"P{n}:{m},{a * a * (m == 1)}W,{45 * n}deg" for n, a in enumerate(AMPLITUDES) for m in (1, 2)],
}


@pytest.mark.parametrize("name", ["hfss-sources.csv", "watts-in-header.csv", *SOURCES])
def test_hfss_sources_in_watts_or_volts(testbed, name):
    Path("w.csv").write_text("\n".join(["Source,Magnitude,Phase", *SOURCES.get(name, [])]))
    said, rows = exported(testbed, "--weights", "w.csv" if name in SOURCES else WEIGHTS / name)
    assert rows == pytest.approx(np.column_stack([20 * np.log10(AMPLITUDES), 45 * np.arange(8)]), abs=0.01)
    assert ("powers" in said) == ("volts" not in name)


@pytest.mark.parametrize(("second", "words"), [("1V", "mixes"), ("0.5", "has no unit here")])
def test_units_that_do_not_go_together_are_refused(testbed, second, words):
    rows = [f"P{n},{second if n == 1 else '1W'},0deg" for n in range(8)]
    Path("w.csv").write_text("\n".join(["Source,Magnitude,Phase", *rows]))
    assert testbed("export", "--weights", "w.csv", "--format", "c", "--out", "t").refused("w.csv, line", words)


def test_planar_weights_are_placed_by_their_coordinates(testbed):
    board = {"driver": "array", "rows": 4, "columns": 8, "spacing_m": 0.014, "bits": 6, "frequency_hz": 10.4e9}
    bench, table = save("b.yaml", {"receiver": board}), WEIGHTS / "planar-by-column.csv"
    said, by_column = exported(testbed, "--weights", table, "--bench", bench)
    assert "(19.9, 0.0)" in said and "element 1 at the lowest x and lowest y" in said

    rows = [line.split(",") for line in table.read_text().splitlines()[1:]]
    shuffled = [
        f"{y},{float(x) * 1e3 - 49}mm,{re},{im}" for _, x, y, re, im in np.random.default_rng(0).permutation(rows)
    ]
    Path("w.csv").write_text("\n".join(["Y [m],pos_x,re,im", *shuffled]))
    assert exported(testbed, "--weights", "w.csv", "--bench", bench)[1] == pytest.approx(by_column)
    turned = save("b.yaml", {"receiver": board | {"rows": 8, "columns": 4}})
    assert testbed("export", "--weights", table, "--bench", turned, "--format", "c", "--out", "t").refused(
        "8 values of 'x'"
    )


GAINS_DB, PHASES_DEG = -0.2 * np.arange(10), 37.0 * np.arange(10)
OPTIONS = {
    "# Hz S RI R 50": (1, lambda z: f"{z.real} {z.imag}"),
    "! by default GHz S MA\n#": (1e9, lambda z: f"{abs(z)} {np.angle(z, deg=True)}"),
    "# mhz s db r 50 ! any case": (1e6, lambda z: f"{20 * np.log10(abs(z))} {np.angle(z, deg=True)}"),
}


def analyser(elements, option="# Hz S RI R 50", name="run7_el{}.S2P", crossed=False):
    """Each element has 7 ns of delay, so that its phase turns by 126 degrees from point to point."""
    (folder := Path("vna")).mkdir(exist_ok=True)
    unit, pair = OPTIONS[option]
    for n in range(elements):
        lines = [option]
        for hz in np.arange(10.02e9, 10.5e9, 50e6):
            s21 = 10 ** (GAINS_DB[n] / 20) * np.exp(1j * (np.radians(PHASES_DEG[n]) - 2 * np.pi * hz * 7e-9))
            through = [pair(s21), pair(0.003 + 0j)][:: -1 if crossed else 1]
            lines.append(" ".join([str(hz / unit), pair(0.1j), *through, pair(0.1j)]))
        (folder / name.format(n + 1)).write_text("\n".join(lines))
    return "calibrate", "--from-touchstone", folder, "--out", "c.yaml", "--bench", "b.yaml"


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("elements", [8, 10])
def test_a_calibration_from_touchstone(testbed, option, elements):
    board = {"driver": "array", "columns": 10, "spacing_m": 0.014, "frequency_hz": 10.4e9}
    receiver = board if elements == 10 else {"driver": "sim"}
    save("b.yaml", {"receiver": receiver})
    assert testbed(*analyser(elements, option)).status == 0
    given = {"scheme": "weights", "weights": {"W": np.ones((1, elements))}}
    found = read_calibration(Path("c.yaml"))
    whole = [(each, found.channels[n * len(found.channels) // elements]) for n, each in enumerate(found.elements)]
    gains_db, phases_deg = np.array([(a.gain_db + b.gain_db, a.phase_deg + b.phase_deg) for a, b in whole]).T
    assert gains_db - gains_db[0] == pytest.approx(GAINS_DB[:elements], abs=0.03)
    assert (phases_deg - phases_deg[0]) % 360 == pytest.approx(PHASES_DEG[:elements], abs=0.03)
    applied = plan(given, bench={"receiver": receiver | {"calibration": "c.yaml"}}).W[0]
    assert np.abs(np.angle(applied / applied[0], deg=True)).max() < 3


def test_touchstone_files_that_do_not_fit_are_named(testbed):
    save("b.yaml", {"receiver": {"driver": "sim"}})
    assert testbed(*analyser(7)).refused("7 .s2p files", "8 elements")
    assert testbed(*analyser(8, crossed=True)).refused("ports are crossed")
    save("b.yaml", {"transmitters": [{"driver": "external", "frequency_hz": 9e9}]})
    assert testbed(*analyser(8)).refused("covers 10.02 to 10.47 GHz", "at 9 GHz")
    save("b.yaml", {"transmitters": [{"driver": "external", "frequency_hz": "search"}]})
    assert testbed(*(command := analyser(8))).refused("frequency_hz")
    save("b.yaml", {"receiver": {"driver": "sim"}})
    Path("vna/run7_el3.S2P").write_text("# GHz S RI R 50\n10 1 2 three")
    assert testbed(*command).refused("run7_el3.S2P", "Touchstone") and not Path("c.yaml").exists()


def test_steer_says_what_its_beam_was_made_from(testbed):
    aimed, given = testbed("steer", "--json"), testbed("steer", "--json", "--angle-deg", 20)
    assert (aimed.lines[0]["made_from"], given.lines[0]["made_from"]) == ("response", "angle")
    assert "no check of the angle" in aimed.err and "no check" not in given.err
