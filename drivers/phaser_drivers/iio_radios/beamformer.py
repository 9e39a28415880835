"""The ADAR1000 chips of one array, in one direction: whole beam states in, the fewest writes out."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from phaser_drivers.adar1000 import PHASE_STEP_DEG, RAM_POSITIONS
from phaser_drivers.array import MAX_ELEMENTS, ArraySpec
from phaser_drivers.errors import HardwareError
from phaser_drivers.iio_radios.link import Link
from phaser_drivers.ndarray import Array

_ENABLE_REGISTER = {"rx": 0x2E, "tx": 0x2F}
_BLOCKS_ON = 0x07  # amplifier, vector modulator and VGA; the channels follow with the first beam
_BIAS_STEP_V = -4.8 / 255


def _whole_chips(wiring: tuple[tuple[str, int], ...]) -> tuple[tuple[str, int], ...]:
    wiring = tuple((chip.strip().upper(), channel) for chip, channel in wiring)
    if len(set(wiring)) < len(wiring):
        raise ValueError("two elements share one chip and channel: give each its own pair in element_map")
    return wiring


ElementMap = Annotated[
    tuple[tuple[Annotated[str, Field(pattern=r"^\s*[\w.-]{1,15}\s*$")], Annotated[int, Field(ge=0, le=3)]], ...],
    Field(min_length=2, max_length=MAX_ELEMENTS),
    AfterValidator(_whole_chips),
]
TransmitGain = Annotated[float, Field(ge=-89.75, le=0)]


def _degrees(code: int) -> str:
    """The kernel picks the right state only for an exact multiple, and its RAM parser needs six decimals."""
    return f"{code * PHASE_STEP_DEG:.6f}"


def _nearest_bias_v(volts: float) -> float:
    """pyadi-iio rounds toward 0 V, which is toward more current. Half a step more makes it round to the nearest."""
    return volts + _BIAS_STEP_V / 2


def _reads_as(name: str, read: float, written: Any) -> bool:
    """Allow for the kernel drivers in use: a phase may read one step off, and a gain as minus a thousandth of it."""
    if name == "phase":
        return abs((read - float(written) + 180) % 360 - 180) < 1.1 * PHASE_STEP_DEG
    return bool(written in (read, round(-1000 * read)))


class Beamformer:
    def __init__(self, link: Link, array: ArraySpec, side: Literal["rx", "tx"]) -> None:
        self._link, self._side = link, side
        self._labels = [label for label, _ in array.wiring]
        self._chips = {label: self._open(label) for label in dict.fromkeys(self._labels)}
        self._channels = [self._chips[label].channels[channel] for label, channel in array.wiring]
        self._written: dict[tuple[int, str], object] = {}
        self._positions: dict[bytes, int] = {}
        self._in_ram = False
        self._unreadable: set[str] | None = None

    def _open(self, label: str) -> Any:
        labels = [getattr(device, "label", None) or "" for device in self._link.context.devices]
        try:
            return self._link.adi.adar1000(
                context=self._link.context,
                chip_id=label,
                array_element_map=[[1, 2, 3, 4]],
                channel_element_map=[1, 2, 3, 4],
            )
        except Exception as error:
            raise HardwareError(
                f"{self._link.name} has no ADAR1000 labelled {label} (labels there: "
                f"{', '.join(filter(None, labels)) or 'none'}). Check element_map, and that the URIs are not swapped."
            ) from error

    def bring_up(self) -> None:
        """Set everything that a reboot or another script may have left otherwise. A transmit array ends up off."""
        self._written, self._positions, self._in_ram = {}, {}, False
        self.set_mode("disabled")
        with self._link.doing("setting up the ADAR1000s"):
            for label, chip in self._chips.items():
                self._bring_up(chip)
                self._note_mode(label)

    def _note_mode(self, label: str) -> None:
        self._link.note(f"{label}'s mode", self._chips[label]._ctrl.attrs[f"{self._side}_en"])

    def _bring_up(self, chip: Any) -> None:
        """Bias currents are ADI's for the Phaser."""
        chip.sequencer_enable = chip.beam_mem_enable = chip.bias_mem_enable = False
        chip._ctrl.attrs["common_mem_enable"].value = "1"  # pyadi-iio's setter writes another attribute
        chip._ctrl.reg_write(_ENABLE_REGISTER[self._side], _BLOCKS_ON)
        if self._side == "tx":  # switch polarity belongs to the board, so it stays as found
            chip.tx_pa_bias_current, chip.tx_vga_vm_bias_current = 6, 22
            return
        chip.pol_state = chip.pol_switch_enable = chip.lna_bias_out_enable = False
        chip.tr_switch_enable = chip.external_tr_polarity = True
        chip.rx_lna_bias_current, chip.rx_vga_vm_bias_current = 8, 22
        chip.mode = "rx"

    def set_mode(self, mode: Literal["tx", "disabled"]) -> None:
        def switch(label: str) -> None:
            self._chips[label].mode = mode
            if mode == "disabled":
                self._chips[label].tr_spi = "rx"  # which returns the power amplifiers to their off bias
            self._note_mode(label)

        self._link.try_each("switching the ADAR1000s", *(partial(switch, label) for label in self._chips))

    def bias_is_at_reset(self) -> bool:
        with self._link.doing("reading the amplifiers' bias"):
            return any(channel.pa_bias_on == 0 for channel in self._channels)

    def set_bias(self, on_v: Sequence[float], off_v: float) -> None:
        """Pinch off every external amplifier, and give each element's its voltage for when the array transmits."""
        with self._link.doing("setting the amplifiers' bias"):
            for chip in self._chips.values():
                for channel in chip.channels:
                    channel.pa_bias_on = channel.pa_bias_off = _nearest_bias_v(off_v)
                chip.bias_dac_mode, chip.bias_dac_enable = "toggle", True
            for channel, volts in zip(self._channels, on_v, strict=True):
                channel.pa_bias_on = _nearest_bias_v(volts)

    def store(self, states: Array) -> None:
        """Put the first distinct states in beam RAM."""
        self._positions = {}
        distinct = list({state.tobytes(): state for state in states}.items())[:RAM_POSITIONS]
        with self._link.doing("filling beam RAM"):
            for position, (_, state) in enumerate(distinct):
                for channel, (phase, gain, attenuated, _) in zip(self._channels, state.tolist(), strict=True):
                    getattr(channel, f"save_{self._side}_beam")(position, attenuated, gain, _degrees(phase))
        self._positions = {key: position for position, (key, _) in enumerate(distinct)}

    def apply(self, state: Array) -> None:
        position = self._positions.get(state.tobytes())
        try:
            with self._link.doing("setting the beam"):
                switched = self._in_ram != (position is not None)
                for chip in self._chips.values() if switched else ():
                    chip.beam_mem_enable = position is not None
                self._in_ram = position is not None
                changed = self._write(state)
                for label, chip in self._chips.items():
                    if position is not None:
                        setattr(chip, f"common_{self._side}_beam_state", position)
                        chip.generate_clocks()  # a fetch needs six clocks before the load
                    if switched or position is not None or label in changed:
                        getattr(chip, f"latch_{self._side}_settings")()
        except BaseException:
            self._written.clear()  # some values may be written and not latched
            raise
        if self._unreadable is None:  # what differs already is the kernel driver's doing, not another program's
            self._unreadable = self._differing()

    @property
    def unreadable(self) -> list[str]:
        return sorted(self._unreadable or ())

    def switch_off_unlatched(self) -> None:
        self._written.clear()  # so that the next beam is written whole
        with self._link.doing("switching the elements off"):
            for channel in self._channels:
                setattr(channel, f"{self._side}_enable", False)

    def _differing(self) -> set[str]:
        with self._link.doing("being checked"):
            return {
                name
                for (index, name), value in self._written.items()
                if name not in (self._unreadable or ())
                and not _reads_as(name, getattr(self._channels[index], f"{self._side}_{name}"), value)
            }

    def changes(self) -> list[str]:
        return [f"an element's {name}" for name in sorted(self._differing())]

    def _write(self, state: Array) -> set[str]:
        """Write what differs from our own record, since read-back proves nothing. Return the chips touched."""
        changed = set()
        for index, (phase, gain, attenuated, enabled) in enumerate(np.asarray(state).tolist()):
            values: dict[str, object] = {"enable": enabled}  # beam RAM has no enable bit
            if not self._in_ram:
                values |= {"attenuator": attenuated, "gain": gain, "phase": _degrees(phase)}
            for name, value in values.items():
                if self._written.get((index, name)) != value:
                    setattr(self._channels[index], f"{self._side}_{name}", value)
                    self._written[index, name] = value
                    changed.add(self._labels[index])
        return changed
