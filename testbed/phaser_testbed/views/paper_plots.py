"""The paper's figures, under its own numbers. Its figures 2 and 3 are diagrams, with nothing to compute."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from phaser_drivers.ndarray import Array
from phaser_testbed.assembly.bench_model import stated_model
from phaser_testbed.assembly.scheme import scheme_for
from phaser_testbed.bench import Bench
from phaser_testbed.design.schemes.baselines import joint_codewords
from phaser_testbed.design.schemes.szo import integration_codewords
from phaser_testbed.model.aperture import Aperture
from phaser_testbed.schedule.slots import Role
from phaser_testbed.storage.inputs import experiment_from
from phaser_testbed.storage.study_results import StudyResults
from phaser_testbed.studies.paper import BASELINES, OURS, Results
from phaser_testbed.views.study_plots import caption, draw, side_by_side
from phaser_testbed.views.style import COLOURS, line_style, panels, save_figure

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
    figures = {
        "fig1-lobes": lobe_envelopes(),
        "fig4-codebooks": codebook_patterns(),
        "fig5-error-against-snr": side_by_side(by_snr, "mean_error"),
        "fig6-sum-rate-against-snr": side_by_side(by_snr, "sum_rate"),
        "fig7-error-against-slots": side_by_side(by_slots, "mean_error"),
        "fig8-sum-rate-against-slots": side_by_side(by_slots, "sum_rate"),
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
    """With one user, gain stands in for the paper's sum-rate."""
    quantities = {"error": "mean_error", "gain": "gain_loss_db"} | ({"sum-rate": "sum_rate"} if users > 1 else {})
    for first, axis, results in ((5, "snr", by_snr), (7, "slots", by_slots)):
        for name, quantity in quantities.items():
            path = folder / f"fig{first + (name != 'error')}-{name}-against-{axis}.{image_format}"
            save_figure(measured_figure(results, quantity), path)
