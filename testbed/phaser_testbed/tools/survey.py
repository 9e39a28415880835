"""A run over known angles: the error at each, and if wanted the array's response."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.estimation.element_fit import fit_response
from phaser_testbed.formats.folders import SurveyFolder, SurveyPoint, check_output
from phaser_testbed.formats.response_file import ResponseConditions, write_response
from phaser_testbed.run.bench_model import calibration_of, calibration_path, receiver_conditions, stated_model
from phaser_testbed.run.frontend import random_states, sound
from phaser_testbed.run.run import Run
from phaser_testbed.tools.positioning import Positioner, View, WatchedBench, contradiction, send

_MAX_ANGLES = 4096
_MAX_REPEAT = 10_000
_CAPTURES_AN_ELEMENT = 8


def _response(run: Run, angle_deg: float) -> list[list[float]]:
    """Return the elements' response, after calibration, as real and imaginary parts."""
    bench_model = run.model
    states = random_states(
        bench_model.rx, _CAPTURES_AN_ELEMENT * bench_model.rx.array.elements, np.random.default_rng(0)
    )
    heard, _ = sound(run.front, states)
    fit = fit_response(bench_model.rx.applied(states), heard, False)
    run.radios.verify()
    if fit.unexplained > fit.power / 4:
        raise NoSignalError(
            f"the source is too weak at {angle_deg:g} degrees to measure a response. Move it nearer, and resume."
        )
    response = fit.response * np.exp(-1j * np.angle(fit.response[0])) / np.sqrt(fit.power)
    return [[value.real, value.imag] for value in response.tolist()]


def _point(run: Run, angle_deg: float, repeat: int, with_response: bool) -> SurveyPoint:
    fixes = [run.measure(angle_deg).fix.as_dict() for _ in range(repeat)]
    conditions = receiver_conditions(run.model).model_dump(mode="json", exclude_none=True)
    return SurveyPoint(angle_deg, fixes, _response(run, angle_deg) if with_response else None, conditions)


def _save_response(path: Path, folder: SurveyFolder, bench: Bench, experiment: Experiment) -> None:
    """A survey that was resumed may hold points that were never compared with each other."""
    points = sorted(folder.points(), key=lambda point: point.angle_deg)
    angles_deg = [point.angle_deg for point in points]
    values = np.array([point.response for point in points]).view(complex)[..., 0]
    taken_with = points[0].conditions or {}
    model = stated_model(bench, experiment)
    aperture = model.at(taken_with.get("frequency_hz", model.frequency_hz)).rx.aperture
    views = list(zip(angles_deg, map(View, values), strict=True))
    middle = views[len(views) // 2]
    for pair in (*pairwise(views), *((middle, view) for view in views)):
        if fault := contradiction(*pair, aperture):
            raise HardwareError(
                f"no response was saved, since {folder.folder} contradicts its angles: the positioner {fault}. "
                "Check it, and survey again into another folder."
            )
    calibration, named = calibration_of(bench.receiver), calibration_path(bench.receiver)
    needs = {"calibration": calibration.digest if calibration else "none", "calibration_name": named and named.name}
    write_response(path, angles_deg, values, ResponseConditions.model_validate(taken_with | needs))


def run_survey(
    bench: Bench,
    experiment: Experiment,
    angles_deg: Sequence[float],
    out: Path,
    repeat: int,
    positioner: Positioner | None,
    otherwise: Positioner,
    response: Path | None = None,
) -> Generator[SurveyPoint, None, None]:
    """Yield each angle's point. Those already in the folder are not measured again.

    With no positioner, `otherwise` moves a real source.
    """
    distinct = len(set(angles_deg)) == len(angles_deg)
    if (
        not (2 if response else 1) <= len(angles_deg) <= _MAX_ANGLES
        or not distinct
        or not all(abs(a) <= 90 for a in angles_deg)
    ):
        raise InputError(
            f"a survey takes up to {_MAX_ANGLES} different angles from -90 to 90 degrees; a response needs two"
        )
    if not 1 <= repeat <= _MAX_REPEAT or experiment.track:
        raise InputError(
            f"a survey takes 1 to {_MAX_REPEAT} fixes an angle, each measured independently. "
            "Keep --repeat in that range, and remove track from the experiment."
        )
    if response:
        check_output(response)
    folder = SurveyFolder.open_for(out, bench, experiment, angles_deg, repeat, response is not None)
    move = partial(send, positioner=positioner, otherwise=otherwise)
    with ExitStack() as stack:
        watched: WatchedBench | None = None
        for index, angle_deg in enumerate(angles_deg):
            if (point := folder.point(index)) is None:
                if watched is None:
                    watched = stack.enter_context(WatchedBench(bench, experiment, partial(move, angle_deg=angle_deg)))
                else:
                    move(watched.run.radios, angle_deg)
                take = partial(_point, watched.run, angle_deg, repeat, response is not None)
                point = watched.at_rest(angle_deg, take)
                folder.add(index, point)
            yield point
    if response:
        _save_response(response, folder, bench, experiment)
