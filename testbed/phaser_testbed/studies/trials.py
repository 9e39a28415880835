"""One chunk of simulated trials of one point: the unit of work that is handed out, and kept."""

from functools import cache, partial

import numpy as np
from threadpoolctl import ThreadpoolController

from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCodeError, their_traceback
from phaser_sim.channel import arrive, depart
from phaser_sim.world import Trials, World
from phaser_testbed.design.scheme import observe
from phaser_testbed.estimation.estimator import Sines
from phaser_testbed.model.aperture import degrees
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.reading.observation import Readings
from phaser_testbed.schedule.slots import Slots
from phaser_testbed.studies.scoring import (
    Known,
    Link,
    Method,
    blank_scores,
    chains_of,
    levels_at,
    score_angles,
    score_beams,
)
from phaser_testbed.studies.spec import Point


def chunk_size(world: World) -> int:
    """Return the trials in a chunk. It depends on the bench alone, so all methods meet the same channels."""
    return int(np.clip(12800 // world.receiver.array.shifters, 1, 250))


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


def _link(bench: BenchModel, trials: Trials, aims: dict[int, Sines]) -> Link:
    """Steer perfect beams at some users."""
    world = trials.world
    array = world.receiver.array.at(world.users[0].frequency_hz)
    arrivals = np.stack([aim.arrival for aim in aims.values()], axis=1)
    w = arrive(array, degrees(arrivals)).conj() * (chains_of(array, len(aims)) @ array.connected)
    fields = []
    for user, aim in aims.items():
        antennas = world.users[user].array
        precoder = np.eye(1, antennas.elements)
        if bench.shows_departure(user):
            precoder = depart(antennas, degrees(aim.departure)).conj() / np.sqrt(antennas.elements)
        fields.append(trials.propagations[user].field(precoder[:, None])[:, 0])
    return Link(w @ np.stack(fields, axis=2), w)


def _score(point: Point, trials: Trials, guesses: Array) -> Array:
    bench, scheme = point.model, point.scheme
    assert scheme is not None

    def read(slots: Slots) -> Readings:
        return Readings(*trials.read(slots.rx, slots.tx, slots.feeds))

    observation, method = observe(scheme, read, trials.count), Method(bench, point.experiment, scheme.estimator)
    scores, truths, aims = blank_scores((trials.count, len(bench.users))), [], []
    for user, paths in enumerate(trials.paths):
        truths.append(Sines(np.sin(np.radians(paths.aoa_deg[:, 0])), np.sin(np.radians(paths.aod_deg[:, 0]))))
        gain = paths.gain[:, 0] * trials.user_boards[user].element_amplitude
        known = Known(truths[-1], gain, np.full(trials.count, trials.noise_variance), guesses[:, user])
        aims.append(score_angles(method, observation, user, known, scores[:, user]))
    scores["captures"] = len(observation.slots) + len(bench.phase_checked)
    steer = partial(_link, bench, trials)
    score_beams(steer, aims, levels_at(steer, truths), bench.rx.array.chains, trials.noise_variance, scores)
    return scores


def run_chunk(point: Point, seed: int, chunk: int, count: int) -> Array:
    """Return (count, users) scores. One BLAS thread, so that workers neither fight nor round differently."""
    assert point.world is not None and point.scheme is not None
    with blas().limit(limits=1):
        trials = Trials(point.world, count, (seed, chunk))
        guesses = np.random.default_rng([seed, chunk, 3]).random((count, len(point.model.users), 2))
        if not point.scheme.one_at_a_time:
            return _score(point, trials, guesses)
        return np.concatenate([_score(point, trials.single(index), guesses[[index]]) for index in range(count)])


def run_chunk_elsewhere(point: Point, seed: int, chunk: int, count: int) -> Array:
    """A worker's traceback cannot travel, so the user's part of it goes as text."""
    try:
        return run_chunk(point, seed, chunk, count)
    except (Exception, SystemExit) as error:
        if theirs := their_traceback(error):
            raise UserCodeError(theirs) from None
        raise
