"""Noticing a source that comes and goes. One capture cannot tell that from a beam's null; the same beam again can."""

import logging

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.capture.frontend import Frontend
from phaser_testbed.reading.observation import Readings
from phaser_testbed.schedule.slots import Slots

COMES_AND_GOES = "The source comes and goes. Captures without it are taken again. Check its battery and its cable."
_RETAKES = 8
_CLEAR = 5.0  # times `Frontend.heard`: noise cannot lift a beam's null so far, nor sink such a reading to one
_LEAP = 20.0  # 13 dB: more than a source's level scatters from one capture to the next

_log = logging.getLogger(__name__)


def become_patient(front: Frontend) -> None:
    front.patient = True
    _log.warning("%s", COMES_AND_GOES)


def finds_gaps(front: Frontend, slots: Slots, readings: Readings, expected: Array | None = None) -> bool:
    """Take the captures that lack a source again, a few times. Return whether the source turns out to come and go.

    `expected` is each slot's (captures, users) evidence, where that is known. A null is then not taken again.
    """
    if front.patient or not front.unruly:
        return False
    evidence = front.evidence(readings)
    lacking = (evidence < front.heard) & slots.rx[0]["enabled"].any(axis=1)[:, None]
    if expected is not None:
        lacking &= expected[:, front.unruly] > _CLEAR * front.heard
    suspects = np.flatnonzero(lacking.any(axis=1))
    may_be_a_null = expected is None and len(suspects) == 1
    in_pairs = np.repeat(suspects, 2)  # a source that is off in every other capture must not dodge each retake
    for slot in np.resize(in_pairs, _RETAKES // 2 if may_be_a_null else _RETAKES) if len(suspects) else ():
        again = front.evidence(front.read(slots[np.array([slot])]))[0]
        if np.any(lacking[slot] & (again > np.maximum(_CLEAR * front.heard, _LEAP * evidence[slot]))):
            become_patient(front)
            return True
    return False
