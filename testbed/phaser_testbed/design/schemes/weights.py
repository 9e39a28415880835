"""Scheme `weights`: the user's own pilots."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from phaser_testbed.design.pilots import costs_of, plan_of
from phaser_testbed.design.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.experiment import Experiment


class GivenArrays:
    """Weights that were given in Python. Stored settings name them by a digest; a recording has their codes."""

    def __init__(self, by_name: Mapping[str, Any]) -> None:
        self.by_name = copy.deepcopy(dict(by_name))

    def __str__(self) -> str:
        content = b"".join(name.encode() + np.asarray(value).tobytes() for name, value in self.by_name.items())
        return f"arrays {hashlib.sha256(content).hexdigest()[:12]}"


def _file_or_arrays(value: Any) -> Path | GivenArrays | None:
    if value is None or isinstance(value, GivenArrays):
        return value
    if isinstance(value, str | PathLike):
        return Path(value)
    return GivenArrays(value if isinstance(value, Mapping) else {"W": value})


class WeightsOptions(Experiment):
    weights: Annotated[Any, PlainValidator(_file_or_arrays), PlainSerializer(str, when_used="json-unless-none")] = None

    @model_validator(mode="after")
    def _weights_go_with_their_scheme(self) -> Self:
        if (self.scheme == "weights") != (self.weights is not None):
            raise ValueError("to run your own pilots, give both scheme: weights and weights: FILE")
        return self


@scheme("weights", about="Your own weights.", options=WeightsOptions, runs_unaided=False, may_be_ambiguous=True)
def weights(request: DesignRequest) -> Scheme:
    bench, given = request.as_stated, request.options(WeightsOptions).weights
    pilots = request.files.pilots(given if isinstance(given, Path) else given.by_name, bench)
    if pilots.columns is None and bench.most_antennas > 1:
        raise pilots.refuse(f"has no F, and this bench transmits from {bench.most_antennas} elements. Add F.")
    request.check_size(pilots.slots)
    plan = plan_of(pilots, bench)
    return Scheme(replace(plan, notes=costs_of(pilots, plan, bench)))
