"""A bench has one owner, who notices when another program touches it all the same."""

import pytest

from phaser_drivers.iio_radios import claim
from phaser_testbed import HardwareError, Session, calibrate, estimate
from support import bench_of, measure, save

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(claim, "_SET_UP_S", 0)


def writes_to(emulator):
    seen = []
    for server in emulator.servers:
        server.on_command = lambda words: words[0] in ("WRITE", "WRITEBUF", "SET") and seen.append(words)
    return seen


def is_right(user):
    return user.aoa_deg == pytest.approx(20, abs=1) and set(user.flags) <= {"uncalibrated"}


@pytest.mark.parametrize("flush", ["none", "rebuild"])
def test_a_second_command_writes_nothing(emulate, testbed, flush):
    emulator = emulate()
    bench = save("b.yaml", bench_of(emulator, flush=flush))
    with Session(bench=bench) as session:
        seen = writes_to(emulator)
        for command in (["doctor"], ["run"], ["calibrate", "--angle-deg", 0, "--out", "c.yaml"]):
            assert testbed(*command, "--bench", bench).refused("in use", "on this machine", status=3)
        assert not seen and is_right(session.measure().users[0])
    assert testbed("run", "--bench", bench).status == 0


@pytest.mark.long
def test_the_holder_is_named_where_known_and_its_death_frees_the_bench(emulate, testbed, start, here, monkeypatch):
    emulator = emulate(transmitters=[{"driver": "phaser-out"}])
    bench = save("b.yaml", bench_of(emulator))
    node = start("node", "--bench", bench, "--bind", "tcp://127.0.0.1:0")  # it is idle, and has captured nothing
    assert node.stdout.readline()
    assert testbed("run", "--bench", bench).refused("testbed node", f"process {node.pid}", status=3)
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("PHASER_TESTBED_CACHE", str(here))
        assert testbed("run", "--bench", bench).refused("on another machine", status=3)
    node.kill()
    node.wait()
    assert testbed("run", "--bench", bench).status == 0


def test_a_busy_transmitter_leaves_the_receiver_untouched_and_free(emulate, start):
    emulator = emulate(transmitters=[{"driver": "sim"}])
    bench = bench_of(emulator)
    node = start(
        "node", "--bench", save("n.yaml", {"transmitters": bench["transmitters"]}), "--bind", "tcp://127.0.0.1:0"
    )
    assert node.stdout.readline()
    seen = writes_to(emulator)
    with pytest.raises(HardwareError, match=r"transmit Pluto .* in use"):
        measure(bench=bench)
    assert not seen
    measure(bench=bench | {"transmitters": [{"driver": "external", "frequency_hz": 10.4e9}]})


def test_someone_elses_script_that_is_capturing_is_left_alone(emulate):
    import adi

    emulator = emulate()
    sdr = adi.ad9361(uri=emulator.pluto.server.uri)
    sdr.rx()
    seen = writes_to(emulator)
    with pytest.raises(HardwareError, match="in use by another program"):
        measure(bench=bench_of(emulator))
    sdr.rx_destroy_buffer()
    assert not seen


def steer_elsewhere(emulator):
    for chip in emulator.chips:
        for channel in range(4):
            chip.write(f"INPUT voltage{channel}", "phase", str(100 * channel))
            chip.write(f"INPUT voltage{channel}", "hardwaregain", "127" if channel else "5")
        chip.write("", "rx_load_spi", "1")


DISTURBANCES = {
    "initialise": lambda emulator: emulator.pluto.phy.write("DEBUG", "initialize", "1"),
    "retune": lambda emulator: emulator.synthesiser.output.update(frequency="2625000000"),
    "gain": lambda emulator: emulator.pluto.phy.write("INPUT voltage1", "hardwaregain", "0"),
    "reset": lambda emulator: emulator.chips[0].write("", "reset", "1"),
    "steer": steer_elsewhere,
    "radar": lambda emulator: emulator.pluto.tdd.run_a_radar_script(left_on=True),
}


@pytest.mark.long
@pytest.mark.parametrize("how", DISTURBANCES)
def test_a_disturbed_run_notices_and_gives_no_wrong_fix(emulate, caplog, here, how):
    emulator = emulate()
    at = iter(range(10**6))
    with Session({"scheme": "optimized"}, bench=bench_of(emulator), out="r") as session:
        emulator.on_capture = lambda: next(at) == 13 and DISTURBANCES[how](emulator)
        fixes = [session.measure() for _ in range(8)]
    assert all(is_right(fix.users[0]) for fix in fixes) and list(estimate(here / "r")) == fixes
    assert caplog.text.count("another program changed") == 1 and "prepared again" in caplog.text


@pytest.mark.parametrize("driver", ["phaser-out", "sim"])
def test_a_disturbed_transmitter_is_put_back_under_its_cap(emulate, caplog, driver):
    emulator = emulate(transmitters=[{"driver": driver}])
    phy, scope = (emulator.boards.get(0) or emulator).pluto.phy, f"OUTPUT voltage{int(driver == 'phaser-out')}"
    with Session(bench=bench_of(emulator)) as session:
        session.measure()
        phy.write("DEBUG", "initialize", "1")
        (user,) = session.measure().users
        assert phy.number(scope, "hardwaregain") == -20
    assert is_right(user) and user.aod_deg == pytest.approx(-12, abs=3) and "prepared again" in caplog.text


def test_a_bench_behind_a_node_is_watched_too(emulate, start, caplog):
    emulator = emulate()
    node = start("node", "--bench", save("n.yaml", bench_of(emulator)), "--bind", "tcp://127.0.0.1:0")
    remote = {"driver": "remote", "address": node.stdout.readline().split()[2], "calibration": "flat.yaml"}
    with Session(bench=emulator.bench() | {"receiver": remote}) as session:
        session.measure()
        DISTURBANCES["initialise"](emulator)
        assert is_right(session.measure().users[0]) and "another program changed" in caplog.text


def test_a_program_that_goes_on_disturbing_ends_the_run(emulate):
    emulator = emulate()
    with Session(bench=bench_of(emulator)) as session, pytest.raises(HardwareError, match="Stop other programs"):
        emulator.on_capture = lambda: DISTURBANCES["retune"](emulator)
        session.measure()


def test_a_disturbed_calibration_is_not_saved(emulate, here):
    emulator = emulate(source={"aoa_deg": 0})
    emulator.on_capture = lambda: emulator.pluto.adc.captures == 110 and DISTURBANCES["gain"](emulator)
    with pytest.raises(HardwareError, match="another program"):
        calibrate(emulator.bench(), "c.yaml", angles_deg=[0])
    assert not (here / "c.yaml").exists()


@pytest.mark.parametrize("gain_reads_as", ["{code}", "-0.{code:03d}000 dB", "99"])
def test_a_kernel_that_reads_back_otherwise_raises_no_alarm(emulate, caplog, monkeypatch, gain_reads_as):
    monkeypatch.setattr("phaser_testbed.run.health._VERIFY_FIXES_EVERY_S", 0)
    emulator = emulate()
    for chip in emulator.chips:

        def read(scope, name, plain=chip.read):
            value = plain(scope, name)
            if name == "phase":  # with ADI's table file the top state reads 0, and others read low
                return "0" if float(value) > 357 else f"{int(float(value)) + float(value) % 1 / 10}"
            return gain_reads_as.format(code=int(value)) if name == "hardwaregain" else value

        chip.read = read
    with Session(bench=bench_of(emulator)) as session:
        for angle_deg in range(-50, 51, 10):
            emulator.place(angle_deg)
            session.measure()
    assert "another program" not in caplog.text
