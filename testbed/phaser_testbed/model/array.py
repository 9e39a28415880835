"""What schemes and estimators know of a bench: its arrays, with calibration folded in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from phaser_drivers.array import ArraySpec
from phaser_drivers.ndarray import Array
from phaser_testbed.model.aperture import POINT, Aperture, MeasuredResponse, span_of

UNCALIBRATED_ERROR = 0.6  # real boards' elements scatter by 7 to 54 degrees


@dataclass(frozen=True)
class ArrayModel:
    array: ArraySpec
    error: float = 0.0
    """RMS relative error that each element is expected to have left."""
    calibrated: bool = True
    gain_db: tuple[float, ...] = ()
    """Each element's measured gain, its RF chain's included. Empty means all alike."""
    phase_deg: tuple[float, ...] = ()
    measured: MeasuredResponse | None = None
    pointing_std: float = 0.0
    """See `Aperture`."""

    @property
    def switched(self) -> bool:
        """Return whether it can only use one element at a time, as a single antenna does."""
        return self.array.codebook.kind == "switch" or self.array.elements == 1

    @cached_property
    def aperture(self) -> Aperture:
        array = self.array
        if array.elements == 1:
            return POINT
        spacing = array.spacing_wavelengths * array.angle_sign
        span = span_of(array.field_of_view_deg)
        return Aperture(array.elements, spacing, span, self.error, self.measured, self.pointing_std)

    @cached_property
    def _element_gains(self) -> Array:
        if not self.gain_db:
            return np.ones(self.array.elements, complex)
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))

    @cached_property
    def _correction(self) -> Array:
        """Return what undoes each element's response. One weak element must not turn all the others down."""
        level = np.abs(self._element_gains)
        usual = np.median(level)
        return self._element_gains.conj() / level / np.clip(level, usual / 3, usual * 3)

    def quantise(self, wanted: Array, together: bool = False) -> Array:
        """Return (..., shifters) codes for (..., chains, elements) weights.

        Each chain is at its full gain, unless they go `together`: they then keep the ratio between them.
        """
        needed = wanted * self._correction * self.array.connected
        needed /= np.abs(needed).max(axis=(-2, -1) if together else -1, keepdims=True) + 1e-100
        return self.array.codebook.quantise(self.array.gather(needed))

    def applied(self, codes: Array) -> Array:
        """Return the (..., chains, elements) weights that the codes apply on this board."""
        weights = self.array.spread(self.array.codebook.weights(codes))
        return weights * self._element_gains if self.gain_db else weights

    def precoder(self, codes: Array, feed: Array) -> Array:
        """Return the (..., elements) antenna signals of a transmitter: F_R F_B 1."""
        if self.array.codebook.kind == "switch" and self.array.elements == 1 and not self.gain_db:
            return feed
        signals = (feed[..., None] * self.applied(codes)).sum(axis=-2)
        if self.array.unit_power:
            return signals / (np.linalg.norm(signals, axis=-1, keepdims=True) + 1e-100)
        return signals

    def at(self, frequency_hz: float) -> "ArrayModel":
        return replace(self, array=self.array.at(frequency_hz))
