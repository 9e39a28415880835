"""Readings, and what a fix keeps of them."""

import copy
import dataclasses
import gc
import pickle
import tracemalloc

import numpy as np
import pytest

from phaser_testbed import Session


@pytest.mark.long
@pytest.mark.parametrize("frequencies_hz", [[10.3e9], [10.3e9, 10.45e9]], ids=["one turn", "two turns"])
def test_a_kept_fix_does_not_keep_its_samples(frequencies_hz):
    bench = {"transmitters": [{"driver": "external", "frequency_hz": hz} for hz in frequencies_hz]}
    with Session(bench=bench) as session:
        session.measure()
        tracemalloc.start()
        fixes, sample_bytes = [session.measure() for _ in range(20)], session.iq.nbytes
        gc.collect()
        with_fixes, _ = tracemalloc.get_traced_memory()
        assert fixes[0].readings(len(frequencies_hz) - 1).R.size == 8
        fixes.clear()
        gc.collect()
        without, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert 0 < (with_fixes - without) / 20 < sample_bytes / 4


def test_a_fix_is_plain_numbers_and_its_copies_keep_the_readings():
    with Session() as session:
        fix = session.measure()
    assert list(dataclasses.asdict(fix)) == ["captures", "users", "bench", "simulated", "emulated", "assumed"]
    for other in (copy.deepcopy(fix), pickle.loads(pickle.dumps(fix)), dataclasses.replace(fix, bench="other")):
        assert other == fix and np.array_equal(other.readings().R, fix.readings().R)
