"""Equilibration and the starting point.

Newton's direction does not depend on units, but the starting point, the regularization and the
norm of the residual do. Each entry gets a length, over which it is likely to travel, and each agent
a cost unit, by which its costs change over those lengths.
"""

import torch
from torch import Tensor

from torchrisk.solving.ipm.dear import shorten_dear_entries
from torchrisk.solving.ipm.lengths import natural_lengths
from torchrisk.solving.ipm.start import interior_point
from torchrisk.solving.problem.probes import moves_around
from torchrisk.solving.problem.problem import Problem, gentler_side
from torchrisk.solving.settings import SCALING, START
from torchrisk.solving.terms.term import Units
from torchrisk.tensors import positive


def equilibrate(problem: Problem, x: Tensor, mu: float, needed: Tensor) -> tuple[Units, Tensor]:
    """Units for a path from near `x`, and its first point, which is strictly within the bounds.

    The `needed` entries may be in use however dear they are. Agents that share limits get cost
    units near the dearest one's, or equal to it if all entries are needed: its price may become
    everyone's.
    """
    lengths = natural_lengths(problem, x)
    length = shorten_dear_entries(problem, lengths, needed, mu)
    first = interior_point(problem.region, lengths.x, length, mu)
    cost = _cost_units(problem, first, length)
    if problem.limits.shared.count or problem.limits.equalities:
        cost = cost.clamp_min(float(cost.max()) / (1 if bool(needed.all()) else SCALING.ratio))
    pairs = torch.full_like(cost, START.most_pairs)
    for source in problem.sources:
        count = max(min(source.rows, START.most_pairs), source.columns.shape[1])
        pairs[:-1][source.about.agents] = count
    return Units(length, cost, cost / pairs), first


def _cost_units(problem: Problem, x: Tensor, length: Tensor) -> Tensor:
    """`[N + 1]`: how much each agent's costs change over its lengths, or vary with the noise."""
    region = problem.region
    points = moves_around(region, x, length)
    changes, spread = problem.cost_changes(x, points, problem.rivals_at(x).expand_as(points))
    cost = gentler_side(changes + region.total(problem.price_gradient * (points - x)).abs())
    # The first multipliers of limits and of rows, about cost / size, must not be too small.
    if bool((has_multipliers := region.in_polytope | problem.limits.exist).any()):
        at_stake = _gain_at_stake(problem, x, SCALING.growth / 3 * length)
        cost = torch.where(has_multipliers, cost.maximum(at_stake), cost)
    cost = positive(cost.maximum(spread))
    return torch.cat([cost, cost.median()[None]])


def _gain_at_stake(problem: Problem, x: Tensor, reach: Tensor) -> Tensor:
    """`[N]`: what each agent's tangent at `x` promises, within its domain and within `reach`."""
    region = problem.region
    slope = problem.gradient(x, problem.subsample).nan_to_num(0, 0, 0)
    move = (region.vertex(slope, x, reach) - x).clamp(-reach, reach)
    return region.total(slope * move).abs()
