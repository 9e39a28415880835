"""Error against captures, for our schemes and the strongest simple rivals, on the same boards and channels.

    python benchmarks/rivals.py

It prints a table, and draws docs/images/rivals.png.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from harness import ROOT
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.formats.yaml_file import validate
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.tools.study.simulated import StudyRun
from phaser_testbed.tools.study.spec import Study
from phaser_testbed.views.style import line_style, panels, save_figure

CAPTURES = (4, 6, 8, 16)
TRIALS = 4000
SCENES = {"Free space": None, "An ordinary room": "ordinary"}


def steered_beams(count: int, folder: Path) -> dict:
    """Each beam covers an equal share of the field of view, which is better than `sweep`'s equal steps."""
    aperture = stated_model(bench_from(None), Experiment()).rx.aperture
    sines = np.linspace(*aperture.span, 2 * count + 1)[1::2]
    np.savez(folder / f"{count}.npz", W=aperture.vectors(sines).conj())
    return {"scheme": "weights", "weights": folder / f"{count}.npz"}


def methods(folder: Path) -> dict[str, dict[int, dict]]:
    """Return each line of the plot, with its experiment at each number of captures."""

    def sized(counts: tuple[int, ...], **experiment: str) -> dict[int, dict]:
        return {count: experiment | {"max_slots": count} for count in counts}

    return {
        "adaptive": sized(CAPTURES, scheme="adaptive"),
        "optimized": sized(CAPTURES, scheme="optimized"),
        "steered beams with ml": {count: steered_beams(count, folder) for count in CAPTURES},
        "sweep with ml": sized((*CAPTURES, 162), scheme="sweep", estimator="ml"),
        "monopulse": sized(CAPTURES[1:], scheme="monopulse"),
        "sweep, loudest beam": sized((16, 162), scheme="sweep"),
    }


def errors(room: str | None, folder: Path) -> dict[str, dict[int, float]]:
    """Return the RMS error in degrees. Every trial counts, flagged or not."""
    lines = methods(folder)
    every = [experiment for line in lines.values() for experiment in line.values()]
    asked = {"preset": "phaser", "room": room, "methods": every, "snr_db": 20, "trials": TRIALS, "seed": 5200}
    rows = iter(StudyRun(validate(Study, asked, "the study"), folder / str(room)).run())
    return {name: {count: next(rows)["aoa_rms_deg"] for count in line} for name, line in lines.items()}


def main() -> None:
    figure, axes = panels(1, 2, (10, 4.2))
    axes[1].sharey(axes[0])
    columns = (*CAPTURES, 162)
    print(f"| Scene | Method | {' | '.join(map(str, columns))} |\n{'|---' * (2 + len(columns))}|")
    for panel, (scene, room) in zip(axes, SCENES.items(), strict=True):
        with TemporaryDirectory() as folder:
            for index, (name, line) in enumerate(errors(room, Path(folder)).items()):
                panel.loglog(list(line), list(line.values()), label=name, **line_style(index))
                cells = [f"{line[count]:.2f}" if count in line else "" for count in columns]
                print(f"| {scene} | {name} | {' | '.join(cells)} |", flush=True)
        panel.set(title=scene, xlabel="Captures", ylabel="RMS error (degrees)")
        panel.minorticks_off()
        panel.set_xticks(columns, list(map(str, columns)))
        panel.set_yticks(ticks := [0.1, 0.2, 0.5, 1, 2], list(map(str, ticks)))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, fontsize="small")
    figure.supxlabel(f"Simulated Phaser, 20 dB, sources within 60 degrees. {TRIALS} trials a point.", size="small")
    save_figure(figure, ROOT / "docs/images/rivals.png")


if __name__ == "__main__":
    main()
