"""What many tests share."""

import json
import logging
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import yaml

from phaser_drivers.safety import ENDING_SIGNALS
from phaser_testbed import Session
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.inputs import bench_from, experiment_from, scheme_for

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
INPUTS = ROOT / "tests" / "inputs"
TESTBED = (sys.executable, "-m", "phaser_testbed")
PAPER = {"receiver": {"driver": "sim", "preset": "paper"}}

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals or processes")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def user(self):
        """The first user of the last fix that --json printed."""
        assert self.status == 0, self.err
        return self.lines[-1]["users"][0]

    def refused(self, *words, status=2):
        assert self.status == status, self.out + self.err
        for word in words:
            assert word in self.out + self.err
        return True


@contextmanager
def process_state_restored():
    log, hook = logging.getLogger("phaser_testbed"), sys.unraisablehook
    handlers, signals = log.handlers[:], [signal.getsignal(number) for number in ENDING_SIGNALS]
    try:
        yield
    finally:
        log.handlers[:], sys.unraisablehook = handlers, hook
        for number, handler in zip(ENDING_SIGNALS, signals, strict=True):
            signal.signal(number, handler)


@contextmanager
def running(*command, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(list(map(str, command)), text=True, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def with_default_signals():
    """For `preexec_fn`: a test runner in the background passes some on as ignored."""
    for number in ENDING_SIGNALS:
        signal.signal(number, signal.SIG_DFL)


def save(name, content):
    path = Path(name)
    path.write_text(content if isinstance(content, str) else yaml.safe_dump(content), encoding="utf-8")
    return path


def scene(**source):
    return {"scene": {"sources": [source]}}


def measure(experiment=None, bench=None, count=1):
    """Return the first user's estimates."""
    with Session(experiment, bench=bench) as session:
        return [session.measure().users[0] for _ in range(count)]


def design(bench=None, **experiment):
    """Return the model and the scheme."""
    settings, asked = bench_from(bench), experiment_from(experiment)
    model = stated_model(settings, asked)
    return model, scheme_for(model, asked)


def bench_of(emulator, **receiver):
    """Return the bench of an emulated board that is even enough to need no calibration of its own."""
    flat, bench = {"gain_db": 0, "phase_deg": 0}, emulator.bench()
    save("flat.yaml", {"elements": [flat] * 8, "channels": [flat] * 2})
    bench["receiver"] |= {"calibration": "flat.yaml", **receiver}
    return bench


def steering(elements, angle_deg, spacing=0.5):
    """The documented convention, written out apart from the product's code."""
    return np.exp(-2j * np.pi * spacing * np.arange(elements) * np.sin(np.radians(angle_deg)))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.array(values, float)))))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=60):
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
    return result


def commands_in(page):
    """Return the lines of a page's sh blocks, and those of its console blocks that start with a prompt."""
    blocks = re.findall(r"^```(sh|console)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [
        line.removeprefix("$ ")
        for kind, block in blocks
        for line in block.splitlines()
        if line and (kind == "sh" or line.startswith("$ "))
    ]
