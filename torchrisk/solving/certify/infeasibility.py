"""The proof that a game's limits cannot be met together: a separating plane."""

import torch
from torch import Tensor

from torchrisk.solving.certify.answer import Answer
from torchrisk.solving.certify.planes import own_planes, polytope_planes, shared_plane
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import CERTIFY


def separates(problem: Problem, answer: Answer, counted: Tensor) -> bool:
    """Whether a plane below the limits' weighted sum is above 0 on all the domains.

    The weights are the answer's multipliers. Only the `counted` agents' own limits take part.
    """
    region, witness = problem.region, answer.witnesses[0]
    at = witness.at
    prices = witness.multipliers.equalities
    rounding = problem.eps**CERTIFY.rounding_power
    own = own_planes(problem, witness, at, with_costs=False)
    shared = shared_plane(problem, witness)
    rows_value, rows_slope, terms = polytope_planes(problem, witness, at)
    height = own.height[counted].sum() + shared.height + rows_value.sum()
    slopes = [own.slope * counted[region.owner], shared.slope]
    if (rows := problem.limits.equalities) is not None:
        height = height + prices @ (rows.matrix[0] @ at - rows.rhs[0])
        slopes = [*slopes, prices @ rows.matrix[0]]
        terms = terms + prices.abs() @ rows.matrix[0].abs()
    slope, terms = sum(slopes, rows_slope), sum((part.abs() for part in slopes), terms)
    slope = torch.where(slope.abs() <= rounding * (terms + height.abs() / answer.lengths), 0, slope)
    falls_for_ever = region.falls_for_ever(slope)
    is_open = torch.where(
        region.known[region.owner], falls_for_ever, (slope != 0) & ~region.closed[region.owner]
    )
    fall = slope @ (region.vertex(slope, at, answer.lengths) - at)
    is_valid = bool(own.is_valid[counted].all() & shared.is_valid) and not bool(is_open.any())
    return is_valid and bool(height / 2 + fall > rounding * (terms @ at.abs()))
