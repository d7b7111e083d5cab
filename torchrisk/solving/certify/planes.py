"""Planes below the agents' Lagrangians, computed from the user's functions and a `Witness`.

Replacing each kink by `dual · z`, and the CVaR by a weighted mean, can only lower a convex
function. So the tangent of what is left lies below the function, wherever the duals are feasible.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Costs, pull_backs
from torchrisk.risk.tail import column
from torchrisk.solving.certify.answer import Witness
from torchrisk.solving.kinks.function import Kinks, LiftedFunction
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import CERTIFY
from torchrisk.solving.terms.linear import row_values
from torchrisk.tensors import times


class Minorant(NamedTuple):
    """A plane for each owner, through `height` at the witness's point."""

    height: Tensor
    slope: Tensor
    #: Whether the duals are feasible, and every kink enters with the sign that makes it convex.
    is_valid: Tensor


@torch.enable_grad()
def minorant(
    source: Any,
    lifted: tuple[Kinks, Sequence[Tensor]],
    at: Tensor,
    rivals: Tensor,
    weights: Tensor | float,
    multipliers: Tensor,
    allowed: Tensor | float,
) -> Minorant:
    kinks, duals = lifted
    values = LiftedFunction(source, kinks)(at, duals, None, rivals)
    eps = torch.finfo(at.dtype).eps
    lagrangian = (values.costs * weights).sum(-1) + ((values.limits - allowed) * multipliers).sum(
        -1
    )
    slope, *adjoints = pull_backs([lagrangian], None, [values.graph.own, *values.zeros])
    height, is_valid = lagrangian.detach(), (multipliers >= 0).all(-1)
    for kink, dual, z, value, adjoint in zip(
        kinks.lifted, duals, values.arguments, values.values, adjoints, strict=True
    ):
        if kink.is_own:
            above = value - torch.linalg.vecdot(dual, z.detach())
            rounding = eps**CERTIFY.rounding_power * (kink.size[..., 0] + z.detach().abs().amax(-1))
            # The coefficients of sorted values cancel, up to rounding.
            is_convex = adjoint >= -(eps**CERTIFY.rounding_power) * adjoint.abs().amax(1, True)
            is_feasible = kink.site.kind.is_feasible(dual, kink.caps, eps**0.7) & (
                above >= -rounding
            )
            is_valid = is_valid & (is_convex & is_feasible).all(1)
            height = height - torch.linalg.vecdot(adjoint, above)
    return Minorant(height, slope, is_valid & height.isfinite() & slope.isfinite().all(1))


def are_feasible(weights: Tensor, about: Costs) -> Tensor:
    """`[agents]`: whether they lie in the measure's risk envelope, as a minorant needs."""
    p = 1 / weights.shape[1] if about.p is None else about.p.to(weights)
    alpha, share = (column(v, weights) for v in (about.measures.alpha, about.measures.share))
    least, rounding = (1 - share) * p, torch.finfo(weights.dtype).eps ** 0.7
    outside = (least - weights).clamp_min(0) + (weights - least - share * p / alpha).clamp_min(0)
    return (outside.sum(1) <= rounding) & ((weights.sum(1) - 1).abs() <= rounding)


def own_planes(
    problem: Problem, witness: Witness, rivals: Tensor, with_costs: bool = True
) -> Minorant:
    """`[N]` and `[D]`: below each agent's risk plus its multipliers times its own limits."""
    parts, slope = [], torch.zeros_like(witness.at)
    for key, source in enumerate(problem.sources):
        weights: Any = float(with_costs)
        is_feasible: Any = True
        if with_costs and key in witness.weights:
            weights = witness.weights[key][0]
            is_feasible = are_feasible(weights, source.about)
            weights = weights / weights.sum(1, True)
        limits = witness.multipliers.own[key], problem.limits.allowed_own[key]
        plane = minorant(source, witness.kinks[key], witness.at, rivals, weights, *limits)
        slope[source.columns] = plane.slope
        parts.append((plane.height, plane.is_valid & is_feasible))
    height, is_valid = map(problem.engine.by_agent, zip(*parts, strict=True))
    return Minorant(height, slope, is_valid)


def shared_plane(problem: Problem, witness: Witness) -> Minorant:
    """A number and `[D]`: below the multipliers times the shared constraints."""
    shared, at = problem.limits.shared, witness.at
    if not shared.count:
        return Minorant(at.new_zeros(()), torch.zeros_like(at), at.new_ones((), dtype=torch.bool))
    plane = minorant(
        shared, witness.kinks[shared.key], at, at, 0.0, witness.multipliers.shared[None], 0.0
    )
    return Minorant(*(part[0] for part in plane))


def polytope_planes(problem: Problem, witness: Witness, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The polytopes' rows under their multipliers, as in `Region.faces`, but signed at `x`."""
    region = problem.region
    value = x.new_zeros(region.count)
    slope = torch.zeros_like(x)
    terms = torch.zeros_like(x)
    for key, duals in witness.rows.items() if region.in_polytope.any() else ():
        source = problem.sources[key]
        for limit, dual in zip(problem.domain_rows[key], duals, strict=True):
            dual = dual if limit.kind == "equal" else dual.clamp_min(0)
            values, gradients = row_values(limit, x[source.columns])
            value[source.about.agents] += torch.linalg.vecdot(dual, values)
            slope[source.columns] += times(gradients.mT, dual)
            terms[source.columns] += times(gradients.abs().mT, dual.abs())
    in_polytope = region.in_polytope[region.owner]
    return value * region.in_polytope, slope * in_polytope, terms * in_polytope
