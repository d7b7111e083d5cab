"""An iterate as an answer: its actions, its multipliers, and the planes that they give."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.solving.bundle import Plane
from torchrisk.solving.conditions import Point
from torchrisk.solving.functions import Minorant
from torchrisk.solving.limits import ByLimit
from torchrisk.solving.path import Path
from torchrisk.solving.settings import START
from torchrisk.solving.terms import Term
from torchrisk.solving.warm import Trail


class Candidate:
    """An iterate, as an answer. Nothing is worked out until it is asked for."""

    def __init__(self, path: Path, point: Point, is_last: bool = False) -> None:
        self.conditions, self.newton, self.point = path.conditions, path.newton, point
        self.trail = Trail(self.conditions.units, path.trail)
        self.problem, self.unit = self.conditions.problem, self.conditions.units.length
        self.error, self.is_last = point.error, is_last
        #: About its gap, relative to the cost scale at the path's start.
        self.promise = point.error * self.conditions.gap_an_error

    def families(self, term: Term) -> list:
        return self.point.families[self.conditions.terms.index(term)]

    def _excess(self, x: Tensor) -> float:
        limits, conditions = self.problem.limits, self.conditions
        found = [limits.excess(x) / limits.flat(conditions.sizes)] if limits.exist else []
        for faces in conditions.faces if conditions.region.loose.any() else ():
            for limit, (z, _), family in zip(
                faces.limits, faces.values(x), self.families(faces), strict=True
            ):
                found.append(((z.abs() if limit.kind == "equal" else z) / family.size).flatten())
        return float(torch.cat([x.new_zeros(1), *found]).max())

    @cached_property
    def _answer(self) -> tuple[Tensor, float]:
        conditions, x, region = self.conditions, self.point.x, self.problem.region
        inner = region.tidy(x)
        push = torch.zeros_like(x)
        if conditions.bounds in conditions.terms:
            local = self.point.locals[conditions.terms.index(conditions.bounds)]
            family = self.families(conditions.bounds)[0]
            # A slack is about mu where a bound holds, and about its root where it only touches.
            stiffness = conditions.stiffness[conditions.bounds.columns]
            held = family.weight * min(self.point.mu, 1) ** 0.5 > stiffness
            moves = 2 * local.gradient.sign() * family.state[1] * held
            push.index_add_(0, conditions.bounds.columns[:, 0], moves[:, 0])
        snapped = region.tidy(x + push * ~region.loose[region.owner])
        excess = self._excess(snapped)
        if excess > START.snapped and bool(region.loose.any()):
            mended = region.mend(snapped)
            snapped, excess = min(
                (snapped, excess), (mended, self._excess(mended)), key=lambda v: v[1]
            )
        if (
            excess > 0
            and not torch.equal(snapped, inner)
            and (less := self._excess(inner)) < excess > START.snapped
        ):
            return inner, less
        return snapped, excess

    @property
    def x(self) -> Tensor:
        """The actions. What is held by a bound is exactly on it, unless that breaks a limit."""
        return self._answer[0]

    @property
    def excess(self) -> float:
        """The most that a limit or a polytope's row is exceeded by, relative to its size."""
        return self._answer[1]

    @cached_property
    def multipliers(self) -> ByLimit:
        conditions, none = self.conditions, self.point.x[:0]
        own = {}
        for function in conditions.functions:
            key = function.source.about.key
            sizes = conditions.sizes.own[key]
            own[key] = self.families(function)[-1].dual if sizes.numel() else sizes
        terms = conditions.shared, conditions.equalities
        return ByLimit(own, *(self.families(t)[-1].dual[0] if t else none for t in terms))

    @cached_property
    def weights(self) -> Mapping[int, Tensor]:
        """The costs' weights by `Costs.key`, except under users' own measures."""
        found = {f.source.about.key: f.weights(self.families(f)) for f in self.conditions.functions}
        return {key: weights for key, weights in found.items() if weights is not None}

    def minorants(self, rivals: Tensor) -> tuple[Minorant, Minorant | None]:
        """At `point.x`: every agent's, as `[N]` and `[D]`; and that of the shared constraints."""
        x, shared = self.point.x, self.conditions.shared
        height, slope = x.new_zeros(self.problem.region.count), torch.zeros_like(x)
        regular = height.bool()
        for function in self.conditions.functions:
            found = function.minorant(x, self.families(function), rivals)
            height[function.owners], slope[function.columns], regular[function.owners] = found
        theirs = None if shared is None else shared.minorant(x, self.families(shared), x)
        return Minorant(height, slope, regular), theirs

    def faces(self) -> Plane:
        """The polytopes' rows under their multipliers: a plane that is at most 0 on them."""
        region, x = self.problem.region, self.x
        error, slope = x.new_zeros(region.count), torch.zeros_like(x)
        for faces in self.conditions.faces if region.loose.any() else ():
            local, families = faces.at(x, self.families(faces)), self.families(faces)
            slope[faces.columns] = local.gradient
            for family, z in zip(families, local.arguments, strict=True):
                error[faces.owners] -= torch.linalg.vecdot(family.dual, z)
        return Plane(error * region.loose, slope * region.loose[region.owner])
