"""What a bench file may say about a simulated board's errors, and about the scene."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from phaser_drivers.settings import Angle, AngleSpan, Bandwidth, Frequency, Seed, Settings, plain

SOURCE_FREQUENCY_HZ = 10.4075e9

Spread = Annotated[float, Field(ge=0, le=180)]
Level = Annotated[float, Field(ge=-200, le=200)]
Offset = Annotated[float, Field(ge=-1e9, le=1e9)]


class Impairments(Settings):
    """How a board differs from its data sheet. Spreads are RMS; the defaults are a perfect board."""

    element_phase_deg: Spread = 0
    element_gain_db: Annotated[float, Field(ge=0, le=20)] = 0
    channel_phase_deg: Annotated[float, Field(ge=-360, le=360)] = 0
    channel_gain_db: Annotated[float, Field(ge=-40, le=40)] = 0
    channel_step_deg: Spread = 0
    state_phase_deg: Spread = 0
    state_gain_db: Annotated[float, Field(ge=0, le=20)] = 0
    gain_curve_db: Annotated[float, Field(ge=-6, le=6)] = 0
    leak_db: Level | None = None
    phase_sign: Literal[1, -1] = 1
    dead_elements: tuple[Annotated[int, Field(ge=1)], ...] = ()
    post_noise_db: Level | None = None
    adc_bits: Annotated[int, Field(ge=4, le=16)] | None = None
    dc_db: Level | None = None
    spur_db: Level | None = None
    spur_hz: Offset = -678e3
    image_db: Annotated[float, Field(ge=-200, le=0)] | None = None


class Reflection(Settings):
    """A further path, placed and scaled relative to the direct one."""

    aoa_offset_deg: Annotated[float, Field(ge=-180, le=180)]
    aod_offset_deg: Annotated[float, Field(ge=-180, le=180)] = 0
    gain_db: Level = -6
    phase_deg: float | Literal["random"] = "random"


Placement = Angle | Annotated[tuple[Angle, ...], Field(min_length=1)] | Literal["random"] | None


class Source(Settings):
    """Where one transmitter of the bench really is, and what it really sends."""

    aoa_deg: Placement = None
    aod_deg: Placement = None
    gain_db: Level = 0
    present: bool = True
    step_deg: Annotated[float, Field(ge=-90, le=90)] = 0
    reflections: Annotated[tuple[Reflection, ...], Field(max_length=16)] = ()
    frequency_hz: Frequency | None = None
    offset_hz: Offset = 137e3
    drift_hz: Offset = 500
    level_scatter_db: Annotated[float, Field(ge=0, le=20)] = 0
    duty: Annotated[float, Field(gt=0, le=1)] = 1
    waveform: Literal["tone", "qpsk", "ofdm"] | None = None
    bandwidth_hz: Bandwidth | None = None


IMAGE_IN_A_ROOM_DB = -32.0  # a published spectrum of a Phaser has its image 30 to 35 dB down
_CLUTTER = {"walls": "concrete", "objects": 8, "object_area_m2": 0.09}


class RoomSettings(Settings):
    """A kind of room. The defaults are `ordinary`, and the scene's seed draws one room of the kind."""

    preset: Literal["ordinary", "cluttered"] = "ordinary"
    range_m: Annotated[float, Field(ge=0.5, le=50)] = 1.8
    above_table_m: Annotated[float, Field(ge=0.05, le=2)] = 0.25
    walls: Literal["plasterboard", "brick", "concrete"] = "plasterboard"
    objects: Annotated[int, Field(ge=0, le=64)] = 4
    object_area_m2: Annotated[float, Field(ge=0, le=100)] = 0.05
    coupling_db: Annotated[float, Field(ge=-200, le=-10)] = -22
    pattern_spread_db: Annotated[float, Field(ge=-200, le=-6)] = -26

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: Any) -> Any:
        given = {"preset": given} if isinstance(given, str) else given
        cluttered = isinstance(given, dict) and plain(str(given.get("preset"))) == "cluttered"
        return _CLUTTER | given if cluttered else given


class SceneSettings(Settings):
    seed: Seed = 0
    snr_db: Level = 20
    channel: Literal["direct", "paper"] | None = None
    los_gain: Literal["unit", "rayleigh"] = "unit"
    within_deg: AngleSpan = (-60.0, 60.0)
    sources: tuple[Source, ...] = ()
    neighbours: Annotated[tuple[Source, ...], Field(max_length=16)] = ()
    response: Path | None = None
    room: RoomSettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(neighbour.frequency_hz for neighbour in self.neighbours):
            raise ValueError("each of the neighbours needs a frequency_hz")
        if self.room and (self.response or self.channel == "paper"):
            other = "response" if self.response else "channel: paper"
            raise ValueError(f"room and {other} each describe the whole channel: remove one, or set channel: direct")
        return self
