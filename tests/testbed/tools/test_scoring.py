"""The rules by which a study scores its methods."""

import numpy as np
import pytest

from phaser_testbed import figures, study
from support import save

IDEAL = {"driver": "sim", "board": "ideal", "spacing_wavelengths": 0.5}


def one_source(**source):
    return {"receiver": IDEAL, "scene": {"snr_db": 60, "sources": [source]}}


@pytest.mark.long
def test_a_departure_that_is_not_given_is_a_blind_guess_whoever_withholds_it(testbed, caplog):
    """The true departure is 0, which must not reward a method for saying nothing."""
    bench = one_source(aoa_deg=10, aod_deg=0) | {"transmitters": [{"driver": "sim", "spacing_wavelengths": 0.5}]}
    methods = [{"scheme": "czo", "t1": 1}, {"scheme": "ocs", "estimator": lambda readings: 10}, {"scheme": "ocs"}]
    ours, theirs, whole = study({"preset": bench, "methods": methods, "trials": 200})
    assert [row["guessed_rate"] for row in (ours, theirs, whole)] == [1, 1, 0] and "blind guess" in caplog.text
    # Sines drawn evenly out to 60 degrees are 0.433 from 0 on average.
    assert ours["mean_error"] == pytest.approx(theirs["mean_error"], abs=1e-3) == pytest.approx(0.433, abs=0.05)
    assert whole["mean_error"] < 0.05


def test_a_departure_that_the_bench_cannot_show_is_scored_for_no_one():
    bench = one_source() | {"transmitters": [{"driver": "phaser-out"}], "coherence": "slot"}
    rows = study({"preset": bench, "methods": [{"scheme": "ia"}, {"scheme": "czo"}], "trials": 20})
    assert all(row["aod_rms_deg"] is None and row["guessed_rate"] == 0 and row["mean_error"] < 0.01 for row in rows)


@pytest.mark.long
def test_an_impossible_point_is_skipped_with_its_reason(testbed):
    given = {"preset": "phaser", "methods": [{"scheme": "ia"}, {"scheme": "szo"}], "slots": [4, 7], "trials": 5}
    result = testbed("study", save("s.yaml", given), "--json", "--out", "out", "--workers", 1)
    assert [(row["method"], row["captures"], row["trials"]) for row in result.lines] == [
        ("ia, ml", 4, 5), ("ia, ml", None, 0), ("szo, ml", None, 0), ("szo, ml", 7, 5),
    ]  # fmt: skip
    assert "at most 4" in result.lines[1]["skipped"] and "needs 7 slots" in result.err
    assert result.lines[0].keys() == result.lines[1].keys() and "skipped" in testbed("study", "s.yaml").out


def test_every_capture_is_counted_and_drawn(here):
    czo = {"scheme": "czo", "estimator": "trichotomy"}
    rows = study({"preset": "phaser", "methods": [czo], "slots": [2, 4], "trials": 5}, out="s")
    assert [row["captures"] for row in rows] == [5, 9]
    for source in ("s", rows):
        assert figures(source)["comparison"].axes[0].lines[0].get_xdata().tolist() == [5, 9]
    (row,) = study({"preset": {"transmitters": [{"driver": "phaser-out"}]}, "methods": [czo], "trials": 5})
    assert row["captures"] == 2 * 4 + 1  # a run repeats one slot, to check the phase


def test_a_wrap_at_endfire_takes_the_shorter_way():
    def given(view_deg):
        method = {"scheme": "czo", "estimator": lambda readings: -88, "field_of_view_deg": view_deg}
        return {"preset": one_source(aoa_deg=89), "methods": [method], "trials": 2}

    assert study(given([-90, 90]))[0]["aoa_rms_deg"] == pytest.approx(3, abs=0.01)
    assert study(given([-60, 60]))[0]["aoa_rms_deg"] == pytest.approx(177, abs=0.01)


@pytest.mark.parametrize("measured", [False, True])
def test_gain_loss_is_the_array_factor(measured):
    bench = one_source(aoa_deg=0)
    given = {"preset": bench, "methods": [{"scheme": "czo", "estimator": lambda readings: 7.0}], "trials": 3}
    (row,) = study(given, bench=bench if measured else None)
    half_step = np.pi / 2 * np.sin(np.radians(7))
    assert row["gain_loss_db"] == pytest.approx(-20 * np.log10(np.sin(8 * half_step) / 8 / np.sin(half_step)), abs=0.1)


@pytest.mark.parametrize("measured", [False, True])
def test_two_users_on_two_subarrays_have_the_rate_of_four_elements_each(measured):
    """Each stands in a null of the other's beam. Their frequencies share a capture."""
    transmitters = [{"driver": "external", "frequency_hz": 10.4e9 + offset} for offset in (0, 3e6)]
    bench = {"receiver": IDEAL, "transmitters": transmitters, "scene": {"snr_db": 50}}
    bench["scene"]["sources"] = [{"aoa_deg": 0}, {"aoa_deg": 30}]
    given = {"preset": bench, "methods": [{"scheme": "ia"}], "snr_db": 30, "trials": 3}
    (row,) = study(given, bench=bench if measured else None)
    assert row["sum_rate"] == pytest.approx(2 * np.log2(1 + 4 * 1000), abs=0.2)


@pytest.mark.long
def test_a_report_of_a_study_in_every_format(testbed, here):
    methods = [{"scheme": "czo", "name": "<b>$mine"}, {"scheme": "szo", "max_slots": 2}]
    study({"preset": "phaser", "methods": methods, "trials": 5}, out="s")
    for suffix, start in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
        assert testbed("report", "s", "--out", "s.html", "--plots", "p", "--plot-format", suffix).status == 0
        assert (here / f"p/comparison.{suffix}").read_bytes().startswith(start)
    page = (here / "s.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$mine" in page and "needs 7 slots" in page and "Bench: phaser, simulated." in page
    assert testbed("report", "s", "s", "--out", "s.html").refused("its folder alone")
    (here / "s/results.json").write_text('{"results": []}')
    assert testbed("report", "s", "--out", "s.html").refused("damaged")
    (here / "s/results.json").unlink()
    assert testbed("report", "s", "--out", "s.html").refused("not finished")
