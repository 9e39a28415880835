"""The public Python interface. A bench or an experiment is a file's path, a dictionary of its keys, or None."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import wraps
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.config.experiment import Expectations
from phaser_testbed.core.fix import Fix, PathEstimate, UserEstimate
from phaser_testbed.formats.calibration_file import check_placement
from phaser_testbed.formats.folders import check_output
from phaser_testbed.formats.foreign.pilots import pilots_from
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.formats.recording import Recording
from phaser_testbed.run.expectations import Tally
from phaser_testbed.run.inputs import Given, bench_from, experiment_from, frequencies_from, settings_from
from phaser_testbed.run.progress import progress
from phaser_testbed.run.replay import captures_of, fixes_in, solve_trials
from phaser_testbed.run.run import Run
from phaser_testbed.tools.calibrate import measure_calibration
from phaser_testbed.tools.export.matrices import Matrices
from phaser_testbed.tools.export.table import USUAL_EXPERIMENT, Export, export_table, planned_matrices
from phaser_testbed.tools.pattern import USUAL_ANGLES_DEG, Pattern, pattern_of
from phaser_testbed.tools.positioning import Positioner
from phaser_testbed.tools.scan import Scan, band_from, scan_bench
from phaser_testbed.tools.start import set_up
from phaser_testbed.tools.steer import Beam, holding
from phaser_testbed.tools.survey import run_survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "Beam",
    "Fix",
    "HardwareError",
    "InputError",
    "Measurements",
    "PathEstimate",
    "Pattern",
    "Scan",
    "Session",
    "UserEstimate",
    "calibrate",
    "estimate",
    "export",
    "figures",
    "iq",
    "pattern",
    "plan",
    "scan",
    "start",
    "steer",
    "study",
    "survey",
]

File = str | PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])

_ARGUMENTS = {
    "--out": "out", "--bench": "bench", "--angles": "angles_deg", "--taper": "taper", "--weights": "weights",
    "--workers 1": "workers=1", "--scheduler": "scheduler", "--phaser-uri": "phaser_uri", "--sdr-uri": "sdr_uri",
    "--elevations": "elevations_deg", "--bank": "bank", "--positioner": "positioner", "--conjugate": "conjugate",
}  # fmt: skip
_OPTION = re.compile(rf"(?:^|(?<= ))(?<!run )({'|'.join(_ARGUMENTS)})(?![\w-])")

_log = logging.getLogger(__name__)


def _in_python(function: Function) -> Function:
    """Let a function's errors name its arguments, where the command's would name options."""

    @wraps(function)
    def translating(*arguments: Any, **named: Any) -> Any:
        try:
            return function(*arguments, **named)
        except (InputError, HardwareError) as error:
            error.args = (_OPTION.sub(lambda option: f"`{_ARGUMENTS[option[1]]}`", str(error)),)
            raise

    return cast(Function, translating)


class Session:
    """An open bench running one experiment. Use it in a `with` block; leaving mutes every transmitter."""

    @_in_python
    def __init__(self, experiment: Given = None, *, bench: Given = None, out: File | None = None) -> None:
        """`out` is a folder to record into."""
        asked = experiment_from(experiment)
        self._run = Run(bench_from(bench), asked, None if out is None else _path("out", out))
        self._tally = Tally(asked.expect)

    def measure(self) -> Fix:
        fix, known = self._run.measure().fix, self._tally.missed(so_far=True)
        self._tally.add(fix)
        for key, miss in self._tally.missed(so_far=True).items():
            if key not in known:
                _log.warning("Expectation missed: %s.", miss)
        return fix

    def read(self, W: Any, F: Any = None, rf_chains: int | None = None, *, user: int = 0) -> Measurements:
        """Put any weights on the arrays, and return what they read. Nothing is estimated or recorded."""
        array = self._run.model.rx.array
        given = W if isinstance(W, Mapping) else {"W": W}
        keys = dict(given) | {name: value for name, value in (("F", F), ("rf_chains", rf_chains)) if value is not None}
        return self._run.read(pilots_from("read", keys, array.elements, array.chains), user)

    @property
    def iq(self) -> Array:
        """Return the (captures, chains, samples) of the latest fix or read."""
        if not self._run.captures:
            raise InputError("there are no samples yet: call measure or read first")
        return np.concatenate(self._run.captures)

    @property
    def missed(self) -> list[str]:
        """Return a sentence for each of the experiment's expectations that the fixes so far have missed."""
        return list(self._tally.missed().values())

    def check(self) -> None:
        """Raise AssertionError if any has been missed, or if there is no fix to judge them by."""
        __tracebackhide__ = True  # for pytest
        only_read = self._run.captures and self._tally.expect == Expectations()
        if not self._tally.fixes and not only_read:
            raise AssertionError("Nothing was measured, so no expectation is met: call measure first.")
        if self.missed:
            raise AssertionError(f"Expectation missed: {'; '.join(self.missed)}.")

    def close(self) -> None:
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._run.close(error)


@_in_python
def plan(experiment: Given = None, *, bench: Given = None, user: int = 0) -> Matrices:
    """Return W_R, W_B and one user's F_R and F_B, as the shifters will make them. No radio is touched."""
    return planned_matrices(bench_from(bench), experiment_from(experiment), user)


@_in_python
def estimate(path: File | Measurements, *, estimator: str | Callable[..., Any] | None = None) -> Iterator[Fix]:
    """Yield the fixes of a recording, of an .npz or .mat file of measurements, or of readings."""
    chosen = experiment_from({"estimator": estimator}).estimator
    if isinstance(path, Measurements):
        return solve_trials("the readings", path._as_read(), chosen)
    return fixes_in(_path("path", path), chosen)


def iq(path: File, *, fix: int = 1) -> Array:
    """Return the (captures, chains, samples) of one fix of a recording."""
    return captures_of(Recording(_path("path", path)), fix)


@_in_python
def study(
    study: Given,
    *,
    out: File | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    bench: Given = None,
    angles_deg: Sequence[float] | None = None,
    positioner: Positioner | None = None,
) -> list[dict[str, Any]]:
    """Run a study, resuming what `out` holds, and return a row for each point. With a bench it is measured."""
    from phaser_testbed.tools.study.on_bench import BenchRun, check_options
    from phaser_testbed.tools.study.scoring import remarks_on
    from phaser_testbed.tools.study.simulated import StudyRun
    from phaser_testbed.tools.study.spec import Study
    from phaser_testbed.views.study_plots import save_results

    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers must be a whole number, 1 or more, not {workers!r}")
    check_options(bench, angles_deg, positioner, scheduler)
    spec = settings_from(Study, study, "study")
    with TemporaryDirectory() as scratch:
        folder = Path(scratch) if out is None else _path("out", out)
        if bench is None:
            results = StudyRun(spec, folder).results(workers, scheduler)
        else:
            settings = bench_from(bench)
            angles_deg = None if angles_deg is None else _numbers("angles_deg", angles_deg)
            measuring = BenchRun([spec], settings, folder, angles_deg, positioner, _no_positioner)
            with progress("Trials of every point", measuring.total) as advance:
                (results,) = measuring.results(measuring.run(advance))
    for remark in remarks_on(results.rows):
        _log.warning("%s", remark)
    if out is not None:
        save_results(results, folder)
    return results.rows


def _numbers(name: str, values: Any) -> list[float]:
    try:
        return np.array(values, float).ravel().tolist()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r:.60}") from None


def _number(name: str, value: Any) -> float:
    if len(numbers := _numbers(name, value)) != 1:
        raise InputError(f"{name} must be one number, not {value!r:.60}")
    return numbers[0]


def _taper(taper: str | Sequence[float] | None) -> str | list[float] | None:
    return taper if taper is None or isinstance(taper, str) else _numbers("taper", taper)


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike):
        raise InputError(f"{name} must be the path of a file, not a {type(value).__name__}. Save it first.")
    return Path(value)


def _no_positioner(angle_deg: float) -> None:
    raise InputError(f"nothing can move the source to {angle_deg:g} degrees: pass a positioner")


@_in_python
def calibrate(
    bench: Given,
    out: File,
    *,
    angles_deg: Sequence[float],
    positioner: Positioner | None = None,
    transmitter: int | None = None,
    placement_std_deg: float | None = None,
) -> None:
    """Calibrate the receiver, or a transmitter counted from 1, from a source at known angles."""
    check_output(path := _path("out", out), kind="calibration")
    angles_deg = _numbers("angles_deg", angles_deg)
    check_placement(placement_std_deg)
    found = measure_calibration(bench_from(bench), angles_deg, positioner, _no_positioner, transmitter)
    found.model_copy(update={"placement_std_deg": placement_std_deg}).save(path)


@_in_python
def export(
    experiment: Given = None,
    *,
    bench: Given = None,
    format: str,
    out: File,
    angles_deg: Sequence[float] | None = None,
    taper: str | Sequence[float] | None = None,
    weights: File | None = None,
    bank: str | None = None,
    calibrated: bool = True,
    name: str = "beams",
    comment: str | None = None,
    values: str | None = None,
    elevations_deg: Sequence[float] | None = None,
    elevation_taper: str | Sequence[float] | None = None,
    frequencies_hz: Sequence[float] = (),
    in_shifters: bool = False,
    conjugate: bool = False,
) -> None:
    """Write a firmware table: the experiment's plan (by default `optimized`), a steering table, or weights."""
    asked = Export(
        format=format,
        angles_deg=None if angles_deg is None else _numbers("angles_deg", angles_deg),
        elevations_deg=None if elevations_deg is None else _numbers("elevations_deg", elevations_deg),
        taper=_taper(taper),
        elevation_taper=_taper(elevation_taper),
        weights=None if weights is None else _path("weights", weights),
        values=values,
        frequencies_hz=frequencies_from(_numbers("frequencies_hz", frequencies_hz), "frequencies_hz"),
        bank=bank,
        calibrated=calibrated,
        in_shifters=in_shifters,
        name=name,
        comment=comment,
        conjugate=conjugate,
    )
    export_table(
        bench_from(bench),
        experiment_from(USUAL_EXPERIMENT if experiment is None else experiment),
        asked,
        _path("out", out),
    )


@_in_python
def survey(
    experiment: Given = None,
    *,
    bench: Given = None,
    angles_deg: Sequence[float],
    out: File,
    repeat: int = 5,
    positioner: Positioner | None = None,
    response: File | None = None,
) -> dict[float, list[float | None]]:
    """Measure at each known angle, resuming what `out` holds. Return the arrival errors in degrees, by angle."""
    points = run_survey(
        bench_from(bench), experiment_from(experiment), _numbers("angles_deg", angles_deg), Path(out), repeat,
        positioner, _no_positioner, None if response is None else Path(response),
    )  # fmt: skip
    return {point.angle_deg: [fix["users"][0]["aoa_error_deg"] for fix in point.fixes] for point in points}


@_in_python
def start(folder: File = ".", *, phaser_uri: str | None = None, sdr_uri: str | None = None, angle_deg: float) -> Fix:
    """Write, check and calibrate the folder's bench, with the source at a known angle. Return its first fix."""
    bench = set_up(_path("folder", folder), phaser_uri, sdr_uri, _number("angle_deg", angle_deg), ask=None)
    with Session(bench=bench.name) as session:
        return session.measure()


@_in_python
def scan(bench: Given = None, *, band_hz: tuple[float, float] | None = None) -> Scan:
    """Return the band's spectrum, with its sources, spurs and images."""
    return scan_bench(bench_from(bench), None if band_hz is None else band_from(band_hz, "band_hz"))


@_in_python
def steer(
    bench: Given = None,
    *,
    angle_deg: float | None = None,
    nulls_deg: Sequence[float] = (),
    taper: str | Sequence[float] | None = None,
    null_others: bool = True,
    user: int = 0,
    experiment: Given = None,
) -> Beam:
    """Put a beam on the array and read its level. With no angle, aim at the source and null the others."""
    with holding(
        bench_from(bench), experiment_from(experiment), None if angle_deg is None else _number("angle_deg", angle_deg),
        _numbers("nulls_deg", nulls_deg), _taper(taper), user, null_others,
    ) as held:  # fmt: skip
        return held.read()


@_in_python
def pattern(
    bench: Given = None,
    *,
    angles_deg: Sequence[float] = USUAL_ANGLES_DEG,
    taper: str | Sequence[float] | None = None,
    user: int = 0,
    experiment: Given = None,
) -> Pattern:
    """Return the sum and difference patterns against steering angle, measured and predicted."""
    angles_deg = _numbers("angles_deg", angles_deg)
    return pattern_of(bench_from(bench), experiment_from(experiment), angles_deg, _taper(taper), user)


def figures(path: File | Sequence[Any] | Scan | Beam | Pattern, *, fix: int = 1) -> dict[str, "Figure"]:
    """Return Matplotlib figures by name: of recordings, surveys, a study or its rows, a scan, a beam or a pattern."""
    from phaser_testbed.formats.folders import StudyResults
    from phaser_testbed.views.instrument_plots import plot_of
    from phaser_testbed.views.report import gather
    from phaser_testbed.views.study_plots import comparison
    from phaser_testbed.views.style import Figures

    if isinstance(path, Scan | Beam | Pattern):
        return Figures([plot_of(path)])
    if isinstance(path, list) and path and all(isinstance(row, dict) and "trials" in row for row in path):
        return Figures(comparison=comparison(StudyResults(path)))
    paths = path if isinstance(path, list | tuple) else [path]
    return Figures(gather([_path("path", each) for each in paths], fix).figures)
