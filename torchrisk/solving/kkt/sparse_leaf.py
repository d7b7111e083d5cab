"""The kernel for long actions whose rows are mostly zeros, as a network's flow balance is."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.domains.sparse_rows import SparseRows
from torchrisk.solving.kkt.blocks import Block, Rows, dual_sizes
from torchrisk.solving.kkt.cholesky import Cholesky, Pattern, Sums, pairs_within, superlu
from torchrisk.solving.kkt.factors import Transposable
from torchrisk.solving.kkt.leaves import LongLeaf, left_and_right, stacked_cross
from torchrisk.solving.kkt.used_entries import Restricted, dense_columns, movable_entries
from torchrisk.tensors import times

#: Agents share one factorisation if each level of it has this many multiplications, which pay for
#: its calls; and if each agent has at most so many, beyond which SuperLU's dense kernels win.
_LEAST_A_LEVEL, _MOST_AN_AGENT = 5000, 1_000_000


class _Plan:
    """What stays the same from step to step, for the sparse rows of some agents."""

    def __init__(self, matrices: Sequence[SparseRows], agents: int) -> None:
        each = range(1 if all(len(matrix) == 1 for matrix in matrices) else agents)
        blocks = [sparse.vstack([m.block(a % len(m)) for m in matrices], "csc") for a in each]
        self.rows = SparseRows.of(blocks)
        #: The rows of all agents on one diagonal, by columns.
        self.whole = sparse.kron(sparse.eye_array(agents // len(blocks)), self.rows.matrix, "csc")
        union = sparse.csc_array(sum(map(abs, blocks[1:]), abs(blocks[0])))
        union.sort_indices()
        self.pattern = pattern = Pattern(union @ union.T, agents)
        self.is_shared = pattern.work <= _MOST_AN_AGENT and (
            pattern.work * agents >= _LEAST_A_LEVEL * pattern.depth
        )
        if self.is_shared:
            rows, (p, q) = union.indices, pairs_within(union.indptr)
            entries = np.repeat(np.arange(union.shape[1]), np.diff(union.indptr))
            values = np.stack([sparse.csr_array(block)[rows, entries] for block in blocks], 1)
            self._products, self._entries = values[p] * values[q], entries[p]
            self._sums = Sums.of(pattern.where(pattern.place[rows[p]], pattern.place[rows[q]]))

    def factor(self, inverse: np.ndarray, corner: np.ndarray, ridge: float) -> Callable:
        """A solver for each agent's `A diag(inverse) A' + diag(corner)`, on `[agents, m]`."""
        if not self.is_shared:
            return self._by_superlu(inverse, corner, ridge)
        pattern, order = self.pattern, self.pattern.place.argsort()
        values = np.zeros((pattern.nonzeros, len(inverse)))
        self._sums.subtract(
            values, self._products * -np.ascontiguousarray(inverse.T)[self._entries]
        )
        values[: pattern.size] += ridge * np.abs(values[: pattern.size]) + corner.T[order]
        factors = Cholesky(pattern, values)
        return lambda right: factors.solve(right.T[order])[pattern.place].T

    def _by_superlu(self, inverse: np.ndarray, corner: np.ndarray, ridge: float) -> Callable:
        matrix = self.whole @ sparse.csr_array(self.whole.T * inverse.reshape(-1, 1))
        solve = superlu(matrix, corner.ravel(), ridge)
        return lambda right: solve(right.ravel()).reshape(right.shape)


def as_sparse(rows: Rows) -> Rows:
    """With `SparseRows`, if they are mostly zeros, as an own limit's may be."""
    left = rows.left
    if not (isinstance(left, Tensor) and rows.right is left and rows.shares is None):
        return rows
    if not SparseRows.suit(left.shape[1], left.shape[2], int(left[0].count_nonzero())):
        return rows
    matrix = SparseRows.of([sparse.csr_array(some.double().numpy()) for some in left])
    return replace(rows, left=matrix, right=matrix)


class SparseLeaf(LongLeaf):
    """The sparse rows are factored first. Any dense ones, as a CVaR's, are a border to them.

    It solves for one right side at a time, so its Schur complement is left to Krylov steps.
    """

    def __init__(self, block: Block, diagonal: Tensor, units: Tensor) -> None:
        super().__init__(block, diagonal, units)
        is_sparse = [isinstance(rows.left, SparseRows) for rows in block.rows]
        counts = torch.tensor([rows.weight.shape[1] for rows in block.rows], device="cpu")
        flags = torch.tensor(is_sparse, device="cpu").repeat_interleave(counts)
        self._sparse, self._dense = flags.nonzero()[:, 0], (~flags).nonzero()[:, 0]
        self._order = torch.cat([self._sparse, self._dense]).argsort()
        first, *more = (rows.left for rows in compress(block.rows, is_sparse))
        if first.plan is None or first.plan[0] != more:
            first.plan = more, _Plan([first, *more], len(diagonal))
        self._plan, given = first.plan[1], (self._inverse, self._corner[:, self._sparse])
        self._rows = self._plan.rows
        self._factors = self._plan.factor(*(v.double().numpy() for v in given), self._ridge)
        self._border = [rows for rows in self._centred if isinstance(rows.left, Tensor)]
        if self._border:
            self._factor_border(self._border, units)

    def _factor_border(self, rows: Sequence[Rows], units: Tensor) -> None:
        self._left, self._right = left_and_right(rows, units)
        responses = [self._solve_sparse(force, 0.0) for force in self._left.unbind(1)]
        #: dx and the sparse rows' dy for a unit of each dense row's dual, `[agents, rows, ...]`.
        self._responses = [torch.stack(column, 1) for column in zip(*responses, strict=True)]
        matrix = self._right @ self._responses[0].mT
        corner = self._corner[:, self._dense]
        self._border_factors = self._factor(matrix, corner, dual_sizes(rows, units))

    def restricted(self, curvature_unit: Tensor) -> Restricted | None:
        """Its equations in the entries that can move, if those are few."""

        def flat(values: Tensor) -> np.ndarray:
            parts = [values[:, rows].flatten() for rows in (self._sparse, self._dense)]
            return torch.cat(parts).double().numpy()

        block, curvatures = self.block, (1 / (self._inverse * curvature_unit)).flatten().numpy()
        weights = torch.cat([part.weight * part.size / part.dual_size for part in block.rows], 1)
        if (entries := movable_entries(self._plan.whole, curvatures, flat(weights))) is None:
            return None
        left = right = rows = self._plan.whole[:, entries]
        cross = None
        if self._border:
            left, right = (
                sparse.vstack([rows, dense_columns(matrix, entries)])
                for matrix in (self._left, self._right)
            )
            cross = stacked_cross(self._border, self._inverse)
        inverse = self._inverse.flatten().double().numpy()[entries]
        corner = flat(self._corner)
        return Restricted(block, entries, inverse, left, right, corner, cross, self._ridge)

    def _solve_sparse(self, b: Tensor, offset: Any) -> tuple[Tensor, Tensor]:
        def solve(right: Tensor) -> Tensor:
            return torch.from_numpy(self._factors(right.double().numpy())).to(right)

        dy = Transposable.apply(solve, solve, self._rows.times(self._inverse * b) + offset)
        return self._inverse * (b - self._rows.mT.times(dy)), dy

    def _solve(self, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        if not len(self._dense):
            return self._solve_sparse(b, offset)
        dx, dy = self._solve_sparse(b, offset[:, self._sparse])
        right = times(self._right, dx) + offset[:, self._dense]
        dense = self._border_factors.solve(right[..., None])
        dx, dy = (v - (dense.mT @ r)[:, 0] for v, r in zip((dx, dy), self._responses, strict=True))
        return dx, torch.cat([dy, dense[..., 0]], 1)[:, self._order]
