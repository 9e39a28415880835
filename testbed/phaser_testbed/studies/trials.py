"""One chunk of trials of one point: the unit of work that is handed out, and kept."""

from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode, UserCodeError, their_traceback
from phaser_sim.channel import arrive, depart
from phaser_sim.world import Trials, World
from phaser_testbed.assembly.own_estimator import own_estimate
from phaser_testbed.design.scheme import observe
from phaser_testbed.estimation.bound import cramer_rao
from phaser_testbed.estimation.registry import estimate, find_estimator, search
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.aperture import degrees, deviation_deg
from phaser_testbed.reading.observation import Readings
from phaser_testbed.reading.user_readings import UserReadings
from phaser_testbed.schedule.slots import Slots
from phaser_testbed.storage.matrices import Measurements
from phaser_testbed.studies.spec import Point

_FIRST_SCORES = ("error", "aoa_error_deg", "aod_error_deg", "bound_deg", "flagged", "rate", "slots")
SCORE = np.dtype([(name, "<f4") for name in (*_FIRST_SCORES, "aoa_std_deg", "echo_db")])
"""One user in one trial. `error` is the paper's distance in spatial frequency. NaN is not known."""


def blank_scores(shape: tuple[int, ...]) -> Array:
    return np.full(shape, np.nan, SCORE)


def upgraded(scores: Array) -> Array:
    """Return the scores that a version 1 study stored with today's columns, and any others as they are."""
    if scores.dtype.names != _FIRST_SCORES:
        return scores
    longer = blank_scores(scores.shape)
    longer[list(_FIRST_SCORES)] = scores
    return longer


def chunk_size(world: World) -> int:
    """Return the trials in a chunk. It depends on the bench alone, so all methods meet the same channels."""
    return int(np.clip(12800 // world.receiver.array.shifters, 1, 250))


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


def _rates(trials: Trials, arrivals: list[Array], departures: list[Array]) -> Array:
    """Return each user's bit/s/Hz, with beams steered at the estimates and zero-forcing between users."""
    world = trials.world
    array = world.receiver.array.at(world.users[0].frequency_hz)
    w = arrive(array, degrees(np.stack(arrivals, axis=1))).conj()
    fields = []
    for user, propagation, departure in zip(world.users, trials.propagations, departures, strict=True):
        precoder = depart(user.array, degrees(departure)).conj() / np.sqrt(user.array.elements)
        fields.append(propagation.field(precoder[:, None])[:, 0])
    effective = w @ np.stack(fields, axis=2)
    forcing = np.linalg.pinv(effective, rcond=1e-6)
    power = np.abs(forcing @ effective) ** 2
    wanted = np.einsum("bii->bi", power)
    noise = trials.noise_variance * np.sum(np.abs(forcing @ w) ** 2, axis=2)
    return np.log2(1 + wanted / (np.maximum(power.sum(axis=2) - wanted, 0) + noise + 1e-100))


def _own_sines(code: UserCode, readings: UserReadings, asked: Experiment, scores: Array) -> tuple[Array, Array]:
    """Fill in what else the user's estimator gives. A trial with no angle counts as flagged, and as broadside."""
    found = [own_estimate(code, Measurements.of(readings, asked, trial)) for trial in range(len(readings))]
    scores["flagged"] = [bool(each.flags) or each.aoa_deg is None for each in found]
    scores["aoa_std_deg"] = np.array([each.aoa_std_deg for each in found], float)
    scores["echo_db"] = np.array([each.echo_db for each in found], float)
    arrival, departure = np.sin(np.radians([(each.aoa_deg or 0, each.aod_deg or 0) for each in found])).T
    return arrival, departure


def _score(point: Point, trials: Trials) -> Array:
    bench, asked, estimator = point.model, point.experiment, point.scheme.estimator

    def read(slots: Slots) -> Readings:
        return Readings(*trials.read(slots.rx, slots.tx, slots.feeds))

    observation = observe(point.scheme, read, trials.count)
    scores = blank_scores((trials.count, len(bench.users)))
    arrivals, departures = [], []
    for user, paths in enumerate(trials.paths):
        readings, mine = observation.of_user(bench, user), scores[:, user]
        if isinstance(estimator, UserCode):
            arrival, departure = _own_sines(estimator, readings, asked, mine)
        elif find_estimator(estimator).search is None:
            found = estimate(readings, estimator, asked.max_paths, asked.path_false_alarm)
            arrival, departure = found.strongest
            mine["flagged"] = found.flagged
            mine["aoa_std_deg"] = deviation_deg(arrival, found.arrival.std[:, 0])
            mine["echo_db"] = 10 * np.log10(found.echo)
        else:
            back_projects = find_estimator(estimator).back_projects
            own = observation.of_user(bench, user, only_pilots=True) if back_projects else readings
            arrival, departure = search(readings, estimator, own)
        aoa_deg, aod_deg = paths.aoa_deg[:, 0], paths.aod_deg[:, 0]
        true_arrival, true_departure = np.sin(np.radians(aoa_deg)), np.sin(np.radians(aod_deg))
        rx, tx = readings.rx, readings.tx
        mine["error"] = np.hypot(
            2 * abs(rx.spacing) * rx.separation(arrival, true_arrival),
            2 * abs(tx.spacing) * tx.separation(departure, true_departure) * (tx.elements > 1),
        )
        mine["aoa_error_deg"] = degrees(arrival) - aoa_deg
        mine["aod_error_deg"] = degrees(departure) - aod_deg if tx.elements > 1 else np.nan
        gain = paths.gain[:, 0] * trials.user_boards[user].element_amplitude
        noise = np.full(trials.count, trials.noise_variance)
        bound = cramer_rao(readings, true_arrival, true_departure, gain, noise)[:, 0]
        mine["bound_deg"] = np.minimum(np.degrees(bound / np.maximum(np.cos(np.radians(aoa_deg)), 1e-9)), 90)
        mine["slots"] = observation.slots.serves[:, user].sum()
        arrivals.append(arrival)
        departures.append(departure)
    scores["rate"] = _rates(trials, arrivals, departures)
    return scores


def run_chunk(point: Point, seed: int, chunk: int, count: int) -> Array:
    """Return (count, users) scores. One BLAS thread, so that workers neither fight nor round differently."""
    with blas().limit(limits=1):
        trials = Trials(point.world, count, (seed, chunk))
        if not point.scheme.one_at_a_time:
            return _score(point, trials)
        return np.concatenate([_score(point, trials.single(index)) for index in range(count)])


def run_chunk_elsewhere(point: Point, seed: int, chunk: int, count: int) -> Array:
    """A worker's traceback cannot travel, so the user's part of it goes as text."""
    try:
        return run_chunk(point, seed, chunk, count)
    except (Exception, SystemExit) as error:
        if theirs := their_traceback(error):
            raise UserCodeError(theirs) from None
        raise
