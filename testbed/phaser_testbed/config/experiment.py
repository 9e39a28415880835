"""What to do. An experiment says nothing about the bench, so it runs on any."""

from typing import Annotated, Literal, Self

from pydantic import Field

from phaser_drivers.settings import AngleSpan, Seed, Settings
from phaser_testbed.core.bench import MAX_SLOTS

Count = Annotated[int, Field(ge=1, le=MAX_SLOTS)]
Degrees = Annotated[float, Field(gt=0, le=180)]


class Expectations(Settings):
    """Limits that every user of every fix must meet, or the run exits with status 1."""

    aoa_deg: Annotated[float, Field(ge=-90, le=90)] | None = None
    """The first user's known angle, where there is no simulator to tell it."""
    max_error_deg: Degrees | None = None
    max_rms_error_deg: Degrees | None = None
    max_std_deg: Degrees | None = None
    min_snr_db: float | None = None
    max_captures: Count | None = None
    no_flags: bool = False


class Experiment(Settings):
    """The keys that every experiment has; docs/experiments.md describes each.

    A scheme adds its own keys in a subclass. `schemes.registry.FullExperiment` has them all.
    """

    format_version: Literal[1] = 1
    name: Annotated[str, Field(max_length=200)] | None = None
    scheme: str = "adaptive"
    estimator: str | None = None
    t1: Count | None = None
    t2: Count | None = None
    max_slots: Count | None = None
    target_std_deg: Degrees | None = None
    track: bool = False
    track_slots: Annotated[int, Field(ge=1, le=8)] | None = None
    max_paths: Annotated[int, Field(ge=1, le=8)] = 3
    path_false_alarm: Annotated[float, Field(ge=1e-9, le=0.5)] = 0.01
    field_of_view_deg: AngleSpan | None = None
    departure_field_of_view_deg: AngleSpan | None = None
    seed: Seed = 1
    expect: Expectations = Expectations()

    def seeded(self, seed: int | None) -> Self:
        return self if seed is None else self.model_copy(update={"seed": seed})
