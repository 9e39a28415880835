"""No way out of a program leaves a transmitter on."""

import errno
import os
import signal
import subprocess
import sys
import time

import pytest

from phaser_testbed import HardwareError, Session
from support import TESTBED, bench_of, posix_only, running, save, wait_for, with_default_signals

pytestmark = pytest.mark.usefixtures("here")
KINDS = {"phaser-out": {"driver": "phaser-out"}, "adar1000": {"driver": "sim"}}
A_PROGRAM = """
import phaser_testbed
session = phaser_testbed.Session(bench="b.yaml")
while True:
    print(session.measure().captures, flush=True)
"""


def is_muted(emulator):
    """Being silent is not enough: a killed process loses its buffer, and leaves the Pluto turned up."""
    return not emulator.lines.high("VCTRL_2") and emulator.pluto.phy.number("OUTPUT voltage1", "hardwaregain") < -89


@pytest.fixture
def emulator(emulate):
    emulator = emulate(transmitters=[KINDS["phaser-out"]])
    save("b.yaml", bench_of(emulator))
    return emulator


@pytest.mark.long
@posix_only
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "closed pipe"])
def test_every_way_out_mutes(emulator, start, how):
    run = start("run", "--bench", "b.yaml", "--repeat", 10**6, preexec_fn=with_default_signals)
    assert run.stdout.readline() and emulator.transmitting()
    run.stdout.close() if how == "closed pipe" else run.send_signal(getattr(signal, how))
    assert run.wait() == (141 if how == "closed pipe" else 130) and "Traceback" not in run.stderr.read()
    assert is_muted(emulator)


@pytest.mark.long
@posix_only
@pytest.mark.parametrize(
    ("program", "names"), [("command", "SIGHUP SIGINT SIGTERM"), ("python", "SIGINT"), ("python", "SIGTERM SIGHUP")]
)
def test_a_signal_during_every_command_of_the_way_out(emulator, program, names):
    command = [*TESTBED, "run", "--bench", "b.yaml", "--repeat", 10**6]
    with running(
        *command if program == "command" else [sys.executable, "-c", A_PROGRAM], preexec_fn=with_default_signals
    ) as run:
        assert run.stdout.readline() and emulator.transmitting()
        for server in emulator.servers:
            server.on_command = lambda words: [run.send_signal(getattr(signal, name)) for name in names.split()]
        run.communicate()
    assert run.returncode and is_muted(emulator)


@posix_only
def test_a_first_signal_in_the_middle_of_muting(emulator, start):
    run = start("run", "--bench", "b.yaml", "--repeat", 10**6, preexec_fn=with_default_signals)
    assert run.stdout.readline() and emulator.transmitting()
    emulator.pi.on_command = lambda words: "raw" in words and words[0] == "WRITE" and run.send_signal(signal.SIGHUP)
    emulator.on_capture = run.stdout.close
    assert run.wait() and is_muted(emulator)


@posix_only
def test_closing_the_terminal_of_an_interactive_shell(emulator, program):
    import fcntl
    import termios

    def take_the_terminal():
        with_default_signals()
        fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    window, terminal = os.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with running(program("bash"), "--norc", "-i", start_new_session=True, preexec_fn=take_the_terminal, **streams):
        os.close(terminal)
        os.write(
            window,
            f"unset HISTFILE; '{sys.executable}' -m phaser_testbed run --bench b.yaml --repeat 999999\n".encode(),
        )
        shown = b""
        while b"captures" not in shown:
            shown += os.read(window, 4096)
        assert emulator.transmitting()
        for server in emulator.servers:  # as over Wi-Fi, so that the muting takes a while
            server.on_command = lambda words: time.sleep(0.005)
        os.close(window)
        wait_for(lambda: not emulator.pi.sockets)
    assert is_muted(emulator)


def test_a_killed_program_leaves_no_tone_on_air(emulator, start):
    run = start("run", "--bench", "b.yaml", "--repeat", 10**6)
    assert run.stdout.readline() and emulator.transmitting()
    run.kill()
    wait_for(lambda: not emulator.pluto.server.sockets)
    assert not emulator.transmitting()


def test_an_interrupted_notebook_is_muted_and_can_go_on(emulator, caplog):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with Session(bench="b.yaml") as session:
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        assert is_muted(emulator)
        assert session.measure().users[0].aoa_deg == pytest.approx(20, abs=1) and "on again" in caplog.text
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("kind", KINDS)
def test_writes_that_are_refused_do_not_stop_the_others(emulate, kind):
    def refuse_most(words):
        if words[0] == "WRITE" and words[-2] in ("raw", "hardwaregain", "tr_source"):
            raise OSError(errno.EIO, "")

    emulator = emulate(transmitters=[KINDS[kind]])
    session = Session(bench=bench_of(emulator))
    for server in emulator.servers:
        server.on_command = refuse_most
    with pytest.raises(HardwareError):
        session.close()
    assert not emulator.transmitting()


@pytest.mark.long
def test_a_node_mutes_for_a_silent_controller_during_a_long_request(emulator, start):
    node = start("node", "--bench", save("n.yaml", bench_of(emulator, settle_s=0.4)), "--bind", "tcp://127.0.0.1:0")
    remote = {"driver": "remote", "address": node.stdout.readline().split()[2]}
    save("far.yaml", {"receiver": remote, "transmitters": [remote]})
    controller = """
import numpy as np
from phaser_drivers.radio import Tuning
from phaser_testbed.run.radios import open_radios
from phaser_testbed.run.inputs import bench_from
radios = open_radios(bench_from("far.yaml"))
radios.receiver.tune(Tuning(10.25e9, 10))
radios.transmitters[0].start(np.ones(1024))
radios.receiver.capture(radios.receiver.info.array.codebook.quantise(np.ones((16, 8))))
"""
    with running(sys.executable, "-c", controller) as process:
        wait_for(lambda: emulator.pluto.adc.captures >= 5)  # longer than the lease, which its pings renew
        assert emulator.transmitting()
        process.kill()
    wait_for(lambda: is_muted(emulator))
    assert emulator.pluto.adc.captures < 13


@posix_only
def test_ctrl_c_at_start_up_prints_nothing():
    """The signal is raised as each library begins to load."""
    for library in ("typer", "numpy", "pydantic_core"):
        script = (
            "import signal, sys\nctrl_c = lambda: signal.raise_signal(signal.SIGINT)\n"
            f"sys.addaudithook(lambda event, args: (event, *args[:1]) == ('import', '{library}') and ctrl_c())\n"
            "from phaser_testbed.cli import main\nmain()"
        )
        run = subprocess.run(
            [sys.executable, "-c", script, "run"], capture_output=True, preexec_fn=with_default_signals
        )
        assert (run.returncode, run.stderr) == (130, b"")


def test_an_interrupt_in_a_destructor_is_neither_printed_nor_lost(testbed, monkeypatch):
    class Buffer:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def measure(self):
        Buffer()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr("phaser_testbed.run.run.Run.measure", measure)
    result = testbed("run")
    assert result.status == 130 and "Traceback" not in result.err
