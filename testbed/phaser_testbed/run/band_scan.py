"""The spectrum of a whole band, with its sources told from the receiver's spurs and images.

The LO steps so that every frequency is seen twice, once on either side of it. A source stays put, and falls when the
elements are off. A spur keeps its distance from the LO, or does not fall. An image mirrors a louder signal
about the LO.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.settings import MAX_BANDWIDTH_HZ
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.dsp.band import occupied, threshold
from phaser_testbed.dsp.demodulation import TONE_OFFSET_HZ
from phaser_testbed.dsp.spectrum import clips
from phaser_testbed.run.frontend import Frontend

PHASER_BAND_HZ = (10.0e9, 10.7e9)
SEARCH_GAIN_DB = 20.0
LOOK_OFFSETS_HZ = (TONE_OFFSET_HZ, -TONE_OFFSET_HZ - 1.3e6)
"""Where a candidate is put to be confirmed. They are unlike, so that no spur or image is in the way of both."""
_BINS = 1024
_STEP = 273  # bins: 8 MHz on a Phaser
_FEWEST_STEPS, _MOST_STEPS = 12, 1000
_CAPTURES = 2
_GAIN_STEP_DB = 12.0
_WINDOW = np.kaiser(_BINS, 10)  # its side lobes are 74 dB down
_BINS_A_LOOK = _BINS * np.sum(_WINDOW**2) / _WINDOW.sum() ** 2
_IMAGE_REJECTION = 100.0  # 20 dB: a worse mixer is broken
_WIDEST_TONE = 8  # bins
_FALSE_CONFIRMATION = 1e-4
_TRIES = 3
_MOST_CANDIDATES = 48

Kind = Literal["source", "spur", "image"]


class Signal(NamedTuple):
    frequency_hz: float
    bandwidth_hz: float | None = None

    def gap_hz(self, other: "Signal") -> float:
        widths_hz = (self.bandwidth_hz or 0) + (other.bandwidth_hz or 0)
        return abs(self.frequency_hz - other.frequency_hz) - widths_hz / 2


@dataclass(frozen=True)
class Line:
    """Something in the spectrum."""

    kind: Kind
    frequency_hz: float | None
    """None for a spur that moves with the LO. That has `offset_hz`."""
    snr_db: float
    """For one element, in one capture."""
    bandwidth_hz: float | None = None
    """None for a tone."""
    offset_hz: float | None = None

    @property
    def signal(self) -> Signal:
        """Return it as a bench would state it, with a little room at the band's edges."""
        stated_hz = self.bandwidth_hz and min(round(1.1 * self.bandwidth_hz, -4), MAX_BANDWIDTH_HZ)
        return Signal(self.frequency_hz or 0, stated_hz)


@dataclass(frozen=True)
class Spectrum:
    frequencies_hz: Array
    level_db: Array
    """What is on air, over the noise in one bin."""
    received_db: Array
    """The same with the receiver's spurs and images."""
    lines: tuple[Line, ...]
    clipped: bool

    @property
    def sources(self) -> list[Line]:
        return [line for line in self.lines if line.kind == "source"]


def listening_states(rx: ArrayModel) -> tuple[Array, Array]:
    """Return a state with one element of each chain on, which has no nulls, and one with all off."""
    connected = rx.array.connected
    one_each = np.zeros(connected.shape, complex)
    one_each[np.arange(len(connected)), connected.argmax(axis=1)] = 1
    return rx.quantise(one_each), rx.quantise(0 * one_each)


def usual_band_hz(front: Frontend) -> tuple[float, float]:
    """Return the Phaser's band if the sources may be in it, or else as wide a band round them."""
    (low, high), (least, most) = PHASER_BAND_HZ, front.info.band_hz
    stated = [hz for radio in front.radios.transmitters if (hz := radio.info.frequency_hz)]
    if not all(low <= hz <= high for hz in stated) or high <= least or most <= low:
        middle, half = float(np.mean(stated or [least])), (high - low) / 2
        low, high = min(middle - half, *stated, middle), max(middle + half, *stated, middle)
    return max(low, least), min(high, most)


def _power(captures: Array) -> Array:
    """Return the mean spectrum of the captures, with the LO in the middle. Long ones count as several."""
    pieces = max(captures.shape[-1] // _BINS, 1)
    window = _WINDOW if captures.shape[-1] >= _BINS else np.kaiser(captures.shape[-1], 10)
    parts = captures[..., : pieces * len(window)].reshape(-1, len(window))
    return np.fft.fftshift(np.mean(np.abs(np.fft.fft(parts * window, _BINS)) ** 2, axis=0)) + 1e-30


def _running_median(values: Array, reach: int) -> Array:
    return np.median(sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1), axis=1)


class _Scanner:
    def __init__(self, front: Frontend, rx: ArrayModel, band_hz: tuple[float, float]) -> None:
        self.front, (self.listening, self.silent) = front, listening_states(rx)
        self.bin_hz = front.info.sample_rate_hz / _BINS
        self.stretch = max(_BINS / front.info.samples, 1)  # a short capture widens every line
        # A fully connected array's chains hear one element, and so the same noise.
        chains = 1 if rx.array.connection == "full" else rx.array.chains
        self.looks = _CAPTURES * chains * max(front.info.samples // _BINS, 1)
        self.centres_hz = self._centres(band_hz)
        self.clipped = False
        self.steps = self._sweep()
        """(steps, bins): the spectrum at each setting of the LO, over the noise."""

    def _centres(self, band_hz: tuple[float, float]) -> Array:
        """Return the LO's steps. Telling spurs needs several, so a narrow band gets some more."""
        step_hz, (least, most) = _STEP * self.bin_hz, self.front.info.band_hz
        count = max(int(np.ceil((band_hz[1] - band_hz[0]) / step_hz)) + 1, _FEWEST_STEPS)
        count = min(count, int((most - least) / step_hz) + 1)
        if not least <= band_hz[0] < band_hz[1] <= most or not _FEWEST_STEPS <= count <= _MOST_STEPS:
            raise InputError(
                f"cannot scan from {band_hz[0] / 1e9:g} to {band_hz[1] / 1e9:g} GHz: the receiver tunes from "
                f"{least / 1e9:g} to {most / 1e9:g} GHz, and a scan spans {_FEWEST_STEPS * step_hz / 1e6:.0f} MHz to "
                f"{_MOST_STEPS * step_hz / 1e9:.0f} GHz. Give the lower frequency first."
            )
        span_hz = (count - 1) * step_hz
        first_hz = np.clip(np.mean(band_hz) - span_hz / 2, least, most - span_hz)
        return np.minimum(first_hz + step_hz * np.arange(count), most)

    def _capture_each_step(self, gain_db: float, stop_at_clipping: bool) -> list[Array]:
        spectra, self.clipped = [], False
        for centre_hz in self.centres_hz:
            self.front.retune(center_hz=float(centre_hz), gain_db=gain_db)
            captures = self.front.listen(np.stack([self.listening] * _CAPTURES))
            self.clipped |= clips(captures, self.front.info.adc_bits)
            if self.clipped and stop_at_clipping:
                break
            spectra.append(_power(captures))
        return spectra

    def _sweep(self) -> Array:
        """Clipping makes lines of its own, so the sweep starts again with less gain."""
        least_db, most_db = self.front.info.gain_range_db
        gain_db = float(np.clip(SEARCH_GAIN_DB, least_db, most_db))
        while len(spectra := self._capture_each_step(gain_db, gain_db > least_db)) < len(self.centres_hz):
            gain_db = max(gain_db - _GAIN_STEP_DB, least_db)
        # The noise follows the receiver's filters across a capture, and the antennas and the LO across the band.
        power, median_of_noise = np.array(spectra), gammainccinv(self.looks, 0.5) / self.looks
        across_a_capture = _running_median(np.median(power, axis=0), 32)
        across_the_band = _running_median(np.median(power / across_a_capture, axis=1), 5)
        self.noise = across_the_band[:, None] * across_a_capture / median_of_noise
        return power / self.noise

    def stretches(self, level: Array, looks: float) -> list[slice]:
        return occupied(level, looks, _BINS_A_LOOK * self.stretch)

    def snr_db(self, excess: Array) -> float:
        return round(float(10 * np.log10(max(excess.sum() * self.front.info.samples / _BINS, 1e-3))), 1)

    def bins_of(self, signal: Signal, centre_hz: float, spurs: Array) -> tuple[Array, float]:
        """Return the bins of one step that hold a signal and no spur, and how many looks at noise they make."""
        bins_hz = centre_hz + (np.arange(_BINS) - _BINS // 2) * self.bin_hz
        reach_hz = (signal.bandwidth_hz or _WIDEST_TONE * self.stretch * self.bin_hz) / 2
        inside = (np.abs(bins_hz - signal.frequency_hz) <= reach_hz) & ~spurs
        return inside, self.looks * max(inside.sum() / _BINS_A_LOOK / self.stretch, 1)

    def measure(self, level: Array, stretch: slice, kind: Kind, first_hz: float) -> Line:
        """Return the line that fills a stretch of a spectrum whose first bin is at `first_hz`."""
        excess = np.maximum(level[stretch] - 1, 0) if stretch.stop - stretch.start < 32 else level[stretch] - 1
        bins, shares = np.arange(stretch.start, stretch.stop), np.cumsum(excess) / (excess.sum() + 1e-30)
        low, high = (bins[np.argmax(shares >= share)] for share in (0.05, 0.95))
        is_tone = high - low <= _WIDEST_TONE * self.stretch
        centre = np.average(bins, weights=np.maximum(excess, 1e-30)) if is_tone else (low + high) / 2
        return Line(
            kind,
            float(round(first_hz + centre * self.bin_hz, -3)) + 0.0,
            self.snr_db(excess),
            None if is_tone else float(round((high - low) / 0.9 * self.bin_hz, -4)),
        )

    def kind_of(self, signal: Signal, spurs: Array) -> Kind | None:
        """Look at a signal again, and return what it is, or None if it was noise."""
        elsewhere_hz = (signal.frequency_hz - offset_hz for offset_hz in LOOK_OFFSETS_HZ)
        if all(self._look(signal, centre_hz, spurs) in ("falls", "hidden") for centre_hz in elsewhere_hz):
            return "source"
        where_seen_hz = self.centres_hz[np.argsort(np.abs(self.centres_hz - signal.frequency_hz))[:2]]
        return "spur" if any(self._look(signal, hz, spurs) in ("falls", "stays") for hz in where_seen_hz) else None

    def _look(self, signal: Signal, centre_hz: float, spurs: Array) -> Literal["falls", "stays", "absent", "hidden"]:
        """Return what a signal does when the elements are switched off, with the LO there."""
        self.front.retune(center_hz=float(np.clip(centre_hz, *self.front.info.band_hz)))
        noise = self.noise[np.abs(self.centres_hz - self.front.tuning.center_hz).argmin()]
        inside, looks = self.bins_of(signal, self.front.tuning.center_hz, spurs)
        if not inside.any():
            return "hidden"
        for _ in range(_TRIES):
            captures = self.front.listen(np.stack([*[self.listening] * _CAPTURES, self.silent]))
            on, off = (np.mean((_power(some) / noise)[inside]) for some in np.split(captures, [-1]))
            if on > threshold(looks, _FALSE_CONFIRMATION):
                falls = off - 1 < (on - 1) / 4 or off < threshold(looks / _CAPTURES, _FALSE_CONFIRMATION)
                return "falls" if falls else "stays"
        return "absent"


def _side_by_side(steps: Array) -> Array:
    """Return (2, bins): the whole band as it was seen above the LO, and below it."""
    middle, padding = _BINS // 2, np.zeros(_STEP)
    above, below = steps[:, middle : middle + _STEP].ravel(), steps[:, middle - _STEP : middle].ravel()
    return np.array([np.concatenate([padding, above]), np.concatenate([below, padding])])


def _fixed_spurs(scanner: _Scanner) -> tuple[list[Line], Array]:
    """Return the spurs that keep their distance from the LO, and the bins of a capture that they cover."""
    steady, covered, lines = np.median(scanner.steps, axis=0), np.zeros(_BINS, bool), []
    looks = len(scanner.steps) * scanner.looks / 4  # a median is worth less than a mean
    for stretch in scanner.stretches(np.maximum(steady, 1e-3), looks):
        line = scanner.measure(steady, stretch, "spur", -_BINS // 2 * scanner.bin_hz)
        lines.append(Line("spur", None, line.snr_db, line.bandwidth_hz, line.frequency_hz))
        covered[max(stretch.start - 1, 0) : stretch.stop + 1] = True
    return lines, covered


def _may_be_images(steps: Array) -> Array:
    """Return the bins whose mirror, about the LO, is so loud that its image could show."""
    mirrored = np.roll(steps[:, ::-1], 1, axis=1)
    return (mirrored > _IMAGE_REJECTION) & (mirrored > _IMAGE_REJECTION / 10 * steps)


def _images(scanner: _Scanner, source: Line, spurs: Array) -> Iterator[Line]:
    """Yield a source's image at each step of the LO where it shows, apart from the source itself."""
    for centre_hz, level in zip(scanner.centres_hz, scanner.steps, strict=True):
        image = Signal(2 * centre_hz - source.signal.frequency_hz, source.bandwidth_hz)
        if abs(image.frequency_hz - centre_hz) > _STEP * scanner.bin_hz or image.gap_hz(source.signal) < 0:
            continue
        inside, looks = scanner.bins_of(image, centre_hz, spurs)
        snr_db = scanner.snr_db(level[inside] - 1)
        is_faint = snr_db < source.snr_db - 10 * np.log10(_IMAGE_REJECTION)
        if inside.any() and level[inside].mean() > threshold(looks, _FALSE_CONFIRMATION) and is_faint:
            yield Line("image", round(float(image.frequency_hz), -3), snr_db, source.bandwidth_hz)


def scan_band(front: Frontend, rx: ArrayModel, band_hz: tuple[float, float] | None = None) -> Spectrum:
    """Sweep the band, and look again at all that stands out. The receiver is left tuned elsewhere."""
    band_hz = band_hz or usual_band_hz(front)
    scanner = _Scanner(front, rx, band_hz)
    steps, first_hz = scanner.steps, scanner.centres_hz[0] - _STEP * scanner.bin_hz
    spurs, under_spurs = _fixed_spurs(scanner)
    views, clean = _side_by_side(steps), _side_by_side(~_may_be_images(steps) & ~under_spurs)
    seen = clean.sum(axis=0)
    level = np.where(seen > 0, np.sum(views * clean, axis=0) / np.maximum(seen, 1), 1)
    frequencies_hz = first_hz + np.arange(len(level)) * scanner.bin_hz
    # Where only one view is clean, a bin scatters more. Its share is cut to match.
    steadied = 1 + (level - 1) * np.where((seen == 2) | (level > 10), 1, np.sqrt(0.5))
    candidates = [
        (stretch, scanner.measure(level, stretch, "source", first_hz))
        for stretch in scanner.stretches(steadied, 2 * scanner.looks)
    ]
    candidates = [each for each in candidates if band_hz[0] <= each[1].signal.frequency_hz <= band_hz[1]]
    lines = []
    for stretch, line in sorted(candidates, key=lambda each: -each[1].snr_db)[:_MOST_CANDIDATES]:
        if (kind := scanner.kind_of(line.signal, under_spurs)) == "source":
            lines.append(line)
        elif kind == "spur":
            spurs.append(replace(line, kind=kind))
            level[stretch] = 1
    lines.sort(key=lambda line: line.signal.frequency_hz)
    images = [image for source in lines for image in _images(scanner, source, under_spurs)]
    shown = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    level_db, received_db = (10 * np.log10(each[shown] + 1e-3) for each in (level, views.max(axis=0)))
    return Spectrum(frequencies_hz[shown], level_db, received_db, (*lines, *spurs, *images), scanner.clipped)
