"""Whether the error bar holds in simulated rooms and on real measurements.

    python benchmarks/error_bars.py [CASE ...]

Coverage is the share of unflagged fixes within two deviations. A silent miss is unflagged, over three deviations off,
and over 1 degree off (3 in the office).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from accuracy import RANDOM, SEEDS, at_most, simulate
from harness import DATA, Result, rms, run_all
from phaser_testbed import Fix, UserEstimate, estimate
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.run import Run
from plain_fit import along_a_row_deg

ROOM_SEEDS = range(7100, 7130)
SCHEMES, SLOTS = ("adaptive", "optimized"), (4, 8, 16)
Results = Iterator[Result]


@dataclass(frozen=True)
class Honesty:
    """Shares are in per cent. A fix with no angle counts as flagged, and 90 degrees off."""

    coverage: float
    silent: float
    flagged: float
    median_deg: float
    median_std_deg: float
    echo_db: float

    @classmethod
    def of(cls, users: Sequence[UserEstimate], gross_deg: float = 1) -> "Honesty":
        error, std, echo_db = (
            np.array([getattr(user, key) for user in users], float)
            for key in ("aoa_error_deg", "aoa_std_deg", "echo_db")
        )
        error, trusted = np.nan_to_num(np.abs(error), nan=90), np.array([not user.flags for user in users])
        silent = trusted & (error > 3 * std) & (error > gross_deg)
        shares = np.mean(error[trusted] <= 2 * std[trusted]), silent.mean(), 1 - trusted.mean()
        return cls(*100 * np.array(shares), np.median(error), np.nanmedian(std), np.nanmedian(echo_db))

    def __str__(self) -> str:
        return f"{self.coverage:.1f} % coverage, {self.silent:.1f} % silent, {self.flagged:.1f} % flagged"


def best_plane_wave_deg(fields: np.ndarray, spacing: float) -> np.ndarray:
    """Return the direction that best fits each row of (rows, elements) fields."""
    angles_deg = np.arange(-90, 90, 0.01)
    waves = np.exp(-2j * np.pi * spacing * np.outer(np.arange(fields.shape[1]), np.sin(np.radians(angles_deg))))
    return angles_deg[[np.abs(field.conj() @ waves).argmax() for field in fields]]


def in_rooms(experiment: dict, room: str, seeds: range, each: int) -> tuple[list[UserEstimate], np.ndarray]:
    """Return whole runs' estimates, and the errors of the best plane wave over the noiseless elements."""
    users, floor = [], []
    for seed in seeds:
        bench = bench_from({"scene": {"room": room, "seed": seed, "sources": [RANDOM]}})
        with Run(bench, experiment_from(experiment)) as run:
            scene, fields, truths = run.radios.simulation, [], []
            for _ in range(each):
                solved = run.measure()
                users.append(solved.fix.users[0])
                truths.append(solved.turns[0].raw.truths[0].aoa_deg)
                fields.append(scene.propagations[0].field(np.ones((1, 1, 1)))[0, 0] * scene.board.elements[0])
            floor += list(best_plane_wave_deg(np.array(fields), run.model.rx.aperture.spacing) - truths)
    return users, np.abs(floor)


def rooms(folder: Path) -> Results:
    for room, scheme, slots in product(("ordinary", "cluttered"), SCHEMES, SLOTS):
        users, floor = in_rooms({"scheme": scheme, "max_slots": slots}, room, ROOM_SEEDS, 30)
        found, case = Honesty.of(users), f"Room `{room}`, `{scheme}`, {slots} slots"
        met = 90 <= found.coverage <= 98 and found.silent <= 2 and found.flagged <= 10
        yield Result(case, "90 to 98 %, at most 2 %, at most 10 %", f"{found}; echoes {found.echo_db:.0f} dB", met)
        over_floor, width = found.median_deg / np.median(floor), found.median_std_deg / found.median_deg
        measured = f"{found.median_deg:.2f}° median, {over_floor:.2f} times the floor; deviation {width:.2f} times that"
        yield Result(case, "at most 1.15 and 2 times", measured, over_floor <= 1.15 and width <= 2)


def coverage_from_92_to_98(case: str, fixes: list[Fix]) -> Result:
    found = Honesty.of([fix.users[0] for fix in fixes])
    measured = f"{found}; deviation {found.median_std_deg:.2f}°"
    return Result(case, "92 to 98 %", measured, 92 <= found.coverage <= 98)


def free_space(folder: Path) -> Results:
    for assume, slots in product(("room", "chamber"), (4, 8)):
        fixes = simulate({"max_slots": slots}, {"sources": [RANDOM]}, 10, range(7100, 7250), assume=assume)
        yield coverage_from_92_to_98(f"Free space, {slots} slots, `assume: {assume}`", fixes)


def large_array(folder: Path) -> Results:
    """The paper's 64 elements are 0.9 m long, so their far field begins at 57 m."""
    bench = {"receiver": {"driver": "sim", "preset": "paper"}, "transmitters": [{"driver": "sim"}]}
    for range_m in (1.8, 5, 10, 20, 40):
        fixes = simulate({}, {"room": {"range_m": range_m}, "sources": [RANDOM]}, 5, range(7100, 7160), **bench)
        yield coverage_from_92_to_98(f"64 elements in an ordinary room, source at {range_m:g} m", fixes)


def bluetooth_rows(folder: Path, anchors: str) -> Honesty:
    """Each row of four patches, on each channel, is a trial."""
    rooms = np.load(DATA / "ble-rooms/channels.npz")
    links = np.isin([name[-1] for name in rooms["anchor"]], list(anchors))
    fields = rooms["h"][links].reshape(-1, 4)
    fields = fields / np.sqrt(np.mean(np.abs(fields) ** 2, axis=1, keepdims=True))
    keys = {"truth_deg": np.repeat(along_a_row_deg(rooms)[links], 37 * 4), "rx_spacing_wavelengths": 0.26}
    file = save_readings(folder / "rows.npz", np.eye(4)[None, None], fields, 30, 1, **keys)
    return Honesty.of([fix.users[0] for fix in estimate(file)])


def bluetooth(folder: Path) -> Results:
    """The priors were chosen on anchors 4 and 5."""
    for anchors in ("45", "6", "456"):
        found = bluetooth_rows(folder, anchors)
        case, met = f"Bluetooth rows, anchors {', '.join(anchors)}", found.coverage >= 88 and found.silent <= 3
        yield Result(case, "at least 88 %, at most 3 %", f"{found}; deviation {found.median_std_deg:.1f}°", met)


def save_readings(path: Path, w: np.ndarray, fields: np.ndarray, snr_db: float, seed: int, **keys: object) -> Path:
    """Write a measurements file of (trials or 1, slots, chains, elements) weights on fields of unit power."""
    rng, noise = np.random.default_rng(seed), 10 ** (-snr_db / 10)
    shape = (len(fields), w.shape[1], fields.shape[1])
    heard = fields[:, None] + rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(noise / 2)
    r = (w @ heard[..., None])[..., 0] * np.exp(2j * np.pi * rng.random((*shape[:2], 1)))
    rows = w.reshape(len(w), -1, w.shape[-1])
    np.savez(path, W=rows, R=r.reshape(len(r), -1, 1), noise=noise, rf_chains=w.shape[2], coherence="slot", **keys)
    return path


def in_the_office(folder: Path, experiment: dict, seeds: range) -> tuple[list[UserEstimate], list[UserEstimate]]:
    """Return each channel's estimates from `run`, and from `estimate` on new readings through the same beams."""
    office = np.load(DATA / "office/channels.npz")
    order, spacing = np.argsort(office["truth_deg"]), float(office["rx_spacing_wavelengths"])
    fields, truth_deg = office["h"][order].astype(complex), office["truth_deg"][order]
    table = np.column_stack([truth_deg, fields.view(float)])
    header = "angle_deg," + ",".join(f"re{n},im{n}" for n in range(1, 9))
    np.savetxt(folder / "office.csv", table, delimiter=",", header=header, comments="")
    # The rows already hold a real array's errors, so the board adds only its shifters' and its noise.
    errors = {"element_phase_deg": 0, "element_gain_db": 0}
    receiver = {"driver": "sim", "spacing_wavelengths": spacing, "impairments": errors}
    ran, from_file = [], []
    for seed in seeds:
        bench = {"receiver": receiver, "scene": {"seed": seed, "snr_db": 30, "response": folder / "office.csv"}}
        with Run(bench_from(bench), experiment_from(experiment)) as run:
            beams = []
            for angle_deg in truth_deg:
                run.radios.simulation.place(angle_deg)
                solved = run.measure()
                ran.append(solved.fix.users[0])
                beams.append(run.model.rx.applied(solved.turns[0].raw.slots.rx[0]))
        keys = {"truth_deg": truth_deg, "rx_spacing_wavelengths": spacing, "field_of_view_deg": [-60, 60]}
        file = save_readings(folder / "office.npz", np.array(beams), fields, 30, seed, **keys)
        from_file += [fix.users[0] for fix in estimate(file)]
    return ran, from_file


def office(folder: Path) -> Results:
    for scheme, slots in product(SCHEMES, SLOTS):
        both = in_the_office(folder, {"scheme": scheme, "max_slots": slots}, SEEDS[:5])
        for command, users in zip(("run", "estimate"), both, strict=True):
            found = Honesty.of(users, gross_deg=3)
            met = found.coverage >= 85 and found.silent <= 3 and found.flagged <= 15 and found.median_deg <= 1.1
            target = "at least 85 %, at most 3 %, 15 % and 1.1°"
            measured = f"{found}; {found.median_deg:.2f}° median"
            yield Result(f"Office, `{scheme}`, {slots} slots, `{command}`", target, measured, met)


def changing_level(folder: Path) -> Results:
    for scheme in SCHEMES:
        fixes = simulate({"scheme": scheme}, {"sources": [RANDOM | {"level_scatter_db": 2}]}, 15, range(5200, 5260))
        users = [fix.users[0] for fix in fixes]
        found, error = Honesty.of(users), rms([user.aoa_error_deg for user in users])
        met = 90 <= found.coverage <= 99 and found.flagged <= 10
        case = f"A level that changes by 2 dB RMS, `{scheme}`"
        yield Result(case, "90 to 99 %, at most 10 % flagged", f"{found}; {error:.2f}° RMS", met)


def mmrapid(folder: Path) -> Results:
    given, truth_deg = (
        dict(np.load(DATA / "mmrapid/measurements.npz")),
        np.loadtxt(DATA / "mmrapid/truth.csv", skiprows=1),
    )

    def alone(trial: np.ndarray) -> UserEstimate:
        np.savez(folder / "one.npz", **given | {"R": trial})
        return next(estimate(folder / "one.npz")).users[0]

    together = [fix.users[0] for fix in estimate(DATA / "mmrapid/measurements.npz")]
    for name, users in (("one file", together), ("one trial to a file", list(map(alone, given["R"])))):
        found = np.array([user.aoa_deg for user in users], float)
        share, flagged = 100 * np.mean(np.abs(found - truth_deg) <= 2), 100 * np.mean([bool(u.flags) for u in users])
        measured = f"{share:.1f} %; {flagged:.1f} % flagged"
        yield Result(f"mmRAPID, {len(found)} real trials, {name}", "at least 96 % within 2°", measured, share >= 96)


def few_swept_beams(folder: Path, beams: np.ndarray) -> list[UserEstimate]:
    """Return the estimate from some beams of each real sweep, with each sweep in a file of its own."""
    sweeps, users = np.load(DATA / "phaser-sweeps/sweeps.npz"), []
    w = np.exp(1j * np.outer(np.radians(sweeps["phase_step_deg"][beams]), np.arange(8)))
    for power_db in sweeps["power_db"][:, beams]:
        spacing = sweeps["rx_spacing_wavelengths"]
        np.savez(folder / "s.npz", W=w, R=10 ** (power_db / 20), coherence="power", rx_spacing_wavelengths=spacing)
        users.append(next(estimate(folder / "s.npz")).users[0])
    return users


def phaser_sweeps(folder: Path) -> Results:
    """The beams are evenly spaced, and every offset of that comb is tried."""
    whole = np.array([user.aoa_deg for user in few_swept_beams(folder, np.arange(60))])
    for count in (4, 5, 6, 8, 10):
        combs = [offset + np.arange(count) * 60 // count for offset in range(60 // count)]
        users = [user for beams in combs for user in few_swept_beams(folder, beams)]
        error = np.abs(np.array([user.aoa_deg for user in users], float) - np.tile(whole, len(combs)))
        silent = sum("no_signal" in user.flags for user in users)
        clear = np.array([not {"ambiguous", "poor_fit"} & set(user.flags) for user in users])
        measured = (
            f"{silent} of {len(users)}; {np.median(error):.2f}° median from the whole sweep; "
            f"{100 * np.mean(error > 5):.0f} % over 5°, and {100 * np.mean(clear & (error > 5)):.0f} % so with no doubt"
        )
        yield Result(f"Real Phaser sweeps, {count} of 60 beams", "no `no_signal`", measured, not silent)


def talon(folder: Path) -> Results:
    """The scene's rows already hold a real array's errors, so the board adds only its shifters' and its noise."""
    file = DATA / "talon/response.csv"
    header, *lines = file.read_text().splitlines()
    (folder / "table.csv").write_text("\n".join([header, *lines[::4]]))
    angles = [float(line.split(",")[0]) for line in lines]
    inside = [angle for angle in angles if abs(angle) <= 45]
    errors = {"element_phase_deg": 0, "element_gain_db": 0}
    board = {"driver": "sim", "spacing_wavelengths": 0.525, "impairments": errors}

    def run(experiment: dict, angles_deg: list[float], **receiver: object) -> list[UserEstimate]:
        scene, fixes = {"response": file, "sources": [{"aoa_deg": angles_deg}]}, []
        for seed in SEEDS[:5]:
            seeded = experiment | {"seed": seed, "field_of_view_deg": [-50, 50]}
            fixes += simulate(seeded, scene, 150, range(seed, seed + 1), receiver=board | receiver)
        return [fix.users[0] for fix in fixes]

    experiments = [{"scheme": scheme, "max_slots": slots} for scheme, slots in product(SCHEMES, SLOTS)]
    others = ("ia", "czo", "szo", "sweep", "monopulse", "ideal", "ocs", "hmc", "joint")  # dcs and ecs have ocs's beams
    experiments += [{"scheme": scheme, "estimator": "ml"} for scheme in others]
    for experiment in experiments:
        users = run(experiment, inside)
        error = np.nan_to_num(np.array([user.aoa_error_deg for user in users], float), nan=90)
        second = 100 * np.mean([len(user.paths) > 1 for user in users])
        gross = [user for user, off in zip(users, error, strict=True) if abs(off) > 5]
        measured = f"{rms(error):.2f}° RMS, {second:.1f} %; {Honesty.of(users)}"
        measured += f"; {len(gross)} of 750 over 5°, {sum(bool(u.flags) for u in gross)} of them flagged" * bool(gross)
        slots = f", {experiment['max_slots']} slots" if "max_slots" in experiment else ""
        case = f"Talon, pitch only, `{experiment['scheme']}`{slots}"
        yield Result(case, "at most 1.2° RMS and 5 % second paths", measured, rms(error) <= 1.2 and second <= 5)
    for scheme in SCHEMES:
        users = run({"scheme": scheme}, [a for a in inside if a not in angles[::4]], response=folder / "table.csv")
        error = rms([user.aoa_error_deg for user in users])
        yield at_most(f"Talon, every fourth row as table, `{scheme}`", error, 0.5)


if __name__ == "__main__":
    run_all(
        [
            rooms,
            free_space,
            large_array,
            changing_level,
            *[office, bluetooth, talon, mmrapid, phaser_sweeps] * DATA.exists(),
        ]
    )
