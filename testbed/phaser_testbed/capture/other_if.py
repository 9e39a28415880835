"""Some kits are deaf at one IF, and fine a few megahertz away."""

from collections.abc import Callable

from phaser_drivers.radio import HasIntermediateFrequency
from phaser_testbed.capture.frontend import Frontend

_USUAL_IFS_HZ = (1.9e9, 2.0e9, 1.95e9)  # with each, the Phaser's LO reaches its whole band


def advice_on_silence(front: Frontend, hears: Callable[[], bool]) -> str:
    """Listen at another IF if the receiver can, and return what to tell the user. The IF is left as it was."""
    receiver, if_hz = front.receiver, front.info.if_hz
    check = "Check that the source is powered and faces the array."
    if if_hz is None:
        return check
    other_hz = next(each for each in _USUAL_IFS_HZ if abs(each - if_hz) > 4e7)
    # A transmitter that shares the LO would jump in frequency.
    shares_lo = any(radio.info.clock == "shared" for radio in front.radios.transmitters)
    if shares_lo or not isinstance(receiver, HasIntermediateFrequency):
        return f"{check} If it is, try if_hz: {other_hz / 1e9:g} GHz, since some kits are deaf at one IF."
    receiver.set_if(other_hz)
    heard = hears()
    receiver.set_if(if_hz)
    if not heard:
        return f"{check} Nothing is heard with if_hz at {if_hz / 1e9:g} or at {other_hz / 1e9:g} GHz."
    if hears():
        return "The source was heard a moment later, so it comes and goes. Check its battery and its cable."
    return (
        f"This kit is deaf at an IF of {if_hz / 1e9:g} GHz, and hears the source at {other_hz / 1e9:g} GHz. "
        f"Put if_hz: {other_hz / 1e9:g} GHz under the receiver, and calibrate again."
    )
