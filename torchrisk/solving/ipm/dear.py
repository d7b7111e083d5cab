"""Entries that are far dearer than the others, such as lost load or a nearly closed road.

While such an entry is not in use, it must not set the cost unit of all the rest.
"""

import torch
from torch import Tensor

from torchrisk.solving.ipm.lengths import Lengths, lower_median
from torchrisk.solving.ipm.start import interior_point
from torchrisk.solving.problem.probes import opposite_moves
from torchrisk.solving.problem.problem import Problem, gentler_side
from torchrisk.solving.settings import SCALING

_SWEEPS = 8  # of Ruiz's iteration, each of which halves the exponent of what is out of balance


def without_dear_entries(problem: Problem, x: Tensor) -> Tensor:
    """A start, with its entries at a very high price put on their bounds.

    A start that was spread evenly, or projected onto the domain, has some of each unused option.
    """
    region = problem.region
    low, high = problem.region.box
    gradient = problem.gradient(x, problem.subsample)
    bound = torch.where(gradient > 0, low, high)
    everything = torch.ones_like(region.separate)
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


def shorten_dear_entries(problem: Problem, lengths: Lengths, needed: Tensor, mu: float) -> Tensor:
    """Ruiz's iteration on each entry's stake, `|gradient| * length` at the first point.

    An entry is not shortened below its distance from its bound, nor if it is `needed` or its risk
    falls along it.
    """
    (x, length, gradient, is_drawn, is_descending), (low, high) = lengths, problem.region.box
    region = problem.region
    least = torch.minimum(x - low, high - x).minimum(x.abs()).minimum(length)
    least = torch.where(needed | is_descending, length, least)
    in_use = least * SCALING.ratio > length
    if bool(in_use.all()):
        return length

    def stakes() -> Tensor:
        slopes = problem.gradient(interior_point(region, x, length, mu), problem.subsample)
        return (slopes.abs() * length).nan_to_num(torch.inf, torch.inf)

    typical, of_all = (
        lower_median(gradient.abs() * length, counted, region.owner, region.count)
        for counted in (in_use | is_drawn, length > 0)
    )
    typical = torch.where(typical > 0, typical, of_all)
    longest = length
    first_stakes = stakes()
    if not bool((first_stakes > SCALING.dear * typical[region.owner]).any()):
        return length
    # At a minimum the gradient is zero, and only a move shows what is at stake.
    points = region.tidy(opposite_moves(x, least / 2))
    changes, _ = problem.cost_changes(x, points, problem.rivals_at(x).expand_as(points))
    typical = typical.maximum(gentler_side(changes))[region.owner]

    def ratios(values: Tensor) -> Tensor:
        return torch.where(values.isinf(), SCALING.far, (values / typical).nan_to_num(0, 0))

    is_dear = (ratio := ratios(first_stakes)) > SCALING.dear
    for _ in range(_SWEEPS):
        if not bool((is_dear & (ratio > SCALING.growth) & (length > least)).any()):
            break
        length = torch.where(is_dear, (length / ratio.sqrt()).clamp(least, longest), length)
        ratio = ratios(stakes())
    return length
