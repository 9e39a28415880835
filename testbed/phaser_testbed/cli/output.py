"""What commands print, and their JUnit file. Results go to standard output; progress and messages to standard error."""

import json
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import typer
from rich.cells import cell_len

from phaser_testbed.cli.options import Exit
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Expectations
from phaser_testbed.core.fix import ASSUMED, ROOM_LIMITED, Fix, advice_on
from phaser_testbed.formats.folders import check_output
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.run.expectations import Tally
from phaser_testbed.run.inputs import bench_from

RELATIVE_TO_THE_CALIBRATION = (
    "Angles are relative to the calibration: if its source was misplaced, they are all off by as much. "
    "To put that in the error bars, calibrate with --placement-std-deg."
)

_ENOUGH_FOR_A_SHARE = 10
_Pair = tuple[object, object]


def say(message: str) -> None:
    print(message, file=sys.stderr)


def announced_bench(given: str | None) -> Bench:
    """Return the bench, and say which it is. Forgetting --bench must never pass for a measurement."""
    bench = bench_from(given)
    hint = " There is a bench.yaml here: add --bench bench.yaml to use it."
    forgotten = given is None and Path("bench.yaml").is_file()
    say(f"Bench: {bench.name}, {bench.receiver.summary() if bench.receiver else 'no receiver'}.{hint * forgotten}")
    return bench


def as_argument(path: object) -> str:
    """Return a path as it must be typed in a command."""
    return f'"{path}"' if " " in str(path) else str(path)


def number(value: float | None, digits: int = 2) -> str:
    return "-" if value is None or value != value else f"{value:.{digits}f}"


def print_columns(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 0) -> None:
    """Print aligned columns, the first `left` of them flush left. Lines are never wrapped, and text is never markup."""
    lines = [[" ".join(str(cell).splitlines()) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip_longest(*lines, fillvalue="")]
    for cells in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=False)]
        padded = [cell + gap if n < left else gap + cell for n, (cell, gap) in enumerate(zip(cells, gaps, strict=True))]
        print("  ".join(padded).rstrip())


class FixPrinter:
    """Prints each fix as it comes, and ends the command with the status that they add up to."""

    def __init__(self, as_json: bool, expect: Expectations, departures: bool = False, errors: bool = False) -> None:
        self._as_json, self._departures, self._errors = as_json, departures, errors
        self.tally, self._assumed = Tally(expect), ""

    def add(self, fix: Fix) -> None:
        first = not self.tally.fixes
        self.tally.add(fix)
        self._assumed = fix.assumed or ""
        if self._as_json:
            print(json.dumps(fix.as_dict()))
            return
        if first:
            self._departures |= any(user.aod_deg is not None for user in fix.users)
            self._errors |= any(user.aoa_error_deg is not None for user in fix.users)
            ends = [("arrival", "+/-", "error"), ("departure", "+/-", "error")]
            self._print(("fix", "user"), ends, ("SNR dB", "captures"), "flags")
        for index, user in enumerate(fix.users, 1):
            arrival = map(number, (user.aoa_deg, user.aoa_std_deg, user.aoa_error_deg))
            departure = map(number, (user.aod_deg, user.aod_std_deg, user.aod_error_deg))
            cost = (number(user.snr_db, 1), fix.captures)
            self._print((self.tally.fixes, index), [arrival, departure], cost, " ".join(user.flags))
            for path in user.paths[1:]:
                pairs = ((path.aoa_deg, path.aoa_std_deg), (path.aod_deg, path.aod_std_deg))
                ends = [(number(angle), number(std), "") for angle, std in pairs]
                self._print(("", ""), ends, ("", ""), f"further path, {path.gain_db:.1f} dB")

    def _print(self, which: _Pair, ends: Sequence[Iterable[str]], cost: _Pair, flags: str) -> None:
        shown = ends if self._departures else ends[:1]
        angles = "".join(
            f"{angle:>10} {std:>6}" + (f" {error:>6}" if self._errors else "") for angle, std, error in shown
        )
        print(f"{which[0]:>4}{which[1]:>5}{angles}{cost[0]:>8}{cost[1]:>10}  {flags}".rstrip())

    def finish(self) -> None:
        tally = self.tally
        if not self._as_json and tally.with_angle:
            rms = f" RMS error {tally.rms_error_deg:.2f}." if tally.errors > 1 else ""
            say(f"Angles are in degrees; +/- is one standard deviation.{rms}")
            if self._assumed:
                say(f"The error bars assume {ASSUMED[self._assumed]} (assume: {self._assumed}).")
            if tally.trusted >= _ENOUGH_FOR_A_SHARE:
                say(f"{tally.covered} of {tally.trusted} unflagged arrival angles are within two deviations.")
            if tally.median_echo_db is not None:
                say(f"Echoes and errors of the array are at {tally.median_echo_db} dB, relative to the source.")
        if tally.room_limited:
            say(f"room_limited ({tally.room_limited}): {ROOM_LIMITED}")
        for flag, count in tally.flags.items():
            say(f"{flag} ({count}): {advice_on(flag)}")
        if not tally.with_angle:
            say("No fix had an angle.")
            raise typer.Exit(Exit.NO_ANGLE)
        for miss in (missed := tally.missed()).values():
            say(f"Expectation missed: {miss}.")
        if missed:
            raise typer.Exit(Exit.MISSED)


def _text(value: object) -> str:
    """XML has no way to hold control characters."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "?", str(value))


def _suite(name: str, tally: Tally | None, error: BaseException | None, seconds: float) -> Element:
    keys = tally.expect.model_dump(exclude_defaults=True, exclude={"aoa_deg"}) if tally else {}
    missed = tally.missed() if tally else {}
    if tally and tally.fixes and not tally.with_angle:
        missed.setdefault("angle", "no fix had an angle")
    names = ["run", *(["angle", *keys] if tally and tally.fixes else [])]
    counts = {"tests": len(names), "failures": len(missed), "errors": int(error is not None), "time": f"{seconds:.3f}"}
    suite = Element("testsuite", {key: str(count) for key, count in counts.items()}, name=_text(name))
    for key in names:
        case = SubElement(suite, "testcase", classname=_text(name), name=key)
        if key in missed:
            SubElement(case, "failure", message=_text(missed[key]))
        elif key == "run" and error is not None:
            SubElement(case, "error", message=_text(str(error) or "interrupted"))
    return suite


@contextmanager
def reporting(path: Path | None, name: str) -> Iterator[Callable[[Tally], None]]:
    """Yield a function that takes the run's tally. The file is written however the run ends."""
    if path is not None:
        check_output(path)
    tallies: list[Tally] = []
    began, failure = time.monotonic(), None
    try:
        yield tallies.append
    except BaseException as error:
        failure = error
        raise
    finally:
        if path is not None:
            suites = Element("testsuites")
            suites.append(_suite(name, next(iter(tallies), None), failure, time.monotonic() - began))
            indent(suites)
            write_atomically(path, tostring(suites, "utf-8", xml_declaration=True))
