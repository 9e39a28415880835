"""A real bench: pytest tests/hardware --bench bench.yaml --angle-deg 20

Calibrate first, name the calibration in the bench, and then stand the source 15 to 20 degrees from where it was.
"""

import numpy as np
import pytest

from phaser_testbed.run.inputs import bench_from
from phaser_testbed.tools.doctor.checks import examine
from support import measure


@pytest.fixture
def bench(request):
    return request.config.getoption("--bench")


def test_the_doctor_finds_no_fault(bench):
    findings = list(examine(bench_from(bench)))
    assert [finding for finding in findings if finding.status == "failed"] == []
    assert ("element map", "ok") in [(finding.check, finding.status) for finding in findings]


@pytest.mark.parametrize("scheme", ["adaptive", "optimized", "ia", "czo", "szo"])
def test_the_angle_is_where_the_source_stands(bench, request, scheme):
    """If only the sign is wrong, set angle_sign: -1."""
    users = measure({"scheme": scheme}, bench, 10)
    assert [user.flags for user in users if user.flags] == []
    assert np.median([user.aoa_deg for user in users]) == pytest.approx(request.config.getoption("--angle-deg"), abs=3)


def test_fixes_scatter_no_more_than_they_say(bench):
    users = measure(None, bench, 50)
    assert np.std([user.aoa_deg for user in users]) < 1.5 * np.mean([user.aoa_std_deg for user in users])
