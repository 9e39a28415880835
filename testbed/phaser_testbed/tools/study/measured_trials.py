"""Trials through open radios: the reference, each fix with the noise that it asks for, and beams at what it finds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from phaser_drivers.errors import NoSignalError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import port_beams, single_beams
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.fix import UserEstimate
from phaser_testbed.core.readings import Readings
from phaser_testbed.core.slots import Role, Slots, roles_of
from phaser_testbed.estimation.estimates import Sines
from phaser_testbed.run.inputs import most_slots
from phaser_testbed.run.loop import Turn
from phaser_testbed.run.run import Run
from phaser_testbed.schemes.scheme import Impossible
from phaser_testbed.tools.study.scoring import (
    Known,
    Link,
    Method,
    blank_scores,
    chains_of,
    levels_at,
    score_angles,
    score_beams,
    sighted,
)
from phaser_testbed.tools.study.spec import Point

_READINGS_A_PAIR = 8  # of a receive and a transmit element, in the reference
_REFERENCE_SLOTS = (96, 512)
_READINGS_OF_THE_TRUE_BEAM = 8  # every point of a trial is compared with it, and would share its noise
_SNR_SLACK_DB = 1.0  # a bench that is this near to an SNR is taken to have it


def _with_noise(model: BenchModel, variance: float, rng: np.random.Generator, clean: Readings) -> Readings:
    """Return the readings as they would be with further noise at each element, ahead of the combiner."""
    w = model.rx.applied(clean.slots.rx)
    shape = (*clean.values.shape[:2], w.shape[-1], len(model.users), 2)
    at_elements = rng.standard_normal(shape).view(complex)[..., 0]
    values = clean.values + w @ at_elements * np.sqrt(variance / 2)
    return replace(clean, values=values, noise=clean.noise + variance * np.vecdot(w, w).real)


def _users_of(turn: Turn) -> Sequence[int]:
    """Return which of the bench's users share this turn's captures."""
    return turn.model.places or range(len(turn.model.users))


def _steered(turn: Turn, aims: dict[int, Sines]) -> tuple[Array, Array]:
    """Return what beams at those users hear of the turn's own users, and the beams' weights."""
    bench, array = turn.model, turn.model.rx.array
    forming = chains_of(array, len(aims))
    waves = bench.rx.aperture.vectors(np.concatenate([aim.arrival for aim in aims.values()]))
    wanted = forming.T @ waves.conj() * array.connected
    codes = bench.rx.quantise(wanted)
    applied = bench.rx.applied(codes)
    digital = forming * np.vecdot(applied, wanted) / (np.vecdot(applied, applied).real + 1e-100)

    # A switch forms no beam, so its antennas are read in turn and added afterwards.
    mine = {place: aims[user] for place, user in enumerate(_users_of(turn)) if user in aims}
    departing = {place: aim.departure for place, aim in mine.items() if bench.shows_departure(place)}
    count = max((bench.users[place].array.elements for place in departing if bench.users[place].switched), default=1)
    tx, sums = [], np.zeros((count, len(bench.users)), complex)
    for place, model in enumerate(bench.users):
        beams, sums[0, place] = port_beams(model, count), 1
        if place in departing and model.switched:
            ports = model.array.elements
            sent = model.precoder(beams.codes, beams.digital[:, 0])[:ports].diagonal()
            sums[:ports, place] = model.aperture.vectors(departing[place])[0] / sent / np.sqrt(ports)
        elif place in departing:
            beams = single_beams(model, model.aperture.vectors(departing[place].repeat(count)))
        tx.append(beams)

    rx = np.tile(codes, (1, count, 1))
    slots = Slots(
        rx,
        tuple(beams.codes[None] for beams in tx),
        tuple(beams.digital[None, :, 0] for beams in tx),
        roles_of(bench.rx, rx[0], Role.PILOT),
        np.ones(sums.shape, bool),
    )
    return np.einsum("bc,scu,su->bu", digital, turn.sound_slots(slots).first_values, sums), digital @ applied


def _link(run: Run, aims: dict[int, Sines]) -> Link:
    """Steer at some users, and read the effective channel."""
    effective = np.zeros((len(aims), run.users), complex)
    for turn in run.turns:
        if aims.keys() & set(_users_of(turn)):
            effective[:, _users_of(turn)], combiners = _steered(turn, aims)
    return Link(effective[None, :, list(aims)], combiners[None])


class _Reference:
    """A long reading of every user through random beams, which together cover every pair of elements."""

    def __init__(self, run: Run) -> None:
        solved = run.measure_in_place()
        self.users: Sequence[UserEstimate] = solved.fix.users
        readings = [turn.readings.of_user(turn.model, place) for turn, place in solved.users]
        if silent := [number for number, user in enumerate(self.users, 1) if user.aoa_deg is None]:
            raise NoSignalError(
                f"user {silent[0]} is not heard. Check the source with testbed doctor, and run this again to resume."
            )
        self.snr_db = np.array([user.snr_db for user in self.users], float)
        self.noise = np.concatenate([each.noise for each in readings if each.noise is not None])
        self.gain = np.sqrt(10 ** (self.snr_db / 10) * self.noise / [each.sent_power[0] for each in readings])

    def direction(self, user: int, truth: Truth) -> Sines:
        """Return the truth as far as it is known, and else what this reading gives."""
        found = self.users[user]
        aoa_deg = found.aoa_deg if truth.aoa_deg is None else truth.aoa_deg
        aod_deg = found.aod_deg if truth.aod_deg is None else truth.aod_deg
        return Sines(*np.sin(np.radians([[aoa_deg or 0], [aod_deg or 0]])))


def states_its_snr(bench: Bench) -> bool:
    """A simulated channel that fades, or that is scaled as the paper's is, has an SNR that no one reading shows."""
    return bench.scene.channel == "paper" or bench.scene.los_gain == "rayleigh"


class MeasuredTrials:
    """One round of trials on an open bench."""

    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        self._run, self._rng, self.reference = run, rng, _Reference(run)
        bench = run.bench
        self.snr_db = bench.scene.snr_db if states_its_snr(bench) else float(self.reference.snr_db.mean())

    def _noise_growth(self, point: Point) -> float:
        """Return the noise that the point asks for, over the bench's own."""
        wanted_db = point.conditions["snr_db"]
        if wanted_db is None:
            return 1.0
        if wanted_db > self.snr_db + _SNR_SLACK_DB:
            raise Impossible(f"the bench has an SNR of {self.snr_db:.0f} dB, and adding noise can only lower it")
        return max(10 ** ((self.snr_db - wanted_db) / 10), 1.0)

    def begin(self, angle_deg: float | None) -> list[Sines]:
        """Begin the next trial, and return where each user is."""
        run, reference = self._run, self.reference
        truths = [*run.next_truths(angle_deg), *[Truth(None, None)] * run.users]
        directions = [reference.direction(user, truths[user]) for user in range(run.users)]
        levels = [levels_at(partial(_link, run), directions) for _ in range(_READINGS_OF_THE_TRUE_BEAM)]
        self._best_levels = np.mean(levels, axis=0)
        self._known = [
            Known(direction, reference.gain[[user]], reference.noise[[user]], self._rng.random((1, 2)))
            for user, direction in enumerate(directions)
        ]
        return directions

    def score(self, point: Point) -> Array:
        """Take one fix of the point, steer at what it finds, and return the (1, users) scores."""
        run, growth = self._run, self._noise_growth(point)
        scores, aims, captures = blank_scores((1, run.users)), {}, 0
        for first in run.turns:
            users, bands = _users_of(first), list[tuple[BenchModel, Readings]]()
            for turn in (first, *run.further):
                model, scheme = turn.prepared(point.experiment)
                louder = 10 ** ((turn.front.tuning.gain_db - first.front.tuning.gain_db) / 10)
                added = (growth - 1) * self.reference.noise[users[0]] * louder
                seen, taken = turn.trial(scheme, partial(_with_noise, model, added, self._rng), sighted(bands))
                bands.append((replace(model, coherences=turn.model.coherences), seen))
                captures += taken
            method = Method(point.experiment, scheme.estimator)
            for place, user in enumerate(users):
                known = self._known[user]._replace(noise=growth * self._known[user].noise)
                aims[user] = score_angles(method, bands, place, known, scores[:, user])
        scores["captures"] = captures
        steer, noise = partial(_link, run), growth * float(self.reference.noise.mean())
        in_order = [aims[user] for user in sorted(aims)]
        score_beams(steer, in_order, self._best_levels, run.model.rx.array.chains, noise, scores)
        return scores


def reference_experiment(point: Point) -> Experiment:
    """So many slots of `optimized` are random beams."""
    model, asked = point.model, point.experiment
    slots = _READINGS_A_PAIR * model.rx.array.elements * model.most_antennas // model.rx.array.chains
    return Experiment(
        scheme="optimized",
        max_slots=min(int(np.clip(slots, *_REFERENCE_SLOTS)), most_slots(model)),
        field_of_view_deg=asked.field_of_view_deg,
        departure_field_of_view_deg=asked.departure_field_of_view_deg,
    )
