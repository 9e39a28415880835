"""What a recording stores as JSON, and its conversion to and from the classes in memory.

The field names here are the file's keys, and never change. The classes in memory are free to.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, TypeAdapter

from phaser_drivers.codebook import CODE
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Flush, ReceiverInfo, Truth, Tuning
from phaser_drivers.settings import MAX_BANDWIDTH_HZ
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import Assumption
from phaser_testbed.core.bench import ArrayModel, BenchModel, Coherence
from phaser_testbed.core.readings import ChannelStep, Conclusion, RawFix
from phaser_testbed.core.slots import Slots

InMemory = TypeVar("InMemory")
Span = tuple[float, float]
Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Header:
    """What stays the same throughout a recording."""

    model: BenchModel
    experiment: Experiment
    estimator: str
    bench: dict[str, Any]
    """The bench's keys and the calibration's, for people to read. Replaying uses the model."""
    calibration: dict[str, Any] | None
    experiment_keys: dict[str, Any]
    """With the scheme's own keys too."""


class _Stored(BaseModel):
    """Where a key has the name of an attribute in memory, it is filled from that attribute."""

    model_config = ConfigDict(from_attributes=True, defer_build=True)

    def to(self, kind: type[InMemory]) -> InMemory:
        return TypeAdapter(kind).validate_python(self.model_dump(by_alias=True))


class _Codebook(_Stored):
    kind: Literal["adar1000", "ideal", "switch"]
    phase_bits: int
    gain_db: tuple[float, ...]
    attenuator_db: float
    leak_db: float | None
    phase_sign: Literal[1, -1]


class _Array(_Stored):
    elements: int
    chains: int
    codebook: _Codebook
    connection: Literal["full", "subarray"]
    spacing_wavelengths: float
    spacing_m: float | None
    wiring: tuple[tuple[str, int], ...]
    unit_power: bool
    field_of_view_deg: Span
    angle_sign: Literal[1, -1]


class _Receiver(_Stored):
    array: _Array
    samples: int
    sample_rate_hz: float
    band_hz: Span
    gain_range_db: Span
    adc_bits: int | None
    triggered: bool
    if_hz: float | None
    model_error: float | None
    gain_db: float | None
    flush: Flush | None
    stores_beams: bool
    details: dict[str, str]


class _Response(_Stored):
    angles_deg: tuple[float, ...]
    real: Rows
    imag: Rows


class _ArrayModel(_Stored):
    array: _Array
    error: float
    calibrated: bool
    gain_db: tuple[float, ...]
    phase_deg: tuple[float, ...]
    table: _Response | None = Field(validation_alias=AliasChoices("table", "measured"), serialization_alias="measured")
    pointing_std: float = 0.0
    assume: Assumption | None = None


class _Rig(_Stored):
    rx: _ArrayModel
    users: tuple[_ArrayModel, ...]
    coherences: tuple[Coherence, ...]
    frequency_hz: float


class StoredSetup(_Stored):
    """The metadata's `phaser:setup`."""

    receiver: _Receiver
    rig: _Rig
    experiment: dict[str, Any]
    estimator: str
    center_hz: float
    gain_db: float
    flush: Flush
    spurs_hz: tuple[float, ...]
    bench: dict[str, Any]
    calibration: dict[str, Any] | None
    bench_name: str | None = None
    bandwidth_hz: Annotated[float, Field(gt=0, le=MAX_BANDWIDTH_HZ)] | None = None
    places: tuple[int, ...] = ()

    @classmethod
    def of(cls, header: Header) -> Self:
        model = header.model
        assert model.tuning is not None
        return cls(
            receiver=_Receiver.model_validate(model.receiver),
            rig=_Rig.model_validate(model),
            experiment=header.experiment_keys,
            estimator=header.estimator,
            center_hz=model.tuning.center_hz,
            gain_db=model.tuning.gain_db,
            flush=model.tuning.flush,
            spurs_hz=model.spurs_hz,
            bench=header.bench,
            calibration=header.calibration,
            bench_name=model.name,
            bandwidth_hz=model.bandwidth_hz,
            places=model.places,
        )

    def load(self) -> Header:
        model = BenchModel(
            receiver=self.receiver.to(ReceiverInfo),
            rx=self.rig.rx.to(ArrayModel),
            users=tuple(user.to(ArrayModel) for user in self.rig.users),
            coherences=self.rig.coherences,
            frequency_hz=self.rig.frequency_hz,
            stated_frequency_hz=self.rig.frequency_hz,  # only a design needs it, and a replay designs nothing
            tuning=Tuning(self.center_hz, self.gain_db, self.flush),
            spurs_hz=self.spurs_hz,
            name=self.bench_name,
            bandwidth_hz=self.bandwidth_hz,
            places=self.places,
        )
        # The two names stay text, so that nothing that a recording names can ever be imported.
        names = {key: str(self.experiment[key]) for key in ("scheme", "estimator") if self.experiment.get(key)}
        others = {key: value for key, value in self.experiment.items() if key in Experiment.model_fields.keys() - names}
        experiment = Experiment.model_validate(others).model_copy(update=names)
        return Header(model, experiment, self.estimator, self.bench, self.calibration, self.experiment)


def _pairs(values: Array) -> list[Any]:
    return np.stack([values.real, values.imag], axis=-1).tolist()


def _complex(pairs: list[Any]) -> Array:
    return np.array(pairs, float).view(complex)[..., 0]


def _codes(rows: list[Any]) -> Array:
    return np.array([[tuple(code) for code in row] for row in rows], CODE)[None]


class StoredSlots(_Stored):
    """Complex numbers are pairs, and a shifter's code is [phase, gain, attenuated, enabled]."""

    rx: list[Any]
    tx: list[Any]
    feeds: list[Any]
    roles: list[Any]
    serves: list[Any]
    wanted: list[Any] | None
    mixing: list[Any] | None = None

    @classmethod
    def of(cls, slots: Slots) -> Self:
        return cls(
            rx=slots.rx[0].tolist(),
            tx=[codes[0].tolist() for codes in slots.tx],
            feeds=[_pairs(feed[0]) for feed in slots.feeds],
            roles=slots.roles.tolist(),
            serves=slots.serves.tolist(),
            wanted=None if slots.wanted is None else _pairs(slots.wanted.round(4)),
            mixing=None if slots.mixing is None else _pairs(slots.mixing),
        )

    def load(self, bench: BenchModel) -> Slots:
        slots = Slots(
            rx=_codes(self.rx),
            tx=tuple(map(_codes, self.tx)),
            feeds=tuple(_complex(feed)[None] for feed in self.feeds),
            roles=np.array(self.roles, np.uint8),
            serves=np.array(self.serves, bool),
            wanted=None if self.wanted is None else _complex(self.wanted),
            mixing=None if self.mixing is None else _complex(self.mixing),
        )
        count = slots.rx.shape[1]
        fitting = slots.roles.shape == (count, bench.rx.array.chains) and slots.serves.shape == (
            count,
            len(bench.users),
        )
        fitting &= slots.mixing is None or slots.mixing.shape == (*slots.roles.shape, bench.rx.array.chains)
        bench.rx.array.check(slots.rx[0])
        for model, codes, feed in zip(bench.users, slots.tx, slots.feeds, strict=True):
            model.array.check(codes[0])
            fitting &= codes.shape[1] == count and feed.shape == (1, count, model.array.chains)
        if not fitting:
            raise ValueError("its beam states do not fit the bench")
        return slots


class _Truth(_Stored):
    aoa_deg: float | None
    aod_deg: float | None


class _Step(_Stored):
    step_deg: float = 0.0
    doubt_deg: float = 0.0
    pointing_std: float = 0.0
    found: bool = False


class StoredFix(_Stored):
    """One line of fixes.jsonl."""

    result: dict[str, Any]
    batches: list[int]
    crc32: int
    tones_hz: tuple[float | None, ...]
    coherences: tuple[Coherence, ...]
    truths: tuple[_Truth, ...]
    cells: list[Any] | None
    locked: bool
    slots: StoredSlots | None
    """None repeats the last fix's."""
    neighbours_hz: tuple[float, ...] = ()
    center_hz: float | None = None
    retakes: int = 0
    channel_step: _Step = _Step()
    setup: StoredSetup | None = None
    """The bench from this fix on, if it was prepared again or its LO followed a source."""

    @classmethod
    def of(
        cls, raw: RawFix, result: dict[str, Any], crc32: int, slots: StoredSlots | None, setup: StoredSetup | None
    ) -> Self:
        cells = raw.conclusion.cells
        return cls(
            result=result,
            batches=[len(batch) for batch in raw.batches],
            crc32=crc32,
            tones_hz=raw.tones_hz,
            coherences=raw.bench.coherences,
            truths=tuple(map(_Truth.model_validate, raw.truths)),
            cells=None if cells is None else cells[0].tolist(),
            locked=raw.conclusion.locked,
            slots=slots,
            neighbours_hz=raw.neighbours_hz,
            center_hz=raw.center_hz,
            retakes=raw.retakes,
            channel_step=_Step.model_validate(raw.step),
            setup=setup,
        )

    def load(self, bench: BenchModel, slots: Slots, captures: Array) -> RawFix:
        users = slots.serves.shape[1]
        if sum(self.batches) != len(slots) or min(self.batches) < 1 or len(self.tones_hz) != users:
            raise ValueError("its batches or tones do not fit its slots")
        cells = None if self.cells is None else np.array(self.cells, float).reshape(1, users, 2, 2)
        return RawFix(
            bench=bench if bench.coherences == self.coherences else replace(bench, coherences=self.coherences),
            slots=slots,
            conclusion=Conclusion(cells, self.locked),
            batches=tuple(captures[start:stop] for start, stop in pairwise(accumulate(self.batches, initial=0))),
            tones_hz=self.tones_hz,
            truths=tuple(Truth(truth.aoa_deg, truth.aod_deg) for truth in self.truths),
            neighbours_hz=self.neighbours_hz,
            center_hz=self.center_hz,
            retakes=self.retakes,
            step=ChannelStep(**vars(self.channel_step)),
        )
