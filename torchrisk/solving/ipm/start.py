"""The first point of a path."""

import torch
from torch import Tensor

from torchrisk.domains.region import Region
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import KKT, SCALING, START


def down_a_steep_slope(problem: Problem, x: Tensor, descent: Tensor) -> Tensor:
    """Agents take the move if it cuts their risk by orders of magnitude. On an exponential, each
    Newton step would gain a factor of e alone.
    """
    if not bool(descent.any()):
        return x
    moved = problem.region.tidy(x + descent)
    before, after = problem.risks(torch.stack([x, moved]), x, sample=problem.subsample)
    return torch.where((before > SCALING.ratio * after.abs())[problem.region.owner], moved, x)


def interior_point(region: Region, x: Tensor, length: Tensor, mu: float) -> Tensor:
    """`x`, moved off its bounds. In a box each entry moves as far as it must, and in other domains
    the action moves toward the centre.
    """
    share, (low, high) = min(START.inside, mu), region.box
    margin = share * length.minimum((high - low) / 2)
    if bool(region.separate.all()):
        return x.clamp(low + margin, high - margin)
    move = region.centre(x, length) - x
    longest = region.entry_sizes(x).maximum(length)
    move = share * move * (longest / region.entry_sizes(move)).nan_to_num(1, 1).clamp(max=1)
    inner = region.tidy(x + move.clamp(-share * length, share * length))
    # The centre of a long polytope is on every bound that its rows force, and very near many
    # others. So, as in Mehrotra's start, its entries are shifted off their bounds and its rows.
    entries = region.total(torch.ones_like(x))[region.owner]
    is_long = region.in_polytope[region.owner] & (entries >= KKT.wide)
    shift = share * (length / entries.sqrt()).minimum(high - low) * is_long
    inner = inner.clamp(low + shift, high - shift)
    return torch.where(region.separate, x.clamp(low + margin, high - margin), inner)
