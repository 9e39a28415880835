"""Commands for firmware tables."""

from pathlib import Path
from textwrap import shorten
from typing import Annotated

import typer
from typer import Argument, Option

from phaser_drivers.errors import InputError
from phaser_testbed.cli.options import (
    ANGLES_HELP,
    T1,
    T2,
    BenchFile,
    EstimatorName,
    Exit,
    MaxSlots,
    SchemeName,
    Seed,
    TaperName,
    parse_angles,
)

_MOST_ANGLES = 2**16 - 1
_WIDEST_FACT = 200


def export(
    format_name: Annotated[
        str, Option("--format", help="c, spi, bin, mem, coe, csv, json or phasetable; npz or mat for W and F.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The table to write.")],
    experiment: Annotated[
        Path | None, Argument(help="Experiment file. Default: scheme optimized.", show_default=False)
    ] = None,
    bench: BenchFile = None,
    scheme: SchemeName = None,
    estimator: EstimatorName = None,
    t1: T1 = None,
    t2: T2 = None,
    max_slots: MaxSlots = None,
    angles: Annotated[str | None, Option(help=f"Export a steering table. {ANGLES_HELP}")] = None,
    elevations: Annotated[str | None, Option(help="A planar board's elevations, given like --angles.")] = None,
    taper: TaperName = None,
    elevation_taper: Annotated[
        str | None, Option(help="The taper across the rows of a planar board. Default: the window of --taper.")
    ] = None,
    frequency_hz: Annotated[
        list[str] | None,
        Option(metavar="F", help="Design frequency, such as 10.2GHz. Repeat for several. Default: the bench's."),
    ] = None,
    weights: Annotated[
        Path | None, Option(metavar="FILE", help="Export your own weights, from CSV, .xlsx, .npy, .npz or .mat.")
    ] = None,
    values: Annotated[
        str | None,
        Option(help="The unit of unlabelled numbers in --weights: amplitudes, powers, db, degrees, radians or codes."),
    ] = None,
    conjugate: Annotated[bool, Option("--conjugate", help="The --weights were made to be applied as w^H x.")] = False,
    bank: Annotated[
        str | None,
        Option(
            help="Export one array only: rx, tx1, tx2, ... "
            "For a receiver with driver: array, tx exports transmit beams for that board."
        ),
    ] = None,
    calibration: Annotated[bool, Option(help="Fold in the bench's calibration.")] = True,
    in_shifters: Annotated[
        bool,
        Option(
            "--in-shifters",
            help="Form each beam in the shifters alone, with no digital weights. Always so for spi, mem and coe.",
        ),
    ] = False,
    name: Annotated[str, Option(help="The table's name, and the prefix in a C header.")] = "beams",
    comment: Annotated[str | None, Option(help="A remark to store with it.")] = None,
    seed: Seed = None,
) -> None:
    """Write phase-shifter tables for firmware. Touches no radio."""
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.run.inputs import experiment_from, frequencies_from
    from phaser_testbed.tools.export.table import USUAL_EXPERIMENT, Export, export_table

    settings = announced_bench(bench)
    asked = experiment_from(
        experiment or USUAL_EXPERIMENT, scheme=scheme, estimator=estimator, t1=t1, t2=t2, max_slots=max_slots
    ).seeded(seed)
    angles_deg, elevations_deg = (
        None if text is None else parse_angles(text, _MOST_ANGLES) for text in (angles, elevations)
    )
    wanted = Export(
        format_name, angles_deg, elevations_deg, taper, elevation_taper, weights, values,
        frequencies_from(frequency_hz or (), "--frequency-hz"), bank, calibration, in_shifters, name, comment,
        conjugate,
    )  # fmt: skip
    export_table(settings, asked, wanted, out)
    say(f"Wrote {out}.")


def inspect(
    file: Annotated[Path, Argument(help="A table from testbed export, in any format that holds beams.")],
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Plot the beam patterns, as PNG, SVG or PDF.")] = None,
    bank: Annotated[str | None, Option(help="The array to plot. Default: the first.")] = None,
    position: Annotated[list[int] | None, Option(min=0, help="Show only this position. Repeat for several.")] = None,
    bench: Annotated[str | None, Option(metavar="FILE", help="Also check that it fits this bench's boards.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the verdict and the beams as one line of JSON.")] = False,
) -> None:
    """Check an exported table, and show the beams that it gives."""
    import json

    import numpy as np

    from phaser_tables.comments import one_line
    from phaser_tables.formats import read_table
    from phaser_tables.spi import beyond_beam_ram
    from phaser_testbed.cli.listings import print_beams
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.tools.export.inspection import as_dict, misfits

    try:
        table = read_table(file)
    except InputError as error:
        if as_json:
            print(json.dumps({"sound": False, "error": str(error)}))
        raise
    chosen = table.bank(bank.lower()) if bank else table.banks[0]
    if position and max(position) >= len(chosen.codes):
        raise InputError(f"{file}: bank {chosen.name} has positions 0 to {len(chosen.codes) - 1}, not {max(position)}")
    reasons = misfits(table, announced_bench(bench)) if bench else []
    if as_json:
        print(json.dumps(as_dict(table, position or []) | {"fits": not reasons if bench else None, "misfits": reasons}))
    else:
        verdict = "sound as far as it can be checked" if table.unchecked else "sound"
        print(f"The table is {verdict}: {len(table.banks)} bank(s), {len(table.order)} slots.")
        for key, value in table.about.items():
            print(one_line(f"{key}: {value if key == 'comment' else shorten(value, _WIDEST_FACT, placeholder=' ...')}"))
        print_beams(table, position or (), with_pointing=True)
        if bench:
            fits = "fits the bench's element map, calibration and frequency"
            print(f"\nIt {'does not fit the bench' if reasons else fits}.")
    if table.unchecked:
        say(f"Could not check its {', '.join(table.unchecked)}: it has no checksum of them. A new export has one.")
    if table.assumed:
        say(f"The file does not describe its array, so it is taken as {table.assumed}.")
    for too_many in filter(None, (beyond_beam_ram(table, each) for each in table.banks)):
        say(too_many)
    if chosen.achieved is None and table.provenance.get("calibration", "none") != "none":
        say(
            "This format holds only codes. They include a board's calibration, "
            "so the beams look distorted here, where ideal elements are assumed."
        )
    if plot is not None:
        from phaser_testbed.views.instrument_plots import table_patterns
        from phaser_testbed.views.plots import evenly_chosen
        from phaser_testbed.views.style import save_figure

        positions = np.array(position or range(len(chosen.codes)))
        save_figure(
            table_patterns(table, chosen, positions[evenly_chosen(len(positions), 6 if chosen.rows > 1 else 8)]), plot
        )
        say(f"Wrote {plot}.")
    if reasons:
        say("\n".join([*map(one_line, reasons), "Export it again with this --bench."]))
        raise typer.Exit(Exit.MISSED)
