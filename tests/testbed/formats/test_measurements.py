"""Measurements from other instruments."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from phaser_testbed import estimate
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.run import Run
from support import gaussian, steering

W = np.fft.fft(np.eye(16))
F = np.fft.fft(np.eye(4))
R = W @ np.outer(steering(16, 28, 0.45), steering(4, -14).conj()) @ F
GOOD = {"W": W, "F": F, "R": R, "rf_chains": 4, "rx_spacing_wavelengths": 0.45}


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def write(name, arrays):
    savemat(name, arrays, do_compression=True) if name.endswith(".mat") else np.savez(name, **arrays)
    return name


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
@pytest.mark.parametrize("estimator", ["ml", "trichotomy"])
def test_both_angles_with_the_documented_signs(testbed, name, estimator):
    result = testbed("estimate", write(name, GOOD | {"R": [R, 1j * R]}), "--json", "--estimator", estimator)
    assert [fix["captures"] for fix in result.lines] == [16, 16]
    assert (result.user["aoa_deg"], result.user["aod_deg"]) == pytest.approx((28, -14), abs=0.1)


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_magnitudes_with_a_missing_reading_and_one_antenna(testbed, name):
    w = np.exp(2j * np.pi * np.random.default_rng(1).random((16, 8)))
    r = np.abs(w @ steering(8, -33))[:, None]
    r[3] = np.nan
    arrays = {"w": w, "R": r, "Coherence": "Power", "field_of_view_deg": [-60, 60]}
    user = testbed("estimate", write(name, arrays), "--json").user
    assert user["aoa_deg"] == pytest.approx(-33, abs=0.01) and user["aod_deg"] is None


def test_two_paths_in_few_readings_are_not_taken_for_noise(testbed):
    r = steering(8, 25) + 0.7 * steering(8, -30)
    paths = testbed("estimate", write("m.npz", {"W": np.eye(8), "R": r[:, None]}), "--json").user["paths"]
    assert [path["aoa_deg"] for path in paths] == pytest.approx([25, -30], abs=0.01)


@pytest.mark.long
def test_few_readings_give_few_false_paths_and_few_false_sources(testbed):
    noise = gaussian(np.random.default_rng(2), 2000, 8, 1)
    one, none = (
        testbed("estimate", write("m.npz", {"W": np.eye(8), "R": r}), "--json").lines
        for r in (steering(8, 25)[:, None] + noise / 10, noise)
    )
    assert np.mean([len(fix["users"][0]["paths"]) > 1 for fix in one]) < 0.02
    assert np.mean([fix["users"][0]["aoa_deg"] is not None for fix in none]) < 0.01


def own_beams(trials, seed=3):
    """Return a file's keys: four Phaser slots for each trial, whose beams, angle and noise all differ."""
    rng = np.random.default_rng(seed)
    w = np.tile(np.repeat(np.eye(2), 4, axis=1), (4, 1)) * np.exp(2j * np.pi * rng.random((trials, 8, 8)))
    truth_deg, noise = rng.uniform(-50, 50, trials), 10 ** rng.uniform(-3, -2, trials)
    fields = np.array([steering(8, angle) for angle in truth_deg]) + 0.05 * gaussian(rng, trials, 8)
    r = w @ fields[..., None] + 2 * np.sqrt(noise)[:, None, None] * gaussian(rng, trials, 8, 1)
    r *= np.exp(2j * np.pi * rng.random((trials, 4, 1))).repeat(2, axis=1)
    return {"W": w, "R": r, "noise": noise, "truth_deg": truth_deg, "rf_chains": 2, "coherence": "slot"}


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_beams_noise_and_truth_for_each_trial(testbed, name):
    given = own_beams(40)
    given["truth_deg"][0] = np.nan
    first, *users = (fix["users"][0] for fix in testbed("estimate", write(name, given), "--json").lines)
    assert first["aoa_error_deg"] is None
    errors = np.array([user["aoa_error_deg"] for user in users])
    assert errors == pytest.approx([user["aoa_deg"] for user in users] - given["truth_deg"][1:], abs=1e-3)
    assert np.median(np.abs(errors)) < 0.4
    assert np.median([user["snr_db"] for user in users] + 10 * np.log10(given["noise"][1:])) == pytest.approx(
        0, abs=0.5
    )
    assert "unflagged arrival angles are within two deviations" in testbed("estimate", name).err


def test_with_noise_a_trial_does_not_depend_on_the_others(testbed):
    given = own_beams(12)
    given["R"][3:6] += gaussian(np.random.default_rng(4), 3, 8, 1)  # some with strong echoes
    together = testbed("estimate", write("m.npz", given), "--json").lines
    for trial, fix in enumerate(together):
        alone = given | {key: given[key][trial] for key in ("W", "R", "noise", "truth_deg")}
        (user,) = testbed("estimate", write("one.npz", alone), "--json").lines[0]["users"]
        for key in ("aoa_deg", "aoa_std_deg", "echo_db", "snr_db", "flags"):
            assert user[key] == pytest.approx(fix["users"][0][key], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_readings_and_noise_in_any_unit(testbed, unit):
    given = own_beams(1)
    plain = testbed("estimate", write("m.npz", given), "--json").user
    scaled = given | {"R": given["R"] * unit, "noise": given["noise"] * unit**2}
    assert testbed("estimate", write("m.npz", scaled), "--json").user == plain


def test_too_few_readings_are_not_called_silence(testbed):
    w = np.array([steering(8, angle).conj() for angle in (-45, -14, 14, 45)])
    given = {"W": w, "R": np.abs(w @ steering(8, 22))[:, None] * [[1.2], [0.8], [1], [1.1]], "coherence": "power"}
    unjudged = testbed("estimate", write("m.npz", given), "--json")
    assert "too_few_readings" in unjudged.user["flags"] and "Add noise" in unjudged.err
    assert "No source" not in unjudged.err and unjudged.user["aoa_deg"] is not None
    assert (
        "too_few_readings" not in testbed("estimate", write("m.npz", given | {"noise": 1e-3}), "--json").user["flags"]
    )
    for change, flag in (({"noise": 100}, "no_signal"), ({"R": np.full((4, 1), np.nan)}, "too_few_readings")):
        assert testbed("estimate", write("m.npz", given | change), "--json").lines[0]["users"][0]["flags"] == [flag]


def test_a_file_of_a_runs_readings_gives_the_runs_result(testbed):
    bench = bench_from({"scene": {"room": "cluttered", "sources": [{"aoa_deg": -33}]}})
    with Run(bench, experiment_from(None)) as run:
        (solved,) = run.measure().turns
        pilots = solved.readings.of_user(solved.model, 0)
    keys = {"W": pilots.w.reshape(8, 8), "R": pilots.r.reshape(8, 1), "noise": pilots.noise, "rf_chains": 2}
    keys |= {"coherence": "slot", "rx_spacing_wavelengths": pilots.rx.spacing, "field_of_view_deg": [-60, 60]}
    keys["pointing_std_deg"] = np.degrees(pilots.rx.pointing_std)
    (line,) = testbed("estimate", write("m.npz", keys | {"truth_deg": -33, "assume": "room"}), "--json").lines
    assert line == solved.fix.as_dict() | {"bench": None, "simulated": None, "emulated": None}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"R": R[:5]}, "R is (5, 4)"),
        ({"W": W[0]}, "T3 x N_A"),
        ({"W": np.where(np.eye(16), np.nan, W)}, "W(1, 1)"),
        ({"R": np.abs(R)}, "'power'"),
        ({"R": -np.abs(R), "coherence": "power"}, "decibels"),
        ({"rf_chains": 3}, "rf_chains = 3"),
        ({"coherence": "slots"}, "'slot'"),
        ({"rf_chain": 4}, "'rf_chains'"),
        ({"W": [W, W, W], "R": [R, R]}, "W has 3 trials but R has 2"),
        ({"noise": -30}, "10^(dB/10)"),
        ({"noise": [1, 2]}, "noise has shape (2,)"),
        ({"noise": np.nan}, "noise is nan"),
        ({"truth_deg": 120}, "truth_deg is 120"),
        ({"R": "text"}, "numbers"),
        ({"W": np.ones((16, 2000))}, "1024"),
        ({"R": np.array([Trap()])}, "pickled"),
    ],
)
def test_bad_measurements(testbed, here, change, words):
    assert testbed("estimate", write("m.npz", GOOD | change)).refused("m.npz", words)
    assert not (here / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("m.npz", lambda b: b[:900], "truncated"),
        ("m.mat", lambda b: b[:300], "truncated"),
        ("m.mat", lambda b: b"MATLAB 7.3 MAT-file" + b[19:], "-v7"),
        ("m.npz", lambda b: pickle.dumps(Trap()), "neither"),
        ("m.npz", lambda b: b"", "neither"),
    ],
)
def test_foreign_and_truncated_files(testbed, here, name, change, words):
    file = here / write(name, GOOD)
    file.write_bytes(change(file.read_bytes()))
    assert testbed("estimate", name).refused(name, words) and not (here / "sprung").exists()


def test_a_huge_compressed_array_is_refused_from_its_header(testbed):
    with zipfile.ZipFile("m.npz", "w") as archive, archive.open("R.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    assert testbed("estimate", "m.npz").refused("the limit is 33554432")


@pytest.mark.long
def test_real_over_the_air_data(testbed, data):
    result = testbed("estimate", data / "mmrapid/measurements.npz", "--json")
    found = np.array([fix["users"][0]["aoa_deg"] for fix in result.lines], float)
    assert np.mean(np.abs(found - np.loadtxt(data / "mmrapid/truth.csv", skiprows=1)) <= 2) >= 0.96


@pytest.mark.parametrize(
    ("keys", "assumed"), [({}, "unknown"), ({"rx_element_error": 0.05}, "room"), ({"assume": "Chamber"}, "chamber")]
)
def test_a_file_says_what_its_error_bar_assumes(testbed, keys, assumed):
    file = write("m.npz", {"W": np.eye(4), "R": steering(4, 20), "noise": 1e-3, **keys})
    assert testbed("estimate", file, "--json").lines[0]["assumed"] == assumed
    assert f"(assume: {assumed})" in testbed("estimate", file).err


def test_snapshots_of_many_trials_give_what_each_gives_alone(here):
    rng = np.random.default_rng(0)
    x = np.array([np.outer(steering(6, angle), gaussian(rng, 50)) for angle in (-40, 5, 30)]) * [[[1]], [[0]], [[3]]]
    x += 0.2 * gaussian(rng, 3, 6, 50)
    together = [fix.users[0] for fix in estimate(write("all.npz", {"X": x}))]
    alone = [next(estimate(write("one.npz", {"X": each}))).users[0] for each in x]
    assert together == alone and together[1].flags == ("no_signal",)
    assert [together[0].aoa_deg, together[2].aoa_deg] == pytest.approx([-40, 30], abs=0.5)
