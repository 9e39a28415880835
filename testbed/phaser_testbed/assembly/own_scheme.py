"""A user's own scheme: a function that returns its weights, or a generator that is sent each batch's readings."""

import inspect
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCode
from phaser_testbed.design.pilots import Pilots, costs_of, plan_of
from phaser_testbed.design.scheme import DesignRequest, Scheme, Steps
from phaser_testbed.model.aperture import Aperture
from phaser_testbed.model.bench import Coherence
from phaser_testbed.reading.observation import Conclusion, Observation
from phaser_testbed.storage.matrices import Measurements
from phaser_testbed.storage.pilots import pilots_from


@dataclass(frozen=True)
class ArrayFacts:
    """What a scheme is told. docs/own-code.md describes each."""

    elements: int
    rf_chains: int
    connected: Array
    spacing_wavelengths: float
    field_of_view_deg: tuple[float, float]
    tx_elements: int
    coherence: Coherence
    max_slots: int | None
    rng: np.random.Generator
    _aperture: Aperture = field(repr=False)

    def steering(self, angles_deg: Any) -> Array:
        return self._aperture.steering(np.atleast_1d(np.asarray(angles_deg, float)))


class OwnScheme(Scheme):
    def __init__(self, request: DesignRequest) -> None:
        assert isinstance(request.experiment.scheme, UserCode)
        self._request, self._code = request, request.experiment.scheme
        first = answer = self._start()
        if inspect.isgenerator(answer):
            self.fixed, self.one_at_a_time = False, True
            with closing(answer):
                first = next(answer, None)
        pilots = self._pilots(first, 0)
        plan = plan_of(pilots, request.bench)
        note = () if self.fixed else ("These beams open each fix. The scheme may choose more during it.",)
        super().__init__(replace(plan, notes=(*note, *costs_of(pilots, plan, request.bench))))

    def _start(self) -> Any:
        request = self._request
        bench, array = request.bench, request.bench.rx.array
        facts = ArrayFacts(
            elements=array.elements,
            rf_chains=array.chains,
            connected=array.connected.copy(),
            spacing_wavelengths=bench.rx.aperture.spacing,
            field_of_view_deg=array.field_of_view_deg,
            tx_elements=bench.most_antennas,
            coherence=bench.coherence,
            max_slots=request.experiment.max_slots,
            rng=request.rng(),
            _aperture=bench.rx.aperture,
        )
        return self._code.function_of("array")(facts)

    def _pilots(self, given: Any, slots_so_far: int) -> Pilots:
        request, array = self._request, self._request.bench.rx.array
        if given is None:
            raise request.refuse("gave no weights. It must yield or return W, or (W, F).", InputError)
        is_pair = isinstance(given, tuple) and len(given) == 2 and (given[1] is None or np.ndim(given[0]) > 1)
        w, f = given if is_pair else (given, None)
        keys = {"rf_chains": array.chains} | (dict(given) if isinstance(given, Mapping) else {"W": w, "F": f})
        pilots = pilots_from(f"scheme {self._code}", keys, array.elements, array.chains)
        request.check_size(slots_so_far + pilots.slots)
        return pilots

    def is_exportable(self) -> bool:
        """A generator is, if it yields once and never looks at what it is sent."""
        if self.fixed:
            return True
        with closing(self._start()) as batches:
            next(batches)
            try:
                batches.send(None)
            except Exception as stop:
                return isinstance(stop, StopIteration)
        return False

    def run(self, trials: int) -> Steps:
        if self.fixed:
            return (yield from super().run(trials))
        bench, asked = self._request.bench, self._request.experiment
        batches: Generator[Any, Measurements | None, None] = self._start()
        answer, taken = None, 0
        with closing(batches):
            while True:
                try:
                    given = batches.send(answer)
                except StopIteration:
                    if not taken:
                        raise self._request.refuse("yielded no weights for this fix", InputError) from None
                    return Conclusion()
                plan = plan_of(self._pilots(given, taken), bench)
                slots = plan.slots()
                seen = Observation(slots, (yield slots)).of_user(bench, 0, as_sent=True)
                answer, taken = Measurements.of(seen, asked, t1=plan.t1), taken + len(slots)
