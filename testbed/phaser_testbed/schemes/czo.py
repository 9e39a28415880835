"""CZO: adjacent elements, one to a chain, so that W^H W and F F^H are diagonal."""

from dataclasses import replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import Beams, combiners, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.core.slots import Plan, Role, roles_of
from phaser_testbed.schemes.ambiguity import repair
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, scheme


def selecting(model: ArrayModel, elements: Array) -> Beams:
    """Return the fewest combiners that read each of those elements once, on a chain of its own."""
    array = model.array
    wanted = np.zeros((len(elements), array.chains, array.elements), complex)
    load = np.zeros(array.chains, int)
    for element in elements:
        chain = min(np.flatnonzero(array.connected[:, element]), key=lambda chain: load[chain])
        wanted[load[chain], chain, element] = 1
        load[chain] += 1
    return combiners(model, wanted[: load.max()])


def _spread_over_beams(model: ArrayModel, elements: int) -> Beams:
    """Return precoders on the first elements whose F F^H is that of single elements, but whose levels show a direction.

    The power pattern of T1 elements has 2 T1 - 1 coefficients, so that many evenly spaced beams determine it.
    """
    count, index = 2 * elements - 1, np.arange(model.array.elements)
    return single_beams(model, np.exp(2j * np.pi * np.outer(np.arange(count), index) / count) * (index < elements))


@scheme("czo", about="Ma and Qi's concentrated zero-off: adjacent elements, one at a time on each chain.")
def czo(request: DesignRequest) -> Scheme:
    bench, (t1, t2) = request.as_stated, request.shape()
    request.check_orthogonal(t2)
    array, count = bench.rx.array, t2 * bench.rx.array.chains
    # On subarrays the run of elements straddles the middle, so that more than one chain has work.
    first = 0 if array.connection == "full" else (array.elements - count) // 2
    rx = selecting(bench.rx, first + np.arange(count))
    by_level = [
        t1 > 1 and not model.switched and coherence != "full"
        for model, coherence in zip(bench.users, bench.coherences, strict=True)
    ]
    precoders = 2 * t1 - 1 if any(by_level) else t1
    tx = [
        _spread_over_beams(model, t1) if needs_levels else port_beams(model, t1)[np.arange(precoders) % t1]
        for model, needs_levels in zip(bench.users, by_level, strict=True)
    ]
    plan = Plan.product(rx, tx, roles_of(bench.rx, rx.codes, Role.PILOT))
    if any(by_level):
        note = (
            f"A transmitter with its own clock shows no phase from slot to slot, so its first {t1} elements send "
            f"{precoders} beams in place of one element at a time. F F^H is the same."
        )
        plan = replace(plan, notes=(note,))
    return Scheme(repair(request, plan))
