"""The distributions of the first single agents' costs, which a solution keeps for its picture."""

from itertools import islice

import torch
from torch import Tensor

from torchrisk.solving.problem.problem import Problem

AGENTS = 8  # two rows of panels
_BINS = 49  # odd, so that a sure cost is in the middle of one
_DEVIATIONS = 5  # rarer costs join the outer bins, or a heavy tail would leave one bar for the rest


def histograms(problem: Problem, x: Tensor, risks: Tensor) -> dict[str, dict[str, Tensor]]:
    """By name, the bins' `edges` and the probability `mass` in each. They reach to the risk."""
    layout, by_agent = problem.engine.layout, {}
    players = (
        n for n, s in layout.single_agents.items() if not (s.is_market and layout.has_recourse)
    )
    shown = {layout.firsts[layout.position[n]]: n for n in islice(players, AGENTS)}
    for costs in problem.engine.costs(x[None], x[None], problem.sample) if shown else ():
        for i in (i for i in shown if i in costs.members):
            k = costs.members.index(i)
            p = None if costs.p is None else costs.p[k % len(costs.p)]
            by_agent[i] = histogram(costs.values[0, k], p, float(risks[i]))
    return {name: by_agent[i] for i, name in shown.items() if by_agent[i]}


def histogram(values: Tensor, p: Tensor | None, risk: float) -> dict[str, Tensor]:
    """It is empty if no cost is finite."""
    values = values.detach().cpu().double()
    p = torch.ones_like(values) if p is None else p.to(values)
    if not (counted := (p > 0) & values.isfinite()).any():
        return {}
    values, p = values[counted], p[counted] / p.sum()
    mean = float(values @ p)
    reach = max(_DEVIATIONS * float((values - mean).square() @ p) ** 0.5, 1.2 * abs(risk - mean))
    values = values.clamp(mean - reach, mean + reach)
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-9 * abs(mean):  # a sure cost gets one bar
        low, high = mean - 0.05 * (abs(mean) or 1), mean + 0.05 * (abs(mean) or 1)
        values = torch.full_like(values, mean)
    mass, edges = torch.histogram(values, _BINS, range=(low, high), weight=p)
    return {"edges": edges, "mass": mass}
