"""Commands for firmware tables."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from phaser_testbed.cli.options import ANGLES_HELP, BenchFile, Seed, TaperName, parse_angles


def export(
    format_name: Annotated[str, Option("--format", help="c, spi, bin, mem, coe, csv, json or phasetable.")],
    out: Annotated[Path, Option(metavar="FILE", help="The table to write.")],
    experiment: Annotated[
        Path | None, Argument(help="Experiment file. Default: scheme optimized.", show_default=False)
    ] = None,
    bench: BenchFile = None,
    angles: Annotated[str | None, Option(help=f"Export a steering table. {ANGLES_HELP}")] = None,
    taper: TaperName = None,
    weights: Annotated[
        Path | None, Option(metavar="FILE", help="Export your own weights, from CSV, .xlsx, .npy, .npz or .mat.")
    ] = None,
    values: Annotated[
        str | None, Option(help="What its unlabelled numbers are: amplitudes, db, degrees, radians or codes.")
    ] = None,
    bank: Annotated[str | None, Option(help="Export one array only: rx, tx1, tx2, ...")] = None,
    calibration: Annotated[bool, Option(help="Fold in the bench's calibration.")] = True,
    name: Annotated[str, Option(help="The table's name, and the prefix in a C header.")] = "beams",
    comment: Annotated[str | None, Option(help="A remark to store with it.")] = None,
    seed: Seed = None,
) -> None:
    """Write phase-shifter tables for firmware. Touches no radio."""
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.firmware.build import USUAL_EXPERIMENT, export_table
    from phaser_testbed.storage.inputs import experiment_from

    settings, asked = announced_bench(bench), experiment_from(experiment or USUAL_EXPERIMENT).seeded(seed)
    angles_deg = None if angles is None else parse_angles(angles)
    export_table(
        settings, asked, format_name, out, angles_deg, taper, weights, bank, calibration, name, comment, values
    )
    say(f"Wrote {out}.")


def inspect(
    file: Annotated[Path, Argument(help="A bin, spi, csv or json table.")],
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Plot the beam patterns, as PNG, SVG or PDF.")] = None,
    bank: Annotated[str | None, Option(help="The array to plot. Default: the first.")] = None,
) -> None:
    """Check an exported table, and show its beams."""
    from phaser_tables.formats import read_table
    from phaser_testbed.cli.listings import print_beams
    from phaser_testbed.cli.output import say

    table = read_table(file)
    print(f"The table is sound: {len(table.banks)} bank(s), {len(table.order)} slots.")
    print("\n".join(table.remarks()))
    print_beams(table)
    if plot is not None:
        from phaser_testbed.views.plots import table_patterns
        from phaser_testbed.views.style import save_figure

        chosen = table.bank(bank.lower()) if bank else table.banks[0]
        save_figure(table_patterns(chosen), plot)
        nominal = chosen.achieved is None and table.provenance.get("calibration", "none") != "none"
        say(f"Wrote {plot}.")
        if nominal:
            say("This format holds codes only, so the calibration in them distorts the plot.")
