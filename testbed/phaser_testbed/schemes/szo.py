"""SZO: training by bisection, which HMC and JOINT share, then pilots on widely spaced elements."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Beams, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel, BenchModel
from phaser_testbed.core.readings import Conclusion
from phaser_testbed.core.slots import Plan, Role, Slots, roles_of
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR
from phaser_testbed.schemes.czo import selecting
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, Steps, scheme

Codewords = Callable[[int, int], Array]
"""Given elements and a layer, the (2**layer, elements) rows that cover spatial frequency from -1 to 1."""


def _codebook(model: ArrayModel, codewords: Codewords, layers: int, transmit: bool) -> Beams:
    """Return layer 1, layer 2, ... in one list: cell n of layer s is at 2**s - 2 + n."""
    if layers == 0:
        return port_beams(model, 1)
    rows = np.concatenate([codewords(model.array.elements, layer) for layer in range(1, layers + 1)])
    return single_beams(model, rows.conj() if transmit else rows)


def _choices(cell: Array, layer: int, layers: int) -> Array:
    """Return the (trials, 1 or 2) positions to try: both halves, or the last choice once at the bottom."""
    if layer > layers:
        return max(2**layers - 2, 0) + cell[:, None]
    return 2**layer - 2 + 2 * cell[:, None] + np.arange(2)


def training_slots(rx_layers: int, tx_layers: int) -> int:
    return 4 * min(rx_layers, tx_layers) + 2 * abs(rx_layers - tx_layers)


class Hierarchy(Scheme):
    """Trains one user after another, then sends each the `finish` pilots if there are any."""

    fixed = False
    concludes = True

    def __init__(
        self,
        bench: BenchModel,
        codewords: Codewords,
        layers: list[int],
        estimator: str,
        finish: Plan | None = None,
    ) -> None:
        """`layers` has the receiver's depth, then each user's."""
        self.bench, self.layers, self.finish = bench, layers, finish
        self.rx = _codebook(bench.rx, codewords, layers[0], transmit=False)
        self.tx = [
            _codebook(model, codewords, depth, True) for model, depth in zip(bench.users, layers[1:], strict=True)
        ]
        summed = np.einsum("pc,pcn->pn", self.rx.digital[:, 0], bench.rx.applied(self.rx.codes))
        self.sums = self.rx.digital[:, 0] / np.linalg.norm(summed, axis=1, keepdims=True)
        rx, tx, roles = self.rx, self.tx, roles_of(bench.rx, self.rx.codes, Role.TRAINING)
        self.roles = roles.max(axis=0)
        notes = [f"Layer s of the {layers[0]}-layer receive codebook starts at beam 2^s - 2."]
        after = []
        if finish is not None:
            after = [(len(rx) + beam, len(tx[0]) + precoder) for beam, precoder in finish.order.tolist()]
            notes.append(f"The complementary pilots start at beam {len(rx)}.")
            padding = ((0, 0), (0, bench.rx.array.chains - 1), (0, 0))
            rx = Beams.join([replace(rx, digital=np.pad(rx.digital, padding)), finish.rx])
            tx = [Beams.join(pair) for pair in zip(tx, finish.tx, strict=True)]
            roles = np.concatenate([roles, finish.roles])
        plan = Plan(
            rx, tuple(tx), roles, np.empty((0, 2), int), tuple(notes), layers=tuple(layers), finish=tuple(after)
        )
        super().__init__(plan, estimator)

    def run(self, trials: int) -> Steps:
        bench, everyone = self.bench, np.arange(trials)
        cells = np.empty((trials, len(bench.users), 2, 2))
        for user, model in enumerate(bench.users):
            depths = self.layers[0], self.layers[1 + user]
            rx_cell, tx_cell = np.zeros((2, trials), int)
            for layer in range(1, max(depths) + 1):
                rx, tx = _choices(rx_cell, layer, depths[0]), _choices(tx_cell, layer, depths[1])
                rx_slots, tx_slots = np.repeat(rx, tx.shape[1], axis=1), np.tile(tx, rx.shape[1])
                readings = yield self._training(user, rx_slots, tx_slots)
                values = readings.values[..., user]
                heard = np.abs(np.sum(self.sums[rx_slots] * values, axis=2))
                best = heard.argmax(axis=1)
                if layer <= depths[0]:
                    rx_cell = rx_slots[everyone, best] - (2**layer - 2)
                if layer <= depths[1]:
                    tx_cell = tx_slots[everyone, best] - (2**layer - 2)
            for side, (cell, depth, end) in enumerate(zip((rx_cell, tx_cell), depths, (bench.rx, model), strict=True)):
                edges = -1 + 2 * (cell[:, None] + np.arange(2)) / 2**depth
                cells[:, user, side] = end.aperture.sine(edges)
        if self.finish is not None:
            yield self.finish.slots()
        return Conclusion(cells)

    def _training(self, user: int, rx: Array, tx: Array) -> Slots:
        count, users = rx.shape[1], np.arange(len(self.tx))
        beams = [each[tx if other == user else np.zeros((1, count), int)] for other, each in enumerate(self.tx)]
        return Slots(
            self.rx.codes[rx],
            tuple(each.codes for each in beams),
            tuple(each.digital[..., 0, :] for each in beams),
            np.tile(self.roles, (count, 1)),
            np.tile(users == user, (count, 1)),
            self.rx.wanted[rx[0]],
        )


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
