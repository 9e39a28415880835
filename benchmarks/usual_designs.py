"""Search again for the designs that come with the package. Run it after changing the search.

python benchmarks/usual_designs.py
"""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from harness import ROOT
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.schemes.registry import design
from phaser_testbed.schemes.scheme import DesignRequest

FREQUENCIES_HZ = (10.0e9, 10.2e9, 10.4e9, 10.6e9)  # one for each spacing that a Phaser's band is rounded to
PAPER = {"receiver": {"driver": "sim", "preset": "paper"}, "transmitters": [{"driver": "sim"}]}


def phaser(frequency_hz: float, driver: str = "external") -> dict:
    return {"transmitters": [{"driver": driver, "frequency_hz": frequency_hz}]}


def cases() -> Iterator[tuple[dict, dict]]:
    """Yield each usual bench and experiment."""
    for frequency_hz, scheme in product(FREQUENCIES_HZ, ("adaptive", "optimized")):
        yield phaser(frequency_hz), {"scheme": scheme}
    for frequency_hz, size in product(FREQUENCIES_HZ, range(1, 5)):
        yield phaser(frequency_hz, "phaser-out"), {"scheme": "ia", "t2": size}
        yield phaser(frequency_hz, "sim"), {"scheme": "ia", "t1": size, "t2": size}
    for size in range(2, 7):
        yield PAPER, {"scheme": "ia", "t1": size, "t2": size}


class Searching(dict):
    """Stands in for the cache, and searches for each design once."""

    def cached(self, key: str, search: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self:
            self[key] = search().tolist()
        return np.array(self[key])

    def counting(self, what: str, total: int) -> range:
        return range(total)


def searched(bench: dict, keys: dict) -> dict[str, list]:
    experiment, found = experiment_from(keys), Searching()
    with threadpool_limits(1):
        design(DesignRequest(stated_model(bench_from(bench), experiment), experiment, found), allow_ambiguous=True)
    return found


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        by_case = list(pool.map(searched, *zip(*cases(), strict=True)))
    designs = {key: phases for found in by_case for key, phases in found.items()}
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(phases)}" for key, phases in designs.items())
    (ROOT / "testbed/phaser_testbed/formats/usual_designs.json").write_text(f"{{\n{lines}\n}}\n")
