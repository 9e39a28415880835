"""From samples to readings."""

import numpy as np
import pytest

from phaser_testbed.dsp.band import read_band
from phaser_testbed.dsp.demodulation import Demodulator, sequence
from support import gaussian


def test_a_tone_is_read_beside_a_louder_spur_and_through_a_null():
    time, rng = np.arange(1024) / 30e6, np.random.default_rng(11)
    amplitudes = np.array([[1, 0.5j], [0, 0], [0.2, -1]])
    tones = np.exp(2j * np.pi * np.array([3.41e6, 3.42e6, 3.43e6])[:, None, None] * time)
    captures = (
        amplitudes[..., None] * tones + 30 * np.exp(2j * np.pi * 2.1e6 * time) + 5 + 0.1 * gaussian(rng, 3, 2, 1024)
    )
    demodulator = Demodulator(30e6, [3e6], [0.0, 2.1e6], False)
    readings, noise = demodulator.amplitudes(captures.astype(np.complex64))
    assert np.abs(readings[..., 0]) == pytest.approx(np.abs(amplitudes), abs=0.015)
    assert readings[0, 1, 0] / readings[0, 0, 0] == pytest.approx(0.5j, abs=0.015)
    assert noise.mean() == pytest.approx(0.01 / 1024, rel=0.25) and demodulator.tones_hz[0] == pytest.approx(
        3.43e6, abs=1e3
    )


def test_users_pilots_stay_orthogonal_without_shared_timing():
    gains = np.array([1, 1e-2j, -0.5, 1e-3])
    waves = [np.roll(np.fft.ifft(sequence(user, 4, 1024), norm="forward"), 211 * user + 7) for user in range(4)]
    capture = (gains @ waves)[None, None].astype(np.complex64)
    assert Demodulator(30e6, [None] * 4, [], False).amplitudes(capture)[0][0, 0] == pytest.approx(gains, rel=1e-3)


def test_a_tone_that_jumps_is_still_followed():
    samples, rng = np.arange(1024), np.random.default_rng(0)
    captures = np.exp(2j * np.pi * np.array([100, 100, 130, 130])[:, None, None] * samples / 1024) + 0.1 * gaussian(
        rng, 4, 2, 1024
    )
    demodulator = Demodulator(1024.0 * 3e4, [100 * 3e4], [], False)
    assert np.abs(demodulator.amplitudes(captures)[0]) == pytest.approx(1, abs=0.02) and not demodulator.neighbours_hz


def tones_at(bins, levels=1):
    return np.reshape(levels, (-1, 1, 1)) * np.exp(2j * np.pi * np.reshape(bins, (-1, 1, 1)) * np.arange(1024) / 1024)


def test_a_peak_of_noise_in_a_gap_is_no_neighbour():
    """The first capture lacks the tone, and has a line as high as noise gives in one capture of 10,000 or so."""
    for seed in range(10):
        captures = tones_at([70, 100, 100, 100], [0.1, 1, 1, 1]) + gaussian(np.random.default_rng(seed), 4, 2, 1024)
        demodulator = Demodulator(1024.0 * 3e4, [100 * 3e4], [], False)
        demodulator.amplitudes(captures)
        assert not demodulator.neighbours_hz


def test_a_tone_wanders_through_the_place_of_a_neighbour_that_has_gone():
    demodulator, rng = Demodulator(1024.0 * 3e4, [130 * 3e4], [], False, [100 * 3e4]), np.random.default_rng(0)
    for place in range(130, 70, -1):
        readings, _ = demodulator.amplitudes(tones_at([place] * 4) + 0.1 * gaussian(rng, 4, 2, 1024))
        assert np.abs(readings) == pytest.approx(1, abs=0.03)
    assert not demodulator.neighbours_hz


@pytest.mark.parametrize("chains", [2, 4])
def test_a_band_of_noise_reads_as_its_gains_with_an_honest_variance(chains):
    rng, gains, levels = (
        np.random.default_rng(1),
        np.array([2, 1j, -0.7, 1.5])[:chains],
        np.array([1, 1.5, 0.8, 1])[:chains],
    )
    band = np.zeros((300, 1, 1024), complex)
    band[..., 20:220] = np.exp(2j * np.pi * rng.random((300, 1, 200))) / np.sqrt(200)
    captures = gains[:, None] * np.fft.ifft(band, norm="forward") + levels[:, None] * gaussian(rng, 300, chains, 1024)
    values, noise, centre = read_band(captures, 90, 200, 68)
    assert centre == pytest.approx(120, abs=4)
    turned = values * np.exp(-1j * np.angle(values @ gains.conj()))[:, None]
    assert turned.mean(axis=0) == pytest.approx(gains, abs=0.02)
    across = turned - np.outer(turned @ gains.conj(), gains) / np.vdot(gains, gains)  # the level itself may scatter
    assert np.all(across.var(axis=0) < 1.2 * noise.mean(axis=0))
    assert np.all(noise.mean(axis=0) < 2 * levels**2 / 1024)
