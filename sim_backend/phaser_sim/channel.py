"""What travels between the users and the receiver: paths, waveforms, and what the arrays see of them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_sim.board import complex_normal
from phaser_sim.settings import Placement, SceneSettings, Source

PAPER_PATHS = 3
_PAPER_SCATTER = 0.1  # RMS gain of the paper's two scattered paths

Modulation = Literal["qpsk", "ofdm"]

_ROLL_OFF = 0.25
_PULSE_REACH = 8  # symbols on either side
# As in Wi-Fi: 52 subcarriers round an empty middle one, and a cyclic prefix of a quarter.
_HIGHEST_SUBCARRIER = 26
_PREFIX = 0.25


@dataclass(frozen=True)
class Paths:
    """One user's paths in each trial, as (trials, paths). The first is the line of sight."""

    aoa_deg: Array
    aod_deg: Array
    gain: Array


@dataclass(frozen=True)
class Propagation:
    """The rays from one user's antennas to the receiver's, in each trial."""

    leaving: Array
    """(trials, rays, transmit elements)"""
    gain: Array
    """(trials, rays)"""
    arriving: Array
    """(trials, rays, receive elements)"""

    def field(self, precoders: Array) -> Array:
        """Return the (trials, slots, elements) field at the receiver for (trials or 1, slots, M) precoders."""
        return (precoders @ self.leaving.swapaxes(-1, -2) * self.gain[:, None]) @ self.arriving


@dataclass(frozen=True)
class TrueResponse:
    """A real array's (angles, elements) response, in place of plane waves."""

    angles_deg: Array
    values: Array


def arrive(array: ArraySpec, aoa_deg: Array, measured: TrueResponse | None = None) -> Array:
    """Return each element's (..., elements) share of unit waves from those angles."""
    if measured is not None:
        return np.stack([np.interp(aoa_deg, measured.angles_deg, column) for column in measured.values.T], -1)
    # From a positive angle the wave has further to go to each later element.
    extra_wavelengths = array.spacing_wavelengths * np.sin(np.radians(aoa_deg))[..., None]
    return np.exp(-2j * np.pi * extra_wavelengths * np.arange(array.elements))


def arrive_from(array: ArraySpec, aoa_deg: Array, range_m: float, wavelength_m: float) -> Array:
    """As `arrive`, for spherical waves from that far from the array's middle."""
    places_m = array.spacing_wavelengths * wavelength_m * (np.arange(array.elements) - (array.elements - 1) / 2)
    angle = np.radians(aoa_deg)[..., None]
    distances_m = np.hypot(range_m * np.cos(angle), range_m * np.sin(angle) + places_m)
    return range_m / distances_m * np.exp(-2j * np.pi * (distances_m - range_m) / wavelength_m)


def depart(array: ArraySpec, aod_deg: Array) -> Array:
    """Return each transmit element's gain toward those angles. Positive is toward the last element."""
    return arrive(array, aod_deg).conj()


def _angles(placement: Placement, scene: SceneSettings, trials: int, rng: np.random.Generator) -> Array:
    if placement is None or placement == "random":
        if scene.channel == "paper":  # uniform on the circle, folded to the front
            return np.degrees(np.arcsin(np.sin(rng.uniform(-np.pi, np.pi, trials))))
        return rng.uniform(*scene.within_deg, trials)
    return rng.choice(np.atleast_1d(np.array(placement, float)), trials)


def _bounce(angle_deg: Array, span: tuple[float, float]) -> Array:
    low, width = span[0], span[1] - span[0]
    return low + width - np.abs((angle_deg - low) % (2 * width) - width)


def draw_paths(scene: SceneSettings, source: Source, trials: int, rng: np.random.Generator, fix: int = 0) -> Paths:
    """Return a user's paths. An angle that the source does not state is drawn at random."""
    aoa, aod = [_angles(source.aoa_deg, scene, trials, rng)], [_angles(source.aod_deg, scene, trials, rng)]
    if source.step_deg:
        aoa[0] = _bounce(aoa[0] + fix * source.step_deg, scene.within_deg)
    direct = complex_normal(rng, (trials,))
    gain = [direct if scene.los_gain == "rayleigh" else direct / np.abs(direct)]
    for echo in source.reflections:
        aoa.append(aoa[0] + echo.aoa_offset_deg)
        aod.append(aod[0] + echo.aod_offset_deg)
        phase_deg = rng.uniform(0, 360, trials) if echo.phase_deg == "random" else echo.phase_deg
        gain.append(gain[0] * 10 ** (echo.gain_db / 20) * np.exp(1j * np.radians(phase_deg)))
    scale = source.present * 10 ** (source.gain_db / 20)
    if scene.channel == "paper":
        scale /= np.sqrt(PAPER_PATHS)
        for _ in range(PAPER_PATHS - 1):
            aoa.append(_angles(None, scene, trials, rng))
            aod.append(_angles(None, scene, trials, rng))
            gain.append(_PAPER_SCATTER * complex_normal(rng, (trials,)))
    return Paths(np.stack(aoa, -1), np.stack(aod, -1), scale * np.stack(gain, -1))


def _qpsk_symbols(rng: np.random.Generator, *shape: int) -> Array:
    return np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])[rng.integers(4, size=shape)] / np.sqrt(2)


def _root_raised_cosine(time: Array) -> Array:
    """`time` is in symbols. Its random start keeps it off the three points where this is 0 / 0."""
    flare = 4 * _ROLL_OFF * time
    turn = np.pi * time
    return (np.sin(turn * (1 - _ROLL_OFF)) + flare * np.cos(turn * (1 + _ROLL_OFF))) / (turn * (1 - flare**2))


def _qpsk(time_s: Array, bandwidth_hz: float, rng: np.random.Generator) -> Array:
    time = time_s * bandwidth_hz / (1 + _ROLL_OFF) + _PULSE_REACH + rng.random()
    near = time.astype(int)[:, None] + np.arange(1 - _PULSE_REACH, _PULSE_REACH + 1)
    return np.sum(_qpsk_symbols(rng, near.max() + 1)[near] * _root_raised_cosine(time[:, None] - near), axis=1)


def _ofdm(time_s: Array, bandwidth_hz: float, rng: np.random.Generator) -> Array:
    subcarriers = 2 * _HIGHEST_SUBCARRIER + 1
    symbol, within = np.divmod(time_s * bandwidth_hz / subcarriers + (1 + _PREFIX) * rng.random(), 1 + _PREFIX)
    data = _qpsk_symbols(rng, subcarriers, int(symbol[-1]) + 1)
    data[_HIGHEST_SUBCARRIER] = 0
    step = np.exp(2j * np.pi * (within - _PREFIX))
    total = np.polynomial.polynomial.polyval(step, data[:, symbol.astype(int)], tensor=False)
    return total * step**-_HIGHEST_SUBCARRIER / np.sqrt(subcarriers - 1)


def modulated(kind: Modulation, bandwidth_hz: float, samples: int, rate_hz: float, rng: np.random.Generator) -> Array:
    return {"qpsk": _qpsk, "ofdm": _ofdm}[kind](np.arange(samples) / rate_hz, bandwidth_hz, rng)
