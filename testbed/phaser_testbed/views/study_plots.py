"""A study's results as plots."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mode
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from phaser_drivers.ndarray import Array
from phaser_testbed.storage.atomic import write_atomically
from phaser_testbed.storage.study_results import StudyResults
from phaser_testbed.studies.summary import guesses_in
from phaser_testbed.views.rows import Row, to_csv
from phaser_testbed.views.style import as_label, line_style, panels, save_figure

_AXES = {
    "snr_db": "SNR (dB)",
    "captures": "Captures for a fix, references included",
    "slots": "Slots used, over all users",
    "bits": "Phase-shifter bits",
}
_QUANTITIES = {
    "mean_error": "Mean error (spatial frequency)",
    "gain_loss_db": "Gain lost by steering at the estimate (dB)",
    "sum_rate": "Sum-rate (bit/s/Hz)",
}
_LETTERS_AN_INCH = 15
_SMALL_LOSS_DB = 0.1  # the scale is linear below this


def _varied(rows: Sequence[Row]) -> list[str]:
    """Return the conditions that vary, the one with the most values first."""
    keys = list(rows[0])
    counts = {key: len({row[key] for row in rows}) for key in keys[keys.index("estimator") + 1 : keys.index("trials")]}
    return sorted((key for key, count in counts.items() if count > 1), key=lambda key: -counts[key])


def _cost_of(rows: Sequence[Row]) -> str:
    """An earlier release counted only slots."""
    return "captures" if all(row.get("captures") or row.get("skipped") for row in rows) else "slots"


def _series(rows: Sequence[Row], others: Sequence[str], quantity: str) -> dict[str, list[Row]]:
    series: dict[str, list[Row]] = {}
    for row in rows:
        mine = series.setdefault(", ".join([row["method"], *(f"{key} {row[key]}" for key in others)]), [])
        mine += [row] if row.get(quantity) is not None else []
    return series


def draw(panel: Axes, rows: Sequence[Row], quantity: str, predicted: Sequence[Row] = (), cost: str = "") -> None:
    """Draw a line for each method. A budget is drawn as what it really cost, in captures or in slots."""
    axis, *others = _varied(rows) or [""]
    axis = (cost or _cost_of(rows)) if axis == "budget" else axis
    series, predictions = _series(rows, others, quantity), _series(predicted, others, quantity)
    is_loss = quantity == "gain_loss_db"

    def curve(mine: Sequence[Row], index: int) -> Array:
        points = [
            [row[axis] if axis else index, *(row[quantity + end] for end in ("", "_low", "_high"))] for row in mine
        ]
        return np.array(sorted(points, key=lambda point: point[0]), float).T

    for index, (label, mine) in enumerate(series.items()):
        if not mine:
            continue
        (x, y, low, high), style = curve(mine, index), line_style(index)
        # One gross error takes a mean's interval down to zero, which a logarithmic scale cannot show.
        bars = np.nan_to_num([y - np.maximum(low, np.minimum(y / 5, y - _SMALL_LOSS_DB * is_loss)), high - y]).clip(0)
        panel.errorbar(x, y, bars, label=as_label(label), capsize=2, **style)
        if theirs := predictions.get(label):
            marker = "o" if len(theirs) == 1 else None
            pale = {"color": style["color"], "linewidth": 5, "alpha": 0.25, "markersize": 11}
            panel.plot(*curve(theirs, index)[:2], marker=marker, **pale)

    panel.set(xlabel=_AXES.get(axis, axis) if axis else "Method", ylabel=_QUANTITIES[quantity])
    values = [row[quantity] for mine in series.values() for row in mine]
    if quantity == "mean_error" and values and min(values) > 0:
        panel.set_yscale("log")
    if is_loss:
        panel.set_yscale("symlog", linthresh=_SMALL_LOSS_DB)
        panel.yaxis.set_major_formatter("{x:g}")
    if axis in ("captures", "slots"):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not axis:
        panel.set(xticks=[], xlim=(-1, len(series)))


def _fixed_conditions(rows: Sequence[Row], cost: str) -> list[str]:
    """Return the SNR and the cost in words, as far as no axis or label shows them."""
    words = [f"SNR {rows[0]['snr_db']:g} dB."] if len({row["snr_db"] for row in rows}) == 1 else []
    if "budget" not in _varied(rows):
        by_method = {method: mine for method, mine in _series(rows, (), cost).items() if mine}
        counts = {method: round(np.mean([row[cost] for row in mine])) for method, mine in by_method.items()}
        if counts:
            usual = mode(counts.values())
            others = [f"{method}: {count}" for method, count in counts.items() if count != usual]
            words.append(f"{usual} {cost}" + (f" ({'; '.join(others)})." if others else "."))
    return words


def caption(figure: Figure, results: StudyResults, cost: str = "") -> None:
    rows = results.rows
    sentences = [
        *results.notes,
        *_fixed_conditions(rows, cost or _cost_of(rows)),
        f"{max(row['trials'] for row in rows)} trials a point; bars are 95 % confidence intervals.",
    ]
    if results.predicted:
        sentences.append("Pale bands are the simulator's prediction for this bench.")
    sentences += guesses_in(rows)
    if absent := [method for method, mine in _series(rows, (), "mean_error").items() if not mine]:
        sentences.append(f"Cannot run here: {'; '.join(absent)}.")
    figure.supxlabel(as_label(fill(" ".join(sentences), int(_LETTERS_AN_INCH * figure.get_figwidth()))), size="small")


def _legend(figure: Figure, panel: Axes) -> None:
    handles, labels = panel.get_legend_handles_labels()
    if labels:
        columns = 6 if max(map(len, labels)) < 18 else 3
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, fontsize="small")


def comparison(results: StudyResults) -> Figure:
    """Plot error, gain and sum-rate against whatever the study varied, with 95 % confidence intervals."""
    known = [key for key in _QUANTITIES if any(row.get(key) is not None for row in results.rows)] or ["mean_error"]
    figure, axes = panels(1, len(known), (4.3 * len(known) + 1, 5))
    for panel, quantity in zip(axes, known, strict=True):
        draw(panel, results.rows, quantity, results.predicted)
    caption(figure, results)
    _legend(figure, axes[0])
    return figure


def side_by_side(by_title: dict[str, list[Row]], quantity: str) -> Figure:
    """Plot one quantity for two studies that have the same methods and conditions. Slots count as in the paper."""
    figure, axes = panels(1, 2, (10, 4.8))
    axes[1].sharey(axes[0])
    for panel, (title, rows) in zip(axes, by_title.items(), strict=True):
        draw(panel, rows, quantity, cost="slots")
        panel.set_title(title, fontsize="medium")
    caption(figure, StudyResults(rows), cost="slots")
    _legend(figure, axes[0])
    return figure


def save_results(results: StudyResults, folder: Path) -> None:
    write_atomically(folder / "results.csv", to_csv(results.rows))
    results.save(folder)
    save_figure(comparison(results), folder / "results.png")
