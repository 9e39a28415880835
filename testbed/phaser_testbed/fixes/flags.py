"""The warnings that a result can carry, each with what to do about it."""

from enum import StrEnum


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
        "No calibration fits this set-up, so the angle may be off by many degrees. Run testbed calibrate."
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


ROOM_LIMITED = (
    "The room is the limit: its echoes, and the array's own errors, keep the deviation over target_std_deg however "
    "many captures are taken. Move reflectors away, bring the source nearer, or calibrate again."
)
