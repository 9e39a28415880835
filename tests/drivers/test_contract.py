"""What every radio must do, simulated, real (on the emulator) or remote."""

from contextlib import closing

import numpy as np
import pytest

from phaser_drivers.codebook import CODE
from phaser_drivers.errors import InputError
from phaser_drivers.radio import Tuning
from phaser_testbed.drivers import check_radios
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import describe, open_radios
from support import save, steering

SOURCE_HZ, AOA_DEG, AOD_DEG = 10.4e9, 25, -20
SPACING = 0.014 * SOURCE_HZ / 299_792_458
TUNING = Tuning(SOURCE_HZ - 100 * 30e6 / 1024, 10, "rebuild")  # the source falls in bin 100
TRANSMITTERS = {
    "external": {"driver": "external"},
    "phaser-out": {"driver": "phaser-out"},
    "adar1000": {"driver": "sim", "board": "ideal"},
}


@pytest.fixture(params=["simulated", "real", "remote"])
def open_bench(request, start):
    def opened(transmitter="external"):
        source = {"aoa_deg": AOA_DEG, "aod_deg": AOD_DEG, "offset_hz": 0, "drift_hz": 0}
        receiver = {"driver": "sim", "board": "ideal", "impairments": {"adc_bits": 12}}
        transmitters = [TRANSMITTERS[transmitter] | {"frequency_hz": SOURCE_HZ}]
        bench = {"receiver": receiver, "transmitters": transmitters, "scene": {"snr_db": 45, "sources": [source]}}
        if request.param == "real":
            emulate = request.getfixturevalue("emulate")
            bench = emulate(receiver=receiver, transmitters=transmitters, source=source, snr_db=45).bench()
        if request.param == "remote":
            node = start("node", "--bench", save("node.yaml", bench), "--bind", "tcp://127.0.0.1:0")
            remote = {"driver": "remote", "address": node.stdout.readline().split()[2]}
            bench = {"receiver": remote, "transmitters": [remote]}
        described = describe(bench_from(bench))
        radios = open_radios(bench_from(bench))
        assert described.receiver.array == radios.receiver.info.array
        assert described.transmitters == (radios.transmitters[0].info,)
        return closing(radios)

    return opened


def states(radio, *weights):
    return radio.info.array.codebook.quantise(np.array(weights, complex))


def tones(receiver, *weights, bin_=100):
    """Return (states, chains) complex amplitudes."""
    return np.fft.fft(receiver.capture(states(receiver, *weights)), norm="forward")[..., bin_]


def test_receiver(open_bench):
    with open_bench() as radios:
        receiver, aimed, one = radios.receiver, steering(8, AOA_DEG, SPACING).conj(), np.eye(8)
        with pytest.raises(InputError, match="tune"):
            tones(receiver, aimed)
        receiver.tune(TUNING)

        captures = receiver.capture(states(receiver, aimed, aimed, aimed))
        assert (captures.shape, captures.dtype) == ((3, 2, 1024), np.complex64)
        assert np.abs(np.fft.fft(captures)).argmax(axis=-1).tolist() == [[100, 100]] * 3  # not mirrored

        on, off, first, last = np.abs(tones(receiver, aimed, 0 * aimed, one[0], one[7]))
        assert off.max() < on.min() / 50  # fresh
        assert first[0] > 20 * first[1] and last[1] > 20 * last[0]  # chains in element order
        assert on == pytest.approx(4 * first[0], rel=0.03)  # the element map, and the sign of the angle

        for element in range(4):
            plain, turned = tones(receiver, one[element] + one[4], 1j * one[element] + one[4])
            lead_deg = 360 * SPACING * (4 - element) * np.sin(np.radians(AOA_DEG))
            for reading, expected_deg in ((plain, lead_deg), (turned, lead_deg + 90)):
                assert abs(np.angle(reading[0] / reading[1] * np.exp(-1j * np.radians(expected_deg)), deg=True)) < 2

        receiver.load(states(receiver, aimed, one[0]))
        assert np.abs(tones(receiver, one[0], one[7], aimed)) == pytest.approx(
            np.array([first, last, on]), abs=0.03 * float(on[0])
        )
        receiver.tune(Tuning(TUNING.center_hz, 16, "rebuild"))
        assert np.abs(tones(receiver, aimed))[0] == pytest.approx(2 * on, rel=0.03)

        for bad in (np.zeros((1, 7), CODE), np.array([[(128, 0, False, True)] * 8], CODE)):
            with pytest.raises(InputError):
                receiver.capture(bad)
        with pytest.raises(InputError, match="gain"):
            receiver.tune(Tuning(TUNING.center_hz, 99))
        assert np.abs(tones(receiver, aimed)).min() > on.min()  # refusals did no harm


@pytest.mark.long
@pytest.mark.parametrize("kind", ["phaser-out", "adar1000"])
def test_transmitter(open_bench, kind):
    with open_bench(kind) as radios:
        receiver, (transmitter,) = radios.receiver, radios.transmitters
        receiver.tune(Tuning(SOURCE_HZ, 10, "rebuild"))
        elements, aimed = transmitter.info.array.elements, steering(8, AOA_DEG, SPACING).conj()

        def level(weights):
            transmitter.steer(states(transmitter, weights)[0], np.ones(1, complex))
            transmitter.confirm()
            return np.abs(tones(receiver, aimed, bin_=50))[0, 0]

        before = level(np.eye(elements)[0])
        transmitter.start(np.exp(2j * np.pi * 50 * np.arange(1024) / 1024))
        single = level(np.eye(elements)[0])
        assert single > 20 * before
        assert level(np.eye(elements)[-1]) == pytest.approx(single, rel=0.15)
        if kind == "adar1000":
            assert level(steering(8, AOD_DEG, SPACING)) == pytest.approx(8 * single, rel=0.05)
            assert level(steering(8, -AOD_DEG, SPACING)) < 2.5 * single
        with pytest.raises(InputError):
            transmitter.steer(np.zeros(elements + 1, CODE), np.ones(1, complex))
        transmitter.mute()
        transmitter.mute()
        assert level(np.eye(elements)[0]) < single / 20


@pytest.mark.parametrize("transmitter", TRANSMITTERS)
@pytest.mark.parametrize("emulated", [False, True])
def test_the_contract_that_is_shipped(request, transmitter, emulated):
    bench = {
        "transmitters": [TRANSMITTERS[transmitter] | {"frequency_hz": SOURCE_HZ}],
        "scene": {"snr_db": 45, "sources": [{"aoa_deg": AOA_DEG}]},
    }
    check_radios(request.getfixturevalue("emulate")(**bench).bench() if emulated else bench, aoa_deg=AOA_DEG)
