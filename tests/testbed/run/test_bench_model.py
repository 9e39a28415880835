"""The scheme, the estimator and the recording see one and the same bench."""

import pytest

from phaser_testbed import Session, calibrate
from support import measure

# The search finds the source 3.4 % above the 10.25 GHz that beams are designed for.
SEARCHED = {
    "receiver": {"driver": "sim", "board": "ideal"},
    "transmitters": [{"driver": "external", "frequency_hz": "search"}],
    "scene": {"snr_db": 50, "sources": [{"aoa_deg": 45, "frequency_hz": 10.6e9}]},
}


@pytest.mark.parametrize(("scheme", "within_deg"), [("monopulse", 0.1), ("sweep", 0.4), ("adaptive", 0.1)])
def test_a_scheme_knows_the_frequency_that_the_search_found(scheme, within_deg):
    """At the stated frequency 45 degrees would read as 47. The sweep's beams are 0.75 degrees apart."""
    (user,) = measure({"scheme": scheme}, SEARCHED)
    assert user.aoa_deg == pytest.approx(45, abs=within_deg)


def test_adaptive_stops_on_the_deviation_that_it_reports(here):
    bench = {"receiver": {"driver": "sim", "board": "uneven", "gain_db": 30}, "scene": {"snr_db": 30}}
    calibrate(bench, "c.yaml", angles_deg=[0])

    def fixes(gain_db):
        receiver = bench["receiver"] | {"calibration": "c.yaml", "gain_db": gain_db}
        with Session({"target_std_deg": 0.4}, bench=bench | {"receiver": receiver}) as session:
            return [session.measure() for _ in range(5)]

    assert all(fix.users[0].aoa_std_deg <= 0.4 and fix.captures <= 4 for fix in fixes(30))
    # At another gain the calibration is trusted less, and the scheme must not believe that it has met the target.
    assert all(fix.users[0].room_limited and fix.captures >= 4 for fix in fixes(20))
