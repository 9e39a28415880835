"""The one model of a bench and its arrays, with calibration folded in. Schemes, estimators and recordings share it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import ReceiverInfo, Tuning
from phaser_testbed.core.aperture import POINT, Aperture, Assumption, MeasuredResponse, span_of

MAX_SLOTS = 4096
UNCALIBRATED_ERROR = 0.6  # real boards' elements scatter by 7 to 54 degrees

Coherence = Literal["full", "slot", "power"]
"""Where the carrier's phase is known: across all slots, within one slot, or nowhere."""

_WEAKEST_FIRST: tuple[Coherence, ...] = ("power", "slot", "full")
_INDEPENDENT_VALUES = 30  # a noise-like waveform's power then scatters by 0.8 dB


@dataclass(frozen=True)
class ArrayModel:
    array: ArraySpec
    error: float = 0.0
    """RMS relative error that each element is expected to have left."""
    calibrated: bool = True
    gain_db: tuple[float, ...] = ()
    """Each element's measured gain, its RF chain's included. Empty means all alike."""
    phase_deg: tuple[float, ...] = ()
    measured: MeasuredResponse | None = None
    pointing_std: float = 0.0
    """See `Aperture`."""
    assume: Assumption | None = None
    """What the bench says, if anything."""

    @property
    def switched(self) -> bool:
        """Return whether it can only use one element at a time, as a single antenna does."""
        return self.array.codebook.kind == "switch" or self.array.elements == 1

    @cached_property
    def aperture(self) -> Aperture:
        array = self.array
        if array.elements == 1:
            return POINT
        spacing = array.spacing_wavelengths * array.angle_sign
        span = span_of(array.field_of_view_deg)
        assume = (self.assume or "room") if self.calibrated else "unknown"
        return Aperture(array.elements, spacing, span, self.error, self.measured, self.pointing_std, assume)

    @cached_property
    def _element_gains(self) -> Array:
        if not self.gain_db:
            return np.ones(self.array.elements, complex)
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))

    @cached_property
    def _correction(self) -> Array:
        """Return what undoes each element's response. One weak element must not turn all the others down."""
        level = np.abs(self._element_gains)
        usual = np.median(level)
        return self._element_gains.conj() / level / np.clip(level, usual / 3, usual * 3)

    def quantise(self, wanted: Array, together: bool = False) -> Array:
        """Return (..., shifters) codes for (..., chains, elements) weights.

        Each chain is at its full gain, unless they go `together`: they then keep the ratio between them.
        """
        needed = wanted * self._correction * self.array.connected
        needed /= np.abs(needed).max(axis=(-2, -1) if together else -1, keepdims=True) + 1e-100
        return self.array.codebook.quantise(self.array.gather(needed))

    def applied(self, codes: Array) -> Array:
        """Return the (..., chains, elements) weights that the codes apply on this board."""
        weights = self.array.spread(self.array.codebook.weights(codes))
        return weights * self._element_gains if self.gain_db else weights

    def precoder(self, codes: Array, feed: Array) -> Array:
        """Return the (..., elements) antenna signals of a transmitter: F_R F_B 1."""
        if self.array.codebook.kind == "switch" and self.array.elements == 1 and not self.gain_db:
            return feed
        signals = (feed[..., None] * self.applied(codes)).sum(axis=-2)
        if self.array.unit_power:
            return signals / (np.linalg.norm(signals, axis=-1, keepdims=True) + 1e-100)
        return signals

    def at(self, frequency_hz: float) -> "ArrayModel":
        return replace(self, array=self.array.at(frequency_hz))


def captures_for_a_level(receiver: ReceiverInfo, bandwidth_hz: float | None) -> int:
    """Return the captures that a level must be averaged over. One holds only a few symbols of a narrow band."""
    if not bandwidth_hz:
        return 1
    values_a_capture = max(bandwidth_hz * receiver.samples / receiver.sample_rate_hz, 1)
    return math.ceil(_INDEPENDENT_VALUES / values_a_capture)


def weakest(*coherences: Coherence) -> Coherence:
    return min(coherences, key=_WEAKEST_FIRST.index)


@dataclass(frozen=True)
class BenchModel:
    receiver: ReceiverInfo
    rx: ArrayModel
    users: tuple[ArrayModel, ...]
    coherences: tuple[Coherence, ...]
    """One for each user."""
    frequency_hz: float
    """As the bench states it, until the radios are prepared. From then on, as found on air."""
    stated_frequency_hz: float
    tuning: Tuning | None = None
    """None until the radios are prepared."""
    spurs_hz: tuple[float, ...] = ()
    name: str | None = None
    bandwidth_hz: float | None = None
    """The width of a modulated source, which is then the only user."""
    places: tuple[int, ...] = ()
    """Where the bench's sources are measured in turn, these users' places among them."""

    @property
    def coherence(self) -> Coherence:
        """Return the weakest coherence, which is the one that shared beams must serve."""
        return weakest(*self.coherences)

    @property
    def most_antennas(self) -> int:
        return max(user.array.elements for user in self.users)

    @property
    def level_is_unsteady(self) -> bool:
        return captures_for_a_level(self.receiver, self.bandwidth_hz) > 1

    @property
    def phase_checked(self) -> list[int]:
        """Return the users for whom each fix repeats a slot, to see that their phase has held."""
        return [user for user, each in enumerate(self.coherences) if each == "full" and not self.receiver.triggered]

    def shows_departure(self, user: int) -> bool:
        """Return whether any pilots could. One antenna at a time shows it only in the phase from slot to slot."""
        model = self.users[user]
        return model.array.elements > 1 and (self.coherences[user] == "full" or not model.switched)

    def at(self, frequency_hz: float) -> Self:
        users = tuple(user.at(frequency_hz) for user in self.users)
        return replace(self, rx=self.rx.at(frequency_hz), users=users, frequency_hz=frequency_hz)

    def without_phase(self, users: Collection[int]) -> Self:
        """Return the bench, given that those users' phase does not hold from slot to slot."""
        coherences = (weakest(each, "slot") if user in users else each for user, each in enumerate(self.coherences))
        return replace(self, coherences=tuple(coherences))


def place_of(user: int, places: Sequence[tuple[int, ...]]) -> tuple[int, int]:
    """Return a user's turn and its place in that turn, given each turn's `BenchModel.places`."""
    return next(((turn, mine.index(user)) for turn, mine in enumerate(places) if user in mine), (0, user))
