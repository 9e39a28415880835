"""The same inputs give the same bytes, whichever way the libraries round."""

import json
import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import usual_designs
from phaser_testbed.formats.design_cache import usual_designs as shipped
from support import ROOT

SCRIPT = """
import hashlib, json, sys
from pathlib import Path
import phaser_testbed as testbed

small = {"receiver": {"driver": "sim", "preset": "paper", "elements": 24}, "transmitters": [{"driver": "sim"}]}
cases = {
    "searched": ({"scheme": "optimized", "max_slots": 3, "seed": 7}, None, {}),
    "phaser ia": ({"scheme": "ia"}, None, {}),
    **{scheme: ({"scheme": scheme}, small, {}) for scheme in ("ia", "szo", "hmc", "ideal")},
    "large": ({"scheme": "optimized"}, {"receiver": small["receiver"], "transmitters": [{"driver": "external"}]}, {}),
    "planar": (None, sys.argv[1], {"angles_deg": [-30, 0, 45], "elevations_deg": [0, 30], "taper": "hann"}),
}
digests = {}
for name, (experiment, bench, more) in cases.items():
    for kind in ("bin", "json"):
        testbed.export(experiment, bench=bench, format=kind, out="table", **more)
        digests[f"{name} {kind}"] = hashlib.sha256(Path("table").read_bytes()).hexdigest()[:12]
with testbed.Session() as session:
    print(json.dumps([digests, session.measure().users[0].aoa_deg]))
"""
VECTOR_PATHS = " ".join(np.__config__.CONFIG["SIMD Extensions"].get("found", []))
OTHER_KERNEL = "Sandybridge" if platform.machine() in ("x86_64", "AMD64") else "ARMV8"
ARITHMETICS = {
    "usual": {},
    "another kernel, on two threads, with no vector paths": {
        "OPENBLAS_CORETYPE": OTHER_KERNEL,
        "OPENBLAS_NUM_THREADS": "2",
        "NPY_DISABLE_CPU_FEATURES": VECTOR_PATHS,
    },
}


@pytest.mark.long
def test_designs_and_tables_are_the_same_everywhere(tmp_path):
    """Comparing with stored digests also tests this computer, and this NumPy, against those that stored them."""
    stored_digests, stored_deg = json.loads((ROOT / "tests/reproducible.json").read_text())
    for name, settings in ARITHMETICS.items():
        (folder := tmp_path / name).mkdir()
        environment = os.environ | settings | {"PHASER_TESTBED_CACHE": str(folder)}
        command = [sys.executable, "-c", SCRIPT, ROOT / "examples/firmware/board-4x8.yaml"]
        printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
        digests, angle_deg = json.loads(printed)
        assert digests == stored_digests, f"{name}: if a design was changed on purpose, store {printed}"
        assert angle_deg == pytest.approx(stored_deg, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("experiment", [{"scheme": "adaptive"}, {"scheme": "ia", "t2": 2}])
def test_the_designs_that_come_with_the_package_are_what_the_search_finds(experiment):
    found = usual_designs.searched(usual_designs.phaser(10.4075e9), experiment)
    assert found and found.items() <= shipped().items(), "run benchmarks/usual_designs.py"
