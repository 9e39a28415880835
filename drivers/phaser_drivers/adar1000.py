"""The ADAR1000's register bytes and beam-RAM addresses."""

import numpy as np
from numpy.typing import ArrayLike

from phaser_drivers.codebook import CODE
from phaser_drivers.ndarray import Array

PHASE_STEP_DEG = 360 / 128
RAM_POSITIONS = 121
RAM_BASE = {"rx": 0x1000, "tx": 0x1800}
_BYPASS = 0x80  # in the gain byte: set means that the attenuator is out

# Analog Devices' I and Q byte for each phase state. It is not a rounded cosine and sine: use it as given.
_PAIRS = (
    "3F20 3F21 3F23 3F24 3F26 3E27 3E28 3D2A 3D2B 3C2D 3C2E 3B2F 3A30 3931 3833 3734 "
    "3635 3536 3437 3338 3238 3039 2F3A 2E3A 2C3B 2B3C 2A3C 283C 273D 253D 243D 223D "
    "213D 013D 033D 043D 063D 073C 083C 0A3C 0B3B 0D3A 0E3A 0F39 1138 1238 1337 1436 "
    "1635 1734 1833 1931 1930 1A2F 1B2E 1C2D 1C2B 1D2A 1E28 1E27 1E26 1F24 1F23 1F21 "
    "1F20 1F01 1F03 1F04 1F06 1E07 1E08 1D0A 1D0B 1C0D 1C0E 1B0F 1A10 1911 1813 1714 "
    "1615 1516 1417 1318 1218 1019 0F1A 0E1A 0C1B 0B1C 0A1C 081C 071D 051D 041D 021D "
    "011D 211D 231D 241D 261D 271C 281C 2A1C 2B1B 2D1A 2E1A 2F19 3118 3218 3317 3416 "
    "3615 3714 3813 3911 3910 3A0F 3B0E 3C0D 3C0B 3D0A 3E08 3E07 3E06 3F04 3F03 3F01 "
)
VECTOR_MODULATOR = np.frombuffer(bytes.fromhex(_PAIRS), np.uint8).reshape(128, 2)
_STATE_OF_PAIR = np.full((256, 256), -1, np.int8)
_STATE_OF_PAIR[VECTOR_MODULATOR[:, 0], VECTOR_MODULATOR[:, 1]] = np.arange(128)


def to_registers(codes: Array) -> Array:
    """Return the (..., 3) gain, I and Q bytes of the codes."""
    gain = codes["gain"] | np.where(codes["attenuated"], 0, _BYPASS).astype(np.uint8)
    return np.concatenate([gain[..., None], VECTOR_MODULATOR[codes["phase"]]], axis=-1)


def from_registers(gain: ArrayLike, i: ArrayLike, q: ArrayLike, enabled: ArrayLike) -> Array:
    """Return the codes that register bytes stand for."""
    gain, i, q = (np.asarray(each, np.uint8) for each in (gain, i, q))
    if (unknown := (states := _STATE_OF_PAIR[i, q]) < 0).any():
        raise ValueError(
            f"I = 0x{i[unknown][0]:02X}, Q = 0x{q[unknown][0]:02X} is none of the ADAR1000's 128 phase states"
        )
    codes = np.empty(gain.shape, CODE)
    codes["phase"], codes["gain"], codes["attenuated"], codes["enabled"] = states, gain & 0x7F, gain < _BYPASS, enabled
    return codes


def ram_address(side: str, position: int, channel: int) -> int:
    """Return the address of a stored position's gain byte. I and Q follow it."""
    return RAM_BASE[side] + 16 * position + 4 * channel


def write_frame(chip_address: int, register: int, byte: int) -> int:
    """Return the 24 bits of an SPI write: a zero, 2 bits of chip address, 13 of register, and the byte."""
    return chip_address << 21 | register << 8 | byte
