"""A study's results as files and plots."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import mode

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phaser_testbed.storage.atomic import write_atomically
from phaser_testbed.views.rows import Row, to_csv
from phaser_testbed.views.style import as_label, line_style, panels, save_figure

_AXES = {"snr_db": "SNR (dB)", "budget": "Slots, over all users", "bits": "Phase-shifter bits"}
_QUANTITIES = {"mean_error": "Mean error (spatial frequency)", "sum_rate": "Sum-rate (bit/s/Hz)"}


def _conditions(rows: Sequence[Row]) -> list[str]:
    """Return the conditions that vary, the one with the most values first."""
    keys = list(rows[0])
    counts = {key: len({row[key] for row in rows}) for key in keys[keys.index("estimator") + 1 : keys.index("trials")]}
    return sorted((key for key, count in counts.items() if count > 1), key=lambda key: -counts[key])


def _draw(panel: Axes, rows: Sequence[Row], quantity: str) -> None:
    axis, *others = _conditions(rows) or [""]
    series: dict[str, list[Row]] = {}
    for row in rows:
        series.setdefault(", ".join([row["method"], *(f"{key} {row[key]}" for key in others)]), []).append(row)
    for index, (label, mine) in enumerate(series.items()):
        x = np.array([row[axis] if axis else index for row in mine], float)
        y, low, high = (np.array([row[quantity + end] for row in mine], float) for end in ("", "_low", "_high"))
        order = np.argsort(x)
        bars = np.nan_to_num([y - np.maximum(low, y / 5), high - y]).clip(0)[:, order]
        panel.errorbar(x[order], y[order], bars, label=as_label(label), capsize=2, **line_style(index))
    logarithmic = quantity == "mean_error" and all(row[quantity] > 0 for row in rows)
    panel.set(
        xlabel=_AXES.get(axis, axis) if axis else "Method",
        ylabel=_QUANTITIES[quantity],
        yscale="log" if logarithmic else "linear",
    )
    if not axis:
        panel.set(xticks=[], xlim=(-1, len(series)))


def _fixed_conditions(rows: Sequence[Row]) -> str:
    """Return the SNR and the slots in words, as far as no axis or label shows them."""
    words = [f"SNR {rows[0]['snr_db']:g} dB"] if len({row["snr_db"] for row in rows}) == 1 else []
    if "budget" not in _conditions(rows):
        slots = {
            method: round(np.mean([row["slots"] for row in rows if row["method"] == method]))
            for method in dict.fromkeys(row["method"] for row in rows)
        }
        usual = mode(slots.values())
        others = [f"{as_label(method)}: {count}" for method, count in slots.items() if count != usual]
        words.append(f"{usual} slots" + (f" ({', '.join(others)})" if others else ""))
    return "".join(f"{each}. " for each in words)


def _explain(figure: Figure, panel: Axes, rows: Sequence[Row], remark: str = "") -> None:
    trials = f"{rows[0]['trials']} trials a point; bars are 95 % confidence intervals."
    figure.supxlabel(f"{remark}{_fixed_conditions(rows)}{trials}", size="small", wrap=True)
    handles, labels = panel.get_legend_handles_labels()
    columns = 5 if max(map(len, labels)) < 18 else 3
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, fontsize="small")


def comparison(rows: Sequence[Row], remark: str) -> Figure:
    """Plot error and sum-rate against whatever the study varied, with 95 % confidence intervals."""
    figure, axes = panels(1, 2, (10, 4.8))
    for panel, quantity in zip(axes, _QUANTITIES, strict=True):
        _draw(panel, rows, quantity)
    _explain(figure, axes[0], rows, remark)
    return figure


def side_by_side(by_title: dict[str, list[Row]], quantity: str) -> Figure:
    """Plot one quantity for two studies that have the same methods and conditions."""
    figure, axes = panels(1, 2, (10, 4.8))
    axes[1].sharey(axes[0])
    for panel, (title, rows) in zip(axes, by_title.items(), strict=True):
        _draw(panel, rows, quantity)
        panel.set_title(title, fontsize="medium")
    _explain(figure, axes[0], rows)
    return figure


def save_results(rows: Sequence[Row], folder: Path, remark: str = "") -> None:
    write_atomically(folder / "results.csv", to_csv(rows))
    write_atomically(folder / "results.json", json.dumps({"format_version": 1, "results": rows}, indent=1))
    save_figure(comparison(rows, remark), folder / "results.png")
