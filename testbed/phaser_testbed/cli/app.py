"""The commands, and how their failures become exit statuses. Each imports what it needs when it runs."""

import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

import phaser_testbed
from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_testbed.cli import bench, firmware, instrument, measuring, serving, studying
from phaser_testbed.cli.options import Exit

_COMMANDS_BY_JOB: dict[str, tuple[Callable[..., None], ...]] = {
    "Set up a bench": (instrument.start, bench.init, bench.doctor, bench.calibrate, bench.survey),
    "Measure": (measuring.run, serving.live, instrument.scan, instrument.steer, instrument.pattern),
    "Compare schemes": (studying.paper, studying.study),
    "Look at plans and results": (measuring.plan, measuring.report, measuring.estimate, measuring.readings),
    "Firmware tables": (firmware.export, firmware.inspect),
    "Simulate": (serving.emulate,),
    "Radios on other machines": (serving.node, serving.keys),
}


class _ByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for job, commands in _COMMANDS_BY_JOB.items():
            with formatter.section(job):
                formatter.write_dl([(f"{each.__name__:<9}", each.__doc__ or "") for each in commands])


app = typer.Typer(
    cls=_ByJob,
    help="Measure angles with an ADI Phaser. With one on the table: testbed start. With none: testbed run",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in chain(*_COMMANDS_BY_JOB.values()):
    app.command()(_command)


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
