"""Real node processes on 127.0.0.1."""

import signal
import stat
import sys
import threading
import time
import tracemalloc

import pytest

from phaser_drivers.remote.connection import Connection
from phaser_testbed import HardwareError, Session, estimate
from support import PAPER, ROOT, bench_of, free_port, measure, posix_only, running, save, scene, wait_for

SOURCE = {"driver": "external", "frequency_hz": 10.4075e9}


@pytest.fixture
def node(start):
    def serve(bench, *options, address="tcp://127.0.0.1:0"):
        process = start("node", "--bench", save(f"node-{time.monotonic_ns()}.yaml", bench), "--bind", address, *options)
        process.address = (process.stdout.readline() or pytest.fail(process.stderr.read())).split()[2]
        process.remote = {"driver": "remote", "address": process.address}
        return process

    return serve


@pytest.mark.long
@pytest.mark.parametrize("experiment", [{"scheme": "ia", "t1": 4, "t2": 4}, {"scheme": "adaptive"}])
def test_the_papers_system_gives_the_same_estimates_remotely(node, experiment):
    bench = PAPER | {"scene": {"seed": 5}}
    remote = node(bench).remote
    far = {"receiver": remote, "transmitters": [remote | {"transmitter": user} for user in (1, 2, 3, 4)]}
    far["assume"] = "chamber"  # as the paper's channel does for the near one
    with Session(experiment, bench=bench) as near, Session(experiment, bench=far) as distant:
        for _ in range(2):
            fix = near.measure()
            assert distant.measure() == fix and len(fix.users) == 4 and fix.has_angle


@pytest.mark.long
def test_a_slot_is_one_request_to_the_transmitters_and_a_batch_one_to_the_receiver(node, monkeypatch):
    ops, call = [], Connection.call
    monkeypatch.setattr(Connection, "call", lambda self, op, *a, **k: ops.append(op) or call(self, op, *a, **k))
    paper, phaser = node(PAPER).remote, node(scene()).remote
    users = [paper | {"transmitter": user} for user in (1, 2, 3, 4)]
    for bench, expected in (
        ({"receiver": paper, "transmitters": users}, ["advance", *["steer", "capture"] * 16, "steer"]),
        ({"receiver": phaser, "transmitters": [SOURCE]}, ["advance", "capture"]),
    ):
        with Session({"scheme": "ia"}, bench=bench) as session:
            ops.clear()
            session.measure()
            assert ops == expected


@pytest.mark.long
def test_receiver_and_transmitter_on_two_nodes_and_a_silent_controller(emulate, node, start):
    emulator = emulate(transmitters=[{"driver": "sim"}], source={"aoa_deg": 30, "aod_deg": -15})
    bench = bench_of(emulator)
    rx, tx = node({"receiver": bench["receiver"]}), node({"transmitters": bench["transmitters"]})
    far = {"receiver": rx.remote | {"calibration": "flat.yaml"}, "transmitters": [tx.remote]}
    run = start("run", "--bench", save("far.yaml", far), "--repeat", 10**6, "--json")
    assert run.stdout.readline() and emulator.transmitting()
    with pytest.raises(HardwareError, match="another controller"):
        measure(bench=far)

    run.kill()
    began = time.monotonic()
    wait_for(lambda: not emulator.transmitting())
    assert time.monotonic() - began < 2
    time.sleep(0.5)  # the other node's lease ends a moment apart
    (user,) = measure(bench=far)
    assert (user.aoa_deg, user.aod_deg) == pytest.approx((30, -15), abs=2)
    assert not emulator.transmitting()


@posix_only
@pytest.mark.long
def test_ten_thousand_slots_with_a_node_delayed_killed_and_restarted(node, here):
    """The source moves in every fix, so a capture under the wrong slot or fix would show as an error."""
    bench, address = scene(aoa_deg="random"), f"tcp://127.0.0.1:{free_port()}"
    process, memory = node(bench, address=address), {}
    far = {"receiver": process.remote, "transmitters": [SOURCE]}
    with Session({"scheme": "optimized", "max_slots": 8}, bench=far, out="r") as session:
        for number in range(1250):
            if number in (100, 300):  # shorter than the lease, then longer; both make the controller ask again
                process.send_signal(signal.SIGSTOP)
                threading.Timer(1.1 if number == 100 else 3, process.send_signal, [signal.SIGCONT]).start()
            if number == 500:
                threading.Timer(0.05, process.kill).start()
                threading.Timer(0.3, node, [bench], {"address": address}).start()
            if number == 950:
                tracemalloc.start()
            user = session.measure().users[0]
            assert abs(user.aoa_error_deg) < 2 and "poor_fit" not in user.flags
            if number in (1000, 1249):
                memory[number] = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert process.poll() == -signal.SIGKILL
    assert memory[1249] - memory[1000] < 300_000  # these fixes' samples are 32 MB
    assert sum(fix.captures for fix in estimate(here / "r")) == 10_000


@pytest.mark.long
def test_a_node_that_stays_dead_is_named(node, start, here):
    process = node(scene())
    far = save("far.yaml", {"receiver": process.remote, "transmitters": [SOURCE]})
    run = start("run", "--bench", far, "--repeat", 10**6, "--json", "--out", "r")
    printed = [run.stdout.readline()]
    process.kill()
    began = time.monotonic()
    printed += run.stdout.readlines()
    assert run.wait() == 3 and time.monotonic() - began < 15
    assert process.address in run.stderr.read()
    assert len(list(estimate(here / "r"))) == len(printed)


def test_keys(node, testbed, here):
    for name in ("node", "laptop", "stranger"):
        assert testbed("keys", name).status == 0
    assert stat.S_IMODE((here / "node.key_secret").stat().st_mode) == 0o600
    assert testbed("keys", "node").refused("already")
    remote = node(scene(), "--key", "node.key_secret", "--allow", "laptop.key").remote

    def run(**keys):
        return testbed(
            "run", "--json", "--bench", save("b.yaml", {"receiver": remote | keys, "transmitters": [SOURCE]})
        )

    assert run(node_key="node.key", key="stranger.key_secret").refused("refused our keys", status=3)
    assert run().refused("refused our keys", status=3)
    assert run(node_key="node.key", key="laptop.key").refused("key_secret")
    assert run(node_key="node.key", key="laptop.key_secret").user["aoa_deg"] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "phaser.local"])
def test_off_loopback_needs_keys(testbed, monkeypatch, host):
    monkeypatch.setattr("zmq.Context", None)  # nothing may be opened
    assert testbed("node", "--bind", f"tcp://{host}:5555").refused("--key", "--allow")
    assert testbed("run", "--publish", f"tcp://{host}:5555").refused("--key", "--allow")


def test_the_example_subscriber_hears_every_fix(testbed):
    address = f"tcp://127.0.0.1:{free_port()}"
    with running(sys.executable, ROOT / "examples/subscriber.py", address) as subscriber:
        subscriber.stdout.readline()
        fixes = testbed("run", "--repeat", 3, "--json", "--publish", address).lines
        heard = [subscriber.stdout.readline().split() for _ in fixes]
    assert heard == [[str(number), str(fix["users"][0]["aoa_deg"])] for number, fix in enumerate(fixes, 1)]
