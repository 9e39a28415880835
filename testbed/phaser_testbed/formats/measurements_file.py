"""Readings that another instrument measured, in the paper's form: W, F and R."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from phaser_drivers.array import MAX_ELEMENTS
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.settings import AngleSpan, Settings
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import POINT, Aperture, MeasuredResponse, span_of
from phaser_testbed.core.bench import Coherence
from phaser_testbed.core.readings import UserReadings, as_far_as_seen
from phaser_testbed.formats.foreign.arrays import MAX_VALUES, complex_array
from phaser_testbed.formats.yaml_file import validate

Source = Path | str

_TRIALS_AT_ONCE = 4096
_ARRAYS = ("w", "f", "r", "h", "noise", "truth_deg", "response", "response_angles_deg")
_BY_TRIAL = {"field_of_view_deg": 2, "departure_field_of_view_deg": 2, "pointing_std_deg": 1}
"""Keys that may differ from trial to trial, and their numbers in each."""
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
    coherence: Coherence = "full"
    field_of_view_deg: AngleSpan = (-90.0, 90.0)
    departure_field_of_view_deg: AngleSpan = (-90.0, 90.0)
    pointing_std_deg: Pointing = 0
    departure_pointing_std_deg: Pointing = 0
    rx_element_error: Error = 0
    tx_element_error: Error = 0
    max_paths: Annotated[int, Field(ge=1, le=8)] = Experiment.model_fields["max_paths"].default
    path_false_alarm: Annotated[float, Field(ge=1e-9, le=0.5)] = Experiment.model_fields["path_false_alarm"].default


MEASUREMENT_KEYS = (*_ARRAYS, *About.model_fields)


@dataclass(frozen=True)
class MeasuredTrials:
    """Trials that share their settings. W and F have a first axis of trials, or of 1."""

    w: Array
    f: Array
    r: Array
    noise: Array | None
    truth_deg: Array
    """(trials,): the known arrival angle, or NaN."""
    about: About
    response: MeasuredResponse | None

    @property
    def rx(self) -> Aperture:
        about = self.about
        span, pointing_std = span_of(about.field_of_view_deg), math.radians(about.pointing_std_deg)
        elements, error = self.w.shape[2], about.rx_element_error
        return Aperture(elements, about.rx_spacing_wavelengths, span, error, self.response, pointing_std)

    @property
    def tx(self) -> Aperture:
        about, elements = self.about, self.f.shape[1]
        span, pointing_std = span_of(about.departure_field_of_view_deg), math.radians(about.departure_pointing_std_deg)
        tx = Aperture(elements, about.tx_spacing_wavelengths, span, about.tx_element_error, None, pointing_std)
        return tx if elements > 1 else POINT

    def by_slot(self) -> UserReadings:
        """Return the readings slot by slot, with F scaled to at most 1."""
        (trials, rows, t1), chains = self.r.shape, self.about.rf_chains or 1
        w = np.repeat(self.w.reshape(len(self.w), -1, chains, self.w.shape[2]), t1, axis=1)
        f = np.tile(self.f.swapaxes(1, 2) / np.abs(self.f).max(), (1, rows // chains, 1))
        r = self.r.reshape(trials, -1, chains, t1).swapaxes(2, 3).reshape(trials, -1, chains)
        missing = np.isnan(r).all(axis=2)
        if 0 < (most := (~missing).sum(axis=1).max()) <= missing.shape[1] / 2:  # as when each slot has its own pair
            taken = np.arange(trials)[:, None], np.argsort(missing, axis=1, kind="stable")[:, :most]
            w, f, r = (np.broadcast_to(each, (trials, *each.shape[1:]))[taken] for each in (w, f, r))
        f, tx = as_far_as_seen(f, self.tx, self.about.coherence)
        return UserReadings(w, f, r, self.about.coherence, self.rx, tx, self.noise)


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
    f = complex_array(source, "F", arrays["f"]) if arrays.get("f", np.empty(0)).size else np.ones((1, 1), complex)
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


def trials_in(source: Source, arrays: dict[str, Array]) -> Iterator[MeasuredTrials]:
    """Yield the trials of arrays with lower-case names, some thousands at a time."""
    w, f, r = _matrices(source, arrays)
    trials, about = len(r), _about(source, arrays, 0, len(r))
    _check_rows(source, about, w, r)
    (noise, truth_deg), response = _noise_and_truth(source, arrays, trials), _response(source, arrays, w.shape[2])
    starts = set(range(0, trials, _TRIALS_AT_ONCE))
    for key, value in arrays.items():
        if _differs(key, value, trials):
            each = value.reshape(trials, -1)
            starts.update((np.flatnonzero((each[1:] != each[:-1]).any(axis=1)) + 1).tolist())
    for start, stop in pairwise([*sorted(starts), trials]):
        some = slice(start, stop)
        yield MeasuredTrials(
            w=w if len(w) == 1 else w[some],
            f=f if len(f) == 1 else f[some],
            r=r[some],
            noise=None if noise is None else noise[some],
            truth_deg=truth_deg[some],
            about=_about(source, arrays, start, trials) if start else about,
            response=response,
        )
