"""The KKT system as one dense matrix: for a small game, or one without structure."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.kkt.blocks import Block, Vector
from torchrisk.solving.kkt.factors import LU, require_dense


class NormalMap(NamedTuple):
    """For domains that are known by their projection alone, the unknown is z and `x = project(z)`.

    Stationarity is then Robinson's normal map, `gradient(x) + c (z - x) = 0`.
    """

    jacobian: Tensor  # [D, D], of the projection
    normal: Tensor  # [D, D], of `c (z - x)`


class WholeMatrix:
    """The unknowns are all entries and the duals of all augmented rows. The coupling is
    substituted.

    `width` is the length of the coupling: that of one action for a sum, and else of all.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        diagonal: Tensor,
        units: Tensor,
        width: int,
        normal_map: NormalMap | None,
    ) -> None:
        self._blocks, self._width, self._normal_map = blocks, width, normal_map
        kept = [(block, rows) for block in blocks for rows in block.augmented]
        size = len(diagonal)
        self._sizes = [size, *(rows.weight.numel() for _, rows in kept)]
        require_dense(sum(self._sizes), diagonal)
        matrix = torch.cat([diagonal, *(-1 / rows.weight.flatten() for _, rows in kept)]).diag()

        def add(lines: Tensor, columns: Tensor, own: Tensor, cross: Tensor | None) -> None:
            matrix.index_put_((lines[:, :, None], columns[:, None, :]), own, accumulate=True)
            if cross is not None:
                everyone = cross.flatten(0, 1).repeat(1, size // width)
                matrix[:, :size].index_add_(0, lines.flatten(), everyone)

        for block in blocks:
            add(block.columns, block.columns, *block.eliminated())
        places = torch.arange(len(matrix), device=matrix.device).split(self._sizes)
        for (block, rows), lines in zip(kept, places[1:], strict=True):
            add(lines.view_as(rows.weight), block.columns, rows.right, rows.cross)
            add(block.columns, lines.view_as(rows.weight), rows.left.mT, None)
        if normal_map is not None:
            matrix[:, :size] = matrix[:, :size] @ normal_map.jacobian
            matrix[:size, :size] += normal_map.normal
        dual_sizes = (rows.dual_size.expand_as(rows.weight).flatten() for _, rows in kept)
        self._factors = LU(matrix, torch.cat([units, *dual_sizes]))

    def solve(self, side: Vector, tol: float) -> Vector:
        """It is exact, so it needs no `tol`, and leaves no residual in the coupling."""
        right, offsets = [side.entries.clone()], side.rows
        for block, mine in zip(self._blocks, offsets, strict=True):
            if mine:
                right[0][block.columns], kept = block.right_side(right[0][block.columns], mine)
                right += [part.flatten() for part in kept]
        dz, *kept_duals = self._factors.solve(torch.cat(right)[:, None])[:, 0].split(self._sizes)
        dx = dz if self._normal_map is None else self._normal_map.jacobian @ dz
        ds, solved, duals = dx.view(-1, self._width).sum(0), iter(kept_duals), []
        for block, mine in zip(self._blocks, offsets, strict=True):
            kept = [next(solved).view_as(rows.weight) for rows in block.augmented]
            duals.append(block.back_substitute(dx[block.columns], ds, mine, kept) if mine else [])
        return Vector(dz, duals, ds)
