"""A new scheme, estimator or driver is one file. Each is dropped into a copy of the source, and run."""

import json
import os
import shutil
import subprocess

import pytest

from support import ROOT, TESTBED, save

SCHEME = """
import numpy as np
from phaser_testbed.schemes.scheme import Scheme, scheme
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import combiners, port_beams
from phaser_testbed.core.slots import Plan
from phaser_testbed.core.slots import Role, roles_of

class Options(Experiment):
    throws: int = 4

@scheme("dice", options=Options)
def dice(request):
    bench, shape = request.as_stated, (request.options(Options).throws, 2, 8)
    rx = combiners(bench.rx, bench.rx.array.connected * np.exp(2j * np.pi * request.rng().random(shape)))
    return Scheme(Plan.product(rx, [port_beams(bench.users[0], 1)], roles_of(bench.rx, rx.codes, Role.PILOT)))
"""
ESTIMATOR = """
import numpy as np
from phaser_testbed.estimation.estimates import Sines, estimator

@estimator("thirty")
def thirty(readings):
    return Sines(np.full(len(readings), 0.5), np.zeros(len(readings)))
"""
DRIVER = """
from typing import ClassVar, Literal
from phaser_drivers.array import SINGLE_ANTENNA
from phaser_drivers.driver import TransmitterSettings, driver
from phaser_drivers.radio import TransmitterInfo

@driver
class Beacon(TransmitterSettings):
    driver: Literal["beacon"] = "beacon"
    channel: int
    can_be_simulated: ClassVar[bool] = True

    def describe(self, resources):
        return TransmitterInfo(SINGLE_ANTENNA, 10e9 + 1e8 * self.channel, controlled=False, model_error=0.0)
"""


@pytest.fixture
def extended(here):
    for package in ("drivers/phaser_drivers", "testbed/phaser_testbed"):
        shutil.copytree(ROOT / package, here / "src" / package.partition("/")[2])
    save("src/phaser_testbed/schemes/dice.py", SCHEME)
    save("src/phaser_testbed/estimation/thirty.py", ESTIMATOR)
    save("src/phaser_drivers/beacon.py", DRIVER)
    environment = os.environ | {"PYTHONPATH": str(here / "src")}
    return lambda *words: subprocess.run([*TESTBED, *map(str, words)], env=environment, capture_output=True, text=True)


@pytest.mark.long
def test_new_parts_run_record_and_replay(extended):
    bench = save("b.yaml", {"transmitters": [{"driver": "beacon", "channel": 3}]})
    ran = extended("run", save("e.yaml", {"scheme": "Dice", "throws": 7}), "--bench", bench, "--json", "--out", "r")
    fix = json.loads(ran.stdout)
    assert fix["captures"] == 7 and fix["users"][0]["aoa_deg"] == pytest.approx(20, abs=1)
    (user,) = json.loads(extended("estimate", "r", "--estimator", "thirty", "--json").stdout)["users"]
    assert user["aoa_deg"] == 30 and user["flags"] == ["poor_fit"]
    assert "Did you mean 'throws'?" in extended("plan", save("e.yaml", {"scheme": "dice", "throw": 7})).stderr
    assert (
        "Did you mean 'beacon'?"
        in extended("plan", "--bench", save("b.yaml", "transmitters: [{driver: bacon}]")).stderr
    )
