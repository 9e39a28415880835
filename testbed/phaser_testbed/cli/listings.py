"""Plans, tables, calibrations, scans, beams and patterns as text."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_tables.table import Bank, Table
from phaser_testbed.cli.output import number, print_columns, say
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.formats.calibration_file import Calibration
from phaser_testbed.schemes.scheme import Scheme
from phaser_testbed.tools.export.inspection import MOST_WEIGHTS_ANALYSED, is_summed, peak_angles
from phaser_testbed.tools.pattern import Pattern
from phaser_testbed.tools.scan import Scan
from phaser_testbed.tools.steer import MADE_FROM, Beam
from phaser_testbed.views.curves import peaks_of
from phaser_testbed.views.wording import line_in_words

_CODES_A_LINE = 16
_STUDY_DIGITS = {
    "mean_error": 4, "median_error": 4, "outlier_rate": 3, "guessed_rate": 3, "aoa_rms_deg": 3, "aod_rms_deg": 3,
    "aoa_bound_deg": 3, "gain_loss_db": 2, "sum_rate": 1, "coverage": 3,
}  # fmt: skip

_COLUMNS, _ROWS = 70, 8
_BAR_DB = 40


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
    if is_summed(bank) and bank.kind != "switch" and len(positions) * bank.elements <= MOST_WEIGHTS_ANALYSED:
        peaks = peak_angles(table, bank, positions)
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


def print_calibration(whole: Calibration) -> None:
    for calibration in whole.every_frequency:
        if whole.other_frequencies:
            print(f"At {(calibration.frequency_hz or 0) / 1e9:g} GHz:")
        _print_at_one_frequency(calibration)


def _print_at_one_frequency(calibration: Calibration) -> None:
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


def spectrum_as_text(scan: Scan) -> str:
    (_, on_air), (_, received) = (
        peaks_of(scan.frequencies_hz, db, _COLUMNS) for db in (scan.level_db, scan.received_db)
    )
    step_db = 5 * max(int(np.ceil(received.max() / 5 / _ROWS)), 1)
    rows = [
        f"{floor_db:>4} |" + "".join(np.where(on_air >= floor_db, "#", np.where(received >= floor_db, ".", " ")))
        for floor_db in range(step_db * (_ROWS - 1), -1, -step_db)
    ]
    low, middle, high = (f"{hz / 1e9:.3f}" for hz in np.quantile(scan.frequencies_hz, [0, 0.5, 1]))
    return "\n".join(
        [
            "dB over the noise (# on air, . the receiver's spurs and images)",
            *map(str.rstrip, rows),
            f"{'':6}{low}{middle:^{len(on_air) - len(low) - len(high)}}{high} GHz",
        ]
    )


def print_scan(scan: Scan, as_json: bool, every_line: bool) -> None:
    (say if as_json else print)(spectrum_as_text(scan))
    if as_json:
        for line in scan.sources + (scan.spurs + scan.images) * every_line:
            print(
                json.dumps(vars(line) | {"bench": scan.bench, "simulated": scan.simulated, "emulated": scan.emulated})
            )
    elif scan.sources:
        rows = [
            [
                index,
                f"{line.signal.frequency_hz / 1e9:.4f}",
                f"{line.snr_db:.1f}",
                number(line.bandwidth_hz and line.bandwidth_hz / 1e6, 1),
            ]
            for index, line in enumerate(scan.sources, 1)
        ]
        print()
        print_columns(["source", "GHz", "SNR dB", "width MHz"], rows)
    for what, lines in (("Spurs of the receiver", scan.spurs), ("Images of the sources", scan.images)):
        if lines:
            say(f"{what}: {', '.join(map(line_in_words, lines))}.")
    for line in scan.sources:
        if stated_hz := line.signal.bandwidth_hz:
            say(f"To measure the source at {line_in_words(line)}, give it bandwidth_hz: {stated_hz / 1e6:g} MHz.")
    for note in scan.notes:
        say(note)


def print_beam(beam: Beam, as_json: bool, first: bool) -> None:
    if first:
        say(MADE_FROM[beam.made_from])
    if as_json:
        print(json.dumps(beam.as_dict()))
        return
    if first:
        say("Levels are dBFS at 0 dB of receive gain. The gain is over one element.")
        print(f"{'angle':>8}{'level dB':>10}{'noise dB':>10}{'gain dB':>9}{'SIR dB':>8}  flags")
    levels = f"{beam.level_db:>10.1f}{beam.noise_db:>10.1f}{beam.gain_db:>9.1f}{number(beam.sir_db, 1):>8}"
    print(f"{beam.angle_deg:>8.2f}{levels}  {' '.join(beam.flags)}".rstrip())
    for other in beam.others if first else ():
        where = "" if other.aoa_deg is None else f" and {other.aoa_deg:.1f} degrees"
        source = f"the source at {other.frequency_hz / 1e9:.4f} GHz{where}"
        bound = "about " if other.level_db > beam.noise_db else "at least "  # under the noise, it cannot be measured
        say(f"The beam has {bound}{other.rejection_db:.0f} dB less gain toward {source}.")


def print_pattern(pattern: Pattern) -> None:
    say("Levels are dBFS at 0 dB of receive gain.")
    keys, floor_db = (
        ("level_db", "predicted_db", "difference_db", "predicted_difference_db"),
        pattern.level_db.max() - _BAR_DB,
    )
    rows = [
        [
            f"{row['angle_deg']:g}",
            *(number(row[key], 1) for key in keys),
            ("#" * round(row["level_db"] - floor_db)).ljust(_BAR_DB),
        ]
        for row in pattern.rows()
    ]
    print_columns(["angle", "sum", "predicted", "difference", "predicted", ""], rows)
