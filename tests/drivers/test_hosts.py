"""Other computers: their libiio, and what Windows lacks."""

import subprocess
import sys

import pytest

from phaser_drivers.iio_radios.link import too_old
from support import bench_of, free_port, running, save

pytestmark = pytest.mark.usefixtures("here")
MAIN = "from phaser_testbed.cli import main; main()"
LIBRARIES = {
    "too new": "int iio_create_context(void) { return 0; }",
    "0.18 is too old": "void iio_library_get_version(unsigned *a, unsigned *b, char *tag) { *a = 0; *b = 18; }",
    "missing": None,
}
LIKE_WINDOWS = """
import asyncio, os, signal, sys
for name in ("SIGHUP", "SIGQUIT", "SIGTTIN", "SIGKILL", "pthread_sigmask"):
    vars(signal).pop(name, None)
asyncio.SelectorEventLoop.add_reader = None
"""


@pytest.mark.long
@pytest.mark.parametrize("verdict", LIBRARIES)
def test_a_libiio_that_will_not_do_is_told_apart(here, program, verdict):
    path = None
    if source := LIBRARIES[verdict]:
        path = str(here / "libiio.so")
        subprocess.run([program("cc"), "-shared", "-fPIC", "-o", path, save("iio.c", source)], check=True)
    uri = f"ip:127.0.0.1:{free_port()}"
    bench = save("bench.yaml", {"receiver": {"driver": "phaser", "phaser_uri": uri, "sdr_uri": uri}})
    script = f"import ctypes.util; ctypes.util.find_library = lambda _: {path!r}; {MAIN}"
    doctor = subprocess.run([sys.executable, "-c", script, "doctor", "--bench", bench], capture_output=True, text=True)
    assert doctor.returncode == 3 and "Traceback" not in doctor.stderr
    assert [words for words in LIBRARIES if words in doctor.stdout] == [verdict] and "v0.26" in doctor.stdout
    if path is None:  # the simulator needs none
        subprocess.run([sys.executable, "-c", script, "run"], capture_output=True, check=True)


@pytest.mark.parametrize("command", ["doctor", "run"])
def test_libiio_0_23_is_not_given_a_port(emulate, testbed, monkeypatch, command):
    emulator = emulate()
    monkeypatch.setattr("iio.version", (0, 23, "v0.23"))
    assert testbed(command, "--bench", save("b.yaml", bench_of(emulator))).refused("0.23 is too old", status=3)
    assert emulator.commands == 0


@pytest.mark.parametrize(("platform", "words"), [("win32", "setup.exe"), ("darwin", ".pkg"), ("linux", "apt-get")])
def test_each_system_gets_its_own_steps(monkeypatch, platform, words):
    monkeypatch.setattr(sys, "platform", platform)
    assert words in too_old((0, 23))


def test_curve_needs_no_event_loop_and_no_posix_signal(testbed):
    for name in ("node", "laptop"):
        testbed("keys", name)
    options = ("--bind", "tcp://127.0.0.1:0", "--key", "node.key_secret", "--allow", "laptop.key")
    with running(sys.executable, "-c", LIKE_WINDOWS + MAIN, "node", *options) as node:
        address = node.stdout.readline().split()[2]
        remote = {"driver": "remote", "address": address, "node_key": "node.key", "key": "laptop.key_secret"}
        bench = {"receiver": remote, "transmitters": [{"driver": "external", "frequency_hz": 10.4075e9}]}
        assert testbed("run", "--json", "--bench", save("b.yaml", bench)).user["aoa_deg"] == pytest.approx(20, abs=1)
