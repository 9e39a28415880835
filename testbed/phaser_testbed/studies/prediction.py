"""What the simulator predicts for a study that was measured on a bench."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_testbed.assembly.radios import describe
from phaser_testbed.bench import Bench
from phaser_testbed.storage.study_results import StudyResults
from phaser_testbed.studies.measured_trials import states_its_snr
from phaser_testbed.studies.rounds import Round, TruthSource, bench_snr_db
from phaser_testbed.studies.runner import StudyRun
from phaser_testbed.studies.spec import Study

_TRIALS = 400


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
    return study.model_copy(update={"preset": twin, "methods": methods, "trials": _TRIALS})


def with_prediction(
    measured: StudyResults, study: Study, bench: Bench, rounds: Sequence[Round], workers: int | None
) -> StudyResults:
    """Return the results with the simulator's row for each point that was measured."""
    if all(row["skipped"] for row in measured.rows):
        return measured
    with TemporaryDirectory() as scratch:
        rows = StudyRun(_twin(study, bench, rounds), Path(scratch)).run(workers)
    predicted = [row for row, theirs in zip(rows, measured.rows, strict=True) if not theirs["skipped"]]
    return replace(measured, predicted=predicted)
