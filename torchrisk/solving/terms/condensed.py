"""A chunk's part of the KKT system, with nothing in it that has a number for each sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.kkt.blocks import Block, Rows, full
from torchrisk.solving.settings import KKT
from torchrisk.solving.terms.linearization import ThroughGraph
from torchrisk.solving.terms.term import Linearization
from torchrisk.tensors import times


@dataclass(kw_only=True)
class Condensed(Linearization):
    """The rows of the CVaR, which is the first cone, are eliminated (the normal equations).

    Their Jacobians are `left`, `right` and `cross`, as in `Rows`. Agents often share them.
    """

    left: Tensor
    right: Tensor
    cross: Tensor | None
    #: `[agents, 1]`, the CVaR's share of the risk.
    share: Tensor
    cones: Callable[[], Sequence[Any]]
    read_change: Callable[[Tensor], Tensor]
    #: Without the CVaR's curvature.
    plain: Block

    @property
    def function_block(self) -> Block:
        return self.plain

    def force(self, offsets: Sequence[Tensor]) -> Tensor:
        tail = self.cones()[0]
        duals = tail.scaled(offsets[0])
        duals.addcmul_(tail.shares, duals.sum(-1, keepdim=True), value=-1)  # as the step does
        return self.share * times(self.left.mT, duals[:, 0])

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        change = times(self.right, dx.take(self.block.columns))
        if self.cross is not None:
            change = change + times(self.cross, self.read_change(dx))
        return [self.cones()[0].scaled(change[:, None].add_(offsets[0])), *solved]


def _curvature(rows: Rows, right: Tensor) -> Tensor:
    """`rows.normal_matrix(right)`, with the rows measured from the one at the VaR.

    Its weight grows without bound, and would cancel. No refinement could mend that here.
    """
    heaviest, place = rows.weight.max(1, keepdim=True)
    weights = rows.weight.scatter(1, place, 0)
    rest, agents = weights.sum(1, keepdim=True), torch.arange(len(place), device=place.device)
    left_0, right_0 = (
        m.expand(len(place), -1, -1)[agents, place[:, 0]] for m in (rows.left, right)
    )
    left_sum, right_sum = times(rows.left.mT, weights), times(right.mT, weights)
    left_moved, right_moved = left_sum - rest * left_0, right_sum - rest * right_0
    firsts = torch.stack([left_sum, left_0, left_moved], 2)
    seconds = torch.stack([right_0, right_moved, right_moved / (rest + heaviest)], 1)
    product = replace(rows, weight=weights, shares=None).normal_matrix(right)
    return product.baddbmm_(firsts, seconds, alpha=-1)


def condensed(part: Linearization, cones: Callable[[], Sequence[Any]]) -> Linearization:
    """`cones` gives the part's own again. One with other kinks needs its graph, and stays."""
    if not isinstance(part, ThroughGraph) or len(part.explicit) < len(part.cones):
        return part
    block, tails = part.block, [isinstance(cone, Tail) for cone in part.cones]
    if not any(tails):
        return Linearization(block, part.explicit)
    is_wide = block.is_diagonal and block.columns.shape[1] >= KKT.wide
    if sum(tails) > 1 or part.tape.coefficients.places or is_wide:
        return part
    tail, *limits = block.rows
    hessian, cross = _curvature(tail, tail.right).add_(full(block.hessian)), block.cross
    if tail.cross is not None:
        cross = _curvature(tail, tail.cross) + (0 if cross is None else full(cross))
    return Condensed(
        Block(block.columns, hessian, cross, limits),
        part.explicit[1:],
        left=tail.left,
        right=tail.right,
        cross=tail.cross,
        share=part.tape.adjoints[0],
        cones=cones,
        read_change=part.tape.graph.read_change,
        plain=replace(block, rows=[]),
    )
