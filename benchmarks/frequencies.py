"""One angle from four frequencies, against one frequency with as many captures.

python benchmarks/frequencies.py [CASE ...]
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from accuracy import RANDOM, simulate
from error_bars import Honesty
from harness import DATA, Result, run_all, timed_in_turn
from phaser_sim.world import Trials
from phaser_testbed import Session, estimate
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world
from plain_fit import along_a_row_deg

FREQUENCIES_HZ = [10.0e9, 10.15e9, 10.3e9, 10.45e9]
SEEDS = range(27_100, 27_220)


def side_by_side(case: str, one: Honesty, four: Honesty, most: float | None, least: float, greatest: float) -> Result:
    ratio = four.median_deg / one.median_deg
    measured = f"{four.median_deg:.2f}° against {one.median_deg:.2f}°, {ratio:.2f} times; {four}; "
    measured += f"deviation {four.median_std_deg:.2f}° against {one.median_std_deg:.2f}°"
    met = ratio <= (most or 1) and least <= four.coverage <= greatest and four.median_std_deg < one.median_std_deg
    return Result(case, f"at most {most or 1} times, {least} to {greatest} %, narrower", measured, met)


def rooms(_: Path, seeds: range = SEEDS) -> Iterator[Result]:
    """The one frequency is each of the four in turn. Captures that wait for the LO or check the phase count."""
    for room, most in (("ordinary", 0.8), ("cluttered", None)):
        scene, out = {"room": room, "sources": [RANDOM]}, {"driver": "phaser-out"}
        four = simulate({}, scene, 5, seeds, transmitters=[out | {"frequencies_hz": FREQUENCIES_HZ}])
        captures, one = round(np.mean([fix.captures for fix in four])), []
        for index, hz in enumerate(FREQUENCIES_HZ):
            one += simulate(
                {"max_slots": captures - 1}, scene, 5, seeds[index::4], transmitters=[out | {"frequency_hz": hz}]
            )
        found = (Honesty.of([fix.users[0] for fix in fixes]) for fixes in (one, four))
        yield side_by_side(f"Room `{room}`, {captures} captures", *found, most, 90, 98)


def what_is_possible(_: Path) -> Iterator[Result]:
    """Plain correlation on the noiseless field at the elements, with the frequencies' powers added."""
    sines = np.linspace(-0.9, 0.9, 3601)
    for room in ("ordinary", "cluttered"):
        transmitter = {"driver": "sim", "elements": 1, "frequencies_hz": FREQUENCIES_HZ}
        world = simulated_world(bench_from({"transmitters": [transmitter], "scene": {"room": room}}))
        trials, powers = Trials(world, 2000, (27,)), []
        for hz in FREQUENCIES_HZ:
            field = (
                trials.rays(hz)[0].field(np.ones((1, 1, 1)))[:, 0] * trials.board.elements * trials.board.change_at(hz)
            )
            powers.append(np.abs(field @ Aperture(8, 0.014 * hz / 299_792_458).vectors(sines).conj().T) ** 2)
        found_deg = np.degrees(np.arcsin(sines[np.argmax([powers[0], sum(powers)], axis=2)]))
        one, four = np.median(np.abs(found_deg - trials.paths[0].aoa_deg[:, 0]), axis=1)
        yield Result(
            f"Room `{room}`, no noise", "none set", f"{four:.2f}° against {one:.2f}°, {four / one:.2f} times", True
        )


def bluetooth_rows(folder: Path, channels: np.ndarray) -> Honesty:
    """Each of the sets of channels is a file. One channel has a quarter of the noise, as from four captures."""
    rooms, users = np.load(DATA / "ble-rooms/channels.npz"), []
    for chosen in channels:
        rows = rooms["h"][:, chosen].swapaxes(1, 2).reshape(-1, len(chosen), 4)
        rows = rows / np.sqrt(np.mean(np.abs(rows) ** 2, axis=2, keepdims=True))
        noise = 1e-3 * len(chosen) / 4
        rows = (
            rows + np.random.default_rng(0).standard_normal((*rows.shape, 2)).view(complex)[..., 0] * (noise / 2) ** 0.5
        )
        keys = {"frequencies_hz": rooms["frequencies_hz"][chosen], "spacing_m": rooms["spacing_m"], "noise": noise}
        np.savez(folder / "m.npz", W=np.eye(4), R=rows, truth_deg=np.repeat(along_a_row_deg(rooms), 4), **keys)
        users += [fix.users[0] for fix in estimate(folder / "m.npz")]
    return Honesty.of(users)


def bluetooth(folder: Path) -> Iterator[Result]:
    one = bluetooth_rows(folder, np.arange(37)[:, None])
    four = bluetooth_rows(folder, np.arange(7)[:, None] + [0, 10, 20, 30])
    yield side_by_side("Bluetooth rows, channels 20 MHz apart", one, four, 0.7, 88, 100)


def computing(_: Path) -> Iterator[Result]:
    benches = [
        {"transmitters": [{"driver": "phaser-out", "frequencies_hz": np.linspace(10e9, 10.45e9, n).tolist()}]}
        for n in (1, 4, 16)
    ]
    sessions = [Session(bench=bench) for bench in benches]
    one, four, many = timed_in_turn([partial(Session.measure, session) for session in sessions], 40)
    measured = f"{four / one:.1f} and {many / one:.1f} times"
    yield Result(
        "A simulated fix at 4 and 16 frequencies, over one",
        "at most 4 and 16",
        measured,
        max(four / 4, many / 16) <= one,
    )


if __name__ == "__main__":
    run_all([rooms, what_is_possible, *[bluetooth] * DATA.exists(), computing])
