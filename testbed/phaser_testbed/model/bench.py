"""The one model of a bench, which schemes, estimators and recordings share."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from phaser_drivers.radio import ReceiverInfo, Tuning
from phaser_testbed.model.array import ArrayModel

Coherence = Literal["full", "slot", "power"]
"""Where the carrier's phase is known: across all slots, within one slot, or nowhere."""

_WEAKEST_FIRST: tuple[Coherence, ...] = ("power", "slot", "full")
_INDEPENDENT_VALUES = 30  # a noise-like waveform's power then scatters by 0.8 dB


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
