"""Speed and memory against their targets. Every ratio is measured within this one run.

python benchmarks/speed.py [CASE ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # both sides of every ratio get one core

import json
import runpy
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import yaml

from harness import DATA, ROOT, TESTBED, Result, cost, rms, run_all, serving, timed, timed_in_turn
from phaser_sim.world import Trials
from phaser_testbed import Session, export
from phaser_testbed import estimate as estimate_file
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import Readings
from phaser_testbed.estimation.registry import estimate
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.loop import observe
from phaser_testbed.run.run import Run
from phaser_testbed.tools.study.spec import Study, points_of


def save(path: Path, content: object) -> Path:
    path.write_text(yaml.safe_dump(content))
    return path


def taken_as_calibrated(bench: Path) -> dict:
    given, flat = yaml.safe_load(bench.read_text()), {"gain_db": 0, "phase_deg": 0}
    calibration = save(bench.with_name("c.yaml"), {"elements": [flat] * 8, "channels": [flat] * 2})
    given["receiver"]["calibration"] = str(calibration)
    return given


def exhaustive(folder: Path) -> Iterator[Result]:
    study = Study.model_validate({"los_gain": "unit", "methods": [{"scheme": "ia", "t1": 5, "t2": 5}]})
    (point,) = points_of(study)
    trials = Trials(point.world, 500, (7,))
    seen = observe(point.scheme.run(500), lambda slots: Readings(slots, *trials.read(slots.rx, slots.tx, slots.feeds)))
    pilots = seen.of_user(point.model, 0)
    grid = -1 + 2 * np.arange(1024) / 1024
    a = pilots.w[0, ::5].reshape(20, 64) @ Aperture(64).vectors(grid).T
    b = Aperture(16).vectors(grid).conj() @ pilots.f[0, :5].T
    left, right = (a / np.linalg.norm(a, axis=0)).conj().T, (b / np.linalg.norm(b, axis=1, keepdims=True)).conj().T
    readings = pilots.r.reshape(500, 5, 5, 4).swapaxes(2, 3).reshape(500, 20, 5)

    left, right, readings = (each.astype(np.complex64) for each in (left, right, readings))

    def search(some: np.ndarray) -> list[int]:
        """In single precision, as our own search is. A batch of whole grids would not fit the processor's cache."""
        return [np.abs(left @ product).argmax() for product in some @ right]

    one = pilots.take(np.arange(500) == 0)
    works = [
        lambda: search(readings[:50]),
        lambda: estimate(pilots),
        lambda: search(readings[:1]),
        lambda: estimate(one),
    ]
    theirs, ours, theirs_once, ours_once = timed_in_turn(works, 15)
    theirs, best, found = 10 * theirs, search(readings), estimate(pilots)
    truth = np.sin(np.radians([trials.paths[0].aoa_deg[:, 0], trials.paths[0].aod_deg[:, 0]]))
    errors = [
        np.hypot(*((np.array(sines) - truth + 1) % 2 - 1)).mean()
        for sines in ([found.arrival.sine[:, 0], found.departure.sine[:, 0]], grid[np.array(np.divmod(best, 1024))])
    ]
    measured = f"{theirs / ours:.1f} times ({ours / 500 * 1e6:.0f} µs); error {errors[0]:.4f} against {errors[1]:.4f}"
    met = theirs / ours >= 50 and errors[0] <= errors[1]
    yield Result("`ml` against an exhaustive K x K search", "50 times faster, no larger error", measured, met)
    measured = f"{theirs_once / ours_once:.2f} times as fast ({ours_once * 1e3:.1f} ms)"
    yield Result("The same for one trial", "none set", measured, True)


def music(folder: Path) -> Iterator[Result]:
    """All read the same file of snapshots from a digital array. The libraries get their grid for free."""
    from doa_py.algorithm import music as doa_py
    from doa_py.arrays import UniformLinearArray
    from pyargus import directionEstimation as argus

    rng, spacing, grid = np.random.default_rng(1), 0.014 * 10.4e9 / 3e8, np.arange(-60, 60, 0.1)
    angles_deg = rng.uniform(-55, 55, 100)
    waves = np.exp(-2j * np.pi * spacing * np.sin(np.radians(angles_deg))[:, None, None] * np.arange(8)[:, None])
    noise = rng.standard_normal((100, 8, 64, 2)).view(complex)[..., 0] / np.sqrt(2)
    snapshots = 10 ** (10 / 20) * waves * np.exp(2j * np.pi * rng.random((100, 1, 64))) + noise
    array, vectors = UniformLinearArray(8, 0.014), argus.gen_ula_scanning_vectors(np.arange(8) * spacing, grid + 90)

    files = [folder / f"{trial}.npz" for trial in range(100)]
    for file, x in zip(files, snapshots, strict=True):
        np.savez(file, X=x, rx_spacing_wavelengths=spacing)

    def argus_spectrum(x: np.ndarray) -> np.ndarray:
        return argus.DOA_MUSIC(argus.corr_matrix_estimate(x.T, imp="fast"), vectors, 1)

    finders = {
        "ours": lambda file: next(estimate_file(file)).users[0].aoa_deg,
        "doa-py": lambda file: grid[doa_py(np.load(file)["X"], 1, array, 10.4e9, grid).argmax()],
        "pyargus": lambda file: grid[argus_spectrum(np.load(file)["X"]).argmax()],
    }
    with warnings.catch_warnings(action="ignore"):
        errors = [rms([find(file) for file in files] - angles_deg) for find in finders.values()]
        times = timed_in_turn([partial(find, files[0]) for find in finders.values()], 100)
    for library, seconds, error in list(zip(finders, times, errors, strict=True))[1:]:
        measured = f"{seconds / times[0]:.2g} times as fast ({times[0] * 1e3:.1f} ms against {seconds * 1e3:.1f} ms); "
        measured += f"{errors[0]:.3f}° against {error:.3f}° RMS"
        yield Result(f"8 x 64 snapshots at 10 dB against MUSIC in `{library}`", "faster", measured, times[0] < seconds)

    np.savez(many := folder / "many.npz", X=np.tile(snapshots, (10, 1, 1)), rx_spacing_wavelengths=spacing)
    works = [lambda: list(estimate_file(many)), lambda: [doa_py(x, 1, array, 10.4e9, grid) for x in np.load(many)["X"]]]
    ours, theirs = timed_in_turn(works, 5)
    measured = f"{theirs / ours:.2f} times as fast ({ours:.2f} s against {theirs:.2f} s)"
    yield Result("One file of 1,000 such trials against `doa-py`", "level", measured, ours <= theirs)


def against_a_sweep(folder: Path) -> Iterator[Result]:
    """The sweep has no calibration step, so both run on a board that is already calibrated."""
    script, bench, angles = (
        runpy.run_path(str(ROOT / "examples/adi_sweep.py")),
        folder / "b.yaml",
        np.linspace(-57, 57, 20),
    )
    with serving("emulate", "--bench", "phaser", "--out", bench) as (_, move):
        given = taken_as_calibrated(bench)

        def trial(measure) -> tuple[float, float]:
            times, found = [], []
            for angle in angles:
                move(angle)
                times.append(timed(lambda: found.append(measure())))
            return float(np.median(times)), rms(found - angles)

        ours = {}
        for scheme in ("ia", "adaptive"):
            with Session({"scheme": scheme}, bench=given) as session:
                ours[scheme] = trial(lambda: session.measure().users[0].aoa_deg)
        radios = script["connect"](given["receiver"]["phaser_uri"], given["receiver"]["sdr_uri"])
        seconds, error = trial(lambda: script["sweep"](*radios))
        radios[1].rx_destroy_buffer()
    for scheme, (our_seconds, our_error) in ours.items():
        measured = f"{seconds / our_seconds:.0f} times; {our_error:.2f}° against {error:.2f}° RMS"
        met = seconds / our_seconds >= 25 and our_error < error
        yield Result(f"`{scheme}` against a 162-beam pyadi-iio sweep", "25 times faster, smaller error", measured, met)


def timing_captures(receiver) -> list[float]:
    """Return a list that gets the seconds of each of the receiver's capture calls."""
    real, waits = receiver.capture, []

    def capture(states):
        start = time.perf_counter()
        captures = real(states)
        waits.append(time.perf_counter() - start)
        return captures

    receiver.capture = capture
    return waits


def computing(folder: Path) -> Iterator[Result]:
    with serving("emulate", "--bench", "phaser", "--out", folder / "b.yaml"):
        given = taken_as_calibrated(folder / "b.yaml")
        for scheme in ("adaptive", "optimized"):
            with Run(bench_from(given), experiment_from({"scheme": scheme})) as run:
                waits = timing_captures(run.front.receiver)
                total = timed(lambda: [run.measure() for _ in range(400)])
            share = (total - sum(waits)) / sum(waits)
            measured = f"{share:.2f} ({(total - sum(waits)) / 0.4:.1f} ms against {sum(waits) / 0.4:.1f} ms)"
            yield Result(f"Computing against IIO time, `{scheme}`", "at most 0.25", measured, share <= 0.25)


def reading(folder: Path) -> Iterator[Result]:
    weights = np.exp(2j * np.pi * np.random.default_rng(0).random((1000, 8)))
    with (
        serving("emulate", "--bench", "phaser", "--out", folder / "emulated.yaml"),
        Session(bench=folder / "emulated.yaml") as session,
    ):
        waits = timing_captures(session._run.front.receiver)
        total = sum(timed(lambda: session.read(weights)) for _ in range(3))
    ratio = total / sum(waits)
    yield Result("`session.read` of 1,000 beams against their IIO time", "at most 1.2", f"{ratio:.2f}", ratio <= 1.2)


def through_a_node(folder: Path) -> Iterator[Result]:
    local, node = folder / "local.yaml", folder / "node.yaml"
    with (
        serving("emulate", "--bench", "phaser", "--out", local),
        serving("emulate", "--bench", "phaser", "--out", node),
        serving("node", "--bench", node, "--bind", "tcp://127.0.0.1:0") as (line, _),
    ):
        remote = yaml.safe_load(node.read_text()) | {"receiver": {"driver": "remote", "address": line.split()[2]}}
        for scheme in ("ia", "adaptive"):
            with Session({"scheme": scheme}, bench=local) as near, Session({"scheme": scheme}, bench=remote) as far:
                times = timed_in_turn([near.measure, far.measure], 300)
            ratio = times[1] / times[0]
            yield Result(
                f"A fix through a node against a local one, `{scheme}`", "at most 1.3", f"{ratio:.2f}", ratio <= 1.3
            )


def real_data(folder: Path) -> Iterator[Result]:
    seconds, megabytes = cost("estimate", DATA / "mmrapid/measurements.npz")
    met = seconds < 5 and megabytes < 500
    yield Result("mmRAPID, 1,722 trials", "under 5 s and 500 MB", f"{seconds:.1f} s, {megabytes:.0f} MB", met)


def exporting(folder: Path) -> Iterator[Result]:
    angles = list(range(-60, 61))
    formats = ("c", "spi", "bin", "mem", "coe", "csv", "json", "phasetable")
    seconds = max(timed(lambda f=name: export(format=f, out=folder / "t", angles_deg=angles)) for name in formats)
    yield Result("Exporting 121 positions, slowest format", "under 1 s", f"{seconds:.2f} s", seconds < 1)


def large_board(folder: Path) -> Iterator[Result]:
    board = save(folder / "b.yaml", {"receiver": {"driver": "array", "rows": 32, "columns": 32, "spacing_m": 0.0135}})
    grids = [
        {"angles_deg": np.linspace(-50, 50, count), "elevations_deg": np.linspace(-50, 50, 32)} for count in (32, 320)
    ]
    options = ["--angles", "-46.5:46.5:3", "--elevations", "-46.5:46.5:3", "--format", "bin", "--out", folder / "t"]
    seconds, megabytes = cost("export", "--bench", board, *options)
    measured = f"{megabytes:.0f} MB, {seconds:.1f} s"
    yield Result("Exporting 1,024 elements x 1,024 beams as `bin`", "under 1 GB", measured, megabytes < 1000)
    few, many = timed_in_turn(
        [partial(export, bench=board, format="bin", out=folder / "t", **grid) for grid in grids], 5
    )
    measured = f"{many / few:.1f} times ({many:.1f} s)"
    yield Result("Ten times the beams, without the start-up", "at most 12 times as long", measured, many <= 12 * few)


def long_tables(folder: Path) -> Iterator[Result]:
    table = folder / "long.csv"
    written, _ = cost("export", "--angles", "-60:59.97:0.0293", "--format", "csv", "--out", table)
    ratio = cost("inspect", table)[0] / written
    yield Result("`inspect` of a 4,095-angle CSV against its export", "under 5", f"{ratio:.1f}", ratio < 5)
    table.write_text(("1,0.5," * 7 + "1,0.5\n") * 800_000)
    seconds, megabytes = cost("export", "--weights", table, "--format", "csv", "--out", folder / "t", status=2)
    measured = f"{seconds:.1f} s, {megabytes:.0f} MB"
    yield Result("Refusing a table of 800,000 rows", "2 s and 200 MB", measured, seconds < 2 and megabytes < 200)


def more_antennas(folder: Path) -> Iterator[Result]:
    results = []
    for factor in (1, 10):
        bench = {
            "receiver": {"driver": "sim", "preset": "paper", "elements": 64 * factor},
            "transmitters": [{"driver": "sim", "elements": 16 * factor}] * 4,
        }
        method = {"scheme": "ia", "t1": 5, "t2": 5, "max_paths": 1}
        study = {"preset": save(folder / "b.yaml", bench).name, "methods": [method], "trials": 1000}
        results.append(cost("study", save(folder / "s.yaml", study), "--workers", 1))
    (small, _), (large, megabytes) = results
    measured = f"{megabytes:.0f} MB; {large / small:.0f} times as long ({large:.0f} s)"
    met = megabytes < 1000 and large <= 12 * small
    yield Result("Ten times the antennas at both ends, 1,000 trials", "under 1 GB, at most 12 times", measured, met)


def start_up(folder: Path) -> Iterator[Result]:
    commands = ([*TESTBED, "--help"], [sys.executable, "-c", "import numpy"])
    ours, numpy = (timed(lambda c=c: subprocess.run(c, capture_output=True, check=True), 15) for c in commands)
    yield Result("`testbed --help` against `import numpy`", "at most 3", f"{ours / numpy:.1f}", ours <= 3 * numpy)


def first_run(folder: Path) -> Iterator[Result]:
    def run(cache: Path) -> None:
        environment = os.environ | {"PHASER_TESTBED_CACHE": str(cache)}
        subprocess.run([*TESTBED, "run"], env=environment, capture_output=True, check=True)

    run(folder / "used")
    empty = (folder / str(number) for number in range(9))
    first, later = timed_in_turn([lambda: run(next(empty)), lambda: run(folder / "used")], 9)
    measured = f"{first / later:.2f} ({first:.2f} s)"
    yield Result("`testbed run` with an empty cache against a later one", "at most 1.5", measured, first <= 1.5 * later)


def long_runs(folder: Path) -> Iterator[Result]:
    short, long = (cost("run", "--repeat", count, "--out", folder / str(count))[1] for count in (300, 3000))
    yield Result(
        "Memory of 3,000 recorded fixes against 300",
        "flat",
        f"{long:.0f} MB against {short:.0f} MB",
        long < 1.15 * short,
    )


def live(folder: Path) -> Iterator[Result]:
    with serving("live", "--port", 0, "--rate", 100) as (line, _):

        def fixes() -> int:
            with urlopen(line.split()[1] + "state") as response:
                return json.load(response)["fixes"]

        while not (first := fixes()):
            time.sleep(0.1)
        start = time.perf_counter()
        while (seconds := time.perf_counter() - start) < 5:
            last = fixes()
            time.sleep(0.05)  # as the page does
    rate = (last - first) / seconds
    yield Result("`testbed live --rate 100`, polled as by its page", "10 fixes a second", f"{rate:.0f}", rate >= 10)


def scaling(folder: Path) -> Iterator[Result]:
    def run(trials: int, workers: int) -> tuple[float, float]:
        study = {"methods": [{"scheme": "ia"}, {"scheme": "szo", "estimator": "trichotomy"}], "trials": trials}
        return cost("study", save(folder / "s.yaml", study), "--workers", workers)

    rounds = [(run(600, 1), run(6000, 1), run(6000, 2)) for _ in range(3)]
    (few, few_mb), (one, many_mb), (two, _) = np.median(rounds, axis=0)
    yield Result("Two workers against one", "1.6 times as fast", f"{one / two:.2f}", one / two >= 1.6)
    measured = f"{one / few:.1f} times; {many_mb:.0f} MB against {few_mb:.0f} MB"
    yield Result(
        "Ten times the trials",
        "at most 11 times as long, same memory",
        measured,
        one <= 11 * few and many_mb < 1.2 * few_mb,
    )


def paper(folder: Path) -> Iterator[Result]:
    seconds, _ = cost("paper", "--out", folder / "quick", "--trials", 50)
    yield Result("`make paper TRIALS=50`", "under 60 s", f"{seconds:.0f} s", seconds < 60)
    seconds, megabytes = cost("paper", "--out", folder / "full")
    yield Result(
        "`make paper`",
        "under 600 s and 1 GB",
        f"{seconds:.0f} s, {megabytes:.0f} MB",
        seconds < 600 and megabytes < 1000,
    )


if __name__ == "__main__":
    one_fix = [exhaustive, music, against_a_sweep, computing, reading, through_a_node, live]
    run_all(
        [
            *one_fix,
            *[real_data] * DATA.exists(),
            exporting,
            large_board,
            long_tables,
            start_up,
            first_run,
            long_runs,
            more_antennas,
            scaling,
            paper,
        ]
    )
