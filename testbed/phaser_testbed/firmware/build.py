"""Choosing what goes into a firmware table."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from phaser_drivers.codebook import ADAR1000
from phaser_drivers.errors import InputError
from phaser_tables.formats import render
from phaser_tables.table import Table
from phaser_testbed.assembly.bench_model import calibration_of, calibration_path, stated_model
from phaser_testbed.assembly.scheme import scheme_for
from phaser_testbed.assembly.trust import planned_model
from phaser_testbed.bench import Bench
from phaser_testbed.design.pilots import Pilots, plan_of
from phaser_testbed.design.steering import Taper, steering_weights, taper_label
from phaser_testbed.experiment import MAX_SLOTS, Experiment
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.quantise.beams import single_beams
from phaser_testbed.storage.arrays import holds_arrays, read_arrays
from phaser_testbed.storage.atomic import write_atomically
from phaser_testbed.storage.outputs import check_output
from phaser_testbed.storage.pilots import PILOT_KEYS, read_pilots
from phaser_testbed.storage.table_file import bank_of, table_of
from phaser_testbed.storage.tables.units import UNITS
from phaser_testbed.storage.weights import read_weights

USUAL_EXPERIMENT = {"scheme": "optimized"}

_log = logging.getLogger(__name__)


def _calibration_label(entry: object) -> str:
    path, calibration = calibration_path(entry), calibration_of(entry)
    if path is None or calibration is None:
        return "none"
    return f"{path.name} ({'simulated' if calibration.simulated else calibration.date or 'from ADI scripts'})"


def _has_precoders(weights: Path) -> bool:
    """Without any, a transmit bank takes the file's W for its own."""
    return (
        holds_arrays(weights)
        and len(arrays := read_arrays(weights, PILOT_KEYS)) > 1
        and bool(arrays.keys() & {"f", "f_r"})
    )


def _table_of_pilots(pilots: Pilots, bench: BenchModel, provenance: dict[str, str]) -> Table:
    if pilots.slots > MAX_SLOTS:
        raise pilots.refuse(f"has {pilots.slots} slots; the limit is {MAX_SLOTS}")
    table = table_of(plan_of(pilots, bench), bench, provenance)
    return table if pilots.columns is not None else replace(table, banks=table.banks[:1])


def build_table(
    bench: Bench,
    experiment: Experiment,
    angles_deg: Sequence[float] | None = None,
    taper: Taper | None = None,
    weights: Path | None = None,
    bank: str | None = None,
    calibrated: bool = True,
    name: str = "beams",
    comment: str | None = None,
    values: str | None = None,
) -> Table:
    """Return the experiment's plan, a steering table, or the user's weights. No radio is touched."""
    if (angles_deg is not None and weights is not None) or (taper and angles_deg is None):
        raise InputError("give either --angles, with --taper if you like, or --weights")
    if values is not None and (weights is None or values not in UNITS):
        raise InputError(f"--values goes with --weights, and is one of {', '.join(UNITS)}")
    bench_model = planned_model(bench, experiment) if calibrated else stated_model(bench, experiment, calibrated=False)
    models = {"rx": bench_model.rx} | {f"tx{user}": model for user, model in enumerate(bench_model.users, 1)}
    if (model := models.get(bank := bank or "rx")) is None or model.array.elements == 1:
        raise InputError(
            f"this bench has no bank '{bank}'. Choose from: "
            f"{', '.join(k for k, m in models.items() if m.array.elements > 1)}."
        )
    entry = (bench.receiver, *bench.transmitters)[list(models).index(bank)]
    provenance = {
        "name": name,
        "frequency_hz": f"{bench_model.frequency_hz:.0f}",
        "calibration": _calibration_label(entry) if calibrated else "none",
        **({"comment": comment} if comment else {}),
    }
    if weights is not None and (bank == "rx" or _has_precoders(weights)):
        pilots = read_pilots(weights, bench_model.rx, values)
        if pilots.rows.shape[1] > 1 or pilots.digital is not None or pilots.columns is not None:
            return _table_of_pilots(pilots, bench_model, provenance | {"experiment": f"weights from {weights.name}"})
    if weights is not None:
        rows = read_weights(weights, model.array.elements, model, values, transmit=bank != "rx")
        origin = f"weights from {weights.name}"
    elif angles_deg is not None:
        rows = steering_weights(model, angles_deg, taper or "uniform", bank != "rx")
        origin = (
            f"steering from {angles_deg[0]:g} to {angles_deg[-1]:g} degrees, taper {taper_label(taper or 'uniform')}"
        )
    else:
        scheme = scheme_for(bench_model, experiment)
        if not scheme.is_exportable():
            raise InputError(
                f"scheme '{experiment.scheme}' chooses its beams during a run, so it has no table. Use "
                "scheme: optimized."
            )
        origin = (
            f"{experiment.name + ', ' if experiment.name else ''}scheme {experiment.scheme}, seed {experiment.seed}"
        )
        return table_of(scheme.plan, bench_model, provenance | {"experiment": origin})
    if model.array.codebook.kind == "switch":
        raise InputError(f"bank {bank} is a switch, and takes no weights")
    order = np.zeros((len(rows), 2), int)
    order[:, int(bank != "rx")] = np.arange(len(rows))
    return Table((bank_of(bank, model, single_beams(model, rows)),), order, provenance | {"experiment": origin})


def export_table(
    bench: Bench,
    experiment: Experiment,
    format_name: str,
    out: Path,
    angles_deg: Sequence[float] | None,
    taper: Taper | None,
    weights: Path | None,
    bank: str | None,
    calibrated: bool,
    name: str,
    comment: str | None,
    values: str | None = None,
) -> None:
    bank, format_name = bank and bank.lower(), format_name.lower()
    pilots_file = getattr(experiment, "weights", None)
    inputs = weights, getattr(bench.receiver, "response", None), pilots_file if isinstance(pilots_file, Path) else None
    check_output(out, *inputs)
    table = build_table(
        bench, experiment, angles_deg, taper, weights, bank, calibrated, name, comment, values and values.lower()
    )
    write_atomically(out, render(table, format_name, bank))
    if format_name == "spi":
        _warn_of_leak(table, bank)


def _warn_of_leak(table: Table, bank: str | None) -> None:
    """Say what becomes of switched-off elements in beam RAM."""
    codes = (table.bank(bank) if bank else table.banks[0]).codes
    if off := int((~codes["enabled"]).sum()):
        _log.warning(
            "Beam RAM has no enable bit, so %d switched-off settings became the least gain with the attenuator. "
            "They leak at about %.0f dB.", off, ADAR1000.gain_db[0] - ADAR1000.attenuator_db,
        )  # fmt: skip
