"""Sources that one capture cannot hold."""

import json

import numpy as np
import pytest

from phaser_testbed import InputError, Session, calibrate, estimate, figures, iq
from support import measure, save, steering

ANGLES_DEG = [55, -20, 5]


def bench(*transmitters, **scene):
    entries = [
        {"driver": "external"} | (each if isinstance(each, dict) else {"frequency_hz": each}) for each in transmitters
    ]
    sources = [{"aoa_deg": angle} for angle in ANGLES_DEG[: len(entries)]]
    return {
        "receiver": {"driver": "sim", "board": "ideal"},
        "transmitters": entries,
        "scene": {"snr_db": 45, "sources": sources, **scene},
    }


def test_each_source_is_measured_at_its_own_wavelength(testbed, here):
    """Their mean wavelength would read 55 degrees as 54."""
    keys = save("b.yaml", bench(10.15e9, 10.45e9, 10.153e9))
    fixes = testbed("run", "--bench", keys, "--repeat", 2, "--out", "run", "--json").lines
    for fix in fixes:
        assert [user["aoa_deg"] for user in fix["users"]] == pytest.approx(ANGLES_DEG, abs=0.1)
        assert all(abs(user["aoa_error_deg"]) < 0.1 and not user["flags"] for user in fix["users"])
    assert fixes[0]["captures"] == 6 + 4 == len(iq("run")) and testbed("estimate", "run", "--json").lines == fixes
    segments = json.loads((here / "run/capture.sigmf-meta").read_text())["captures"]
    assert [round(each["core:frequency"] / 1e7) for each in segments] == 2 * ([1015] * 6 + [1045] * 4)
    assert testbed("readings", "run", "--user", 2, "--out", "r.npz").status == 0
    assert [fix.users[0].aoa_deg for fix in estimate("r.npz")] == pytest.approx([-20, -20], abs=0.1)
    assert len(figures("run")["likelihood"].axes) == 3 and testbed("doctor", "--bench", keys).out.count("source ") >= 3


def test_a_fix_that_lacks_a_turn_is_not_a_fix(here):
    with Session(bench=bench(10.39e9, 10.45e9), out="run") as session:
        first, _ = session.measure(), session.measure()
        log = (here / "run/fixes.jsonl").read_text().splitlines(keepends=True)
        (here / "run/fixes.jsonl").write_text("".join(log[:3]))
        assert list(estimate("run")) == [first]


def test_reading_a_later_turn():
    with Session(bench=bench(10.39e9, 10.45e9)) as session:
        aimed = steering(8, -20, 0.014 * 10.45e9 / 299_792_458).conj()
        wanted, other = (np.abs(session.read([aimed], user=user).R.sum()) for user in (1, 0))
    assert wanted > 5 * other


def test_a_tone_and_a_modulated_source():
    with Session(bench=bench({"frequency_hz": 10.41e9, "bandwidth_hz": 4e6}, 10.404e9)) as session:
        assert [user.aoa_deg for user in session.measure().users] == pytest.approx(ANGLES_DEG[:2], abs=0.2)


@pytest.mark.long
def test_two_hb100s_on_the_emulator_each_with_its_calibration(emulate, here):
    sources = [{"aoa_deg": 0, "frequency_hz": hz} for hz in (10.39e9, 10.45e9)]
    board = emulate(
        receiver={"board": "uneven"},
        transmitters=[{"driver": "external"}] * 2,
        scene={"snr_db": 40, "sources": sources},
    )
    keys = board.bench()
    for name, hz in (("low.yaml", 10.39e9), ("high.yaml", 10.45e9)):
        calibrate(keys | {"transmitters": [{"driver": "external", "frequency_hz": hz}]}, name, angles_deg=[0])
    board.place(30)
    keys["receiver"]["calibration"] = "low.yaml"
    with Session(bench=keys) as session:
        assert [user.flags for user in session.measure().users] == [(), ("uncalibrated",)]
    keys["receiver"]["calibrations"] = ["high.yaml"]
    with Session(bench=keys) as session:
        users = session.measure().users
    assert [user.aoa_deg for user in users] == pytest.approx([30, 0], abs=0.7) and not any(user.flags for user in users)


@pytest.mark.parametrize(("stated_hz", "is_moved"), [(10.25e9, True), (10.388e9, False)])
def test_a_transmitter_that_must_follow_a_free_source_says_so(caplog, stated_hz, is_moved):
    measure(bench=bench(10.39e9, {"driver": "phaser-out", "frequency_hz": stated_hz}))
    assert ("Transmitter 2 shares the receiver's LO, so it sends beside the source at 10.39" in caplog.text) == is_moved


@pytest.mark.parametrize(
    ("transmitters", "words"),
    [
        ((10.4e9, 10.4001e9), "at least 0.25 MHz"),
        (({"frequency_hz": 10.4e9, "bandwidth_hz": 10e6}, 10.406e9), "at least 2 MHz"),
        ((10.39e9, 10.45e9, {"driver": "phaser-out"}), "would jump in frequency"),
    ],
)
def test_what_turns_cannot_separate(transmitters, words):
    with pytest.raises(InputError, match=words):
        measure(bench=bench(*transmitters))
