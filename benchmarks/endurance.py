"""Long runs on a simulated Phaser: one fault at a time, and then all of them in any order while the source moves."""

import gc
import logging
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harness import Result, run_all
from phaser_sim.scene import Scene
from phaser_sim.settings import Fade
from phaser_testbed import UserEstimate
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.run import Run

SEEDS = range(25_400, 25_410)
BENCHES = {
    "an HB100": {},
    "a transmitter of ours": {"transmitters": [{"driver": "sim", "clock": "shared"}]},
    "an HB100 in a room": {"scene": {"room": "ordinary"}},
}
FIXES_BETWEEN_EVENTS = 100  # on average
FIXES_WITH_DROPOUTS = 200
LASTING = {
    "off": (5, 30),
    "fade": (5, 100),
    "gaps": (20, 200),
    "drift": (100, 600),
    "wander": (100, 400),
    "step": (1, 1),
}
"""Each kind of event, and the fewest and the most fixes that it lasts."""


def opened(seed: int, source: dict, scene: dict | None = None, **bench: object) -> Run:
    return Run(
        bench_from({"scene": {"seed": seed, "sources": [source], **(scene or {})}, **bench}), experiment_from(None)
    )


def fixes(run: Run, count: int) -> list[UserEstimate]:
    return [run.measure().fix.users[0] for _ in range(count)]


def is_off(user: UserEstimate) -> bool:
    return user.aoa_deg is not None and abs(user.aoa_error_deg) > 3 * user.aoa_std_deg


def is_a_silent_miss(user: UserEstimate) -> bool:
    return is_off(user) and not user.flags


def is_sound(user: UserEstimate) -> bool:
    """A step between the channels stays flagged, but must have been corrected."""
    return user.aoa_deg is not None and not is_off(user) and set(user.flags) <= {"channel_step", "uncalibrated"}


def share_at_most(case: str, hits: list[bool], limit: float) -> Result:
    measured = f"{100 * np.mean(hits):.2f} % of {len(hits)}"
    return Result(case, f"at most {100 * limit:g} %", measured, np.mean(hits) <= limit)


def warming_up(_: Path, seeds: range = SEEDS) -> Iterator[Result]:
    by_board = []
    for seed in seeds:
        run = opened(seed, {}, receiver={"driver": "sim", "impairments": {"channel_drift_deg": 30 / 600 / 4}})
        by_board.append([is_a_silent_miss(user) for user in fixes(run, 600)])
    case = (
        f"30° of drift in 600 fixes: silent misses (the worst board has {100 * np.mean(by_board, axis=1).max():.1f} %)"
    )
    yield share_at_most(case, np.ravel(by_board).tolist(), 0.02)


def dropouts(_: Path, seeds: range = SEEDS) -> Iterator[Result]:
    for clock in ("shared", "free"):
        runs = (opened(seed, {"duty": 0.8}, transmitters=[{"driver": "sim", "clock": clock}]) for seed in seeds)
        users = [user for run in runs for user in fixes(run, FIXES_WITH_DROPOUTS)]
        wrong = [not user.flags and abs(user.aoa_error_deg) > 5 for user in users]
        yield share_at_most(f"Our transmitter drops out, `clock: {clock}`: over 5° off with no flag", wrong, 0.01)


class Event(NamedTuple):
    kind: str
    first: int
    last: int
    size: float
    """From -1 to 1."""


def draw_events(count: int, rng: np.random.Generator) -> list[Event]:
    """Events overlap freely. One in two runs also starts with its source off."""
    events = [Event("off", -1, int(rng.integers(30)), 0)] * int(rng.integers(2))
    for first in np.sort(rng.integers(count, size=count // FIXES_BETWEEN_EVENTS)).tolist():
        kind = str(rng.choice(list(LASTING)))
        events.append(
            Event(kind, first, first + int(rng.integers(*LASTING[kind], endpoint=True)) - 1, rng.uniform(-1, 1))
        )
    return events


def befall(scene: Scene, events: list[Event], fix: int) -> None:
    """Put the scene as the events have it at that fix. Slow changes go by the fix, which stands for time."""
    now = [event for event in events if event.first <= fix <= event.last]
    kinds, (emitter,) = {event.kind for event in now}, scene.emitters
    gain_db = -200 if "off" in kinds else -15 if "fade" in kinds else 0
    changes = {"duty": 0.7 if "gaps" in kinds else 1, "fades": (Fade(captures=sys.maxsize, gain_db=gain_db),)}
    scene.sources[0] = scene.sources[0].model_copy(update=changes)
    for event in now:
        if event.kind == "drift":
            scene.board.drifted_deg += 0.05 * np.sign(event.size)
        if event.kind == "step":
            scene.board.drifted_deg += 30 * np.sign(event.size) + 150 * event.size
        if event.kind == "wander" and emitter.carrier_hz:
            emitter.carrier_hz += 40e3 * event.size


class Endured(NamedTuple):
    silent: list[bool]
    delays: dict[str, list[int]]
    """For each event, the fixes from its end to the first three in a row that are sound."""
    growth: int
    """Of the interpreter's memory blocks, over the last half."""


def endure(seed: int, count: int, bench: dict) -> Endured:
    events = draw_events(count, np.random.default_rng(seed))
    starts_off = [{"captures": sys.maxsize}] * (events[0].first < 0)
    run = opened(seed, {"step_deg": 0.5, "fades": starts_off}, **bench)
    silent, sound, blocks = np.zeros(count, bool), np.zeros(count, bool), []
    for fix in range(count):
        befall(run.radios.simulation, events, fix)
        (user,) = fixes(run, 1)
        silent[fix], sound[fix] = is_a_silent_miss(user), is_sound(user)
        if fix in (count // 2, count - 1):
            gc.collect()
            blocks.append(sys.getallocatedblocks())

    audible = np.ones(count, bool)  # fixes that another event leaves with no source, or a faint one, are not counted
    for event in events:
        audible[max(event.first, 0) : event.last + 1] &= event.kind not in ("off", "fade")
    delays = defaultdict(list)
    for event in events:
        later = sound[event.last + 1 :][audible[event.last + 1 :]]
        if len(later) > 50:
            three_sound = later[:-2] & later[1:-1] & later[2:]
            delays[event.kind].append(int(three_sound.argmax()) if three_sound.any() else len(later))
    return Endured(silent.tolist(), delays, blocks[1] - blocks[0])


def verdicts(name: str, runs: list[Endured]) -> Iterator[Result]:
    yield share_at_most(f"With {name}: silent misses", [miss for run in runs for miss in run.silent], 0.01)
    delays = {kind: [delay for run in runs for delay in run.delays[kind]] for kind in LASTING}
    every = np.concatenate(list(delays.values()))
    longest = ", ".join(f"{kind} {max(mine)}" for kind, mine in delays.items() if mine)
    measured = f"{np.sum(every <= 20)} of {len(every)} events; the longest: {longest}"
    yield Result(f"With {name}: recovery", "each within 20 fixes", measured, bool(every.max() <= 20))
    growth, half = max(run.growth for run in runs), len(runs[0].silent) // 2
    measured = f"at most {growth} more blocks after the last {half} fixes"
    yield Result(f"With {name}: memory", "flat: under one block in five fixes", measured, growth < half / 5)


def endurance(_: Path) -> Iterator[Result]:
    yield from verdicts("an HB100", [endure(seed, 5000, BENCHES["an HB100"]) for seed in SEEDS[:4]])


def endurance_elsewhere(_: Path) -> Iterator[Result]:
    for name in list(BENCHES)[1:]:
        yield from verdicts(name, [endure(seed, 2500, BENCHES[name]) for seed in SEEDS[:2]])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_all([warming_up, dropouts, endurance, endurance_elsewhere])
