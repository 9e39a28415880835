"""An ADAR1000 under its Linux driver. It shares no table with our own driver, so it can catch its mistakes."""

import errno
import re

from phaser_sim.emulator.iiod import Device, refuse

# The first half of the chip's phase states, as signed lengths. The second half is its negative.
_I = [
    31, 31, 31, 31, 31, 30, 30, 29, 29, 28, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19, 18, 16, 15, 14, 12, 11, 10, 8,
    7, 5, 4, 2, 1, -1, -3, -4, -6, -7, -8, -10, -11, -13, -14, -15, -17, -18, -19, -20, -22, -23, -24, -25, -25,
    -26, -27, -28, -28, -29, -30, -30, -30, -31, -31, -31,
]  # fmt: skip
_Q = [
    0, 1, 3, 4, 6, 7, 8, 10, 11, 13, 14, 15, 16, 17, 19, 20, 21, 22, 23, 24, 24, 25, 26, 26, 27, 28, 28, 28, 29, 29,
    29, 29, 29, 29, 29, 29, 29, 28, 28, 28, 27, 26, 26, 25, 24, 24, 23, 22, 21, 20, 19, 17, 16, 15, 14, 13, 11, 10,
    8, 7, 6, 4, 3, 1,
]  # fmt: skip


def _byte(length: int) -> int:
    return abs(length) | 0x20 * (length >= 0)


IQ_BYTES = [(_byte(sign * i), _byte(sign * q)) for sign in (1, -1) for i, q in zip(_I, _Q, strict=True)]
_STATES = {pair: state for state, pair in enumerate(IQ_BYTES)}

# Attribute: register and bits. A minus sign marks bits that are set when the attribute is 0.
_FIELDS = {
    "rx_lna_enable": (0x2E, 0x04), "rx_vm_enable": (0x2E, 0x02), "rx_vga_enable": (0x2E, 0x01),
    "tx_drv_enable": (0x2F, 0x04), "tx_vm_enable": (0x2F, 0x02), "tx_vga_enable": (0x2F, 0x01),
    "sw_drv_tr_state": (0x31, 0x80), "tx_en": (0x31, 0x40), "rx_en": (0x31, 0x20), "sw_drv_en_tr": (0x31, 0x10),
    "sw_drv_en_pol": (0x31, 0x08), "tr_source": (0x31, 0x04), "tr_spi": (0x31, 0x02), "pol": (0x31, 0x01),
    "beam_mem_enable": (0x38, -0x40), "bias_mem_enable": (0x38, -0x20), "sequencer_enable": (0x38, 0x0C),
    "common_mem_enable": (0x38, -0x03),
}  # fmt: skip
_BIASES = {"bias_current_rx_lna": 0x34, "bias_current_rx": 0x35, "bias_current_tx": 0x36, "bias_current_tx_drv": 0x37}
_PLAIN = "bias_ctrl bias_enable lna_bias_off lna_bias_on lna_bias_out_enable sw_drv_tr_mode_sel"
_ACTIONS = "gen_clk_cycles reset rx_load_spi tx_load_spi static_rx_beam_pos_load static_tx_beam_pos_load"

Setting = tuple[int, int, bool, bool]
"""Phase state, gain code, attenuated, enabled."""


def _nearest_state(whole: int, micro: int) -> int:
    """Round as the kernel does: ties go up, the top does not wrap, and -10.5 is taken for 350.5."""
    return min(int((whole % 360 + micro / 1e6) / 2.8125 + 0.5), 127)


class Adar1000(Device):
    """Side 0 receives and side 1 transmits."""

    def __init__(self, name: str, label: str, channel_offset: int = 0, ram_works: bool = True) -> None:
        super().__init__(name, label)
        self.address = 0
        """What its two address pins are strapped to."""
        self._channel_offset, self._ram_works = channel_offset, ram_works
        self.values[""] = dict.fromkeys([*_FIELDS, *_BIASES, *_PLAIN.split(), *_ACTIONS.split()], "0")
        self.values["DEBUG"] = {"direct_reg_access": "0"}
        self.values["INPUT temp0"] = {"raw": "148"}
        for direction, side in (("INPUT", "RX"), ("OUTPUT", "TX")):
            for channel in range(4):
                scope = f"{direction} voltage{channel}"
                self.channel_names[scope] = side
                self.values[scope] = {
                    "attenuation": "0", "hardwaregain": "0", "phase": "0.000000", "powerdown": "1",
                    "beam_pos_save": "0, 0, 0, 0.000000",
                    **(dict.fromkeys(("pa_bias_off", "pa_bias_on"), "0") if side == "TX" else {}),
                }  # fmt: skip
        self._reset()

    def _reset(self) -> None:
        self.registers = bytearray(0x2000)
        self._latched = [[(0, 0, 0)] * 4, [(0, 0, 0)] * 4]
        self._fetched = [0, 0]

    def spi(self, frame: int) -> None:
        """Take one 24-bit write frame. A frame for another chip on the bus still clocks this one."""
        register = frame >> 8 & 0x1FFF
        if register != 0x28:
            self._clock()
        if frame >> 21 == self.address:
            self._store(register, frame & 0xFF)

    def _store(self, address: int, value: int) -> None:
        self.registers[address] = value
        for side in (0, 1):
            if address == 0x28 and value >> side & 1:
                self._latch(side)

    def _clock(self) -> None:
        """A selected position is fetched from RAM only on the clocks of a later transfer."""
        for side in (0, 1):
            if self.registers[0x39 + side] & 0x80 and self._ram_works:
                self._fetched[side] = self.registers[0x39 + side] & 0x7F

    def _latch(self, side: int) -> None:
        registers = self.registers
        for channel in range(4):
            if registers[0x38] & 0x40:
                pair = 0x14 + 12 * side + 2 * channel
                self._latched[side][channel] = (
                    registers[0x10 + 12 * side + channel],
                    registers[pair],
                    registers[pair + 1],
                )
            else:
                start = 0x1000 + 0x800 * side + 16 * self._fetched[side] + 4 * channel
                self._latched[side][channel] = (registers[start], registers[start + 1], registers[start + 2])

    def setting(self, side: int, channel: int) -> Setting:
        """Return what a channel is really doing. Bytes that are no phase state pass no signal."""
        registers = self.registers
        gain, i, q = self._latched[side][channel]
        enables = registers[0x2E + side]
        working = (
            registers[0x31] & (0x46 if side else 0x26) == (0x42 if side else 0x20)
            and enables & 0x07 == 0x07
            and registers[0x38] & 0x2C == 0x20  # bias from the registers, and no sequencer
            and all(registers[0x34 + 2 * side : 0x36 + 2 * side])
        )
        on = working and bool(enables >> (6 - channel) & 1) and (i, q) in _STATES
        return _STATES.get((i, q), 0), gain & 0x7F, not gain & 0x80, on

    def transmits(self) -> bool:
        return any(self.setting(1, channel)[3] for channel in range(4))

    def amplifier_bias_v(self, channel: int) -> float:
        """Return the gate voltage on a channel's external amplifier. It is 0 V, fully on, after a reset."""
        resting = self.values[""]["bias_ctrl"] == "1" and not self.registers[0x31] & 0x02
        return -4.8 / 255 * int(self.values[f"OUTPUT voltage{channel}"]["pa_bias_off" if resting else "pa_bias_on"])

    def _set_bits(self, address: int, bits: int, on: bool) -> None:
        self.registers[address] = self.registers[address] & ~bits | bits * on

    def read(self, scope: str, attribute: str) -> str:
        if scope == "" and attribute in _FIELDS:
            address, bits = _FIELDS[attribute]
            return str(int(bool(self.registers[address] & abs(bits)) == (bits > 0)))
        if scope == "DEBUG":
            return hex(self.registers[int(self.values[scope][attribute].split()[0], 0)])
        return super().read(scope, attribute)

    def write(self, scope: str, attribute: str, value: str) -> None:
        if scope == "DEBUG":
            numbers = [int(word, 0) for word in value.split()]
            if len(numbers) == 2:
                if numbers[0] != 0x28:
                    self._clock()
                self._store(*numbers)
        elif "voltage" in scope:
            channel = (int(scope[-1]) + self._channel_offset) % 4
            value = self._write_channel(int(scope.startswith("OUTPUT")), channel, attribute, value)
        elif attribute in _FIELDS:
            address, bits = _FIELDS[attribute]
            self._set_bits(address, abs(bits), bool(int(value)) == (bits > 0))
        elif attribute in _BIASES:
            self.registers[_BIASES[attribute]] = int(value)
        elif attribute.endswith("load_spi"):
            self._latch(int(attribute.startswith("tx")))
        elif attribute.startswith("static"):
            self.registers[0x39 + ("_tx_" in attribute)] = 0x80 | self._position(value)
        elif attribute == "gen_clk_cycles":
            self._clock()
        elif attribute == "reset":
            self._reset()
        super().write(scope, attribute, value)

    @staticmethod
    def _position(text: str) -> int:
        if not 0 <= int(text) <= 120:
            raise refuse(errno.EINVAL)
        return int(text)

    def _write_channel(self, side: int, channel: int, attribute: str, value: str) -> str:
        """Change the registers, and return what the driver would read back: its own cache."""
        gain = 0x10 + 12 * side + channel
        if attribute == "hardwaregain":
            self.registers[gain] = self.registers[gain] & 0x80 | int(float(value)) & 0x7F
        elif attribute == "attenuation":
            self._set_bits(gain, 0x80, bool(int(value)))
        elif attribute == "powerdown":
            self._set_bits(0x2E + side, 0x40 >> channel, not int(value))
        elif attribute == "phase":
            if not (match := re.fullmatch(r"(-?\d+)(?:\.(\d*))?\s*", value)):
                raise refuse(errno.EINVAL)
            state = _nearest_state(int(match[1]), int((match[2] or "").ljust(6, "0")[:6]))
            pair = 0x14 + 12 * side + 2 * channel
            self.registers[pair : pair + 2] = IQ_BYTES[state]
            return f"{state * 2.8125:.6f}"
        elif attribute == "beam_pos_save":
            position, bypass, code, phase = value.split(",")
            whole, _, micro = phase.partition(".")  # the fraction is read as a count of micro-degrees
            start = 0x1000 + 0x800 * side + 16 * self._position(position) + 4 * channel
            state = _nearest_state(int(whole), int(micro or 0))
            self.registers[start : start + 3] = (int(code) & 0x7F | 0x80 * bool(int(bypass)), *IQ_BYTES[state])
        return value
