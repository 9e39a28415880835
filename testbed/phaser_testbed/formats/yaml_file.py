"""Settings from YAML files, with errors that give the line, the key and the nearest right one."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.text_files import key_of, read_text
from phaser_drivers.user_code import UserCode
from phaser_testbed.config.bench import unknown_driver

_MAX_BYTES = 2**18
_MAX_DEPTH = 12
_MAX_VALUES = 50_000
# The keys that give each kind of file away, and where such a file goes.
_KINDS = {
    "bench": ({"receiver", "transmitters", "scene"}, "Name a bench with --bench."),
    "study": ({"methods"}, "Run it with testbed study."),
    "calibration": ({"elements", "channels"}, "Name it as calibration in a bench file."),
    "experiment": (
        {"scheme", "estimator", "max_slots", "track", "expect"},
        "Give it as the argument: testbed run EXPERIMENT.",
    ),
}

M = TypeVar("M", bound=BaseModel)
Place = tuple[str | int, ...]


class _Loader(yaml.BaseLoader):
    """Every scalar stays text. The settings know what each key means; YAML would guess, and read 010 as 8."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem=f"nested more than {_MAX_DEPTH} deep", problem_mark=self.get_mark())
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Document:
    def __init__(self, path: Path) -> None:
        self.path, self._values = path, 0
        self.lines: dict[Place, int] = {}
        text = read_text(path, _MAX_BYTES).replace("\u00a0", " ")
        try:
            root = yaml.compose(text, _Loader)
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            line = mark.line if mark else 0
            problem = getattr(error, "problem", None) or "holds a character that YAML does not allow"
            if "\t" in "".join(text.split("\n")[line : line + 1]):
                problem = "has a tab. YAML allows only spaces: replace it"
            raise InputError(f"{path}, line {line + 1}: {problem}.") from None
        self.data = None if root is None else self._convert(root, ())

    def _convert(self, node: yaml.Node, place: Place) -> Any:
        self._values += 1
        self.lines.setdefault(place, node.start_mark.line + 1)
        if self._values > _MAX_VALUES or len(place) > _MAX_DEPTH:
            raise InputError(f"{self.path}: its aliases expand beyond {_MAX_VALUES} values or {_MAX_DEPTH} levels")
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            return None if not node.style and node.value.lower() in ("", "~", "null") else node.value
        mapping: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key_node, value in node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{self.path}, line {line}: a key must be a word")
            key = key_of(key_node.value)
            if key in mapping:
                raise InputError(
                    f"{self.path}, line {line}: '{key}' is already set on line {self.lines[*place, key]}. Keep one."
                )
            if key == "<<" and isinstance(value, yaml.MappingNode):
                merged |= self._convert(value, place)
                continue
            self.lines[*place, key] = line
            mapping[key] = self._convert(value, (*place, key))
        return {key: value for key, value in (merged | mapping).items() if value is not None}


def _models(kind: Any) -> list[type[BaseModel]]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return [kind]
    return [model for part in get_args(kind) for model in _models(part)]


def _locate(model: type[BaseModel], location: Place) -> tuple[Place, list[str]]:
    """Return an error's place in the file, without pydantic's labels, and the keys that are allowed there."""
    models, known = [model], []
    place: list[str | int] = []
    for step in location:
        tagged = [
            m for m in models if len(models) > 1 and getattr(m.model_fields.get("driver"), "default", None) == step
        ]
        if tagged:
            models = tagged
        elif isinstance(step, int):
            place.append(step)
        elif models:
            place.append(step)
            known = [key for m in models for key in m.model_fields]
            models = [
                found for m in models if step in m.model_fields for found in _models(m.model_fields[step].annotation)
            ]
    return tuple(place), known


def _explain(error: ErrorDetails, place: Place, known: list[str]) -> str:
    name = ".".join(str(step + 1) if isinstance(step, int) else step for step in place)
    message = (
        error["msg"].removeprefix("Value error, ").replace("Input should", "should").replace("Tuple should", "should")
    )
    if error["type"] == "extra_forbidden":
        return f"unknown key '{name}'. {suggest(str(place[-1]), known)}"
    if error["type"] == "missing":
        return f"'{name}' is missing. Add it."
    if error["type"].startswith("union_tag"):
        return f"{name} {unknown_driver(str(place[-2 if isinstance(place[-1], int) else -1]), error['input'])}"
    if place[-1:] == ("format_version",):
        return f"format_version {error['input']} is not one that this release reads. Upgrade phaser-testbed."
    if error["type"] in ("model_type", "dict_type", "tuple_type"):
        message = (
            "should be a list, such as [1, 2]" if error["type"] == "tuple_type" else "should be 'key: value' lines"
        )
    shown = "" if isinstance(error["input"], dict) else f" is {str(error['input'])[:60]!r}"
    return f"{name}{shown}: {message}" if name else message


def validate(model: type[M], data: object, source: str | Path, lines: Mapping[Place, int] | None = None) -> M:
    """Return the settings, or raise an `InputError` that lists what is wrong with them."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults: dict[Place, str] = {}
        for detail in error.errors():
            place, known = _locate(model, detail["loc"])
            if any(other[: len(place)] == place for other in faults):
                continue  # a list that is too short only because its items were refused
            line = next((lines[place[:n]] for n in range(len(place), 0, -1) if lines and place[:n] in lines), None)
            faults[place] = f"{source}{f', line {line}' if line else ''}: {_explain(detail, place, known)}"
        raise InputError("\n".join(list(faults.values())[:8])) from None


def anchored(value: Any, folder: Path) -> Any:
    """Return settings whose paths are relative to the folder of the file that named them."""
    if isinstance(value, Path):
        path = (
            folder / value.expanduser()
            if not str(value).startswith("~") or str(value)[1:2] in "/\\"
            else folder / value
        )
        return (
            path if path.exists() or "\\" not in str(value) else folder.joinpath(*PureWindowsPath(value).parts)
        ).absolute()
    if isinstance(value, UserCode):
        return value.within(folder)
    if isinstance(value, tuple):
        return tuple(anchored(item, folder) for item in value)
    if isinstance(value, BaseModel):
        return value.model_copy(update={key: anchored(getattr(value, key), folder) for key in value.model_fields_set})
    return value


def _kind(keys: Iterable[str]) -> str | None:
    return next((kind for kind, (telltale, _) in _KINDS.items() if telltale & set(keys)), None)


def kind_of(path: Path) -> str | None:
    """Return which kind of settings a YAML file holds, if any."""
    with suppress(InputError):
        if path.suffix.lower() in (".yaml", ".yml") and isinstance(data := _Document(path).data, dict):
            return _kind(data)
    return None


def keys_in(path: Path) -> Any:
    """Return what a file holds, unchecked."""
    return _Document(path).data


def load(model: type[M], path: Path, prepare: Callable[[Any, Path], Any] = lambda keys, path: keys) -> M:
    document = _Document(path)
    if not isinstance(document.data, dict) or not document.data:
        raise InputError(f"{path}: is empty, or does not hold 'key: value' lines. testbed init writes examples.")
    kind, wanted = _kind(document.data), _kind(model.model_fields)
    if kind and wanted and not _KINDS[wanted][0] & set(document.data):
        raise InputError(f"{path}: holds {kind} keys, where {wanted} keys belong. {_KINDS[kind][1]}")
    return anchored(validate(model, prepare(document.data, path), path, document.lines), path.parent)


def dump(settings: Mapping[str, Any], heading: str) -> str:
    comment = "".join(f"# {line}\n" for line in heading.splitlines())
    return comment + yaml.safe_dump(
        dict(settings), sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
