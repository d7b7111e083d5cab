"""The weights that the agents' risks give their scenarios, and how they depend on a parameter."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs
from torchrisk.risk.tail import tail as tail_of
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.sensitivity.response import Response
from torchrisk.tensors import as_float, change_of, is_tracked

#: A row with less than this share of the largest weight is outside the tail. The barrier leaves it
#: about mu.
_OUTSIDE = 1e-4


def at_the_var(costs: Array, weights: Array, stiffness: Array) -> Array:
    """`[count, n]`: the shares in which the rows take up a weight that the others have lost.

    That goes by their `stiffness`. If no row ties with the VaR, the last one in the tail takes it.
    """
    is_inside = weights > _OUTSIDE * weights.max(1, keepdims=True)
    last = np.arange(costs.shape[1]) == np.where(is_inside, costs, np.inf).argmin(1)[:, None]
    total = stiffness.sum(1, keepdims=True)
    return np.where(total > 0, stiffness / total, last)


def weights_by_caps(caps: Tensor, shares: Array, of_var: Array) -> Tensor:
    """`[count, n]`: zeros with the derivatives of a CVaR's weights, `shares * caps`, in its caps.

    They keep their sum, as the rows at the VaR give way in the shares `of_var`.
    """
    moved = change_of(caps) * torch.from_numpy(shares).to(caps)
    return moved - moved.sum(1, keepdim=True) * torch.from_numpy(of_var).to(caps)


class Weights(NamedTuple):
    """Those of one group's costs."""

    #: `[agents, n]`, in the graph of the alphas and of the CVaRs' shares.
    values: Tensor
    #: The number of the group's tail, if it has one, and its agents' places in the group.
    tail: int | None
    averse: Array


def risk_weights(response: Response, about: Costs, costs: Tensor) -> Weights:
    """`costs` are `[agents, n]`."""
    measures, members, (count, n) = about.measures, np.asarray(about.members), costs.shape
    if n == 1:
        return Weights(torch.ones_like(costs), None, members[:0])
    p = np.broadcast_to(1 / n if about.p is None else as_array(about.p), (count, n))
    weights, shares, stiffness = p.copy(), np.ones((count, n)), np.zeros((count, n))
    tail, averse = None, members[:0]
    for k, cone in enumerate(response.tails):
        if len(places := np.flatnonzero(np.isin(members, cone.risk.agents))):
            tail, averse = k, places
            weights[averse], shares[averse] = cone.weights, cone.state[0]
            stiffness[averse] = response.tail_stiffness[k]
    values = torch.from_numpy(weights).to(costs)
    if is_tracked(given := measures.given_alpha()):
        alpha = as_float("alpha", given).to(costs).reshape(-1, 1)
        caps = torch.from_numpy(np.reshape(measures.share, (-1, 1)) * p).to(costs) / alpha
        of_var = at_the_var(as_array(costs), shares * (p > 0), stiffness)
        values = values + weights_by_caps(caps, shares, of_var)
    if is_tracked(given := measures.given_share()):
        share, row_p = as_float("weight", given).to(costs).reshape(-1, 1), costs.new_tensor(p)
        of_tail = tail_of(costs.detach(), measures.alpha, row_p).weights
        values = values + change_of(share) * (of_tail - row_p)
    return Weights(values, tail, averse)
