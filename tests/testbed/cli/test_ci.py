"""What a CI job and a notebook need."""

import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.main import get_command

import phaser_testbed
from phaser_testbed import InputError, Session, export, figures, survey
from phaser_testbed.cli.app import USUAL_OPTIONS, app
from support import ROOT, free_port, save

pytestmark = pytest.mark.usefixtures("here")
THEIR_TESTS = """
import sys
import pytest

def test_nothing_is_loaded_until_it_is_used():
    assert not {"numpy", "pydantic", "typer", "phaser_testbed.api"} & set(sys.modules)

def test_emulated(phaser_session, phaser_emulator):
    phaser_emulator.place(-30)
    (user,) = phaser_session(bench=phaser_emulator.bench).measure().users
    assert user.aoa_deg == pytest.approx(-30, abs=1) and not user.flags
    assert phaser_emulator.phaser_uri.startswith("ip:127.0.0.1:")
    assert phaser_emulator.sdr_uri != phaser_emulator.phaser_uri

def test_missed(phaser_session):
    phaser_session({"expect": {"max_std_deg": 0.01}}).measure()

def test_missed_in_the_end(phaser_session):
    phaser_session({"expect": {"max_rms_error_deg": 0.0001}}).measure()

def test_a_miss_that_the_test_wants(phaser_session):
    session = phaser_session({"expect": {"max_rms_error_deg": 0.0001}})
    session.measure()
    with pytest.raises(AssertionError):
        session.check()

def test_never_measured(phaser_session):
    phaser_session({"expect": {"no_flags": True}})
"""


@pytest.mark.long
def test_the_fixtures_come_with_the_package(libiio):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", save("test_theirs.py", THEIR_TESTS)]
    printed = subprocess.run(command, capture_output=True, text=True).stdout
    assert "3 failed, 3 passed in" in printed
    assert "max_std_deg is 0.01" in printed and "max_rms_error_deg is" in printed and "Nothing was measured" in printed


def test_help_puts_the_usual_things_first_and_leaves_nothing_out(testbed):
    usual, further = testbed("--help").out.split("Further commands:")
    for name, command in get_command(app).commands.items():
        assert (f"\n  {name} " in usual) != (f"\n  {name} " in further)
        first, _, rest = testbed(name, "--help").out.partition("Further options:")
        flags = {param.opts[0] for param in command.params if param.param_type_name == "option"}
        assert all(f"\n  {flag} " in first + rest for flag in flags) and first.count("\n  --") <= 8, name
        assert set(USUAL_OPTIONS.get(name, "").split()) <= flags


def test_the_version(testbed):
    assert testbed("--version").out.split() == ["phaser-testbed", phaser_testbed.__version__]
    assert phaser_testbed.__version__ == metadata.version("phaser-testbed")


def test_a_seed_repeats_a_run_and_another_changes_it(testbed):
    first, again, other = (testbed("run", save("e.yaml", "scheme: ia"), "--json", "--seed", n).lines for n in (5, 5, 6))
    assert first == again != other


@pytest.mark.parametrize(
    ("expect", "bench", "status", "outcomes"),
    [
        ({"max_error_deg": 2}, {}, 0, {"run": [], "angle": [], "max_error_deg": []}),
        (
            {"max_std_deg": 0.01, "no_flags": True},
            {},
            1,
            {"run": [], "angle": [], "max_std_deg": ["failure"], "no_flags": []},
        ),
        ({}, {"scene": {"sources": [{"present": False}]}}, 4, {"run": [], "angle": ["failure"]}),
        ({}, {"receiver": {"driver": "sim", "calibration": "<\x07>"}}, 2, {"run": ["error"]}),
    ],
)
def test_junit(testbed, expect, bench, status, outcomes):
    arguments = (save("e.yaml", {"expect": expect}), "--bench", save("b.yaml", {"format_version": 1} | bench))
    assert testbed("run", *arguments, "--junit", "out/j.xml").status == status
    suite = ElementTree.parse("out/j.xml").find("testsuite")
    assert {case.get("name"): [child.tag for child in case] for case in suite} == outcomes
    assert int(suite.get("failures")) + int(suite.get("errors")) == (status > 0) and int(suite.get("tests")) == len(
        suite
    )


def test_the_doctor_in_json(testbed):
    result = testbed("doctor", "--json", "--bench", save("b.yaml", {"scene": {"sources": [{"present": False}]}}))
    assert result.status == 3 and result.lines[-1].items() >= {"check": "source 1", "status": "failed"}.items()
    assert all(line.keys() == {"check", "status", "detail", "remedy"} for line in result.lines)


def test_the_emulator_on_a_chosen_port(start, testbed, here):
    for _ in range(5):  # the next port may be taken
        port = free_port()
        if start("emulate", "--port", port).stdout.readline():
            break
    assert all(f"ip:127.0.0.1:{each}" in (here / "emulated.yaml").read_text() for each in (port, port + 1))
    assert testbed("emulate", "--port", port, "--out", "other.yaml").refused(f"port {port}", status=3)


def test_a_session_keeps_its_expectations(caplog):
    with Session({"expect": {"max_std_deg": 0.01, "max_error_deg": 5}}) as session:
        assert session.measure().has_angle and session.measure().has_angle
    assert caplog.text.count("Expectation missed: max_std_deg") == len(session.missed) == 1
    with pytest.raises(AssertionError, match="max_std_deg"):
        session.check()


@pytest.mark.long
def test_a_notebook_shows_figures_and_fixes():
    with Session(out="r") as session:
        fix = session.measure()
    (user,), shown = fix.users, figures("r")
    angle = f"arrival {user.aoa_deg:.2f} +/- {user.aoa_std_deg:.2f} degrees"
    assert str(fix) == f"{angle}, SNR {user.snr_db:.1f} dB (4 captures, simulated)"
    assert shown["beams"]._repr_png_().startswith(b"\x89PNG") and shown._repr_html_().count("<img") == 5


def test_errors_in_python_name_arguments(here):
    Session(out="r").close()
    save("b.yaml", {"scene": {"seed": 1}})
    for call, name in (
        (lambda: Session(out="r"), "`out`"),
        (lambda: Session("b.yaml"), "`bench`"),
        (lambda: survey(angles_deg=[0], out="r"), "`out`"),
        (lambda: export(format="c", out="b.h", taper="hann"), "`angles_deg`, with `taper`"),
    ):
        with pytest.raises(InputError, match=name) as error:
            call()
        assert "--" not in str(error.value)


def test_the_system_packages_are_named_as_they_would_be_typed(here):
    for program in ("ldconfig", "apt-get", "sudo"):  # these stand-ins find nothing and install nothing
        Path(save(program, "#!/bin/sh\n")).chmod(0o755)
    environment = {"PATH": f"{here}{os.pathsep}{os.environ['PATH']}"}
    command = ["sh", ROOT / ".ci/system-packages"]
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert "missing here: libiio0 " in done.stdout and "apt-get install libiio0 " in done.stdout
