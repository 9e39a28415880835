"""The picture of beamspace: the whole of it, and a close-up of Algorithm 2's search."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from phaser_drivers.ndarray import Array
from phaser_testbed.session.solving import Round
from phaser_testbed.views.beamspace import RANGE_DB, Beamspace, beamspace_of
from phaser_testbed.views.curves import decibels
from phaser_testbed.views.style import COLOURS, panels

_MOST_USERS = 4
_ARRIVAL, _LEVEL, _SEARCH = "Arrival angle (degrees)", "Under the peak (dB)", "Algorithm 2's interval"


def _close_up(space: Beamspace, end: int) -> Array:
    """Return angles across the first interval and a little more, and across the marks if they fell outside it."""
    marks = [angles[end] for angles in (space.estimate, space.truth)]
    shown = [*space.intervals_deg[0, end], *(mark for mark in marks if mark is not None)]
    margin = max(np.ptp(shown) / 8, 0.5)
    return np.linspace(max(min(shown) - margin, -90), min(max(shown) + margin, 90), 121)


def _curve(whole: Axes, search: Axes, space: Beamspace) -> None:
    arrivals_deg, _, levels_db = space.picture(16, 2048)
    whole.plot(arrivals_deg, levels_db[:, 0], color=COLOURS[0])
    for low, high in space.intervals_deg[:, 0]:
        whole.axvspan(low, high, color=COLOURS[2], alpha=0.12, linewidth=0)
    whole.set(ylabel=_LEVEL, ylim=(-RANGE_DB, 1.5))

    low, high = space.intervals_deg[:, 0].T
    search.barh(np.arange(len(low)), high - low, left=low, color=COLOURS[2], alpha=0.6, label=_SEARCH)
    search.set(ylabel="Step of the search", xlim=_close_up(space, 0)[[0, -1]], ylim=(len(low) - 0.4, -0.6))
    search.yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in (whole, search):
        if space.estimate[0] is not None:
            panel.axvline(space.estimate[0], color=COLOURS[1], linestyle="--", label="estimate")
        if space.truth[0] is not None:
            panel.axvline(space.truth[0], color="black", linestyle=":", label="truth")


def _map(whole: Axes, search: Axes, space: Beamspace) -> None:
    arrivals_deg, departures_deg, levels_db = space.picture(3, 720)
    near = _close_up(space, 0), _close_up(space, 1)
    peak = max(space.power(arrivals_deg, departures_deg).max(), (power := space.power(*near)).max()) + 1e-300
    pictures = {whole: (arrivals_deg, departures_deg, levels_db), search: (*near, decibels(power / peak, -RANGE_DB))}
    for panel, (across, up, shown_db) in pictures.items():
        extent = (across[0], across[-1], up[0], up[-1])
        image = panel.imshow(
            shown_db.T, origin="lower", extent=extent, aspect="auto", cmap="cividis", vmin=-RANGE_DB, vmax=0
        )
        for step, ((left, right), (bottom, top)) in enumerate(space.intervals_deg[: 1 if panel is whole else None]):
            box = Rectangle((left, bottom), right - left, top - bottom, fill=False, color=COLOURS[2], linewidth=1)
            panel.add_patch(box).set_label("" if step else _SEARCH)
        for (arrival, departure), marker, colour, label in (
            (space.estimate, "o", COLOURS[1], "estimate"),
            (space.truth, "+", "black", "truth"),
        ):
            if arrival is not None and departure is not None:
                panel.plot(arrival, departure, marker, color=colour, fillstyle="none", markersize=9, label=label)
        panel.set(ylabel="Departure angle (degrees)", xlim=extent[:2], ylim=extent[2:])
        panel.grid(False)
    search.figure.colorbar(image, ax=search, label=_LEVEL)


def beamspace_plot(solved: Round) -> Figure:
    spaces = [beamspace_of(turn, place) for turn, place in solved.users[:_MOST_USERS]]
    figure, axes = panels(len(spaces), 2, (9, 0.8 + 3.1 * len(spaces)))
    for user, (space, whole, search) in enumerate(zip(spaces, axes[::2], axes[1::2], strict=True), 1):
        (_map if space.has_departure else _curve)(whole, search, space)
        whole.set(xlabel=_ARRIVAL, xlim=(-90, 90), xticks=range(-90, 91, 30))
        whole.set_title(f"User {user}: |$a^H W^H R F^H b$|²", fontsize="medium")
        search.set_xlabel(_ARRIVAL)
        search.set_title("The search, close up", fontsize="medium")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=3, fontsize="small")
    if any(space.borrowed for space in spaces):
        figure.supxlabel("These slots have no phase reference, so their phases are those that ml fitted.", size="small")
    return figure
