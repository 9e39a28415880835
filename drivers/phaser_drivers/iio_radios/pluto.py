"""A Pluto's transceiver: bring-up, fresh captures and a cyclic transmitter."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from phaser_drivers.errors import HardwareError
from phaser_drivers.iio_radios import tdd
from phaser_drivers.iio_radios.claim import Claim, once_free
from phaser_drivers.iio_radios.link import Link
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import SAMPLE_RATE_HZ, Flush

_BANDWIDTH_HZ = 24_000_000
_ADC_FULL_SCALE = 2**11
_DAC_PEAK = 2**14  # half of full scale; pyadi-iio wraps round instead of clipping
_MUTED_DB = -89.75

ONE_CHANNEL_REMEDY = (
    "Log in to the Pluto (ssh root@192.168.2.1) and run: fw_setenv attr_name compatible; "
    "fw_setenv attr_val ad9361; fw_setenv compatible ad9361; fw_setenv mode 2r2t; reboot"
)


def has_two_channels(link: Link) -> bool:
    return link.device("cf-ad9361-lpc").find_channel("voltage2") is not None


class Pluto:
    """It is silent once brought up, whatever it was doing. Whatever it feeds must be off until then."""

    def __init__(self, claim: Claim, if_hz: float, tx_channel: int) -> None:
        self._claim, self._if_hz, self._tx_channel = claim, int(if_hz), tx_channel
        self.link = link = claim.link
        self.sending = False
        self._is_up = False
        with link.doing("starting up"):
            self._phy = phy = link.device("ad9361-phy")
            self._outputs = [c for c in (phy.find_channel(f"voltage{n}", True) for n in (0, 1)) if c is not None]
            self._tx_lo = phy.find_channel("altvoltage1", True)
            self.sdr = (link.adi.ad9361 if has_two_channels(link) else link.adi.Pluto)(uri_ctx=link.context)

    def bring_up(self) -> None:
        link, phy, sdr = self.link, self._phy, self.sdr
        with link.doing("starting up"), link.patiently():
            self._is_up = True
            sdr.rx_destroy_buffer()
            tdd.release(link)
            # The tone generators take over from a buffer whose owner is killed.
            sdr.dds_scales = [0] * 4 * len(self._outputs)
            phy.debug_attrs["adi,frequency-division-duplex-mode-enable"].value = "1"
            phy.debug_attrs["adi,ensm-enable-txnrx-control-enable"].value = "0"
            phy.debug_attrs["initialize"].value = "1"
            for output in self._outputs:
                self._set_output(output, _MUTED_DB)
            # Changes of rate and bandwidth calibrate the transmitter, which needs its LO running.
            self._set_lo("powerdown", "0")
            sdr.sample_rate = int(SAMPLE_RATE_HZ)
            sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = _BANDWIDTH_HZ
            self._set_lo("frequency", str(self._if_hz))
            if abs(sdr.sample_rate - SAMPLE_RATE_HZ) > 100:
                raise HardwareError(f"{link.name} runs at {sdr.sample_rate} samples/s, not at 30 million")
            link.note("the sample rate", phy.find_channel("voltage0").attrs["sampling_frequency"])
            self._bypass_the_fpgas_filters()
        self.mute()

    def _bypass_the_fpgas_filters(self) -> None:
        """It can decimate and interpolate by 8. Other programs leave that on, and `initialize` does not end it."""
        rate = self._phy.find_channel("voltage0").attrs["sampling_frequency"].value
        for name, output, what in (
            ("cf-ad9361-lpc", False, "decimator"),
            ("cf-ad9361-dds-core-lpc", True, "interpolator"),
        ):
            channel = self.link.device(name).find_channel("voltage0", output)
            if (attribute := channel.attrs.get("sampling_frequency")) is not None:
                if int(attribute.value) < int(rate) / 2:
                    attribute.value = rate
                self.link.note(f"the FPGA's {what}", attribute)

    @property
    def details(self) -> dict[str, str]:
        attributes = self.link.context.attrs
        return {"serial": attributes.get("hw_serial", ""), "pluto_firmware": attributes.get("fw_version", "")}

    def prepare_to_receive(self, samples: int) -> None:
        sdr = self.sdr
        with self.link.doing("setting up reception"):
            sdr.rx_enabled_channels = [0, 1]
            sdr.rx_buffer_size = samples
            sdr._rxadc.set_kernel_buffers_count(1)  # each further buffer is one more stale capture
            self.set_receive_lo(self._if_hz)
            sdr.gain_control_mode_chan0 = sdr.gain_control_mode_chan1 = "manual"
            rx_lo, first = self._phy.find_channel("altvoltage0", True), self._phy.find_channel("voltage0")
            rx_lo.attrs["powerdown"].value = "0"
            first.attrs["quadrature_tracking_en"].value = "1"
            self.link.note("the gain control", first.attrs["gain_control_mode"])

    def set_receive_lo(self, if_hz: float) -> None:
        with self.link.doing("setting the receive LO"), self.link.patiently():
            # Its calibrations may need the transmit LO. The outputs stay attenuated.
            self._set_lo("powerdown", "0")
            self.sdr.rx_lo = int(if_hz)
            self._set_lo("powerdown", "0" if self.sending else "1")
            self.link.note("the receive LO", self._phy.find_channel("altvoltage0", True).attrs["frequency"])

    def set_gain(self, gain_db: float) -> None:
        with self.link.doing("setting the receive gain"):
            self.sdr.rx_hardwaregain_chan0 = self.sdr.rx_hardwaregain_chan1 = round(gain_db)
            for index in (0, 1):
                self.link.note(
                    f"the gain of RX{index + 1}", self._phy.find_channel(f"voltage{index}").attrs["hardwaregain"]
                )

    def receive(self, flush: Flush) -> Array:
        """Return (2, samples) baseband as the Pluto sees it, with full scale at 1."""
        with self.link.doing("capturing"):
            if flush == "rebuild":
                self.sdr.rx_destroy_buffer()
            for _ in range(int(flush[-1]) if flush.startswith("discard") else 0):
                once_free(self.sdr.rx)
            samples = np.array(once_free(self.sdr.rx), np.complex64)
        if samples.shape != (2, self.sdr.rx_buffer_size):
            raise HardwareError(
                f"{self.link.name} returned {samples.shape[-1]} samples, not {self.sdr.rx_buffer_size}. "
                "Close other programs that use it, or power it off and on."
            )
        return samples / _ADC_FULL_SCALE

    def transmit(self, waveform: Array, gain_db: float) -> None:
        self.mute()
        with self.link.doing("starting the transmitter"):
            self._set_lo("powerdown", "0")
            self.sdr.tx_enabled_channels = [self._tx_channel]
            self.sdr.tx_cyclic_buffer = True
            self._claim.lend()
            once_free(partial(self.sdr.tx, waveform * (_DAC_PEAK / np.abs(waveform).max())))
            # The attenuator moves in quarter decibels; rounding down keeps the cap.
            self._set_output(self._outputs[self._tx_channel], np.floor(gain_db * 4) / 4)
        self.sending = True

    def _set_output(self, output: Any, gain_db: float) -> None:
        output.attrs["hardwaregain"].value = f"{gain_db:.2f}"
        self.link.note(f"the gain of TX{self._outputs.index(output) + 1}", output.attrs["hardwaregain"])

    def _set_lo(self, name: str, value: str) -> None:
        self._tx_lo.attrs[name].value = value
        self.link.note(f"the transmit LO's {name}", self._tx_lo.attrs[name])

    def _attenuating(self) -> list[Callable[[], None]]:
        return [partial(self._set_output, output, _MUTED_DB) for output in self._outputs]

    def mute(self) -> None:
        """Each of the steps silences it alone, so one that fails does not stop the others."""
        self.sending = False
        self.link.try_each(
            "muting the transmitter",
            *self._attenuating(),
            partial(self._set_lo, "powerdown", "1"),
            self.sdr.tx_destroy_buffer,
            self.sdr.disable_dds,
        )
        self._claim.hold()

    def close(self) -> None:
        """Leave it fit for the next program: attenuated, with no buffer open.

        The transmit LO is powered up, which ADI's labs rely on. It is not retuned, since that emits a burst.
        """
        self.sdr.rx_destroy_buffer()
        self.sdr.tx_destroy_buffer()
        with suppress(OSError):  # a Pluto that is lost has been reported already
            if self._is_up and not self.link.silent:
                for attenuate in self._attenuating():
                    attenuate()
                self._set_lo("powerdown", "0")
        self._is_up = False
        self._claim.close()
