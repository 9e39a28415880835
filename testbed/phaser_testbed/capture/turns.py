"""Finding each user's frequency, and sharing the receiver among sources that one capture cannot hold."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.external import ExternalSettings, ExternalSource
from phaser_drivers.radio import Description, TransmitterInfo
from phaser_testbed.assembly.bench_model import calibrated_for, stated_model
from phaser_testbed.bench import MAX_USERS, Bench
from phaser_testbed.capture.band_scan import Signal, scan_band
from phaser_testbed.capture.frontend import Frontend
from phaser_testbed.capture.source_search import search
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.reading.demodulation import TONE_WINDOW_HZ

_TONE_SPACING_HZ = 1e6
_CLOSEST_TONES_HZ = 0.25e6
_WIDEST_SPAN_HZ = 7e6

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Turn:
    """Some of a bench's users as a bench of their own, at one setting of the LO."""

    front: Frontend
    bench: Bench
    described: Description
    places: tuple[int, ...]
    """Their places among all the users. Empty if they are all."""

    def stated(self, experiment: Experiment, calibrated: bool = True) -> BenchModel:
        return replace(stated_model(self.bench, experiment, calibrated, self.described), places=self.places)


def _carriers(front: Frontend, rx: ArrayModel, infos: Sequence[TransmitterInfo]) -> list[float | None]:
    """Return the RF frequency of each user: found, stated or chosen. None is a sequence pilot."""
    carriers = [None if info.controlled else info.frequency_hz for info in infos]
    if missing := [user for user, info in enumerate(infos) if info.frequency_hz is None]:
        known = [Signal(hz, info.bandwidth_hz) for hz, info in zip(carriers, infos, strict=True) if hz]
        found = search(front, rx, [infos[user].bandwidth_hz for user in missing], known)
        for user, carrier in zip(missing, found, strict=True):
            carriers[user] = carrier
    for user, info in enumerate(infos):
        if info.controlled and info.clock == "free" and info.frequency_hz:
            tone = info.frequency_hz + _TONE_SPACING_HZ
            while any(other and abs(other - tone) < 0.99 * _TONE_SPACING_HZ for other in carriers):
                tone += _TONE_SPACING_HZ
            carriers[user] = tone
    return carriers


def _least_gap_hz(first: Signal, second: Signal) -> float:
    return TONE_WINDOW_HZ if first.bandwidth_hz or second.bandwidth_hz else _CLOSEST_TONES_HZ


def _check_apart(signals: Sequence[Signal]) -> None:
    for first, second in pairwise(sorted(signals, key=lambda signal: signal.frequency_hz)):
        if first.gap_hz(second) < (least_hz := _least_gap_hz(first, second)):
            raise InputError(
                f"the sources at {first.frequency_hz / 1e9:.4f} and {second.frequency_hz / 1e9:.4f} GHz cannot be told "
                f"apart: they need at least {least_hz / 1e6:g} MHz of free band between them. Retune one."
            )


def _within_a_capture(tones_hz: dict[int, float]) -> list[list[int]]:
    """Return the users in groups, split at the widest gaps until each fits one capture."""
    users = sorted(tones_hz, key=tones_hz.__getitem__)
    gaps_hz = np.diff([tones_hz[user] for user in users])
    if gaps_hz.sum() <= _WIDEST_SPAN_HZ:
        return [sorted(users)] if users else []
    cut = int(gaps_hz.argmax()) + 1
    halves = ({user: tones_hz[user] for user in half} for half in (users[:cut], users[cut:]))
    return [group for half in halves for group in _within_a_capture(half)]


def _groups(carriers: Sequence[float | None], infos: Sequence[TransmitterInfo]) -> list[list[int]]:
    """A modulated source has a turn to itself. The first user's turn comes first."""
    signals = {user: Signal(hz, infos[user].bandwidth_hz) for user, hz in enumerate(carriers) if hz}
    _check_apart(list(signals.values()))
    modulated = [[user] for user, signal in signals.items() if signal.bandwidth_hz]
    tones = _within_a_capture({user: each.frequency_hz for user, each in signals.items() if not each.bandwidth_hz})
    if len(signals) == len(carriers):
        return sorted(tones + modulated)
    if modulated or len(tones) > 1:
        raise InputError(
            "a transmitter that shares the receiver's LO would jump in frequency each time the receiver retunes to "
            f"another source. With such a transmitter, sources must be tones, all within {_WIDEST_SPAN_HZ / 1e6:g} "
            "MHz. Measure the other sources with a separate bench file."
        )
    return [list(range(len(carriers)))]


def _unlisted(front: Frontend, rx: ArrayModel, listed: list[Signal]) -> list[ExternalSettings]:
    """Return the other sources on air, loudest first, as far as they can be told from those before them."""
    taken, heard = listed[:], [line.signal for line in sorted(scan_band(front, rx).sources, key=lambda s: -s.snr_db)]
    for signal in listed:
        itself = min(heard, key=lambda each: abs(each.frequency_hz - signal.frequency_hz), default=None)
        if itself and itself.gap_hz(signal) < TONE_WINDOW_HZ:
            heard.remove(itself)
    for signal in heard:
        is_clear_of_the_listed = all(signal.gap_hz(each) >= TONE_WINDOW_HZ for each in listed)
        if is_clear_of_the_listed and all(signal.gap_hz(each) >= _least_gap_hz(signal, each) for each in taken):
            taken.append(signal)
        else:
            _log.warning(
                "The source at %.4f GHz is too near another in frequency to be measured by itself. It is not nulled, "
                "and not counted as interference. If you know its angle, give --null-deg.", signal.frequency_hz / 1e9,
            )  # fmt: skip
    return [ExternalSettings(**signal._asdict()) for signal in taken[len(listed) : MAX_USERS]]


def take_turns(
    front: Frontend, bench: Bench, described: Description, rx: ArrayModel, with_unlisted: bool = False
) -> list[Turn]:
    """Return the turns, of which most benches have one. `with_unlisted` makes every source on air a user."""
    entries, infos, radios = list(bench.transmitters), list(described.transmitters), front.radios.transmitters[:]
    carriers = _carriers(front, rx, infos)
    if with_unlisted and all(carriers):
        listed = [Signal(hz, info.bandwidth_hz) for hz, info in zip(carriers, infos, strict=True) if hz]
        for entry in _unlisted(front, rx, listed):
            entries.append(entry)
            infos.append(entry.info)
            radios.append(ExternalSource(entry.info))
            carriers.append(entry.info.frequency_hz)
    turns, groups = [], _groups(carriers, infos)
    for users in groups:
        mine = front.of_users([radios[user] for user in users])
        mine.carriers_hz = [carriers[user] for user in users]
        mine.demodulator.bandwidth_hz = infos[users[0]].bandwidth_hz
        part = bench.model_copy(update={"transmitters": tuple(entries[user] for user in users)})
        middle_hz = float(np.mean([carriers[user] or infos[user].frequency_hz or 0 for user in users]))
        theirs = Description(described.receiver, tuple(infos[user] for user in users))
        turns.append(Turn(mine, calibrated_for(part, middle_hz), theirs, tuple(users) if len(groups) > 1 else ()))
    return turns
