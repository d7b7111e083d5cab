"""Evidence that a game's limits cannot be met together."""

import torch
from torch import Tensor

from torchrisk.solving.candidate import Candidate
from torchrisk.solving.limits import ByLimit
from torchrisk.solving.premises import Premises
from torchrisk.solving.problem import Problem
from torchrisk.solving.search import follow, visible_unit
from torchrisk.solving.settings import BUNDLE, START, STOPPING


def has_diverged(candidate: Candidate) -> bool:
    """Whether a multiplier is so large that the limits are worth examining."""
    limits, conditions = candidate.problem.limits, candidate.conditions
    if not limits.exist:
        return False
    weights = limits.flat(candidate.multipliers).abs() * limits.flat(conditions.sizes)
    return (
        bool(weights.max() > STOPPING.diverged * conditions.units.cost.max())
        if len(weights)
        else False
    )


def _proof(candidate: Candidate, counted: Tensor) -> bool:
    """Whether a plane below the weighted sum of the limits is above 0 on all the domains."""
    problem, region, at = candidate.problem, candidate.problem.region, candidate.point.x
    own, shared = candidate.minorants(at)
    prices, faces = candidate.multipliers.equalities, candidate.faces()
    height, slope = (own.height * counted).sum(), own.slope * counted[region.owner]
    terms, regular = slope.abs(), bool(own.regular[counted].all())
    if shared is not None:
        height, slope = height + shared.height[0], slope + shared.slope[0]
        terms, regular = terms + shared.slope[0].abs(), regular and bool(shared.regular)
    if len(prices):
        height = height + prices @ problem.limits.values(at).equalities
        slope = slope + problem.limits.tilt(prices)
    height = height - faces.error.sum() + faces.slope @ (at - candidate.x)
    slope, (low, high) = slope + faces.slope, region.hull
    flat = (
        BUNDLE.rounding * problem.eps * (terms + faces.slope.abs() + height.abs() / candidate.unit)
    )
    escapes = ((slope > flat) & low.isinf()) | ((slope < -flat) & high.isinf())
    escapes = (
        torch.where(region.known[region.owner], escapes, slope != 0) & ~region.closed[region.owner]
    )
    fall = slope @ (region.vertex(slope, at, candidate.unit) - at)
    rounding = 1e3 * problem.eps * (terms @ at.abs())
    return regular and not bool(escapes.any()) and bool(height / 2 + fall > rounding)


def conflict(problem: Problem) -> tuple[Candidate, str] | None:
    """The point that exceeds the limits least, and which of them conflict; None without a proof.

    An own limit that reads the rivals is convex only in its own action, and takes no part.
    """
    limits, x = problem.limits, problem.engine.start
    counted = ~problem.engine.limits_read_rivals(x, problem.sample)
    for candidate in follow(problem, x, visible_unit(problem, x), START.mu, elastic=True):
        if candidate.error > STOPPING.first_response:
            continue
        if candidate.excess <= STOPPING.excess:
            return None
        sure = candidate.is_last or candidate.error < (STOPPING.named * candidate.excess) ** 2
        if not (sure and _proof(candidate, counted)):
            continue
        if Premises(problem, candidate.x, candidate.unit).flaw_in_limits() is not None:
            return None
        duals = candidate.multipliers
        own = {
            f.source.about.key: duals.own[f.source.about.key] * counted[f.owners, None]
            for f in candidate.conditions.functions
        }
        weights = limits.flat(ByLimit(own, *duals[1:])).abs() * limits.flat(
            candidate.conditions.sizes
        )
        named = (weights > STOPPING.named * weights.max()).nonzero()[:, 0].tolist()
        shown = ", ".join(limits.describe(k, candidate.x) for k in named[:6])
        return candidate, shown + f" and {len(named) - 6:,} more" * (len(named) > 6)
    return None
