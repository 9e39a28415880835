"""The check of the channels before a run: its misses, its false alarms and its cost."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from harness import Result, run_all
from phaser_testbed import UserEstimate
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.run import Run

STARTS, FIRST_SEED = 200, 14_000
ROOMS = {"the default scene": None, "an ordinary room": "ordinary"}


def start(seed: int, room: str | None, step_deg: float = 0) -> Run:
    """Each seed has a board, a room and an angle of its own. Every second one has the usual 20 degrees."""
    aoa_deg = 20 if seed % 2 else float(np.random.default_rng(seed).uniform(-55, 55))
    scene: dict[str, Any] = {"seed": seed, "room": room, "sources": [{"aoa_deg": aoa_deg}]}
    receiver = {"driver": "sim", "impairments": {"channel_phase_deg": step_deg}}
    return Run(bench_from({"receiver": receiver, "scene": scene}), experiment_from(None))


def first_fix(seed: int, room: str | None, step_deg: float = 0) -> UserEstimate:
    return start(seed, room, step_deg).measure().fix.users[0]


def is_a_silent_miss(user: UserEstimate) -> bool:
    return not user.flags and abs(user.aoa_error_deg) > 3 * user.aoa_std_deg


def false_alarms(_: Path) -> Iterator[Result]:
    for (name, room), limit in zip(ROOMS.items(), (0.01, 0.03), strict=True):
        alarms = sum("channel_step" in first_fix(FIRST_SEED + n, room).flags for n in range(STARTS))
        target = f"at most {limit:.0%} of {STARTS} starts"
        yield Result(f"False alarms in {name}", target, f"{alarms} of {STARTS}", alarms <= limit * STARTS)


def steps(_: Path) -> Iterator[Result]:
    for (name, room), least_deg in zip(ROOMS.items(), (25, 60), strict=True):
        for sizes_deg in ((least_deg, least_deg), (least_deg, 180), (5, least_deg)):
            rng = np.random.default_rng(FIRST_SEED)
            steps_deg = rng.uniform(*sizes_deg, STARTS) * rng.choice([-1, 1], STARTS)
            users = [first_fix(FIRST_SEED + n, room, float(step)) for n, step in enumerate(steps_deg)]
            named, missed = sum("channel_step" in user.flags for user in users), sum(map(is_a_silent_miss, users))
            covered = np.mean([abs(user.aoa_error_deg) <= 2 * user.aoa_std_deg for user in users])
            promised = sizes_deg[0] >= least_deg
            yield Result(
                f"Steps of {' to '.join(map(str, dict.fromkeys(sizes_deg)))}° in {name}",
                "no silent miss" if promised else "none set",
                f"{missed} silent misses in {STARTS}; {named} named; {covered:.0%} within two deviations",
                not (promised and missed),
            )


def captures(_: Path) -> Iterator[Result]:
    """Without the checks a simulated start takes 13 captures: 8 probes, 3 to map spurs and 2 for the cables."""
    for name, room in ROOMS.items():
        runs = [start(FIRST_SEED + n, room) for n in range(40)]
        at_start = [run.front.captures for run in runs]
        in_fixes = sum(run.measure().fix.captures for run in runs for _ in range(100))
        further = sum(run.front.captures for run in runs) - sum(at_start) - in_fixes
        yield Result(
            f"Captures added to a start in {name}",
            "at most 16",
            f"{min(at_start) - 13} to {max(at_start) - 13}",
            max(at_start) <= 13 + 16,
        )
        yield Result(f"Captures added to 4,000 fixes in {name}", "none", str(further), further == 0)


def in_a_long_run(_: Path) -> Iterator[Result]:
    for (name, room), step_deg in zip(ROOMS.items(), (30, 60), strict=True):
        delays = []
        for seed in range(FIRST_SEED, FIRST_SEED + 40):
            run = start(seed, room)
            for _ in range(20):
                run.measure()
            board = run.radios.simulation.board
            board.errors = board.errors.model_copy(update={"channel_phase_deg": step_deg})
            flags = (run.measure().fix.users[0].flags for _ in range(100))
            delays.append(next((n for n, each in enumerate(flags) if "channel_step" in each), 100))
        measured = f"median {np.median(delays):g} fixes; {sum(delay < 100 for delay in delays)} of 40 within 100"
        yield Result(f"A step of {step_deg}° in mid-run is named, in {name}", "none set", measured, True)


def gaps(_: Path) -> Iterator[Result]:
    noticed, users = 0, []
    for seed in range(FIRST_SEED, FIRST_SEED + STARTS):
        run = Run(bench_from({"scene": {"seed": seed, "sources": [{"duty": 0.5}]}}), experiment_from(None))
        noticed += run.front.patient
        users += [run.measure().fix.users[0] for _ in range(5)]
    measured = f"noticed in {noticed} of {STARTS} starts; {sum(map(is_a_silent_miss, users))} silent misses"
    yield Result("A source on in half the captures, first 5 fixes of each start", "none set", measured, True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_all([false_alarms, steps, captures, in_a_long_run, gaps])
