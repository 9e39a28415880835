"""Searching on for a faded user, whom the usual slots may have missed."""

import numpy as np

from phaser_testbed.estimation.detection import looks
from phaser_testbed.estimation.estimates import Estimates
from phaser_testbed.estimation.probabilities import WRONG_AIM
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.quantise.beams import combiners, port_beams, single_beams
from phaser_testbed.reading.user_readings import UserReadings
from phaser_testbed.schedule.slots import Role, Slots


def random_slots(bench: BenchModel, count: int, rng: np.random.Generator) -> Slots:
    """Return random beams at both ends. Whatever the angles and the calibration, some will be loud."""
    array = bench.rx.array
    rx = combiners(bench.rx, array.connected * np.exp(2j * np.pi * rng.random((1, count, *array.connected.shape))))
    tx = [
        port_beams(model, count)[np.arange(count)[None]]
        if model.array.codebook.kind == "switch"
        else single_beams(model, np.exp(2j * np.pi * rng.random((1, count, model.array.elements))))
        for model in bench.users
    ]
    return Slots.of(rx, tx, np.full((count, array.chains), Role.PILOT, np.uint8))


def may_have_missed(readings: UserReadings, found: Estimates, wide_slots: int) -> bool:
    """Return whether the wide beams could have overlooked a path as strong as the one found, in one trial.

    Aimed beams make any path look certain, even a weak echo, but say nothing of the other directions.
    """
    if found.no_signal[0]:
        return True
    # In units of the noise's amplitude. Each is exceeded with probability WRONG_AIM.
    highest_noise_peak = np.sqrt(np.log(looks(readings) / WRONG_AIM))
    loss_to_noise = np.sqrt(np.log(1 / WRONG_AIM))
    amplitude = np.sqrt(found.snr[0] * wide_slots * readings.r.shape[2])
    return bool(amplitude < highest_noise_peak + loss_to_noise)
