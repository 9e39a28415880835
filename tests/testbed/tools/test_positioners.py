"""Turntables that misbehave, and the scripts that drive them."""

import json
import sys

import numpy as np
import pytest

from phaser_testbed import HardwareError, calibrate, survey
from phaser_testbed.tools import positioning
from support import bench_of, measure, save

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("here")]
SEARCH = [{"driver": "external", "frequency_hz": "search"}]


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(positioning, "_PAUSE_S", 0)
    monkeypatch.setattr(positioning, "_LONGEST_START_S", 0.5)


class ReturnsEarly:
    """It starts late, and then creeps on with every capture."""

    def __init__(self, emulator, at_deg, step_deg=0.2, delay=60):
        self.at_deg = self.to_deg = at_deg
        self.scene, self.step_deg, self.delay, self.waits = emulator.scene, step_deg, delay, 0
        emulator.on_capture = self.creep

    def __call__(self, angle_deg):
        self.to_deg, self.waits = angle_deg, self.delay

    def creep(self):
        self.waits -= 1
        if self.waits < 0 and self.at_deg != self.to_deg:
            self.at_deg += float(np.clip(self.to_deg - self.at_deg, -self.step_deg, self.step_deg))
            self.scene.place(self.at_deg)


def test_one_angle_calls_the_positioner_before_the_search(emulate):
    emulator, calls = emulate(receiver={"board": "uneven"}, transmitters=SEARCH, source={"aoa_deg": 25}), []

    def move(angle_deg):
        calls.append((angle_deg, emulator.pluto.adc.captures))
        emulator.place(angle_deg)

    calibrate(emulator.bench(), "c.yaml", angles_deg=[0], positioner=move)
    emulator.place(20)
    assert measure(bench=bench_of(emulator, calibration="c.yaml"))[0].aoa_deg == pytest.approx(20, abs=1)
    before = emulator.pluto.adc.captures
    survey(bench=bench_of(emulator), angles_deg=[5], repeat=1, out="s", positioner=move)
    assert calls == [(0, 0), (5, before)]


@pytest.mark.parametrize("emulated", [False, True])
def test_a_transmitter_is_turned_to_its_angle(emulate, emulated):
    bench = {
        "transmitters": [{"driver": "sim", "board": "uneven"}],
        "scene": {"sources": [{"aod_deg": 25}], "snr_db": 30},
    }
    emulator = emulate(**bench) if emulated else None
    bench = bench_of(emulator) if emulated else bench
    move = (lambda angle_deg: emulator.place(20, angle_deg)) if emulated else None
    calibrate(bench, "t.yaml", angles_deg=[0], transmitter=1, positioner=move)
    bench["transmitters"][0]["calibration"] = "t.yaml"
    if emulated:
        emulator.place(20, 25)
    assert measure(bench=bench)[0].aod_deg == pytest.approx(25, abs=2)


def test_a_turntable_that_returns_early_is_waited_for(emulate):
    emulator = emulate()
    bench, angles_deg = bench_of(emulator), [-20, -10, 0, 10, 20, 30]
    errors = survey(
        bench=bench, angles_deg=angles_deg, repeat=1, out="s", response="r.csv", positioner=ReturnsEarly(emulator, 20)
    )
    assert np.abs(list(errors.values())).max() < 1
    emulator.on_capture = lambda: None
    emulator.place(14)
    assert measure(bench=bench_of(emulator, response="r.csv"))[0].aoa_deg == pytest.approx(14, abs=1)


def test_a_calibration_waits_for_the_turntable_too(emulate):
    emulator = emulate(receiver={"board": "uneven"})
    calibrate(emulator.bench(), "c.yaml", angles_deg=[0], positioner=ReturnsEarly(emulator, 20))
    assert measure(bench=bench_of(emulator, calibration="c.yaml"))[0].aoa_deg == pytest.approx(0, abs=1)


def test_a_source_that_never_rests(emulate, monkeypatch):
    monkeypatch.setattr(positioning, "_LONGEST_MOVE_S", 0.5)
    emulator, rng = emulate(), np.random.default_rng(0)
    emulator.on_capture = lambda: emulator.pluto.adc.captures % 12 or emulator.scene.place(rng.uniform(-30, 30))
    with pytest.raises(HardwareError, match="still moving"):
        calibrate(emulator.bench(), "c.yaml", angles_deg=[0], positioner=lambda angle_deg: None)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("factor", "words"), [(0, "did not move"), (-1, "the other way"), (0.4, "gone to")])
def test_a_turntable_that_is_stuck_or_reversed_is_named(emulate, here, factor, words, sign):
    emulator = emulate(receiver={"board": "uneven", "impairments": {"phase_sign": sign}})
    with pytest.raises(HardwareError, match=f"the positioner .*{words}"):
        calibrate(
            emulator.bench(), "c.yaml", angles_deg=[-30, 0, 30], positioner=lambda to: emulator.place(factor * to)
        )
    assert not (here / "c.yaml").exists()


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_turntable_in_a_cluttered_room_is_not_blamed(emulate, seed):
    emulator = emulate(scene={"room": "cluttered", "seed": seed})
    survey(
        bench=bench_of(emulator),
        angles_deg=[-60, -58, -30, 0, 2, 4, 55],
        repeat=1,
        out="s",
        response="r.csv",
        positioner=emulator.place,
    )


def test_a_resumed_survey_saves_no_response_that_contradicts_its_angles(here):
    arguments = {"angles_deg": [-20, 0, 20], "repeat": 1, "out": "s", "response": "r.csv"}
    survey(**arguments)
    (here / "r.csv").unlink()
    stuck = json.loads((here / "s/point-0001.json").read_text()) | {"angle_deg": 20}
    save("s/point-0002.json", json.dumps(stuck))
    with pytest.raises(HardwareError, match="did not move"):
        survey(**arguments)
    assert not (here / "r.csv").exists()


def test_a_positioner_script_runs_as_under_python(testbed, here, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path[:])
    (here / "lab").mkdir()
    save("lab/stage_library.py", "def go(angle):\n    print(angle, file=open('moves', 'a'), flush=True)\n")
    save("lab/p.py", "import argparse\nargparse.ArgumentParser().parse_args()\nfrom stage_library import go\n")
    assert testbed("calibrate", "--angle-deg", 5, "--positioner", "lab/p.py:go", "--out", "c.yaml").status == 0
    assert (here / "moves").read_text() == "5.0\n"


@pytest.mark.parametrize(
    ("script", "status", "words"),
    [
        ("import sys\ndef go(angle): sys.exit()", 3, "positioner failed"),
        ("import sys\nsys.exit('no stage on COM3')", 3, "no stage on COM3"),
        ("import no_such_module", 3, "no_such_module"),
        ("def go(angle) pass", 2, "line 1"),
        ("go = 1", 2, "no function 'go'"),
    ],
)
def test_a_positioner_script_that_fails(testbed, script, status, words):
    save("p.py", script)
    assert testbed("survey", "--angles", 0, "--positioner", "p.py:go", "--out", "s").refused(words, status=status)
