"""The public Python names: those that were released still take the same calls, and the manual has them all."""

import inspect
import json
import re

import pytest

import phaser_testbed
from support import ROOT

RELEASED = json.loads((ROOT / "tests/stored/python-0.2.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_same_calls(name):
    then, now = RELEASED[name], getattr(phaser_testbed, name)
    assert set(then.get("attributes", ())) <= {*dir(now), *getattr(now, "__annotations__", ())}
    if "positional" in then:
        signature = inspect.signature(now)
        bound = signature.bind(*then["positional"], **{key: key for key in then["named"]})
        assert all(key == value for key, value in bound.arguments.items())
        signature.bind(**dict.fromkeys(then["required"]))


def test_the_manual_lists_exactly_the_public_names():
    table = (ROOT / "docs/python.md").read_text(encoding="utf-8").split("| Name | What it does |")[1].split("\n\n")[0]
    first_cells = re.findall(r"^\| (.*?) \| ", table, re.MULTILINE)
    results = re.findall(r"Returns a `(\w+)`", table)
    assert {*re.findall(r"`(\w+)", " ".join(first_cells)), *results} == {*dir(phaser_testbed), "drivers"}
