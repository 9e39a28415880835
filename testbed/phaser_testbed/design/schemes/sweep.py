"""What Phaser users do today: the peak of a beam sweep, and monopulse."""

from collections.abc import Generator

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.design.aiming import LOCK_LOSS_DB, LOCK_RANGE
from phaser_testbed.design.scheme import DesignRequest, Scheme, Steps, scheme
from phaser_testbed.quantise.beams import port_beams, single_beams
from phaser_testbed.reading.observation import Conclusion, Readings
from phaser_testbed.schedule.plan import Plan
from phaser_testbed.schedule.slots import Role, Slots, roles_of

_SWEEP_BEAMS = 162


def _cells(sines: Array, reach: float = 0.0) -> Array:
    """Return cells round (trials, users) arrival sines."""
    cells = np.zeros((*sines.shape, 2, 2))
    cells[:, :, 0] = sines[..., None] + np.array([-reach, reach])
    return cells


@scheme("sweep", about="162 steered beams, and the loudest wins. What ADI's first exercise does.")
class Sweep(Scheme):
    concludes = True

    def __init__(self, request: DesignRequest, sines: Array | None = None) -> None:
        bench, self.bench = request.as_stated, request.bench
        if bench.most_antennas > 1 or bench.coherence == "power":
            raise request.refuse("needs single-antenna sources and the phase between RF chains. Use adaptive.")
        if sines is None:
            sines = np.sin(np.radians(np.linspace(*bench.rx.array.field_of_view_deg, request.budget(_SWEEP_BEAMS))))
        # A beam steered for the stated frequency points a little elsewhere at the one found.
        stated, found = bench.rx.aperture, self.bench.rx.aperture
        self.sines = sines if found.measured else sines * (stated.spacing / found.spacing)
        rx = single_beams(bench.rx, bench.rx.aperture.vectors(sines).conj())
        tx = [port_beams(model, 1) for model in bench.users]
        super().__init__(Plan.product(rx, tx, roles_of(bench.rx, rx.codes, Role.PILOT)), "direct")

    def _peak(self, values: Array) -> Array:
        sums = np.einsum("sc,bscu->bsu", self.plan.rx.digital[:, 0], values)
        return self.sines[np.abs(sums).argmax(axis=1)]

    def run(self, trials: int) -> Steps:
        readings = yield self.opening
        return Conclusion(_cells(self._peak(readings.values)))


@scheme("monopulse", about="A coarse sweep, then the difference of the array's two halves over their sum.", tracks=True)
class Monopulse(Sweep):
    """A coarse sweep, then the difference of the two halves over their sum. Tracking skips the sweep."""

    fixed = exportable = False

    def __init__(self, request: DesignRequest) -> None:
        bench, array, aperture = request.as_stated, request.as_stated.rx.array, request.as_stated.rx.aperture
        if array.chains != 2 or array.connection != "subarray" or len(bench.users) > 1:
            raise request.refuse("needs two subarrays and one source. Use adaptive.")
        fewest = int(np.ceil(aperture.cells / 2)) + 1
        coarse = request.budget(int(np.ceil(aperture.cells)) + 2) - 1
        if coarse < fewest:
            raise request.refuse(f"needs at least {fewest + 1} slots to cover the field of view")
        super().__init__(request, np.linspace(*aperture.span, 2 * coarse + 1)[1::2])
        self.one_at_a_time = self.track = request.experiment.track
        self.updates = request.experiment.track_slots or 1
        self.last: tuple[Array, float] | None = None

    def run(self, trials: int) -> Steps:
        beamwidth = self.bench.rx.aperture.beamwidth
        if self.last is not None:
            before, then_db = self.last
            sine, level_db = yield from self._correct(before, self.updates)
            if abs(sine - before).max() < LOCK_RANGE * beamwidth and abs(level_db - then_db) < LOCK_LOSS_DB:
                self.last = self.bench.rx.aperture.fold(sine), level_db
                # One beam says nothing of directions far from it.
                return Conclusion(_cells(sine, beamwidth / 2), locked=True)
        sine, level_db = yield from self._correct(self._peak((yield self.opening).values), 1)
        self.last = (self.bench.rx.aperture.fold(sine), level_db) if self.track else None
        return Conclusion(_cells(sine))

    def _correct(self, sine: Array, count: int) -> Generator[Slots, Readings, tuple[Array, float]]:
        """Aim at the sines. Return them corrected, and the level that the subarrays heard."""
        rx = self.bench.rx
        beams = single_beams(rx, rx.aperture.vectors(np.repeat(sine, count, axis=1)).conj())
        tx = [self.plan.tx[0][np.zeros((1, count), int)]]
        readings = yield Slots.of(beams, tx, np.full((count, 2), Role.PILOT, np.uint8))
        first, second = np.moveaxis(beams.digital[:, :, 0] * readings.values[..., 0], 2, 0)
        total, difference = first + second, first - second
        ratio = np.vecdot(total, difference).imag / (np.vecdot(total, total).real + 1e-100)
        sine = sine + (2 * np.arctan(ratio) / (np.pi * rx.aperture.spacing * rx.array.elements))[:, None]
        return sine, float(20 * np.log10(np.mean(np.abs(first) + np.abs(second)) + 1e-100))
