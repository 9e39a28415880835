"""The one scoring of a method's trials, simulated or measured, and a point's figures with 95 % confidence intervals."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import Aperture, degrees, deviation_deg
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.readings import Readings
from phaser_testbed.estimation.estimates import Sines
from phaser_testbed.estimation.least_squares import cramer_rao
from phaser_testbed.estimation.registry import estimate, find_estimator, search
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.run.own_code import median_of, own_estimate
from phaser_testbed.run.solving import pool
from phaser_testbed.tools.study.spec import Point

_FIRST_SCORES = ("error", "aoa_error_deg", "aod_error_deg", "bound_deg", "flagged", "rate", "slots")
_LATER_SCORES = ("aoa_std_deg", "echo_db", "captures", "gain_loss_db", "guessed")
SCORE = np.dtype([(name, "<f4") for name in (*_FIRST_SCORES, *_LATER_SCORES)])
"""One user in one trial. `error` is the paper's distance in spatial frequency. NaN is not known."""

_Z = 1.96
_OUTLIER = 0.1  # in spatial frequency
_GROSS_DEG = 5.0

Row = dict[str, Any]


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
    experiment: Experiment
    estimator: str


Bands = Sequence[tuple[BenchModel, Readings]]
"""The bench and its readings, at each frequency of the fix."""


def sighted(bands: Bands) -> list[Sines]:
    """Return where the first frequency found each user, for the later ones. Before the first, that is nowhere."""
    return [
        estimate(seen.of_user(bench, user)).strongest for bench, seen in bands[:1] for user in range(len(bench.users))
    ]


class Known(NamedTuple):
    """What only the scoring knows of one user. Arrays lead with trials."""

    direction: Sines
    gain: Array
    noise: Array
    """The variance at one element."""
    guess: Array
    """(trials, 2), from 0 to 1: the places in the fields of view that stand in for angles that are not given."""


def _estimated(method: Method, bands: Bands, user: int, scores: Array) -> Sines:
    """Return the estimator's sines, with NaN for an angle that it does not give, and fill in what else it says."""
    (asked, estimator), (bench, seen) = method, bands[0]
    readings = seen.of_user(bench, user)
    if isinstance(estimator, UserCode):
        every = [readings, *(more.of_user(model, user) for model, more in bands[1:])]
        by_trial = ([Measurements.of(each, asked, trial) for each in every] for trial in range(len(readings)))
        answers = [median_of([own_estimate(estimator, each) for each in mine]) for mine in by_trial]
        scores["flagged"] = [bool(each.flags) or each.aoa_deg is None for each in answers]
        scores["aoa_std_deg"] = np.array([each.aoa_std_deg for each in answers], float)
        scores["echo_db"] = np.array([each.echo_db for each in answers], float)
        return Sines(*np.sin(np.radians(np.array([(each.aoa_deg, each.aod_deg) for each in answers], float))).T)

    if len(bands) > 1 or find_estimator(estimator).search is None:
        if len(bands) > 1:
            found = pool(estimator, bands, user)[1].found
        else:
            found = estimate(readings, estimator, asked.max_paths, asked.path_false_alarm)
        arrival, departure = found.strongest
        scores["flagged"] = found.flagged
        scores["aoa_std_deg"] = deviation_deg(arrival, found.arrival.std[:, 0])
        scores["echo_db"] = 10 * np.log10(found.echo)
    else:
        pilots = seen.of_user(bench, user, only_pilots=True) if find_estimator(estimator).back_projects else None
        arrival, departure = search(readings, estimator, pilots)
    return Sines(arrival, departure if readings.tx.elements > 1 else departure * np.nan)


def _or_guessed(sine: Array, aperture: Aperture, guess: Array) -> Array:
    low, high = aperture.span
    return np.where(np.isnan(sine), low + (high - low) * guess, sine)


def _error_deg(sine: Array, true_sine: Array, aperture: Aperture) -> Array:
    """Where the two ends of the field of view are one direction to the array, the error takes the shorter way."""
    error_deg, width_deg = degrees(sine) - degrees(true_sine), np.ptp(degrees(np.array(aperture.span)))
    return (error_deg + width_deg / 2) % width_deg - width_deg / 2 if aperture.wraps else error_deg


def score_angles(method: Method, bands: Bands, user: int, known: Known, scores: Array) -> Sines:
    """Fill in one user's (trials,) scores, and return where its beams would be steered.

    Every angle that the bench can show is scored. One that a method does not give counts as a blind guess.
    """
    bench, truth = bands[0][0], known.direction
    rx, tx = bench.rx.aperture, bench.users[user].aperture
    found = _estimated(method, bands, user, scores)
    arrival, departure = _or_guessed(found.arrival, rx, known.guess[:, 0]), np.zeros(len(scores))
    scores["guessed"] = np.isnan(found.arrival)
    scores["aoa_error_deg"] = _error_deg(arrival, truth.arrival, rx)
    error = np.abs(rx.frequency(rx.difference(arrival, truth.arrival)))
    if bench.shows_departure(user):
        departure = _or_guessed(found.departure, tx, known.guess[:, 1])
        scores["guessed"] = np.isnan(found.arrival + found.departure)
        scores["aod_error_deg"] = _error_deg(departure, truth.departure, tx)
        error = np.hypot(error, tx.frequency(tx.difference(departure, truth.departure)))
    scores["error"], scores["slots"] = error, sum(seen.slots.serves[:, user].sum() for _, seen in bands)

    bounds = [cramer_rao(seen.of_user(model, user), *truth, known.gain, known.noise)[:, 0] for model, seen in bands]
    bound = bounds[0] if len(bounds) == 1 else sum((each + 1e-100) ** -2 for each in bounds) ** -0.5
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


def _known(values: Array) -> Array:
    """Return the values that are not NaN, or one NaN. Trials from an earlier release lack some scores."""
    return values[~np.isnan(values)] if not np.isnan(values).all() else np.full(1, np.nan)


def _mean(name: str, by_trial: Array, least: float = 0) -> Row:
    mean = by_trial.mean()
    half = _Z * by_trial.std(ddof=1) / np.sqrt(len(by_trial)) if len(by_trial) > 1 else np.nan
    return {name: mean, f"{name}_low": np.maximum(mean - half, least), f"{name}_high": mean + half}


def _median(name: str, values: Array) -> Row:
    half = min(_Z / (2 * np.sqrt(values.size)), 0.5)
    return dict(
        zip((name, f"{name}_low", f"{name}_high"), np.quantile(values, [0.5, 0.5 - half, 0.5 + half]), strict=True)
    )


def _share(name: str, hits: Array) -> Row:
    """Wilson's interval, which stays honest when there are no hits."""
    share, pull = hits.mean(), _Z**2 / hits.size
    middle, half = (share + pull / 2) / (1 + pull), np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return {name: share, f"{name}_low": max(round(middle - half, 12), 0), f"{name}_high": middle + half}


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _coverage(score: dict[str, Array]) -> float:
    """Return the share of unflagged arrival angles that are within two deviations."""
    trusted = score["flagged"] == 0
    if not trusted.any() or np.isnan(score["aoa_std_deg"][trusted]).any():
        return np.nan
    return float(np.mean(np.abs(score["aoa_error_deg"][trusted]) <= 2 * score["aoa_std_deg"][trusted]))


def _figures(scores: Array) -> Row:
    score = {name: scores[name].astype(float) for name in scores.dtype.names or ()}
    gross = (np.abs(score["aoa_error_deg"]) > _GROSS_DEG) | (np.abs(score["aod_error_deg"]) > _GROSS_DEG)
    return {
        "slots": score["slots"].sum(axis=1).mean(),
        **_mean("mean_error", score["error"].mean(axis=1)),
        **_median("median_error", score["error"]),
        **_share("outlier_rate", score["error"] > _OUTLIER),
        **_mean("sum_rate", score["rate"].sum(axis=1)),
        "aoa_rms_deg": _rms(score["aoa_error_deg"]),
        "aoa_median_deg": np.median(np.abs(score["aoa_error_deg"])),
        "aoa_bound_deg": _rms(score["bound_deg"]),
        "aod_rms_deg": _rms(_known(score["aod_error_deg"])),
        "flagged_rate": score["flagged"].mean(),
        "silent_miss_rate": np.mean(gross * (1 - score["flagged"])),
        "coverage": _coverage(score),
        "aoa_median_std_deg": np.median(score["aoa_std_deg"]),
        "median_echo_db": np.median(score["echo_db"]),
        "captures": _known(score["captures"]).mean(),
        **_mean("gain_loss_db", _known(score["gain_loss_db"].mean(axis=1)), least=-np.inf),
        "guessed_rate": _known(score["guessed"]).mean(),
    }


def summarise(point: Point, scores: Array, truth: str) -> Row:
    """A point that was skipped has no scores, and None for every figure."""
    figures = _figures(scores) if len(scores) else dict.fromkeys(_figures(np.zeros((1, 1), scores.dtype)), np.nan)
    rounded: Row = {key: None if np.isnan(value) else float(f"{value:.5g}") for key, value in figures.items()}
    rounded |= {key: int(rounded[key]) for key in ("slots", "captures") if rounded[key] and rounded[key].is_integer()}
    names = {"method": point.label, "scheme": f"{point.experiment.scheme}", "estimator": f"{point.estimator}" or None}
    return names | point.conditions | {"trials": len(scores)} | rounded | {"truth": truth, "skipped": point.skipped}


def guesses_in(rows: Sequence[Row]) -> list[str]:
    """Return a sentence that names the methods whose errors include guesses, if there are any."""
    guessing = dict.fromkeys(row["method"] for row in rows if row.get("guessed_rate"))
    return [f"An angle that is not given counts as a blind guess: {'; '.join(guessing)}."] if guessing else []


def remarks_on(rows: Sequence[Row]) -> Iterator[str]:
    """Yield what a reader of the figures must know: what was guessed, and what was skipped and why."""
    yield from guesses_in(rows)
    skipped: dict[str, list[Row]] = {}
    for row in rows:
        if row.get("skipped"):
            skipped.setdefault(row["skipped"].removesuffix("."), []).append(row)
    for reason, mine in skipped.items():
        methods = dict.fromkeys(row["method"] for row in mine)
        whose = "every method" if len(methods) == len({row["method"] for row in rows}) > 1 else " and ".join(methods)
        yield f"Skipped {len(mine)} point(s) of {whose}: {reason}."
