"""A study file, and the points that it asks for. Everything is designed and checked before any trial runs."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from phaser_testbed.config.bench import PRESETS, Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.formats.yaml_file import validate
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.inputs import bench_from, scheme_for
from phaser_testbed.run.radios import check_runnable, describe, simulated_world
from phaser_testbed.schemes.registry import FullExperiment
from phaser_testbed.schemes.scheme import Impossible, Scheme

_MAX_POINTS = 2000
_MOST_REASONS = 8
_IN_A_LABEL = ("t1", "t2", "max_slots")

Positive = Annotated[int, Field(ge=1)]


class Study(Settings):
    """The keys of a study file; docs/paper.md describes each."""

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

    def about(self) -> dict[str, Any]:
        """Return the keys by which a folder knows its study. The bench is known by each point's fingerprint."""
        return self.model_dump(mode="json", exclude={"preset", "format_version"}, exclude_defaults=True)

    def bench(self) -> Bench:
        if isinstance(self.preset, dict):
            return bench_from(self.preset)
        named = plain(self.preset.name) in PRESETS and not self.preset.is_file()
        return bench_from(self.preset.name if named else self.preset)


@dataclass(frozen=True)
class Point:
    """One method under one set of conditions."""

    label: str
    conditions: dict[str, Any]
    """On a bench, an `snr_db` of None is the bench's own."""
    bench: Bench
    world: World | None
    """None on a bench."""
    model: BenchModel
    experiment: Experiment
    estimator: str
    scheme: Scheme | None
    skipped: str | None
    """Why there is no scheme."""
    further: tuple[tuple[BenchModel, Scheme], ...] = ()
    """In a simulation, the model and the scheme at each further frequency."""

    def fingerprint(self) -> str:
        """Return a digest of the bench's keys, the contents of the files that they name, the beams and any own code."""
        drivers = [entry.driver for entry in self.bench.transmitters]
        bench = _without_addresses(self.bench.model_dump(exclude_defaults=True))
        keys, asked = json.dumps([bench, drivers], sort_keys=True, default=_contents), self.experiment
        beams = [code.version() for code in (asked.scheme, asked.estimator) if isinstance(code, UserCode)]
        if self.scheme is not None:
            plan = self.scheme.plan
            beams.insert(0, plan.rx.codes.tobytes())
            if plan.mixing is not None:
                beams += [plan.mixing.tobytes(), *(each.codes.tobytes() for each in plan.tx)]
        return hashlib.sha256(b"".join([keys.encode(), *beams])).hexdigest()[:16]


def _without_addresses(keys: Any) -> Any:
    """A radio that comes back at another address is still the same bench."""
    if isinstance(keys, dict):
        return {key: _without_addresses(keys[key]) for key in keys if not str(key).endswith(("uri", "address"))}
    return list(map(_without_addresses, keys)) if isinstance(keys, list | tuple) else keys


def _contents(value: object) -> str:
    if isinstance(value, Path) and value.is_file():
        return hashlib.sha256(read_bytes(value, MAX_TEXT_BYTES)).hexdigest()
    return str(value)


def _axes(study: Study, usual_snr_db: float | None) -> dict[str, tuple[Any, ...]]:
    for key in study.impairments:
        if key not in Impairments.model_fields:
            raise InputError(f"there is no impairment '{key}'. {suggest(key, Impairments.model_fields)}")
    axes = {
        "snr_db": study.snr_db or (usual_snr_db,),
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


def check_any_runs(points: Sequence[Point], skipped: Sequence[str | None]) -> None:
    if all(skipped):
        reasons = dict.fromkeys(f"{point.label}: {reason}" for point, reason in zip(points, skipped, strict=True))
        raise InputError("\n".join(["no point of the study can run.", *list(reasons)[:_MOST_REASONS]]))


Setting = Callable[[dict[str, Any], Experiment], tuple[Bench, World | None, BenchModel]]
"""Gives the bench, the simulator's world and the model for some conditions."""


def _check_it_shows_an_angle(scheme: Scheme, model: BenchModel) -> None:
    elements_in_a_beam = model.rx.array.spread(scheme.plan.rx.codes["enabled"]).sum(axis=-1)
    if model.coherence == "power" and elements_in_a_beam.max() == 1:
        raise Impossible("it reads single elements, whose levels show no angle under 'power' coherence")


def _points_of_a_method(
    study: Study, method: Experiment, axes: dict[str, Any], users: int, setting: Setting
) -> list[Point]:
    seeded = method if "seed" in method.model_fields_set else method.model_copy(update={"seed": study.seed})
    experiments = {budget: _budgeted(seeded, budget, users) for budget in axes.get("budget", [None])}
    designs: dict[tuple[object, ...], tuple[Any, ...]] = {}
    points = []
    for values in product(*axes.values()):
        conditions = dict(zip(axes, values, strict=True))
        experiment = experiments[conditions.get("budget")]
        bench, world, model = setting(conditions, experiment)
        if (key := (model.rx, model.users, model.coherences, experiment.max_slots)) not in designs:
            try:  # ambiguous beams are allowed: their errors are the finding
                scheme = scheme_for(model, experiment, allow_ambiguous=True)
                if world is None:
                    _check_it_shows_an_angle(scheme, model)
                others = [stated_model(bench, experiment, at_hz=hz) for hz in bench.frequencies_hz[1:] if world]
                designs[key] = scheme, None, tuple((each, scheme_for(each, experiment, True)) for each in others)
            except Impossible as reason:
                designs[key] = None, str(reason)
        if world is not None:
            conditions |= {key: getattr(world.errors, key) for key in study.impairments if key in conditions}
        points.append(Point("", conditions, bench, world, model, experiment, "", *designs[key]))

    estimator = next((point.scheme.estimator for point in points if point.scheme), method.estimator or "")
    unitaries = {getattr(each, "unitary", None) for each in study.methods if each.scheme == "ia"}
    shown = (*_IN_A_LABEL, "unitary") if method.scheme == "ia" and len(unitaries) > 1 else _IN_A_LABEL
    sizes = [f"{name} {value}" for name in shown if (value := getattr(method, name))]
    label = method.name or ", ".join(filter(None, [method.scheme, estimator, *sizes]))
    return [replace(point, label=label, estimator=estimator) for point in points]


def _points(study: Study, axes: dict[str, Any], users: int, setting: Setting) -> list[Point]:
    points: list[Point] = []
    for number, method in enumerate(study.methods, 1):
        try:
            mine = _points_of_a_method(study, method, axes, users, setting)
        except InputError as error:
            raise InputError(f"method {number}: {error}") from error
        is_taken = any(point.label == mine[0].label for point in points)
        points += [replace(point, label=f"{point.label} (method {number})") for point in mine] if is_taken else mine
    check_any_runs(points, [point.skipped for point in points])
    return points


def points_of(study: Study) -> list[Point]:
    """Return the points of a simulated study."""
    bench = study.bench()
    if not bench.simulated:
        raise InputError("a study's preset must be a simulated bench. To go through real radios, name it with --bench.")

    def setting(conditions: dict[str, Any], experiment: Experiment) -> tuple[Bench, World, BenchModel]:
        varied = _varied(study, bench, conditions)
        return varied, simulated_world(varied), stated_model(varied, experiment)

    return _points(study, _axes(study, bench.scene.snr_db), len(bench.transmitters), setting)


def points_on(study: Study, bench: Bench) -> list[Point]:
    """Return the points of a study on a bench, as far as its files tell. No radio is touched."""
    only_simulated: dict[str, object] = {"bits": study.bits, "impairments": study.impairments, "room": study.room}
    only_simulated["los_gain"] = study.los_gain == "rayleigh"
    if keys := [key for key, value in only_simulated.items() if value]:
        raise InputError(
            f"a study on a bench cannot change its {' or '.join(keys)}. Remove that from the study, or run it without "
            "--bench. On a bench a study can vary snr_db and slots."
        )
    check_runnable(bench)
    described = describe(bench)

    def setting(conditions: dict[str, Any], experiment: Experiment) -> tuple[Bench, None, BenchModel]:
        return bench, None, stated_model(bench, experiment, described=described)

    return _points(study, _axes(study, None), len(bench.transmitters), setting)
