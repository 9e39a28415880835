"""Checks that take captures: a deaf IF, a source with gaps, stale buffers, cables, beam RAM and the channels' phase."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from phaser_drivers.errors import HardwareError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Flush, HasIntermediateFrequency
from phaser_testbed.core.aperture import POINT
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.readings import ChannelStep, Readings
from phaser_testbed.core.slots import Slots
from phaser_testbed.estimation.channel_step import find_step, hint_of_step
from phaser_testbed.run.frontend import Frontend, held_slots, random_states
from phaser_testbed.run.health import CLEARLY, Look, least_evidence
from phaser_testbed.run.solving import SolvedTurn

_USUAL_IFS_HZ = (1.9e9, 2.0e9, 1.95e9)  # with each, the Phaser's LO reaches its whole band

COMES_AND_GOES = "The source comes and goes. Captures without it are taken again. Check its battery and its cable."
MIRRORED = (
    "The spectrum is mirrored: the source moves the wrong way when the LO does, as when I and Q are swapped. Power the "
    "Pluto off and on, and look for a swap in its firmware. A driver of your own must return the conjugate."
)
_RETAKES = 8
_LEAP = 20.0  # 13 dB: more than a source's level scatters from one capture to the next

_PATTERN = np.array([1, 0, 0, 1, 1, 0, 1], bool)  # no delay of up to four captures gives the same pattern

_CAPTURES = 24
_MOST_ADDED_TO_A_START = 16
_MOST_ELEMENTS = 16  # more would not all show in so few captures

_log = logging.getLogger(__name__)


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


def become_patient(front: Frontend) -> None:
    front.patient = True
    _log.warning("%s", COMES_AND_GOES)


def finds_gaps(front: Frontend, readings: Readings, lacking: Array, may_be_a_null: bool = False) -> bool:
    """Take the slots that lack a source again, a few times. Return whether the source turns out to come and go.

    One capture cannot tell a gap from a beam's null; the same beam again can. `lacking` is (slots, users).
    """
    suspects, before = np.flatnonzero(lacking.any(axis=1)), front.evidence(readings)
    retakes = _RETAKES // 2 if may_be_a_null and len(suspects) == 1 else _RETAKES
    in_pairs = np.repeat(suspects, 2)  # a source that is off in every other capture must not dodge each retake
    for slot in np.resize(in_pairs, retakes) if len(suspects) else ():
        again = front.evidence(front.read(readings.slots[np.array([slot])]))[0]
        if np.any(lacking[slot] & (again > np.maximum(CLEARLY * front.heard, _LEAP * before[slot]))):
            become_patient(front)
            return True
    return False


def power_of(readings: Readings) -> Array:
    """Return (slots, users) power over all chains."""
    return np.sum(np.abs(readings.first_values) ** 2, axis=1)


def choose_flush(front: Frontend, loud: Slots, user: int, silent: Array) -> None:
    """Keep the cheapest remedy under which captures follow the elements going on and off."""
    pattern = replace(loud[np.zeros(len(_PATTERN), int)], rx=np.where(_PATTERN[:, None], loud.rx, silent))
    for flush in get_args(Flush):
        front.retune(flush=flush)
        readings = front.read(pattern)
        power = power_of(readings)[:, user]
        on, off = power[_PATTERN], power[~_PATTERN]
        # A few stale samples look like a leak, so only the surest remedy is allowed a large one.
        leak = on.min() / (20 if flush == "rebuild" else 300)
        quiet = 6 * readings.first_noise.sum(axis=1).max()
        if on.min() > on.max() / 3 and off.max() < max(leak, quiet):
            return
        # A stale capture would have put the missing signal into a later one.
        gaps = on.min() < quiet and off.max() < max(on.max() / 300, quiet)
        if gaps and not front.patient:
            front.patient = True
            choose_flush(front, loud, user, silent)
            return become_patient(front)
    raise HardwareError(
        "the signal does not fall when the elements are switched off, so it is a spur or the captures are stale. "
        "Check frequency_hz, try settle_s: 0.01, and run testbed doctor."
    )


def check_cables(front: Frontend, loud: Slots, user: int, silent: Array) -> None:
    """Switch on each of two subarrays alone, and see which channel hears it."""
    halves = np.where(front.info.array.connected, loud.rx, silent)
    power = np.abs(front.read(replace(loud[np.zeros(2, int)], rx=halves)).first_values[..., user]) ** 2
    if power.sum() > 10 * power.trace():
        raise HardwareError(
            "the two halves of the array arrive on each other's channels. Uncross the cables to the Pluto's "
            "RX1 and RX2, or reverse swap_channels (true or false) in the bench file."
        )


def check_beam_ram(front: Frontend, probes: Slots) -> None:
    before = front.read(probes)
    front.receiver.load(probes.rx[0])
    change = np.abs(front.read(probes).values) - np.abs(before.values)
    if np.mean(change**2) > 0.05 * np.mean(np.abs(before.values) ** 2) + 3 * before.noise.mean():
        raise HardwareError(
            "beams recalled from beam RAM differ from the same beams written directly. Set beam_ram: false."
        )


def can_check(bench: BenchModel) -> bool:
    array = bench.rx.array
    two_subarrays = array.chains == 2 and array.connection == "subarray" and 4 <= array.elements <= _MOST_ELEMENTS
    return two_subarrays and bench.rx.calibrated and bench.coherence != "power"


def check_channels(
    front: Frontend, bench: BenchModel, user: int, probes: Readings | None = None, retakes: int = 0
) -> tuple[ChannelStep | None, float]:
    """Listen to one user through random beams, while every transmitter holds still.

    Return the step, or None if the user is not heard, and its SNR.

    At the start of a run its `probes` count too, unless the user's beam changed from one to the next. The captures
    that it has spent on `retakes` are saved here.
    """
    count = _CAPTURES if probes is None else _MOST_ADDED_TO_A_START - retakes
    slots = held_slots(front, random_states(bench.rx, count, np.random.default_rng(1)))
    seen = front.read(slots)
    if probes is not None and bench.users[user].array.elements == 1:
        seen = Readings.join([seen, probes])
    readings = seen.of_user(bench, user)
    evidence, values = front.evidence(seen)[:, user].sum(), readings.r.size
    if evidence < least_evidence(values):
        return None, 0.0
    step = find_step(replace(readings, f=np.ones((1, len(seen.slots), 1), complex), tx=POINT, coherence="slot"))
    return step, float(evidence / values - 1)


def describe_step(step: ChannelStep) -> str:
    return (
        f"The phase between the two receive channels has stepped by {step.step_deg:.0f} +/- {step.doubt_deg:.0f} "
        "degrees since the calibration. Check the two cables to the Pluto, and calibrate again."
    )


def _gains(solved: SolvedTurn, user: int) -> Array:
    """Return each slot's gain at both ends toward the angles that were found, over that of random beams."""
    bench, slots, found = solved.model, solved.readings.slots, solved.ours.users[user]
    transmitter, gains = bench.users[user], np.ones(len(slots))
    if found.aoa_deg is not None:
        w = bench.rx.applied(slots.rx[0])
        w /= np.linalg.norm(w, axis=2, keepdims=True) + 1e-100
        gains = np.mean(np.abs(w @ bench.rx.aperture.steering(np.array(found.aoa_deg))) ** 2, axis=1)
    if transmitter.switched:
        return gains
    if found.aod_deg is None or not transmitter.calibrated:  # any of its beams could have a null on the receiver
        return np.zeros(len(slots))
    f = transmitter.precoder(slots.tx[user][0], slots.feeds[user][0])
    toward_us = np.abs(f @ transmitter.aperture.steering(np.array(found.aod_deg)).conj()) ** 2
    return gains * toward_us / np.mean(np.sum(np.abs(f) ** 2, axis=1))


def look_at(
    front: Frontend, solved: SolvedTurn, loudest_user: int, without_phase: Sequence[int], step: ChannelStep
) -> Look:
    """Return what the bench's health needs to know of a fix. It takes no capture."""
    users, hint, evidence = solved.ours.users, None, front.evidence(solved.readings)
    gains = np.ones(evidence.shape)
    if evidence.min() < front.heard:  # they only tell a beam's null from a gap
        gains = np.column_stack([_gains(solved, user) for user in range(len(users))])
    if (aoa_deg := users[loudest_user].aoa_deg) is not None and can_check(solved.model):
        readings = solved.readings.unmixed().of_user(solved.model, loudest_user)
        hint = hint_of_step(readings, np.sin(np.radians(aoa_deg)), step.echo)
    return Look(
        now_s=time.monotonic(),
        users=users,
        evidence=evidence,
        gains=gains,
        on_a_spur=front.is_on_a_spur,
        off_centre=solved.ours.has_angle and front.is_off_centre,
        without_phase=without_phase,
        hint=hint,
    )
