"""Commands that compare schemes over many trials, in simulation or on a bench."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from phaser_drivers.errors import InputError
from phaser_testbed.cli.options import ANGLES_HELP, Json, PositionerName, Seed, parse_angles

if TYPE_CHECKING:
    from phaser_testbed.config.bench import Bench
    from phaser_testbed.tools.study.on_bench import BenchRun
    from phaser_testbed.tools.study.spec import Study

Workers = Annotated[int | None, Option(min=1, max=256, help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
OnBench = Annotated[
    str | None, Option("--bench", metavar="FILE", help="Measure through this bench's radios. Default: simulate.")
]
Angles = Annotated[str | None, Option(help=f"With --bench, share the trials among these angles. {ANGLES_HELP}")]

_SIMULATED_TRIALS, _MEASURED_TRIALS = 1000, 25


def _on_bench(
    studies: Sequence["Study"], bench: "Bench", folder: Path, angles: str | None, positioner: str | None
) -> "BenchRun":
    from phaser_testbed.cli.positioner import ask, positioner_from
    from phaser_testbed.tools.study.on_bench import BenchRun

    angles_deg = None if angles is None else parse_angles(angles)
    return BenchRun(studies, bench, folder, angles_deg, positioner_from(positioner), ask)


def study(
    file: Annotated[Path, Argument(metavar="STUDY", help="Study file.")],
    bench: OnBench = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write CSV, JSON and plots here. Name it again to resume.")
    ] = None,
    angles: Angles = None,
    positioner: PositionerName = None,
    as_json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
) -> None:
    """Compare schemes over SNR or slots, in simulation or on a bench."""
    import json
    from tempfile import TemporaryDirectory

    from phaser_testbed.cli.listings import print_study
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.formats.yaml_file import load
    from phaser_testbed.run.progress import progress
    from phaser_testbed.tools.study.on_bench import check_options
    from phaser_testbed.tools.study.scoring import remarks_on
    from phaser_testbed.tools.study.simulated import StudyRun
    from phaser_testbed.tools.study.spec import Study

    check_options(bench, angles, positioner, scheduler)
    spec = load(Study, file)
    spec = spec if seed is None else spec.model_copy(update={"seed": seed})
    with TemporaryDirectory() as scratch:
        if bench is None:
            work = StudyRun(spec, out or Path(scratch))
            say(work.origin)
            with progress("Trials", work.total) as advance:
                results = work.results(workers, scheduler, advance)
        else:
            measuring = _on_bench([spec], announced_bench(bench).seeded(seed), out or Path(scratch), angles, positioner)
            with progress("Trials of every point", measuring.total, asks=measuring.may_ask) as advance:
                (results,) = measuring.results(measuring.run(advance))
    if as_json:
        print("\n".join(map(json.dumps, results.rows)))
    else:
        print_study(results.rows)
    for remark in (*results.notes[1:], *remarks_on(results.rows)):
        say(remark)
    if out is not None:
        from phaser_testbed.views.study_plots import save_results

        save_results(results, out)
        say(f"Wrote results.csv, results.json and results.png in {out}.")


def _simulated_paper(out: Path, trials: int, workers: int | None, scheduler: str | None, image_format: str) -> None:
    from phaser_testbed.cli.output import say
    from phaser_testbed.formats.folders import StudyResults
    from phaser_testbed.formats.writing import write_atomically
    from phaser_testbed.run.progress import progress
    from phaser_testbed.tools.paper import claims, convergence, paper_studies
    from phaser_testbed.tools.study.simulated import StudyRun
    from phaser_testbed.views.study_plots import save_figures, save_results

    say("Bench: paper, simulated.")
    runs = {name: StudyRun(spec, out / name) for name, spec in paper_studies(trials, out)}
    with progress("Trials", sum(work.total for work in runs.values())) as advance:
        results = {name: work.run(workers, scheduler, advance) for name, work in runs.items()}
    for name, rows in results.items():
        notes = [runs[name].origin, f"{name.partition('-')[2].capitalize()} line-of-sight gain."]
        save_results(StudyResults(rows, notes), out / name)
    traces = {bits: convergence(bits, min(trials, 300)) for bits in (5, 6, 7)}
    save_figures(results, traces, out, image_format)
    table = claims(results, traces)
    write_atomically(out / "claims.md", table)
    print(table, end="")


def _measured_paper(
    bench: str,
    out: Path,
    trials: int,
    angles: str | None,
    positioner: str | None,
    workers: int | None,
    image_format: str,
) -> None:
    from phaser_testbed.cli.listings import print_study
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.run.progress import progress
    from phaser_testbed.tools.paper import HEADLINE_SNR_DB, bench_studies
    from phaser_testbed.tools.study.rounds import with_prediction
    from phaser_testbed.tools.study.scoring import remarks_on
    from phaser_testbed.views.study_plots import save_bench_figures, save_results

    settings = announced_bench(bench)
    studies = bench_studies(settings, trials)
    measuring = _on_bench(list(studies.values()), settings, out / "measured", angles, positioner)
    with progress("Trials of every point", measuring.total, asks=measuring.may_ask) as advance:
        rounds = measuring.run(advance)
    say("The radios are closed. Simulating the same bench ...")
    results = {
        name: with_prediction(measured, spec, settings, rounds, workers)
        for (name, spec), measured in zip(studies.items(), measuring.results(rounds), strict=True)
    }
    for name, each in results.items():
        save_results(each, out / name)
    save_bench_figures(results["snr"], results["slots"], len(settings.transmitters), out, image_format)

    rows = results["snr"].rows
    reached_db = [row["snr_db"] for row in rows if not row["skipped"]] or [rows[0]["snr_db"]]
    shown_db = min(reached_db, key=lambda snr_db: abs(snr_db - HEADLINE_SNR_DB))
    print_study([row for row in rows if row["snr_db"] == shown_db])
    for remark in (*results["snr"].notes[1:], *remarks_on(rows)):
        say(remark)
    if not results["slots"].predicted:
        say(f"Figures 7 and 8 are left out, since they need {HEADLINE_SNR_DB} dB of SNR. Move the source nearer.")


def paper(
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures go. Name it again to resume.")],
    bench: OnBench = None,
    trials: Annotated[
        int | None,
        Option(
            min=2,
            max=10**6,
            help=f"Trials at each point. Default: {_SIMULATED_TRIALS}, or {_MEASURED_TRIALS} on a bench.",
        ),
    ] = None,
    angles: Angles = None,
    positioner: PositionerName = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    image_format: Annotated[str, Option("--format", metavar="FORMAT", help="png, pdf or svg.")] = "png",
) -> None:
    """Run the paper's experiment, in simulation or on a bench, and draw its figures."""
    from phaser_testbed.cli.output import say
    from phaser_testbed.tools.study.on_bench import check_options
    from phaser_testbed.views.style import IMAGE_FORMATS

    if image_format.lower() not in IMAGE_FORMATS:
        raise InputError(f"--format is one of {', '.join(IMAGE_FORMATS)}, not '{image_format}'")
    check_options(bench, angles, positioner, scheduler)
    if (out / ("measured" if bench is None else "snr-unit")).exists():
        other = "with" if bench is None else "without"
        raise InputError(f"{out}: holds the figures of a run {other} --bench. Choose another --out.")
    if bench is None:
        _simulated_paper(out, trials or _SIMULATED_TRIALS, workers, scheduler, image_format.lower())
    else:
        _measured_paper(bench, out, trials or _MEASURED_TRIALS, angles, positioner, workers, image_format.lower())
    say(f"Wrote the figures in {out}.")
