"""How one array responds to each direction. Directions are sines of angles.

Estimators ask it for all that depends on where the elements stand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, Self, TypeVar

import numpy as np

from phaser_drivers.ndarray import Array

Sine = TypeVar("Sine", float, Array)

Assumption = Literal["chamber", "room", "unknown"]
"""What is known of an array and its place: calibrated with no echoes, calibrated in a room, or nothing."""

_POINTS_PER_BEAM = 3
_FEWEST_POINTS = 128  # small arrays read by magnitude have peaks much narrower than their beams


@dataclass(frozen=True)
class MeasuredResponse:
    """A measured response: a row of elements for each angle, in ascending order."""

    angles_deg: tuple[float, ...]
    real: tuple[tuple[float, ...], ...]
    imag: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, angles_deg: Sequence[float], values: Array) -> Self:
        return cls(tuple(angles_deg), tuple(map(tuple, values.real.tolist())), tuple(map(tuple, values.imag.tolist())))

    def __hash__(self) -> int:
        return hash((self.angles_deg, self.real[0]))

    @property
    def values(self) -> Array:
        return np.array(self.real) + 1j * np.array(self.imag)


class Grid(NamedTuple):
    sines: Array
    responses: Array
    """(elements, directions), in single precision."""


class Steering(NamedTuple):
    """Both are (..., elements)."""

    vectors: Array
    slopes: Array
    """The derivative by the sine."""


@dataclass(frozen=True)
class Aperture:
    """How an array responds to each direction: a_n = exp(-j 2 pi spacing (n - middle) sine), or else as measured."""

    elements: int
    spacing: float = 0.5
    """In wavelengths. Negative when positive angles are toward the last element."""
    span: tuple[float, float] = (-1.0, 1.0)
    error: float = 0.0
    """RMS relative error that each element is known to have. The estimator finds any more from the readings."""
    measured: MeasuredResponse | None = None
    pointing_std: float = 0.0
    """The deviation of a shift in every sine that no fix can see, such as a calibration's misplaced source."""
    assume: Assumption = "room"
    """The receiver's holds for the whole link."""

    @cached_property
    def outline(self) -> "Aperture":
        """Return only where the elements stand, as a key for what depends on nothing else."""
        return Aperture(self.elements, self.spacing)

    @property
    def beamwidth(self) -> float:
        """Return the distance from a full beam's peak to its first null."""
        return 1 / (self.elements * abs(self.spacing))

    @property
    def period(self) -> float:
        """Return the distance from a direction to its grating lobe."""
        return 1 / abs(self.spacing)

    def frequency(self, sine: Sine) -> Sine:
        """Return the paper's spatial frequency, which repeats every 2."""
        return 2 * self.spacing * sine

    def sine(self, frequency: Sine) -> Sine:
        return frequency / (2 * self.spacing)

    @cached_property
    def lags(self) -> Array:
        """Return how many radians each element's phase falls behind the middle's as the sine grows by 1."""
        return 2 * np.pi * self.spacing * (np.arange(self.elements) - (self.elements - 1) / 2)

    @cached_property
    def _phase_slope(self) -> Array:
        return -1j * self.lags

    def plane_waves(self, sine: Array) -> Array:
        if sine.size * self.elements < 512:
            return np.exp(sine[..., None] * self._phase_slope)
        # A running product is several times cheaper than an exponential for each element.
        terms = np.empty((*sine.shape, self.elements), complex)
        terms[...] = np.exp(-2j * np.pi * self.spacing * sine)[..., None]
        terms[..., 0] = np.exp(sine * self._phase_slope[0])
        return np.cumprod(terms, axis=-1, out=terms)

    @cached_property
    def _deviation(self) -> tuple[Array, Array]:
        """Return the measured sines, and its rows divided by plane waves: smooth enough to interpolate."""
        assert self.measured is not None
        sines = np.sin(np.radians(self.measured.angles_deg))
        rows = self.measured.values / self.plane_waves(sines)
        rows /= np.sqrt(np.mean(np.abs(rows) ** 2, axis=1, keepdims=True))
        # Each row was measured with a common phase of its own.
        turns = np.cumsum(np.angle(np.vecdot(rows[:-1], rows[1:])))
        rows[1:] *= np.exp(-1j * turns)[:, None]
        return sines, rows

    @property
    def smoothness(self) -> float:
        """Return how alike the neighbouring measured rows are once plane waves are taken out: 1 at best."""
        _, rows = self._deviation
        return float(np.mean(np.abs(np.vecdot(rows[:-1], rows[1:])))) / self.elements

    @property
    def stray(self) -> float:
        """Return how far the measured phase step between elements strays from a plane wave's, over that one's range."""
        sines, rows = self._deviation
        changes = rows[1:] * rows[:-1].conj()  # without each element's own error
        steps = np.cumsum([0, *np.angle(np.vecdot(changes[:, :-1], changes[:, 1:]))])
        return float(np.ptp(steps) / (2 * np.pi * abs(self.spacing) * np.ptp(sines)))

    def respond(self, sine: Array) -> Steering:
        plane = self.plane_waves(sine)
        if self.measured is None:
            return Steering(plane, plane * self._phase_slope)
        sines, rows = self._deviation
        inside = np.clip(sine, sines[0], sines[-1])
        below = np.clip(np.searchsorted(sines, inside) - 1, 0, len(sines) - 2)
        slope = (rows[below + 1] - rows[below]) / (sines[below + 1] - sines[below])[..., None]
        response = plane * (rows[below] + slope * (inside - sines[below])[..., None])
        return Steering(response, response * self._phase_slope + plane * slope * (inside == sine)[..., None])

    def vectors(self, sine: Array) -> Array:
        return self.plane_waves(sine) if self.measured is None else self.respond(sine).vectors

    def steering(self, angles_deg: Array) -> Array:
        """Return the vectors as users know them, with the phase counted from the first element."""
        sine = np.sin(np.radians(angles_deg))
        return self.vectors(sine) * self.plane_waves(sine)[..., :1].conj()

    @property
    def cells(self) -> float:
        """Return how many beams fit in the field of view."""
        return 1.0 if self.elements == 1 else max(1.0, (self.span[1] - self.span[0]) / self.beamwidth)

    @property
    def wraps(self) -> bool:
        """Return whether the two ends of the field of view are the same direction to the array."""
        return self.measured is None and abs((self.span[1] - self.span[0]) * abs(self.spacing) - 1) < 1e-9

    def grid(self, fine: bool = False) -> Grid:
        """Return the directions that a search starts from."""
        return _grid(self, fine)

    def widened(self, limit: float = 1.0) -> "Aperture":
        """Return this array looking as far as it can toward that sine, short of its grating lobes."""
        if self.elements == 1:
            return self
        period = self.period
        low, high = (
            (-1.0, 1.0)
            if self.measured is None
            else span_of((self.measured.angles_deg[0], self.measured.angles_deg[-1]))
        )
        if high - low > period:
            low, high = max(low, (sum(self.span) - period) / 2), min(high, (sum(self.span) + period) / 2)
        return replace(self, span=(min(max(low, -limit), self.span[0]), max(min(high, limit), self.span[1])))

    def difference(self, first: Array, second: Array | float) -> Array:
        """Return first - second, counting directions that the array cannot tell apart as one."""
        return (first - second + self.period / 2) % self.period - self.period / 2

    def separation(self, first: Array, second: Array) -> Array:
        return np.abs(self.difference(first, second))

    def is_outside(self, sine: Array) -> Array:
        """Return where a direction is over a quarter of a beam outside the field of view."""
        low, high = self.span
        offset = self.difference(sine, (low + high) / 2) if self.measured is None else sine - (low + high) / 2
        return np.abs(offset) > (high - low) / 2 + self.beamwidth / 4

    def fold(self, sine: Array) -> Array:
        """Return the visible direction nearest the field of view among those with the same response."""
        if self.measured is None:
            period, middle = self.period, sum(self.span) / 2
            sine = (sine - middle + period / 2) % period - period / 2 + middle
        return np.minimum(np.maximum(sine, -1), 1)


@lru_cache(maxsize=16)
def _grid(aperture: Aperture, fine: bool) -> Grid:
    if aperture.elements == 1:
        sines = np.zeros(1)
    else:
        coarse = round(aperture.cells * _POINTS_PER_BEAM) + (0 if aperture.wraps else 1)
        points = max(2 * coarse, _FEWEST_POINTS) if fine else max(coarse, 32)
        sines = np.linspace(*aperture.span, points, endpoint=not aperture.wraps)
    return Grid(sines, np.ascontiguousarray(aperture.vectors(sines).T, np.complex64))


POINT = Aperture(1)


def span_of(field_of_view_deg: tuple[float, float]) -> tuple[float, float]:
    low, high = np.sin(np.radians(field_of_view_deg))
    return float(low), float(high)


def degrees(sine: Array) -> Array:
    return np.degrees(np.arcsin(np.clip(sine, -1, 1)))


def deviation_deg(sine: Array, std: Array) -> Array:
    """Return a sine's standard deviation as an angle. The slope of the arcsine would give infinity at endfire."""
    return (degrees(sine + std) - degrees(sine - std)) / 2
