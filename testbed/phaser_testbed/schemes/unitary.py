"""The unitary matrix that makes IA work with Algorithm 2. The paper allows any, and this choice is ours.

Algorithm 2 takes the highest lobe of a^H W^H R F^H b, and does not divide by the pilots' gain. So a slope in that gain
moves the peak, and a side lobe in a favoured direction can beat the true lobe. We search for orthonormal rows that the
shifters can make, and that leave the least of both. Precoders are the same problem, conjugated.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.bench import Coherence
from phaser_testbed.estimation.trichotomy import dft_frequencies, pairs_in_view
from phaser_testbed.schemes.risk import GRID_BITS, GRID_STEP, Risk, descend, least, on_states

# These three weigh the errors against each other. They were chosen by trial, on channels that no figure uses.
_SNR = 1000.0  # of all the readings together
_LOBE_POWER = 16  # a pair of beams with a share s of the right pair's power is taken to win with odds s^16
_SKEW = 0.02  # the error that each row is charged for its squared overlap with the others

_SOURCES_A_BEAM = 5
_FEWEST_SOURCES = 48
_REACH = 1.5  # in 1 / elements. From a pair that is further off, the second stage probes a side lobe and can follow it.

_MOST_WORK = 1e8  # sources x beams x (rows + 40), over all descents: some 25 s of one core
_MOST_STARTS = 32
_MOST_DESCENTS = 30  # from one start, as ever more of the phases are fixed on coarse shifters' states
_COARSE_BITS = 5


class SearchError:
    """The mean error of Algorithm 2 along one axis, in spatial frequency, over sources spread across the view.

    Let x = W a be a source's readings, and x' their slope. The peak of |a^H W^H x| has a curvature of about
    c = |x'|^2 - |x^H x'|^2 / |x|^2. It lies Re(x^H x') / c from the source, and noise scatters it by sqrt(noise / c).
    The first stage may also pick a wrong pair of DFT beams, which costs the distance to that pair.
    """

    def __init__(self, aperture: Aperture) -> None:
        elements, (low, high) = aperture.elements, sorted(aperture.frequency(sine) for sine in aperture.span)
        count = max(round(_SOURCES_A_BEAM * aperture.cells), _FEWEST_SOURCES)
        sources = low + (high - low) * (np.arange(count) + 0.5) / count
        beams, half_wave = dft_frequencies(elements), Aperture(elements)
        self._waves, self._slopes = (each.T for each in half_wave.respond(sources))
        self._beams = half_wave.vectors(beams).T

        apart = half_wave.separation((beams + 1 / elements)[:, None], sources).round(9)  # (pairs, sources)
        self._right = apart.argmin(axis=0), np.arange(count)
        self._cost_if_picked = apart * (apart > _REACH / elements + 1e-8) * pairs_in_view(aperture)[:, None]

    def _near(self, w: Array) -> tuple[float, Array]:
        """Return the mean error inside the right lobe, and its gradient."""
        x, slope, power = w @ self._waves, w @ self._slopes, np.vdot(w, w).real
        gain, cross = np.vecdot(x.T, x.T).real + 1e-9, np.vecdot(x.T, slope.T)
        curvature = np.vecdot(slope.T, slope.T).real - np.abs(cross) ** 2 / gain + 1e-3 * power  # one row has none
        noise = power / (2 * _SNR)
        error = np.sqrt(cross.real**2 + noise * curvature) / curvature

        by_curvature = noise / (2 * error * curvature**2) - error / curvature
        by_cross = cross.real / (2 * error * curvature**2) - by_curvature * cross / gain
        by_x = by_curvature * np.abs(cross / gain) ** 2 * x + by_cross.conj() * slope
        by_slope = by_curvature * slope + by_cross * x
        return error.mean(), (by_x @ self._waves.conj().T + by_slope @ self._slopes.conj().T) / len(error)

    def _lost(self, w: Array) -> tuple[float, Array]:
        """Return the mean error from wrong lobes, and its gradient."""
        x, beams = w @ self._waves, w @ self._beams
        lobes = beams.conj().T @ x
        power = lobes.real**2 + lobes.imag**2
        pairs = power + np.roll(power, -1, axis=0) + 1e-9
        costs = self._cost_if_picked * (pairs / pairs[self._right]) ** _LOBE_POWER
        cost = costs.sum(axis=0)

        by_pairs = _LOBE_POWER * costs / pairs
        by_pairs[self._right] -= _LOBE_POWER * cost / pairs[self._right]
        by_lobes = (by_pairs + np.roll(by_pairs, 1, axis=0)) * lobes / (1 + cost)
        gradient = beams @ by_lobes @ self._waves.conj().T + x @ by_lobes.conj().T @ self._beams.conj().T
        # A tie is lost half the time, and the logarithm keeps a hopeless source from outweighing all the others.
        return np.log1p(cost).mean() / 2, gradient / (2 * len(cost))

    @staticmethod
    def _skew(w: Array) -> tuple[float, Array]:
        """Return the charge for rows that are not orthogonal, and its gradient."""
        power = np.vdot(w, w).real
        overlap = w @ w.conj().T * len(w) / power - np.eye(len(w))
        return _SKEW * np.vdot(overlap, overlap).real / len(w), 2 * _SKEW * overlap @ w / power

    def __call__(self, w: Array) -> tuple[float, Array]:
        """Return the log error of (slots, chains, elements) weights, and its gradient by their conjugates.

        The gradient holds for changes of phase, which leave each row's power as it is.
        """
        rows = w.reshape(-1, w.shape[-1])
        (near, by_near), (lost, by_lost), (skew, by_skew) = self._near(rows), self._lost(rows), self._skew(rows)
        error = near + lost + skew
        return float(np.log(error)), ((by_near + by_lost + by_skew) / error).reshape(w.shape)


def orthonormal(w: Array) -> Array:
    """Return the nearest (slots, chains, elements) weights whose rows are rows of a unitary matrix."""
    u, _, vh = np.linalg.svd(w.reshape(-1, w.shape[-1]), full_matrices=False)
    return (u @ vh).reshape(w.shape)


def designed_phases(
    aperture: Aperture,
    connected: Array,
    slots: int,
    bits: int,
    coherence: Coherence,
    counting: Callable[[int], Iterable[int]] = range,
) -> Array:
    """Return (slots, chains, elements) phases, in `GRID_STEP`s, whose rows are all but orthogonal.

    Where slots have phases of their own, the rows must also let `ml` tell directions apart without them.
    """
    rng, shape = np.random.default_rng(0), (slots, *connected.shape)
    sources = max(_SOURCES_A_BEAM * aperture.cells, _FEWEST_SOURCES)
    work = sources * aperture.elements * (slots * len(connected) + 40)
    if coherence != "full":
        work += 40 * sources**2 * slots * (len(connected) if coherence == "power" else 1)
    if work > _MOST_WORK:  # among so many elements, random phases have a nearly flat gain
        return rng.integers(2**GRID_BITS, size=shape) * connected
    search_error, risk = SearchError(aperture), None if coherence == "full" else Risk(aperture, coherence)

    def objective(phases: Array, free: Array | bool) -> tuple[float, Array]:
        w = connected * np.exp(1j * phases.reshape(shape))
        value, gradient = search_error(w)
        if risk is not None:  # a variance, so half of its logarithm goes with an error's
            log_risk, by_risk = risk(w)
            value, gradient = value + log_risk / 2, gradient + by_risk / 2
        return value, (2 * (gradient * w.conj()).imag * free).ravel()

    def improved(start: Array, free: Array | bool = True) -> Array:
        return descend(partial(objective, free=free), start)

    def score(phases: Array) -> float:
        """Judge the rows as Algorithm 1 will leave them."""
        nearest = np.angle(orthonormal(connected * np.exp(1j * GRID_STEP * phases)))
        step = 2 * np.pi / 2**bits
        w = connected * np.exp(1j * step * np.rint(nearest / step))
        return search_error(w)[0] + (0 if risk is None else risk.score(w) / 2)

    affordable = int(_MOST_WORK / work)
    descents = min(affordable, _MOST_DESCENTS) if bits <= _COARSE_BITS else 1
    starts, shares = min(affordable // descents, _MOST_STARTS), np.arange(1, descents) / descents
    found = (improved(rng.integers(2**GRID_BITS, size=shape)) for _ in counting(starts))
    return least((on_states(phases, bits, improved, shares) for phases in found), score) * connected
