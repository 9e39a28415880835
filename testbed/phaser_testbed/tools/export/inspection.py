"""The beams that a table's file alone gives."""

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_tables.table import Aim, Bank, Table

_OVERSAMPLING = 8
_CELLS_AT_ONCE = 2**21


def by_chain(bank: Bank, weights: Array) -> Array:
    """Return (positions, shifters) weights as (positions, chains, elements), in the form that receives."""
    spread = np.zeros((len(weights), bank.chains, bank.elements), complex)
    chain, element = np.array([bank.place(shifter) for shifter in range(weights.shape[1])]).T
    spread[:, chain, element] = weights if bank.side == "rx" else weights.conj()
    return spread


def is_summed(bank: Bank) -> bool:
    return bank.chains == 1 or (bank.digital is not None and bank.digital.shape[1] == 1)


def beams_of(bank: Bank, positions: Array) -> Array:
    """Return (positions, beams, elements) weights: one beam if the chains are summed, and else one for each chain.

    A format that holds only codes gives nominal weights, which a calibration in them distorts.
    """
    if bank.achieved is not None:
        chains = by_chain(bank, bank.achieved[positions])
    else:
        chains = by_chain(bank, bank.codebook.weights(bank.codes[positions]))
        if bank.digital is not None and is_summed(bank):
            digital = bank.digital[positions, 0]
            chains *= (digital if bank.side == "rx" else digital.conj())[..., None]
    return chains.sum(axis=1, keepdims=True) if is_summed(bank) else chains


def spacings_at(table: Table, bank: Bank, aim: Aim) -> Array:
    """Return the rows' spacing and the columns', in wavelengths at a position's own frequency."""
    scale = aim.frequency_hz / table.frequencies_hz[0] if aim.frequency_hz else 1
    return scale * np.array([bank.row_spacing_wavelengths or 1, bank.spacing_wavelengths])


def _top(power: Array, peak: tuple[Array, Array], axis: int) -> Array:
    """Return where a parabola through each (beams, rows, columns) peak has its top on one axis, in cycles."""
    size, beams = power.shape[1 + axis], np.arange(len(power))
    left, centre, right = (
        power[beams, (peak[0] + step * (axis == 0)) % power.shape[1], (peak[1] + step * (axis == 1)) % power.shape[2]]
        for step in (-1, 0, 1)
    )
    return (peak[axis] + (right - left) / (2 * (2 * centre - left - right) + 1e-30)) / size


def peak_angles(table: Table, bank: Bank, positions: Array) -> Array:
    """Return the (positions, 3) azimuth, elevation and gain in dB over one element of summed beams.

    Of equal lobes, that nearest to where the table says that the beam points is taken.
    """
    shape, aims, found = (bank.rows, bank.elements // bank.rows), table.aims(bank), []
    padded = tuple(1 if size == 1 else max(_OVERSAMPLING * size, 64) for size in shape)
    step = max(_CELLS_AT_ONCE // (padded[0] * padded[1]), 1)
    for some in (positions[start : start + step] for start in range(0, len(positions), step)):
        weights = beams_of(bank, some).reshape(-1, *shape)
        power = np.abs(np.fft.fft2(weights, padded)) ** 2
        peak = np.divmod(power.reshape(len(some), -1).argmax(axis=1), padded[1])
        cycles = np.stack([_top(power, peak, axis) for axis in (0, 1)], axis=1)
        spacings = np.array([spacings_at(table, bank, aims[position]) for position in some])
        elevation, azimuth = np.radians([[aims[n].elevation_deg or 0, aims[n].azimuth_deg or 0] for n in some]).T
        asked = np.stack([np.sin(elevation), np.cos(elevation) * np.sin(azimuth)], axis=1) * spacings
        down, along = ((asked + (cycles - asked + 0.5) % 1 - 0.5) / spacings).T
        elevation = np.arcsin(np.clip(down, -1, 1))
        azimuth = np.arcsin(np.clip(along / np.maximum(np.cos(elevation), 1e-9), -1, 1))
        gain = power.max(axis=(1, 2)) / (np.sum(np.abs(weights) ** 2, axis=(1, 2)) + 1e-30)
        found.append(np.stack([np.degrees(azimuth), np.degrees(elevation), 10 * np.log10(gain + 1e-30)], axis=1))
    return np.concatenate(found)
