"""The terms of the equilibrium conditions that are linear, or nearly so: domains and equalities.

A term has some families of duals. At a point it gives its part of the gradient and each family's
argument, and then its part of Newton's system.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.solving.linear import Block, Rows, times
from torchrisk.solving.pairs import Equality, Inequality, Pairs, Tensors
from torchrisk.solving.settings import START


class Units(NamedTuple):
    """What counts as 1. An agent's number N stands for what all of them share."""

    length: Tensor  # [D]
    cost: Tensor  # [N + 1]
    #: `[N + 1]`: the product of a bound's pair at mu = 1. It is about that of a row of the CVaR.
    pair: Tensor


@dataclass
class Local:
    """A term at a point."""

    gradient: Tensor  # [agents, d]
    arguments: list[Tensor]
    graph: Any = None


@dataclass
class Linearised:
    """`explicit` has the families that are the block's rows, in order. The rest are in its own."""

    block: Block
    explicit: list[int] = field(default_factory=list)

    def offsets(self, offsets: list[Tensor], changes: Sequence[Tensors]) -> list[Tensor]:
        """The families' own offsets, with what the changes of the others' products add to them."""
        return offsets

    def force(self, offsets: Sequence[Tensor]) -> Tensor | float:
        """`[agents, d]`: what the other families' offsets add to the gradient."""
        return 0.0

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        """The change of every family's duals, from dx and those of the explicit ones."""
        return list(solved)

    def rises(self, duals: Sequence[Tensor]) -> dict[int, Tensor]:
        """From those, the change of each priced kink's price."""
        return {}


class Term:
    columns: Tensor  # [agents, d]
    owners: Tensor  # [agents]

    def begin(self, x: Tensor, units: Units, mu: float) -> list[Pairs]:
        """Its families, on the central path."""
        raise NotImplementedError

    def at(self, x: Tensor, families: Sequence[Pairs]) -> Local:
        raise NotImplementedError

    def linearised(self, local: Local, families: Sequence[Pairs]) -> Linearised:
        raise NotImplementedError


class Bounds(Term):
    """Each finite bound of an entry, as an agent of one entry."""

    def __init__(self, low: Tensor, high: Tensor, owner: Tensor) -> None:
        below, above = ((bound.isfinite() & (low < high)).nonzero() for bound in (low, high))
        self.columns = torch.cat([below, above])
        self.owners = owner[self.columns[:, 0]]
        self._sign = torch.cat([-torch.ones_like(low[below]), torch.ones_like(high[above])])
        self._bound = torch.cat([low[below], high[above]])

    def begin(self, x: Tensor, units: Units, mu: float) -> list[Pairs]:
        size, z = units.length[self.columns], self._sign * (x[self.columns] - self._bound)
        slack = torch.where(z < -START.touching * mu * size, -z, START.slack * mu * size)
        return [Inequality(slack, size, units.pair[self.owners, None], mu)]

    def at(self, x: Tensor, families: Sequence[Pairs]) -> Local:
        return Local(self._sign * families[0].dual, [self._sign * (x[self.columns] - self._bound)])

    def force(self, family: Pairs, low: Tensor, high: Tensor) -> Tensor:
        """What these changes of the bounds, `[D]` each, add to the gradient."""
        return -family.weight * torch.where(self._sign < 0, low[self.columns], high[self.columns])

    def linearised(self, local: Local, families: Sequence[Pairs]) -> Linearised:
        return _OnBounds(Block(self.columns, families[0].weight), sign=self._sign)


@dataclass(kw_only=True)
class _OnBounds(Linearised):
    sign: Tensor

    def force(self, offsets: Sequence[Tensor]) -> Tensor:
        return self.sign * self.block.own * offsets[0]

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        return [self.block.own * torch.addcmul(offsets[0], self.sign, dx[self.block.columns])]


class Faces(Term):
    """Linear equalities and inequalities, and balls `(|x - centre|² - radius²) / 2 <= 0`.

    If `elastic`, the equalities may be missed at a quadratic cost.
    """

    def __init__(
        self, columns: Tensor, owners: Tensor, limits: Sequence[Linear], elastic: bool = False
    ) -> None:
        self.columns, self.owners, self.limits, self._elastic = columns, owners, limits, elastic

    def values(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each family's values, and their gradients."""
        found, own = [], x[self.columns]
        for limit in self.limits:
            if limit.kind == "ball":
                offset = (own - limit.matrix[:, 0]) * limit.rhs.isfinite()
                squares = offset.square().sum(-1, keepdim=True) - limit.rhs.nan_to_num(1, 1) ** 2
                found.append((squares / 2, offset[:, None]))
            else:
                found.append((times(limit.matrix, own) - limit.rhs, limit.matrix))
        return found

    def begin(self, x: Tensor, units: Units, mu: float) -> list[Pairs]:
        families: list[Pairs] = []
        length, cost = units.length[self.columns], units.cost[self.owners, None]
        for limit, (z, matrix) in zip(self.limits, self.values(x), strict=True):
            size = times(matrix.square(), length.square() / length.shape[1]).sqrt()
            size = limit.rhs.nan_to_num(1, 1) * length[:, :1] if limit.kind == "ball" else size
            size = torch.where(size > 0, size, 1)
            if limit.kind == "equal":
                ridge = torch.finfo(x.dtype).eps ** START.ridge_power * size**2 / cost
                families.append(Equality(size, ridge, self._elastic * size**2 / cost))
            else:
                slack = torch.where(z < -START.touching * mu * size, -z, START.slack * mu * size)
                families.append(Inequality(slack, size, units.pair[self.owners, None], mu))
        return families

    def at(self, x: Tensor, families: Sequence[Pairs]) -> Local:
        found = self.values(x)
        forces = (times(m.mT, f.dual) for (_, m), f in zip(found, families, strict=True))
        gradient = sum(forces, x.new_zeros(self.columns.shape))
        return Local(gradient, [z for z, _ in found], [matrix for _, matrix in found])

    def linearised(self, local: Local, families: Sequence[Pairs]) -> Linearised:
        block = Block(self.columns, torch.zeros_like(local.gradient))
        for limit, matrix, family in zip(self.limits, local.graph, families, strict=True):
            stiff = limit.kind == "equal" or matrix.shape[1] <= matrix.shape[2]
            block.rows.append(Rows(matrix, matrix, None, family.weight, stiff))
            if limit.kind == "ball":
                block.own += family.dual * limit.rhs.isfinite()
        return Linearised(block, list(range(len(families))))
