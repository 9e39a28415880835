"""Driver `phaser`: the receive array of the ADI Phaser (CN0566)."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from phaser_drivers.array import PHASER_ARRAY
from phaser_drivers.codebook import ADAR1000
from phaser_drivers.driver import Finding, ReceiverSettings, Resources, driver
from phaser_drivers.errors import HardwareError, InputError, RadioRestarted
from phaser_drivers.iio_radios.beamformer import Beamformer, ElementMap
from phaser_drivers.iio_radios.claim import Boards, recover
from phaser_drivers.iio_radios.inspection import dump_server, inspect_phaser
from phaser_drivers.iio_radios.link import Link, control_lines
from phaser_drivers.iio_radios.pluto import ONE_CHANNEL_REMEDY, Pluto, has_two_channels
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import MAX_SAMPLES, MIN_SAMPLES, Flush, Receiver, ReceiverInfo, Tuning
from phaser_drivers.settings import Frequency, Spacing, Uri

_LO_RANGE_HZ = (10.5e9, 12.7e9)
_LO_DIVIDER = 4  # the ADF4159 sees a quarter of the LO
_RETUNE_S = 0.005
# The transmit LO goes off first. Then: on-board LO, no automatic toggling, and the ADAR1000s' pins idle.
_PINS = {
    "VCTRL_2": 0, "VCTRL_1": 1, "DIV_MR": 0, "DIV_S0": 0, "DIV_S1": 0, "DIV_S2": 0, "RX_LOAD": 0, "TR": 0,
    "TX_SW": 0, "BURST": 0,
}  # fmt: skip
_WATCHED_PINS = ("VCTRL_1", "VCTRL_2")


@driver
class PhaserSettings(ReceiverSettings):
    driver: Literal["phaser"] = "phaser"
    phaser_uri: Uri
    sdr_uri: Uri
    if_hz: Annotated[Frequency, Field(ge=325e6, le=2.5e9)] = 1.9e9
    gain_db: Annotated[int, Field(ge=-3, le=60)] | None = None
    samples: Annotated[int, Field(ge=MIN_SAMPLES, le=MAX_SAMPLES, multiple_of=8)] = 1024
    flush: Flush | None = None
    settle_s: Annotated[float, Field(ge=0, le=1)] = 0
    beam_ram: bool = False
    element_map: Annotated[ElementMap, Field(min_length=8, max_length=8)] = PHASER_ARRAY.wiring
    swap_channels: bool = False
    phase_sign: Literal[1, -1] = 1
    angle_sign: Literal[1, -1] = 1
    spacing_m: Spacing = 0.014

    has_transmitter: ClassVar[bool] = True

    def describe(self, resources: Resources) -> ReceiverInfo:
        array = replace(
            PHASER_ARRAY,
            codebook=replace(ADAR1000, phase_sign=self.phase_sign),
            wiring=self.element_map,
            spacing_m=self.spacing_m,
            angle_sign=self.angle_sign,
        )
        return ReceiverInfo(
            array,
            self.samples,
            band_hz=(max(_LO_RANGE_HZ[0] - self.if_hz, 9e9), min(_LO_RANGE_HZ[1] - self.if_hz, 11e9)),
            if_hz=self.if_hz,
            gain_db=self.gain_db,
            flush=self.flush,
            stores_beams=self.beam_ram,
        )

    def _boards(self, resources: Resources) -> Boards:
        hosts = ("Phaser's Raspberry Pi", self.phaser_uri), ("Pluto", self.sdr_uri)
        return resources.shared(f"phaser {self.sdr_uri}", lambda: Boards(*hosts))

    def reserve(self, resources: Resources) -> None:
        self._boards(resources)

    def open(self, resources: Resources) -> Receiver:
        receiver = PhaserReceiver(self, self.describe(resources), self._boards(resources))
        resources.callback(receiver.close)
        receiver.bring_up()
        return receiver

    def summary(self) -> str:
        return f"the Phaser at {self.phaser_uri}"

    def inspect(self) -> Iterator[Finding]:
        return inspect_phaser(self.phaser_uri, self.sdr_uri)

    def dump(self) -> dict[str, Any]:
        return {"pi": dump_server("Raspberry Pi", self.phaser_uri), "pluto": dump_server("Pluto", self.sdr_uri)}


class Pins:
    """The Pi's control lines. pyadi-iio's own class keeps them where a second board would overwrite them."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.levels: dict[str, int] = {}
        with link.doing("reading the control lines"):
            self._outputs = control_lines(link)  # the attributes below do not keep their channels alive
            self._raw = {label: pin.attrs["raw"] for label, pin in self._outputs.items()}

    def set(self, label: str, level: int) -> None:
        with self._link.doing(f"setting {label}"):
            self._raw[label].value = str(level)
            if label in _WATCHED_PINS:
                self._link.note(f"pin {label}", self._raw[label])
        self.levels[label] = level


class PhaserReceiver:
    def __init__(self, settings: PhaserSettings, info: ReceiverInfo, boards: Boards) -> None:
        self._settings, self._boards, self._pi = settings, boards, boards.chips
        sdr = boards.claim.link
        with self._pi.doing("starting up"):
            self._pll = self._pi.device("adf4159").find_channel("altvoltage0", True)
        self.pins, self.pluto = Pins(self._pi), Pluto(boards.claim, settings.if_hz, tx_channel=1)
        if not has_two_channels(sdr):
            raise HardwareError(f"{sdr.name} is in one-channel mode, and the Phaser needs two. {ONE_CHANNEL_REMEDY}")
        self._beamformer = Beamformer(self._pi, info.array, "rx")
        self._tuning: Tuning | None = None
        self._if_hz = settings.if_hz
        self._loaded: Array | None = None
        kernel = self._pi.context.attrs.get("local,kernel", "")
        self.info = replace(info, details={"radio": "Phaser", "pi_kernel": kernel, **self.pluto.details})

    def bring_up(self) -> None:
        """Write the whole state of both boards, with the tuning and the stored beams if there are any yet."""
        with self._pi.doing("starting up"):
            for label, level in _PINS.items():
                self.pins.set(label, level)
            self._pll.attrs["ramp_mode"].value = "disabled"
            self._pi.note("the LO's sweep", self._pll.attrs["ramp_mode"])
        self.pluto.bring_up()
        self.pluto.prepare_to_receive(self._settings.samples)
        self._beamformer.bring_up()
        self._tune_again()
        if self._loaded is not None:
            self._beamformer.store(self._loaded)

    def verify(self) -> None:
        changes = self._boards.changes() + self._beamformer.changes()
        recover(changes, self.pluto.mute, self.bring_up)

    def tune(self, tuning: Tuning) -> None:
        self.info.check(tuning)
        before, self._tuning = self._tuning, None
        if before is None or tuning.center_hz != before.center_hz:
            if was_sending := self.pins.levels["VCTRL_2"]:  # the transmitter would sweep with the LO
                self.pins.set("VCTRL_2", 0)
            with self._pi.doing("tuning the LO"):
                lo_hz = tuning.center_hz + self._if_hz
                self._pll.attrs["frequency"].value = str(round(lo_hz / _LO_DIVIDER))
                self._pll.attrs["powerdown"].value = "0"
                self._pi.note("the LO", self._pll.attrs["frequency"])
            time.sleep(_RETUNE_S)
            if was_sending and self.pluto.sending:  # an interrupt may have muted it meanwhile
                self.pins.set("VCTRL_2", 1)
        if before is None or tuning.gain_db != before.gain_db:
            self.pluto.set_gain(tuning.gain_db)
        self._tuning = tuning

    def set_if(self, if_hz: float) -> None:
        self._if_hz = if_hz
        self.pluto.set_receive_lo(if_hz)
        self._tune_again()

    def _tune_again(self) -> None:
        tuning, self._tuning = self._tuning, None
        if tuning is not None:
            self.tune(tuning)

    def load(self, states: Array) -> None:
        self.info.array.check(states)
        if self._settings.beam_ram:
            self._beamformer.store(states)
            self._loaded = states

    def capture(self, states: Array) -> Array:
        self.info.array.check(states)
        if self._tuning is None:
            raise InputError("tune the receiver before the first capture")
        captures = np.empty((len(states), 2, self.info.samples), np.complex64)
        for capture, state in zip(captures, states, strict=True):
            self._beamformer.apply(state)
            if self._settings.settle_s:
                time.sleep(self._settings.settle_s)
            capture[:] = self._envelope(self._tuning.flush)
        return captures

    def capture_switched_off(self) -> Array:
        self._beamformer.switch_off_unlatched()
        return self._envelope("rebuild")[None]

    @property
    def unreadable_settings(self) -> list[str]:
        return self._beamformer.unreadable

    def _envelope(self, flush: Flush) -> Array:
        """The LO is above the signal, which mirrors the spectrum, and elements 1 to 4 arrive on RX2."""
        baseband = self._receive(flush)
        return (baseband if self._settings.swap_channels else baseband[::-1]).conj()

    def _receive(self, flush: Flush) -> Array:
        try:
            return self.pluto.receive(flush)
        except HardwareError as failure:
            if self.pluto.link.silent:  # asking it more would only wait as long again
                raise
            try:
                self.verify()  # a radar script that starts the TDD engine stops our captures
            except RadioRestarted:
                raise
            except HardwareError:
                pass
            raise failure

    def close(self) -> None:
        self._tuning = None
        self.pluto.close()
