"""Scans, beams and patterns as text."""

import json

import numpy as np

from phaser_testbed.cli.output import number, print_columns, say
from phaser_testbed.instrument.pattern import Pattern
from phaser_testbed.instrument.scanning import Scan
from phaser_testbed.instrument.steering import Beam
from phaser_testbed.views.curves import peaks_of
from phaser_testbed.views.wording import line_in_words

_COLUMNS, _ROWS = 70, 8
_BAR_DB = 40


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
            print(json.dumps(vars(line) | {"bench": scan.bench, "simulated": scan.simulated}))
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
