"""One board's errors: the weights that a beam state really applies."""

from copy import copy

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_sim.settings import SOURCE_FREQUENCY_HZ, Impairments

_ERROR_STATES = 128  # finer shifters repeat the table of state errors
_RIPPLE_HZ = 1e9  # a board's errors change by 0.4 of their size in 400 MHz


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return circular Gaussian values of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def _log_scatter(rng: np.random.Generator, shape: tuple[int, ...], phase_deg: float, gain_db: float) -> Array:
    gain, phase = rng.standard_normal((2, *shape))
    return gain * gain_db * np.log(10) / 20 + 1j * np.radians(phase * phase_deg)


class BoardErrors:
    """Errors drawn once. With `count` above one, each trial of a study has element errors of its own."""

    def __init__(self, array: ArraySpec, errors: Impairments, rng: np.random.Generator, count: int = 1) -> None:
        self.array, self.errors = array, errors
        shifters = array.shifters
        spreads = (count, array.elements), errors.element_phase_deg, errors.element_gain_db
        self._logs = _log_scatter(rng, *spreads), _log_scatter(rng.spawn(1)[0], *spreads)
        self.elements = np.exp(self._logs[0])
        """At SOURCE_FREQUENCY_HZ."""
        self.elements[:, [element - 1 for element in errors.dead_elements]] = 0
        self._states = np.exp(
            _log_scatter(rng, (shifters, _ERROR_STATES), errors.state_phase_deg, errors.state_gain_db)
        )
        leak = 0 if errors.leak_db is None else 10 ** (errors.leak_db / 20)
        self._leak = leak * np.exp(2j * np.pi * rng.random(shifters))
        self.drifted_deg = 0.0
        """How far the phase between the channels has crept so far."""
        self._perfect = errors == Impairments()

    def change_at(self, frequency_hz: float) -> Array:
        """Return the (boards, elements) factor on each element's response. Its errors keep their RMS size."""
        turn = (frequency_hz - SOURCE_FREQUENCY_HZ) / _RIPPLE_HZ
        return np.exp(self._logs[0] * (np.cos(turn) - 1) + self._logs[1] * np.sin(turn))

    def single(self, index: int) -> "BoardErrors":
        one, only = copy(self), slice(index, index + 1)
        one.elements, one._logs = self.elements[only], (self._logs[0][only], self._logs[1][only])
        return one

    def channels(self, gain_db: float = 0.0) -> Array:
        """Return each RF chain's complex gain. Their phase difference steps with every 10 dB of gain."""
        errors = self.errors
        phase_deg = errors.channel_phase_deg + self.drifted_deg + errors.channel_step_deg * (gain_db // 10)
        step = 10 ** (errors.channel_gain_db / 20) * np.exp(1j * np.radians(phase_deg))
        return np.where(np.arange(self.array.chains) % 2, step, 1)

    def weights(self, codes: Array, gain_db: float = 0.0) -> Array:
        """Return (boards, slots, chains, elements) weights for (boards or 1, slots, shifters) codes."""
        nominal = self.array.codebook.weights(codes)
        if self._perfect:
            return self.array.spread(nominal)
        if self.errors.phase_sign < 0:
            nominal = nominal.conj()
        bow = np.sin(np.pi * np.abs(nominal)) * self.errors.gain_curve_db
        state = self._states[np.arange(self.array.shifters), codes["phase"] % _ERROR_STATES]
        actual = np.where(codes["enabled"], nominal * state * 10 ** (bow / 20), self._leak)
        return self.array.spread(actual) * self.elements[:, None, None] * self.channels(gain_db)[:, None]

    def noise(self, weights: Array, draws: int, rng: np.random.Generator) -> Array:
        """Return (..., chains, draws) noise: unit variance at each element, and more after the combiner."""
        after = 0 if self.errors.post_noise_db is None else 10 ** (self.errors.post_noise_db / 10)
        covariance = weights @ weights.conj().swapaxes(-1, -2) + (after + 1e-12) * np.eye(self.array.chains)
        return np.linalg.cholesky(covariance) @ complex_normal(rng, (*weights.shape[:-1], draws))

    def precoder(self, codes: Array, feed: Array) -> Array:
        """Return (boards, slots, elements) antenna signals. All elements on, or one of a switch, is power 1."""
        signals = (feed[..., None] * self.weights(codes)).sum(axis=-2)
        if self.array.unit_power:
            return signals / np.maximum(np.linalg.norm(signals, axis=-1, keepdims=True), 1e-12)
        return signals * self.element_amplitude

    @property
    def element_amplitude(self) -> float:
        """Return what a precoder weight of 1 puts on the air."""
        alone = self.array.unit_power or self.array.codebook.kind == "switch"
        return 1.0 if alone else self.array.elements**-0.5
