"""The KKT system of a large game: the agents' blocks, and a Schur complement over their couplings.

Given the couplings, the agents are independent, so the work is linear in their number.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from torchrisk.engine import Coupling, pull_backs
from torchrisk.solving.kkt.blocks import Block, Vector, split_by_rows
from torchrisk.solving.kkt.factors import LU, Transposable
from torchrisk.solving.kkt.krylov import Krylov, Preconditioner
from torchrisk.solving.kkt.leaves import DenseLeaf, Leaf
from torchrisk.solving.kkt.sparse_complement import SparseComplement
from torchrisk.solving.kkt.sparse_leaf import SparseLeaf
from torchrisk.solving.kkt.used_entries import RestrictedComplement
from torchrisk.tensors import as_index, assemble

#: For each leaf, a right side or a solution.
Sides = Sequence[tuple[Tensor, Tensor]]


class SchurComplement:
    """The couplings are ds, and then the multipliers of the `shared` rows.

    `sums` are the usual sizes of ds, and are empty if no agent's equations depend on it. If
    `is_formed`, the complement is formed and factored. Otherwise Krylov steps solve it.
    """

    def __init__(
        self,
        leaves: Sequence[Leaf],
        shared: Sequence[Block],
        coupling: Coupling,
        units: Tensor,
        sums: Tensor,
        curvature_unit: Tensor,
        is_formed: bool,
    ) -> None:
        self._leaves, self._shared, self._like, self._coupling = leaves, shared, units, coupling
        self._columns = [
            as_index(leaf.block.columns.flatten().cpu().numpy(), units.device) for leaf in leaves
        ]
        self._width = width = len(sums)
        self._curvature_unit = curvature_unit
        rows = [part.centred() for block in shared for part in block.rows]
        self._rows = torch.cat([units.new_zeros(0, len(units)), *(part.left[0] for part in rows)])
        self._corner = torch.cat([units.new_ones(width), *(1 / part.weight[0] for part in rows)])
        #: The usual sizes of the couplings, and of their equations.
        self._units, self._sizes = (
            torch.cat([sums, *(getattr(part, name).expand_as(part.weight)[0] for part in rows)])
            for name in ("dual_size", "size")
        )
        # The large diagonal of a slack limit would otherwise make up most of a right side's norm.
        self._is_slack = self._corner * self._units > self._sizes
        self._sizes = self._sizes.maximum(self._corner * self._units)
        self.size = len(self._corner)
        self.is_iterative = bool(self.size) and not is_formed
        self._zeros: Sides = []
        self._solver: LU | Krylov | None = None
        if self.size:
            self._solver = LU(self._matrix(), self._units) if is_formed else Krylov(self._corner)

    def _matrix(self) -> Tensor:
        width, matrix = self._width, self._corner.diag()
        for leaf in self._leaves:
            rows = self._rows[:, leaf.block.columns].transpose(0, 1) if len(self._rows) else None
            if leaf.block.reads_rivals:
                matrix[:, :width] += leaf.response_to_sum(rows)
            if rows is not None:
                response = leaf.response(rows.mT)
                matrix[width:, width:] += torch.einsum("amd,adk->mk", rows, response)
                matrix[:width, width:] += response.sum(0)[:width]
        return matrix

    def _solve_leaves(self, couplings: Tensor | None, sides: Sides) -> tuple[Tensor, list[Tensor]]:
        """The agents' dx and dy, given the couplings; None stands for zeros."""
        ds = force = None
        if couplings is not None:
            ds = couplings[: self._width] if self._width else None
            force = couplings[self._width :] @ self._rows if len(self._rows) else None
        moves, duals = [], []
        for leaf, (b, rest) in zip(self._leaves, sides, strict=True):
            columns, read = leaf.block.columns, leaf.block.read(ds)
            dx, dy = leaf.solve(b if force is None else b - force.take(columns), rest, read)
            moves.append(dx.flatten())
            duals.append(dy)
        return assemble(moves, self._columns, len(self._like)), duals

    def _couple(self, dx: Tensor) -> Tensor:
        """ds and the shared rows' values, for this dx."""
        total = self._coupling(dx) if self._width else dx[:0]
        return torch.cat([total, self._rows @ dx]) if len(self._rows) else total

    def _scaled(self, v: Tensor) -> Tensor:
        """The complement times a vector, with the unknowns and the equations in their units."""
        couplings = v * self._units
        dx = self._solve_leaves(couplings, self._zeros)[0]
        return (self._corner * couplings - self._couple(dx)) / self._sizes

    @cached_property
    def _of_graph(self) -> SparseComplement:
        """A preconditioner for agents with short actions."""
        leaves = [leaf for leaf in self._leaves if isinstance(leaf, DenseLeaf) and leaf.width_read]
        return SparseComplement(leaves, self._coupling, self._units[: self._width])

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        """That of the used entries of long actions, or else that of a graph."""
        restricted = [
            leaf.restricted(self._curvature_unit.take(leaf.block.columns))
            for leaf in self._leaves
            if isinstance(leaf, SparseLeaf)
        ]
        if leaves := [leaf for leaf in restricted if leaf is not None]:
            given = self._coupling, self._rows, self._corner, self._units, self._sizes
            return RestrictedComplement(leaves, *given).solve
        return self._of_graph.solve

    @cached_property
    def _transposed(self) -> Callable[[Tensor, float], Tensor]:
        with torch.enable_grad():
            v = torch.zeros_like(self._corner, requires_grad=True)
            image = self._scaled(v)
        return partial(
            Krylov(self._corner).solve,
            lambda seed: pull_backs([image], [seed], [v])[0],
            preconditioner=partial(self._of_graph.solve, transposed=True),
        )

    def _solve_complement(self, right: Tensor, tol: float) -> Tensor:
        if isinstance(self._solver, LU):
            return self._solver.solve(right[:, None])[:, 0]
        assert self._solver is not None
        forward = partial(self._solver.solve, self._scaled, preconditioner=self._preconditioner)
        solvers = (
            lambda v: forward(v, tol * float(v.norm())),
            lambda v: self._transposed(v, tol * float(v.norm())),
        )
        return self._units * Transposable.apply(*solvers, right / self._sizes)

    def solve(self, side: Vector, tol: float) -> Vector:
        """`tol` is the relative residual that Krylov steps may leave."""
        b, offsets = side
        pairs = list(zip(self._leaves, offsets, strict=False))
        sides = [leaf.right_side(b.take(leaf.block.columns), mine) for leaf, mine in pairs]
        (dx, kept), couplings = self._solve_leaves(None, sides), self._corner
        if self._solver is not None:
            self._zeros = self._zeros or [tuple(map(torch.zeros_like, side)) for side in sides]  # type: ignore[misc]
            shared = [offset[0] for mine in offsets[len(pairs) :] for offset in mine]
            given = torch.cat([b.new_zeros(self._width), *shared])
            couplings = self._solve_complement(self._couple(dx) + given, tol)
            dx, kept = self._solve_leaves(couplings, sides)
            if bool(self._is_slack.any()):  # their tiny multipliers get all digits from dx
                exact = (self._couple(dx) + given) / self._corner
                couplings = torch.where(self._is_slack, exact, couplings)
        ds = couplings[: self._width] if self._width else None
        duals = [
            leaf.all_duals(dx.take(leaf.block.columns), dy, leaf.block.read(ds), mine)
            for (leaf, mine), dy in zip(pairs, kept, strict=True)
        ]
        rows = [part for block in self._shared for part in block.rows]
        multipliers = iter(split_by_rows(couplings[None, self._width :], rows))
        duals += [[next(multipliers) for _ in block.rows] for block in self._shared]
        return Vector(dx, duals)
