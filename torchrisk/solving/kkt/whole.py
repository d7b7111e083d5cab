"""The KKT system as one dense matrix: for a small game, or one without structure."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Coupling
from torchrisk.solving.kkt.blocks import Block, Vector, full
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
    """

    is_iterative = False

    def __init__(
        self,
        blocks: Sequence[Block],
        diagonal: Tensor,
        units: Tensor,
        coupling: Coupling,
        normal_map: NormalMap | None,
    ) -> None:
        self._blocks, self._coupling, self._normal_map = blocks, coupling, normal_map
        kept = [(block, rows) for block in blocks for rows in block.augmented]
        size = len(diagonal)
        self._sizes = [size, *(rows.weight.numel() for _, rows in kept)]
        require_dense(sum(self._sizes), diagonal)
        matrix = torch.cat([diagonal, *(-1 / rows.weight.flatten() for _, rows in kept)]).diag()

        in_coupling = matrix.new_zeros(len(matrix), coupling.width)
        every = torch.arange(coupling.width, device=matrix.device)

        def add(target: Tensor, lines: Tensor, columns: Tensor, values: Tensor | None) -> None:
            if values is not None:
                target.index_put_(
                    (lines[:, :, None], columns[..., None, :]), values, accumulate=True
                )

        def add_lines(block: Block, lines: Tensor, own: Tensor, cross: Tensor | None) -> None:
            add(matrix, lines, block.columns, own)
            add(
                in_coupling,
                lines,
                every if block.places is None else block.places,
                cross if cross is None else full(cross),
            )

        for block in blocks:
            add_lines(block, block.columns, *block.eliminated())
        places = torch.arange(len(matrix), device=matrix.device).split(self._sizes)
        for (block, rows), lines in zip(kept, places[1:], strict=True):
            add_lines(block, lines.view_as(rows.weight), rows.right, rows.cross)
            add(matrix, block.columns, lines.view_as(rows.weight), rows.left.mT)
        if any(block.reads_rivals for block in blocks):
            matrix[:, :size] += coupling.after(in_coupling)
        if normal_map is not None:
            matrix[:, :size] = matrix[:, :size] @ normal_map.jacobian
            matrix[:size, :size] += normal_map.normal
        dual_sizes = (rows.dual_size.expand_as(rows.weight).flatten() for _, rows in kept)
        self._factors = LU(matrix, torch.cat([units, *dual_sizes]))

    def solve(self, side: Vector, tol: float) -> Vector:
        """It is exact, so it needs no `tol`."""
        right, offsets = [side.entries.clone()], side.rows
        for block, mine in zip(self._blocks, offsets, strict=True):
            if mine:
                right[0][block.columns], kept = block.right_side(right[0][block.columns], mine)
                right += [part.flatten() for part in kept]
        dz, *kept_duals = self._factors.solve(torch.cat(right)[:, None])[:, 0].split(self._sizes)
        dx = dz if self._normal_map is None else self._normal_map.jacobian @ dz
        ds, solved, duals = self._coupling(dx), iter(kept_duals), []
        for block, mine in zip(self._blocks, offsets, strict=True):
            kept = [next(solved).view_as(rows.weight) for rows in block.augmented]
            own, read = dx[block.columns], block.read(ds)
            duals.append(block.back_substitute(own, read, mine, kept) if mine else [])
        return Vector(dz, duals)
