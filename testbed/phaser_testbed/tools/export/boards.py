"""A bench's arrays as export sees them, at one frequency and with their rows and chips, and their beams as banks."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phaser_drivers.board import BoardSettings, ReceiveBoardSettings
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import NOMINAL_FREQUENCY_HZ
from phaser_tables.table import Bank, steady
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Beams
from phaser_testbed.core.bench import ArrayModel, BenchModel
from phaser_testbed.run.bench_model import calibrated_for, calibration_of, calibration_path, stated_model, trusted
from phaser_testbed.run.radios import describe

_STAND_IN = {"columns": 2, "spacing_m": 0.014}
"""The model of a bench needs a receiver, which a board that only transmits does not have."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Board:
    name: str
    """Its bank's."""
    model: ArrayModel
    """All its elements, as if they stood in one line."""
    calibration: str = "none"
    rows: int = 1
    row_pitch: float = 1.0
    """The rows' spacing over the columns'."""
    addresses: tuple[int, ...] = ()
    calibration_digest: str = "none"

    @property
    def transmits(self) -> bool:
        return self.name != "rx"

    @property
    def columns(self) -> int:
        return self.model.array.elements // self.rows

    @property
    def spacings(self) -> tuple[float, float]:
        """Return the rows' spacing and the columns' in wavelengths, signed as `Aperture.spacing` is."""
        return self.row_pitch * self.model.aperture.spacing, self.model.aperture.spacing

    @property
    def one_row(self) -> ArrayModel:
        """Return the line of elements that a scheme designs for."""
        array = self.model.array
        if self.rows == 1:
            return self.model
        if array.chains > 1 or self.columns == 1:
            raise InputError(
                "a scheme designs for one row, and every row repeats it. That needs one RF chain and several columns: "
                "export --angles or --weights for this board."
            )
        return ArrayModel(replace(array, elements=self.columns, wiring=array.wiring[: self.columns]))

    def on_every_row(self, beams: Beams) -> Beams:
        """Return beams for the whole board, from those for one row or for the whole board."""
        if beams.codes.shape[-1] == self.model.array.shifters:
            return beams
        wanted = np.tile(beams.wanted, self.rows)
        return Beams(self.model.quantise(wanted[:, None]), wanted, beams.digital)

    def bank(self, codes: Array, digital: Array, wanted: Array | None = None, achieved: Array | None = None) -> Bank:
        array, (row_spacing, spacing) = self.model.array, self.spacings
        return Bank(
            self.name, array.codebook.kind, array.elements, array.chains, spacing, array.wiring, codes,
            steady(digital.real, 7) + 1j * steady(digital.imag, 7), wanted, achieved, self.rows, row_spacing,
            self.addresses, array.codebook.phase_bits, array.codebook.phase_sign,
        )  # fmt: skip


@dataclass(frozen=True)
class Boards:
    """A bench at one frequency."""

    model: BenchModel
    by_name: dict[str, Board]
    """`rx`, then `tx1`, `tx2`, ... for every transmitter, even a single antenna."""
    why_this_frequency: str
    frequency_is_stated: bool

    @property
    def arrays(self) -> list[Board]:
        return [board for board in self.by_name.values() if board.model.array.elements > 1]

    def array(self, name: str | None) -> Board:
        """Return the named bank, or else the first."""
        names = [board.name for board in self.arrays]
        if name is not None and name not in names:
            raise InputError(f"this bench has no bank '{name}'. Choose from: {', '.join(names)}.")
        return self.by_name[name or names[0]]


def _calibration_label(entry: object) -> str:
    path, calibration = calibration_path(entry), calibration_of(entry)
    if path is None or calibration is None:
        return "none"
    undated = "from ADI scripts" if calibration.origin == "adi" else "undated"
    return f"{path.name} ({'simulated' if calibration.simulated else calibration.date or undated})"


def _board(name: str, model: ArrayModel, entry: object, frequency_hz: float, calibrated: bool) -> Board:
    board = Board(name, model)
    if calibrated and (calibration := calibration_of(entry, frequency_hz)):
        board = replace(board, calibration=_calibration_label(entry), calibration_digest=calibration.digest)
    if not isinstance(entry, BoardSettings):
        return board
    row_pitch = (entry.row_spacing_m or entry.spacing_m) / entry.spacing_m
    return replace(board, rows=entry.rows, row_pitch=row_pitch, addresses=entry.addresses)


def _why(stated_hz: list[float | None], found_hz: float) -> str:
    if any(stated_hz):
        return "as the bench states" if len(set(filter(None, stated_hz))) == 1 else "the mean of the bench's sources"
    if found_hz != NOMINAL_FREQUENCY_HZ:
        return "the calibration's, since the bench states none"
    return "the middle of the Phaser's band, since the bench states none"


def boards_of(
    bench: Bench, experiment: Experiment, frequency_hz: float | None = None, calibrated: bool = True
) -> Boards:
    """Each array has its nearest calibration. No radio is touched."""
    has_receiver = bench.receiver is not None
    if not has_receiver:
        bench = bench.model_copy(update={"receiver": ReceiveBoardSettings.model_validate(_STAND_IN)})
    described = describe(bench)
    usual_hz = stated_model(bench, experiment, calibrated, described).frequency_hz
    why = "as asked" if frequency_hz else _why([info.frequency_hz for info in described.transmitters], usual_hz)
    frequency_hz = frequency_hz or usual_hz
    bench = calibrated_for(bench, frequency_hz) if calibrated else bench
    model = stated_model(bench, experiment, calibrated, described, frequency_hz)
    model = trusted(bench, model) if calibrated else model
    names = ["rx", *(f"tx{user}" for user in range(1, len(model.users) + 1))]
    boards = zip(names, (model.rx, *model.users), (bench.receiver, *bench.transmitters), strict=True)
    by_name = {board[0]: _board(*board, frequency_hz, calibrated) for board in boards}
    if not has_receiver:
        del by_name["rx"]
    return Boards(model, by_name, why, any(info.frequency_hz for info in described.transmitters))


def transmitting(bench: Bench) -> Bench:
    """Return a bench on which a described receive board transmits instead.

    A transmitter's angles count the other way, so its sign is turned: each position then points where it did to
    receive. Its calibration was made while receiving, and is left out.
    """
    board = bench.receiver
    if not isinstance(board, BoardSettings):
        raise InputError("--bank tx is for a receiver with driver: array. Name a transmitter's bank, such as tx1.")
    keys = board.model_dump(exclude={"response", "calibration", "calibrations"}) | {"angle_sign": -board.angle_sign}
    return Bench.model_validate({"transmitters": [keys]}).named(bench.name)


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


def summed_weights(board: Board, bank: Bank, positions: Array) -> Array:
    """Return the (positions, chains, elements) weights on this board, each chain times its first digital weight."""
    applied = board.model.applied(bank.codes[positions])
    return applied if bank.digital is None else applied * bank.digital[positions, 0, :, None]


def as_a_tree(board: Board, bank: Bank, layers: int) -> Bank:
    """A search compares receive beams as if each had unit norm, and transmit beams as they are."""
    if board.transmits or not layers:
        return replace(bank, layers=layers)
    norms = np.linalg.norm(summed_weights(board, bank, np.arange(2 ** (layers + 1) - 2)).sum(axis=1), axis=1)
    return replace(bank, layers=layers, scales=tuple(steady(1 / norms, 7).tolist()))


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
    return replace(first, **arrays, scales=sum((bank.scales for bank in banks), ()))
