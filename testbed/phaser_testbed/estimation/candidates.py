"""Where the posterior may have a peak: a grid's peaks, fitted by least squares, less those that cannot matter.

Least squares is cheap, and its costs bound the odds. With a misfit of unknown size in k real dimensions, the evidence
for a fit goes as cost^(-k/2). A misfit that all slots share has no more dimensions than the arrays have.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Grid
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.estimates import Batch
from phaser_testbed.estimation.least_squares import evaluate, refine, whiten
from phaser_testbed.estimation.probabilities import DOUBT, NEGLIGIBLE, OUT_OF_VIEW

_CELLS_AT_ONCE = 2**18  # stays in the processor's cache
_NEIGHBOURS = np.array([-1, 0, 1])[:, None, None]

_PEAKS = 4
_MOST_STARTS = 33
_SMALL_ARRAY = 16  # a fine grid then has over 8 points in a beam
_GRID_LOSS = 0.7  # a peak keeps at least this share of its score at the nearest point of a coarse grid
_NARROW_SPAN = 1.7  # in sines; just under 60 degrees either side


def _power(values: Array) -> Array:
    return np.square(np.abs(values))


def score_blocks(white: UserReadings, a: Array, b: Array) -> Iterator[Array]:
    """Yield the energy that one path explains, as (some trials, arrivals, departures).

    With x_t = W_t a and y_t = b^H f_t in slot t, that is |sum conj(y_t) x_t^H r_t|^2 / sum |y_t|^2 |x_t|^2. Where each
    slot has a phase of its own, the terms of the first sum add as magnitudes. `a` and `b` hold responses as columns,
    and may have a leading axis of trials.
    """
    trials, slots, chains = white.r.shape
    shared = len(white.w) == len(white.f) == 1 and a.ndim == b.ndim == 2
    size = a.shape[-1] * max(b.shape[-1], slots if shared else slots * chains)
    step = max(1, _CELLS_AT_ONCE // size)
    for start in range(0, trials, step):
        block = slice(start, start + step)
        if start == 0 or not shared:
            part = white if step >= trials else white.take(block)
            rows = part.w.reshape(len(part.w), slots * chains, -1).astype(np.complex64)
            x = (rows @ (a if a.ndim == 2 else a[block])).reshape(-1, slots, chains, a.shape[-1]).conj()
            y = (part.f.conj().astype(np.complex64) @ (b if b.ndim == 2 else b[block])).swapaxes(1, 2)
            weight = 1 / (_power(y) @ _power(x).sum(axis=2) + np.float32(1e-12))
        r = white.r[block].astype(np.complex64)
        # Shared beams take one product for each slot, not one for each slot of each trial.
        matched = (r.swapaxes(0, 1) @ x[0]).swapaxes(0, 1) if len(x) == 1 else (r[:, :, None] @ x)[:, :, 0]
        explained = np.abs(y @ matched) if white.coherence == "full" else np.abs(y) @ np.abs(matched)
        explained *= explained
        explained *= weight
        yield explained.swapaxes(1, 2)


def grids(white: UserReadings, fine: bool = False) -> tuple[Grid, Grid]:
    """Return the arrivals to search, and the departures."""
    fine = fine or white.coherence != "full"
    return white.rx.grid(fine), white.tx.grid(fine)


@dataclass
class Peaks(Batch):
    """Candidate directions as (trials, candidates), the best first. A score of 0 marks no candidate."""

    arrival: Array
    departure: Array
    score: Array


def _highest(profile: Array, count: int, wraps: bool) -> tuple[Array, Array]:
    """Return the places and heights of each row's highest local maxima."""
    heights = profile.copy()
    heights[:, 1:] *= profile[:, 1:] > profile[:, :-1]
    heights[:, :-1] *= profile[:, :-1] >= profile[:, 1:]
    if wraps:
        heights[:, 0] *= profile[:, 0] >= profile[:, -1]
        heights[:, -1] *= profile[:, -1] > profile[:, 0]
    places = heights.argsort(axis=1)[:, : -count - 1 : -1]
    return places, heights[np.arange(len(places))[:, None], places]


def _around(places: Array, points: int, wraps: bool) -> Array:
    """Return each place between its two neighbours, on a new first axis. One at an edge stands for all three."""
    return (places + _NEIGHBOURS * (wraps | ((places > 0) & (places < points - 1)))) % points


def _top(sines: Array, places: Array, scores: Array) -> Array:
    """Return where a parabola through the scores of each peak and its neighbours has its top."""
    rise, fall = scores[1] - scores[0], scores[1] - scores[2]
    shift = (np.minimum(rise, fall) >= 0) * (rise - fall) / (np.abs(rise + fall) + 1e-30)
    return sines[places] + shift * ((sines[1] - sines[0]) / 2)


def peaks_in(scores: Array, white: UserReadings, searched: tuple[Grid, Grid], count: int) -> Peaks:
    """Return the `count` best peaks of positive scores that differ in arrival, and the best other one in departure."""
    (arrivals, _), (departures, _) = searched
    rx_wraps, tx_wraps, trial = white.rx.wraps, white.tx.wraps, np.arange(len(scores))[:, None]
    rows, heights = _highest(scores.max(axis=2), count, rx_wraps)
    columns, departure = np.zeros(rows.shape, int), np.zeros(rows.shape)
    if len(departures) > 1:
        across = scores[trial, rows]
        columns = across.argmax(axis=2)
        if count > 1:
            rivals, rival_heights = _highest(across[:, 0], 2, tx_wraps)
            rows, columns = np.hstack([rows, rows[:, :1]]), np.hstack([columns, rivals[:, 1:]])
            heights = np.hstack([heights, rival_heights[:, 1:]])
        departure = _top(departures, columns, scores[trial, rows, _around(columns, len(departures), tx_wraps)])
    return Peaks(
        _top(arrivals, rows, scores[trial, _around(rows, len(arrivals), rx_wraps), columns]), departure, heights
    )


def find_peaks(white: UserReadings, count: int, fine: bool = False) -> Peaks:
    rx, tx = searched = grids(white, fine)
    return Peaks.join(
        [peaks_in(scores, white, searched, count) for scores in score_blocks(white, rx.responses, tx.responses)]
    )


class Likelihood(NamedTuple):
    arrivals: Array
    departures: Array
    share: Array
    """(arrivals, departures): the share of the energy that one path there explains."""


def likelihood(readings: UserReadings) -> Likelihood:
    """Return the first trial's map, for plots."""
    white = whiten(readings.take(slice(0, 1)))
    white = replace(white, r=white.r / (np.linalg.norm(white.r) + 1e-100))
    (arrivals, a), (departures, b) = white.rx.grid(fine=True), white.tx.grid(fine=True)
    return Likelihood(arrivals, departures, next(score_blocks(white, a, b))[0])


@dataclass
class Candidates(Batch):
    """Explanations of the readings, in order of trial and then of cost."""

    trial: Array
    arrival: Array
    """(candidates, paths), the strongest first, as are `departure` and `gain`."""
    departure: Array
    gain: Array
    cost: Array
    """The energy that least squares leaves unexplained."""

    def readings(self, white: UserReadings) -> UserReadings:
        """Return the readings of each candidate's trial. Every trial has at least one candidate."""
        return white if len(self.trial) == len(white) else white.take(self.trial)

    def best(self) -> Self:
        """Return each trial's candidate of least cost."""
        if self.trial[-1] + 1 == len(self.trial):
            return self
        return self[np.searchsorted(self.trial, np.arange(self.trial[-1] + 1))]

    def strongest_first(self) -> Self:
        """The misfit is sized by the first path, and a faint one would make the readings look clean."""
        order = np.arange(len(self.gain))[:, None], np.argsort(-np.abs(self.gain), axis=1)
        return replace(self, arrival=self.arrival[order], departure=self.departure[order], gain=self.gain[order])

    def of_trials(self, chosen: Array) -> Self:
        """Return the candidates of the trials in a mask, with those trials numbered afresh."""
        kept = self[chosen[self.trial]]
        return replace(kept, trial=(np.cumsum(chosen) - 1)[kept.trial])


def freedom(white: UserReadings, paths: int) -> Array:
    """Return the real degrees of freedom that so many paths leave."""
    return white.values - (paths * (2 + len(white.ends)) - (white.coherence != "full"))


def residual_variance(white: UserReadings, fits: Candidates) -> Array:
    """Return what least squares leaves of one reading. `white` has a trial for each fit."""
    return 2 * fits.cost / np.maximum(freedom(white, fits.gain.shape[1]), 1)


def shared_freedom(white: UserReadings, paths: int) -> Array:
    """Return the degrees of freedom left to a misfit that all slots share."""
    in_the_arrays = 2 * white.rx.elements * white.tx.elements - paths * (2 + len(white.ends))
    return np.minimum(freedom(white, paths), in_the_arrays)


@dataclass(frozen=True)
class RoughOdds:
    """Odds between fits, from their least-squares costs alone. Arrays are (trials,)."""

    exponent: Array
    least_cost: Array
    """No fit does better than the noise."""

    @classmethod
    def of(cls, white: UserReadings, paths: int = 1) -> Self:
        noise = 0 if white.noise is None else white.noise
        least_cost = noise / 2 * np.maximum(freedom(white, paths), 1) + 1e-12
        return cls(np.maximum(shared_freedom(white, paths), 1) / 2, least_cost)

    def cost_at(self, odds: float | Array, against: Array) -> Array:
        """Return the cost at which a fit has those odds against one of the given cost."""
        return np.maximum(against, self.least_cost) * odds ** (-1 / self.exponent)

    def reachable(self, odds: float | Array, against: Array, cost: Array | float = 0) -> Array:
        """Return where a fit of `cost`, or else the best that any could have, has better odds than those."""
        return np.maximum(cost, self.least_cost) < self.cost_at(odds, against)


def _refined(white: UserReadings, start: Candidates) -> Candidates:
    """Return the least-squares fits nearest to the candidates, each with its strongest path first."""
    fit = refine(start.readings(white), start.arrival, start.departure, start.gain)
    return Candidates(start.trial, fit.arrival, fit.departure, fit.gain, fit.cost).strongest_first()


def _shortlist(white: UserReadings, fits: Candidates) -> Candidates:
    """Keep the fits that are distinct, and not negligible beside the best of their trial."""
    if len(fits.trial) == len(white):
        return fits
    fits = fits[np.lexsort((fits.cost, fits.trial))]
    best = fits.best()
    least_odds = NEGLIGIBLE * np.where(is_outside(white, best.arrival[:, 0], best.departure[:, 0]), OUT_OF_VIEW, 1)
    keep = fits.cost < RoughOdds.of(white, fits.gain.shape[1]).cost_at(least_odds, best.cost)[fits.trial]
    repeated = fits.trial[1:] == fits.trial[:-1]
    for end, sines in zip(white.ends, (fits.arrival, fits.departure), strict=False):
        repeated &= np.abs(sines[1:] - sines[:-1]).max(axis=1) < end.beamwidth / 20
    keep[1:] &= ~repeated
    return fits[keep]


def is_outside(white: UserReadings, arrival: Array, departure: Array) -> Array:
    """Return where a direction is over a quarter of a beam outside the field of view."""
    return white.rx.is_outside(arrival) | (white.tx.elements > 1 and white.tx.is_outside(departure))


def _peaks_outside(white: UserReadings, odds: RoughOdds, cost: Array) -> Peaks | None:
    """Return peaks beyond the field of view, where they could rival a fit of that cost inside it."""
    narrow = white.cells is None and any(end.span[1] - end.span[0] < _NARROW_SPAN for end in white.ends)
    looking = narrow | odds.reachable(DOUBT / OUT_OF_VIEW, cost)
    if not looking.any():
        return None
    rx, tx = white.rx.widened(), white.tx.widened()
    if (rx.span, tx.span) == (white.rx.span, white.tx.span):
        return None
    peaks = find_peaks(replace(white, rx=rx, tx=tx), 2)
    new = looking[:, None] & is_outside(white, peaks.arrival, peaks.departure)
    return replace(peaks, score=peaks.score * new)


def one_path(white: UserReadings) -> Candidates:
    """Return the single paths that could explain each trial."""
    peaks, odds = find_peaks(white, _PEAKS), RoughOdds.of(white)
    cost = white.energy - peaks.score[:, 0]
    least_score = (white.energy - odds.cost_at(NEGLIGIBLE, cost)) * (_GRID_LOSS if white.coherence == "full" else 1)
    if outside := _peaks_outside(white, odds, cost):
        peaks = Peaks(*map(np.hstack, zip(vars(peaks).values(), vars(outside).values(), strict=True)))
    keep = peaks.score > np.maximum(least_score, 0)[:, None]
    keep[:, 0] = True
    trial, rank = keep.nonzero()
    arrival, departure = peaks.arrival[trial, rank, None], peaks.departure[trial, rank, None]
    cost = np.maximum(white.energy[trial] - peaks.score[trial, rank], 0)
    start = Candidates(trial, arrival, departure, np.ones(arrival.shape, complex), cost)
    small = all(end.elements <= _SMALL_ARRAY for end in white.ends)
    # A fine grid's peaks are near enough for the posterior to start from, unless their cost must also give the noise.
    near_enough = white.coherence != "full" and white.noise is not None and small
    return _shortlist(white, start if near_enough else _refined(white, start))


def _places_for_a_path(white: UserReadings, base: Candidates) -> Peaks:
    rx = white.rx.widened()
    residual = evaluate(white, base.arrival, base.departure, base.gain).residual
    peaks = find_peaks(replace(white, r=residual, coherence="full", rx=rx), _PEAKS)
    if white.coherence == "full":
        return replace(peaks, score=peaks.score * (peaks.score >= _GRID_LOSS * peaks.score[:, :1]))
    if 2 * rx.cells > _MOST_STARTS:
        return peaks
    # The slots' free phases absorb much of an echo, so the residual's peaks mislead. Try every half beam.
    arrival = np.tile(np.linspace(*rx.span, round(2 * rx.cells), endpoint=False), (len(white), 1))
    everywhere = np.ones(arrival.shape)
    return Peaks(arrival, peaks.departure[:, :1] * everywhere, everywhere)


def one_more_path(white: UserReadings, base: Candidates) -> Candidates:
    """Return the ways of adding a path to each trial's fit."""
    places = _places_for_a_path(white, base)
    keep = places.score > 0
    keep[:, 0] = True
    trial, rank = keep.nonzero()
    arrival = np.hstack([base.arrival[trial], places.arrival[trial, rank, None]])
    departure = np.hstack([base.departure[trial], places.departure[trial, rank, None]])
    gain = np.hstack([base.gain[trial], np.zeros((len(trial), 1))])
    return _shortlist(white, _refined(white, Candidates(trial, arrival, departure, gain, base.cost[trial])))
