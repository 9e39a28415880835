"""The error bar where the misfit's size is unknown. Channels are made here, with none of the simulator's code."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from phaser_testbed.core.aperture import Aperture, span_of
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.probabilities import MISFIT_BANDS_DB, PRIORS
from phaser_testbed.estimation.registry import estimate
from phaser_testbed.estimation.sizes import echo_shapes
from support import gaussian, steering

pytestmark = pytest.mark.long

RX = Aperture(8, 0.5, span_of((-60, 60)))
SUBARRAYS = np.repeat(np.eye(2), 4, axis=1)


def waves(elements, angles_deg):
    return np.array([steering(elements, angle) for angle in angles_deg])


def read(rng, fields, slots, coherence="slot", snr_db=30, scatter_db=0):
    """Return a Phaser's readings of (trials, elements) fields through random beams."""
    w = SUBARRAYS * np.exp(2j * np.pi * rng.random((slots, 2, 8)))
    shape, noise = (len(fields), slots, 1), 10 ** (-snr_db / 10)
    source = 10 ** (scatter_db * rng.standard_normal(shape) / 20)
    if coherence != "full":
        source = source * np.exp(2j * np.pi * rng.random(shape))
    r = np.einsum("scn,tsn->tsc", w, source * fields[:, None] + np.sqrt(noise) * gaussian(rng, len(fields), slots, 8))
    r = np.abs(r) if coherence == "power" else r
    return UserReadings(w[None], np.ones((1, slots, 1)), r, coherence, RX, noise=np.full(len(fields), noise))


def in_a_room(rng, misfit_db, trials=300):
    angles_deg = rng.uniform(-55, 55, trials)
    return np.sin(np.radians(angles_deg)), waves(8, angles_deg) + 10 ** (misfit_db / 20) * gaussian(rng, trials, 8)


def coverage(direction, truth):
    return np.mean(np.abs(direction.sine[:, 0] - truth) <= 2 * direction.std[:, 0])


@pytest.mark.parametrize(("coherence", "slots"), [("full", 4), ("slot", 6), ("slot", 24), ("power", 24)])
@pytest.mark.parametrize("misfit_db", [-26, -14])
def test_the_error_bar_and_echo_level_follow_a_misfit_that_they_are_not_told(coherence, slots, misfit_db):
    rng = np.random.default_rng(1)
    truth, fields = in_a_room(rng, misfit_db)
    found = estimate(read(rng, fields, slots, coherence), max_paths=3)
    assert 0.9 <= coverage(found.arrival, truth) <= 0.99
    assert 0.9 <= np.mean((found.arrival.low < truth) & (truth < found.arrival.high)) <= 0.99
    assert 10 * np.log10(np.median(found.echo)) == pytest.approx(misfit_db, abs=2)
    assert found.flagged.mean() < 0.05 and np.isfinite(found.arrival.sine[:, 1:]).sum() <= 6


@pytest.mark.parametrize("slots", [4, 12])
def test_diffuse_echoes_pass_for_a_path_less_often_than_allowed(slots):
    rng = np.random.default_rng(11)
    found = estimate(read(rng, in_a_room(rng, -14, 1000)[1], slots), max_paths=2, false_alarm=0.02)
    assert np.isfinite(found.arrival.sine[:, 1:]).sum() <= 20


def test_more_slots_reach_the_best_plane_wave_and_do_not_shrink_the_error_bar_past_it():
    rng = np.random.default_rng(2)
    _, fields = in_a_room(rng, -14)
    some, many = (estimate(read(rng, fields, slots)).arrival for slots in (12, 96))
    assert np.median(many.std / some.std) == pytest.approx(1, abs=0.1)
    grid_deg = np.arange(-60, 60, 0.02)
    best = np.sin(np.radians(grid_deg[np.abs(fields.conj() @ waves(8, grid_deg).T).argmax(axis=1)]))
    assert np.median(np.abs(many.sine[:, 0] - best) / many.std[:, 0]) < 0.2


def test_slot_phases_are_found_among_strong_echoes():
    """With echoes 4 dB down the path alone misleads about a weak slot's phase, and a wrong lobe can then win."""
    rng = np.random.default_rng(3)
    _, fields = in_a_room(rng, -4, 200)
    free, known = (estimate(read(np.random.default_rng(4), fields, 12, each)) for each in ("slot", "full"))
    clear = ~known.flagged
    assert clear.sum() > 100 and np.abs(free.arrival.sine - known.arrival.sine)[clear].max() < 0.03


def test_the_posterior_against_a_plain_sum_over_every_unknown():
    """A full-coherence fix from 4 elements, where a Gaussian density can be summed on a grid with no approximation."""
    rng, noise, lags = np.random.default_rng(5), 1e-3, np.arange(4)[:, None] - np.arange(4)
    field = steering(4, 20) + 0.1 * gaussian(rng, 4)
    sines, sizes = np.sin(np.radians(20)) + np.linspace(-0.25, 0.25, 101), np.geomspace(4e-4 * 1.2, 3, 25)
    gains = (np.linspace(0.5, 1.5, 31)[:, None] * np.exp(1j * np.linspace(-0.5, 0.5, 31))).ravel()
    centred = np.exp(-1j * np.pi * np.outer(sines, np.arange(4) - 1.5))
    field = field * np.sign(np.vdot(field, centred[50]))
    residuals = field * centred.conj()[:, None] / gains[:, None] - 1
    density = 0
    for share, shared, excess in ((c, s, e) for c in (0, 0.9) for s in sizes for e in np.geomspace(1.4e-4, 0.05, 9)):
        covariance = shared * ((1 - share) * np.eye(4) + share / (1 + (0.58 / 2 * np.pi * lags) ** 2))
        normal = multivariate_normal(cov=(covariance + (noise + excess) * np.eye(4)) / 2)
        band = np.searchsorted(MISFIT_BANDS_DB, 10 * np.log10(shared)) - 1
        odds = PRIORS["room"].clustered if share else PRIORS["room"].spread
        prior = odds[band] / np.diff(MISFIT_BANDS_DB)[band] / (1 + excess / 3e-3)
        density += prior * (normal.pdf(residuals.real) * normal.pdf(residuals.imag) / np.abs(gains) ** 9).sum(axis=1)
    mean = np.average(sines, weights=density)
    std = np.sqrt(np.average((sines - mean) ** 2, weights=density))
    given = UserReadings(
        np.eye(4)[None, None], np.ones((1, 1, 1)), field[None, None], "full", Aperture(4), noise=np.array([noise])
    )
    found = estimate(given).arrival
    assert found.sine[0, 0] == pytest.approx(mean, abs=std / 10) and found.std[0, 0] == pytest.approx(std, rel=0.1)


def test_element_errors_at_the_transmitter_widen_the_departure_bar():
    rng, trials, slots = np.random.default_rng(6), 300, 32
    w, f = np.exp(2j * np.pi * rng.random((slots, 2, 8))), np.exp(2j * np.pi * rng.random((slots, 8))) / np.sqrt(8)
    (arrival, a), (departure, b) = in_a_room(rng, -18, trials), in_a_room(rng, -18, trials)
    r = np.einsum("scn,tsn->tsc", w, a[:, None] * (b.conj() @ f.T)[..., None] + 0.03 * gaussian(rng, trials, slots, 8))
    found = estimate(UserReadings(w[None], f[None], r, "full", RX, RX, np.full(trials, 9e-4)), max_paths=3)
    assert 0.9 <= coverage(found.arrival, arrival) <= 0.99 and 0.9 <= coverage(found.departure, departure) <= 0.99
    assert not found.flagged.any() and np.isfinite(found.arrival.sine[:, 1:]).sum() <= 6


@pytest.mark.parametrize(("coherence", "slots"), [("full", 6), ("slot", 6), ("power", 16)])
def test_a_level_that_changes_is_neither_a_flag_nor_an_echo(coherence, slots):
    rng = np.random.default_rng(7)
    truth, fields = in_a_room(rng, -26)
    found = estimate(read(rng, fields, slots, coherence, scatter_db=2), max_paths=3)
    assert found.flagged.mean() < 0.03 and 0.9 <= coverage(found.arrival, truth) <= 0.995
    assert 10 * np.log10(np.median(found.echo)) < -20


def test_four_elements_get_one_path_and_a_flag_when_echoes_rule():
    rng = np.random.default_rng(8)
    fields = steering(4, 50) + gaussian(rng, 400, 4)
    given = UserReadings(
        np.eye(4)[None, None], np.ones((1, 1, 1)), fields[:, None], "full", Aperture(4), noise=np.full(400, 1e-3)
    )
    found = estimate(given, max_paths=3)
    far_off = np.abs(found.arrival.sine[:, 0] - np.sin(np.radians(50))) > 3 * found.arrival.std[:, 0]
    assert found.gain.shape[1] == 1 and found.flagged.mean() > 0.5 and np.mean(far_off & ~found.flagged) < 0.06


def test_an_ambiguous_fix_has_an_interval_that_holds_both_directions():
    every_other = np.eye(8)[None, None, ::2]
    readings = (every_other @ steering(8, 25)).reshape(1, 1, 4)
    found = estimate(UserReadings(every_other, np.ones((1, 1, 1)), readings, "full", RX, noise=np.array([1e-3])))
    sine = np.sin(np.radians(25))
    assert found.ambiguous[0] and found.lobe_probability[0] == pytest.approx(0.5, abs=0.05)
    assert (found.arrival.low[0], found.arrival.high[0]) == pytest.approx((sine - 1, sine), abs=0.02)


def test_a_large_arrays_element_errors_are_no_second_path():
    rng = np.random.default_rng(9)
    w = np.exp(2j * np.pi * rng.random((1, 160, 1, 40)))
    r = (steering(40, 10) + 0.2 * gaussian(rng, 200, 40)) @ w[0, :, 0].T + 0.05 * gaussian(rng, 200, 160)
    found = estimate(UserReadings(w, np.ones((1, 160, 1)), r[..., None], "full", Aperture(40)), max_paths=2)
    assert np.isfinite(found.arrival.sine[:, 1:]).sum() <= 4
    assert coverage(found.arrival, np.sin(np.radians(10))) >= 0.9


def test_the_tilt_that_a_misfit_leaves_against_random_draws():
    rng, (shape,) = np.random.default_rng(10), echo_shapes((RX,))
    errors = 0.01 * (gaussian(rng, 4000, 8) * np.sqrt(shape.powers.mean(axis=0))) @ shape.ripples
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(1e-4, rel=0.05)
    tilts = np.polyfit(-np.pi * np.arange(8), np.angle(1 + errors).T, 1)[0]
    assert tilts.var() == pytest.approx(1e-4 * shape.tilt_variance, rel=0.15)


@pytest.mark.parametrize("slots", [6, 16])
def test_flawless_readings_do_not_favour_a_faint_path_among_huge_echoes(slots):
    """With more readings than elements and no noise, a candidate must gain nothing from being faint."""
    rng = np.random.default_rng(12)
    truth, fields = in_a_room(rng, -12)
    found = estimate(replace(read(rng, fields, slots, snr_db=120), noise=None))
    assert np.abs(found.arrival.sine[:, 0] - truth).max() < 0.06 and found.echo.max() < 0.5
