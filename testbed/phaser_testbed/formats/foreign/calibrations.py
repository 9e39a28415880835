"""Other tools' corrections for a Phaser, as the response that they undo. ADI's pickles are read as data, never run."""

import json
import logging
import pickletools
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import key_of, read_bytes, read_text
from phaser_testbed.formats.calibration_file import Calibration
from phaser_testbed.formats.foreign.arrays import complex_array, read_arrays
from phaser_testbed.formats.yaml_file import validate

_MAX_BYTES = 2**16
_COUNTS = {"phase_cal": 8, "gain_cal": 8, "channel_cal": 2, "hb100_freq": 1}
_NUMPY_TYPES = {"f8": "<d", "f4": "<f", "i8": "<q", "i4": "<i"}
_LITERALS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_VALUES = {"BININT", "BININT1", "BININT2", "BINFLOAT", "SHORT_BINUNICODE", "BINUNICODE", "SHORT_BINBYTES", "BINBYTES"}

_JSON, _PICKLE = "calibration.json", "phase_cal_val.pkl"
_MAX_JSON_BYTES = 2**20
_MATHWORKS_SHAPES = {"AnalogWeights": (4, 2), "DigitalWeights": (2, 1)}

_log = logging.getLogger(__name__)


def _build(function: Any, arguments: Any) -> Any:
    """Stand in for the only two calls that a NumPy number needs."""
    if function == "numpy dtype" and arguments[0] in _NUMPY_TYPES:
        return _NUMPY_TYPES[arguments[0]]
    if (
        function in ("numpy.core.multiarray scalar", "numpy._core.multiarray scalar")
        and arguments[0] in _NUMPY_TYPES.values()
    ):
        return struct.unpack(*arguments)[0]
    raise ValueError(f"it calls {ascii(function)[:60]}")


def _interpret(data: bytes) -> Any:
    """Follow the opcodes that a list of numbers uses, with no unpickler, and refuse all others."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    for opcode, argument, _ in pickletools.genops(data):
        name = opcode.name
        if name in _VALUES or name == "GLOBAL":
            stack.append(argument)
        elif name in _LITERALS or name == "EMPTY_LIST":
            stack.append(_LITERALS.get(name, []))
        elif name in ("MEMOIZE", "BINPUT"):
            memo[len(memo) if argument is None else argument] = stack[-1]
        elif name == "BINGET":
            stack.append(memo[argument])
        elif name == "MARK":
            marks.append(len(stack))
        elif name.startswith(("TUPLE", "APPEND")):
            start = marks.pop() if name in ("TUPLE", "APPENDS") else -int(name[5:] if name[0] == "T" else 1)
            items, stack[start:] = stack[start:], []
            stack.append(tuple(items) if name[0] == "T" else stack.pop() + items)
        elif name == "STACK_GLOBAL":
            stack[-2:] = [" ".join(stack[-2:])]
        elif name == "REDUCE":
            stack[-2:] = [_build(*stack[-2:])]
        elif name == "BUILD":
            if stack.pop()[1] == ">":
                raise ValueError("its numbers are big-endian")
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise ValueError(f"it uses the opcode {name}")
        if stack and isinstance(stack[-1], list | tuple | str) and len(stack[-1]) > 256:
            raise ValueError("it is too long")
    return stack[-1]


def _numbers(path: Path, count: int) -> list[float] | None:
    if not path.exists():
        _log.warning("%s is absent, so its values are not imported.", path)
        return None
    data = read_bytes(path, _MAX_BYTES)
    try:
        value = _interpret(data)
        numbers = [float(item) for item in (value if isinstance(value, list | tuple) else [value])]
    except (ValueError, LookupError, TypeError, struct.error) as error:
        raise InputError(
            f"{path}: is not a list of numbers from ADI's scripts ({error}). Nothing in it was run."
        ) from error
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{path}: must hold {count} finite number(s), and holds {str(numbers)[:80]}")
    return numbers


def read_pickles(folder: Path, names: Iterable[str] = tuple(_COUNTS)) -> dict[str, list[float] | None]:
    return {name: _numbers(folder / f"{name}_val.pkl", _COUNTS[name]) for name in names}


@dataclass(frozen=True)
class _Corrections:
    gains: Array
    phases_deg: Array
    """As commanded to the shifters."""
    channels: Array
    """What multiplies the RF envelope of each Pluto channel. The second carries elements 1 to 4."""
    frequency_hz: float | None = None


def _of_adis_names(source: Path, given: dict[str, Any]) -> _Corrections:
    def numbers(name: str, count: int, usual: float) -> Array:
        value = [usual] * count if given.get(name) is None else given[name]
        items = value if isinstance(value, list) else [value]
        if len(items) != count or not all(type(item) in (int, float) and abs(item) < 1e12 for item in items):
            raise InputError(f"{source}: {name} must hold {count} finite number(s), and holds {value!r:.80}")
        return np.array(items, float)

    channels = 10 ** (numbers("channel_cal", 2, 0).clip(-200, 200) / 20)
    frequency_hz = numbers("hb100_freq", 1, 0).item() or None
    return _Corrections(numbers("gain_cal", 8, 1), numbers("phase_cal", 8, 0), channels, frequency_hz)


def _from_json(path: Path) -> _Corrections:
    """As in livethisdream/phaser, an older pickle stands in for a key that the file lacks."""
    try:
        given = {key_of(key): value for key, value in json.loads(read_text(path, _MAX_JSON_BYTES)).items()}
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is not a JSON object ({str(error)[:80]})") from error
    given["hb100_freq"] = given.get("hb100_freq_hz")
    lacking = [name for name in ("phase_cal", "gain_cal", "channel_cal", "hb100_freq") if given.get(name) is None]
    given |= read_pickles(path.parent, lacking)
    if given["phase_cal"] is None:
        raise InputError(f"{path}: has no phase_cal, and without it there is no calibration. Use --angle-deg.")
    _log.info("Read %s. Pickle files in the same folder are used only for values that this file lacks.", path)
    return _of_adis_names(path, given)


def _from_mathworks(path: Path) -> _Corrections:
    """Their scripts command the analog weights' own phases, with elements 1 to 4 in the first column.

    They multiply each Pluto channel's samples by its digital weight's conjugate. The samples are the conjugate of the
    RF envelope, so that is multiplied by the weight itself.
    """
    arrays = read_arrays(path, [name.lower() for name in _MATHWORKS_SHAPES])
    weights = []
    for name, shape in _MATHWORKS_SHAPES.items():
        if name.lower() not in arrays or arrays[name.lower()].squeeze().shape != np.empty(shape).squeeze().shape:
            raise InputError(f"{path}: has no {name} of {shape[0]} x {shape[1]}, as MathWorks' Phaser examples save")
        weights.append(complex_array(path, name, arrays[name.lower()]).T.ravel())
    analog, digital = weights
    _log.info("Read %s, as a calibration of MathWorks' Phaser examples. It records no frequency.", path)
    return _Corrections(np.abs(analog), np.angle(analog, deg=True).round(4), digital)


def _file_in(folder: Path) -> Path:
    found = [folder / name for name in (_JSON, _PICKLE) if (folder / name).is_file()][:1] or sorted(
        folder.glob("*.mat")
    )
    if not found:
        raise InputError(f"{folder}: has no {_PICKLE}, {_JSON} or .mat file, so no calibration. Use --angle-deg.")
    if len(found) > 1:
        raise InputError(
            f"{folder}: holds {' and '.join(file.name for file in found[:2])}. Give --from-adi one of them."
        )
    return found[0]


def _corrections(path: Path) -> _Corrections:
    if path.suffix.lower() == ".mat":
        return _from_mathworks(path)
    if path.suffix.lower() == ".json":
        return _from_json(path)
    if path.suffix.lower() != ".pkl" or not (path.parent / _PICKLE).is_file():
        raise InputError(f"{path}: is not {_PICKLE}, {_JSON} or a .mat file, nor a folder that holds one")
    return _of_adis_names(path, read_pickles(path.parent))


def _undone(gain: float, phase_deg: float) -> dict[str, float]:
    return {"gain_db": round(float(-20 * np.log10(gain)), 4) + 0.0, "phase_deg": -float(phase_deg) + 0.0}


def import_calibration(source: Path, phase_sign: int = 1) -> Calibration:
    """`source` is a file, or the folder that holds it."""
    path = source if source.is_file() else _file_in(source)
    found = _corrections(path)
    if (least := min(*found.gains, *np.abs(found.channels))) <= 0:
        raise InputError(f"{path}: has a gain of {least:g}; each must be above 0")
    keys = {
        "origin": "adi",
        "frequency_hz": found.frequency_hz,
        "angles_deg": [0],
        "elements": list(map(_undone, found.gains, phase_sign * found.phases_deg)),
        "channels": [_undone(abs(each), round(np.angle(each, deg=True), 4)) for each in found.channels[::-1]],
    }
    return validate(Calibration, keys, path)
