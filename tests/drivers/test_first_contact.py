"""What a real Pi and Pluto may do that the usual emulator does not."""

import errno
import re
import subprocess
import sys

import pytest

from phaser_drivers.iio_radios.claim import Claim
from phaser_drivers.iio_radios.link import Link
from phaser_testbed import HardwareError, Session, estimate, figures, pattern, scan, steer
from support import ROOT, bench_of, measure, save

pytestmark = pytest.mark.usefixtures("here")
IIOD = ROOT / ".venv/iiod/usr/sbin/iiod"
SEARCH = [{"driver": "external", "frequency_hz": "search"}]

# It takes iiod's path, and must then run in a network namespace of its own, since iiod listens on every interface.
THROUGH_A_RELAY = """
import fcntl, socket, struct, subprocess, sys, time
from contextlib import ExitStack, suppress

import iio
from phaser_sim.emulator.emulator import Emulator
from phaser_testbed import HardwareError, Session
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world

iiod, delays_s = sys.argv[1:], []
if iiod:
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 1))  # SIOCSIFFLAGS: up

with Emulator(simulated_world(bench_from(None))) as emulator, ExitStack() as stack:
    server, bench = emulator.pluto.server, emulator.bench()
    server.on_command = lambda words: time.sleep(delays_s.pop() if delays_s and words[0] == "READ" else 0)
    if iiod:
        stack.callback(subprocess.Popen([*iiod, "-p", "50901", "-u", server.uri], stdout=sys.stderr).kill)
        bench["receiver"]["sdr_uri"] = "ip:127.0.0.1:50901"
        while socket.socket().connect_ex(("127.0.0.1", 50901)):
            time.sleep(0.05)

    delays_s.append(4)
    with Session(bench=bench) as session:
        print(round(session.measure().users[0].aoa_deg), delays_s)

    if iiod:
        impatient = iio.Context(bench["receiver"]["sdr_uri"])
        impatient.set_timeout(1000)
        delays_s.append(1)
        with suppress(OSError):
            impatient.find_device("ad9361-phy").attrs["ensm_mode"].value
        time.sleep(1)
    else:
        server.is_a_reply_behind = True
    for _ in range(3):
        try:
            Session(bench=bench)
        except HardwareError as error:
            print(str(error).splitlines()[0])
"""


@pytest.mark.long
def test_a_slow_reply_passes_the_relay_and_a_wedged_relay_is_named(libiio):
    """Debian's iiod is the relay where there can be a private network. Elsewhere the emulator stands in for it."""
    command, private = [sys.executable, "-c", THROUGH_A_RELAY], ["unshare", "--map-root-user", "--net"]
    if IIOD.exists() and subprocess.run([*private, IIOD, "--version"], capture_output=True).returncode == 0:
        command = [*private, *command, IIOD]
    first, *refusals = subprocess.check_output(command, text=True, timeout=90).splitlines()
    assert first == "20 []" and len(refusals) == 3
    assert all("reply to an earlier one" in each and "Unplug the Pluto's USB" in each for each in refusals)


def test_the_doctor_names_a_relay_that_is_out_of_step(emulate, testbed):
    bench = save("b.yaml", emulate("relay-out-of-step").bench())
    assert testbed("doctor", "--bench", bench).refused("port 50901", "Unplug", status=3)


def test_a_relay_would_be_given_five_seconds(emulate):
    emulator, limits_ms = emulate(), []
    emulator.pluto.server.on_command = lambda words: limits_ms.extend(map(int, words[1:] * (words[0] == "TIMEOUT")))
    measure(bench=bench_of(emulator))
    assert min(limits_ms[1:]) >= 5000  # libiio sets the first, as it connects


def test_a_claim_takes_both_transmitters_off_their_tone_generators(emulate):
    pluto = emulate().pluto
    assert pluto.output(0) is not None and pluto.output(1) is not None
    claim = Claim(Link("Pluto", pluto.server.uri))
    assert pluto.output(0) is None and pluto.output(1) is None
    claim.close()


@pytest.mark.parametrize("transmitter", ["external", "phaser-out"])
def test_the_fpgas_filters_are_bypassed(emulate, transmitter):
    emulator = emulate("decimator-left-on", transmitters=[{"driver": transmitter, "frequency_hz": 10.4e9}])
    assert measure(bench=bench_of(emulator))[0].aoa_deg == pytest.approx(20, abs=1)
    assert (emulator.pluto.adc.rate_hz, emulator.pluto.dac.rate_hz) == (30e6, 30e6)
    assert emulator.pluto.phy.receive_lo_set_while_transmit_lo_down == 0


@pytest.mark.parametrize(
    "bench",
    [
        {},
        {"transmitters": [{"driver": "phaser-out"}]},
        {"snr_db": 55, "receiver": {"impairments": {"image_db": -32}}},
        pytest.param({"transmitters": SEARCH}, marks=pytest.mark.long),
    ],
    ids=["stated", "own transmitter", "with an image", "searched"],
)
def test_swapped_i_and_q_are_named(emulate, monkeypatch, bench):
    monkeypatch.setattr("phaser_testbed.run.sources._PASSES", 1)
    with pytest.raises(HardwareError, match="spectrum is mirrored"):
        measure(bench=bench_of(emulate("iq-swapped", **bench)))


def test_a_louder_source_at_the_mirrored_frequency_is_no_swap():
    neighbour = {"frequency_hz": 10.4075e9 - 6e6, "gain_db": 15, "aoa_deg": -30}
    assert measure(bench={"scene": {"neighbours": [neighbour]}})[0].aoa_deg == pytest.approx(20, abs=1)


@pytest.mark.parametrize(("range_m", "aoa_deg"), [(0.13, 0), (0.13, 20), (0.1, -35), (0.2, 10), (1.0, 20)])
def test_a_source_that_is_too_near_is_named_with_its_distance(emulate, testbed, range_m, aoa_deg):
    emulator = emulate(source={"range_m": range_m, "aoa_deg": aoa_deg}, snr_db=40)
    result = testbed("doctor", "--bench", save("b.yaml", bench_of(emulator)))
    if range_m < 1:
        assert result.refused("failed  distance", "at least 0.7 m", status=3) and "element_map" not in result.out
        assert int(re.search(r"about (\d+) cm", result.out)[1]) == pytest.approx(100 * range_m, rel=0.2)
    else:
        assert result.status == 0 and "distance" not in result.out


def test_a_calibration_from_too_near_is_named(emulate, testbed):
    near = emulate("source-too-near", source={"aoa_deg": 0}, snr_db=40)
    assert (
        testbed("calibrate", "--bench", save("b.yaml", near.bench()), "--angle-deg", 0, "--out", "c.yaml").status == 0
    )
    far = save("b.yaml", bench_of(emulate(snr_db=40), calibration="c.yaml"))
    assert testbed("doctor", "--bench", far).refused("calibration seems to have been made", "Calibrate again", status=3)


@pytest.mark.parametrize("command", ["run", "doctor"])
def test_a_server_of_libiio_1_is_named(emulate, testbed, command):
    assert testbed(command, "--bench", save("b.yaml", emulate("libiio-1").bench())).refused("libiio 1.x", status=3)


@pytest.mark.long
def test_every_result_from_the_emulator_says_so(emulate, testbed, here):
    bench = save("b.yaml", bench_of(emulate()))
    result = testbed("run", "--bench", bench, "--json", "--out", "r")
    assert "the emulator's" in result.err and result.lines[0].items() >= {"simulated": False, "emulated": True}.items()
    assert str(next(estimate("r"))).endswith("emulated)") and "the emulator" in testbed("estimate", "r").err
    assert testbed("report", "r", "--out", "r.html").status == 0 and "the emulator" in (here / "r.html").read_text(
        "utf-8"
    )
    found = scan(bench, band_hz=(10.39e9, 10.42e9)), steer(bench, angle_deg=20), pattern(bench, angles_deg=[0, 20, 40])
    assert all(each.emulated for each in found) and "the emulator" in figures(found[1])["beam"].get_supxlabel()
    with Session() as session:
        assert session.measure().emulated is False


def test_a_buffer_that_is_still_closing_is_waited_for(emulate, monkeypatch):
    emulator, refusals = emulate(), []
    adc, really_open = emulator.pluto.adc, emulator.pluto.adc.open

    def open_at_the_second_try(*arguments):
        refusals.append(len(refusals) % 2 == 0)
        if refusals[-1]:
            raise OSError(errno.EBUSY, "")
        really_open(*arguments)

    monkeypatch.setattr(adc, "open", open_at_the_second_try)
    (user,) = measure(bench=bench_of(emulator))
    assert user.aoa_deg == pytest.approx(20, abs=1) and len(refusals) > 4
