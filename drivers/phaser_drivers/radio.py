"""The interface that real, simulated and remote radios share.

Samples are the RF envelope around `center_hz`, with chains in element order and full scale at 1.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from phaser_drivers.array import ArraySpec
from phaser_drivers.errors import InputError, RadioRestarted
from phaser_drivers.ndarray import Array

MIN_SAMPLES = 512
MAX_SAMPLES = 2**16
SAMPLE_RATE_HZ = 30e6
NOMINAL_FREQUENCY_HZ = 10.25e9  # the middle of the Phaser's band

Flush = Literal["none", "discard-1", "discard-2", "discard-3", "rebuild"]
"""How a receiver gets rid of samples that predate a beam change, cheapest first."""


@dataclass(frozen=True)
class Tuning:
    center_hz: float
    gain_db: float
    flush: Flush = "rebuild"


@dataclass(frozen=True)
class ReceiverInfo:
    array: ArraySpec
    samples: int = 1024
    sample_rate_hz: float = SAMPLE_RATE_HZ
    band_hz: tuple[float, float] = (1e8, 1e12)
    gain_range_db: tuple[float, float] = (-3.0, 60.0)
    adc_bits: int | None = 12
    """None for samples that neither round nor clip."""
    triggered: bool = False
    """Whether every capture starts with the pilot of a transmitter that shares its clock."""
    if_hz: float | None = None
    model_error: float | None = None
    """RMS relative error of the elements of an array that needs no calibration, else None."""
    gain_db: float | None = None
    """A gain that the bench fixes. None asks for ranging."""
    flush: Flush | None = None
    """A remedy that the bench fixes. None asks for a measurement."""
    stores_beams: bool = False
    """Whether `load` puts beams in the hardware's own memory, which then needs checking."""
    details: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not MIN_SAMPLES <= self.samples <= MAX_SAMPLES or not self.sample_rate_hz > 0:
            raise InputError(f"a capture has {MIN_SAMPLES} to {MAX_SAMPLES} samples, at a positive rate")

    @property
    def simulated(self) -> bool:
        """It is read from `details`, which nodes and recordings of every release carry."""
        return self.details.get("radio", "").startswith("simulated")

    @property
    def emulated(self) -> bool:
        return "emulated" in self.details.values()

    @property
    def kind(self) -> Literal["simulated", "emulated", "real"]:
        if self.simulated:
            return "simulated"
        return "emulated" if self.emulated else "real"

    def check(self, tuning: Tuning) -> None:
        """Refuse a tuning that the receiver cannot reach."""
        (low, high), (least, most) = self.band_hz, self.gain_range_db
        if not low <= tuning.center_hz <= high:
            raise InputError(
                f"the receiver tunes from {low / 1e9:g} to {high / 1e9:g} GHz, not to "
                f"{tuning.center_hz / 1e9:g} GHz. Check frequency_hz, or change if_hz."
            )
        if not least <= tuning.gain_db <= most:
            raise InputError(f"receive gain is {least:g} to {most:g} dB, not {tuning.gain_db:g} dB")


@dataclass(frozen=True)
class TransmitterInfo:
    array: ArraySpec
    frequency_hz: float | None
    """None for a source that must be searched for."""
    clock: Literal["free", "shared"] = "free"
    """A transmitter that shares the receiver's clocks also sends on the receiver's centre frequency."""
    controlled: bool = True
    model_error: float | None = None
    bandwidth_hz: float | None = None
    """The width of a source that we do not control, if it is modulated."""


@dataclass(frozen=True)
class Truth:
    """Where a user really is, as far as that is known. Only the report of errors may look."""

    aoa_deg: float | None
    aod_deg: float | None


class Receiver(Protocol):
    """A subclass may leave out `load`, `verify` and `close`."""

    info: ReceiverInfo

    def tune(self, tuning: Tuning) -> None: ...

    def load(self, states: Array) -> None:
        """Announce the beam states that will be used again and again. Others stay allowed."""

    def capture(self, states: Array) -> Array:
        """Apply each state in turn, and return (states, chains, samples) taken after it took effect."""

    def verify(self) -> None:
        """If another program has changed the radio, put it back as it was and raise `RadioRestarted`."""

    def close(self) -> None: ...


@runtime_checkable
class HasIntermediateFrequency(Protocol):
    """A receiver that can try another IF."""

    def set_if(self, if_hz: float) -> None:
        """Move the IF, and keep the centre frequency."""


@runtime_checkable
class HasLatches(Protocol):
    """A receiver whose chips' habits the doctor's bundle can probe."""

    @property
    def unreadable_settings(self) -> list[str]:
        """Return the settings of an element that do not read back as they were written."""

    def capture_switched_off(self) -> Array:
        """Switch every element off, latch nothing, and return one capture."""


@runtime_checkable
class IsGatedByItsReceiver(Protocol):
    """A transmitter that its receiver silences while their LO moves. Any other is muted, and started again."""

    gated_by_its_receiver: bool


class Transmitter(Protocol):
    """A subclass may leave out `load`, `confirm` and `verify`."""

    info: TransmitterInfo
    serial: str | None = None
    """What tells its board from others, where that is known."""

    def load(self, states: Array) -> None:
        """Announce the beam states that will be used again and again. Others stay allowed."""

    def start(self, waveform: Array) -> None:
        """Send the waveform cyclically until muted. Its RMS amplitude is 1."""

    def steer(self, state: Array, feed: Array) -> None:
        """Ask for a beam state, and a digital weight for each chain. `confirm` waits for them."""

    def confirm(self) -> None: ...

    def verify(self) -> None:
        """If something else has changed or muted the radio, put it back as it was and raise `RadioRestarted`."""

    def mute(self) -> None: ...

    def close(self) -> None:
        """Mute, and let go of the hardware."""
        self.mute()


class Simulation(Protocol):
    """The handle on a simulated world. Real benches have none."""

    def advance(self) -> list[Truth]:
        """Move the world on to the next fix, and say where each user is."""

    def place(self, aoa_deg: float) -> None:
        """Hold the first user at an arrival angle."""

    def turn(self, user: int, aod_deg: float) -> None:
        """Hold a user at a departure angle."""

    def channels(self) -> list[Array]:
        """Return each user's H now, in the units of readings at 0 dB of receive gain. Empty if that is out of reach."""


class Description(NamedTuple):
    """What the radios of one bench are."""

    receiver: ReceiverInfo
    transmitters: tuple[TransmitterInfo, ...]


@dataclass
class Radios:
    """The open radios of one bench."""

    receiver: Receiver | None
    transmitters: list[Transmitter]
    simulation: Simulation | None = None
    hazards: tuple[str, ...] = ()

    def verify(self) -> None:
        """Verify every radio, the receiver first, and raise for the first that needed putting back."""
        restarts = []
        for radio in filter(None, [self.receiver, *self.transmitters]):
            try:
                radio.verify()
            except RadioRestarted as restart:
                restarts.append(restart)
        if restarts:
            raise restarts[0]

    def close(self) -> None:
        """Close every radio, transmitters first, even when some of them fail."""
        with ExitStack() as stack:
            for radio in filter(None, [self.receiver, *self.transmitters]):
                stack.callback(radio.close)
