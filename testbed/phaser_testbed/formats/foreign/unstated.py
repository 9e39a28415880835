"""What another instrument's measurements leave out that moves the angle: say what is taken, and how to change it."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import one_path
from phaser_testbed.estimation.ml import normalised
from phaser_testbed.formats.frequency_axis import split
from phaser_testbed.formats.measurements import by_slot, trials_in

_TRIALS_TRIED = 32
_FAR_BETTER = 8  # a root halves small relative errors, and so quarters the misfit of any readings

_log = logging.getLogger(__name__)


def _misfit(readings: UserReadings) -> float:
    white, _ = normalised(readings)
    return float(np.median(one_path(white).best().cost / (white.energy + 1e-100)))


def say_what_is_taken(path: Path, arrays: dict[str, Array], from_snapshots: bool = False) -> None:
    trials = next(trials_in(path, split(path, arrays).arrays[0]))[:_TRIALS_TRIED]
    readings = by_slot(trials)
    ends = {"receive": ("rx_spacing_wavelengths", "spacing_m"), "transmit": ("tx_spacing_wavelengths", "tx_spacing_m")}
    for (end, (in_wavelengths, in_metres)), aperture in zip(ends.items(), readings.ends, strict=False):
        if not arrays.keys() & {in_wavelengths, in_metres} and aperture.measured is None:
            _log.warning(
                "%s: the %s spacing is taken as 0.5 wavelengths. To set it, add %s, or %s and frequency_hz.",
                path, end, in_wavelengths, in_metres,
            )  # fmt: skip
    if "h" in arrays and "rx_element_error" in arrays:  # our own file
        return
    if readings.rx.measured is None:
        toward = "first" if readings.rx.spacing > 0 else "last"
        applied = "" if from_snapshots else ", with W applied as written (conjugate one that was made for w^H x)"
        _log.info("Read %s: arrival angles are positive toward the %s element%s.", path, toward, applied)
    if "coherence" not in arrays:
        _log.info("Read %s: all readings are taken to share one phase. If not, add coherence: slot or power.", path)
    if readings.coherence == "power":
        roots = replace(readings, r=np.sqrt(np.abs(readings.r)) + 0j)
        if _FAR_BETTER * _misfit(roots) < _misfit(readings):
            _log.warning(
                "%s: R is taken as magnitudes, but its square root fits a source far better. If it holds powers, "
                "these angles are wrong: save their square root.", path,
            )  # fmt: skip
        else:
            _log.info("Read %s: R is taken as magnitudes. Powers need their square root.", path)
