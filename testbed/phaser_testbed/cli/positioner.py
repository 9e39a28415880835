"""What moves the source: the user's own function, or the engineer."""

import sys
from pathlib import Path

from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.user_code import run_file
from phaser_testbed.tools.positioning import Positioner


def ask(angle_deg: float) -> None:
    print(f"Put the source at {angle_deg:g} degrees, then press Enter. ", end="", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise InputError("nobody is there to move the source. Run this in a terminal, or give --positioner.")


def positioner_from(name: str | None) -> Positioner | None:
    if name is None:
        return None
    file, _, function = name.rpartition(":")
    if not Path(file).is_file():
        raise InputError(
            f"--positioner takes FILE.py:FUNCTION, such as stage.py:move. "
            f"'{name}' does not have that form, or the file does not exist."
        )
    try:
        move = getattr(run_file(Path(file)), function, None)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise HardwareError(f"the positioner {file} failed as it started: {error!r}") from error
    if not callable(move):
        raise InputError(f"{file}: has no function '{function}'")

    def guarded(angle_deg: float) -> None:
        try:
            move(angle_deg)
        except (Exception, SystemExit) as error:
            raise HardwareError(f"the positioner failed on its way to {angle_deg:g} degrees: {error!r}") from error

    return guarded
