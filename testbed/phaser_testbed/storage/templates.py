"""The commented files that `init` and `start` write."""

import json
from importlib import resources

USUAL_PHASER_URI = "ip:phaser.local"
FORWARDED_PORT = 50901  # of the Pi, to the Pluto on its USB


def template(name: str) -> str:
    return (
        resources.files("phaser_testbed.storage").joinpath("template_files", f"{name}.yaml").read_text(encoding="utf-8")
    )


def phaser_bench(phaser_uri: str = USUAL_PHASER_URI, sdr_uri: str = f"{USUAL_PHASER_URI}:{FORWARDED_PORT}") -> str:
    return template("phaser").format(phaser_uri=_as_text(phaser_uri), sdr_uri=_as_text(sdr_uri))


def _as_text(uri: str) -> str:
    is_plain = all(letter.isalnum() or letter in ".:-_" for letter in uri) and not uri.endswith(":")
    return uri if is_plain else json.dumps(uri)
