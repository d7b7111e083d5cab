"""The KKT system of one Newton step.

Agent i has the unknowns dx_i, and dy_i for the duals of its limits and of its CVaR. Slacks and the
duals of bounds are eliminated already. Agents meet only through two couplings: ds, the change of
what they read of each other, and dp, that of the multipliers of the limits that they share.

           dx_1   dy_1    dx_2   dy_2      ds     dp
        [  H_1    L_1'                   | C_1    A_1'  ]       [  b_1 ]   stationarity
        [  R_1  -1/W_1                   | D_1          ]       [ -o_1 ]   own limits, CVaR
        [                 H_2    L_2'    | C_2    A_2'  ]   =   [  b_2 ]
        [                 R_2  -1/W_2    | D_2          ]       [ -o_2 ]
        [ -------------------------------+------------- ]
        [  S_1            S_2            | -I           ]       [   0  ]   ds = S dx
        [  A_1            A_2            |       -1/W_p ]       [ -o_p ]   shared limits

H is the Hessian of the agent's Lagrangian, plus a diagonal from its bounds and the regularization.
W are the cones' scaling matrices, and o their offsets. S is the `Coupling`: it adds up the actions,
weighs a graph's neighbours, or picks the entries that are read by name. A game need have no
potential, so the matrix is not symmetric.

It is factored as a tree. Each leaf is a batch of blocks of one shape (`leaves.py`,
`wide_leaf.py`, `sparse_leaf.py`), and the root is the Schur complement over the couplings
(`schur.py`). A small game is one leaf (`whole.py`).
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchrisk.engine import Coupling, pull_backs
from torchrisk.solving.kkt.blocks import Block, ByRows, Vector, product
from torchrisk.solving.kkt.leaves import DenseLeaf, Leaf
from torchrisk.solving.kkt.schur import SchurComplement
from torchrisk.solving.kkt.sparse_leaf import SparseLeaf, as_sparse
from torchrisk.solving.kkt.whole import NormalMap, WholeMatrix
from torchrisk.solving.kkt.wide_leaf import WideLeaf
from torchrisk.solving.settings import KKT
from torchrisk.tensors import times

_REFINEMENTS, _GAIN = 3, 10.0  # at most so many rounds, while each cuts the residual by this factor


class KKTSystem:
    """Offsets and duals come as a tensor for each of the rows of `[*agents, *shared]`.

    `agents` are the agents' blocks, and `shared` those whose rows span all entries. `units` and
    `gradient_units` are the usual sizes of each entry and of its gradient. The larger the
    iterate's KKT `error`, the fewer digits a large system's solution gets (an inexact Newton
    method).
    """

    def __init__(
        self,
        agents: Sequence[Block],
        shared: Sequence[Block],
        diagonal: Tensor,
        units: Tensor,
        gradient_units: Tensor,
        coupling: Coupling,
        error: float,
        normal_map: NormalMap | None = None,
    ) -> None:
        self._agents, self._shared, self._blocks = agents, shared, [*agents, *shared]
        self._diagonal, self._units, self._gradient_units = diagonal, units, gradient_units
        self._coupling, self._normal_map, self._error = coupling, normal_map, error
        self._root = self._factor()

    def _factor(self) -> WholeMatrix | SchurComplement:
        """The one place where the structure chooses how the system is solved."""
        size = len(self._diagonal)
        reads = any(block.reads_rivals for block in self._agents)
        kept = sum(rows.weight.numel() for block in self._blocks for rows in block.augmented)
        shared_rows = sum(rows.weight.numel() for block in self._shared for rows in block.rows)
        reads_each = reads and not self._coupling.is_sum
        if (
            size + kept <= (KKT.largest_complement if reads_each else KKT.small)
            or shared_rows > size
            or not all(block.is_diagonal for block in self._shared)
            or self._normal_map is not None
        ):
            blocks = [block.with_dense_rows() for block in self._blocks]
            return WholeMatrix(
                blocks, self._diagonal, self._units, self._coupling, self._normal_map
            )
        diagonal = self._diagonal + sum(block.hessian[0] for block in self._shared)
        tol = min(KKT.roughest_factors, self._error**0.5)
        leaves = [
            _leaf(block, diagonal.take(block.columns), self._units.take(block.columns), tol)
            for block in self._agents
        ]
        width = self._coupling.width if reads else 0
        is_formed = width + shared_rows <= KKT.largest_complement and not (
            reads_each or any(isinstance(leaf, SparseLeaf) for leaf in leaves)
        )
        sums = self._coupling.units(self._units)[:width]
        units = self._units, sums, self._gradient_units / self._units
        return SchurComplement(leaves, self._shared, self._coupling, *units, is_formed)

    @property
    def has_complement(self) -> bool:
        return not isinstance(self._root, WholeMatrix) and self._root.size > 0

    @property
    def factor_size(self) -> int:
        """The entries in one factored matrix, which tell how dear that is beside a solve."""
        return (
            len(self._diagonal)
            if isinstance(self._root, WholeMatrix)
            else self._agents[0].columns.shape[1]
        )

    def actions_change(self, dz: Tensor) -> Tensor:
        """dx, which differs from the unknown only under a normal map."""
        return dz if self._normal_map is None else self._normal_map.jacobian @ dz

    def matvec(self, unknowns: Vector) -> Vector:
        """The right side for which these are the solution.

        It takes ds from dx, and not from the solver: a kink's large weight magnifies its error.
        """
        dz, duals = unknowns
        dx = self.actions_change(dz)
        ds = self._coupling(dx)
        b, offsets = self._diagonal * dx, []
        if self._normal_map is not None:
            b = b + self._normal_map.normal @ dz
        for block, mine in zip(self._blocks, duals, strict=True):
            own, pairs = dx.take(block.columns), list(zip(block.rows, mine, strict=True))
            force, read = product(block.hessian, own), block.read(ds)
            force = (
                force if block.cross is None or read is None else force + product(block.cross, read)
            )
            force = sum((times(rows.left.mT, dy) for rows, dy in pairs), force)
            b.index_add_(0, block.columns.flatten(), force.flatten())
            offsets.append([dy / rows.weight - rows.change(own, read) for rows, dy in pairs])
        return Vector(b, offsets)

    def solve(
        self, b: Tensor, offsets: ByRows, accuracy: float | None = None
    ) -> tuple[Tensor, ByRows]:
        """dz and dy. A residual above `accuracy`, in its units, gets iterative refinement."""
        tol = KKT.rough_krylov_tol if self._error > KKT.rough_error else KKT.krylov_tol
        unknowns = self._root.solve(Vector(b, offsets), tol)
        if accuracy is not None:
            unknowns = self._refined(unknowns, b, offsets, accuracy)
        return unknowns.entries, unknowns.rows

    def _refined(self, unknowns: Vector, b: Tensor, offsets: ByRows, accuracy: float) -> Vector:
        """Factors do all that they can in one round. Krylov steps add a few digits in each."""
        size = self._size(residual := self._residual(unknowns, b, offsets))
        for _ in range(_REFINEMENTS):
            if size < accuracy:
                break
            refined = unknowns.plus(self._root.solve(residual, KKT.krylov_tol**0.3))
            if not self._root.is_iterative:
                return refined
            before, size = size, self._size(residual := self._residual(refined, b, offsets))
            unknowns = unknowns if size > before else refined
            if not size < before / _GAIN:
                break
        return unknowns

    def _residual(self, unknowns: Vector, b: Tensor, offsets: ByRows) -> Vector:
        reached = self.matvec(unknowns)
        rows = [
            [part.centre(wanted - got) for part, wanted, got in zip(block.rows, *mine, strict=True)]
            for block, *mine in zip(self._blocks, offsets, reached.rows, strict=True)
        ]
        return Vector(b - reached.entries, rows)

    def _size(self, residual: Vector) -> float:
        parts = [residual.entries / self._gradient_units]
        for block, mine in zip(self._blocks, residual.rows, strict=True):
            parts += [
                v / rows.size for rows, v in zip(block.rows, mine, strict=True) if rows.augmented
            ]
        return float(
            torch.stack([part.detach().abs().max() for part in parts if part.numel()]).max()
        )

    def solve_transposed(self, dx_seed: Tensor, dual_seeds: ByRows) -> tuple[Tensor, ByRows]:
        """The gradient in b and in the offsets of `dx_seed · dx + dual_seeds · dy`.

        `solve` is linear, so autograd's backward pass through it is its transpose.
        """
        with torch.enable_grad():
            b = torch.zeros_like(dx_seed, requires_grad=True)
            offsets = [
                [torch.zeros_like(v, requires_grad=True) for v in mine] for mine in dual_seeds
            ]
            dz, duals = self.solve(b, offsets, accuracy=0.0)
            outputs = [self.actions_change(dz), *_flat(duals)]
        pulled = iter(pull_backs(outputs, [dx_seed, *_flat(dual_seeds)], [b, *_flat(offsets)]))
        return next(pulled), [[next(pulled) for _ in mine] for mine in offsets]


def _flat(values: ByRows) -> list[Tensor]:
    return [v for mine in values for v in mine]


def _leaf(block: Block, diagonal: Tensor, units: Tensor, tol: float) -> Leaf:
    count = sum(rows.weight.shape[1] for rows in block.rows)
    size = block.columns.shape[1]
    if block.is_diagonal and block.hessian.is_cpu:
        rows = list(map(as_sparse, block.rows))
        in_border = sum(part.weight.shape[1] for part in rows if isinstance(part.left, Tensor))
        if in_border < min(count, size):
            return SparseLeaf(replace(block, rows=rows), diagonal, units)
    if block.is_diagonal and count < size >= KKT.wide:
        return WideLeaf(block.with_dense_rows(), diagonal, units, tol)
    return DenseLeaf(block.with_dense_rows(), diagonal, units)
