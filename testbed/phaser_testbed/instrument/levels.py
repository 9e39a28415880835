"""What a beam hears once its chains are summed.

A level is in decibels of the ADC's full scale, less the receive gain, with the beam's weights scaled to unit norm.
Every beam then has the same noise, and levels compare from one beam, and from one run, to the next.
"""

from typing import NamedTuple

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.capture.preparation import AUDIBLE_SNR
from phaser_testbed.fixes.flags import Flag
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.quantise.beams import Beams, combiners
from phaser_testbed.reading.clipping import clips
from phaser_testbed.reading.observation import Readings
from phaser_testbed.session.measurer import Measurer

_MOST_ELEMENTS_READ = 8


class Powers(NamedTuple):
    """Both are (beams, users), and referred to 0 dB of receive gain."""

    total: Array
    noise: Array

    def averaged(self) -> Array:
        """Return each user's power with the noise taken out, down to what so many captures can tell from none."""
        noise = self.noise.mean(axis=0)
        return np.maximum(self.total.mean(axis=0) - noise, noise / np.sqrt(len(self.total)))


def to_db(power: Array | float) -> Array:
    return np.round(10 * np.log10(power + 1e-30), 2)


def check_summable(measurer: Measurer) -> None:
    if measurer.model.coherence == "power" and measurer.model.rx.array.chains > 1:
        raise InputError("summing a beam needs the phase between RF chains. Remove coherence: power from the bench.")


def summed_weights(model: ArrayModel, codes: Array, digital: Array) -> Array:
    """Return the (beams, elements) weights that (beams, shifters) codes and (beams, chains) digital weights make."""
    return np.einsum("bc,bce->be", digital, model.applied(codes))


def powers_of(measurer: Measurer, readings: Readings, codes: Array, digital: Array) -> Powers:
    weights = summed_weights(measurer.model.rx, codes, digital)
    scale = 10 ** (-measurer.front.tuning.gain_db / 10) / (np.sum(np.abs(weights) ** 2, axis=1, keepdims=True) + 1e-30)
    total = np.abs(np.einsum("bc,bcu->bu", digital, readings.values[0])) ** 2 * scale
    noise = np.sum(np.abs(digital) ** 2 * readings.noise[0], axis=1, keepdims=True) * scale
    return Powers(total, np.broadcast_to(noise, total.shape))


def read_beams(measurer: Measurer, beams: Beams) -> Powers:
    return powers_of(measurer, measurer.sound(beams.codes), beams.codes, beams.digital[:, 0])


def one_element(measurer: Measurer) -> Array:
    """Return each user's mean power in one element, by switching on one at a time."""
    model, array = measurer.model.rx, measurer.model.rx.array
    elements = np.linspace(0, array.elements - 1, min(array.elements, _MOST_ELEMENTS_READ)).round().astype(int)
    digital = np.eye(array.chains)[array.connected.argmax(axis=0)[elements]]
    codes = combiners(model, digital[..., None] * np.eye(array.elements)[elements, None] + 0j).codes
    return powers_of(measurer, measurer.sound(codes), codes, digital).averaged()


def flags_of(measurer: Measurer, user: int) -> tuple[str, ...]:
    """Return the flags of the latest read."""
    raised = {
        Flag.NO_SIGNAL: measurer.snr[user] < AUDIBLE_SNR,
        Flag.CLIPPED: clips(measurer.captures[-1], measurer.model.receiver.adc_bits),
        Flag.UNCALIBRATED: not measurer.model.rx.calibrated,
    }
    return tuple(flag for flag, is_raised in raised.items() if is_raised)
