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


def _at(conditions: Conditions, mark: Mark, like: Sequence[Sequence[Pairs]] | None) -> Point:
    """Families that do not fit the game any more, as after resampling, are put on its path.

    Where the mark's are all `like` these, none is made.
    """
    z, families, made = mark.z if conditions.charted else conditions.region.chart(mark.z), [], {}

    def fresh(k: int) -> list[Pairs]:
        if k not in made:
            made[k] = conditions.terms[k].begin(z, conditions.units, mark.mu)
        return made[k]

    for k in range(len(conditions.terms)):
        old = mark.families[k] if k < len(mark.families) else []
        if like is None or len(old) != len(like[k]) or not all(map(_alike, like[k], old)):
            old = [
                old[j] if j < len(old) and _alike(new, old[j]) else new
                for j, new in enumerate(fresh(k))
            ]
        families.append(list(old))
    point, changed = conditions.at(z, families), False
    for k, local in enumerate(point.locals[: len(conditions.functions)]):
        for j, (family, argument) in enumerate(zip(families[k], local.arguments, strict=True)):
            if family.dual.ndim > 2 and family.residual(argument).mean() > START.misfit:
                families[k][j], changed = fresh(k)[j], True
    return conditions.at(z, families) if changed else point


def resume(conditions: Conditions, trail: Trail) -> Point | None:
    """By bisection over the marks; None if none is near enough."""
    marks, found, like = [mark for mark in trail.marks if mark.mu < START.warm_mu], None, None
    while marks:
        point = _at(conditions, marks[middle := len(marks) // 2], like)
        if point.residual - marks[middle].residual <= START.reach * point.mu:
            marks, found = marks[middle + 1 :], point
        else:
            marks = marks[:middle]
        like = point.families
    return found
