"""Newton's system for a large game: each agent's own block, and a Schur complement.

What the agents read of each other, and the shared multipliers, are taken as unknowns. Given those,
the agents are independent, so the cost is linear in their number. The complement is factored where
it is small and cheap to form, and is otherwise solved by Krylov steps.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.solving.blocks import Dual, Primal, factor
from torchrisk.solving.krylov import Krylov
from torchrisk.solving.linear import Block, ByRows, Factors, Transposable
from torchrisk.solving.settings import LINEAR

#: For each block, a pair as in `Factored`.
Sides = Sequence[tuple[Tensor, Tensor]]


class Structured:
    """`blocks` are the agents', and `shared` those whose rows span all agents, with a diagonal own.

    Agents read the sum of all actions if `summed`, and otherwise all of them.
    """

    def __init__(
        self, blocks: Sequence[Block], shared: Sequence[Block], diagonal: Tensor, summed: bool
    ) -> None:
        diagonal = diagonal + sum(block.own[0] for block in shared)
        self._parts = [factor(block, diagonal[block.columns]) for block in blocks]
        self._shared, self._like = shared, diagonal
        rows = [r.centred() for block in shared for r in block.rows]
        self._rows = torch.cat([diagonal.new_zeros(0, len(diagonal)), *(r.left[0] for r in rows)])
        self._read = blocks[0].columns.shape[1] if summed else len(diagonal)
        self._read *= any(block.reads for block in blocks)
        self._corner = torch.cat([diagonal.new_ones(self._read), *(1 / r.weight[0] for r in rows)])
        self._factors: Factors | Krylov | None = None
        self._zeros: Sides = []
        dense = [part for part in self._parts if isinstance(part, Primal | Dual)]
        formed = len(dense) == len(blocks) and (summed or not self._read)
        if formed and 0 < len(self._corner) <= LINEAR.schur:
            self._factors = Factors(self._schur(dense))
        elif len(self._corner):
            self._factors = Krylov(self._product, self._corner)

    def _schur(self, parts: Sequence[Primal | Dual]) -> Tensor:
        read, matrix = self._read, self._corner.diag()
        for part in parts:
            mine = self._rows[:, part.block.columns].transpose(0, 1) if len(self._rows) else None
            if part.block.reads:
                matrix[:, :read] += part.coupling(mine)
            if mine is not None:
                moved = part.response(mine.mT)
                matrix[read:, read:] += torch.einsum("amd,adk->mk", mine, moved)
                matrix[:read, read:] += moved.sum(0)[:read]
        return matrix

    def _given(self, unknown: Tensor | None, sides: Sides) -> tuple[Tensor, list[Tensor]]:
        """The agents' dx and dy, for a change of what they read and of the shared multipliers."""
        read = None if unknown is None or not self._read else unknown[: self._read]
        force = (
            None if unknown is None or not len(self._rows) else unknown[self._read :] @ self._rows
        )
        dx, found = torch.empty_like(self._like), []
        for part, (b, rest) in zip(self._parts, sides, strict=True):
            columns = part.block.columns
            dx[columns], dy = part.solve(b if force is None else b - force[columns], rest, read)
            found.append(dy)
        return dx, found

    def _measure(self, dx: Tensor) -> Tensor:
        total = dx.view(-1, self._read).sum(0) if self._read else dx[:0]
        return torch.cat([total, self._rows @ dx]) if len(self._rows) else total

    def _product(self, unknown: Tensor) -> Tensor:
        return self._corner * unknown - self._measure(self._given(unknown, self._zeros)[0])

    def _complement(self, right: Tensor, tol: float) -> Tensor:
        if isinstance(self._factors, Factors):
            return self._factors.solve(right[:, None])[:, 0]
        assert self._factors is not None
        solvers = (
            partial(self._factors.solve, tol=tol),
            lambda v: self._transposed.solve(v, LINEAR.krylov_tols[0]),
        )
        return Transposable.apply(*solvers, right)

    @cached_property
    def _transposed(self) -> Krylov:
        with torch.enable_grad():
            unknown = torch.zeros_like(self._corner, requires_grad=True)
            image = self._product(unknown)
        return Krylov(lambda v: pull_backs([image], [v], [unknown])[0], self._corner)

    def solve(self, b: Tensor, offsets: ByRows) -> tuple[Tensor, ByRows]:
        pairs = list(zip(self._parts, offsets, strict=False))
        sides = [part.right_side(b[part.block.columns], mine) for part, mine in pairs]
        shifts = [offset[0] for part in offsets[len(pairs) :] for offset in part]
        (dx, dys), unknown = self._given(None, sides), self._corner
        if len(unknown):
            self._zeros = self._zeros or [
                (torch.zeros_like(u), torch.zeros_like(v)) for u, v in sides
            ]
            shift = torch.cat([b.new_zeros(self._read), *shifts])
            unknown = self._complement(self._measure(dx) + shift, LINEAR.krylov_tols[0])
            dx, dys = self._given(unknown, sides)
            # Where agents respond steeply, their steps are small differences of large ones. Solving
            # once more for what is left of the coupling gives the digits back.
            missed = self._measure(dx) + shift - self._corner * unknown
            more, extra = self._given(
                left := self._complement(missed, LINEAR.krylov_tols[1]), self._zeros
            )
            dx, dys, unknown = dx + more, list(map(torch.add, dys, extra)), unknown + left
        read = unknown[: self._read] if self._read else None
        duals = [
            part.duals(dx[part.block.columns], dy, read, mine)
            for (part, mine), dy in zip(pairs, dys, strict=True)
        ]
        shared = iter(unknown[None, self._read :].split([len(v) for v in shifts] or [0], 1))
        return dx, duals + [[next(shared) for _ in block.rows] for block in self._shared]
