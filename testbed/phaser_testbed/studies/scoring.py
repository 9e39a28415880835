"""The one scoring of a method's trials, whether they were simulated or measured."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.assembly.own_estimator import own_estimate
from phaser_testbed.estimation.bound import cramer_rao
from phaser_testbed.estimation.estimator import Sines
from phaser_testbed.estimation.registry import estimate, find_estimator, search
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.aperture import Aperture, degrees, deviation_deg
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.reading.observation import Observation
from phaser_testbed.storage.matrices import Measurements

_FIRST_SCORES = ("error", "aoa_error_deg", "aod_error_deg", "bound_deg", "flagged", "rate", "slots")
_LATER_SCORES = ("aoa_std_deg", "echo_db", "captures", "gain_loss_db", "guessed")
SCORE = np.dtype([(name, "<f4") for name in (*_FIRST_SCORES, *_LATER_SCORES)])
"""One user in one trial. `error` is the paper's distance in spatial frequency. NaN is not known."""


def blank_scores(shape: tuple[int, ...]) -> Array:
    return np.full(shape, np.nan, SCORE)


def upgraded(scores: Array) -> Array:
    """Return the scores that an earlier release stored with today's columns, and any others as they are."""
    names = scores.dtype.names or ()
    if len(names) < len(_FIRST_SCORES) or names != (*_FIRST_SCORES, *_LATER_SCORES)[: len(names)]:
        return scores
    longer = blank_scores(scores.shape)
    longer[list(names)] = scores
    return longer


class Method(NamedTuple):
    model: BenchModel
    experiment: Experiment
    estimator: str


class Known(NamedTuple):
    """What only the scoring knows of one user. Arrays lead with trials."""

    direction: Sines
    gain: Array
    noise: Array
    """The variance at one element."""
    guess: Array
    """(trials, 2), from 0 to 1: the places in the fields of view that stand in for angles that are not given."""


def _estimated(method: Method, observation: Observation, user: int, scores: Array) -> Sines:
    """Return the estimator's sines, with NaN for an angle that it does not give, and fill in what else it says."""
    bench, asked, estimator = method
    readings = observation.of_user(bench, user)
    if isinstance(estimator, UserCode):
        answers = [own_estimate(estimator, Measurements.of(readings, asked, trial)) for trial in range(len(readings))]
        scores["flagged"] = [bool(each.flags) or each.aoa_deg is None for each in answers]
        scores["aoa_std_deg"] = np.array([each.aoa_std_deg for each in answers], float)
        scores["echo_db"] = np.array([each.echo_db for each in answers], float)
        return Sines(*np.sin(np.radians(np.array([(each.aoa_deg, each.aod_deg) for each in answers], float))).T)

    if find_estimator(estimator).search is None:
        found = estimate(readings, estimator, asked.max_paths, asked.path_false_alarm)
        arrival, departure = found.strongest
        scores["flagged"] = found.flagged
        scores["aoa_std_deg"] = deviation_deg(arrival, found.arrival.std[:, 0])
        scores["echo_db"] = 10 * np.log10(found.echo)
    else:
        pilots = observation.of_user(bench, user, only_pilots=True) if find_estimator(estimator).back_projects else None
        arrival, departure = search(readings, estimator, pilots)
    return Sines(arrival, departure if readings.tx.elements > 1 else departure * np.nan)


def _or_guessed(sine: Array, aperture: Aperture, guess: Array) -> Array:
    low, high = aperture.span
    return np.where(np.isnan(sine), low + (high - low) * guess, sine)


def _error_deg(sine: Array, true_sine: Array, aperture: Aperture) -> Array:
    """Where the two ends of the field of view are one direction to the array, the error takes the shorter way."""
    error_deg, width_deg = degrees(sine) - degrees(true_sine), np.ptp(degrees(np.array(aperture.span)))
    return (error_deg + width_deg / 2) % width_deg - width_deg / 2 if aperture.wraps else error_deg


def score_angles(method: Method, observation: Observation, user: int, known: Known, scores: Array) -> Sines:
    """Fill in one user's (trials,) scores, and return where its beams would be steered.

    Every angle that the bench can show is scored. One that a method does not give counts as a blind guess.
    """
    bench, truth = method.model, known.direction
    rx, tx = bench.rx.aperture, bench.users[user].aperture
    found = _estimated(method, observation, user, scores)
    arrival, departure = _or_guessed(found.arrival, rx, known.guess[:, 0]), np.zeros(len(scores))
    scores["guessed"] = np.isnan(found.arrival)
    scores["aoa_error_deg"] = _error_deg(arrival, truth.arrival, rx)
    error = 2 * abs(rx.spacing) * rx.separation(arrival, truth.arrival)
    if bench.shows_departure(user):
        departure = _or_guessed(found.departure, tx, known.guess[:, 1])
        scores["guessed"] = np.isnan(found.arrival + found.departure)
        scores["aod_error_deg"] = _error_deg(departure, truth.departure, tx)
        error = np.hypot(error, 2 * abs(tx.spacing) * tx.separation(departure, truth.departure))
    scores["error"], scores["slots"] = error, observation.slots.serves[:, user].sum()

    bound = cramer_rao(observation.of_user(bench, user), *truth, known.gain, known.noise)[:, 0]
    scores["bound_deg"] = np.minimum(np.degrees(bound / np.sqrt(np.maximum(1 - truth.arrival**2, 1e-18))), 90)
    return Sines(arrival, departure)


class Link(NamedTuple):
    """Some users, each with a beam at either end steered at it."""

    effective: Array
    """(trials, beams, users): what each receive beam hears of each user."""
    combiners: Array
    """(trials, beams, elements)"""

    @property
    def level(self) -> Array:
        """Return the power in the first beam from the first user, for a combiner of unit norm."""
        return np.abs(self.effective[:, 0, 0]) ** 2 / np.sum(np.abs(self.combiners[:, 0]) ** 2, axis=1) + 1e-100

    def rates(self, noise: float) -> Array:
        """Return each user's bit/s/Hz, with zero-forcing between them. `noise` is the variance at one element."""
        forcing = np.linalg.pinv(self.effective, rcond=1e-6)
        power = np.abs(forcing @ self.effective) ** 2
        wanted = np.einsum("bii->bi", power)
        passed = noise * np.sum(np.abs(forcing @ self.combiners) ** 2, axis=2)
        return np.log2(1 + wanted / (np.maximum(power.sum(axis=2) - wanted, 0) + passed + 1e-100))


Steer = Callable[[dict[int, Sines]], Link]
"""Steers at some users at once, no more than there are RF chains."""


def chains_of(array: ArraySpec, beams: int) -> Array:
    """Return the (beams, chains) mask of which chains form each beam. Subarrays are all used, and dealt out in turn."""
    chains = np.arange(array.chains)
    return np.arange(beams)[:, None] == (chains if array.connection == "full" else chains % beams)


def levels_at(steer: Steer, aims: Sequence[Sines]) -> Array:
    """Return (trials, users) levels, with the whole array steered at each user in turn."""
    return np.stack([steer({user: aim}).level for user, aim in enumerate(aims)], axis=1)


def score_beams(
    steer: Steer, aims: Sequence[Sines], best_levels: Array, chains: int, noise: float, scores: Array
) -> None:
    """Fill in what the estimates are worth as beams. Users beyond the RF chains take turns, in equal shares of time."""
    alone = [steer({user: aim}) for user, aim in enumerate(aims)]
    scores["gain_loss_db"] = 10 * np.log10(best_levels / np.stack([link.level for link in alone], axis=1))
    groups = [list(range(first, min(first + chains, len(aims)))) for first in range(0, len(aims), chains)]
    for group in groups:
        link = alone[group[0]] if len(group) == 1 else steer({user: aims[user] for user in group})
        scores["rate"][:, group] = link.rates(noise) / len(groups)
