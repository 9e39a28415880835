"""What the driver finds on the boards, and what it leaves there."""

import pytest

from phaser_testbed import InputError, Session
from support import bench_of, measure, save

pytestmark = pytest.mark.usefixtures("here")
ARRAY = [{"driver": "sim"}]


@pytest.mark.long
@pytest.mark.parametrize("left", [None, "tdd-left-on", "tdd-left-closed"])
@pytest.mark.parametrize("firmware", [None, "firmware-0.38"])
def test_both_firmwares_capture_and_transmit_however_they_were_left(emulate, testbed, firmware, left):
    emulator = emulate(*filter(None, [firmware, left]), transmitters=[{"driver": "phaser-out"}])
    assert emulator.pluto.tdd.passes_transmit_buffers == (left is None)
    bench = save("b.yaml", bench_of(emulator))
    first, second = (testbed("doctor", "--bench", bench) for _ in range(2))
    assert first.status == 0 and ("TDD engine" in first.out) == bool(left) and "TDD engine" not in second.out
    assert measure(bench=bench)[0].aod_deg == pytest.approx(-12, abs=3)


def test_an_array_that_was_left_on_never_passes_its_cap(emulate):
    emulator, on_air_db = emulate("left-in-a-mess", transmitters=ARRAY, snr_db=45), []
    board, bench = emulator.boards[0], bench_of(emulator)
    bench["transmitters"][0]["max_gain_db"] = -40

    def watch(words):
        if any(chip.transmits() for chip in board.chips):
            on_air_db.append(board.pluto.phy.number("OUTPUT voltage0", "hardwaregain"))

    board.server.on_command = board.pluto.server.on_command = watch
    measure(bench=bench)
    assert on_air_db[0] == -60 and max(on_air_db) == -40


def bias_of(board):
    return [chip.amplifier_bias_v(channel) for chip in board.chips for channel in range(4)]


def test_stated_bias_is_set_before_anything_transmits(emulate, caplog):
    emulator, while_sending = emulate(transmitters=ARRAY), set()
    board, bench = emulator.boards[0], bench_of(emulator)
    bench["transmitters"][0] |= {"pa_bias_on_v": ["-1500 mV", *[-2] * 7], "pa_bias_off_v": "-4.5 V"}
    board.pluto.server.on_command = lambda words: "initialize" in words and while_sending.add(max(bias_of(board)))
    with Session(bench=bench):
        assert bias_of(board) == pytest.approx([-2, -1.5, *[-2] * 6], abs=0.01)  # element 1 is BEAM0's channel 1
    assert [*while_sending, *bias_of(board)] == pytest.approx([-4.5] * 9, abs=0.01)
    assert "reset value" not in caplog.text


def without_bias(emulator, **keys):
    bench = bench_of(emulator)
    bench["transmitters"][0] |= {"pa_bias_on_v": None, "pa_bias_off_v": None} | keys
    return bench


@pytest.mark.long
@pytest.mark.parametrize("through_a_node", [False, True])
def test_bias_at_reset_fails_the_doctor_and_a_run_warns_first(emulate, testbed, start, caplog, through_a_node):
    emulator, warned = emulate(transmitters=ARRAY), []
    bench = without_bias(emulator)
    if through_a_node:
        node = start(
            "node", "--bench", save("n.yaml", {"transmitters": bench["transmitters"]}), "--bind", "tcp://127.0.0.1:0"
        )
        bench["transmitters"] = [{"driver": "remote", "address": node.stdout.readline().split()[2]}]
    emulator.boards[0].server.on_command = lambda _: (
        emulator.transmitting() and warned.append("reset value" in caplog.text)
    )
    assert testbed("doctor", "--bench", save("b.yaml", bench)).refused("amplifier bias", "pa_bias_on_v", status=3)
    assert not warned
    measure(bench=bench)
    assert warned[0]


@pytest.mark.long
def test_no_amplifiers_or_a_bias_set_elsewhere_is_left_alone(emulate, testbed):
    emulator = emulate(transmitters=ARRAY)
    assert testbed("doctor", "--bench", save("b.yaml", without_bias(emulator, amplifiers=False))).status == 0
    assert bias_of(emulator.boards[0]) == [0] * 8
    measure(bench=bench_of(emulator))
    assert testbed("doctor", "--bench", save("b.yaml", without_bias(emulator))).status == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pa_bias_on_v": -2}, "give both"),
        ({"pa_bias_on_v": -4, "pa_bias_off_v": -2}, "swap"),
        ({"pa_bias_on_v": 2, "pa_bias_off_v": -4}, "pa_bias_on_v"),
        ({"pa_bias_on_v": [-2, -2], "pa_bias_off_v": -4}, "give one, or 8"),
        ({"pa_bias_on_v": -2, "pa_bias_off_v": -4, "amplifiers": False}, "or else"),
    ],
)
def test_a_bias_that_cannot_be_meant_is_refused_untouched(emulate, keys, words):
    emulator = emulate(transmitters=ARRAY)
    with pytest.raises(InputError, match=words):
        measure(bench=without_bias(emulator, **keys))
    assert emulator.commands == 0


@pytest.mark.long
@pytest.mark.parametrize("powerdown", ["0", "1"])
@pytest.mark.parametrize("transmitter", ["external", "phaser-out", "sim"])
def test_the_transmit_lo_is_left_on_and_not_retuned_and_the_output_attenuated(emulate, transmitter, powerdown):
    emulator = emulate(transmitters=[{"driver": transmitter, "frequency_hz": 10.4e9}])
    phys = [board.pluto.phy for board in (emulator, *emulator.boards.values())]
    found = {"frequency": "2100000000", "powerdown": powerdown}
    for phy in phys:
        phy.values["OUTPUT altvoltage1"] |= found
    with Session(bench=bench_of(emulator)) as session:
        session.measure()
        bursts = [phy.calibration_bursts for phy in phys]
    assert [phy.calibration_bursts for phy in phys] == bursts and min(bursts) > 0
    for phy in phys:
        assert phy.values["OUTPUT altvoltage1"] == {"frequency": "1900000000", "powerdown": "0"}
        assert {phy.number(scope, "hardwaregain") for scope in phy.values if "OUTPUT voltage" in scope} == {-89.75}
    assert not emulator.transmitting()


def test_a_radar_lab_transmits_after_us(emulate):
    """ADI's labs neither initialise the Pluto nor power its LO up."""
    import adi

    emulator = emulate()
    measure(bench=bench_of(emulator))
    emulator.lines.by_label["VCTRL_2"]["raw"] = "1"
    sdr = adi.ad9361(uri=emulator.pluto.server.uri)
    sdr.tx_enabled_channels, sdr.tx_cyclic_buffer, sdr.tx_hardwaregain_chan1 = [1], True, 0
    sdr.tx([2**14 + 0j] * 64)
    on_air = emulator.transmitting()
    sdr.tx_destroy_buffer()
    assert on_air
