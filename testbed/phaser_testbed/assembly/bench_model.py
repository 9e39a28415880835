"""From a bench's keys and files to its model."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.errors import InputError
from phaser_drivers.radio import NOMINAL_FREQUENCY_HZ, Description, ReceiverInfo, TransmitterInfo
from phaser_testbed.assembly.radios import describe
from phaser_testbed.bench import Bench
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.array import UNCALIBRATED_ERROR, ArrayModel
from phaser_testbed.model.bench import BenchModel, Coherence, weakest
from phaser_testbed.storage.calibration_file import Calibration, read_calibration
from phaser_testbed.storage.response_file import read_response

_RESPONSE_ERROR = 0.05
_DOUBTFUL_STRAY = 0.5  # as if the spacing were wrong by half
_IMPOSSIBLE_STRAY = 16  # as if half a wavelength were 8, the most that a file may state

_log = logging.getLogger(__name__)


def calibration_path(entry: object) -> Path | None:
    """Return the calibration that a receiver or a transmitter of a bench names. Not every driver takes one."""
    return getattr(entry, "calibration", None) or next(iter(getattr(entry, "calibrations", ())), None)


def calibration_of(entry: object) -> Calibration | None:
    path = calibration_path(entry)
    return None if path is None else read_calibration(path)


def _with_nearest_calibration(entry: Any, frequency_hz: float) -> Any:
    if not getattr(entry, "calibrations", ()):
        return entry
    paths = filter(None, (entry.calibration, *entry.calibrations))
    nearest = min(paths, key=lambda path: abs((read_calibration(path).frequency_hz or 0) - frequency_hz))
    return entry.model_copy(update={"calibration": nearest, "calibrations": ()})


def calibrated_for(bench: Bench, frequency_hz: float) -> Bench:
    """Return the bench with only that calibration of each array which was made nearest to the frequency."""
    receiver, *transmitters = (
        _with_nearest_calibration(each, frequency_hz) for each in (bench.receiver, *bench.transmitters)
    )
    return bench.model_copy(update={"receiver": receiver, "transmitters": tuple(transmitters)})


def _usable(entry: object, receiver: ReceiverInfo) -> Calibration | None:
    """The simulator's corrections would only add errors to a real board."""
    calibration = calibration_of(entry)
    return None if calibration and calibration.simulated and not receiver.simulated else calibration


def _array_model(
    array: ArraySpec, error: float | None, calibration: Calibration | None, path: Path | None
) -> ArrayModel:
    if calibration is not None:
        return calibration.model(array, path)
    return ArrayModel(array, UNCALIBRATED_ERROR if error is None else error, calibrated=error is not None)


def _with_response(model: ArrayModel, path: Path) -> ArrayModel:
    """Return the model with a measured response in place of plane waves, looking only where it was measured."""
    measured = read_response(path, model.array.elements)
    first, last = measured.angles_deg[0], measured.angles_deg[-1]
    low, high = model.array.field_of_view_deg
    view = (max(low, first), min(high, last))
    if view[1] - view[0] < 1:
        raise InputError(f"{path}: covers {first:g} to {last:g} degrees, outside the field of view")
    aperture = replace(model.aperture, measured=measured)
    if aperture.stray > _IMPOSSIBLE_STRAY:
        raise InputError(
            f"{path}: its phases turn {aperture.stray:.0f} times as fast with angle as this array's can. "
            "If its angles are radians, name the column angle_rad."
        )
    if replace(aperture, spacing=-aperture.spacing).smoothness > aperture.smoothness + 1e-9:
        raise InputError(
            f"{path}: its angles count the other way than this bench's. "
            "Negate the angles in that file, or reverse angle_sign (1 or -1) in the bench file."
        )
    if aperture.stray > _DOUBTFUL_STRAY:
        _log.warning(
            "%s is unlike a linear array with this bench's spacing. Check that it is the cut along the array, the "
            "elements' order, and that all phases share one reference point.", path,
        )  # fmt: skip
    if np.ptp(np.sin(np.radians([first, last]))) < aperture.beamwidth / 2:
        _log.warning("%s covers only %g to %g degrees. A source elsewhere cannot be found.", path, first, last)
    error = max(model.error, _RESPONSE_ERROR) if model.calibrated else _RESPONSE_ERROR
    array = replace(model.array, field_of_view_deg=view)
    return replace(model, array=array, measured=measured, error=error, calibrated=True, pointing_std=0.0)


def _coherences(bench: Bench, transmitters: tuple[TransmitterInfo, ...]) -> tuple[Coherence, ...]:
    possible: list[Coherence] = ["full" if info.clock == "shared" else "slot" for info in transmitters]
    if bench.coherence == "full" and "slot" in possible:
        raise InputError(
            "coherence: full needs transmitters that share the receiver's clocks. "
            "Remove that key from the bench file, or set coherence: slot."
        )
    return tuple(weakest(each, bench.coherence or "full") for each in possible)


def stated_model(
    bench: Bench, experiment: Experiment, calibrated: bool = True, described: Description | None = None
) -> BenchModel:
    """Return the bench as its files state it. No radio is touched."""
    receiver, transmitters = described or describe(bench)
    entries = (bench.receiver, *bench.transmitters)
    calibrations = [_usable(entry, receiver) if calibrated else None for entry in entries]
    stated_hz = [info.frequency_hz for info in transmitters if info.frequency_hz]
    calibrated_hz = [each.frequency_hz for each in calibrations if each and each.frequency_hz]
    frequency_hz = float(np.mean(stated_hz or calibrated_hz or [NOMINAL_FREQUENCY_HZ]))
    views = [experiment.field_of_view_deg, *[experiment.departure_field_of_view_deg] * len(transmitters)]
    infos: list[ReceiverInfo | TransmitterInfo] = [receiver, *transmitters]
    models = []
    for entry, info, view, calibration in zip(entries, infos, views, calibrations, strict=True):
        array = replace(info.array.at(frequency_hz), field_of_view_deg=view or info.array.field_of_view_deg)
        models.append(_array_model(array, info.model_error, calibration, calibration_path(entry)))
    rx, *users = models
    if calibrated and bench.receiver is not None and bench.receiver.response is not None:
        rx = _with_response(rx, bench.receiver.response)
    coherences = _coherences(bench, transmitters)
    model = BenchModel(receiver, rx, tuple(users), coherences, frequency_hz, frequency_hz, name=bench.name)
    return replace(model, bandwidth_hz=transmitters[0].bandwidth_hz) if len(transmitters) == 1 else model
