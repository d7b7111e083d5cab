"""The KKT system of a game with recourse, with a block for each scenario.

In row r, K_r is the derivative of that row's gradients in its entries, with all cones eliminated.
An entry is *private* to its row, or *shared* with other rows, as the first stage and labels are.

    private entries:   K_r dx_r = b_r
    shared unknowns:   sum_r  c_r (K_r dx_r - b_r)  +  e_r dw_r  = 0
    an agent's tail:   dw_r = W_r (grad J_r · dx_r + offset_r - dVaR),   sum_r dw_r = 0

c_r are conditional weights, and e_r is how a row's weight changes their mean gradient. The private
entries fall into blocks that meet no other, such as hours, which are factored in one batched call.
That leaves a Schur complement over the shared unknowns and the VaRs. In a tree it is sparse, and
SuperLU factors it. So time and memory are linear in the rows.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.memory import require


class Elimination:
    """Where the nonzeros of K_r go. `unknown` is `[n, D]`, and `tail` each entry's, or else -1."""

    def __init__(
        self, rows: Tensor, columns: Tensor, is_private: Tensor, unknown: Tensor, tail: Tensor
    ) -> None:
        from scipy.sparse.csgraph import connected_components

        self.rows, self.columns, self.unknown, size = rows, columns, unknown, len(is_private)
        inner = is_private[rows] & is_private[columns]
        ends = rows[inner].cpu().numpy(), columns[inner].cpu().numpy()
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), (size, size))
        block = torch.from_numpy(connected_components(graph, directed=False)[1]).to(rows)
        sizes = torch.bincount(block)[block]
        private = is_private.nonzero()[:, 0]
        #: The entries, with the private ones in the order of their blocks, and then the shared.
        self.private = private[(sizes * size + block)[private].argsort(stable=True)]
        self.shared = (~is_private).nonzero()[:, 0]
        self.place = torch.cat([self.private, self.shared]).argsort()
        #: For the blocks of each size: that, their entries' places, and their nonzeros.
        self.blocks, start = [], 0
        for width, count in zip(
            *(v.tolist() for v in sizes[private].unique(return_counts=True)), strict=True
        ):
            mine = (inner & (sizes[rows] == width)).nonzero()[:, 0]
            row, column = (self.place[ends[mine]] - start for ends in (rows, columns))
            self.blocks.append(
                (width, slice(start, start + count), mine, row * width + column % width)
            )
            start += count
        #: `[D]`: each private entry's block, counted from 0, and -1 for a shared one.
        self.block = torch.full_like(block, -1)
        self.block[private] = block[private].unique(return_inverse=True)[1]
        self.to_shared = (is_private[rows] & ~is_private[columns]).nonzero()[:, 0]
        self.of_shared = (~is_private[rows]).nonzero()[:, 0]
        self.tail = tail[self.shared]
        self.unknowns, self.numbers = unknown[:, self.shared].unique(return_inverse=True)
        border = len(self.shared) + int(tail.max()) + 1
        numbers = 3 * sum(w * (s.stop - s.start) for w, s, _, _ in self.blocks) + 4 * border * (
            size + border
        )
        require(
            8 * len(unknown) * numbers,
            unknown.device,
            f"the KKT system of {len(unknown):,} scenarios",
            "use fewer scenarios, or fewer entries that meet each other in one",
        )


class Tails(NamedTuple):
    """For the agents that are averse to risk."""

    slopes: Tensor  # [n, agents, D]: grad J
    weight: Tensor  # [n, agents]: W
    leverage: Tensor  # [n, D]: e


class _SparseSolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factors: Any, b: Tensor) -> Tensor:
        ctx.factors = factors
        return torch.from_numpy(factors.solve(b.detach().cpu().numpy())).to(b)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[None, Tensor]:
        return None, torch.from_numpy(ctx.factors.solve(seed.cpu().numpy(), "T")).to(seed)


class ScenarioSystem:
    """All arguments are in units in which the entries and their gradients are about 1."""

    def __init__(
        self, plan: Elimination, values: Tensor, conditional: Tensor, tails: Tails
    ) -> None:
        """`values` are the nonzeros of each K_r, `[n, nonzeros]`."""
        self._plan, self._values, self._tails = plan, values, tails
        (n, size), private, shared = conditional.shape, len(plan.private), len(plan.shared)
        self._blocks = []
        for width, span, mine, places in plan.blocks:
            blocks = values.new_zeros(n, (span.stop - span.start) * width)
            blocks[:, places] = values[:, mine]
            self._blocks.append(torch.linalg.lu_factor_ex(blocks.view(n, -1, width, width))[:2])
        right, lower = values.new_zeros(n, private, shared), values.new_zeros(n, shared, size)
        for matrix, mine, (first_row, first_column) in (
            (right, plan.to_shared, (0, private)),
            (lower, plan.of_shared, (private, 0)),
        ):
            row, column = plan.place[plan.rows[mine]], plan.place[plan.columns[mine]]
            matrix[:, row - first_row, column - first_column] = values[:, mine]
        lower = torch.cat([lower, tails.slopes[..., torch.cat([plan.private, plan.shared])]], 1)
        self._lower, self._response = lower[..., :private], self._solve_private(right)
        self._conditional = conditional[:, plan.shared]
        self._shares = tails.weight / tails.weight.sum(0)
        self._has_tail, self._tail = (plan.tail >= 0).nonzero()[:, 0], plan.tail[plan.tail >= 0]
        self._pull = tails.leverage[:, plan.shared[self._has_tail]] * tails.weight[:, self._tail]
        var = -torch.eye(lower.shape[1], device="cpu").to(values)[:, shared:].expand(n, -1, -1)
        reduced = torch.baddbmm(lower[..., private:], self._lower, self._response, alpha=-1)
        places = torch.arange(var.shape[2], device=values.device) + len(plan.unknowns)
        self._numbers = torch.cat([plan.numbers, places.expand(n, -1)], 1)
        self._size = len(plan.unknowns) + len(places)
        self._factor(self._weighted(torch.cat([reduced, var], 2)))

    def _solve_private(self, right: Tensor) -> Tensor:
        """`[n, private, columns]`."""
        parts = [
            torch.linalg.lu_solve(*factors, right[:, span].unflatten(1, (-1, width))).flatten(1, 2)
            for factors, (width, span, _, _) in zip(self._blocks, self._plan.blocks, strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat([right[:, :0], *parts], 1)

    def _weighted(self, rows: Tensor) -> Tensor:
        """Each row's part of the equations of the shared unknowns and of the VaRs, from its
        gradients and its costs less the VaR: `[n, shared + agents, columns]`.
        """
        gradients, costs = rows.tensor_split([len(self._plan.shared)], 1)
        by_weights = self._pull[..., None] * costs[:, self._tail]
        gradients = (self._conditional[..., None] * gradients).index_add(
            1, self._has_tail, by_weights
        )
        return torch.cat([gradients, self._shares[..., None] * costs], 1)

    def _factor(self, parts: Tensor) -> None:
        from scipy.sparse.linalg import splu

        self._factors: Any = None
        if not self._size:
            return
        row, column = (parts != 0).any(0).nonzero().unbind(1)
        places = tuple(self._numbers[:, k].flatten().cpu().numpy() for k in (row, column))
        values = parts[:, row, column].flatten().cpu().numpy()
        try:
            self._factors = splu(sparse.csc_array((values, places), (self._size, self._size)))
        except RuntimeError:  # it is singular, and the step will be refused
            self._factors = None

    @property
    def is_past_a_fold(self) -> bool:
        """Whether the Schur complement's determinant has another sign than in a monotone game.

        Newton's step then leads back along the central path.
        """
        from scipy.sparse.csgraph import connected_components

        if self._factors is None:
            return bool(self._size)
        factors, size = self._factors, self._size
        permutation = sparse.coo_array((np.ones(size), (factors.perm_r, factors.perm_c)))
        swaps = size - connected_components(permutation, directed=False, return_labels=False)
        # Each VaR has -1 on the diagonal.
        return bool((swaps + (factors.U.diagonal() < 0).sum() + self._shares.shape[1]) % 2)

    def _solve(self, b: Tensor, offsets: Tensor) -> Tensor:
        plan = self._plan
        private = self._solve_private(b[:, plan.private, None])
        rest = torch.cat([b[:, plan.shared], -offsets], 1)[..., None] - self._lower @ private
        right = b.new_zeros(self._size).index_add(
            0, self._numbers.flatten(), self._weighted(rest).flatten()
        )
        solved = (
            right * torch.nan if self._factors is None else _SparseSolve.apply(self._factors, right)
        )
        shared = solved[plan.numbers]
        private = (private - self._response @ shared[..., None])[..., 0]
        return torch.cat([private, shared], 1)[:, plan.place]

    def cost_changes(self, dx: Tensor) -> Tensor:
        """`[n, agents]`."""
        return (self._tails.slopes @ dx[..., None])[..., 0]

    def solve(self, b: Tensor, offsets: Tensor, accuracy: float | None) -> Tensor:
        """dx by entry, `[n, D]`. A residual above `accuracy` gets iterative refinement."""
        plan, dx = self._plan, self._solve(b, offsets)
        if accuracy is None:
            return dx
        residual = b.index_add(1, plan.rows, self._values * dx[:, plan.columns], alpha=-1)
        changes = self.cost_changes(dx) + offsets
        changes = changes - (self._shares * changes).sum(0)
        rest = self._weighted(torch.cat([residual[:, plan.shared], -changes], 1)[..., None])
        shared = b.new_zeros(self._size).index_add(0, self._numbers.flatten(), rest.flatten())
        residual = residual.index_copy(1, plan.shared, shared[plan.numbers])
        if float(residual.detach().abs().max()) < accuracy:
            return dx
        return dx + self._solve(residual, torch.zeros_like(offsets))
