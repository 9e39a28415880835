"""Running any estimator by name. Each result has a standard deviation and flags, whichever found the angle."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.registry import import_all
from phaser_drivers.user_code import UserCode
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import grids
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR, ESTIMATORS, Direction, Estimates, Estimator, Sines
from phaser_testbed.estimation.frequencies import Pooled, across_frequencies
from phaser_testbed.estimation.least_squares import through
from phaser_testbed.estimation.lobes import DEVIATIONS_IN_95
from phaser_testbed.estimation.ml import maximum_likelihood

_VALUES_AT_ONCE = 2**21

import_all("phaser_testbed.estimation")
ESTIMATOR_NAMES = ESTIMATORS.keys()


def find_estimator(name: str) -> Estimator:
    """A user's own reads all the slots as they are, as ours does. `run.own_code` runs it."""
    return ESTIMATORS.find(DEFAULT_ESTIMATOR if isinstance(name, UserCode) else name)


def estimate(
    readings: UserReadings,
    name: str = DEFAULT_ESTIMATOR,
    max_paths: int = 1,
    false_alarm: float = 0.01,
    pilots: UserReadings | None = None,
) -> Estimates:
    """Return estimates for any number of trials. An estimator with a search of its own reads `pilots` if given."""
    step = max(1, _VALUES_AT_ONCE // (readings.rx.elements * (readings.r[0].size + readings.tx.elements)))
    parts = []
    for start in range(0, len(readings), step):
        block = slice(start, start + step)
        some = readings if step >= len(readings) else readings.take(block)
        if find_estimator(name).search is None:
            parts.append(maximum_likelihood(some, max_paths, false_alarm))
        else:
            posterior = maximum_likelihood(some)
            parts.append(_checked(search(some, name, (pilots or readings).take(block), posterior), posterior, some))
    paths = max(part.gain.shape[1] for part in parts)
    return Estimates.join([part.padded(paths) for part in parts])


def estimate_across(
    bands: Sequence[UserReadings],
    frequencies_hz: Sequence[float],
    name: str = DEFAULT_ESTIMATOR,
    pilots: Sequence[UserReadings | None] = (),
) -> Pooled:
    """As `estimate`, for one path at several frequencies. A search of its own gives the median of its answers."""
    cells = math.prod(len(grid.sines) for grid in grids(bands[0], fine=True))
    step = max(1, _VALUES_AT_ONCE // (cells + sum(band.r[0].size * band.rx.elements for band in bands)))
    blocks = (slice(start, start + step) for start in range(0, len(bands[0]), step))
    parts = [across_frequencies([band.take(block) for band in bands], frequencies_hz) for block in blocks]
    found, each = Estimates.join([part.found for part in parts]), np.concatenate([part.each for part in parts], axis=1)
    if find_estimator(name).search is not None:
        each = np.stack([search(band, name, mine) for band, mine in zip_longest(bands, pilots)], axis=2)
        found = _checked(Sines(*np.median(each, axis=2)), found, bands[0])
    return Pooled(found, Sines(*each))


def search(
    readings: UserReadings, name: str, pilots: UserReadings | None = None, posterior: Estimates | None = None
) -> Sines:
    """Return the bare directions of an estimator that has a search of its own. It reads `pilots` if given."""
    estimator, pilots = find_estimator(name), pilots or readings
    assert estimator.search is not None
    if estimator.needs_conclusion and readings.cells is None:
        raise InputError(f"estimator '{name}' needs a scheme that finds its own angle, such as sweep. Use ml.")
    if not estimator.back_projects or (pilots.coherence == "full" and pilots.tx == readings.tx):
        return estimator.search(pilots)
    posterior = posterior or maximum_likelihood(readings)
    found = estimator.search(coherent(pilots, posterior))
    # Single antennas show a departure only in their phases, and those are the posterior's.
    return found if pilots.tx == readings.tx else Sines(found.arrival, posterior.strongest.departure)


def coherent(readings: UserReadings, posterior: Estimates) -> UserReadings:
    """Give slots that were taken with no reference the carrier phases of the posterior's path."""
    if readings.coherence == "full":
        return readings
    rows = readings.w.reshape(len(readings.w), -1, readings.rx.elements)
    model = through(readings.rx.vectors(posterior.arrival.sine[:, :1]), rows).reshape(readings.r.shape)
    b = readings.tx.vectors(np.nan_to_num(posterior.departure.sine[:, :1])).conj()
    model = model * through(b, readings.f).swapaxes(1, 2)
    turn = model * np.nan_to_num(readings.r).conj()
    if readings.coherence == "slot":
        turn = turn.sum(axis=2, keepdims=True)
    return replace(readings, r=readings.r * np.exp(1j * np.angle(turn)), coherence="full")


def _moved_to(sine: Array, direction: Direction, distance: Array) -> Direction:
    std = np.hypot(direction.std[:, 0], distance)
    reach = DEVIATIONS_IN_95 * std
    low, high = np.minimum(direction.low, sine - reach), np.maximum(direction.high, sine + reach)
    return replace(direction, sine=sine[:, None], std=std[:, None], low=low, high=high)


def _checked(found: Sines, posterior: Estimates, readings: UserReadings) -> Estimates:
    """Return the posterior with a search's answer in its place. Their distance widens the deviation."""
    directions, poor_fit = [posterior.arrival, posterior.departure], posterior.poor_fit
    for end, aperture in enumerate(readings.ends):
        distance = aperture.separation(found[end], directions[end].sine[:, 0])
        poor_fit = poor_fit | (distance > np.maximum(aperture.beamwidth / 2, 3 * directions[end].std[:, 0]))
        directions[end] = _moved_to(found[end], directions[end], distance)
    return replace(posterior, arrival=directions[0], departure=directions[1], poor_fit=poor_fit)
