"""The commands, and how their failures become exit statuses. Each imports what it needs when it runs."""

import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

import phaser_testbed
from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_testbed.cli import bench, firmware, instrument, measuring, serving, studying
from phaser_testbed.cli.options import Exit

_COMMANDS_BY_JOB: dict[str, tuple[Callable[..., None], ...]] = {
    "In the lab": (instrument.start, studying.paper, measuring.run, measuring.report, bench.doctor),
    "With no hardware, as in CI": (serving.emulate,),
    "For firmware": (firmware.export, firmware.inspect),
    "Further commands": (
        studying.study, measuring.plan, serving.live, bench.init, bench.calibrate, bench.survey, instrument.scan,
        instrument.steer, instrument.pattern, measuring.estimate, measuring.readings, serving.node, serving.keys,
    ),
}  # fmt: skip
USUAL_OPTIONS = {
    "paper": "--out --bench --trials --angles",
    "run": "--bench --scheme --estimator --repeat --out --json --junit",
    "emulate": "--out --calibrated --aoa-deg --fault",
    "export": "--format --out --bench --scheme --angles --taper --frequency-hz",
    "study": "--bench --out --angles --json",
    "plan": "--bench --scheme --t1 --t2",
    "live": "--bench --scheme --port",
    "calibrate": "--out --bench --angle-deg",
    "steer": "--bench --angle-deg --null-deg --taper",
}
"""Of the commands that have many. Their others are listed apart."""


class _UsualFirst(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        usual = USUAL_OPTIONS.get(self.name or "", "").split()
        sections: dict[str, list[Any]] = {"Arguments": [], "Options": [], "Further options": []}
        for param in self.get_params(ctx):
            if param.param_type_name == "argument":
                title = "Arguments"
            else:
                title = "Options" if not usual or param.opts[0] in usual else "Further options"
            sections[title] += filter(None, [param.get_help_record(ctx)])
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


class _ByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for job, commands in _COMMANDS_BY_JOB.items():
            with formatter.section(job):
                formatter.write_dl([(f"{each.__name__:<9}", each.__doc__ or "") for each in commands])


app = typer.Typer(
    cls=_ByJob,
    help="Design pilot beams, put them on an ADI Phaser, and compare the angles that they give. "
    "With a Phaser on the table: testbed start. With none: testbed run",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in chain(*_COMMANDS_BY_JOB.values()):
    app.command(cls=_UsualFirst)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"phaser-testbed {phaser_testbed.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None: ...


def _run_showing_users_errors() -> None:
    try:
        app(prog_name="testbed")
    except (Exception, SystemExit) as error:
        user_code = sys.modules.get("phaser_drivers.user_code")  # if it was never loaded, none of theirs ran
        if theirs := user_code and user_code.their_traceback(error):
            _fail(f"in your own code:\n{theirs.rstrip()}", Exit.BAD_INPUT)
        raise


def _fail(message: object, status: Exit) -> NoReturn:
    with suppress(OSError):  # the terminal may be gone
        print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def run_command() -> None:
    # Our matrices are small, so BLAS threads only get in each other's way. Studies use processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    log = logging.getLogger("phaser_testbed")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        _run_showing_users_errors()
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # Typer would make it 1, which is a missed expectation
            sys.exit(Exit.PIPE_CLOSED)
        raise
    except InputError as error:
        _fail(error, Exit.BAD_INPUT)
    except HardwareError as error:
        _fail(error, Exit.NO_ANGLE if isinstance(error, NoSignalError) else Exit.HARDWARE)
    except OSError as error:
        _fail(f"{error.filename or 'a file'}: {error.strerror or error}", Exit.BAD_INPUT)
    except MemoryError:
        _fail("out of memory. Use fewer elements, slots or trials.", Exit.BAD_INPUT)
