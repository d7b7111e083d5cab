"""An upper bound on each agent's gain from deviating, from planes that lie below its objective.

A plane with slope g, which is e below the objective at x, bounds the gain by `e + max_y <g, x -
y>`. Any average of such planes does too. The first planes come from the answer's duals. Where those
are not tight, tangents at points nearby are added, and averaged so that their slopes cancel (a
bundle method).

Where a domain has no bound, the slopes must cancel exactly, up to the rounding of their own terms.
Until they do, the bound covers only deviations about as large as the action.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.solving.certify.answer import Answer, Witness
from torchrisk.solving.certify.bundle import Bundles, Plane
from torchrisk.solving.certify.planes import own_planes, polytope_planes, shared_plane
from torchrisk.solving.problem.probes import opposite_moves
from torchrisk.solving.problem.problem import Problem, Risks, Tangent
from torchrisk.solving.settings import CERTIFY, SCALING
from torchrisk.tensors import uneven

_NUDGE = 1e-6  # the relative change of the duals, or of the point, that shows a slope's terms
_WIDEST_PROBE = 1e-4  # a bundle begins 10 times the answer's error away, and at most this far

#: Polytopes' rows under some multipliers; see `Region.faces`.
Faces = tuple[Tensor, ...]


class GapBound:
    def __init__(
        self,
        problem: Problem,
        answer: Answer,
        risks: Risks,
        price_gradient: Tensor,
        trusts_duals: bool,
    ) -> None:
        self.problem, self.region, self.x, self._answer = problem, problem.region, answer.x, answer
        self._risk, self._price_gradient = risks.risk, price_gradient
        #: What rounding in the costs could hide. It is part of the gap.
        self.rounding = 2 * problem.eps * risks.size
        #: How far a deviation is sought where the domain gives no limit.
        self.reach = self.region.entry_sizes(self.x).maximum(answer.lengths)
        #: `[N]`: the bound within `reach`, and over the whole domain. They are infinite until
        #: proved.
        self.nearby = self.everywhere = torch.full_like(self._risk, torch.inf)
        #: Every plane that the bound may rest on, without the part of what the agents share.
        self.tangents: list[Tangent] = []
        #: Where the first plane is least.
        self.lowest = self.x
        self._witnesses = list(answer.witnesses) if trusts_duals else []
        self._planes: list[tuple[Plane, Faces]] = []
        self._gain_seen = torch.zeros_like(self._risk)
        self._zero_slopes: tuple[Tensor, Tensor] | None = None

    @property
    def attainable(self) -> Tensor:
        """`[N]`: `everywhere`; but `nearby` in a user's own domain, which may have no other."""
        return torch.where(self.region.known, self.everywhere, self.nearby)

    def tighten(
        self, target: Tensor, thorough: bool = False, is_late: Callable[[], bool] = lambda: False
    ) -> None:
        """Bring the bound within `target`, by ever dearer means. Only `thorough` uses a bundle, and
        only until time `is_late`.
        """

        def is_open() -> Tensor:
            return ~(self.attainable <= target)

        while self._witnesses and bool(is_open().any()):
            self._add_witness(self._witnesses.pop(0))
        is_accurate = thorough or self._answer.error < self.problem.accurate_error
        if bool(is_open().any()) and (is_accurate or not self._planes):
            thorough, witness = thorough or not self._planes, self._answer.witnesses[0]
            self._add(
                self._tangent(self._off_kinks(self.x)),
                polytope_planes(self.problem, witness, self.x),
            )
            self._zero_slopes = self._zero_slopes or self._slope_rounding(witness)
            for plane, faces in self._planes:
                self._take(plane, faces)
            self._take_by_linear_program(self._planes[0][0], is_open())
        if thorough and bool(is_open().any()) and not is_late():
            bundles = self._bundles(is_open())
            for _ in range(bundles.rounds):
                average, step = bundles.best(self._planes[0][0])
                self._take_by_linear_program(average, is_open())
                if is_late() or not bundles.keep(is_open() & (self._gain_seen <= target)):
                    return
                self._probe(bundles, step)

    def _add(self, plane: Plane, faces: Faces) -> None:
        vertex = self._take(plane, faces)
        self.lowest = self.lowest if self._planes else vertex
        self._planes.append((plane, faces))

    def _add_witness(self, witness: Witness) -> None:
        problem, region, x, at = self.problem, self.region, self.x, witness.at
        own = own_planes(problem, witness, problem.rivals_at(x))
        shared = shared_plane(problem, witness)
        if not bool(own.is_valid.all() & shared.is_valid):
            return
        self.tangents.append(
            Tangent(at, own.height, own.slope, witness.weights, witness.multipliers.own)
        )
        charges = shared.height + shared.slope @ (x - at)
        if problem.rivals is not None and problem.limits.shared.count:
            # Each agent has its own copy of the limits, and may be the one that all the error is
            # from.
            values = witness.multipliers.shared * problem.limits.shared.values(at).detach()
            charges = values.view(region.count, -1).sum(1) - (values.sum() - shared.height)
            charges = charges + region.total(shared.slope * (x - at))
        height = own.height + region.total(own.slope * (x - at)) + charges
        slope = own.slope + shared.slope + self._price_gradient
        self._add(Plane(self._risk - height, slope), polytope_planes(problem, witness, x))

    def _take(self, plane: Plane, faces: Faces) -> Tensor:
        """Lower the bounds to this plane's. Returns its minimiser."""
        region, x = self.region, self.x
        slope = plane.slope + faces[1]
        # An error below zero comes from a limit that is missed, and counts against the answer too.
        gap = plane.error.abs() + faces[0].abs() + self.rounding
        if self._zero_slopes is not None:
            of_duals, of_point = self._zero_slopes
            of_duals = of_duals + self.problem.eps**CERTIFY.rounding_power * faces[2]
            is_zero = slope.abs() <= of_duals + of_point
            gap = gap + region.total((slope * x).abs() * (is_zero & (slope.abs() > of_duals)))
            slope = torch.where(is_zero, 0, slope)
        vertex = region.vertex(slope.nan_to_num(0, 0, 0), x, self.reach)
        gap = (gap + region.total(slope * (x - vertex)).abs()).nan_to_num(torch.inf, torch.inf)
        falls_for_ever = region.falls_for_ever(slope)
        is_open = torch.where(region.known, region.total(falls_for_ever.to(x)) > 0, ~region.closed)
        self.nearby = self.nearby.minimum(gap)
        self.everywhere = self.everywhere.minimum(torch.where(is_open, torch.inf, gap))
        return vertex

    def _take_by_linear_program(self, plane: Plane, wanted: Tensor) -> None:
        """For the `wanted` agents in polytopes, HiGHS finds the rows' best multipliers."""
        self._take(
            plane, self.region.faces(plane.slope.nan_to_num(0, 0, 0), self.x, self.reach, wanted)
        )

    def _slope_rounding(self, witness: Witness) -> tuple[Tensor, Tensor]:
        """`[D]` each: what the rounding of the duals and the prices, and of `x`, does to a slope.

        The second counts only for entries that are well inside their bounds.
        """
        problem, x, (low, high) = self.problem, self.x, self.region.hull

        def nudged(values: Tensor) -> Tensor:
            return values * (1 + _NUDGE * uneven(values.flatten()[None]).view_as(values))

        def slope(duals: Witness, rivals: Tensor) -> Tensor:
            return (
                own_planes(problem, duals, problem.rivals_at(rivals)).slope
                + shared_plane(problem, duals).slope
            )

        other_duals = witness._replace(
            weights={key: nudged(weights) for key, weights in witness.weights.items()},
            multipliers=witness.multipliers.map(nudged),
            kinks={
                key: (kinks, [*map(nudged, duals)]) for key, (kinks, duals) in witness.kinks.items()
            },
        )
        here, elsewhere = slope(witness, x), self.region.clip(nudged(witness.at))
        changed = slope(other_duals, x), slope(witness._replace(at=elsewhere), elsewhere)
        of_duals, of_point = (
            ((other - here).abs() / _NUDGE).nan_to_num(0, 0, 0) for other in changed
        )
        is_inside = torch.minimum(x - low, high - x) > self.reach / SCALING.ratio
        # Over many duals the nudges partly cancel, so they show only a share of the terms.
        of_duals = problem.eps**CERTIFY.rounding_power * (8 * of_duals + self._price_gradient.abs())
        return of_duals, 256 * problem.eps * of_point * is_inside

    @cached_property
    def _inner(self) -> Tensor:
        centre = self.region.centre(self.x, self.reach)
        move = (
            self.region.tidy(opposite_moves(centre, self.reach / 2)[1]).lerp(centre, 0.5) - self.x
        )
        return self.x + move.clamp(-self.reach, self.reach)

    def _off_kinks(self, y: Tensor) -> Tensor:
        """Exactly on a kink, as on a bound, autograd's choice need not be a subgradient."""
        return torch.lerp(y, self._inner, self.problem.eps**CERTIFY.rounding_power)

    def _tangent(self, y: Tensor) -> Plane:
        """With autograd's slopes, and the exact tail."""
        problem = self.problem
        multipliers = self._answer.multipliers.map(lambda v: v.clamp_min(0))
        self.tangents.append(own := problem.tangent(y, self.x, None, multipliers.own))
        charge, shared_slope = problem.limits.shared.tangent(multipliers.shared, self.x, y)
        slope = own.slope + shared_slope
        rise = slope * (self.x - y)
        error = self._risk - own.height - charge - self.region.total(rise)
        # At a kink at zero the error is exactly 0, and so is the tolerance.
        error = error * (error.abs() > 16 * problem.eps * self.region.total(rise.abs()))
        return Plane(error, slope + self._price_gradient)

    def _bundles(self, wanted: Tensor) -> Bundles:
        radius = min(10 * max(self._answer.error, self.problem.eps**0.5), _WIDEST_PROBE)
        bundles = Bundles(self.problem.engine, self.x, wanted, self.reach, radius * self.reach)
        for plane, _ in self._planes:
            bundles.add(plane)
        for step in bundles.axis_steps():
            self._probe(bundles, step)
        return bundles

    def _probe(self, bundles: Bundles, step: Tensor) -> None:
        """Add the plane at the point nearest to `x + step`, and the face that stopped it."""
        region, x = self.region, self.x
        y = region.project(x + step)
        outward = x + step - y
        outward *= (region.norm(outward) > _WIDEST_PROBE * region.norm(step))[region.owner]
        bundles.add(Plane(region.total(outward * (y - x)), outward), is_face=True)
        bundles.add(plane := self._tangent(y := self._off_kinks(y)))
        # No bound can be below what a probe has gained.
        gain = plane.error + region.total(plane.slope * (x - y))
        self._gain_seen = self._gain_seen.maximum(gain.nan_to_num(0, 0, 0))
