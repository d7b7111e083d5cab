"""What measures have in common that hold something for each row of the scenarios."""

import copy
from collections.abc import Hashable
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.labels import aligned
from torchrisk.risk.base import BuiltIn, RiskMeasure, measures_in
from torchrisk.row_index import RowIndex, index_of, row_labels


class OnFixedRows(BuiltIn):
    """It works only on all rows of one table, in their order."""

    #: The name of its argument that has a dimension of the rows, for messages.
    _argument: str
    #: That argument, with the rows last. It stays on the CPU, in its own dtype.
    _by_row: Tensor
    #: The pandas index of those rows, if they had one.
    _index: RowIndex | None

    def _require_rows(self, count: int) -> None:
        if count != (rows := self._by_row.shape[-1]):
            raise TorchriskError(
                f"{type(self).__name__} has {self._argument} for {rows:,} rows, and there are "
                f"{count:,} scenarios; give them for each row"
            )

    def _require_order_of(self, costs: Any) -> None:
        if self._in_order(index_of(costs.T)) is not self:
            raise TorchriskError(
                f"the costs' index is in another order than the {self._argument} of this "
                f"{type(self).__name__}; reindex the costs and their probabilities"
            )

    def _key(self) -> Hashable:
        """It is equal for measures that hold the same for each row."""
        if self._by_row.requires_grad:
            return id(self._by_row)
        return self._by_row.shape, self._by_row.numpy().tobytes(), row_labels(self._index)

    def _in_order(self, index: RowIndex | None) -> Self:
        """With its rows in the order of the scenarios' index."""
        if not (index and self._index):
            return self
        have, want = row_labels(self._index), row_labels(index)
        by_row = aligned(self._argument, self._by_row, have, want, "the scenarios' index")
        if torch.equal(by_row, self._by_row):
            return self
        other = copy.copy(self)
        vars(other).update(_by_row=by_row, _index=index)
        return other


def on_fixed_rows(risk: RiskMeasure) -> list[tuple[tuple[str, ...], OnFixedRows]]:
    """Such measures in it, with their paths."""
    return [(path, part) for path, part in measures_in(risk) if isinstance(part, OnFixedRows)]
