"""What an estimator declares, what it returns for many trials, and one trial of that in degrees."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_drivers.registry import Registry
from phaser_testbed.core.aperture import deviation_deg
from phaser_testbed.core.fix import Flag, FrequencyEstimate, PathEstimate, UserEstimate
from phaser_testbed.core.readings import UserReadings


class Batch:
    """A field is an array or another batch."""

    def __getitem__(self, rows: Array | slice | None) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    def __setitem__(self, rows: Array, other: Self) -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine[rows] = theirs

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(each[0].join(each) if isinstance(each[0], Batch) else np.concatenate(each) for each in fields))


class Sines(NamedTuple):
    """The strongest path's direction in each trial."""

    arrival: Array
    departure: Array


Search = Callable[[UserReadings], Sines]


@dataclass(frozen=True)
class Estimator:
    search: Search | None
    """None takes the posterior's own angles. Any other search is checked against the posterior."""
    back_projects: bool = False
    """Whether it works on W^H R F^H. That needs pilot rows alone, W^H W near the identity, and full coherence."""
    needs_conclusion: bool = False
    """Whether it needs a scheme that finds an angle by itself."""


DEFAULT_ESTIMATOR = "ml"
ESTIMATORS: Registry[Estimator] = Registry("estimator")


def estimator(name: str, *, back_projects: bool = False, needs_conclusion: bool = False) -> Callable[[Search], Search]:
    """Register a search under a name."""

    def register(search: Search) -> Search:
        ESTIMATORS.add(name, Estimator(search, back_projects, needs_conclusion))
        return search

    return register


def _padded(by_path: Array, paths: int) -> Array:
    padded = np.full((len(by_path), paths), np.nan, by_path.dtype)
    padded[:, : by_path.shape[1]] = by_path
    return padded


@dataclass
class Direction(Batch):
    """One end of the link, in sines. NaN is a path that is not there, or an end with one antenna."""

    sine: Array
    """(trials, paths), the strongest path first."""
    std: Array
    """(trials, paths)"""
    low: Array
    """(trials,): the 95 % interval of the strongest path."""
    high: Array
    least_std: Array
    """(trials,): echoes and element errors very probably keep its deviation over this, whatever the captures."""

    @classmethod
    def unknown(cls, trials: int, paths: int) -> Self:
        return cls(*np.full((2, trials, paths), np.nan), *np.full((3, trials), np.nan))

    def padded(self, paths: int) -> Self:
        return replace(self, sine=_padded(self.sine, paths), std=_padded(self.std, paths))

    def widened(self, std: float, deviations: float) -> Self:
        """Return the direction with a further, independent error. Its interval is so many deviations either side."""
        if not std:
            return self
        wider = np.hypot(self.std, std)
        growth = deviations * (wider[:, 0] - self.std[:, 0])
        low, high = self.low - growth, self.high + growth
        return replace(self, std=wider, low=low, high=high, least_std=np.hypot(self.least_std, std))

    def misses(self, target_deg: float) -> Array:
        return deviation_deg(self.sine[:, 0], self.std[:, 0]) > target_deg

    def limited_by_room(self, target_deg: float) -> Array:
        """Return where the target is out of reach, and more captures could not even halve the deviation."""
        out_of_reach = deviation_deg(self.sine[:, 0], self.least_std) > target_deg
        return self.misses(target_deg) & out_of_reach & (2 * self.least_std > self.std[:, 0])


@dataclass
class Estimates(Batch):
    arrival: Direction
    departure: Direction
    gain: Array
    """(trials, paths). The rest are (trials,)."""
    snr: Array
    """For one element in one slot, as a power ratio."""
    echo: Array
    """The power of all that is neither the strongest path nor noise, over that path's."""
    lobe_probability: Array
    """The probability that the strongest path is within half a beam of where it is reported."""
    no_signal: Array
    too_few_readings: Array
    ambiguous: Array
    poor_fit: Array

    @property
    def strongest(self) -> Sines:
        """Return the strongest path's direction. One antenna departs at 0."""
        return Sines(self.arrival.sine[:, 0], np.nan_to_num(self.departure.sine[:, 0]))

    @property
    def flagged(self) -> Array:
        return self.no_signal | self.too_few_readings | self.ambiguous | self.poor_fit

    def padded(self, paths: int) -> Self:
        """Return these estimates with room for so many paths."""
        if paths == self.gain.shape[1]:
            return self
        arrival, departure = self.arrival.padded(paths), self.departure.padded(paths)
        return replace(self, arrival=arrival, departure=departure, gain=_padded(self.gain, paths))


def _degrees(sine: float) -> float:
    return math.degrees(math.asin(max(-1.0, min(1.0, sine))))


def _angle(sine: float, std: float) -> tuple[float, float]:
    """Return an angle and its deviation. The slope of the arcsine would give infinity at endfire."""
    return round(_degrees(sine), 4), round((_degrees(sine + std) - _degrees(sine - std)) / 2, 4)


def _path(found: Estimates, trial: int, index: int) -> PathEstimate:
    aoa, aoa_std = _angle(found.arrival.sine[trial, index], found.arrival.std[trial, index])
    departure, departure_std = found.departure.sine[trial, index], found.departure.std[trial, index]
    ratio = complex(found.gain[trial, index] / found.gain[trial, 0])
    gain_db, phase_deg = 20 * math.log10(abs(ratio)), math.degrees(cmath.phase(ratio))
    aod_deg, aod_std = (None, None) if math.isnan(departure) else _angle(departure, departure_std)
    return PathEstimate(aoa, aoa_std, aod_deg, aod_std, round(gain_db, 2) + 0.0, round(phase_deg, 2) + 0.0)


def _interval(end: Direction, trial: int) -> tuple[float, float] | tuple[None, None]:
    if math.isnan(end.low[trial]):
        return None, None
    return round(_degrees(end.low[trial]), 4), round(_degrees(end.high[trial]), 4)


def error_deg(estimate_deg: float | None, truth_deg: float | None) -> float | None:
    return None if estimate_deg is None or truth_deg is None else round(estimate_deg - truth_deg, 4)


def user_estimate(
    found: Estimates,
    trial: int,
    flags: tuple[str, ...] = (),
    truth: Truth | None = None,
    target_std_deg: float | None = None,
) -> UserEstimate:
    if found.no_signal[trial]:
        return UserEstimate(flags=(Flag.TOO_FEW_READINGS if found.too_few_readings[trial] else Flag.NO_SIGNAL, *flags))
    paths = tuple(_path(found, trial, index) for index in range(np.isfinite(found.arrival.sine[trial]).sum()))
    doubts = {
        Flag.TOO_FEW_READINGS: found.too_few_readings,
        Flag.AMBIGUOUS: found.ambiguous,
        Flag.POOR_FIT: found.poor_fit,
    }
    (aoa_low, aoa_high), (aod_low, aod_high) = _interval(found.arrival, trial), _interval(found.departure, trial)
    ends, main = (found.arrival, found.departure), paths[0]
    return UserEstimate(
        aoa_deg=main.aoa_deg,
        aoa_std_deg=main.aoa_std_deg,
        aod_deg=main.aod_deg,
        aod_std_deg=main.aod_std_deg,
        snr_db=round(10 * math.log10(found.snr[trial]), 2),
        flags=(*(flag for flag, raised in doubts.items() if raised[trial]), *flags),
        paths=paths,
        aoa_error_deg=error_deg(main.aoa_deg, truth.aoa_deg if truth else None),
        aod_error_deg=error_deg(main.aod_deg, truth.aod_deg if truth else None),
        aoa_low_deg=aoa_low,
        aoa_high_deg=aoa_high,
        aod_low_deg=aod_low,
        aod_high_deg=aod_high,
        echo_db=round(10 * math.log10(found.echo[trial]), 1),
        room_limited=target_std_deg is not None and any(end.limited_by_room(target_std_deg)[trial] for end in ends),
    )


def with_frequencies(user: UserEstimate, frequencies_hz: Sequence[float], each: Sines, trial: int) -> UserEstimate:
    if user.aoa_deg is None:
        return user
    by_frequency = (
        FrequencyEstimate(
            hz, round(_degrees(arrival), 4), None if user.aod_deg is None else round(_degrees(departure), 4)
        )
        for hz, arrival, departure in zip(frequencies_hz, each.arrival[trial], each.departure[trial], strict=True)
    )
    return replace(user, by_frequency=tuple(by_frequency))
