"""The health of a running bench. It is told what each fix looked like, and says what to do. It does no I/O.

Each part of the bench is in one state, and `TRANSITIONS` holds every change. A bench that stays sound raises no event
that costs a capture.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.ndarray import Array
from phaser_testbed.core.fix import Flag, UserEstimate
from phaser_testbed.core.readings import ChannelStep
from phaser_testbed.estimation.probabilities import FALSE_ALARM


class State(Enum):
    RADIOS_TRUSTED = "as far as we know, only we have touched them"
    RADIOS_DISTURBED = "a restart or another program has, and they have been set up again"
    TUNED = "the LO is where we put it"
    CHANNELS_WATCHED = "the phase between them can be checked against the calibration"
    SOURCE_STEADY = "it has been in every capture that should hold it"
    SOURCE_CLEARED = "it has just been looked at for gaps, and had none"
    SOURCE_INTERMITTENT = "it comes and goes, so the radios take each capture until it is there"


class Event(Enum):
    RESTARTED = "the radios were found changed"
    READ = "a fix or some readings came in"
    UNLIKE_THE_LAST = "the level, the fit or the flags have jumped, as they do not for a source that merely moves"
    LONG_UNASKED = "the radios have not been verified lately"
    ON_A_SPUR = "a tone has drifted on to a spur, and would be taken out with it"
    SOURCE_LACKING = "a slot that should have heard the source did not"
    GAPS_FOUND = "the same slot, taken again, did"
    NO_GAPS = "it did not, so the beam had a null there"
    RESTED = "some fixes have passed since"
    STEP_SUSPECTED = "the recent fixes hint at a step between the channels, or the last check is long ago"
    STEP_FOUND = "a check found a step, or found that it had moved"
    STEP_GONE = "a check no longer found it"


class Action(Enum):
    VERIFY_RADIOS = "ask whether their settings are still ours, which takes as many commands as a fix does"
    MOVE_LO = "carry the tone across the spur"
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

    (State.CHANNELS_WATCHED, Event.STEP_SUSPECTED):  (State.CHANNELS_WATCHED,    [Action.CHECK_CHANNELS]),
    # A restart may move the phase between them, and gaps will have spoilt the last check.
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

_VERIFY_FIXES_EVERY_S = 60.0
_VERIFY_READINGS_EVERY_S = 0.5  # they come with no result to judge them by
_LEVEL_STEP_DB = 3.0
_MISFIT_STEP_DB = 10.0
_USUAL_MISFIT_DB = -20.0
_SUSPECT_FLAGS = frozenset({Flag.CLIPPED, Flag.AMBIGUOUS, Flag.POOR_FIT, Flag.DEPARTURE_LOST})
_DOUBTFUL_ANGLE = frozenset({Flag.POOR_FIT, Flag.AMBIGUOUS})
_REST = 10  # fixes without a further look for gaps, after one that found none
_CHECK_EVERY = 1000  # fixes, for schemes whose fixes say nothing of a step
_HINTS = 50  # fixes
_DEVIATIONS = 4.5  # a sound bench passes it about once in 10,000 fixes


def least_evidence(chains: int) -> float:
    """Return the power over the noise, summed over the chains, that noise alone seldom gives."""
    return float(gammainccinv(chains, FALSE_ALARM))


@dataclass(frozen=True)
class Look:
    """What one fix looked like."""

    now_s: float
    users: Sequence[UserEstimate]
    evidence: Array
    """(slots, users): each reading over its noise. It is infinite where a gap is impossible, or would not show."""
    gains: Array
    """(slots, users): each slot's gain toward the angle that was found, over that of a random beam."""
    on_a_spur: bool = False
    hint_of_step: tuple[float, float] | None = None
    """A step in radians times its precision, and that precision. None if there is no angle to go by."""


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


def _suggest_a_step(hints: Sequence[tuple[float, float]]) -> bool:
    """Compare the fixes before and after each moment. The room's echoes are in both, and cancel."""
    sums = np.cumsum(hints, axis=0)
    earlier, earlier_precision = sums[:-1].T + 1e-12
    later, later_precision = (sums[-1] - sums[:-1]).T + 1e-12
    change = later / later_precision - earlier / earlier_precision
    return bool(np.any(change**2 > _DEVIATIONS**2 * (1 / later_precision + 1 / earlier_precision)))


class Health:
    """Do each action as it is yielded, and tell its outcome before asking for the next."""

    def __init__(self, snr: Array, chains: int, now_s: float, watches_channels: bool, has_gaps: bool) -> None:
        """`snr` is each user's, roughly, as the bench was prepared."""
        self.states = {
            State.RADIOS_TRUSTED,
            State.TUNED,
            State.SOURCE_INTERMITTENT if has_gaps else State.SOURCE_STEADY,
        }
        if watches_channels:
            self.states.add(State.CHANNELS_WATCHED)
        self.step = ChannelStep()
        self.lacking = np.zeros((0, len(snr)), bool)
        """(slots, users): where the latest fix should have heard a source, and did not."""
        self._to_do: deque[Action] = deque()
        self._chains, self._least_evidence, self._verified_s = chains, least_evidence(chains), now_s
        self._levels: list[_Level | None] = [_Level(db, slack_db=_LEVEL_STEP_DB) for db in 10 * np.log10(snr + 1e-10)]
        self._recent_snr: deque[Array] = deque([snr], maxlen=_REST)
        self._hints: deque[tuple[float, float]] = deque(maxlen=_HINTS)
        self._fixes = self._looked_at = self._checked_at = 0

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

    def channels_read(self, step: ChannelStep) -> None:
        before, self.step, self._checked_at = self.step, step, self._fixes
        self._hints.clear()
        moved_deg = abs((step.step_deg - before.step_deg + 180) % 360 - 180)
        if step.found != before.found or moved_deg > 2 * step.doubt_deg:
            self.tell(Event.STEP_FOUND if step.found else Event.STEP_GONE)

    def judge_readings(self, now_s: float) -> Iterator[Action]:
        self._watch_radios(now_s, _VERIFY_READINGS_EVERY_S)
        return self.actions()

    def judge(self, look: Look) -> Iterator[Action]:
        """Go through the parts in turn. A fix that one of them spoils says nothing of those after it."""
        self._fixes += 1
        for watch in (self._watch_levels, self._watch_tuning, self._watch_source, self._watch_channels):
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

    def _watch_source(self, look: Look) -> None:
        snr = np.array([10 ** (user.snr_db / 10) if user.snr_db else 0 for user in look.users])
        self._recent_snr.append(snr)
        lately = np.max(self._recent_snr, axis=0)
        # A wrong angle may explain the gaps as nulls, so a doubtful or a faded fix is held to a random beam's level.
        is_sound = (snr >= lately / 2) & [not _DOUBTFUL_ANGLE & set(user.flags) for user in look.users]
        expected = np.where(is_sound, look.gains, 1) * self._chains * lately
        self.lacking = (look.evidence < self._least_evidence) & (expected > CLEARLY * self._least_evidence)
        if self._fixes - self._looked_at >= _REST:
            self.tell(Event.RESTED)
        if self.lacking.any():
            self.tell(Event.SOURCE_LACKING)
        if Action.LOOK_FOR_GAPS in self._to_do:
            self._looked_at = self._fixes

    def _watch_channels(self, look: Look) -> None:
        if look.hint_of_step is not None:
            self._hints.append(look.hint_of_step)
            if _suggest_a_step(self._hints) or self._fixes - self._checked_at >= _CHECK_EVERY:
                self.tell(Event.STEP_SUSPECTED)
