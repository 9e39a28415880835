"""Every command holds a calibration against the bench that it is used on."""

import math
import pickle

import pytest
import yaml

from phaser_testbed import InputError, calibrate, estimate, survey
from support import bench_of, measure, save

pytestmark = pytest.mark.usefixtures("here")
FLAT = {"gain_db": 0, "phase_deg": 0}
COMMANDS = {"plan": [], "export": ["--format", "c", "--out", "b.h"], "doctor": [], "run": []}


def flat(name="c.yaml", elements=8, channels=2, **conditions):
    return str(save(name, {"elements": [FLAT] * elements, "channels": [FLAT] * channels, **conditions}))


@pytest.mark.long
@pytest.mark.parametrize(
    ("then", "words"),
    [
        ({"frequency_hz": 10.2e9}, "at 10.200 GHz"),
        ({"gain_db": 10}, "at 10 dB of receive gain"),
        ({"if_hz": 2e9}, "with if_hz 2 GHz"),
        ({"serial": "1044"}, "serial 1044"),
    ],
)
def test_each_command_notices_another_set_up(emulate, testbed, then, words):
    bench = save("b.yaml", bench_of(emulate(), calibration=flat(**then), gain_db=30))
    for command, options in COMMANDS.items():
        result = testbed(command, "--bench", bench, *options)
        touches_a_radio = command in ("doctor", "run")
        assert (result.out + result.err).count(words) == (touches_a_radio or "serial" not in then)
        assert result.status == (3 if command == "doctor" else 0)
    assert "uncalibrated" in result.out


@pytest.mark.parametrize("then", [{}, {"frequency_hz": 10.0e9}, {"serial": "1044"}])
def test_a_transmitters_calibration_is_checked_too(emulate, testbed, then):
    bench = bench_of(emulate(transmitters=[{"driver": "phaser-out"}]))
    bench["transmitters"][0]["calibration"] = flat("t.yaml", 2, 1, **then)
    result = testbed("run", "--json", "--bench", save("b.yaml", bench))
    assert ("t.yaml was made" in result.err) == bool(then) == ("uncalibrated" in result.user["flags"])
    assert ("t.yaml was made" in testbed("plan", "--bench", "b.yaml").err) == ("frequency_hz" in then)


def test_adis_calibration_carries_its_gain_and_if(emulate, testbed, here):
    (here / "phase_cal_val.pkl").write_bytes(pickle.dumps([0.0] * 8))
    assert "assumed" in testbed("calibrate", "--from-adi", ".", "--out", "new.yaml").err
    assert yaml.safe_load((here / "new.yaml").read_text()).items() >= {"gain_db": 6, "if_hz": 2.2e9}.items()
    emulator = emulate(snr_db=40, receiver={"impairments": {"channel_step_deg": 8}})
    for name in ("new.yaml", flat("early.yaml", origin="adi")):
        (alike,) = measure(bench=bench_of(emulator, calibration=name, if_hz=2.2e9))
        assert not alike.flags and alike.aoa_deg == pytest.approx(20, abs=0.5)
        for other in ({"if_hz": 2.2e9, "gain_db": 30}, {}):
            assert "uncalibrated" in measure(bench=bench_of(emulator, calibration=name, **other))[0].flags


@pytest.mark.long
@pytest.mark.parametrize("surveyed_with", [None, "c.yaml"])
def test_a_response_needs_the_calibration_that_it_was_made_with(testbed, here, surveyed_with):
    def bench(calibration, **more):
        return save("b.yaml", {"receiver": {"driver": "sim", "calibration": calibration, **more}})

    for name, seed in (("c.yaml", 0), ("other.yaml", 1)):
        calibrate({"scene": {"seed": seed}}, name, angles_deg=[0])
    survey(bench=bench(surveyed_with), angles_deg=[0, 20, 40], repeat=1, out="s", response="r.csv")
    lines = (here / "r.csv").read_text().splitlines()
    save("r.csv", "\r\n".join(line + ",,," * line.startswith("#") for line in lines))  # as a spreadsheet saves it
    for calibration in (None, "c.yaml", "other.yaml"):
        file, wrong = bench(calibration, response="r.csv"), calibration != surveyed_with
        assert ("r.csv was made with" in testbed("plan", "--bench", file).err) == wrong
        assert ("uncalibrated" in measure(bench=file)[0].flags) == wrong


def test_the_placements_uncertainty_joins_the_error_bar(testbed, here):
    bench, found = save("b.yaml", {"receiver": {"driver": "sim", "calibration": "c.yaml"}}), []
    for options in ([], ["--placement-std-deg", 2]):
        calibrated = testbed("calibrate", "--angle-deg", 0, "--out", "c.yaml", *options)
        run = testbed("run", "--bench", bench, "--json", "--out", f"r{len(options)}")
        assert (
            ("relative to the calibration" in calibrated.err)
            == ("relative to the calibration" in run.err)
            == (not options)
        )
        found.append(run.user)
    # Two degrees at boresight are 2.13 at 20.
    assert found[1]["aoa_std_deg"] == pytest.approx(math.hypot(found[0]["aoa_std_deg"], 2.13), rel=0.01)
    assert found[1]["aoa_high_deg"] - found[1]["aoa_low_deg"] == pytest.approx(4 * found[1]["aoa_std_deg"], rel=0.03)
    assert next(estimate(here / "r2")).as_dict()["users"] == found[1:]


@pytest.mark.parametrize("std_deg", [-1, math.nan, 400, "2"])
def test_a_placement_that_makes_no_sense(std_deg):
    with pytest.raises(InputError, match="placement"):
        calibrate(None, "c.yaml", angles_deg=[0], placement_std_deg=std_deg)
