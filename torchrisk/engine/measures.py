"""One risk measure that stands for those of several agents."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.mapping import faithfully
from torchrisk.engine.standin import Split, stacked_numbers
from torchrisk.model.paths import Path, replaced, value_at
from torchrisk.risk.base import RiskMeasure, is_built_in, numbers_in
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.risk.stacked import OwnMeasures
from torchrisk.row_index import RowIndex
from torchrisk.tensors import as_float, is_tracked


def _mapped(risks: Sequence[RiskMeasure], costs: Tensor, *p: Tensor) -> Tensor | None:
    """Each of the users' own measures on its row, in one call; None if they cannot share one."""
    with suppress(Split, Exception):
        numbers, rebuilt = stacked_numbers(risks, costs)

        def one(rows: Sequence[Tensor], own: Sequence[Tensor]) -> Tensor:
            return faithfully(rebuilt(*own), *(row.clone() for row in rows)).reshape(())

        return torch.func.vmap(one)([costs, *p], numbers)
    return None


def stacked_measure(
    risks: Sequence[RiskMeasure], varied: Mapping[Path, Tensor], index: RowIndex | None
) -> RiskMeasure:
    """Each number in which the `risks` differ, or that is `varied`, has a value for each agent.

    What it holds for each row is put in the order of the scenarios' `index`.
    """
    if not is_built_in(risks[0]):
        is_shared = all(risk is risks[0] for risk in risks)
        return risks[0] if is_shared else OwnMeasures(risks, partial(_mapped, risks))
    values: dict[Path, Any] = {}
    for path, first in numbers_in(risks[0]).items():
        column = [value_at(risk, path) for risk in risks]
        if is_tracked(column) or any(value != first for value in column):
            values[path] = as_float(".".join(path), column)
    risk = replaced(risks[0], values | dict(varied))
    for path, _ in on_fixed_rows(risk):
        risk = replaced(risk, {path: value_at(risk, path)._in_order(index)})
    return risk
