"""The calls that ADI's HB100 finder and calibration make, through plain pyadi-iio, on the default emulated scene."""

import numpy as np
import pytest
from scipy.io import savemat

from phaser_sim.emulator.emulator import USUAL_BENCH, Emulator
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world
from support import rms, save

IF_HZ, SOURCE_HZ = 2_200_000_000, 10.4075e9 + 137e3
CLOCKS = "983040000 245760000 122880000 61440000 61440000 30720000"
FILTER = (
    f"# made up\nTX 3 GAIN 0 INT 2\nRX 3 GAIN -12 DEC 2\nRTX {CLOCKS}\nRRX {CLOCKS}\nBWTX 19365438\n" + "-1,1\n" * 96
)


@pytest.fixture
def kit(libiio, here, monkeypatch):
    import adi

    save("LTE20_MHz.ftr", FILTER)
    monkeypatch.setattr("adi.cn0566.sleep", lambda seconds: None)
    with Emulator(simulated_world(bench_from(USUAL_BENCH))) as emulator:
        emulator.place(0)
        phaser = adi.CN0566(uri=emulator.pi.uri)
        phaser.sdr = adi.ad9361(uri=emulator.pluto.server.uri)
        phaser.configure(device_mode="rx")
        phaser.SDR_init(30_000_000, IF_HZ, IF_HZ, 6, -6, 1024)
        yield emulator, phaser
        phaser.sdr.rx_destroy_buffer()


def summed_spectrum(phaser):
    return np.abs(np.fft.fft(sum(phaser.sdr.rx()) * np.blackman(1024)))


def test_a_filter_file_sets_the_rate_and_reads_back(kit):
    sdr = kit[1].sdr
    assert (sdr.sample_rate, sdr.filter) == (30_720_000, [96, 2, 96, 2])
    sdr.sample_rate = 3_000_000
    assert (sdr.sample_rate, sdr.filter) == (3_000_000, [128, 4, 128, 4])


def test_the_loudest_bin_of_a_scan_is_the_hb100(kit):
    _, phaser = kit
    phaser.set_rx_hardwaregain(0, False)
    phaser.set_all_gain(64, apply_cal=False)
    phaser.set_beam_phase_diff(0.0)
    peaks = []
    for centre_hz in range(10_000_000_000, 10_500_000_000, 10_000_000):
        phaser.frequency = (centre_hz + IF_HZ) // 4
        spectrum = summed_spectrum(phaser)
        peaks.append((spectrum.max(), centre_hz - np.fft.fftfreq(1024, 1 / 30e6)[spectrum.argmax()]))
    assert max(peaks)[1] == pytest.approx(SOURCE_HZ, abs=4e5)  # ADI's takes the rate for 30 MS/s too


def test_nulls_between_neighbours_give_the_boards_phases(kit):
    emulator, phaser = kit
    phaser.frequency = (int(SOURCE_HZ) + IF_HZ) // 4
    trials_deg, corrections_deg = np.arange(-180, 180, 2 * 2.8125), [0.0]
    for element in range(7):
        phaser.set_all_gain(0)
        for each in (element, element + 1):
            phaser.set_chan_gain(each, 127)
        phaser.set_chan_phase(element, 0.0, apply_cal=False)
        levels = []
        for phase_deg in trials_deg:
            phaser.set_chan_phase(element + 1, phase_deg, apply_cal=False)
            levels.append(summed_spectrum(phaser).max())
        corrections_deg.append(corrections_deg[-1] + trials_deg[np.argmin(levels)] + 180)
    board = emulator.scene.board
    left = board.elements[0] * np.repeat(board.channels(6), 4) * np.exp(1j * np.radians(corrections_deg))
    assert rms(np.angle(left * left.sum().conj(), deg=True)) < 12  # uncorrected, the board is 70 degrees out


def test_a_beam_is_saved_with_a_whole_number_of_degrees(kit):
    emulator, phaser = kit
    chip = phaser.devices[2]
    chip.channels[2].save_rx_beam(5, False, 100, 90)
    chip.beam_mem_enable, chip.common_rx_beam_state = True, 5
    chip.generate_clocks()
    chip.latch_rx_settings()
    assert emulator.state()[0].tolist() == (32, 100, False, True)


def test_a_calibration_made_as_mathworks_makes_it_gives_the_right_angle(kit, testbed):
    """Nulls against each subarray's first element, then the digital weight that adds the Pluto's channels best."""
    emulator, phaser = kit
    phaser.frequency = (int(SOURCE_HZ) + IF_HZ) // 4
    trials_deg, phases_deg = np.arange(0, 360, 2 * 2.8125), np.zeros((4, 2))
    phaser.set_beam_phase_diff(0.0)
    for element in (1, 2, 3):
        phaser.set_all_gain(0)
        for each in (0, 4, element, element + 4):
            phaser.set_chan_gain(each, 127, apply_cal=False)
        levels = []
        for phase_deg in trials_deg:
            for each in (element, element + 4):
                phaser.set_chan_phase(each, phase_deg, apply_cal=False)
            levels.append(np.abs(np.fft.fft(phaser.sdr.rx()[::-1] * np.blackman(1024))).max(axis=1))
        phases_deg[element] = (trials_deg[np.argmin(levels, axis=0)] - 180) % 360
    phaser.set_all_gain(127, apply_cal=False)
    for element, phase_deg in enumerate(phases_deg.T.ravel()):
        phaser.set_chan_phase(element, phase_deg, apply_cal=False)
    samples = np.transpose(phaser.sdr.rx())
    gains = 1 / np.abs(np.fft.fft(samples, axis=0)).max(axis=0)
    offers = np.exp(1j * np.radians(np.outer([0, 1], range(360))))
    digital = gains / gains.min() * offers[:, np.abs(np.fft.fft(samples @ offers.conj(), axis=0)).max(axis=0).argmax()]
    savemat(
        "w.mat", {"final": {"AnalogWeights": np.exp(1j * np.radians(phases_deg)), "DigitalWeights": digital[:, None]}}
    )
    phaser.sdr.rx_destroy_buffer()

    assert testbed("calibrate", "--from-adi", "w.mat", "--out", "c.yaml").status == 0
    emulator.place(25)
    receiver = {
        "driver": "phaser",
        "phaser_uri": emulator.pi.uri,
        "sdr_uri": emulator.pluto.server.uri,
        "calibration": "c.yaml",
        "if_hz": IF_HZ,
    }
    bench = {"receiver": receiver, "transmitters": [{"driver": "external", "frequency_hz": SOURCE_HZ}]}
    result = testbed("run", "--bench", save("b.yaml", bench), "--json")
    assert result.user["aoa_deg"] == pytest.approx(25, abs=1.5) and not result.user["flags"], result.err
