"""The contract that every radio keeps, as a test that a driver's author can run on air."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.codebook import CODE
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Receiver, Transmitter, Tuning
from phaser_testbed.run.inputs import Given, bench_from
from phaser_testbed.run.radios import describe, open_radios

_OFFSET = 0.1  # of the sample rate: where the source is put
_GAIN_DB = 10.0
_WORST_PHASE_DEG = 25.0


def _require(holds: object, promise: str) -> None:
    if not holds:
        raise AssertionError(f"A radio must keep this promise, and does not: {promise}.")


def _refuses(call: Callable[[], object], what: str) -> None:
    try:
        call()
    except InputError:
        return
    _require(False, f"it raises InputError for {what}")


def _one_shifter_each(array: ArraySpec, *weights: dict[int, complex]) -> Array:
    """Return a state for each mapping, from shifter to weight. All other shifters are off."""
    wanted = np.zeros((len(weights), array.shifters), complex)
    for row, some in zip(wanted, weights, strict=True):
        row[list(some)] = list(some.values())
    return array.codebook.quantise(wanted)


class _Listener:
    """Reads the tone that lies above the centre."""

    def __init__(self, receiver: Receiver) -> None:
        self.receiver, self.array = receiver, receiver.info.array
        self.firsts = list(range(0, self.array.shifters, self.array.shifters // self.array.chains))
        """The first shifter of each chain."""

    def spectra(self, *weights: dict[int, complex]) -> Array:
        captures = self.receiver.capture(_one_shifter_each(self.array, *weights))
        shape = (len(weights), self.array.chains, self.receiver.info.samples)
        _require(getattr(captures, "shape", None) == shape, f"capture returns (states, chains, samples), here {shape}")
        _require(
            captures.dtype == np.complex64 and np.abs(captures).max() <= 1.5, "samples are complex64, full scale 1"
        )
        return np.fft.fft(captures * np.hanning(shape[2]), norm="forward")

    def tones(self, *weights: dict[int, complex], side: int = 1) -> Array:
        """Return (states, chains) amplitudes."""
        spectra, samples = self.spectra(*weights), self.receiver.info.samples
        near = side * np.arange(int(samples * _OFFSET * 0.4), int(samples * _OFFSET * 1.6))
        return spectra[np.arange(len(spectra)), :, near[np.abs(spectra[..., near]).sum(axis=1).argmax(axis=1)]]

    def level(self, side: int = 1) -> float:
        return float(np.abs(self.tones(dict.fromkeys(self.firsts, 1), side=side)).mean())


def _check_receiver(receiver: Receiver, tuning: Tuning, lead_deg: float | None) -> None:
    ear, array = _Listener(receiver), receiver.info.array
    every: dict[int, complex] = dict.fromkeys(ear.firsts, 1)
    _require(ear.level() > 5 * ear.level(side=-1), "a source above the centre is heard, at a positive frequency")
    on, off, again = np.abs(ear.tones(every, {}, every))
    _require(off.max() < on.min() / 5 and again.min() > on.min() / 2, "each capture is taken after its own state")
    alone = np.abs(ear.tones(*({first: 1 + 0j} for first in ear.firsts)))
    _require(np.all(alone.argmax(axis=1) == np.arange(array.chains)), "chains come in the order of their shifters")
    if array.chains > 1:
        plain, turned = (tones[0] / tones[1] for tones in ear.tones(every, every | {0: 1j}))
        _require(abs(np.angle(turned / plain / 1j, deg=True)) < _WORST_PHASE_DEG, "a weight of j turns a signal by +90")
        if lead_deg is not None:
            wrong_deg = np.angle(plain * np.exp(-1j * np.radians(lead_deg)), deg=True)
            _require(abs(wrong_deg) < _WORST_PHASE_DEG, "a positive angle reaches the first element first")
    receiver.load(_one_shifter_each(array, every))
    _require(np.abs(ear.tones({}, every)).sum(axis=1).argmax() == 1, "after load, other states still work")
    before = ear.level()
    receiver.tune(Tuning(tuning.center_hz, tuning.gain_db + 6))
    _require(1.6 < ear.level() / before < 2.5, "6 dB more gain doubles the samples")
    _refuses(lambda: receiver.capture(np.zeros((1, array.shifters + 1), CODE)), "states of the wrong length")
    _refuses(lambda: receiver.tune(Tuning(tuning.center_hz, 1000)), "a gain out of range")
    _require(ear.level() > before, "a refusal changes nothing")
    receiver.verify()


def _start(transmitter: Transmitter, receiver: Receiver) -> None:
    samples, array = receiver.info.samples, transmitter.info.array
    transmitter.steer(_one_shifter_each(array, {0: 1})[0], np.ones(array.chains, complex))
    transmitter.confirm()
    transmitter.start(np.exp(2j * np.pi * round(_OFFSET * samples) * np.arange(samples) / samples))


def check_radios(bench: Given, *, aoa_deg: float | None = None) -> None:
    """Raise AssertionError at the first promise that the receiver or the first transmitter breaks.

    The source needs a stated frequency and 30 dB of SNR. With `aoa_deg`, the chains' phases must need no calibration.
    """
    settings = bench_from(bench)
    described = describe(settings)
    if (frequency_hz := described.transmitters[0].frequency_hz) is None:
        raise InputError("checking the radios needs the first transmitter's frequency_hz, not a search")
    with closing(open_radios(settings)) as radios:
        receiver, transmitter = radios.receiver, radios.transmitters[0]
        assert receiver is not None
        info, array, controlled = receiver.info, receiver.info.array.at(frequency_hz), transmitter.info.controlled
        _require(info.array == described.receiver.array, "describe tells of the array that open gives")
        _refuses(lambda: receiver.capture(_one_shifter_each(array, {0: 1})), "a capture before the first tune")
        tuning = Tuning(frequency_hz - (0 if controlled else _OFFSET * info.sample_rate_hz), _GAIN_DB)
        receiver.tune(tuning)
        ear = _Listener(receiver)
        if controlled:
            silent = ear.level()
            _start(transmitter, receiver)
            _require(ear.level() > 5 * silent, "a transmitter is silent until started, and then sends its waveform")
        elements_apart = array.elements // array.chains if array.connection == "subarray" else 0
        apart = elements_apart * array.spacing_wavelengths * array.angle_sign
        lead_deg = None if aoa_deg is None else 360 * apart * np.sin(np.radians(aoa_deg))
        _check_receiver(receiver, tuning, lead_deg)
        if controlled:
            loud = ear.level()
            transmitter.mute()
            transmitter.mute()
            _require(ear.level() < loud / 5, "mute silences it, and may be called twice")
