"""The picture of beamspace, and the beams at both ends."""

import numpy as np
import pytest

from phaser_testbed import Session, figures
from support import scene

IA = {"scheme": "ia", "estimator": "trichotomy"}
BOTH_ENDS = scene(aoa_deg=-31, aod_deg=24) | {"transmitters": [{"driver": "sim", "clock": "shared"}]}


def recorded(experiment, bench):
    with Session(experiment, bench=bench, out="r") as session:
        (user,) = session.measure().users
    return user, figures("r")


def test_one_antenna_gives_a_curve_and_intervals_that_close_on_the_estimate(here):
    user, drawn = recorded(IA, scene(aoa_deg=-31))
    whole, search = drawn["beamspace"].axes
    angles_deg, levels_db = whole.lines[0].get_data()
    assert angles_deg[levels_db.argmax()] == pytest.approx(-31, abs=1.5) and "transmit_beams" not in drawn
    assert [line.get_xdata()[0] for line in search.lines] == [user.aoa_deg, -31]
    widths = [bar.get_width() for bar in search.patches]
    assert np.divide(widths[1:], widths[:-1]) == pytest.approx(2 / 3, abs=0.1)  # degrees are not even in sines
    assert search.patches[-1].get_center()[0] == pytest.approx(user.aoa_deg, abs=0.01)


def test_two_arrays_give_a_map_of_arrival_against_departure(here):
    user, drawn = recorded(IA, BOTH_ENDS)
    whole, search, _ = drawn["beamspace"].axes
    levels_db = whole.images[0].get_array()
    up, across = np.array(np.unravel_index(levels_db.argmax(), levels_db.shape)) / (np.array(levels_db.shape) - 1)
    assert [180 * across - 90, 180 * up - 90] == pytest.approx([-31, 24], abs=3)
    assert search.patches[-1].get_center() == pytest.approx([user.aoa_deg, user.aod_deg], abs=0.01)
    assert [panel.get_title() for panel in drawn["beams"].axes] == ["Slot 0", "Slot 4", "Slot 8", "Slot 12"]


def test_an_aimed_precoder_is_drawn_toward_the_departure(here):
    _, drawn = recorded({"scheme": "szo"}, BOTH_ENDS)
    angles_deg, gains_db = max(
        (line.get_data() for line in drawn["transmit_beams"].axes[0].lines), key=lambda d: d[1].max()
    )
    assert angles_deg[gains_db.argmax()] == pytest.approx(24, abs=17) and gains_db.max() > 7


@pytest.mark.long
@pytest.mark.parametrize(
    ("experiment", "bench"),
    [
        ({}, scene(present=False)),
        ({"scheme": "sweep", "max_slots": 20}, BOTH_ENDS),
        ({"scheme": "optimized"}, {"coherence": "power"}),
        ({"scheme": "czo"}, {"transmitters": [{"driver": "phaser-out"}], "coherence": "slot"}),
    ],
)
def test_any_fix_has_a_picture(here, experiment, bench):
    assert recorded(experiment, bench)[1]["beamspace"]._repr_png_().startswith(b"\x89PNG")


def test_a_slot_of_single_elements_is_drawn_as_flat(here):
    """Algorithm 2's last slot holds one element on each chain."""
    with Session({"scheme": "ia", "estimator": "trichotomy"}, out="r") as session:
        session.measure()
    assert figures("r")["beams"].axes[-1].get_ylim() == (-32, 3)
