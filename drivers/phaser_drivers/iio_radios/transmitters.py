"""The real transmitters. They are never left on, and start again if something else stops them."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from phaser_drivers.array import ArraySpec
from phaser_drivers.codebook import ADAR1000, SWITCH
from phaser_drivers.driver import Resources, TransmitterSettings, driver
from phaser_drivers.errors import RadioRestarted
from phaser_drivers.iio_radios.beamformer import Beamformer, ElementMap, TransmitGain
from phaser_drivers.iio_radios.claim import Boards, recover
from phaser_drivers.iio_radios.link import Link
from phaser_drivers.iio_radios.phaser import PhaserReceiver
from phaser_drivers.iio_radios.pluto import Pluto
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Receiver, Transmitter, TransmitterInfo
from phaser_drivers.safety import guard, unguard
from phaser_drivers.settings import Frequency, Spacing, Uri

Bias = Annotated[float, Field(ge=-4.8, le=0)]


class GuardedTransmitter:
    """A Pluto, and a gate between it and the antennas."""

    def __init__(self, info: TransmitterInfo, pluto: Pluto, gain_db: float, mirrored: bool) -> None:
        self.info, self._pluto, self._gain_db, self._mirrored = info, pluto, gain_db, mirrored
        self.serial = pluto.details["serial"] or None
        self._waveform: Array | None = None

    def _set_gate(self, is_open: bool) -> None:
        raise NotImplementedError

    def load(self, states: Array) -> None:
        self.info.array.check(states)

    def start(self, waveform: Array) -> None:
        guard(self._silence)
        self._waveform = waveform
        self._pluto.transmit(waveform.conj() if self._mirrored else waveform, self._gain_db)
        self._set_gate(True)

    def confirm(self) -> None:
        """Every write has already been acknowledged."""

    def verify(self) -> None:
        if self._waveform is not None and not self._pluto.sending:
            self.start(self._waveform)
            raise RadioRestarted("an interrupt had muted the transmitter, which is on again")

    def _silence(self) -> None:
        with ExitStack() as both:  # either alone silences it, so try each whatever becomes of the other
            both.callback(self._pluto.mute)
            both.callback(self._set_gate, False)

    def mute(self) -> None:
        if self._waveform is not None:
            try:
                self._silence()
            finally:
                self._waveform = None
                unguard(self._silence)

    def close(self) -> None:
        self.mute()


@driver
class PhaserOutSettings(TransmitterSettings):
    """The Phaser's own Pluto, switched between the antennas on OUT1 and OUT2."""

    driver: Literal["phaser-out"] = "phaser-out"
    frequency_hz: Frequency = 10.25e9
    spacing_m: Spacing = 0.014
    max_gain_db: TransmitGain = -20
    calibration: Path | None = None

    can_be_simulated: ClassVar[bool] = True
    built_into_receiver: ClassVar[bool] = True

    def describe(self, resources: Resources) -> TransmitterInfo:
        return TransmitterInfo(ArraySpec(2, 1, SWITCH, spacing_m=self.spacing_m), self.frequency_hz, "shared")

    def open(self, resources: Resources, receiver: Receiver | None) -> Transmitter:
        assert isinstance(receiver, PhaserReceiver)
        return PhaserOut(self.describe(resources), self.max_gain_db, receiver)


class PhaserOut(GuardedTransmitter):
    """Element 1 is OUT1 and element 2 is OUT2. It sends on the receiver's centre frequency."""

    gated_by_its_receiver = True

    def __init__(self, info: TransmitterInfo, gain_db: float, phaser: PhaserReceiver) -> None:
        super().__init__(info, phaser.pluto, gain_db, mirrored=True)
        self._pins = phaser.pins

    def _set_gate(self, is_open: bool) -> None:
        self._pins.set("VCTRL_2", int(is_open))

    def steer(self, state: Array, feed: Array) -> None:
        self.info.array.check(state[None])
        level = 1 - int(state["enabled"].argmax())
        if level != self._pins.levels["TX_SW"]:
            self._pins.set("TX_SW", level)


@driver
class Adar1000Settings(TransmitterSettings):
    """A transmit array fed by a Pluto of its own, through an upconverter that we do not control."""

    driver: Literal["adar1000"] = "adar1000"
    array_uri: Uri
    sdr_uri: Uri
    element_map: ElementMap
    spacing_m: Spacing
    frequency_hz: Frequency
    if_hz: Annotated[Frequency, Field(ge=325e6, le=3.8e9)] = 1.9e9
    mirrored: bool = True
    max_gain_db: TransmitGain = -20
    phase_sign: Literal[1, -1] = 1
    pa_bias_on_v: Bias | tuple[Bias, ...] | None = None
    pa_bias_off_v: Bias | None = None
    amplifiers: bool | None = None
    calibration: Path | None = None

    stands_alone: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_bias(self) -> Self:
        on_v, off_v = self.pa_bias_on_v, self.pa_bias_off_v
        if on_v is None and off_v is None:
            return self
        if on_v is None or off_v is None or self.amplifiers is False:
            raise ValueError("give both pa_bias_on_v and pa_bias_off_v, or else amplifiers: false")
        if isinstance(on_v, tuple) and len(on_v) != len(self.element_map):
            raise ValueError(f"pa_bias_on_v has {len(on_v)} voltages: give one, or {len(self.element_map)}")
        if off_v > (min(on_v) if isinstance(on_v, tuple) else on_v):
            raise ValueError("pa_bias_off_v pinches the amplifiers off, so it must be below pa_bias_on_v: swap them")
        return self

    def describe(self, resources: Resources) -> TransmitterInfo:
        codebook = replace(ADAR1000, phase_sign=self.phase_sign)
        array = ArraySpec(len(self.element_map), 1, codebook, spacing_m=self.spacing_m, wiring=self.element_map)
        return TransmitterInfo(array, self.frequency_hz)

    def _boards(self, resources: Resources) -> Boards:
        hosts = ("transmit array", self.array_uri), ("transmit Pluto", self.sdr_uri)
        return resources.shared(f"adar1000 {self.array_uri} {self.sdr_uri}", lambda: Boards(*hosts))

    def reserve(self, resources: Resources) -> None:
        self._boards(resources)

    def hazards(self, resources: Resources) -> Iterator[str]:
        if self.pa_bias_on_v is None and self.amplifiers is not False:
            link = Link("transmit array", self.array_uri)
            if Beamformer(link, self.describe(resources).array, "tx").bias_is_at_reset():
                yield (
                    f"The amplifier bias of {link.name} is at its reset value, 0 V, which can destroy external "
                    "amplifiers. Give pa_bias_on_v and pa_bias_off_v in its bench file, or amplifiers: false."
                )

    def open(self, resources: Resources, receiver: Receiver | None) -> Transmitter:
        array = TransmitArray(self, self.describe(resources), self._boards(resources))
        resources.callback(array.close)
        array.bring_up()
        return array


class TransmitArray(GuardedTransmitter):
    def __init__(self, settings: Adar1000Settings, info: TransmitterInfo, boards: Boards) -> None:
        pluto = Pluto(boards.claim, settings.if_hz, tx_channel=0)
        super().__init__(info, pluto, settings.max_gain_db, settings.mirrored)
        self._settings, self._boards = settings, boards
        self._beamformer = Beamformer(boards.chips, info.array, "tx")

    def bring_up(self) -> None:
        """The array goes off first, because a Pluto that is initialised sends at -10 dB."""
        self._beamformer.bring_up()
        on_v, off_v = self._settings.pa_bias_on_v, self._settings.pa_bias_off_v
        if on_v is not None and off_v is not None:
            self._beamformer.set_bias(on_v if isinstance(on_v, tuple) else [on_v] * self.info.array.elements, off_v)
        self._pluto.bring_up()
        if self._waveform is not None:
            self.start(self._waveform)

    def _set_gate(self, is_open: bool) -> None:
        self._beamformer.set_mode("tx" if is_open else "disabled")

    def steer(self, state: Array, feed: Array) -> None:
        """One chain has nothing to weigh against, so the feed is always 1."""
        self.info.array.check(state[None])
        self._beamformer.apply(state)

    def verify(self) -> None:
        recover(self._boards.changes() + self._beamformer.changes(), self._silence, self.bring_up)
        super().verify()

    def close(self) -> None:
        try:
            self.mute()
        finally:
            self._pluto.close()
