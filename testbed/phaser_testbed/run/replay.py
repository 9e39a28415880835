"""Fixes from stored readings: a recording, or another instrument's measurements."""

import logging
import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.core.fix import Fix, UserEstimate
from phaser_testbed.core.readings import RawFix, Readings
from phaser_testbed.dsp.demodulation import Demodulator
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR, user_estimate
from phaser_testbed.estimation.registry import ESTIMATOR_NAMES, estimate, find_estimator
from phaser_testbed.formats.foreign.arrays import holds_arrays
from phaser_testbed.formats.foreign.snapshots import pooled_sigmf
from phaser_testbed.formats.foreign.workspace import measurement_arrays
from phaser_testbed.formats.measurements import Measurements, by_slot, trials_in, write_measurements
from phaser_testbed.formats.recording import Recording
from phaser_testbed.formats.sigmf_files import SigmfFiles
from phaser_testbed.run.loop import observe
from phaser_testbed.run.own_code import own_estimate
from phaser_testbed.run.solving import SolvedFix, solve
from phaser_testbed.schemes.scheme import Steps

_log = logging.getLogger(__name__)


def _as_recorded(raw: RawFix) -> Steps:
    """Stand for the scheme: give its slots in the same batches, and its conclusion."""
    for batch in np.split(
        np.arange(len(raw.slots)), np.cumsum([len(samples) for samples in raw.batches[:-1]], dtype=int)
    ):
        yield raw.slots[batch]
    return raw.conclusion


def _demodulate(raw: RawFix) -> Readings:
    bench, receiver = raw.bench, raw.bench.receiver
    demodulator = Demodulator(
        receiver.sample_rate_hz,
        list(raw.tones_hz),
        list(bench.spurs_hz),
        receiver.triggered,
        list(raw.neighbours_hz),
        bench.bandwidth_hz,
    )
    samples = iter(raw.batches)
    return observe(_as_recorded(raw), lambda slots: raw.step.taken_out_of(demodulator.read(slots, next(samples))))


def replay(recording: Recording, estimator: str | None = None) -> Iterator[SolvedFix]:
    header = recording.header
    if not recording.complete:
        _log.warning("%s is incomplete (%s). These are its finished fixes.", recording.folder, recording.reason)
    recorded = header.estimator if header.estimator in ESTIMATOR_NAMES else DEFAULT_ESTIMATOR
    if estimator is None and recorded != header.estimator:
        _log.warning(
            "This run was recorded with the estimator %r. A recording never runs code, so %s is used instead. "
            "To use your own, give --estimator FILE.py:FUNCTION.",
            header.estimator, recorded,
        )  # fmt: skip
    estimator = estimator or recorded
    planned_for_it = find_estimator(recorded).back_projects or header.model.coherence == "full"
    if find_estimator(estimator).back_projects and not planned_for_it:
        _log.warning(
            "These slots were not planned for %s. Where they have no phase reference, "
            "their phases are taken from the ml (maximum-likelihood) estimator.",
            estimator,
        )
    for raws in recording:
        yield SolvedFix(tuple(solve(header.experiment, estimator, raw, _demodulate(raw)) for raw in raws))


def _trial_answered(trial: Measurements, estimator: str, answer: UserEstimate, user: int) -> Measurements:
    return trial.copy().answered_by(estimator, answer)


def solve_trials(source: object, batches: Iterable[list[Measurements]], estimator: str | None = None) -> Iterator[Fix]:
    estimator, explained = estimator or DEFAULT_ESTIMATOR, isinstance(estimator, UserCode)
    for batch in batches:
        readings, asked = by_slot(batch), batch[0]._asked
        if not isinstance(estimator, UserCode):
            found = estimate(readings, estimator, asked.max_paths, asked.path_false_alarm)
            explained |= not np.all(found.no_signal | found.poor_fit)
        for index, trial in enumerate(batch):
            if isinstance(estimator, UserCode):
                user = own_estimate(estimator, trial.copy(), truth=trial._truth)
            else:
                user = user_estimate(found, index, truth=trial._truth)
            yield Fix(readings.r.shape[1], (user,), _readings_of=partial(_trial_answered, trial, estimator, user))
    if not explained:
        _log.warning(
            "No trial of %s fits a source. If there was one, check coherence and the spacings, that W is as it was "
            "applied, and that R holds amplitudes, not powers or decibels.", source,
        )  # fmt: skip


def fixes_in(path: Path, estimator: str | None = None) -> Iterator[Fix]:
    """Yield the fixes of a recording, a measurements file, or another program's SigMF."""
    if holds_arrays(path) and not path.is_dir():
        return solve_trials(path, trials_in(path, measurement_arrays(path)), estimator)
    if (files := SigmfFiles(path)).is_foreign:
        return solve_trials(path, trials_in(path, pooled_sigmf(files)), estimator)
    return (solved.fix for solved in replay(Recording(path), estimator))


def _no_such_fix(recording: Recording, fix: int | None) -> InputError:
    return InputError(f"{recording.folder}: has no finished fix {fix or 1}. Fixes are counted from 1.")


def captures_of(recording: Recording, fix: int) -> Array:
    turns = next(islice(recording, fix - 1, None), None) if isinstance(fix, int) and fix > 0 else None
    if turns is None:
        raise _no_such_fix(recording, fix)
    return np.concatenate([batch for raw in turns for batch in raw.batches])


def write_readings(recording: Recording, out: Path, user: int, only_fix: int | None) -> int:
    """Write one user's readings, counted from 1, with a trial for each fix. Return how many."""
    if not 1 <= user <= (users := recording.users):
        raise InputError(f"{recording.folder}: has {users} user(s), so there is no user {user}. Count from 1.")
    fixes, truths_deg = [], []
    ours = None if recording.header.estimator in ESTIMATOR_NAMES else DEFAULT_ESTIMATOR
    for solved in islice(replay(recording, ours), (only_fix or 1) - 1, only_fix):
        fixes.append(solved.fix.readings(user - 1))
        turn, place = solved.of_user(user - 1)
        known_deg = turn.raw.truths[place].aoa_deg if place < len(turn.raw.truths) else None
        truths_deg.append(math.nan if known_deg is None else known_deg)
    if not fixes:
        raise _no_such_fix(recording, only_fix)
    write_measurements(out, fixes, truths_deg)
    return len(fixes)
