"""Beams to a bank, with or without digital weights to help the shifters."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_tables.table import Bank
from phaser_testbed.firmware.boards import Board
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.quantise.beams import Beams

_log = logging.getLogger(__name__)


def _in_shifters(model: ArrayModel, beams: Beams) -> Beams:
    """Return the beams with as much of their digital weights moved into the shifters as can be.

    A beam that sums its chains needs none afterwards. Chains that are read apart keep the ratio that was wanted between
    them. What mixes chains into several outputs stays digital.
    """
    array, digital = model.array, beams.digital
    wanted, applied = array.spread(beams.wanted), model.applied(beams.codes)
    is_summed = digital.any(axis=2).sum(axis=1) == 1
    levels = np.abs(wanted).max(axis=2)
    is_uneven = np.any((levels > 0) & (levels < 0.999 * levels.max(axis=1, keepdims=True)), axis=1)
    as_applied = np.vecdot(wanted, applied) / (np.vecdot(wanted, wanted).real + 1e-100)
    whole = wanted * np.where(is_summed[:, None], digital.sum(axis=1) * as_applied, 1)[..., None]
    moved = is_summed | (is_uneven & ~_mixes(digital))
    equal = np.where(is_summed[:, None, None], np.arange(digital.shape[1])[:, None] == 0, digital != 0)
    return Beams(
        np.where(moved[:, None], model.quantise(whole, together=True), beams.codes),
        np.where(
            moved[:, None], array.gather(whole / (np.abs(whole).max(axis=(1, 2), keepdims=True) + 1e-100)), beams.wanted
        ),
        np.where(moved[:, None, None], equal, digital),
    )


def _mixes(digital: Array) -> Array:
    """Return the positions that make several outputs, of which some are of several chains."""
    return ((digital != 0).sum(axis=2) > 1).any(axis=1) & (digital.any(axis=2).sum(axis=1) > 1)


def _achieved(model: ArrayModel, beams: Beams) -> Array:
    """Return the (positions, shifters) applied weights, each chain scaled to the level that was wanted of it."""
    applied, wanted = model.applied(beams.codes), model.array.spread(beams.wanted)
    scale = np.linalg.norm(wanted, axis=-1) / (np.linalg.norm(applied, axis=-1) + 1e-100)
    return model.array.gather(applied * scale[..., None])


def bank_of(board: Board, batches: Iterable[Beams], in_shifters: bool = False, with_weights: bool = True) -> Bank:
    """`with_weights` keeps the wanted and the achieved weights, which take six times the memory of the codes."""
    model, parts = board.model, []
    for beams in batches:
        if in_shifters and model.array.chains > 1:
            beams = _in_shifters(model, beams)
        weights = (beams.wanted, _achieved(model, beams)) if with_weights else ()
        parts.append((beams.codes, beams.digital, *weights))
    return board.bank(*map(np.concatenate, zip(*parts, strict=True)))


def warn_of_lost_mixing(bank: Bank, format_name: str) -> None:
    if bank.digital is not None and _mixes(bank.digital).any():
        _log.warning(
            "%s holds only the shifters. The digital weights that mix bank %s's chains into several outputs (W_B) are "
            "lost, so each chain is read by itself. c, bin, csv and json keep them.", format_name, bank.name,
        )  # fmt: skip


def joined(banks: list[Bank]) -> Bank:
    """Return one array's banks for several frequencies, end to end."""
    first = banks[0]
    if len(banks) == 1:
        return first
    fields = [key for key in ("codes", "digital", "wanted", "achieved") if getattr(first, key) is not None]
    arrays: dict[str, Any] = {key: np.concatenate([getattr(bank, key) for bank in banks]) for key in fields}
    return replace(first, **arrays)
