"""Running a user's own scheme and estimator. Nothing of ours is added to what they give."""

import inspect
import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from statistics import median
from typing import Any

import numpy as np

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_drivers.user_code import UserCode
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import Coherence
from phaser_testbed.core.fix import UserEstimate
from phaser_testbed.core.readings import Conclusion
from phaser_testbed.estimation.estimates import error_deg
from phaser_testbed.formats.foreign.pilots import pilots_from
from phaser_testbed.formats.measurements import Measurements
from phaser_testbed.schemes.given import costs_of, plan_of
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, Steps

_KEYS = [each.name for each in fields(UserEstimate)]
_WORKED_OUT = ("flags", "paths", "by_frequency", "room_limited", "aoa_error_deg", "aod_error_deg")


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
                seen = (yield slots).of_user(bench, 0, as_sent=True)
                answer, taken = Measurements.of(seen, asked, t1=plan.t1), taken + len(slots)


def _number(code: UserCode, key: str, value: Any) -> float | None:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if value is not None and (not isinstance(value, Real) or isinstance(value, bool)):
        raise InputError(f"estimator {code} gave {value!r:.60} for {key}. It must be one real number, or None.")
    if value is None or math.isnan(value):
        return None
    low, high = (0, 180) if "std" in key else (-90, 90) if key in ("aoa_deg", "aod_deg") else (-1e3, 1e3)
    if not low <= float(value) <= high:
        raise InputError(f"estimator {code} gave {float(value):g} for {key}. It must be from {low:g} to {high:g}.")
    return round(float(value), 4)


def own_estimate(
    code: UserCode, readings: Measurements, flags: tuple[str, ...] = (), truth: Truth | None = None
) -> UserEstimate:
    """`flags` are the bench's, which hold whatever estimates."""
    answer = code.function_of("readings")(readings)
    if isinstance(answer, UserEstimate):
        answer = vars(answer)
    given = dict(answer) if isinstance(answer, Mapping) else {"aoa_deg": answer}
    for key in given:
        if key not in _KEYS:
            raise InputError(f"estimator {code} gave the key '{key}', which no result has. {suggest(str(key), _KEYS)}")
    numbers: dict[str, Any] = {key: _number(code, key, given[key]) for key in given if key not in _WORKED_OUT}
    theirs = given.get("flags") or ()
    if not isinstance(theirs, Iterable):
        raise InputError(f"estimator {code} gave {theirs!r:.60} for flags. It must be a list of words.")
    words = theirs.split() if isinstance(theirs, str) else ["_".join(str(flag).split()) for flag in theirs]
    return UserEstimate(
        **numbers,
        flags=(*words, *flags),
        aoa_error_deg=error_deg(numbers.get("aoa_deg"), truth.aoa_deg if truth else None),
        aod_error_deg=error_deg(numbers.get("aod_deg"), truth.aod_deg if truth else None),
    )


def median_of(answers: Sequence[UserEstimate]) -> UserEstimate:
    """Return one result from those of a user's estimator at each frequency, with all their flags."""
    if len(answers) == 1:
        return answers[0]
    keys = (key for key in _KEYS if key not in _WORKED_OUT or key.endswith("_error_deg"))
    given = {key: [value for each in answers if (value := getattr(each, key)) is not None] for key in keys}
    medians = {key: round(median(values), 4) for key, values in given.items() if values}
    return UserEstimate(**medians, flags=tuple(dict.fromkeys(flag for each in answers for flag in each.flags)))
