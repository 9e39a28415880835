"""What a scheme is given, and what it offers."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.registry import Registry
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Pilots
from phaser_testbed.core.bench import MAX_SLOTS, BenchModel
from phaser_testbed.core.readings import Conclusion, Readings
from phaser_testbed.core.slots import Plan, Slots
from phaser_testbed.estimation.estimates import DEFAULT_ESTIMATOR, Sines
from phaser_testbed.estimation.registry import find_estimator

_MAX_WEIGHTS = 2**24  # slots x shifters

Options = TypeVar("Options", bound=Experiment)
Steps = Generator[Slots, Readings, Conclusion]
Known = Sequence[Sines]
"""Where an earlier frequency of this fix found each user. It is empty if none did."""


def slot_limit(bench: BenchModel) -> int:
    return min(MAX_SLOTS, _MAX_WEIGHTS // (bench.rx.array.shifters + sum(user.array.shifters for user in bench.users)))


class Impossible(InputError):
    """A scheme that is rightly asked for, but that this bench or this budget cannot run. A study skips the point."""


class DesignFiles(Protocol):
    """The files and the terminal, as far as a design needs them. Schemes do no I/O of their own."""

    def cached(self, key: str, design: Callable[[], Array]) -> Array:
        """Return the array stored under the key, designing and storing it if there is none."""

    def counting(self, what: str, total: int) -> Iterable[int]:
        """Count as `range` does, and show the progress."""

    def plan_of_table(self, path: Path, bench: BenchModel) -> Plan: ...

    def pilots(self, given: Path | Mapping[str, Any], bench: BenchModel) -> Pilots: ...


@dataclass(frozen=True)
class DesignRequest:
    """Everything that a design may depend on."""

    bench: BenchModel
    experiment: Experiment
    files: DesignFiles

    @cached_property
    def as_stated(self) -> BenchModel:
        """Return the bench at its stated frequency. Fixed beams are designed for that, so every run has the same ones.

        What is worked out during a fix uses `bench`, which has the frequency found.
        """
        return self.bench.at(self.bench.stated_frequency_hz)

    def options(self, kind: type[Options]) -> Options:
        """Return the experiment with the keys that a scheme has declared for itself."""
        return kind.model_validate({key: value for key, value in self.experiment if key in kind.model_fields})

    def back_projects(self) -> bool:
        """Return whether the estimator that was asked for works on W^H R F^H."""
        return find_estimator(self.experiment.estimator or DEFAULT_ESTIMATOR).back_projects

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.experiment.seed, *purpose])

    def refuse(self, reason: str, kind: type[InputError] = Impossible) -> InputError:
        """Give `InputError` for a mistake that no bench or budget would mend."""
        return kind(f"scheme '{self.experiment.scheme}' {reason}")

    def budget(self, default: int) -> int:
        """Return the slots for each user: t1 x t2 where the experiment gives those, else max_slots."""
        asked = self.experiment
        slots = (asked.t1 or 1) * (asked.t2 or 1) if asked.t1 or asked.t2 else asked.max_slots or default
        self.check_size(slots)
        return slots

    def shape(self) -> tuple[int, int]:
        """Return T1 and T2."""
        asked, rx, antennas = self.experiment, self.bench.rx.array, self.bench.most_antennas
        t1, t2 = asked.t1, asked.t2
        if asked.max_slots and not (t1 and t2):
            t1 = t1 or (max(1, asked.max_slots // t2) if t2 else antennas if antennas <= 2 else isqrt(asked.max_slots))
            t1 = min(t1, antennas)
            t2 = t2 or max(1, asked.max_slots // t1)
            if t1 * t2 != asked.max_slots:
                raise self.refuse(f"cannot split {asked.max_slots} slots a user into t1 x t2; {t1} x {t2} is nearest")
        t1, t2 = t1 or min(4, antennas), t2 or min(4, rx.elements // rx.chains)
        if t1 > antennas:
            raise self.refuse(f"cannot use t1 = {t1} with {antennas} transmit element(s): lower t1")
        self.check_size(t1 * t2)
        return t1, t2

    def check_size(self, slots: int) -> None:
        allowed = self.experiment.max_slots
        if allowed and slots > allowed:
            raise self.refuse(f"needs {slots} slots a user here, but max_slots is {allowed}")
        if slots > (limit := slot_limit(self.bench)):
            raise self.refuse(f"would take {slots} slots a user; the limit on this bench is {limit}")

    def check_orthogonal(self, t2: int) -> None:
        rx = self.bench.rx.array
        if t2 * rx.chains > rx.elements:
            raise self.refuse(
                f"needs t2 x RF chains <= elements, so t2 is at most {rx.elements // rx.chains} here, "
                f"not {t2}. For more slots use scheme: optimized."
            )


class Scheme:
    """A scheme whose slots are all in its plan. Others override `run`."""

    fixed = True
    """Whether the plan lists every slot."""
    exportable = True
    """Whether the plan holds every beam that a run can use."""
    concludes = False
    """Whether it finds an angle by itself, and gives that in its conclusion."""
    one_at_a_time = False
    """Whether trials must be run singly, because their lengths differ or one leads to the next."""
    warnings: tuple[str, ...] = ()

    def __init__(self, plan: Plan, estimator: str = DEFAULT_ESTIMATOR) -> None:
        self.plan, self.estimator = plan, estimator
        self.opening = plan.slots()

    def is_exportable(self) -> bool:
        return self.exportable

    def run(self, trials: int) -> Steps:
        yield self.opening
        return Conclusion()

    def run_knowing(self, trials: int, known: Known) -> Steps:
        """Run at a further frequency of a fix. Most schemes start afresh."""
        return self.run(trials)


Build = TypeVar("Build", bound=Callable[[DesignRequest], Scheme])


@dataclass(frozen=True)
class SchemeKind:
    """What a scheme declares about itself. docs/architecture.md says how to add one."""

    build: Callable[[DesignRequest], Scheme]
    about: str = "A scheme of your own."
    """A line for the live page."""
    options: type[Experiment] | None = None
    """A subclass that adds the scheme's own keys to experiments."""
    spellings: tuple[str, ...] = ()
    tracks: bool = False
    stops_at_target: bool = False
    runs_unaided: bool = True
    """Whether its name is enough to run it."""
    may_be_ambiguous: bool = False
    """Whether beams that confuse directions bring a warning, where others would be refused."""


SCHEMES: Registry[SchemeKind] = Registry("scheme")


def scheme(name: str, **declared: Any) -> Callable[[Build], Build]:
    """Register a function or a class that builds a scheme. The keywords are the fields of `SchemeKind`."""

    def register(build: Build) -> Build:
        SCHEMES.add(name, SchemeKind(build, **declared))
        return build

    return register
