"""Slots whose beams are aimed at where users are thought to be."""

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import port_beams, single_beams
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.slots import Role, Slots
from phaser_testbed.estimation.estimates import Sines

_SQUINT = 0.55  # beamwidths; a beam aimed dead on has no slope, and so says nothing of the angle
LOCK_RANGE = 0.35  # beamwidths that a tracked source may move between updates
LOCK_LOSS_DB = 3.0


class Aimer:
    def __init__(self, bench: BenchModel) -> None:
        self.bench, array = bench, bench.rx.array
        self.interferometer = array.connection == "subarray" and array.chains > 1 and bench.coherence != "power"
        # A fully connected chain can serve a user by itself. Subarrays only measure together.
        together, users = array.chains if array.connection == "full" else 1, list(range(len(bench.users)))
        self.groups = [users[start : start + together] for start in range(0, len(users), together)]
        self._from_centre = np.abs(np.arange(array.elements) - (array.elements - 1) / 2)
        self._ports = [port_beams(model, model.array.elements if model.switched else 1) for model in bench.users]

    def _combiners(self, arrivals: list[Array], corners: Array, pedestal: float) -> Array:
        """Return (trials, slots, chains, elements) weights, with a slot for each corner."""
        array, aperture = self.bench.rx.array, self.bench.rx.aperture
        if self.interferometer:
            # The phase between subarrays carries the angle, and the outer elements carry most of it.
            # A common phase for each slot changes no beam, but uses other states, whose errors then average out.
            taper = (self._from_centre + pedestal * array.elements) * array.connected * corners[:, None, None]
            return aperture.vectors(arrivals[0]).conj()[:, None, None] * taper
        chains = np.arange(array.chains)
        lap = chains // len(arrivals)  # a user's further chains take the other side, then a wider ring
        squint = _SQUINT * aperture.beamwidth * (-1) ** lap * (1 + 2 * (lap // 2))
        sides = np.ones(len(corners)) if array.chains >= 2 * len(arrivals) else corners.real
        sines = np.stack([arrivals[chain % len(arrivals)] for chain in chains], axis=1)
        return aperture.vectors(sines[:, None] + squint * sides[:, None]).conj() * array.connected

    def slots(self, targets: dict[int, Sines], now: range, turns: int, pedestal: float) -> Slots:
        """Return a group's slots for the turns `now`, out of `turns` that circle round each target.

        A higher `pedestal` flattens an interferometer's taper: less precise, but with lower grating lobes.
        """
        bench, turn = self.bench, np.array(now)
        # The turns go round a line, a triangle or, if there are just four, a square.
        sides = 4 if turns == 4 else min(max(turns, 2), 3)
        corners = np.exp(2j * np.pi * (turn / sides + 1 / 8))
        wanted = self._combiners([target.arrival for target in targets.values()], corners, pedestal)
        tx = []
        for user, (model, ports) in enumerate(zip(bench.users, self._ports, strict=True)):
            if user in targets and not model.switched:
                squinted = targets[user].departure[:, None] + _SQUINT * model.aperture.beamwidth * corners.imag
                tx.append(single_beams(model, model.aperture.vectors(squinted)))
            else:
                tx.append(ports[turn[None] % len(ports)])
        return Slots(
            bench.rx.quantise(wanted),
            tuple(beams.codes for beams in tx),
            tuple(beams.digital[..., 0, :] for beams in tx),
            np.full((len(now), bench.rx.array.chains), Role.PILOT, np.uint8),
            np.array([[user in targets for user in range(len(tx))]] * len(now)),
            bench.rx.array.gather(wanted[0]),
        )
