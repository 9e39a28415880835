"""Steering, nulling, modulated sources and sources in turn, against their targets. Nothing here is timed.

python benchmarks/instrument.py [CASE ...]
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from accuracy import RANDOM, SEEDS, errors_of, simulate
from harness import Result, rms, run_all
from phaser_sim.emulator.emulator import Emulator
from phaser_testbed import calibrate, pattern, steer
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world

Results = Iterator[Result]


def steered(folder: Path, seed: int, **scene: object) -> tuple[float, float]:
    """Return an aimed beam's loss against the best swept one, and its rejection of a source 25 degrees away."""
    angle_deg = np.random.default_rng(seed).uniform(-45, 45)
    other = {"frequency_hz": 10.4115e9, "aoa_deg": angle_deg - 25 * np.sign(angle_deg) * (-1) ** seed}
    scene = {"seed": seed, "sources": [{"aoa_deg": 0}], "neighbours": [other], **scene}
    with Emulator(
        simulated_world(bench_from({"receiver": {"driver": "sim", "board": "uneven"}, "scene": scene}))
    ) as board:
        bench = board.bench()
        calibrate(bench, folder / "board.yaml", angles_deg=[0])
        bench["receiver"]["calibration"] = folder / "board.yaml"
        board.place(angle_deg)
        beam, swept = steer(bench), pattern(bench, angles_deg=np.linspace(-60, 60, 162))
    return swept.level_db.max() - beam.level_db, beam.others[0].rejection_db


def steering(folder: Path) -> Results:
    scenes = {
        "20 dB": {"snr_db": 20},
        "55 dB": {"snr_db": 55},
        "55 dB, ordinary room": {"snr_db": 55, "room": "ordinary"},
    }
    for name, scene in scenes.items():
        loss_db, rejection_db = np.transpose([steered(folder, seed, **scene) for seed in SEEDS])
        measured = f"median {np.median(loss_db):.2f} dB, worst of {len(SEEDS)} {loss_db.max():.2f}"
        yield Result(f"Aimed beam under the best swept one, {name}", "at most 0.5 dB", measured, loss_db.max() <= 0.5)
        measured = f"median {np.median(rejection_db):.0f} dB, worst of {len(SEEDS)} {rejection_db.min():.1f}"
        yield Result(f"A second source 25° away, {name}", "at least 25 dB down", measured, rejection_db.min() >= 25)


def with_waveform(
    waveform: str, bandwidth_hz: float | None, snr_db: float, each: int, seeds: range
) -> tuple[float, float, float]:
    """Return the RMS error, the share within two deviations, and the captures. The seeds fix boards and angles."""
    source = {"driver": "external", "frequency_hz": 10.4075e9, "bandwidth_hz": bandwidth_hz}
    fixes = simulate(
        {}, {"snr_db": snr_db, "sources": [RANDOM | {"waveform": waveform}]}, each, seeds, transmitters=[source]
    )
    errors = errors_of(fixes)
    coverage = np.mean(errors <= 2 * np.array([fix.users[0].aoa_std_deg for fix in fixes], float))
    return rms(errors), float(coverage), float(np.median([fix.captures for fix in fixes]))


def modulated(folder: Path) -> Results:
    seeds = range(5200, 5240)
    for snr_db in (30, 20):
        tone_deg, _, _ = with_waveform("tone", None, snr_db, 10, seeds)
        for waveform, bandwidth_hz in (("qpsk", 10e6), ("ofdm", 10e6), ("qpsk", 1e6), ("ofdm", 1e6), ("ofdm", 1e5)):
            error_deg, coverage, captures = with_waveform(waveform, bandwidth_hz, snr_db, 10, seeds)
            case = f"{waveform.upper()}, {bandwidth_hz / 1e6:g} MHz wide, {snr_db} dB, {captures:g} captures"
            measured = (
                f"{error_deg / tone_deg:.2f} times ({error_deg:.2f}° RMS); {100 * coverage:.0f} % within two deviations"
            )
            target = "at most 1.3 times a tone's error" if snr_db == 30 else "none set"
            yield Result(case, target, measured, snr_db != 30 or error_deg <= 1.3 * tone_deg)


def in_turn(folder: Path) -> Results:
    sources = [{"driver": "external", "frequency_hz": hz} for hz in (10.39e9, 10.45e9)]
    fixes = simulate({}, {"sources": [RANDOM, RANDOM]}, 30, transmitters=sources)
    errors = [rms(errors_of(fixes, user)) for user in (0, 1)]
    measured = f"{errors[0]:.2f}° and {errors[1]:.2f}° RMS in {fixes[0].captures} captures"
    yield Result("Sources at 10.39 and 10.45 GHz, 20 dB", "none set", measured, True)


if __name__ == "__main__":
    run_all([steering, modulated, in_turn])
