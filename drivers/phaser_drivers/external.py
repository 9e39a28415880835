"""A free-running source that we do not control, such as the HB100."""

from typing import ClassVar, Literal

from phaser_drivers.array import SINGLE_ANTENNA
from phaser_drivers.driver import Resources, TransmitterSettings, driver
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Receiver, Transmitter, TransmitterInfo
from phaser_drivers.settings import Bandwidth, Frequency


@driver
class ExternalSettings(TransmitterSettings):
    driver: Literal["external"] = "external"
    frequency_hz: Frequency | Literal["search"] = "search"
    bandwidth_hz: Bandwidth | None = None

    can_be_simulated: ClassVar[bool] = True

    @property
    def info(self) -> TransmitterInfo:
        frequency_hz = None if self.frequency_hz == "search" else self.frequency_hz
        return TransmitterInfo(
            SINGLE_ANTENNA, frequency_hz, controlled=False, model_error=0.0, bandwidth_hz=self.bandwidth_hz
        )

    def describe(self, resources: Resources) -> TransmitterInfo:
        return self.info

    def open(self, resources: Resources, receiver: Receiver | None) -> Transmitter:
        return ExternalSource(self.info)


class ExternalSource:
    """It has one antenna and no connection to us, so every request is met by doing nothing."""

    serial: str | None = None

    def __init__(self, info: TransmitterInfo) -> None:
        self.info = info

    def load(self, states: Array) -> None: ...

    def start(self, waveform: Array) -> None: ...

    def steer(self, state: Array, feed: Array) -> None: ...

    def confirm(self) -> None: ...

    def verify(self) -> None: ...

    def mute(self) -> None: ...

    def close(self) -> None: ...
