"""Finding each source's frequency, and sharing the receiver among sources that one capture cannot hold.

Tones are looked for in a quarter of the captures that a scan of the band takes. Modulated sources need that scan.
"""

import logging
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_drivers.external import ExternalSettings, ExternalSource
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import TransmitterInfo
from phaser_testbed.config.bench import MAX_USERS
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.dsp.demodulation import TONE_WINDOW_HZ
from phaser_testbed.dsp.spectrum import DETECTION, level_near, noise_floor, spectrum, stands_out
from phaser_testbed.run.band_scan import (
    LOOK_OFFSETS_HZ,
    PHASER_BAND_HZ,
    SEARCH_GAIN_DB,
    Signal,
    listening_states,
    scan_band,
)
from phaser_testbed.run.checks import MIRRORED, advice_on_silence
from phaser_testbed.run.frontend import Frontend

_STEP_HZ = 16e6
_REACH_HZ = 9e6
_APART_HZ = 0.25e6
_FALSE_LEADS = 6
_MOST_SOURCES = 24
_PASSES = 10  # a source that is on half the time is missed in about one search of 1,000
_TRIES = 3

_TONE_SPACING_HZ = 1e6
_CLOSEST_TONES_HZ = 0.25e6
_WIDEST_SPAN_HZ = 7e6

_log = logging.getLogger(__name__)


class Heard(NamedTuple):
    frequency_hz: float
    snr_db: float
    """For one element, in one capture."""
    bandwidth_hz: float | None = None


def _look_at(front: Frontend, frequency_hz: float, offset_hz: float, states: Array) -> Heard | None:
    """Return a candidate if it is there with the LO so far from it, and falls when the elements are off."""
    per_hz, (low, high) = front.info.samples / front.info.sample_rate_hz, front.info.band_hz
    front.retune(center_hz=float(np.clip(frequency_hz - offset_hz, low, high)))
    expected = (frequency_hz - front.tuning.center_hz) * per_hz
    bins = round(expected) + np.arange(-10, 11)  # an HB100 may have drifted since the scan
    for _ in range(_TRIES):
        on, off = np.split(spectrum(front.listen(states)), [-1])
        best = bins[on[:, bins % on.shape[1]].mean(axis=0).argmax()]
        level, noise = level_near(on, best, 0).mean(), noise_floor(on).mean()
        if level >= 0.6 * DETECTION * noise:
            is_spur = level < 4 * level_near(off[0], best, 0)
            return None if is_spur else Heard(front.tuning.center_hz + best / per_hz, 10 * np.log10(level / noise))
    return None


def _confirm(front: Frontend, frequency_hz: float, states: Array) -> Heard | None:
    first, second = LOOK_OFFSETS_HZ
    return _look_at(front, frequency_hz, first, states) and _look_at(front, frequency_hz, second, states)


def _scan(front: Frontend, centres_hz: Array, known_hz: list[float], listening: Array, silent: Array) -> list[Heard]:
    """Return the sources that one pass hears, other than those known."""
    offsets_hz, powers = np.fft.fftfreq(front.info.samples, 1 / front.info.sample_rate_hz), []
    for centre_hz in centres_hz:
        front.retune(center_hz=float(centre_hz), gain_db=SEARCH_GAIN_DB)
        powers.append(spectrum(front.listen(listening[None]))[0])
    scan = np.array(powers)
    excess = scan / np.maximum(np.median(scan, axis=0), np.median(scan) + 1e-30)
    excess *= (np.abs(offsets_hz) < _REACH_HZ) & stands_out(scan, DETECTION / 2)
    frequencies_hz, mirrored_hz = centres_hz[:, None] + offsets_hz, centres_hz[:, None] - offsets_hz

    def dismiss(frequency_hz: float, with_images: bool) -> None:
        excess[np.abs(frequencies_hz - frequency_hz) < _APART_HZ] = 0
        excess[with_images & (np.abs(mirrored_hz - frequency_hz) < _APART_HZ / 4)] = 0

    for frequency_hz in known_hz:
        dismiss(frequency_hz, with_images=True)
    heard: list[Heard] = []
    false_leads = 0
    while excess.max() >= DETECTION and false_leads < _FALSE_LEADS and len(heard) < _MOST_SOURCES:
        candidate_hz = float(frequencies_hz.flat[excess.argmax()])
        source = _confirm(front, candidate_hz, np.stack([listening, listening, silent]))
        dismiss(candidate_hz, with_images=source is not None)
        if source is None:
            false_leads += 1
        else:
            heard.append(source)
    return heard


def _band_hz(front: Frontend) -> tuple[float, float]:
    return max(PHASER_BAND_HZ[0], front.info.band_hz[0]), min(PHASER_BAND_HZ[1], front.info.band_hz[1])


def _unknown(heard: list[Heard], known: Sequence[Signal]) -> list[Heard]:
    """Return the sources that are not near a known one, loudest first."""
    others = [
        source for source in heard if all(Signal(source.frequency_hz).gap_hz(each) > TONE_WINDOW_HZ for each in known)
    ]
    return sorted(others, key=lambda source: -source.snr_db)


def _tones_on_air(front: Frontend, rx: ArrayModel, at_least: int, known: Sequence[Signal], passes: int) -> list[Heard]:
    (low, high), (listening, silent) = _band_hz(front), listening_states(rx)
    heard: list[Heard] = []
    # A source may hide under DC or a spur, or be off just then, so further passes look between the first one's steps.
    for index in range(passes):
        centres_hz = np.arange(low + _STEP_HZ / 2 * (index % 2), high + _STEP_HZ / 2, _STEP_HZ).clip(max=high)
        heard += _scan(front, centres_hz, [source.frequency_hz for source in heard], listening, silent)
        if len(_unknown(heard, known)) >= at_least:
            break
    return _unknown(heard, known)


def _signals_on_air(
    front: Frontend, rx: ArrayModel, at_least: int, known: Sequence[Signal], passes: int
) -> list[Heard]:
    for _ in range(max(passes // 4, 1)):
        sources = scan_band(front, rx, _band_hz(front)).sources
        heard = _unknown([Heard(each.signal.frequency_hz, each.snr_db, each.bandwidth_hz) for each in sources], known)
        if len(heard) >= at_least:
            break
    return heard


def _share_out(heard: list[Heard], bandwidths_hz: Sequence[float | None]) -> list[float]:
    """Give the modulated users the loudest wide sources, and the others the loudest tones, by rising frequency."""
    left, taken_hz = heard[:], np.zeros(len(bandwidths_hz))
    for modulated in (True, False):
        users = [user for user, width in enumerate(bandwidths_hz) if bool(width) == modulated]
        left.sort(key=lambda source: (bool(source.bandwidth_hz) != modulated, -source.snr_db))
        taken_hz[users], left = sorted(source.frequency_hz for source in left[: len(users)]), left[len(users) :]
    return taken_hz.tolist()


def search(
    front: Frontend, rx: ArrayModel, bandwidths_hz: Sequence[float | None], known: Sequence[Signal]
) -> list[float]:
    """Return a frequency for each of some users, of whom only the bandwidths are known."""
    count, (low, high) = len(bandwidths_hz), _band_hz(front)
    any_modulated = any(bandwidths_hz) or any(signal.bandwidth_hz for signal in known)
    on_air = _signals_on_air if any_modulated else _tones_on_air

    def listen(passes: int) -> list[Heard]:
        return on_air(front, rx, count, known, passes) if low < high else []

    if len(heard := listen(_PASSES)) < count:
        with front.mirrored():
            if listen(1) and not heard:
                raise HardwareError(MIRRORED)
        advice = advice_on_silence(front, lambda: len(listen(2)) >= count)
        raise NoSignalError(
            f"found {len(heard)} of {count} source(s) between {low / 1e9:g} and {high / 1e9:g} GHz. {advice} "
            "testbed scan shows the band."
        )
    taken_hz = _share_out(heard, bandwidths_hz)
    taken = " and ".join(f"{hz / 1e9:.4f}" for hz in taken_hz)
    if len(heard) == count:
        _log.info("Found a source at %s GHz.", taken)
    else:
        every = ", ".join(f"{source.frequency_hz / 1e9:.4f} GHz ({source.snr_db:.0f} dB)" for source in heard)
        _log.warning("Heard sources at %s. Took the loudest, at %s GHz. To choose, set frequency_hz.", every, taken)
    return taken_hz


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


def _warn_of_moved_transmitters(tones_hz: list[float], infos: Sequence[TransmitterInfo]) -> None:
    """The receiver's LO goes to the free-running sources, and takes along any transmitter that shares it."""
    for user, info in enumerate(infos, 1):
        if info.clock == "shared" and abs((info.frequency_hz or 0) - min(tones_hz)) > _WIDEST_SPAN_HZ:
            _log.warning(
                "Transmitter %d shares the receiver's LO, so it sends beside the source at %.4f GHz, and not at its "
                "own frequency_hz. To keep that, measure it with a separate bench file.", user, min(tones_hz) / 1e9,
            )  # fmt: skip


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
    if signals:
        _warn_of_moved_transmitters([signal.frequency_hz for signal in signals.values()], infos)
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


def take_turns(front: Frontend, rx: ArrayModel, with_unlisted: bool = False) -> list[Frontend]:
    """Return the radios of each turn, of which most benches have one. `with_unlisted` adds every source on air."""
    bench, radios = front.bench, front.radios.transmitters[:]
    entries, infos = list(bench.transmitters), list(front.described.transmitters)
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
        part = bench.model_copy(update={"transmitters": tuple(entries[user] for user in users)})
        middle_hz = float(np.mean([carriers[user] or infos[user].frequency_hz or 0 for user in users]))
        mine = front.of_users(
            part,
            middle_hz,
            [radios[user] for user in users],
            [infos[user] for user in users],
            places=tuple(users) if len(groups) > 1 else (),
        )
        mine.carriers_hz = [carriers[user] for user in users]
        mine.demodulator.bandwidth_hz = infos[users[0]].bandwidth_hz
        turns.append(mine)
    return turns


def further_frequencies(first: Frontend) -> list[Frontend]:
    """Return a front end for each further frequency that the bench lists."""
    return [first.at(hz) for hz in first.bench.frequencies_hz[1:]]
