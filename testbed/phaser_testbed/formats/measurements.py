"""One user's readings in the paper's form, W, F and R: for users' own code, and as a measurements file."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from phaser_drivers.array import MAX_ELEMENTS, SPEED_OF_LIGHT_M_PER_S
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_drivers.settings import AngleSpan, Settings
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import POINT, Aperture, Assumption, MeasuredResponse, degrees, span_of
from phaser_testbed.core.bench import Coherence, weakest
from phaser_testbed.core.fix import UserEstimate
from phaser_testbed.core.readings import UserReadings, as_far_as_seen
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR
from phaser_testbed.estimation.least_squares import evaluate, whiten
from phaser_testbed.estimation.ml import maximum_likelihood
from phaser_testbed.formats.foreign.arrays import ARRAY_FORMATS, MAX_VALUES, complex_array, write_arrays
from phaser_testbed.formats.yaml_file import validate

_log = logging.getLogger(__name__)


def _apart(spacing: float) -> float:
    if abs(spacing) < 0.01:
        raise ValueError("elements must be at least 0.01 wavelengths apart")
    return spacing


Wavelengths = Annotated[float, Field(ge=-8, le=8), AfterValidator(_apart)]


Error = Annotated[float, Field(ge=0, le=10)]


Pointing = Annotated[float, Field(ge=0, le=60)]


class About(Settings):
    rf_chains: Annotated[int, Field(ge=1, le=MAX_ELEMENTS)] | None = None
    rx_spacing_wavelengths: Wavelengths = 0.5
    tx_spacing_wavelengths: Wavelengths = 0.5
    spacing_m: Annotated[float, Field(ge=-100, le=100)] | None = None
    tx_spacing_m: Annotated[float, Field(ge=-100, le=100)] | None = None
    frequency_hz: Annotated[float, Field(gt=0)] | None = None
    coherence: Coherence = "full"
    field_of_view_deg: AngleSpan = (-90.0, 90.0)
    departure_field_of_view_deg: AngleSpan = (-90.0, 90.0)
    pointing_std_deg: Pointing = 0
    departure_pointing_std_deg: Pointing = 0
    rx_element_error: Error = 0
    tx_element_error: Error = 0
    assume: Assumption | None = None
    max_paths: Annotated[int, Field(ge=1, le=8)] = Experiment.model_fields["max_paths"].default
    path_false_alarm: Annotated[float, Field(ge=1e-9, le=0.5)] = Experiment.model_fields["path_false_alarm"].default

    @model_validator(mode="after")
    def _check_pitches(self) -> Self:
        for key, other in (("spacing_m", "rx_spacing_wavelengths"), ("tx_spacing_m", "tx_spacing_wavelengths")):
            if (metres := getattr(self, key)) is None:
                continue
            if self.frequency_hz is None:
                raise ValueError(f"{key} needs frequency_hz, or frequencies_hz. Add it.")
            wavelengths = self.wavelengths(metres, 0)
            if not 0.01 <= abs(wavelengths) <= 8:
                raise ValueError(f"{key} is {metres:g} m, which is {wavelengths:.3g} wavelengths, not 0.01 to 8")
            if other in self.model_fields_set and not math.isclose(getattr(self, other), wavelengths, rel_tol=0.01):
                raise ValueError(f"{key} makes {wavelengths:.3f} wavelengths, but {other} differs. Remove one.")
        return self

    def wavelengths(self, metres: float | None, otherwise: float) -> float:
        return otherwise if metres is None else metres * (self.frequency_hz or 0) / SPEED_OF_LIGHT_M_PER_S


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
    """R = W H F + W noise. docs/own-code.md describes each attribute."""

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
    _truth: Truth | None = None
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

    def copy(self) -> Self:
        """The trials of a file share their weights, which a user's code may change."""
        return replace(self, W=self.W.copy(), F=None if self.F is None else self.F.copy(), R=self.R.copy())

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
        ((saved,),) = trials_in("the readings", self._as_read())
        arrival, departure, gain = self._paths(by_slot([saved]))
        largest_f = 1 if saved.F is None else np.abs(saved.F).max()
        return (saved._rx.vectors(arrival).T * gain) @ saved._tx.vectors(departure).conj() / largest_f

    def _as_read(self) -> dict[str, Array]:
        """Return the arrays as their file would give them back, so that both have the same estimates."""
        return {name.lower(): value for name, value in arrays_of([self]).items()}

    def save(self, path: str | PathLike[str]) -> None:
        """Write a measurements file, as .npz or .mat."""
        format_name = format_of(path := Path(path))
        write_arrays(path, with_channels(path, [self]), format_name)


def _view_deg(aperture: Aperture) -> tuple[float, float]:
    low, high = degrees(np.array(aperture.span)).round(9).tolist()
    return low, high


def stacked(arrays: Sequence[Any], filler: float = 0) -> Array:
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
        return stacked([x if have == chains else _in_slots_of(x, have, chains, filler) for x, have in given], filler)

    keys: dict[str, Any] = {
        "W": rows("W", 0),
        "R": rows("R", np.nan),
        "rf_chains": chains,
        "coherence": weakest(*(each.coherence for each in fixes)),
        "rx_spacing_wavelengths": rx.spacing,
        "field_of_view_deg": stacked([_view_deg(each._rx) for each in fixes]),
        "pointing_std_deg": stacked([math.degrees(each._rx.pointing_std) for each in fixes]),
        "rx_element_error": rx.error,
        "assume": rx.assume,
        "max_paths": first._asked.max_paths,
        "path_false_alarm": first._asked.path_false_alarm,
    }
    if first.noise is not None:
        keys["noise"] = stacked([each.noise for each in fixes])
    if any(each.F is not None for each in fixes):
        keys["F"] = stacked([np.ones((1, 1)) if each.F is None else each.F for each in fixes])
    if tx.elements > 1:
        keys["tx_spacing_wavelengths"], keys["tx_element_error"] = tx.spacing, tx.error
        keys["departure_field_of_view_deg"] = stacked([_view_deg(each._tx) for each in fixes])
        keys["departure_pointing_std_deg"] = math.degrees(tx.pointing_std)
    if rx.measured:
        keys["response"], keys["response_angles_deg"] = rx.measured.values, rx.measured.angles_deg
    return {name: np.asarray(value) for name, value in keys.items()}


def format_of(path: Path) -> str:
    if (format_name := path.suffix[1:].lower()) not in ARRAY_FORMATS:
        raise InputError(f"{path}: a measurements file's name must end in .npz or .mat")
    return format_name


def with_channels(path: Path, fixes: Sequence[Measurements]) -> dict[str, Array]:
    """Return the keys of a file, with H. What could not be read back is refused."""
    arrays = arrays_of(fixes)
    next(trials_in(path, {name.lower(): value for name, value in arrays.items()}))
    return arrays | {"H": stacked([each.H for each in fixes], np.nan)}


Source = Path | str

_TRIALS_AT_ONCE = 4096
_ONE_ANTENNA = np.ones((1, 1), complex)
_ARRAYS = ("w", "f", "r", "h", "noise", "truth_deg", "response", "response_angles_deg")
_BY_TRIAL = {"field_of_view_deg": 2, "departure_field_of_view_deg": 2, "pointing_std_deg": 1}
"""Keys that may differ from trial to trial, and their numbers in each."""


MEASUREMENT_KEYS = (*_ARRAYS, "frequencies_hz", *About.model_fields)


def _about(source: Source, arrays: dict[str, Array], trial: int, trials: int) -> About:
    given = {}
    for key, value in arrays.items():
        if key in About.model_fields or (key not in _ARRAYS and get_close_matches(key, About.model_fields, cutoff=0.7)):
            mine = value.reshape(trials, -1)[trial] if _differs(key, value, trials) else value
            items = (mine.astype(str) if mine.dtype.kind == "S" else mine).ravel()[:8].tolist()
            given[key] = items[0] if len(items) == 1 else items
        elif key not in _ARRAYS and trial == 0:
            meant = "".join(f". Did you mean '{name}'?" for name in get_close_matches(key, _ARRAYS, 1))
            _log.warning("%s: '%s' is not a key of a measurements file, and is ignored%s", source, key, meant)
    return validate(About, given, source)


def _differs(key: str, value: Array, trials: int) -> bool:
    return trials > 1 and value.size == trials * _BY_TRIAL.get(key, 0) > 0


def _response(source: Source, arrays: dict[str, Array], elements: int) -> MeasuredResponse | None:
    if "response" not in arrays:
        return None
    values = complex_array(source, "response", arrays["response"])
    angles = complex_array(source, "response_angles_deg", arrays.get("response_angles_deg", np.empty(0))).real.ravel()
    in_order = len(angles) > 1 and np.all(np.diff(angles) > 0) and np.abs(angles).max() <= 90
    if values.shape != (len(angles), elements) or not in_order or not values.any(axis=1).all():
        raise InputError(
            f"{source}: response must have a row of {elements} elements for each of response_angles_deg, which rise "
            "from -90 to 90 at most"
        )
    return MeasuredResponse.of(angles.tolist(), values)


def _matrices(source: Source, arrays: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Return W as (trials or 1, T3, N_A), F as (trials or 1, M_A, T1), and R as (trials, T3, T1)."""
    if missing := [key.upper() for key in "wr" if key not in arrays]:
        raise InputError(f"{source}: has no {' or '.join(missing)}. A measurements file holds W and R, or else X.")
    w, r = complex_array(source, "W", arrays["w"]), complex_array(source, "R", arrays["r"], missing=True)
    f = complex_array(source, "F", arrays["f"]) if arrays.get("f", np.empty(0)).size else _ONE_ANTENNA
    if not {w.ndim, f.ndim} <= {2, 3} or not 2 <= w.shape[-1] <= MAX_ELEMENTS or f.shape[-2] > MAX_ELEMENTS:
        raise InputError(
            f"{source}: W is {w.shape} and F is {f.shape}. They must be T3 x N_A and M_A x T1, or that for "
            f"each trial, with 2 to {MAX_ELEMENTS} receive elements and at most {MAX_ELEMENTS} transmit elements."
        )
    shape = (w.shape[-2], f.shape[-1])
    if r.shape[-2:] != shape and shape[1] == 1 and r.ndim <= 2 and r.shape[-1:] == shape[:1]:
        r = r[..., None]  # MATLAB drops a last axis of length 1
    if r.ndim not in (2, 3) or r.shape[-2:] != shape:
        raise InputError(f"{source}: R is {r.shape}, but W and F call for {shape}, or trials x {shape[0]} x {shape[1]}")
    if w.size * shape[1] > MAX_VALUES // 4 or f.size * shape[0] > MAX_VALUES // 4:
        raise InputError(f"{source}: T3 x T1 x elements is over the limit of {MAX_VALUES // 4}")
    if not w.any() or not f.any():
        raise InputError(f"{source}: W or F is all zero")
    w, f, r = (each.reshape(-1, *each.shape[-2:]) for each in (w, f, r))
    for name, count in (("W", len(w)), ("F", len(f))):
        if count not in (1, len(r)):
            raise InputError(f"{source}: {name} has {count} trials but R has {len(r)}. Put them on the same axis.")
    return w, f, r


def _by_trial(source: Source, arrays: dict[str, Array], key: str, trials: int) -> Array | None:
    """Return a key that holds one real number, or one for each trial, as (trials,)."""
    if key not in arrays or not arrays[key].size:
        return None
    values = complex_array(source, key, arrays[key], missing=key == "truth_deg", largest=1e60)  # noise is R squared
    if values.squeeze().shape not in ((), (trials,)) or np.nan_to_num(values.imag).any():
        raise InputError(
            f"{source}: {key} has shape {values.shape}. It must be one real number, or one for each of the {trials} "
            "trial(s)."
        )
    return np.broadcast_to(values.real.ravel(), trials)


def _noise_and_truth(source: Source, arrays: dict[str, Array], trials: int) -> tuple[Array | None, Array]:
    noise, truth_deg = (_by_trial(source, arrays, key, trials) for key in ("noise", "truth_deg"))
    if noise is not None and noise.min() < 0:
        raise InputError(
            f"{source}: noise is {noise.min():g}. It is a variance, in the units of R squared, so it cannot be "
            "negative. For decibels use 10^(dB/10)."
        )
    if truth_deg is not None and (beyond := truth_deg[np.abs(truth_deg) > 90]).size:
        raise InputError(f"{source}: truth_deg is {beyond[0]:g}. Give degrees from broadside, -90 to 90, or NaN.")
    return noise, np.full(trials, np.nan) if truth_deg is None else truth_deg


def _check_rows(source: Source, about: About, w: Array, r: Array) -> None:
    if about.rf_chains is None and about.coherence == "slot":
        raise InputError(f"{source}: coherence 'slot' needs rf_chains, the rows of W in each slot. Add it.")
    chains, rows = about.rf_chains or 1, w.shape[1]
    if rows % chains:
        raise InputError(f"{source}: the {rows} rows of W do not divide into slots of rf_chains = {chains}")
    if about.coherence == "power" and np.any(r.real[r.imag == 0] < 0) and not np.nan_to_num(r.imag).any():
        raise InputError(f"{source}: R has negative values. 'power' takes magnitudes, not decibels: use 10^(dB/20).")
    if (
        about.coherence != "power"
        and w.imag.any()
        and not np.nan_to_num(r.imag).any()
        and np.nansum(r.real) > 0
        and not (r.real < 0).any()
    ):
        raise InputError(f"{source}: R holds only magnitudes, but coherence is '{about.coherence}'. Set it to 'power'.")


def _apertures(about: About, w: Array, f: Array, response: MeasuredResponse | None) -> tuple[Aperture, Aperture]:
    states_a_calibration = response is not None or "rx_element_error" in about.model_fields_set
    rx = Aperture(
        elements=w.shape[2],
        spacing=about.wavelengths(about.spacing_m, about.rx_spacing_wavelengths),
        span=span_of(about.field_of_view_deg),
        error=about.rx_element_error,
        measured=response,
        pointing_std=math.radians(about.pointing_std_deg),
        assume=about.assume or ("room" if states_a_calibration else "unknown"),
    )
    tx = Aperture(
        elements=f.shape[1],
        spacing=about.wavelengths(about.tx_spacing_m, about.tx_spacing_wavelengths),
        span=span_of(about.departure_field_of_view_deg),
        error=about.tx_element_error,
        pointing_std=math.radians(about.departure_pointing_std_deg),
    )
    return rx, tx if tx.elements > 1 else POINT


def trials_in(source: Source, arrays: dict[str, Array]) -> Iterator[list[Measurements]]:
    """Yield the trials of arrays with lower-case names, up to some thousands at a time that share their settings."""
    w, f, r = _matrices(source, arrays)
    trials, about = len(r), _about(source, arrays, 0, len(r))
    _check_rows(source, about, w, r)
    (noise, truth_deg), response = _noise_and_truth(source, arrays, trials), _response(source, arrays, w.shape[2])
    starts = set(range(0, trials, _TRIALS_AT_ONCE))
    for key, value in arrays.items():
        if _differs(key, value, trials):
            each = value.reshape(trials, -1)
            starts.update((np.flatnonzero((each[1:] != each[:-1]).any(axis=1)) + 1).tolist())
    combiners, precoders = list(w), [None] if f[0].size == 1 else list(f)
    for start, stop in pairwise([*sorted(starts), trials]):
        about = _about(source, arrays, start, trials) if start else about
        rx, tx = _apertures(about, w, f, response)
        yield [
            Measurements(
                W=combiners[trial % len(combiners)],
                F=precoders[trial % len(precoders)],
                R=r[trial],
                noise=None if noise is None else float(noise[trial]),
                rf_chains=about.rf_chains or 1,
                coherence=about.coherence,
                _rx=rx,
                _tx=tx,
                _asked=about,
                _truth=Truth(None if np.isnan(truth_deg[trial]) else float(truth_deg[trial]), None),
            )
            for trial in range(start, stop)
        ]


def _once_if_shared(matrices: Sequence[Array]) -> Array:
    return matrices[0][None] if all(each is matrices[0] for each in matrices) else np.stack(matrices)


def by_slot(batch: Sequence[Measurements]) -> UserReadings:
    """Return trials that share their settings as the estimators take them, with F scaled to at most 1."""
    first, r = batch[0], np.stack([each.R for each in batch])
    (trials, rows, t1), chains = r.shape, first.rf_chains
    w = _once_if_shared([each.W for each in batch])
    f = _once_if_shared([_ONE_ANTENNA if each.F is None else each.F for each in batch])
    w = np.repeat(w.reshape(len(w), -1, chains, w.shape[2]), t1, axis=1)
    f = np.tile(f.swapaxes(1, 2) / np.abs(f).max(), (1, rows // chains, 1))
    r = r.reshape(trials, -1, chains, t1).swapaxes(2, 3).reshape(trials, -1, chains)
    missing = np.isnan(r).all(axis=2)
    if 0 < (most := (~missing).sum(axis=1).max()) <= missing.shape[1] / 2:  # as when each slot has its own pair
        taken = np.arange(trials)[:, None], np.argsort(missing, axis=1, kind="stable")[:, :most]
        w, f, r = (np.broadcast_to(each, (trials, *each.shape[1:]))[taken] for each in (w, f, r))
    f, tx = as_far_as_seen(f, first._tx, first.coherence)
    noise = None if first.noise is None else np.array([each.noise for each in batch])
    return UserReadings(w, f, r, first.coherence, first._rx, tx, noise)
