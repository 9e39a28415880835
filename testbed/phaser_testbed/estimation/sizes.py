"""The errors of unknown size: the shape of the misfit that all slots share, and the posterior of a linear model.

Element errors and the echoes of walls are spread evenly over all directions. The echoes of floor, ceiling and table
keep the source's azimuth, so a line of elements sees them close to the path, where they tilt it and leave little other
trace. Indoor echoes cluster with a Laplacian spread in angle (Spencer and others, IEEE JSAC 18(3), 2000). With a share
c of the misfit in a cluster of spread b, elements k apart have the correlation

    C(k) = (1 - c) [k = 0] + c / (1 + (2 pi d k b)^2),    with d in wavelengths.

The model is y = J d + B e + U l + n, in real coordinates, and in units of the path's amplitude at one element.

| Term | Meaning                                              | Prior                                   |
|------|------------------------------------------------------|-----------------------------------------|
| d    | The parameters wanted                                | Flat, and one unit wide                 |
| e    | The misfit that all slots share                      | N(0, shared / 2)                        |
| l    | The source's change of level in each capture         | Zero, or N(0, scatter)                  |
| n    | What is new in each reading: noise and state errors  | N(0, white / 2); white = noise + excess |

Given the ratios of the three sizes, one Cholesky factor of the Gram matrix of [B J y] integrates d, e and l out. This
is restricted maximum likelihood. The ratios, and then `white`, are summed out on a grid.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture, Assumption
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.estimates import Batch
from phaser_testbed.estimation.least_squares import diagonal_of
from phaser_testbed.estimation.probabilities import DOUBT, MISFIT_BANDS_DB, PRIORS

_CLUSTER_SHARES = np.array([0, 0.9])  # a spread misfit, and a clustered one
_CLUSTER_SPREAD = 0.58  # beamwidths. On a Phaser, the shift of a floor's echo at 40 degrees of elevation and of azimuth
_MOST_RIPPLES = 16  # at both ends together; the work grows as its cube
_SLOW_RIPPLES = 8  # at each end of a larger link

# The prior of the excess is flat in decibels from its least value up to a knee, and beyond falls tenfold in 10 dB.
LEAST_EXCESS = 1e-4  # -40 dB
SHIFTER_KNEE = 3e-3  # -25 dB: the ADAR1000's 2 degrees and 0.2 dB from state to state, with a margin
_NOISE_KNEE = 1e3  # for noise that was not measured
_USUAL_SCATTER = 0.053  # 2 dB RMS; the prior of a source's scatter falls exponentially on this scale

_RATIO_STEPS = 12  # of shared / white
_LEAST_SHARED = 10 ** (MISFIT_BANDS_DB[0] / 10)
_SHAPES_APART = 1000  # in log(shared): one table then serves both shapes, end to end
_LARGEST_SHARED = 50  # times what least squares leaves
_WHITE_EDGES = np.array([-3.5, -2, -1.2, -0.4, 0.4, 1.2, 2, 3.2, 5, 8])  # in deviations from the best log(white)
_SCATTERS = np.array([0, 8, 120])  # the variance that the level adds to a capture, over all its other variance
_SCATTER_PRIOR = np.array([0.5, 0.25, 0.25])


@dataclass(frozen=True, eq=False)
class EchoShape:
    """A misfit as strong as the path, on one array."""

    ripples: Array
    """(ripples, elements): the eigenvectors of C.

    A large array keeps only the slowest. The others hardly move a path, and pass for noise.
    """
    powers: Array
    """(shares, ripples): their eigenvalues, for each share of the cluster."""
    tilt_variance: float
    """The variance that it leaves in a sine, however many readings there are."""
    visible: Array
    """(shares,): the part of its power that lies outside the path's own beam, and so is no mere change of gain."""


def chance_of_outshining(elements: int, visible_misfit: Array) -> Array:
    """Return the probability that a misfit puts more into some other beam than the path puts into its own.

    The misfit m is spread over N - 1 beams, and each wins with probability exp(-(N - 1) / (2 m)) / 2, as in
    non-coherent FSK.
    """
    others = elements - 1
    return np.minimum(others / 2 * np.exp(-others / 2 / visible_misfit), 1)


def echo_shapes(ends: tuple[Aperture, ...]) -> tuple[EchoShape, ...]:
    whole = sum(end.elements for end in ends) <= _MOST_RIPPLES
    return tuple(_echo_shape(end.outline, end.elements if whole else _SLOW_RIPPLES) for end in ends)


@lru_cache(maxsize=16)
def _echo_shape(aperture: Aperture, ripples: int) -> EchoShape:
    slope, spread = aperture.lags, _CLUSTER_SPREAD * aperture.beamwidth
    clustered, vectors = np.linalg.eigh(1 / (1 + ((slope[:, None] - slope) * spread) ** 2))
    powers = 1 + _CLUSTER_SHARES[:, None] * (clustered - 1)
    information = 2 * np.sum((slope @ vectors) ** 2 / powers.mean(axis=0))  # 2 s^T C^-1 s
    visible = 1 - powers @ vectors.mean(axis=0) ** 2
    return EchoShape(vectors.T[-ripples:], powers[:, -ripples:], 1 / information, visible)


@dataclass
class LinearModels(Batch):
    gram: Array
    """(models, columns, columns): the Gram matrix of [B J y]."""
    along_level: Array
    """(models, captures, columns): each column's projection on the unit vector of U in each capture."""
    capture_power: Array
    """(models, captures): the squared length of each column of U."""
    values: Array
    """(models,): the real values in y."""
    noise: Array
    """(models,): zero where it was not measured."""
    variance: Array
    """(models,): what least squares leaves of one reading. It only places the grid."""
    field: Array
    """(models,): the power at an element, echoes included. The shifters' errors act on all of it."""


@dataclass
class Solution(Batch):
    log_evidence: Array
    step: Array
    """(models, parameters): the mean of d."""
    variance: Array
    """(models, parameters): the variance of d."""
    likeliest: Array
    """(models, columns - 1): e and d at the likeliest ratios."""
    misfit: Array
    """The typical sum of the excess and the shared misfit that shows."""
    least_shared: Array
    """The shared misfit is under this with probability DOUBT."""
    outshone: Array
    """The probability that the misfit puts more into some other beam than the path puts into its own."""


@dataclass(frozen=True)
class _Nodes:
    """Every combination of a scatter, a shape of the echoes and a step of shared / white. Arrays lead with nodes."""

    shape: Array
    step: Array
    scatter: Array
    precision: Array
    """(nodes, errors): the inverse of each column's share of the shared misfit."""
    visible: Array
    """The part of the receiver's shared misfit that shows."""
    log_prior: Array
    """With the normalising factor of e's prior."""


@lru_cache(maxsize=16)
def _nodes(shapes: tuple[EchoShape, ...], scatters: int) -> _Nodes:
    powers = np.tile(np.hstack([shape.powers for shape in shapes]), 2)  # real parts, then imaginary
    scatter, shape, step = np.indices((scatters, len(powers), _RATIO_STEPS)).reshape(3, -1)
    log_prior = np.log(_SCATTER_PRIOR[scatter]) - np.log(powers[shape]).sum(axis=1) / 2
    return _Nodes(shape, step + 0.5, _SCATTERS[scatter], 1 / powers[shape], shapes[0].visible[shape], log_prior)


@dataclass(frozen=True)
class _Ratios:
    """Each model at each node, as (models, nodes)."""

    shared: Array
    """shared / white"""
    cell: Array
    """(models, 1): the distance in log(shared) from a node to the edge of its cell."""
    scatter: Array
    """scatter / white"""
    factor: Array
    """(models, nodes, columns, columns): the Cholesky factor."""
    log_weight: Array
    """The node's prior, and the determinants that integrating out d, e and l leaves."""


def _factorise(models: LinearModels, nodes: _Nodes) -> _Ratios:
    errors = nodes.precision.shape[1]
    least_white = (models.noise + LEAST_EXCESS * models.field)[:, None]
    variance = np.maximum(models.variance[:, None], least_white)
    lowest = _LEAST_SHARED / variance
    step = (_LARGEST_SHARED * variance / least_white / lowest) ** (1 / _RATIO_STEPS)
    shared = lowest * step**nodes.step
    own = diagonal_of(models.gram)
    total_over_white = 1 + shared * (own[:, :errors].sum(axis=1) / np.maximum(models.values, 1))[:, None]

    gram = models.gram[:, None].repeat(len(nodes.step), axis=1)
    log_weight, scatter = nodes.log_prior - errors / 2 * np.log(shared), nodes.scatter * total_over_white
    if nodes.scatter[-1]:  # the columns of U are orthogonal, so the Woodbury identity needs no inverse
        scatter /= 2 * models.capture_power.mean(axis=1, keepdims=True)
        added = 2 * scatter[..., None] * models.capture_power[:, None]
        rows = models.along_level[:, None]
        gram -= (rows * (added / (1 + added))[..., None]).swapaxes(2, 3) @ rows
        log_weight -= np.log1p(added).sum(axis=2) / 2
    diagonal = diagonal_of(gram)
    diagonal += 1e-11 * own[:, None] + 1e-30  # keeps rounding from making it singular
    diagonal[..., :errors] += nodes.precision / shared[..., None]
    # A parameter of which the readings say nothing keeps the width of its prior.
    diagonal[..., errors:-1] += np.pi * np.maximum(variance / total_over_white, least_white)[..., None]
    factor = np.linalg.cholesky(gram)
    log_weight -= np.log(diagonal_of(factor)[..., :-1]).sum(axis=2)
    return _Ratios(shared, np.log(step) / 2, scatter, factor, log_weight)


@cache
def _prior_below(assume: Assumption) -> tuple[Array, Array]:
    """Return values of log(shared), and the prior probability below each. One shape follows the other."""
    odds = np.array([(0, *PRIORS[assume].spread), (0, *PRIORS[assume].clustered)])
    edges = np.log(10) / 10 * np.array(MISFIT_BANDS_DB) + [[0], [_SHAPES_APART]]
    return edges.ravel(), np.cumsum(odds) / odds.sum()


def _solve(models: LinearModels, white: UserReadings, scatters: int) -> Solution:
    nodes, noise_known = _nodes(echo_shapes(white.ends), scatters), white.noise is not None
    errors, ratios = nodes.precision.shape[1], _factorise(models, nodes)
    count, _, columns, _ = ratios.factor.shape
    cost = ratios.factor[:, :, -1, -1:] ** 2
    freedom = np.maximum(models.values - (columns - 1 - errors), 0)[:, None, None]
    noise, field = models.noise[:, None, None], models.field[:, None, None]

    # From here on arrays are (models, nodes, cells), with cells of `white` round its best value at each node.
    best_white = np.maximum(2 * cost / np.maximum(freedom, 1), noise + LEAST_EXCESS * field)
    edges = best_white * np.exp(np.sqrt(2 / np.maximum(freedom, 0.5)) * _WHITE_EDGES)
    edges = np.maximum(edges - noise, LEAST_EXCESS * field)
    excess = np.sqrt(edges[..., 1:] * edges[..., :-1])
    variance = noise + excess
    shared = ratios.shared[..., None] * variance
    knee, log_shared = SHIFTER_KNEE if noise_known else _NOISE_KNEE, np.log(shared)
    above = np.log1p(knee * field / edges) / np.log1p(knee / LEAST_EXCESS)
    place, cell = log_shared + _SHAPES_APART * nodes.shape[:, None], ratios.cell[..., None]
    low, high = (np.interp(edge, *_prior_below(white.rx.assume)) for edge in (place - cell, place + cell))
    prior = np.abs((above[..., :-1] - above[..., 1:]) * (high - low))  # rounding can leave it just under 0
    log_weight = np.log(prior + 1e-300) - freedom / 2 * np.log(np.pi * variance) - cost / variance
    log_weight += ratios.log_weight[..., None] - ratios.scatter[..., None] / _USUAL_SCATTER * variance
    top = log_weight.max(axis=(1, 2), keepdims=True)
    weight = np.exp(log_weight - top)
    total = weight.sum(axis=(1, 2), keepdims=True)
    weight /= total

    # Given the sizes d is Gaussian, so its posterior is a mixture.
    by_node = weight.sum(axis=2)[:, None]
    inverse = np.linalg.inv(ratios.factor[..., errors:-1, errors:-1])
    steps = (ratios.factor[..., -1:, errors:-1] @ inverse)[:, :, 0]
    step = by_node @ steps
    within = np.vecdot(weight, variance / 2)[:, None] @ np.square(inverse).sum(axis=2)
    between = by_node @ np.square(steps - step)
    best = ratios.factor[np.arange(count), by_node[:, 0].argmax(axis=1)]
    likeliest = np.linalg.solve(best[:, :-1, :-1].swapaxes(1, 2), best[:, -1, :-1, None])

    def mean(values: Array) -> Array:
        return np.vecdot(weight.reshape(count, -1), values.reshape(count, -1))

    visible, typical = shared * nodes.visible[:, None], mean(log_shared)
    misfit = visible + excess
    return Solution(
        log_evidence=(top + np.log(total))[:, 0, 0],
        step=step[:, 0],
        variance=(within + between)[:, 0],
        likeliest=likeliest[..., 0],
        misfit=np.exp(mean(np.log(misfit))),
        least_shared=np.exp(typical + ndtri(DOUBT) * np.sqrt(np.abs(mean(log_shared**2) - typical**2))),
        outshone=mean(chance_of_outshining(white.rx.elements, misfit if noise_known else visible)),
    )


def _level_may_vary(models: LinearModels, parameters: int) -> Array:
    """Return where the residual hints at a changing level. Elsewhere the larger grid is not worth its cost.

    The hint is twice the variance along U that there is across it. With one magnitude for each capture nothing lies
    across U, and the hint is a residual that grows with the capture's power.
    """
    squares, levels = models.along_level[:, :, -1] ** 2, models.capture_power.shape[1] - 1
    along, others = squares.sum(axis=1), models.values - parameters - levels
    across = (others > 0) * (models.gram[:, -1, -1] - along) / np.maximum(others, 1)
    hinted = along > 2 * levels * np.maximum(across, (models.noise + LEAST_EXCESS * models.field) / 2)
    if hinted.any():
        grows = np.vecdot(squares, models.capture_power) > along * models.capture_power.mean(axis=1)
        hinted &= ((others > 0) | grows) & (levels > 0)
    return hinted


def solve(models: LinearModels, white: UserReadings) -> Solution:
    """Return the posterior of each model. B has two columns for each ripple of each shape, the receiver's first."""
    errors = 2 * sum(len(shape.ripples) for shape in echo_shapes(white.ends))
    varying = _level_may_vary(models, models.gram.shape[1] - 1 - errors)
    if varying.all():
        return _solve(models, white, len(_SCATTERS))
    solution = _solve(models, white, 1)
    if varying.any():
        solution[varying] = _solve(models[varying], white, len(_SCATTERS))
    return solution
