"""Dense LU factors, and what all the ways of factoring share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrisk.memory import require

_COPIES = 4  # of a matrix that forming and factoring it hold at once


class LU:
    """The factors of a batch of matrices, which are overwritten.

    Pivoting needs comparable entries. So the columns are scaled by the `units` of the unknowns,
    and then each row by its largest entry.
    """

    def __init__(self, matrix: Tensor, units: Tensor) -> None:
        self._units, self._factors = units[..., None], None
        if matrix.shape[-1] == 1:
            self._sizes = matrix
            return
        matrix.mul_(self._units.mT)
        sizes = matrix.abs().amax(-1, keepdim=True) if matrix.shape[-1] else matrix.sum(-1, True)
        self._sizes = sizes.clamp_min(torch.finfo(matrix.dtype).tiny)
        self._factors = torch.linalg.lu_factor_ex(matrix.div_(self._sizes))[:2]

    def solve(self, right: Tensor) -> Tensor:
        if self._factors is None:
            return right / self._sizes
        return self._units * torch.linalg.lu_solve(*self._factors, right / self._sizes)


class Transposable(torch.autograd.Function):
    """A linear map that autograd cannot follow, given with its transpose."""

    @staticmethod
    def forward(ctx: Any, function: Callable, transposed: Callable, v: Tensor) -> Tensor:
        ctx.transposed = transposed
        return function(v.detach())

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.transposed(seed)


def require_dense(unknowns: int, like: Tensor) -> None:
    require(
        _COPIES * unknowns**2 * like.element_size(),
        like.device,
        f"Newton's method on {unknowns:,} unknowns that all meet each other",
        "let the agents meet through others.sum(), .mean() or .total(), or learn the game instead",
    )


def require_blocks(rows: Tensor, width: int, like: Tensor, what: str = "entries") -> None:
    """For the derivatives of `rows`, `[agents, m]`, in `width` numbers each."""
    agents, count = rows.shape
    require(
        _COPIES * agents * count * width * like.element_size(),
        like.device,
        f"Newton's method on {agents:,} x {count:,} {what}, each of which depends on {width:,} "
        f"numbers,",
        "let the agents meet through others.sum(), .mean() or .total(), use fewer samples or "
        "entries, or learn the game instead",
    )
