"""What a fix says, in degrees and plain words, and the flags that it can carry."""

from collections.abc import Callable
from dataclasses import InitVar, asdict, dataclass, field
from enum import StrEnum
from typing import Any

from phaser_drivers.errors import InputError


class Flag(StrEnum):
    """A flag equals its string, and prints as it."""

    NO_SIGNAL = "no_signal"
    CLIPPED = "clipped"
    TOO_FEW_READINGS = "too_few_readings"
    AMBIGUOUS = "ambiguous"
    UNCALIBRATED = "uncalibrated"
    POOR_FIT = "poor_fit"
    DEPARTURE_LOST = "departure_lost"
    CHANNEL_STEP = "channel_step"

    def __repr__(self) -> str:
        return repr(self.value)


ADVICE: dict[str, str] = {
    Flag.NO_SIGNAL: "No source was heard, so there is no angle.",
    Flag.CLIPPED: "The ADC clipped. Weaken the source, or lower gain_db.",
    Flag.TOO_FEW_READINGS: (
        "There are too few readings to tell a source from noise. "
        "Add noise (the key that gives the noise variance) to the file, or more beams."
    ),
    Flag.AMBIGUOUS: "The source may well be in another direction. Use more slots, or a narrower field of view.",
    Flag.UNCALIBRATED: (
        "No calibration fits this set-up, so the angle may be off by many degrees. Run testbed calibrate. "
        "A transmit array needs one too, for its departure: add --transmitter N."
    ),
    Flag.POOR_FIT: (
        "The error bar cannot be trusted: no path stands clear of the echoes, or the source is out of view. Check the "
        "line of sight, and run testbed doctor."
    ),
    Flag.DEPARTURE_LOST: (
        "Phase did not hold from slot to slot, so the departure angle was lost. Antennas that send one at a time "
        "must share the receiver's clocks; any other transmitter needs phase shifters."
    ),
    Flag.CHANNEL_STEP: (
        "The phase between the two receive channels has stepped since the calibration. The angle allows for that, "
        "with a wider error bar. Check the two cables to the Pluto, and calibrate again."
    ),
}


def advice_on(flag: str) -> str:
    return ADVICE.get(flag, "Your estimator raised this flag.")


ASSUMED = {
    "chamber": "a calibrated array and no echoes",
    "room": "a calibrated array in a room",
    "unknown": "nothing of the array or the room",
}

ROOM_LIMITED = (
    "The room is the limit: its echoes, and the array's own errors, keep the deviation over target_std_deg however "
    "many captures are taken. Move reflectors away, bring the source nearer, or calibrate again."
)


@dataclass(frozen=True)
class PathEstimate:
    """One way by which a user's signal arrived. Gain and phase are relative to the strongest path."""

    aoa_deg: float
    aoa_std_deg: float
    aod_deg: float | None
    aod_std_deg: float | None
    gain_db: float
    phase_deg: float


@dataclass(frozen=True)
class FrequencyEstimate:
    """The direction that one frequency of a fix shows by itself."""

    frequency_hz: float
    aoa_deg: float
    aod_deg: float | None


@dataclass(frozen=True)
class UserEstimate:
    """The strongest path of one user. What was not estimated, or cannot be known, is None."""

    aoa_deg: float | None = None
    aoa_std_deg: float | None = None
    aod_deg: float | None = None
    aod_std_deg: float | None = None
    snr_db: float | None = None
    flags: tuple[str, ...] = ()
    paths: tuple[PathEstimate, ...] = ()
    aoa_error_deg: float | None = None
    aod_error_deg: float | None = None
    aoa_low_deg: float | None = None
    """With `aoa_high_deg`, the 95 % interval."""
    aoa_high_deg: float | None = None
    aod_low_deg: float | None = None
    aod_high_deg: float | None = None
    echo_db: float | None = None
    """Echoes and errors of the array together, relative to this path."""
    room_limited: bool = False
    """Whether they put `target_std_deg` out of reach."""
    by_frequency: tuple[FrequencyEstimate, ...] = ()
    """Empty for a fix at one frequency."""

    def __str__(self) -> str:
        ends = (("arrival", self.aoa_deg, self.aoa_std_deg), ("departure", self.aod_deg, self.aod_std_deg))
        parts = [
            f"{end} {angle:.2f}{'' if std is None else f' +/- {std:.2f}'} degrees"
            for end, angle, std in ends
            if angle is not None
        ]
        level = [] if self.snr_db is None else [f"SNR {self.snr_db:.1f} dB"]
        return ", ".join([*(parts or ["no angle"]), *level, *self.flags])


@dataclass(frozen=True)
class Fix:
    captures: int
    users: tuple[UserEstimate, ...]
    bench: str | None = field(default=None, compare=False)
    """The bench's name. With `simulated` and `emulated`, it is None for another instrument's measurements."""
    simulated: bool | None = field(default=None, compare=False)
    emulated: bool | None = field(default=None, compare=False)
    assumed: str | None = field(default=None, compare=False)
    """What the error bars take the array and the room to be: a key of ASSUMED."""
    _readings_of: InitVar[Callable[[int], Any] | None] = None
    """It is no field, so that a fix still compares, copies and converts as plain numbers. It holds no samples."""

    def __post_init__(self, _readings_of: Callable[[int], Any] | None) -> None:
        vars(self)["_readings_of"] = _readings_of

    @property
    def has_angle(self) -> bool:
        return any(user.aoa_deg is not None for user in self.users)

    def readings(self, user: int = 0) -> Any:
        """Return one user's W, F and R. Users are counted from 0, as in `users`."""
        readings_of = vars(self).get("_readings_of")
        if readings_of is None or user not in range(len(self.users)):
            raise InputError(f"this fix has no readings for user {user!r}: it has {len(self.users)}, counted from 0")
        return readings_of(user)

    def __str__(self) -> str:
        users = [
            f"user {number}: {user}" if len(self.users) > 1 else str(user) for number, user in enumerate(self.users, 1)
        ]
        cost = f"{self.captures} captures" + (
            ", simulated" if self.simulated else ", emulated" if self.emulated else ""
        )
        return f"{users[0]} ({cost})" if len(users) == 1 else "\n".join([*users, cost])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """For notebooks."""
        printer.text(str(self))

    def as_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        users = [
            vars(user)
            | {"flags": list(map(str, user.flags))}
            | {key: list(map(asdict, getattr(user, key))) for key in ("paths", "by_frequency")}
            for user in self.users
        ]
        origin = {"bench": self.bench, "simulated": self.simulated, "emulated": self.emulated}
        return {"captures": self.captures, "users": users, **origin, "assumed": self.assumed}


def origin_of(bench: str | None, simulated: bool | None, emulated: bool | None = False) -> str:
    """Return a sentence for a result that is shown away from its bench."""
    kind = "simulated" if simulated else "the emulator" if emulated else "measured through its radios"
    return f"Bench: {bench or 'not recorded'}, {kind}."
