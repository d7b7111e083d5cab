"""The kernel for long actions with dense rows, as a wide portfolio's CVaR has.

Forming `R D L'` from all entries would take most of a Newton step, and few of them are in use. So
it is formed from those with the largest D, the inverse of the curvature that holds an entry. The
others enter as one, through their mean column. An entry's D grows as its reduced cost nears zero,
and it then joins the first kind, as in column generation.
"""

import torch
from torch import Tensor

from torchrisk.solving.kkt.blocks import Block, dual_sizes, full
from torchrisk.solving.kkt.factors import LU
from torchrisk.solving.kkt.leaves import LongLeaf, left_and_right, stacked_cross, summed
from torchrisk.tensors import times, uneven

#: At first so many entries are kept for each row. A vertex uses at most one for each.
_KEPT_A_ROW = 3
_LEAST_ROWS = 64  # with fewer, forming the matrix takes no longer than choosing the entries


class WideLeaf(LongLeaf):
    """`R D L' + 1/W` is factored to a relative error of `tol`."""

    def __init__(self, block: Block, diagonal: Tensor, units: Tensor, tol: float) -> None:
        super().__init__(block, diagonal, units)
        self._left, self._right = left_and_right(self._centred, units)
        self._dual_units = dual_sizes(block.rows, units)
        count, size = self._left.shape[1:]
        kept = _KEPT_A_ROW * count if count >= _LEAST_ROWS else size
        while 2 * kept <= size:
            self._factors, error = self._from_used_entries(kept, units)
            if error <= tol:
                return
            kept *= 3
        matrix = self._right @ (self._left * self._inverse[:, None]).mT
        self._factors = self._factor(matrix, self._corner, self._dual_units)

    def _from_used_entries(self, kept: int, units: Tensor) -> tuple[LU, float]:
        """The factors, and their relative error as one step of the power method estimates it."""
        weights = self._inverse / units**2
        used = weights.abs().topk(kept, 1, sorted=False).indices
        places = used[:, None].expand(-1, self._left.shape[1], -1)
        left = self._left.gather(2, places)
        right = left if self._right is self._left else self._right.gather(2, places)
        matrix = right @ (left * self._inverse.gather(1, used)[:, None]).mT
        weights = weights.scatter(1, used, 0)
        total = weights.sum(1, True)
        shares = (weights / total).nan_to_num(0, 0, 0)
        left_mean = times(self._left, shares * units)
        right_mean = left_mean if right is left else times(self._right, shares * units)
        matrix.addcmul_((total * right_mean)[:, :, None], left_mean[:, None])
        factors = self._factor(matrix, self._corner, self._dual_units)

        def about_the_mean(values: Tensor) -> Tensor:
            return times(self._right, values * units) - right_mean * values.sum(1, True)

        force = about_the_mean(weights.abs().sqrt() * (uneven(weights) - 1.5))
        dy = factors.solve(force[..., None])[..., 0]
        slopes = times(self._left.mT, dy) * units - torch.linalg.vecdot(left_mean, dy)[:, None]
        missed = about_the_mean(weights * slopes)
        correction = factors.solve(missed[..., None])[..., 0]
        squares = torch.linalg.vecdot(missed, correction) / torch.linalg.vecdot(force, dy)
        return factors, float(squares.abs().nan_to_num(0).max()) ** 0.5

    def _solve(self, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        right = times(self._right, self._inverse * b) + offset
        dy = self._factors.solve(right[..., None])[..., 0]
        return self._inverse * (b - times(self._left.mT, dy)), dy

    def response(self, forces: Tensor, offsets: Tensor | float = 0.0) -> Tensor:
        inverse = self._inverse[..., None]
        dy = self._factors.solve(self._right @ (inverse * forces) + offsets)
        return inverse * (forces - self._left.mT @ dy)

    def response_to_sum(self, shared_rows: Tensor | None) -> Tensor:
        cross = torch.zeros_like(self._inverse) if self.block.cross is None else self.block.cross
        of_rows = stacked_cross(self._centred, self._inverse)
        offsets = 0.0 if of_rows is None else -of_rows
        if cross.ndim == 3 or shared_rows is not None:
            return summed(self.response(full(cross), offsets), shared_rows)
        unconstrained = self._inverse * cross
        dy = self._factors.solve(self._right * unconstrained[:, None] + offsets)
        forces = (self._left * self._inverse[:, None]).flatten(0, 1)
        return unconstrained.sum(0).diag() - forces.T @ dy.flatten(0, 1)
