"""Short forms of the benchmarks' cases, with the same targets."""

from functools import partial

import numpy as np
import pytest

import accuracy
import error_bars
import plain_fit
from phaser_testbed.tools.study.simulated import run_chunk
from phaser_testbed.tools.study.spec import Study, points_of
from support import measure, rms

pytestmark = pytest.mark.long


@pytest.mark.parametrize("case", ["noise_alone", "two_sources"])
def test_targets_are_met(case, tmp_path, monkeypatch):
    monkeypatch.setattr(accuracy, "simulate", partial(accuracy.simulate, seeds=accuracy.SEEDS[:3]))
    results = list(getattr(accuracy, case)(tmp_path))
    assert results and [str(result) for result in results if not result.met] == []


@pytest.mark.parametrize(("method", "limit"), [(0, 0.0027), (1, 0.005), (2, 0.001)])
def test_the_papers_system(method, limit, tmp_path):
    (row,) = accuracy.study("paper", tmp_path, method, trials=300)
    assert row["mean_error"] <= limit


@pytest.mark.parametrize(("method", "limit_deg"), [(0, 0.5), (1, 0.35), (2, 0.25)])
def test_the_simulated_phaser(method, limit_deg, tmp_path):
    weak, strong = accuracy.study("phaser", tmp_path, method)
    assert weak["silent_miss_rate"] < 0.005 and strong["aoa_rms_deg"] <= limit_deg


@pytest.mark.parametrize("name", accuracy.TRANSMITTERS)
def test_an_emulated_transmitter(libiio, name, tmp_path):
    assert [str(result) for result in accuracy.emulated_transmitter(tmp_path, name, boards=2) if not result.met] == []


def test_ia_from_samples_has_honest_deviations():
    fixes = accuracy.simulate(
        {"scheme": "ia", "unitary": "random"}, {"sources": [accuracy.RANDOM]}, 10, range(5200, 5240)
    )
    errors = accuracy.errors_of(fixes)
    assert rms(errors) <= 0.5 and accuracy.honest("", errors, [fix.users[0] for fix in fixes]).met


def test_designed_ia_from_samples_is_never_too_sure():
    """Its error bar is too wide in free space, as docs/figures.md reports."""
    fixes = accuracy.simulate({"scheme": "ia"}, {"sources": [accuracy.RANDOM]}, 10, range(5200, 5215))
    errors, deviations = accuracy.errors_of(fixes), np.array([fix.users[0].aoa_std_deg for fix in fixes])
    assert rms(errors) <= 0.5 and np.mean(errors <= 2 * deviations) >= 0.9


@pytest.mark.parametrize("scheme", ["ia", "szo", "czo"])
def test_trichotomy_on_the_emulator(libiio, here, scheme):
    with accuracy.calibrated_emulator(here, 5200, {"driver": "external", "frequency_hz": 10.4e9}) as (emulator, bench):
        rows = accuracy.over_libiio(emulator, bench, {"scheme": scheme, "estimator": "trichotomy"}, 15)
    assert np.median([abs(row[1]) for row in rows]) <= 2


@pytest.mark.parametrize("scheme", ["ia", "optimized", "adaptive"])
def test_a_real_arrays_response_told_only_the_pitch(data, scheme):
    receiver = {"driver": "sim", "spacing_wavelengths": 0.525}
    scene = {"response": data / "talon/response.csv", "within_deg": [-45, 45], "sources": [accuracy.RANDOM]}
    users = measure({"scheme": scheme, "field_of_view_deg": [-50, 50]}, {"receiver": receiver, "scene": scene}, 100)
    assert np.median([abs(user.aoa_error_deg) for user in users]) <= 1


def test_the_office_through_run_and_estimate(data, tmp_path):
    for users in error_bars.in_the_office(tmp_path, {"max_slots": 8}, range(1)):
        found = error_bars.Honesty.of(users, gross_deg=3)
        assert found.coverage >= 85 and found.silent <= 3 and found.flagged <= 15


def test_whole_runs_in_ordinary_rooms():
    users, _ = error_bars.in_rooms({}, "ordinary", range(40), 10)
    found = error_bars.Honesty.of(users)
    assert 88 <= found.coverage <= 98 and found.flagged <= 10  # 400 fixes leave 1.5 % of chance in the coverage
    assert found.median_std_deg <= 2 * found.median_deg and found.echo_db == pytest.approx(-20, abs=2)


def test_a_few_beams_of_real_sweeps_are_heard(data, tmp_path):
    whole, few = (error_bars.few_swept_beams(tmp_path, np.arange(0, 60, step)) for step in (1, 10))
    assert np.median([abs(mine.aoa_deg - theirs.aoa_deg) for mine, theirs in zip(few, whole, strict=True)]) < 1


@pytest.mark.parametrize("name", ["qca", "talon", "ble-rooms"])
@pytest.mark.parametrize(("snr_db", "stated"), [(120, False), (20, True)])
def test_ml_is_no_worse_than_a_plain_fit(data, tmp_path, name, snr_db, stated):
    excess, ratio = plain_fit.compare(tmp_path, plain_fit.real(name), (6, 2, "slot"), snr_db, stated, trials=400)
    assert excess <= 1 and ratio <= 1.05


def test_the_error_bar_holds_on_the_bluetooth_anchor_that_set_no_prior(data, tmp_path):
    found = error_bars.bluetooth_rows(tmp_path, "6")
    assert found.coverage >= 88 and found.silent <= 3 and found.flagged <= 40


@pytest.mark.parametrize(("chunk", "trial"), [(3, 150), (10, 4)])
def test_more_captures_do_not_put_a_faint_path_first(chunk, trial):
    """In these rooms a fit of two paths begins with the wrong one as the stronger."""
    asked = {"preset": "phaser", "room": "ordinary", "methods": [{"max_slots": 16}], "snr_db": 20, "seed": 5200}
    (point,) = points_of(Study.model_validate(asked))
    assert abs(run_chunk(point, 5200, chunk, 250)["aoa_error_deg"][trial, 0]) < 1
