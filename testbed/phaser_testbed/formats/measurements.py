"""One user's readings as W, F and R, for users' own code and for measurements files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import Aperture, degrees
from phaser_testbed.core.bench import Coherence, weakest
from phaser_testbed.core.fix import UserEstimate
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR
from phaser_testbed.estimation.least_squares import evaluate, whiten
from phaser_testbed.estimation.ml import maximum_likelihood
from phaser_testbed.formats.foreign.arrays import ARRAY_FORMATS, write_arrays
from phaser_testbed.formats.measurements_file import About, MeasuredTrials, trials_in


def _grid(w: Array, f: Array) -> tuple[Array, Array]:
    """Return each slot's combiner and precoder, in order of first use. A pair that recurs gets a new combiner."""
    numbers: dict[bytes, int] = {}
    columns = [numbers.setdefault(precoder.tobytes(), len(numbers)) for precoder in f]
    blocks, filled = [0], {columns[0]}
    for slot, column in enumerate(columns[1:], 1):
        is_new = column in filled or not np.array_equal(w[slot], w[slot - 1])
        blocks.append(blocks[-1] + is_new)
        filled = {column} if is_new else filled | {column}
    return np.array(blocks), np.array(columns)


def _rows_in_use(live: Array) -> Array:
    """Return which of the (combiners, chains) rows to keep, the same number in each. Idle chains go if they can."""
    counts = live.sum(axis=1)
    return live if np.all(counts == counts[0]) else np.broadcast_to(live.any(axis=0), live.shape)


@dataclass(frozen=True, eq=False)
class Measurements:
    """R = W H F + W noise. docs/python.md describes each attribute."""

    W: Array
    F: Array | None
    R: Array
    noise: float | None
    rf_chains: int
    coherence: Coherence
    _rx: Aperture = field(repr=False)
    _tx: Aperture = field(repr=False)
    _asked: Experiment | About = field(repr=False)
    H_true: Array | None = None
    _answer: UserEstimate | None = None
    """What the estimator made of these readings, unless that was `ml`."""

    @classmethod
    def of(cls, readings: UserReadings, asked: Experiment, trial: int = 0, t1: int | None = None) -> Self:
        """`t1` says that the slots are T1 x T2 in order, so that repeated beams keep their places."""
        one = readings.take(slice(trial, trial + 1))
        w, f, r = one.w[0], one.f[0], one.r[0]
        blocks, columns = _grid(w, f) if t1 is None else np.divmod(np.arange(len(r)), t1)
        combiners, precoders = w[np.unique(blocks, return_index=True)[1]], f[np.unique(columns, return_index=True)[1]]
        table = np.full((*combiners.shape[:2], len(precoders)), np.nan, complex)
        table[blocks, :, columns] = np.where(w.any(axis=2), np.abs(r) if one.coherence == "power" else r, np.nan)
        kept = _rows_in_use(combiners.any(axis=2))
        return cls(
            W=combiners[kept],
            F=None if precoders.size == 1 else precoders.T.copy(),
            R=table[kept],
            noise=None if one.noise is None else float(one.noise[0]),
            rf_chains=int(kept[0].sum()),
            coherence=one.coherence,
            _rx=one.rx,
            _tx=one.tx,
            _asked=asked,
        )

    @classmethod
    def of_trial(cls, trials: MeasuredTrials, trial: int) -> Self:
        w, f, about = trials.w[trial % len(trials.w)], trials.f[trial % len(trials.f)], trials.about
        noise = None if trials.noise is None else float(trials.noise[trial])
        precoders, r = None if f.size == 1 else f.copy(), trials.r[trial].copy()
        return cls(w.copy(), precoders, r, noise, about.rf_chains or 1, about.coherence, trials.rx, trials.tx, about)

    def __repr__(self) -> str:
        sent = "None" if self.F is None else self.F.shape
        return (
            f"Measurements(W {self.W.shape}, F {sent}, R {self.R.shape}, rf_chains {self.rf_chains}, {self.coherence})"
        )

    @property
    def field_of_view_deg(self) -> tuple[float, float]:
        return _view_deg(self._rx)

    def steering(self, angles_deg: Any) -> Array:
        """Return the receive array's (angles, elements) response."""
        return self._rx.steering(np.atleast_1d(np.asarray(angles_deg, float)))

    def departure_steering(self, angles_deg: Any) -> Array:
        """Return b, where one path gives H = g a b^H."""
        return self._tx.steering(np.atleast_1d(np.asarray(angles_deg, float)))

    def answered_by(self, estimator: str, answer: UserEstimate) -> Self:
        """Return the readings with an H that follows that estimator."""
        return self if estimator == DEFAULT_ESTIMATOR else replace(self, _answer=answer)

    def _paths(self, readings: UserReadings) -> tuple[Array, Array, Array]:
        """Return each path's arrival sine, departure sine and gain. With no source, the gain is NaN."""
        if self._answer is None:
            found = maximum_likelihood(readings, self._asked.max_paths, self._asked.path_false_alarm)
            there = np.isfinite(found.arrival.sine[0])
            gain = found.gain[0, there] * (np.nan if found.no_signal[0] else 1)
            return found.arrival.sine[0, there], np.nan_to_num(found.departure.sine[0, there]), gain
        angles_deg = [self._answer.aoa_deg, self._answer.aod_deg if readings.tx.elements > 1 else 0]
        if None in angles_deg:
            return np.zeros(1), np.zeros(1), np.full(1, np.nan)
        arrival, departure = np.sin(np.radians(np.array(angles_deg))).reshape(2, 1, 1)
        return (
            arrival[0],
            departure[0],
            evaluate(whiten(readings), arrival, departure, np.ones((1, 1), complex)).gain[0],
        )

    @property
    def H(self) -> Array:
        """Return the (N_A, M_A) channel of the paths that the estimator found, or NaN if it found none."""
        (trials,) = self.trials()
        arrival, departure, gain = self._paths(trials.by_slot())
        return (trials.rx.vectors(arrival).T * gain) @ trials.tx.vectors(departure).conj() / np.abs(trials.f).max()

    def trials(self) -> Iterator[MeasuredTrials]:
        return trials_in("the readings", {name.lower(): value for name, value in arrays_of([self]).items()})

    def save(self, path: str | PathLike[str]) -> None:
        """Write a measurements file, as .npz or .mat."""
        write_measurements(Path(path), [self])


def _view_deg(aperture: Aperture) -> tuple[float, float]:
    low, high = degrees(np.array(aperture.span)).round(9).tolist()
    return low, high


def _stacked(arrays: Sequence[Any], filler: float = 0) -> Array:
    """Return the arrays with a first axis of trials, padded to one shape. Settings that are alike become one."""
    arrays = [np.asarray(each) for each in arrays]
    if all(np.array_equal(each, arrays[0]) for each in arrays[1:]) and (len(arrays) == 1 or not np.isnan(filler)):
        return arrays[0]
    shape = np.max([each.shape for each in arrays], axis=0).astype(int)
    stack = np.full((len(arrays), *shape), filler, np.result_type(*arrays, float))
    for index, each in enumerate(arrays):
        corner: tuple[Any, ...] = (index, *map(slice, each.shape))
        stack[corner] = each
    return stack


def _in_slots_of(rows: Array, have: int, want: int, filler: float) -> Array:
    padding = ((0, 0), (0, want - have), (0, 0))
    return np.pad(rows.reshape(-1, have, rows.shape[1]), padding, constant_values=filler).reshape(-1, rows.shape[1])


def arrays_of(fixes: Sequence[Measurements]) -> dict[str, Array]:
    """Return the keys of a measurements file that has a trial for each."""
    first, chains = fixes[0], max(each.rf_chains for each in fixes)
    if any(each._tx.elements != first._tx.elements for each in fixes):
        raise InputError(
            "the departure angle was lost in mid-run, so the fixes do not fit one file. Choose one with --fix."
        )
    rx, tx = first._rx, first._tx

    def rows(name: str, filler: float) -> Array:
        given = [(np.asarray(getattr(each, name)), each.rf_chains) for each in fixes]
        return _stacked([x if have == chains else _in_slots_of(x, have, chains, filler) for x, have in given], filler)

    keys: dict[str, Any] = {
        "W": rows("W", 0),
        "R": rows("R", np.nan),
        "rf_chains": chains,
        "coherence": weakest(*(each.coherence for each in fixes)),
        "rx_spacing_wavelengths": rx.spacing,
        "field_of_view_deg": _stacked([_view_deg(each._rx) for each in fixes]),
        "pointing_std_deg": _stacked([math.degrees(each._rx.pointing_std) for each in fixes]),
        "rx_element_error": rx.error,
        "max_paths": first._asked.max_paths,
        "path_false_alarm": first._asked.path_false_alarm,
    }
    if first.noise is not None:
        keys["noise"] = _stacked([each.noise for each in fixes])
    if any(each.F is not None for each in fixes):
        keys["F"] = _stacked([np.ones((1, 1)) if each.F is None else each.F for each in fixes])
    if tx.elements > 1:
        keys["tx_spacing_wavelengths"], keys["tx_element_error"] = tx.spacing, tx.error
        keys["departure_field_of_view_deg"] = _stacked([_view_deg(each._tx) for each in fixes])
        keys["departure_pointing_std_deg"] = math.degrees(tx.pointing_std)
    if rx.measured:
        keys["response"], keys["response_angles_deg"] = rx.measured.values, rx.measured.angles_deg
    return {name: np.asarray(value) for name, value in keys.items()}


def write_measurements(path: Path, fixes: Sequence[Measurements], truths_deg: Sequence[float] = ()) -> None:
    if (format_name := path.suffix[1:].lower()) not in ARRAY_FORMATS:
        raise InputError(f"{path}: a measurements file's name must end in .npz or .mat")
    arrays = arrays_of(fixes)
    arrays["H"] = _stacked([each.H for each in fixes], np.nan)
    if np.isfinite(truths_deg).any():
        arrays["truth_deg"] = np.array(truths_deg)
    next(trials_in(path, {name.lower(): value for name, value in arrays.items()}))  # never write what cannot be read
    write_arrays(path, arrays, format_name)
