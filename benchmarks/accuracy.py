"""Accuracy and cost in captures against their targets. Nothing here is timed, so the tests run the quicker cases too.

    python benchmarks/accuracy.py [CASE ...]

Designs use seed 5200 in studies and the default, 1, elsewhere, unless stated.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from harness import ROOT, Result, rms, run_all
from phaser_sim.emulator.emulator import Emulator
from phaser_testbed import Fix, Session, UserEstimate, calibrate
from phaser_testbed.formats.calibration_file import Calibration, read_calibration
from phaser_testbed.formats.yaml_file import load
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world
from phaser_testbed.tools.paper import convergence
from phaser_testbed.tools.study.simulated import StudyRun
from phaser_testbed.tools.study.spec import Study

SEEDS = range(5200, 5210)
RANDOM = {"aoa_deg": "random"}
Results = Iterator[Result]


def study(name: str, folder: Path, only_method: int | None = None, trials: int | None = None) -> list[dict]:
    asked = load(Study, ROOT / f"benchmarks/studies/{name}.yaml")
    if only_method is not None:
        asked = asked.model_copy(update={"methods": (asked.methods[only_method],)})
    asked = asked.model_copy(update={"trials": trials or asked.trials})
    return StudyRun(asked, folder / name).run(workers=1)


def simulate(experiment: dict, scene: dict, each: int, seeds: range = SEEDS, **bench: object) -> list[Fix]:
    """Return fixes from IQ samples, with a new board for each seed."""
    fixes = []
    for seed in seeds:
        with Session(experiment, bench={"scene": scene | {"seed": seed}, **bench}) as session:
            fixes += [session.measure() for _ in range(each)]
    return fixes


def errors_of(fixes: list[Fix], user: int = 0) -> np.ndarray:
    """Return absolute errors. A fix with no angle counts as 90 degrees off, and a flagged one in full."""
    return np.nan_to_num(np.abs(np.array([fix.users[user].aoa_error_deg for fix in fixes], float)), nan=90)


def at_most(case: str, value: float, limit: float, unit: str = "° RMS", remark: str = "") -> Result:
    return Result(
        case, f"at most {limit:g}{unit}", f"{value:.{2 if value < 0.1 else 3}g}{unit}{remark}", value <= limit
    )


def honest(case: str, errors: np.ndarray, users: list[UserEstimate]) -> Result:
    share = 100 * np.mean(np.abs(errors) <= 2 * np.array([user.aoa_std_deg for user in users]))
    return Result(case, "90 to 99 % within two deviations", f"{share:.1f} %", 90 <= share <= 99)


def paper_system(folder: Path) -> Results:
    for row, limit, slots in zip(study("paper", folder), (0.0027, 0.005, 0.001), (100, 36, 28), strict=True):
        case = f"Paper's system, 15 dB, `{row['scheme']}`, {row['slots']} slots"
        met = row["mean_error"] <= limit and row["slots"] == slots
        yield Result(case, f"mean error at most {limit}", f"{row['mean_error']:.2g}", met)
    runs = convergence(6, 300)
    median, worst = np.median([len(run) for run in runs]), max(run[-1] for run in runs)
    met = 15 <= median <= 30 and worst < 1e-3
    yield Result("Algorithm 1, 6 bits, epsilon below 1e-3", "about 25 iterations", f"median {median:.0f}", met)


def faded_users(folder: Path) -> Results:
    usual, spare, ia, ideal = study("faded", folder)
    for row in (usual, spare, ia, ideal):
        measured = f"{row['mean_error']:.4f} ({row['mean_error_low']:.4f} to {row['mean_error_high']:.4f})"
        target = "0.016 in a mean of 50 slots" if row is spare else "none set"
        met = row["mean_error"] <= 0.016 and row["slots"] <= 50
        yield Result(f"Paper's channel, 15 dB, {row['method']}", target, f"{measured} in {row['slots']:.0f} slots", met)


def phaser_study(folder: Path) -> Results:
    limits = {"ia": 0.5, "optimized": 0.35, "adaptive": 0.25}
    for row in study("phaser", folder):
        case = f"Simulated Phaser, {row['snr_db']:g} dB, `{row['scheme']}`, {row['slots']} captures"
        if row["snr_db"] == 20:
            yield at_most(case, row["aoa_rms_deg"], limits[row["scheme"]])
        else:
            share = 100 * row["silent_miss_rate"]
            measured = f"{share:.2f} % ({row['aoa_rms_deg']:.2f}° RMS, {100 * row['flagged_rate']:.1f} % flagged)"
            yield Result(case, "unflagged errors over 5° under 0.5 %", measured, share < 0.5)


def phaser_from_samples(folder: Path) -> Results:
    for scheme, limit in (("ia", 0.5), ("optimized", 0.35), ("adaptive", 0.25)):
        fixes = simulate({"scheme": scheme}, {"sources": [RANDOM]}, 15, range(5200, 5300))
        case = f"From IQ samples, 100 boards, `{scheme}`"
        yield at_most(case, rms(errors_of(fixes)), limit)
        yield honest(case, errors_of(fixes), [fix.users[0] for fix in fixes])
    for scheme in ("ia", "szo", "czo"):
        fixes = simulate({"scheme": scheme, "estimator": "trichotomy"}, {"sources": [RANDOM]}, 20)
        case = f"From IQ samples, `{scheme}` with `trichotomy`, {fixes[0].captures} captures"
        yield at_most(case, np.median(errors_of(fixes)), 2, "° median")


def bound(folder: Path) -> Results:
    for coherence in ("full", "slot"):
        rows = study(f"bound-{coherence}", folder)
        for scheme in ("optimized", "adaptive"):
            mine = [row for row in rows if row["scheme"] == scheme]
            ratios = [row["aoa_rms_deg"] / row["aoa_bound_deg"] for row in mine]
            lobes = sum(round(row["outlier_rate"] * row["trials"]) for row in mine)
            remark = f"; {lobes} of {sum(row['trials'] for row in mine)} on a wrong lobe" * bool(lobes)
            case = f"No model error, `{coherence}`, `{scheme}`, at 10, 20 and 30 dB"
            measured = ", ".join(f"{ratio:.2f}" for ratio in ratios) + remark
            yield Result(case, "RMS at most 1.1 times the bound", measured, max(ratios) <= 1.1)


def noise_alone(folder: Path) -> Results:
    for scheme in ("ia", "adaptive"):
        fixes = simulate({"scheme": scheme}, {"sources": [{"present": False}]}, 100)
        share = 100 * np.mean([not fix.has_angle for fix in fixes])
        yield Result(f"Noise alone, `{scheme}`", "no angle in at least 99 %", f"{share:.1f} %", share >= 99)


def two_paths(folder: Path) -> Results:
    for scheme in ("optimized", "adaptive"):
        direct, echo = [], []
        for side, span in ((1, [-60, 35]), (-1, [-35, 60])):
            source = RANDOM | {"reflections": [{"aoa_offset_deg": 25 * side, "gain_db": -6}]}
            fixes = simulate({"scheme": scheme, "max_slots": 8}, {"sources": [source], "within_deg": span}, 20)
            direct += list(errors_of(fixes))
            for user in (fix.users[0] for fix in fixes):
                truth = user.aoa_deg - user.aoa_error_deg + 25 * side
                echo.append(user.paths[:2][-1].aoa_deg - truth)  # a missed echo counts as 25 degrees off
        found = [error for error in echo if abs(error) < 12.5]
        measured = f"{rms(direct):.2f}° and {rms(echo):.2f}° RMS"
        if len(found) < len(echo):
            measured += f"; {len(echo) - len(found)} of {len(echo)} echoes not found, the rest {rms(found):.2f}° RMS"
        case = f"A second path 6 dB down and 25° away, `{scheme}`, 8 captures"
        yield Result(case, "both at most 1° RMS", measured, max(rms(direct), rms(echo)) <= 1)


def tracking(folder: Path) -> Results:
    for slots in (1, 2):
        scene = {"sources": [{"aoa_deg": -50, "step_deg": 1}]}
        ours, theirs = (
            simulate({"scheme": scheme, "track": True, "track_slots": slots}, scene, 200)
            for scheme in ("adaptive", "monopulse")
        )
        error, rival = rms(errors_of(ours)), rms(errors_of(theirs))
        captures = [np.mean([fix.captures for fix in fixes]) for fixes in (ours, theirs)]
        measured = f"{error:.2f}° against {rival:.2f}° RMS; {captures[0]:.2f} against {captures[1]:.2f} captures"
        case = f"A source moving 1° an update, `track_slots: {slots}`"
        yield Result(case, "at most 0.5° RMS, no worse than monopulse", measured, error <= min(0.5, rival))


def two_sources(folder: Path) -> Results:
    sources = [{"driver": "external", "frequency_hz": hz} for hz in (10.4075e9, 10.4115e9)]
    for weaker_db, levels in ((20, (20, 0)), (10, (10, -10))):
        scene = {"sources": [RANDOM | {"gain_db": level} for level in levels]}
        fixes = simulate({}, scene, 30, transmitters=sources)
        strong, weak = rms(errors_of(fixes, 0)), rms(errors_of(fixes, 1))
        case = f"Two sources 20 dB apart, the weaker at {weaker_db} dB"
        yield Result(case, "each at most 1° RMS", f"{strong:.2f}° and {weak:.2f}° RMS", max(strong, weak) <= 1)


@contextmanager
def calibrated_emulator(folder: Path, seed: int, transmitter: dict) -> Iterator[tuple[Emulator, dict]]:
    """Yield an uneven board that `calibrate` has measured through libiio, and its bench."""
    scene = {"seed": seed, "sources": [{"aoa_deg": 0, "aod_deg": 0, "level_scatter_db": 0.4}]}
    sim = {"receiver": {"driver": "sim", "board": "uneven"}, "transmitters": [transmitter], "scene": scene}
    with Emulator(simulated_world(bench_from(sim))) as emulator:
        bench = emulator.bench()
        calibrate(bench, folder / "rx.yaml", angles_deg=[0])
        bench["receiver"]["calibration"] = folder / "rx.yaml"
        if transmitter["driver"] != "external":
            calibrate(bench, folder / "tx.yaml", angles_deg=[0], transmitter=1)
            bench["transmitters"][0]["calibration"] = folder / "tx.yaml"
        yield emulator, bench


def over_libiio(emulator: Emulator, bench: dict, experiment: dict, count: int) -> list[tuple]:
    """Return the estimate, both errors and the IIO commands of each of some fixes at random angles."""
    rows, rng = [], np.random.default_rng(emulator.scene.world.scene.seed)
    with Session(experiment, bench=bench) as session:
        session.measure()
        for aoa_deg, aod_deg in rng.uniform(-1, 1, (count, 2)) * (60, 45):
            emulator.place(aoa_deg, aod_deg)
            before, user = emulator.commands, session.measure().users[0]
            aod_error = np.nan if user.aod_deg is None else user.aod_deg - aod_deg
            rows.append((user, user.aoa_deg - aoa_deg, aod_error, emulator.commands - before))
    return rows


def phase_error_deg(found: Calibration, emulator: Emulator) -> float:
    """Return the RMS phase error that a calibration leaves in the emulator's true elements."""
    board = emulator.scene.board
    true = board.elements[0] * np.repeat(board.channels(found.gain_db), 4)
    left = true * np.exp(-1j * np.radians(found.model(board.array, "").phase_deg))
    return rms(np.angle(left * left.sum().conj(), deg=True))


def emulated_receiver(folder: Path) -> Results:
    captures, residuals, runs = [], [], {}
    experiments = {scheme: {"scheme": scheme, "estimator": "trichotomy"} for scheme in ("ia", "szo", "czo")}
    for seed in SEEDS:
        with calibrated_emulator(folder, seed, {"driver": "external", "frequency_hz": "search"}) as (emulator, bench):
            found = read_calibration(folder / "rx.yaml")
            captures.append(found.quality.captures)
            residuals.append(phase_error_deg(found, emulator))
            for name, experiment in (experiments | {"ml": {"scheme": "ia"}, "default": {}}).items():
                runs.setdefault(name, []).extend(
                    over_libiio(emulator, bench, experiment, 6 if name in experiments else 20)
                )
            bench["receiver"]["beam_ram"] = True
            runs.setdefault("ram", []).extend(over_libiio(emulator, bench, {"scheme": "ia"}, 2))
    yield at_most("Emulator: calibration, source search included, worst of 10 boards", max(captures), 200, " captures")
    yield at_most("Emulator: calibration against the true elements, worst board", max(residuals), 2)
    for name, label in (("ml", "`ia` with `ml`"), ("default", "`adaptive`")):
        users, errors, _, _ = zip(*runs[name], strict=True)
        yield at_most(f"Emulator: {label}, 4 captures", rms(errors), 0.5)
        yield honest(f"Emulator: {label}, 4 captures", np.array(errors), users)
    for scheme in experiments:
        median = np.median([abs(row[1]) for row in runs[scheme]])
        yield at_most(f"Emulator: `{scheme}` with `trichotomy`", median, 2, "° median")
    for name, label, limit in (("ml", "", 44), ("ram", ", beam RAM", 28)):
        yield at_most(f"Emulator: a four-slot `ia` fix{label}", max(row[3] for row in runs[name]), limit, " commands")


def calibration_cost(folder: Path) -> Results:
    captures, residuals = [], []
    for seed in range(5200, 5260):
        with calibrated_emulator(folder, seed, {"driver": "external", "frequency_hz": 10.41e9}) as (emulator, _):
            found = read_calibration(folder / "rx.yaml")
            captures.append(found.quality.captures)
            residuals.append(phase_error_deg(found, emulator))
    case, remark = "Emulator: calibration at a known frequency, 60 boards", f"; {rms(residuals):.2f}° RMS"
    yield at_most(case, np.median(captures), 100, " captures", remark)


# Each one's keys, its experiment, and the limits on its arrival and departure errors.
TRANSMITTERS = {
    "`phaser-out`": ({"driver": "phaser-out"}, {}, (0.5, 2)),
    "`adar1000`, `ia`, T1 = T2 = 4": ({"driver": "sim", "board": "uneven"}, {"scheme": "ia", "t1": 4, "t2": 4}, (1, 1)),
}


def emulated_transmitter(folder: Path, name: str, boards: int = 5) -> Results:
    (transmitter, experiment, limits), rows = TRANSMITTERS[name], []
    for seed in SEEDS[:boards]:
        with calibrated_emulator(folder, seed, transmitter) as (emulator, bench):
            rows += over_libiio(emulator, bench, experiment, 16)
    for column, end, limit in zip((1, 2), ("arrival", "departure"), limits, strict=True):
        yield at_most(f"Emulator: {name}, {end}", rms([row[column] for row in rows]), limit)


def emulated_transmitters(folder: Path) -> Results:
    for name in TRANSMITTERS:
        yield from emulated_transmitter(folder, name)


SIMULATED = [paper_system, phaser_study, phaser_from_samples, bound, noise_alone, two_paths, tracking, two_sources]
EMULATED = [emulated_receiver, emulated_transmitters]

if __name__ == "__main__":
    run_all([*SIMULATED, faded_users, *EMULATED, calibration_cost])
