"""The rounds that a study on a bench keeps, the rows and words that they add up to, and what the simulator predicts."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.core.bench import Coherence
from phaser_testbed.core.fix import Flag
from phaser_testbed.formats.folders import StudyResults
from phaser_testbed.formats.foreign.arrays import write_arrays
from phaser_testbed.run.progress import progress
from phaser_testbed.run.radios import describe
from phaser_testbed.tools.study.measured_trials import states_its_snr
from phaser_testbed.tools.study.scoring import SCORE, Row, summarise
from phaser_testbed.tools.study.simulated import StudyRun
from phaser_testbed.tools.study.spec import Point, Study

TruthSource = Literal["simulated", "stated", "positioner", "reference"]
_TRUTHS: dict[TruthSource, str] = {
    "simulated": "the simulator's",
    "stated": "as the bench file states",
    "positioner": "the positioner's",
    "reference": "from a long reference measurement, which shares the errors of the array and the room",
}
_KINDS = {"simulated": "simulated sample by sample", "emulated": "the emulator, through libiio", "real": "measured"}
_DOUBTFUL_DEG = 5.0
_SIMULATED_FOR_EACH_MEASURED = 16  # trials, so that the prediction scatters a quarter as much
_MOST_SIMULATED = 400


class Conditions(BaseModel):
    """How the bench was during one round. Lists have an entry for each user, unless they say otherwise."""

    skipped: list[str | None]
    """For each point."""
    snr_db: float
    users_snr_db: list[float]
    truths_deg: list[list[tuple[float, float]]]
    """Each trial's arrivals and departures."""
    sources: list[tuple[TruthSource, TruthSource | None]]
    reference_deg: list[float]
    coherences: list[Coherence]
    flags: list[str]
    """The reference's."""
    calibrated: bool
    radio: Literal["simulated", "emulated", "real"]
    frequency_hz: float


@dataclass(frozen=True)
class Round:
    scores: Array
    """(points, trials, users)"""
    conditions: Conditions

    def save(self, path: Path) -> None:
        write_arrays(path, {"scores": self.scores, "conditions": np.array(self.conditions.model_dump_json())}, "npz")

    @classmethod
    def load(cls, path: Path, shape: tuple[int, int]) -> Self | None:
        """Return None for a round that is missing or damaged, which is then simply done again."""
        faults = (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile)
        with suppress(*faults), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if stored["scores"].dtype == SCORE and stored["scores"].shape[:2] == shape:
                return cls(stored["scores"], Conditions.model_validate_json(str(stored["conditions"])))
        return None


def bench_snr_db(rounds: Sequence[Round]) -> float:
    return round(float(np.mean([each.conditions.snr_db for each in rounds])), 1)


def rows_of(points: Sequence[Point], rounds: Sequence[Round]) -> list[Row]:
    """Return each point's row, from the trials in which it could run."""
    rows, truth = [], rounds[0].conditions.sources[0][0]
    for number, point in enumerate(points):
        scores = np.concatenate([each.scores[number] for each in rounds])
        scores = scores[np.isfinite(scores["slots"]).all(axis=1)]
        skipped = None if len(scores) else rounds[-1].conditions.skipped[number]
        snr_db = point.conditions["snr_db"]
        conditions = point.conditions | {"snr_db": bench_snr_db(rounds) if snr_db is None else snr_db}
        rows.append(summarise(replace(point, conditions=conditions, skipped=skipped), scores, truth))
    return rows


def _where(angles_deg: Array) -> str:
    low, high = angles_deg.min(), angles_deg.max()
    return f"{angles_deg.mean():z.1f}°" if high - low < 1 else f"{low:z.0f}° to {high:z.0f}°"


def _truths_in_words(rounds: Sequence[Round]) -> Iterator[str]:
    truths_deg = np.concatenate([each.conditions.truths_deg for each in rounds])
    for end, name in enumerate(("arrival", "departure")):
        users_by_source: dict[TruthSource, list[int]] = {}
        for user, sources in enumerate(rounds[0].conditions.sources):
            if source := sources[end]:
                users_by_source.setdefault(source, []).append(user)
        for source, users in users_by_source.items():
            angles = ", ".join(_where(truths_deg[:, user, end]) for user in users)
            yield f"True {name} ({angles}): {_TRUTHS[source]}."
        if not users_by_source:
            yield "Arrival only: this bench shows no departure."


def _doubts(rounds: Sequence[Round]) -> Iterator[str]:
    every = [each.conditions for each in rounds]
    if not all(each.calibrated for each in every):
        yield "The receiver is UNCALIBRATED, which spoils every scheme: run testbed calibrate."
    if flags := sorted({flag for each in every for flag in each.flags} - {Flag.UNCALIBRATED}):
        yield f"The reference was flagged {', '.join(flags)}."
    for user, (source, _) in enumerate(every[0].sources):
        apart_deg = max(abs(each.reference_deg[user] - each.truths_deg[0][user][0]) for each in every)
        if source in ("stated", "positioner") and apart_deg > _DOUBTFUL_DEG:
            yield f"The reference puts user {user + 1} up to {apart_deg:.0f}° from that truth: check the angle."


def in_words(name: str, rounds: Sequence[Round], points: Sequence[Point]) -> list[str]:
    """Return the sentences that must go with every table and figure of these rounds."""
    first, snr_db = rounds[0].conditions, bench_snr_db(rounds)
    noise = f"No noise was added: the bench has {snr_db:.0f} dB of SNR."
    if any(point.conditions["snr_db"] is not None for point in points):
        noise = f"The bench has {snr_db:.0f} dB of SNR; lower ones come from noise added to the readings."
    return [f"Bench: {name}, {_KINDS[first.radio]}.", *_truths_in_words(rounds), noise, *_doubts(rounds)]


def _simulated(array: ArraySpec, truth: TruthSource | None) -> dict[str, Any]:
    """Return the keys of a simulated array that is built like this one, and calibrated."""
    is_ideal = array.codebook.kind == "ideal"
    keys: dict[str, Any] = {
        "driver": "sim",
        "preset": "paper" if array.unit_power else "phaser",
        "board": "ideal" if is_ideal else "calibrated",
        "elements": array.elements,
        "rf_chains": array.chains,
        "connection": array.connection,
        "shifter": array.codebook.kind,
        "bits": array.codebook.phase_bits if is_ideal else None,
        "spacing_m": array.spacing_m,
        "spacing_wavelengths": None if array.spacing_m else array.spacing_wavelengths,
    }
    if truth == "reference":  # the elements' errors move the reference too, and so are not seen
        keys["impairments"] = {"element_phase_deg": 0, "element_gain_db": 0}
    return keys


def _twin(study: Study, bench: Bench, rounds: Sequence[Round]) -> Study:
    """Return the study on a simulated bench with the same arrays, clocks, angles and levels.

    It stands in free space, unless the bench was simulated and has a scene of its own.
    """
    (receiver, infos), found = describe(bench), rounds[-1].conditions
    truths_deg = np.concatenate([each.conditions.truths_deg for each in rounds])
    scene = bench.scene.model_dump(exclude_unset=True) if bench.simulated else {}
    given: list[dict[str, Any]] = [*scene.get("sources", ()), *[{}] * len(infos)]
    transmitters, sources = [], []
    for user, info in enumerate(infos):
        entry: dict[str, Any] = {"driver": "external"}
        if info.controlled:
            clock = "shared" if found.coherences[user] == "full" else "free"
            entry = _simulated(info.array, found.sources[user][1]) | {"clock": clock}
        transmitters.append(entry | {"frequency_hz": info.frequency_hz or found.frequency_hz})
        level = {} if states_its_snr(bench) else {"gain_db": found.users_snr_db[user] - found.snr_db}
        aoa_deg, aod_deg = (truths_deg[:, user] * [receiver.array.angle_sign, info.array.angle_sign]).T.tolist()
        sources.append(given[user] | level | {"aoa_deg": aoa_deg, "aod_deg": aod_deg, "step_deg": 0})

    twin = {
        "receiver": _simulated(receiver.array, found.sources[0][0]) | {"triggered": receiver.triggered},
        "transmitters": transmitters,
        "coherence": "power" if "power" in found.coherences else None,
        "scene": scene | {"sources": sources, "snr_db": bench_snr_db(rounds)},
    }
    widest = max(infos, key=lambda info: info.array.elements).array
    methods = tuple(
        method.model_copy(
            update={
                "field_of_view_deg": method.field_of_view_deg or receiver.array.field_of_view_deg,
                "departure_field_of_view_deg": method.departure_field_of_view_deg or widest.field_of_view_deg,
            }
        )
        for method in study.methods
    )
    trials = min(_SIMULATED_FOR_EACH_MEASURED * study.trials, _MOST_SIMULATED)
    return study.model_copy(update={"preset": twin, "methods": methods, "trials": trials})


def with_prediction(
    measured: StudyResults, study: Study, bench: Bench, rounds: Sequence[Round], workers: int | None
) -> StudyResults:
    """Return the results with the simulator's row for each point that was measured."""
    if all(row["skipped"] for row in measured.rows):
        return measured
    with TemporaryDirectory() as scratch:
        twin = StudyRun(_twin(study, bench, rounds), Path(scratch))
        with progress("Simulated trials", twin.total) as advance:
            rows = twin.run(workers, advance=advance)
    predicted = [row for row, theirs in zip(rows, measured.rows, strict=True) if not theirs["skipped"]]
    return replace(measured, predicted=predicted)
