"""The plan that sends a firmware table."""

from pathlib import Path

import numpy as np

from phaser_drivers.errors import InputError
from phaser_tables.formats import read_table
from phaser_tables.table import Table
from phaser_testbed.core.beams import Beams, port_beams
from phaser_testbed.core.bench import ArrayModel, BenchModel
from phaser_testbed.core.slots import Plan, Role

_IDLE_LEVEL = 0.05  # a chain this weak is as near off as beam RAM can make it


def _beams(path: Path, table: Table, name: str, model: ArrayModel) -> Beams:
    array = model.array
    bank = next((bank for bank in table.banks if bank.name == name), None)
    if bank is None and array.codebook.kind == "switch":
        return port_beams(model, int(table.order[:, 1].max(initial=0)) + 1)
    if bank is None:
        raise InputError(
            f"{path}: has no beams for '{name}'. Export every bank, as c, bin, csv or json. Weights of your own need "
            "an F for a transmit array."
        )
    if (bank.kind, bank.wiring, bank.codes.shape[1]) != (array.codebook.kind, array.wiring, array.shifters):
        raise InputError(
            f"{path}: bank {name} is for other shifters or another element map. Export it from this bench."
        )
    array.check(bank.codes)
    applied = array.gather(model.applied(bank.codes))
    digital = np.ones((len(applied), 1, array.chains), complex) if bank.digital is None else bank.digital
    return Beams(bank.codes, applied if bank.wanted is None else bank.wanted, digital)


def plan_from_table(path: Path, bench: BenchModel) -> Plan:
    """Return a plan that sends exactly a table's codes. A codebook is run through from end to end."""
    table = read_table(path)
    rx = _beams(path, table, "rx", bench.rx)
    tx = [_beams(path, table, f"tx{user}", model) for user, model in enumerate(bench.users, 1)]
    live = np.linalg.norm(bench.rx.array.spread(bench.rx.array.codebook.weights(rx.codes)), axis=-1) > _IDLE_LEVEL
    roles = np.where(live, Role.PILOT, Role.IDLE).astype(np.uint8)
    return Plan(rx, tuple(tx), roles, table.order) if len(table.order) else Plan.product(rx, tx, roles)
