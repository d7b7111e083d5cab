"""The weights of a small batch under any measure, from its place among many recent costs.

A measure of the batch alone would see too thin a tail. So it is applied to the batch together with
the recent costs, which are kept as standard scores. A few samples that are evaluated in every
episode give the present level and spread, so those scores move with the actions.

The batch's weights then sum to 1 only on average. What they lack goes to the kept samples whose
weights a shift would change most, such as those at a VaR. An error in the recent costs then changes
the gradient only in the second order.
"""

import torch
from torch import Tensor

from torchrisk.engine import Costs
from torchrisk.risk.base import RiskMeasure, by_agent, terms
from torchrisk.risk.measures import WorstCase
from torchrisk.risk.stacked import Weighed, value_and_weights
from torchrisk.risk.tail import quantile

#: The costs that are kept. The bias is that of a batch of so many.
RECENT = 4096
_SHIFT = 0.1  # in spreads; a tenth of a normal cost's samples lie within it of the median


def has_worst_case(costs: Costs) -> bool:
    """That needs the worst samples so far, since a fresh one is rarely the worst."""
    return any(type(part) is WorstCase for _, part in terms(costs.measures.for_all))


def with_recent(
    costs: Costs, n_fresh: int, n_random: int, scores: Tensor
) -> tuple[Weighed, Tensor]:
    """Also the new scores. The costs begin with a random sample, and end with the fresh ones."""
    values = costs.values
    kept, fresh = values[..., :n_random], values[..., -n_fresh:]
    level = kept.mean(-1, keepdim=True)
    spread = (kept - level).abs().mean(-1, keepdim=True)
    spread = torch.where(spread > 0, spread, (fresh - level).abs().mean(-1, keepdim=True))
    shifted = kept + _SHIFT * spread, kept - _SHIFT * spread
    pooled = torch.cat([*shifted, level + spread * scores, fresh], -1)
    risk, weights = torch.zeros_like(level), torch.zeros_like(values)
    for share, part in terms(costs.measures.for_all):
        if type(part) is WorstCase:
            value, part_weights = value_and_weights(part, values, None)
        else:
            value, part_weights = _of_part(part, values, pooled, n_fresh, n_random)
        share = by_agent(share, values).detach()
        risk, weights = risk + share * value[..., None], weights + share * part_weights
    var = quantile(pooled, costs.measures.alpha, None)
    scores = torch.cat([scores, ((fresh - level) / spread).nan_to_num(0)], -1)[..., -RECENT:]
    return Weighed(risk[..., 0], var[..., 0], weights), scores


def _of_part(
    part: RiskMeasure, values: Tensor, pooled: Tensor, n_fresh: int, n_random: int
) -> tuple[Tensor, Tensor]:
    value, of_all = value_and_weights(part, pooled, None)
    weights = torch.zeros_like(values)
    weights[..., -n_fresh:] = of_all[..., -n_fresh:] * (pooled.shape[-1] / n_fresh)
    change = (of_all[..., :n_random] - of_all[..., n_random : 2 * n_random]).abs()
    # Where no kept sample is near a VaR, their own weights serve.
    own = value_and_weights(part, values[..., :n_random], None)[1]
    correction = torch.where(change.sum(-1, keepdim=True) > 0, change, own)
    missing = 1 - weights.sum(-1, keepdim=True)
    weights[..., :n_random] = missing * correction / correction.sum(-1, keepdim=True)
    return value, weights
