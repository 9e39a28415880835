"""Scheme `table`: exactly the codes of an exported firmware table."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from phaser_testbed.design.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.experiment import Experiment


class TableOptions(Experiment):
    table: Path | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.scheme == "table") != (self.table is not None):
            raise ValueError("to run an exported table, give both scheme: table and table: FILE")
        return self


@scheme("table", about="The beams of an exported table.", options=TableOptions, runs_unaided=False)
def table(request: DesignRequest) -> Scheme:
    path = request.options(TableOptions).table
    assert path is not None
    return Scheme(request.files.plan_of_table(path, request.as_stated))
