"""Driver `array`: any linear or planar board. It can be planned for and exported, but not run."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from phaser_drivers.array import MAX_CHAINS, MAX_ELEMENTS, ArraySpec, chip_wiring
from phaser_drivers.codebook import ADAR1000, ideal_codebook
from phaser_drivers.driver import RadioSettings, ReceiverSettings, Resources, TransmitterSettings, driver
from phaser_drivers.errors import suggest
from phaser_drivers.iio_radios.beamformer import ElementMap
from phaser_drivers.radio import ReceiverInfo, TransmitterInfo
from phaser_drivers.settings import Frequency, Spacing
from phaser_drivers.text_files import key_of

Side = Annotated[int, Field(ge=1, le=MAX_ELEMENTS)]


class BoardSettings(RadioSettings):
    """Elements are numbered row by row. docs/firmware.md describes the keys."""

    driver: Literal["array"] = "array"
    rows: Side = 1
    columns: Side
    spacing_m: Spacing
    row_spacing_m: Spacing | None = None
    element_map: ElementMap | None = None
    chip_addresses: dict[str, Annotated[int, Field(ge=0, le=3)]] = Field(default_factory=dict)
    bits: Annotated[int, Field(ge=1, le=16)] | None = None
    rf_chains: Annotated[int, Field(ge=1, le=MAX_CHAINS)] = 1
    frequency_hz: Frequency | None = None
    phase_sign: Literal[1, -1] = 1
    angle_sign: Literal[1, -1] = 1
    calibration: Path | None = None
    calibrations: tuple[Path, ...] = ()

    runs: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        elements, size = self.rows * self.columns, f"{self.rows} rows of {self.columns}"
        if not 2 <= elements <= MAX_ELEMENTS:
            raise ValueError(f"{size} make {elements} elements; a board has 2 to {MAX_ELEMENTS}")
        if elements % self.rf_chains:
            raise ValueError(
                f"{elements} elements do not divide into {self.rf_chains} equal subarrays: change rf_chains"
            )
        if self.bits and (self.element_map or self.chip_addresses):
            raise ValueError("bits is for plain shifters, and element_map and chip_addresses for ADAR1000s: remove one")
        if self.element_map and len(self.element_map) != elements:
            raise ValueError(f"element_map has {len(self.element_map)} entries, but {size} need {elements}, row by row")
        chips = {key_of(chip): chip for chip, _ in self.wiring}
        for label in self.chip_addresses:
            if key_of(label) not in chips:
                raise ValueError(
                    f"chip_addresses names '{label}', which no element is on. {suggest(label.upper(), chips.values())}"
                )
        return self

    @property
    def wiring(self) -> tuple[tuple[str, int], ...]:
        return () if self.bits else self.element_map or chip_wiring(self.rows * self.columns)

    @property
    def addresses(self) -> tuple[int, ...]:
        """Return each chip's address, in the order in which the wiring first names them."""
        stated = {key_of(label): address for label, address in self.chip_addresses.items()}
        return tuple(stated.get(key_of(chip), 0) for chip in dict.fromkeys(chip for chip, _ in self.wiring))

    @property
    def array(self) -> ArraySpec:
        """Return its shifters as if they stood in one line. Only export knows of the rows."""
        book = replace(ideal_codebook(self.bits) if self.bits else ADAR1000, phase_sign=self.phase_sign)
        return ArraySpec(
            self.rows * self.columns, self.rf_chains, book, spacing_m=self.spacing_m, wiring=self.wiring,
            angle_sign=self.angle_sign,
        )  # fmt: skip


@driver
class ReceiveBoardSettings(BoardSettings, ReceiverSettings):
    @classmethod
    def complete(cls, bench: dict[str, Any]) -> dict[str, Any]:
        entry = bench["receiver"]
        frequency_hz = entry.get("frequency_hz") if isinstance(entry, dict) else entry.frequency_hz
        return {"transmitters": [{"driver": "external", "frequency_hz": frequency_hz or "search"}]} | bench

    @model_validator(mode="after")
    def _has_a_line_for_a_response(self) -> Self:
        if self.response and self.rows > 1:
            raise ValueError(
                "a response is for one line of elements, and this board has several rows: "
                "remove the response key, or use a calibration"
            )
        return self

    def describe(self, resources: Resources) -> ReceiverInfo:
        return ReceiverInfo(self.array)

    def summary(self) -> str:
        return f"a board of {self.rows} x {self.columns} elements"


@driver
class TransmitBoardSettings(BoardSettings, TransmitterSettings):
    stands_alone: ClassVar[bool] = True

    def describe(self, resources: Resources) -> TransmitterInfo:
        return TransmitterInfo(self.array, self.frequency_hz)
