"""From captures to one complex reading per chain and user."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.core.readings import Readings
from phaser_testbed.core.slots import Slots
from phaser_testbed.dsp.band import read_band
from phaser_testbed.dsp.spectrum import APART, noise_floor, peak_bins, tone_bins, waves

TONE_OFFSET_HZ = 3e6
"""Where the lowest tone is put: its whole window is then clear of DC and of the sequence pilots."""
TONE_WINDOW_HZ = 2e6
"""How far from where it was last seen a free-running tone is looked for."""
_FALSE_LOCK = 1e-4
_MOST_NEIGHBOURS = 8
_SEQUENCE_BAND = 1 / 32  # of the sample rate, on either side; tones are placed outside it
_LAG_STEPS = 1024


@lru_cache(maxsize=64)
def sequence(user: int, users: int, samples: int) -> Array:
    """Return the spectrum of a user's cyclic pilot, whose RMS amplitude is 1.

    Users have bins of their own, so no shift in time can mix them. Bins come in pairs about zero, so a
    small timing error costs no phase, and are shuffled, so the correlation has one peak.
    """
    pairs = np.random.default_rng(0).permutation(np.arange(2, int(samples * _SEQUENCE_BAND) + 1))
    if len(pairs) < users:
        raise InputError(f"{samples} samples hold pilots for {len(pairs)} users, not {users}: raise samples")
    bins = np.sort(np.concatenate([pairs[user::users], -pairs[user::users]]))
    spectrum = np.zeros(samples, complex)
    # Quadratic phases keep the peaks low.
    spectrum[bins] = np.exp(1j * np.pi * np.arange(len(bins)) ** 2 / len(bins)) / np.sqrt(len(bins))
    return spectrum


@lru_cache(maxsize=8)
def _lines(bins: tuple[float, ...], samples: int) -> tuple[Array, Array]:
    """Return the rows that measure steady lines in a capture, and the lines."""
    lines = waves(np.array(bins), samples)
    return np.ascontiguousarray(np.linalg.pinv(lines).conj().T), lines


@dataclass
class Demodulator:
    """Follows each free-running tone from capture to capture, and correlates with each sequence."""

    sample_rate_hz: float
    tones_hz: list[float | None]
    """Where each user's tone was last seen. None for a user that sends a sequence."""
    spurs_hz: list[float]
    triggered: bool
    neighbours_hz: list[float] = field(default_factory=list)
    """Where other people's tones were last seen. They are followed too, and taken out."""
    bandwidth_hz: float | None = None
    """The width of a modulated source. It is then the only user, and its centre stands for a tone."""
    unheard: Array | None = None
    """Which of the latest captures are in a batch that never showed the tone."""

    def copy(self) -> Self:
        return replace(self, tones_hz=self.tones_hz[:], neighbours_hz=self.neighbours_hz[:])

    def without_spurs(self, captures: Array) -> Array:
        samples = captures.shape[-1]
        if not self.spurs_hz:
            return captures
        measure, lines = _lines(tuple(hz * samples / self.sample_rate_hz for hz in self.spurs_hz), samples)
        # One product for each chain of each capture, so that its rounding does not depend on the others.
        return captures - (np.vecdot(measure, captures[..., None, :])[..., None, :] @ lines)[..., 0, :]

    def read(self, slots: Slots, captures: Array) -> Readings:
        values, noise = self.amplitudes(captures)
        return Readings(slots, values[None], noise[None])

    def amplitudes(self, captures: Array, batch: Array | int = 0) -> tuple[Array, Array]:
        """Return the (captures, chains, users) values in (captures, chains, samples), and each chain's noise.

        `batch` numbers each capture's, where several are read at once.
        """
        if self.bandwidth_hz:
            return self._read_band(captures, self.bandwidth_hz)
        count, chains, samples = captures.shape
        users, every_hz = len(self.tones_hz), [*self.tones_hz, *self.neighbours_hz]
        readings = np.zeros((count, chains, len(every_hz)), complex)
        per_hz = samples / self.sample_rate_hz
        tones = {user: hz * per_hz for user, hz in enumerate(every_hz) if hz is not None}
        left = self.without_spurs(captures)
        spectra = fft.fft(left, norm="forward")
        # A tone's skirts are smooth, so the steps from bin to bin hold little but noise.
        quiet = spectra[..., int(samples * _SEQUENCE_BAND) + 2 : int(samples * 0.3)]
        noise = noise_floor(np.abs(quiet[..., 1:] - quiet[..., :-1]) ** 2) / 2
        coded = [user for user in range(users) if user not in tones]
        for index, user in enumerate(coded):
            pilot = sequence(index, len(coded), samples)
            readings[..., user] = self._correlate(spectra, pilot, np.array(self.spurs_hz) * per_hz)
        windows = {user: self._window(tones, user, per_hz) for user in tones}
        order, seen_at = list(tones), {}
        if len(order) > 1:  # strongest first, and each removed, so its side lobes never pass for a weaker one
            order.sort(key=lambda user: -np.abs(spectra[..., windows[user]]).max())
        for user in order:
            bins = self._follow(spectra, windows[user], tones[user], noise, batch)
            if (newcomer := self._newcomer(left, bins, tones[user])) is not None:
                self.neighbours_hz.append(newcomer / per_hz)
                return self.amplitudes(captures, batch)
            tone = waves(bins, samples)[:, None]
            readings[..., user] = amplitude = np.vecdot(tone, left) / samples
            if user < users or not self._is_gone(bins[-1] / per_hz, per_hz):
                seen_at[user] = float(bins[-1] / per_hz)
            if user != order[-1]:
                left = left - amplitude[..., None] * tone
                spectra = fft.fft(left, norm="forward")
        self.tones_hz[:] = [seen_at.get(user) for user in range(users)]
        self.neighbours_hz[:] = [seen_at[index] for index in range(users, len(every_hz)) if index in seen_at]
        return readings[..., :users], noise.astype(float)

    def _read_band(self, captures: Array, bandwidth_hz: float) -> tuple[Array, Array]:
        per_hz = captures.shape[-1] / self.sample_rate_hz
        centre, search = (self.tones_hz[0] or 0) * per_hz, int(TONE_WINDOW_HZ * per_hz)
        values, noise, centre = read_band(self.without_spurs(captures), centre, bandwidth_hz * per_hz, search)
        self.tones_hz[0] = centre / per_hz
        return values[..., None], noise

    def _newcomer(self, captures: Array, bins: Array, last: float) -> float | None:
        """Return the bin of a tone that was taken for one that is still in its place. A tone that jumps is not."""
        strayed = np.abs(bins - last) > APART
        if not strayed.any() or len(self.neighbours_hz) >= _MOST_NEIGHBOURS:
            return None
        first = int(strayed.argmax())
        heard = tone_bins(captures[first:])  # a peak of noise, in a capture that lacks the tone, is not among them
        both_there = all(any(abs(line - place) <= APART / 2 for line in heard) for place in (last, bins[first]))
        return float(bins[first]) if both_there else None

    def _is_gone(self, neighbour_hz: float, per_hz: float) -> bool:
        """A silent neighbour is forgotten when a user's tone comes near, which would otherwise be taken for it."""
        is_near = any(hz is not None and abs(hz - neighbour_hz) * per_hz < 2 * APART for hz in self.tones_hz)
        return is_near and self.unheard is not None and bool(self.unheard.all())

    @staticmethod
    def _window(tones: dict[int, float], user: int, per_hz: float) -> Array:
        centre, reach = tones[user], TONE_WINDOW_HZ * per_hz + 1
        low = max([centre - reach, *((centre + other) / 2 for other in tones.values() if other < centre)])
        high = min([centre + reach, *((centre + other) / 2 for other in tones.values() if other > centre)])
        return np.arange(int(np.ceil(low)), int(high) + 1)

    def _follow(self, spectra: Array, window: Array, last: float, noise: Array, batch: Array | int) -> Array:
        """Return the tone's bin in each capture. One that nulls it takes the bin of the nearest in its batch."""
        count, chains, _ = spectra.shape
        evidence = (np.abs(spectra[..., window]) ** 2 / (noise[..., None] + 1e-30)).sum(axis=1)
        self.unheard = nulled = evidence.max(axis=1) <= gammainccinv(chains, _FALSE_LOCK / len(window))
        if not nulled.all():
            bins = peak_bins(spectra, window[evidence.argmax(axis=1)])
            if nulled.any():
                place = np.arange(count) + 2 * count * batch
                distance = np.abs(place[nulled, None] - place[~nulled])
                bins[nulled] = bins[~nulled][distance.argmin(axis=1)]
                self.unheard[nulled] = distance.min(axis=1) > count
            return bins
        together = evidence.sum(axis=0)
        if together.max() > gammainccinv(count * chains, _FALSE_LOCK / len(window)):
            last = peak_bins(spectra.reshape(1, count * chains, -1), window[[together.argmax()]])[0]
        return np.full(count, last)

    def _correlate(self, spectra: Array, pilot: Array, spurs: Array) -> Array:
        bins = np.flatnonzero(pilot)
        signed = np.where(bins > len(pilot) // 2, bins - len(pilot), bins)
        clean = (np.abs(np.abs(signed)[:, None] - np.abs(spurs)) > 1.5).all(axis=1)
        if clean.any():
            bins, signed = bins[clean], signed[clean]
        matched = spectra[..., bins] * pilot[bins].conj() / np.sum(np.abs(pilot[bins]) ** 2)
        if self.triggered:
            return matched.sum(axis=-1)
        steps = _LAG_STEPS * -(-len(pilot) // 1024)
        padded = np.zeros((*matched.shape[:2], steps), complex)
        padded[..., signed] = matched
        by_lag = fft.fft(padded)
        lag = (np.abs(by_lag) ** 2).sum(axis=1).argmax(axis=1)
        return by_lag[np.arange(len(lag)), :, lag]
