"""A network analyser's Touchstone files, one for each element: S21 is what that element does to a signal."""

import io
import logging
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import read_text

_MAX_BYTES = 2**24  # 100,001 points, the most that analysers take
_LARGEST_TURN_DEG = 90  # against the first element, between the two points round a frequency
_ONE_WAY = 10  # an amplifier passes this much more forward than back

_log = logging.getLogger(__name__)


class _Sweep(NamedTuple):
    frequencies_hz: Array
    forward: Array
    backward: Array


def _in_element_order(folder: Path, elements: int) -> list[Path]:
    """Of the numbers in the files' names, the one that differs in every file is the element's."""
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Name the folder that holds one .s2p file for each element.")
    files = [path for path in folder.iterdir() if path.suffix.lower() == ".s2p" and not path.name.startswith(".")]
    if len(files) != elements:
        raise InputError(f"{folder}: holds {len(files)} .s2p files, but the array has {elements} elements")
    by_place = zip(*([int(word[:9]) for word in re.findall(r"\d+", path.stem)] for path in files), strict=False)
    counting = (list(range(elements)), list(range(1, elements + 1)))
    if not (numbers := next((each for each in by_place if sorted(each) in counting), None)):
        raise InputError(f"{folder}: its files' names do not count from 1 to {elements}. Name them element1.s2p, ...")
    return [path for _, path in sorted(zip(numbers, files, strict=True))]


def _read(path: Path) -> _Sweep:
    from skrf.io.touchstone import Touchstone  # not Network, which first tries to unpickle a file

    text = io.StringIO(read_text(path, _MAX_BYTES).replace("\u2212", "-"))
    text.name = "element.s2p"
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies_hz, s = Touchstone(text).get_sparameter_arrays()
        sweep = _Sweep(frequencies_hz, s[:, 1, 0], s[:, 0, 1])
    except Exception as error:  # the library raises whatever the damage happens to cause
        raise InputError(f"{path}: is not a two-port Touchstone file ({ascii(error)[:80]}). Save it again.") from error
    if not len(s) or not np.isfinite(sweep).all() or not sweep.forward.all() or np.any(np.diff(frequencies_hz) <= 0):
        raise InputError(f"{path}: needs rising frequencies, each with a finite S21 that is not zero")
    return sweep


def _at(path: Path, sweep: _Sweep, frequency_hz: float) -> tuple[complex, float]:
    """Return S21 between two points, in magnitude and phase, and how far it turns from one to the other."""
    low, high = sweep.frequencies_hz[[0, -1]]
    if not low * (1 - 1e-9) <= frequency_hz <= high * (1 + 1e-9):
        raise InputError(
            f"{path}: covers {low / 1e9:g} to {high / 1e9:g} GHz, and the bench is at {frequency_hz / 1e9:g} GHz. "
            "Check frequency_hz, and the unit on the file's # line."
        )
    logs = np.log(np.abs(sweep.forward)) + 1j * np.unwrap(np.angle(sweep.forward))
    if np.isclose(sweep.frequencies_hz, frequency_hz, rtol=1e-9, atol=0).any():
        turn = 0.0
    else:
        turn = float(np.diff(logs.imag)[np.searchsorted(sweep.frequencies_hz, frequency_hz) - 1])
    return complex(np.exp(np.interp(frequency_hz, sweep.frequencies_hz, logs))), turn


def element_responses(folder: Path, elements: int, frequencies_hz: Sequence[float]) -> Array:
    """Return the (frequencies, elements) S21."""
    files, columns, turns = _in_element_order(folder, elements), [], []
    for path in files:
        sweep = _read(path)
        if np.median(np.abs(sweep.backward)) > _ONE_WAY * np.median(np.abs(sweep.forward)):
            raise InputError(f"{path}: its S12 is far above its S21, so the ports are crossed. Feed port 1 in.")
        values, turn = zip(*(_at(path, sweep, hz) for hz in frequencies_hz), strict=True)
        columns.append(values)
        turns.append(turn)
    if np.degrees(np.abs(np.subtract(turns, turns[0]))).max() > _LARGEST_TURN_DEG:
        raise InputError(f"{folder}: its points are too far apart to interpolate. Measure at the bench's frequency.")
    _log.info(
        "Read %s: S21 at %s GHz, with %s as element 1 and %s as element %d. All shifters are taken to have been at "
        "phase 0 and full gain.",
        folder, ", ".join(f"{hz / 1e9:g}" for hz in frequencies_hz), ascii(files[0].name), ascii(files[-1].name),
        elements,
    )  # fmt: skip
    return np.array(columns).T
