"""Random modulated waveforms of mean power 1. Each capture catches a stretch of its own."""

from typing import Literal

import numpy as np

from phaser_drivers.ndarray import Array

Modulation = Literal["qpsk", "ofdm"]

_ROLL_OFF = 0.25
_PULSE_REACH = 8  # symbols on either side
# As in Wi-Fi: 52 subcarriers round an empty middle one, and a cyclic prefix of a quarter.
_HIGHEST_SUBCARRIER = 26
_PREFIX = 0.25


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
