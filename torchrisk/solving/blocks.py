"""Three ways to factor the agents' own blocks of Newton's system, all agents in one call."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.solving.linear import Block, Factors, Rows, Transposable, full, times
from torchrisk.solving.settings import LINEAR


class Factored(Protocol):
    """A right side and a solution are both pairs: `[agents, d]`, and `[agents, rows]` for the rows
    whose duals are unknowns."""

    block: Block

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]: ...

    def solve(self, b: Tensor, rest: Tensor, read: Tensor | None) -> tuple[Tensor, Tensor]:
        """When what the agents read changes by `read`."""

    def duals(
        self, dx: Tensor, dy: Tensor, read: Tensor | None, offsets: Sequence[Tensor]
    ) -> Sequence[Tensor]: ...


def factor(block: Block, diagonal: Tensor) -> Factored:
    count, size = sum(rows.weight.shape[1] for rows in block.rows), diagonal.shape[1]
    if block.own.ndim == 2 and count >= LINEAR.sparse_rows and diagonal.is_cpu:
        filled = sum(int(rows.left[0].count_nonzero()) for rows in block.rows)
        if filled < LINEAR.sparse * count * size:
            return Sparse(block, diagonal)
    is_wide = block.own.ndim == 2 and count < size >= LINEAR.wide
    return (Dual if is_wide else Primal)(block, diagonal)


def _joined(rows: Sequence[Rows], name: str, like: Tensor, width: int) -> Tensor:
    """`[agents or 1, all rows, width]`."""
    given = [getattr(r, name) for r in rows]
    if len(given) == 1 and given[0] is not None:
        return given[0]
    parts = [
        (like.new_zeros(()) if matrix is None else matrix).expand(*r.weight.shape, width)
        for r, matrix in zip(rows, given, strict=True)
    ]
    return torch.cat([like.new_zeros(len(like), 0, width), *parts], 1)


def _crossing(rows: Sequence[Rows], like: Tensor) -> Tensor | None:
    widths = [r.cross.shape[-1] for r in rows if r.cross is not None]
    return _joined(rows, "cross", like, widths[0]) if widths else None


class Primal:
    """Few entries: the rows are multiplied out, and each block is factored in full."""

    def __init__(self, block: Block, diagonal: Tensor) -> None:
        self.block, (own, self._cross) = block, block.reduced()
        stiff, (agents, size) = [rows for rows in block.rows if rows.stiff], diagonal.shape
        self._size, self._extra = size, sum(rows.weight.shape[1] for rows in stiff)
        matrix = torch.nn.functional.pad(own, (0, self._extra) * 2) if stiff else own
        matrix[:, size:, :size] = _joined(stiff, "right", diagonal, size)
        matrix[:, :size, size:] = _joined(stiff, "left", diagonal, size).mT
        matrix.diagonal(dim1=1, dim2=2).add_(
            torch.cat([diagonal, *(-1 / r.weight for r in stiff)], 1)
        )
        self._factors = Factors(matrix)
        if (lower := _crossing(stiff, diagonal)) is not None:
            upper = (
                lower.new_zeros(agents, size, lower.shape[2])
                if self._cross is None
                else self._cross
            )
            self._cross = torch.cat([upper, lower.expand(agents, -1, -1)], 1)

    def response(self, forces: Tensor) -> Tensor:
        """dx for the right sides `[agents, d, k]`."""
        missing = self._size + self._extra - forces.shape[1]
        return self._factors.solve(torch.nn.functional.pad(forces, (0, 0, 0, missing)))[
            :, : self._size
        ]

    def coupling(self, rows: Tensor | None) -> Tensor:
        """Minus the change of the sum of dx, and of `rows @ dx`, for a change of what is read."""
        assert self._cross is not None
        return _summed(self.response(self._cross), rows)

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        b, stiff = self.block.pushed(b, offsets)
        return b, torch.cat([b[:, :0], *stiff], 1)

    def solve(self, b: Tensor, rest: Tensor, read: Tensor | None) -> tuple[Tensor, Tensor]:
        right = torch.cat([b, rest], 1)
        if read is not None and self._cross is not None:
            right[:, : self._cross.shape[1]] -= self._cross @ read
        found = self._factors.solve(right[..., None])[..., 0]
        return found[:, : self._size], found[:, self._size :]

    def duals(
        self, dx: Tensor, dy: Tensor, read: Tensor | None, offsets: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return self.block.duals(dx, read, offsets, dy)


def _summed(moved: Tensor, rows: Tensor | None) -> Tensor:
    return torch.cat([moved.sum(0), *([] if rows is None else [(rows @ moved).sum(0)])])


class _ThroughRows:
    """Long actions whose own matrix is diagonal: only a matrix over the rows is factored."""

    def __init__(self, block: Block, diagonal: Tensor) -> None:
        self.block, self._inverse = block, 1 / (block.own + diagonal)
        self._rows = [rows.centred() for rows in block.rows]
        self._cross = _crossing(self._rows, diagonal)
        self._give = torch.cat([diagonal[:, :0], *(1 / rows.weight for rows in block.rows)], 1)
        # The last digits' worth keeps rows that depend on each other from making it singular.
        self._ridge = LINEAR.ridge * torch.finfo(diagonal.dtype).eps

    def _solve(self, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return b, torch.cat([b[:, :0], *offsets], 1)

    def solve(self, b: Tensor, rest: Tensor, read: Tensor | None) -> tuple[Tensor, Tensor]:
        if read is not None and (cross := self.block.cross) is not None:
            b = b - (cross * read if cross.ndim == 2 else cross @ read)
        if read is not None and self._cross is not None:
            rest = rest + self._cross @ read
        return self._solve(b, rest)

    def duals(
        self, dx: Tensor, dy: Tensor, read: Tensor | None, offsets: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return dy.split([part.shape[1] for part in offsets], 1) if offsets else ()


class Dual(_ThroughRows):
    """The rows are dense, as a CVaR's are."""

    def __init__(self, block: Block, diagonal: Tensor) -> None:
        super().__init__(block, diagonal)
        self._left = self._right = _joined(self._rows, "left", diagonal, diagonal.shape[1])
        if any(rows.right is not rows.left for rows in self._rows):
            self._right = _joined(self._rows, "right", diagonal, diagonal.shape[1])
        self._scaled = self._left * self._inverse[:, None]
        matrix = self._right @ self._scaled.mT
        corner = matrix.diagonal(dim1=1, dim2=2)
        corner += self._ridge * corner.abs() + self._give
        self._factors = Factors(matrix)

    def _solve(self, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        free = self._inverse * b
        dy = self._factors.solve((times(self._right, free) + offset)[..., None])
        return free - (dy.mT @ self._scaled)[:, 0], dy[..., 0]

    def response(self, forces: Tensor, offsets: Tensor | float = 0.0) -> Tensor:
        free = self._inverse[..., None] * forces
        return free - self._scaled.mT @ self._factors.solve(self._right @ free + offsets)

    def coupling(self, rows: Tensor | None) -> Tensor:
        cross = torch.zeros_like(self._inverse) if self.block.cross is None else self.block.cross
        offsets = 0.0 if self._cross is None else -self._cross
        if cross.ndim == 3 or rows is not None:
            return _summed(self.response(full(cross), offsets), rows)
        free = self._inverse * cross
        moved = self._factors.solve(self._right * free[:, None] + offsets)
        return free.sum(0).diag() - self._scaled.flatten(0, 1).T @ moved.flatten(0, 1)


class Sparse(_ThroughRows):
    """The rows are mostly zeros, as a network's flow balance is. SuperLU factors them."""

    def __init__(self, block: Block, diagonal: Tensor) -> None:
        from scipy.sparse.linalg import splu

        super().__init__(block, diagonal)
        left = self._right = self._stacked("left")
        if any(rows.right is not rows.left for rows in self._rows):
            self._right = self._stacked("right")
        self._scaled = sparse.csr_array(left.T * _array(self._inverse)[:, None])
        matrix = self._right @ self._scaled
        corner = self._ridge * np.abs(matrix.diagonal()) + _array(self._give)
        matrix = sparse.csc_array(matrix + sparse.diags_array(corner))
        try:  # it is positive definite where the costs are convex, and needs no pivoting
            options = {"SymmetricMode": True}
            self._factors = splu(matrix, "MMD_AT_PLUS_A", 0, 1, 1, options)
        except RuntimeError:  # singular: the step is NaN, and is refused
            self._factors = None

    def _stacked(self, name: str) -> Any:
        """The block-diagonal matrix of all agents' rows."""
        (agents, size), count, first, parts = self._inverse.shape, self._give.shape[1], 0, []
        for rows in self._rows:
            matrix = getattr(rows, name)
            a, i, j = where = matrix.nonzero(as_tuple=True)
            a = torch.arange(agents)[:, None] if len(matrix) == 1 else a
            entries = torch.broadcast_tensors(matrix[where], a * count + first + i, a * size + j)
            parts.append([v.flatten() for v in entries])
            first += matrix.shape[1]
        values, *places = (torch.cat(column).numpy() for column in zip(*parts, strict=True))
        return sparse.csr_array((values.astype(float), places), (agents * count, agents * size))

    def _solve(self, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        sides = torch.cat([b.flatten(), offset.flatten()])
        found = Transposable.apply(self._apply, self._transposed, sides)
        return found[: b.numel()].view_as(b), found[b.numel() :].view_as(offset)

    def _rows_solve(self, right: np.ndarray, how: str) -> np.ndarray:
        return right * np.nan if self._factors is None else self._factors.solve(right, how)

    def _apply(self, sides: Tensor) -> Tensor:
        b, offset = np.split(_array(sides), [self._inverse.numel()])
        free = _array(self._inverse) * b
        dy = self._rows_solve(self._right @ free + offset, "N")
        return torch.from_numpy(np.concatenate([free - self._scaled @ dy, dy])).to(sides)

    def _transposed(self, seeds: Tensor) -> Tensor:
        dx, dy = np.split(_array(seeds), [self._inverse.numel()])
        offset = self._rows_solve(dy - dx @ self._scaled, "T")
        b = _array(self._inverse) * (dx + offset @ self._right)
        return torch.from_numpy(np.concatenate([b, offset])).to(seeds)


def _array(values: Tensor) -> np.ndarray:
    return values.double().flatten().numpy()
