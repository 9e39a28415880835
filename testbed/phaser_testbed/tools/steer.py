"""Holding one beam, at a given angle or on a source with nulls on the others, and what it hears.

A level is in decibels of the ADC's full scale, less the receive gain, with the beam's weights scaled to unit norm.
Every beam then has the same noise, and levels compare from one beam, and from one run, to the next.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from phaser_drivers.errors import InputError, NoSignalError
from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Beams, Taper, amplitudes_of, combiners, single_beams, steering_weights, with_nulls
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.core.fix import Flag
from phaser_testbed.core.readings import Readings
from phaser_testbed.dsp.spectrum import clips
from phaser_testbed.estimation.element_fit import fit_response
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.frontend import random_states
from phaser_testbed.run.loop import Turn
from phaser_testbed.run.preparation import AUDIBLE_SNR
from phaser_testbed.run.run import Run

_MOST_ELEMENTS_READ = 8

MADE_FROM = {
    "angle": "The beam was made from its angle and the array's model.",
    "response": "The beam was made from the source's measured response, so its gain is no check of the angle.",
}

_CAPTURES = 8
_CAPTURES_AN_ELEMENT = 4
_MOST_ELEMENTS_FITTED = 64
_WORST_FIT = 0.25  # of a response's power
_DEAR_NULLS_DB = 3.0
_IMPOSSIBLE_NULLS_DB = 30.0

_log = logging.getLogger(__name__)


class Powers(NamedTuple):
    """Both are (beams, users), and referred to 0 dB of receive gain."""

    total: Array
    noise: Array

    def averaged(self) -> Array:
        """Return each user's power with the noise taken out, down to what so many captures can tell from none."""
        noise = self.noise.mean(axis=0)
        return np.maximum(self.total.mean(axis=0) - noise, noise / np.sqrt(len(self.total)))


def to_db(power: Array | float) -> Array:
    return np.round(10 * np.log10(power + 1e-30), 2)


def check_summable(turn: Turn) -> None:
    if turn.model.coherence == "power" and turn.model.rx.array.chains > 1:
        raise InputError("summing a beam needs the phase between RF chains. Remove coherence: power from the bench.")


def summed_weights(model: ArrayModel, codes: Array, digital: Array) -> Array:
    """Return the (beams, elements) weights that (beams, shifters) codes and (beams, chains) digital weights make."""
    return np.einsum("bc,bce->be", digital, model.applied(codes))


def powers_of(turn: Turn, readings: Readings, codes: Array, digital: Array) -> Powers:
    weights = summed_weights(turn.model.rx, codes, digital)
    scale = 10 ** (-turn.front.tuning.gain_db / 10) / (np.sum(np.abs(weights) ** 2, axis=1, keepdims=True) + 1e-30)
    total = np.abs(np.einsum("bc,bcu->bu", digital, readings.first_values)) ** 2 * scale
    noise = np.sum(np.abs(digital) ** 2 * readings.first_noise, axis=1, keepdims=True) * scale
    return Powers(total, np.broadcast_to(noise, total.shape))


def read_beams(turn: Turn, beams: Beams) -> Powers:
    return powers_of(turn, turn.sound(beams.codes), beams.codes, beams.digital[:, 0])


def one_element(turn: Turn) -> Array:
    """Return each user's mean power in one element, by switching on one at a time."""
    model, array = turn.model.rx, turn.model.rx.array
    elements = np.linspace(0, array.elements - 1, min(array.elements, _MOST_ELEMENTS_READ)).round().astype(int)
    digital = np.eye(array.chains)[array.connected.argmax(axis=0)[elements]]
    codes = combiners(model, digital[..., None] * np.eye(array.elements)[elements, None] + 0j).codes
    return powers_of(turn, turn.sound(codes), codes, digital).averaged()


def flags_of(turn: Turn, user: int) -> tuple[str, ...]:
    """Return the flags of the latest read."""
    raised = {
        Flag.NO_SIGNAL: turn.found.snr[user] < AUDIBLE_SNR,
        Flag.CLIPPED: clips(turn.captures[-1], turn.model.receiver.adc_bits),
        Flag.UNCALIBRATED: not turn.model.rx.calibrated,
    }
    return tuple(flag for flag, is_raised in raised.items() if is_raised)


@dataclass(frozen=True)
class Other:
    """What a beam lets through of a source that it is not meant for."""

    frequency_hz: float
    aoa_deg: float | None
    level_db: float
    rejection_db: float
    """How much less gain the beam has toward it than toward the wanted source."""


@dataclass(frozen=True)
class Beam:
    """docs/experiments.md describes the fields."""

    angle_deg: float
    aoa_deg: float | None
    level_db: float
    noise_db: float
    gain_db: float
    sir_db: float | None
    nulls_deg: tuple[float, ...]
    others: tuple[Other, ...]
    flags: tuple[str, ...]
    bench: str | None
    simulated: bool
    weights: Array = field(repr=False, compare=False)
    model: ArrayModel = field(repr=False, compare=False)
    emulated: bool = False
    made_from: str = "angle"
    """`angle` or `response`. A beam made from the measured response has its gain whatever `angle_deg` says."""

    def as_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        shown = {key: value for key, value in vars(self).items() if key not in ("weights", "model")}
        lists = {"nulls_deg": list(self.nulls_deg), "flags": list(map(str, self.flags))}
        return shown | lists | {"others": list(map(asdict, self.others))}


def _nulled(weights: Array, waves: Array) -> Array:
    nulled = with_nulls(weights, waves)
    cost_db = -10 * np.log10(np.vdot(nulled, nulled).real / np.vdot(weights, weights).real + 1e-30)
    if cost_db > _IMPOSSIBLE_NULLS_DB:
        raise InputError("a null lies on the beam itself, or on its grating lobe. Move one of the two.")
    if cost_db > _DEAR_NULLS_DB:
        _log.warning("A null lies within the main lobe, and costs the beam %.0f dB.", cost_db)
    return nulled


def _check_beam(model: ArrayModel, angle_deg: float | None, nulls_deg: Sequence[float], taper: Taper | None) -> None:
    for angle in (angle_deg or 0, *nulls_deg):
        if not abs(angle) <= 90:
            raise InputError(f"a beam and its nulls lie from -90 to 90 degrees, not at {angle:g}")
    amplitudes = amplitudes_of(taper or "uniform", model.array.elements)
    if len(nulls_deg) >= (on := np.count_nonzero(amplitudes)):
        raise InputError(f"{on} elements can make at most {on - 1} nulls, not {len(nulls_deg)}")


def _weights_toward(model: ArrayModel, angle_deg: float, nulls_deg: Sequence[float], taper: Taper | None) -> Array:
    weights = steering_weights(model, [angle_deg], taper or "uniform", transmit=False)[0]
    return _nulled(weights, model.aperture.vectors(np.sin(np.radians(nulls_deg))))


def _responses(run: Run, model: ArrayModel, angles_deg: Sequence[float | None]) -> tuple[list[Array | None], set[int]]:
    """Return how the elements hear each source, echoes and all, and whose could be fitted. Plane waves stand in."""
    count = _CAPTURES_AN_ELEMENT * model.array.elements if model.array.elements <= _MOST_ELEMENTS_FITTED else 0
    states = random_states(model, count, np.random.default_rng(0))
    heard = {turn: turn.sound(states).first_values for turn in run.turns if count}
    responses: list[Array | None] = []
    fitted = set()
    for user, angle_deg in enumerate(angles_deg):
        turn, place = run.turn_of(user)
        fit = fit_response(model.applied(states), heard[turn][..., place], False) if count else None
        if angle_deg is None:
            responses.append(None)
        elif fit and fit.unexplained < _WORST_FIT * fit.power:
            responses.append(fit.response / np.sqrt(fit.power))
            fitted.add(user)
        else:
            responses.append(turn.model.rx.aperture.vectors(np.sin(np.radians([angle_deg])))[0])
    return responses, fitted


class HeldBeam:
    """Making one works out the beam. Each `read` leaves it on the array."""

    def __init__(
        self,
        run: Run,
        angle_deg: float | None,
        nulls_deg: Sequence[float] = (),
        taper: Taper | None = None,
        user: int = 0,
        null_others: bool = True,
    ) -> None:
        """With no angle it aims at the user's source, and may null the other users'."""
        self._run, self._user, self._nulls_deg = run, user, tuple(nulls_deg)
        self._turn, _ = run.turn_of(user)
        check_summable(self._turn)
        self._model = model = self._turn.model.rx
        _check_beam(model, angle_deg, nulls_deg, taper)
        self._angles_deg: list[float | None] = [None] * run.users
        self._fix_flags: tuple[str, ...] = ()
        self._made_from = "angle"
        if angle_deg is None:
            self._angle_deg, weights = self._aim(taper or "uniform", null_others)
        else:
            self._angle_deg, weights = angle_deg, _weights_toward(model, angle_deg, nulls_deg, taper)
        self._beams = single_beams(model, np.tile(weights, (_CAPTURES, 1)))
        self._alone = self._by_user([one_element(turn) for turn in run.turns])

    def _aim(self, taper: Taper, null_others: bool) -> tuple[float, Array]:
        model, users = self._model, self._run.measure().fix.users
        self._angles_deg, self._fix_flags = [user.aoa_deg for user in users], users[self._user].flags
        responses, fitted = _responses(self._run, model, self._angles_deg)
        self._made_from = "response" if self._user in fitted else "angle"
        wanted, angle_deg = responses.pop(self._user), self._angles_deg[self._user]
        if wanted is None or angle_deg is None:
            raise NoSignalError("the source is not heard, so there is nothing to aim at. Run testbed scan.")
        amplitudes = amplitudes_of(taper, len(wanted))
        nulls = [*model.aperture.vectors(np.sin(np.radians(self._nulls_deg)))]
        for response in responses if null_others else ():
            if response is None:
                continue
            is_alike = np.linalg.norm(with_nulls(wanted.conj(), response[None])) ** 2 < len(wanted) / 10
            if is_alike or len(nulls) + 1 >= np.count_nonzero(amplitudes):
                _log.warning(
                    "A source is not nulled: it lies in the wanted source's direction, "
                    "or the array has too few active elements for another null."
                )
            else:
                nulls.append(response)
        return angle_deg, _nulled(np.exp(-1j * np.angle(wanted)) * amplitudes, np.array(nulls))

    def _by_user(self, by_turn: Sequence[Array]) -> Array:
        places = (self._run.turn_of(user) for user in range(self._run.users))
        return np.array([by_turn[self._run.turns.index(turn)][place] for turn, place in places])

    def read(self) -> Beam:
        run, user, beams = self._run, self._user, self._beams
        powers = [read_beams(turn, beams) for turn in run.turns]
        levels = self._by_user([each.averaged() for each in powers])
        noise = self._by_user([each.noise.mean(axis=0) for each in powers])[user]
        frequencies_hz = self._by_user([turn.front.frequencies_hz for turn in run.turns])
        gains, others = levels / self._alone, [other for other in range(run.users) if other != user]
        return Beam(
            angle_deg=self._angle_deg,
            aoa_deg=self._angles_deg[user],
            level_db=float(to_db(levels[user])),
            noise_db=float(to_db(noise)),
            gain_db=float(to_db(gains[user])),
            sir_db=float(to_db(levels[user] / levels[others].sum())) if others else None,
            nulls_deg=self._nulls_deg,
            others=tuple(
                Other(
                    float(frequencies_hz[other].round(-3)),
                    self._angles_deg[other],
                    float(to_db(levels[other])),
                    float(to_db(gains[user] / gains[other])),
                )
                for other in others
            ),
            flags=tuple(dict.fromkeys((*flags_of(*run.turn_of(user)), *self._fix_flags))),
            bench=self._turn.model.name,
            simulated=self._turn.model.receiver.simulated,
            emulated=self._turn.model.receiver.emulated,
            weights=summed_weights(self._model, beams.codes, beams.digital[:, 0])[0],
            model=self._model,
            made_from=self._made_from,
        )


@contextmanager
def holding(
    bench: Bench,
    experiment: Experiment,
    angle_deg: float | None,
    nulls_deg: Sequence[float],
    taper: Taper | None,
    user: int,
    null_others: bool,
) -> Iterator[HeldBeam]:
    """Open the bench and yield its beam. A beam that aims by itself also listens for sources that are not listed."""
    rx = stated_model(bench, experiment).rx  # so that a beam that cannot be made is refused before any radio is touched
    _check_beam(rx, angle_deg, nulls_deg, taper)
    with Run(bench, experiment, with_unlisted=angle_deg is None) as run:
        yield HeldBeam(run, angle_deg, nulls_deg, taper, user, null_others)
