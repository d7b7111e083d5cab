"""The tail of an endless stream, from a few samples that are kept and the one that is new.

The reservoir gathers an agent's worst samples until its tail has `_IN_TAIL` of them. Until then it
holds that whole tail, however thin. From then on it stays as it is, and serves as a model of how
the VaR and the gradient depend on the actions, which each fresh sample corrects.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs
from torchrisk.learning.state import State
from torchrisk.learning.steps import average
from torchrisk.risk.selection import descending
from torchrisk.risk.stacked import Weighed
from torchrisk.risk.tail import column

#: Samples in the reservoir. With 64, the catalogue's funds and cars have a third more error.
SIZE = 128
_IN_TAIL = 32  # a quarter of them, which leaves room for the order to change with the actions
_FIRST = 16  # these are never dropped: a fair sample, for the mean's share of a MeanCVaR
_LEAST_WINDOW = 4  # ranks on each side of the VaR over which it is smoothed, at the least
_VAR_DECAY = 0.7  # the VaR's step falls as samples to this power; below 1 it needs no exact slope
_FLAT = 1e-9  # a spread below this share of the usual deviation is rounding within one atom


def gathers_until(alpha: np.ndarray, size: int, m: int) -> np.ndarray:
    """After how many samples, m at a time, a reservoir of this size stays as it is."""
    return np.maximum(m * np.ceil(_IN_TAIL / (alpha * m)), size)


class Ranks(NamedTuple):
    """Weights on a reservoir's costs from the largest down, `[agents, size]`, and `[agents, 1]`."""

    tail: Tensor  # gives the CVaR
    edge: Tensor  # gives the VaR, smoothed over a window of ranks
    slope: Tensor  # gives the spread: how much the costs fall over half of that window
    window: Tensor  # the probability of that half
    alpha: Tensor
    gathering: Tensor

    @classmethod
    def of(cls, costs: Costs, size: int, m: int, samples: int) -> "Ranks":
        """For these agents, once they have seen so many samples."""
        alpha = np.full(len(costs.members), costs.measures.alpha)[:, None]
        last = gathers_until(alpha, size, m)
        seen, rank = np.minimum(samples, last), np.arange(size)
        count = alpha * seen
        half = np.minimum(count, size - count).clip(_LEAST_WINDOW)
        edge = (1 - np.abs(rank + 0.5 - count) / half).clip(0)
        edge /= edge.sum(1, keepdims=True)
        offset = rank - (edge * rank).sum(1, keepdims=True)
        slope = -half * edge * offset / (edge * offset**2).sum(1, keepdims=True)
        arrays = (count - rank).clip(0, 1) / count, edge, slope, half / seen, alpha
        gathering = torch.from_numpy(samples < last).to(costs.values.device)
        return cls(*map(costs.values.new_tensor, arrays), gathering)  # type: ignore[call-arg]


def weigh(
    costs: Costs, ranks: Ranks, m: int, t: int, score: Tensor, usual: Tensor
) -> tuple[Weighed, Tensor, State]:
    """The model's weights, those of its error by the m fresh costs at the end, and the new state.

    The running VaR is `score` spreads above the reservoir's, so it moves at once with the costs
    and has no unit. Where the spread is 0, the `usual` deviation stands in.
    """
    kept, fresh, alpha = costs.values[..., :-m], costs.values[..., -m:], ranks.alpha
    order, corrects = descending(kept), ~ranks.gathering
    ordered = kept.gather(-1, order)
    top = ordered[..., :1]
    level, spread, modelled = (
        ((ordered - top) * weights).sum(-1, keepdim=True)  # exact zeros where the costs tie
        for weights in (ranks.edge, ranks.slope, ranks.tail)
    )
    usual = average(usual, (fresh - top - level).abs().mean(-1, keepdim=True), t)
    var = top + level + score * torch.where(spread > _FLAT * usual, spread, usual)
    beyond = torch.where((fresh == var) | (alpha == 1), 1 / m, (fresh > var) / (alpha * m))
    missing = 1 - beyond.sum(-1, keepdim=True)
    # What the fresh weights lack of 1 goes to the samples at the VaR. An error in the VaR then
    # changes the gradient only in the second order, and an episode without a tail sample counts.
    model, error = torch.zeros_like(costs.values), torch.zeros_like(costs.values)
    model.scatter_(-1, order, ranks.tail.expand_as(kept))
    error.scatter_(-1, order, corrects * (missing * ranks.edge - ranks.tail))
    error[..., -m:] = corrects * beyond
    # `alpha / window` is Newton's step on the paper's L(x, nu), in spreads.
    damping = (ranks.window * m * (ranks.window * m * t + 1) ** -_VAR_DECAY).clamp_max(0.5)
    score = score - corrects * damping * alpha / ranks.window * missing
    risk = torch.where(corrects, var + (beyond * (fresh - var)).sum(-1, True), top + modelled)
    share = column(costs.measures.share, kept)
    if isinstance(share, Tensor) or share != 1:
        model, error = share * model, share * error
        model[..., :_FIRST] += (1 - share) / _FIRST
        error[..., :_FIRST] -= (1 - share) / _FIRST
        error[..., -m:] += (1 - share) / m
        risk = share * risk + (1 - share) * fresh.mean(-1, keepdim=True)
    return Weighed(risk[..., 0], var[..., 0], model), error, {"score": score, "usual": usual}


def survivors(costs: Costs, ranks: Ranks, size: int) -> Tensor:
    """`[trials, agents, size]`: the places of the samples to keep, among the kept and the fresh."""
    places = torch.arange(size, device=costs.values.device).repeat(*costs.values.shape[:2], 1)
    worst = _FIRST + descending(costs.values[..., _FIRST:])[..., : size - _FIRST]
    places[..., _FIRST:] = torch.where(ranks.gathering, worst, places[..., _FIRST:])
    return places
