"""A simulation never passes for a measurement."""

import pytest
import yaml

from phaser_testbed import Session, calibrate, estimate
from phaser_testbed.formats.calibration_file import read_calibration
from support import ROOT, bench_of, save

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    "command",
    [
        "run", "run --json", "plan", "doctor", "calibrate --angle-deg 0 --out c.yaml", "survey --angles 0 --out s",
        "export --format c --out b.h",
    ],
)  # fmt: skip
def test_every_command_names_its_bench_and_hints_at_a_forgotten_one(testbed, command):
    save("bench.yaml", {"scene": {"seed": 1}})
    assert "Bench: default, simulated. There is a bench.yaml here" in testbed(*command.split()).err
    assert "Bench: bench.yaml, simulated.\n" in testbed(*command.split(), "--bench", "bench.yaml").err


@pytest.mark.long
@pytest.mark.parametrize("simulated", [True, False])
def test_results_recordings_and_reports_name_their_bench(emulate, testbed, here, simulated):
    bench = save("a<b.yaml", {"scene": {"seed": 1}} if simulated else bench_of(emulate()))
    ran, replayed = testbed("run", "--bench", bench, "--json", "--out", "r"), testbed("estimate", "r", "--json")
    for result in (ran, replayed):
        assert (result.lines[0]["bench"], result.lines[0]["simulated"]) == ("a<b.yaml", simulated)
        assert "Bench: a<b.yaml" in result.err and ("simulated" in result.err) == simulated
    save("p.py", "def go(angle): pass")
    testbed("survey", "--bench", bench, "--angles", 20, "--repeat", 1, "--positioner", "p.py:go", "--out", "s")
    for folder in ("r", "s"):
        testbed("report", folder, "--out", "r.html", "--csv", "r.csv")
        assert f"Bench: a&lt;b.yaml, {'simulated' if simulated else 'the emulator'}" in (here / "r.html").read_text(
            "utf-8"
        )
        assert f"a<b.yaml,{simulated}" in (here / "r.csv").read_text()


def test_a_simulated_node_and_an_early_recording_are_known_for_simulated(testbed, start):
    remote = {"driver": "remote", "address": start("node", "--bind", "tcp://127.0.0.1:0").stdout.readline().split()[2]}
    bench = save("b.yaml", {"receiver": remote, "transmitters": [remote]})
    result = testbed("run", "--json", "--bench", bench)
    assert result.lines[0]["simulated"] is True and "are simulated" in result.err
    early = next((ROOT / "tests/stored/version-1").rglob("fixes.jsonl"))
    assert {(fix.bench, fix.simulated) for fix in estimate(early)} == {(None, True)}


def test_a_simulated_calibration_never_replaces_a_real_one(emulate, testbed, here):
    calibrate(emulate(source={"aoa_deg": 0}).bench(), "c.yaml", angles_deg=[0])
    before = (here / "c.yaml").read_bytes()
    assert testbed("calibrate", "--angle-deg", 0, "--out", "c.yaml").refused("real board", "--bench")
    assert [file.read_bytes() for file in here.iterdir()] == [before]


def test_every_replaced_calibration_is_kept(testbed, here):
    written = []
    for angle_deg in (0, 5, 10):
        result = testbed("calibrate", "--angle-deg", angle_deg, "--out", "c.yaml")
        written.append((here / "c.yaml").read_bytes())
    assert "kept as c.old-2.yaml" in result.err and read_calibration(here / "c.yaml").origin == "simulated"
    assert [(here / name).read_bytes() for name in ("c.old-1.yaml", "c.old-2.yaml", "c.yaml")] == written


@pytest.mark.parametrize("origin", ["simulated", "measured"])
def test_a_simulated_calibration_is_not_trusted_on_hardware(emulate, here, caplog, origin):
    """The first release labelled them `measured`."""
    calibrate(None, "c.yaml", angles_deg=[0])
    save("c.yaml", yaml.safe_load((here / "c.yaml").read_text()) | {"origin": origin})
    with Session(bench=bench_of(emulate(), calibration="c.yaml")) as session:
        assert "uncalibrated" in session.measure().users[0].flags and "made on a simulated bench" in caplog.text
    with Session(bench={"receiver": {"driver": "sim", "calibration": "c.yaml"}}) as session:
        assert not session.measure().users[0].flags
