"""The bench's health, with no radio: each test says what the fixes looked like, and reads what to do."""

from dataclasses import replace

import numpy as np
import pytest

from phaser_testbed import UserEstimate
from phaser_testbed.core.readings import ChannelStep
from phaser_testbed.estimation.channel_step import Hint
from phaser_testbed.run.health import TRANSITIONS, Action, Event, Health, Look, State

USER = UserEstimate(aoa_deg=20, snr_db=20, echo_db=-20)
SOUND = Look(0, [USER], evidence=np.full((4, 1), 200.0), gains=np.ones((4, 1)), hint=Hint(0, 400, place=1))
ONE_SLOT_SILENT = replace(SOUND, evidence=np.array([[200.0], [1], [200], [200]]))
STEP = ChannelStep(step_deg=40, doubt_deg=2, found=True)


def healthy(watches_channels=True, has_gaps=False, snr=100.0):
    health = Health(np.array([snr]), chains=2, now_s=0, tilt=0.06 if watches_channels else None, has_gaps=has_gaps)
    health.channels_read(ChannelStep() if snr > 1 else None, snr)
    return health


def answer(health, look=SOUND, gaps=False, step=None):
    """Judge a fix, with the given outcomes for any checks that it calls for."""
    asked = []
    for action in health.judge(look):
        asked.append(action)
        if action is Action.LOOK_FOR_GAPS:
            health.tell(Event.GAPS_FOUND if gaps else Event.NO_GAPS)
        if action is Action.CHECK_CHANNELS:
            health.channels_read(step or ChannelStep(), 100)
        if action is Action.PREPARE:
            health.prepared(np.array([100.0]))
    return asked


def seen_as(**changes):
    return replace(SOUND, users=[replace(USER, **changes)])


def test_a_sound_bench_is_checked_only_once_a_minute_and_every_thousand_fixes():
    health = healthy()
    asked = {fix: answer(health, replace(SOUND, now_s=fix / 8)) for fix in range(1, 1001)}
    assert {fix: actions for fix, actions in asked.items() if actions} == {
        480: [Action.VERIFY_RADIOS],
        960: [Action.VERIFY_RADIOS],
        1000: [Action.CHECK_CHANNELS],
    }


@pytest.mark.parametrize(
    ("changes", "is_doubted"),
    [
        ({"aoa_deg": -40}, False),
        ({"snr_db": 22}, False),
        ({"snr_db": 24}, True),
        ({"echo_db": -5}, True),
        ({"flags": ("clipped",)}, True),
        ({"flags": ("uncalibrated",)}, False),
        ({"aoa_deg": None, "snr_db": None, "echo_db": None}, True),
    ],
)
def test_the_radios_are_verified_when_a_fix_is_unlike_the_last(changes, is_doubted):
    health = healthy()
    assert answer(health) == []
    assert answer(health, seen_as(**changes)) == [Action.VERIFY_RADIOS] * is_doubted


def test_readings_with_no_result_are_verified_twice_a_second():
    health = healthy()
    assert [len(list(health.judge_readings(now_s))) for now_s in (0.2, 0.4, 0.6, 0.8, 1.2)] == [0, 0, 1, 0, 1]


@pytest.mark.parametrize("watches_channels", [True, False])
def test_a_restart_has_the_channels_checked_and_the_next_fix_verified(watches_channels):
    health = healthy(watches_channels)
    health.tell(Event.RESTARTED)
    assert list(health.actions()) == [Action.CHECK_CHANNELS] * watches_channels
    assert [answer(health), answer(health)] == [[Action.VERIFY_RADIOS], []]


def test_a_fix_on_a_spur_says_nothing_of_the_source():
    assert answer(healthy(), replace(ONE_SLOT_SILENT, on_a_spur=True)) == [Action.MOVE_LO, Action.TAKE_AGAIN]


def test_gaps_spoil_the_fix_and_the_last_check_and_are_looked_for_once():
    health = healthy()
    asked = answer(health, ONE_SLOT_SILENT, gaps=True, step=STEP)
    assert asked == [Action.LOOK_FOR_GAPS, Action.CHECK_CHANNELS, Action.TAKE_AGAIN, Action.REPORT_STEP]
    assert health.lacking[:, 0].tolist() == [False, True, False, False] and State.SOURCE_INTERMITTENT in health.states
    assert answer(health, ONE_SLOT_SILENT) == answer(healthy(has_gaps=True), ONE_SLOT_SILENT) == []


def test_after_a_look_that_found_no_gaps_the_next_waits_ten_fixes():
    health = healthy()
    assert [fix for fix in range(25) if answer(health, ONE_SLOT_SILENT)] == [0, 10, 20]


def test_a_null_explains_a_silent_slot_only_if_the_angle_can_be_trusted():
    in_a_null = replace(ONE_SLOT_SILENT, gains=np.array([[1], [0.01], [1], [1]]))
    assert answer(healthy(), in_a_null) == []
    for doubtful in (seen_as(flags=("ambiguous",)), seen_as(snr_db=16)):
        assert Action.LOOK_FOR_GAPS in answer(healthy(), replace(in_a_null, users=doubtful.users))


def test_a_change_in_the_hints_has_the_channels_checked_and_a_steady_bias_does_not():
    """Each hint has a deviation of 0.05 radians."""
    health, biased, stepped = healthy(), *(replace(SOUND, hint=Hint(400 * step, 400, place=1)) for step in (0.5, 1.0))
    assert not any(answer(health, biased) for _ in range(20))
    assert answer(health, stepped, step=STEP) == [Action.CHECK_CHANNELS, Action.REPORT_STEP, Action.TAKE_AGAIN]
    assert health.step == STEP and answer(health, biased) == []


@pytest.mark.parametrize(
    ("later", "asked"),
    [
        (replace(STEP, step_deg=43), []),
        (replace(STEP, step_deg=50), [Action.REPORT_STEP, Action.TAKE_AGAIN]),
        (ChannelStep(), [Action.TAKE_AGAIN]),
    ],
)
def test_a_known_step_counts_again_only_if_it_has_moved_or_gone(later, asked):
    health = healthy()
    health.channels_read(STEP, 100)
    assert list(health.actions()) == [Action.REPORT_STEP, Action.TAKE_AGAIN]
    health.channels_read(later, 100)
    assert list(health.actions()) == asked


def test_a_source_that_comes_on_has_the_bench_prepared_and_then_the_channels_checked():
    health = healthy(snr=1)
    silent = replace(SOUND, users=[UserEstimate()], hint=None)
    assert [answer(health, look) for look in (silent, SOUND, SOUND, SOUND)] == [
        [Action.VERIFY_RADIOS],
        [Action.VERIFY_RADIOS, Action.PREPARE, Action.TAKE_AGAIN],
        [Action.CHECK_CHANNELS, Action.TAKE_AGAIN],
        [],
    ]


def test_a_check_in_silence_changes_nothing():
    health = healthy()
    health.channels_read(STEP, 100)
    health.channels_read(None, 0)
    assert health.step == STEP and State.CHANNELS_UNHEARD in health.states


def test_lost_phase_is_tested_every_ten_fixes_while_the_transmitter_is_loud():
    health, lost = healthy(), replace(SOUND, without_phase=[0])
    assert [fix for fix in range(1, 25) if answer(health, lost) == [Action.TEST_PHASE]] == [10, 20]
    assert not any(answer(health, replace(lost, evidence=np.full((4, 1), 30.0))) for _ in range(20))


def test_a_source_off_centre_is_followed_and_its_fix_kept():
    assert answer(healthy(), replace(SOUND, off_centre=True)) == [Action.FOLLOW_SOURCE]


@pytest.mark.parametrize("moves", [False, True])
def test_a_creep_widens_the_error_bar_and_is_then_followed_unless_the_source_moved_with_it(moves):
    health, rng, widened_at = healthy(), np.random.default_rng(0), []
    for fix in range(400):
        left = 0.001 * fix - np.radians(health.step.step_deg) + rng.normal(0, 0.2)
        asked = answer(health, replace(SOUND, hint=Hint(25 * left, 25, place=fix / 100 * moves)))
        assert Action.CHECK_CHANNELS not in asked
        widened_at += [fix] * (health.allowance.pointing_std > health.step.pointing_std)
        if health.step.found:
            break
    assert health.step.found != moves
    assert moves or (widened_at[0] < fix - 20 and health.step.step_deg == pytest.approx(np.degrees(0.001 * fix), abs=6))


def test_the_table_uses_every_state_event_and_action():
    following, actions = zip(*TRANSITIONS.values(), strict=True)
    assert {state for state, _ in TRANSITIONS} | set(following) == set(State)
    assert {event for _, event in TRANSITIONS} == set(Event)
    assert {action for each in actions for action in each} == set(Action)


def after_a_ramp(health, ramp_deg, step):
    """Judge 300 fixes whose hints creep by so much, while every check gives that step. Return what was asked."""
    hints = (Hint(100 * np.radians(ramp_deg) * fix / 300, 100, place=1) for fix in range(300))
    return [action for hint in hints for action in answer(health, replace(SOUND, hint=hint), step=step)]


def test_hints_that_a_check_contradicts_do_not_move_a_known_step():
    health = healthy()
    health.channels_read(STEP, 100)
    assert Action.CHECK_CHANNELS in after_a_ramp(health, 20, STEP) and health.step == STEP


def test_a_drift_too_small_for_a_check_is_followed():
    health = healthy()
    assert Action.CHECK_CHANNELS not in after_a_ramp(health, 6, ChannelStep())
    assert health.step.found and health.step.step_deg > 2


def test_hints_too_coarse_to_add_to_a_check_do_not_widen_the_error_bar():
    """A ramp of 120 degrees through these 100 hints is three deviations."""
    health = healthy()
    for fix in range(100):
        answer(health, replace(SOUND, hint=Hint(0.06 * np.radians(1.2 * fix), 0.06, place=1)))
    drift, deviation = health._hints.drift()
    assert 2 < drift / deviation < 4.5 and health.allowance == health.step
