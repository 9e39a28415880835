"""Fixes from stored readings: a recording, or another instrument's measurements."""

import logging
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import accumulate, chain, islice, pairwise
from pathlib import Path

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.fix import Fix, UserEstimate
from phaser_testbed.core.readings import RawFix, Readings
from phaser_testbed.dsp.demodulation import Demodulator
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR, user_estimate, with_frequencies
from phaser_testbed.estimation.registry import ESTIMATOR_NAMES, estimate, estimate_across, find_estimator
from phaser_testbed.formats.foreign.arrays import holds_arrays, write_arrays
from phaser_testbed.formats.foreign.sigmf_arrays import is_a_collection, sigmf_arrays
from phaser_testbed.formats.foreign.workspace import measurement_arrays
from phaser_testbed.formats.frequency_axis import joined, split
from phaser_testbed.formats.measurements import Measurements, Source, by_slot, format_of, trials_in, with_channels
from phaser_testbed.formats.recording import Recording
from phaser_testbed.formats.sigmf_files import SigmfFiles
from phaser_testbed.run.loop import observe
from phaser_testbed.run.own_code import median_of, own_estimate
from phaser_testbed.run.solving import SolvedFix, SolvedTurn, solve, solve_across
from phaser_testbed.schemes.scheme import Steps

_BYTES_AT_ONCE = 2**21  # stays in the processor's cache
_SAME_TONE_HZ = 150e3  # tones this close have nearly the same window

_log = logging.getLogger(__name__)


def _as_recorded(raw: RawFix) -> Steps:
    """Stand for the scheme: give its slots in the same batches, and its conclusion."""
    for start, stop in pairwise(accumulate(map(len, raw.batches), initial=0)):
        yield raw.slots[start:stop]
    return raw.conclusion


def _demodulator(raw: RawFix) -> Demodulator:
    bench, receiver = raw.bench, raw.bench.receiver
    tones_hz, spurs_hz, neighbours_hz = list(raw.tones_hz), list(bench.spurs_hz), list(raw.neighbours_hz)
    return Demodulator(
        receiver.sample_rate_hz, tones_hz, spurs_hz, receiver.triggered, neighbours_hz, bench.bandwidth_hz
    )


def _demodulate(raw: RawFix) -> Readings:
    demodulator, samples = _demodulator(raw), iter(raw.batches)
    return observe(_as_recorded(raw), lambda slots: demodulator.read(slots, next(samples)))


def _demodulate_all(raws: list[RawFix]) -> list[Readings]:
    """Read like fixes at once. Any whose readings could depend on the captures before is read as the run read it."""
    first, demodulator = raws[0], _demodulator(raws[0])
    if len(raws) == 1 or len(first.tones_hz) > 1 or first.bench.bandwidth_hz:
        return list(map(_demodulate, raws))
    batches = [batch for raw in raws for batch in raw.batches]
    at_once = demodulator.amplitudes(
        np.concatenate(batches), np.repeat(np.arange(len(batches)), list(map(len, batches)))
    )
    values, noise = (each.reshape(len(raws), 1, -1, *each.shape[1:]) for each in at_once)
    unheard = np.zeros(len(raws), bool) if demodulator.unheard is None else demodulator.unheard
    are_plain = (unheard.reshape(len(raws), -1).sum(axis=1) == 0) & (not demodulator.neighbours_hz)
    return [
        Readings(raw.slots, values[fix], noise[fix], conclusion=raw.conclusion) if are_plain[fix] else _demodulate(raw)
        for fix, raw in enumerate(raws)
    ]


def _kind(raw: RawFix, estimator: str) -> Hashable:
    """Return what fixes must share to be solved together."""
    slots = raw.slots
    if raw.conclusion.cells is not None or raw.neighbours_hz:
        return id(raw)
    has_fixed_beams = estimator != DEFAULT_ESTIMATOR or slots.mixing is not None
    layout = id(slots) if has_fixed_beams else (slots.roles.tobytes(), slots.serves.tobytes())
    return id(raw.bench), raw.step, layout, tuple(round((hz or 0) / _SAME_TONE_HZ) for hz in raw.tones_hz)


def _blocks(recording: Recording) -> Iterator[list[list[RawFix]]]:
    """Yield some megabytes of fixes at a time. Those before a damaged one still come."""
    block: list[list[RawFix]] = []
    size = 0
    try:
        for raws in recording:
            block.append(raws)
            if (size := size + sum(batch.nbytes for raw in raws for batch in raw.batches)) >= _BYTES_AT_ONCE:
                yield block
                block, size = [], 0
    except InputError:
        yield block
        raise
    yield block


def _solve_block(block: list[list[RawFix]], asked: Experiment, estimator: str) -> Iterator[tuple[SolvedTurn, ...]]:
    alike = defaultdict(list)
    for raw in chain.from_iterable(block):
        alike[_kind(raw, estimator)].append(raw)
    solving = {
        kind: solve(asked, estimator, raws, list(map(raws[0].step.taken_out_of, _demodulate_all(raws))))
        for kind, raws in alike.items()
    }
    for raws in block:
        yield tuple(next(solving[_kind(raw, estimator)]) for raw in raws)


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
    for block in _blocks(recording):
        for turns in _solve_block(block, header.experiment, estimator):
            yield (
                solve_across(header.experiment, estimator, turns)
                if recording.turns_are_frequencies
                else SolvedFix(turns)
            )


def _trial_answered(trial: Measurements, estimator: str, answer: UserEstimate, user: int) -> Measurements:
    return trial.copy().answered_by(estimator, answer)


def solve_trials(source: Source, arrays: dict[str, Array], estimator: str | None = None) -> Iterator[Fix]:
    """Yield a fix for each trial of a measurements file's arrays."""
    estimator, explained = estimator or DEFAULT_ESTIMATOR, isinstance(estimator, UserCode)
    frequencies_hz, by_frequency = split(source, arrays)
    for batches in zip(*(trials_in(source, each) for each in by_frequency), strict=True):
        bands, asked = list(map(by_slot, batches)), batches[0][0]._asked
        if not isinstance(estimator, UserCode):
            if frequencies_hz:
                found, each = estimate_across(bands, frequencies_hz, estimator)
            else:
                found = estimate(bands[0], estimator, asked.max_paths, asked.path_false_alarm)
            explained |= not np.all(found.no_signal | found.poor_fit)
        for index, trial in enumerate(batches[0]):
            if isinstance(estimator, UserCode):
                user = median_of(
                    [own_estimate(estimator, batch[index].copy(), truth=trial._truth) for batch in batches]
                )
            else:
                user = user_estimate(found, index, truth=trial._truth)
                user = with_frequencies(user, frequencies_hz, each, index) if frequencies_hz else user
            readings_of = partial(_trial_answered, trial, estimator, user)
            yield Fix(bands[0].r.shape[1] * len(bands), (user,), assumed=bands[0].rx.assume, _readings_of=readings_of)
    if not explained:
        _log.warning(
            "No trial of %s fits a source. If there was one, check coherence and the spacings, that W is as it was "
            "applied, and that R holds amplitudes, not powers or decibels.", source,
        )  # fmt: skip


def fixes_in(path: Path, estimator: str | None = None) -> Iterator[Fix]:
    """Yield the fixes of a recording, a measurements file, or another program's SigMF."""
    if holds_arrays(path) and not path.is_dir():
        return solve_trials(path, measurement_arrays(path), estimator)
    if is_a_collection(path) or SigmfFiles(path).is_foreign:
        return solve_trials(path, sigmf_arrays(path), estimator)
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
    fixes, truths_deg, format_name = [], [], format_of(out)
    ours = None if recording.header.estimator in ESTIMATOR_NAMES else DEFAULT_ESTIMATOR
    for solved in islice(replay(recording, ours), (only_fix or 1) - 1, only_fix):
        fixes.append([solved.fix.readings(user - 1), *(turn.fix.readings(user - 1) for turn in solved.further)])
        turn, place = solved.of_user(user - 1)
        known_deg = turn.raw.truths[place].aoa_deg if place < len(turn.raw.truths) else None
        truths_deg.append(math.nan if known_deg is None else known_deg)
    if not fixes:
        raise _no_such_fix(recording, only_fix)
    first, *further = zip(*fixes, strict=True)
    frequencies_hz = [header.model.frequency_hz for header in recording.headers]
    arrays = joined(frequencies_hz, [first, *further]) if further else with_channels(out, first)
    write_arrays(
        out, arrays | ({"truth_deg": np.array(truths_deg)} if np.isfinite(truths_deg).any() else {}), format_name
    )
    return len(fixes)
