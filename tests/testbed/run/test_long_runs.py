"""A bench that is not sound as the run starts, or that changes slowly."""

import errno
import json
from dataclasses import replace

import numpy as np
import pytest

import endurance
from phaser_testbed import InputError, Session, estimate
from phaser_testbed.estimation.channel_step import hint_of_step
from phaser_testbed.formats import recording
from phaser_testbed.formats.measurements import by_slot
from support import bench_of, scene

pytestmark = pytest.mark.usefixtures("here")


def run(bench, count):
    """Return the first user's estimates, which the recording must give again."""
    with Session(bench=bench, out="r") as session:
        fixes = [session.measure() for _ in range(count)]
    assert list(estimate("r")) == fixes
    return [fix.users[0] for fix in fixes]


@pytest.mark.parametrize("snr_db", [9, 20, 70])
@pytest.mark.parametrize("step_deg", [0, 100])
def test_the_checks_wait_for_a_source_that_comes_on_late(step_deg, snr_db):
    receiver = {"driver": "sim", "impairments": {"channel_phase_deg": step_deg}}
    users = run({"receiver": receiver, "scene": {"snr_db": snr_db, "sources": [{"fades": [{"captures": 39}]}]}}, 10)
    assert users[0].flags == ("no_signal",)
    for user in users[-3:]:
        assert user.flags == ("channel_step",) * bool(step_deg) and abs(user.aoa_error_deg) < 3 * user.aoa_std_deg
        assert user.aoa_std_deg < (2 if snr_db == 9 else 0.7)


def test_a_late_source_on_the_emulator_has_its_cables_checked(emulate, testbed, here):
    (here / "b.yaml").write_text(json.dumps(bench_of(emulate("source-starts-late", "halves-swapped"))))
    assert testbed("run", "--bench", "b.yaml", "--repeat", 40).refused("Uncross the cables", status=3)


def test_a_transmitter_that_is_faint_at_the_start_gets_its_departure(caplog):
    switch = {"transmitters": [{"driver": "phaser-out"}]}
    users = run(switch | scene(fades=[{"captures": 70, "gain_db": -22}]), 12)
    assert users[0].aod_deg is None and users[-1].aod_deg == pytest.approx(-12, abs=3)
    assert "Phase did not hold" not in caplog.text


@pytest.mark.parametrize("gain_db", [-8, -14, -20, -200])
def test_a_departure_comes_back_after_a_fade_on_one_chain(gain_db):
    bench = {"receiver": {"driver": "sim", "rf_chains": 1}, "transmitters": [{"driver": "phaser-out"}]}
    fade = {"start": 40, "captures": 60, "gain_db": gain_db}
    assert run(bench | scene(fades=[fade]), 25)[-1].aod_deg == pytest.approx(-12, abs=4)


def test_phase_that_holds_again_is_relied_on_again(emulate):
    emulator = emulate("incoherent-loopback", transmitters=[{"driver": "phaser-out"}])
    with Session(bench=bench_of(emulator)) as session:
        assert all(session.measure().users[0].aod_deg is None for _ in range(12))
        emulator.faults = []
        assert [session.measure().users[0] for _ in range(11)][-1].aod_deg == pytest.approx(-12, abs=3)


@pytest.mark.long
@pytest.mark.parametrize("wander_hz", [25e3, -25e3])
def test_the_lo_follows_a_source_that_wanders(here, wander_hz):
    bench = {"receiver": {"driver": "sim", "board": "ideal"}}
    bench["scene"] = {"snr_db": 50, "sources": [{"aoa_deg": 55, "wander_hz": wander_hz}]}
    users = run(bench, 250)
    segments = json.loads((here / "r/capture.sigmf-meta").read_text())["captures"]
    assert segments[-1]["core:frequency"] - segments[0]["core:frequency"] == pytest.approx(1000 * wander_hz, abs=4e6)
    # The response at the first frequency would be 0.2 degrees off by then.
    assert not any(user.flags for user in users) and np.abs([user.aoa_error_deg for user in users]).max() < 0.1


def test_stray_fixes_in_a_long_silence_do_not_lead_the_receiver_away():
    """Each stands for noise that passed for a source, 1.5 MHz further on than the receiver was listening."""
    bench = endurance.opened(1, {"drift_hz": 0})
    world, off = bench.radios.simulation, [endurance.Event("off", 0, 0, 0)]
    home_hz = world.emitters[0].carrier_hz

    def fix(carrier_hz=None):
        endurance.befall(world, [] if carrier_hz else off, 0)
        world.emitters[0].carrier_hz = carrier_hz or home_hz
        return endurance.fixes(bench, 1)[0]

    for _ in range(3):
        assert fix().aoa_deg is None and fix(bench.front.frequency_hz + 1.5e6).aoa_deg is not None
    assert fix().aoa_deg is None and endurance.is_sound(fix(home_hz))


@pytest.mark.parametrize("step_deg", [-40, 10, 30])
def test_a_hint_gives_the_whole_step_even_with_a_null_on_the_source(step_deg):
    rng = np.random.default_rng(0)
    arriving = np.exp(-1j * np.pi * np.arange(8) * 0.3)
    seen_sine = 0.3 - np.radians(step_deg) * 8 / 42 / np.pi  # the slope of the line that best fits a step
    aimed = np.exp(1j * np.pi * np.arange(8) * seen_sine)
    rows = [np.exp(2j * np.pi * rng.random(8)), aimed * np.tile([1, 1, -1, -1], 2), aimed, aimed]
    w = np.kron(np.eye(2), np.ones(4)) * np.array(rows)[:, None]
    r = w @ arriving * np.exp(1j * np.radians([0, step_deg])) * np.exp(2j * np.pi * rng.random((4, 1)))
    with Session() as session:
        like = by_slot([session.measure().readings()])
    readings = replace(like, w=w[None] / 2, r=r[None] / 2, noise=np.array([1e-4]))
    hint = hint_of_step(replace(readings, rx=replace(readings.rx, spacing=0.5)), seen_sine, echo=0)
    assert np.degrees(hint.weighted / hint.precision) == pytest.approx(step_deg, abs=2)


@pytest.mark.long
@pytest.mark.parametrize("case", [endurance.warming_up, endurance.dropouts])
def test_drift_and_dropouts_leave_few_silent_misses(case, monkeypatch):
    monkeypatch.setattr(endurance, "FIXES_WITH_DROPOUTS", 50)
    assert [str(result) for result in case(None, range(1, 2)) if not result.met] == []


@pytest.mark.long
def test_a_short_endurance_run(monkeypatch):
    monkeypatch.setattr(endurance, "FIXES_BETWEEN_EVENTS", 40)
    silent, delays, growth = endurance.endure(1, 600, {})
    assert np.mean(silent) < 0.01 and len(delays) >= 5 and max(map(max, delays.values())) <= 20
    assert growth < 300  # one block for each fix


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("which_write", [4, 5], ids=["samples", "log"])
def test_every_fix_that_was_returned_replays_after_a_failed_write(monkeypatch, which_write, failure):
    write_all, writes = recording._write_all, iter(range(99))

    def fails_once(file, data):
        if next(writes) == which_write:
            write_all(file, data[: len(data) // 2])
            raise failure
        write_all(file, data)

    monkeypatch.setattr(recording, "_write_all", fails_once)
    with Session(bench=scene(aoa_deg="random"), out="r") as session:
        fixes = [session.measure() for _ in range(2)]
        with pytest.raises((InputError, KeyboardInterrupt)):
            session.measure()
        fixes += [session.measure() for _ in range(3)]
        assert list(estimate("r")) == fixes
    assert list(estimate("r")) == fixes


def test_a_check_with_nothing_measured_fails():
    for experiment in (None, {"expect": {"max_error_deg": 2}}):
        with Session(experiment) as session:
            with pytest.raises(AssertionError, match="Nothing was measured"):
                session.check()
            session.measure()
            session.check()


def test_a_replay_in_batches_gives_each_fix_as_the_run_did():
    bench = {"scene": {"snr_db": 12, "sources": [{"aoa_deg": "random", "wander_hz": 2e3}]}}
    with Session(bench=bench, out="r") as session:
        fixes = [session.measure() for _ in range(150)]
    assert list(estimate("r")) == fixes


def test_a_bench_says_what_its_error_bar_assumes():
    benches = {"room": {}, "chamber": {"assume": "chamber"}, "unknown": {"assume": "unknown"}}
    deviations = {}
    for assumed, bench in benches.items():
        with Session(bench=bench, out=assumed) as session:
            fix = session.measure()
        assert fix.assumed == next(estimate(assumed)).assumed == assumed
        deviations[assumed] = fix.users[0].aoa_std_deg
    assert deviations["chamber"] < deviations["room"] < deviations["unknown"]
