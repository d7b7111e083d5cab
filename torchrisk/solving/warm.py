"""Starting from an earlier game's central path.

An answer itself is a poor start, since it lies on the boundary. So a few iterates are kept, and a
nearby game begins at the last one that is still near its own path (Yildirim and Wright's rule).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.conditions import Conditions, Point
from torchrisk.solving.kink_duals import Tail
from torchrisk.solving.pairs import Pairs
from torchrisk.solving.settings import START
from torchrisk.solving.terms import Units


class Mark(NamedTuple):
    """An iterate, without its graphs."""

    z: Tensor
    families: list[list[Pairs]]
    mu: float
    residual: float

    @classmethod
    def of(cls, point: Point) -> "Mark":
        families = [[family._with(family.state) for family in mine] for mine in point.families]
        return cls(point.z, families, point.mu, point.residual)


class Trail(NamedTuple):
    units: Units
    marks: Sequence[Mark]

    def fits(self, x: Tensor, agents: int) -> bool:
        z = self.marks[0].z
        return (z.shape, z.dtype, z.device, len(self.units.cost)) == (
            x.shape,
            x.dtype,
            x.device,
            agents + 1,
        )


def _alike(new: Pairs, old: Pairs) -> bool:
    priced = [getattr(family, "price", None) is None for family in (new, old)]
    if type(new) is not type(old) or new.dual.shape != old.dual.shape or priced[0] != priced[1]:
        return False
    return not isinstance(new, Tail) or (type(new) is Tail and torch.equal(new.caps, old.caps))  # type: ignore[attr-defined]


def _at(conditions: Conditions, mark: Mark) -> Point:
    """Families that do not fit the game any more, as after resampling, are put on its path."""
    z = mark.z if conditions.charted else conditions.region.chart(mark.z)
    fresh = [term.begin(z, conditions.units, mark.mu) for term in conditions.terms]
    families = [list(mine) for mine in fresh]
    for mine, earlier in zip(families, mark.families, strict=False):
        for j, (new, old) in enumerate(zip(mine, earlier, strict=False)):
            mine[j] = old if _alike(new, old) else new
    point, changed = conditions.at(z, families), False
    for k, local in enumerate(point.locals[: len(conditions.functions)]):
        for j, (family, argument) in enumerate(zip(families[k], local.arguments, strict=True)):
            if family.dual.ndim > 2 and family.residual(argument).mean() > START.misfit:
                families[k][j], changed = fresh[k][j], True
    return conditions.at(z, families) if changed else point


def resume(conditions: Conditions, trail: Trail) -> Point | None:
    """By bisection over the marks; None if none is near enough."""
    marks, found = [mark for mark in trail.marks if mark.mu < START.warm_mu], None
    while marks:
        point = _at(conditions, marks[middle := len(marks) // 2])
        if point.residual <= START.reach * point.mu:
            marks, found = marks[middle + 1 :], point
        else:
            marks = marks[:middle]
    return found
