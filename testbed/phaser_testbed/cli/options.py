"""Options and exit statuses that several commands share."""

import math
from enum import IntEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from phaser_drivers.errors import InputError

_MAX_ANGLES = 4096


class Exit(IntEnum):
    MISSED = 1
    BAD_INPUT = 2
    HARDWARE = 3
    NO_ANGLE = 4
    PIPE_CLOSED = 141


ExperimentFile = Annotated[
    Path | None, Argument(help="Experiment file. Default: adaptive beams, 4 captures.", show_default=False)
]
BenchFile = Annotated[
    str | None, Option("--bench", metavar="FILE", help="Bench file, or 'paper'. Default: a simulated Phaser.")
]
Json = Annotated[bool, Option("--json", help="Print one line of JSON for each result.")]
Seed = Annotated[
    int | None,
    Option(
        min=0,
        max=2**63 - 1,
        help="Random seed for the beams and the simulated scene. Overrides the seeds in the files.",
    ),
]
SchemeName = Annotated[
    str | None,
    Option(metavar="NAME", help="ia, szo, czo, adaptive, ... or FILE.py:FUNCTION. Replaces the experiment's."),
]
EstimatorName = Annotated[
    str | None, Option(metavar="NAME", help="ml, trichotomy (the paper's Algorithm 2), ... or FILE.py:FUNCTION.")
]
T1 = Annotated[int | None, Option("--t1", metavar="N", help="The number of precoders.")]
T2 = Annotated[int | None, Option("--t2", metavar="N", help="The number of combiners.")]
MaxSlots = Annotated[int | None, Option(metavar="N", help="The slots for each user.")]
Key = Annotated[
    Path | None, Option(help="This machine's .key_secret file. Needed to listen on a non-loopback address.")
]
Allow = Annotated[list[Path] | None, Option(help="A client's .key file. Repeat for more.")]
PositionerName = Annotated[
    str | None, Option(metavar="FILE.py:FUNCTION", help="Moves the source to the angle that it is given. Default: ask.")
]
TaperName = Annotated[str | None, Option(help="uniform, hann, hamming, blackman, or one amplitude an element.")]
ANGLES_HELP = "Degrees, as a list (-30,0,30) or as first:last:step (-60:60:5, or 60:-60:-5)."


def parse_angles(text: str, most: int = _MAX_ANGLES) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace("\u2212", "-").split(":" if ":" in text else ",")]
        if ":" not in text:
            return numbers
        first, last, step = numbers
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        raise InputError(f"'{text}' is not a set of angles. {ANGLES_HELP}") from None
    if not 1 <= count <= most:
        raise InputError(f"'{text}' gives {max(count, 0)} angles; it must give 1 to {most}. {ANGLES_HELP}")
    return [round(first + index * step, 9) for index in range(count)]
