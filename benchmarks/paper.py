"""The paper's schemes: IA against its targets, why SZO falls short, and the time that the experiment takes.

    python benchmarks/paper.py [CASE ...]

No seed here was used in choosing the design's constants.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from harness import Result, cost, rms, run_all, serving
from phaser_sim.world import Trials
from phaser_testbed import plan, study
from phaser_testbed.core.readings import Readings
from phaser_testbed.estimation.registry import search
from phaser_testbed.run.loop import observe
from phaser_testbed.tools.study.spec import Study, points_of

SEEDS = range(7300, 7310)
IA, SZO = ({"scheme": name, "estimator": "trichotomy"} for name in ("ia", "szo"))
Results = Iterator[Result]


def over_seeds(case: str, rows: list[dict], key: str, limit: float) -> Result:
    values = [row[key] for row in rows]
    measured = f"{np.mean(values):.3g} ({min(values):.3g} to {max(values):.3g} over {len(values)} seeds)"
    return Result(case, f"at most {limit:g}", measured, max(values) <= limit)


def ia_targets(folder: Path) -> Results:
    def rows(**keys: object) -> list[dict]:
        return [study({"methods": [IA], "trials": 4000, "seed": seed} | keys)[0] for seed in SEEDS]

    unit, faded = rows(los_gain="unit", slots=100), rows(los_gain="rayleigh", slots=100)
    yield over_seeds("100 slots, unit gain: mean", unit, "mean_error", 0.0027)
    yield over_seeds("100 slots, Rayleigh: mean", faded, "mean_error", 0.025)
    yield over_seeds("100 slots, Rayleigh: median", faded, "median_error", 0.003)
    yield over_seeds("64 slots, unit gain: mean", rows(los_gain="unit", slots=64), "mean_error", 0.005)
    yield over_seeds("Phaser, 20 dB, t2 4: RMS degrees", rows(preset="phaser", slots=4), "aoa_rms_deg", 0.5)


def which_matrix_matters(folder: Path) -> Results:
    """Mix the combiners of one kind with the precoders of the other."""
    for w_kind, f_kind in (("random", "random"), ("designed", "random"), ("random", "designed")):
        rows = []
        for seed in SEEDS:
            w, f = (plan(IA | {"t1": 5, "t2": 5, "unitary": k, "seed": seed}, bench="paper") for k in (w_kind, f_kind))
            method = IA | {"scheme": "weights", "weights": {"W_R": w.W_R, "W_B": w.W_B, "F": f.F}}
            rows += study({"los_gain": "unit", "methods": [method], "trials": 250, "seed": seed})
        error, lost = (np.mean([row[key] for row in rows]) for key in ("mean_error", "outlier_rate"))
        yield Result(f"{w_kind} W, {f_kind} F", "none set", f"mean error {error:.2g}; {lost:.1%} over 0.1", True)


def szo_errors(keys: dict, method: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each user's error, its arrival error in degrees, and whether training lost the source.

    It is lost if it lies over half a cell outside the cell that training chose.
    """
    (point,) = points_of(Study.model_validate({"methods": [method], **keys}))
    found = []
    for chunk in range(80 // len(point.model.users)):
        trials = Trials(point.world, 100, (SEEDS[0], chunk))
        seen = observe(point.scheme.run(100), lambda s, trials=trials: Readings(s, *trials.read(s.rx, s.tx, s.feeds)))
        for user, paths in enumerate(trials.paths):
            readings = seen.of_user(point.model, user)
            sines = search(readings, "trichotomy", seen.of_user(point.model, user, only_pilots=True))
            truths = np.sin(np.radians([paths.aoa_deg[:, 0], paths.aod_deg[:, 0]]))
            errors, lost = [], False
            for index, end in enumerate(readings.ends):
                errors.append(2 * end.spacing * end.separation(sines[index], truths[index]))
                lost |= end.separation(readings.cells[:, index].mean(axis=1), truths[index]) > end.beamwidth
            error_deg = np.degrees(np.arcsin(sines.arrival)) - paths.aoa_deg[:, 0]
            found.append((np.linalg.norm(errors, axis=0), error_deg, lost))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def why_szo_falls_short(folder: Path) -> Results:
    for name, keys in {
        "Paper, unit gain, 15 dB": {"los_gain": "unit"},
        "Paper, unit gain, 60 dB": {"los_gain": "unit", "snr_db": 60},
        "Paper, Rayleigh, 15 dB": {"los_gain": "rayleigh"},
        "Phaser, 10 dB": {"preset": "phaser", "snr_db": 10},
    }.items():
        on_a_phaser = "preset" in keys
        for phase in ("first", "centre"):
            error, error_deg, lost = szo_errors(keys, SZO | {"codeword_phase": phase})
            whole, rest = (
                (rms(error_deg), rms(error_deg[~lost])) if on_a_phaser else (error.mean(), error[~lost].mean())
            )
            measured = f"{whole:.2g}; training loses {lost.mean():.2%}; {rest:.2g} without those"
            yield Result(f"{name}: SZO, `{phase}`", "none set", measured, True)
        methods = [{"scheme": "szo", "name": "SZO's slots with `ml`"}, {"scheme": "ocs", "name": "OCS"}]
        for row in study({"methods": methods, "trials": 2000, "seed": SEEDS[0], **keys}):
            value = row["aoa_rms_deg" if on_a_phaser else "mean_error"]
            yield Result(f"{name}: {row['method']}", "none set", f"{value:.2g}", True)


def design_time(folder: Path) -> Results:
    os.environ["PHASER_TESTBED_CACHE"] = str(folder)
    for receiver, transmitter, size in (
        ("elements: 16, rf_chains: 4", "driver: external", 4),
        ("preset: paper", "driver: sim", 7),
        ("preset: paper, elements: 128, bits: 3", "driver: sim, elements: 32", 6),
        ("preset: paper, elements: 32, connection: subarray", "driver: sim, clock: free, elements: 24", 6),
        ("preset: paper, elements: 512", "driver: sim, elements: 64", 8),
    ):
        bench = folder / "bench.yaml"
        bench.write_text(f"{{receiver: {{driver: sim, {receiver}}}, transmitters: [{{{transmitter}}}]}}")
        sizes = ("--t2", size, "--t1", 1 if "external" in transmitter else size)
        first, again = (cost("plan", "--bench", bench, "--scheme", "ia", *sizes)[0] for _ in range(2))
        measured = f"{first:.0f} s, {first / again:.0f} times a later plan"
        yield Result(f"Designing IA: {receiver}; {transmitter}", "under a minute", measured, first < 60)
    del os.environ["PHASER_TESTBED_CACHE"]


def on_the_emulator(folder: Path) -> Results:
    with serving("emulate", "--calibrated", "--out", bench := folder / "emulated.yaml"):
        seconds, _ = cost("paper", "--bench", bench, "--out", folder / "paper")
        one_run, _ = cost("run", "--bench", bench)
    measured = f"{seconds:.0f} s, {seconds / one_run:.0f} times one `testbed run`"
    yield Result("`paper --bench` on the emulator", "under two minutes", measured, seconds < 120)


if __name__ == "__main__":
    run_all([ia_targets, which_matrix_matters, why_szo_falls_short, design_time, on_the_emulator])
