"""The terms that need no autograd: bounds, linear rows and balls."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.domains.rows import ball_entries
from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.cones.limits import Equality, Inequality
from torchrisk.solving.kkt.blocks import Block, Rows
from torchrisk.solving.settings import START
from torchrisk.solving.terms.term import Linearization, Term, TermValue, Units
from torchrisk.tensors import times

_TOUCHING = 1e-6  # a slack below this share of `mu * size` is replaced, as a violated one is


def _first_slack(z: Tensor, size: Tensor, mu: float) -> Tensor:
    return torch.where(z < -_TOUCHING * mu * size, -z, START.inside * mu * size)


class Bounds(Term):
    """Each finite bound of an entry, as if it were an agent with one entry."""

    def __init__(self, low: Tensor, high: Tensor, owner: Tensor, units: Units) -> None:
        below, above = ((bound.isfinite() & (low < high)).nonzero() for bound in (low, high))
        self.columns, self._units = torch.cat([below, above]), units
        self.owners = owner[self.columns[:, 0]]
        #: -1 for a lower bound, and 1 for an upper one.
        self.sign = torch.cat([-torch.ones_like(low[below]), torch.ones_like(high[above])])
        self._bound = torch.cat([low[below], high[above]])

    def _values(self, x: Tensor) -> Tensor:
        return self.sign * (x.take(self.columns) - self._bound)

    def start(self, x: Tensor, mu: float) -> list[Cone]:
        size, unit = self._units.length[self.columns], self._units.product[self.owners, None]
        return [Inequality(_first_slack(self._values(x), size, mu), size, unit, mu)]

    def at(self, x: Tensor, cones: Sequence[Cone]) -> TermValue:
        return TermValue(self.sign * cones[0].dual, [self._values(x)])

    def force_of_moving(self, cone: Cone, low: Tensor, high: Tensor) -> Tensor:
        """What these changes of the bounds, `[D]` each, add to the gradient."""
        return -cone.weight * torch.where(self.sign < 0, low[self.columns], high[self.columns])

    def linearize(self, value: TermValue, cones: Sequence[Cone]) -> Linearization:
        return _EliminatedBounds(Block(self.columns, cones[0].weight), sign=self.sign)


@dataclass(kw_only=True)
class _EliminatedBounds(Linearization):
    sign: Tensor

    def force(self, offsets: Sequence[Tensor]) -> Tensor:
        return self.sign * self.block.hessian * offsets[0]

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        return [
            self.block.hessian * torch.addcmul(offsets[0], self.sign, dx.take(self.block.columns))
        ]


def row_values(limit: Linear, x: Tensor) -> tuple[Tensor, Tensor]:
    """A limit's values at `[agents, d]`, and their gradients. A ball is `(|x - c|² - r²) / 2`."""
    if limit.kind != "ball":
        return times(limit.matrix, x) - limit.rhs, limit.matrix
    offset = (x[:, None] - limit.matrix) * ball_entries(limit)
    return (offset.square().sum(-1) - limit.rhs.nan_to_num(1, 1) ** 2) / 2, offset


class LinearRows(Term):
    """The rows of some agents' domains, or the game's equalities, which take a `relaxation`."""

    def __init__(
        self,
        columns: Tensor,
        owners: Tensor,
        limits: Sequence[Linear],
        units: Units,
        sizes: Tensor | None = None,
        relaxation: Tensor | float = 0.0,
    ) -> None:
        self.columns, self.owners, self.limits = columns, owners, limits
        self._units, self._sizes, self._relaxation = units, sizes, relaxation
        self._cost = units.cost[owners, None]

    def _size(self, limit: Linear, z: Tensor, gradients: Tensor) -> Tensor:
        length = self._units.length[self.columns]
        size = times(gradients.square(), length.square() / length.shape[1]).sqrt()
        if limit.kind == "ball":
            support = 1 if limit.support is None else limit.support
            size = limit.rhs.nan_to_num(1, 1) * (length[:, None] * support).amax(2)
        size = size.maximum(z.abs() if limit.kind == "equal" else z)
        return torch.where(size > 0, size, 1) if self._sizes is None else self._sizes

    def start(self, x: Tensor, mu: float) -> list[Cone]:
        cones: list[Cone] = []
        for limit in self.limits:
            z, gradients = row_values(limit, x.take(self.columns))
            size = self._size(limit, z, gradients)
            if limit.kind == "equal":
                share = torch.finfo(x.dtype).eps ** START.equalities_power
                cones.append(Equality(size, share * size**2 / self._cost, self._relaxation))
            else:
                unit = self._units.product[self.owners, None]
                cones.append(Inequality(_first_slack(z, size, mu), size, unit, mu))
        return cones

    def at(self, x: Tensor, cones: Sequence[Cone]) -> TermValue:
        own = x.take(self.columns)
        values, gradients = zip(*(row_values(limit, own) for limit in self.limits), strict=True)
        forces = [times(g.mT, cone.dual) for g, cone in zip(gradients, cones, strict=True)]
        return TermValue(sum(forces[1:], forces[0]), list(values), gradients)

    def linearize(self, value: TermValue, cones: Sequence[Cone]) -> Linearization:
        block = Block(self.columns, torch.zeros_like(value.gradient))
        for limit, matrix, cone in zip(self.limits, value.tape, cones, strict=True):
            augmented = limit.kind == "equal" or matrix.shape[1] <= matrix.shape[2]
            sizes = cone.size, self._cost / cone.size
            block.rows.append(Rows(matrix, matrix, None, cone.weight, *sizes, augmented))
            if limit.kind == "ball":
                block.hessian += (cone.dual[..., None] * ball_entries(limit)).sum(1)
        return Linearization(block, list(range(len(cones))))
