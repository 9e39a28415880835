"""Search again for the designs that come with the package. Run it after changing the search.

python benchmarks/usual_designs.py
"""

import json
from collections.abc import Callable
from itertools import product

import numpy as np

from harness import ROOT
from phaser_testbed.assembly.bench_model import stated_model
from phaser_testbed.design.registry import design
from phaser_testbed.design.scheme import DesignRequest
from phaser_testbed.storage.inputs import bench_from, experiment_from

FREQUENCIES_HZ = (10.0e9, 10.2e9, 10.4e9, 10.6e9)  # one for each spacing that a Phaser's band is rounded to
SCHEMES = ("adaptive", "optimized")


class Searching(dict):
    """Stands in for the cache, and always searches."""

    def cached(self, key: str, search: Callable[[], np.ndarray]) -> np.ndarray:
        self[key] = search().tolist()
        return np.array(self[key])


def searched(frequency_hz: float, scheme: str) -> dict[str, list]:
    bench = bench_from({"transmitters": [{"driver": "external", "frequency_hz": frequency_hz}]})
    experiment, found = experiment_from({"scheme": scheme}), Searching()
    design(DesignRequest(stated_model(bench, experiment), experiment, found))
    return found


if __name__ == "__main__":
    designs = [item for case in product(FREQUENCIES_HZ, SCHEMES) for item in searched(*case).items()]
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(phases)}" for key, phases in designs)
    (ROOT / "testbed/phaser_testbed/storage/usual_designs.json").write_text(f"{{\n{lines}\n}}\n")
