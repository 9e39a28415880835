"""The commands and code that the README, the examples and the docs show."""

import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from phaser_drivers.driver import RECEIVERS, TRANSMITTERS
from phaser_sim import settings as sim
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Expectations
from phaser_testbed.core.fix import ADVICE
from phaser_testbed.formats.calibration_file import Calibration
from phaser_testbed.formats.yaml_file import validate
from phaser_testbed.schemes.registry import FullExperiment, unaided_schemes
from phaser_testbed.tools.study.spec import Study
from support import ROOT, commands_in, save

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "examples/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, kind):
    return re.findall(rf"^```{kind}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.long
def test_the_readmes_commands(testbed):
    commands = [shlex.split(line, comments=True) for line in commands_in(ROOT / "README.md")]
    commands = [words[1:] for words in commands if words[0] == "testbed" and "emulat" not in " ".join(words)]
    assert len(commands) > 1  # test_study_on_bench.py runs those for the emulator
    for words in commands:
        assert testbed(*words).status == 0, words


@pytest.mark.long
@pytest.mark.parametrize("page", ["ci", "experiments", "firmware"])
def test_a_pages_commands(testbed, page):
    commands = commands_in(path := ROOT / f"docs/{page}.md")
    save("check.yaml", blocks(path, "yaml")[0])
    assert commands and [line for line in commands if testbed(*line.split()[1:]).status] == []


@pytest.mark.long
def test_the_lab_engineers_path(testbed):
    save("bench.yaml", "receiver: {driver: sim}")
    commands = [line.split()[1:] for line in commands_in(ROOT / "docs/hardware.md") if line.startswith("testbed")]
    for words in commands:
        assert testbed(*words, *["--trials", 2] * (words[0] == "paper")).status == 0, words
    assert len(commands) > 4 and "eamspace" in Path("ia.html").read_text(encoding="utf-8")


def test_the_readmes_output_is_real(testbed):
    (header, row), shown = testbed("run").out.splitlines(), blocks(ROOT / "README.md", "console")[0].splitlines()
    assert row == shown[shown.index(header) + 1]


@pytest.mark.long
def test_the_examples(testbed, here, program):
    program("cc")
    shutil.copytree(ROOT / "examples", here, dirs_exist_ok=True, ignore=shutil.ignore_patterns("results"))
    printed = {}
    for line in commands_in(here / "README.md"):
        command, *words = shlex.split(line)
        if command == "testbed":
            printed[line] = result = testbed(*words, *["--workers", 1] * (words[0] == "study"))
            assert result.status == 0, result.err
        elif command == "python":
            runpy.run_path(words[0])
        else:
            subprocess.run([command, *words], check=True, capture_output=True)
    assert "uncalibrated" in printed["testbed run --bench calibration/raw.yaml"].out
    assert "uncalibrated" not in printed["testbed run --bench calibration/calibrated.yaml"].out
    assert (here / "results/likelihood.png").exists()


def test_the_python_page(here):
    names = {}
    for block in blocks(ROOT / "docs/python.md", "python"):
        exec(block, names)
    assert names["user"].aoa_deg == pytest.approx(-25, abs=1)


@pytest.mark.long
def test_the_worked_example(libiio, start, here, capsys):
    page = ROOT / "docs/own-code.md"
    (scene,), (code, _), (command,) = blocks(page, "yaml"), blocks(page, "python"), commands_in(page)
    (here / "scene.yaml").write_text(scene)
    assert start(*command.split()[1:]).stdout.readline()
    exec(code, {})
    fix, own, *rows = capsys.readouterr().out.splitlines()
    assert float(fix.split()[1]) == pytest.approx(20, abs=1) == float(own) and fix.endswith("(12, 8)")
    assert [(name, float(rms) < 1) for name, rms in map(str.split, rows)] == [("ml", True), ("python:matched", True)]
    assert "tx1" in (here / "beams.h").read_text() and len([line for line in code.splitlines() if line]) < 30


def test_every_yaml_block_is_a_valid_file():
    documents = [yaml.safe_load(block) for page in PAGES for block in blocks(page, "yaml")]
    assert len(documents) > 5
    for document in documents:
        (model, *_) = (
            m for m in (Bench, FullExperiment, Study, Calibration) if document.keys() <= m.model_fields.keys()
        )
        validate(model, document, "a page")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^:)#]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (page, anchor)


def test_every_key_and_name_is_documented():
    models = [
        Bench, FullExperiment, Expectations, Study, Calibration, *RECEIVERS.values(), *TRANSMITTERS.values(),
        sim.Impairments, sim.Source,
        sim.Reflection, sim.SceneSettings, sim.RoomSettings,
    ]  # fmt: skip
    names = {*unaided_schemes(), *ADVICE, *(key for model in models for key in model.model_fields)}
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert {name for name in names if not re.search(rf"`{re.escape(name)}[`:]", text)} == set()
