"""Sources of unknown waveform."""

import json

import numpy as np
import pytest

import instrument
from phaser_sim.channel import modulated
from phaser_testbed import Session, calibrate, estimate, pattern
from support import measure, save

pytestmark = pytest.mark.long


def bench(stated_hz, frequency_hz=10.4075e9, snr_db=30, **source):
    transmitter = {"driver": "external", "frequency_hz": frequency_hz, "bandwidth_hz": stated_hz}
    return {"transmitters": [transmitter], "scene": {"snr_db": snr_db, "sources": [source]}}


@pytest.mark.parametrize(("kind", "peakiness"), [("qpsk", (1.05, 1.35)), ("ofdm", (1.9, 2.1))])
def test_a_simulated_waveform_has_its_power_width_and_envelope(kind, peakiness):
    wave = modulated(kind, 6e6, 2**16, 30e6, np.random.default_rng(0))
    power, hz = np.abs(np.fft.fft(wave)) ** 2, np.abs(np.fft.fftfreq(len(wave), 1 / 30e6))
    assert np.mean(np.abs(wave) ** 2) == pytest.approx(1, abs=0.03)
    assert power[hz < 3e6].sum() / power.sum() > 0.99 and 0.55 < power[hz < 1.8e6].sum() / power.sum() < 0.78
    assert peakiness[0] < np.mean(np.abs(wave) ** 4) < peakiness[1]  # 2 for Gaussian noise


@pytest.mark.parametrize("waveform", ["qpsk", "ofdm"])
def test_ten_megahertz_costs_little_at_30_db(waveform):
    seeds = range(5200, 5208)
    tone_deg, _, _ = instrument.with_waveform("tone", None, 30, 8, seeds)
    error_deg, coverage, _ = instrument.with_waveform(waveform, 10e6, 30, 8, seeds)
    assert error_deg <= 1.3 * tone_deg and coverage >= 0.9


@pytest.mark.parametrize("bandwidth_hz", [1e5, 10e6])
def test_noise_in_the_band_has_no_angle(bandwidth_hz):
    assert sum(user.aoa_deg is not None for user in measure(bench=bench(bandwidth_hz, present=False), count=100)) <= 1


@pytest.mark.parametrize("source", [{"offset_hz": -1.8e6}, {"waveform": "tone"}, {"bandwidth_hz": 3e5}])
def test_the_band_need_only_hold_the_signal(source):
    (user,) = measure(bench=bench(1e6, aoa_deg=-33, **source))
    assert user.aoa_deg == pytest.approx(-33, abs=0.7) and user.snr_db > 27 and not user.flags


def test_search_takes_the_wide_source_beside_a_louder_tone():
    keys = bench(5e6, "search", waveform="ofdm")
    keys["scene"]["neighbours"] = [{"frequency_hz": 10.2e9, "gain_db": 15, "aoa_deg": -40}]
    assert measure(bench=keys)[0].aoa_deg == pytest.approx(20, abs=0.7)


@pytest.mark.parametrize("bandwidth_hz", [2e5, 10e6])
def test_search_calibration_and_replay_through_libiio(emulate, here, bandwidth_hz):
    source = {"driver": "external", "bandwidth_hz": bandwidth_hz}
    board = emulate(
        receiver={"board": "uneven"}, transmitters=[source], source={"waveform": "ofdm", "aoa_deg": 0}, snr_db=35
    )
    keys = board.bench()
    calibrate(keys, "board.yaml", angles_deg=[0])
    keys["receiver"]["calibration"] = "board.yaml"
    board.place(-28)
    with Session(bench=keys, out="run") as session:
        fixes = [session.measure() for _ in range(3)]
    assert all(fix.users[0].aoa_deg == pytest.approx(-28, abs=0.8) and not fix.users[0].flags for fix in fixes)
    assert list(estimate("run")) == fixes
    assert json.loads((here / "run/capture.sigmf-meta").read_text())["global"]["phaser:format_version"] == 2


@pytest.mark.parametrize(("typed", "words"), [("20 MHz", ["10 MHz wide"]), (5, ["write '5 MHz'"]), (-1, ["1 kHz"])])
def test_a_bad_bandwidth(testbed, typed, words):
    assert testbed("run", "--bench", save("b.yaml", bench(typed))).refused("bandwidth_hz", *words)


@pytest.mark.parametrize("width_hz", [10e3, 100e3])
def test_a_narrow_band_has_steady_levels(here, width_hz):
    narrow = bench(width_hz, snr_db=40, waveform="ofdm", aoa_deg=10)
    lobes = pattern(narrow, angles_deg=range(-20, 41, 3)).measured
    assert (lobes.peak_deg, lobes.beam_width_deg) == pytest.approx((10, 13.3), abs=2.5) and lobes.side_lobe_db < -9
    narrow["receiver"] = {"driver": "sim", "board": "uneven"}
    calibrate(narrow, "c.yaml", angles_deg=[10])
    narrow["receiver"]["calibration"], narrow["scene"]["sources"][0]["aoa_deg"] = "c.yaml", -30
    with Session(bench=narrow) as session:
        fix = session.measure()
    assert fix.users[0].aoa_deg == pytest.approx(-30, abs=1) and fix.captures == 8
