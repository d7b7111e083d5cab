"""The kernels at the leaves of the KKT system. Each factors all agents of a block in one call."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.solving.kkt.blocks import Block, Rows, dual_sizes, full, product, split_by_rows
from torchrisk.solving.kkt.factors import LU

_RIDGE = 64  # add this many eps of the diagonal, so that dependent rows can be factored


class Leaf:
    """`[[H + diagonal, L'], [R, -1/W]]` for each agent of a block, factored.

    A right side and a solution are pairs: `[agents, d]`, and `[agents, rows]` for the rows whose
    duals the kernel keeps as unknowns. `units` are the sizes of the actions' entries.
    """

    def __init__(self, block: Block, diagonal: Tensor, units: Tensor) -> None:
        raise NotImplementedError

    block: Block

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def solve(self, b: Tensor, rest: Tensor, ds: Tensor | None) -> tuple[Tensor, Tensor]:
        """When what the agents read of each other changes by `ds`."""
        raise NotImplementedError

    def all_duals(
        self, dx: Tensor, dy: Tensor, ds: Tensor | None, offsets: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """dy for each of the block's rows, from that of the rows that were kept."""
        raise NotImplementedError

    def response(self, forces: Tensor) -> Tensor:
        """dx for many right sides, `[agents, d, k]`."""
        raise NotImplementedError

    def response_to_sum(self, shared_rows: Tensor | None) -> Tensor:
        """Minus the derivative in ds of the sum of dx, and of `shared_rows @ dx` below it."""
        raise NotImplementedError


def _stacked(rows: Sequence[Rows], name: str, like: Tensor, width: int) -> Tensor:
    """The matrices of this name, as `[agents or 1, all rows, width]`."""
    given = [getattr(part, name) for part in rows]
    if len(given) == 1 and given[0] is not None:
        return given[0]
    matrices = [
        (like.new_zeros(()) if matrix is None else matrix).expand(*part.weight.shape, width)
        for part, matrix in zip(rows, given, strict=True)
    ]
    return torch.cat([like.new_zeros(len(like), 0, width), *matrices], 1)


def left_and_right(rows: Sequence[Rows], like: Tensor) -> tuple[Tensor, Tensor]:
    """L and R of these dense rows, `[agents, all rows, d]` each. `like` is `[agents, d]`."""
    left = _stacked(rows, "left", like, like.shape[1]).expand(len(like), -1, -1)
    if all(part.right is part.left for part in rows):
        return left, left
    return left, _stacked(rows, "right", like, like.shape[1]).expand_as(left)


def stacked_cross(rows: Sequence[Rows], like: Tensor) -> Tensor | None:
    widths = [part.cross.shape[-1] for part in rows if part.cross is not None]
    return _stacked(rows, "cross", like, widths[0]) if widths else None


def summed(dx: Tensor, shared_rows: Tensor | None) -> Tensor:
    return torch.cat([dx.sum(0), *([] if shared_rows is None else [(shared_rows @ dx).sum(0)])])


class DenseLeaf(Leaf):
    """Short actions: the rows are eliminated unless augmented, and the rest is factored in full."""

    def __init__(self, block: Block, diagonal: Tensor, units: Tensor) -> None:
        self.block, (matrix, self._cross) = block, block.eliminated()
        kept, (agents, size) = block.augmented, diagonal.shape
        self._size, self._kept = size, sum(rows.weight.shape[1] for rows in kept)
        if kept:
            matrix = torch.nn.functional.pad(matrix, (0, self._kept) * 2)
            left, right = left_and_right(kept, diagonal)
            matrix[:, size:, :size], matrix[:, :size, size:] = right, left.mT
        corner = [-1 / rows.weight for rows in kept]
        matrix.diagonal(dim1=1, dim2=2).add_(torch.cat([diagonal, *corner], 1))
        self._factors = LU(matrix, torch.cat([units, dual_sizes(kept, units)], 1))
        if (lower := stacked_cross(kept, diagonal)) is not None:
            upper = (
                lower.new_zeros(agents, size, lower.shape[2])
                if self._cross is None
                else full(self._cross)
            )
            self._cross = torch.cat([upper, lower.expand(agents, -1, -1)], 1)

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        b, kept = self.block.right_side(b, offsets)
        return b, torch.cat([b[:, :0], *kept], 1)

    def solve(self, b: Tensor, rest: Tensor, ds: Tensor | None) -> tuple[Tensor, Tensor]:
        right = torch.cat([b, rest], 1)
        if ds is not None and self._cross is not None:
            right[:, : self._cross.shape[1]] -= product(self._cross, ds)
        solution = self._factors.solve(right[..., None])[..., 0]
        return solution[:, : self._size], solution[:, self._size :]

    def all_duals(
        self, dx: Tensor, dy: Tensor, ds: Tensor | None, offsets: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return self.block.back_substitute(dx, ds, offsets, split_by_rows(dy, self.block.augmented))

    def response(self, forces: Tensor) -> Tensor:
        padding = 0, 0, 0, self._size + self._kept - forces.shape[1]
        return self._factors.solve(torch.nn.functional.pad(forces, padding))[:, : self._size]

    @property
    def width_read(self) -> int:
        """How many numbers each agent reads of its rivals."""
        return 0 if self._cross is None else self._cross.shape[-1]

    def response_to_reads(self) -> Tensor:
        """`[agents, d, width_read]`: minus the derivative of dx in those numbers."""
        assert self._cross is not None
        return self.response(full(self._cross))

    def response_to_sum(self, shared_rows: Tensor | None) -> Tensor:
        return summed(self.response_to_reads(), shared_rows)


class LongLeaf(Leaf):
    """Long actions with a diagonal H: dx is eliminated, and `R H⁻¹ L' + 1/W` is factored."""

    def __init__(self, block: Block, diagonal: Tensor, units: Tensor) -> None:
        self.block, self._inverse = block, 1 / (block.hessian + diagonal)
        #: The block's rows, with the change of the VaR taken off those of a CVaR.
        self._centred = [rows.centred() for rows in block.rows]
        self._corner = torch.cat([diagonal[:, :0], *(1 / rows.weight for rows in block.rows)], 1)
        self._ridge = _RIDGE * torch.finfo(diagonal.dtype).eps

    def _factor(self, matrix: Tensor, corner: Tensor, dual_units: Tensor) -> LU:
        """`matrix + diag(corner)`, for some dense rows. `matrix` is overwritten."""
        on_diagonal = matrix.diagonal(dim1=1, dim2=2)
        on_diagonal += self._ridge * on_diagonal.abs() + corner
        return LU(matrix, dual_units)

    def _solve(self, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return b, torch.cat([b[:, :0], *offsets], 1)

    def solve(self, b: Tensor, rest: Tensor, ds: Tensor | None) -> tuple[Tensor, Tensor]:
        if ds is not None and self.block.cross is not None:
            b = b - product(self.block.cross, ds)
        if ds is not None and any(rows.cross is not None for rows in self._centred):
            crosses = [rows.cross for rows in self._centred]
            pairs = zip(split_by_rows(rest, self._centred), crosses, strict=True)
            rest = torch.cat([v if m is None else v + product(m, ds) for v, m in pairs], 1)
        return self._solve(b, rest)

    def all_duals(
        self, dx: Tensor, dy: Tensor, ds: Tensor | None, offsets: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        # The centred rows do not see the sum of a CVaR's dy, which must be zero.
        return [
            v if rows.shares is None else v - rows.shares * v.sum(1, keepdim=True)
            for rows, v in zip(self.block.rows, split_by_rows(dy, self.block.rows), strict=True)
        ]
