"""Plots of recordings and surveys."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture, degrees
from phaser_testbed.estimation.candidates import likelihood
from phaser_testbed.formats.folders import SurveyPoint
from phaser_testbed.run.solving import SolvedFix
from phaser_testbed.views.curves import (
    RANGE_DB,
    Beamspace,
    beamspace_of,
    decibels,
    patterns_db,
    slot_levels_db,
    sweep_of,
)
from phaser_testbed.views.rows import Row, known
from phaser_testbed.views.style import COLOURS, as_label, line_style, panels

_MOST_PANELS = 8
_ANGLES_DEG = np.linspace(-90, 90, 721)
_ARRIVAL = "Arrival angle (degrees)"

_MOST_USERS = 4
_LEVEL, _SEARCH = "Under the peak (dB)", "Algorithm 2's interval"


def panel_grid(count: int, height: float = 2.4) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    figure, axes = panels(rows, columns, (7.5, 1.0 + height * rows))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def angle_history(rows: Sequence[Row]) -> Figure:
    ends = ["aoa", *(["aod"] if any(row["aod_deg"] is not None for row in rows) else [])]
    figure, axes = panels(len(ends), size=(7.5, 3.0 * len(ends)))
    for end, panel in zip(ends, axes, strict=True):
        for user in sorted({row["user"] for row in rows}):
            mine = [row for row in rows if row["user"] == user]
            fixes, angle, low, high, error = (
                np.array([r[key] for r in mine], float)
                for key in ("fix", f"{end}_deg", f"{end}_low_deg", f"{end}_high_deg", f"{end}_error_deg")
            )
            style: Row = line_style(user - 1) | {"linestyle": "none", "rasterized": len(mine) > 500}
            panel.errorbar(
                fixes,
                angle,
                np.array([angle - low, high - angle]),
                label=f"user {user}, with its 95 % interval",
                **style,
            )
            if np.isfinite(error).any():
                panel.plot(fixes, angle - error, "_", color="black", markersize=9, label="true" if user == 1 else None)
        panel.set(xlabel="Fix", ylabel=_ARRIVAL if end == "aoa" else "Departure angle (degrees)")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, fontsize="small")
    return figure


def by_frequency(solved: SolvedFix) -> Figure | None:
    users = {
        number: user for number, user in enumerate(solved.fix.users[:_MOST_USERS], 1) if len(user.by_frequency) > 1
    }
    panels_of = [
        (number, end)
        for number, user in users.items()
        for end in ("aoa", "aod")
        if vars(user)[f"{end}_deg"] is not None
    ]
    if not panels_of:
        return None
    figure, axes = panel_grid(len(panels_of))
    for panel, (number, end) in zip(axes, panels_of, strict=True):
        user, every = vars(users[number]), users[number].by_frequency
        panel.axhspan(
            user[f"{end}_low_deg"], user[f"{end}_high_deg"], color=COLOURS[0], alpha=0.15, label="95 % interval"
        )
        panel.axhline(user[f"{end}_deg"], color=COLOURS[0], label="all frequencies")
        angles_deg = [vars(each)[f"{end}_deg"] for each in every]
        panel.plot([each.frequency_hz / 1e9 for each in every], angles_deg, "o", color=COLOURS[1], label="each alone")
        if (error_deg := user[f"{end}_error_deg"]) is not None:
            panel.axhline(user[f"{end}_deg"] - error_deg, color="black", linestyle=":", label="true")
        label = _ARRIVAL if end == "aoa" else "Departure angle (degrees)"
        panel.set(
            xlabel="Frequency (GHz)",
            ylabel=label,
            title=f"User {number}: a spread of {np.std(angles_deg, ddof=1):.2f}°",
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, fontsize="small")
    return figure


def likelihoods(solved: SolvedFix) -> Figure:
    figure, axes = panel_grid(min(len(solved.users), _MOST_PANELS), 2.6)
    for user, panel in enumerate(axes):
        turn, place = solved.of_user(user)
        arrivals, departures, share = likelihood(turn.readings.of_user(turn.model, place))
        paths = turn.ours.users[place].paths
        if len(departures) == 1:
            panel.plot(degrees(arrivals), 100 * share[:, 0], color=COLOURS[0])
            for path in paths:
                panel.axvline(path.aoa_deg, color=COLOURS[1], linestyle="--", label=f"{path.aoa_deg:.2f} degrees")
            panel.set(ylabel="Energy explained by one path (%)", ylim=(0, 104), title=f"User {user + 1}")
            if paths:
                panel.legend(fontsize="small")
        else:
            axes_deg = degrees(arrivals), degrees(departures)
            mesh = panel.pcolormesh(*axes_deg, 100 * share.T, cmap="cividis", shading="gouraud", rasterized=True)
            figure.colorbar(mesh, label="Energy explained (%)")
            found = [path.aoa_deg for path in paths], [path.aod_deg or 0 for path in paths]
            panel.plot(*found, "o", color=COLOURS[1], fillstyle="none", markersize=10)
            panel.set(ylabel="Departure angle (degrees)", title=f"User {user + 1}, paths ringed")
            panel.grid(False)
        panel.set(xlabel=_ARRIVAL)
    return figure


def evenly_chosen(count: int, most: int = _MOST_PANELS) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def beam_panels(
    titles: Sequence[str], applied: Array, wanted: Array | None, apertures: Sequence[Aperture], label: str
) -> Figure:
    """Plot (beams, chains, elements) weights, with a panel for each beam."""
    figure, axes = panel_grid(len(titles), 1.8)
    for beam, (panel, title, aperture) in enumerate(zip(axes, titles, apertures, strict=True)):
        for chain in np.flatnonzero(applied[beam].any(axis=1)):
            colour, name = COLOURS[chain % len(COLOURS)], f"chain {chain + 1}" if applied.shape[1] > 1 else "array"
            if wanted is not None:
                ideal = patterns_db(wanted[beam, chain], aperture, _ANGLES_DEG)
                panel.plot(_ANGLES_DEG, ideal, color=colour, linewidth=4, alpha=0.3, label=f"{name}, wanted")
            real = patterns_db(applied[beam, chain], aperture, _ANGLES_DEG)
            panel.plot(_ANGLES_DEG, real, color=colour, linewidth=1, label=f"{name}, quantised")
        panel.set_title(title, fontsize="medium")
        top_db = max(panel.get_ylim()[1], 3)  # one element's pattern is flat, and its rounding would fill the panel
        panel.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(-32, top_db))
    labels = {name: line for panel in axes for line, name in zip(*panel.get_legend_handles_labels(), strict=True)}
    figure.legend(labels.values(), labels.keys(), loc="outside upper center", ncols=4, fontsize="small")
    figure.supxlabel(label, fontsize="medium")
    figure.supylabel("Gain over one element (dB)", fontsize="medium")
    return figure


def _first_uses(codes: Array) -> Array:
    """Return some slots of which no two have the same of the (slots, shifters) codes."""
    firsts: dict[bytes, int] = {}
    for slot, state in enumerate(codes):
        firsts.setdefault(state.tobytes(), slot)
    return np.array(list(firsts.values()))[evenly_chosen(len(firsts))]


def beam_patterns(solved: SolvedFix) -> Figure:
    """Where sources are measured in turn, these are the first turn's."""
    slots, model = solved.turns[0].raw.slots, solved.turns[0].model.rx
    shown = _first_uses(slots.rx[0])
    wanted = None if slots.wanted is None else model.array.spread(slots.wanted[shown])
    titles = [f"Slot {slot}" for slot in shown]
    return beam_panels(titles, model.applied(slots.rx[0, shown]), wanted, [model.aperture] * len(shown), _ARRIVAL)


def transmit_patterns(solved: SolvedFix) -> Figure | None:
    """Plot the precoders of each user that has several antennas."""
    users = [(n, *each) for n, each in enumerate(solved.users, 1) if each[0].model.users[each[1]].array.elements > 1]
    if not users:
        return None
    figure, axes = panel_grid(min(len(users), _MOST_PANELS), 2.6)
    for panel, (user, turn, place) in zip(axes, users, strict=False):
        slots, model = turn.raw.slots, turn.model.users[place]
        sent = model.precoder(slots.tx[place][0], slots.feeds[place][0])
        for index, slot in enumerate(_first_uses(sent)):
            style: Row = line_style(index) | {"marker": None, "linewidth": 1}
            panel.plot(_ANGLES_DEG, patterns_db(sent[slot].conj(), model.aperture, _ANGLES_DEG), label=slot, **style)
        together_db = decibels(np.mean(10 ** (patterns_db(sent.conj(), model.aperture, _ANGLES_DEG) / 10), axis=0))
        panel.plot(_ANGLES_DEG, together_db, color="black", linewidth=4, alpha=0.3, label="mean")
        panel.set(xlabel="Departure angle (degrees)", ylabel="Gain over one element (dB)", title=f"User {user}")
        panel.set(xlim=(-90, 90), xticks=range(-90, 91, 30))
        panel.legend(
            title="Slot", fontsize="x-small", title_fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1)
        )
    return figure


def slot_levels(solved: SolvedFix) -> Figure:
    figure, axes = panel_grid(min(len(solved.users), _MOST_PANELS))
    for user, panel in enumerate(axes):
        turn, place = solved.of_user(user)
        slots, readings = np.flatnonzero(turn.raw.slots.serves[:, place]), turn.readings.of_user(turn.model, place)
        for index, values in enumerate(slot_levels_db(readings, turn.ours.users[place])):
            panel.plot(slots, values, label=("level", "residual")[index], **line_style(index))
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(xlabel="Slot", ylabel="Over the noise (dB)", title=f"User {user + 1}")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend(fontsize="small")
    return figure


def sweep_levels(solved: SolvedFix) -> Figure | None:
    """Plot each slot's summed level against where its beam points, if the slots are a sweep of steered beams."""
    if (swept := sweep_of(turn := solved.turns[0])) is None:
        return None
    (angles_deg, levels_db), (figure, (panel,)) = swept, panels()
    for place, (mine_db, user) in enumerate(zip(levels_db.T, turn.ours.users, strict=True)):
        name = f"user {(turn.model.places[place] if turn.model.places else place) + 1}"
        panel.plot(angles_deg, mine_db, label=name, color=COLOURS[place % len(COLOURS)], marker=".", markersize=3)
        if user.aoa_deg is not None:
            colour = COLOURS[place % len(COLOURS)]
            panel.axvline(user.aoa_deg, color=colour, linestyle="--", label=f"its estimate, {user.aoa_deg:.2f} degrees")
    panel.set(xlabel="Steering angle (degrees)", ylabel="Summed beam over the noise (dB)")
    figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    return figure


def comparison(columns: Mapping[str, Sequence[Row]]) -> Figure:
    """Plot each column's fixes, with their mean and spread. Errors are shown if all have them, and else angles."""
    has_errors = all(known(rows, "aoa_error_deg") for rows in columns.values())
    figure, (panel,) = panels(size=(7.5, 1.6 + 0.45 * len(columns)))
    for index, rows in enumerate(columns.values()):
        values, colour = known(rows, "aoa_error_deg" if has_errors else "aoa_deg"), COLOURS[index % len(COLOURS)]
        if values:
            heights = index + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
            panel.plot(values, heights, ".", color=colour, alpha=0.5, rasterized=len(values) > 500)
            spread = np.std(values, ddof=min(1, len(values) - 1))
            panel.errorbar(np.mean(values), index, xerr=spread, fmt="o", color="black", capsize=4)
    panel.set_yticks(range(len(columns)), list(map(as_label, columns)))
    panel.set(xlabel="Arrival error (degrees)" if has_errors else _ARRIVAL, ylim=(len(columns) - 0.5, -0.5))
    panel.set_title("Each fix, and their mean and spread", fontsize="medium")
    return figure


def survey_errors(points: Sequence[SurveyPoint]) -> Figure:
    figure, (panel,) = panels()
    points = sorted(points, key=lambda point: point.angle_deg)
    angles = np.array([point.angle_deg for point in points])
    errors, stds = (np.array([point.values(key) for point in points]) for key in ("aoa_error_deg", "aoa_std_deg"))
    std = np.ma.masked_invalid(stds).mean(axis=1)
    panel.fill_between(angles, -2 * std, 2 * std, color=COLOURS[5], alpha=0.3, label="two reported standard deviations")
    panel.plot(np.repeat(angles, errors.shape[1]), errors.ravel(), ".", color=COLOURS[0], label="fix")
    panel.plot(angles, np.ma.masked_invalid(errors).mean(axis=1), color=COLOURS[1], label="mean")
    panel.set(xlabel="True angle (degrees)", ylabel="Error (degrees)")
    figure.legend(loc="outside upper center", ncols=3, fontsize="small")
    return figure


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


def beamspace_plot(solved: SolvedFix) -> Figure:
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
