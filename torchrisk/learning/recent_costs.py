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


def with_recent(costs: Costs, m: int, fair: int, scores: Tensor) -> tuple[Weighed, Tensor]:
    """Also the new scores. The first `fair` costs are a fair sample, and the last m are fresh."""
    values = costs.values
    kept, fresh = values[..., :fair], values[..., -m:]
    level = kept.mean(-1, keepdim=True)
    spread = (kept - level).abs().mean(-1, keepdim=True)
    spread = torch.where(spread > 0, spread, (fresh - level).abs().mean(-1, keepdim=True))
    shifted = kept + _SHIFT * spread, kept - _SHIFT * spread
    every = torch.cat([*shifted, level + spread * scores, fresh], -1)
    risk, weights = torch.zeros_like(level), torch.zeros_like(values)
    for share, part in terms(costs.measures.for_all):
        if type(part) is WorstCase:
            value, mine = value_and_weights(part, values, None)
        else:
            value, mine = _of_part(part, values, every, m, fair)
        share = by_agent(share, values).detach()
        risk, weights = risk + share * value[..., None], weights + share * mine
    var = quantile(every, costs.measures.alpha, None)
    scores = torch.cat([scores, ((fresh - level) / spread).nan_to_num(0)], -1)[..., -RECENT:]
    return Weighed(risk[..., 0], var[..., 0], weights), scores


def _of_part(
    part: RiskMeasure, values: Tensor, every: Tensor, m: int, fair: int
) -> tuple[Tensor, Tensor]:
    value, of_all = value_and_weights(part, every, None)
    weights = torch.zeros_like(values)
    weights[..., -m:] = of_all[..., -m:] * (every.shape[-1] / m)
    change = (of_all[..., :fair] - of_all[..., fair : 2 * fair]).abs()
    # Where no kept sample is near a VaR, their own weights serve.
    own = value_and_weights(part, values[..., :fair], None)[1]
    takers = torch.where(change.sum(-1, keepdim=True) > 0, change, own)
    missing = 1 - weights.sum(-1, keepdim=True)
    weights[..., :fair] = missing * takers / takers.sum(-1, keepdim=True)
    return value, weights
