"""A user's function's part of the KKT system, from autograd's graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Graph, pull_backs
from torchrisk.solving.cones.cone import Tensors
from torchrisk.solving.cones.screening import rows_with_duals
from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.kkt.blocks import Block, Rows
from torchrisk.solving.kkt.factors import require_blocks
from torchrisk.solving.terms.coefficients import Coefficients
from torchrisk.solving.terms.epigraph import KinksInRows
from torchrisk.solving.terms.jacobians import JacobianProducts, TailJacobian, by_rows, diagonals
from torchrisk.solving.terms.term import Linearization
from torchrisk.tensors import uneven

_LARGEST_KEPT = 1 << 24  # numbers in a Jacobian that is kept for rows that have no duals yet
_FEW_PASSES = 2  # of autograd, for which a chunk takes a Jacobian again rather than keep that copy


class Tape(NamedTuple):
    """A function at a point. All but the adjoints are in autograd's graph."""

    graph: Graph
    costs: Tensor
    gradient: Tensor
    arguments: list[Tensor]  # of the cones
    adjoints: list[Tensor]  # the Lagrangian's derivative in each kink's value
    coefficients: Coefficients
    in_rows: KinksInRows

    @property
    def tail(self) -> int:
        """The place of the costs' CVaR, if they have one: it follows the kinks."""
        return len(self.adjoints) - 1

    @property
    def leaves(self) -> list[Tensor]:
        return [leaf for leaf in self.graph[:3] if leaf is not None]

    def by_role(self, jacobians: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor | None]:
        """From a Jacobian in each of the leaves: `left`, `right` and `cross`, as in `Rows`."""
        mirror = None if self.graph.mirror is None else jacobians[1]
        right = jacobians[0] if mirror is None else jacobians[0] + mirror
        return jacobians[0], right, None if self.graph.read is None else jacobians[-1]


def _nonzero(adjoint: Tensor) -> Tensor:
    least = torch.finfo(adjoint.dtype).eps ** 3
    return torch.where(adjoint.abs() > least, adjoint, least)


def limits_weight(cones: Sequence[Any], tape: Tape) -> Tensor:
    """That of the last cone, with the kinks in those limits eliminated."""
    limits = cones[-1]
    if not (priced := tape.coefficients.places):
        return limits.weight
    falls = [(cones[j].fall_with_price * cones[j].price)[..., 0] for j in priced]
    # This is exact, unless limits share a kink.
    return 1 / (1 / limits.weight + tape.coefficients.in_limits(falls) / limits.dual)


class Linearizer:
    """It remembers, from step to step, whether the Hessian is diagonal and each CVaR's Jacobian.

    `work` is about how many numbers a backward pass holds. `length` and `cost` are the units.
    """

    def __init__(
        self, columns: Tensor, work: int, length: Tensor, cost: Tensor, is_chunk: bool = False
    ) -> None:
        # Telling whether a Jacobian still holds takes a copy of its function's values.
        self._keeps_tails = not is_chunk or columns.shape[1] > _FEW_PASSES
        self._columns, self._work, self._length, self._cost = columns, work, length, cost
        self._may_be_diagonal = columns.shape[1] > 2
        self._tails = dict[int, TailJacobian]()

    @torch.enable_grad()
    def __call__(self, tape: Tape, cones: Sequence[Any], explicit: list[int]) -> Linearization:
        _, hessian, cross = tape.by_role(self._hessians(tape))
        block = Block(
            self._columns, hessian, cross if cross is not None and bool(cross.any()) else None
        )
        for k in explicit:
            is_tail = isinstance(cones[k], Tail)
            block.rows.append(
                self._tail_rows(k, cones[k], tape) if is_tail else self._limit_rows(cones, tape)
            )
        return ThroughGraph(block, explicit, tape=tape, cones=cones)

    def _hessians(self, tape: Tape) -> list[Tensor]:
        if self._may_be_diagonal and (parts := diagonals(tape.gradient, tape.leaves, self._length)):
            return parts
        self._may_be_diagonal = False
        require_blocks(self._columns, sum(leaf.shape[1] for leaf in tape.leaves), tape.gradient)
        return by_rows(tape.gradient, tape.leaves, self._work)

    def _jacobians(self, z: Tensor, leaves: list[Tensor], centred: bool = False) -> list[Any]:
        """In each leaf, by the fewer passes. If `centred`, None where all rows move alike."""

        def matters(matrix: Tensor) -> bool:
            spread = (matrix - matrix[:, :1]).abs().amax(1) if centred else matrix.abs().amax(1)
            return bool((spread > 256 * torch.finfo(z.dtype).eps * matrix.abs().amax(1)).any())

        require_blocks(z, sum(leaf.shape[1] for leaf in leaves), z, "rows")
        if z.shape[1] <= leaves[0].shape[1]:
            own, *rest = by_rows(z, leaves, self._work)
            return [own, *(matrix if matters(matrix) else None for matrix in rest)]
        products, jacobians = JacobianProducts([z], leaves), []
        for k in range(len(leaves)):
            probe = [uneven(leaf) * (j == k) for j, leaf in enumerate(leaves)]
            is_needed = k == 0 or matters(products(probe)[0])
            jacobians.append(products.by_columns(k, self._work) if is_needed else None)
        return jacobians

    def _limit_rows(self, cones: Sequence[Any], tape: Tape) -> Rows:
        left, right, cross = tape.by_role(self._jacobians(tape.arguments[-1], tape.leaves))
        limits, weight = cones[-1], limits_weight(cones, tape)
        sizes = limits.size, self._cost / limits.size
        return Rows(left, right, cross, weight, *sizes, augmented=left.shape[1] <= left.shape[2])

    def _tail_rows(self, k: int, cone: Tail, tape: Tape) -> Rows:
        whole, x = tape.arguments[k], tape.graph.own.detach()
        rows, known = getattr(cone, "rows", None), self._tails.get(k)
        if known is None or not known.predicts(x, whole.detach(), rows):
            # The first is taken on all rows, so that a later band needs none of its own.
            on_all = known is None and whole.numel() * x.shape[1] <= _LARGEST_KEPT
            z = whole if on_all else rows_with_duals(cone, whole)
            parts = tape.by_role(self._jacobians(z[:, 0], tape.leaves, centred=True))
            known = TailJacobian(x, whole.detach(), parts, None if on_all else rows)
            self._tails |= {k: known} if self._keeps_tails else {}
        (left, right, cross), size = known.on(rows), cone.size[:, 0]
        weight = _nonzero(tape.adjoints[k]) * cone.weight[:, 0]
        products = known.outer_products if rows is None else None
        given = size, self._cost / size, False, cone.shares[:, 0], products
        tail_rows = Rows(left, right, cross, weight, *given)
        return tail_rows if cone.trend is None else tail_rows.centred(cone.trend[:, 0])


@dataclass(kw_only=True)
class ThroughGraph(Linearization):
    """The kinks that are not explicit are handled by products with their arguments' Jacobian."""

    tape: Tape
    cones: Sequence[Any]

    def __post_init__(self) -> None:
        self._implicit = [k for k in range(len(self.cones)) if k not in self.explicit]
        self._arguments = [self.tape.arguments[k] for k in self._implicit]
        self._products = (
            JacobianProducts(self._arguments, self.tape.leaves) if self._implicit else None
        )

    def offsets(self, offsets: list[Tensor], changes: Sequence[Tensors]) -> list[Tensor]:
        """As the complementarity products fall, the priced kinks become sharper."""
        if priced := self.tape.coefficients.places:
            values = [self.cones[j].value_change(changes[j]) for j in priced]
            offsets[-1] += self.tape.coefficients.in_limits(values)
        if priced := self.tape.in_rows.places(self.cones):
            sharper = {j: self.cones[j].value_change(changes[j]) for j in priced}
            k = self.tape.tail
            offsets[k] += self.cones[k].centred(self.tape.in_rows.in_costs(sharper))
        return offsets

    def force(self, offsets: Sequence[Tensor]) -> Tensor | None:
        if not self._implicit:
            return None
        adjoints, cones = self.tape.adjoints, self.cones
        seeds = [adjoints[k][..., None] * cones[k].scaled(offsets[k]) for k in self._implicit]
        return pull_backs(self._arguments, seeds, [self.tape.graph.own])[0].nan_to_num(0, 0, 0)

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        duals = dict(zip(self.explicit, solved, strict=True))
        for k in self.explicit:
            if isinstance(self.cones[k], Tail):
                duals[k] = (duals[k] / _nonzero(self.tape.adjoints[k]))[:, None]
        if self._products is not None:
            changes = self.leaf_changes(dx)
            for k, change in zip(self._implicit, self._products(changes), strict=True):
                duals[k] = self.cones[k].response(change + offsets[k])
        return [duals[k] for k in range(len(self.cones))]

    def leaf_changes(self, dx: Tensor) -> list[Tensor]:
        """What dx does to each of the tape's leaves."""
        own, graph = dx.take(self.block.columns), self.tape.graph
        changes = [own] * (1 if graph.mirror is None else 2)
        if graph.read is not None:
            changes.append(graph.read_change(dx))
        return changes

    def price_changes(self, duals: Sequence[Tensor]) -> dict[int, Tensor]:
        changes = self.tape.coefficients.prices(duals[-1]) if duals else {}
        if self.tape.in_rows.places(self.cones):
            k = self.tape.tail
            changes |= self.tape.in_rows.prices(self.tape.adjoints[k] * duals[k][:, 0])
        return changes
