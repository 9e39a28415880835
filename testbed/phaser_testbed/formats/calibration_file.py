"""A calibration, and its YAML file."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, model_validator

from phaser_drivers.array import ArraySpec
from phaser_drivers.errors import InputError
from phaser_drivers.settings import Angle, Frequency, Settings, word_of
from phaser_drivers.text_files import MAX_TEXT_BYTES, read_bytes
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.formats import yaml_file
from phaser_testbed.formats.writing import write_atomically

_IMPORTED_ERROR = 0.15  # ADI's scripts pick nulls in 2.8 degree steps, and chain them
_WORST_PLACEMENT_DEG = 30
_ADI_GAIN_DB, _ADI_IF_HZ = 6.0, 2.2e9

Gain = Annotated[float, Field(ge=-100, le=100)]


class Response(Settings):
    gain_db: Gain
    phase_deg: float


class GainPoint(Settings):
    code: Annotated[int, Field(ge=0, le=127)]
    gain_db: Annotated[float, Field(ge=-100, le=3)]


class Quality(Settings):
    captures: int
    snr_db: float
    residual_deg: Annotated[float, Field(ge=0)]
    """RMS misfit of one reading, noise included."""
    repeatability_deg: Annotated[float, Field(ge=0)]
    """RMS error of an element's phase, judged from fits to the two halves of the captures."""


class Conditions(Settings):
    """What an array was measured under. What is None was not recorded, and is not checked."""

    format_version: Literal[1] = 1
    origin: Literal["measured", "simulated", "adi", "touchstone"] = "measured"
    date: str | None = None
    serial: str | None = None
    frequency_hz: Frequency | None = None
    if_hz: Frequency | None = None
    gain_db: Gain | None = None

    @property
    def simulated(self) -> bool:
        return self.origin == "simulated"


class Calibration(Conditions):
    """What each element and RF chain does to a signal. The controller applies the inverse."""

    format_version: Literal[1, 2] = 1  # type: ignore[assignment]
    angles_deg: tuple[Angle, ...] = ()
    placement_std_deg: Annotated[float, Field(ge=0, le=_WORST_PLACEMENT_DEG)] | None = None
    phase_sign: Literal[1, -1] | None = None
    elements: Annotated[tuple[Response, ...], Field(min_length=2)]
    channels: Annotated[tuple[Response, ...], Field(min_length=1)]
    gain_curve: tuple[GainPoint, ...] = ()
    attenuator_db: Annotated[float, Field(ge=1, le=60)] | None = None
    leak_db: Gain | None = None
    quality: Quality | None = None
    other_frequencies: "tuple[Calibration, ...] | None" = None
    """In version 2: the same array, at the further frequencies of its bench."""

    @model_validator(mode="before")
    @classmethod
    def _assume_adis_settings(cls, given: Any) -> Any:
        """ADI's files record neither, so its scripts' own are taken."""
        imported = isinstance(given, dict) and word_of(given, "origin") == "adi"
        return {"gain_db": _ADI_GAIN_DB, "if_hz": _ADI_IF_HZ} | given if imported else given

    @property
    def every_frequency(self) -> "tuple[Calibration, ...]":
        """Return it, and then its others, which share its placement."""
        placement = {"placement_std_deg": self.placement_std_deg}
        return self, *(other.model_copy(update=placement) for other in self.other_frequencies or ())

    @property
    def digest(self) -> str:
        """Return a short name for its corrections, which outlasts renaming the file."""
        corrections = [(each.gain_db, each.phase_deg) for each in (*self.elements, *self.channels)]
        return hashlib.sha256(repr((corrections, self.phase_sign)).encode()).hexdigest()[:12]

    def is_saved_at(self, path: Path) -> bool:
        """Return whether that file holds this calibration, made on whatever date."""
        try:
            return read_calibration(path).model_dump(exclude={"date"}) == self.model_dump(exclude={"date"})
        except InputError:
            return False

    @property
    def simulated(self) -> bool:
        """The first release wrote `measured` for the simulator's too. Of measured receivers, only those have no IF."""
        unmarked = self.quality is not None and self.gain_db is not None and self.if_hz is None and not self.serial
        return self.origin == "simulated" or unmarked

    def model(self, array: ArraySpec, source: object) -> ArrayModel:
        """Return the array with this calibration folded in."""
        if (len(self.elements), len(self.channels)) != (
            array.elements,
            array.chains,
        ) or array.shifters != array.elements:
            raise InputError(
                f"{source}: is for {len(self.elements)} elements on {len(self.channels)} subarray(s), but this array "
                f"has {array.elements} on {array.chains}. Name the right file, or run testbed calibrate."
            )
        book = replace(array.codebook, phase_sign=self.phase_sign or array.codebook.phase_sign)
        if book.kind == "adar1000":
            book = replace(
                book, attenuator_db=self.attenuator_db or book.attenuator_db, leak_db=self.leak_db or book.leak_db
            )
            if self.gain_curve:
                codes, gains_db = zip(*sorted((point.code, point.gain_db) for point in self.gain_curve), strict=True)
                excess = np.interp(range(128), codes, np.subtract(gains_db, np.array(book.gain_db)[list(codes)]))
                book = replace(book, gain_db=tuple((book.gain_db + excess).tolist()))
        pairs = [(self.elements[n], self.channels[chain]) for chain, n in np.argwhere(array.connected)]
        error = _IMPORTED_ERROR if self.quality is None else np.radians(self.quality.repeatability_deg)
        slope = np.cos(np.radians(self.angles_deg or 0)).mean()  # of the sine, where the source stood
        return ArrayModel(
            replace(array, codebook=book),
            float(error),
            gain_db=tuple(element.gain_db + channel.gain_db for element, channel in pairs),
            phase_deg=tuple(element.phase_deg + channel.phase_deg for element, channel in pairs),
            pointing_std=float(slope * np.radians(self.placement_std_deg or 0)),
        )

    def save(self, path: Path) -> Path | None:
        """Return where the file that was there before is kept, if there was one."""
        kept = None
        if path.is_file():
            if self.simulated and _is_of_a_real_board(path):
                raise InputError(
                    f"{path}: is the calibration of a real board, and this bench is simulated, so nothing was written. "
                    "Name the real bench with --bench, or choose another --out."
                )
            names = (path.with_stem(f"{path.stem}.old-{number}") for number in count(1))
            kept = next(name for name in names if not name.exists())
            write_atomically(kept, read_bytes(path, MAX_TEXT_BYTES))
        heading = "Calibration written by phaser-testbed: what each element and channel does to a signal."
        write_atomically(path, yaml_file.dump(self.model_dump(mode="json", exclude_none=True), heading))
        return kept


def check_placement(std_deg: float | None) -> None:
    if std_deg is not None and not (isinstance(std_deg, int | float) and 0 <= std_deg <= _WORST_PLACEMENT_DEG):
        raise InputError(f"the placement's deviation is 0 to {_WORST_PLACEMENT_DEG} degrees, not {std_deg!r:.40}")


def _is_of_a_real_board(path: Path) -> bool:
    with suppress(InputError):
        return not yaml_file.load(Calibration, path).simulated
    return False


def read_calibration(path: Path) -> Calibration:
    if not path.exists():
        raise InputError(
            f"{path}: the calibration that the bench names is missing. Run testbed calibrate, or remove the key."
        )
    return yaml_file.load(Calibration, path)
