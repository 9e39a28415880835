"""`ml` against the single plane wave that best fits the same readings, on real arrays and in simulated rooms.

    python benchmarks/plain_fit.py [CASE ...]

A gross error is over 5 degrees, or over 20 on the Bluetooth rows, whose beam is four times as wide. Every fix counts.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harness import DATA, Result, run_all
from phaser_sim.world import Trials
from phaser_testbed import estimate
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world

PILOTS = ((4, 2, "slot"), (6, 2, "slot"), (16, 2, "slot"), (6, 2, "full"), (16, 1, "power"))
"""Slots of random phases, their chains, and the coherence."""
SNRS_DB = (20, 120)
TRIALS = 1500


class Fields(NamedTuple):
    values: np.ndarray
    """(trials, elements)"""
    truth_deg: np.ndarray
    spacing: float
    view_deg: float
    gross_deg: float = 5


def along_a_row_deg(data: dict) -> np.ndarray:
    return np.degrees(np.arcsin(np.cos(np.radians(data["elevation_deg"])) * np.sin(np.radians(data["azimuth_deg"]))))


def real(name: str) -> Fields:
    if name == "talon":
        table = np.loadtxt(DATA / "talon/response.csv", delimiter=",", skiprows=1)
        table = table[np.abs(table[:, 0]) <= 45]
        return Fields(table[:, 1:].copy().view(complex), table[:, 0], 0.525, 50)
    if name == "office":
        data = np.load(DATA / "office/channels.npz")
        return Fields(data["h"], data["truth_deg"], float(data["rx_spacing_wavelengths"]), 60)
    if name == "qca":
        data = np.load(DATA / "qca/response.npz")
        return Fields(data["h"][:, 10:16], along_a_row_deg(data), 0.58, 90)
    data = np.load(DATA / "ble-rooms/channels.npz")
    return Fields(data["h"].reshape(-1, 4), np.repeat(along_a_row_deg(data), 37 * 4), 0.26, 90, 20)


def simulated(room: str | None) -> Fields:
    world = simulated_world(bench_from({"scene": {"room": room, "sources": [{"aoa_deg": "random"}]}}))
    trials = Trials(world, TRIALS, (26,))
    fields = trials.propagations[0].field(np.ones((1, 1, 1)))[:, 0] * trials.board.elements
    spacing = world.receiver.array.at(world.users[0].frequency_hz).spacing_wavelengths
    return Fields(fields, trials.paths[0].aoa_deg[:, 0], spacing, 60)


def plain_fit_deg(w: np.ndarray, r: np.ndarray, coherence: str, fields: Fields) -> np.ndarray:
    """Search (trials, slots, chains, elements) weights and their readings, with each slot's noise made white."""
    sines = np.linspace(-1, 1, 2001) * np.sin(np.radians(fields.view_deg))
    waves = np.exp(-2j * np.pi * fields.spacing * np.outer(np.arange(w.shape[-1]), sines))
    whitening, best = np.linalg.inv(np.linalg.cholesky(w @ w.conj().mT)), []
    for weights, readings in zip(whitening @ w, whitening @ r[..., None], strict=True):
        heard = weights @ waves
        matched = np.sum(heard.conj() * readings, axis=1)
        total = np.abs(matched.sum(axis=0)) if coherence == "full" else np.abs(matched).sum(axis=0)
        best.append(np.argmax(total**2 / np.sum(np.abs(heard) ** 2, axis=(0, 1))))
    return np.degrees(np.arcsin(sines[best]))


def compare(folder: Path, fields: Fields, pilots: tuple, snr_db: float, stated: bool, trials: int = TRIALS) -> tuple:
    """Return by how many percentage points our gross errors exceed the plain fit's, and the ratio of the medians."""
    (slots, chains, coherence), rng, noise = pilots, np.random.default_rng(26), 10 ** (-snr_db / 10)
    chosen = rng.integers(len(fields.values), size=trials)
    h, truth_deg = fields.values[chosen], fields.truth_deg[chosen]
    h = h / np.sqrt(np.mean(np.abs(h) ** 2, axis=1, keepdims=True))
    w = np.exp(2j * np.pi * rng.random((trials, slots, chains, h.shape[1])))
    heard = h[:, None] + rng.standard_normal((trials, slots, h.shape[1], 2)).view(complex)[..., 0] * np.sqrt(noise / 2)
    r = (w @ heard[..., None])[..., 0] * np.exp(2j * np.pi * rng.random((trials, slots, 1)) * (coherence != "full"))
    r = np.abs(r) if coherence == "power" else r
    keys = {"rx_spacing_wavelengths": fields.spacing, "field_of_view_deg": [-fields.view_deg, fields.view_deg]}
    keys |= {"rf_chains": chains, "coherence": coherence} | ({"noise": noise} if stated else {})
    np.savez(folder / "m.npz", W=w.reshape(trials, slots * chains, -1), R=r.reshape(trials, -1, 1), **keys)
    found_deg = np.array([fix.users[0].aoa_deg for fix in estimate(folder / "m.npz")], float)
    ours = np.nan_to_num(np.abs(found_deg - truth_deg), nan=180)
    plain = np.abs(plain_fit_deg(w, r, coherence, fields) - truth_deg)
    excess = 100 * (np.mean(ours > fields.gross_deg) - np.mean(plain > fields.gross_deg))
    return excess, np.median(ours) / np.median(plain)


def verdict(folder: Path, name: str, fields: Fields) -> Result:
    cases = list(product(PILOTS, SNRS_DB, (True, False)))
    excess, ratio = np.transpose([compare(folder, fields, *case) for case in cases])
    met = (excess <= 1) & (ratio <= 1.05)
    measured = f"{met.sum()} of {len(met)}; {excess.min():+.1f} to {excess.max():+.1f} points; "
    measured += f"{ratio.min():.2f} to {ratio.max():.2f} times"
    measured += "".join(f"; not {case}" for case, is_met in zip(cases, met, strict=True) if not is_met)
    return Result(name, "gross errors at most +1 point, median 1.05 times", measured, met.all())


def real_arrays(folder: Path) -> Iterator[Result]:
    return (verdict(folder, name, real(name)) for name in ("qca", "talon", "office", "ble-rooms"))


def simulated_rooms(folder: Path) -> Iterator[Result]:
    return (verdict(folder, room or "free space", simulated(room)) for room in (None, "ordinary", "cluttered"))


if __name__ == "__main__":
    run_all([*[real_arrays] * DATA.exists(), simulated_rooms])
