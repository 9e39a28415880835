"""Finding the sources that a bench lists with no frequency.

Tones are looked for in a quarter of the captures that a scan of the band takes. Modulated sources need that scan.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaser_drivers.errors import NoSignalError
from phaser_drivers.ndarray import Array
from phaser_testbed.capture.band_scan import (
    LOOK_OFFSETS_HZ,
    PHASER_BAND_HZ,
    SEARCH_GAIN_DB,
    Signal,
    listening_states,
    scan_band,
)
from phaser_testbed.capture.frontend import Frontend
from phaser_testbed.capture.other_if import advice_on_silence
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.reading.demodulation import TONE_WINDOW_HZ, noise_floor
from phaser_testbed.reading.peaks import stands_out
from phaser_testbed.reading.spectrum import DETECTION, level_near, spectrum

_STEP_HZ = 16e6
_REACH_HZ = 9e6
_APART_HZ = 0.25e6
_FALSE_LEADS = 6
_MOST_SOURCES = 24
_PASSES = 10  # a source that is on half the time is missed in about one search of 1,000
_TRIES = 3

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
