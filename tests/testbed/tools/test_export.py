import json

import numpy as np
import pytest
import yaml
from scipy.io import savemat

import phaser_testbed
from phaser_drivers.codebook import ADAR1000
from phaser_tables.formats import FORMATS, read_table
from phaser_testbed import InputError, Session, calibrate
from support import PAPER, bench_of, measure, save, steering

SPACING = 0.014 * 10.4075e9 / 299_792_458
FIXED = ["optimized", "ia", "czo", "ideal", "ocs", "dcs", "ecs", "sweep"]


@pytest.fixture
def export(testbed, here):
    def export(*arguments, format="json"):
        result = testbed("export", *arguments, "--format", format, "--out", "table")
        assert result.status == 0, result.err
        return read_table(here / "table")

    return export


@pytest.fixture
def uneven(emulate, here):
    """An emulated board with real errors, and the file of its calibrated bench."""
    emulator = emulate(receiver={"board": "uneven"}, source={"aoa_deg": 0})
    calibrate(emulator.bench(), "c.yaml", angles_deg=[0])
    emulator.place(-31)
    return emulator, save("bench.yaml", bench_of(emulator, calibration="c.yaml"))


def latched_in_a_fix(emulator, experiment, bench, state):
    seen = []
    with Session(experiment, bench=bench) as session:
        emulator.on_capture = lambda: seen.append(state())
        session.measure()
        emulator.on_capture = lambda: None
    return np.array(seen)


@pytest.mark.long
def test_exported_states_are_the_ones_that_a_run_latches(uneven, export):
    emulator, bench = uneven
    for scheme in [*FIXED, "szo", "hmc", "joint"]:
        experiment = save("e.yaml", {"scheme": scheme, "seed": 3})
        commands, table = emulator.commands, export(experiment, "--bench", bench, format="bin")
        assert emulator.commands == commands  # no radio is touched
        codes, latched = table.banks[0].codes, latched_in_a_fix(emulator, experiment, bench, emulator.state)
        if scheme in FIXED:
            assert latched.tobytes() == codes[table.order[:, 0]].tobytes()
        else:
            assert {state.tobytes() for state in latched} < {state.tobytes() for state in codes}


def test_exported_precoders_are_the_ones_that_go_on_air(emulate, export):
    emulator = emulate(transmitters=[{"driver": "sim"}])
    bench, experiment = save("b.yaml", bench_of(emulator)), save("e.yaml", {"scheme": "ia", "t1": 4, "t2": 4})
    table = export(experiment, "--bench", bench)
    latched = latched_in_a_fix(emulator, experiment, bench, emulator.boards[0].state)
    assert latched.tobytes() == table.bank("tx1").codes[table.order[:, 1]].tobytes()
    assert table.order.tolist() == [[t2, t1] for t2 in range(4) for t1 in range(4)]


def test_spi_frames_give_the_right_angle_from_beam_ram(uneven, export, here):
    emulator, bench = uneven
    export("--bench", bench, format="spi")
    given = yaml.safe_load(bench.read_text())
    given["receiver"]["beam_ram"] = True
    chips = {chip.label: chip for chip in emulator.chips}
    with Session({"scheme": "table", "table": "table"}, bench=given) as session:
        for chip in chips.values():
            chip.registers[0x1000:0x1800] = bytes(0x800)
        assert session.measure().users[0].aoa_deg is None  # so the beams do come from RAM
        for line in (here / "table").read_text().splitlines():
            if not line.startswith("#"):
                chips[line.split()[0]].spi(int(line.split()[1], 16))
        user = session.measure().users[0]
    assert user.aoa_deg == pytest.approx(-31, abs=1) and not user.flags


@pytest.mark.long
@pytest.mark.parametrize("name", ["bin", "spi", "csv", "json", "c", "mem", "coe"])
def test_a_run_from_a_table_is_the_run_from_its_experiment(export, testbed, name):
    export(format=name)
    assert measure({"scheme": "table", "table": "table"}) == measure({"scheme": "optimized"})
    result = testbed("inspect", "table", "--plot", "beams.svg")
    assert result.status == 0 and "4 slots" in result.out and "scheme optimized" in result.out


@pytest.mark.parametrize("name", FORMATS)
def test_output_is_reproducible(testbed, here, name):
    for out in "ab":
        testbed("export", save("e.yaml", "scheme: ia"), "--format", name, "--out", out)
    assert (here / "a").read_bytes() == (here / "b").read_bytes() != b""


def test_a_steering_table_points_where_it_says(export):
    table = export("--angles", "-60:60:1", "--taper", "hann", format="spi")
    weights, angles = ADAR1000.weights(table.banks[0].codes), np.arange(-90, 90, 0.1)
    peaks = angles[np.abs(weights @ steering(8, angles[:, None], SPACING).T).argmax(axis=1)]
    assert np.abs(peaks - np.arange(-60, 61)).max() < 0.7
    assert np.abs(weights[0, 0] / weights[0, 3]) == pytest.approx(
        np.sin(np.pi / 9) ** 2 / np.sin(4 * np.pi / 9) ** 2, rel=0.05
    )


def test_calibration_is_folded_in_unless_declined(export):
    elements = [{"gain_db": 0, "phase_deg": 45 * n} for n in range(8)]
    save("c.yaml", {"date": "2026-01-02", "elements": elements, "channels": [{"gain_db": 0, "phase_deg": 0}] * 2})
    bench = save("b.yaml", {"receiver": {"driver": "sim", "calibration": "c.yaml"}})
    folded, raw = (export("--bench", bench, "--angles", 0, *more) for more in ([], ["--no-calibration"]))
    assert folded.banks[0].codes["phase"].tolist() == [[0, 112, 96, 80, 64, 48, 32, 16]]
    assert not raw.banks[0].codes["phase"].any()
    assert (folded.provenance["calibration"], raw.provenance["calibration"]) == ("c.yaml (2026-01-02)", "none")


def test_the_apis_arguments(here):
    phaser_testbed.export(format="bin", out="t", angles_deg=np.zeros(1), taper=[1, 1, 1, 2, 2, 1, 1, 1])
    assert read_table(here / "t").banks[0].codes["gain"].tolist() == [[60, 60, 60, 127, 127, 60, 60, 60]]
    for wrong in ({"angles_deg": "-60:60:5"}, {"weights": np.ones((2, 8))}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            phaser_testbed.export(format="bin", out="t", **wrong)


def test_own_weights_from_any_file(export):
    weights = np.array([[1, 1j, -1, -1j, 1, 0.5, 0, 1]])
    np.savez("w.npz", W=weights)
    savemat("w.mat", {"beams": weights})
    save("w.csv", "1,1i,-1,0-1i,1,0.5,0,1+0i\n")
    for name in ("w.npz", "w.mat", "w.csv"):
        (codes,) = export("--weights", name).banks[0].codes
        assert codes["phase"].tolist() == [0, 32, 64, 96, 0, 0, 0, 0]
        assert codes["gain"].tolist() == [127] * 5 + [60, 0, 127] and not codes["enabled"][6]


@pytest.mark.parametrize(
    ("name", "more"), [("spi", []), ("mem", []), ("coe", []), ("bin", []), ("c", ["--in-shifters"])]
)
def test_the_ratio_between_subarrays_is_in_the_file(export, testbed, name, more):
    (bank,) = export("--weights", save("w.csv", "1,1,1,1,.1,.1,.1,.1"), *more, format=name).banks
    assert (name == "bin") == bool(np.all(bank.codes["gain"] == 127))
    weights = ADAR1000.weights(bank.codes[0]) * np.repeat(bank.digital[0, 0], 4)
    assert weights == pytest.approx([1] * 4 + [0.1] * 4, rel=0.02)
    peak_deg, gain_db = testbed("inspect", "table").out.split()[-2:]
    assert float(peak_deg) == 0 and float(gain_db) == pytest.approx(10 * np.log10(4.4**2 / 4.04), abs=0.1)


def test_shifters_alone_even_out_the_channels_of_a_calibration(export):
    flat = {"gain_db": 0, "phase_deg": 0}
    save("c.yaml", {"elements": [flat] * 8, "channels": [flat, {"gain_db": -6, "phase_deg": 90}]})
    bench = save("b.yaml", {"receiver": {"driver": "sim", "calibration": "c.yaml"}})
    (codes,) = export("--bench", bench, "--angles", 0, format="mem").banks[0].codes
    assert codes["gain"].tolist() == [60] * 4 + [127] * 4 and codes["phase"].tolist() == [0] * 4 + [96] * 4


def test_a_format_without_digital_weights_says_what_it_loses(testbed):
    def said(name, **keys):
        return testbed("export", save("e.yaml", {"scheme": "ia"} | keys), "--format", name, "--out", "t").err

    assert "(W_B) are lost" in said("coe", unitary="random")
    assert "lost" not in said("c", unitary="random") + said("coe") + said("coe", scheme="optimized")


def test_export_says_which_frequency_it_took(testbed):
    def said(*arguments):
        return testbed("export", "--angles", 0, *arguments, "--format", "c", "--out", "t").err

    searching = save("b.yaml", {"transmitters": [{"driver": "external"}]})
    assert "10.4075 GHz, as the bench states" in said() and "10.1000 GHz, as asked" in said(
        "--frequency-hz", "10.1 GHz"
    )
    assert "10.2500 GHz, the middle of the Phaser's band" in said("--bench", searching)


@pytest.mark.long
def test_a_hierarchical_scheme_exports_its_whole_codebook(export):
    table = export(save("e.yaml", "scheme: szo"), "--bench", save("b.yaml", PAPER))
    assert [len(bank.codes) for bank in table.banks] == [126 + 1] + [30 + 2] * 4 and not len(table.order)


def test_digital_weights_make_ias_combiner(export, here):
    export(save("e.yaml", "scheme: ia"), "--bench", "paper")
    bank = json.loads((here / "table").read_text())["banks"][0]
    digital = np.array(bank["positions"][0]["digital"]) @ [1, 1j]
    analog = np.exp(1j * np.radians([s["achieved_phase_deg"] for s in bank["positions"][0]["shifters"]])).reshape(4, 64)
    w = digital @ analog
    assert np.linalg.norm(w) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--format", "spi", "--angles", "-61:60:1"], "121"),
        (["--format", "c", "--weights", "nan.csv"], "line 1: column 3"),
        (["--format", "c", "--weights", "short.csv"], "8 elements"),
        (["--format", "c", "adaptive.yaml"], "scheme: optimized"),
        (["--format", "cvs"], "csv"),
        (["--format", "spi", "--bench", "paper", "ia.yaml"], "ideal shifters"),
        (["--format", "c", "--angles", "0", "--taper", "han"], "hann"),
        (["--format", "c", "--angles", "nan"], "-90 to 90"),
        (["--format", "c", "--bank", "tx1"], "rx"),
    ],
)
def test_a_refused_export_leaves_the_earlier_file(testbed, here, arguments, words):
    for name, text in {"nan.csv": "1,1,NaN,1,1,1,1,1", "short.csv": "1,1,1", "out": "earlier"}.items():
        save(name, text)
    for scheme in ("adaptive", "ia"):
        save(f"{scheme}.yaml", {"scheme": scheme})
    assert testbed("export", *arguments, "--out", "out").refused(words)
    assert (here / "out").read_text() == "earlier"


def test_a_failed_write_leaves_the_earlier_file(testbed, here, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    save("out", "earlier")
    monkeypatch.setattr("os.fsync", full)
    assert testbed("export", "--angles", 0, "--format", "c", "--out", "out").refused("No space left")
    assert [(file.name, file.read_text()) for file in here.iterdir()] == [("out", "earlier")]


def test_elements_off_in_beam_ram_warn_of_the_leak(testbed):
    result = testbed("export", save("e.yaml", "scheme: czo"), "--format", "spi", "--out", "t")
    assert result.status == 0 and "-37 dB" in result.err
