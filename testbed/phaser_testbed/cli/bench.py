"""Commands that set up, check and characterise a bench."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from phaser_drivers.errors import InputError
from phaser_testbed.cli.options import ANGLES_HELP, BenchFile, Exit, ExperimentFile, Json, PositionerName, parse_angles


def init(
    folder: Annotated[Path, Argument(help="Where to write the files.")] = Path(),
    phaser: Annotated[bool, Option("--phaser", help="Describe a real Phaser, not the simulator.")] = False,
) -> None:
    """Write a commented bench.yaml and experiment.yaml."""
    from phaser_testbed.cli.output import as_argument
    from phaser_testbed.formats.bench_file import phaser_bench, template
    from phaser_testbed.formats.writing import write_atomically

    bench, experiment = folder / "bench.yaml", folder / "experiment.yaml"
    files = {bench: phaser_bench() if phaser else template("sim"), experiment: template("experiment")}
    for path in files:
        if path.exists():
            raise InputError(f"{path}: exists already, and nothing was written. Name another folder.")
    for path, text in files.items():
        write_atomically(path, text)
    following = (
        f"start {as_argument(folder)}" if phaser else f"run {as_argument(experiment)} --bench {as_argument(bench)}"
    )
    print(f"Wrote {as_argument(bench)} and {as_argument(experiment)}. Next: testbed {following}")


def doctor(
    bench: BenchFile = None,
    as_json: Json = False,
    bundle: Annotated[
        Path | None,
        Option(
            metavar="FILE.zip", help="Also save a diagnostic archive to attach to a bug report. It is sent nowhere."
        ),
    ] = None,
) -> None:
    """Check a bench, and say how to mend each fault."""
    from phaser_testbed.cli.output import announced_bench, say
    from phaser_testbed.tools.doctor.bundle import Bundle
    from phaser_testbed.tools.doctor.checks import examine

    settings, findings = announced_bench(bench), []
    saving = Bundle(bundle, settings) if bundle else None
    for finding in examine(settings):
        print(json.dumps(vars(finding)) if as_json else finding)
        findings.append(finding)
    if saving:
        saving.finish(findings)
        say(f"Wrote {bundle}. It holds no host names or addresses, and was sent nowhere.")
    if any(finding.status == "failed" for finding in findings):
        raise typer.Exit(Exit.HARDWARE)


def calibrate(
    out: Annotated[Path, Option(metavar="FILE", help="The calibration to write.")],
    bench: BenchFile = None,
    angle_deg: Annotated[
        list[str] | None, Option(metavar="A", help="The source's known angle. Repeat for several.")
    ] = None,
    from_adi: Annotated[
        Path | None, Option(metavar="PATH", help="Import ADI's pickles, a calibration.json or MathWorks' .mat.")
    ] = None,
    from_touchstone: Annotated[
        Path | None, Option(metavar="FOLDER", help="Import a network analyser's .s2p files, one for each element.")
    ] = None,
    transmitter: Annotated[
        int | None,
        Option(min=1, help="Calibrate this transmitter, counted from 1. --angle-deg is then its departure angle."),
    ] = None,
    positioner: PositionerName = None,
    placement_std_deg: Annotated[
        float | None,
        Option(
            metavar="S",
            help="How well the source's angle is known: one standard deviation, in degrees."
            " Later error bars include it.",
        ),
    ] = None,
) -> None:
    """Calibrate from a source at a known angle, or import ADI's or an analyser's files."""
    from phaser_testbed.cli.listings import print_calibration
    from phaser_testbed.cli.output import RELATIVE_TO_THE_CALIBRATION, announced_bench, say
    from phaser_testbed.cli.positioner import ask, positioner_from
    from phaser_testbed.formats.calibration_file import check_placement
    from phaser_testbed.formats.folders import check_output
    from phaser_testbed.formats.foreign.calibrations import import_calibration
    from phaser_testbed.tools.calibrate import calibration_from_touchstone, measure_calibration

    if sum(map(bool, (angle_deg, from_adi, from_touchstone))) != 1 or (from_adi and transmitter):
        raise InputError(
            "give either --angle-deg, the angle at which the source stands, --from-touchstone, or --from-adi for the "
            "receiver"
        )
    check_output(out, Path(bench) if bench else None, kind="calibration")
    check_placement(placement_std_deg)
    settings = announced_bench(bench)
    if from_adi is not None:
        calibration = import_calibration(from_adi, getattr(settings.receiver, "phase_sign", 1))
    elif from_touchstone is not None:
        calibration = calibration_from_touchstone(settings, from_touchstone, transmitter)
    else:
        angles_deg = [angle for text in angle_deg or () for angle in parse_angles(text)]
        calibration = measure_calibration(settings, angles_deg, positioner_from(positioner), ask, transmitter)
    calibration = calibration.model_copy(update={"placement_std_deg": placement_std_deg})
    kept = calibration.save(out)
    print_calibration(calibration)
    if from_adi is not None:
        say("Such files record no gain or IF, so 6 dB and 2.2 GHz are assumed. Edit the file if yours differed.")
    if placement_std_deg is None and from_touchstone is None:
        say(RELATIVE_TO_THE_CALIBRATION)
    if kept:
        say(f"The earlier {out} is kept as {kept}.")
    entry = settings.transmitters[transmitter - 1] if transmitter else settings.receiver
    named = getattr(entry, "calibration", None)
    section = "transmitter" if transmitter else "receiver"
    folder = Path(bench).resolve().parent if bench else Path.cwd()
    path = out.resolve().relative_to(folder) if out.resolve().is_relative_to(folder) else out.resolve()
    advice = f" To use it, add 'calibration: {path}' under the {section} in the bench file."
    say(f"Wrote {out}." + ("" if named and named.resolve() == out.resolve() else advice))


def survey(
    angles: Annotated[str, Option(help=ANGLES_HELP)],
    out: Annotated[Path, Option(metavar="DIR", help="The survey's folder. Name it again to resume.")],
    experiment: ExperimentFile = None,
    bench: BenchFile = None,
    repeat: Annotated[int, Option(min=1, help="Fixes at each angle.")] = 5,
    positioner: PositionerName = None,
    response: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Also measure and save the array's response.")
    ] = None,
) -> None:
    """Measure the error at each of a list of known angles."""
    from contextlib import closing

    import numpy as np

    from phaser_testbed.cli.output import announced_bench, number, say
    from phaser_testbed.cli.positioner import ask, positioner_from
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.tools.survey import run_survey

    move, every = positioner_from(positioner), []
    with closing(
        run_survey(
            announced_bench(bench), experiment_from(experiment), parse_angles(angles), out, repeat, move, ask, response
        )
    ) as points:
        for index, point in enumerate(points):
            errors = [error for error in point.values("aoa_error_deg").tolist() if error == error]
            every += errors
            mean, rms = (float(np.mean(errors)), float(np.sqrt(np.mean(np.square(errors))))) if errors else (None, None)
            flags = " ".join(dict.fromkeys(flag for fix in point.fixes for flag in fix["users"][0]["flags"]))
            if index == 0:
                print(f"{'true deg':>9}{'mean error':>12}{'RMS error':>11}  flags")
            print(f"{point.angle_deg:>9.2f}{number(mean):>12}{number(rms):>11}  {flags}".rstrip())
    if not every:
        say("No fix had an angle.")
        raise typer.Exit(Exit.NO_ANGLE)
    say(
        f"RMS error {np.sqrt(np.mean(np.square(every))):.2f} degrees. For plots: testbed report {out} --out survey.html"
    )
