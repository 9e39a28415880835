"""The measuring loop, and a turn that runs it on the radios and acts on their health."""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from phaser_drivers.errors import HardwareError, RadioRestarted
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.fix import ADVICE, Flag
from phaser_testbed.core.readings import RawFix, Readings
from phaser_testbed.core.slots import Role, Slots
from phaser_testbed.dsp.spectrum import clips
from phaser_testbed.estimation.channel_step import tilt_of
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.run.bench_model import assess, calibrated_gain_db, calibration_of, trusted
from phaser_testbed.run.checks import can_check, check_channels, describe_step, finds_gaps, look_at
from phaser_testbed.run.frontend import Frontend, held_slots, steady
from phaser_testbed.run.health import CLEAR_SNR, Action, Event, Health
from phaser_testbed.run.inputs import check_samples, scheme_for, scheme_within_limits
from phaser_testbed.run.preparation import Preparation, holds_phase, phase_moved, prepare, repeat
from phaser_testbed.run.solving import SolvedTurn, solve
from phaser_testbed.schemes.given import plan_of
from phaser_testbed.schemes.scheme import Known, Scheme, Steps, slot_limit

_ATTEMPTS = 4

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


def _loudest_slot(readings: Readings, user: int) -> int:
    values = readings.first_values[..., user]
    return int(np.vecdot(values, values).real.argmax())


def _again(slots: Slots, slot: int) -> Slots:
    """Return a slot once more, as training, so that no estimator takes it for a pilot."""
    again = slots[np.array([slot])]
    return replace(again, roles=np.where(again.roles == Role.IDLE, Role.IDLE, Role.TRAINING).astype(np.uint8))


class Turn:
    """Measures the users that share a capture, which on most benches are all. Making one prepares their radios."""

    model: BenchModel
    """The bench as it was found. The scheme, the estimator and the recording all have this one."""
    scheme: Scheme
    experiment: Experiment

    def __init__(self, front: Frontend, experiment: Experiment) -> None:
        self.front, stated = front, front.stated(experiment)
        self.calibration = calibration_of(front.bench.receiver, stated.frequency_hz)
        self.captures: list[Array] = []
        """The samples of each batch in the latest fix or read."""
        self.found = found = self._prepare(stated)
        if found.silence:
            _log.warning("No source is heard near %.4f GHz. %s", found.frequency_hz / 1e9, found.silence)
        self.model = trusted(front.bench, found.applied_to(stated), front.serials)
        self._others: dict[object, tuple[Experiment, BenchModel, Scheme]] = {}
        """By identity, since two functions of a user's may have one name. Holding the experiment keeps that its own."""
        self._sure_hz, self._heard_in_a_row = front.frequencies_hz, np.full(len(self.model.users), 2)
        front.warn_of_neighbours()
        rx = self.model.rx
        tilt = tilt_of(rx.aperture) if can_check(self.model) else None
        self._health = Health(found.typical_snr, rx.array.chains, time.monotonic(), tilt, front.patient)
        if can_check(self.model):
            self._health.channels_read(
                *check_channels(front, self.model, found.loudest_user, found.probes, found.retakes)
            )
        self._begin(self.model, experiment)
        self._persistently(front.radios.verify)
        for warning in self.scheme.warnings:
            _log.warning("%s", warning)

    def measure(self, truths: Callable[[], Truths], known: Known = ()) -> SolvedTurn:
        """Take a fix that the bench's health accepts. `truths` is called as each attempt at it begins."""

        def take() -> SolvedTurn:
            for _ in range(_ATTEMPTS):
                solved = self._fix(truths(), known)
                self.front.warn_of_neighbours()
                look = look_at(self.front, solved, self.found.loudest_user, self.found.incoherent, self._step)
                if Action.TAKE_AGAIN not in self._carry_out(self._health.judge(look), solved):
                    break
            return solved

        return self._persistently(take)

    def _fix(self, truths: Truths, known: Known) -> SolvedTurn:
        front, self.captures = self.front, []
        followed, before_hz, captures_before = front.demodulator.copy(), front.frequencies_hz, front.captures
        readings = self._observe(self.scheme, self._read, known)
        if front.steered:  # a transmitter that died during the last capture must not go unnoticed
            front.steer(readings.slots, -1)
        raw = RawFix(
            bench=self.model,
            slots=readings.slots,
            conclusion=readings.conclusion,
            batches=tuple(self.captures),
            tones_hz=tuple(followed.tones_hz),
            truths=truths,
            neighbours_hz=tuple(followed.neighbours_hz),
            center_hz=front.tuning.center_hz,
            retakes=front.captures - captures_before - len(readings.slots),
            step=self._health.allowance,
        )
        (solved,) = solve(self.experiment, self.scheme.estimator, [raw], [readings])
        self._recall_silent_tones(solved, before_hz)
        return solved

    def _recall_silent_tones(self, solved: SolvedTurn, before_hz: Array) -> None:
        """Put each silent user's tone back where two fixes in a row last heard it.

        One that is followed through noise could be anywhere, and now and then noise gives a single fix an angle.
        """
        tones_hz, heard = self.front.demodulator.tones_hz, [user.aoa_deg is not None for user in solved.ours.users]
        self._sure_hz = np.where(self._heard_in_a_row >= 2, before_hz, self._sure_hz)
        self._heard_in_a_row = (self._heard_in_a_row + 1) * heard
        for user, tone_hz in enumerate(tones_hz):
            if tone_hz is not None and not heard[user]:
                tones_hz[user] = float(self._sure_hz[user] - self.front.tuning.center_hz)

    def _read(self, slots: Slots) -> Readings:
        self.captures.append(samples := self.front.capture(slots))
        return self._step.taken_out_of(self.front.demodulator.read(slots, samples))

    def _observe(self, scheme: Scheme, read: Callable[[Slots], Readings], known: Known) -> Readings:
        """Run the loop, then repeat the loudest slot of each user whose phase is relied on, to see that it held."""
        readings = observe(scheme.run_knowing(1, known), read)
        for user in self.model.phase_checked:
            slot = _loudest_slot(readings, user)
            readings = Readings.join([readings, read(_again(readings.slots, slot))])
            values = readings.first_values[..., user]
            if phase_moved(values[slot], values[-1], readings.first_noise[slot]):
                self._warn_of_lost_phase(user)
                self._take_as_found(incoherent=[*self.found.incoherent, user])
        return readings

    def _carry_out(self, actions: Iterable[Action], solved: SolvedTurn | None = None) -> list[Action]:
        """Do what the bench's health asks, and tell it the outcomes. Return what it asked."""
        front, health, asked = self.front, self._health, []
        for action in actions:
            asked.append(action)
            match action:
                case Action.VERIFY_RADIOS:
                    front.radios.verify()
                case Action.MOVE_LO:
                    front.step_off_spur()
                case Action.FOLLOW_SOURCE:
                    front.follow_source()
                    self._take_as_found(tuning=front.tuning, frequency_hz=front.frequency_hz)
                case Action.PREPARE:
                    self._prepare_again()
                case Action.TEST_PHASE if solved:
                    self._test_phase(solved.readings)
                case Action.LOOK_FOR_GAPS if solved:
                    has_gaps = front.patient or finds_gaps(front, solved.readings, health.lacking)
                    health.tell(Event.GAPS_FOUND if has_gaps else Event.NO_GAPS)
                case Action.CHECK_CHANNELS:
                    health.channels_read(*check_channels(front, self.model, self.found.loudest_user))
                case Action.REPORT_STEP:
                    _log.warning("%s", describe_step(health.step))
        if health.step != self._step:
            self._begin(self.model, self.experiment)
        return asked

    def _persistently(self, take: Callable[[], Taken]) -> Taken:
        """What a node's restart or another program has cut through is thrown away and taken again."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                self.front.take_turn()
                self._carry_out(self._health.actions())
                return take()
            except RadioRestarted as error:
                last_error = error
                self._health.tell(Event.RESTARTED)
                if attempt < _ATTEMPTS:
                    _log.warning("%s. Taking this fix again.", error)
        raise HardwareError(
            f"{last_error}, {_ATTEMPTS} times in one fix. Stop other programs that use it, and check the network."
        ) from last_error

    def _without_a_fix(self, read: Callable[[], Taken]) -> Taken:
        def take() -> Taken:
            self.captures = []
            taken = read()
            self._carry_out(self._health.judge_readings(time.monotonic()))
            return taken

        return self._persistently(take)

    def sound(self, states: Array) -> Readings:
        """Read every user through (states, shifters) receive codes, while the transmitters hold still."""
        check_samples(self.model, len(states))
        return self.sound_slots(held_slots(self.front, states))

    def sound_slots(self, slots: Slots) -> Readings:
        return steady(self.front, lambda: self._without_a_fix(lambda: self._read(slots)))

    def trial(self, scheme: Scheme, disturb: Callable[[Readings], Readings], known: Known = ()) -> tuple[Readings, int]:
        """Take a fix's slots, with their readings disturbed before the scheme sees them. Return their captures too."""

        def read() -> tuple[Readings, int]:
            before = self.front.captures
            return self._observe(scheme, lambda slots: disturb(self._read(slots)), known), self.front.captures - before

        return self._without_a_fix(read)

    def read(self, pilots: Pilots, user: int) -> Measurements:
        """Take the user's own slots, and estimate nothing. A simulated world stands still."""
        if pilots.slots > slot_limit(self.model):
            raise pilots.refuse(f"would take {pilots.slots} slots; the limit on this bench is {slot_limit(self.model)}")
        check_samples(self.model, pilots.slots)
        plan = plan_of(pilots, self.model)
        readings = self._without_a_fix(lambda: self._read(plan.slots()))
        if clips(self.captures[0], self.model.receiver.adc_bits):
            _log.warning("%s", ADVICE[Flag.CLIPPED])
        seen = readings.of_user(self._step.carried_into(self.model), user, as_sent=True)
        return Measurements.of(seen, self.experiment, t1=plan.t1)

    def _begin(self, model: BenchModel, experiment: Experiment) -> None:
        self._step = self._health.step
        scheme = scheme_within_limits(self._step.carried_into(model), experiment)
        self.scheme, self.model, self.experiment = scheme, model, experiment
        self.front.load(scheme.plan)
        self.front.holds_phase = model.coherence == "full"

    def change(self, experiment: Experiment) -> None:
        """Go on with another experiment, without preparing the bench again."""
        front = self.front
        self._begin(trusted(front.bench, self.found.applied_to(front.stated(experiment)), front.serials), experiment)

    def prepared(self, experiment: Experiment) -> tuple[BenchModel, Scheme]:
        """Return the model and the scheme of a further experiment, for `trial`. Its beams may be ambiguous."""
        front, key = self.front, (id(experiment), self.model.coherences)
        if key not in self._others:
            model, _ = assess(front.bench, self.found.applied_to(front.stated(experiment)), front.serials)
            self._others[key] = experiment, model, scheme_for(model, experiment, allow_ambiguous=True)
        return self._others[key][1:]

    def _prepare(self, stated: BenchModel) -> Preparation:
        found = prepare(self.front, stated, calibrated_gain_db(self.front.bench, stated.frequency_hz))
        for user in found.incoherent:
            if found.snr[user] > CLEAR_SNR:
                self._warn_of_lost_phase(user)
        return found

    def _prepare_again(self) -> None:
        _log.warning("A source has come on, or grown much louder, so the bench is prepared again.")
        front = self.front
        for user in front.unruly:
            front.carriers_hz[user] = float(front.frequencies_hz[user])
        self.found = self._prepare(front.stated(self.experiment))
        self._take_as_found()
        self._health.prepared(self.found.typical_snr)

    def _take_as_found(self, **changes: Any) -> None:
        """Go on with the bench as it is now. The user is told when a calibration ceases to fit it."""
        front, self.found = self.front, replace(self.found, **changes)
        model, mismatches = assess(front.bench, self.found.applied_to(front.stated(self.experiment)), front.serials)
        ends = zip((self.model.rx, *self.model.users), (model.rx, *model.users), strict=True)
        for mismatch in mismatches if any(then.calibrated and not now.calibrated for then, now in ends) else ():
            _log.warning("%s", mismatch)
        self._others.clear()
        self._begin(model, self.experiment)

    def _test_phase(self, readings: Readings) -> None:
        for user in self.found.incoherent:
            slot = readings.slots[np.array([_loudest_slot(readings, user)])]
            if holds_phase(repeat(self.front, slot, user), user):
                _log.info("User %d holds its phase again.", user + 1)
                self._take_as_found(incoherent=[other for other in self.found.incoherent if other != user])

    @staticmethod
    def _warn_of_lost_phase(user: int) -> None:
        _log.warning("User %d: %s Going on with slot coherence.", user + 1, ADVICE[Flag.DEPARTURE_LOST])
