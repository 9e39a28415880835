"""The real driver, through pyadi-iio and libiio, against the emulator."""

import gc
import re
import sys
import time

import numpy as np
import pytest
import yaml

from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.iio_radios.link import Link
from phaser_testbed import Session, estimate
from support import bench_of, free_port, measure, save, wait_for

pytestmark = pytest.mark.usefixtures("here")
SEARCH = [{"driver": "external", "frequency_hz": "search"}]


def is_right(user, angle_deg=20):
    return user.flags == () and abs(user.aoa_deg - angle_deg) < 1.2


@pytest.mark.long
@pytest.mark.parametrize(
    "fault", ["stale-buffers", "one-stale-buffer", "deaf-at-2.2-ghz", "left-in-a-mess", "no-beam-ram"]
)
def test_faults_that_still_give_the_right_angle(emulate, fault):
    emulator = emulate(fault)
    with Session(bench=bench_of(emulator)) as session:
        for angle_deg in (20, -41):
            emulator.place(angle_deg)
            assert is_right(session.measure().users[0], angle_deg)
        assert not emulator.transmitting()


@pytest.mark.parametrize(
    ("fault", "receiver", "words"),
    [
        ("short-buffer", {}, "512 samples"),
        ("halves-swapped", {}, "swap_channels"),
        ("one-channel", {}, "fw_setenv mode 2r2t"),
        ("no-beam-ram", {"beam_ram": True}, "beam_ram: false"),
    ],
)
def test_faults_that_are_named(emulate, testbed, fault, receiver, words):
    bench = save("bench.yaml", bench_of(emulate(fault), **receiver))
    assert testbed("run", "--bench", bench).refused(words, status=3)


def test_crossed_cables_can_be_declared(emulate):
    assert is_right(*measure(bench=bench_of(emulate("halves-swapped"), swap_channels=True)))


def test_writes_one_channel_off_are_flagged(emulate):
    emulator = emulate("channel-off-by-one")
    with Session(bench=bench_of(emulator)) as session:
        for angle_deg in (-50, -35, -20, -8, 8, 20, 35, 50):
            emulator.place(angle_deg)
            user = session.measure().users[0]
            assert user.flags or abs(user.aoa_deg - angle_deg) < 3 * user.aoa_std_deg


def test_a_deaf_if_is_suspected(emulate, testbed):
    bench = save("bench.yaml", bench_of(emulate("deaf-at-2.2-ghz", transmitters=SEARCH), if_hz="2.2 GHz"))
    assert testbed("run", "--bench", bench).refused("if_hz", status=4)


@pytest.mark.parametrize(("fault", "flush"), [(None, "none"), ("one-stale-buffer", "discard-1")])
def test_the_cheapest_working_flush_is_chosen(emulate, testbed, fault, flush):
    bench = save("bench.yaml", bench_of(emulate(*filter(None, [fault]))))
    assert testbed("run", "--bench", bench, "--out", "r").status == 0
    assert f'"flush": "{flush}"' in (bench.parent / "r/capture.sigmf-meta").read_text()


@pytest.mark.parametrize("frequency_hz", [10.1013e9, 10.4e9, 10.5987e9])
def test_the_search_finds_a_source_beside_a_louder_spur(emulate, testbed, frequency_hz):
    emulator = emulate(
        receiver={"impairments": {"spur_db": 40}}, transmitters=SEARCH, source={"frequency_hz": frequency_hz}
    )
    result = testbed("run", "--bench", save("bench.yaml", bench_of(emulator)), "--json")
    assert float(re.search(r"source at ([\d.]+) GHz", result.err)[1]) * 1e9 == pytest.approx(frequency_hz, abs=2e5)
    assert result.user["aoa_deg"] == pytest.approx(20, abs=1.2)


@pytest.mark.long
def test_a_spur_is_not_a_source(emulate, testbed):
    emulator = emulate(receiver={"impairments": {"spur_db": 40}}, transmitters=SEARCH, source={"present": False})
    assert testbed("run", "--bench", save("bench.yaml", bench_of(emulator))).refused("found 0 of 1", status=4)


def test_a_drifting_source_is_followed(emulate):
    emulator = emulate(source={"offset_hz": 1.4e6, "drift_hz": 5e3})
    assert all(map(is_right, measure(bench=bench_of(emulator), count=25)))


def test_a_strong_source_that_jumps_during_bring_up_is_not_taken_for_a_spur(emulate):
    emulator, jumps = emulate(snr_db=55, source={"drift_hz": 0}), [300e3]

    def jump_when_the_elements_go_off():
        if jumps and not emulator.state()["enabled"].any():
            emulator.scene.emitters[0].carrier_hz += jumps.pop()

    emulator.on_capture = jump_when_the_elements_go_off
    (user,) = measure(bench=bench_of(emulator))
    assert not jumps and is_right(user) and user.snr_db > 53


def test_partly_stale_captures_are_flushed(emulate, testbed):
    emulator, last = emulate(snr_db=40), []
    adc, sample = emulator.pluto.adc, emulator.pluto.adc._sample

    def with_an_old_start(samples):
        last.append(sample(samples))
        return np.hstack([last[-2:][0][:, :100], last[-1][:, 100:]])

    adc._sample, adc.close = with_an_old_start, lambda close=adc.close: (last.clear(), close())
    assert "flush: discard-1" in testbed("doctor", "--bench", save("b.yaml", bench_of(emulator))).out


def test_gain_is_ranged_and_clipping_is_flagged(emulate):
    emulator = emulate(snr_db=60)
    assert is_right(*measure(bench=bench_of(emulator)))
    assert "clipped" in measure(bench=bench_of(emulator, gain_db=40))[0].flags


def test_no_calibration_is_a_flag_and_a_missing_one_an_error(emulate):
    emulator = emulate()
    assert "uncalibrated" in measure(bench=emulator.bench())[0].flags
    with pytest.raises(InputError, match=r"gone\.yaml.*missing"):
        measure(bench=bench_of(emulator, calibration="gone.yaml"))


@pytest.mark.parametrize(("beam_ram", "limit"), [(False, 44), (True, 28)])
def test_commands_in_a_four_slot_fix(emulate, beam_ram, limit):
    emulator = emulate()
    with Session({"scheme": "ia"}, bench=bench_of(emulator, beam_ram=beam_ram)) as session:
        session.measure()
        for angle_deg in (20, -45, 5):
            emulator.place(angle_deg)
            before = emulator.commands
            assert is_right(session.measure().users[0], angle_deg)
            assert emulator.commands - before <= limit


@pytest.mark.parametrize("uri", ["", " ", "ip:", "ip: ", "ip::50901", "phaser.local"])
def test_an_empty_uri_is_refused_before_any_library_sees_it(testbed, monkeypatch, uri):
    monkeypatch.setattr("phaser_drivers.iio_radios.link.libraries", None)
    bench = {"receiver": {"driver": "phaser", "phaser_uri": "ip:127.0.0.1:1", "sdr_uri": uri}}
    assert testbed("plan", "--bench", save("bench.yaml", bench)).refused("sdr_uri")
    with pytest.raises(InputError, match="never search"):
        Link("Pluto", "ip:")


@pytest.mark.parametrize(("key", "name"), [("phaser_uri", "Raspberry Pi"), ("sdr_uri", "Pluto")])
def test_the_radio_that_does_not_answer_is_named(emulate, key, name):
    uri = f"ip:127.0.0.1:{free_port()}"
    with pytest.raises(HardwareError, match=rf"cannot connect to the .*{name} at {uri}.*\n.*answers"):
        measure(bench=bench_of(emulate(), **{key: uri}))


def test_swapped_uris_are_suspected(emulate):
    emulator = emulate()
    with pytest.raises(HardwareError, match="swapped"):
        measure(bench=bench_of(emulator, phaser_uri=emulator.pluto.server.uri, sdr_uri=emulator.pi.uri))


@pytest.mark.long
@pytest.mark.parametrize("how", ["dies", "hangs"])
@pytest.mark.parametrize("which", ["Pi", "Pluto"])
def test_a_server_lost_in_mid_run(emulate, start, here, monkeypatch, which, how):
    emulator = emulate(transmitters=[{"driver": "phaser-out"}])
    impatient = (
        "from phaser_drivers.iio_radios import link; from phaser_testbed import cli; "
        "link._TIMEOUT_MS = 2000; cli.main()"
    )
    monkeypatch.setattr("support.TESTBED", (sys.executable, "-c", impatient))
    run = start("run", "--bench", save("bench.yaml", bench_of(emulator)), "--repeat", 10**6, "--out", "r", "--json")
    printed = [run.stdout.readline() for _ in range(3)]
    assert emulator.transmitting()
    server, began = emulator.pi if which == "Pi" else emulator.pluto.server, time.monotonic()
    server.stop() if how == "dies" else server.answering.clear()
    printed += run.stdout.readlines()
    assert run.wait() == 3 and time.monotonic() - began < 15
    message = run.stderr.read()
    assert f"{which} at {server.uri}" in message and "Traceback" not in message
    assert not emulator.transmitting()
    assert len(list(estimate(here / "r"))) == len(printed)


def test_a_pulled_cable(emulate, testbed, monkeypatch):
    monkeypatch.setattr("phaser_drivers.iio_radios.link._TIMEOUT_MS", 1000)
    result = testbed("run", "--bench", save("b.yaml", bench_of(emulate("cable-pulled"))), "--repeat", 99, "--json")
    assert result.refused("stopped answering", status=3) and len(result.lines) > 10


@pytest.mark.long
def test_no_buffer_outlives_a_fault(emulate, monkeypatch):
    """libiio crashes if the collector frees a context before its buffer."""
    import iio

    monkeypatch.setattr("phaser_drivers.iio_radios.link._TIMEOUT_MS", 1000)
    with pytest.raises(HardwareError) as fault:
        measure(bench=bench_of(emulate("cable-pulled")), count=99)
    assert fault.value.__cause__ is not None
    assert not [thing for thing in gc.get_objects() if type(thing) is iio.Buffer]


@pytest.mark.long
def test_the_emulate_command_serves_and_moves_its_source(libiio, start, testbed, here):
    emulator = start("emulate", "--aoa-deg", 0)
    line, receiver = emulator.stdout.readline(), yaml.safe_load((here / "emulated.yaml").read_text())["receiver"]
    assert "emulated.yaml" in line and receiver["phaser_uri"] in line and receiver["sdr_uri"] in line
    assert testbed("calibrate", "--bench", "emulated.yaml", "--angle-deg", 0, "--out", "c.yaml").status == 0
    print(-33, file=emulator.stdin, flush=True)
    assert "-33" in emulator.stdout.readline()
    bench = yaml.safe_load((here / "emulated.yaml").read_text())
    bench["receiver"]["calibration"] = "c.yaml"
    assert is_right(*measure(bench=bench), -33)
    emulator.terminate()
    assert wait_for(lambda: emulator.poll() is not None) and emulator.returncode == 0

    heading = (here / "emulated.yaml").read_text().splitlines()[0]
    save("emulated.yaml", f"{heading}\n{yaml.safe_dump(bench)}")
    assert start("emulate", "--aoa-deg", 12).stdout.readline()
    assert is_right(*measure(bench="emulated.yaml"), 12)  # on new ports, and still with the user's calibration
