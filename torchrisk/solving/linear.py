"""Newton's linear system, solved at a cost that follows the game's structure.

For the change dx of the actions, and dy of each family of explicit duals:

    own dx + cross (what the agent reads of dx) + left' dy = b
    dy = weight * (right dx + its cross (what the agent reads of dx) + offset)

Agents read either the sum of all actions, or all of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrisk.memory import require

_BLAS = 400  # entries from which a batch of matrix products is faster than multiplying and adding


@dataclass
class Rows:
    """The matrices are `[agents or 1, m, d]`, and `cross` is `[agents, m, what is read]`."""

    left: Tensor
    right: Tensor
    cross: Tensor | None
    weight: Tensor  # [agents, m]
    #: Whether the weights are too large to be multiplied out, as those of equalities are.
    stiff: bool = False
    #: For a CVaR, whose VaR moves with the rows' weighted mean: each row's share of the weights.
    shares: Tensor | None = None
    #: Outer products of the rows, `[m, d * d]`, where many agents have the same ones.
    squares: Tensor | None = None

    def weighted(self, v: Tensor) -> Tensor:
        """dy, for this change of the rows' values."""
        if self.shares is not None:
            v = v - torch.linalg.vecdot(self.shares, v)[:, None]
        return self.weight * v

    def change(self, dx: Tensor, read: Tensor | None) -> Tensor:
        found = times(self.right, dx)
        return found if self.cross is None or read is None else found + self.cross @ read

    def product(self, right: Tensor) -> Tensor:
        """`left' weighted(right)`, for `right` or `cross`."""
        if self.squares is not None and right is self.left:
            found = (self.weight @ self.squares).unflatten(1, (right.shape[2], -1))
        else:
            found = (self.left.mT * self.weight[:, None]) @ right
        if self.shares is None:
            return found
        sums, means = times(self.left.mT, self.weight), times(right.mT, self.shares)
        return found.addcmul_(sums[:, :, None], means[:, None], value=-1)

    def centred(self, trend: Tensor | None = None) -> "Rows":
        """The same equations without `shares`, for offsets whose weighted mean is 0.

        A `trend`, `[agents, m]`, is regressed out too: what varies with it is no curvature.
        """
        if self.shares is None:
            return self
        parts = {id(m): m for m in (self.left, self.right, self.cross) if m is not None}
        moved = {key: m - times(m.mT, self.shares)[:, None] for key, m in parts.items()}
        if trend is not None:
            fit = (self.shares * trend / (self.shares * trend**2).sum(1, True)).nan_to_num(0, 0, 0)
            moved = {k: m - trend[..., None] * times(m.mT, fit)[:, None] for k, m in moved.items()}
        return Rows(
            moved[id(self.left)], moved[id(self.right)], moved.get(id(self.cross)), self.weight
        )


@dataclass
class Block:
    """The equations of some agents. A matrix with two dimensions, `[agents, d]`, is diagonal."""

    columns: Tensor  # [agents, d], their entries among all
    own: Tensor
    cross: Tensor | None = None
    rows: list[Rows] = field(default_factory=list)

    @property
    def reads(self) -> bool:
        return self.cross is not None or any(rows.cross is not None for rows in self.rows)

    def reduced(self) -> tuple[Tensor, Tensor | None]:
        """`own` and `cross` in full, with the rows that are not stiff multiplied out."""
        own = full(self.own).clone() if self.own.ndim == 3 else full(self.own)
        cross = None if self.cross is None else full(self.cross)
        for rows in self.rows:
            if not rows.stiff:
                own += rows.product(rows.right)
                if rows.cross is not None:
                    cross = rows.product(rows.cross) + (0 if cross is None else cross)
        return own, cross

    def pushed(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The right side for `reduced`, and for each of the stiff rows."""
        pairs = list(zip(self.rows, offsets, strict=True))
        for rows, offset in pairs:
            b = b if rows.stiff else b - times(rows.left.mT, rows.weighted(offset))
        return b, [-offset for rows, offset in pairs if rows.stiff]

    def duals(
        self, dx: Tensor, read: Tensor | None, offsets: Sequence[Tensor], stiff: Tensor
    ) -> list[Tensor]:
        """The change of each family's duals. `stiff` has those that were solved for."""
        solved = iter(stiff.split([r.weight.shape[1] for r in self.rows if r.stiff] or [0], 1))
        return [
            next(solved) if rows.stiff else rows.weighted(rows.change(dx, read).add_(offset))
            for rows, offset in zip(self.rows, offsets, strict=True)
        ]


#: For each block, a tensor `[agents, m]` for each of its rows.
ByRows = Sequence[Sequence[Tensor]]


class System(Protocol):
    def solve(self, b: Tensor, offsets: ByRows) -> tuple[Tensor, ByRows]:
        """dx and dy."""


def full(matrix: Tensor) -> Tensor:
    return matrix.diag_embed() if matrix.ndim == 2 else matrix


def times(matrix: Tensor, v: Tensor) -> Tensor:
    """`[agents or 1, m, d]` times `[agents, d]`."""
    if len(matrix) == 1:
        return v @ matrix[0].T
    if matrix.shape[2] == 1:
        return matrix[..., 0] * v
    if matrix.shape[1] * matrix.shape[2] < _BLAS or matrix.shape[1] == 1:
        return torch.linalg.vecdot(matrix, v[:, None])
    return (v[:, None] @ matrix.mT)[:, 0]


class Transposable(torch.autograd.Function):
    """A linear map that autograd cannot follow, given with its transpose."""

    @staticmethod
    def forward(ctx: Any, function: Callable, transposed: Callable, v: Tensor) -> Tensor:
        ctx.transposed = transposed
        return function(v.detach())

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.transposed(seed)


class Factors:
    """The LU factors of a batch of matrices, whose rows may be in any units, or none."""

    def __init__(self, matrix: Tensor) -> None:
        sizes = matrix.abs().amax(-1, keepdim=True) if matrix.shape[-1] else matrix.sum(-1, True)
        self._sizes = sizes.clamp_min(torch.finfo(matrix.dtype).tiny)
        self._factors = torch.linalg.lu_factor_ex(matrix.div_(self._sizes))[:2]

    def solve(self, right: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, right / self._sizes)


class Dense:
    """One matrix over all entries and stiff rows: for a small game, or one without structure.

    Agents read the sum of all actions if `summed`. `chart` is the derivative of the actions in the
    unknowns, and what that leaves out, where users' own domains make the two differ.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        diagonal: Tensor,
        summed: bool,
        chart: tuple[Tensor, Tensor] | None,
    ) -> None:
        self._blocks, self._summed, self._chart, size = blocks, summed, chart, len(diagonal)
        stiff = [(block, rows) for block in blocks for rows in block.rows if rows.stiff]
        at = size + sum(rows.weight.numel() for _, rows in stiff)
        require_dense(at, diagonal)
        matrix, at = diagonal.new_zeros(at, at), size
        matrix.diagonal()[:size] = diagonal

        def add(lines: Tensor, columns: Tensor, own: Tensor, cross: Tensor | None) -> None:
            matrix[lines[:, :, None], columns[:, None, :]] += own
            if cross is not None:
                matrix[lines.flatten(), :size] += cross.flatten(0, 1).repeat(
                    1, size // cross.shape[-1]
                )

        for block in blocks:
            add(block.columns, block.columns, *block.reduced())
        for block, rows in stiff:
            lines = torch.arange(at, at + rows.weight.numel(), device=matrix.device).view_as(
                rows.weight
            )
            add(lines, block.columns, rows.right, rows.cross)
            add(block.columns, lines, rows.left.mT, None)
            matrix[lines, lines], at = -1 / rows.weight, at + lines.numel()
        if chart is not None:
            matrix[:, :size] = matrix[:, :size] @ chart[0]
            matrix[:size, :size] += chart[1]
        self._factors = Factors(matrix)

    def solve(self, b: Tensor, offsets: ByRows) -> tuple[Tensor, ByRows]:
        right, counts = [b.clone()], []
        for block, mine in zip(self._blocks, offsets, strict=True):
            right[0][block.columns], stiff = block.pushed(right[0][block.columns], mine)
            right += [part.flatten() for part in stiff]
            counts.append(len(stiff))
        step, *parts = self._factors.solve(torch.cat(right)[:, None])[:, 0].split(
            [len(v) for v in right]
        )
        dx, duals, solved = step if self._chart is None else self._chart[0] @ step, [], iter(parts)
        read = dx.view(-1, self._blocks[0].columns.shape[1]).sum(0) if self._summed else dx
        for block, mine, count in zip(self._blocks, offsets, counts, strict=True):
            found = [next(solved).view(len(block.columns), -1) for _ in range(count)]
            stiff_duals = torch.cat([dx.new_zeros(len(block.columns), 0), *found], 1)
            duals.append(block.duals(dx[block.columns], read, mine, stiff_duals))
        return step, duals


def require_dense(unknowns: int, like: Tensor) -> None:
    require(
        4 * unknowns**2 * like.element_size(),
        like.device,
        f"Newton's method on {unknowns:,} unknowns that all meet each other",
        "let the agents meet through others.sum(), .mean() or .total(), or learn the game instead",
    )


def require_blocks(rows: Tensor, width: int, like: Tensor, what: str = "entries") -> None:
    """For the derivatives of `rows`, `[agents, m]`, in `width` numbers each, and copies of them."""
    agents, count = rows.shape
    require(
        4 * agents * count * width * like.element_size(),
        like.device,
        f"Newton's method on {agents:,} x {count:,} {what}, each of which depends on {width:,} "
        f"numbers,",
        "let the agents meet through others.sum(), .mean() or .total(), use fewer samples or "
        "entries, or learn the game instead",
    )
