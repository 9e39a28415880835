"""The one quantiser: complex weights to phase-shifter codes, and codes to the weights really applied."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from phaser_drivers.ndarray import Array

# One shifter's setting. A beam state is a vector of these.
CODE = np.dtype([("phase", "<u2"), ("gain", "u1"), ("attenuated", "?"), ("enabled", "?")])

_TIE = 1e-9  # a weight halfway between two codes takes the higher, whichever way its arithmetic was rounded

# Receive gain against code, from the fits in ADI's X-band kit scripts. Not measured on a Phaser.
_ADAR1000_CURVE = {
    0: -21.5, 1: -20, 4: -18, 10: -15, 18: -12, 27: -10, 41: -8, 60: -6, 83: -4, 95: -3, 106: -2, 117: -1,
    127: 0,
}  # fmt: skip


@dataclass(frozen=True)
class Codebook:
    """What one shifter can do. Weights are relative to full gain, so none exceeds 1."""

    kind: Literal["adar1000", "ideal", "switch"]
    phase_bits: int
    gain_db: tuple[float, ...] = ()
    """Gain against code. Empty means 256 steps, linear in amplitude."""
    attenuator_db: float = 0.0
    leak_db: float | None = None
    """What a switched-off element lets through. Its phase is unknown, so it counts as model error."""
    phase_sign: Literal[1, -1] = 1

    def __post_init__(self) -> None:
        if not 0 <= self.phase_bits <= 16 or len(self.gain_db) > 256:
            raise ValueError("a codebook has at most 16 phase bits and 256 gain codes")

    @cached_property
    def _phasors(self) -> Array:
        states = 2**self.phase_bits
        return np.exp(2j * np.pi * self.phase_sign * np.arange(states) / states)

    @cached_property
    def _amplitudes(self) -> Array:
        return 10 ** (np.array(self.gain_db) / 20) if self.gain_db else np.arange(256) / 255

    @cached_property
    def _ladder(self) -> tuple[Array, Array]:
        """Return the settings in order of amplitude, from off upward, and the boundaries between them."""
        direct = self._amplitudes
        behind = direct * 10 ** (-self.attenuator_db / 20)
        # The attenuator costs noise figure, so it serves only the levels that nothing else reaches.
        steps = [(0.0, 0, self.attenuator_db > 0, False)]
        steps += [(level, code, True, True) for code, level in enumerate(behind) if level < direct.min()]
        steps += [(level, code, False, True) for code, level in enumerate(direct) if level > 0]
        steps.sort()
        levels = np.array([step[0] for step in steps])
        return np.array([(0, *step[1:]) for step in steps], CODE), (levels[1:] + levels[:-1]) / 2

    def quantise(self, weights: Array) -> Array:
        """Return the codes nearest to the weights."""
        settings, boundaries = self._ladder
        codes = settings[np.searchsorted(boundaries, np.abs(weights) + _TIE)]
        states = 2**self.phase_bits
        phase = np.rint(np.angle(weights) * (self.phase_sign * states / (2 * np.pi)) + _TIE).astype(np.int64)
        codes["phase"] = phase % states * codes["enabled"]
        return codes

    def weights(self, codes: Array) -> Array:
        """Return the weights that the codes apply."""
        amplitude = self._amplitudes[codes["gain"]] * codes["enabled"]
        amplitude[codes["attenuated"]] *= 10 ** (-self.attenuator_db / 20)
        return amplitude * self._phasors[codes["phase"]]

    def holds(self, codes: Array) -> bool:
        """Return whether every code exists in this codebook."""
        phase, gain = int(codes["phase"].max(initial=0)), int(codes["gain"].max(initial=0))
        return phase < len(self._phasors) and gain < len(self._amplitudes)


ADAR1000 = Codebook(
    kind="adar1000",
    phase_bits=7,
    gain_db=tuple(np.interp(range(128), list(_ADAR1000_CURVE), list(_ADAR1000_CURVE.values())).tolist()),
    attenuator_db=15.5,
    leak_db=-33.0,
)
SWITCH = Codebook(kind="switch", phase_bits=0, gain_db=(0.0,))


def ideal_codebook(bits: int) -> Codebook:
    """Return b-bit shifters with no error and a fine gain control."""
    return Codebook(kind="ideal", phase_bits=bits)
