"""Putting the source at an angle, and seeing from the air that it got there and is at rest.

The ratio of two responses is a tilt whatever the elements' errors, so this needs no calibration.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from phaser_drivers.errors import HardwareError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Radios
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import Aperture, degrees
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.estimation.element_fit import fit_response
from phaser_testbed.run.frontend import Frontend, random_states, sound
from phaser_testbed.run.run import Run

Positioner = Callable[[float], None]
Taken = TypeVar("Taken")

_PAUSE_S = 0.2
_LONGEST_START_S = 3.0  # a positioner that has not stirred by then never will
_LONGEST_MOVE_S = 60.0
_CAPTURES_AN_ELEMENT = 3
_LEAST_SNR = 4.0
_DEVIATIONS = 4.0  # noise alone passes it once in 16,000 times
_STILL = np.radians(0.25)  # in the sine: people in the room move a response by less
# A room, or an array that is unlike its model, may make a move look this much too long or too short.
_SLACK, _SLACK_SHARE = np.radians(3), 0.35


@dataclass(frozen=True)
class View:
    """The elements' response to the source where it is now."""

    response: Array
    noise: float = 0.0
    """The variance of each element, over its power."""

    def shift_since(self, earlier: Self, aperture: Aperture) -> float:
        """Return by how much the sine of the source's angle has grown."""
        shifts = np.linspace(-aperture.period / 2, aperture.period / 2, 512 * aperture.elements + 1)
        ratio = self.response * earlier.response.conj()
        return float(shifts[np.abs(aperture.plane_waves(shifts).conj() @ ratio).argmax()])

    def blur_since(self, earlier: Self, aperture: Aperture) -> float:
        """Return the largest shift that noise could mimic."""
        return float(_DEVIATIONS * np.sqrt((self.noise + earlier.noise) / 2 / np.sum(aperture.lags**2)))

    def is_as(self, earlier: Self, aperture: Aperture) -> bool:
        return abs(self.shift_since(earlier, aperture)) < max(_STILL, self.blur_since(earlier, aperture))


def contradiction(first: tuple[float, View], second: tuple[float, View], aperture: Aperture) -> str | None:
    """Return what is wrong, if the source did not move as asked between two (angle, view) pairs."""
    (from_deg, before), (to_deg, after) = first, second
    start, end = np.sin(np.radians([from_deg, to_deg]))
    shift, blur = after.shift_since(before, aperture), after.blur_since(before, aperture)
    asked = f"was sent from {from_deg:g} to {to_deg:g} degrees"
    if abs(shift) < 2 * max(_STILL, blur) < abs(end - start) / 2:
        return f"{asked}, and the source did not move"
    slack = max(_SLACK, _SLACK_SHARE * abs(end - start)) + blur
    if abs(aperture.difference(np.array(shift), end - start)) <= slack:
        return None
    if abs(aperture.difference(np.array(shift), start - end)) <= slack:
        return (
            f"{asked}, and the source went the other way. If the positioner's angles count the other way, "
            "reverse angle_sign (1 or -1) in the bench file"
        )
    return f"{asked}, and the source seems to have gone to {degrees(np.array(start + shift)):.0f}"


def view_of_receiver(front: Frontend, bench: BenchModel) -> View | None:
    """Return None if the source is too weak to tell, or the bench has no phase between chains to tell it by."""
    model = bench.rx
    if model.array.chains == 1 or bench.coherence == "power":
        return None
    states = random_states(model, _CAPTURES_AN_ELEMENT * model.array.elements, np.random.default_rng(0))
    (heard, noise_heard), w = sound(front, states), model.applied(states)
    # Before a calibration the shifters' sign is not known.
    fit = min((fit_response(each, heard, False) for each in (w, w.conj())), key=lambda fit: fit.unexplained)
    noise = float(np.mean(noise_heard / np.sum(np.abs(w) ** 2, axis=2)))
    # Each reading holds its subarray's elements, and about half of what it says goes to the slot's phase.
    return View(fit.response, 2 * noise / fit.power / len(states)) if fit.power > _LEAST_SNR * noise else None


def send(radios: Radios, angle_deg: float, positioner: Positioner | None, otherwise: Positioner | None) -> bool:
    """Send the source to an arrival angle. Return whether something moved it that needs watching."""
    if radios.simulation:
        radios.simulation.place(angle_deg)
    move = positioner or (None if radios.simulation else otherwise)
    if move:
        move(angle_deg)
    return bool(move) and not radios.simulation


class Turntable:
    """Watches a positioner through `look`. It may return early, stick, or turn the other way."""

    def __init__(self, look: Callable[[], View | None], aperture: Aperture) -> None:
        self._look, self._aperture = look, aperture
        self._visited: list[tuple[float, View]] = []

    def at_rest(self, angle_deg: float, take: Callable[[], Taken]) -> Taken:
        """Return what `take` measured while the source stood still at the angle to which it has just been sent."""
        began = stirred = time.monotonic()
        view = self._look()
        while view is not None:
            time.sleep(_PAUSE_S)
            earlier, view = view, self._look()
            if view is None:
                break
            if not view.is_as(earlier, self._aperture):
                stirred = time.monotonic()
            elif fault := self._fault(angle_deg, view):
                if time.monotonic() - stirred > _LONGEST_START_S:
                    raise HardwareError(f"the positioner {fault}. Check it, and that it takes degrees.")
            else:
                taken, earlier, view = take(), view, self._look()
                if view is None or view.is_as(earlier, self._aperture):
                    self._visited.append((angle_deg, earlier))
                    return taken
                stirred = time.monotonic()
            if time.monotonic() - began > _LONGEST_MOVE_S:
                raise HardwareError(
                    f"the source is still moving {_LONGEST_MOVE_S:g} s after the positioner was sent to "
                    f"{angle_deg:g} degrees. Check the positioner, and keep people away from the source."
                )
        return take()

    def _fault(self, angle_deg: float, view: View) -> str | None:
        """Compare with the last angle, which shows a stop, and the first, which shows errors that add up."""
        references = self._visited[-1:] + self._visited[:1]
        faults = (contradiction(reference, (angle_deg, view), self._aperture) for reference in references)
        return next(filter(None, faults), None)


class WatchedBench(Turntable):
    """An open bench whose source is first put in place, and only then looked for."""

    def __init__(self, bench: Bench, experiment: Experiment, position: Callable[[Radios], object]) -> None:
        self.run = Run(bench, experiment, position=position)
        super().__init__(self._view, self.run.model.rx.aperture)

    def _view(self) -> View | None:
        run = self.run
        return None if run.radios.simulation else view_of_receiver(run.front, run.model)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.run.close(error)
