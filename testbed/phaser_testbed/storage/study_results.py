"""A study's results.json."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from phaser_drivers.errors import InputError
from phaser_drivers.text_files import MAX_TEXT_BYTES, read_bytes
from phaser_testbed.storage.atomic import write_atomically

RESULTS = "results.json"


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
