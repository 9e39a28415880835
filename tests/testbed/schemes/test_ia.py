"""IA's unitary matrix, and what Algorithm 2 makes of it."""

import hashlib

import numpy as np
import pytest

import phaser_testbed as testbed
from phaser_testbed.core.aperture import Aperture, span_of
from phaser_testbed.schemes.unitary import SearchError
from support import PAPER, design, gaussian

IA = {"scheme": "ia", "estimator": "trichotomy"}


def rows_of(bench, **experiment):
    """Return W and F^H as the shifters make them."""
    model, scheme = design(bench, scheme="ia", **experiment)
    rx, tx = scheme.plan.rx, scheme.plan.tx[0]
    w = (rx.digital @ model.rx.applied(rx.codes)).reshape(-1, model.rx.array.elements)
    return w, model.users[0].precoder(tx.codes, tx.digital[:, 0]).conj()


def ripple_db(rows):
    return np.ptp(10 * np.log10(np.sum(np.abs(np.fft.fft(rows, 1024)) ** 2, axis=0)))


@pytest.mark.parametrize("seed", [1, 77, 2**40])
def test_the_papers_headline(seed):
    given = {"methods": [IA], "slots": [64, 100], "trials": 150, "seed": seed}
    fewer, more = testbed.study(given | {"los_gain": "unit"})
    assert fewer["mean_error"] <= 0.005 and more["mean_error"] <= 0.0027


@pytest.mark.long
def test_the_papers_headline_with_fading():
    (row,) = testbed.study({"los_gain": "rayleigh", "methods": [IA], "slots": [100], "trials": 1500})
    assert row["mean_error"] <= 0.025 and row["median_error"] <= 0.003


def test_the_papers_own_example_loses_lobes():
    given = {"los_gain": "unit", "methods": [IA | {"unitary": "random"}], "slots": [100], "trials": 50}
    assert testbed.study(given)[0]["outlier_rate"] > 0.1


@pytest.mark.parametrize("seed", [1, 77])
def test_a_phaser_with_algorithm_2(seed):
    (row,) = testbed.study(
        {"preset": "phaser", "methods": [IA | {"t2": 4}], "snr_db": 20, "trials": 4000, "seed": seed}
    )
    assert row["aoa_rms_deg"] <= 0.5


def test_designed_rows_are_orthonormal_and_their_gain_is_flat():
    for designed, random in zip(*(rows_of(PAPER, t1=5, t2=5, unitary=u) for u in ("designed", "random")), strict=True):
        unit = designed / np.linalg.norm(designed, axis=1, keepdims=True)
        assert np.abs(unit @ unit.conj().T - np.eye(len(unit))).max() < 0.15
        assert ripple_db(designed) < 2 < ripple_db(random) - 1


def test_a_phasers_eight_rows_make_the_identity():
    w, _ = rows_of(None)
    assert w.conj().T @ w * 2 == pytest.approx(np.eye(8), abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("bench", "experiment", "digest"),
    [
        (None, {}, "e4a9755d3075"),
        (None, {"estimator": "trichotomy"}, "bcb2e7bd443c"),
        (PAPER, {"t1": 5, "t2": 5, "seed": 4}, "904ecb34bf99"),
        ({"transmitters": [{"driver": "sim"}]}, {}, "ff4a1d7759fb"),
    ],
)
def test_random_gives_the_beams_of_release_0_2(bench, experiment, digest):
    plan = design(bench, scheme="ia", unitary="random", **experiment)[1].plan
    assert hashlib.sha256(b"".join(beams.codes.tobytes() for beams in (plan.rx, *plan.tx))).hexdigest()[:12] == digest


def test_the_search_errors_gradient_against_finite_differences():
    rng = np.random.default_rng(1)
    error = SearchError(Aperture(12, 0.48, span_of((-50, 40))))
    w, turn = np.sign(gaussian(rng, 3, 2, 12)), rng.standard_normal((3, 2, 12))
    slope = (error(w * np.exp(1e-6j * turn))[0] - error(w * np.exp(-1e-6j * turn))[0]) / 2e-6
    assert 2 * np.vdot(error(w)[1], 1j * turn * w).real == pytest.approx(slope, rel=1e-4)


@pytest.mark.long
def test_another_array_is_designed_once_with_its_progress_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PHASER_TESTBED_CACHE", str(tmp_path))
    monkeypatch.setattr("phaser_testbed.run.progress._QUIET_S", 0)
    bench = {"receiver": PAPER["receiver"] | {"elements": 10, "rf_chains": 2}}
    bench["transmitters"] = [{"driver": "sim", "elements": 1}]
    w, _ = rows_of(bench, t2=3)
    assert ripple_db(w) < 2 and "Designing IA's combiners, once: 32 of 32" in capsys.readouterr().err
    rows_of(bench, t2=3, seed=9)
    assert capsys.readouterr().err == ""


def test_the_usual_designs_need_no_search(monkeypatch):
    monkeypatch.setattr("phaser_testbed.schemes.unitary.SearchError", None)
    monkeypatch.setattr("phaser_testbed.formats.design_cache.cache_folder", None)
    for driver in ("external", "phaser-out", "sim"):
        design({"transmitters": [{"driver": driver, "frequency_hz": 10.525e9}]}, scheme="ia")
    design({"transmitters": [{"driver": "external"}]}, scheme="ia")
