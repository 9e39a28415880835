"""The base of everything people type into a file: strict about meaning, lenient about spelling."""

import re
import unicodedata
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from phaser_drivers.errors import suggest

MAX_BANDWIDTH_HZ = 10e6

_UNITS = {
    "hz": {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9},
    "m": {"m": 0, "cm": -2, "mm": -3},
    "deg": {"deg": 0, "degree": 0, "degrees": 0, "°": 0},
    "db": {"db": 0},
    "v": {"v": 0, "mv": -3},
    "s": {"s": 0, "ms": -3},
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:e([+-]?\d{1,3}))?\s*([a-z°]*)")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")


def plain(text: str) -> str:
    """Return text in lower case, without typographic minus signs and odd spaces."""
    return unicodedata.normalize("NFKC", text).translate(_DASHES).replace("\u200b", "").strip().lower()


def word_of(entry: object, key: str) -> str:
    """Return a key's value as a plain word, from settings or from keys that are not validated yet."""
    value = entry.get(key, "") if isinstance(entry, dict) else getattr(entry, key, "")
    return plain(str(value)).replace("_", "-")


def _read_text(text: str, key: str, words: frozenset[str], numeric: bool) -> object:
    word = plain(text)
    if word in words or word.replace("_", "-") in words:
        return word if word in words else word.replace("_", "-")
    if not numeric:
        if words:
            hint = {"hint": suggest(word, words)}
            raise PydanticCustomError("choice", "not a known name. {hint}", hint)
        return text
    match = _QUANTITY.fullmatch(word)
    units = {"": 0, **_UNITS.get(key.rpartition("_")[2], {})}
    if not match or match[3] not in units:
        choices = "".join(f" or '{name}'" for name in sorted(words))
        named = f", with an optional unit ({', '.join(list(units)[1:])})" if len(units) > 1 else ""
        raise ValueError(f"expected a number such as 1.5 (decimal point, no commas){named}{choices}")
    exponent = int(match[2] or 0) + units[match[3]]
    whole = exponent == 0 and "." not in match[1] and len(match[1]) < 30
    return int(match[1]) if whole else float(f"{match[1]}e{exponent}")


@cache
def _accepts(model: type[BaseModel], key: str) -> tuple[frozenset[str], bool]:
    """Return the words that a field takes, and whether it takes numbers."""
    words: set[str] = set()
    numeric = False
    pending: list[Any] = [model.model_fields[key].annotation]
    while pending:
        kind = pending.pop()
        if get_origin(kind) is Literal:
            words.update(name for name in get_args(kind) if isinstance(name, str))
            numeric |= any(isinstance(name, int) for name in get_args(kind))
        elif kind is str:
            return frozenset(), False
        else:
            numeric |= kind in (int, float)
            pending.extend(get_args(kind))
    return frozenset(words), numeric


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys and read `10.4 GHz` or `ML` as people mean them."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _read(cls, value: object, info: ValidationInfo) -> object:
        key = info.field_name or ""
        words, numeric = _accepts(cls, key)

        def read(item: object) -> object:
            return _read_text(item, key, words, numeric) if isinstance(item, str) else item

        if isinstance(value, list | tuple):
            return [read(item) for item in value] if numeric else value
        return read(value)


def _radio_frequency(value: float) -> float:
    if not 1e8 <= value <= 1e12:
        unit = "GHz" if 0 < value < 1e3 else "MHz" if 0 < value < 1e6 else None
        meant = f" If you meant {unit}, write '{value:g} {unit}'." if unit else ""
        raise ValueError(f"{value:g} Hz is not a radio frequency (100 MHz to 1 THz).{meant}")
    return value


def _bandwidth(value: float) -> float:
    if not 1e3 <= value <= MAX_BANDWIDTH_HZ:
        meant = f" If you meant MHz, write '{value:g} MHz'." if 0 < value <= MAX_BANDWIDTH_HZ / 1e6 else ""
        raise ValueError(f"a source is 1 kHz to {MAX_BANDWIDTH_HZ / 1e6:g} MHz wide, not {value:g} Hz.{meant}")
    return value


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if not span[1] - span[0] >= 1:
        raise ValueError("give the lower angle first, and at least 1 degree between the two")
    return span


def _uri(value: str) -> str:
    # With no host, libiio and pyadi-iio search the network and take whichever radio answers.
    backend, _, address = value.strip().partition(":")
    host = address.strip().partition(":")[0].strip()
    if backend.lower() not in ("ip", "usb", "local") or (backend.lower() != "local" and not host):
        raise ValueError("name the radio in full, such as ip:phaser.local; we never search the network")
    return f"{backend.lower()}:{address.strip()}"


Frequency = Annotated[float, AfterValidator(_radio_frequency)]
Bandwidth = Annotated[float, AfterValidator(_bandwidth)]
Angle = Annotated[float, Field(ge=-90, le=90)]
AngleSpan = Annotated[tuple[Angle, Angle], AfterValidator(_ascending)]
Uri = Annotated[str, AfterValidator(_uri)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Spacing = Annotated[float, Field(ge=1e-4, le=1)]
