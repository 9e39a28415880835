"""The studies behind the paper's figures, and its stated numbers beside ours."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.formats.folders import began_earlier
from phaser_testbed.schemes.ia import algorithm_1, random_unitary
from phaser_testbed.tools.study.scoring import Row
from phaser_testbed.tools.study.spec import Study, points_on

GAINS = ("rayleigh", "unit")
BASELINES = ("DCS", "OCS", "ECS", "HMC", "JOINT")
OURS = "Adaptive (ours)"
HEADLINE_SNR_DB = 15
_SNRS_DB = [0, 5, 10, 15, 20, 25]
_IA, _SZO, _CZO = ({"name": name, "scheme": name.lower(), "estimator": "trichotomy"} for name in ("IA", "SZO", "CZO"))
_IA_RANDOM = _IA | {"name": "IA, random matrix", "unitary": "random"}
_SZO_CENTRED = _SZO | {"name": "SZO, centred", "codeword_phase": "centre"}
_BUDGETED = [_IA, _CZO, *({"name": name, "scheme": name} for name in BASELINES), {"name": "IA with ml", "scheme": "ia"}]
_OTHERS = [_SZO, {"name": "Ideal", "scheme": "ideal"}]
# Method, SNR, slots, and its stated improvement in per cent over each baseline in turn.
_IMPROVEMENTS = [
    ("IA", 15, 64, (92.8, 66.9, 94.2, 96.5, 96.5)),
    ("SZO", 15, 64, (96.8, 85.2, 97.4, 98.4, 98.4)),
    ("CZO", 20, 64, (86.8, 34.5)),
    ("CZO", 15, 16, (78.2, 77.8, 83.5, 76.0, 76.1)),
    ("IA", 15, 100, (76.3, 11.2, 81.4, 91.4, 91.5)),
]

Results = dict[str, list[Row]]
"""Rows by the name of the study, such as `snr-unit`."""


def paper_studies(trials: int, folder: Path) -> Iterator[tuple[str, Study]]:
    """In a folder that an earlier release began, IA is the random one throughout, and has no second row."""
    is_old = any(began_earlier(folder / f"{name}-{gain}") for name in ("snr", "slots") for gain in GAINS)
    budgeted = [each | {"unitary": "random"} if is_old and each["scheme"] == "ia" else each for each in _BUDGETED]
    random = [] if is_old else [_IA_RANDOM]
    for gain in GAINS:
        for name, methods, axes in (
            ("snr", budgeted + _OTHERS + random, {"snr_db": _SNRS_DB}),
            ("slots", budgeted + random, {"snr_db": [HEADLINE_SNR_DB], "slots": [16, 36, 64, 100, 144]}),
        ):
            yield f"{name}-{gain}", _study(methods, trials, los_gain=gain, **axes)


def _study(methods: list[dict[str, Any]], trials: int, **keys: Any) -> Study:
    return Study.model_validate({"methods": [each | {"max_paths": 1} for each in methods], "trials": trials, **keys})


def bench_studies(bench: Bench, trials: int) -> dict[str, Study]:
    """Return the paper's two studies, scaled to a bench. The baselines get as many slots as IA takes there."""
    (point,) = points_on(_study([_IA], trials), bench)
    assert point.scheme is not None
    plan, antennas = point.scheme.plan, point.model.most_antennas
    alike = {"t1": len(plan.tx[0]), "t2": len(plan.rx)}
    baselines: list[dict[str, Any]] = [{"name": name, "scheme": name} for name in BASELINES]
    ours = {"name": OURS, "scheme": "adaptive"}
    by_snr: list[dict[str, Any]] = [
        _IA,
        _IA_RANDOM,
        _SZO,
        _CZO,
        _SZO_CENTRED,
        *(each | alike for each in baselines),
        ours,
    ]

    budgets = [size**2 for size in range(2, 6)] if antennas > 2 else [antennas * t2 for t2 in (2, 3, 4, 7)]
    slots = [budget * len(bench.transmitters) for budget in budgets]
    return {
        "snr": _study(by_snr, trials, snr_db=_SNRS_DB),
        "slots": _study([_IA, _IA_RANDOM, _SZO, _CZO, *baselines], trials, snr_db=HEADLINE_SNR_DB, slots=slots),
    }


def convergence(bits: int, runs: int) -> list[Array]:
    """Return Algorithm 1's epsilon at each iteration, for some runs on the paper's receiver."""
    rng = np.random.default_rng(bits)
    return [algorithm_1(random_unitary(64, rng)[:4], np.ones((4, 64), bool), bits, rng).trace for _ in range(runs)]


class _Mean(NamedTuple):
    value: float
    half_width: float
    """Of its 95 % confidence interval."""

    def over(self, other: "_Mean") -> tuple[float, float, float]:
        """Return the ratio in per cent, and its interval. Methods share their channels, so that is a little wide."""
        spread = np.exp(np.hypot(self.half_width / self.value, other.half_width / other.value))
        ratio = 100 * self.value / other.value
        return ratio, ratio / spread, ratio * spread


def _row(results: Results, gain: str, method: str, snr_db: float, slots: int) -> Row:
    if slots == 64 or method in ("SZO", "Ideal"):
        return next(row for row in results[f"snr-{gain}"] if (row["method"], row["snr_db"]) == (method, snr_db))
    return next(row for row in results[f"slots-{gain}"] if (row["method"], row["budget"]) == (method, slots))


def _mean(row: Row, key: str) -> _Mean:
    return _Mean(row[key], row[f"{key}_high"] - row[key])


def _claims(results: Results, gain: str) -> Iterator[tuple[str, str, str]]:
    """Yield each claim, the paper's number, and ours under one gain."""
    row = partial(_row, results, gain)
    for method, snr_db, slots, stated in _IMPROVEMENTS:
        for baseline, percent in zip(BASELINES, stated, strict=False):
            ours, theirs = (_mean(row(each, snr_db, slots), "mean_error") for each in (method, baseline))
            saved, most, least = (100 - share for share in ours.over(theirs))
            claim = f"{method} lowers {baseline}'s error, {snr_db} dB, {slots} slots"
            yield claim, f"{percent} %", f"{saved:z.0f} % ({least:z.0f} to {most:z.0f})"
    present = {each["method"] for each in results[f"slots-{gain}"]}
    for method, stated_error in (("IA", "0.0027"), (_IA_RANDOM["name"], "0.0027"), ("IA with ml", "")):
        for figure in ("mean", "median") if method in present else ():
            value, low, high = (row(method, 15, 100)[f"{figure}_error{end}"] for end in ("", "_low", "_high"))
            claim = f"{method}: {figure} error, 15 dB, 100 slots"
            yield claim, stated_error if figure == "mean" else "", f"{value:.2g} ({low:.2g} to {high:.2g})"
    for method in ("IA", "SZO", "CZO"):
        share, low, high = _mean(row(method, 10, 64), "sum_rate").over(_mean(row("Ideal", 10, 64), "sum_rate"))
        claim = f"{method}: sum-rate as a share of the ideal, 10 dB"
        yield claim, "within about 1 dB", f"{share:.0f} % ({low:.0f} to {high:.0f})"
    for method, stated_slots in (("SZO", "144"), ("Ideal", "4096")):
        yield f"{method}: slots", stated_slots, f"{row(method, 15, 64)['slots']:g}"


def claims(results: Results, traces: dict[int, list[Array]]) -> str:
    """Return a Markdown table of each number that the paper states, with ours under both gains."""
    lines = [["Claim", "Paper", "Ours, Rayleigh", "Ours, unit gain"], ["---"] * 4]
    for rayleigh, (_, _, unit) in zip(*(_claims(results, gain) for gain in GAINS), strict=True):
        lines.append([*rayleigh, unit])
    for bits, runs in traces.items():
        counts = np.array([len(run) for run in runs])
        mean, half_width = counts.mean(), 1.96 * counts.std(ddof=1) / np.sqrt(len(counts))
        ours = f"{mean:.0f} ({mean - half_width:.0f} to {mean + half_width:.0f})"
        stated = "about 25" if bits == 6 else "fewer with more bits"
        lines.append([f"Algorithm 1: iterations at {bits} bits, {len(runs)} runs", stated, ours, ours])
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    trials = results["snr-unit"][0]["trials"]
    return f"{table}\n{trials} trials of 4 users at each point. Brackets are 95 % confidence intervals.\n"
