"""The estimators that the paper compares with: compressed sensing, and a scheme's own answer."""

from dataclasses import replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.candidates import Peaks, find_peaks, score_blocks
from phaser_testbed.estimation.estimates import Sines, estimator
from phaser_testbed.estimation.least_squares import evaluate, merge_slots, whiten
from phaser_testbed.estimation.trichotomy import K

_SPARSITY = 3  # the paper's L


def _lattice(aperture: Aperture, size: int) -> Array:
    """Return the sines in view of `size` beams spread evenly over spatial frequency."""
    sines = (np.arange(size) / size - 0.5) * aperture.period
    margin = aperture.beamwidth / 2
    return sines[(sines >= aperture.span[0] - margin) & (sines <= aperture.span[1] + margin)]


def _around(aperture: Aperture, sine: Array, beams: float) -> Array:
    """Return (trials, points) of the K-point grid within some beamwidths of each sine."""
    if aperture.elements == 1:
        return np.zeros((len(sine), 1))
    step = aperture.period / K
    reach = int(np.ceil(beams * aperture.beamwidth / step))
    return step * (np.rint(sine / step)[:, None] + np.arange(-reach, reach + 1))


def _best(white: UserReadings, arrivals: Array, departures: Array) -> Peaks:
    """Return the best pair of a grid, which may differ from trial to trial, and its score."""
    a, b = (
        aperture.vectors(sines).swapaxes(-1, -2).astype(np.complex64, order="C")
        for aperture, sines in ((white.rx, arrivals), (white.tx, departures))
    )
    flat = (scores.reshape(len(scores), -1) for scores in score_blocks(white, a, b))
    places, heights = map(np.concatenate, zip(*((s.argmax(axis=1), s.max(axis=1)) for s in flat), strict=True))
    row, column = np.divmod(places, b.shape[-1])
    trial = np.arange(len(white))
    arrivals, departures = (np.broadcast_to(s, (len(white), s.shape[-1])) for s in (arrivals, departures))
    return Peaks(arrivals[trial, row], departures[trial, column], heights)


def _coarse(white: UserReadings) -> Peaks:
    rx, tx = white.rx, white.tx
    return _best(white, _lattice(rx, rx.elements), _lattice(tx, tx.elements) if tx.elements > 1 else np.zeros(1))


@estimator("exhaustive")
def exhaustive(readings: UserReadings) -> Sines:
    """OCS: the best point of the K x K grid. Only the neighbourhoods of high peaks can hold it."""
    white = merge_slots(whiten(readings))
    peaks = find_peaks(white, 3)
    trial, rank = np.nonzero(peaks.score >= 0.85 * peaks.score[:, :1])
    arrivals = _around(white.rx, peaks.arrival[trial, rank], 0.2)
    best = _best(white.take(trial), arrivals, _around(white.tx, peaks.departure[trial, rank], 0.2))
    winners = np.lexsort((-best.score, trial))[np.searchsorted(trial, np.arange(len(white)))]
    return Sines(white.rx.fold(best.arrival[winners]), white.tx.fold(best.departure[winners]))


@estimator("two-stage")
def two_stage(readings: UserReadings) -> Sines:
    """DCS: the main lobe on the N_A x M_A grid, then every point of the K x K grid inside it."""
    white = merge_slots(whiten(readings))
    lobe = _coarse(white)
    best = _best(white, _around(white.rx, lobe.arrival, 1), _around(white.tx, lobe.departure, 1))
    return Sines(white.rx.fold(best.arrival), white.tx.fold(best.departure))


@estimator("on-grid")
def on_grid(readings: UserReadings) -> Sines:
    """ECS: orthogonal matching pursuit on the N_A x M_A grid, and its strongest atom."""
    white = left = merge_slots(whiten(readings))
    arrivals = departures = np.empty((len(white), 0))
    # Where slots have phases of their own, a residual cannot be formed before the paths are known.
    for _ in range(_SPARSITY if white.coherence == "full" and white.r[0].size > 2 * _SPARSITY else 1):
        atom = _coarse(left)
        arrivals, departures = np.column_stack([arrivals, atom.arrival]), np.column_stack([departures, atom.departure])
        fit = evaluate(white, arrivals, departures, np.ones(arrivals.shape, complex))
        left = replace(white, r=fit.residual)
    strongest = np.arange(len(white)), np.abs(fit.gain).argmax(axis=1)
    return Sines(white.rx.fold(arrivals[strongest]), white.tx.fold(departures[strongest]))


@estimator("direct", needs_conclusion=True)
def direct(readings: UserReadings) -> Sines:
    """Return the middle of the cell that the scheme settled on."""
    assert readings.cells is not None
    middle = readings.cells.mean(axis=2)
    return Sines(readings.rx.fold(middle[:, 0]), readings.tx.fold(middle[:, 1]))
