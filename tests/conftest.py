import ctypes.util
import gc
import os
import shutil
import sys
from contextlib import ExitStack

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads; tests already run in several processes

import pytest
from hypothesis import HealthCheck, settings

import support
from phaser_sim.emulator.emulator import Emulator
from phaser_testbed.cli import main
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--bench", help="A real bench's file. With it, the tests in tests/hardware are collected.")
    parser.addoption("--angle-deg", type=float, default=0, help="Where the real bench's source stands.")


def pytest_ignore_collect(collection_path, config):
    return (collection_path.name == "hardware" and not config.getoption("--bench")) or None


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through every library again


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI allows no skip: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def design_cache(tmp_path_factory):
    """One for the whole run, shared by its workers, and never the user's own."""
    base = tmp_path_factory.getbasetemp()
    os.environ["PHASER_TESTBED_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "designs")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in an empty folder with a space and an accent in its name."""
    folder = tmp_path / "my béam"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def data():
    if not support.DATA.exists():
        pytest.skip("../shared/data is absent")
    return support.DATA


@pytest.fixture
def libiio():
    if not ctypes.util.find_library("iio"):
        pytest.skip("libiio is absent: install libiio0")


@pytest.fixture
def program():
    """Return the path of a program, or skip."""
    return lambda name: shutil.which(name) or pytest.skip(f"{name} is absent")


@pytest.fixture
def testbed(here, capsys, monkeypatch):
    """Run the command in this process. Any exception that would reach a user fails the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["testbed", *map(str, arguments)])
        capsys.readouterr()
        with support.process_state_restored(), pytest.raises(SystemExit) as stop:
            main()
        return support.Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def emulate(libiio):
    """Start emulated boards on 127.0.0.1 for a simulated bench."""
    with ExitStack() as stack:

        def start(*faults, receiver=None, source=None, seed=0, snr_db=20, **bench):
            scene = {"seed": seed, "snr_db": snr_db, "sources": [source or {}]}
            bench = {"receiver": {"driver": "sim", **(receiver or {})}, "scene": scene, **bench}
            return stack.enter_context(Emulator(simulated_world(bench_from(bench)), faults))

        yield start


@pytest.fixture
def start(here):
    """Start testbed commands as processes of their own. They are killed when the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            support.running(*support.TESTBED, *arguments, **options)
        )
