"""From a bench's model and an experiment to a scheme, by the road that `plan`, `run`, `export` and `study` share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from phaser_drivers.user_code import UserCode
from phaser_testbed.assembly.own_scheme import OwnScheme
from phaser_testbed.design.pilots import Pilots
from phaser_testbed.design.registry import design
from phaser_testbed.design.scheme import DesignRequest, Scheme, SchemeKind
from phaser_testbed.experiment import Experiment
from phaser_testbed.model.bench import BenchModel
from phaser_testbed.progress import counting
from phaser_testbed.storage.design_cache import cached_design
from phaser_testbed.storage.pilots import pilots_from, read_pilots
from phaser_testbed.storage.table_file import plan_from_table


class _Files:
    cached = staticmethod(cached_design)
    counting = staticmethod(counting)
    plan_of_table = staticmethod(plan_from_table)

    @staticmethod
    def pilots(given: Path | Mapping[str, Any], bench: BenchModel) -> Pilots:
        array = bench.rx.array
        if isinstance(given, Path):
            return read_pilots(given, bench.rx)
        return pilots_from("the weights", given, array.elements, array.chains)


def scheme_for(bench: BenchModel, experiment: Experiment, allow_ambiguous: bool = False) -> Scheme:
    if isinstance(experiment.estimator, UserCode):
        experiment.estimator.function_of("readings")  # so that a mistake shows before any radio is touched
    own = SchemeKind(OwnScheme, may_be_ambiguous=True) if isinstance(experiment.scheme, UserCode) else None
    return design(DesignRequest(bench, experiment, _Files()), allow_ambiguous, own)
