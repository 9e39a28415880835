"""From what the user gave (a file, a dictionary, a preset or nothing) to a bench, an experiment and its scheme."""

from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from phaser_drivers.driver import RECEIVERS, TRANSMITTERS, RadioSettings, ReceiverSettings, TransmitterSettings
from phaser_drivers.errors import InputError
from phaser_drivers.settings import Frequency, Settings, plain
from phaser_drivers.user_code import UserCode, user_code
from phaser_testbed.config.bench import PRESETS, Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.formats.design_cache import cached_design
from phaser_testbed.formats.foreign.pilots import pilots_from, read_pilots
from phaser_testbed.formats.table_file import plan_from_table
from phaser_testbed.formats.yaml_file import M, anchored, load, validate
from phaser_testbed.run.own_code import OwnScheme
from phaser_testbed.run.progress import counting
from phaser_testbed.schemes.registry import FullExperiment, design
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, SchemeKind

_MAX_SAMPLES_A_FIX = 2**25

Given = str | PathLike[str] | Mapping[str, Any] | None


def _radio(entry: Any, base: type[RadioSettings], ours: Collection[str], source: Path | str) -> Any:
    """Return an entry as it is, or, if it names a driver of the user's own, as that driver's settings."""
    code = user_code(entry.get("driver"), "drivers", ours) if isinstance(entry, dict) else None
    if code is None:
        return entry
    kind = code.within(source.parent if isinstance(source, Path) else Path()).load()
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{source}: driver {code} must be a subclass of phaser_testbed.drivers.{base.__name__}")
    for method in ("describe", "open"):
        if getattr(kind, method) is getattr(base, method):
            raise InputError(f"{source}: driver {code} has no method {method}. See docs/own-code.md.")
    return validate(kind, entry | {"driver": str.__str__(code)}, f"{source}: driver {code}")


def _with_own_drivers(keys: dict[str, Any], source: Path | str) -> dict[str, Any]:
    keys = dict(keys)
    if "receiver" in keys:
        keys["receiver"] = _radio(keys["receiver"], ReceiverSettings, RECEIVERS, source)
    if isinstance(entries := keys.get("transmitters"), list | tuple):
        keys["transmitters"] = [_radio(entry, TransmitterSettings, TRANSMITTERS, source) for entry in entries]
    return keys


def bench_from(given: Given) -> Bench:
    if given is None or isinstance(given, Mapping):
        bench = anchored(validate(Bench, _with_own_drivers(dict(given or {}), "the bench"), "the bench"), Path())
        return bench.named("dictionary") if given else bench
    if (name := plain(str(_path("bench", given)))) in PRESETS and not Path(given).is_file():
        return Bench.preset(name).named(name)
    return load(Bench, Path(given), _with_own_drivers).named(str(given))


def settings_from(model: type[M], given: Given, name: str) -> M:
    if given is None or isinstance(given, Mapping):
        return anchored(validate(model, dict(given or {}), f"the {name}"), Path())
    return load(model, _path(name, given))


def experiment_from(given: Given, **options: Any) -> Experiment:
    """`options` are keys from the command line. Those that are not None replace the experiment's own."""
    experiment = settings_from(FullExperiment, given, "experiment")
    if not (options := {key: value for key, value in options.items() if value is not None}):
        return experiment
    keys = {key: getattr(experiment, key) for key in experiment.model_fields_set}
    if "scheme" in options:  # these two name the file of the scheme of the same name
        keys = {key: keys[key] for key in keys.keys() - ({"weights", "table"} - {plain(options["scheme"])})}
    return anchored(validate(FullExperiment, keys | options, "the command line"), Path())


class _Frequencies(Settings):
    frequency_hz: tuple[Frequency, ...]


def frequencies_from(given: Sequence[object], name: str) -> tuple[float, ...]:
    """Read frequencies as a bench file would, with or without a unit."""
    return validate(_Frequencies, {"frequency_hz": list(given)}, name).frequency_hz


def _path(name: str, given: object) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"{name} must be a file's path or a dictionary of its keys, not a {type(given).__name__}")
    return Path(given)


class _Files:
    cached = staticmethod(cached_design)
    counting = staticmethod(counting)
    plan_of_table = staticmethod(plan_from_table)

    @staticmethod
    def pilots(given: Path | Mapping[str, Any], bench: BenchModel) -> Pilots:
        array = bench.rx.array
        if isinstance(given, Path):
            return read_pilots(given, bench.rx)
        return pilots_from("the weights", given, array.elements, array.chains)


def scheme_for(bench: BenchModel, experiment: Experiment, allow_ambiguous: bool = False) -> Scheme:
    if isinstance(experiment.estimator, UserCode):
        experiment.estimator.function_of("readings")  # so that a mistake shows before any radio is touched
    own = SchemeKind(OwnScheme, may_be_ambiguous=True) if isinstance(experiment.scheme, UserCode) else None
    return design(DesignRequest(bench, experiment, _Files()), allow_ambiguous, own)


def most_slots(model: BenchModel) -> int:
    """Return how many slots' samples one fix may hold."""
    return _MAX_SAMPLES_A_FIX // (model.receiver.samples * model.receiver.array.chains)


def check_samples(model: BenchModel, slots: int) -> None:
    if slots > most_slots(model):
        samples = slots * model.receiver.samples * model.receiver.array.chains
        raise InputError(
            f"a fix would take {samples} samples; the limit is {_MAX_SAMPLES_A_FIX}. Lower samples or slots."
        )


def scheme_within_limits(model: BenchModel, experiment: Experiment) -> Scheme:
    scheme = scheme_for(model, experiment)
    check_samples(model, len(scheme.plan.order))
    return scheme
