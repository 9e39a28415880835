"""The patterns of a firmware table's beams."""

import numpy as np
from matplotlib.figure import Figure

from phaser_drivers.ndarray import Array
from phaser_tables.table import Aim, Bank, Table
from phaser_testbed.firmware.inspection import beams_of, by_chain, is_summed, spacings_at
from phaser_testbed.model.aperture import Aperture
from phaser_testbed.views.curves import decibels
from phaser_testbed.views.plots import beam_panels, panel_grid

_ANGLES_DEG = np.linspace(-90, 90, 241)
_RANGE_DB = 40


def _title(table: Table, bank: Bank, position: int, aim: Aim) -> str:
    asked = [
        None if aim.azimuth_deg is None else f"{'az ' * (bank.rows > 1)}{aim.azimuth_deg:g}°",
        None if aim.elevation_deg is None else f"el {aim.elevation_deg:g}°",
        f"{aim.frequency_hz / 1e9:g} GHz" if aim.frequency_hz and len(table.frequencies_hz) > 1 else None,
    ]
    return ": ".join(filter(None, [f"{bank.name} position {position}", ", ".join(filter(None, asked))]))


def _planar_gain_db(weights: Array, spacings: Array) -> Array:
    """Return the (elevations, azimuths) gain of (rows, columns) weights over one element."""
    angles, (rows, columns) = np.radians(_ANGLES_DEG), weights.shape
    by_column = np.exp(-2j * np.pi * spacings[0] * np.outer(np.sin(angles), np.arange(rows))) @ weights
    step = np.exp(-2j * np.pi * spacings[1] * np.outer(np.cos(angles), np.sin(angles)))
    field = np.polynomial.polynomial.polyval(step, by_column.T.reshape(columns, -1, 1), tensor=False)
    return decibels(np.abs(field) ** 2 / (np.sum(np.abs(weights) ** 2) + 1e-30))


def _planar(bank: Bank, titles: list[str], beams: Array, aims: list[Aim], spacings: list[Array]) -> Figure:
    figure, axes = panel_grid(len(titles), 2.9)
    top_db = 10 * np.log10(bank.elements)
    for panel, title, weights, aim, spacing in zip(axes, titles, beams.sum(axis=1), aims, spacings, strict=True):
        gain_db = _planar_gain_db(weights.reshape(bank.rows, -1), spacing)
        image = panel.imshow(
            gain_db, origin="lower", extent=(-90, 90, -90, 90), cmap="cividis", vmin=top_db - _RANGE_DB, vmax=top_db
        )
        if aim.azimuth_deg is not None:
            panel.plot(aim.azimuth_deg, aim.elevation_deg or 0, "+", color="#D55E00", markersize=9)
        panel.set_title(title, fontsize="small")
        panel.set(xticks=range(-90, 91, 45), yticks=range(-90, 91, 45))
        panel.grid(False)
    figure.colorbar(image, ax=axes, label="Gain over one element (dB)", shrink=0.8, aspect=15 + 4 * len(axes))
    figure.supxlabel(
        "Azimuth (degrees)" + "; + is where the table aims" * (aims[0].azimuth_deg is not None), fontsize="medium"
    )
    figure.supylabel("Elevation (degrees)", fontsize="medium")
    return figure


def table_patterns(table: Table, bank: Bank, positions: Array) -> Figure:
    aims = [table.aims(bank)[position] for position in positions]
    titles = [_title(table, bank, position, aim) for position, aim in zip(positions, aims, strict=True)]
    beams, spacings = beams_of(bank, positions), [spacings_at(table, bank, aim) for aim in aims]
    if bank.rows > 1:
        return _planar(bank, titles, beams, aims, spacings)
    wanted = None if bank.wanted is None else by_chain(bank, bank.wanted[positions])
    if wanted is not None and is_summed(bank):
        wanted = wanted.sum(axis=1, keepdims=True)
    apertures = [Aperture(bank.elements, spacing) for _, spacing in spacings]
    return beam_panels(titles, beams, wanted, apertures, "Angle (degrees)")
