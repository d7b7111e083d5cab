"""An upper bound on each agent's gain from deviating, from planes that lie below its risk.

A plane with slope g, which is e below the risk at x, bounds the gain by `e + max_y <g, x - y>`.
Any average of such planes does too. The first plane has the solver's soft weights, and is tight
for smooth costs. Where it is not, tangents at points nearby are added, and averaged so that their
slopes cancel (a bundle method). Every plane comes from the true costs.

Where a domain has no bound, the slopes must cancel exactly. Until they do, the bound covers only
deviations about as large as the action.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchrisk.solving.bundle import Bundles, Plane
from torchrisk.solving.problem import Cut, Problem, Tangent
from torchrisk.solving.search import Candidate
from torchrisk.solving.settings import BUNDLE


class Certificate:
    """The bound at one candidate. `gap` only falls as it is refined."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        self.problem, self.candidate, self.x = problem, candidate, candidate.x
        self.region = region = problem.region
        self.cut = problem.cut(self.x, self.x, candidate.weights)
        #: What rounding in the costs could hide; it is part of the gap.
        self.rounding = 2 * problem.eps * self.cut.size
        #: How far a deviation is sought where the domain gives no limit.
        self.reach = region.magnitude(self.x).maximum(candidate.unit)
        y, cut = self.x, self.cut
        if problem.kinked or problem.limits.kinked or not bool(cut.slope.isfinite().all()):
            y = self._off_kinks(y)
            cut = problem.cut(y, self.x, candidate.weights)
        #: Every plane that the bound may rest on, without the constraints' part.
        self.tangents: list[Tangent] = []
        self._first = self._plane(y, cut, candidate.weights)
        #: Where the first plane is least.
        self.lowest = region.vertex(self._first.slope.nan_to_num(0, 0, 0), self.x, self.reach)
        self.gap = self._bound(self._first)
        #: The bound over the whole domain, which is infinite until it is proved.
        self.everywhere = torch.where(self._escapes(self._first.slope, 0), torch.inf, self.gap)

    def _off_kinks(self, y: Tensor) -> Tensor:
        """Exactly on a kink, as on a bound, autograd's choice need not be a subgradient."""
        return torch.lerp(y, self.candidate.inner, self.problem.eps**BUNDLE.inside_power)

    def _plane(self, y: Tensor, cut: Cut, weights: Mapping[int, Tensor] | None = None) -> Plane:
        self.tangents.append(Tangent(y, cut.height, cut.slope, cut.size, weights or {}))
        charge, price_slope = self.problem.limits.cut(self.candidate.prices, self.x, y)
        slope = cut.slope + price_slope
        error = self.cut.risk - cut.height - charge - self.region.total(slope * (self.x - y))
        return Plane(error, slope)

    def _bound(self, plane: Plane) -> Tensor:
        vertex = self.region.vertex(plane.slope.nan_to_num(0, 0, 0), self.x, self.reach)
        gap = plane.error + self.region.total(plane.slope * (self.x - vertex))
        return gap.clamp_min(0).nan_to_num(torch.inf, torch.inf) + self.rounding

    def _escapes(self, slope: Tensor, rounding: Tensor | float) -> Tensor:
        """`[N]`: whether a plane with this slope falls without end in the agent's domain."""
        region, (low, high) = self.region, self.region.hull
        falls = ((slope > rounding) & low.isinf()) | ((slope < -rounding) & high.isinf())
        return ~region.closed & (~region.known | (region.total(falls.to(slope)) > 0))

    def _probe(self, step: Tensor) -> tuple[Tensor, Plane, Plane]:
        """The point nearest to `x + step`, its plane, and the domain's face that stopped it."""
        region, x = self.region, self.x
        y = region.project(x + step)
        outward = x + step - y
        outward *= (region.norm(outward) > 1e-4 * region.norm(step))[region.owner]
        face, y = Plane(region.total(outward * (y - x)), outward), self._off_kinks(y)
        return y, self._plane(y, self.problem.cut(y, x)), face

    def _bundles(self, wanted: Tensor, weight: float) -> Bundles:
        radius = BUNDLE.radius * self.candidate.tau * self.candidate.unit
        return Bundles(self.problem.engine, self.x, wanted, self.reach, radius, weight)

    def refine(self, target: Tensor, thorough: bool = False) -> None:
        """Add planes for agents above `target`. Unless `thorough`, stop if it is out of reach."""
        bundles = self._bundles(self.gap > target, 1.0)
        self._tighten(bundles, target, thorough, lambda: self.gap)

    def cover(self, target: Tensor, scale: Tensor, thorough: bool = False) -> None:
        """Bring `everywhere` within `target` in unbounded domains, by planes on all sides."""
        region = self.region
        wanted = region.known & ~region.closed & (self.everywhere > target) & (self.gap <= target)
        if not bool(wanted.any()):
            return
        bundles = self._bundles(wanted, BUNDLE.unbounded_weight)
        bundles.add_bounds()
        for step in bundles.axis_steps():
            bundles.add(self._probe(step)[1])
        flat = BUNDLE.rounding * self.problem.eps * scale[region.owner] / self.reach
        self._tighten(bundles, target, thorough, lambda: self.everywhere, flat)

    def _tighten(
        self,
        bundles: Bundles,
        target: Tensor,
        thorough: bool,
        bound: Callable[[], Tensor],
        flat: Tensor | float = 0.0,
    ) -> None:
        """`flat` is the slope that rounding alone could give."""
        bundles.add(self._first)
        for _ in range(bundles.rounds):
            best, step = bundles.best(self._first)
            gap = self._bound(best)
            self.gap = self.gap.minimum(gap)
            proved = torch.where(self._escapes(best.slope, flat), torch.inf, gap)
            self.everywhere = self.everywhere.minimum(proved)
            if not (waiting := bundles.keep(bound() > target)):
                return
            y, plane, face = self._probe(step)
            bundles.add(plane)
            bundles.add(face, face=True)
            gain = plane.error + self.region.total(plane.slope * (self.x - y))
            if not thorough and bool((gain > target)[waiting].any()):
                return
