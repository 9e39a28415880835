"""The beams that are known before a run, and their order."""

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.quantise.beams import Beams
from phaser_testbed.schedule.slots import Slots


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
