import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml

from phaser_testbed import calibrate
from phaser_testbed.formats.calibration_file import read_calibration
from support import INPUTS, bench_of, free_port, measure, rms, save, scene, steering

UNEVEN = {"board": "uneven"}
pytestmark = pytest.mark.usefixtures("here")


def calibrated(emulator, **receiver):
    emulator.place(0)
    calibrate(emulator.bench(), "c.yaml", angles_deg=[0])
    return bench_of(emulator, calibration="c.yaml", **receiver)


def phases_of(found):
    return np.array([element.phase_deg + found.channels[n // 4].phase_deg for n, element in enumerate(found.elements)])


@pytest.mark.parametrize("sign", [1, -1])
def test_calibration_finds_the_boards_errors(emulate, testbed, here, sign):
    emulator = emulate(receiver=UNEVEN | {"impairments": {"phase_sign": sign}}, source={"aoa_deg": -12}, snr_db=30)
    result = testbed("calibrate", "--bench", save("b.yaml", emulator.bench()), "--angle-deg", -12, "--out", "c.yaml")
    assert result.status == 0 and "'calibration: c.yaml'" in result.err
    found, board = read_calibration(here / "c.yaml"), emulator.scene.board
    left = board.elements[0] * np.repeat(board.channels(found.gain_db), 4) * np.exp(-1j * np.radians(phases_of(found)))
    assert rms(np.angle(left * left.sum().conj(), deg=True)) < 2
    assert found.quality.captures <= 200 and found.phase_sign == sign
    assert (found.serial, found.if_hz, found.frequency_hz) == ("emulated", 1.9e9, pytest.approx(10.4076e9, abs=2e5))
    assert {point.code: point.gain_db for point in found.gain_curve}[60] == pytest.approx(-6.8, abs=0.4)
    assert found.leak_db == pytest.approx(-33, abs=8) and found.attenuator_db == pytest.approx(15.5, abs=1)
    emulator.place(44)
    (user,) = measure(bench=bench_of(emulator, calibration="c.yaml"))
    assert user.aoa_deg == pytest.approx(44, abs=0.7) and not user.flags


def test_several_angles_with_a_positioner(emulate):
    emulator = emulate(receiver=UNEVEN)
    calibrate(emulator.bench(), "c.yaml", angles_deg=[-30, 0, 30], positioner=emulator.place)
    emulator.place(-50)
    assert measure(bench=bench_of(emulator, calibration="c.yaml"))[0].aoa_deg == pytest.approx(-50, abs=1)


@pytest.mark.parametrize(
    ("receiver", "source", "status", "words"),
    [
        ({}, {"present": False}, 4, "noise"),
        ({"impairments": {"spur_db": 45, "spur_hz": 3.1e6}}, {"present": False}, 4, "spur"),
        ({"impairments": {"dead_elements": [6]}}, {}, 3, "element 6"),
        ({"impairments": {"state_phase_deg": 30}}, {}, 3, "poor"),
    ],
)
def test_a_bad_calibration_is_not_saved(emulate, testbed, here, receiver, source, status, words):
    bench = save("b.yaml", emulate(receiver=receiver, source=source).bench())
    save("c.yaml", "earlier")
    assert testbed("calibrate", "--bench", bench, "--angle-deg", 20, "--out", "c.yaml").refused(words, status=status)
    assert (here / "c.yaml").read_text() == "earlier"


@pytest.mark.parametrize(("change", "words"), [({"gain_db": 12}, "steps with gain"), ({"if_hz": 2e9}, "if_hz")])
def test_a_calibration_from_another_set_up_warns(emulate, testbed, change, words):
    result = testbed("run", "--json", "--bench", save("b.yaml", calibrated(emulate(receiver=UNEVEN), **change)))
    assert words in result.err and "uncalibrated" in result.user["flags"]
    assert abs(result.user["aoa_deg"]) < 3 * result.user["aoa_std_deg"]


@pytest.mark.parametrize("board", ["board-a", "board-b", "board-c"])
def test_adis_pickles_are_imported(testbed, here, data, board):
    expected = json.loads((data / "adi-calibration/expected.json").read_text())[board]
    result = testbed("calibrate", "--from-adi", data / "adi-calibration" / board, "--out", "c.yaml")
    assert result.status == 0 and ("absent" in result.err) == (board == "board-b")
    found = read_calibration(here / "c.yaml")
    assert found.frequency_hz == expected.get("hb100_freq", [None])[0]
    assert [-channel.gain_db for channel in found.channels[::-1]] == pytest.approx(
        expected.get("channel_cal", [0, 0]), abs=1e-3
    )
    assert [10 ** (-element.gain_db / 20) for element in found.elements] == pytest.approx(
        expected["gain_cal"], abs=1e-4
    )
    # At broadside, ADI's scripts would command exactly these phases.
    bench = save("b.yaml", {"receiver": {"driver": "sim", "calibration": "c.yaml"}})
    testbed("export", "--bench", bench, "--angles", 0, "--format", "json", "--out", "t.json")
    shifters = json.loads((here / "t.json").read_text())["banks"][0]["positions"][0]["shifters"]
    assert [each["phase_code"] * 2.8125 for each in shifters] == [phase % 360 for phase in expected["phase_cal"]]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    "content",
    [pickle.dumps([Trap()] * 8), pickle.dumps([0.0] * 7), pickle.dumps([float("nan")] * 8), b"", b"\x80\x04]("],
)
def test_other_pickles_are_refused_and_never_run(testbed, here, content):
    (here / "phase_cal_val.pkl").write_bytes(content)
    assert testbed("calibrate", "--from-adi", ".", "--out", "c.yaml").refused("phase_cal_val.pkl")
    assert [file.name for file in here.iterdir()] == ["phase_cal_val.pkl"]


def findings(result):
    return {line[8:23].strip(): line[:8].strip() for line in result.out.splitlines() if line[0] != " "}


def test_the_doctor_passes_a_sound_board(emulate, testbed):
    emulator = emulate(receiver=UNEVEN)
    bench = save("b.yaml", calibrated(emulator))
    emulator.place(18)
    result = testbed("doctor", "--bench", bench)
    checks = "libraries,Raspberry Pi,supply rails,temperature,Pluto,channel mode,firmware,bring-up,source 1,clipping"
    assert findings(result) == dict.fromkeys(
        [*checks.split(","), "stale buffers", "calibration", "channels", "elements", "element map"], "ok"
    )
    assert result.status == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("faults", "options", "check", "verdict", "remedy"),
    [
        (["low-supply"], {}, "supply rails", "failed", "3.5 A"),
        (["overheated"], {}, "temperature", "failed", "air"),
        (["one-channel"], {}, "channel mode", "failed", "fw_setenv"),
        (["one-channel"], {}, "firmware", "warning", "v0.39"),
        (["tdd-left-on"], {}, "TDD engine", "warning", "releases"),
        (["stale-buffers"], {}, "stale buffers", "warning", "flush"),
        (["halves-swapped"], {}, "bring-up", "failed", "swap_channels"),
        ([], {"source": {"present": False}}, "source 1", "failed", "search"),
        ([], {"snr_db": 110}, "clipping", "failed", "Move the source"),
        ([], {"receiver": {"impairments": {"dead_elements": [3]}}}, "elements", "failed", "element 3"),
        ([], {"receiver": {"impairments": {"phase_sign": -1}}}, "phase sign", "failed", "calibrate"),
    ],
)
def test_the_doctor_gives_each_fault_its_remedy(emulate, testbed, faults, options, check, verdict, remedy):
    result = testbed("doctor", "--bench", save("b.yaml", bench_of(emulate(*faults, **options))))
    assert findings(result)[check] == verdict and remedy in result.out
    assert result.status == (3 if "failed" in findings(result).values() else 0)


@pytest.mark.long
def test_the_doctor_finds_a_wrong_map_that_calibration_hid(emulate, testbed):
    emulator = emulate("channel-off-by-one", receiver=UNEVEN)
    bench = save("b.yaml", calibrated(emulator))
    assert findings(testbed("doctor", "--bench", bench))["element map"] == "warning"
    emulator.place(18)
    assert testbed("doctor", "--bench", bench).refused("really reach elements 2, 3, 4, 1, 6, 7, 8, 5", status=3)


@pytest.mark.parametrize("phase_deg", [0, 90, 180, 270])
def test_the_doctor_does_not_fail_a_sound_board_for_an_echo(testbed, phase_deg):
    source = {"reflections": [{"aoa_offset_deg": -50, "gain_db": -8, "phase_deg": phase_deg}]}
    assert findings(testbed("doctor", "--bench", save("b.yaml", scene(**source))))["element map"] == "ok"


def test_the_doctor_takes_one_element_on_each_chain(testbed):
    bench = save("b.yaml", {"receiver": {"driver": "sim", "elements": 4, "rf_chains": 4}})
    assert findings(testbed("doctor", "--bench", bench))["element map"] == "ok"


def test_the_doctor_tries_both_connections(emulate, testbed):
    bench = bench_of(emulate(), phaser_uri=f"ip:127.0.0.1:{free_port()}")
    found = findings(testbed("doctor", "--bench", save("b.yaml", bench)))
    assert (found["Raspberry Pi"], found["Pluto"]) == ("failed", "ok")


def test_a_survey_resumes_and_prompts(emulate, testbed, here, monkeypatch):
    emulator, asked = emulate(), []

    class Engineer:
        def __init__(self, angles):
            self.angles = iter(angles)

        def readline(self):
            for angle in self.angles:
                asked.append(angle)
                emulator.place(angle)
                return "\n"
            return ""

    command = ("survey", "--bench", save("b.yaml", bench_of(emulator)), "--angles", "-30:30:30", "--out", "s")
    monkeypatch.setattr("sys.stdin", Engineer([-30]))
    assert testbed(*command).refused("Put the source at 0 degrees", "--positioner")
    monkeypatch.setattr("sys.stdin", Engineer([0, 30]))
    rows = np.array([line.split() for line in testbed(*command).out.splitlines()[1:]], float)
    assert asked == rows[:, 0].tolist() == [-30, 0, 30] and rows[:, 2].max() < 0.7
    assert testbed(*command, "--repeat", 2).refused("differs in repeat")


def test_a_survey_calls_a_positioner(emulate, testbed, here):
    command = ("survey", "--bench", save("b.yaml", bench_of(emulate())), "--angles", "20,21", "--positioner", "p.py:go")
    save("p.py", "def go(angle):\n    print(angle, file=open('moves', 'a'))\n    assert angle < 21, 'end stop'\n")
    assert testbed(*command, "--out", "s").refused("end stop", status=3)
    assert (here / "moves").read_text().split() == ["20.0", "21.0"]


@pytest.mark.long
def test_a_surveyed_response_mends_a_wrong_array_model(testbed, here):
    angles = np.arange(-70, 71, 2)
    true = steering(8, angles[:, None], 0.55) * np.exp(
        0.4j * np.cos(np.radians(angles)[:, None] * 2 + np.arange(8) ** 2)
    )
    np.savetxt("true.csv", np.column_stack([angles, true]), delimiter=",")
    bench = {
        "receiver": {"driver": "sim"},
        "scene": {"response": "true.csv", "sources": [{"aoa_deg": [-42, -17, 23, 38]}]},
    }
    arguments = ("--angles", "-50:50:5", "--repeat", 1, "--out", "s", "--response", "r.csv")
    assert testbed("survey", "--bench", save("b.yaml", bench), *arguments).status == 0
    before = rms([user.aoa_error_deg for user in measure({"scheme": "optimized"}, bench, 20)])
    bench["receiver"]["response"] = "r.csv"
    assert rms([user.aoa_error_deg for user in measure({"scheme": "optimized"}, bench, 20)]) < 0.5 < 2 < before


def test_a_response_that_counts_the_other_way_is_refused(testbed):
    angles = np.arange(-40, 41, 10)
    np.savetxt("r.csv", np.column_stack([-angles, steering(8, angles[:, None], 0.486)]), delimiter=",")
    assert testbed("run", "--bench", save("b.yaml", "receiver: {driver: sim, response: r.csv}")).refused("angle_sign")


def test_the_saved_file_is_plain_yaml(here):
    calibrate({"receiver": {"driver": "sim", **UNEVEN}}, "c.yaml", angles_deg=[0])
    assert yaml.safe_load((here / "c.yaml").read_text()).keys() >= {"format_version", "date", "gain_db", "quality"}


def test_an_ideal_board_calibrates_without_a_warning(testbed):
    bench = save("b.yaml", {"receiver": {"driver": "sim", "board": "ideal"}})
    assert testbed("calibrate", "--bench", bench, "--angle-deg", 0, "--out", "c.yaml").status == 0


def test_a_json_calibration_comes_before_the_pickle_that_it_replaced(testbed, here):
    result = testbed("calibrate", "--from-adi", INPUTS / "calibration/json-and-old-pickle", "--out", "c.yaml")
    found = read_calibration(here / "c.yaml")
    assert [each.phase_deg for each in found.elements] == [0, -10, -20, 30, -90, -100, -80, -70]
    assert found.frequency_hz == 10.41e9 and "calibration.json" in result.err


@pytest.mark.parametrize("text", ["[1]", "{", '{"gain_cal": [1]}', '{"phase_cal": [NaN, 0, 0, 0, 0, 0, 0, 0]}'])
def test_a_bad_json_calibration(testbed, text):
    assert testbed("calibrate", "--from-adi", save("calibration.json", text), "--out", "c.yaml").refused(".json")


@pytest.mark.parametrize(
    ("name", "second_deg", "channel_deg"), [("finalcalweights", 22.5, 72), ("calibration_data", 2.8125, 109)]
)
def test_mathworks_objects_are_imported(testbed, here, data, name, second_deg, channel_deg):
    assert testbed("calibrate", "--from-adi", data / f"matlab-calibration/{name}.mat", "--out", "c.yaml").status == 0
    found = read_calibration(here / "c.yaml")
    assert (found.elements[1].phase_deg, found.channels[0].phase_deg) == pytest.approx((second_deg, channel_deg))
