"""The other devices on a Phaser's Raspberry Pi: control lines, the LO synthesiser and the supply monitor."""

from phaser_sim.emulator.iiod import Device

_OUTPUTS = "DIV_S0 RX_LOAD TR DIV_S1 DIV_S2 DIV_MR VCTRL_1 VCTRL_2 TX_SW BURST"
_PLL_DEBUG = (
    "delay-start-word delay-start-enable delay-clk-sel-pfd-x-clk1-enable ramp-delay-enable "
    "txdata-trigger-delay-enable single-full-triangle-enable txdata-trigger-enable"
)
_STILL_TO_GO = (0.7, 0.3, 0.1)  # of a slow LO's move, in each capture after it
_MONITOR_COUNTS = (1475, 2458, 2703, 1839, 2, 2043, 900, 1500)  # nominal rails through their dividers


class Lines(Device):
    def __init__(self, labelled: bool = True) -> None:
        super().__init__("one-bit-adc-dac")
        self.values["INPUT voltage0"] = {"label": "MUXOUT", "raw": "0"}
        self.by_label = {label: {"raw": "0"} | ({"label": label} if labelled else {}) for label in _OUTPUTS.split()}
        self.values |= {f"OUTPUT voltage{index}": line for index, line in enumerate(self.by_label.values())}

    def high(self, label: str) -> bool:
        return self.by_label[label]["raw"] == "1"


class Synthesiser(Device):
    def __init__(self, is_slow: bool = False) -> None:
        super().__init__("adf4159")
        self._is_slow, self._lags_hz = is_slow, list[float]()
        self.values["DEBUG"] = {f"adi,{name}": "0" for name in _PLL_DEBUG.split()}
        self.output = self.values["OUTPUT altvoltage0"] = {
            "frequency": "3000000000", "powerdown": "0", "ramp_mode": "disabled",
            "ramp_mode_available": "disabled continuous_sawtooth continuous_triangular single_sawtooth_burst",
            "frequency_deviation_range": "0", "frequency_deviation_step": "5960", "frequency_deviation_time": "0",
        }  # fmt: skip

    def write(self, scope: str, attribute: str, value: str) -> None:
        if attribute == "frequency" and self._is_slow:
            self._lags_hz = [4 * (float(self.output["frequency"]) - float(value)) * share for share in _STILL_TO_GO]
        super().write(scope, attribute, value)

    def lag_hz(self) -> float:
        """Return how far the LO is from where it was sent, in the next capture."""
        return self._lags_hz.pop(0) if self._lags_hz else 0.0

    @property
    def lo_hz(self) -> float | None:
        """Return the LO, or None while it is off, sweeping or out of the VCO's range."""
        lo_hz = 4 * float(self.output["frequency"])
        steady = self.output["powerdown"] == "0" and self.output["ramp_mode"] == "disabled"
        return lo_hz if steady and 10.5e9 <= lo_hz <= 12.7e9 else None


def monitor(sagging: bool, hot: bool) -> Device:
    device = Device("ad7291")
    for index, count in enumerate(_MONITOR_COUNTS):
        count = round(count * 0.8) if sagging and index in (3, 5) else count
        device.values[f"INPUT voltage{index}"] = {"raw": str(count), "scale": "0.610351562"}
    device.values["INPUT temp0"] = {"mean_raw": "340" if hot else "150", "raw": "149", "scale": "250"}
    return device
