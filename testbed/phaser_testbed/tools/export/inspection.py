"""The beams that a table gives, and whether it fits a bench."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_tables.table import Aim, Bank, Table
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.run.bench_model import CALIBRATED_WITHIN_HZ
from phaser_testbed.tools.export.boards import Board, boards_of, summed_weights, transmitting

_OVERSAMPLING = 8
_CELLS_AT_ONCE = 2**21
_BEAMS_NAMED = 4
MOST_WEIGHTS_ANALYSED = 2**20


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
    """Return the (positions, 3) azimuth, elevation and gain in dB over one element.

    Chains that are read apart add their powers. Of equal lobes, the nearest to where the table says that the beam
    points is taken.
    """
    shape, aims, found = (bank.rows, bank.elements // bank.rows), table.aims(bank), []
    padded = tuple(1 if size == 1 else max(_OVERSAMPLING * size, 64) for size in shape)
    step = max(_CELLS_AT_ONCE // (padded[0] * padded[1]), 1)
    for some in (positions[start : start + step] for start in range(0, len(positions), step)):
        weights = beams_of(bank, some).reshape(len(some), -1, *shape)
        power = np.sum(np.abs(np.fft.fft2(weights, padded)) ** 2, axis=1)
        peak = np.divmod(power.reshape(len(some), -1).argmax(axis=1), padded[1])
        cycles = np.stack([_top(power, peak, axis) for axis in (0, 1)], axis=1)
        spacings = np.array([spacings_at(table, bank, aims[position]) for position in some])
        elevation, azimuth = np.radians([[aims[n].elevation_deg or 0, aims[n].azimuth_deg or 0] for n in some]).T
        asked = np.stack([np.sin(elevation), np.cos(elevation) * np.sin(azimuth)], axis=1) * spacings
        down, along = ((asked + (cycles - asked + 0.5) % 1 - 0.5) / spacings).T
        elevation = np.arcsin(np.clip(down, -1, 1))
        azimuth = np.arcsin(np.clip(along / np.maximum(np.cos(elevation), 1e-9), -1, 1))
        gain = power.max(axis=(1, 2)) / (np.sum(np.abs(weights) ** 2, axis=(1, 2, 3)) + 1e-30)
        found.append(np.stack([np.degrees(azimuth), np.degrees(elevation), 10 * np.log10(gain + 1e-30)], axis=1))
    return np.concatenate(found)


def pointing_in_words(table: Table, bank: Bank, board: Board) -> str:
    """Say where the first few beams point on that board, and the last of the first frequency."""
    count, array = len(bank.codes) // max(len(table.frequencies_hz), 1), board.model.array
    positions = np.unique([*range(min(count, _BEAMS_NAMED)), count - 1])
    achieved = np.zeros(bank.codes.shape, np.complex64)
    weights = summed_weights(board, bank, positions) if is_summed(bank) else board.model.applied(bank.codes[positions])
    achieved[positions] = array.gather(weights)
    peaks = peak_angles(table, replace(bank, achieved=achieved), positions).round(1) + 0.0
    angles = [
        f"({azimuth:.1f}, {elevation:.1f})" if bank.rows > 1 else f"{azimuth:.1f}" for azimuth, elevation, _ in peaks
    ]
    if count > len(positions):
        angles.insert(-1, "...")
    if count == 1:
        what = "its beam points"
    elif is_summed(bank):
        what = f"its {count} beams point"
    else:
        what = f"the strongest lobes of its {count} beams are"
    unit = "degrees of azimuth and elevation" if bank.rows > 1 else "degrees"
    toward = "first" if (bank.spacing_wavelengths > 0) != board.transmits else "last"
    return f"Bank {bank.name}: {what} at {', '.join(angles)} {unit}, positive toward the {toward} element."


def _misfits_of(bank: Bank, table: Table, board: Board, scale: float) -> Iterator[str]:
    """`scale` takes the board's spacings to the table's first frequency."""
    ours = board.bank(bank.codes[:0], np.zeros(0))
    if (bank.kind, bank.elements, bank.chains, bank.rows) != (ours.kind, ours.elements, ours.chains, ours.rows):
        both = (f"{b.elements} {b.kind} elements in {b.rows} row(s) on {b.chains} chain(s)" for b in (bank, ours))
        yield "is for {}, and the bench has {}".format(*both)
        return
    if [(chip.upper(), n) for chip, n in bank.wiring] != [(chip.upper(), n) for chip, n in ours.wiring]:
        yield "has another element map than the bench"
    elif list(bank.chip_addresses.values()) != list(ours.chip_addresses.values()):
        yield "has other chip addresses than the bench"
    if bank.phase_sign != ours.phase_sign or (bank.kind == "ideal" and bank.phase_bits not in (None, ours.phase_bits)):
        yield "is for shifters of another phase_sign or other bits"
    spacings = [(b.spacing_wavelengths, b.row_spacing_wavelengths * (b.rows > 1)) for b in (bank, ours)]
    if not np.allclose(spacings[0], scale * np.array(spacings[1]), rtol=1e-3):
        yield "is for another spacing or angle_sign"
    theirs = table.provenance.get("calibration", "none")
    if digests := table.provenance.get("calibration_digests"):
        is_the_same = f"{bank.name}:{board.calibration_digest}" in digests.split()
    else:  # an earlier release stored only the name and the date of its first bank's
        is_the_same = board.calibration in theirs.split("; ") or bank is not table.banks[0]
    if not is_the_same:
        yield f"was made with another calibration ({theirs}) than the bench's, {board.calibration}"


def misfits(table: Table, bench: Bench) -> list[str]:
    """Return a sentence for each way in which the table is not for that bench's boards."""
    names = [bank.name for bank in table.banks]
    boards = boards_of(bench, Experiment())
    if (
        names == ["tx1"]
        and "tx1" not in [board.name for board in boards.arrays]
        and bench.receiver
        and not bench.receiver.runs
    ):
        boards = boards_of(bench := transmitting(bench), Experiment())
    bench_hz, table_hz, found = boards.model.frequency_hz, table.frequencies_hz or [boards.model.frequency_hz], []
    nearest_hz = min(table_hz, key=lambda hz: abs(hz - bench_hz))
    for hz in (bench.frequencies_hz or (bench_hz,)) if boards.frequency_is_stated else ():
        if min(abs(hz - each) for each in table_hz) > CALIBRATED_WITHIN_HZ:
            found.append(f"The table is for {nearest_hz / 1e9:g} GHz, and the bench is at {hz / 1e9:g} GHz.")
    boards = boards_of(bench, Experiment(), nearest_hz)
    for bank in table.banks:
        board = boards.by_name.get(bank.name)
        scale = table_hz[0] / nearest_hz if board and board.model.array.spacing_m else 1
        reasons = _misfits_of(bank, table, board, scale) if board else ["is for an array that the bench does not have"]
        found += [f"Bank {bank.name} {reason}." for reason in reasons]
    return found


def as_dict(table: Table, only: list[int]) -> dict[str, Any]:
    """Return what `inspect --json` prints of a sound table."""
    banks = []
    for bank in table.banks:
        positions, aims = np.array([n for n in only or range(len(bank.codes)) if n < len(bank.codes)]), table.aims(bank)
        beams: list[dict[str, Any]] = [{"position": n, **aims[n]._asdict()} for n in positions.tolist()]
        if bank.kind != "switch" and 0 < len(positions) * bank.elements <= MOST_WEIGHTS_ANALYSED:
            for beam, peak in zip(beams, (peak_angles(table, bank, positions).round(2) + 0.0).tolist(), strict=True):
                beam |= dict(zip(("peak_azimuth_deg", "peak_elevation_deg", "gain_db"), peak, strict=True))
        sizes = {"elements": bank.elements, "chains": bank.chains, "positions": len(bank.codes)}
        banks.append({"bank": bank.name, "kind": bank.kind, **sizes, "crc32": f"0x{bank.crc32():08X}", "beams": beams})
    facts = {"sound": True, "unchecked": list(table.unchecked), "assumed": table.assumed, "facts": table.about}
    return facts | {"slots": table.order.tolist(), "banks": banks}
