"""The one check of whether a bench's calibrations and response were made for the bench as it is now."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from phaser_drivers.driver import ReceiverSettings
from phaser_testbed.assembly.bench_model import calibration_of, calibration_path
from phaser_testbed.bench import Bench
from phaser_testbed.model.array import UNCALIBRATED_ERROR, ArrayModel
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.storage.calibration_file import Conditions
from phaser_testbed.storage.response_file import read_response_conditions

_OTHER_GAIN_ERROR = 0.25  # tilts the array as much as a 10 degree step between the channels does
_CALIBRATED_WITHIN_HZ = 25e6

_log = logging.getLogger(__name__)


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
    return abs(then.frequency_hz - now.frequency_hz) > _CALIBRATED_WITHIN_HZ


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
    remedy, then = "Set the bench as it was then, or calibrate again.", calibration_of(entry)
    if then and _is_at_another_frequency(then, now):
        remedy += " To use several frequencies, list a calibration for each under calibrations."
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


def calibrated_gain_db(bench: Bench) -> float | None:
    """Return the receive gain at which the bench's calibration, or else its response, was made."""
    receiver = bench.receiver
    then = calibration_of(receiver) or (receiver and receiver.response and read_response_conditions(receiver.response))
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
