"""The keys of a bench file: the receiver, the transmitters and, in simulation, the scene."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, Union

from pydantic import AfterValidator, Discriminator, Field, PrivateAttr, Tag, model_validator

from phaser_drivers.driver import RECEIVERS, TRANSMITTERS, RadioSettings, ReceiverSettings, TransmitterSettings
from phaser_drivers.errors import suggest
from phaser_drivers.registry import Registry, import_all
from phaser_drivers.settings import Settings, word_of
from phaser_sim.settings import SceneSettings, SimReceiverSettings
from phaser_testbed.core.aperture import Assumption
from phaser_testbed.core.bench import Coherence

MAX_USERS = 16
PRESETS = ("phaser", "paper")

import_all("phaser_drivers")

_SIMULATOR = SimReceiverSettings.model_fields["driver"].default


_OWN = "own"


def _driver(entry: object) -> str:
    is_own = isinstance(entry, RadioSettings) and type(entry) not in (*RECEIVERS.values(), *TRANSMITTERS.values())
    return _OWN if is_own else word_of(entry, "driver")


def _of_kind(base: type[RadioSettings], entry: object) -> object:
    if not isinstance(entry, base):
        raise ValueError(f"a driver of your own is a subclass of {base.__name__}, named as FILE.py:CLASS")
    return entry


def _any_of(drivers: Registry[Any], base: Any) -> Any:
    """Return the type of an entry whose `driver` key chooses among those settings, or the user's own, ready made."""
    ours = (Annotated[settings, Tag(name)] for name, settings in drivers.items())
    choices = (*ours, Annotated[Any, AfterValidator(partial(_of_kind, base)), Tag(_OWN)])
    return Annotated[Union[choices], Discriminator(_driver)]  # noqa: UP007


if TYPE_CHECKING:
    AnyReceiver = ReceiverSettings
    AnyTransmitter = TransmitterSettings
else:
    AnyReceiver, AnyTransmitter = _any_of(RECEIVERS, ReceiverSettings), _any_of(TRANSMITTERS, TransmitterSettings)


def unknown_driver(section: str, entry: object) -> str:
    """Return what to say about an entry whose driver is missing or misspelt."""
    known = sorted(RECEIVERS if section == "receiver" else TRANSMITTERS)
    if not _driver(entry):
        return f"needs a driver key. Choose from: {', '.join(known)}."
    return f"has no driver '{_driver(entry)}'. {suggest(_driver(entry), known)}"


def _kind_of(entry: object, drivers: Registry[Any], base: Any) -> Any:
    return type(entry) if isinstance(entry, base) else drivers.get(_driver(entry), base)


def _needs_no_receiver(transmitters: object) -> bool:
    entries = transmitters if isinstance(transmitters, list | tuple) else ()
    return any(_kind_of(entry, TRANSMITTERS, TransmitterSettings).stands_alone for entry in entries)


class Bench(Settings):
    """The keys of a bench file; docs/bench.md describes each. With none, it is a simulated Phaser."""

    format_version: Literal[1] = 1
    receiver: AnyReceiver | None = None
    transmitters: Annotated[tuple[AnyTransmitter, ...], Field(min_length=1, max_length=MAX_USERS)]
    coherence: Coherence | None = None
    assume: Assumption | None = None
    scene: SceneSettings = SceneSettings()

    _name: str = PrivateAttr("default")

    @property
    def name(self) -> str:
        """Return the file or the preset as the user gave it, `default`, or `dictionary`."""
        return self._name

    def named(self, name: str) -> Self:
        copy = self.model_copy()
        copy._name = name
        return copy

    def seeded(self, seed: int | None) -> Self:
        if seed is None or not self.simulated:
            return self
        return self.model_copy(update={"scene": self.scene.model_copy(update={"seed": seed})})

    @property
    def simulated(self) -> bool:
        return self.receiver is not None and self.receiver.simulated

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        """Return the frequencies of each fix, or none if the transmitters list none."""
        return self.transmitters[0].frequencies_hz

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if given.get("receiver") is None and not _needs_no_receiver(given.get("transmitters")):
            given = given | {"receiver": {"driver": _SIMULATOR}}
        return _kind_of(given.get("receiver"), RECEIVERS, ReceiverSettings).complete(given)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.simulated and not all(entry.real for entry in self.transmitters):
            raise ValueError("a simulated transmitter needs a simulated receiver in the same bench")
        if self.simulated and not all(entry.can_be_simulated for entry in self.transmitters):
            raise ValueError("a simulated receiver cannot hear a real or remote transmitter: use driver: sim")
        built_in = [entry.driver for entry in self.transmitters if entry.built_into_receiver]
        if len(built_in) > (1 if self.receiver and self.receiver.has_transmitter else 0):
            raise ValueError(
                f"{built_in[0]} is the receiver's own transmitter: name it once, in the bench that has the Phaser"
            )
        if any(entry.frequencies_hz != self.frequencies_hz for entry in self.transmitters):
            raise ValueError("the receiver's LO moves every transmitter, so all must list the same frequencies_hz")
        if not self.simulated and self.scene != SceneSettings():
            raise ValueError("scene describes a simulation, and this bench's receiver is not simulated: remove it")
        if len(self.scene.sources) > len(self.transmitters):
            raise ValueError(
                f"scene has {len(self.scene.sources)} sources but there are {len(self.transmitters)} transmitter(s): "
                "list one for each"
            )
        return self

    @classmethod
    def preset(cls, name: str = "phaser") -> Self:
        return cls.model_validate({"receiver": {"driver": _SIMULATOR, "preset": name}})
