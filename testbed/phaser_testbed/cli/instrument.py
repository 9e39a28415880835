"""Commands that use the bench as an instrument."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from phaser_drivers.errors import InputError
from phaser_testbed.cli.options import ANGLES_HELP, BenchFile, Exit, ExperimentFile, Json, Seed, TaperName, parse_angles

Plot = Annotated[Path | None, Option(metavar="FILE.png", help="Also draw it, as PNG, SVG or PDF.")]
User = Annotated[int, Option(min=1, help="Which of the bench's sources, counted from 1.")]

_HOLD_S = 0.5


def _plotter(path: Path | None) -> Callable[[Any], None]:
    """Return what draws a result. A bad name is refused now, before anything is measured."""
    if path is None:
        return lambda result: None
    from phaser_testbed.cli.output import say
    from phaser_testbed.views.instrument_plots import plot_of
    from phaser_testbed.views.style import image_format_of, save_figure

    def draw(result: Any) -> None:
        save_figure(plot_of(result)[1], path)
        say(f"Wrote {path}.")

    image_format_of(path)
    return draw


def _check_user(user: int, users: int) -> int:
    if user > users:
        raise InputError(f"there is no user {user}: the bench has {users}, counted from 1")
    return user - 1


def _finish(flags: tuple[str, ...]) -> None:
    from phaser_testbed.cli.output import say
    from phaser_testbed.core.fix import Flag, advice_on

    for flag in flags:
        say(f"{flag}: {advice_on(flag)}")
    if Flag.NO_SIGNAL in flags:
        raise typer.Exit(Exit.NO_ANGLE)


def _ask(question: str) -> str:
    print(question, end=" ", file=sys.stderr, flush=True)
    if not (answer := sys.stdin.readline()):
        raise InputError("there was no answer. Give --phaser-uri, --sdr-uri and --angle-deg to run without prompts.")
    return answer.strip()


def start(
    folder: Annotated[Path, Argument(help="Where the bench's files go. Name it again to resume.")] = Path(),
    phaser_uri: Annotated[str | None, Option(metavar="URI", help="The Phaser's Pi, such as ip:phaser.local.")] = None,
    sdr_uri: Annotated[str | None, Option(metavar="URI", help="The Pluto, such as ip:phaser.local:50901.")] = None,
    angle_deg: Annotated[
        float | None, Option(metavar="A", help="Where the source stands. With it, nothing is asked.")
    ] = None,
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE.png", help="Also draw the beam pattern, or the band if it is empty.")
    ] = None,
) -> None:
    """Go from an unboxed Phaser to a calibrated bench and an angle."""
    from phaser_testbed.cli.listings import spectrum_as_text
    from phaser_testbed.cli.output import FixPrinter, as_argument, say
    from phaser_testbed.config.experiment import Experiment
    from phaser_testbed.run.run import Run
    from phaser_testbed.tools.pattern import measure_pattern
    from phaser_testbed.tools.start import NoSource, set_up

    draw = _plotter(plot)
    try:
        bench = set_up(folder, phaser_uri, sdr_uri, angle_deg, _ask if sys.stdin and sys.stdin.isatty() else None)
    except NoSource as error:
        say(spectrum_as_text(error.scan))
        draw(error.scan)
        raise
    printer = FixPrinter(as_json, Experiment().expect)
    say(f"Bench: {bench.name}, {bench.receiver and bench.receiver.summary()}.")
    with Run(bench, Experiment()) as run:
        printer.add(run.measure().fix)
        if plot:
            draw(measure_pattern(run))
    printer.finish()
    named = f"--bench {as_argument(bench.name)}"
    say(f"Next, watch the angle: testbed live {named}")
    say(f"Or compare the paper's schemes: testbed paper {named} --out results/paper")


def scan(
    bench: BenchFile = None,
    band: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Such as 10.3GHz:10.5GHz. Default: 10 to 10.7 GHz.")
    ] = None,
    every_line: Annotated[bool, Option("--all", help="With --json, print spurs and images too.")] = False,
    as_json: Json = False,
    plot: Plot = None,
    seed: Seed = None,
) -> None:
    """Show the band's spectrum, and tell sources from spurs and images."""
    from phaser_testbed.cli.listings import print_scan
    from phaser_testbed.cli.output import announced_bench
    from phaser_testbed.tools.scan import band_from, scan_bench

    draw, band_hz = _plotter(plot), None if band is None else band_from(band.split(":"), "--band")
    found = scan_bench(announced_bench(bench).seeded(seed), band_hz)
    print_scan(found, as_json, every_line)
    draw(found)


def steer(
    experiment: ExperimentFile = None,
    bench: BenchFile = None,
    angle_deg: Annotated[
        float | None, Option(metavar="A", help="Where to point. Default: at the source, wherever it is measured.")
    ] = None,
    null_deg: Annotated[list[str] | None, Option(metavar="B", help="Put a null here. Repeat for more.")] = None,
    taper: TaperName = None,
    null_others: Annotated[bool, Option(help="When aiming at the source, null every other source in the band.")] = True,
    user: User = 1,
    hold: Annotated[bool, Option("--hold", help="Read the level twice a second, until Ctrl-C.")] = False,
    as_json: Json = False,
    plot: Plot = None,
    seed: Seed = None,
) -> None:
    """Hold a beam, with a taper and nulls, and read its level."""
    import time
    from contextlib import suppress

    from phaser_testbed.cli.listings import print_beam
    from phaser_testbed.cli.output import announced_bench
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.tools.steer import holding

    draw, settings = _plotter(plot), announced_bench(bench).seeded(seed)
    nulls_deg, place = (
        [angle for text in null_deg or () for angle in parse_angles(text)],
        _check_user(user, len(settings.transmitters)),
    )
    with holding(settings, experiment_from(experiment), angle_deg, nulls_deg, taper, place, null_others) as held:
        beam = held.read()
        print_beam(beam, as_json, first=True)
        with suppress(KeyboardInterrupt):
            while hold:
                time.sleep(_HOLD_S)
                print_beam(beam := held.read(), as_json, first=False)
    draw(beam)
    _finish(beam.flags)


def pattern(
    experiment: ExperimentFile = None,
    bench: BenchFile = None,
    angles: Annotated[str, Option(help=f"Where to steer. {ANGLES_HELP}")] = "-60:60:2",
    taper: TaperName = None,
    user: User = 1,
    as_json: Json = False,
    plot: Plot = None,
    seed: Seed = None,
) -> None:
    """Measure the sum and difference patterns against steering angle."""
    from phaser_testbed.cli.listings import print_pattern
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.tools.pattern import pattern_of
    from phaser_testbed.views.wording import lobes_in_words

    draw, settings = _plotter(plot), announced_bench(bench).seeded(seed)
    place = _check_user(user, len(settings.transmitters))
    found = pattern_of(settings, experiment_from(experiment), parse_angles(angles), taper, place)
    if as_json:
        print("\n".join(map(json.dumps, found.rows())))
    else:
        print_pattern(found)
    if found.aoa_deg is not None:
        say(f"Measured: {lobes_in_words(found.measured)}.")
        say(f"Predicted for a source at {found.aoa_deg:.1f}°: {lobes_in_words(found.predicted)}.")
    draw(found)
    _finish(found.flags)
