"""What a table's column holds and in what unit, as in `re1`, `dB(E2)` or `Phase(Theta)[deg.]`.

A unit that is not stated is taken only where no other is possible.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from phaser_drivers.codebook import CODE, Codebook
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.settings import plain

PHASE_UNITS = ("degrees", "radians", "codes")
MAGNITUDE_UNITS = ("db", "amplitudes", "powers", "codes")
UNITS = ("amplitudes", "powers", "db", *PHASE_UNITS)
SAID = {
    "amplitudes": "amplitudes",
    "powers": "powers, of which the square root is taken",
    "db": "gain in dB",
    "degrees": "phase in degrees",
    "radians": "phase in radians",
}


class Kind(Enum):
    REAL = auto()
    IMAGINARY = auto()
    MAGNITUDE = auto()
    PHASE = auto()
    ELEMENT = auto()
    BEAM = auto()
    STEER = auto()
    ANGLE = auto()
    FREQUENCY = auto()
    PLACE = auto()
    OTHER = auto()


PARTS = (Kind.REAL, Kind.IMAGINARY, Kind.MAGNITUDE, Kind.PHASE)
ANGLE_WORDS = ("angle", "aoa", "doa", "azimuth", "azim", "az", "theta", "phi", "elevation", "elev", "el", "pos")
"""The likelier that one is the angle along the array, the earlier it stands."""
LOSS_WORDS = ("att", "atten", "attn", "attenuation", "loss")
POWER_WORDS = ("power", "pwr")
LINEAR_WORDS = ("mag", "magn", "magnitude", "amp", "ampl", "amplitude", "abs", "taper")


def _by_word(meanings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


_UNITS = _by_word({
    "degrees": "deg degs degree degrees grad", "radians": "rad rads radian radians", "db": "db dbi dbm dbc dbfs dbw",
    "codes": "code codes word reg register lsb", "amplitudes": "lin linear v mv volt volts", "powers": "watt watts mw",
})  # fmt: skip
_PART_WORDS = {
    Kind.REAL: ("re", "real"),
    Kind.IMAGINARY: ("im", "imag", "imaginary"),
    Kind.PHASE: ("phase", "phases", "ph", "pha", "phs", "cang", "ang", "arg", "shift"),
    Kind.MAGNITUDE: (*LINEAR_WORDS, *LOSS_WORDS, *POWER_WORDS, "gain", "level"),
}
_LABEL_WORDS = {
    Kind.FREQUENCY: ("freq", "frequency", "hz", "mhz", "ghz"),
    Kind.STEER: ("steer", "steering", "scan"),
    Kind.ANGLE: ANGLE_WORDS,
    Kind.ELEMENT: ("element", "elem", "antenna", "ant", "port", "channel", "chan", "ch", "source"),
    Kind.BEAM: ("beam", "position", "state", "slot", "index", "idx", "id", "row", "no", "nr"),
}
_ROUND_A_PLACE = {"pos", "position", "loc", "location", "coord", "m", "cm", "mm", "um", "lambda", "wavelengths"}


@dataclass(frozen=True)
class Column:
    name: str
    index: int
    kind: Kind
    word: str = ""
    """The word that told its kind."""
    unit: str | None = None
    family: str = ""
    """The name's other words. `re(rETheta)` and `im(rETheta)` share theirs."""
    numbers: tuple[int, ...] = ()
    """The numbers in its name, which tell one element from another."""


def _words(name: str) -> list[str]:
    name = re.sub(r"\s-\s.*=.*", "", name)  # HFSS appends the variables that it held fixed
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).replace("°", " deg ").replace("º", " deg ")
    name = plain(name).replace("θ", "theta").replace("φ", "phi")
    name = re.sub(r"\[ *k?w *\]| \(k?w\)", " watts ", name)  # a bare w, as in abs(w), is the weight
    name = re.sub(r"\bd[ _]?b(?:[12]0)? ?\(", "db(", name)
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{3})(deg|rad|db)(?![a-z])", r" \1", name))


def is_unit(name: str) -> bool:
    return all(word in _UNITS or word in ("hz", "mhz", "ghz", "w", "m", "mm") for word in _words(name))


def _first(words: list[str], kinds: dict[Kind, tuple[str, ...]]) -> tuple[Kind, str] | None:
    return next(((kind, word) for kind, known in kinds.items() for word in known if word in words), None)


def _column(name: str, index: int, parts: dict[Kind, tuple[str, ...]]) -> Column:
    tokens = _words(name)
    if not tokens or tokens[0] == "unnamed":  # the index that pandas writes
        return Column(name, index, Kind.BEAM)
    numbers = tuple(int(token[:9]) for token in tokens if token.isdecimal())
    unit = next((_UNITS[token] for token in tokens if token in _UNITS), None)
    words = [token for token in tokens if not token.isdecimal() and token not in _UNITS]
    is_turn = unit in ("degrees", "radians")
    if len(axes := set(tokens) - _ROUND_A_PLACE) == 1 and axes <= set("xyz"):
        kind, word = Kind.PLACE, axes.pop()
    elif found := _first(words, parts):
        kind, word = found
    elif unit in ("db", "powers"):
        kind, word = Kind.MAGNITUDE, ""
    elif numbers:  # ch1_deg, or angle1 beside mag1
        word = next((word for word in words if word in ("angle", "phi")), "")
        kind = Kind.PHASE if is_turn or word else Kind.OTHER
    else:
        kind, word = _first(words, _LABEL_WORDS) or (Kind.ANGLE if is_turn else Kind.OTHER, "")
    return Column(name, index, kind, word, unit, " ".join(each for each in words if each != word), numbers)


def columns_of(names: list[str]) -> list[Column]:
    has_q = any("q" in _words(name) for name in names)
    iq = {Kind.REAL: (*_PART_WORDS[Kind.REAL], "i"), Kind.IMAGINARY: (*_PART_WORDS[Kind.IMAGINARY], "q")}
    parts = _PART_WORDS | iq if has_q else _PART_WORDS
    return [_column(name, index, parts) for index, name in enumerate(names)]


def looks_like_tapers(rows: Array) -> bool:
    """Return whether real rows are within 1, or else each rises to its middle and falls. An end may be raised."""
    levels = np.abs(rows)
    if levels.max() <= 1:
        return True
    inner = levels[:, 1:-1] if rows.shape[1] > 4 else levels
    half = inner.shape[1] // 2
    rises, falls = np.diff(inner[:, :half]) >= 0, np.diff(inner[:, -half:]) <= 0
    is_ramp = (np.diff(rows) > 0).all(axis=1) | (np.diff(rows) < 0).all(axis=1)
    is_bump = inner.all() and rises.all() and falls.all() and not is_ramp.any()
    return bool((is_bump and (rows >= 0).all()) or np.all(levels == levels[:, :1]))


def _are_codes(values: Array, count: int) -> bool:
    return bool(np.all((values == np.rint(values)) & (values >= 0) & (values < count)))


def evident_phase_unit(values: Array, elements: int, book: Codebook) -> str | None:
    """Radians reach pi times the elements if they are not wrapped."""
    beyond_radians = np.abs(values).max() > np.pi * max(elements, 2)
    return "degrees" if not values.any() or (beyond_radians and not _are_codes(values, 2**book.phase_bits)) else None


def evident_magnitude_unit(values: Array, column: Column) -> str | None:
    if values.max() <= 0 or column.word in LOSS_WORDS:
        return "db"
    is_linear = values.min() >= 0 and (column.word in LINEAR_WORDS or values.max() <= 1)
    return "amplitudes" if is_linear else None


def _of_codes(values: Array, part: str, book: Codebook, source: object) -> Array:
    gains = len(book.gain_db) or 256
    if not _are_codes(values, count := 2**book.phase_bits if part == "phase" else gains):
        raise InputError(f"{source}: this array's {part} codes are whole numbers from 0 to {count - 1}")
    codes = np.full(values.shape, np.array((0, gains - 1, False, True), CODE))
    codes[part] = values
    return book.weights(codes)


def phasors(values: Array, unit: str, book: Codebook, source: object) -> Array:
    if unit == "codes":
        return np.exp(1j * np.angle(_of_codes(values, "phase", book, source)))
    return np.exp(1j * (np.radians(values) if unit == "degrees" else values))


def amplitudes(values: Array, unit: str, book: Codebook, source: object, word: str = "") -> Array:
    if unit == "codes":
        return np.abs(_of_codes(values, "gain", book, source))
    if unit == "db":
        return 10 ** (np.clip(-values if word in LOSS_WORDS else values, -600, 600) / 20)
    return np.sqrt(np.abs(values)) if unit == "powers" else values


def of_bare_numbers(
    values: Array, told: str | None, may_be_taper: bool, book: Codebook, source: object
) -> tuple[Array, str]:
    """Return (rows, elements) numbers that have no label as complex, and how they were read."""
    if values.imag.any():
        return values, "complex numbers"
    if told is None and may_be_taper and looks_like_tapers(values.real):
        told = "amplitudes"
    if told is None:
        option = ", or give export --values" if may_be_taper else ""
        raise InputError(
            f"{source}: these bare numbers could be amplitudes, powers, dB, degrees, radians or codes. Name the "
            f"columns, as phase1_deg, or add the line '# values: degrees' ({', '.join(UNITS)}){option}."
        )
    convert = phasors if told in PHASE_UNITS else amplitudes
    return convert(values.real, told, book, source) + 0j, SAID.get(told, "phase codes")
