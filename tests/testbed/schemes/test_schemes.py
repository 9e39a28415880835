import numpy as np
import pytest

from phaser_testbed import InputError, Session
from phaser_testbed.core.aperture import Aperture, span_of
from phaser_testbed.estimation.trichotomy import K
from phaser_testbed.schemes.baselines import joint_codewords, least_squares_codewords
from phaser_testbed.schemes.ia import algorithm_1, random_unitary
from phaser_testbed.schemes.registry import unaided_schemes
from phaser_testbed.schemes.risk import Risk
from phaser_testbed.schemes.szo import integration_codewords
from support import PAPER, design, gaussian, measure, rms, save, scene


def ideal_bench(receiver=None, transmitter=None, users=1, **source):
    return {
        "receiver": {"driver": "sim", "preset": "paper", "bits": 16, **(receiver or {})},
        "transmitters": [{"driver": "sim", "bits": 16, **(transmitter or {})}] * users,
        "scene": {"channel": "direct", "snr_db": 110, "sources": [source] * users},
    }


def spatial_error(found_deg, error_deg):
    """At half-wave spacing the two ends of endfire are one direction."""
    return abs((np.sin(np.radians(found_deg)) - np.sin(np.radians(found_deg - error_deg)) + 1) % 2 - 1)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["czo", "szo"])
def test_without_noise_trichotomy_is_within_two_over_k(scheme):
    angles = [-90, 90, -89, 88, 0, 30, -30, *np.linspace(-87, 87, 23).tolist()]
    users = measure({"scheme": scheme, "estimator": "trichotomy"}, ideal_bench(aoa_deg=angles, aod_deg=angles), 200)
    assert {-90, 90, 0} <= {round(user.aoa_deg - user.aoa_error_deg) for user in users}
    assert max(spatial_error(user.aoa_deg, user.aoa_error_deg) for user in users) <= 2 / K
    assert max(spatial_error(user.aod_deg, user.aod_error_deg) for user in users) <= 2 / K


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["ia", "czo", "szo"])
@pytest.mark.parametrize(
    ("receiver", "transmitter", "users"),
    [
        ({"elements": 12, "rf_chains": 3}, {"elements": 6, "rf_chains": 2}, 3),
        ({"elements": 20, "rf_chains": 2, "connection": "subarray"}, {"elements": 5}, 1),
        ({"elements": 7, "rf_chains": 1}, {"elements": 1}, 2),
    ],
)
def test_the_papers_schemes_at_any_size(scheme, receiver, transmitter, users):
    with Session(
        {"scheme": scheme}, bench=ideal_bench(receiver, transmitter, users, aoa_deg=-23, aod_deg=37)
    ) as session:
        found = session.measure().users
    assert [user.aoa_deg for user in found] == pytest.approx([-23] * users, abs=0.01)
    assert [user.aod_deg for user in found] == pytest.approx(
        [37 if transmitter["elements"] > 1 else None] * users, abs=0.01
    )


def test_algorithm_1_approaches_its_target_on_the_phase_grid():
    rng = np.random.default_rng(0)
    target = random_unitary(64, rng)[:4]
    digital, analog, trace, _ = algorithm_1(target, np.ones((4, 64), bool), 6, rng)
    assert np.allclose(analog**64, 1) and trace[-1] < 1e-3 <= trace[:-1].min()
    assert np.allclose(digital @ digital.conj().T / np.linalg.norm(digital) ** 2, np.eye(4) / 4)
    assert abs(np.vdot(digital @ analog, target)) / 2 > 0.85  # phases alone keep 0.886 of a Gaussian; chance, 0.06


def test_ia_on_subarrays_is_block_diagonal():
    model, scheme = design(scheme="ia")
    w = model.rx.applied(scheme.plan.rx.codes)
    assert np.array_equal(np.abs(w).round(6), np.tile(np.kron(np.eye(2), np.ones(4)), (4, 1, 1)))


def test_slots_have_the_combiner_in_the_outer_loop():
    _, scheme = design(PAPER, scheme="czo", t1=3, t2=2)
    assert scheme.plan.order.tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]]


def test_czo_has_no_off_diagonal():
    model, scheme = design(PAPER, scheme="czo")
    w = model.rx.applied(scheme.plan.rx.codes).reshape(-1, 64)
    assert np.allclose(w.conj().T @ w, np.diag(np.arange(64) < 16))


def test_an_integration_codeword_is_the_integral_of_the_steering_vector():
    cell = -0.5 + 0.5 * (np.arange(20_000) + 0.5) / 20_000
    integral = np.exp(1j * np.pi * np.outer(cell, np.arange(16))).mean(axis=0)
    assert integration_codewords(16, 2)[1] == pytest.approx(integral, abs=1e-6)


@pytest.mark.parametrize(
    ("codewords", "share"),
    [
        (integration_codewords(64, 2), 0.75),
        (integration_codewords(64, 2, centred=True), 0.99),
        (least_squares_codewords(64, 2), 0.75),
        (joint_codewords(64, 2), 0.95),
    ],
)
def test_each_codewords_energy_is_in_its_own_cell(codewords, share):
    waves = np.exp(-1j * np.pi * np.outer(np.arange(64), np.linspace(-1, 1, 4000, endpoint=False)))
    energy = (np.abs(codewords @ waves) ** 2).reshape(4, 4, -1).sum(axis=2)
    assert energy.diagonal() / energy.sum(axis=1) == pytest.approx(share, abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("scheme", unaided_schemes())
def test_every_scheme_runs_on_a_phaser(scheme):
    coarse = {"ecs": 9, "hmc": 4, "joint": 4}
    users = measure({"scheme": scheme}, {"scene": {"snr_db": 30, "sources": [{"aoa_deg": [-40, 11, 33]}]}}, 9)
    assert np.median([abs(user.aoa_error_deg) for user in users]) < coarse.get(scheme, 1.5)
    assert all(abs(user.aoa_error_deg) < 4 * user.aoa_std_deg or user.flags for user in users)


@pytest.mark.parametrize("coherence", ["full", "slot", "power"])
def test_the_design_costs_gradient_against_finite_differences(coherence):
    rng = np.random.default_rng(1)
    risk, w, change = Risk(Aperture(8, 0.48, span_of((-40, 40))), coherence), *gaussian(rng, 2, 6, 2, 8)
    slope = (risk(w + 1e-6 * change)[0] - risk(w - 1e-6 * change)[0]) / 2e-6
    assert 2 * np.vdot(risk(w)[1], change).real == pytest.approx(slope, rel=1e-3)


def test_references_restore_coherence_and_are_counted(testbed):
    experiment = save("e.yaml", {"scheme": "czo", "estimator": "trichotomy"})
    assert "references add 5 captures" in testbed("plan", experiment).out
    assert testbed("run", experiment, "--json").lines[0]["captures"] == 9


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        ({"scheme": "ia", "t2": 5}, "at most 4"),
        ({"scheme": "ia", "t1": 2}, "1 transmit element"),
        ({"scheme": "adaptive", "max_slots": 2}, "at least 3"),
        ({"scheme": "szo", "max_slots": 3}, "needs 7 slots"),
        ({"scheme": "optimized", "max_slots": 5000}, "4096"),
        ({"scheme": "optimized", "t1": 4000, "t2": 4000}, "4096"),
        ({"scheme": "ia", "track": True}, "cannot track"),
        ({"scheme": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"scheme": "table"}, "table: FILE"),
    ],
)
def test_impossible_plans_are_refused(experiment, words):
    with pytest.raises(InputError, match=words):
        design(**experiment)


def test_beams_that_confuse_directions_are_refused():
    with pytest.raises(InputError, match="cannot tell departure angles apart"):
        design(PAPER, scheme="ia", t1=2, t2=3)
    with pytest.raises(InputError, match="cannot tell arrival angles apart"):
        design({"coherence": "power"}, scheme="czo")


def test_grating_lobes_in_view_are_refused():
    with pytest.raises(InputError, match=r"field_of_view_deg: \[-38, 38\]"):
        design({"receiver": {"driver": "sim", "spacing_wavelengths": 0.8}})


@pytest.mark.long
def test_designs_are_cached_and_a_damaged_cache_costs_only_time(tmp_path, monkeypatch):
    def codes():
        return design({"receiver": {"driver": "sim", "elements": 4}}, scheme="optimized")[1].plan.rx.codes.tobytes()

    monkeypatch.setenv("PHASER_TESTBED_CACHE", str(tmp_path))
    first, (file,) = codes(), tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert codes() == first
    monkeypatch.setattr("phaser_testbed.schemes.optimized.Risk", None)
    assert codes() == first


@pytest.mark.long
def test_adaptive_stops_at_a_wanted_deviation():
    bench = {"scene": {"snr_db": 12, "sources": [{"aoa_deg": 0}]}}  # where grazing echoes set no floor

    def fixes(target):
        with Session({"target_std_deg": target, "max_slots": 16}, bench=bench) as session:
            return [session.measure() for _ in range(10)]

    rough, fine, never = map(fixes, (0.9, 0.4, 0.01))
    assert max(fix.captures for fix in rough) < np.median([fix.captures for fix in fine]) < 16
    assert all(fix.users[0].aoa_std_deg <= 0.4 or fix.captures == 16 for fix in fine)
    assert {fix.captures for fix in never} == {16}


@pytest.mark.long
def test_adaptive_stops_when_the_room_is_the_limit(testbed):
    bench = save("b.yaml", {"scene": {"room": "cluttered", "snr_db": 30, "sources": [{"aoa_deg": 40}]}})
    arguments = ("--bench", bench, "--repeat", 10, "--json")
    stopped = testbed("run", save("e.yaml", {"target_std_deg": 0.1}), *arguments, "--out", "r")
    assert all(4 <= fix["captures"] <= 8 and fix["users"][0]["room_limited"] for fix in stopped.lines)
    assert "The room is the limit" in stopped.err and stopped.user["flags"] == []
    assert testbed("estimate", "r", "--json").out == stopped.out
    all_slots = testbed("run", save("e.yaml", {"max_slots": 16}), *arguments)
    assert min(fix["users"][0]["aoa_std_deg"] for fix in all_slots.lines) > 0.1
    reached = testbed("run", save("e.yaml", {"target_std_deg": 3}), *arguments)
    assert not any(fix["users"][0]["room_limited"] for fix in reached.lines) and "limit" not in reached.err


def test_adaptive_serves_four_users_from_shared_slots():
    with Session({"max_slots": 7}, bench=PAPER) as session:
        assert session.measure().captures == 7


@pytest.mark.long
def test_an_echo_is_found_wherever_it_falls():
    bench = scene(aoa_deg="random", reflections=[{"aoa_offset_deg": 25, "gain_db": -6}])
    bench["scene"]["within_deg"] = [-60, 35]
    users = measure({"scheme": "optimized", "max_slots": 8}, bench, 200)
    assert sum(len(user.paths) != 2 for user in users) <= 2
    assert np.median([user.paths[-1].gain_db for user in users]) == pytest.approx(-6, abs=0.3)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["adaptive", "optimized"])
def test_a_source_outside_a_narrow_view_does_not_pass_for_one_inside(scheme):
    users = measure({"scheme": scheme, "field_of_view_deg": [-20, 20]}, scene(aoa_deg="random"), 150)
    assert all(user.flags or abs(user.aoa_error_deg) < 1.5 for user in users)
    assert not any(user.flags for user in users if abs(user.aoa_deg - user.aoa_error_deg) < 20)


@pytest.mark.parametrize("step_deg", [8, 15, 31])
def test_monopulse_notices_a_lost_lock(step_deg):
    users = measure({"scheme": "monopulse", "track": True}, scene(aoa_deg=0, step_deg=step_deg), 30)
    assert max(abs(user.aoa_error_deg) for user in users) < 2.5


@pytest.mark.long
def test_tracking_follows_and_reacquires():
    moving = measure({"track": True}, scene(aoa_deg=-30, step_deg=1), 40)
    assert rms([user.aoa_error_deg for user in moving]) < 0.5
    with Session({"track": True}, bench=scene(aoa_deg=[-45, -15, 15, 16, 44])) as session:
        fixes = [session.measure() for _ in range(150)]
    assert {fix.captures for fix in fixes[1:]} == {1, 5}
    assert max(abs(fix.users[0].aoa_error_deg) for fix in fixes) < 1.5


def test_no_target_of_algorithm_1_is_a_narrow_beam():
    gains = np.abs(np.fft.fft(random_unitary(64, np.random.default_rng(0)), 256)) ** 2
    assert gains.max() < 14  # noise-like rows pass 14 about once in a hundred matrices; a beam has up to 64


TRANSMIT_ARRAY = {"transmitters": [{"driver": "sim"}], "scene": {"snr_db": 35}}


def test_czo_on_a_transmitter_with_its_own_clock_keeps_its_diagonal():
    model, scheme = design(TRANSMIT_ARRAY, scheme="czo", t1=3)
    f = model.users[0].precoder(scheme.plan.tx[0].codes, scheme.plan.tx[0].digital[:, 0]).T
    assert f @ f.conj().T / 5 == pytest.approx(np.diag([1, 1, 1, 0, 0, 0, 0, 0]), abs=0.02)
    assert "5 beams in place of one element at a time" in scheme.plan.notes[0]


@pytest.mark.parametrize(
    "transmitter", [{"driver": "sim"}, {"driver": "sim", "clock": "shared"}, {"driver": "phaser-out"}]
)
@pytest.mark.parametrize(
    "experiment", [{"scheme": "sweep"}, *({"scheme": name, "estimator": "trichotomy"} for name in ("ia", "szo", "czo"))]
)
def test_schemes_find_both_angles_with_any_transmitter(experiment, transmitter):
    sources = [{"aoa_deg": -31, "aod_deg": 24}]
    (user,) = measure(experiment, {"transmitters": [transmitter], "scene": {"snr_db": 35, "sources": sources}})
    assert [user.aoa_deg, user.aod_deg] == pytest.approx([-31, 24], abs=2.5) and not user.flags


def test_a_sweep_serves_users_of_every_kind_within_its_budget():
    transmitters = [{"driver": "sim"}, {"driver": "external", "frequency_hz": 10.4105e9}, {"driver": "sim"}]
    with Session(
        {"scheme": "sweep", "max_slots": 100}, bench=TRANSMIT_ARRAY | {"transmitters": transmitters}
    ) as session:
        fix = session.measure()
    assert fix.captures == 150  # 50 shared, and 50 for each array
    assert [user.aod_deg for user in fix.users] == pytest.approx([-12, None, -40], abs=3)


def test_single_elements_without_phase_are_refused_with_the_hardware_that_they_need():
    with pytest.raises(InputError, match="two coherent RF chains, or a transmitter that shares"):
        design({"receiver": {"driver": "sim", "rf_chains": 1}}, scheme="czo")
