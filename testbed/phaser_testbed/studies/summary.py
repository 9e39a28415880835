"""The figures of one point, with 95 % confidence intervals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.studies.spec import Point

_Z = 1.96
_OUTLIER = 0.1  # in spatial frequency
_GROSS_DEG = 5.0

Row = dict[str, Any]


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
