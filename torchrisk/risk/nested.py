"""Time-consistent risk on a scenario tree."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.actions.recourse import numbered_labels
from torchrisk.errors import TorchriskError
from torchrisk.risk.base import Evaluator, Probabilities, RiskMeasure, as_part, describe
from torchrisk.risk.by_row import OnFixedRows, on_fixed_rows
from torchrisk.row_index import index_of


def _families(parents: Tensor, children: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """From each row's node at two times: the nodes that have k children, and those `[nodes, k]`."""
    parent_of = np.empty(int(children.max()) + 1, np.int64)
    parent_of[children.numpy()] = parents.numpy()
    order, counts = parent_of.argsort(kind="stable"), np.bincount(parent_of)
    starts = counts.cumsum() - counts
    for k in np.unique(counts):
        nodes = np.flatnonzero(counts == k)
        yield torch.from_numpy(nodes), torch.from_numpy(order[starts[nodes, None] + np.arange(k)])


def _conditional(of_rows: Tensor, children: Tensor, p: Tensor) -> Tensor:
    """`[..., nodes, agents, k]`: the probabilities of these children, from those of the rows."""
    p = torch.atleast_2d(p)
    mass = p.new_zeros(*p.shape[:-1], len(of_rows)).index_add(-1, of_rows, p)[..., children]
    total = mass.sum(-1, keepdim=True)
    return (mass / torch.where(total > 0, total, 1)).movedim(-2, -3)


class Nested(OnFixedRows):
    """The risk of the risks of what may happen next, from the last time back to the first.

    `given` has the labels `[rows, T]` of a tree, as in `Recourse`. A row's value is its total cost,
    and a node's value is `risk` of its children's values, at their conditional probabilities.

    `risk` is one measure, or a list with one for each time. Item t is used at the nodes of time t,
    over what is learned next: the labels of time t + 1, or else the rows. If the labels of time 0
    differ, item 0 also combines those. A node with one child has that child's value.
    """

    _argument = "labels"

    def __init__(self, risk: RiskMeasure | Sequence[RiskMeasure], given: Any) -> None:
        super().__init__()
        labels = numbered_labels(given, None)
        self._by_row, self._index = labels.reshape(len(labels), -1).T, index_of(given)
        is_list, times = isinstance(risk, list | tuple | nn.ModuleList), len(self._by_row)
        parts = [as_part("Nested", part) for part in (risk if is_list else [risk])]  # type: ignore[union-attr]
        if is_list and len(parts) != times:
            raise TorchriskError(
                f"given has labels for {times} times, so Nested takes one measure or a list of "
                f"{times}; got {len(parts)}"
            )
        for _, inner in (pair for part in parts for pair in on_fixed_rows(part)):
            if isinstance(inner, Nested):
                raise TorchriskError("a Nested cannot hold another; give it a list of measures")
            inner._require_rows(len(labels))
        self.risk = nn.ModuleList(parts) if is_list else parts[0]

    def _of(self, risk: RiskMeasure) -> "Nested":
        """Another measure, on the same tree."""
        other = copy.copy(self)
        other._modules = {"risk": risk}
        return other

    def _partitions(self) -> list[Tensor]:
        """Each row's node: at the root, at each time, and as a leaf."""
        rows = torch.arange(self._by_row.shape[1], device="cpu")
        return [0 * rows, *self._by_row, rows]

    def _by_time(self) -> list[Any]:
        if isinstance(self.risk, nn.ModuleList):
            return list(self.risk)
        return [self.risk] * len(self._by_row)

    def _reduce(self, costs: Tensor, probabilities: Probabilities, evaluator: Evaluator) -> Tensor:
        self._require_rows(costs.shape[-1])
        values, measures, device = torch.atleast_2d(costs), self._by_time(), costs.device
        p = torch.ones(costs.shape[-1], dtype=torch.float64, device=device)
        p = p if probabilities.p is None else probabilities.p
        steps = zip([measures[0], *measures], pairwise(self._partitions()), strict=True)
        for measure, (parents, of_rows) in reversed(list(steps)):
            places, found = [], []
            for nodes, children in _families(parents, of_rows):
                places.append(nodes)
                inputs = values[..., children.to(device)].movedim(-2, -3)
                if children.shape[1] == 1:
                    found.append(inputs[..., 0])
                    continue
                conditional = partial(_conditional, of_rows.to(device), children.to(device))
                mine = conditional(p)
                mine = torch.where(mine.any(-1, keepdim=True), mine, 1 / children.shape[1])
                risks = evaluator.reduce(measure, inputs, Probabilities(mine, conditional))
                found.append(evaluator.node(risks))
            order = torch.cat(places).argsort().to(device)
            values = torch.cat(found, -2).movedim(-2, -1)[..., order]
        return values.reshape(costs.shape[:-1])

    def _in_words(self) -> str:
        words = [describe(measure) for measure in self._by_time()]
        return f"nested ({words[0] if len(set(words)) == 1 else '; '.join(words)})"

    def extra_repr(self) -> str:
        return f"given={list(self._by_row.T.shape)}"
