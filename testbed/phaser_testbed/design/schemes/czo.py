"""CZO: adjacent elements, one to a chain, so that W^H W and F F^H are diagonal."""

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.design.ambiguity import repair
from phaser_testbed.design.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.quantise.beams import Beams, combiners, port_beams
from phaser_testbed.schedule.plan import Plan
from phaser_testbed.schedule.slots import Role, roles_of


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


@scheme("czo", about="Ma and Qi's concentrated zero-off: adjacent elements, one at a time on each chain.")
def czo(request: DesignRequest) -> Scheme:
    bench, (t1, t2) = request.as_stated, request.shape()
    request.check_orthogonal(t2)
    array, count = bench.rx.array, t2 * bench.rx.array.chains
    # On subarrays the run of elements straddles the middle, so that more than one chain has work.
    first = 0 if array.connection == "full" else (array.elements - count) // 2
    rx = selecting(bench.rx, first + np.arange(count))
    tx = [port_beams(model, t1) for model in bench.users]
    return Scheme(repair(request, Plan.product(rx, tx, roles_of(bench.rx, rx.codes, Role.PILOT))))
