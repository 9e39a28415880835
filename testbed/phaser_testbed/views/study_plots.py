"""A study's results as plots, and the paper's figures under its own numbers. Its figures 2 and 3 are only diagrams."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mode
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.slots import Role
from phaser_testbed.formats.folders import StudyResults
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.inputs import experiment_from, scheme_for
from phaser_testbed.schemes.baselines import joint_codewords
from phaser_testbed.schemes.szo import integration_codewords
from phaser_testbed.tools.paper import BASELINES, OURS, Results
from phaser_testbed.tools.study.scoring import guesses_in
from phaser_testbed.views.rows import Row, to_csv
from phaser_testbed.views.style import COLOURS, as_label, line_style, panels, save_figure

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

_FREQUENCIES = np.linspace(-1, 1, 2001)
_GAINS = {"rayleigh": "Rayleigh line-of-sight gain, as in the paper", "unit": "Unit line-of-sight gain"}
_LOBES = {
    "Ideal": {"scheme": "ideal"},
    "IA": {"scheme": "ia"},
    "IA, random matrix": {"scheme": "ia", "unitary": "random"},
    "SZO": {"scheme": "szo"},
    "CZO": {"scheme": "czo"},
}
_RELEASED_NAMES = {"fig1-lobes": "lobes.png", "fig4-codebooks": "codebooks.png", "fig9-convergence": "convergence.png"}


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


def draw(
    panel: Axes,
    rows: Sequence[Row],
    quantity: str,
    predicted: Sequence[Row] = (),
    cost: str = "",
    beside: Sequence[Row] = (),
) -> None:
    """Draw a line for each method. A budget is drawn as what it really cost, in captures or in slots.

    `beside` holds the rows of all the figures that are read together, so that a method looks the same in each.
    """
    axis, *others = _varied(rows) or [""]
    axis = (cost or _cost_of(rows)) if axis == "budget" else axis
    series, predictions = _series(rows, others, quantity), _series(predicted, others, quantity)
    is_loss, looks = quantity == "gain_loss_db", list(_series(beside, (), quantity) | series)

    def curve(mine: Sequence[Row], index: int) -> Array:
        """Budgets that a method rounds to the same cost are drawn once."""
        figures = (quantity, f"{quantity}_low", f"{quantity}_high")
        points = {row[axis] if axis else index: [row[key] for key in figures] for row in reversed(mine)}
        return np.array([[x, *points[x]] for x in sorted(points)], float).T

    for index, (label, mine) in enumerate(series.items()):
        if not mine:
            continue
        (x, y, low, high), style = curve(mine, index), line_style(looks.index(label))
        # One gross error takes a mean's interval down to zero, which a logarithmic scale cannot show.
        bars = np.nan_to_num([y - np.maximum(low, np.minimum(y / 5, y - _SMALL_LOSS_DB * is_loss)), high - y]).clip(0)
        panel.errorbar(x, y, bars, label=as_label(label), capsize=2, **style)
        if theirs := predictions.get(label):
            x, y, *_ = curve(theirs, index)
            pale = {"color": style["color"], "linewidth": 5, "alpha": 0.25, "markersize": 11}
            panel.plot(x, y, marker="o" if len(x) == 1 else None, **pale)

    panel.set(xlabel=_AXES.get(axis, axis) if axis else "Method", ylabel=_QUANTITIES[quantity])
    values = [row[quantity] for mine in series.values() for row in mine]
    if quantity == "mean_error" and values and min(values) > 0:
        panel.set_yscale("log")
    if is_loss and max(values, default=0) > 10 * _SMALL_LOSS_DB:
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


def comparison(results: StudyResults, beside: Sequence[Row] = ()) -> Figure:
    """Plot error, gain and sum-rate against whatever the study varied, with 95 % confidence intervals."""
    known = [key for key in _QUANTITIES if any(row.get(key) is not None for row in results.rows)] or ["mean_error"]
    figure, axes = panels(1, len(known), (4.3 * len(known) + 1, 5))
    for panel, quantity in zip(axes, known, strict=True):
        draw(panel, results.rows, quantity, results.predicted, beside=beside)
    caption(figure, results)
    _legend(figure, axes[0])
    return figure


def side_by_side(by_title: dict[str, list[Row]], quantity: str, beside: Sequence[Row]) -> Figure:
    """Plot one quantity for two studies that have the same methods and conditions. Slots count as in the paper."""
    figure, axes = panels(1, 2, (10, 4.8))
    axes[1].sharey(axes[0])
    for panel, (title, rows) in zip(axes, by_title.items(), strict=True):
        draw(panel, rows, quantity, cost="slots", beside=beside)
        panel.set_title(title, fontsize="medium")
    caption(figure, StudyResults(rows), cost="slots")
    _legend(figure, axes[0])
    return figure


def save_results(results: StudyResults, folder: Path) -> None:
    write_atomically(folder / "results.csv", to_csv(results.rows))
    results.save(folder)
    save_figure(comparison(results), folder / "results.png")


def lobe_envelopes() -> Figure:
    """Plot what Algorithm 2 sees of one noiseless path at spatial frequency 0.2, at the receiver."""
    bench, aperture = Bench.preset("paper"), Aperture(64)
    figure, axes = panels(2, 3, (10, 5))
    axes.pop().remove()
    for (title, keys), panel in zip(_LOBES.items(), axes, strict=True):
        experiment = experiment_from(keys)
        model = stated_model(bench, experiment)
        plan = scheme_for(model, experiment, allow_ambiguous=True).plan
        w = model.rx.applied(plan.rx.codes)[plan.roles == Role.PILOT]
        envelope = np.abs((w @ aperture.vectors(np.array(0.2))).conj() @ w @ aperture.vectors(_FREQUENCIES).T)
        panel.plot(_FREQUENCIES, envelope / envelope.max(), color=COLOURS[0])
        panel.set(
            title=f"{title}, T3 = {len(w)}",
            xlabel="Spatial frequency",
            ylabel="Relative amplitude",
        )
    figure.supxlabel("One path at 0.2, with no noise. T3 is the number of combiner rows: four to a slot.", size="small")
    return figure


def codebook_patterns() -> Figure:
    figure, axes = panels(2, 3, (10, 5))
    waves = Aperture(64).vectors(_FREQUENCIES).T
    for layer in (1, 2):
        codebooks = {
            "Integration, as in the paper": integration_codewords(64, layer),
            "Integration, centred": integration_codewords(64, layer, centred=True),
            "JOINT's subarrays": joint_codewords(64, layer),
        }
        for (name, rows), panel in zip(codebooks.items(), axes[3 * layer - 3 :], strict=False):
            for index, row in enumerate(rows):
                panel.plot(_FREQUENCIES, np.abs(row @ waves) / np.linalg.norm(row), color=COLOURS[index], linewidth=1)
            panel.set(title=f"{name}, layer {layer}", xlabel="Spatial frequency", ylabel="Relative amplitude")
            panel.title.set_fontsize("medium")
    figure.supxlabel("64 antennas. These are the codewords themselves, with no slots or noise.", size="small")
    return figure


def convergence_plot(traces: dict[int, list[Array]]) -> Figure:
    figure, (panel,) = panels()
    for index, (bits, runs) in enumerate(traces.items()):
        longest = max(map(len, runs))
        mean = np.mean([np.pad(run, (0, longest - len(run))) for run in runs], axis=0)  # a stopped run changes no more
        panel.semilogy(
            np.arange(1, longest + 1), np.where(mean > 0, mean, np.nan), label=f"{bits} bits", **line_style(index)
        )
    panel.axhline(1e-3, color="black", linewidth=0.8, label="stopping threshold")
    panel.set(xlabel="Iteration", ylabel="Mean relative change, epsilon", xlim=(0, 40), ylim=(1e-4, 3))
    panel.legend()
    figure.supxlabel(f"64 antennas on 4 chains, one slot's combiner, no noise. {len(runs)} runs each.", size="small")
    return figure


def save_figures(results: Results, traces: dict[int, list[Array]], folder: Path, image_format: str) -> None:
    by_snr, by_slots = (
        {title: results[f"{axis}-{gain}"] for gain, title in _GAINS.items()} for axis in ("snr", "slots")
    )
    every = [row for rows in results.values() for row in rows]
    figures = {
        "fig1-lobes": lobe_envelopes(),
        "fig4-codebooks": codebook_patterns(),
        "fig5-error-against-snr": side_by_side(by_snr, "mean_error", every),
        "fig6-sum-rate-against-snr": side_by_side(by_snr, "sum_rate", every),
        "fig7-error-against-slots": side_by_side(by_slots, "mean_error", every),
        "fig8-sum-rate-against-slots": side_by_side(by_slots, "sum_rate", every),
        "fig9-convergence": convergence_plot(traces),
    }
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.{image_format}")
        if name in _RELEASED_NAMES and image_format == "png":  # users' scripts may look for these
            save_figure(figure, folder / _RELEASED_NAMES[name])


def measured_figure(results: StudyResults, quantity: str) -> Figure:
    figure, axes = panels(1, 2, (10, 5.4))
    axes[1].sharex(axes[0])
    axes[1].sharey(axes[0])
    for panel, title, is_rival in zip(axes, ("The paper's schemes", "Their rivals"), (False, True), strict=True):
        rows = [row for row in results.rows if (row["method"] in (*BASELINES, OURS)) == is_rival]
        draw(panel, rows, quantity, results.predicted)
        panel.set_title(title, fontsize="medium")
        if panel.containers:
            panel.legend(fontsize="small", ncols=1 + is_rival)
    caption(figure, results)
    return figure


def save_bench_figures(
    by_snr: StudyResults, by_slots: StudyResults, users: int, folder: Path, image_format: str
) -> None:
    """With one user, gain stands in for the paper's sum-rate. A study of which nothing could run has no figures."""
    quantities = {"error": "mean_error", "gain": "gain_loss_db"} | ({"sum-rate": "sum_rate"} if users > 1 else {})
    for first, axis, results in ((5, "snr", by_snr), (7, "slots", by_slots)):
        for name, quantity in quantities.items() if results.predicted else ():
            path = folder / f"fig{first + (name != 'error')}-{name}-against-{axis}.{image_format}"
            save_figure(measured_figure(results, quantity), path)
