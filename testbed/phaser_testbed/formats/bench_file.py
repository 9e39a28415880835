"""Writing settings files: the commented ones of `init` and `start`, and keys added to one without losing a line."""

import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import yaml

from phaser_drivers.errors import InputError
from phaser_drivers.settings import plain
from phaser_drivers.text_files import key_of, read_bytes, read_text
from phaser_testbed.formats.writing import write_atomically

USUAL_PHASER_URI = "ip:phaser.local"
FORWARDED_PORT = 50901  # of the Pi, to the Pluto on its USB

_UNSET = ("", "~", "null", "search")


def template(name: str) -> str:
    return (
        resources.files("phaser_testbed.formats").joinpath("template_files", f"{name}.yaml").read_text(encoding="utf-8")
    )


def phaser_bench(phaser_uri: str = USUAL_PHASER_URI, sdr_uri: str = f"{USUAL_PHASER_URI}:{FORWARDED_PORT}") -> str:
    return template("phaser").format(phaser_uri=_as_text(phaser_uri), sdr_uri=_as_text(sdr_uri))


def _as_text(uri: str) -> str:
    is_plain = all(letter.isalnum() or letter in ".:-_" for letter in uri) and not uri.endswith(":")
    return uri if is_plain else json.dumps(uri)


def _entry(root: yaml.Node | None, section: str) -> yaml.Node | None:
    """Return the receiver, or the first transmitter."""
    pairs = root.value if isinstance(root, yaml.MappingNode) else []
    found = next((value for key, value in pairs if key_of(str(key.value)) == section), None)
    return found.value[0] if isinstance(found, yaml.SequenceNode) and found.value else found


def _with_key(text: str, section: str, key: str, value: object) -> str | None:
    root = yaml.compose(text, yaml.BaseLoader)
    entry = _entry(root, section)
    if entry is None and section == "receiver" and not getattr(root, "flow_style", False):
        return f"{text.rstrip()}\nreceiver:\n  driver: sim\n  {key}: {value}\n".lstrip()  # the default, spelt out
    if not isinstance(entry, yaml.MappingNode) or not entry.value:
        return None
    for name, old in entry.value:
        if key_of(str(name.value)) == key:
            is_open = isinstance(old, yaml.ScalarNode) and plain(old.value) in _UNSET
            return f"{text[: name.end_mark.index]}: {value}{text[old.end_mark.index :]}" if is_open else None
    first, _ = entry.value[0]
    if entry.flow_style:
        return f"{text[: first.start_mark.index]}{key}: {json.dumps(value)}, {text[first.start_mark.index :]}"
    lines, line = text.split("\n"), f"{' ' * first.start_mark.column}{key}: {value}"
    last = max(old.end_mark.line for _, old in entry.value if isinstance(old, yaml.ScalarNode))
    later = [each for each in lines[last + 1 :] if each.strip() != f"# {key}: {value}"]
    return "\n".join([*lines[: last + 1], line, *later])


def add_keys(path: Path, section: str, keys: Mapping[str, object]) -> None:
    """Add keys to the receiver, or to the first of the transmitters. No value that is set is changed."""
    text = read_text(path)
    for key, value in keys.items():
        if (longer := _with_key(text.replace("\u00a0", " "), section, key, value)) is None:
            wanted = " and ".join(f"'{key}: {value}'" for key, value in keys.items())
            raise InputError(f"{path}: is left as it is. Put {wanted} under {section} yourself, and run this again.")
        text = longer
    has_windows_line_ends = b"\r" in read_bytes(path, 2**20)
    write_atomically(path.resolve(), text.replace("\n", "\r\n") if has_windows_line_ends else text)
