"""One angle from several frequencies: on benches, in studies and in files."""

import shutil

import numpy as np
import pytest

from phaser_sim.world import Trials
from phaser_testbed import InputError, Session, calibrate, estimate, figures, study, survey
from phaser_testbed.formats.calibration_file import read_calibration
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world
from phaser_testbed.schemes.registry import unaided_schemes
from support import ROOT, bench_of, gaussian, measure, save

pytestmark = pytest.mark.usefixtures("here")

HZ = [10.0e9, 10.15e9, 10.3e9, 10.45e9]
OUT = {"driver": "phaser-out", "frequencies_hz": HZ}
BENCH = {"transmitters": [OUT]}
ONE_ANTENNA = {"driver": "sim", "elements": 1, "frequencies_hz": HZ[::3]}


def fields(angles_deg, frequencies_hz, elements=4, spacing_m=0.014):
    """Return (trials, frequencies, elements) plane waves, from the path lengths."""
    extra_m = np.multiply.outer(np.sin(np.radians(angles_deg)), spacing_m * np.arange(elements))
    return np.exp(-2j * np.pi * extra_m[:, None] * np.array(frequencies_hz)[:, None] / 299_792_458)


def from_a_file(**keys):
    np.savez("m.npz", **keys)
    return [fix.users[0] for fix in estimate("m.npz")]


def test_a_fix_has_both_angles_and_replays(testbed):
    with Session(bench=BENCH, out="r") as session:
        fixes = [session.measure() for _ in range(2)]
    user = fixes[0].users[0]
    assert list(estimate("r")) == fixes and not user.flags
    assert [user.aoa_deg, user.aod_deg] == pytest.approx([20, -12], abs=1.5)
    assert [each.frequency_hz for each in user.by_frequency] == HZ
    # Later frequencies take only the aimed half of the 8 slots. Each also waits for the LO, and checks the phase.
    assert fixes[1].captures == 8 + 3 * 4 + 4 * 2

    assert testbed("readings", "r", "--out", "m.mat").status == 0
    assert [fix.users[0].aoa_deg for fix in estimate("m.mat")] == pytest.approx(
        [fix.users[0].aoa_deg for fix in fixes], abs=0.02
    )


@pytest.mark.long
@pytest.mark.parametrize("scheme", unaided_schemes())
def test_every_scheme(scheme):
    (user,) = measure({"scheme": scheme}, {"transmitters": [ONE_ANTENNA], "scene": {"snr_db": 30}})
    assert len(user.by_frequency) == 2 and abs(user.aoa_error_deg) < max(2 * user.aoa_std_deg, 0.5)


def test_tracking_and_an_estimator_of_ones_own():
    bench = {"transmitters": [ONE_ANTENNA], "scene": {"sources": [{"step_deg": 1}]}}
    assert max(abs(user.aoa_error_deg) for user in measure({"track": True}, bench, 5)) < 1
    answers = iter([10, 14])
    (user,) = measure({"estimator": lambda readings: next(answers)}, bench)
    assert (user.aoa_deg, user.aoa_error_deg) == (12, -8)


@pytest.mark.long
def test_a_survey_a_report_and_both_kinds_of_study():
    assert np.abs(survey(bench=BENCH, angles_deg=[-30], repeat=2, out="s")[-30]).max() < 1
    with Session(bench=BENCH, out="r") as session:
        user = session.measure().users[0]
    _, points, _ = figures("r")["frequencies"].axes[0].lines
    assert list(points.get_ydata()) == [each.aoa_deg for each in user.by_frequency]
    (simulated,) = study({"preset": BENCH, "methods": [{}], "trials": 20})
    (measured,) = study({"methods": [{}], "trials": 2}, bench=BENCH)
    assert (simulated["slots"], simulated["captures"], measured["slots"]) == (20, 28, 24)
    assert simulated["aoa_rms_deg"] < 0.3 and measured["aoa_rms_deg"] < 0.6


@pytest.mark.long
def test_one_calibration_serves_every_frequency_of_an_emulated_board(emulate, here):
    emulator = emulate(receiver={"board": "uneven"}, transmitters=[OUT | {"frequencies_hz": HZ[::3]}], snr_db=40)
    bench = emulator.bench()
    emulator.place(0, 0)
    calibrate(bench, "rx.yaml", angles_deg=[0])
    low, high = read_calibration(here / "rx.yaml").every_frequency
    assert (low.frequency_hz, high.frequency_hz) == (10e9, 10.45e9)
    assert max(abs(a.phase_deg - b.phase_deg) for a, b in zip(low.elements, high.elements, strict=True)) > 10
    bench["receiver"]["calibration"] = "rx.yaml"
    calibrate(bench, "tx.yaml", angles_deg=[0], transmitter=1)
    bench["transmitters"][0]["calibration"] = "tx.yaml"
    emulator.place(-41, 25)
    (user,) = measure(bench=bench)
    assert not user.flags and user.aod_deg == pytest.approx(25, abs=2)
    assert [each.aoa_deg for each in user.by_frequency] == pytest.approx([-41, -41], abs=0.6)


def watched(emulator, monkeypatch):
    """Return lists that get whether it was on air at each move of the LO, and the frequency of each capture on air."""
    on_air_in_a_move, sent_hz, write = [], set(), emulator.synthesiser.write

    def note_the_move(scope, attribute, value):
        on_air_in_a_move.extend([emulator.transmitting()] * (attribute == "frequency"))
        write(scope, attribute, value)

    monkeypatch.setattr(emulator.synthesiser, "write", note_the_move)
    emulator.on_capture = lambda: emulator.transmitting() and sent_hz.add(emulator.synthesiser.lo_hz - 1.9e9)
    return on_air_in_a_move, sent_hz


@pytest.mark.long
@pytest.mark.parametrize("through_a_node", [False, True])
def test_it_is_silent_while_the_lo_moves_and_never_retunes_the_pluto(emulate, start, monkeypatch, through_a_node):
    emulator, commands = emulate(transmitters=[OUT]), []
    bench, (on_air_in_a_move, sent_hz) = bench_of(emulator), watched(emulator, monkeypatch)
    if through_a_node:
        node = start("node", "--bench", save("node.yaml", bench), "--bind", "tcp://127.0.0.1:0")
        remote = {"driver": "remote", "address": node.stdout.readline().split()[2]}
        bench = {"receiver": remote, "transmitters": [remote | {"frequencies_hz": HZ}]}
    with Session(bench=bench) as session:
        emulator.pluto.server.on_command = commands.append
        user = session.measure().users[0]
        assert commands and not [words for words in commands if words[0] == "WRITE" and "frequency" in words]
    assert user.aoa_deg == pytest.approx(20, abs=1) and sent_hz == set(HZ)
    assert len(on_air_in_a_move) >= 8 and not any(on_air_in_a_move)


@pytest.mark.long
def test_captures_before_the_lo_has_settled_are_discarded(emulate):
    emulator = emulate("slow-lo", transmitters=[OUT], source={"aoa_deg": 50}, snr_db=40)
    with Session(bench=bench_of(emulator)) as session:
        fix = session.measure()
    assert fix.captures == 28 + 4 * 3 and "departure_lost" not in fix.users[0].flags
    assert [each.aoa_deg for each in fix.users[0].by_frequency] == pytest.approx([50] * 4, abs=0.6)


@pytest.mark.parametrize(
    ("transmitters", "words"),
    [
        ([OUT | {"frequencies_hz": [10e9, "11 GHz"]}], "11 GHz, outside .* 9.9 to 10.6"),
        ([{"driver": "external", "frequencies_hz": HZ}], "cannot tune"),
        ([ONE_ANTENNA | {"clock": "free"}], "cannot tune"),
        ([OUT | {"frequency_hz": 10e9}], "not both"),
        ([OUT | {"frequencies_hz": [10e9, 10e9]}], "twice"),
        ([OUT, {"driver": "external", "frequency_hz": 10e9}], "same frequencies_hz"),
    ],
)
def test_what_cannot_be_tuned_is_refused(transmitters, words):
    with pytest.raises(InputError, match=words):
        Session(bench={"transmitters": transmitters})


def test_far_echoes_turn_with_frequency_in_the_simulator():
    room = {"coupling_db": -200, "pattern_spread_db": -200, "above_table_m": 1.5}
    trials = Trials(simulated_world(bench_from({"transmitters": [ONE_ANTENNA], "scene": {"room": room}})), 300, (1,))
    tilts = []
    for hz in HZ[::3]:
        field = (
            trials.rays(hz)[0].field(np.ones((1, 1, 1)))[:, 0] / fields(trials.paths[0].aoa_deg[:, 0], [hz], 8)[:, 0]
        )
        tilts.append(np.angle(np.sum(field[:, 1:] * field[:, :-1].conj(), axis=1)))
    assert abs(np.corrcoef(tilts)[0, 1]) < 0.5  # the floor's echo is only 0.9 m late


@pytest.mark.parametrize("layout", ["R", "W too", "X"])
def test_a_file_with_a_frequency_axis(layout):
    rng, hz = np.random.default_rng(0), [8e9, 9e9, 10e9]
    h = fields([40, -15], hz) * gaussian(rng, 2, 3, 1)
    w = np.exp(2j * np.pi * rng.random((3, 6, 4)))
    keys = {
        "R": {"W": np.eye(4), "R": h},
        "W too": {"W": w, "R": w @ h[..., None]},
        "X": {"X": h[..., None] * gaussian(rng, 20) + 1e-3 * gaussian(rng, 2, 3, 4, 20)},
    }
    users = from_a_file(frequencies_hz=hz, spacing_m=0.014, **keys[layout])
    assert [user.aoa_deg for user in users] == pytest.approx([40, -15], abs=0.05)
    assert [each.aoa_deg for each in users[0].by_frequency] == pytest.approx([40] * 3, abs=0.1)


def test_frequencies_together_hear_what_each_alone_would_miss():
    rng, hz = np.random.default_rng(1), np.linspace(5.7e9, 5.8e9, 50)
    noise = gaussian(rng, 40, 50, 4)
    keys = {"W": np.eye(4), "frequencies_hz": hz, "spacing_m": 0.025, "noise": 1}
    heard = from_a_file(R=0.7 * fields([25] * 40, hz, spacing_m=0.025) + noise, **keys)
    assert np.abs([user.aoa_deg - 25 for user in heard]).max() < 6
    assert all(user.flags == ("no_signal",) for user in from_a_file(R=noise, **keys))


def test_the_error_bar_knows_what_does_not_average_away():
    def deviation(hz, **keys):
        r = fields([10], hz, 8) * (1 + 0.2 * gaussian(np.random.default_rng(2), 8))
        keys = {"W": np.eye(8), "spacing_m": 0.014, "noise": 1e-5, "assume": "room"} | keys
        return from_a_file(R=r, frequencies_hz=hz, **keys)[0].aoa_std_deg

    one, close, apart = deviation([10e9]), deviation(10e9 + 1e5 * np.arange(4)), deviation(HZ)
    assert close == pytest.approx(one, rel=0.05) and 0.65 * one < apart < 0.85 * one
    assert deviation(HZ, rx_element_error=0.5) == pytest.approx(deviation([10e9], rx_element_error=0.5), rel=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frequencies_hz": [1e9, 2e9]}, "axis before the rows"),
        ({"frequencies_hz": [-1e6, 0, 1e6]}, "add the centre"),
        ({"spacing_m": 0.014}, "needs frequency_hz"),
        ({"spacing_m": 14, "frequency_hz": 1e10}, "467 wavelengths"),
        ({"spacing_m": 0.01, "frequency_hz": 1e10, "rx_spacing_wavelengths": 0.5}, "Remove one"),
    ],
)
def test_a_file_whose_frequencies_do_not_fit_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        from_a_file(W=np.eye(4), R=fields([0], [1, 2, 3])[0], **keys)


def test_the_stored_recording_and_calibration_of_two_frequencies(here):
    shutil.copytree(ROOT / "tests/stored/version-3/frequencies", here, dirs_exist_ok=True)
    for user in (next(estimate("recording")).users[0], *measure(bench="bench.yaml")):
        assert [each.aoa_deg for each in user.by_frequency] == pytest.approx([20, 20], abs=1) and not user.flags
