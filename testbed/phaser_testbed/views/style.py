"""The look that all plots share, and writing them to files."""

import base64
import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phaser_drivers.errors import InputError
from phaser_testbed.formats.writing import write_atomically

# Okabe and Ito's palette for colour-blind readers. Markers and dashes tell lines apart as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP*Xh<"
IMAGE_FORMATS = ("png", "svg", "pdf")


class InlineFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return image_bytes(self, "png")


class Figures(dict[str, Figure]):
    def _repr_html_(self) -> str:
        images = {name: base64.b64encode(image_bytes(figure, "png")).decode() for name, figure in self.items()}
        return "".join(f'<img alt="{name}" src="data:image/png;base64,{png}">' for name, png in images.items())


def line_style(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": ("-", "--", ":")[index // len(COLOURS) % 3],
        "markersize": 4,
    }


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 3.6)) -> tuple[Figure, list[Axes]]:
    figure = InlineFigure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def as_label(text: str) -> str:
    """Return a user's text so that Matplotlib neither typesets nor hides it."""
    return text.replace("$", r"\$").lstrip("_")


def image_bytes(figure: Figure, image_format: str) -> bytes:
    content = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "phaser-testbed"}):
        figure.savefig(content, format=image_format, dpi=130)
    return content.getvalue()


def image_format_of(path: Path) -> str:
    if (image_format := path.suffix[1:].lower()) not in IMAGE_FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    return image_format


def save_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, image_bytes(figure, image_format_of(path)))
