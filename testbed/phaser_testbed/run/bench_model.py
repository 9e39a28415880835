"""From a bench's keys and files to its model, and whether its calibrations were made for the bench as it is now."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.driver import ReceiverSettings
from phaser_drivers.errors import InputError
from phaser_drivers.radio import NOMINAL_FREQUENCY_HZ, Description, ReceiverInfo, TransmitterInfo
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import UNCALIBRATED_ERROR, ArrayModel, BenchModel, Coherence, weakest
from phaser_testbed.formats.calibration_file import Calibration, Conditions, read_calibration
from phaser_testbed.formats.response_file import read_response, read_response_conditions
from phaser_testbed.run.radios import describe

_RESPONSE_ERROR = 0.05
_DOUBTFUL_STRAY = 0.5  # as if the spacing were wrong by half
_IMPOSSIBLE_STRAY = 16  # as if half a wavelength were 8, the most that a file may state

_OTHER_GAIN_ERROR = 0.25  # tilts the array as much as a 10 degree step between the channels does
CALIBRATED_WITHIN_HZ = 25e6

_log = logging.getLogger(__name__)


def calibration_path(entry: object) -> Path | None:
    """Return the calibration that a receiver or a transmitter of a bench names. Not every driver takes one."""
    return getattr(entry, "calibration", None) or next(iter(getattr(entry, "calibrations", ())), None)


def _nearest(path: Path, frequency_hz: float | None) -> Calibration:
    every = read_calibration(path).every_frequency
    return min(every, key=lambda each: abs((each.frequency_hz or 0) - frequency_hz)) if frequency_hz else every[0]


def calibration_of(entry: object, frequency_hz: float | None = None) -> Calibration | None:
    """Of a file's several frequencies, return the nearest, or else the first."""
    path = calibration_path(entry)
    return None if path is None else _nearest(path, frequency_hz)


def _with_nearest_calibration(entry: Any, frequency_hz: float) -> Any:
    if not getattr(entry, "calibrations", ()):
        return entry
    paths = filter(None, (entry.calibration, *entry.calibrations))
    nearest = min(paths, key=lambda path: abs((_nearest(path, frequency_hz).frequency_hz or 0) - frequency_hz))
    return entry.model_copy(update={"calibration": nearest, "calibrations": ()})


def calibrated_for(bench: Bench, frequency_hz: float) -> Bench:
    """Return the bench with only that calibration of each array which was made nearest to the frequency."""
    receiver, *transmitters = (
        _with_nearest_calibration(each, frequency_hz) for each in (bench.receiver, *bench.transmitters)
    )
    return bench.model_copy(update={"receiver": receiver, "transmitters": tuple(transmitters)})


def _usable(entry: object, receiver: ReceiverInfo, frequency_hz: float | None) -> Calibration | None:
    """The simulator's corrections would only add errors to a real board."""
    calibration = calibration_of(entry, frequency_hz)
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
    bench: Bench,
    experiment: Experiment,
    calibrated: bool = True,
    described: Description | None = None,
    at_hz: float | None = None,
) -> BenchModel:
    """Return the bench as its files state it, or as they would with that frequency. No radio is touched."""
    receiver, transmitters = described or describe(bench)
    entries = (bench.receiver, *bench.transmitters)
    stated_hz = [at_hz] if at_hz else [info.frequency_hz for info in transmitters if info.frequency_hz]
    calibrations = [_usable(entry, receiver, next(iter(stated_hz), None)) if calibrated else None for entry in entries]
    calibrated_hz = [each.frequency_hz for each in calibrations if each and each.frequency_hz]
    frequency_hz = float(np.mean(stated_hz or calibrated_hz or [NOMINAL_FREQUENCY_HZ]))
    views = [experiment.field_of_view_deg, *[experiment.departure_field_of_view_deg] * len(transmitters)]
    infos: list[ReceiverInfo | TransmitterInfo] = [receiver, *transmitters]
    models = []
    for entry, info, view, calibration in zip(entries, infos, views, calibrations, strict=True):
        array = replace(info.array.at(frequency_hz), field_of_view_deg=view or info.array.field_of_view_deg)
        models.append(_array_model(array, info.model_error, calibration, calibration_path(entry)))
    rx, *users = models
    rx = replace(rx, assume=bench.assume or ("chamber" if bench.scene.channel == "paper" else None))
    if calibrated and bench.receiver is not None and bench.receiver.response is not None:
        rx = _with_response(rx, bench.receiver.response)
    coherences = _coherences(bench, transmitters)
    model = BenchModel(receiver, rx, tuple(users), coherences, frequency_hz, frequency_hz, name=bench.name)
    return replace(model, bandwidth_hz=transmitters[0].bandwidth_hz) if len(transmitters) == 1 else model


@dataclass(frozen=True)
class _Mismatch:
    message: str
    error: float
    """The RMS error that it may leave at each element."""


def receiver_conditions(model: BenchModel) -> Conditions:
    """Return what is known of them: before the radios are prepared, that is less."""
    receiver = model.receiver
    return Conditions(
        origin="simulated" if receiver.simulated else "measured",
        serial=receiver.details.get("serial") or None,
        frequency_hz=round(model.frequency_hz, -3),
        if_hz=receiver.if_hz,
        gain_db=model.tuning.gain_db if model.tuning else receiver.gain_db,
    )


def transmitter_conditions(model: BenchModel, serial: str | None) -> Conditions:
    """One chain feeds all of a transmitter's elements, so neither its IF nor its gain matters."""
    return receiver_conditions(model).model_copy(update={"serial": serial, "if_hz": None, "gain_db": None})


def _is_at_another_frequency(then: Conditions, now: Conditions) -> bool:
    if not (then.frequency_hz and now.frequency_hz):
        return False
    return abs(then.frequency_hz - now.frequency_hz) > CALIBRATED_WITHIN_HZ


def _mismatch(path: Path | None, then: Conditions | None, now: Conditions, remedy: str) -> _Mismatch | None:
    if then is None:
        return None
    changes = ["on a simulated bench"] if then.simulated and not now.simulated else []
    if then.serial and now.serial and then.serial != now.serial:
        changes.append(f"on the Pluto with serial {then.serial}, not {now.serial}")
    if then.if_hz and now.if_hz and then.if_hz != now.if_hz:
        changes.append(f"with if_hz {then.if_hz / 1e9:g} GHz, not {now.if_hz / 1e9:g} GHz")
    if then.frequency_hz and now.frequency_hz and _is_at_another_frequency(then, now):
        changes.append(f"at {then.frequency_hz / 1e9:.3f} GHz, not {now.frequency_hz / 1e9:.3f} GHz")
    error = UNCALIBRATED_ERROR if changes else _OTHER_GAIN_ERROR
    if then.gain_db is not None and now.gain_db not in (None, then.gain_db):
        changes.append(
            f"at {then.gain_db:g} dB of receive gain, not {now.gain_db:g} dB, and the phase between the channels "
            "steps with gain"
        )
    made = "is assumed to have been made" if then.origin == "adi" else "was made"
    return _Mismatch(f"{path} {made} {'; '.join(changes)}. {remedy}", error) if changes else None


def _calibration_mismatch(entry: object, now: Conditions) -> _Mismatch | None:
    remedy, then = "Set the bench as it was then, or calibrate again.", calibration_of(entry, now.frequency_hz)
    if then and _is_at_another_frequency(then, now):
        remedy += " For several frequencies, calibrate with frequencies_hz, or list files under calibrations."
    return _mismatch(calibration_path(entry), then, now, remedy)


def _response_mismatch(receiver: ReceiverSettings | None, now: Conditions) -> _Mismatch | None:
    if receiver is None or receiver.response is None:
        return None
    then, calibration = read_response_conditions(receiver.response), calibration_of(receiver)
    remedy = "Set the bench as it was then, or survey the response again."
    if then.calibration not in (None, calibration.digest if calibration else "none"):
        used = "no calibration" if then.calibration == "none" else f"another calibration ({then.calibration_name})"
        return _Mismatch(f"{receiver.response} was made with {used}. {remedy}", UNCALIBRATED_ERROR)
    return _mismatch(receiver.response, then, now, remedy)


def _discounted(model: ArrayModel, mismatches: Sequence[_Mismatch | None]) -> ArrayModel:
    errors = [each.error for each in mismatches if each]
    return replace(model, error=max(model.error, *errors), calibrated=False) if errors else model


def calibrated_gain_db(bench: Bench, frequency_hz: float) -> float | None:
    """Return the receive gain at which the bench's calibration, or else its response, was made."""
    receiver = bench.receiver
    response = receiver and receiver.response
    then = calibration_of(receiver, frequency_hz) or (response and read_response_conditions(response))
    return then.gain_db if then else None


def assess(bench: Bench, model: BenchModel, serials: Sequence[str | None] = ()) -> tuple[BenchModel, list[str]]:
    """Return the model with each array trusted less if its files do not fit, and what to tell the user.

    `serials` are the transmitters', once they are open.
    """
    now = receiver_conditions(model)
    of_receiver = [_calibration_mismatch(bench.receiver, now), _response_mismatch(bench.receiver, now)]
    of_users = [
        _calibration_mismatch(entry, transmitter_conditions(model, serial))
        for entry, serial in zip(bench.transmitters, serials or [None] * len(model.users), strict=True)
    ]
    users = tuple(_discounted(user, [mismatch]) for user, mismatch in zip(model.users, of_users, strict=True))
    messages = [each.message for each in (*of_receiver, *of_users) if each]
    return replace(model, rx=_discounted(model.rx, of_receiver), users=users), messages


def trusted(bench: Bench, model: BenchModel, serials: Sequence[str | None] = ()) -> BenchModel:
    """Assess the model, and warn."""
    model, messages = assess(bench, model, serials)
    for message in messages:
        _log.warning("%s", message)
    return model
