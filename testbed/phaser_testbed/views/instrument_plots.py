"""Plots of a scan, a held beam, a pattern and a firmware table."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phaser_drivers.ndarray import Array
from phaser_tables.table import Aim, Bank, Table
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.run.band_scan import Line
from phaser_testbed.tools.export.inspection import beams_of, by_chain, is_summed, spacings_at
from phaser_testbed.tools.pattern import Pattern
from phaser_testbed.tools.scan import Scan
from phaser_testbed.tools.steer import Beam
from phaser_testbed.views.curves import decibels, patterns_db, peaks_of
from phaser_testbed.views.plots import beam_panels, panel_grid
from phaser_testbed.views.style import COLOURS, as_label, panels
from phaser_testbed.views.wording import lobes_in_words

_POINTS = 1500
_CLOSE_UP_HZ = 25e6

_ANGLES_DEG = np.linspace(-90, 90, 241)
_RANGE_DB = 40


def _origin(figure: Figure, result: Scan | Beam | Pattern) -> None:
    kind = ", simulated" if result.simulated else ", the emulator" if result.emulated else ""
    figure.supxlabel(as_label(f"Bench: {result.bench}{kind}"), fontsize="x-small", x=0.99, ha="right")


def _spectrum(panel: Axes, scan: Scan, low_hz: float, high_hz: float) -> None:
    shown = (scan.frequencies_hz >= low_hz) & (scan.frequencies_hz <= high_hz)
    curves = (
        ("with the receiver's spurs and images", scan.received_db, "#b5b5b5"),
        ("on air", scan.level_db, COLOURS[0]),
    )
    for label, levels_db, colour in curves:
        panel.plot(
            *peaks_of(scan.frequencies_hz[shown] / 1e9, levels_db[shown], _POINTS),
            color=colour,
            linewidth=0.8,
            label=label,
        )

    def mark(lines: list[Line], marker: str, colour: str, label: str) -> None:
        places = [np.abs(scan.frequencies_hz - hz) < 1e5 for line in lines if (hz := line.frequency_hz)]
        places = [near for near in places if (near & shown).any()]
        if places:
            tops_db = [scan.received_db[near].max() + 3 for near in places]
            panel.plot(
                [scan.frequencies_hz[near].mean() / 1e9 for near in places], tops_db, marker, color=colour, label=label
            )

    mark(scan.sources, "v", COLOURS[1], "source")
    mark(scan.spurs, "x", "black", "spur")
    mark(scan.images, "d", COLOURS[2], "image")
    panel.set(xlabel="Frequency (GHz)", ylabel="Over the noise in a bin (dB)", xlim=(low_hz / 1e9, high_hz / 1e9))
    panel.set_ylim(-8, max(scan.received_db.max() + 8, 20))
    panel.ticklabel_format(axis="x", useOffset=False)


def scan_plot(scan: Scan) -> Figure:
    figure, axes = panels(2 if scan.sources else 1, size=(7.5, 6 if scan.sources else 3.6))
    _spectrum(axes[0], scan, scan.frequencies_hz[0], scan.frequencies_hz[-1])
    axes[0].set_title(f"{len(scan.sources)} source(s) found" if scan.sources else "No source found")
    if scan.sources:
        loudest = max(scan.sources, key=lambda source: source.snr_db)
        at_hz = loudest.signal.frequency_hz
        _spectrum(axes[1], scan, at_hz - _CLOSE_UP_HZ, at_hz + _CLOSE_UP_HZ)
        axes[1].set_title(f"The loudest: {at_hz / 1e9:.4f} GHz, {loudest.snr_db:.0f} dB of SNR")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, fontsize="small")
    _origin(figure, scan)
    return figure


def beam_plot(beam: Beam) -> Figure:
    figure, (panel,) = panels()
    angles_deg = np.linspace(-90, 90, 1441)
    gains_db = patterns_db(beam.weights, beam.model.aperture, angles_deg, floor_db=-45)
    panel.plot(angles_deg, gains_db, color=COLOURS[0], label="predicted for plane waves")
    if beam.aoa_deg is None:
        panel.axhline(beam.gain_db, color=COLOURS[1], linestyle="--", label="measured, wherever the source is")
    else:
        panel.plot(beam.aoa_deg, beam.gain_db, "o", color=COLOURS[1], label="source, measured")
    if others := [
        (other.aoa_deg, beam.gain_db - other.rejection_db) for other in beam.others if other.aoa_deg is not None
    ]:
        panel.plot(*np.transpose(others), "s", color=COLOURS[2], label="other source, measured")
    for index, null_deg in enumerate(beam.nulls_deg):
        panel.axvline(null_deg, color="black", linestyle=":", label=None if index else "null")
    ratio = "" if beam.sir_db is None else f", {beam.sir_db:.1f} dB over the other sources"
    panel.set(
        xlabel="Arrival angle (degrees)", ylabel="Gain over one element (dB)", xlim=(-90, 90), xticks=range(-90, 91, 30)
    )
    made_from = "Beam from the measured response, near" if beam.made_from == "response" else "Beam at"
    panel.set_title(f"{made_from} {beam.angle_deg:.1f}°: {beam.gain_db:.1f} dB of gain{ratio}", wrap=True)
    figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    _origin(figure, beam)
    return figure


def pattern_plot(pattern: Pattern) -> Figure:
    figure, (panel,) = panels(size=(7.5, 4.4))
    order, top_db = np.argsort(pattern.angles_deg), pattern.level_db.max()
    curves = {
        "sum": (pattern.level_db, pattern.predicted_db),
        "difference": (pattern.difference_db, pattern.predicted_difference_db),
    }
    for (name, (measured, predicted)), colour, marker in zip(curves.items(), COLOURS, "os", strict=False):
        angles_deg = pattern.angles_deg[order]
        if predicted is not None:
            panel.plot(angles_deg, predicted[order], color=colour, linewidth=4, alpha=0.3, label=f"{name}, predicted")
        panel.plot(
            angles_deg,
            measured[order],
            marker=marker,
            markersize=3,
            linewidth=0.8,
            color=colour,
            label=f"{name}, measured",
        )
    if pattern.noise_db > top_db - 50:
        panel.axhline(pattern.noise_db, color="black", linestyle=":", linewidth=0.8, label="noise")
    panel.set(xlabel="Steering angle (degrees)", ylabel="Level (dBFS at 0 dB of gain)")
    panel.set_ylim(max(top_db - 50, pattern.noise_db - 10), max(top_db, pattern.difference_db.max()) + 3)
    panel.set_title(as_label(f"Taper {pattern.taper}: {lobes_in_words(pattern.measured)}"), fontsize="medium")
    figure.legend(loc="outside upper center", ncols=3, fontsize="small")
    _origin(figure, pattern)
    return figure


def plot_of(result: Scan | Beam | Pattern) -> tuple[str, Figure]:
    """Return a result's figure with its name."""
    if isinstance(result, Scan):
        return "spectrum", scan_plot(result)
    return ("beam", beam_plot(result)) if isinstance(result, Beam) else ("pattern", pattern_plot(result))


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
