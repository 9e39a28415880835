import numpy as np
import pytest

from phaser_sim.scene import Scene
from phaser_testbed import InputError, figures, scan
from support import ROOT, bench_of, save

WITH_IMAGES = {"driver": "sim", "impairments": {"image_db": -32}}


def bench(snr_db, source=None, *neighbours):
    return {
        "receiver": WITH_IMAGES,
        "scene": {"snr_db": snr_db, "sources": [source or {}], "neighbours": list(neighbours)},
    }


def test_sources_spurs_and_images_are_told_apart(testbed, here):
    others = {"frequency_hz": 10.4085e9, "gain_db": -30}, {"frequency_hz": 10.1e9, "waveform": "ofdm", "gain_db": -20}
    keys = save("b.yaml", bench(55, {"frequency_hz": 10.4073e9}, *others))
    result = testbed("scan", "--bench", keys, "--json", "--plot", "band.png")
    assert [line["frequency_hz"] for line in result.lines] == pytest.approx([10.1e9, 10.4073e9, 10.4085e9], abs=2e5)
    assert [line["snr_db"] for line in result.lines] == pytest.approx([35, 55, 25], abs=1.5)
    assert [line["bandwidth_hz"] for line in result.lines] == [pytest.approx(5e6, rel=0.1), None, None]
    assert "LO -0.68 MHz" in result.err and "bandwidth_hz: 5." in result.err and (here / "band.png").exists()
    every = testbed("scan", "--bench", keys, "--json", "--all").lines
    assert [line["offset_hz"] for line in every if line["kind"] == "spur"] == pytest.approx([-678e3, 0], abs=2e4)
    assert [line["snr_db"] for line in every if line["kind"] == "image"] == pytest.approx([55 - 32] * 2, abs=1.5)


@pytest.mark.parametrize("snr_db", [14, 75])
@pytest.mark.parametrize("frequency_hz", [10.0004e9, 10.35e9, 10.3493e9, 10.354e9, 10.6995e9])
def test_a_source_is_found_at_the_edges_under_dc_and_under_a_spur(snr_db, frequency_hz):
    (source,) = scan(bench(snr_db, {"frequency_hz": frequency_hz, "drift_hz": 0})).sources
    assert source.frequency_hz == pytest.approx(frequency_hz, abs=3e4) and source.snr_db == pytest.approx(
        snr_db, abs=2.5
    )


@pytest.mark.parametrize("snr_db", [22, 30, 55])
@pytest.mark.parametrize("waveform", ["qpsk", "ofdm"])
def test_a_wide_source_is_one_source(snr_db, waveform):
    (source,) = scan(bench(snr_db, {"frequency_hz": 10.3e9, "waveform": waveform, "bandwidth_hz": 10e6})).sources
    assert (
        source.frequency_hz == pytest.approx(10.3e9, abs=2e6 if snr_db < 30 else 2e5)
        and (5e6 if snr_db < 30 else 7.5e6) < source.bandwidth_hz < 11.5e6
    )


def test_pickup_that_passes_the_elements_by_is_a_spur(monkeypatch):
    sample = Scene.sample

    def with_pickup(scene, weights, center_hz, gain_db, samples, rate_hz):
        tone = np.exp(2j * np.pi * (10.25e9 - center_hz) * np.arange(samples) / rate_hz)
        return sample(scene, weights, center_hz, gain_db, samples, rate_hz) + 0.01 * tone * (
            abs(10.25e9 - center_hz) < 12e6
        )

    monkeypatch.setattr(Scene, "sample", with_pickup)
    found = scan()
    assert len(found.sources) == 1 and found.spurs[-1].frequency_hz == pytest.approx(10.25e9, abs=3e4)


def test_an_empty_band_is_shown(testbed, here):
    keys = save("b.yaml", bench(20, {"present": False}))
    result = testbed("scan", "--bench", keys, "--plot", "band.svg")
    assert (
        result.status == 0 and "10.350" in result.out and "#" * 60 in result.out and "No source was found" in result.err
    )
    assert testbed("scan", "--bench", keys, "--json").out == "" and (here / "band.svg").exists()


def test_a_deaf_kit_and_a_bench_whose_calibration_is_missing(emulate):
    keys = emulate("deaf-at-1.9-ghz").bench()
    keys["receiver"]["calibration"] = "not yet.yaml"
    assert "if_hz: 2 GHz" in scan(keys, band_hz=(10.36e9, 10.46e9)).notes[0]


def test_a_scan_transmits_nothing(emulate, here):
    board = emulate(transmitters=[{"driver": "phaser-out"}])
    on_air = []
    board.on_capture = lambda: on_air.append(board.transmitting())
    found = scan(bench_of(board), band_hz=("10.2 GHz", "10.3 GHz"))
    assert on_air and not any(on_air) and not found.sources and "transmits nothing" in found.notes[0]


def test_a_driver_of_ones_own_is_scanned_round_its_source(emulate):
    source = {"driver": "external", "frequency_hz": 2.4e9}
    board = emulate(receiver={"elements": 2, "rf_chains": 2, "bits": 12}, transmitters=[source], snr_db=30)
    keys = board.bench()
    keys["receiver"] |= {"driver": f"{ROOT}/examples/own_driver/pluto_pair.py:PlutoPair", "spacing_m": 0.06}
    found = scan(keys)
    assert [each.frequency_hz for each in found.sources] == pytest.approx([2.4e9], abs=3e5) and figures(found)[
        "spectrum"
    ]


def test_bad_bands_and_plots(testbed):
    assert testbed("scan", "--band", "10.3:10.5").refused("write '10.3 GHz'")
    assert testbed("scan", "--band", "10.3GHz").refused("lowest and the highest")
    assert testbed("scan", "--plot", "band.txt").refused(".png")
    with pytest.raises(InputError, match="lower frequency first"):
        scan(band_hz=(10.5e9, 10.3e9))
