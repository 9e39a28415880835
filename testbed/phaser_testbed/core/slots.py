"""Beams in the order in which they are sent: a batch of slots, and the plan that is known before a run."""

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import Beams, combiners, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel, BenchModel


class Role:
    """What one RF chain does in one slot. Recordings store these numbers. NumPy is slow with an enum's."""

    IDLE = 0
    PILOT = 1
    REFERENCE = 2
    TRAINING = 3


def roles_of(model: ArrayModel, codes: Array, role: int) -> Array:
    """Return the (slots, chains) roles of (slots, shifters) codes: a chain with nothing on is idle."""
    return np.where(model.array.spread(codes["enabled"]).any(axis=-1), role, Role.IDLE).astype(np.uint8)


def _concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    """Told the type, NumPy does not work out a common one for each field of a code."""
    return np.concatenate(arrays, axis, dtype=arrays[0].dtype if arrays[0].dtype.names else None)


@dataclass(frozen=True)
class Slots:
    """A batch of captures. Arrays lead with an axis of trials, which is 1 when all trials are alike."""

    rx: Array
    """(trials, slots, shifters) codes"""
    tx: tuple[Array, ...]
    """Each user's (trials, slots, shifters) codes"""
    feeds: tuple[Array, ...]
    """Each user's (trials, slots, chains) digital weights"""
    roles: Array
    """(slots, chains)"""
    serves: Array
    """(slots, users): whose estimate each slot counts toward"""
    wanted: Array | None = None
    """The first trial's (slots, shifters) receive weights before quantising, for reports"""
    mixing: Array | None = None
    """(slots, chains, chains): what makes a user's own rows of the chains' readings, once those are of unit norm"""

    def __len__(self) -> int:
        return len(self.roles)

    def __getitem__(self, index: Array | slice) -> Self:
        tx, feeds = (tuple(each[:, index] for each in part) for part in (self.tx, self.feeds))
        wanted = None if self.wanted is None else self.wanted[index]
        mixing = None if self.mixing is None else self.mixing[index]
        return type(self)(self.rx[:, index], tx, feeds, self.roles[index], self.serves[index], wanted, mixing)

    def unless(self, instead: Array, other: Self) -> Self:
        """Return these slots, but with the other's beams in the (trials,) where `instead` is set."""

        def choose(mine: Array, theirs: Array) -> Array:
            return np.where(instead[:, None, None], theirs, mine)

        tx, feeds = tuple(map(choose, self.tx, other.tx)), tuple(map(choose, self.feeds, other.feeds))
        wanted = other.wanted if instead[0] else self.wanted
        return type(self)(choose(self.rx, other.rx), tx, feeds, self.roles, self.serves, wanted)

    @classmethod
    def of(cls, rx: Beams, tx: Sequence[Beams], roles: Array, serves: Array | None = None) -> Self:
        """Return slots from beams of shape (trials, slots). They serve every user unless told otherwise."""
        if serves is None:
            serves = np.ones((len(roles), len(tx)), bool)
        feeds = tuple(beams.digital[..., 0, :] for beams in tx)
        return cls(rx.codes, tuple(beams.codes for beams in tx), feeds, roles, serves, rx.wanted[0])

    @classmethod
    def stack(cls, fixes: Sequence[Self]) -> Self:
        """Return the slots of several fixes, which have the same roles, as trials."""
        first = fixes[0]
        if all(fix is first for fix in fixes):
            return first
        tx = tuple(map(_concatenate, zip(*(fix.tx for fix in fixes), strict=True)))
        feeds = tuple(map(_concatenate, zip(*(fix.feeds for fix in fixes), strict=True)))
        return replace(first, rx=_concatenate([fix.rx for fix in fixes]), tx=tx, feeds=feeds)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]

        def chain(arrays: Sequence[Array]) -> Array:
            trials = max(map(len, arrays))
            return _concatenate([a if len(a) == trials else a.repeat(trials, axis=0) for a in arrays], axis=1)

        wanted = [part.wanted for part in parts if part.wanted is not None]
        mixing = [part.mixing for part in parts if part.mixing is not None]
        return cls(
            chain([part.rx for part in parts]),
            tuple(map(chain, zip(*(part.tx for part in parts), strict=True))),
            tuple(map(chain, zip(*(part.feeds for part in parts), strict=True))),
            np.concatenate([part.roles for part in parts]),
            np.concatenate([part.serves for part in parts]),
            np.concatenate(wanted) if len(wanted) == len(parts) else None,
            np.concatenate(mixing) if len(mixing) == len(parts) else None,
        )


def random_slots(bench: BenchModel, count: int, rng: np.random.Generator) -> Slots:
    """Return random beams at both ends. Whatever the angles and the calibration, some will be loud."""
    array = bench.rx.array
    rx = combiners(bench.rx, array.connected * np.exp(2j * np.pi * rng.random((1, count, *array.connected.shape))))
    tx = [
        port_beams(model, count)[np.arange(count)[None]]
        if model.array.codebook.kind == "switch"
        else single_beams(model, np.exp(2j * np.pi * rng.random((1, count, model.array.elements))))
        for model in bench.users
    ]
    return Slots.of(rx, tx, np.full((count, array.chains), Role.PILOT, np.uint8))


@dataclass(frozen=True)
class Plan:
    """The beams that are known before a run: what `plan` shows, and `export` writes."""

    rx: Beams
    tx: tuple[Beams, ...]
    roles: Array
    """(receive beams, chains)"""
    order: Array
    """(slots, 2): the receive and the transmit beam of each slot. Empty for a codebook."""
    notes: tuple[str, ...] = ()
    traces: MutableMapping[str, Array] = field(default_factory=dict)
    """Algorithm 1's epsilon at each iteration, by the name of the beam."""
    mixing: Array | None = None
    """(receive beams, chains, chains), as in `Slots`."""
    unrounded: tuple[Array, ...] = ()
    """Each array's (beams, shifters) weights before Algorithm 1 rounded them, where its beams want the rounded ones."""
    layers: tuple[int, ...] = ()
    """For a search by halves, each array's depth: the receiver's, then each user's."""
    finish: tuple[tuple[int, int], ...] = ()
    """The receive and the transmit beam of each slot that follows such a search."""

    @classmethod
    def product(cls, rx: Beams, tx: Sequence[Beams], roles: Array) -> "Plan":
        """Return the paper's T1 x T2 slots: combiners in the outer loop, precoders in the inner."""
        return cls(rx, tuple(tx), roles, np.argwhere(np.ones((len(rx), len(tx[0])))))

    @property
    def t1(self) -> int | None:
        """Return the number of precoders, if every combiner meets each of them in turn."""
        every_pair = np.argwhere(np.ones((len(self.rx), len(self.tx[0]))))
        return len(self.tx[0]) if np.array_equal(self.order, every_pair) else None

    def before_rounding(self) -> "Plan":
        """Return the plan with the weights that were first wanted, to show what quantising cost."""
        if not self.unrounded:
            return self
        rx, *tx = (replace(beams, wanted=w) for beams, w in zip((self.rx, *self.tx), self.unrounded, strict=True))
        return replace(self, rx=rx, tx=tuple(tx))

    def slots(self) -> Slots:
        rx, tx = self.order.T
        slots = Slots.of(self.rx[rx[None]], [beams[tx[None]] for beams in self.tx], self.roles[rx])
        return slots if self.mixing is None else replace(slots, mixing=self.mixing[rx])
