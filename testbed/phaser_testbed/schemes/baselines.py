"""The schemes that the paper compares with. docs/methods.md says how each was read."""

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import Beams, combiners, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.core.slots import Plan, Role
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR
from phaser_testbed.schemes.ambiguity import repair
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.schemes.szo import Codewords, Hierarchy

_MAX_LAYERS = 10


def _precoders(model: ArrayModel, weights: Array) -> Beams:
    return port_beams(model, len(weights)) if model.array.codebook.kind == "switch" else single_beams(model, weights)


def _product(request: DesignRequest, rx: Array, tx: list[Array], estimator: str) -> Scheme:
    bench = request.as_stated
    precoders = [_precoders(model, weights) for model, weights in zip(bench.users, tx, strict=True)]
    roles = np.full(rx.shape[:2], Role.PILOT, np.uint8)
    plan = Plan.product(combiners(bench.rx, rx * bench.rx.array.connected), precoders, roles)
    return Scheme(repair(request, plan), estimator)


def _random_pilots(request: DesignRequest, estimator: str) -> Scheme:
    """OCS, DCS and ECS send the same random phases, and differ in their search."""
    bench, (t1, t2), rng = request.as_stated, request.shape(), request.rng()
    rx = np.exp(2j * np.pi * rng.random((t2, *bench.rx.array.connected.shape)))
    tx = [np.exp(2j * np.pi * rng.random((t1, model.array.elements))) for model in bench.users]
    return _product(request, rx, tx, estimator)


@scheme("ocs", about="A baseline of the paper: random beams, with an exhaustive search of a grid of directions.")
def ocs(request: DesignRequest) -> Scheme:
    return _random_pilots(request, "exhaustive")


@scheme("dcs", about="A baseline of the paper: random beams, with a search in two stages.")
def dcs(request: DesignRequest) -> Scheme:
    return _random_pilots(request, "two-stage")


@scheme("ecs", about="A baseline of the paper: random beams, with the answer on the DFT's grid.")
def ecs(request: DesignRequest) -> Scheme:
    return _random_pilots(request, "on-grid")


@scheme("ideal", about="Every beam of a DFT. A floor to compare with, at the cost of many captures.")
def ideal(request: DesignRequest) -> Scheme:
    """Every pair of DFT beams, so that W^H W and F F^H are the identity."""
    bench, array = request.as_stated, request.as_stated.rx.array
    t1, t2 = bench.most_antennas, -(-array.elements // array.chains)
    request.check_size(t1 * t2)

    def dft(beams: Array, size: int, elements: int) -> Array:
        return np.exp(2j * np.pi * beams[..., None] * np.arange(elements) / size)

    if array.connection == "full":
        rx = dft(np.arange(t2 * array.chains).reshape(t2, -1), array.elements, array.elements)
    else:
        rx = dft(np.repeat(np.arange(t2)[:, None], array.chains, axis=1), t2, array.elements)
    return _product(
        request, rx, [dft(np.arange(t1), m.array.elements, m.array.elements) for m in bench.users], DEFAULT_ESTIMATOR
    )


def least_squares_codewords(elements: int, layer: int) -> Array:
    """HMC: the rows whose gain on a fine grid is nearest 1 inside each cell and 0 outside."""
    points = 2 ** max(layer + 1, (2 * elements - 1).bit_length())
    grid = -1 + (2 * np.arange(points) + 1) / points
    cover = np.repeat(np.eye(2**layer), points // 2**layer, axis=1)
    # Steering vectors on an even grid are a tight frame, so the pseudo-inverse is the adjoint.
    return cover @ np.exp(1j * np.pi * np.outer(grid, np.arange(elements))) / points


def joint_codewords(elements: int, layer: int) -> Array:
    """JOINT: subarrays steered side by side, half of them switched off in every other layer."""
    widening = max((elements - 1).bit_length() - layer, 0)
    subarrays = 2 ** ((widening + 1) // 2)
    size, active = elements // subarrays, subarrays // 2 if widening % 2 else subarrays
    which, index = np.divmod(np.arange(elements), size)
    step = min(2 / size, 2 / 2**layer)
    first = np.exp(1j * np.pi * (index * (-1 + step * (which + 0.5)) - (which + 1) * (size - 1) / size))
    return first * (which < active) * np.exp(2j * np.pi * np.outer(np.arange(2**layer), np.arange(elements)) / 2**layer)


def _bisection(request: DesignRequest, codewords: Codewords) -> Scheme:
    bench = request.as_stated
    ends = [end.array for end in (bench.rx, *bench.users)]
    if any(end.codebook.kind == "switch" and end.elements > 1 for end in ends) or bench.coherence == "power":
        raise request.refuse("needs phase shifters at both ends, and the phase between RF chains. Use ia.")
    # The paper allows five slots for a layer of four beam pairs. With one transmit antenna a layer takes two.
    budget = request.budget(16 if bench.most_antennas > 1 else 10)
    layers = round(budget / 5) if bench.most_antennas > 1 else budget // 2
    if not 1 <= layers <= _MAX_LAYERS:
        raise request.refuse(f"would have {layers} layers from {budget} slots a user; it takes 1 to {_MAX_LAYERS}")
    return Hierarchy(request.bench, codewords, [layers if end.elements > 1 else 0 for end in ends], "direct")


@scheme("hmc", about="A baseline of the paper: a search down a tree of ever narrower beams.")
def hmc(request: DesignRequest) -> Scheme:
    return _bisection(request, least_squares_codewords)


@scheme("joint", about="A baseline of the paper: a search down a tree of beams at both ends at once.")
def joint(request: DesignRequest) -> Scheme:
    if any(end.array.elements.bit_count() != 1 for end in (request.bench.rx, *request.bench.users)):
        raise request.refuse("needs arrays whose size is a power of two. Use hmc.")
    return _bisection(request, joint_codewords)
