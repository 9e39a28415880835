"""The emulated boards, wired to each other and to a scene."""

import errno
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from phaser_drivers.codebook import CODE
from phaser_drivers.errors import InputError, suggest
from phaser_drivers.ndarray import Array
from phaser_sim.emulator.adar1000 import Adar1000
from phaser_sim.emulator.iiod import Device, Server, Site
from phaser_sim.emulator.pi import Lines, Synthesiser, monitor
from phaser_sim.emulator.pluto import Adc, Dac, Tdd, Transceiver
from phaser_sim.scene import Scene
from phaser_sim.settings import Fade, Source
from phaser_sim.world import World

FAULTS = {
    "stale-buffers": "captures lag three behind the beam, until the buffer is rebuilt",
    "one-stale-buffer": "captures lag one behind the beam",
    "short-buffer": "captures are half the length asked for",
    "deaf-at-2.2-ghz": "nothing is heard with the IF at 2.2 GHz",
    "deaf-at-1.9-ghz": "nothing is heard with the IF at 1.9 GHz",
    "channel-step": "the phase between the two receive channels has stepped by 30 degrees",
    "loud-neighbour": "another source is on air, 1.5 MHz away and 14 dB louder",
    "source-comes-and-goes": "the first source is on in half of the captures",
    "source-starts-late": "the first source is off for 100 captures",
    "source-fades": "the first source is 30 dB weaker for 100 captures, after 200",
    "source-wanders": "the first source rises by 10 kHz in each capture",
    "source-too-near": "the first source is 13 cm from the array",
    "channel-drift": "the phase between the two receive channels creeps by 1 degree in 80 captures",
    "halves-swapped": "the two cables to the Pluto are crossed",
    "channel-off-by-one": "each write reaches the next channel of the chip",
    "one-channel": "the Pluto has old firmware, in one-channel mode",
    "firmware-0.38": "the Pluto has firmware 0.38, whose TDD engine rests the other way",
    "tdd-left-on": "a radar script left the TDD engine on",
    "tdd-left-closed": "a radar script switched the TDD engine off, with both triggers closed",
    "left-in-a-mess": "another script left the LO sweeping, the sequencer on and every transmitter on air",
    "decimator-left-on": "another program left the Pluto's FPGA decimating and interpolating by 8",
    "relay-out-of-step": "the Pluto answers as through a relay that is one reply behind",
    "iq-swapped": "the Pluto delivers Q as I, and I as Q",
    "libiio-1": "the Pi serves libiio 1.x, which does not list the control lines' labels",
    "no-beam-ram": "selecting a stored beam does nothing",
    "incoherent-loopback": "the Phaser's transmitter does not hold its phase from capture to capture",
    "slow-lo": "the LO takes three captures to settle",
    "low-supply": "the USB supply sags",
    "overheated": "the board is at 85 C",
    "cable-pulled": "the Pluto stops answering after 100 captures",
}

USUAL_BENCH = {"receiver": {"driver": "sim", "board": "uneven"}, "scene": {"snr_db": 55}}
"""As loud as an HB100 on the same table: ADI's scripts see it at 0 to 6 dB of gain, far above DC and the spurs."""

# Chip and channel of each element, from the schematic. BEAM1 feeds the Pluto's second channel.
_RX_ELEMENTS = [(1, 2), (1, 3), (1, 0), (1, 1), (0, 2), (0, 3), (0, 0), (0, 1)]
_TX_ELEMENTS = [(0, 1), (0, 0), (0, 3), (0, 2), (1, 3), (1, 2), (1, 1), (1, 0)]
_TRANSMITTERS = {(2, 1, "switch"), (8, 1, "adar1000")}
_TX_IF_HZ = 1.9e9
_DEAF_AT_HZ = {"deaf-at-1.9-ghz": 1.9e9, "deaf-at-2.2-ghz": 2.2e9}
_FAULTS_OF_THE_SOURCE: dict[str, dict[str, Any]] = {
    "source-comes-and-goes": {"duty": 0.5},
    "source-starts-late": {"fades": (Fade(captures=100),)},
    "source-fades": {"fades": (Fade(start=200, captures=100, gain_db=-30),)},
    "source-wanders": {"wander_hz": 10e3},
    "source-too-near": {"range_m": 0.13},
}
_REFERENCE_GAIN_DB = -20  # the transmit gain at which a full-amplitude waveform has the scene's SNR


class _Pluto:
    def __init__(self, channels: int, sample: Callable[[int], Array], faults: Collection[str], site: Site) -> None:
        firmware = "v0.32" if channels == 1 else "v0.38" if "firmware-0.38" in faults else "v0.39"
        self.phy, self.tdd = Transceiver(channels), Tdd(firmware)
        self.dac = Dac(self.phy, channels)
        if "tdd-left-on" in faults or "tdd-left-closed" in faults:
            self.tdd.run_a_radar_script(left_on="tdd-left-on" in faults)
        lag = 3 if "stale-buffers" in faults else int("one-stale-buffer" in faults)
        self.adc = Adc(self.phy, channels, sample, lag, "short-buffer" in faults)
        self.adc.factor = self.dac.factor = 8 if "decimator-left-on" in faults else 1
        attributes = {"hw_model": "Emulated PlutoSDR", "hw_serial": "emulated", "fw_version": firmware}
        devices: list[Device] = [self.phy, self.dac, self.adc, *([self.tdd] if channels == 2 else [])]
        self.server = Server(attributes, devices, site)
        self.server.is_a_reply_behind = "relay-out-of-step" in faults

    def output(self, channel: int) -> Array | None:
        gain_db = self.phy.number(f"OUTPUT voltage{channel}", "hardwaregain")
        rate_hz = self.phy.number("INPUT voltage0", "sampling_frequency")
        waveform = self.dac.output(channel, rate_hz, self.tdd.passes_transmit_buffers)
        if waveform is None or gain_db <= -80 or self.phy.number("OUTPUT altvoltage1", "powerdown"):
            return None
        return np.repeat(waveform, self.dac.factor) * 10 ** ((gain_db - _REFERENCE_GAIN_DB) / 20)

    @property
    def tx_lo_hz(self) -> float:
        return self.phy.number("OUTPUT altvoltage1", "frequency")


class _TransmitBoard:
    """Two ADAR1000s and a one-channel Pluto, behind a mixer whose LO is above the signal."""

    def __init__(self, site: Site) -> None:
        self.chips = [Adar1000(f"adar1000_{index}", f"BEAM{index}") for index in (0, 1)]
        self.server = Server({}, self.chips, site)
        self.pluto = _Pluto(1, lambda samples: np.zeros((1, samples), complex), (), site)

    def leave_on(self) -> None:
        """Leave the array transmitting, as a script would that only turned its Pluto down."""
        self.pluto.phy.write("OUTPUT voltage0", "hardwaregain", "-60")
        for chip in self.chips:
            chip.registers[0x2F], chip.registers[0x31], chip.registers[0x38] = 0x7F, 0x42, 0x60
            chip.registers[0x36:0x38] = (22, 6)
            for channel in range(4):
                chip.write(f"OUTPUT voltage{channel}", "phase", "0")
            chip.write("", "tx_load_spi", "1")

    def state(self) -> Array:
        return np.array([self.chips[chip].setting(1, channel) for chip, channel in _TX_ELEMENTS], CODE)


def _with_faults_on_air(world: World, faults: Collection[str]) -> World:
    first, *others = world.users
    changes = {key: value for fault in faults for key, value in _FAULTS_OF_THE_SOURCE.get(fault, {}).items()}
    world = replace(world, users=(replace(first, source=first.source.model_copy(update=changes)), *others))
    if "channel-drift" in faults:
        world = replace(world, errors=world.errors.model_copy(update={"channel_drift_deg": 1 / 80}))
    if "loud-neighbour" in faults:
        stated_hz = first.info.frequency_hz or first.frequency_hz
        neighbours = (*world.scene.neighbours, Source(aoa_deg=-35, gain_db=14, frequency_hz=stated_hz + 1.5e6))
        world = replace(world, scene=world.scene.model_copy(update={"neighbours": neighbours}))
    return world


class Emulator:
    """Serves on 127.0.0.1 from the moment it is made. A user with a switch is the Phaser's own transmitter."""

    def __init__(self, world: World, faults: Collection[str] = (), port: int = 0) -> None:
        for fault in faults:
            if fault not in FAULTS:
                raise InputError(f"there is no fault '{fault}'. {suggest(fault, FAULTS)}")
        rx, arrays = world.receiver.array, [user.info.array for user in world.users if user.info.controlled]
        shapes = {(array.elements, array.chains, array.codebook.kind) for array in arrays}
        self._bare = (rx.elements, rx.chains, rx.shifters) == (2, 2, 2) and not arrays
        """Whether it is a Pluto with an antenna on each input, and no Phaser."""
        is_phaser = (rx.elements, rx.chains, rx.shifters, rx.codebook.kind) == (8, 2, 8, "adar1000")
        if not (self._bare or is_phaser) or shapes - _TRANSMITTERS:
            raise InputError(
                "the emulator is a Phaser, with external, phaser-out or 8-element ADAR1000 transmitters, or a Pluto "
                "with 2 elements on 2 chains"
            )
        site = Site(port)
        self.scene, self.faults, self.lock = Scene(_with_faults_on_air(world, faults)), faults, site.lock
        with ExitStack() as undo:
            undo.callback(site.close)
            self._build(world, site)
            undo.pop_all()

    def _build(self, world: World, site: Site) -> None:
        faults, self._site, self.servers = self.faults, site, site.servers
        offset = int("channel-off-by-one" in faults)
        self.chips = [Adar1000(f"adar1000_{n}", f"BEAM{n}", offset, "no-beam-ram" not in faults) for n in (0, 1)]
        self.lines, self.synthesiser = Lines(labelled="libiio-1" not in faults), Synthesiser("slow-lo" in faults)
        devices = [
            self.lines,
            monitor("low-supply" in faults, "overheated" in faults),
            self.synthesiser,
            *self.chips[::-1],
        ]
        self.pi = Server({"hw_carrier": "Emulated Raspberry Pi", "local,kernel": "emulated"}, devices, site)
        self.pluto = _Pluto(1 if "one-channel" in faults else 2, self._sample, faults, site)
        self.boards = {
            index: _TransmitBoard(site)
            for index, user in enumerate(world.users)
            if user.info.controlled and user.info.clock == "free"
        }
        self.on_capture: Callable[[], None] = lambda: None
        """Called as each block of samples is taken."""
        self._rng = np.random.default_rng(world.scene.seed)
        if "left-in-a-mess" in faults:
            self.synthesiser.output |= {"ramp_mode": "continuous_triangular", "powerdown": "1"}
            for label in ("VCTRL_1", "VCTRL_2", "DIV_S1", "TR"):
                self.lines.by_label[label]["raw"] = "1"
            for chip in self.chips:
                chip.registers[0x31], chip.registers[0x38] = 0x46, 0x0F
            for board in self.boards.values():
                board.leave_on()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._site.close()

    def bench(self) -> dict[str, Any]:
        """Return the contents of a bench file for these servers."""
        transmitters: list[dict[str, Any]] = []
        for index, user in enumerate(self.scene.world.users):
            entry: dict[str, Any] = {"driver": "phaser-out" if user.info.controlled else "external"}
            if board := self.boards.get(index):
                entry = {
                    "driver": "adar1000", "array_uri": board.server.uri, "sdr_uri": board.pluto.server.uri,
                    "element_map": [[f"BEAM{chip}", channel] for chip, channel in _TX_ELEMENTS],
                    "pa_bias_on_v": -2.0, "pa_bias_off_v": -4.8,
                }  # fmt: skip
            if user.info.controlled:
                entry["spacing_m"] = user.info.array.spacing_m
            if user.info.bandwidth_hz:
                entry["bandwidth_hz"] = user.info.bandwidth_hz
            listed = self.scene.world.frequencies_hz
            entry |= (
                {"frequencies_hz": list(listed)} if listed else {"frequency_hz": user.info.frequency_hz or "search"}
            )
            transmitters.append(entry)
        receiver = {"driver": "phaser", "phaser_uri": self.pi.uri, "sdr_uri": self.pluto.server.uri}
        if self._bare:
            receiver = {"driver": "YOUR_DRIVER.py:CLASS", "sdr_uri": self.pluto.server.uri}
        return {"receiver": receiver, "transmitters": transmitters}

    def place(self, aoa_deg: float, aod_deg: float | None = None) -> None:
        with self.lock:
            self.scene.place(aoa_deg, aod_deg)

    @property
    def commands(self) -> int:
        return sum(server.commands for server in self.servers)

    def state(self) -> Array:
        """Return the receive beam state that the chips have latched."""
        return np.array([self.chips[chip].setting(0, channel) for chip, channel in _RX_ELEMENTS], CODE)

    def transmitting(self) -> bool:
        boards = (b.pluto.output(0) is not None and any(c.transmits() for c in b.chips) for b in self.boards.values())
        return self._own_output() is not None or any(boards)

    def _own_output(self) -> Array | None:
        powered = self.lines.high("VCTRL_1") and self.lines.high("VCTRL_2") and "one-channel" not in self.faults
        return self.pluto.output(1) if powered else None

    def _update_emitters(self, rx_lo_hz: float, center_hz: float) -> None:
        for index, (user, emitter) in enumerate(zip(self.scene.world.on_air, self.scene.emitters, strict=True)):
            if not user.info.controlled:
                continue
            if board := self.boards.get(index):
                on = any(chip.transmits() for chip in board.chips) and board.pluto.tx_lo_hz == _TX_IF_HZ
                state, waveform = board.state(), board.pluto.output(0) if on else None
            else:
                first = self.lines.high("TX_SW")
                state = np.array([(0, 0, False, first), (0, 0, False, not first)], CODE)
                waveform = self._own_output()
                emitter.carrier_hz = center_hz + rx_lo_hz - self.pluto.tx_lo_hz
                emitter.locked = "incoherent-loopback" not in self.faults
            emitter.waveform = None if waveform is None else waveform.conj()  # RF = LO - IF
            emitter.precoder = emitter.board.precoder(state[None, None], np.ones(1))[0, 0]

    def _sample(self, samples: int) -> Array:
        """Return (channels, samples) baseband as the Pluto sees it."""
        phy, faults = self.pluto.phy, self.faults
        if not self.pluto.tdd.passes_captures:
            raise TimeoutError(errno.ETIMEDOUT, "")
        if "cable-pulled" in faults and self.pluto.adc.captures >= 100:
            self.pluto.server.answering.clear()
        self.on_capture()
        rate_hz = self.pluto.adc.rate_hz
        if self._bare:
            center_hz, gain_db = (
                phy.number("OUTPUT altvoltage0", "frequency"),
                phy.number("INPUT voltage0", "hardwaregain"),
            )
            return self.scene.sample(np.diag(self.scene.board.elements[0]), center_hz, gain_db, samples, rate_hz)
        rx_lo_hz, lo_hz = phy.number("OUTPUT altvoltage0", "frequency"), self.synthesiser.lo_hz
        deaf = not self.lines.high("VCTRL_1") or rx_lo_hz > 2.5e9 or phy.number("OUTPUT altvoltage0", "powerdown")
        deaf = deaf or any(fault in faults and abs(rx_lo_hz - hz) < 1e7 for fault, hz in _DEAF_AT_HZ.items())
        center_hz = (lo_hz or 0) + self.synthesiser.lag_hz() - rx_lo_hz
        self._update_emitters(rx_lo_hz, center_hz)
        # Without manual control, each channel's gain wanders on its own.
        inputs = [scope for scope in ("INPUT voltage0", "INPUT voltage1") if scope in phy.values]
        manual = [phy.values[scope]["gain_control_mode"] == "manual" for scope in inputs]
        gains = np.where(
            manual, [phy.number(scope, "hardwaregain") for scope in inputs], self._rng.uniform(10, 40, len(inputs))
        )
        weights = self.scene.board.weights(self.state()[None, None], gains[0])[0, 0]
        if "channel-step" in faults:
            weights[1] *= np.exp(1j * np.radians(30))
        weights = weights if "halves-swapped" in faults else weights[::-1]
        weights = weights * 10 ** ((gains - gains[0]) / 20)[:, None] * (lo_hz is not None and not deaf)
        baseband = self.scene.sample(weights, center_hz, gains[0], samples, rate_hz)[: len(inputs)].conj()
        return 1j * baseband.conj() if "iq-swapped" in faults else baseband
