"""The open radios of a bench as one instrument: slots in, readings out."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Description, IsGatedByItsReceiver, Radios, Transmitter, TransmitterInfo, Tuning
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import port_beams
from phaser_testbed.core.bench import ArrayModel, BenchModel, captures_for_a_level
from phaser_testbed.core.readings import Readings
from phaser_testbed.core.slots import Plan, Role, Slots
from phaser_testbed.dsp.demodulation import TONE_OFFSET_HZ, Demodulator
from phaser_testbed.run.bench_model import calibrated_for, stated_model
from phaser_testbed.run.health import least_evidence
from phaser_testbed.run.radios import NO_RECEIVER, open_radios

_RETAKES = 12  # a source that is on half the time is missed so often in one slot of 8,000

_TRIES_TO_SETTLE = 8
_SETTLED = 0.1  # of a reading: the phase that 1.6 MHz turns over 3 m

_OFF_CENTRE_HZ = 1.5e6  # more than a step off a spur, and short of the sequence pilots
SPUR_CLEARANCE = 5  # bins
_STEP_ASIDE = 4 * SPUR_CLEARANCE

_log = logging.getLogger(__name__)


class Precoder(NamedTuple):
    state: Array
    feed: Array


@dataclass
class _Air:
    """What the front ends of one bench share."""

    pool: ThreadPoolExecutor
    center_hz: float | None = None
    waveforms: dict[int, Array] = field(default_factory=dict)
    """What each user sends, on a bench of several frequencies."""
    is_settling: bool = False


class Frontend:
    def __init__(self, bench: Bench, described: Description, radios: Radios, places: tuple[int, ...] = ()) -> None:
        self.bench, self.described, self.places = bench, described, places
        """Where the bench's sources are measured in turns, `places` are these users' among them all."""
        if radios.receiver is None:
            raise InputError(NO_RECEIVER)
        self.radios, self.receiver, self.info = radios, radios.receiver, radios.receiver.info
        self.steered = [user for user, radio in enumerate(radios.transmitters) if radio.info.controlled]
        self.serials = [radio.serial for radio in radios.transmitters]
        self.tuning = Tuning(self.info.band_hz[0], 0.0, self.info.flush or "rebuild")
        self.demodulator = Demodulator(self.info.sample_rate_hz, [], [], self.info.triggered)
        self.carriers_hz: list[float | None] = []
        """Each user's RF frequency, once it is known. None for a user that sends a sequence."""
        self.captures = 0
        self.patient = False
        """Whether a source comes and goes, so that captures without it are taken again."""
        self.unruly = [user for user in range(len(radios.transmitters)) if user not in self.steered]
        """The users whose sources we do not control."""
        self.loudest: list[Precoder] = []
        """Each user's beam that was heard best during preparation."""
        self.heard = least_evidence(self.info.array.chains)
        self._named_neighbours, self._mirrors = 0, False
        self.holds_phase = False
        """Whether a slot that is taken twice reads the same phase."""
        self._air, self._hops = _Air(ThreadPoolExecutor(max(len(self.steered), 1))), len(bench.frequencies_hz) > 1
        self._with_every_calibration = bench

    @classmethod
    def open(cls, bench: Bench, described: Description) -> Self:
        return cls(bench, described, open_radios(bench))

    def of_users(
        self,
        bench: Bench,
        middle_hz: float,
        transmitters: list[Transmitter],
        infos: Sequence[TransmitterInfo],
        places: tuple[int, ...],
    ) -> "Frontend":
        """Return a front end with a tuning of its own, for some transmitters only. Closing this one closes it too."""
        described = Description(self.described.receiver, tuple(infos))
        radios = replace(self.radios, transmitters=transmitters)
        part = Frontend(calibrated_for(bench, middle_hz), described, radios, places)
        part.captures, part._air, part._with_every_calibration = self.captures, self._air, bench
        return part

    def at(self, frequency_hz: float) -> "Frontend":
        """Return a front end for the same users, whom the LO moves to that frequency."""
        infos = [replace(info, frequency_hz=frequency_hz) for info in self.described.transmitters]
        other = self.of_users(self._with_every_calibration, frequency_hz, self.radios.transmitters, infos, ())
        other.captures, other.carriers_hz = 0, self.carriers_hz[:]
        return other

    def stated(self, experiment: Experiment, calibrated: bool = True) -> BenchModel:
        return replace(stated_model(self.bench, experiment, calibrated, self.described), places=self.places)

    @property
    def frequencies_hz(self) -> Array:
        """Return where each user was last heard."""
        return self.tuning.center_hz + np.array([tone_hz or 0 for tone_hz in self.demodulator.tones_hz])

    @property
    def frequency_hz(self) -> float:
        return self.tuning.center_hz + float(np.mean([tone_hz or 0 for tone_hz in self.demodulator.tones_hz]))

    def take_turn(self) -> None:
        if self.places or (self._hops and self._air.center_hz != self.tuning.center_hz):  # another turn has had the LO
            self.retune()

    def load(self, plan: Plan) -> None:
        self.receiver.load(plan.rx.codes)
        for user in self.steered:
            self.radios.transmitters[user].load(plan.tx[user].codes)

    def retune(self, **changes: Any) -> None:
        tuning = replace(self.tuning, **changes)
        air, sending = self._air, {}
        if self._hops and air.center_hz != tuning.center_hz:  # nothing may be sent between the listed frequencies
            radios = self.radios.transmitters
            sending = {
                user: radios[user] for user in air.waveforms if not isinstance(radios[user], IsGatedByItsReceiver)
            }
            air.center_hz, air.is_settling = None, bool(air.waveforms)
        for radio in sending.values():
            radio.mute()
        self.receiver.tune(tuning)
        for user, radio in sending.items():
            radio.start(air.waveforms[user])
        self.tuning, air.center_hz = tuning, tuning.center_hz

    def start(self, user: int, waveform: Array) -> None:
        self.radios.transmitters[user].start(waveform)
        self._air.waveforms[user] = waveform

    def listen(self, states: Array) -> Array:
        """Capture through some receive states, with the transmitters left as they are."""
        self.captures += len(states)
        captures = self.receiver.capture(states)
        return captures.conj() if self._mirrors else captures

    @contextmanager
    def mirrored(self) -> Iterator[None]:
        """Listen as if I and Q were swapped."""
        self._mirrors = True
        try:
            yield
        finally:
            self._mirrors = False

    def steer(self, slots: Slots, slot: int) -> None:
        """Return once every transmitter has confirmed the slot's beam. Nodes are waited for side by side."""
        radios = [self.radios.transmitters[user] for user in self.steered]
        for user, radio in zip(self.steered, radios, strict=True):
            radio.steer(slots.tx[user][0, slot], slots.feeds[user][0, slot])
        others = [self._air.pool.submit(radio.confirm) for radio in radios[1:]]
        try:
            for radio in radios[:1]:
                radio.confirm()
        finally:
            wait(others)
        for other in others:
            other.result()

    def capture(self, slots: Slots) -> Array:
        if self._air.is_settling:
            first = self._settled(slots[:1])
            return np.concatenate([first, self.capture(slots[1:])]) if len(slots) > 1 else first
        captures = self._capture_once(slots)
        if self.patient:
            # One slot at a time: among others, it could meet a periodic source's gap in every round.
            for slot in np.flatnonzero(slots.rx[0]["enabled"].any(axis=1))[:, None]:
                for _ in range(_RETAKES):
                    if self.evidence(self.demodulator.copy().read(slots[slot], captures[slot])).min() >= self.heard:
                        break
                    captures[slot] = self._capture_once(slots[slot])
        return captures

    def _settled(self, slot: Slots) -> Array:
        """No lock time is known, so take the first slot after a move of the LO until it reads the same twice."""
        last = None
        for _ in range(_TRIES_TO_SETTLE):
            samples = self._capture_once(slot)
            now, noise = self.demodulator.copy().amplitudes(samples)
            if last is not None:
                turn = 1 if self.holds_phase else np.sign(np.sum(last.conj() * now, axis=1) + 1e-200)
                allowed = 2 * noise.max() * least_evidence(now.size) + _SETTLED**2 * np.sum(np.abs(now) ** 2)
                if np.sum(np.abs(now - turn * last) ** 2) <= allowed:
                    break
            last = now
        self._air.is_settling = False
        return samples

    def evidence(self, readings: Readings) -> Array:
        """Return (slots, users): how far over the noise each source is, in all chains.

        It is infinite in a slot that does not serve the user, or has every element off.
        """
        evidence = np.sum(np.abs(readings.first_values) ** 2 / (readings.first_noise[..., None] + 1e-100), axis=1)
        return np.where(readings.slots.serves & readings.slots.rx[0]["enabled"].any(axis=1)[:, None], evidence, np.inf)

    def _capture_once(self, slots: Slots) -> Array:
        if not self.steered:
            return self.listen(slots.rx[0])
        captures = []
        for slot in range(len(slots)):
            self.steer(slots, slot)
            captures.append(self.listen(slots.rx[0, slot : slot + 1]))
        return np.concatenate(captures)

    def read(self, slots: Slots) -> Readings:
        return self.demodulator.read(slots, self.capture(slots))

    def new_neighbours(self) -> list[str]:
        """Return a sentence for each other source on air that has not been named yet."""
        center_hz, demodulator = self.tuning.center_hz, self.demodulator
        new_hz, self._named_neighbours = (
            demodulator.neighbours_hz[self._named_neighbours :],
            len(demodulator.neighbours_hz),
        )
        ours = " and ".join(f"{(center_hz + hz) / 1e9:.4f}" for hz in demodulator.tones_hz if hz is not None)
        return [
            f"Another source is on air at {(center_hz + hz) / 1e9:.4f} GHz. It is removed, and the one at {ours} GHz "
            "is followed. If that is the wrong one, correct frequency_hz."
            for hz in new_hz
        ]

    def warn_of_neighbours(self) -> None:
        for sentence in self.new_neighbours():
            _log.warning("%s", sentence)

    def shift_lo(self, bins: float) -> None:
        """Move every free-running tone up by so many bins. The spurs stay."""
        demodulator, shift_hz = self.demodulator, bins * self.info.sample_rate_hz / self.info.samples
        self.retune(center_hz=self.tuning.center_hz - shift_hz)
        demodulator.tones_hz = [tone and tone + shift_hz for tone in demodulator.tones_hz]
        demodulator.neighbours_hz = [tone + shift_hz for tone in demodulator.neighbours_hz]

    def _way_back_hz(self) -> float:
        """Return how far the LO must move to put the lowest tone in its place, as far as the receiver can tune."""
        lowest_hz = min(filter(None, self.demodulator.tones_hz), default=TONE_OFFSET_HZ)
        wanted_hz = self.tuning.center_hz + lowest_hz - TONE_OFFSET_HZ
        return float(np.clip(wanted_hz, *self.info.band_hz)) - self.tuning.center_hz

    @property
    def is_off_centre(self) -> bool:
        return abs(self._way_back_hz()) > _OFF_CENTRE_HZ

    def follow_source(self) -> None:
        self.shift_lo(-self._way_back_hz() * self.info.samples / self.info.sample_rate_hz)

    def _bins_from_spurs(self) -> list[float]:
        demodulator, per_hz = self.demodulator, self.info.samples / self.info.sample_rate_hz
        return [(tone - spur) * per_hz for tone in filter(None, demodulator.tones_hz) for spur in demodulator.spurs_hz]

    @property
    def is_on_a_spur(self) -> bool:
        return any(abs(gap) <= SPUR_CLEARANCE / 2 for gap in self._bins_from_spurs())

    def step_off_spur(self) -> None:
        """The tone is carried across the spur, so that its drift leads away."""
        gaps = self._bins_from_spurs()
        onward = -1 if min(gaps, key=abs) > 0 else 1
        shifts = [step * sign * onward for step in (_STEP_ASIDE, 2 * _STEP_ASIDE) for sign in (1, -1)]
        self.shift_lo(max(shifts, key=lambda shift: min(SPUR_CLEARANCE, *(abs(gap + shift) for gap in gaps))))
        _log.warning("A source drifted on to a spur of the receiver, so the LO was moved aside.")

    def close(self) -> None:
        self._air.pool.shutdown(wait=False)
        self.radios.close()


def steady(front: Frontend, read: Callable[[], Readings]) -> Readings:
    """Read as often as a steady level takes, and return readings with the mean power and the chains' ratio."""
    if (repeats := captures_for_a_level(front.info, front.demodulator.bandwidth_hz)) == 1:
        return read()
    every = [read() for _ in range(repeats)]
    values = np.concatenate([each.values for each in every], axis=-1)  # a modulated source is the only user
    powers, vectors = np.linalg.eigh(values @ values.conj().mT / repeats)
    noise = np.mean([each.noise for each in every], axis=0)
    return replace(every[0], values=vectors[..., -1:] * np.sqrt(powers[..., -1:, None]), noise=noise)


def random_states(model: ArrayModel, count: int, rng: np.random.Generator) -> Array:
    """Return states with every element on at a random phase, so that the shifters' own errors average out."""
    if model.array.codebook.kind == "switch":
        return port_beams(model, count).codes
    return model.quantise(np.exp(2j * np.pi * rng.random((count, *model.array.connected.shape))))


def held_slots(front: Frontend, rx: Array) -> Slots:
    """Return slots of (states, shifters) receive codes, with each transmitter on its loudest beam."""
    count = len(rx)
    codes = tuple(np.tile(beam.state, (1, count, 1)) for beam in front.loudest)
    feeds = tuple(np.tile(beam.feed, (1, count, 1)) for beam in front.loudest)
    roles = np.full((count, front.info.array.chains), Role.PILOT, np.uint8)
    return Slots(rx[None], codes, feeds, roles, np.ones((count, len(codes)), bool))


def sound(front: Frontend, rx: Array, user: int = 0, tx: Array | None = None) -> tuple[Array, Array]:
    """Read one user through (states, shifters) receive codes. Without `tx`, transmitters hold still.

    The values and their noise come back as (states, chains).
    """
    slots = held_slots(front, rx)
    if tx is not None:
        slots = replace(slots, tx=tuple(tx[None] if index == user else codes for index, codes in enumerate(slots.tx)))
    readings = steady(front, lambda: front.read(slots))
    return readings.first_values[..., user], readings.first_noise


def balanced_states(model: ArrayModel, count: int, rng: np.random.Generator) -> Array:
    """As `random_states`, but each run of a subarray's length is orthogonal, which measures all its elements alike."""
    array = model.array
    size = array.elements // array.chains
    starts = rng.random((-(-count // size), 1, *array.connected.shape))
    ramps = np.arange(size)[:, None, None] * np.arange(array.elements) / size
    return model.quantise(np.exp(2j * np.pi * (starts + ramps)).reshape(-1, *array.connected.shape)[:count])
