"""Plans, tables and calibrations as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_tables.table import Bank, Table
from phaser_testbed.cli.output import number, print_columns
from phaser_testbed.design.scheme import Scheme
from phaser_testbed.firmware.inspection import is_summed, peaks_of
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.storage.calibration_file import Calibration

_CODES_A_LINE = 16
_STUDY_DIGITS = {
    "mean_error": 4, "median_error": 4, "outlier_rate": 3, "guessed_rate": 3, "aoa_rms_deg": 3, "aod_rms_deg": 3,
    "aoa_bound_deg": 3, "gain_loss_db": 2, "sum_rate": 1, "coverage": 3,
}  # fmt: skip
_MOST_WEIGHTS_ANALYSED = 2**20


def _code(phase: int, gain: int, attenuated: bool, enabled: bool) -> str:
    return f"{phase:>3}/{gain}{'a' if attenuated else ''}".ljust(7) if enabled else "  off  "


def _codes(state: Array, every_code: bool) -> list[str]:
    """Return a beam's codes, in as many lines as they take, or in one."""
    codes = [_code(*code) for code in state[: None if every_code else _CODES_A_LINE + 1].tolist()]
    lines = [" ".join(codes[start : start + _CODES_A_LINE]) for start in range(0, len(codes), _CODES_A_LINE)]
    return lines if every_code or len(lines) == 1 else [f"{lines[0]} ..."]


def _cost(bank: Bank, position: int) -> list[str]:
    """Return the RMS phase and gain error that quantising leaves in one beam."""
    if bank.wanted is None or bank.achieved is None:
        return ["-", "-"]
    on = (bank.wanted[position] != 0) & (bank.achieved[position] != 0)
    ratio = bank.achieved[position][on] / bank.wanted[position][on] if on.any() else np.ones(1)
    return [
        number(float(np.sqrt(np.mean(error**2)))) for error in (np.angle(ratio, deg=True), 20 * np.log10(np.abs(ratio)))
    ]


def _slots_of(table: Table, bank: Bank) -> list[str]:
    """Return the slots that use each position."""
    slots: list[list[int]] = [[] for _ in bank.codes]
    for slot, position in enumerate(table.order[:, int(bank.side == "tx")].tolist()):
        slots[position].append(slot)
    return [",".join(map(str, some)) if len(some) <= 4 else f"{some[0]},{some[1]},...,{some[-1]}" for some in slots]


def _pointing(table: Table, bank: Bank, positions: Array) -> dict[str, list[str]]:
    """Return columns for where each position is meant to point, and where the file's own beam does."""
    every = table.aims(bank)
    aims, columns = [every[position] for position in positions], {}
    if len(table.frequencies_hz) > 1:
        columns["GHz"] = [f"{(aim.frequency_hz or 0) / 1e9:g}" for aim in aims]
    if aims[0].azimuth_deg is not None:
        columns["aim"] = [", ".join(f"{angle:g}" for angle in aim[:0:-1] if angle is not None) for aim in aims]
    if is_summed(bank) and bank.kind != "switch" and len(positions) * bank.elements <= _MOST_WEIGHTS_ANALYSED:
        peaks = peaks_of(table, bank, positions)
        columns["peak"] = [
            ", ".join(f"{round(angle, 1) + 0:.1f}" for angle in peak[: 1 + (bank.rows > 1)]) for peak in peaks
        ]
        columns["gain dB"] = [f"{peak[2]:.1f}" for peak in peaks]
    return columns


def print_beams(table: Table, only: Sequence[int] = (), with_pointing: bool = False, every_code: bool = False) -> None:
    for bank in table.banks:
        size = f"{bank.rows} x {bank.elements // bank.rows}" if bank.rows > 1 else bank.elements
        print(f"\nBank {bank.name}: {size} elements, {bank.chains} RF chain(s), {bank.kind} shifters")
        if not len(positions := np.array([n for n in only or range(len(bank.codes)) if n < len(bank.codes)])):
            continue
        slots, pointing = _slots_of(table, bank), _pointing(table, bank, positions) if with_pointing else {}
        rows = []
        for position, *where in zip(positions, *pointing.values(), strict=True):
            first, *further = _codes(bank.codes[position], every_code)
            rows.append([position, slots[position] or "-", first, *_cost(bank, position), *where])
            rows += [["", "", line] for line in further]
        codes = "phase/gain code of each shifter (a: attenuated)"
        print_columns(["beam", "slots", codes, "error deg", "error dB", *pointing], rows, left=3)


def print_plan(name: str, scheme: Scheme, bench: BenchModel, table: Table) -> None:
    plan = scheme.plan
    count = f"{len(plan.order)} captures a fix" if scheme.fixed else "slots are chosen during each fix"
    users = f"{len(bench.users)} user(s), {bench.coherence} coherence"
    calibration = "with" if bench.rx.calibrated else "without"
    print(f"Scheme {name}, estimator {scheme.estimator}, {users}: {count}.")
    print(f"Designed for {bench.frequency_hz / 1e9:.4f} GHz, {calibration} calibration.")
    for note in (*scheme.warnings, *plan.notes):
        print(note)
    print_beams(table, every_code=True)
    print("\nThe errors are what quantising cost, RMS over a beam's shifters.")
    if plan.traces:
        print()
        rows = [[beam, len(trace), f"{trace[0]:.1e}", f"{trace[-1]:.1e}"] for beam, trace in plan.traces.items()]
        print_columns(["Algorithm 1", "iterations", "first epsilon", "last epsilon"], rows, left=1)


def print_calibration(calibration: Calibration) -> None:
    parts = (("element", calibration.elements), ("channel", calibration.channels))
    rows = [
        [f"{kind} {n}", number(r.gain_db), number(r.phase_deg, 1)]
        for kind, some in parts
        for n, r in enumerate(some, 1)
    ]
    print_columns(["", "gain dB", "phase deg"], rows, left=1)
    if quality := calibration.quality:
        print(
            f"{quality.captures} captures at {quality.snr_db:.0f} dB SNR. Each element's phase is good to about "
            f"{quality.repeatability_deg:.1f} degrees; single readings scatter by {quality.residual_deg:.1f}."
        )


def print_study(rows: Sequence[dict[str, Any]]) -> None:
    """Columns that are empty are left out."""
    keys = list(rows[0])
    conditions = keys[keys.index("estimator") + 1 : keys.index("trials")]
    digits = {key: count for key, count in _STUDY_DIGITS.items() if any(row[key] is not None for row in rows)}
    if not any(row["guessed_rate"] for row in rows):
        digits.pop("guessed_rate", None)
    lines = [
        [
            row["method"],
            *(row[key] for key in conditions),
            *((row["slots"], row["captures"] or "-") if not row["skipped"] else ("skipped", "-")),
            *(number(row[key], count) for key, count in digits.items()),
        ]
        for row in rows
    ]
    print_columns(["method", *conditions, "slots", "captures", *digits], lines, left=1)
