"""Commands that take a measurement, or look at one."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from phaser_testbed.cli.options import (
    T1,
    T2,
    Allow,
    BenchFile,
    EstimatorName,
    ExperimentFile,
    Json,
    Key,
    MaxSlots,
    SchemeName,
    Seed,
)


def run(
    experiment: ExperimentFile = None,
    bench: BenchFile = None,
    scheme: SchemeName = None,
    estimator: EstimatorName = None,
    t1: T1 = None,
    t2: T2 = None,
    max_slots: MaxSlots = None,
    repeat: Annotated[int, Option(min=1, help="How many fixes to take.")] = 1,
    out: Annotated[Path | None, Option(metavar="DIR", help="Record raw IQ and results here.")] = None,
    as_json: Json = False,
    publish: Annotated[
        str | None, Option(metavar="ADDRESS", help="Stream fixes over ZeroMQ, as on tcp://127.0.0.1:5556.")
    ] = None,
    key: Key = None,
    allow: Allow = None,
    seed: Seed = None,
    junit: Annotated[Path | None, Option(metavar="FILE.xml", help="Write each expectation as a JUnit test.")] = None,
) -> None:
    """Measure angles."""
    from contextlib import ExitStack

    from phaser_drivers.remote.sockets import publishing
    from phaser_testbed.cli.output import RELATIVE_TO_THE_CALIBRATION, FixPrinter, announced_bench, reporting, say
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.run.progress import progress
    from phaser_testbed.run.run import Run
    from phaser_testbed.views.wording import snr_remarks

    with ExitStack() as stack:
        report_tally = stack.enter_context(reporting(junit, f"testbed.{experiment.stem if experiment else 'run'}"))
        settings = announced_bench(bench).seeded(seed)
        asked = experiment_from(experiment, scheme=scheme, estimator=estimator, t1=t1, t2=t2, max_slots=max_slots)
        send = stack.enter_context(publishing(publish, key, allow or ()))
        opened = stack.enter_context(Run(settings, asked.seeded(seed), out))
        departures = any(turn.model.most_antennas > 1 for turn in opened.turns)
        printer = FixPrinter(as_json, asked.expect, departures, opened.knows_truth)
        report_tally(printer.tally)
        advance = stack.enter_context(progress("Fixes", repeat, prints=True))
        for index in range(1, repeat + 1):
            fix = (solved := opened.measure()).fix
            printer.add(fix)
            if send:
                send({"fix": index, **fix.as_dict()})
            advance(1)
    calibration = opened.turns[0].calibration
    if calibration and calibration.placement_std_deg is None and opened.model.rx.measured is None:
        say(RELATIVE_TO_THE_CALIBRATION)
    for remark in snr_remarks(settings, solved):
        say(remark)
    printer.finish()


def plan(
    experiment: ExperimentFile = None,
    bench: BenchFile = None,
    scheme: SchemeName = None,
    estimator: EstimatorName = None,
    t1: T1 = None,
    t2: T2 = None,
    max_slots: MaxSlots = None,
    seed: Seed = None,
) -> None:
    """Show the slots and their codes. Touches no radio."""
    from phaser_testbed.cli.listings import print_plan
    from phaser_testbed.cli.output import announced_bench
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.tools.export.boards import boards_of
    from phaser_testbed.tools.export.table import Export, planned, table_of

    settings = announced_bench(bench)
    asked = experiment_from(experiment, scheme=scheme, estimator=estimator, t1=t1, t2=t2, max_slots=max_slots)
    boards = boards_of(settings, asked)
    chosen = planned(boards, asked.seeded(seed))
    print_plan(asked.scheme, chosen, boards.model, table_of(chosen.plan.before_rounding(), boards, Export("bin")))


def estimate(
    source: Annotated[
        Path,
        Argument(metavar="RECORDING|MEASUREMENTS", help="A recording's folder, an .npz, .npy or .mat file, or SigMF."),
    ],
    estimator: Annotated[
        str | None, Option(help="ml, trichotomy or FILE.py:FUNCTION. Default: the recording's own, or else ml.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate angles from a recording or a file of measurements."""
    from phaser_testbed.cli.output import FixPrinter, say
    from phaser_testbed.config.experiment import Expectations
    from phaser_testbed.core.fix import origin_of
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.run.replay import fixes_in

    printer = FixPrinter(as_json, Expectations())
    for index, fix in enumerate(fixes_in(source, experiment_from({"estimator": estimator}).estimator)):
        if index == 0 and fix.simulated is not None:
            say(origin_of(fix.bench, fix.simulated, fix.emulated))
        printer.add(fix)
    printer.finish()


def readings(
    source: Annotated[Path, Argument(metavar="RECORDING", help="A recording's folder.")],
    out: Annotated[Path, Option(metavar="FILE.npz|FILE.mat", help="The measurements file to write.")],
    user: Annotated[int, Option(help="The source whose readings to write, counted from 1.")] = 1,
    fix: Annotated[
        int | None, Option(min=1, help="Write only this fix (measurement). Default: all, each as one trial.")
    ] = None,
) -> None:
    """Write a recording's weights (W, F), readings (R) and channel (H), for testbed estimate, NumPy or MATLAB."""
    from phaser_testbed.cli.output import say
    from phaser_testbed.core.fix import origin_of
    from phaser_testbed.formats.folders import check_output
    from phaser_testbed.formats.recording import Recording
    from phaser_testbed.run.replay import write_readings

    recording = Recording(source)
    model, pilots_file = recording.header.model, recording.header.experiment_keys.get("weights")
    check_output(out, Path(pilots_file) if isinstance(pilots_file, str) else None)
    count = write_readings(recording, out, user, fix)
    say(f"{origin_of(model.name, model.receiver.simulated, model.receiver.emulated)} Wrote {count} fix(es) to {out}.")


def report(
    sources: Annotated[
        list[Path],
        Argument(
            metavar="RECORDING...",
            help="The folder of a recording, survey or study. Several are compared.",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE.html", help="The page to write.")],
    fix: Annotated[int, Option(min=1, help="The fix to show in detail.")] = 1,
    csv: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write every result here.")] = None,
    plots: Annotated[Path | None, Option(metavar="DIR", help="Also write each plot here.")] = None,
    plot_format: Annotated[str, Option(help="png, svg or pdf.")] = "png",
) -> None:
    """Write a page for a recording, a survey or a study."""
    from phaser_drivers.errors import InputError
    from phaser_testbed.cli.output import say
    from phaser_testbed.formats.folders import check_output
    from phaser_testbed.formats.writing import write_atomically
    from phaser_testbed.views.report import gather, to_html
    from phaser_testbed.views.rows import to_csv
    from phaser_testbed.views.style import save_figure

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report's name must end in .html. For pictures, add --plots DIR.")
    if csv:
        check_output(csv)
    found = gather(sources, fix)
    for name, figure in found.figures.items() if plots else ():
        save_figure(figure, Path(plots or "") / f"{name}.{plot_format}")
    if csv:
        write_atomically(csv, to_csv(found.rows))
    write_atomically(out, to_html(found))
    say(f"{found.origin} Wrote {out}.")
