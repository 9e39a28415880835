"""The product outside its checkout. Only its dependencies are borrowed from this environment."""

import json
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from support import ROOT

PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation")


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_measures(source, tmp_path, program):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    venv.create(tmp_path / "env")
    paths = sysconfig.get_paths("venv", {"base": tmp_path / "env"})
    scripts, packages = Path(paths["scripts"]), Path(paths["purelib"])
    python = scripts / "python"
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    if source == "wheel":
        run(sys.executable, *PIP, "wheel", *OFFLINE, ROOT)
        (what,) = tmp_path.glob("*.whl")
    else:
        run(program("git"), "-c", "safe.directory=*", "clone", "--quiet", ROOT, "clone")
        what = f"git+{(tmp_path / 'clone').as_uri()}"
    run(python, *PIP, "install", "--ignore-installed", *OFFLINE, what)

    testbed = scripts / "testbed"
    assert Path(run(python, "-c", "import phaser_testbed as p; print(p.__file__)")).is_relative_to(packages)
    assert (packages / "phaser_testbed/views/live.js").exists()
    run(testbed, "init")
    fix = json.loads(run(testbed, "run", "experiment.yaml", "--bench", "bench.yaml", "--json"))
    assert fix["users"][0]["aoa_deg"] == pytest.approx(20, abs=1)


def test_help_loads_no_heavy_library():
    code = "import sys, phaser_testbed.cli.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded and not {"numpy", "scipy", "matplotlib", "adi", "zmq"} & set(loaded)
