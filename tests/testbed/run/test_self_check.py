"""A change on the bench is never a confident wrong angle."""

import json
import re

import numpy as np
import pytest

from phaser_testbed import Session, calibrate, estimate
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.channel_step import find_step
from support import bench_of, gaussian, measure, save, scene, steering

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("here")]
SEARCH = [{"driver": "external", "frequency_hz": "search"}]
STATED_HZ = 10.4075e9


def are_right(users, flags=()):
    return all(user.flags == flags and user.aoa_deg == pytest.approx(20, abs=1.2) for user in users)


@pytest.mark.parametrize("step_deg", [0, 30, -100])
def test_a_step_is_found_with_its_sign_in_readings_made_by_hand(step_deg):
    rng, halves = np.random.default_rng(0), np.kron(np.eye(2), np.ones(4))
    w = halves * np.exp(2j * np.pi * rng.random((1, 24, 2, 8))) / 2
    r = w @ steering(8, -33) * [1, np.exp(1j * np.radians(step_deg))] * np.exp(2j * np.pi * rng.random((24, 1)))
    r += 0.03 * gaussian(rng, 1, 24, 2)
    step = find_step(UserReadings(w, np.ones((1, 24, 1), complex), r, "slot", Aperture(8), noise=np.array([0.03**2])))
    assert step.found == bool(step_deg) and step.step_deg == pytest.approx(step_deg, abs=4)
    # A step of a radian is a slope of 8 / 42 an element, and a sine of 1 is a slope of pi.
    assert step.pointing_std == pytest.approx(np.radians(step.doubt_deg) * 8 / 42 / np.pi, rel=0.02)


def test_a_step_between_the_channels_is_named_corrected_and_fails_the_doctor(emulate, testbed, here):
    bench = save("b.yaml", bench_of(emulate("channel-step")))
    run = testbed("run", "--bench", bench, "--json", "--out", "r")
    assert run.user["flags"] == ["channel_step"] and run.user["aoa_deg"] == pytest.approx(
        20, abs=2 * run.user["aoa_std_deg"]
    )
    assert (
        int(re.search(r"stepped by (-?\d+)", run.err)[1]) == pytest.approx(30, abs=10) and run.user["aoa_std_deg"] < 0.6
    )
    assert testbed("estimate", "r", "--json").lines == run.lines
    assert testbed("doctor", "--bench", bench).refused("failed  channels", "cables", status=3)


def test_a_step_in_mid_run_is_found_from_the_fixes(emulate, here):
    emulator = emulate(snr_db=30)
    with Session(bench=bench_of(emulator), out="r") as session:
        before = emulator.pluto.adc.captures
        fixes = [session.measure() for _ in range(30)]
        assert emulator.pluto.adc.captures - before == 4 * 30
        emulator.faults = ["channel-step"]
        fixes += [session.measure() for _ in range(8)]
    assert are_right([fix.users[0] for fix in fixes[-3:]], ("channel_step",)) and list(estimate(here / "r")) == fixes


@pytest.mark.parametrize(("board", "snr_db"), [("ideal", 45), ("ideal", 80), ("calibrated", 60), ("calibrated", 3)])
def test_a_sound_board_has_no_step_at_any_level(board, snr_db):
    bench = {"receiver": {"driver": "sim", "board": board}, "scene": {"snr_db": snr_db}}
    assert "channel_step" not in measure(bench=bench)[0].flags


def test_a_moving_source_is_no_step(emulate):
    emulator = emulate()
    with Session(bench=bench_of(emulator)) as session:
        before = emulator.pluto.adc.captures
        for angle_deg in np.random.default_rng(0).uniform(-55, 55, 60):
            emulator.place(angle_deg)
            assert not session.measure().users[0].flags
        assert emulator.pluto.adc.captures - before == 4 * 60


@pytest.mark.parametrize("snr_db", [20, 50])
def test_a_louder_neighbour_is_removed_and_named(emulate, testbed, here, snr_db):
    bench = save("b.yaml", bench_of(emulate("loud-neighbour", snr_db=snr_db)))
    run = testbed("run", "--bench", bench, "--repeat", 10, "--out", "r")
    assert run.err.count("Another source is on air at 10.4090 GHz") == run.err.count("Another source") == 1
    assert are_right([fix.users[0] for fix in estimate(here / "r")])
    assert "warning neighbour" in testbed("doctor", "--bench", bench).out


@pytest.mark.parametrize("gain_db", [14, -6])
def test_a_neighbour_that_comes_on_in_mid_run(emulate, caplog, here, gain_db):
    neighbour = {"frequency_hz": STATED_HZ - 0.8e6, "gain_db": gain_db, "aoa_deg": -35}
    emulator = emulate(scene={"snr_db": 25, "neighbours": [neighbour]})
    emitter = emulator.scene.emitters[1]
    waveform, emitter.waveform = emitter.waveform, None
    with Session({"scheme": "optimized", "max_slots": 8}, bench=bench_of(emulator), out="r") as session:
        fixes = [session.measure()]
        emitter.waveform = waveform
        fixes += [session.measure() for _ in range(5)]
    assert are_right([fix.users[0] for fix in fixes]) and list(estimate(here / "r")) == fixes
    assert "10.4067 GHz" in caplog.text


@pytest.mark.parametrize("room", [None, "ordinary"])
def test_one_loud_source_has_no_neighbours(caplog, room):
    """Neither its skirts nor its image may pass for one."""
    caplog.set_level("INFO")
    measure(bench={"transmitters": SEARCH, "scene": {"snr_db": 60, "room": room}}, count=5)
    assert [record.message for record in caplog.records] == ["Found a source at 10.4076 GHz."]


def test_a_search_names_every_source_and_which_it_took(emulate, testbed):
    neighbours = [{"frequency_hz": 10.15e9, "gain_db": -12}, {"frequency_hz": 10.409e9, "gain_db": -6}]
    emulator = emulate(transmitters=SEARCH, scene={"snr_db": 35, "neighbours": neighbours})
    run = testbed("run", "--json", "--bench", save("b.yaml", bench_of(emulator)))
    heard, taken = re.search(r"Heard sources at (.*)\. Took the loudest, at ([\d.]+)", run.err).groups()
    assert sorted(map(float, re.findall(r"([\d.]+) GHz", heard))) == pytest.approx([10.15, 10.4076, 10.409], abs=2e-4)
    assert float(taken) == pytest.approx(10.4076, abs=2e-4) and run.user["aoa_deg"] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("where", ["simulated", "emulated", "searched"])
def test_a_source_that_comes_and_goes(emulate, caplog, where, seed):
    bench = {"scene": {"seed": seed, "sources": [{"duty": 0.5}]}}
    if where != "simulated":
        bench = bench_of(
            emulate("source-comes-and-goes", seed=seed, **{"transmitters": SEARCH} if where == "searched" else {})
        )
    with Session(bench=bench) as session:
        fixes = [session.measure() for _ in range(12)]
    assert are_right([fix.users[0] for fix in fixes]) and caplog.text.count("comes and goes") == 1
    assert 6 < np.mean([fix.captures for fix in fixes]) < 25  # a beam that nulls the source uses every retake


def test_a_source_that_starts_to_flicker_and_then_dies(emulate, caplog):
    emulator = emulate()
    (emitter,), adc = emulator.scene.emitters, emulator.pluto.adc
    waveform = emitter.waveform
    with Session(bench=bench_of(emulator)) as session:
        emulator.on_capture = lambda: setattr(emitter, "waveform", waveform if adc.captures % 2 else None)
        assert are_right([session.measure().users[0] for _ in range(5)]) and "comes and goes" in caplog.text
        emulator.on_capture, emitter.waveform = lambda: None, None
        fix = session.measure()
    assert "no_signal" in fix.users[0].flags and fix.captures <= 4 * 13


def test_a_source_that_comes_and_goes_can_calibrate_and_the_doctor_names_it(emulate, testbed):
    emulator = emulate("source-comes-and-goes", receiver={"board": "uneven"})
    calibrate(emulator.bench(), "c.yaml", angles_deg=[20])
    doctor = testbed("doctor", "--bench", save("b.yaml", bench_of(emulator, calibration="c.yaml")))
    assert doctor.status == 0 and "comes and goes" in doctor.out


def test_a_tone_that_drifts_on_to_a_spur_is_moved_off(here, caplog):
    bench = scene(offset_hz=0, drift_hz=2e3) | {"receiver": {"driver": "sim", "impairments": {"spur_hz": 3.3e6}}}
    with Session(bench=bench, out="r") as session:
        fixes = [session.measure() for _ in range(60)]
    assert are_right([fix.users[0] for fix in fixes]) and min(fix.users[0].snr_db for fix in fixes) > 18.5
    assert "drifted on to a spur" in caplog.text and list(estimate(here / "r")) == fixes
    segments = json.loads((here / "r/capture.sigmf-meta").read_text())["captures"]
    assert segments[0]["core:frequency"] - segments[-1]["core:frequency"] == pytest.approx(20 * 30e6 / 1024)


@pytest.mark.parametrize("command", ["run", "doctor", "calibrate --angle-deg 20 --out c.yaml"])
@pytest.mark.parametrize("transmitters", [SEARCH, [{"driver": "external", "frequency_hz": STATED_HZ}]])
def test_a_deaf_if_is_told_from_a_dead_source(emulate, testbed, monkeypatch, transmitters, command):
    monkeypatch.setattr("phaser_testbed.run.sources._PASSES", 1)  # the others only wait for a source with gaps
    deaf = emulate("deaf-at-1.9-ghz", transmitters=transmitters)
    dead = emulate(transmitters=transmitters, source={"present": False})
    for emulator, words in ((deaf, "Put if_hz: 2 GHz"), (dead, "Nothing is heard with if_hz at 1.9 or at 2 GHz")):
        result = testbed(*command.split(), "--bench", save("b.yaml", bench_of(emulator)))
        assert result.refused(words, status=3 if command == "doctor" else 4)
    assert are_right(measure(bench=bench_of(deaf, if_hz="2 GHz")))


def test_a_level_that_scatters_is_not_taken_for_gaps(caplog):
    for seed in range(10):
        measure(bench={"scene": {"seed": seed, "sources": [{"aoa_deg": "random", "level_scatter_db": 2}]}}, count=15)
    assert "comes and goes" not in caplog.text
