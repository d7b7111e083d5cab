"""The largest risk under several models of the scenarios' probabilities."""

from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.labels import aligned
from torchrisk.risk.base import Evaluator, Probabilities, RiskMeasure, as_part, describe
from torchrisk.risk.by_row import OnFixedRows, on_fixed_rows
from torchrisk.risk.measures import WorstCase
from torchrisk.row_index import index_of, row_labels
from torchrisk.tensors import as_float, as_probabilities, is_tracked

_WORST = WorstCase()


def _at_nodes(models: list[Tensor], otherwise: Any) -> list[Tensor]:
    """A model that never reaches a node is replaced there by one that does, if there is one."""
    for p in models:
        otherwise = torch.where(p.any(-1, keepdim=True), p, otherwise)
    return [torch.where(p.any(-1, keepdim=True), p, otherwise) for p in models]


def _as_one_table(probabilities: Any) -> Any:
    """A list of pandas Series is joined by their labels."""
    if not isinstance(probabilities, list | tuple):
        return probabilities
    indexes = [row_labels(index_of(model)) for model in probabilities]
    if not any(indexes):
        return probabilities
    if not all(indexes):
        raise TorchriskError("give all of the probabilities as pandas Series, or none")
    import pandas as pd

    rows = [
        aligned("probabilities", as_float("probabilities", model), index, indexes[0], "the first's")
        for model, index in zip(probabilities, indexes, strict=True)
    ]
    return pd.DataFrame([row.numpy() for row in rows], columns=probabilities[0].index)


def _sum_to_one(rows: Tensor) -> bool:
    try:
        as_probabilities(rows)
    except TorchriskError:
        return False
    return True


class Robust(OnFixedRows):
    """The largest `risk` under several `probabilities` of the scenarios, `[k, rows]`.

    The scenarios' own probabilities count only if they are among those. The columns of a pandas
    table are matched to the scenarios' index. Inside `Nested`, each node takes the worst of the
    models that can reach it.
    """

    _argument = "probabilities"

    def __init__(self, risk: RiskMeasure, probabilities: Any) -> None:
        super().__init__()
        self.risk = as_part("Robust", risk)
        if any(isinstance(part, Robust) for _, part in on_fixed_rows(risk)):
            raise TorchriskError("a Robust inside a Robust would ignore the outer probabilities")
        probabilities = _as_one_table(probabilities)
        given = as_float("probabilities", probabilities)
        if given.ndim != 2 or not given.numel():
            raise TorchriskError(
                "probabilities must have shape [k, rows], with a row for each model; got "
                f"{list(given.shape)}"
            )
        if not _sum_to_one(given) and _sum_to_one(given.T):
            raise TorchriskError(
                "the columns of probabilities sum to 1, and its rows must: its shape is "
                "[k, rows], with a row for each model. Transpose it"
            )
        as_probabilities(given)
        vars(self)["_by_row"] = given if is_tracked(given) else given.cpu().clone()
        self._index = index_of(probabilities.T) if hasattr(probabilities, "iloc") else None

    @property
    def probabilities(self) -> Tensor:
        return as_probabilities(self._by_row)

    def _reduce(self, costs: Tensor, probabilities: Probabilities, evaluator: Evaluator) -> Tensor:
        models = list(self.probabilities.to(costs.device))
        if probabilities.conditional is None:
            self._require_rows(costs.shape[-1])
        else:
            models = _at_nodes([probabilities.conditional(p) for p in models], probabilities.p)
        values = [evaluator.reduce(self.risk, costs, probabilities._replace(p=p)) for p in models]
        return evaluator.apply(_WORST, torch.stack(values, -1), None)

    def _in_words(self) -> str:
        return f"{describe(self.risk)}, worst of {len(self._by_row)} models"

    def extra_repr(self) -> str:
        return f"probabilities={list(self._by_row.shape)}"
