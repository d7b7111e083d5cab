"""One risk measure that stands for those of several agents."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchrisk.model.paths import Path, replaced, value_at
from torchrisk.risk.base import RiskMeasure, numbers_in
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.row_index import RowIndex
from torchrisk.tensors import as_float, is_tracked


def stacked_measure(
    risks: Sequence[RiskMeasure], varied: Mapping[Path, Tensor], index: RowIndex | None
) -> RiskMeasure:
    """Each number in which the `risks` differ, or that is `varied`, has a value for each agent.

    What it holds for each row is put in the order of the scenarios' `index`.
    """
    values: dict[Path, Any] = {}
    for path, first in numbers_in(risks[0]).items():
        column = [value_at(risk, path) for risk in risks]
        if is_tracked(column) or any(value != first for value in column):
            values[path] = as_float(".".join(path), column)
    risk = replaced(risks[0], values | dict(varied))
    for path, _ in on_fixed_rows(risk):
        risk = replaced(risk, {path: value_at(risk, path)._in_order(index)})
    return risk
