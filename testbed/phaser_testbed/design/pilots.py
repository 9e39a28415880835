"""A user's own W and F as slots: checked against the wiring, quantised, and scheduled T1 x T2."""

from dataclasses import dataclass, replace

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.quantise.beams import Beams, combiners, port_beams, single_beams
from phaser_testbed.schedule.plan import Plan
from phaser_testbed.schedule.slots import Role, roles_of

_ROUNDING = 1e-5  # of a row's norm: what single precision leaves


@dataclass(frozen=True, eq=False)
class Pilots:
    source: str
    """What to call them in a message."""
    rows: Array
    """(T2, rows in a slot, receive elements): W, or W_R."""
    digital: Array | None = None
    """(T2, outputs, rows in a slot): W_B."""
    columns: Array | None = None
    """(T1, chains, transmit elements): F_R, or F on one chain."""
    feeds: Array | None = None
    """(T1, chains): F_B 1."""
    order: Array | None = None
    """(slots, 2): each slot's combiner and precoder. None is all T1 x T2 pairs."""
    references: Array | None = None
    """(T2, rows in a slot): the rows that only serve as phase references."""

    @property
    def slots(self) -> int:
        if self.order is not None:
            return len(self.order)
        return len(self.rows) * (1 if self.columns is None else len(self.columns))

    def refuse(self, reason: str) -> InputError:
        return InputError(f"{self.source}: {reason}")


def _span(connected: Array) -> str:
    return f"elements {connected.argmax() + 1} to {len(connected) - connected[::-1].argmax()}"


def _by_subarray(pilots: Pilots, array: ArraySpec) -> tuple[Array, Array]:
    """Return each chain's weights, and the (T2, rows, chains) factors that make the rows of them."""
    rows = pilots.rows
    parts = rows[:, None] * array.connected[:, None]  # (T2, chains, rows, elements)
    norms = np.linalg.norm(parts, axis=3)
    parts = parts * (norms > _ROUNDING * np.linalg.norm(rows, axis=2)[:, None])[..., None]
    first = parts.any(axis=3).argmax(axis=2)
    analog = np.take_along_axis(parts, first[..., None, None], axis=2)
    factors = np.vecdot(analog, parts) / (np.vecdot(analog, analog).real + 1e-300)
    left = np.linalg.norm(parts - factors[..., None] * analog, axis=3) > 10 * _ROUNDING * norms
    left &= parts.any(axis=3)
    per_slot = rows.shape[1]
    if left.any():
        slot, row, chain = np.argwhere(left.swapaxes(1, 2))[0]
        raise pilots.refuse(
            f"row {slot * per_slot + row + 1} cannot be realised. It shares a slot with row "
            f"{slot * per_slot + first[slot, chain] + 1}, and asks other weights of {_span(array.connected[chain])}, "
            "which feed one chain. Give each row of a slot a subarray of its own, or leave out rf_chains."
        )
    factors = factors.swapaxes(1, 2)
    unit = factors / (np.linalg.norm(factors, axis=2, keepdims=True) + 1e-300)
    if (short := np.linalg.matrix_rank(unit, _ROUNDING) < rows.any(axis=2).sum(axis=1)).any():
        raise pilots.refuse(
            f"row {(short.argmax() + 1) * per_slot} cannot be realised: it needs a chain that another row of its slot "
            "has. Give each row of a slot a subarray of its own, or leave out rf_chains."
        )
    return analog[:, :, 0], factors


def _receiving(pilots: Pilots, model: ArrayModel) -> tuple[Beams, Array]:
    """Return the beams, and the mixing that turns their chains' unit rows into the user's."""
    array, (slots, per_slot, elements) = model.array, pilots.rows.shape
    if elements != array.elements:
        raise pilots.refuse(f"W has {elements} columns, but the array has {array.elements} elements")
    if per_slot > array.chains or (pilots.digital is not None and pilots.digital.shape[1] > array.chains):
        raise pilots.refuse(f"a slot has more rows than the receiver's {array.chains} RF chain(s). Lower rf_chains.")
    if array.connection == "full":
        analog = np.zeros((slots, array.chains, elements), complex)
        analog[:, :per_slot], factors = pilots.rows, np.tile(np.eye(per_slot, array.chains) + 0j, (slots, 1, 1))
    else:
        analog, factors = _by_subarray(pilots, array)
    norms = np.linalg.norm(analog, axis=2)
    if pilots.digital is not None:
        factors = pilots.digital @ factors
    elif per_slot == 1:  # a row comes back as one row for each chain that it spans
        factors = factors * np.eye(array.chains)
    mixing = np.zeros((slots, array.chains, array.chains), complex)
    mixing[:, : factors.shape[1]] = factors * norms[:, None]
    if (empty := ~mixing.any(axis=(1, 2))).any():
        raise pilots.refuse(f"the slot that starts at row {empty.argmax() * per_slot + 1} is all zero. Remove it.")
    beams = combiners(model, analog / np.abs(analog).max(axis=(1, 2), keepdims=True))
    digital = mixing @ beams.digital
    return replace(beams, digital=digital / np.abs(digital).max(axis=(1, 2), keepdims=True)), mixing


def _precoders(pilots: Pilots) -> Array:
    """Return F as (T1, elements)."""
    assert pilots.columns is not None and pilots.feeds is not None
    return np.sum(pilots.feeds[..., None] * pilots.columns, axis=1)


def _sending(pilots: Pilots, model: ArrayModel, user: int) -> Beams:
    array = model.array
    if pilots.columns is None or pilots.feeds is None:
        return port_beams(model, 1)
    f = _precoders(pilots)
    if array.elements == 1:
        return port_beams(model, len(f))
    if f.shape[1] != array.elements:
        raise pilots.refuse(f"F has {f.shape[1]} rows, but transmitter {user + 1} has {array.elements} elements")
    if not f.any(axis=1).all():
        raise pilots.refuse(f"column {f.any(axis=1).argmin() + 1} of F is all zero. Remove it.")
    f = f / np.abs(f).max(axis=1, keepdims=True)
    if model.switched:
        if (several := (np.abs(f) > _ROUNDING).sum(axis=1) > 1).any():
            raise pilots.refuse(
                f"column {several.argmax() + 1} of F cannot be realised: transmitter {user + 1} is a switch, which "
                "feeds one antenna at a time. Give each column one entry that is not zero."
            )
        return port_beams(model, array.elements)[np.abs(f).argmax(axis=1)]
    if pilots.columns.shape[1] != array.chains or array.chains == 1 or (pilots.columns * ~array.connected).any():
        return single_beams(model, f)
    codes = model.quantise(pilots.columns)
    applied = model.applied(codes)
    feeds = pilots.feeds * np.vecdot(applied, pilots.columns) / (np.vecdot(applied, applied).real + 1e-100)
    return Beams(codes, array.gather(pilots.columns), (feeds / np.abs(feeds).max(axis=1, keepdims=True))[:, None])


def _cost(name: str, unit: str, wanted: Array, applied: Array) -> str:
    """Say how far the (beams, ...) applied weights are from those wanted, apart from each beam's level."""
    wanted, applied = (each.reshape(len(each), -1) for each in (wanted, applied))
    likeness = np.abs(np.vecdot(wanted, applied)) ** 2 / (np.vecdot(wanted, wanted) * np.vecdot(applied, applied)).real
    error = np.maximum(1 - likeness, 1e-10)
    mean_db, worst_db = 10 * np.log10([error.mean(), error.max()])
    return (
        f"Quantising leaves {name} wrong by {mean_db:.1f} dB, and by {worst_db:.1f} dB in {unit} {error.argmax() + 1}."
    )


def costs_of(pilots: Pilots, plan: Plan, bench: BenchModel) -> tuple[str, ...]:
    """Return what the shifters' steps and range cost, entries that they switch off included."""
    assert plan.mixing is not None

    def mixed(weights: Array) -> Array:
        return plan.mixing @ (weights / (np.linalg.norm(weights, axis=2, keepdims=True) + 1e-300))

    rx = bench.rx
    notes = [_cost("W", "combiner", mixed(rx.array.spread(plan.rx.wanted)), mixed(rx.applied(plan.rx.codes)))]
    for user, (model, beams) in enumerate(zip(bench.users, plan.tx, strict=True), 1):
        if pilots.columns is not None and not model.switched:
            sent = model.precoder(beams.codes, beams.digital[:, 0])
            notes.append(_cost(f"user {user}'s F", "column", _precoders(pilots), sent))
    return tuple(notes)


def plan_of(pilots: Pilots, bench: BenchModel) -> Plan:
    """Every transmit array sends the same F. With none, it sends from its first element."""
    if pilots.columns is not None and bench.most_antennas == 1:
        raise pilots.refuse("has an F, but no transmitter of this bench has an array. Leave F out.")
    rx, mixing = _receiving(pilots, bench.rx)
    tx = [_sending(pilots, model, user) for user, model in enumerate(bench.users)]
    roles = roles_of(bench.rx, rx.codes, Role.PILOT)
    if pilots.references is not None and pilots.references.any():
        roles[pilots.references] = Role.REFERENCE
    plan = Plan.product(rx, tx, roles)
    return replace(plan, order=plan.order if pilots.order is None else pilots.order, mixing=mixing)
