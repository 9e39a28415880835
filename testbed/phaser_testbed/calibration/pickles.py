"""The calibration pickles that ADI's scripts write, read as data. Nothing in them is ever run."""

import logging
import pickletools
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.text_files import read_bytes

_MAX_BYTES = 2**16
_COUNTS = {"phase_cal": 8, "gain_cal": 8, "channel_cal": 2, "hb100_freq": 1}
_NUMPY_TYPES = {"f8": "<d", "f4": "<f", "i8": "<q", "i4": "<i"}
_LITERALS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_VALUES = {"BININT", "BININT1", "BININT2", "BINFLOAT", "SHORT_BINUNICODE", "BINUNICODE", "SHORT_BINBYTES", "BINBYTES"}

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
