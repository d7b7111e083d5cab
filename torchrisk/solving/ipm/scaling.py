"""Equilibration and the starting point.

Newton's direction does not depend on units, but the starting point, the regularization and the
norm of the residual do. Each entry gets a length, over which it is likely to travel, and each agent
a cost unit, by which its costs change over those lengths.
"""

from contextlib import suppress

import torch
from torch import Tensor

from torchrisk.solving.ipm.lengths import Distances, lower_median, search_axes, shared_distances
from torchrisk.solving.problem.probes import moves_around, opposite_moves
from torchrisk.solving.problem.problem import Problem, gentler_side
from torchrisk.solving.settings import SCALING, START
from torchrisk.solving.terms.term import Units
from torchrisk.tensors import positive

_SWEEPS = 8  # of Ruiz's iteration, each of which halves the exponent of what is out of balance


def equilibrate(
    problem: Problem, x: Tensor, mu: float, needed: Tensor | None = None
) -> tuple[Units, Tensor]:
    """Units for a path from near `x`, and its first point, which is strictly within the bounds.

    The `needed` entries have been seen to be in use, so they are not shortened for being dear.
    """
    needed = torch.zeros_like(x, dtype=torch.bool) if needed is None else needed
    gradient = problem.gradient(x, problem.subsample).nan_to_num(0, 0, 0)
    length, is_drawn, x = _lengths(problem, x, gradient)
    length, first = _shorten_dear_entries(problem, x, length, gradient, is_drawn, needed, mu)
    cost = _cost_units(problem, first, length)
    pairs = torch.full_like(cost, START.most_pairs)
    for source in problem.sources:
        count = min(source.rows, START.most_pairs) if source.rows > 1 else source.columns.shape[1]
        pairs[:-1][source.about.agents] = count
    return Units(length, cost, cost / pairs), first


def without_dear_entries(problem: Problem, x: Tensor) -> Tensor:
    """A start, with its entries at a very high price put on their bounds.

    A start that was spread evenly, or projected onto the domain, has some of each unused option.
    """
    region, (low, high), gradient = (
        problem.region,
        problem.region.box,
        problem.gradient(x, problem.subsample),
    )
    bound, everything = torch.where(gradient > 0, low, high), torch.ones_like(region.separate)
    typical = lower_median(
        gradient.abs() * region.entry_sizes(x), everything, region.owner, region.count
    )
    stakes = (gradient * (x - bound)).minimum((gradient * x).abs())
    is_dear = (stakes > SCALING.dear * typical[region.owner]) & bound.isfinite()
    if not bool(is_dear.any()):
        return x
    moved = region.tidy(torch.where(is_dear, bound, x))
    is_dear &= problem.gradient(moved, problem.subsample) / gradient > 1 / SCALING.growth
    return region.tidy(torch.where(is_dear, bound, x))


def _lengths(problem: Problem, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each entry's length, whether it is drawn away from `x`, and a better `x` if one is seen."""
    region, (low, high) = problem.region, problem.region.hull
    size, width = region.entry_sizes(x), torch.where(high > low, high - low, torch.inf)
    room, nothing = width.minimum(region.units), torch.full_like(x, torch.inf)
    is_unknown = (size * SCALING.ratio < room) & (high > low)
    if not bool(is_unknown.any()):
        return torch.where(size > 0, size, 1).minimum(width), is_unknown, x
    axes = Distances(nothing, nothing, nothing, torch.zeros_like(x))
    with suppress(RuntimeError, ValueError, ArithmeticError):  # a cost may refuse a far point
        axes = search_axes(problem, x, gradient)
    natural = room.minimum(axes.turn).minimum(axes.limit)
    travel = torch.where((axes.descent != 0) & (natural < SCALING.far), natural, 0)
    shared, shared_violated = shared_distances(problem, x, travel)
    natural, violated = natural.minimum(shared), axes.violated.minimum(shared_violated)
    natural = torch.where(violated.isfinite(), natural.maximum(violated.minimum(width)), natural)
    is_known = (
        (natural < SCALING.far)
        | violated.isfinite()
        | (natural == axes.turn) & (natural < room / 10) & (natural < 1e12)
    )
    is_drawn = is_unknown & is_known & ((axes.descent != 0) | violated.isfinite())
    # An entry of which nothing is known gets the length at which it costs as much as the others.
    length = torch.where(is_unknown & is_known, natural.maximum(size), size)
    typical = lower_median(
        gradient.abs() * length, is_drawn | ~is_unknown, region.owner, region.count
    )
    alike = (typical[region.owner] / gradient.abs()).nan_to_num(0, 0, 0)
    length = torch.where(is_unknown & ~is_known, alike.maximum(size), length)
    length = torch.where(length > 0, length, 1).minimum(width)
    return length, is_drawn, _down_a_steep_slope(problem, x, axes.descent * is_drawn)


def _down_a_steep_slope(problem: Problem, x: Tensor, descent: Tensor) -> Tensor:
    """Agents take the move if it cuts their risk by orders of magnitude. On an exponential, each
    Newton step would gain a factor of e alone.
    """
    if not bool(descent.any()):
        return x
    moved = problem.region.tidy(x + descent)
    before, after = problem.risks(torch.stack([x, moved]), x, sample=problem.subsample)
    return torch.where((before > SCALING.ratio * after.abs())[problem.region.owner], moved, x)


def interior_point(problem: Problem, x: Tensor, length: Tensor, mu: float) -> Tensor:
    """`x`, moved off its bounds. In a box each entry moves as far as it must, and in other domains
    the action moves toward the centre.
    """
    region, share, (low, high) = problem.region, min(START.inside, mu), problem.region.box
    margin = share * length.minimum((high - low) / 2)
    if bool(region.separate.all()):
        return x.clamp(low + margin, high - margin)
    move = region.centre(x, length) - x
    longest = region.entry_sizes(x).maximum(length)
    move = share * move * (longest / region.entry_sizes(move)).nan_to_num(1, 1).clamp(max=1)
    inner = region.tidy(x + move.clamp(-share * length, share * length))
    return torch.where(region.separate, x.clamp(low + margin, high - margin), inner)


def _shorten_dear_entries(
    problem: Problem,
    x: Tensor,
    length: Tensor,
    gradient: Tensor,
    is_drawn: Tensor,
    needed: Tensor,
    mu: float,
) -> tuple[Tensor, Tensor]:
    """Ruiz's iteration on `|gradient| * length` at the first point, for entries at a bound.

    An unused option at a very high price, or a nearly closed road, would otherwise set the cost
    unit of all the others. Returns the lengths and the first point.
    """
    region, (low, high) = problem.region, problem.region.box
    least = torch.minimum(x - low, high - x).minimum(x.abs()).minimum(length)
    least = torch.where(
        needed | (is_drawn & (gradient * (x - region.centre(x, length)) > 0)), length, least
    )
    first = interior_point(problem, x, length, mu)
    if bool((least * SCALING.ratio > length).all()):
        return length, first
    stakes, in_use = gradient.abs() * length, is_drawn | needed | (least * SCALING.ratio > length)
    typical, of_all = (
        lower_median(stakes, c, region.owner, region.count) for c in (in_use, length > 0)
    )
    typical, longest, is_dear = torch.where(typical > 0, typical, of_all), length, None
    for _ in range(_SWEEPS):
        stakes = (problem.gradient(first, problem.subsample).abs() * length).nan_to_num(
            torch.inf, torch.inf
        )
        if is_dear is None and bool((stakes > SCALING.dear * typical[region.owner]).any()):
            # At a minimum the gradient is zero, and only a move shows what is at stake.
            points = region.tidy(opposite_moves(x, least / 2))
            typical = typical.maximum(
                gentler_side(
                    problem.cost_changes(x, points, problem.rivals_at(x).expand_as(points))[0]
                )
            )
        ratio = torch.where(
            typical[region.owner] > 0, stakes / typical[region.owner], stakes.isinf() * stakes
        ).nan_to_num(0, SCALING.ratio**2)
        too_long = (ratio > (SCALING.dear if is_dear is None else SCALING.growth)) & (
            length > least
        )
        is_dear = too_long if is_dear is None else is_dear
        if not bool((too_long & is_dear).any()):
            break
        length = torch.where(is_dear, (length / ratio.sqrt()).clamp(least, longest), length)
        first = interior_point(problem, x, length, mu)
    return length, first


def _cost_units(problem: Problem, x: Tensor, length: Tensor) -> Tensor:
    """`[N + 1]`: how much each agent's costs change over its lengths, or vary with the noise."""
    region = problem.region
    points = moves_around(region, x, length)
    changes, spread = problem.cost_changes(x, points, problem.rivals_at(x).expand_as(points))
    cost = gentler_side(changes + region.total(problem.price_gradient * (points - x)).abs())
    if problem.limits.exist:  # their first multipliers, about cost / size, must not be too small
        cost = cost.maximum(_gain_at_stake(problem, x, SCALING.growth / 3 * length))
    cost = positive(cost.maximum(spread))
    return torch.cat([cost, cost.median()[None]])


def _gain_at_stake(problem: Problem, x: Tensor, reach: Tensor) -> Tensor:
    """`[N]`: what each agent's tangent at `x` promises, within its domain and within `reach`."""
    region, slope = problem.region, problem.gradient(x, problem.subsample).nan_to_num(0, 0, 0)
    move = (region.vertex(slope, x, reach) - x).clamp(-reach, reach)
    return region.total(slope * move).abs()
