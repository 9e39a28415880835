"""Beam designs that took a search to find, kept between runs. Losing them costs only time."""

import hashlib
import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from phaser_drivers.cache import cache_folder
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.formats.writing import write_atomically


@cache
def usual_designs() -> dict[str, Any]:
    """Return the designs that come with the package, so that a Phaser's first run need not search.

    benchmarks/usual_designs.py writes them, and a test searches for them again.
    """
    return json.loads(resources.files("phaser_testbed.formats").joinpath("usual_designs.json").read_bytes())


def cached_design(key: str, design: Callable[[], Array]) -> Array:
    if key in usual_designs():
        return np.array(usual_designs()[key])
    path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.design"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return np.load(io.BytesIO(stored[32:]), allow_pickle=False)
    with threadpool_limits(1):  # on such small matrices, BLAS threads slow a design many times over
        found, content = design(), io.BytesIO()
    np.save(content, found)
    with suppress(InputError):
        write_atomically(path, hashlib.sha256(content.getvalue()).digest() + content.getvalue())
    return found
