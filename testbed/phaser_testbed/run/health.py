"""The health of a running bench. It is told what each fix looked like, and says what to do. It does no I/O.

Each part of the bench is in one state, and `TRANSITIONS` holds every change. A bench that stays sound raises no event
that costs a capture.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array
from phaser_testbed.core.fix import Flag, UserEstimate
from phaser_testbed.core.readings import ChannelStep
from phaser_testbed.estimation.channel_step import DEVIATIONS_OF_A_DRIFT, Hint, Hints
from phaser_testbed.estimation.probabilities import FALSE_ALARM


class State(Enum):
    RADIOS_TRUSTED = "as far as we know, only we have touched them"
    RADIOS_DISTURBED = "a restart or another program has, and they have been set up again"
    TUNED = "the LO is where we put it"
    CHANNELS_WATCHED = "the phase between them can be checked against the calibration"
    CHANNELS_UNHEARD = "it could be, but the last check heard no source"
    PHASE_OPEN = "a transmitter whose phase did not hold may be tested again"
    PHASE_RESTING = "one has just been, or the bench has just been prepared"
    SOURCE_STEADY = "it has been in every capture that should hold it"
    SOURCE_CLEARED = "it has just been looked at for gaps, and had none"
    SOURCE_INTERMITTENT = "it comes and goes, so the radios take each capture until it is there"


class Event(Enum):
    RESTARTED = "the radios were found changed"
    READ = "a fix or some readings came in"
    UNLIKE_THE_LAST = "the level, the fit or the flags have jumped, as they do not for a source that merely moves"
    LONG_UNASKED = "the radios have not been verified lately"
    ON_A_SPUR = "a tone has drifted on to a spur, and would be taken out with it"
    OFF_CENTRE = "a source has wandered from where the LO put it"
    NEWLY_CLEAR = "a source that was off or faint while the bench was prepared is now loud"
    LOUD_WITHOUT_PHASE = "a transmitter whose phase did not hold is loud enough to test"
    PHASE_RESTED = "some fixes have passed since that test"
    SOURCE_LACKING = "a slot that should have heard the source did not"
    GAPS_FOUND = "the same slot, taken again, did"
    NO_GAPS = "it did not, so the beam had a null there"
    RESTED = "some fixes have passed since"
    STEP_SUSPECTED = "the recent fixes hint at a step between the channels, or the last check is long ago"
    LOUDER = "the source is much louder than at the last check, which was too faint to say much"
    CHECKED = "a check heard the source"
    CHECKED_IN_SILENCE = "a check did not, and so says nothing"
    STEP_FOUND = "a check found a step, or the fixes a drift, or either found that it had moved"
    STEP_GONE = "there is none any more"


class Action(Enum):
    VERIFY_RADIOS = "ask whether their settings are still ours, which takes as many commands as a fix does"
    MOVE_LO = "carry the tone across the spur"
    FOLLOW_SOURCE = "bring the tones back to their place, and take the array's response at the new frequency"
    PREPARE = "set the gain and check the board again, and pass the levels to `prepared`"
    TEST_PHASE = "repeat a slot, and rely on the phase again if it holds"
    LOOK_FOR_GAPS = "take the `lacking` slots again, and tell GAPS_FOUND or NO_GAPS"
    CHECK_CHANNELS = "read through random beams, and pass the result to `channels_read`"
    REPORT_STEP = "warn the user"
    TAKE_AGAIN = "drop this fix"


# In this state, at this event: the next state, and what to do. Where an event has several rows, they apply in order.
TRANSITIONS: dict[tuple[State, Event], tuple[State, list[Action]]] = {
    (State.RADIOS_TRUSTED,   Event.UNLIKE_THE_LAST): (State.RADIOS_TRUSTED,      [Action.VERIFY_RADIOS]),
    (State.RADIOS_TRUSTED,   Event.LONG_UNASKED):    (State.RADIOS_TRUSTED,      [Action.VERIFY_RADIOS]),
    (State.RADIOS_TRUSTED,   Event.RESTARTED):       (State.RADIOS_DISTURBED,    []),
    (State.RADIOS_DISTURBED, Event.READ):            (State.RADIOS_TRUSTED,      [Action.VERIFY_RADIOS]),

    (State.TUNED,            Event.ON_A_SPUR):       (State.TUNED,               [Action.MOVE_LO, Action.TAKE_AGAIN]),
    (State.TUNED,            Event.OFF_CENTRE):      (State.TUNED,               [Action.FOLLOW_SOURCE]),
    (State.TUNED,            Event.NEWLY_CLEAR):     (State.TUNED,               [Action.PREPARE, Action.TAKE_AGAIN]),

    (State.PHASE_OPEN,       Event.LOUD_WITHOUT_PHASE): (State.PHASE_RESTING,    [Action.TEST_PHASE]),
    (State.PHASE_RESTING,    Event.PHASE_RESTED):    (State.PHASE_OPEN,          []),

    (State.CHANNELS_WATCHED, Event.CHECKED_IN_SILENCE): (State.CHANNELS_UNHEARD, []),
    (State.CHANNELS_UNHEARD, Event.CHECKED):         (State.CHANNELS_WATCHED,    []),
    (State.CHANNELS_UNHEARD, Event.LOUDER):          (State.CHANNELS_UNHEARD,    [Action.CHECK_CHANNELS,
                                                                                  Action.TAKE_AGAIN]),
    (State.CHANNELS_WATCHED, Event.LOUDER):          (State.CHANNELS_WATCHED,    [Action.CHECK_CHANNELS,
                                                                                  Action.TAKE_AGAIN]),
    (State.CHANNELS_WATCHED, Event.STEP_SUSPECTED):  (State.CHANNELS_WATCHED,    [Action.CHECK_CHANNELS]),
    # A restart or another gain may move the phase between them, and gaps will have spoilt the last check.
    (State.CHANNELS_WATCHED, Event.NEWLY_CLEAR):     (State.CHANNELS_WATCHED,    [Action.CHECK_CHANNELS]),
    (State.CHANNELS_WATCHED, Event.RESTARTED):       (State.CHANNELS_WATCHED,    [Action.CHECK_CHANNELS]),
    (State.CHANNELS_WATCHED, Event.GAPS_FOUND):      (State.CHANNELS_WATCHED,    [Action.CHECK_CHANNELS]),
    (State.CHANNELS_WATCHED, Event.STEP_FOUND):      (State.CHANNELS_WATCHED,    [Action.REPORT_STEP,
                                                                                  Action.TAKE_AGAIN]),
    (State.CHANNELS_WATCHED, Event.STEP_GONE):       (State.CHANNELS_WATCHED,    [Action.TAKE_AGAIN]),

    (State.SOURCE_STEADY,    Event.SOURCE_LACKING):  (State.SOURCE_STEADY,       [Action.LOOK_FOR_GAPS]),
    (State.SOURCE_STEADY,    Event.GAPS_FOUND):      (State.SOURCE_INTERMITTENT, [Action.TAKE_AGAIN]),
    (State.SOURCE_STEADY,    Event.NO_GAPS):         (State.SOURCE_CLEARED,      []),
    (State.SOURCE_CLEARED,   Event.RESTED):          (State.SOURCE_STEADY,       []),
}  # fmt: skip

CLEARLY = 5.0
"""Times `least_evidence`: noise cannot lift a beam's null so far, nor sink such a reading to one."""

CLEAR_SNR = 50.0
"""A reading this far above the noise can tell on from off."""

_HEARD_SNR = 2.0  # noise alone reads as 1
_MUCH_LOUDER = 10.0
_LOUDER = 4.0  # which halves what noise leaves of the doubt
_VERIFY_FIXES_EVERY_S = 60.0
_VERIFY_READINGS_EVERY_S = 0.5  # they come with no result to judge them by
_LEVEL_STEP_DB = 3.0
_MISFIT_STEP_DB = 10.0
_USUAL_MISFIT_DB = -20.0
_SUSPECT_FLAGS = frozenset({Flag.CLIPPED, Flag.AMBIGUOUS, Flag.POOR_FIT, Flag.DEPARTURE_LOST})
_DOUBTFUL_ANGLE = frozenset({Flag.POOR_FIT, Flag.AMBIGUOUS})
_REST = 10  # fixes without a further look for gaps, after one that found none
_CHECK_EVERY = 1000  # fixes, for schemes whose fixes say nothing of a step
_DRIFT_EVERY = 5  # fixes between two fits
_SUSPICION = 2.0  # deviations: a sound bench has its error bars widened in about one fix in ten
_MISSED_BY_A_CHECK_DEG = 25.0  # docs/figures.md: it finds any larger step in free space


def least_evidence(chains: int) -> float:
    """Return the power over the noise, summed over the chains, that noise alone seldom gives."""
    return float(gammainccinv(chains, FALSE_ALARM))


@dataclass(frozen=True)
class Look:
    """What one fix looked like."""

    now_s: float
    users: Sequence[UserEstimate]
    evidence: Array
    """(slots, users): each reading over its noise. It is infinite in a slot that is not meant to hear the user."""
    gains: Array
    """(slots, users): each slot's gain toward the angle that was found, over that of a random beam."""
    on_a_spur: bool = False
    off_centre: bool = False
    without_phase: Sequence[int] = ()
    """The users that share our clocks, but whose phase is not relied on."""
    hint: Hint | None = None
    """None if there is no angle to go by."""


class _Level(NamedTuple):
    """What a disturbance of the radios would change in one user's fix."""

    snr_db: float
    echo_db: float = _USUAL_MISFIT_DB
    flags: frozenset[str] = frozenset()
    slack_db: float = 0.0


def _level_of(user: UserEstimate) -> _Level | None:
    if user.snr_db is None or user.echo_db is None:
        return None
    return _Level(user.snr_db, user.echo_db, frozenset(user.flags))


def _has_jumped(before: _Level | None, now: _Level | None) -> bool:
    if before is None or now is None:
        return True
    return (
        abs(now.snr_db - before.snr_db) > _LEVEL_STEP_DB + before.slack_db
        or now.echo_db > before.echo_db + _MISFIT_STEP_DB
        or bool((now.flags - before.flags) & _SUSPECT_FLAGS)
    )


def _wrapped_deg(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180


class Health:
    """Do each action as it is yielded, and tell its outcome before asking for the next."""

    def __init__(self, snr: Array, chains: int, now_s: float, tilt: float | None, has_gaps: bool) -> None:
        """`tilt` is the shift in the sine for a step of one radian, or None if the channels cannot be checked."""
        self.states = {State.RADIOS_TRUSTED, State.TUNED, State.PHASE_RESTING}
        self.states.add(State.SOURCE_INTERMITTENT if has_gaps else State.SOURCE_STEADY)
        if tilt is not None:
            self.states.add(State.CHANNELS_UNHEARD)
        self.step = ChannelStep()
        self.lacking = np.zeros((0, len(snr)), bool)
        """(slots, users): where the latest fix should have heard a source, and did not."""
        self._to_do: deque[Action] = deque()
        self._chains, self._least_evidence, self._verified_s = chains, least_evidence(chains), now_s
        self._fixes = self._looked_at = self._checked_at = self._phase_tested_at = 0
        self._hints, self._tilt, self._checked_snr = Hints(), tilt or 0.0, 0.0
        self._suspected_drift, self._has_drifted = 0.0, False
        self._snr = np.zeros(len(snr))
        """Each user's, in the latest fix."""
        self.prepared(snr)

    def prepared(self, snr: Array) -> None:
        """`snr` is each user's, roughly, as the bench was prepared."""
        # A source that was heard counts as loud as the fix found it, so that unlucky beams do not call for this again.
        self._prepared_snr = np.where(snr > _HEARD_SNR, np.maximum(snr, self._snr), snr)
        self._recent_snr = deque([snr], maxlen=_REST)
        self._levels: list[_Level | None] = [_Level(db, slack_db=_LEVEL_STEP_DB) for db in 10 * np.log10(snr + 1e-10)]

    @property
    def allowance(self) -> ChannelStep:
        """Return the step, with any drift that is suspected but not yet shown added to its doubt."""
        return replace(self.step, pointing_std=math.hypot(self.step.pointing_std, self._tilt * self._suspected_drift))

    def tell(self, event: Event) -> None:
        """An event that has no row for any of the present states changes nothing."""
        for (state, trigger), (following, actions) in TRANSITIONS.items():
            if trigger is event and state in self.states:
                self.states = self.states - {state} | {following}
                self._to_do += [action for action in actions if action not in self._to_do]

    def actions(self) -> Iterator[Action]:
        """Yield what the events so far call for. Nothing means: go on."""
        while self._to_do:
            yield self._to_do.popleft()

    def channels_read(self, step: ChannelStep | None, snr: float) -> None:
        """Take the result of a check, which is None if it heard no source, and the level that it had."""
        self._checked_at, self._checked_snr = self._fixes, 0 if step is None else max(snr, self._snr.max())
        self._hints.checked()
        self.tell(Event.CHECKED_IN_SILENCE if step is None else Event.CHECKED)
        drift_would_not_show = self._has_drifted and abs(self.step.step_deg) < _MISSED_BY_A_CHECK_DEG
        if step is not None and (step.found or not drift_would_not_show):
            moved_deg = abs(_wrapped_deg(step.step_deg - self.step.step_deg))
            if step.found != self.step.found or moved_deg > 2 * step.doubt_deg:
                self._step_to(step)
            self.step, self._has_drifted = step, False

    def _step_to(self, step: ChannelStep) -> None:
        self.step, self._hints, self._suspected_drift = step, Hints(), 0.0
        self.tell(Event.STEP_FOUND if step.found else Event.STEP_GONE)

    def judge_readings(self, now_s: float) -> Iterator[Action]:
        self._watch_radios(now_s, _VERIFY_READINGS_EVERY_S)
        return self.actions()

    def judge(self, look: Look) -> Iterator[Action]:
        """Go through the parts in turn. A fix that one of them spoils says nothing of those after it."""
        self._fixes += 1
        self._snr = np.array([0 if user.snr_db is None else 10 ** (user.snr_db / 10) for user in look.users])
        for watch in (
            self._watch_levels,
            self._watch_tuning,
            self._watch_source,
            self._watch_phase,
            self._watch_channels,
        ):
            watch(look)
            is_spoilt = False
            for action in self.actions():
                is_spoilt |= action is Action.TAKE_AGAIN
                yield action
            if is_spoilt:
                return

    def _watch_radios(self, now_s: float, every_s: float) -> None:
        self.tell(Event.READ)
        if now_s - self._verified_s >= every_s:
            self.tell(Event.LONG_UNASKED)
        if Action.VERIFY_RADIOS in self._to_do:
            self._verified_s = now_s

    def _watch_levels(self, look: Look) -> None:
        before, self._levels = self._levels, [_level_of(user) for user in look.users]
        if any(map(_has_jumped, before, self._levels)):
            self.tell(Event.UNLIKE_THE_LAST)
        self._watch_radios(look.now_s, _VERIFY_FIXES_EVERY_S)

    def _watch_tuning(self, look: Look) -> None:
        if look.on_a_spur:
            self.tell(Event.ON_A_SPUR)
        elif np.any((self._prepared_snr < CLEAR_SNR) & (self._snr > _MUCH_LOUDER * np.maximum(self._prepared_snr, 1))):
            self.tell(Event.NEWLY_CLEAR)
        elif look.off_centre:
            self.tell(Event.OFF_CENTRE)

    def _watch_source(self, look: Look) -> None:
        self._recent_snr.append(self._snr)
        lately = np.max(self._recent_snr, axis=0)
        # A wrong angle may explain the gaps as nulls, so a doubtful or a faded fix is held to a random beam's level.
        is_sound = (self._snr >= lately / 2) & [not _DOUBTFUL_ANGLE & set(user.flags) for user in look.users]
        expected = np.where(is_sound, look.gains, 1) * self._chains * lately
        self.lacking = (look.evidence < self._least_evidence) & (expected > CLEARLY * self._least_evidence)
        if self._fixes - self._looked_at >= _REST:
            self.tell(Event.RESTED)
        if self.lacking.any():
            self.tell(Event.SOURCE_LACKING)
        if Action.LOOK_FOR_GAPS in self._to_do:
            self._looked_at = self._fixes

    def _watch_phase(self, look: Look) -> None:
        if self._fixes - self._phase_tested_at >= _REST:
            self.tell(Event.PHASE_RESTED)
        evidence = look.evidence[:, look.without_phase]
        if np.any(np.isfinite(evidence) & (evidence > CLEAR_SNR * self._chains)):
            self.tell(Event.LOUD_WITHOUT_PHASE)
        if Action.TEST_PHASE in self._to_do:
            self._phase_tested_at = self._fixes

    def _watch_channels(self, look: Look) -> None:
        if look.hint is None:
            return
        self._hints.add(look.hint, math.radians(self.step.step_deg))
        if self._checked_snr < CLEAR_SNR / _LOUDER and self._snr.max() > _LOUDER * self._checked_snr:
            self.tell(Event.LOUDER)
        elif self._hints.suggest_a_step() or self._fixes - self._checked_at >= _CHECK_EVERY:
            self.tell(Event.STEP_SUSPECTED)
        elif self._fixes % _DRIFT_EVERY == 0:
            self._follow_drift(*self._hints.drift())

    def _follow_drift(self, drift: float, deviation: float) -> None:
        """Wild hints, from a faded source or changing echoes, can mimic a drift. So a large one is left to a check."""
        is_large = abs(math.degrees(drift)) >= _MISSED_BY_A_CHECK_DEG
        self._suspected_drift = drift if abs(drift) > _SUSPICION * deviation and not is_large else 0.0
        if abs(drift) <= DEVIATIONS_OF_A_DRIFT * deviation:
            return
        is_from_a_check = self.step.found and not self._has_drifted
        if is_large or is_from_a_check:
            self._hints, self._suspected_drift = Hints(), 0.0
            self.tell(Event.STEP_SUSPECTED)
            return
        step_deg = _wrapped_deg(self.step.step_deg + math.degrees(drift))
        doubt_deg = max(self.step.doubt_deg, math.degrees(deviation))
        found = abs(step_deg) > 2 * doubt_deg
        # A drift that is still within the last check's doubt stays suspected, so that its hints go on adding up.
        if found or self.step.found:
            self._has_drifted, pointing_std = found, self._tilt * math.radians(doubt_deg)
            self._step_to(ChannelStep(round(step_deg, 2) * found, doubt_deg, pointing_std, found, self.step.echo))
