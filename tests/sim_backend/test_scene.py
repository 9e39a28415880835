"""The simulator against values worked out from geometry and first principles."""

import numpy as np
import pytest

from phaser_drivers.radio import Tuning
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import open_radios
from support import save

CENTER_HZ, BIN_HZ = 10.4e9, 30e6 / 1024
ALL, ONE = np.ones(8), np.eye(8)


def capture(weights, *, impairments=None, source=None, gain_db=0, scene=None):
    """Return captures from an otherwise perfect board, with the source in bin 64."""
    bench = {
        "receiver": {"driver": "sim", "board": "ideal", "impairments": impairments or {}},
        "transmitters": [{"driver": "external", "frequency_hz": CENTER_HZ + 64 * BIN_HZ}],
        "scene": {"snr_db": 100, "sources": [{"aoa_deg": 0, "offset_hz": 0, "drift_hz": 0} | (source or {})]}
        | (scene or {}),
    }
    receiver = open_radios(bench_from(bench)).receiver
    receiver.tune(Tuning(CENTER_HZ, gain_db))
    return receiver.capture(receiver.info.array.codebook.quantise(np.array(weights, complex)))


def tones(*arguments, **options):
    return np.fft.fft(capture(*arguments, **options), norm="forward")[..., 64]


@pytest.mark.parametrize("angle_deg", [-50, 10, 30])
def test_phases_follow_from_distances(angle_deg):
    """Element 1 is on the right, and a positive angle is to the right."""
    source = 1e4 * np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
    first, fifth = (np.hypot(*(source - [-0.014 * n, 0])) for n in (0, 4))
    lead = 2 * np.pi * (fifth - first) * (CENTER_HZ + 64 * BIN_HZ) / 299_792_458
    (reading,) = tones([ONE[0] + ONE[4]], source={"aoa_deg": angle_deg})
    assert reading[0] / reading[1] == pytest.approx(np.exp(1j * lead), abs=1e-3)


def test_each_capture_has_a_phase_of_its_own_which_its_chains_share():
    readings = tones([ALL] * 200)
    assert abs(np.mean(np.sign(readings[:, 0]))) < 0.2
    assert readings[:, 0] == pytest.approx(readings[:, 1], rel=1e-3)


def test_snr_is_per_element_and_slot_and_noise_comes_before_and_after_the_combiner():
    def spectra(weights, **impairments):
        power = np.abs(np.fft.fft(capture([weights] * 100, impairments=impairments, scene={"snr_db": 30}))[:, 0]) ** 2
        return power[:, 64].mean(), power[:, 100:].mean()

    (signal, noise), (signal_of_four, noise_of_four) = spectra(ONE[0]), spectra(ALL)
    assert signal / noise == pytest.approx(1000, rel=0.03)
    assert (signal_of_four / signal, noise_of_four / noise) == pytest.approx((16, 4), rel=0.03)
    assert spectra(0 * ALL, post_noise_db=-10)[1] / noise == pytest.approx(0.1, rel=0.03)


def test_the_adc_has_12_bits_and_clips():
    counts = capture([ALL], impairments={"adc_bits": 12}, scene={"snr_db": 85}).view(np.float32) * 2048
    assert np.array_equal(counts, counts.round()) and (counts.min(), counts.max()) == (-2048, 2047)


def test_a_switched_off_element_leaks():
    on, off = np.abs(tones([ONE[0], 0 * ALL], impairments={"leak_db": -33, "dead_elements": [2, 3, 4]}))[:, 0]
    assert 20 * np.log10(off / on) == pytest.approx(-33, abs=0.05)


def test_the_channel_offset_steps_with_gain():
    errors = {"channel_phase_deg": 40, "channel_gain_db": -3, "channel_step_deg": 8}
    for gain_db, phase_deg in ((0, 40), (25, 56)):
        ((first, second),) = tones([ALL], impairments=errors, gain_db=gain_db)
        assert second / first == pytest.approx(10 ** (-3 / 20) * np.exp(1j * np.radians(phase_deg)), abs=1e-3)


def test_shifter_errors_depend_on_the_state_and_repeat():
    turns = np.exp(2j * np.pi * np.tile(np.arange(128), 2) / 128)
    readings = tones(np.outer(turns, ONE[0]) + ONE[4], impairments={"state_phase_deg": 2})
    first, again = np.angle(readings[:, 0] / readings[:, 1] / turns, deg=True).reshape(2, -1)
    assert first.std() == pytest.approx(2, rel=0.2) and first == pytest.approx(again, abs=0.01)


def test_offset_and_drift():
    peaks = np.abs(np.fft.fft(capture([ALL] * 200, source={"offset_hz": 10 * BIN_HZ, "drift_hz": BIN_HZ / 10})))
    assert peaks[0, 0].argmax() == 74 and 90 <= peaks[-1, 0].argmax() <= 98


def test_an_echo_adds_as_a_field():
    echo = {"aoa_offset_deg": 30, "gain_db": -6.0206, "phase_deg": 180}
    alone, both = (abs(tones([ONE[0]], source={"reflections": echoes})[0, 0]) for echoes in ([], [echo]))
    assert both / alone == pytest.approx(0.5, abs=1e-3)


def test_a_measured_response_replaces_plane_waves(tmp_path):
    table = save(tmp_path / "r.csv", "-10,1,1,1,1,2j,1,1,1\n10,1,1,1,1,2j,1,1,1\n")
    ((first, fifth),) = tones([ONE[0] + ONE[4]], scene={"response": table})
    assert fifth / first == pytest.approx(2j, abs=1e-3)


def test_a_room_brings_an_image_tone():
    def image_db(**options):
        spectrum = np.abs(np.fft.fft(capture([ALL], **options)[0, 0]))
        return 20 * np.log10(spectrum[-64] / spectrum[64])

    assert image_db() < -80 and image_db(impairments={"image_db": -40}) == pytest.approx(-40, abs=0.1)
    assert image_db(scene={"room": "ordinary"}) == pytest.approx(-32, abs=0.1)
