"""A study file, and the points that it asks for. Everything is designed and checked before any trial runs."""

import hashlib
import json
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.settings import Seed, Settings, plain
from phaser_drivers.text_files import MAX_TEXT_BYTES, read_bytes
from phaser_drivers.user_code import UserCode
from phaser_sim.settings import Impairments, Level, RoomSettings
from phaser_sim.world import World
from phaser_testbed.assembly.bench_model import stated_model
from phaser_testbed.assembly.scheme import scheme_for
from phaser_testbed.assembly.simulation import simulated_world
from phaser_testbed.bench import PRESETS, Bench
from phaser_testbed.design.registry import FullExperiment
from phaser_testbed.design.scheme import Scheme
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.storage.inputs import bench_from
from phaser_testbed.storage.yaml_file import validate

_MAX_POINTS = 2000

Positive = Annotated[int, Field(ge=1)]


class Study(Settings):
    """The keys of a study file; docs/studies.md describes each."""

    format_version: Literal[1] = 1
    preset: Path | dict[str, Any] = Path("paper")
    los_gain: Literal["unit", "rayleigh"] | None = None
    room: RoomSettings | None = None
    methods: Annotated[tuple[FullExperiment, ...], Field(min_length=1)]
    snr_db: tuple[Level, ...] = ()
    slots: tuple[Positive, ...] = ()
    bits: tuple[Positive, ...] = ()
    impairments: dict[str, tuple[str | float, ...]] = Field(default_factory=dict)
    trials: Annotated[int, Field(ge=1, le=10**6)] = 500
    seed: Seed = 1

    @field_validator("snr_db", "slots", "bits", mode="wrap")
    @classmethod
    def _one_or_many(cls, value: Any, handler: Any) -> Any:
        return handler(value if isinstance(value, list | tuple) else [value])

    def bench(self) -> Bench:
        if isinstance(self.preset, dict):
            return bench_from(self.preset)
        named = plain(self.preset.name) in PRESETS and not self.preset.is_file()
        return bench_from(self.preset.name if named else self.preset)


@dataclass(frozen=True)
class Point:
    """One method under one set of conditions."""

    label: str
    conditions: dict[str, float]
    bench: Bench
    world: World
    model: BenchModel
    experiment: Experiment
    scheme: Scheme

    def fingerprint(self) -> str:
        """Return a digest of the bench's keys, the contents of the files that they name, the beams and any own code."""
        drivers = [entry.driver for entry in self.bench.transmitters]
        keys = json.dumps([self.bench.model_dump(exclude_defaults=True), drivers], sort_keys=True, default=_contents)
        plan, asked = self.scheme.plan, self.experiment
        own = [code.version() for code in (asked.scheme, asked.estimator) if isinstance(code, UserCode)]
        if plan.mixing is not None:
            own += [plan.mixing.tobytes(), *(beams.codes.tobytes() for beams in plan.tx)]
        return hashlib.sha256(b"".join([keys.encode(), plan.rx.codes.tobytes(), *own])).hexdigest()[:16]


def _contents(path: Path) -> str:
    return hashlib.sha256(read_bytes(path, MAX_TEXT_BYTES)).hexdigest()


def _axes(study: Study, bench: Bench) -> dict[str, tuple[Any, ...]]:
    for key in study.impairments:
        if key not in Impairments.model_fields:
            raise InputError(f"there is no impairment '{key}'. {suggest(key, Impairments.model_fields)}")
    axes = {
        "snr_db": study.snr_db or (bench.scene.snr_db,),
        "budget": study.slots,
        "bits": study.bits,
        **study.impairments,
    }
    axes = {key: values for key, values in axes.items() if values}
    if (count := prod(map(len, axes.values())) * len(study.methods)) > _MAX_POINTS:
        raise InputError(f"the study has {count} points; the limit is {_MAX_POINTS}. Split it.")
    return axes


def _varied(study: Study, bench: Bench, conditions: dict[str, Any]) -> Bench:
    given = bench.model_dump(exclude_unset=True)
    receiver, scene = given["receiver"], given.setdefault("scene", {})
    scene |= {"snr_db": conditions["snr_db"], "los_gain": study.los_gain or bench.scene.los_gain}
    if study.room:
        scene |= {"room": study.room.model_dump(), "channel": "direct"}
    if "bits" in conditions:
        receiver |= {"shifter": "ideal", "bits": conditions["bits"]}
    receiver["impairments"] = receiver.get("impairments", {}) | {
        key: conditions[key] for key in study.impairments if key in conditions
    }
    return validate(Bench, given, "the study")


def _budgeted(method: Experiment, slots: int | None, users: int) -> Experiment:
    if method.track:
        raise InputError("a study draws every trial afresh, so it cannot track. Use testbed run with a moving source.")
    if slots is None:
        return method
    if slots % users or method.t1 or method.t2 or method.max_slots:
        raise InputError(
            f"slots: {slots} must divide among the {users} user(s), "
            "and cannot be combined with a method's t1, t2 or max_slots"
        )
    given = {key: getattr(method, key) for key in method.model_fields_set}
    return validate(FullExperiment, given | {"max_slots": slots // users}, "the study")


def points_of(study: Study) -> list[Point]:
    bench = study.bench()
    simulated_world(bench)
    axes, points = _axes(study, bench), []
    numbers: dict[str, int] = {}
    designs: dict[tuple[object, ...], Scheme] = {}
    for (number, method), values in product(enumerate(study.methods, 1), product(*axes.values())):
        conditions = dict(zip(axes, values, strict=True))
        varied = _varied(study, bench, conditions)
        world = simulated_world(varied)
        try:
            seeded = method if "seed" in method.model_fields_set else method.model_copy(update={"seed": study.seed})
            experiment = _budgeted(seeded, conditions.get("budget"), len(world.users))
            bench_model = stated_model(varied, experiment)
            key = (bench_model.rx, bench_model.users, bench_model.coherences, number, experiment.max_slots)
            if key not in designs:  # ambiguous beams are allowed: their errors are the finding
                designs[key] = scheme_for(bench_model, experiment, allow_ambiguous=True)
        except InputError as error:
            raise InputError(f"method {number}: {error}") from error
        scheme = designs[key]
        sizes = [f"{name} {value}" for name in ("t1", "t2", "max_slots") if (value := getattr(method, name))]
        label = method.name or ", ".join([method.scheme, scheme.estimator, *sizes])
        if numbers.setdefault(label, number) != number:  # an earlier method has this label
            label += f" (method {number})"
        conditions |= {key: getattr(world.errors, key) for key in study.impairments if key in conditions}
        points.append(Point(label, conditions, varied, world, bench_model, experiment, scheme))
    return points
