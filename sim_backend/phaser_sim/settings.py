"""What a bench file may say about a simulation: the radios of driver `sim`, their errors, and the scene."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from phaser_drivers.array import MAX_CHAINS, MAX_ELEMENTS, PHASER_ARRAY, ArraySpec, chip_wiring
from phaser_drivers.codebook import ADAR1000, SWITCH, ideal_codebook
from phaser_drivers.driver import RadioSettings, ReceiverSettings, Resources, TransmitterSettings, driver
from phaser_drivers.errors import InputError
from phaser_drivers.radio import MAX_SAMPLES, MIN_SAMPLES, ReceiverInfo, TransmitterInfo
from phaser_drivers.settings import Angle, AngleSpan, Bandwidth, Frequency, Seed, Settings, Spacing, plain, word_of

SOURCE_FREQUENCY_HZ = 10.4075e9

Spread = Annotated[float, Field(ge=0, le=180)]
Level = Annotated[float, Field(ge=-200, le=200)]
Offset = Annotated[float, Field(ge=-1e9, le=1e9)]

_RADIO = {"leak_db": -33, "post_noise_db": -12, "adc_bits": 12, "dc_db": 25, "spur_db": 15}

_SHIFTERS = {"state_phase_deg": 2, "state_gain_db": 0.2}  # the ADAR1000's data sheet


_BOARDS: dict[str, dict[str, Any]] = {
    "ideal": {},
    # What a calibration leaves.
    "calibrated": {"element_phase_deg": 2, "element_gain_db": 0.3, **_SHIFTERS, **_RADIO},
    # Near the worst of six real boards' calibrations.
    "uneven": {
        "element_phase_deg": 45, "element_gain_db": 1.5, "channel_phase_deg": 130, "channel_gain_db": -3.5,
        "channel_step_deg": 8, "gain_curve_db": -0.8, **_SHIFTERS, **_RADIO,
    },
}  # fmt: skip

_PAPER_USERS = 4
_PAPER_ARRAY = ArraySpec(64, 4, ideal_codebook(6), connection="full", field_of_view_deg=(-90.0, 90.0))


class Impairments(Settings):
    """How a board differs from its data sheet. Spreads are RMS; the defaults are a perfect board."""

    element_phase_deg: Spread = 0
    element_gain_db: Annotated[float, Field(ge=0, le=20)] = 0
    channel_phase_deg: Annotated[float, Field(ge=-360, le=360)] = 0
    channel_gain_db: Annotated[float, Field(ge=-40, le=40)] = 0
    channel_step_deg: Spread = 0
    channel_drift_deg: Annotated[float, Field(ge=-10, le=10)] = 0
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


class Fade(Settings):
    """A stretch of captures, counted from 0, in which a source is weaker. By default it is off."""

    start: Annotated[int, Field(ge=0)] = 0
    captures: Annotated[int, Field(ge=1)]
    gain_db: Annotated[float, Field(ge=-200, le=0)] = -200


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
    wander_hz: Offset = 0
    level_scatter_db: Annotated[float, Field(ge=0, le=20)] = 0
    duty: Annotated[float, Field(gt=0, le=1)] = 1
    fades: Annotated[tuple[Fade, ...], Field(max_length=64)] = ()
    range_m: Annotated[float, Field(ge=0.05, le=1e4)] | None = None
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
        if (self.room or self.response) and any(source.range_m for source in self.sources):
            raise ValueError("a source's range_m is for free space: remove it. A room has a range_m of its own.")
        if self.room and (self.response or self.channel == "paper"):
            other = "response" if self.response else "channel: paper"
            raise ValueError(f"room and {other} each describe the whole channel: remove one, or set channel: direct")
        return self


class SimArraySettings(RadioSettings):
    """An array that starts from a preset. Keys left out keep the preset's value."""

    driver: Literal["sim"] = "sim"
    preset: Literal["phaser", "paper"] = "phaser"
    elements: Annotated[int, Field(ge=1, le=MAX_ELEMENTS)] | None = None
    rf_chains: Annotated[int, Field(ge=1, le=MAX_CHAINS)] | None = None
    connection: Literal["full", "subarray"] | None = None
    shifter: Literal["adar1000", "ideal", "switch"] | None = None
    bits: Annotated[int, Field(ge=1, le=16)] | None = None
    spacing_m: Spacing | None = None
    spacing_wavelengths: Annotated[float, Field(ge=0.05, le=8)] | None = None
    board: Literal["ideal", "calibrated", "uneven"] | None = None
    impairments: Impairments = Impairments()
    calibration: Path | None = None

    @property
    def errors(self) -> Impairments:
        board = self.board or ("ideal" if self.preset == "paper" else "calibrated")
        return Impairments(**_BOARDS[board] | self.impairments.model_dump(exclude_unset=True))

    @property
    def _model_error(self) -> float | None:
        """The estimator is told whether the board needs a calibration, and never how large its errors are."""
        return None if self.board == "uneven" else 0.0

    def _array(self, base: ArraySpec) -> ArraySpec:
        kind = self.shifter or ("ideal" if self.bits else base.codebook.kind)
        if self.bits and kind != "ideal":
            raise InputError(f"bits applies to ideal shifters only, not to {kind}: remove one of the two")
        if self.spacing_m and self.spacing_wavelengths:
            raise InputError("give spacing_m or spacing_wavelengths, not both")
        ideal = ideal_codebook(self.bits or base.codebook.phase_bits)
        array = replace(
            base,
            elements=self.elements or base.elements,
            chains=self.rf_chains or base.chains,
            connection=self.connection or base.connection,
            codebook={"adar1000": ADAR1000, "switch": SWITCH, "ideal": ideal}[kind],
            spacing_m=None if self.spacing_wavelengths else self.spacing_m or base.spacing_m,
            spacing_wavelengths=self.spacing_wavelengths or base.spacing_wavelengths,
        )
        if max(self.errors.dead_elements, default=0) > array.elements:
            raise InputError(f"dead_elements names an element beyond the array's {array.elements}")
        wiring = base.wiring if len(base.wiring) == array.shifters else chip_wiring(array.shifters)
        return replace(array, wiring=wiring if kind == "adar1000" else ())


@driver
class SimReceiverSettings(SimArraySettings, ReceiverSettings):
    samples: Annotated[int, Field(ge=MIN_SAMPLES, le=MAX_SAMPLES)] = 1024
    gain_db: Annotated[float, Field(ge=-3, le=60)] | None = None
    triggered: bool | None = None

    simulated: ClassVar[bool] = True
    has_transmitter: ClassVar[bool] = True

    @classmethod
    def complete(cls, bench: dict[str, Any]) -> dict[str, Any]:
        """Let the receiver's preset decide the rest of the bench."""
        if word_of(bench["receiver"], "preset") != "paper":
            return {"transmitters": [{"driver": "external", "frequency_hz": SOURCE_FREQUENCY_HZ}]} | bench
        transmitters, scene = bench.get("transmitters", [{"driver": "sim"}] * _PAPER_USERS), bench.get("scene", {})
        if isinstance(transmitters, list | tuple):
            transmitters = [
                {"preset": "paper"} | entry if isinstance(entry, dict) and word_of(entry, "driver") == "sim" else entry
                for entry in transmitters
            ]
        if isinstance(scene, dict):
            scene = {"channel": "direct" if scene.get("room") else "paper", "snr_db": 15} | scene
        return bench | {"transmitters": transmitters, "scene": scene}

    def describe(self, resources: Resources) -> ReceiverInfo:
        paper = self.preset == "paper"
        array = self._array(_PAPER_ARRAY if paper else PHASER_ARRAY)
        if array.elements < 2 or array.codebook.kind == "switch":
            raise InputError("a receiver needs at least 2 elements, with adar1000 or ideal shifters")
        return ReceiverInfo(
            array,
            self.samples,
            adc_bits=self.errors.adc_bits,
            triggered=paper if self.triggered is None else self.triggered,
            model_error=self._model_error,
            gain_db=self.gain_db,
            flush="none",
            details={"radio": f"simulated ({self.preset})"},
        )


@driver
class SimTransmitterSettings(SimArraySettings, TransmitterSettings):
    frequency_hz: Frequency = SOURCE_FREQUENCY_HZ
    clock: Literal["free", "shared"] | None = None

    real: ClassVar[bool] = False
    can_be_simulated: ClassVar[bool] = True

    def describe(self, resources: Resources) -> TransmitterInfo:
        paper = self.preset == "paper"
        base = replace(PHASER_ARRAY, chains=1, wiring=())
        if paper:
            base = replace(_PAPER_ARRAY, elements=16, chains=1, codebook=ideal_codebook(4), unit_power=True)
        clock = self.clock or ("shared" if paper or self.frequencies_hz else "free")
        return TransmitterInfo(self._array(base), self.frequency_hz, clock, model_error=self._model_error)
