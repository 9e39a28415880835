"""A Pluto's IIO devices: the transceiver, its queued captures, its cyclic transmitter and the TDD engine."""

import errno
import re
from collections import deque
from collections.abc import Callable

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_sim.emulator.iiod import Device, refuse

_RATES = "BBPLL:983040000 DAC:245760000 T2:122880000 T1:61440000 TF:61440000 TXSAMP:30720000"
_LIMITS = {"INPUT": (-3, 71), "OUTPUT": (-89.75, 0)}


class Transceiver(Device):
    def __init__(self, channels: int) -> None:
        super().__init__("ad9361-phy")
        self._channels = channels
        self._filter_rate: str | None = None
        self.calibration_bursts = self.receive_lo_set_while_transmit_lo_down = 0
        self.channel_names = {"OUTPUT altvoltage0": "RX_LO", "OUTPUT altvoltage1": "TX_LO"}
        self._boot()

    def _boot(self) -> None:
        both = {"sampling_frequency": "30720000", "rf_bandwidth": "18000000"}
        tracking = dict.fromkeys(
            ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"), "1"
        )
        self.values = {
            "": {"filter_fir_config": "FIR Rx: 128,2 Tx: 128,2", "tx_path_rates": _RATES, "ensm_mode": "fdd"},
            "DEBUG": dict.fromkeys(
                (
                    "adi,frequency-division-duplex-mode-enable",
                    "adi,ensm-enable-txnrx-control-enable",
                    "initialize",
                    "loopback",
                ),
                "0",
            ),
            "INPUT out": {"voltage_filter_fir_en": "1"},
            **{scope: {"frequency": "2300000000", "powerdown": "0"} for scope in self.channel_names},
        }
        for channel in range(self._channels):
            gain = {"gain_control_mode": "slow_attack", "hardwaregain": "14.000000 dB"}
            self.values[f"INPUT voltage{channel}"] = gain | both | tracking
            self.values[f"OUTPUT voltage{channel}"] = {"hardwaregain": "-10.000000 dB"} | both

    def number(self, scope: str, attribute: str) -> float:
        return float(self.values[scope][attribute].split()[0])

    def write(self, scope: str, attribute: str, value: str) -> None:
        if attribute == "initialize":
            self._boot()
        elif attribute == "hardwaregain":
            low, high = _LIMITS[scope.split()[0]]
            if not low <= float(value) <= high or self.values[scope].get("gain_control_mode", "manual") != "manual":
                raise refuse(errno.EINVAL)
            value = f"{float(value):.6f} dB"
        elif attribute in ("frequency", "sampling_frequency") and not 5e5 <= int(value) <= 6e9:
            raise refuse(errno.EINVAL)
        elif attribute == "frequency" and scope == "OUTPUT altvoltage1":
            self.calibration_bursts += abs(int(value) - self.number(scope, attribute)) > 100e6
        elif attribute == "frequency":
            self.receive_lo_set_while_transmit_lo_down += int(self.number("OUTPUT altvoltage1", "powerdown"))
        elif attribute == "sampling_frequency":
            self._set_rate(value)
        elif attribute == "filter_fir_config":
            value = self._load_filter(value)
        elif attribute == "voltage_filter_fir_en" and int(value) and self._filter_rate:
            self._set_rate(self._filter_rate)
        super().write(scope, attribute, value)

    def _set_rate(self, rate: str) -> None:
        """One clock serves every channel, both ways."""
        for values in self.values.values():
            if "sampling_frequency" in values:
                values["sampling_frequency"] = rate

    def _load_filter(self, text: str) -> str:
        """Note the rate that a filter file brings, and return the summary that the driver reads back."""
        decimation, interpolation = (re.search(rf"^[RT]X .*{word} (\d)", text, re.MULTILINE) for word in ("DEC", "INT"))
        taps = len(re.findall(r"^-?\d", text, re.MULTILINE))
        if not (decimation and interpolation and taps):
            raise refuse(errno.EINVAL)
        clocks = re.search(r"^RRX(?: \d+){5} (\d+)", text, re.MULTILINE)
        self._filter_rate = clocks[1] if clocks else None
        return f"FIR Rx: {taps},{decimation[1]} Tx: {taps},{interpolation[1]}"


class Tdd(Device):
    """Channel 1 must rest high for a capture to start. Channel 2 must rest at its reset level for a buffer to be sent.

    The outputs take the polarity registers only while the engine is on, and the registers reset to 0 regardless.
    """

    def __init__(self, firmware: str) -> None:
        super().__init__("iio-axi-tdd-0")
        self.values[""] = {"enable": "0"}
        self._channels = [{"enable": "0", "polarity": "0"} for _ in range(3)]
        self.values |= {f"OUTPUT channel{index}": channel for index, channel in enumerate(self._channels)}
        self._at_reset = self._outputs = ["0", "1", "0" if firmware == "v0.38" else "1"]

    def run_a_radar_script(self, left_on: bool) -> None:
        for channel, level in zip(self._channels, self._at_reset, strict=True):
            channel |= {"enable": "1", "polarity": "1" if level == "0" else "0"}
        self.write("", "enable", "1")
        self.write("", "enable", str(int(left_on)))

    def _passes(self, channel: int) -> bool:
        return self.values[""]["enable"] == "0" and self._outputs[channel] == self._at_reset[channel]

    @property
    def passes_captures(self) -> bool:
        return self._passes(1)

    @property
    def passes_transmit_buffers(self) -> bool:
        return self._passes(2)

    def write(self, scope: str, attribute: str, value: str) -> None:
        if attribute == "polarity" and self.values[""]["enable"] == "1":
            return  # the registers are locked while it runs
        if (scope, attribute, value) == ("", "enable", "1"):
            self._outputs = [channel["polarity"] for channel in self._channels]
        super().write(scope, attribute, value)


class _Converter(Device):
    """The FPGA's side of the ADC or the DAC. It runs at the transceiver's rate, or at an eighth of it."""

    def __init__(self, name: str, phy: Transceiver) -> None:
        super().__init__(name)
        self._phy, self.factor = phy, 1

    @property
    def rate_hz(self) -> float:
        return self._phy.number("INPUT voltage0", "sampling_frequency") / self.factor

    def read(self, scope: str, attribute: str) -> str:
        return str(round(self.rate_hz)) if attribute == "sampling_frequency" else super().read(scope, attribute)

    def write(self, scope: str, attribute: str, value: str) -> None:
        if attribute == "sampling_frequency":
            if (factor := round(self.rate_hz * self.factor / max(int(value), 1))) not in (1, 8):
                raise refuse(errno.EINVAL)
            self.factor = factor
        super().write(scope, attribute, value)


class Adc(_Converter):
    """Blocks fill as soon as they are queued, and one is queued again only when the next read starts."""

    def __init__(self, phy: Transceiver, channels: int, sample: Callable[[int], Array], lag: int, short: bool) -> None:
        super().__init__("cf-ad9361-lpc", phy)
        self._sample, self._lag, self._short = sample, lag, short
        for index in range(2 * channels):
            self.values[f"INPUT voltage{index}"] = {"sampling_frequency": "30720000"}
            self.scan_formats[f"INPUT voltage{index}"] = "le:S12/16>>0"
        self._blocks, self._samples, self._mask = 4, 0, 0
        self._queue: deque[bytes] = deque()
        self.captures = 0

    def set_buffers(self, count: int) -> None:
        if not 1 <= count <= 64:
            raise refuse(errno.EINVAL)
        if not self._samples:  # with a buffer open, iiod changes nothing and still reports success
            self._blocks = count

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        if self._samples:
            raise refuse(errno.EBUSY)
        self._samples, self._mask, self._held = samples // (1 + self._short), mask, False
        self._queue.clear()
        if cyclic:
            return
        try:
            self._queue.extend(self._fill() for _ in range(self._blocks + self._lag))
        except TimeoutError:
            self._queue.clear()

    def _fill(self) -> bytes:
        words = np.ascontiguousarray(self._sample(self._samples).T).view(float) * 2048
        chosen = [index for index in range(len(self.scan_formats)) if self._mask >> index & 1]
        return np.clip(np.rint(words[:, chosen]), -2048, 2047).astype("<i2").tobytes()

    def read_buffer(self) -> bytes:
        if self._held or not self._queue:
            self._queue.append(self._fill())
        self._held = True
        self.captures += 1
        return self._queue.popleft()

    def close(self) -> None:
        self._samples = 0


class Dac(_Converter):
    """Its tone generators are on at boot, and again on each channel that no buffer feeds."""

    def __init__(self, phy: Transceiver, channels: int) -> None:
        super().__init__("cf-ad9361-dds-core-lpc", phy)
        for index in range(2 * channels):
            self.values[f"OUTPUT voltage{index}"] = {"sampling_frequency": "30720000"}
            self.scan_formats[f"OUTPUT voltage{index}"] = "le:S16/16>>0"
        names = [f"TX{tx + 1}_{part}_F{tone}" for tx in range(channels) for part in "IQ" for tone in (1, 2)]
        for index, name in enumerate(names):
            self.channel_names[f"OUTPUT altvoltage{index}"] = name
            self.values[f"OUTPUT altvoltage{index}"] = {
                "raw": "1",
                "frequency": "999859",
                "scale": "0.059998",
                "phase": "0",
            }
        self._mask, self._cyclic = 0, False
        self._waveforms: dict[int, Array] = {}

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        if self._mask:
            raise refuse(errno.EBUSY)
        self._mask, self._cyclic = mask, cyclic

    def write_buffer(self, data: bytes) -> None:
        channels = [channel for channel in (0, 1) if self._mask >> 2 * channel & 3]
        words = (np.frombuffer(data, "<i2") >> 4 << 4).astype(float)  # the DAC has 12 bits
        if self._cyclic:
            self._waveforms = dict(zip(channels, words.view(complex).reshape(-1, len(channels)).T / 2**14, strict=True))

    def close(self) -> None:
        self._mask, self._waveforms = 0, {}
        for scope in self.channel_names:
            self.values[scope]["raw"] = "1"

    def output(self, channel: int, rate_hz: float, buffers_flow: bool) -> Array | None:
        """Return one period of what the channel sends, with amplitude 1 at half of full scale."""
        tone = self.values[f"OUTPUT altvoltage{4 * channel}"]
        if self._mask >> 2 * channel & 3 or tone["raw"] == "0" or not float(tone["scale"]):
            return self._waveforms.get(channel) if buffers_flow else None
        cycles = round(float(tone["frequency"]) / rate_hz * 1024)
        return 2 * float(tone["scale"]) * np.exp(2j * np.pi * cycles * np.arange(1024) / 1024)
