"""What the slots read, and one user's share of it as the estimators take it: R = W H F + W noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_testbed.core.aperture import POINT, Aperture
from phaser_testbed.core.bench import ArrayModel, BenchModel, Coherence
from phaser_testbed.core.slots import Role, Slots

_REFINEMENTS = 2


def energy_of(values: Array) -> Array:
    """Return the sum of squared magnitudes over all but the first axis."""
    flat = values.reshape(len(values), -1)
    return np.vecdot(flat, flat).real


def as_far_as_seen(f: Array, tx: Aperture, coherence: Coherence) -> tuple[Array, Aperture]:
    """Return the precoders and their array. One antenna at a time, with no common phase, is as good as a point."""
    if coherence != "full" and tx.elements > 1 and np.count_nonzero(f, axis=-1).max() == 1:
        return np.abs(f).sum(axis=-1, keepdims=True) + 0j, POINT
    return f, tx


@dataclass(frozen=True)
class UserReadings:
    """One user's readings with the weights that made them. Weights that all trials share have a leading axis of 1."""

    w: Array
    """(trials or 1, slots, chains, receive elements)"""
    f: Array
    """(trials or 1, slots, transmit elements)"""
    r: Array
    """(trials, slots, chains); NaN is a missing reading."""
    coherence: Coherence
    rx: Aperture
    tx: Aperture = POINT
    noise: Array | None = None
    """(trials,) variance at one element, where it was measured."""
    cells: Array | None = None
    """(trials, 2, 2): the arrival and departure intervals that a scheme has already narrowed down to."""
    slots_a_capture: int = 1
    """Above 1 once `whiten` has made each chain of `power` a slot of its own."""

    def __len__(self) -> int:
        return len(self.r)

    @property
    def ends(self) -> tuple[Aperture, ...]:
        """Return the arrays that show a direction: the receiver's, then any transmitter's."""
        return (self.rx, self.tx) if self.tx.elements > 1 else (self.rx,)

    @property
    def captures(self) -> int:
        return self.r.shape[1] // self.slots_a_capture

    @cached_property
    def sent_power(self) -> Array:
        """Return the (trials or 1,) mean power of a precoder."""
        return energy_of(self.f) / self.f.shape[1]

    @cached_property
    def energy(self) -> Array:
        return energy_of(self.r)

    @cached_property
    def _present(self) -> Array:
        return np.asarray(self.w.any(axis=-1))

    @cached_property
    def count(self) -> Array:
        """Return the number of readings in each trial, once whitened."""
        return self._present.sum(axis=(1, 2)) + np.zeros(len(self), int)

    @cached_property
    def values(self) -> Array:
        """Return the real values in each trial, once whitened, less one for each slot whose phase is unknown."""
        return 2 * self.count - (0 if self.coherence == "full" else self._present.any(axis=-1).sum(axis=-1))

    def take(self, trials: Array | slice) -> Self:
        return replace(
            self,
            w=self.w if len(self.w) == 1 else self.w[trials],
            f=self.f if len(self.f) == 1 else self.f[trials],
            r=self.r[trials],
            noise=None if self.noise is None else self.noise[trials],
            cells=None if self.cells is None else self.cells[trials],
        )


@dataclass(frozen=True)
class Conclusion:
    """What a scheme concluded on its own."""

    cells: Array | None = None
    """(trials, users, 2, 2): intervals of the arrival and departure sines."""
    locked: bool = False
    """Whether the slots only make sense inside the cells, as when tracking."""


@dataclass(frozen=True)
class Readings:
    """What some slots read at one frequency, in one fix or in many trials of it."""

    slots: Slots
    values: Array
    """(trials, slots, chains, users)"""
    noise: Array
    """(trials, slots, chains) variance"""
    conclusion: Conclusion = Conclusion()

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the readings of one batch of slots after another, with the first one's conclusion."""
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate([part.values for part in parts], axis=1)
        noise = np.concatenate([part.noise for part in parts], axis=1)
        return cls(Slots.join([part.slots for part in parts]), values, noise, parts[0].conclusion)

    @classmethod
    def stack(cls, fixes: Sequence[Self]) -> Self:
        """Return fixes whose slots have the same roles as the trials of one, with the first one's conclusion."""
        if len(fixes) == 1:
            return fixes[0]
        return replace(
            fixes[0],
            slots=Slots.stack([fix.slots for fix in fixes]),
            values=np.concatenate([fix.values for fix in fixes]),
            noise=np.concatenate([fix.noise for fix in fixes]),
        )

    @property
    def first_values(self) -> Array:
        """Return those of the first trial, which is the only one on a bench: (slots, chains, users)."""
        return self.values[0]

    @property
    def first_noise(self) -> Array:
        return self.noise[0]

    def unlocked(self) -> Self:
        return replace(self, conclusion=Conclusion()) if self.conclusion.locked else self

    def unmixed(self) -> Self:
        """Return it with one row for each chain."""
        return self if self.slots.mixing is None else replace(self, slots=replace(self.slots, mixing=None))

    def of_user(self, bench: BenchModel, user: int, only_pilots: bool = False, as_sent: bool = False) -> UserReadings:
        """Return a user's pilots, with rows of unit norm unless they are the user's own.

        W_B is a scaled unitary matrix in each of our schemes, so leaving it out changes no estimate.
        `only_pilots` drops training and references, and restores coherence from the references.
        `as_sent` keeps a user's own F even where it can show no direction.
        """
        slots, model, coherence = self.slots, bench.users[user], bench.coherences[user]
        chosen = slots.serves[:, user]
        if only_pilots and (slots.roles == Role.PILOT).any():
            chosen = chosen & (slots.roles != Role.TRAINING).all(axis=1)
        mine = slice(None) if chosen.all() else chosen
        roles = slots.roles[mine]
        w = bench.rx.applied(slots.rx[:, mine])
        norms = np.sqrt(np.vecdot(w, w).real)
        live = (roles != Role.IDLE) & (norms > 0)
        scale = live / (norms + 1e-100)
        w, r = w * scale[..., None], self.values[..., user][:, mine] * scale
        noise = (self.noise[:, mine] * scale**2).sum(axis=(1, 2)) / np.maximum(live.sum(axis=(1, 2)), 1)
        f, rx, tx = (
            model.precoder(slots.tx[user][:, mine], slots.feeds[user][:, mine]),
            bench.rx.aperture,
            model.aperture,
        )
        if not as_sent or slots.mixing is None:
            f, tx = as_far_as_seen(f, tx, coherence)
        if only_pilots and coherence == "slot" and (len(roles) == 1 or (roles == Role.REFERENCE).any()):
            r, coherence = _restore_phases(w, r, roles), "full"
        if only_pilots and (roles == Role.PILOT).any():
            w = w * (roles == Role.PILOT)[..., None]
        if slots.mixing is not None:
            w, r = slots.mixing[mine] @ w, (slots.mixing[mine] @ r[..., None])[..., 0]
        cells = None if self.conclusion.cells is None else self.conclusion.cells[:, user]
        if self.conclusion.locked and cells is not None:
            rx = replace(rx, span=tuple(cells[0, 0].tolist()))
            tx = tx if tx.elements == 1 else replace(tx, span=tuple(cells[0, 1].tolist()))
        return UserReadings(w, f, r, coherence, rx, tx, noise, cells)


def _restore_phases(w: Array, r: Array, roles: Array) -> Array:
    """Turn each slot so that its reference reads as it did in the slot that holds both references.

    That one slot is noisy, and the pilots read the reference elements too. So the turns are then refined until some
    field at the elements explains all the readings best. The field is free: no direction is assumed.
    """
    reference = roles == Role.REFERENCE
    link = reference.sum(axis=1).argmax()
    r = r * np.exp(1j * np.angle((r[:, link, None] * r.conj() * reference).sum(axis=2, keepdims=True)))
    if not reference.any():
        return r

    rows = w[0].reshape(-1, w.shape[-1])
    unexplained = (np.eye(len(rows)) - rows @ np.linalg.pinv(rows, 1e-6)).reshape(*roles.shape, *roles.shape)
    others = np.arange(len(roles)) != link
    for _ in range(_REFINEMENTS):  # Gauss-Newton steps on z^H cost z, where z holds the turns
        cost = np.einsum("bsc,sctd,btd->bst", r.conj(), unexplained, r)[:, others]
        turns = np.linalg.pinv(cost[..., others].real, 1e-9) @ cost.sum(axis=2, keepdims=True).imag
        r[:, others] *= np.exp(-1j * turns)
    return r


@dataclass(frozen=True)
class ChannelStep:
    """How far the second chain's phase has moved since the calibration."""

    step_deg: float = 0.0
    """Zero unless one was found."""
    doubt_deg: float = 0.0
    """The RMS step that may be left once that is taken out."""
    pointing_std: float = 0.0
    """The same, as a shift in the sine."""
    found: bool = False
    echo: float = 0.0
    """The misfit that it was judged against, over the path's power."""

    def taken_out_of(self, readings: Readings) -> Readings:
        if not self.found:
            return readings
        return replace(readings, values=readings.values * np.exp(-1j * np.radians([0, self.step_deg]))[:, None])

    def carried_into(self, bench: BenchModel) -> BenchModel:
        return replace(bench, rx=_with_doubt(bench.rx, self.pointing_std))


@lru_cache(maxsize=16)
def _with_doubt(model: ArrayModel, pointing_std: float) -> ArrayModel:
    """Fixes then share one model, and all that it has worked out."""
    return replace(model, pointing_std=math.hypot(model.pointing_std, pointing_std))


@dataclass(frozen=True)
class RawFix:
    """One fix before any arithmetic."""

    bench: BenchModel
    slots: Slots
    conclusion: Conclusion
    batches: tuple[Array, ...]
    """The (captures, chains, samples) of each batch."""
    tones_hz: tuple[float | None, ...]
    """Where each user's tone was last seen before the fix."""
    truths: tuple[Truth, ...]
    neighbours_hz: tuple[float, ...] = ()
    center_hz: float | None = None
    """None is the centre frequency that the run began with."""
    retakes: int = 0
    """Captures that lacked the source, and were thrown away."""
    step: ChannelStep = ChannelStep()
