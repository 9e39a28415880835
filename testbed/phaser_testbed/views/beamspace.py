"""One user's beamspace, as Algorithm 2 sees it: the numbers, which the report and the live page share."""

from dataclasses import dataclass

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.estimation.estimators.ml import maximum_likelihood
from phaser_testbed.estimation.estimators.trichotomy import back_project, intervals
from phaser_testbed.estimation.registry import coherent
from phaser_testbed.model.aperture import Aperture, degrees
from phaser_testbed.reading.user_readings import UserReadings
from phaser_testbed.session.solving import SolvedFix
from phaser_testbed.views.curves import decibels

RANGE_DB = 30
Angles = tuple[float | None, float | None]


@dataclass(frozen=True)
class Beamspace:
    """|a^H W^H R F^H b|^2. Pairs are an arrival and a departure, in degrees."""

    readings: UserReadings
    """With phases that hold across the slots."""
    borrowed: bool
    """Whether those phases are the ones that `ml` fitted."""
    estimate: Angles
    truth: Angles
    intervals_deg: Array
    """(steps, 2, 2): Algorithm 2's, from the first to the last."""

    @property
    def has_departure(self) -> bool:
        return self.readings.tx.elements > 1

    def power(self, arrivals_deg: Array, departures_deg: Array) -> Array:
        """Return it as (arrivals, departures)."""
        a, b = (
            end.plane_waves(np.sin(np.radians(angles_deg)))
            for end, angles_deg in ((self.readings.rx, arrivals_deg), (self.readings.tx, departures_deg))
        )
        return np.abs(a.conj() @ back_project(self.readings)[0] @ b.T) ** 2

    def picture(self, points_a_beam: int, most_points: int) -> tuple[Array, Array, Array]:
        """Return arrivals, departures, and the (arrivals, departures) level in decibels under the peak."""

        def axis(end: Aperture) -> Array:
            points = int(np.clip(points_a_beam * np.pi / end.beamwidth, 61, most_points))
            return np.linspace(-90, 90, points) if end.elements > 1 else np.zeros(1)

        arrivals_deg, departures_deg = axis(self.readings.rx), axis(self.readings.tx)
        power = self.power(arrivals_deg, departures_deg)
        return arrivals_deg, departures_deg, decibels(power / (power.max() + 1e-300), -RANGE_DB)


def beamspace_of(solved: SolvedFix, place: int) -> Beamspace:
    every, pilots = (solved.observation.of_user(solved.model, place, only_pilots=only) for only in (False, True))
    if pilots.tx != every.tx:  # these pilots show no departure by themselves, and the training does
        pilots = every
    borrowed = pilots.coherence != "full"
    readings = coherent(pilots, maximum_likelihood(every)) if borrowed else pilots
    frequencies = np.concatenate(list(intervals(readings)))
    widths = np.diff(frequencies[:, : len(readings.ends)]).reshape(len(frequencies), -1)
    frequencies = frequencies[np.append(True, np.diff(widths, axis=0).any(axis=1))]  # one antenna's steps show nothing
    sines = frequencies / (2 * np.array([readings.rx.spacing, readings.tx.spacing]))[:, None]
    # Beamspace is periodic, so the search may have ended a period away from where its answer is reported.
    last = sines[-1].mean(axis=1)
    sines += (np.array([readings.rx.fold(last[0]), readings.tx.fold(last[1])]) - last)[:, None]

    found, truths = solved.fix.users[place], solved.raw.truths
    truth = (truths[place].aoa_deg, truths[place].aod_deg) if place < len(truths) else (None, None)
    return Beamspace(readings, borrowed, (found.aoa_deg, found.aod_deg), truth, np.sort(degrees(sines), axis=2))
