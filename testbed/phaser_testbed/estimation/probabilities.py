"""The stated probabilities from which the estimator's thresholds follow. docs/estimator.md gives the equations."""

from typing import NamedTuple

from phaser_testbed.core.aperture import Assumption

FALSE_ALARM = 1e-3
"""The chance that noise alone is given an angle, and that a plain source is taken for noise."""

DOUBT = 0.05
"""A fix is flagged when another direction, or an echo stronger than the path, is more probable than this."""

OUT_OF_VIEW = 1e-3
"""The prior odds of a direction outside the field of view against one inside it."""

NEGLIGIBLE = 1e-4
"""An explanation with lower odds than this against the best one is not followed up."""

WRONG_AIM = 1e-3
"""`adaptive` aims once any other lobe is less probable than this. A 30 degree miss so often adds 1 degree RMS."""

MISFIT_BANDS_DB = (-34, -24, -16, -8, 0, 10, 30)
"""The first edge is 0.8 degrees and 0.12 dB at each element: no calibration is better."""


class Prior(NamedTuple):
    """What is expected of the misfit, before any reading."""

    spread: tuple[float, ...]
    """The odds that it is spread over all directions, with its size in each of the bands."""
    clustered: tuple[float, ...]
    """The same, for one that is clustered round the path."""
    grazing: float = 0.0
    """The least deviation of a sine, over that sine. An echo 6 degrees under the path is seen at 0.995 of it."""
    hidden: float = 0.0
    """The tilt is at least that of a misfit this many times the one that shows, for each beamwidth squared."""


PRIORS: dict[Assumption, Prior] = {
    "chamber": Prior((93, 3, 2, 1, 0.4, 0.1), (0, 0.2, 0.1, 0.1, 0.1, 0.01)),
    "room": Prior((42, 8, 9, 5.5, 0.7, 0.1), (0, 16, 13, 4.5, 0.6, 0.1), grazing=0.005),
    "unknown": Prior((30, 8, 12, 13, 1.2, 0.1), (0, 14, 11, 9, 1.3, 0.1), grazing=0.005, hidden=7),
}
