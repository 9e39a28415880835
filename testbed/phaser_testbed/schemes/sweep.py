"""What Phaser users do today: the peak of a beam sweep, and monopulse."""

from collections.abc import Generator

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import Beams, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.core.readings import Conclusion, Readings
from phaser_testbed.core.slots import Plan, Role, Slots, roles_of
from phaser_testbed.schemes.aiming import LOCK_LOSS_DB, LOCK_RANGE
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, Steps, scheme

_SWEEP_BEAMS = 162


def _cells(sines: Array, reach: float = 0.0) -> Array:
    """Return cells round (trials, users) arrival sines."""
    cells = np.zeros((*sines.shape, 2, 2))
    cells[:, :, 0] = sines[..., None] + np.array([-reach, reach])
    return cells


def _across(model: ArrayModel, count: int) -> Array:
    """Return the sines of beams that are evenly spaced in angle over the field of view."""
    return np.sin(np.radians(np.linspace(*model.array.field_of_view_deg, count)))


def _as_found(sines: Array, stated: ArrayModel, found: ArrayModel) -> Array:
    """A beam steered for the stated frequency points a little elsewhere at the one found."""
    return sines if found.measured else found.aperture.sine(stated.aperture.frequency(sines))


def _departure_beams(model: ArrayModel, count: int) -> Beams:
    """Return the first element alone, and then the beams to sweep. A switch has only its antennas."""
    if model.switched:
        return Beams.join([port_beams(model, 1), port_beams(model, model.array.elements)])
    return Beams.join([port_beams(model, 1), single_beams(model, model.aperture.vectors(_across(model, count)))])


@scheme("sweep", about="162 steered beams, and the loudest wins. What ADI's first exercise does.")
class Sweep(Scheme):
    """Sweeps the receiver while each user sends from one element. Then each transmit array sweeps in turn."""

    concludes = True

    def __init__(self, request: DesignRequest, sines: Array | None = None) -> None:
        bench, self.bench = request.as_stated, request.bench
        array = bench.rx.array
        if bench.coherence == "power" and array.connection == "subarray" and array.chains > 1:
            raise request.refuse(
                "adds the RF chains into one beam, so it needs the phase between them, which 'power' coherence lacks. "
                "Use adaptive."
            )
        self.departing = [user for user in range(len(bench.users)) if bench.shows_departure(user)]
        self.fixed, count = not self.departing, self._beams_at_each_end(request)
        sines = _across(bench.rx, count) if sines is None else sines
        self.sines = _as_found(sines, bench.rx, self.bench.rx)
        self.departures = {
            user: _as_found(_across(bench.users[user], count), bench.users[user], self.bench.users[user])
            for user in self.departing
        }
        rx = single_beams(bench.rx, bench.rx.aperture.vectors(sines).conj())
        tx = [
            _departure_beams(model, count) if user in self.departing else port_beams(model, 1)
            for user, model in enumerate(bench.users)
        ]
        order = np.column_stack([np.arange(len(rx)), np.zeros(len(rx), int)])
        notes = ("Then the loudest receive beam is held, while each transmit array goes through its further beams.",)
        roles = roles_of(bench.rx, rx.codes, Role.PILOT)
        super().__init__(Plan(rx, tuple(tx), roles, order, notes if self.departing else ()), "direct")

    def _beams_at_each_end(self, request: DesignRequest) -> int:
        users = [self.bench.users[user] for user in self.departing]
        if not all(model.switched for model in users):
            count = request.budget(2 * _SWEEP_BEAMS) // 2
        else:
            antennas = max((model.array.elements for model in users), default=0)
            count = request.budget(_SWEEP_BEAMS + antennas) - antennas
        if count < 1:
            raise request.refuse("has no slot left for the receiver's beams. Raise max_slots.")
        return count

    def _loudest(self, values: Array) -> Array:
        """Return the (trials, users) receive beams."""
        return np.abs(np.einsum("sc,bscu->bsu", self.plan.rx.digital[:, 0], values)).argmax(axis=1)

    def _departure(self, user: int, held: Array) -> Generator[Slots, Readings, Array]:
        """Hold each trial's receive beam, and return the departure at which the user is loudest."""
        plan, model, users = self.plan, self.bench.users[user], np.arange(len(self.bench.users))
        swept = np.arange(1, len(plan.tx[user]))
        tx = [beams[swept[None] * (other == user)] for other, beams in enumerate(plan.tx)]
        roles, serves = np.tile(plan.roles[0], (len(swept), 1)), np.tile(users == user, (len(swept), 1))
        readings = yield Slots.of(plan.rx[held[:, None].repeat(len(swept), axis=1)], tx, roles, serves)
        heard = np.einsum("bc,bsc->bs", plan.rx.digital[held, 0], readings.values[..., user])
        if model.switched:  # its beams are formed afterwards, from the antennas' readings
            sent = model.precoder(tx[user].codes[0], tx[user].digital[0, :, 0])
            heard = heard @ sent.conj() @ model.aperture.vectors(self.departures[user]).T
        return self.departures[user][np.abs(heard).argmax(axis=1)]

    def run(self, trials: int) -> Steps:
        loudest = self._loudest((yield self.opening).values)
        cells = _cells(self.sines[loudest])
        for user in self.departing:
            cells[:, user, 1] = (yield from self._departure(user, loudest[:, user]))[:, None]
        return Conclusion(cells)


@scheme("monopulse", about="A coarse sweep, then the difference of the array's two halves over their sum.", tracks=True)
class Monopulse(Sweep):
    """A coarse sweep, then the difference of the two halves over their sum. Tracking skips the sweep."""

    exportable = False

    def __init__(self, request: DesignRequest) -> None:
        bench, array, aperture = request.as_stated, request.as_stated.rx.array, request.as_stated.rx.aperture
        if array.chains != 2 or array.connection != "subarray" or len(bench.users) > 1:
            raise request.refuse("needs two subarrays and one source. Use adaptive.")
        if bench.most_antennas > 1:
            raise request.refuse("finds an arrival only, so it needs a source with one antenna. Use sweep or adaptive.")
        fewest = int(np.ceil(aperture.cells / 2)) + 1
        coarse = request.budget(int(np.ceil(aperture.cells)) + 2) - 1
        if coarse < fewest:
            raise request.refuse(f"needs at least {fewest + 1} slots to cover the field of view")
        super().__init__(request, np.linspace(*aperture.span, 2 * coarse + 1)[1::2])
        self.fixed = False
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
        sine, level_db = yield from self._correct(self.sines[self._loudest((yield self.opening).values)], 1)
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
        sine = sine + rx.aperture.sine(4 * np.arctan(ratio) / (np.pi * rx.array.elements))[:, None]
        return sine, float(20 * np.log10(np.mean(np.abs(first) + np.abs(second)) + 1e-100))
