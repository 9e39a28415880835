"""Commands that run Monte Carlo studies."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from phaser_testbed.cli.options import Json, Seed

Workers = Annotated[int | None, Option(min=1, max=256, help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


def study(
    file: Annotated[Path, Argument(metavar="STUDY", help="Study file.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write CSV, JSON and plots here. Name it again to resume.")
    ] = None,
    as_json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
) -> None:
    """Compare schemes over SNR, slots, shifter bits or impairments."""
    import json
    from tempfile import TemporaryDirectory

    from phaser_testbed.cli.output import number, print_columns, say
    from phaser_testbed.progress import progress
    from phaser_testbed.storage.yaml_file import load
    from phaser_testbed.studies.runner import StudyRun
    from phaser_testbed.studies.spec import Study

    with TemporaryDirectory() as scratch:
        spec = load(Study, file)
        work = StudyRun(spec if seed is None else spec.model_copy(update={"seed": seed}), out or Path(scratch))
        say(f"Bench: {spec.bench().name if isinstance(spec.preset, Path) else 'in the study'}, simulated.")
        with progress("Trials", work.total) as advance:
            rows = work.run(workers, scheduler, advance)
    if as_json:
        print("\n".join(map(json.dumps, rows)))
    else:
        conditions = [key for key in work.points[0].conditions if key != "budget"]
        figures = {
            "mean_error": 4,
            "median_error": 4,
            "outlier_rate": 3,
            "aoa_rms_deg": 3,
            "aoa_bound_deg": 3,
            "sum_rate": 1,
            "coverage": 3,
        }
        lines = [
            [
                row["method"],
                *(row[key] for key in conditions),
                row["slots"],
                *(number(row[key], n) for key, n in figures.items()),
            ]
            for row in rows
        ]
        print_columns(["method", *conditions, "slots", *figures], lines, left=1)
    if out is not None:
        from phaser_testbed.views.study_plots import save_results

        save_results(rows, out)
        say(f"Wrote results.csv, results.json and results.png in {out}.")


def paper(
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures go. Name it again to resume.")],
    trials: Annotated[int, Option(min=2, max=10**6, help="Trials at each point.")] = 1000,
    workers: Workers = None,
    scheduler: Scheduler = None,
    image_format: Annotated[str, Option("--format", metavar="FORMAT", help="png, pdf or svg.")] = "png",
) -> None:
    """Draw the paper's figures, and set its numbers beside ours."""
    from phaser_drivers.errors import InputError
    from phaser_testbed.cli.output import say
    from phaser_testbed.progress import progress
    from phaser_testbed.storage.atomic import write_atomically
    from phaser_testbed.studies.paper import claims, convergence, paper_studies
    from phaser_testbed.studies.runner import StudyRun
    from phaser_testbed.views.paper_plots import save_figures
    from phaser_testbed.views.study_plots import save_results
    from phaser_testbed.views.style import IMAGE_FORMATS

    if image_format.lower() not in IMAGE_FORMATS:
        raise InputError(f"--format is one of {', '.join(IMAGE_FORMATS)}, not '{image_format}'")
    say("Bench: paper, simulated.")
    runs = {name: StudyRun(spec, out / name) for name, spec in paper_studies(trials)}
    with progress("Trials", sum(work.total for work in runs.values())) as advance:
        results = {name: work.run(workers, scheduler, advance) for name, work in runs.items()}
    for name, rows in results.items():
        save_results(rows, out / name, f"{name.partition('-')[2].capitalize()} line-of-sight gain. ")
    traces = {bits: convergence(bits, min(trials, 300)) for bits in (5, 6, 7)}
    save_figures(results, traces, out, image_format.lower())
    table = claims(results, traces)
    write_atomically(out / "claims.md", table)
    print(table, end="")
    say(f"Wrote the figures in {out}.")
