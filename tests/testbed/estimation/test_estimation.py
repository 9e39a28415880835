"""The estimators on readings made here, from the model's equation, with none of the simulator's code."""

import numpy as np
import pytest

from phaser_testbed.core.aperture import Aperture, span_of
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import one_path
from phaser_testbed.estimation.least_squares import cramer_rao, merge_slots, refine, whiten
from phaser_testbed.estimation.ml import detect
from phaser_testbed.estimation.registry import estimate
from support import gaussian, rms, steering

COHERENCES = ["full", "slot", "power"]
RX, TX = Aperture(12, 0.48, span_of((-60, 60))), Aperture(4, 0.5, span_of((-60, 60)))


def beams(rng, slots=24, chains=2):
    return np.exp(2j * np.pi * rng.random((slots, chains, 12))), np.exp(2j * np.pi * rng.random((slots, 4))) / 2


def clean(w, f, aoa_deg, aod_deg):
    return (w @ steering(12, aoa_deg, 0.48)) * (f @ steering(4, aod_deg).conj())[:, None]


def pilots(rng, w, f, signal, coherence, noise, trials=1, told=True):
    r = signal + np.einsum("scn,tsn->tsc", w, gaussian(rng, trials, len(w), 12)) * np.sqrt(noise)
    if coherence != "full":
        r = r * np.exp(2j * np.pi * rng.random((trials, len(w), 1)))
    level = np.full(trials, noise) if told else None
    return UserReadings(w[None], f[None], np.abs(r) if coherence == "power" else r, coherence, RX, TX, level)


def degrees(sines):
    return np.degrees(np.arcsin(sines))


@pytest.mark.parametrize("coherence", COHERENCES)
@pytest.mark.parametrize("angles", [(17.3, -41.9), (-58.1, 3.3)])
def test_ml_finds_angles_off_any_grid(coherence, angles):
    rng = np.random.default_rng(1)
    w, f = beams(rng)
    found = estimate(pilots(rng, w, f, (3 - 2j) * clean(w, f, *angles), coherence, 1e-10))
    assert degrees([found.arrival.sine[0, 0], found.departure.sine[0, 0]]) == pytest.approx(angles, abs=2e-3)
    assert not (found.no_signal | found.ambiguous | found.poor_fit).any()


@pytest.mark.parametrize("coherence", COHERENCES)
def test_the_bound_against_a_numerical_fisher_matrix(coherence):
    w, f = beams(np.random.default_rng(2), 6)
    free = {
        "full": np.zeros((6, 2), int),
        "slot": np.arange(6).repeat(2).reshape(6, 2),
        "power": np.arange(12).reshape(6, 2),
    }
    covariance = 0.1 * w @ w.conj().swapaxes(1, 2) * (np.eye(2) if coherence == "power" else 1)

    def mean(p):
        return p[2] * np.exp(1j * p[3:])[free[coherence]] * clean(w, f, *degrees(p[:2]))

    truth = np.array([0.3, -0.2, 1.5, *np.zeros(free[coherence].max() + 1)])
    slopes = np.array([(mean(truth + step) - mean(truth - step)) / 2e-6 for step in 1e-6 * np.eye(len(truth))])
    fisher = 2 * np.einsum("isc,scd,jsd->ij", slopes.conj(), np.linalg.inv(covariance), slopes).real
    given = UserReadings(w[None], f[None], mean(truth)[None], coherence, RX, TX)
    bound = cramer_rao(given, truth[:1], truth[1:2], np.array([1.5 + 0j]), np.array([0.1]))[0]
    assert bound == pytest.approx(np.sqrt(np.linalg.inv(fisher).diagonal()[:2]), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("coherence", COHERENCES)
@pytest.mark.parametrize("told", [True, False])
def test_standard_deviations_are_honest(coherence, told):
    rng = np.random.default_rng(3)
    w, f = beams(rng)
    # Each trial has a misfit as docs/estimator.md describes it, of a size and shape that the estimator is not told.
    size, share = np.exp(rng.uniform(*np.log([0.02, 0.2]), (600, 1))), rng.choice([0.1, 0.9], (600, 1))

    def disturbed(elements, angle_deg, spacing):
        offsets = rng.laplace(0, 0.15, (600, 20, 1))
        echoes = gaussian(rng, 600, 20, 1) * np.exp(-2j * np.pi * spacing * offsets * np.arange(elements))
        misfit = np.sqrt(share / 20) * echoes.sum(axis=1) + np.sqrt(1 - share) * gaussian(rng, 600, elements)
        return steering(elements, angle_deg, spacing) * (1 + size * misfit)

    a, b = disturbed(12, 25, 0.48), disturbed(4, 10, 0.5)
    signal = np.einsum("scn,tn,sm,tm->tsc", w, a, f, b.conj())
    found = estimate(pilots(rng, w, f, signal, coherence, 0.01, 600, told))
    for sines, stds, truth in (
        (found.arrival.sine, found.arrival.std, 25),
        (found.departure.sine, found.departure.std, 10),
    ):
        assert 0.8 < rms((sines - np.sin(np.radians(truth))) / stds) < 1.15
    without_misfit = estimate(pilots(rng, w, f, clean(w, f, 25, 10), coherence, 0.01, 50, told))
    assert 10 * np.log10(np.median(without_misfit.snr)) == pytest.approx(20, abs=1)


def test_whitening_reaches_the_bound_when_a_slots_rows_are_alike():
    rng = np.random.default_rng(4)
    w, f = beams(rng, 8)
    w[:, 1] = w[:, 0] + 0.15 * w[:, 1]
    given = pilots(rng, w, f, clean(w, f, 25, 10), "full", 0.01, 600)
    sines = np.sin(np.radians([[25], [10]]))
    bound = cramer_rao(given.take(slice(1)), *sines, np.ones(1, complex), np.array([0.01]))[0, 0]
    assert rms(estimate(given).arrival.sine - sines[0]) < 1.1 * bound


@pytest.mark.parametrize("coherence", COHERENCES)
def test_missing_readings_are_left_out_and_trials_are_independent(coherence):
    rng = np.random.default_rng(5)
    w, f = beams(rng)
    given = pilots(rng, w, f, clean(w, f, -12, 33), coherence, 1e-4, 20)
    given.r[rng.random(given.r.shape) < 0.3] = np.nan
    given.r[-1] = np.nan
    found = estimate(given)
    assert found.no_signal.tolist() == [False] * 19 + [True]
    assert degrees(found.arrival.sine[:-1, 0]) == pytest.approx(-12, abs=0.1)
    assert estimate(given.take(slice(7, 8))).arrival.sine[0] == pytest.approx(found.arrival.sine[7], abs=1e-5)


@pytest.mark.parametrize("coherence", COHERENCES)
@pytest.mark.parametrize("told", [True, False])
def test_noise_alone_has_no_angle(coherence, told):
    rng = np.random.default_rng(6)
    w, f = beams(rng, 8)
    noise = pilots(rng, w, f, 0, coherence, 1, 1000, told)
    white = merge_slots(whiten(noise))
    found = detect(white, one_path(white).best().cost)  # without the posterior, which takes no part in it
    assert np.array_equal(estimate(noise.take(slice(0, 10))).no_signal, found.no_signal[:10])
    # Sixteen magnitudes cannot tell noise from a source unless the noise is stated.
    assert (found.no_signal if told or coherence != "power" else found.too_few_readings).mean() >= 0.99


@pytest.mark.parametrize("coherence", ["full", "slot"])
def test_an_echo_is_a_path_and_not_a_bias(coherence):
    rng = np.random.default_rng(7)
    w, f = beams(rng)
    found = estimate(
        pilots(rng, w, f, clean(w, f, 5, 10) + 0.5j * clean(w, f, 30, -20), coherence, 1e-3, 50), max_paths=3
    )
    assert degrees(found.arrival.sine[:, :2]) == pytest.approx(np.tile([5, 30], (50, 1)), abs=0.3)
    assert degrees(found.departure.sine[:, :2]) == pytest.approx(np.tile([10, -20], (50, 1)), abs=0.7)
    assert np.abs(found.gain[:, 1] / found.gain[:, 0]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("false_alarm", [0.01, 0.1])
def test_paths_that_are_not_there_stay_under_the_false_alarm_rate_and_weak_ones_are_found(false_alarm):
    rng = np.random.default_rng(8)
    w, f = beams(rng)

    def second_paths(echo):
        given = pilots(rng, w, f, clean(w, f, 5, 10) + echo * clean(w, f, 40, -20), "full", 0.01, 500, told=False)
        return np.isfinite(estimate(given, "ml", 2, false_alarm).arrival.sine[:, 1:]).sum() / 500

    assert second_paths(0) <= false_alarm and second_paths(0.15) > 0.95


def test_twins_are_ambiguous_and_a_wrong_array_fits_poorly():
    rng = np.random.default_rng(9)
    w, f = beams(rng)
    sparse = w * (np.arange(12) % 3 == 0)
    assert estimate(pilots(rng, sparse, f, clean(sparse, f, 5, 10), "full", 1e-3)).ambiguous.all()
    scrambled = clean(w[..., rng.permutation(12)], f, 30, 10)
    assert estimate(pilots(rng, w, f, scrambled, "full", 1e-3)).poor_fit.all()


def test_a_source_out_of_view_is_flagged():
    rng = np.random.default_rng(10)
    w, f = beams(rng)
    found = estimate(pilots(rng, w, f, clean(w, f, 80, 10), "slot", 1e-3), max_paths=3)
    assert found.poor_fit[0] and degrees(found.arrival.sine[0, 0]) == pytest.approx(80, abs=1)


@pytest.mark.parametrize(("noise_amplitude", "share"), [(0.01, 0.14), (0.3, 0.14), (1.0, 0.2)])
def test_the_fit_stops_within_a_small_share_of_a_deviation_of_its_optimum(noise_amplitude, share):
    """The optimum is the highest point of a fine grid of matched filters."""
    rng, trials, sines = np.random.default_rng(3), 200, np.linspace(0.1, 0.5, 40001)
    waves = np.exp(-1j * np.pi * np.outer(sines, np.arange(8)))
    r = waves[len(sines) // 2] + noise_amplitude * gaussian(rng, trials, 8)
    best = sines[np.abs(r @ waves.conj().T).argmax(axis=1)]
    readings = UserReadings(np.eye(8)[None, None] + 0j, np.ones((1, 1, 1)), r[:, None], "full", Aperture(8))
    start = best[:, None] + rng.uniform(-1, 1, (trials, 1)) / 24  # a coarse grid's point is within a sixth of a beam
    fit = refine(whiten(readings), start, 0 * start, np.ones(start.shape, complex))
    deviation = noise_amplitude / np.pi / np.sqrt(2 * 42)  # 42 is the sum of the squared distances from the middle
    assert np.quantile(np.abs(fit.arrival[:, 0] - best), 0.95) < share * deviation
