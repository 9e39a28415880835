"""Steering tables for linear and planar boards, and what to beware of in them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import WINDOWS, Beams, Taper, amplitudes_of, single_beams, steering_weights
from phaser_testbed.tools.export.boards import Board

_SETTINGS_AT_ONCE = 2**18
_FEW_LINES = 16  # with no more rows or columns, rounding errors can add up to a tilt
_OFFSETS = 8
_NOTICEABLE_SQUINT_DEG = 1.0
_NOTICEABLE_SHARE = 0.1  # of the beam's width
_HALF_POWER_WIDTH = 0.886  # over the aperture in wavelengths


def _count(taper: Taper) -> int | None:
    """Return how many amplitudes a taper lists, or None for a window's name."""
    if not isinstance(taper, str):
        return len(taper)
    return None if taper.lower() in WINDOWS else len(taper.split(","))


def amplitudes(board: Board, taper: Taper | None, elevation_taper: Taper | None) -> Array:
    """Return each element's. A window's name tapers both axes, unless the elevation has a taper of its own."""
    taper = taper or "uniform"
    if board.rows > 1 and _count(taper) == board.rows * board.columns:
        along_rows = amplitudes_of(taper, board.rows * board.columns).reshape(board.rows, -1)
    else:
        along_rows = amplitudes_of(taper, board.columns)
    down_columns = amplitudes_of(elevation_taper or ("uniform" if _count(taper) else taper), board.rows)
    return (down_columns[:, None] * along_rows).ravel()


def directions(azimuths_deg: Sequence[float], elevations_deg: Sequence[float]) -> Array:
    """Return (beams, 2) direction cosines, down the columns and along the rows. The azimuth changes fastest."""
    elevation, azimuth = np.radians(np.meshgrid(elevations_deg, azimuths_deg, indexing="ij")).reshape(2, -1)
    return np.stack([np.sin(elevation), np.cos(elevation) * np.sin(azimuth)], axis=1)


def _places(board: Board) -> Array:
    """Return each element's (2, elements) row and column."""
    return np.indices((board.rows, board.columns)).reshape(2, -1)


def _weights(board: Board, cosines: Array) -> Array:
    if board.rows == 1:  # it may have a measured response
        return steering_weights(board.model, np.degrees(np.arcsin(cosines[:, 1])).tolist(), "uniform", board.transmits)
    return np.exp((-2j if board.transmits else 2j) * np.pi * (cosines * board.spacings) @ _places(board))


def _least_tilted(board: Board, weights: Array) -> Array:
    """Return the weights, each beam turned by that part of a phase step which leaves its rounding errors most level.

    Along a principal plane all rows, or all columns, round alike. Four rows could then miss by half a degree.
    """
    model, places = board.model, _places(board)
    turns = np.exp(2j * np.pi * np.arange(_OFFSETS) / _OFFSETS / 2**model.array.codebook.phase_bits)
    tries = weights[:, None] * turns[:, None]
    applied = model.applied(model.quantise(tries[..., None, :] * model.array.connected)).sum(axis=-2)
    shares, errors = np.abs(tries), np.angle(applied * tries.conj())
    levers = places - places.mean(axis=1, keepdims=True)
    tilts = (shares * errors) @ levers.T / (shares @ levers.T**2 + 1e-12)
    best = np.sum(tilts**2, axis=2).round(12).argmin(axis=1)
    return tries[np.arange(len(weights)), best]


def steered_beams(board: Board, cosines: Array, amplitudes: Array) -> Iterator[Beams]:
    """Yield the beams a few at a time, since a large table's weights would fill the memory."""
    may_tilt = board.rows > 1 and min(board.rows, board.columns) <= _FEW_LINES
    step = max(
        _SETTINGS_AT_ONCE // (board.model.array.shifters * board.model.array.chains * (_OFFSETS if may_tilt else 1)), 1
    )
    for start in range(0, len(cosines), min(step, 4096)):
        weights = _weights(board, cosines[start : start + min(step, 4096)]) * amplitudes
        yield single_beams(board.model, _least_tilted(board, weights) if may_tilt else weights)


def check_angles(board: Board, azimuths_deg: Sequence[float], elevations_deg: Sequence[float]) -> None:
    if (
        not azimuths_deg
        or not elevations_deg
        or not all(abs(angle) <= 90 for angle in (*azimuths_deg, *elevations_deg))
    ):
        raise InputError("a steering table takes one or more angles from -90 to 90 degrees")
    if board.rows == 1 and any(elevations_deg):
        raise InputError(
            f"bank {board.name} is one line of elements, and cannot steer in elevation. Leave out --elevations."
        )
    if board.columns == 1 and any(azimuths_deg):
        raise InputError(
            f"bank {board.name} is one column of elements, and cannot steer in azimuth. Leave out --angles."
        )


def _direction_in_words(board: Board, cosines: Array) -> str:
    elevation = np.arcsin(np.clip(cosines[0], -1, 1))
    azimuth_deg = np.degrees(np.arcsin(np.clip(cosines[1] / max(np.cos(elevation), 1e-9), -1, 1)))
    if board.rows == 1:
        return f"{azimuth_deg:z.0f} degrees"
    return f"azimuth {azimuth_deg:z.0f}, elevation {np.degrees(elevation):z.0f}"


def grating_lobes(board: Board, cosines: Array, frequency_hz: float) -> str | None:
    """Return a warning if some beams have a second, equal lobe in visible space."""
    periods = np.where([board.rows > 1, board.columns > 1], 1 / np.abs(board.spacings), np.inf)
    shifts = np.array([(down, along) for down in (-1, 0, 1) for along in (-1, 0, 1) if down or along])
    lobes = cosines[:, None] + np.where(shifts, shifts * np.minimum(periods, 10), 0)
    visible = np.sum(lobes**2, axis=2) <= 1
    if not (affected := visible.any(axis=1)).any():
        return None
    beam = int(np.where(affected, np.sum(cosines**2, axis=1), np.inf).argmin())
    return (
        f"At {frequency_hz / 1e9:g} GHz, {affected.sum()} of {len(cosines)} beams have a grating lobe as strong as the "
        f"beam. The nearest to boresight points at {_direction_in_words(board, cosines[beam])}, and has one at "
        f"{_direction_in_words(board, lobes[beam, visible[beam].argmax()])}."
    )


def squint(board: Board, cosines: Array, frequencies_hz: Sequence[float]) -> str | None:
    """Return a warning if a beam points clearly elsewhere halfway between two of the table's frequencies."""
    gaps = [((high - low) / (high + low), (low + high) / 2) for low, high in pairwise(sorted(frequencies_hz))]
    share, between_hz = max(gaps, default=(0.0, 0.0))
    sine = np.linalg.norm(cosines, axis=1).max()
    squint_deg = np.degrees(np.arcsin(min(sine * (1 + share), 1)) - np.arcsin(min(sine, 1)))
    widths = (
        np.abs(cosines).max(axis=0) * share * np.abs(board.spacings) * (board.rows, board.columns) / _HALF_POWER_WIDTH
    )
    if squint_deg < _NOTICEABLE_SQUINT_DEG and widths.max() < _NOTICEABLE_SHARE:
        return None
    return (
        f"Beams squint between the table's frequencies. At {between_hz / 1e9:g} GHz the outermost is off by "
        f"{squint_deg:.1f} degrees, {widths.max():.0%} of its width. To work there, add that frequency."
    )
