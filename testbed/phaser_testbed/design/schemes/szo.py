"""SZO: training with the integration codebook, then pilots on widely spaced elements."""

from functools import partial
from typing import Literal

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.design.hierarchy import Hierarchy, training_slots
from phaser_testbed.design.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.design.schemes.czo import selecting
from phaser_testbed.estimation.estimator import DEFAULT_ESTIMATOR
from phaser_testbed.experiment import Experiment
from phaser_testbed.quantise.beams import single_beams
from phaser_testbed.schedule.plan import Plan
from phaser_testbed.schedule.slots import Role, roles_of


class SzoOptions(Experiment):
    codeword_phase: Literal["first", "centre", "center"] = "first"


def integration_codewords(elements: int, layer: int, centred: bool = False) -> Array:
    """Return the conjugate of the steering vector's integral over each cell of the layer.

    Referring phase to the centre keeps the whole sinc taper on the array, not half of it.
    """
    width = 2 / 2**layer
    middles = -1 + width * (np.arange(2**layer) + 0.5)
    index = np.arange(elements) - ((elements - 1) / 2 if centred else 0)
    return np.exp(1j * np.pi * np.outer(middles, index)) * np.sinc(index * width / 2)


def _spread(elements: int, count: int) -> Array:
    return np.arange(min(count, elements)) * max(1, elements // count)


@scheme(
    "szo",
    about="Ma and Qi's scattered zero-off: halving the field of view, then widely spaced single elements.",
    options=SzoOptions,
)
def szo(request: DesignRequest) -> Scheme:
    bench, asked = request.as_stated, request.options(SzoOptions)
    if bench.coherence == "power":
        raise request.refuse("needs the phase between RF chains, which 'power' coherence lacks. Use ia.")
    if (asked.t1 or 1) > bench.most_antennas:
        raise request.refuse(f"cannot use t1 = {asked.t1} with {bench.most_antennas} transmit element(s): lower t1")
    t1, t2 = asked.t1 or min(2, bench.most_antennas), asked.t2 or (2 if bench.rx.array.chains == 1 else 1)
    request.check_orthogonal(t2)
    ends = (bench.rx, *bench.users)
    layers = [0 if end.array.codebook.kind == "switch" else (end.array.elements - 1).bit_length() for end in ends]
    rx = selecting(bench.rx, _spread(bench.rx.array.elements, t2 * bench.rx.array.chains))
    request.check_size(training_slots(layers[0], max(layers[1:])) + t1 * len(rx))
    tx = [
        single_beams(model, np.eye(size := model.array.elements, dtype=complex)[np.resize(_spread(size, t1), t1)])
        for model in bench.users
    ]
    finish = Plan.product(rx, tx, roles_of(bench.rx, rx.codes, Role.PILOT))
    codewords = partial(integration_codewords, centred=asked.codeword_phase != "first")
    return Hierarchy(request.bench, codewords, layers, DEFAULT_ESTIMATOR, finish)
