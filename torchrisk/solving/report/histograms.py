"""The distributions of the first single agents' costs, which a solution keeps for its picture."""

from itertools import islice

import torch
from torch import Tensor

from torchrisk.solving.problem.problem import Problem

AGENTS = 8  # two rows of panels
_BINS = 49  # odd, so that a sure cost is in the middle of one
_FENCE = 6  # interquartile ranges; a lognormal cost has one in 200 beyond that
_GAP = 0.12  # of the range, before the bin of the costs that are far out
_SURE = 1e-9  # costs within this share of each other count as one


@torch.no_grad()
def histograms(problem: Problem, x: Tensor) -> dict[str, dict[str, Tensor]]:
    """By name, the bins' `edges` and the probability `mass` in each."""
    layout, by_agent = problem.engine.layout, {}
    players = (
        n for n, s in layout.single_agents.items() if not (s.is_market and layout.has_recourse)
    )
    shown = {layout.firsts[layout.position[n]]: n for n in islice(players, AGENTS)}
    for about in problem.cost_groups:
        mine = [i for i in shown if i in about.members]
        costs = problem.costs_at(x, about.key) if mine else about
        for i in mine:
            k = costs.members.index(i)
            p = None if costs.p is None else costs.p[k % len(costs.p)]
            by_agent[i] = histogram(costs.values[0, k], p)
    return {name: by_agent[i] for i, name in shown.items() if by_agent[i]}


def _fences(values: Tensor, p: Tensor) -> tuple[float, float]:
    """Beyond these a cost is far out. They are Tukey's, from the quartiles of the distinct costs
    if half of the mass is on one.
    """
    values, order = values.sort()
    levels = torch.tensor([0.25 + 1e-9, 0.75 - 1e-9], dtype=p.dtype, device="cpu")
    low, high = values[torch.searchsorted(p[order].cumsum(0), levels * p.sum())].tolist()
    if high - low <= (rounding := _SURE * float(values.abs().max())):
        distinct = values[values.diff(prepend=values[:1] - torch.inf) > rounding]
        first, third = distinct[(levels * (len(distinct) - 1)).round().long()].tolist()
        low, high = min(low, first), max(high, third)
    reach = _FENCE * (high - low) + rounding
    return low - reach, high + reach


def histogram(values: Tensor, p: Tensor | None) -> dict[str, Tensor]:
    """It is empty if no cost is finite.

    Costs that are far out are gathered in the first and the last bin, beyond a gap. `extremes` has
    the least and the largest cost.
    """
    values = values.detach().cpu().double()
    p = torch.ones_like(values) if p is None else p.to(values)
    if not (counted := (p > 0) & values.isfinite()).any():
        return {}
    values, p = values[counted], p[counted] / p.sum()
    extremes, fences = torch.stack(values.aminmax()), _fences(values, p)
    near = values[(values >= fences[0]) & (values <= fences[1])]
    low, high = float(near.min()), float(near.max())
    if high - low <= _SURE * float(extremes.abs().max()):  # a sure cost gets one bar
        low, high = low - 0.05 * (abs(low) or 1), low + 0.05 * (abs(low) or 1)
    gap = _GAP * (high - low)
    low, high = low - gap * bool(extremes[0] < low), high + gap * bool(extremes[1] > high)
    mass, edges = torch.histogram(values.clamp(low, high), _BINS, range=(low, high), weight=p)
    return {"edges": edges, "mass": mass, "extremes": extremes}
