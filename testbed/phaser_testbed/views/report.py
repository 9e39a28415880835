"""One self-contained HTML page for a recording, a survey or a study, or for several recordings side by side."""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from phaser_drivers.errors import InputError
from phaser_drivers.settings import word_of
from phaser_sim.settings import Impairments
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.fix import ROOM_LIMITED, advice_on, origin_of
from phaser_testbed.estimation.registry import ESTIMATOR_NAMES
from phaser_testbed.formats.folders import RESULTS, STUDY, SURVEY, StudyResults, SurveyFolder
from phaser_testbed.formats.recording import Recording
from phaser_testbed.run.replay import replay
from phaser_testbed.tools.study.scoring import guesses_in
from phaser_testbed.views import plots
from phaser_testbed.views.plots import beamspace_plot
from phaser_testbed.views.rows import Row, by_user, fix_rows, summarise
from phaser_testbed.views.study_plots import comparison
from phaser_testbed.views.style import image_bytes
from phaser_testbed.views.wording import snr_remarks

_MOST_ROWS = 200
_MOST_COMPARED = 12
_HEADINGS = {
    "recording": "Recording",
    "true_deg": "True (°)", "fix": "Fix", "user": "User", "aoa_deg": "Arrival (°)", "aoa_std_deg": "± (°)",
    "aoa_interval": "95 % interval (°)", "aoa_error_deg": "Error (°)", "aod_deg": "Departure (°)",
    "aod_std_deg": "± (°)", "aod_interval": "95 % interval (°)", "aod_error_deg": "Error (°)", "snr_db": "SNR (dB)",
    "aoa_spread_deg": "Spread over frequencies (°)",
    "echo_db": "Echoes (dB)", "captures": "Captures", "flags": "Flags", "further_paths": "Further paths",
}  # fmt: skip
_STUDY_HEADINGS = {
    "study": "Study", "method": "Method", "snr_db": "SNR (dB)", "budget": "Budget", "bits": "Bits",
    **{key: key for key in Impairments.model_fields}, "trials": "Trials", "slots": "Slots", "captures": "Captures",
    "mean_error": "Mean error", "median_error": "Median error", "outlier_rate": "Outliers",
    "aoa_rms_deg": "Arrival RMS (°)", "aod_rms_deg": "Departure RMS (°)", "gain_loss_db": "Gain loss (dB)",
    "sum_rate": "Sum-rate", "truth": "Truth", "skipped": "Skipped, because",
}  # fmt: skip
_OF_A_FIX = {
    "frequencies": plots.by_frequency,
    "sweep": plots.sweep_levels,
    "beamspace": beamspace_plot,
    "likelihood": plots.likelihoods,
    "beams": plots.beam_patterns,
    "transmit_beams": plots.transmit_patterns,
    "slots": plots.slot_levels,
}
_TITLES = {
    "angles": "Angles",
    "frequencies": "The angle at each frequency, fix {fix}",
    "likelihood": "Likelihood, fix {fix}",
    "beams": "Receive beams, wanted and quantised, fix {fix}",
    "transmit_beams": "Transmit beams, fix {fix}",
    "beamspace": "Beamspace, fix {fix}",
    "slots": "Level and residual in each slot, fix {fix}",
    "sweep": "Level against steering angle, fix {fix}",
    "errors": "Error against angle",
    "comparison": "Side by side",
}


@dataclass(frozen=True)
class Report:
    title: str
    origin: str
    rows: list[Row]
    figures: dict[str, Figure]
    notices: list[str]
    about: dict[str, Any]
    summary: dict[str, Row]
    """The summary's columns, by their headings. A study has none: its rows are summaries already."""
    shown_fix: int | None = None


def _summary(rows: list[Row], **first: object) -> dict[str, Row]:
    return {heading: first | summarise(mine) for heading, mine in by_user(rows).items()}


def _of_recording(path: Path, shown_fix: int) -> Report:
    recording, figures = Recording(path), {}
    rows: list[Row] = []
    header, count = recording.header, 0
    for count, solved in enumerate(replay(recording), 1):
        rows += fix_rows(count, solved.fix.as_dict())
        if count == shown_fix:
            figures = {name: figure for name, plot in _OF_A_FIX.items() if (figure := plot(solved))}
            remarks = list(snr_remarks(None, solved))
    if not figures:
        raise InputError(f"{recording.folder}: has {count} finished fix(es), so there is no fix {shown_fix} to show")
    model, tuning = header.model, header.model.tuning
    assert tuning is not None
    facts = {
        "started": recording.started,
        **model.receiver.details,
        "estimator": header.estimator if header.estimator in ESTIMATOR_NAMES else f"{header.estimator}, shown with ml",
        "coherence": model.coherence,
        "frequency_hz": round(model.frequency_hz),
        "gain_db": tuning.gain_db,
        "flush": tuning.flush,
        "versions": recording.versions,
    }
    about = {
        "Set-up": facts,
        "Experiment": {key: value for key, value in header.experiment_keys.items() if value is not None},
        "Bench": header.bench,
        "Calibration": header.calibration or "none named",
    }
    notices = [] if recording.complete else [f"This recording is incomplete: {recording.reason}"]
    return Report(
        f"Recording {recording.folder.resolve().name}",
        origin_of(model.name, model.receiver.simulated, model.receiver.emulated),
        rows,
        {"angles": plots.angle_history(rows), **figures},
        notices + remarks,
        about,
        _summary(rows, Scheme=header.experiment.scheme),
        shown_fix,
    )


def _of_survey(folder: Path) -> Report:
    survey = SurveyFolder(folder)
    if not (points := survey.points()):
        raise InputError(f"{folder}: no angle of this survey is finished yet")
    rows = [
        {"true_deg": point.angle_deg, **row}
        for point in points
        for number, fix in enumerate(point.fixes, 1)
        for row in fix_rows(number, fix)
    ]
    asked = len(survey.about["angles_deg"])
    notices = [f"Only {len(points)} of {asked} angles are finished."] if len(points) < asked else []
    about = {key.capitalize(): survey.about.get(key) or "none named" for key in ("experiment", "bench", "calibration")}
    first = points[0].fixes[0]  # an early survey's fixes do not name their bench
    driver = word_of(survey.about.get("bench", {}).get("receiver"), "driver")
    origin = origin_of(first.get("bench"), first.get("simulated", driver == "sim"), first.get("emulated"))
    return Report(
        f"Survey {folder.resolve().name}",
        origin,
        rows,
        {"errors": plots.survey_errors(points)},
        notices,
        about,
        _summary(rows, Scheme=word_of(survey.about.get("experiment"), "scheme") or Experiment().scheme),
    )


def _studies_in(path: Path) -> dict[str, Path]:
    """Return the folders of a study, or of the several that `paper` writes, by the name of their figure."""
    folder = path.parent if path.name in (RESULTS, STUDY) else path
    if (folder / RESULTS).is_file():
        return {"comparison": folder}
    found = {each.parent.name: each.parent for each in sorted(folder.glob(f"*/{RESULTS}"), reverse=True)}
    if not found and any([*folder.glob(STUDY), *folder.glob(f"*/{STUDY}")]):
        raise InputError(
            f"{folder}: holds trials but no results. Name the folder that was given as --out. If this is it, the study "
            "is not finished: run its command again."
        )
    return found


def _of_studies(path: Path, folders: dict[str, Path]) -> Report:
    studies = {name: StudyResults.load(folder) for name, folder in folders.items()}
    rows = [({"study": name} if len(studies) > 1 else {}) | row for name, each in studies.items() for row in each.rows]
    origin, *notes = dict.fromkeys(note for each in studies.values() for note in each.notes) or [origin_of(None, True)]
    figures = {name: comparison(each, rows) for name, each in studies.items()}
    return Report(f"Study {path.resolve().name}", origin, rows, figures, [*notes, *guesses_in(rows)], {}, {})


def _of_one(path: Path, shown_fix: int) -> Report:
    folder = path.parent if path.name == SURVEY else path
    return _of_survey(folder) if (folder / SURVEY).is_file() else _of_recording(path, shown_fix)


def _side_by_side(reports: dict[str, Report]) -> Report:
    columns: dict[str, list[Row]] = {}
    summary: dict[str, Row] = {}
    for name, report in reports.items():
        users = by_user(report.rows, name)
        columns |= users
        origin = {"Bench": report.origin.removeprefix("Bench: ").removesuffix(".")}
        summary |= {heading: origin | figures for heading, figures in zip(users, report.summary.values(), strict=True)}
    return Report(
        f"{len(reports)} results side by side",
        " ".join(dict.fromkeys(report.origin for report in reports.values())),
        [{"recording": name, **row} for name, report in reports.items() for row in report.rows],
        {"comparison": plots.comparison(columns)},
        [f"{name}: {notice}" for name, report in reports.items() for notice in report.notices],
        {f"Set-up of {name}": report.about | {"Calibration": "see its own report"} for name, report in reports.items()},
        summary,
    )


def gather(paths: Sequence[Path], shown_fix: int = 1) -> Report:
    if not 1 <= len(paths) <= _MOST_COMPARED:
        raise InputError(f"a report takes 1 to {_MOST_COMPARED} recordings or surveys, not {len(paths)}")
    studies = [_studies_in(path) if path.is_dir() or path.suffix == ".json" else {} for path in paths]
    if len(paths) == 1:
        return _of_studies(paths[0], studies[0]) if studies[0] else _of_one(paths[0], shown_fix)
    if any(studies):
        raise InputError("a study is a comparison already, so it has a report of its own. Name its folder alone.")
    names = [path.resolve().name for path in paths]
    if len(set(names)) < len(names):
        names = [f"{number}: {path}" for number, path in enumerate(paths, 1)]
    return _side_by_side({name: _of_one(path, 1) for name, path in zip(names, paths, strict=True)})


def _interval(row: Row, end: str) -> str | None:
    low, high = row[f"{end}_low_deg"], row[f"{end}_high_deg"]
    return None if low is None or high is None else f"{low:.2f} to {high:.2f}"


def _notices(rows: list[Row]) -> list[str]:
    flags = Counter(flag for row in rows for flag in row["flags"].split())
    notices = [f"{flag} ({count} of {len(rows)}): {advice_on(flag)}" for flag, count in flags.items()]
    if limited := sum(bool(row["room_limited"]) for row in rows):
        notices.append(f"room_limited ({limited} of {len(rows)}): {ROOM_LIMITED}")
    return notices


def _as_text(facts: object) -> str:
    if isinstance(facts, str):
        return facts
    return yaml.safe_dump(facts, sort_keys=False, default_flow_style=None, allow_unicode=True)


def _title(name: str, report: Report) -> str:
    return _TITLES[name].format(fix=report.shown_fix) if report.summary else name.capitalize().replace("Snr", "SNR")


def to_html(report: Report) -> str:
    rows, headings, notices = report.rows, _STUDY_HEADINGS, report.notices
    if report.summary:
        rows = [row | {f"{end}_interval": _interval(row, end) for end in ("aoa", "aod")} for row in rows]
        headings, notices = _HEADINGS, notices + _notices(rows)
    figures = dict.fromkeys(
        key for column in report.summary.values() for key, value in column.items() if value is not None
    )
    images = {
        _title(name, report): base64.b64encode(image_bytes(figure, "svg")).decode()
        for name, figure in report.figures.items()
    }
    pages = Environment(loader=PackageLoader("phaser_testbed", "views"), autoescape=True, undefined=StrictUndefined)
    return pages.get_template("report.html").render(
        title=report.title,
        origin=report.origin,
        estimates=len(rows),
        columns=report.summary,
        figures=figures,
        notices=notices,
        number_format="%.2f" if report.summary else "%.3g",
        headings={key: text for key, text in headings.items() if any(row.get(key) not in (None, "") for row in rows)},
        rows=rows[:_MOST_ROWS],
        images=images,
        about={title: _as_text(facts) for title, facts in report.about.items()},
    )
