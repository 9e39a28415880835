"""Where results go: the folders of studies and surveys, which resume, and keeping an output off other files."""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.text_files import MAX_TEXT_BYTES, read_bytes
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.formats.calibration_file import read_calibration
from phaser_testbed.formats.sigmf_files import DATA, FIXES, META
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.formats.yaml_file import kind_of

SURVEY, STUDY = "survey.json", "study.json"
_VERSIONS = {SURVEY: 1, STUDY: 3}
STUDY_PARTS = "parts/*.np[yz]"

RESULTS = "results.json"

_log = logging.getLogger(__name__)


def read_manifest(path: Path) -> dict[str, Any]:
    content, latest = read_bytes(path, MAX_TEXT_BYTES), _VERSIONS[path.name]
    try:
        about = dict(json.loads(content))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged. Choose another folder.") from error
    if about.get("format_version") not in range(1, latest + 1):
        raise InputError(
            f"{path}: has format_version {about.get('format_version')!r:.20}, and this release reads up to {latest}. "
            "Upgrade phaser-testbed, or choose another folder."
        )
    return about


def began_earlier(folder: Path) -> bool:
    """Return whether the folder holds trials of a study from before IA's unitary matrix was designed."""
    return any(folder.glob(STUDY_PARTS)) and read_manifest(folder / STUDY)["format_version"] < 3


def claim_folder(path: Path, about: dict[str, Any], kind: str, work: str) -> None:
    """Start the folder, or check that its finished work, the files that match `work`, is of the same thing."""
    about = json.loads(json.dumps({"format_version": _VERSIONS[path.name], **about}))
    if not any(path.parent.glob(work)):
        write_atomically(path, json.dumps(about, indent=1))
        return
    earlier = read_manifest(path)
    # A version 1 study knows its bench only by a digest of that release's classes, which no other can repeat.
    old_study = path.name == STUDY and earlier["format_version"] == 1
    unchecked = {"format_version", "bench"} if old_study else {"format_version"}
    if different := [key for key in earlier | about if about.get(key) != earlier.get(key) and key not in unchecked]:
        bench = " A bench includes the files that it names, such as its calibration." * ("bench" in different)
        raise InputError(
            f"{path.parent}: holds another {kind}, which differs in {', '.join(different)}.{bench} "
            f"Choose another --out, or ask for the same {kind} to resume it."
        )
    if path.name == STUDY and earlier["format_version"] < _VERSIONS[STUDY]:
        _log.warning(
            "%s was begun by an earlier release. Its finished trials are kept, as that release estimated them%s. "
            "To work them out again, choose another --out.",
            path.parent, ", and its bench cannot be checked" * old_study,
        )  # fmt: skip
    if path.name == STUDY and earlier["format_version"] < 3 and any(m.get("scheme") == "ia" for m in about["methods"]):
        _log.warning(
            "%s was begun with IA's random unitary matrix, and goes on with it. For the designed one, choose another "
            "--out.", path.parent,
        )  # fmt: skip


def check_output(path: Path, *inputs: Path | None, kind: str | None = None) -> None:
    """Refuse to replace a recording, one of the `inputs`, or settings of another kind."""
    if not path.is_file():
        return
    if path.name in (META, DATA, FIXES):
        what = "part of a recording"
    elif any(other and other.exists() and path.samefile(other) for other in inputs):
        what = "an input of this command"
    elif (found := kind_of(path)) not in (None, kind):
        what = f"your {found} file"
    else:
        return
    raise InputError(f"{path}: is {what}, so it is kept. Name another file to write.")


class _Row(BaseModel):
    """What every release has written."""

    model_config = ConfigDict(defer_build=True)

    method: str
    estimator: str | None
    snr_db: float
    trials: int
    slots: float | None
    mean_error: float | None
    mean_error_low: float | None
    mean_error_high: float | None


class _File(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format_version: Literal[1]
    results: list[_Row] = Field(min_length=1)
    notes: list[str] = []
    predicted: list[_Row] = []


@dataclass(frozen=True)
class StudyResults:
    rows: list[dict[str, Any]]
    notes: Sequence[str] = ()
    """Sentences that go with every figure: the bench, the truth, and any noise that was added."""
    predicted: Sequence[dict[str, Any]] = ()
    """The simulator's rows for the same bench."""

    def save(self, folder: Path) -> None:
        more = {"notes": list(self.notes), "predicted": list(self.predicted)}
        content = {"format_version": 1, "results": self.rows} | {key: value for key, value in more.items() if value}
        write_atomically(folder / RESULTS, json.dumps(content, indent=1))

    @classmethod
    def load(cls, folder: Path) -> Self:
        content = read_bytes(folder / RESULTS, MAX_TEXT_BYTES)
        try:
            notes = _File.model_validate_json(content).notes
        except ValidationError:
            raise InputError(
                f"{folder / RESULTS}: is damaged, or from a later release. Run the study again to write it anew."
            ) from None
        stored = json.loads(content)
        return cls(stored["results"], notes, stored.get("predicted", ()))


@dataclass(frozen=True)
class SurveyPoint:
    angle_deg: float
    fixes: list[dict[str, Any]]
    """Each as `--json` prints it."""
    response: list[list[float]] | None
    conditions: dict[str, Any] | None = None
    """The receiver's, as in a calibration. An early survey has none."""

    def values(self, key: str) -> Array:
        """Return the first user's value in each fix, NaN where there was none."""
        return np.array([fix["users"][0][key] for fix in self.fixes], float)


class SurveyFolder:
    def __init__(self, folder: Path) -> None:
        self.folder, self.about = folder, read_manifest(folder / SURVEY)

    @classmethod
    def open_for(
        cls,
        folder: Path,
        bench: Bench,
        experiment: Experiment,
        angles_deg: Sequence[float],
        repeat: int,
        response: bool,
    ) -> Self:
        if (folder / META).exists():
            raise InputError(f"{folder}: holds a recording. Choose another --out.")
        named = bench.receiver and bench.receiver.calibration
        calibration = read_calibration(named) if named else None
        assumed = {"gain_db", "if_hz"} if calibration and calibration.origin == "adi" else None  # not in early surveys
        about = {
            "calibration": calibration and calibration.model_dump(mode="json", exclude_none=True, exclude=assumed),
            "angles_deg": list(angles_deg),
            "repeat": repeat,
            "response": response,
            "experiment": experiment.model_dump(mode="json", exclude_unset=True),
            "bench": bench.model_dump(mode="json", exclude_unset=True),
        }
        claim_folder(folder / SURVEY, about, "survey", "point-*.json")
        return cls(folder)

    def _path(self, index: int) -> Path:
        return self.folder / f"point-{index:04d}.json"

    def point(self, index: int) -> SurveyPoint | None:
        if not (path := self._path(index)).exists():
            return None
        try:
            point = TypeAdapter(SurveyPoint).validate_json(read_bytes(path, MAX_TEXT_BYTES))
            point.values("aoa_error_deg")
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(
                f"{path}: is damaged. Delete it, and run the survey again to measure that angle."
            ) from error
        return point

    def points(self) -> list[SurveyPoint]:
        return [point for index in range(len(self.about.get("angles_deg", ()))) if (point := self.point(index))]

    def add(self, index: int, point: SurveyPoint) -> None:
        write_atomically(self._path(index), json.dumps(asdict(point)))
