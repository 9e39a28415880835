"""A user's own W and F go in, and W, F, R and H come out."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from phaser_drivers.array import ArraySpec
from phaser_drivers.codebook import ADAR1000
from phaser_tables.formats import read_table
from phaser_testbed import InputError, Session, estimate, export, iq
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.formats.foreign.pilots import read_pilots
from support import PAPER, bench_of, gaussian, save, steering

pytestmark = pytest.mark.usefixtures("here")
RNG = np.random.default_rng(0)
HALVES = np.kron(np.eye(2), np.ones(4))
W = (HALVES * np.exp(2j * np.pi * RNG.random((6, 2, 8)))).reshape(12, 8)
F = np.exp(2j * np.pi * RNG.random((8, 8)))
SPACING = 0.014 * 10.4076e9 / 299_792_458
CLEAN = {"receiver": {"driver": "sim", "board": "ideal"}, "scene": {"snr_db": 60}}
BOTH_ENDS = CLEAN | {"transmitters": [{"driver": "sim", "board": "ideal", "clock": "shared"}]}


def likeness(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def own(**weights):
    return {"scheme": "weights", "weights": weights}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_of_pilots_plans_runs_exports_and_runs_from_its_table(testbed, here, suffix):
    arrays = {"W": W, "F": F, "rf_chains": 2}
    np.savez("p.npz", **arrays) if suffix == ".npz" else savemat("p.mat", arrays)
    bench = save("b.yaml", {"transmitters": [{"driver": "sim"}], "scene": {"snr_db": 30}})
    experiment = save("e.yaml", {"scheme": "weights", "weights": f"p{suffix}"})
    plan = testbed("plan", experiment, "--bench", bench).out
    assert "48 captures" in plan and "Quantising leaves W wrong by -37" in plan  # 2.8 degree steps: 0.81 degrees RMS
    ran = testbed("run", experiment, "--bench", bench, "--json", "--out", "r")
    assert (ran.user["aoa_deg"], ran.user["aod_deg"]) == pytest.approx((20, -12), abs=1)
    assert testbed("estimate", "r", "--json").lines == ran.lines
    testbed("export", experiment, "--bench", bench, "--format", "json", "--out", "a.json")
    testbed("export", "--weights", f"p{suffix}", "--bench", bench, "--format", "json", "--out", "b.json")
    first, second = (json.loads((here / name).read_text()) for name in ("a.json", "b.json"))
    assert first["banks"] == second["banks"] and [len(bank.codes) for bank in read_table(here / "b.json").banks] == [
        6,
        8,
    ]
    again = testbed("run", save("t.yaml", {"scheme": "table", "table": "b.json"}), "--bench", bench, "--json")
    assert again.user["aoa_deg"] == pytest.approx(ran.user["aoa_deg"], abs=0.01)


def test_the_plan_counts_weights_that_quantising_switches_off(testbed):
    np.savez("p.npz", W=np.tile([1, 0.002, 0.002, 0.002, 0, 0, 0, 0], (4, 1)))
    plan = testbed("plan", save("e.yaml", {"scheme": "weights", "weights": "p.npz"})).out
    assert f"wrong by {10 * np.log10(3 * 0.002**2):.1f} dB" in plan and "Warning" in plan


@pytest.mark.long
def test_readings_are_w_h_f():
    with Session(bench=BOTH_ENDS | {"receiver": CLEAN["receiver"] | {"triggered": True}}) as session:
        readings = session.read(3 * W, F, rf_chains=2)
        assert session.iq.shape == (48, 2, 1024)
    assert (readings.rf_chains, readings.coherence, readings.R.shape) == (2, "full", (12, 8))
    assert pytest.approx(3 * W, abs=0.1) == readings.W and likeness(readings.F, F) > 0.999
    channel = np.outer(steering(8, 20, SPACING), steering(8, -12, SPACING).conj())
    assert likeness(readings.R, readings.W @ channel @ readings.F) > 0.9999 < likeness(readings.H, channel)
    residual = readings.R - readings.W @ readings.H @ readings.F
    assert np.mean(np.abs(residual) ** 2) == pytest.approx(readings.noise * 36, rel=0.3)
    assert readings.steering([20]) == pytest.approx(steering(8, 20, SPACING)[None], abs=1e-3)


@pytest.mark.parametrize(
    ("w", "rows", "chains"),
    [(np.ones(8), 2, 2), (np.eye(8), 8, 1), (np.vstack([np.ones(8), np.eye(8)[6]]), 4, 2), (W[:1], 1, 1)],
)
def test_a_row_is_a_slot_and_comes_back_once_for_each_chain_that_it_spans(w, rows, chains):
    with Session(bench=CLEAN) as session:
        readings = session.read(w)
        assert len(session.iq) == len(np.atleast_2d(w))
    assert (readings.W.shape, readings.R.shape, readings.rf_chains, readings.F) == ((rows, 8), (rows, 1), chains, None)
    assert readings.W.reshape(-1, chains, 8).sum(axis=1) == pytest.approx(np.atleast_2d(w), abs=0.03)
    heard, expected = np.abs(readings.R[:, 0]), np.abs(readings.W @ steering(8, 20, SPACING))
    assert likeness(np.nan_to_num(heard), expected) > 0.9999 and np.array_equal(
        np.isnan(heard), ~readings.W.any(axis=1)
    )


W_B = gaussian(RNG, 6, 2, 2)
BLOCK_DIAGONAL = np.einsum("tij,ts->tisj", W_B, np.eye(6)).reshape(12, 12)
HYBRID = (W_B @ W.reshape(6, 2, 8)).reshape(12, 8)


@pytest.mark.parametrize(
    "weights",
    [
        {"W_R": W.reshape(6, 2, 8), "W_B": W_B},
        {"W_R": W, "W_B": W_B.reshape(12, 2)},
        {"w_r": W, "W_B": BLOCK_DIAGONAL},
        {"W": HYBRID, "rf_chains": 2},
    ],
)
def test_a_digital_combiner_in_any_shape(weights):
    with Session(own(**weights), bench=CLEAN, out="r") as session:
        fix = session.measure()
    assert likeness(fix.readings().W, HYBRID) > 0.999 and fix.users[0].aoa_deg == pytest.approx(20, abs=0.05)
    assert list(estimate("r")) == [fix]


def test_the_papers_hybrid_weights_at_both_ends():
    w_r, f_r, f_b = (
        np.exp(2j * np.pi * RNG.random((4, 4, 64))),
        np.exp(2j * np.pi * RNG.random((5, 16, 2))),
        gaussian(RNG, 5, 2, 2),
    )
    bench = PAPER | {"transmitters": [{"driver": "sim", "rf_chains": 2}], "scene": {"snr_db": 30, "channel": "direct"}}
    with Session(own(W_R=w_r, W_B=np.fft.fft(np.eye(4)), F_R=f_r, F_B=f_b), bench=bench) as session:
        fix = session.measure()
    readings, (user,) = fix.readings(), fix.users
    assert likeness(readings.W, np.fft.fft(np.eye(4)) @ w_r) > 0.999
    assert min(map(likeness, readings.F.T, (f_r @ f_b).sum(axis=2))) > 0.98
    assert fix.captures == 20 and abs(user.aoa_error_deg) < 0.1 > abs(user.aod_error_deg) / 3


def test_on_the_real_driver_with_a_switched_transmitter(emulate):
    bench = bench_of(emulate(transmitters=[{"driver": "phaser-out"}]))
    with Session(own(W=W, F=np.eye(2), rf_chains=2), bench=bench) as session:
        assert session.measure().users[0].aod_deg == pytest.approx(-12, abs=3)
        with pytest.raises(InputError, match=r"column 2 of F .* switch"):
            session.read(W, [[1, 1], [0, 1]])


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ({"W": gaussian(RNG, 4, 8), "rf_chains": 2}, "row 2 cannot be realised.*elements 1 to 4"),
        ({"W": np.vstack([W[:2], W[0], W[2]]), "rf_chains": 2}, "row 4 cannot be realised"),
        ({"W": np.ones((2, 8)), "rf_chains": 2}, "row 2 cannot be realised"),
        ({"W": W, "rf_chains": 4}, "more rows than the receiver's 2"),
        ({"W": W[:5], "rf_chains": 2}, "does not divide"),
        ({"W": W, "rf_chains": 1.5}, "whole number"),
        ({"W": W.T}, "Transpose"),
        ({"W": np.where(np.eye(8), np.nan, 1)}, r"W\(1, 1\) is nan"),
        ({"W": [[1] * 8, [1] * 7]}, "different lengths"),
        ({"W": np.vstack([W[0], 0 * W[0]])}, "row 2 is all zero"),
        ({"W": np.ones((4097, 8))}, "limit"),
        ({"W": W, "F": F}, "Leave F out"),
        ({"W_R": W, "W_B": np.ones((12, 12))}, "can only mix"),
        ({"W": W, "W_R": W}, "Keep one"),
        ({"W": "text"}, "must hold numbers"),
        ({"W_X": W}, "Did you mean"),
    ],
)
def test_weights_that_cannot_be_are_refused_before_any_radio_is_touched(emulate, weights, words):
    emulator = emulate()
    with pytest.raises(InputError, match=words):
        Session(own(**weights), bench=emulator.bench())
    assert emulator.commands == 0


def test_read_refuses_before_it_captures(emulate):
    emulator = emulate()
    with Session(bench=bench_of(emulator)) as session:
        before = emulator.commands
        for arguments in ([np.ones(7)], [np.full(8, np.inf)], [np.ones((5000, 8))], [W, None, 5]):
            with pytest.raises(InputError):
                session.read(*arguments)
        assert emulator.commands == before
    with pytest.raises(InputError, match="closed"):
        session.read(W)


RUNS = {
    "adaptive in a room": ({}, {"scene": {"room": "cluttered", "sources": [{"aoa_deg": "random"}]}}),
    "tracking": ({"track": True}, {"scene": {"sources": [{"step_deg": 1}]}}),
    "references": ({"scheme": "czo"}, {"receiver": {"driver": "sim", "impairments": {"channel_phase_deg": 60}}}),
    "a switch": ({"scheme": "ia"}, {"transmitters": [{"driver": "phaser-out"}]}),
    "the paper": ({"max_slots": 6}, PAPER),
    "magnitudes": ({"scheme": "optimized"}, {"coherence": "power"}),
    "a response": ({"scheme": "ia"}, {"receiver": {"driver": "sim", "response": "response.csv"}}),
}


@pytest.mark.long
@pytest.mark.parametrize("case", RUNS)
def test_a_file_of_readings_gives_the_runs_angles(testbed, here, case):
    angles = np.arange(-70, 71, 5)
    np.savetxt("response.csv", np.column_stack([angles, steering(8, angles[:, None], 0.52)]), delimiter=",")
    (experiment, bench), user = RUNS[case], 2 if case == "the paper" else 0
    with Session(experiment, bench=bench, out="r") as session:
        fixes = [session.measure() for _ in range(3)]
    assert np.array_equal(iq("r", fix=3), session.iq)
    for name in ("m.npz", "m.mat"):
        assert testbed("readings", "r", "--out", name, "--user", user + 1).status == 0
        from_memory = [next(estimate(fix.readings(user))) for fix in fixes]
        for fix, *others in zip(fixes, estimate(name), from_memory, strict=True):
            for key in ("aoa_deg", "aod_deg", "aoa_std_deg"):
                assert [getattr(other.users[0], key) for other in others] == pytest.approx(
                    [getattr(fix.users[user], key)] * 2, abs=0.005
                )
    stored = loadmat("m.mat")
    assert len(stored["R"]) == len(stored["H"]) == stored["truth_deg"].size == 3


def test_readings_are_saved_edited_and_run_again(here):
    with Session({"scheme": "ia"}) as session:
        fix = session.measure()
    fix.readings().save("m.npz")
    with Session({"scheme": "weights", "weights": "m.npz"}) as session:
        assert likeness(session.measure().readings().W, fix.readings().W) > 0.9999
    mirrored = dataclasses.replace(fix.readings(), W=fix.readings().W.conj(), R=fix.readings().R.conj())
    assert next(estimate(mirrored)).users[0].aoa_deg == pytest.approx(-fix.users[0].aoa_deg, abs=0.01)
    assert pickle.loads(pickle.dumps(fix)).readings().R.shape == (8, 1) and json.dumps(dataclasses.asdict(fix))


def test_readings_names_what_is_not_there(testbed):
    testbed("run", "--out", "r")
    assert testbed("readings", "r", "--out", "m.npz", "--user", 2).refused("no user 2")
    assert testbed("readings", "r", "--out", "m.npz", "--fix", 2).refused("no finished fix 2")
    assert testbed("readings", "r", "--out", "m.csv").refused(".npz or .mat")


def test_arrays_in_python_export(here):
    export(own(W=W, rf_chains=2), format="bin", out="t.bin")
    assert read_table(here / "t.bin").banks[0].codes["enabled"].shape == (6, 8)


def test_one_antenna_at_a_time_keeps_its_f():
    bench = {"receiver": {"driver": "sim"}, "transmitters": [{"driver": "sim", "elements": 4}], "coherence": "slot"}
    w = np.exp(2j * np.pi * np.random.default_rng(0).random((6, 8)))
    with Session({"scheme": "weights", "weights": {"W": w, "F": np.eye(4)}}, bench=bench) as session:
        fix, read = session.measure(), session.read(w, np.eye(4))
    for readings in (fix.readings(), read):
        assert readings.R.shape == (12, 4) and np.array_equal(readings.F != 0, np.eye(4))
    (again,) = (each.users[0] for each in estimate(fix.readings()))
    assert again.aoa_deg == pytest.approx(fix.users[0].aoa_deg, abs=0.01) and again.aod_deg is None


def test_the_literatures_names_and_every_stacking_mean_the_same(here):
    w_r = np.kron(np.ones((8, 1, 1)), np.kron(np.eye(2), np.ones(4))) * np.exp(1j * np.arange(64).reshape(8, 1, 8))
    w_b = np.array([[1, 1], [1, -1]])
    for stacked in (w_r, w_r.swapaxes(1, 2), np.moveaxis(w_r, 0, 2), w_r.reshape(16, 8)):
        np.savez("p.npz", W_RF=stacked, W_BB=w_b)
        pilots = read_pilots(
            here / "p.npz", ArrayModel(ArraySpec(elements=8, chains=2, codebook=ADAR1000, spacing_m=0.014), 0)
        )
        assert np.array_equal(pilots.rows, w_r) and np.array_equal(pilots.digital[0], w_b)
    np.savez("p.npz", F=np.eye(8))
    with pytest.raises(InputError, match="neither W nor W_R"):
        read_pilots(here / "p.npz", ArrayModel(ArraySpec(elements=8, chains=2, codebook=ADAR1000, spacing_m=0.014), 0))
