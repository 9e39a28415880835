"""What a driver declares: its keys in a bench file, its abilities, and how to describe and open its radio.

docs/architecture.md says how to add one.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self, TypeVar

from pydantic import Field, model_validator

from phaser_drivers.radio import Receiver, ReceiverInfo, Simulation, Transmitter, TransmitterInfo
from phaser_drivers.registry import Registry
from phaser_drivers.settings import Angle, Frequency, Settings

MAX_FREQUENCIES = 16


class _Closable(Protocol):
    def close(self) -> None: ...


Shared = TypeVar("Shared", bound=_Closable)


class Resources(ExitStack):
    """What the radios of one bench share, such as the line to a node. Leaving the `with` closes them all."""

    def __init__(self) -> None:
        super().__init__()
        self._made: dict[str, Any] = {}

    def shared(self, key: str, make: Callable[[], Shared]) -> Shared:
        if key not in self._made:
            self._made[key] = self.enter_context(closing(make()))
        return self._made[key]


@dataclass(frozen=True)
class Finding:
    """One line of the doctor's report."""

    check: str
    status: Literal["ok", "warning", "failed"]
    detail: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"\n{'':<23}".join([f"{self.status:<8}{self.check:<15}{self.detail}", *self.remedy.splitlines()])

    @classmethod
    def of_failure(cls, check: str, message: object) -> Self:
        """The first sentence of an error says what is wrong, and the rest what to do."""
        detail, _, remedy = str(message).partition(". ")
        return cls(check, "failed", detail, remedy)

    @classmethod
    def of_warning(cls, check: str, message: object) -> Self:
        return replace(cls.of_failure(check, message), status="warning")


class RadioSettings(Settings):
    """A subclass fixes `driver` to its own name, as `Literal["name"] = "name"`."""

    driver: str

    runs: ClassVar[bool] = True
    """False for a board that is only described, to be planned for and exported."""

    def reserve(self, resources: Resources) -> None:
        """Take hold of the radio, or raise if it is busy. No radio of a bench is opened until all are reserved."""


class TransmitterSettings(RadioSettings):
    true_aoa_deg: Angle | None = None
    true_aod_deg: Angle | None = None
    """Where it stands, as the user says. Only the report of errors may look."""
    frequencies_hz: Annotated[tuple[Frequency, ...], Field(max_length=MAX_FREQUENCIES)] = ()
    """In place of one frequency: those that each fix is taken at."""

    real: ClassVar[bool] = True
    """Whether it can be opened beside a real receiver."""
    can_be_simulated: ClassVar[bool] = False
    """Whether the simulator can stand in for it."""
    built_into_receiver: ClassVar[bool] = False
    stands_alone: ClassVar[bool] = False
    """Whether a bench may have it and no receiver, for a node to serve."""

    @model_validator(mode="after")
    def _check_frequencies(self) -> Self:
        if self.frequencies_hz and "frequency_hz" in self.model_fields_set:
            raise ValueError("give frequency_hz or frequencies_hz, not both")
        if len(set(self.frequencies_hz)) < len(self.frequencies_hz):
            raise ValueError("frequencies_hz lists a frequency twice")
        return self

    def describe(self, resources: Resources) -> TransmitterInfo:
        """Return what the radio is, without touching it."""
        raise NotImplementedError

    def hazards(self, resources: Resources) -> Iterator[str]:
        """Yield what could do harm once it transmits, changing nothing. The doctor fails on any, and a run warns."""
        yield from ()

    def open(self, resources: Resources, receiver: Receiver | None) -> Transmitter:
        """Return the radio, silent."""
        raise NotImplementedError


class ReceiverSettings(RadioSettings):
    calibration: Path | None = None
    calibrations: tuple[Path, ...] = ()
    """Further ones, made at other frequencies."""
    response: Path | None = None

    simulated: ClassVar[bool] = False
    """Whether the simulator stands in for it, and for every transmitter of its bench."""
    has_transmitter: ClassVar[bool] = False
    """Whether a transmitter can be built into it."""

    @classmethod
    def complete(cls, bench: dict[str, Any]) -> dict[str, Any]:
        """Return a bench's keys, as they were typed, with the defaults that go with this receiver."""
        return {"transmitters": [{"driver": "external", "frequency_hz": "search"}]} | bench

    def describe(self, resources: Resources) -> ReceiverInfo:
        """Return what the radio is, without touching it."""
        raise NotImplementedError

    def open(self, resources: Resources) -> Receiver:
        raise NotImplementedError

    def summary(self) -> str:
        """Return what kind of bench this makes, in a few words."""
        return "simulated" if self.simulated else f"driver {self.driver}"

    def simulation(self, resources: Resources) -> Simulation | None:
        """Return the handle on a simulation that lies behind this radio, if one does."""
        return None

    def warnings(self, resources: Resources, transmitters: Sequence[TransmitterSettings]) -> Iterator[str]:
        """Yield what a user should know about a bench with these transmitters."""
        yield from ()

    def inspect(self) -> Iterator[Finding]:
        """Yield the doctor's checks that need no source, and change nothing."""
        yield from ()

    def dump(self) -> dict[str, Any]:
        """Return the radio's state for `doctor --bundle`, as JSON values, changing nothing."""
        return {}


RECEIVERS: Registry[type[ReceiverSettings]] = Registry("receiver driver")
TRANSMITTERS: Registry[type[TransmitterSettings]] = Registry("transmitter driver")

Driver = TypeVar("Driver", bound=type[ReceiverSettings] | type[TransmitterSettings])


def driver(settings: Driver) -> Driver:
    """Register a driver's settings, under the name that their `driver` key has."""
    registry: Registry[Any] = RECEIVERS if issubclass(settings, ReceiverSettings) else TRANSMITTERS
    registry.add(settings.model_fields["driver"].default, settings)
    return settings
