"""The CVaR of one long row in CPU memory: one read of it, and one write for the gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.parts.selection import LONG_ROW, bracket, uses_numpy
from torchrisk.parts.tail import tail

_BLOCK = 1 << 15  # costs that stay in the cache while they are compared and summed


class _Weighted(torch.autograd.Function):
    """`value`, whose gradient is `cap` where `above`, and `weights` at `places`."""

    @staticmethod
    def forward(ctx: Any, row: Tensor, value: float, *parts: Any) -> Tensor:
        ctx.parts = parts
        return row.new_tensor(value)

    @staticmethod
    def _gradient(ctx: Any, factor: float) -> Tensor:
        above, cap, places, weights = ctx.parts
        gradient = np.multiply(above, weights.dtype.type(factor * cap))
        gradient[places] = factor * weights
        return torch.from_numpy(gradient)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        try:
            factor = None if grad.requires_grad else grad.item()
        except RuntimeError:  # a batch of gradients
            factor = None
        if factor is None:
            return grad * _Weighted._gradient(ctx, 1.0), *[None] * 5
        return _Weighted._gradient(ctx, factor), *[None] * 5

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Weighted._gradient(ctx, 1.0) @ tangent


def long_cvar(row: Tensor, alpha: float) -> Tensor | None:
    """The CVaR, or None where this way does not apply.

    Costs above a bracket around the VaR are summed as they pass; only those inside it are ranked.
    """
    if row.ndim != 1 or len(row) < LONG_ROW or not uses_numpy(row):
        return None
    array, mass = row.detach().numpy(), alpha * len(row)
    low, high = bracket(array, max(len(row) - 1 - int(mass), 0))
    above, inside, total = np.empty(len(row), bool), np.empty(len(row), bool), 0.0
    with np.errstate(all="ignore"):
        for start in range(0, len(row), _BLOCK):
            block, span = array[start : start + _BLOCK], slice(start, start + _BLOCK)
            over = np.greater(block, high, out=above[span])
            np.not_equal(block >= low, over, out=inside[span])
            total += float(np.einsum("i,i", over.astype(array.dtype), block))
    places, left = np.flatnonzero(inside), mass - np.count_nonzero(above)
    if not (0 < left <= len(places) and np.isfinite(total)):
        return None
    near = torch.from_numpy(array[places])
    weights = tail(near, left / len(places)).weights * (left / mass)
    value = total / mass + float((weights * near).sum())
    return _Weighted.apply(row, value, above, 1 / mass, places, weights.numpy())
