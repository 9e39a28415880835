"""Fixes and readings of the users that share a capture."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from phaser_drivers.errors import HardwareError, InputError, RadioRestarted
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.fix import ADVICE, Flag
from phaser_testbed.core.readings import RawFix, Readings
from phaser_testbed.core.slots import Role, Slots
from phaser_testbed.dsp.spectrum import clips
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.run.bench_model import assess, calibrated_gain_db, calibration_of, trusted
from phaser_testbed.run.frontend import held_slots, steady
from phaser_testbed.run.health import Lookout, Vigilance
from phaser_testbed.run.inputs import scheme_for
from phaser_testbed.run.preparation import holds_phase, prepare
from phaser_testbed.run.solving import SolvedFix, solve
from phaser_testbed.run.sources import Turn
from phaser_testbed.schemes.given import plan_of
from phaser_testbed.schemes.scheme import Scheme, Steps, slot_limit

_MAX_SAMPLES_A_FIX = 2**25
_ATTEMPTS = 4
_AUDIBLE_SNR = 15  # under this a repeated slot proves nothing either way

Taken = TypeVar("Taken")
Truths = tuple[Truth, ...]

_log = logging.getLogger(__name__)


def observe(scheme: Steps, read: Callable[[Slots], Readings]) -> Readings:
    """The measuring loop, for one fix or for many trials of it.

    `read` stands for the bench: radios and a demodulator, a recording, or a study's simulated channels.
    """
    slots, taken = next(scheme), []  # W_R and F_R, already quantised
    while True:
        taken.append(read(slots))  # the T1 x T2 slots
        try:
            slots = scheme.send(taken[-1])  # an adaptive scheme chooses its next beams by them
        except StopIteration as finished:
            return replace(Readings.join(taken), conclusion=finished.value)


def most_slots(model: BenchModel) -> int:
    """Return how many slots' samples one fix may hold."""
    return _MAX_SAMPLES_A_FIX // (model.receiver.samples * model.receiver.array.chains)


def check_samples(model: BenchModel, slots: int) -> None:
    if slots > most_slots(model):
        samples = slots * model.receiver.samples * model.receiver.array.chains
        raise InputError(
            f"a fix would take {samples} samples; the limit is {_MAX_SAMPLES_A_FIX}. Lower samples or slots."
        )


def scheme_within_limits(model: BenchModel, experiment: Experiment) -> Scheme:
    scheme = scheme_for(model, experiment)
    check_samples(model, len(scheme.plan.order))
    return scheme


def _loudest_slot(readings: Readings, user: int) -> int:
    values = readings.first_values[..., user]
    return int(np.vecdot(values, values).real.argmax())


def _again(slots: Slots, slot: int) -> Slots:
    """Return a slot once more, as training, so that no estimator takes it for a pilot."""
    again = slots[np.array([slot])]
    return replace(again, roles=np.where(again.roles == Role.IDLE, Role.IDLE, Role.TRAINING).astype(np.uint8))


def _held_its_phase(readings: Readings, user: int, slot: int) -> bool:
    """Compare a slot with its repeat, which is the last slot."""
    values, noise = readings.first_values[..., user], readings.first_noise[slot]
    silent = np.vdot(values[slot], values[slot]).real < _AUDIBLE_SNR * noise.sum()
    return bool(silent or holds_phase(values[slot], values[-1], noise))


class Measurer:
    """Making one prepares the bench for one turn."""

    model: BenchModel
    """The bench as it was found. The scheme, the estimator and the recording all have this one."""
    scheme: Scheme
    experiment: Experiment
    captures: tuple[Array, ...] = ()
    """The batches of the latest fix or read."""

    def __init__(self, turn: Turn, experiment: Experiment) -> None:
        self.turn, self.front, self.calibration = turn, turn.front, calibration_of(turn.bench.receiver)
        stated = turn.stated(experiment)
        self._found = prepare(self.front, stated, calibrated_gain_db(turn.bench))
        self._warn_of_lost_phase(self._found.incoherent)
        if self._found.silence:
            _log.warning("No source is heard near %.4f GHz. %s", self._found.frequency_hz / 1e9, self._found.silence)
        self.model = self._as_found(stated)
        self._others: dict[object, tuple[Experiment, BenchModel, Scheme]] = {}
        """By identity, since two functions of a user's may have one name. Holding the experiment keeps that its own."""
        self._lookout = Lookout(self.front, self._found, self.model)
        self._begin(self.model, experiment)
        self._vigilance = Vigilance(self._found.typical_snr_db)
        self._persistently(self.front.radios.verify)
        for warning in self.scheme.warnings:
            _log.warning("%s", warning)

    @property
    def snr(self) -> Array:
        """Return each user's best reading over its noise, when the bench was prepared."""
        return self._found.snr

    @property
    def frequencies_hz(self) -> Array:
        """Return where each user was last heard."""
        return self.front.tuning.center_hz + np.array([tone_hz or 0 for tone_hz in self.front.demodulator.tones_hz])

    def _as_found(self, stated: BenchModel) -> BenchModel:
        return trusted(self.turn.bench, self._found.applied_to(stated), self.front.serials)

    def take_turn(self) -> None:
        if self.turn.places:  # another turn has had the receiver since
            self.front.retune()

    def _begin(self, model: BenchModel, experiment: Experiment) -> None:
        self._step = self._lookout.step
        scheme = scheme_within_limits(self._step.carried_into(model), experiment)
        self.scheme, self.model, self.experiment = scheme, model, experiment
        self.front.receiver.load(self.scheme.plan.rx.codes)
        for user in self.front.steered:
            self.front.radios.transmitters[user].load(self.scheme.plan.tx[user].codes)

    def change(self, experiment: Experiment) -> None:
        """Go on with another experiment, without preparing the bench again."""
        self._begin(self._as_found(self.turn.stated(experiment)), experiment)

    @staticmethod
    def _warn_of_lost_phase(users: Sequence[int]) -> None:
        for user in users:
            _log.warning("User %d: %s Going on with slot coherence.", user + 1, ADVICE[Flag.DEPARTURE_LOST])

    def _lose_phase(self, user: int) -> None:
        self._warn_of_lost_phase([user])
        self._found = replace(self._found, incoherent=[*self._found.incoherent, user])
        self.model = self.model.without_phase([user])
        self.scheme = scheme_for(self._step.carried_into(self.model), self.experiment)

    def measure(self, truths: Callable[[], Truths]) -> SolvedFix:
        """`truths` is called as each attempt at the fix begins."""
        return self._persistently(lambda: self._verified(truths))

    def sound(self, states: Array) -> Readings:
        """Read every user through (states, shifters) receive codes, while the transmitters hold still."""
        check_samples(self.model, len(states))
        return self.sound_slots(held_slots(self.front, states))

    def sound_slots(self, slots: Slots) -> Readings:
        return steady(self.front, lambda: self._persistently(lambda: self._read(slots)))

    def prepared(self, experiment: Experiment) -> tuple[BenchModel, Scheme]:
        """Return the model and the scheme of a further experiment, for `observe`. Its beams may be ambiguous."""
        key = (id(experiment), self.model.coherences)
        if key not in self._others:
            model, _ = assess(self.turn.bench, self._found.applied_to(self.turn.stated(experiment)), self.front.serials)
            self._others[key] = experiment, model, scheme_for(model, experiment, allow_ambiguous=True)
        return self._others[key][1:]

    def observe(self, scheme: Scheme, disturb: Callable[[Readings], Readings]) -> tuple[Readings, int]:
        """Take a fix's slots, with their readings disturbed before the scheme sees them. Return their captures too."""

        def read(slots: Slots) -> Readings:
            return disturb(self._read(slots))

        def take() -> tuple[Readings, int]:
            before = self.front.captures
            return self._with_phase_checks(observe(scheme.run(1), read), read), self.front.captures - before

        return self._persistently(take)

    def read(self, pilots: Pilots, user: int) -> Measurements:
        """Take the user's own slots, and estimate nothing. A simulated world stands still."""
        if pilots.slots > slot_limit(self.model):
            raise pilots.refuse(f"would take {pilots.slots} slots; the limit on this bench is {slot_limit(self.model)}")
        check_samples(self.model, pilots.slots)
        plan = plan_of(pilots, self.model)
        slots = plan.slots()
        readings = self._persistently(lambda: self._read(slots))
        if clips(self.captures[0], self.model.receiver.adc_bits):
            _log.warning("%s", ADVICE[Flag.CLIPPED])
        seen = readings.of_user(self._step.carried_into(self.model), user, as_sent=True)
        return Measurements.of(seen, self.experiment, t1=plan.t1)

    def _read(self, slots: Slots) -> Readings:
        self.captures = (self.front.capture(slots),)
        if self._vigilance.doubts_readings():
            self.front.radios.verify()
        return self._step.taken_out_of(self.front.demodulator.read(slots, self.captures[0]))

    def _persistently(self, take: Callable[[], Taken]) -> Taken:
        """What a node's restart or another program has cut through is thrown away and taken again."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                self.take_turn()
                if attempt > 1 and self._lookout.check_channels():  # a restart may move the phase between them
                    self._begin(self.model, self.experiment)
                return take()
            except RadioRestarted as error:
                last_error = error
                self._vigilance.alarm()
                if attempt < _ATTEMPTS:
                    _log.warning("%s. Taking this fix again.", error)
        raise HardwareError(
            f"{last_error}, {_ATTEMPTS} times in one fix. Stop other programs that use it, and check the network."
        ) from last_error

    def _verified(self, truths: Callable[[], Truths]) -> SolvedFix:
        for _ in range(_ATTEMPTS):
            solved = self._measure(truths())
            if self._vigilance.doubts(solved.ours):
                self.front.radios.verify()
            spoilt = self._lookout.spoils(solved)
            if self._lookout.step != self._step:
                self._begin(self.model, self.experiment)
            if not spoilt:
                break
        return solved

    def _measure(self, truths: Truths) -> SolvedFix:
        front = self.front
        followed, captures_before = front.demodulator.copy(), front.captures
        batches: list[Array] = []

        def read(slots: Slots) -> Readings:
            batches.append(front.capture(slots))
            return self._step.taken_out_of(front.demodulator.read(slots, batches[-1]))

        readings = self._with_phase_checks(observe(self.scheme.run(1), read), read)
        if front.steered:  # a transmitter that died during the last capture must not go unnoticed
            front.steer(readings.slots, -1)
        self.captures = tuple(batches)
        raw = RawFix(
            slots=readings.slots,
            conclusion=readings.conclusion,
            batches=self.captures,
            tones_hz=tuple(followed.tones_hz),
            coherences=self.model.coherences,
            truths=truths,
            neighbours_hz=tuple(followed.neighbours_hz),
            center_hz=front.tuning.center_hz,
            retakes=front.captures - captures_before - len(readings.slots),
            step=self._step,
        )
        return solve(self.model, self.experiment, self.scheme.estimator, raw, readings)

    def _with_phase_checks(self, readings: Readings, read: Callable[[Slots], Readings]) -> Readings:
        """Repeat the loudest slot of each user whose phase is relied on. One whose phase moved loses that trust."""
        for user in self.model.phase_checked:
            slot = _loudest_slot(readings, user)
            again = _again(readings.slots, slot)
            readings = Readings.join([readings, read(again)])
            if not _held_its_phase(readings, user, slot):
                self._lose_phase(user)
        return readings
