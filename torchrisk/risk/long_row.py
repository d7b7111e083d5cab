"""The CVaR of a thin tail of one long row in CPU memory, in one pass over the row."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.risk.selection import LONG_ROW, bracket, uses_numpy
from torchrisk.risk.tail import count_above, full_weight, tie_share

_BLOCK = 1 << 17  # costs that stay in the cache while the largest are picked out


class _Weighted(torch.autograd.Function):
    """`value`, whose gradient in `row` is `weights` at `places`, and zero elsewhere."""

    @staticmethod
    def forward(ctx: Any, row: Tensor, value: float, places: Tensor, weights: Tensor) -> Tensor:
        ctx.parts = len(row), places, weights
        return row.new_tensor(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        length, places, weights = ctx.parts
        try:
            gradient = weights.new_zeros(length).numpy()
            gradient[places.numpy()] = grad.numpy() * weights.numpy()
        except (RuntimeError, TypeError):  # `grad` is a batch, or is itself differentiated
            return grad.new_zeros(length).scatter(0, places, grad * weights), None, None, None
        return torch.from_numpy(gradient), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent[ctx.parts[1]] @ ctx.parts[2]


def _not_below(array: np.ndarray, low: float) -> np.ndarray:
    """Where the entries at or above `low`, and the NaNs, are."""
    flags = np.zeros(-(-len(array) // 4) * 4, bool)
    inside = np.less(array, low, out=flags[: len(array)])
    np.logical_not(inside, out=inside)
    # `nonzero` is slow on a sparse mask, so first drop the groups of four that are empty.
    words = flags.view(np.uint32)
    groups = (words != 0).nonzero()[0]
    within = words.take(groups).view(bool).nonzero()[0]
    return (groups << 2).take(within >> 2) + (within & 3)


def long_cvar(row: Tensor, alpha: float) -> Tensor | None:
    """The CVaR, or None where this way does not apply or would not be quicker."""
    if row.ndim != 1 or len(row) < LONG_ROW or alpha > 0.2 or not uses_numpy(row):
        return None
    array, above = row.detach().numpy(), int(count_above(alpha, len(row)))
    low, found, values = bracket(array, len(row) - 1 - above)[0], [], []
    for start in range(0, len(row), _BLOCK):
        block = array[start : start + _BLOCK]
        near = _not_below(block, low)
        values.append(block.take(near, mode="clip"))
        found.append(near + start)
    costs, places = np.concatenate(values), np.concatenate(found)
    if len(costs) <= above or not np.isfinite(costs).all():
        return None
    var = np.partition(costs, len(costs) - 1 - above)[len(costs) - 1 - above]
    cap, beyond, tied = full_weight(alpha, len(row)), costs > var, (costs == var).nonzero()[0]
    weights = beyond.astype(costs.dtype)
    weights *= cap
    weights[tied] = tie_share(np.float64(cap * np.count_nonzero(beyond)), len(tied))
    value = float((weights * costs).sum())
    return _Weighted.apply(row, value, torch.from_numpy(places), torch.from_numpy(weights))
