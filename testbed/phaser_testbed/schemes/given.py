"""Pilots that the user gives: `weights`, checked against the wiring and quantised, and an exported `table`."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Beams, Pilots, combiners, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel, BenchModel
from phaser_testbed.core.slots import Plan, Role, roles_of
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, scheme

_ROUNDING = 1e-5  # of a row's norm: what single precision leaves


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


class TableOptions(Experiment):
    table: Path | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.scheme == "table") != (self.table is not None):
            raise ValueError("to run an exported table, give both scheme: table and table: FILE")
        return self


@scheme("table", about="The beams of an exported table.", options=TableOptions, runs_unaided=False)
def table(request: DesignRequest) -> Scheme:
    path = request.options(TableOptions).table
    assert path is not None
    return Scheme(request.files.plan_of_table(path, request.as_stated))


class GivenArrays:
    """Weights that were given in Python. Stored settings name them by a digest; a recording has their codes."""

    def __init__(self, by_name: Mapping[str, Any]) -> None:
        self.by_name = copy.deepcopy(dict(by_name))

    def __str__(self) -> str:
        content = b"".join(name.encode() + np.asarray(value).tobytes() for name, value in self.by_name.items())
        return f"arrays {hashlib.sha256(content).hexdigest()[:12]}"


def _file_or_arrays(value: Any) -> Path | GivenArrays | None:
    if value is None or isinstance(value, GivenArrays):
        return value
    if isinstance(value, str | PathLike):
        return Path(value)
    return GivenArrays(value if isinstance(value, Mapping) else {"W": value})


class WeightsOptions(Experiment):
    weights: Annotated[Any, PlainValidator(_file_or_arrays), PlainSerializer(str, when_used="json-unless-none")] = None

    @model_validator(mode="after")
    def _weights_go_with_their_scheme(self) -> Self:
        if (self.scheme == "weights") != (self.weights is not None):
            raise ValueError("to run your own pilots, give both scheme: weights and weights: FILE")
        return self


@scheme("weights", about="Your own weights.", options=WeightsOptions, runs_unaided=False, may_be_ambiguous=True)
def weights(request: DesignRequest) -> Scheme:
    bench, given = request.as_stated, request.options(WeightsOptions).weights
    pilots = request.files.pilots(given if isinstance(given, Path) else given.by_name, bench)
    if pilots.columns is None and bench.most_antennas > 1:
        raise pilots.refuse(f"has no F, and this bench transmits from {bench.most_antennas} elements. Add F.")
    request.check_size(pilots.slots)
    plan = plan_of(pilots, bench)
    return Scheme(replace(plan, notes=costs_of(pilots, plan, bench)))
