"""Choosing what goes into a firmware table."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from phaser_drivers.codebook import ADAR1000
from phaser_drivers.errors import InputError, suggest
from phaser_tables.formats import FORMATS, MOST_SETTINGS, ONLY_SHIFTERS, WITH_WEIGHTS, render
from phaser_tables.spi import beyond_beam_ram
from phaser_tables.table import Table, as_words
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Beams, Taper, single_beams, taper_label
from phaser_testbed.core.bench import MAX_SLOTS, BenchModel
from phaser_testbed.core.slots import Plan
from phaser_testbed.formats.folders import check_output
from phaser_testbed.formats.foreign.arrays import ARRAY_FORMATS, holds_arrays, read_arrays, write_arrays
from phaser_testbed.formats.foreign.columns import UNITS
from phaser_testbed.formats.foreign.pilots import PILOT_KEYS, read_pilots, read_weights
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.run.inputs import scheme_for
from phaser_testbed.run.radios import NO_RECEIVER
from phaser_testbed.schemes.given import plan_of
from phaser_testbed.schemes.scheme import Scheme
from phaser_testbed.tools.export import steering
from phaser_testbed.tools.export.boards import (
    Board,
    Boards,
    as_a_tree,
    bank_of,
    boards_of,
    joined,
    transmitting,
    warn_of_lost_mixing,
)
from phaser_testbed.tools.export.inspection import pointing_in_words
from phaser_testbed.tools.export.matrices import Matrices, matrices_of

USUAL_EXPERIMENT = {"scheme": "optimized"}
_MOST_POSITIONS = 2**16 - 1
_MOST_FREQUENCIES = 256

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Export:
    """What to export. docs/firmware.md describes the options."""

    format: str = "json"
    angles_deg: Sequence[float] | None = None
    elevations_deg: Sequence[float] | None = None
    taper: Taper | None = None
    elevation_taper: Taper | None = None
    weights: Path | None = None
    values: str | None = None
    frequencies_hz: Sequence[float] = ()
    bank: str | None = None
    calibrated: bool = True
    in_shifters: bool = False
    name: str = "beams"
    comment: str | None = None
    conjugate: bool = False

    @property
    def steers(self) -> bool:
        return self.angles_deg is not None or self.elevations_deg is not None

    @property
    def grid_deg(self) -> tuple[Sequence[float], Sequence[float]]:
        """Return a steering table's azimuths and elevations."""
        azimuths_deg = [0] if self.angles_deg is None else self.angles_deg
        return azimuths_deg, [0] if self.elevations_deg is None else self.elevations_deg

    def check(self) -> None:
        if self.format not in (formats := (*FORMATS, *ARRAY_FORMATS)):
            raise InputError(f"there is no format '{self.format}'. {suggest(self.format, formats)}")
        is_for_firmware = self.steers or self.weights or self.in_shifters or len(self.frequencies_hz) > 1
        if self.format in ARRAY_FORMATS and is_for_firmware:
            raise InputError(
                f"{self.format} holds an experiment's matrices at one frequency. For --angles, --weights, "
                "--in-shifters or several frequencies, use csv or json."
            )
        if (self.steers and self.weights is not None) or ((self.taper or self.elevation_taper) and not self.steers):
            raise InputError("give either --angles, with --taper if you like, or --weights")
        if self.values is not None and (self.weights is None or self.values not in UNITS):
            raise InputError(f"--values goes with --weights, and is one of {', '.join(UNITS)}")
        if self.conjugate and self.weights is None:
            raise InputError("--conjugate goes with --weights")
        if not len(set(self.frequencies_hz)) == len(self.frequencies_hz) <= _MOST_FREQUENCIES:
            raise InputError(f"give each frequency once, and at most {_MOST_FREQUENCIES}")

    def check_size(self, board: Board, positions: int) -> None:
        """`positions` is for one frequency."""
        positions, shifters = positions * max(len(self.frequencies_hz), 1), board.model.array.shifters
        if positions > (most := min(_MOST_POSITIONS, MOST_SETTINGS[self.format] // shifters)):
            advice = "Export fewer" + ", or use bin" * (self.format != "bin" and positions <= _MOST_POSITIONS)
            raise InputError(
                f"{self.format} holds up to {most} positions of {shifters} shifters, not {positions}. {advice}."
            )


def _as_designed(boards: Boards, experiment: Experiment) -> BenchModel:
    if "rx" not in boards.by_name:
        raise InputError(f"{NO_RECEIVER} For a table without one, give --angles or --weights.")
    if experiment.scheme == "table":  # it holds every row
        return boards.model
    rx, *users = (board.one_row for board in boards.by_name.values())
    return replace(boards.model, rx=rx, users=tuple(users))


def planned(boards: Boards, experiment: Experiment) -> Scheme:
    return scheme_for(_as_designed(boards, experiment), experiment)


def planned_matrices(bench: Bench, experiment: Experiment, user: int) -> Matrices:
    boards = boards_of(bench, experiment)
    return matrices_of(planned(boards, experiment).plan, _as_designed(boards, experiment), user)


def table_of(plan: Plan, boards: Boards, asked: Export) -> Table:
    banks = []
    for board, beams, layers in zip_longest(boards.by_name.values(), (plan.rx, *plan.tx), plan.layers):
        if board.model.array.elements > 1:
            asked.check_size(board, len(beams))
            banks.append(as_a_tree(board, bank_of(board, [board.on_every_row(beams)], asked.in_shifters), layers or 0))
    return Table(tuple(banks), plan.order, {"finish_slots": as_words(sum(plan.finish, ()))} if plan.finish else {})


def _of_one_board(board: Board, batches: Iterable[Beams], asked: Export, origin: dict[str, str]) -> Table:
    if board.model.array.codebook.kind == "switch":
        raise InputError(f"bank {board.name} is a switch, and takes no weights")
    bank = bank_of(board, batches, asked.in_shifters, asked.format in WITH_WEIGHTS)
    order = np.zeros((len(bank.codes), 2), int)
    order[:, int(board.transmits)] = np.arange(len(order))
    return Table((bank,), order, origin)


def _steering(boards: Boards, board: Board, asked: Export) -> Table:
    azimuths_deg, elevations_deg = asked.grid_deg
    steering.check_angles(board, azimuths_deg, elevations_deg)
    asked.check_size(board, len(azimuths_deg) * len(elevations_deg))
    cosines = steering.directions(azimuths_deg, elevations_deg)
    amplitudes = steering.amplitudes(board, asked.taper, asked.elevation_taper)
    if warning := steering.grating_lobes(board, cosines, boards.model.frequency_hz):
        _log.warning("%s", warning)
    said = f"steering from {azimuths_deg[0]:g} to {azimuths_deg[-1]:g} degrees"
    said += f", taper {taper_label(asked.taper or 'uniform')}"
    if asked.elevation_taper:
        said += f", in elevation {taper_label(asked.elevation_taper)}"
    elevations = {"elevations_deg": as_words(elevations_deg)} if board.rows > 1 else {}
    origin = {"experiment": said, **elevations, "azimuths_deg": as_words(azimuths_deg)}
    return _of_one_board(board, steering.steered_beams(board, cosines, amplitudes), asked, origin)


def _has_precoders(weights: Path) -> bool:
    """Without any, a transmit bank takes the file's W for its own."""
    return (
        holds_arrays(weights)
        and len(arrays := read_arrays(weights, PILOT_KEYS)) > 1
        and bool(arrays.keys() & {"f", "f_r"})
    )


def _own_weights(boards: Boards, board: Board, asked: Export, path: Path) -> Table:
    origin = {"experiment": f"weights from {path.name}" + ", conjugated" * asked.conjugate}
    if "rx" in boards.by_name and holds_arrays(path) and (not board.transmits or _has_precoders(path)):
        pilots = read_pilots(path, boards.model.rx, asked.values, asked.conjugate)
        if pilots.rows.shape[1] > 1 or pilots.digital is not None or pilots.columns is not None:
            if pilots.slots > MAX_SLOTS:
                raise pilots.refuse(f"has {pilots.slots} slots; the limit is {MAX_SLOTS}")
            table = table_of(plan_of(pilots, boards.model), boards, asked)
            return Table(table.banks if pilots.columns is not None else table.banks[:1], table.order, origin)
    rows = read_weights(
        path, board.model.array.elements, board.model, asked.values, board.transmits, board.rows, asked.conjugate
    )
    asked.check_size(board, len(rows))
    return _of_one_board(board, [single_beams(board.model, rows)], asked, origin)


def _exportable(boards: Boards, experiment: Experiment) -> Scheme:
    scheme = planned(boards, experiment)
    if not scheme.is_exportable():
        raise InputError(
            f"scheme '{experiment.scheme}' chooses its beams during a run, so it has no table. Use scheme: optimized."
        )
    return scheme


def _experiment(boards: Boards, experiment: Experiment, asked: Export) -> Table:
    scheme = _exportable(boards, experiment)
    said = ", ".join(filter(None, [experiment.name, f"scheme {experiment.scheme}", f"seed {experiment.seed}"]))
    table = table_of(scheme.plan, boards, asked)
    return replace(table, provenance={"experiment": said} | table.provenance)


def _at_one_frequency(boards: Boards, experiment: Experiment, asked: Export) -> Table:
    board = boards.array(asked.bank)
    if asked.steers:
        return _steering(boards, board, asked)
    return (
        _own_weights(boards, board, asked, asked.weights) if asked.weights else _experiment(boards, experiment, asked)
    )


def _end_to_end(tables: list[Table]) -> Table:
    """Return the tables of several frequencies as one. Each frequency's slots name its own positions."""
    first = tables[0]
    if len({tuple(bank.codes.shape for bank in table.banks) for table in tables}) > 1:
        raise InputError(
            "this scheme has more beams at some of these frequencies than at others. Export each by itself."
        )
    sizes = {bank.side: len(bank.codes) for bank in first.banks}
    step = np.array([sizes.get("rx", 0), sizes.get("tx", 0)])
    banks = tuple(joined(list(each)) for each in zip(*(table.banks for table in tables), strict=True))
    return Table(banks, np.concatenate([table.order + n * step for n, table in enumerate(tables)]), first.provenance)


def _say_where_it_points(table: Table, boards: Boards, asked: Export) -> None:
    banks = [table.bank(asked.bank)] if asked.bank else table.banks[: 1 if asked.format in ONLY_SHIFTERS else None]
    for bank in banks:
        if bank.kind != "switch":
            _log.info("%s", pointing_in_words(table, bank, boards.by_name[bank.name]))
    if asked.weights and asked.conjugate:
        _log.info("The weights were conjugated, as --conjugate asks.")
    elif asked.weights:
        _log.info("The weights are applied as written. If they were made for w^H x, add --conjugate.")


def build_table(bench: Bench, experiment: Experiment, asked: Export) -> Table:
    """Return the experiment's plan, a steering table, or the user's weights. No radio is touched."""
    every = [boards_of(bench, experiment, hz, asked.calibrated) for hz in asked.frequencies_hz]
    every = every or [boards_of(bench, experiment, None, asked.calibrated)]
    frequencies_hz = [boards.model.frequency_hz for boards in every]
    table = _end_to_end([_at_one_frequency(boards, experiment, asked) for boards in every])
    calibrations = [boards.array(asked.bank).calibration for boards in every]
    for boards, calibration in zip(every, calibrations, strict=True):
        advice = "" if asked.frequencies_hz else " --frequency-hz sets another."
        gigahertz = boards.model.frequency_hz / 1e9
        _log.info(
            "Beams for %.4f GHz, %s; calibration: %s.%s", gigahertz, boards.why_this_frequency, calibration, advice
        )
    if asked.steers and (
        warning := steering.squint(every[0].array(asked.bank), steering.directions(*asked.grid_deg), frequencies_hz)
    ):
        _log.warning("%s", warning)
    if asked.format != "phasetable":
        _say_where_it_points(
            replace(table, provenance=table.provenance | {"frequencies_hz": as_words(frequencies_hz)}), every[0], asked
        )
    digests = [
        f"{bank.name}:{boards.by_name[bank.name].calibration_digest}" for boards in every for bank in table.banks
    ]
    provenance = {
        "name": asked.name,
        "frequency_hz": f"{frequencies_hz[0]:.0f}",
        "calibration": "; ".join(calibrations if len(set(calibrations)) > 1 else calibrations[:1]),
        **({"comment": asked.comment} if asked.comment else {}),
        **table.provenance,
        **({"frequencies_hz": " ".join(f"{hz:.0f}" for hz in frequencies_hz)} if len(every) > 1 else {}),
        **({"calibration_digests": " ".join(digests)} if any(not each.endswith(":none") for each in digests) else {}),
    }
    return replace(table, provenance=provenance)


def _say_what_is_lost(table: Table, asked: Export) -> None:
    banks = [table.bank(asked.bank)] if asked.bank else table.banks[: 1 if asked.format in ONLY_SHIFTERS else None]
    for bank in banks:
        if asked.format in ONLY_SHIFTERS:
            warn_of_lost_mixing(bank, asked.format)
        if too_many := beyond_beam_ram(table, bank):
            _log.warning("%s The firmware must keep the table itself, and write each beam as it is needed.", too_many)
        if asked.format == "spi" and (off := int((~bank.codes["enabled"]).sum())):
            _log.warning(
                "Beam RAM has no enable bit, so %d switched-off settings became the least gain with the attenuator. "
                "They leak at about %.0f dB.", off, ADAR1000.gain_db[0] - ADAR1000.attenuator_db,
            )  # fmt: skip


def _export_matrices(bench: Bench, experiment: Experiment, asked: Export, out: Path) -> None:
    boards = boards_of(bench, experiment, next(iter(asked.frequencies_hz), None), asked.calibrated)
    scheme, board = _exportable(boards, experiment), boards.array(asked.bank)
    if not board.transmits:
        board = next((each for each in boards.arrays if each.transmits), boards.by_name["tx1"])
    if not scheme.fixed:
        _log.warning("This scheme chooses its slots during a run. The file holds its beams, and not that choice.")
    user = list(boards.by_name).index(board.name) - 1
    plan = scheme.plan if scheme.fixed else replace(scheme.plan, order=scheme.plan.order[:0])
    _say_where_it_points(table_of(plan, boards, replace(asked, format="bin")), boards, asked)
    write_arrays(out, matrices_of(plan, _as_designed(boards, experiment), user).arrays(), asked.format)


def export_table(bench: Bench, experiment: Experiment, asked: Export, out: Path) -> None:
    format_name, bank, values = (
        asked.format.lower(),
        asked.bank and asked.bank.lower(),
        asked.values and asked.values.lower(),
    )
    if bank == "tx":
        if not (asked.steers or asked.weights):
            raise InputError("--bank tx needs --angles or --weights: an experiment's beams are for receiving.")
        bench, bank = transmitting(bench), "tx1"
    in_shifters = asked.in_shifters or format_name in ONLY_SHIFTERS
    asked = replace(asked, format=format_name, bank=bank, values=values, in_shifters=in_shifters)
    asked.check()
    pilots_file = getattr(experiment, "weights", None)
    inputs = (
        asked.weights,
        getattr(bench.receiver, "response", None),
        pilots_file if isinstance(pilots_file, Path) else None,
    )
    check_output(out, *inputs)
    if format_name in ARRAY_FORMATS:
        return _export_matrices(bench, experiment, asked, out)
    table = build_table(bench, experiment, asked)
    write_atomically(out, render(table, format_name, bank))
    if format_name != "phasetable":
        _say_what_is_lost(table, asked)
