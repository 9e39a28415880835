"""The open radios of a bench as one instrument: slots in, readings out."""

from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Radios, Transmitter, Tuning
from phaser_testbed.assembly.radios import NO_RECEIVER
from phaser_testbed.estimation.probabilities import FALSE_ALARM
from phaser_testbed.reading.demodulation import Demodulator
from phaser_testbed.reading.observation import Readings
from phaser_testbed.schedule.slots import Slots

_RETAKES = 12  # a source that is on half the time is missed so often in one slot of 8,000


class Precoder(NamedTuple):
    state: Array
    feed: Array


class Frontend:
    def __init__(self, radios: Radios) -> None:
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
        self._pool = ThreadPoolExecutor(max(len(self.steered), 1))

    def of_users(self, transmitters: list[Transmitter]) -> "Frontend":
        """Return a front end with a tuning of its own, for some transmitters only. Closing this one closes it too."""
        part = Frontend(replace(self.radios, transmitters=transmitters))
        part.captures, part._pool = self.captures, self._pool
        return part

    def retune(self, **changes: Any) -> None:
        tuning = replace(self.tuning, **changes)
        self.receiver.tune(tuning)
        self.tuning = tuning

    def listen(self, states: Array) -> Array:
        """Capture through some receive states, with the transmitters left as they are."""
        self.captures += len(states)
        return self.receiver.capture(states)

    def steer(self, slots: Slots, slot: int) -> None:
        """Return once every transmitter has confirmed the slot's beam. Nodes are waited for side by side."""
        radios = [self.radios.transmitters[user] for user in self.steered]
        for user, radio in zip(self.steered, radios, strict=True):
            radio.steer(slots.tx[user][0, slot], slots.feeds[user][0, slot])
        others = [self._pool.submit(radio.confirm) for radio in radios[1:]]
        try:
            for radio in radios[:1]:
                radio.confirm()
        finally:
            wait(others)
        for other in others:
            other.result()

    def capture(self, slots: Slots) -> Array:
        captures = self._capture_once(slots)
        if self.patient:
            # One slot at a time: among others, it could meet a periodic source's gap in every round.
            for slot in np.flatnonzero(slots.rx[0]["enabled"].any(axis=1))[:, None]:
                for _ in range(_RETAKES):
                    if self._has_its_sources(captures[slot]):
                        break
                    captures[slot] = self._capture_once(slots[slot])
        return captures

    def _has_its_sources(self, capture: Array) -> bool:
        return bool(self.evidence(self.demodulator.copy().read(capture)).min() >= self.heard)

    def evidence(self, readings: Readings) -> Array:
        """Return (captures, sources): how far over the noise each source that we do not control is, in all chains."""
        power = np.abs(readings.values[0][..., self.unruly]) ** 2
        return np.sum(power / (readings.noise[0, ..., None] + 1e-100), axis=1)

    @cached_property
    def heard(self) -> float:
        """Return the evidence that noise alone seldom gives."""
        return float(gammainccinv(self.info.array.chains, FALSE_ALARM))

    def _capture_once(self, slots: Slots) -> Array:
        if not self.steered:
            return self.listen(slots.rx[0])
        captures = []
        for slot in range(len(slots)):
            self.steer(slots, slot)
            captures.append(self.listen(slots.rx[0, slot : slot + 1]))
        return np.concatenate(captures)

    def read(self, slots: Slots) -> Readings:
        return self.demodulator.read(self.capture(slots))

    def close(self) -> None:
        self._pool.shutdown(wait=False)
        self.radios.close()
