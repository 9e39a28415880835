"""W and F without a run, the experiment's keys as options, and the channels that readings give."""

import numpy as np
import pytest
from scipy.io import loadmat

from phaser_testbed import InputError, Session, estimate, plan
from support import PAPER, save, steering

ARRAY = {"transmitters": [{"driver": "sim", "clock": "shared", "rf_chains": 2}]}
ONE_USER = PAPER | {"transmitters": [{"driver": "sim"}]}


def likeness(first, second):
    """Return each row's squared correlation."""
    return np.abs(np.vecdot(first, second)) ** 2 / (np.vecdot(first, first) * np.vecdot(second, second)).real


@pytest.mark.long
def test_the_papers_matrices():
    found = plan({"scheme": "ia", "t1": 5, "t2": 3}, bench=PAPER, user=2)
    assert [each.shape for each in (found.W_R, found.W_B, found.W, found.F)] == [(12, 64), (12, 12), (12, 64), (16, 5)]
    assert np.allclose(found.W_R**64, 1) and np.allclose(found.F_R**16, 1)
    assert not (found.W_B * (1 - np.kron(np.eye(3), np.ones((4, 4))))).any()
    assert np.linalg.norm(found.W[:4]) == pytest.approx(1) and np.linalg.norm(found.F, axis=0) == pytest.approx(1)
    assert plan({"scheme": "czo"}).F is None
    with pytest.raises(InputError, match="no user 4"):
        plan(bench=PAPER, user=4)


def test_a_plan_is_what_a_run_sends():
    found = plan({"scheme": "ia"}, bench=ONE_USER)
    with Session({"scheme": "ia"}, bench=ONE_USER) as session:
        readings = session.measure().readings()
    assert likeness(found.W_R, readings.W) == pytest.approx(1) and np.allclose(found.F, readings.F)


@pytest.mark.long
@pytest.mark.parametrize(
    ("bench", "options", "format_name"),
    [
        ({}, ["--scheme", "ia"], "npz"),
        ({}, ["--scheme", "ia", "--estimator", "trichotomy"], "mat"),
        ({}, ["--scheme", "sweep", "--max-slots", 9], "npz"),
        (ONE_USER, ["--scheme", "ia", "--estimator", "trichotomy", "--t1", 5, "--t2", 3], "mat"),
        (ONE_USER, ["--scheme", "czo"], "npz"),
        ({"transmitters": [{"driver": "phaser-out"}]}, ["--scheme", "optimized"], "mat"),
    ],
)
def test_an_exported_file_runs_as_the_scheme_did(testbed, bench, options, format_name):
    on_bench, file = ("--bench", save("b.yaml", bench | {"format_version": 1})), f"w.{format_name}"
    assert testbed("export", *on_bench, *options, "--format", format_name, "--out", file).status == 0
    keys = np.load(file) if format_name == "npz" else loadmat(file)
    assert {"W_R", "W_B", "rf_chains"} <= set(keys) and ("F_R" in keys) == ("F_B" in keys) == bool(bench)
    estimator = ["--estimator", "trichotomy" if "trichotomy" in options else "ml"]
    ours = testbed("run", *on_bench, *options, *estimator, "--json")
    theirs = testbed("run", save("e.yaml", {"scheme": "weights", "weights": file}), *on_bench, *estimator, "--json")
    assert theirs.lines[0]["captures"] == ours.lines[0]["captures"]
    for key in ("aoa_deg", "aod_deg"):
        assert theirs.user[key] == pytest.approx(ours.user[key], abs=0.5 if "sweep" in options else 0.05)


def test_what_a_file_of_matrices_cannot_hold(testbed):
    assert testbed("export", "--format", "npz", "--out", "w.npz", "--angles", "0,5").refused("use csv or json")
    assert testbed("export", "--format", "npz", "--out", "w.npz", "--scheme", "adaptive").refused("during a run")
    assert testbed("export", "--format", "nzp", "--out", "w.npz").refused("npz")
    with pytest.raises(InputError, match="combiner from 0 to 1"):
        plan({"scheme": "weights", "weights": {"W": np.ones((2, 8)), "slot_order": [[2, 0]]}})


def test_options_replace_the_files_keys(testbed):
    np.save("w.npy", np.exp(1j * np.arange(32).reshape(4, 8) ** 2))
    experiment = save("e.yaml", {"scheme": "weights", "weights": "w.npy", "expect": {"max_captures": 2}})
    result = testbed("run", experiment, "--scheme", "IA", "--t2", 3, "--json")
    assert result.lines[0]["captures"] == 3 and result.status == 1
    assert testbed("run", "--max-slots", 0).refused("the command line", "max_slots")
    assert testbed("live", "--estimator", "trichotmy").refused("Did you mean 'trichotomy'")


def test_plan_shows_every_code_and_what_rounding_cost(testbed):
    printed = testbed("plan", "--bench", save("b.yaml", ONE_USER), "--scheme", "czo", "--t1", 2, "--t2", 1).out
    assert printed.count("/255") == 4 + 2 and printed.count(" off") == 256 - 4 + 2 * 15
    rows = testbed("plan", save("e.yaml", {"scheme": "ia", "unitary": "random"})).out.splitlines()[5:9]
    phase_deg, gain_db = np.array([row.split()[-2:] for row in rows], float).T
    # A step of 2.8 degrees leaves 0.81 RMS, and unit gains are far from Gaussian ones.
    assert 0.3 < phase_deg.mean() < 1.2 and gain_db.min() > 2


@pytest.mark.long
@pytest.mark.parametrize("bench", [ONE_USER, ARRAY, {"transmitters": [{"driver": "phaser-out"}]}])
def test_the_true_channel_gives_the_readings(bench):
    with Session({"scheme": "ia"}, bench=bench | {"scene": {"snr_db": 30}}) as session:
        fixed = session.measure().readings()
        own = session.read(fixed.W[:1], fixed.F[:, :1])
    for each in (fixed, own):
        left = each.R - each.W @ each.H_true @ each.F
        assert np.nanmean(np.abs(left) ** 2) < 0.02 * np.nanmean(np.abs(fixed.R) ** 2)
    assert np.linalg.norm(fixed.H - fixed.H_true) < 0.2 * np.linalg.norm(fixed.H_true)


def test_only_a_simulation_has_a_true_channel(phaser_emulator, libiio):
    with Session(bench=phaser_emulator.bench) as session:
        assert session.measure().readings().H_true is None


@pytest.mark.parametrize("estimator", ["on-grid", lambda readings: -40.0])
def test_h_follows_the_estimator(estimator, here):
    bench = {"receiver": {"driver": "sim", "spacing_wavelengths": 0.5}}
    with Session({"scheme": "ia", "estimator": estimator}, bench=bench) as session:
        fix = session.measure()
    for each in (fix, next(estimate(fix.readings(), estimator=estimator))):
        assert abs(each.users[0].aoa_deg - 20) > 4
        assert likeness(each.readings().H[:, 0], steering(8, each.users[0].aoa_deg)) == pytest.approx(1)


def test_a_stated_angle_gives_errors_and_moves_no_estimate(testbed):
    def run(**stated):
        second = {"driver": "external", "frequency_hz": 10.41e9, **stated}
        bench = save("b.yaml", {"transmitters": [{"driver": "external", "frequency_hz": 10.4075e9}, second]})
        return testbed("run", "--bench", bench, "--json").lines[0]["users"][1]

    plain, stated = run(), run(true_aoa_deg=-30)
    assert stated["aoa_deg"] == plain["aoa_deg"] and stated["aoa_error_deg"] == pytest.approx(plain["aoa_deg"] + 30)


def test_a_low_snr_is_explained(testbed):
    assert "15 dB arrives as about 10.2 dB" in testbed("run", "--bench", "paper", "--scheme", "czo").err
    bench = save("b.yaml", {"transmitters": [{"driver": "sim"}], "scene": {"snr_db": 25}})
    result = testbed("run", "--bench", bench, "--scheme", "szo", "--json")
    loss_db = float(result.err.partition("and so send ")[2].split()[0])
    assert result.user["snr_db"] + loss_db == pytest.approx(25, abs=0.7)
    assert "taper" not in testbed("run", "--bench", bench, "--scheme", "ia").err
