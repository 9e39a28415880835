"""Designing any scheme by name."""

from typing import TYPE_CHECKING

from pydantic import create_model, field_validator

from phaser_drivers.errors import InputError, suggest
from phaser_drivers.registry import import_all
from phaser_drivers.settings import plain
from phaser_drivers.user_code import user_code
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.estimation.registry import ESTIMATOR_NAMES, find_estimator
from phaser_testbed.schemes.ambiguity import check_geometry, check_plan
from phaser_testbed.schemes.scheme import SCHEMES, DesignRequest, Scheme, SchemeKind

import_all("phaser_testbed.schemes")


class _KnownNames(Experiment):
    @field_validator("scheme", mode="plain")
    @classmethod
    def _usual_name(cls, given: object) -> str:
        if (code := user_code(given, "schemes", SCHEMES)) is not None:
            return code
        if not isinstance(given, str):
            raise ValueError("should be a scheme's name, FILE.py:FUNCTION or, in Python, a function")
        return next((usual for usual, kind in SCHEMES.items() if plain(given) in kind.spellings), plain(given))

    @field_validator("estimator", mode="plain")
    @classmethod
    def _known_estimator(cls, name: object) -> str | None:
        if (code := user_code(name, "estimators", ESTIMATOR_NAMES)) is not None:
            return code
        spelt = None if name is None else plain(str(name)).replace("_", "-")
        if spelt is not None and spelt not in ESTIMATOR_NAMES:
            raise ValueError(f"not a known name, nor FILE.py:FUNCTION. {suggest(spelt, ESTIMATOR_NAMES)}")
        return spelt


if TYPE_CHECKING:
    FullExperiment = Experiment
else:
    _options = dict.fromkeys(kind.options for kind in SCHEMES.values() if kind.options)
    FullExperiment = create_model("FullExperiment", __base__=(*_options, _KnownNames), __module__=__name__)
    """An experiment with every scheme's own keys: what a file may hold."""


def unaided_schemes() -> list[str]:
    """Return the schemes whose name is enough to run them."""
    return sorted(name for name, kind in SCHEMES.items() if kind.runs_unaided)


def design(request: DesignRequest, allow_ambiguous: bool = False, own: SchemeKind | None = None) -> Scheme:
    """Return the experiment's scheme, ready to run. `own` stands for one that the user wrote."""
    asked = request.experiment
    kind = own or SCHEMES.find(asked.scheme)
    if asked.track and not kind.tracks:
        able = " or ".join(name for name, other in SCHEMES.items() if other.tracks)
        raise request.refuse(f"cannot track. Remove track, or use scheme: {able}.", InputError)
    if asked.target_std_deg and not kind.stops_at_target:
        able = " or ".join(name for name, other in SCHEMES.items() if other.stops_at_target)
        raise request.refuse(f"cannot stop at target_std_deg. Remove it, or use scheme: {able}.", InputError)
    check_geometry(request)
    scheme = kind.build(request)
    scheme.estimator = asked.estimator or scheme.estimator
    if find_estimator(scheme.estimator).needs_conclusion and not scheme.concludes:
        reason = f"finds no angle by itself, so it cannot use estimator: {scheme.estimator}. Use ml."
        raise request.refuse(reason, InputError)
    if scheme.fixed and not allow_ambiguous:
        try:
            check_plan(request, scheme.plan)
        except InputError as doubt:
            if not kind.may_be_ambiguous:
                raise
            scheme.warnings = (f"Warning: {doubt}",)
    return scheme
