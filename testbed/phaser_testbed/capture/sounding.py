"""Readings through chosen states of one array, while everything else holds still."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.capture.frontend import Frontend
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.model.bench import captures_for_a_level
from phaser_testbed.quantise.beams import port_beams
from phaser_testbed.reading.observation import Readings
from phaser_testbed.schedule.slots import Role, Slots


def steady(front: Frontend, read: Callable[[], Readings]) -> Readings:
    """Read as often as a steady level takes, and return readings with the mean power and the chains' ratio."""
    if (repeats := captures_for_a_level(front.info, front.demodulator.bandwidth_hz)) == 1:
        return read()
    every = [read() for _ in range(repeats)]
    values = np.concatenate([each.values for each in every], axis=3)  # a modulated source is the only user
    powers, vectors = np.linalg.eigh(values @ values.conj().swapaxes(2, 3) / repeats)
    return Readings(vectors[..., -1:] * np.sqrt(powers[..., -1:, None]), np.mean([each.noise for each in every], 0))


def random_states(model: ArrayModel, count: int, rng: np.random.Generator) -> Array:
    """Return states with every element on at a random phase, so that the shifters' own errors average out."""
    if model.array.codebook.kind == "switch":
        return port_beams(model, count).codes
    return model.quantise(np.exp(2j * np.pi * rng.random((count, *model.array.connected.shape))))


def held_slots(front: Frontend, rx: Array) -> Slots:
    """Return slots of (states, shifters) receive codes, with each transmitter on its loudest beam."""
    count = len(rx)
    codes = tuple(np.tile(beam.state, (1, count, 1)) for beam in front.loudest)
    feeds = tuple(np.tile(beam.feed, (1, count, 1)) for beam in front.loudest)
    roles = np.full((count, front.info.array.chains), Role.PILOT, np.uint8)
    return Slots(rx[None], codes, feeds, roles, np.ones((count, len(codes)), bool))


def sound(front: Frontend, rx: Array, user: int = 0, tx: Array | None = None) -> Readings:
    """Read one user through (states, shifters) receive codes. Without `tx`, transmitters hold still.

    The values and their noise come back as (states, chains).
    """
    slots = held_slots(front, rx)
    if tx is not None:
        slots = replace(slots, tx=tuple(tx[None] if index == user else codes for index, codes in enumerate(slots.tx)))
    readings = steady(front, lambda: front.read(slots))
    return Readings(readings.values[0, :, :, user], readings.noise[0])


def balanced_states(model: ArrayModel, count: int, rng: np.random.Generator) -> Array:
    """As `random_states`, but each run of a subarray's length is orthogonal, which measures all its elements alike."""
    array = model.array
    size = array.elements // array.chains
    starts = rng.random((-(-count // size), 1, *array.connected.shape))
    ramps = np.arange(size)[:, None, None] * np.arange(array.elements) / size
    return model.quantise(np.exp(2j * np.pi * (starts + ramps)).reshape(-1, *array.connected.shape)[:count])
