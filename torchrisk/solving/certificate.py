"""An upper bound on each agent's gain from deviating, from planes that lie below its risk.

A plane with slope g, which is e below the risk at x, bounds the gain by `e + max_y <g, x - y>`.
Any average of such planes does too. The first plane has the solver's soft weights, and is tight
for smooth costs. Where it is not, tangents at points nearby are added, and averaged so that their
slopes cancel (a bundle method). Every plane comes from the true costs.

Where a domain has no bound, the slopes must cancel exactly. Until they do, the bound covers only
deviations about as large as the action.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.solving.bundle import Bundles, Plane
from torchrisk.solving.candidate import Candidate
from torchrisk.solving.problem import ByKey, Tangent
from torchrisk.solving.settings import BUNDLE


class Certificate:
    """The bound at one candidate. `gap` only falls as it is refined.

    `scale` is the agents' cost scales. Unless `lifted`, no plane rests on the duals of kinks.
    """

    def __init__(self, candidate: Candidate, scale: Tensor, lifted: bool = True) -> None:
        self.problem = problem = candidate.problem
        self.candidate, self.x, self.region = candidate, candidate.x, problem.region
        self.cut, self.lifted = problem.cut(self.x, self.x), lifted
        #: What rounding in the costs could hide; it is part of the gap.
        self.rounding = 2 * problem.eps * self.cut.size
        #: How far a deviation is sought where the domain gives no limit.
        self.reach = self.region.magnitude(self.x).maximum(candidate.unit)
        self._flat = BUNDLE.rounding * problem.eps * scale[self.region.owner] / self.reach
        prices = candidate.multipliers.equalities
        self.tilt = problem.tilt + problem.limits.tilt(prices if len(prices) else None)
        #: Every plane that the bound may rest on, without the part of what the agents share.
        self.tangents: list[Tangent] = []
        self._first = self._first_plane()
        #: The bound within `reach`, and over the whole domain. That is infinite until it is proved.
        self.gap = self.everywhere = torch.full_like(scale, torch.inf)
        #: Where the first plane is least.
        self.lowest = self.region.retract(self._take(self._first, candidate.faces()))

    def _first_plane(self) -> Plane:
        """From the duals of the kinks; or where one has the wrong sign, from autograd's slopes."""
        candidate, x, region = self.candidate, self.x, self.region
        own, shared = candidate.minorants(x)
        at, apart = candidate.point.x, self.problem.rivals is not None
        parts = [own] if shared is None else [own, shared]
        if not self.lifted or not all(
            bool(p.regular.all() and p.slope.isfinite().all()) for p in parts
        ):
            self.lifted = False
            return self._tangent(self._off_kinks(x), candidate.weights)
        self.tangents.append(Tangent(at, own.height, own.slope, self.cut.size, candidate.weights))
        height, slope = own.height + region.total(own.slope * (x - at)), own.slope
        if shared is not None:
            slope, rise = slope + shared.slope[0], shared.slope[0] * (x - at)
            charges = shared.height + rise.sum()
            if apart:  # each agent has its own copy, and may be the one that all the error is from
                values = (
                    candidate.multipliers.shared * self.problem.limits.shared.values(at).detach()
                )
                charges = (
                    values.view(region.count, -1).sum(1)
                    + region.total(rise)
                    - (values.sum() - shared.height)
                )
            height = height + charges
        return Plane(self.cut.risk - height, slope + self.tilt)

    @cached_property
    def _inner(self) -> Tensor:
        inner = self.region.inside(self.x, self.candidate.unit, 1.0)
        return torch.lerp(inner, self.problem.around(inner, self.reach)[0], 0.5)

    def _off_kinks(self, y: Tensor) -> Tensor:
        """Exactly on a kink, as on a bound, autograd's choice need not be a subgradient."""
        return torch.lerp(y, self._inner, self.problem.eps**BUNDLE.inside_power)

    def _tangent(self, y: Tensor, weights: ByKey | None = None) -> Plane:
        problem, multipliers = self.problem, self.candidate.multipliers
        cut = problem.cut(y, self.x, weights, multipliers.own)
        self.tangents.append(Tangent(y, cut.height, cut.slope, cut.size, weights or {}))
        charge, steeper = problem.limits.shared.cut(multipliers.shared, self.x, y)
        slope = cut.slope + steeper
        error = self.cut.risk - cut.height - charge - self.region.total(slope * (self.x - y))
        return Plane(error, slope + self.tilt)

    def _take(self, plane: Plane, faces: Plane) -> Tensor:
        """Lower the bounds to this plane's, with polytopes' `faces`. Returns its minimiser."""
        region, (low, high), slope = self.region, self.region.hull, plane.slope + faces.slope
        vertex = region.vertex(slope.nan_to_num(0, 0, 0), self.x, self.reach)
        gap = plane.error + faces.error + region.total(slope * (self.x - vertex))
        gap = gap.clamp_min(0).nan_to_num(torch.inf, torch.inf) + self.rounding
        flat = (
            self._flat + BUNDLE.rounding * self.problem.eps * region.norm(faces.slope)[region.owner]
        )
        falls = ((slope > flat) & low.isinf()) | ((slope < -flat) & high.isinf())
        escapes = ~region.closed & (~region.known | (region.total(falls.to(slope)) > 0))
        self.gap = self.gap.minimum(gap)
        self.everywhere = self.everywhere.minimum(torch.where(escapes, torch.inf, gap))
        return vertex

    def _take_exactly(self, plane: Plane, wanted: Tensor) -> None:
        """For the `wanted` agents in polytopes, the faces come from a linear program."""
        slope = plane.slope.nan_to_num(0, 0, 0)
        self._take(plane, Plane(*self.region.faces(slope, self.x, self.reach, wanted)))

    def _probe(self, step: Tensor) -> tuple[Tensor, Plane, Plane]:
        """The point nearest to `x + step`, its plane, and the domain's face that stopped it."""
        region, x = self.region, self.x
        y = region.project(x + step)
        outward = x + step - y
        outward *= (region.norm(outward) > 1e-4 * region.norm(step))[region.owner]
        face, y = Plane(region.total(outward * (y - x)), outward), self._off_kinks(y)
        return y, self._tangent(y), face

    def _bundles(self, wanted: Tensor, weight: float) -> Bundles:
        radius = (
            BUNDLE.radius
            * min(max(self.candidate.error, self.problem.eps**BUNDLE.least_power), BUNDLE.widest)
            * self.candidate.unit
        )
        return Bundles(self.problem.engine, self.x, wanted, self.reach, radius, weight)

    def refine(self, target: Tensor, thorough: bool = False) -> None:
        """Add planes for agents above `target`. Unless `thorough`, stop if it is out of reach."""
        bundles = self._bundles(self.gap > target, 1.0)
        self._tighten(bundles, target, thorough, lambda: self.gap)

    def cover(self, target: Tensor, thorough: bool = False) -> None:
        """Bring `everywhere` within `target` in unbounded domains, by planes on all sides."""
        region = self.region
        wanted = region.known & ~region.closed & (self.everywhere > target) & (self.gap <= target)
        self._take_exactly(self._first, wanted)
        if not bool((wanted := wanted & (self.everywhere > target)).any()):
            return
        bundles = self._bundles(wanted, BUNDLE.unbounded_weight)
        bundles.add_bounds()
        bundles.add_rows(region.loose)
        for step in bundles.axis_steps():
            bundles.add(self._probe(step)[1])
        self._tighten(bundles, target, thorough, lambda: self.everywhere)

    def _tighten(
        self, bundles: Bundles, target: Tensor, thorough: bool, bound: Callable[[], Tensor]
    ) -> None:
        bundles.add(self._first)
        for _ in range(bundles.rounds):
            best, step = bundles.best(self._first)
            self._take_exactly(best, bound() > target)
            if not (waiting := bundles.keep(bound() > target)):
                return
            y, plane, face = self._probe(step)
            bundles.add(plane)
            bundles.add(face, face=True)
            gain = plane.error + self.region.total(plane.slope * (self.x - y))
            if not thorough and bool((gain > target)[waiting].any()):
                return
