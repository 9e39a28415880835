"""Faults of a board that show on air: stale captures, crossed cables, and beam RAM that does not recall."""

from dataclasses import replace
from typing import get_args

import numpy as np

from phaser_drivers.errors import HardwareError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Flush
from phaser_testbed.capture.frontend import Frontend
from phaser_testbed.capture.presence import become_patient
from phaser_testbed.reading.observation import Readings
from phaser_testbed.schedule.slots import Slots

_PATTERN = np.array([1, 0, 0, 1, 1, 0, 1], bool)  # no delay of up to four captures gives the same pattern


def power_of(readings: Readings) -> Array:
    """Return (slots, users) power over all chains."""
    return np.sum(np.abs(readings.values[0]) ** 2, axis=1)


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
        quiet = 6 * readings.noise[0].sum(axis=1).max()
        if on.min() > on.max() / 3 and off.max() < max(leak, quiet):
            return
        # A stale capture would have put the missing signal into a later one.
        gaps = on.min() < quiet and off.max() < max(on.max() / 300, quiet)
        if gaps and not front.patient and user not in front.steered:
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
    power = np.abs(front.read(replace(loud[np.zeros(2, int)], rx=halves)).values[0, :, :, user]) ** 2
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
