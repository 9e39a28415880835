"""What a run checks between its fixes.

Asking takes as many commands as a fix does. A disturbance that matters changes the level or spoils the fit, which a
source that merely moves does not. So a fix that is like the one before it is asked about only now and then.
"""

import logging
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.fix import Fix, Flag
from phaser_testbed.core.readings import ChannelStep
from phaser_testbed.estimation.channel_step import hint_of_step
from phaser_testbed.run.checks import can_check, check_channels, describe_step, finds_gaps
from phaser_testbed.run.frontend import Frontend, describe_neighbours, step_off_spurs
from phaser_testbed.run.preparation import Preparation
from phaser_testbed.run.solving import SolvedFix

_FIXES_EVERY_S = 60.0
_READS_EVERY_S = 0.5
_LEVEL_STEP_DB = 3.0
_MISFIT_STEP_DB = 10.0
_USUAL_MISFIT_DB = -20.0
_SUSPECT = frozenset({Flag.CLIPPED, Flag.AMBIGUOUS, Flag.POOR_FIT, Flag.DEPARTURE_LOST})

_CHECK_EVERY = 1000  # fixes, for schemes whose fixes say nothing of a step
_HINTS = 50  # fixes
_DEVIATIONS = 4.5  # a sound bench passes it about once in 10,000 fixes
_REST = 10  # fixes without a further look, after one that found nothing
_DOUBTFUL = {Flag.POOR_FIT, Flag.AMBIGUOUS}

_log = logging.getLogger(__name__)


class _Look(NamedTuple):
    """How one user's fix looked."""

    snr_db: float
    echo_db: float = _USUAL_MISFIT_DB
    flags: frozenset[str] = frozenset()
    slack_db: float = 0.0


class Vigilance:
    def __init__(self, snr_db: Sequence[float]) -> None:
        """`snr_db` is each user's, roughly, when the radios were last found in order."""
        self._last: list[_Look | None] = [_Look(level_db, slack_db=_LEVEL_STEP_DB) for level_db in snr_db]
        self._asked = time.monotonic()

    def alarm(self) -> None:
        """Have whatever comes next asked about."""
        self._asked -= _FIXES_EVERY_S

    def _ask_if(self, doubted: bool, every_s: float) -> bool:
        if due := doubted or time.monotonic() - self._asked >= every_s:
            self._asked = time.monotonic()
        return due

    def doubts_readings(self) -> bool:
        """They come with no result to judge them by."""
        return self._ask_if(False, _READS_EVERY_S)

    def doubts(self, fix: Fix) -> bool:
        looks = [
            None
            if user.snr_db is None or user.echo_db is None
            else _Look(user.snr_db, user.echo_db, frozenset(user.flags))
            for user in fix.users
        ]
        last, self._last = self._last, looks
        return self._ask_if(any(map(_differs, last, looks)), _FIXES_EVERY_S)


def _differs(before: _Look | None, now: _Look | None) -> bool:
    if before is None or now is None:
        return True
    return (
        abs(now.snr_db - before.snr_db) > _LEVEL_STEP_DB + before.slack_db
        or now.echo_db > before.echo_db + _MISFIT_STEP_DB
        or bool((now.flags - before.flags) & _SUSPECT)
    )


class _StepHints:
    """Each fix's hint of a step, against those before it. The room's echoes are in both, and cancel."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float]] = deque(maxlen=_HINTS)

    def suggest_a_step(self, hint: tuple[float, float]) -> bool:
        """Try every moment among the recent fixes at which it might have come."""
        self._recent.append(hint)
        before = np.cumsum(self._recent, axis=0)
        (earlier, earlier_precision), (later, later_precision) = (
            before[:-1].T + 1e-12,
            (before[-1] - before[:-1]).T + 1e-12,
        )
        change = later / later_precision - earlier / earlier_precision
        return bool(np.any(change**2 > _DEVIATIONS**2 * (1 / later_precision + 1 / earlier_precision)))


class Lookout:
    """Making one checks the channels."""

    def __init__(self, front: Frontend, found: Preparation, bench: BenchModel) -> None:
        self._front, self._bench, self._user = front, bench, found.loudest_user
        self._recent_snr: deque[list[float]] = deque([found.typical_snr.tolist()], maxlen=_REST)
        self._neighbours = self._fixes = self._rest_until = 0
        self.step = ChannelStep()
        self._name_neighbours()
        self.check_channels(found)

    def _name_neighbours(self) -> None:
        for sentence in describe_neighbours(self._front, self._neighbours):
            _log.warning("%s", sentence)
        self._neighbours = len(self._front.demodulator.neighbours_hz)

    def check_channels(self, start: Preparation | None = None) -> bool:
        """Return whether the correction has changed."""
        before, self._hints, self._checked_at = self.step, _StepHints(), self._fixes
        if can_check(self._bench):
            self.step = check_channels(
                self._front, self._bench, self._user, *((start.probes, start.retakes) if start else ())
            )
        moved_deg = abs((self.step.step_deg - before.step_deg + 180) % 360 - 180)
        changed = self.step.found != before.found or moved_deg > 2 * self.step.doubt_deg
        if changed and self.step.found:
            _log.warning("%s", describe_step(self.step))
        return changed

    def spoils(self, solved: SolvedFix) -> bool:
        """Return whether the fix must be taken again, because of something that has now been allowed for."""
        self._fixes += 1
        self._name_neighbours()
        return step_off_spurs(self._front) or self._lacked_its_source(solved) or self._had_a_step(solved)

    def _expected_evidence(self, solved: SolvedFix) -> Array:
        """Return what each slot should have read of each user, as loud as it has lately been."""
        self._recent_snr.append([10 ** (user.snr_db / 10) if user.snr_db else 0 for user in solved.ours.users])
        w = solved.model.rx.applied(solved.raw.slots.rx[0])
        w /= np.linalg.norm(w, axis=2, keepdims=True) + 1e-100
        gains = np.full((len(w), len(solved.ours.users)), float(w.shape[1]))  # with no angle to go by, a beam's mean
        lately = np.max(self._recent_snr, axis=0)
        for index, user in enumerate(solved.ours.users):
            faded = self._recent_snr[-1][index] < lately[index] / 2  # a wrong angle may explain the gaps as nulls
            if user.aoa_deg is not None and not faded and not _DOUBTFUL & set(user.flags):
                wave = solved.model.rx.aperture.vectors(np.sin(np.radians([user.aoa_deg])))[0]
                gains[:, index] = np.sum(np.abs(w @ wave) ** 2, axis=1)
        return gains * lately

    def _lacked_its_source(self, solved: SolvedFix) -> bool:
        expected, front = self._expected_evidence(solved), self._front
        if self._fixes < self._rest_until:
            return False
        before = front.captures
        gaps = finds_gaps(front, solved.readings, expected)
        if gaps:  # they spoilt the last check too
            self.check_channels()
        elif self._front.captures > before:
            self._rest_until = self._fixes + _REST
        return gaps

    def _had_a_step(self, solved: SolvedFix) -> bool:
        aoa_deg = solved.ours.users[self._user].aoa_deg
        if aoa_deg is None or not can_check(self._bench):
            return False
        readings = solved.readings.unmixed().of_user(solved.model, self._user)
        hint = hint_of_step(readings, np.sin(np.radians(aoa_deg)), self.step.echo)
        due = self._hints.suggest_a_step(hint) or self._fixes - self._checked_at >= _CHECK_EVERY
        return due and self.check_channels()
