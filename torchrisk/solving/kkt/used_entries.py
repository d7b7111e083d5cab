"""The Schur complement of long actions with sparse rows, restricted to the entries that can move.

An entry on its bound has a barrier term so steep that it hardly answers the other agents. Of the
entries in use, one that is alone in an equality is fixed by it. On roads, that leaves the links on
which an origin's routes part and meet again, which are what Algorithm B works on: some 4 % of all.

The entries are chosen again in each Newton step. One joins them as its reduced cost nears zero, as
in column generation. The restricted complement only preconditions the Krylov steps on the whole
one, so a poor choice costs time and never accuracy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.domains.sparse_rows import with_rows
from torchrisk.engine import Coupling
from torchrisk.solving.kkt.blocks import Block
from torchrisk.solving.kkt.cholesky import superlu
from torchrisk.solving.kkt.krylov import Krylov

#: An entry is in use if the curvature that holds it, in its units, is below this. Near the answer,
#: that curvature is about mu for an entry in use, and 1 / mu for one on its bound.
_MOST_CURVATURE = 10.0
#: With larger shares of the entries in use, or able to move, the restriction saves no time.
_MOST_USED, _MOST_MOVABLE = 0.35, 0.2
_NEGLIGIBLE = 1e-4  # a dense row's derivative in a coupling, as a share of its largest one
_TOL = 1e-3  # of the restricted solves; the two complements are seldom nearer each other than that


def movable_entries(rows: Any, curvatures: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Their places among the columns of `rows`, a CSC matrix; None if they are many, or none.

    The entries' `curvatures` and the rows' `weights` are in their units. A row's weight is the
    curvature that holds its slack.
    """
    is_movable = curvatures < _MOST_CURVATURE
    used = np.flatnonzero(is_movable)
    if len(used) > _MOST_USED * len(curvatures):
        return None
    part = rows[:, used]
    row, entry = part.indices.astype(np.intp), np.repeat(used, np.diff(part.indptr))
    is_tight = weights[row] > _MOST_CURVATURE
    row, entry = row[is_tight], entry[is_tight]
    while len(alone := entry[(np.bincount(row) == 1)[row]]):
        is_movable[alone] = False
        left = is_movable[entry]
        row, entry = row[left], entry[left]
    movable = np.flatnonzero(is_movable)
    return movable if 0 < len(movable) <= _MOST_MOVABLE * len(curvatures) else None


class Restricted(NamedTuple):
    """The equations of one leaf in some of its entries. Its sparse rows come before its dense ones.

    The matrices are SciPy's, and have all agents of the leaf on their diagonal.
    """

    block: Block
    entries: np.ndarray  # their places in `block.columns.flatten()`
    inverse: np.ndarray  # of their curvatures
    left: Any  # [rows, entries]
    right: Any
    corner: np.ndarray  # [rows], the inverses of their weights
    #: `[agents, dense rows, r]`: the derivatives of the last rows in what the agents read.
    cross: Tensor | None
    ridge: float


def dense_columns(matrices: Tensor, entries: np.ndarray) -> Any:
    """These columns of the matrix that has `[agents, m, d]` on its diagonal."""
    agents, count, size = matrices.shape
    agent, entry = np.divmod(entries, size)
    places = agent[:, None] * count + np.arange(count)
    return with_rows(matrices.numpy()[agent, :, entry], places, agents * count).T


def _forces(leaf: Restricted, width: int) -> Any:
    """`[entries, width]`: the derivative of the entries' gradients in ds, which is diagonal."""
    if (cross := leaf.block.cross) is None:
        return sparse.csr_array((len(leaf.entries), width))
    agent, entry = np.divmod(leaf.entries, cross.shape[1])
    places = leaf.block.places_read(cross.shape[1])[agent, entry]
    return with_rows(cross.numpy()[agent, entry][:, None], places, width)


def _offsets(leaf: Restricted, units: Tensor) -> Any:
    """`[rows, couplings]`: the derivative of the rows in the couplings, which have these units."""
    shape = len(leaf.corner), len(units)
    if leaf.cross is None:
        return sparse.csr_array(shape)
    agents, count, width = leaf.cross.shape
    places = leaf.block.places_read(width)
    sizes = leaf.cross.abs().mul_(torch.from_numpy(units.numpy()[places])[:, None])
    agent, row, k = (sizes > _NEGLIGIBLE * sizes.amax(2, True)).numpy().nonzero()
    rows = shape[0] - agents * count + agent * count + row
    return sparse.csr_array((leaf.cross.numpy()[agent, row, k], (rows, places[agent, k])), shape)


class RestrictedComplement:
    """`corner + F D (B + L' M⁻¹ (X - R D B))`, with `M = R D L' + 1/W`, summed over the `leaves`.

    D is the inverse curvature. B and X are the derivatives of the entries' gradients and of the
    rows in the couplings, and F that of the couplings' equations in the entries. `shared` are the
    rows that all agents share. `units` and `sizes` scale the unknowns and the equations.
    """

    def __init__(
        self,
        leaves: Sequence[Restricted],
        coupling: Coupling,
        shared: Tensor,
        corner: Tensor,
        units: Tensor,
        sizes: Tensor,
    ) -> None:
        self._units, self._sizes, width = units, sizes, len(corner) - len(shared)
        self._direct, self._through_rows = sparse.diags_array(corner.double().numpy()).tocsr(), []
        for leaf in leaves:
            columns = leaf.block.columns.flatten()[leaf.entries]
            of_shared = sparse.csr_array(shared[:, columns].double().numpy())
            equations = sparse.vstack([coupling.of_entries(columns)[:width], of_shared], "csr")
            forces = sparse.hstack([_forces(leaf, width), of_shared.T], "csr")
            inverse = sparse.diags_array(leaf.inverse)
            rows = np.flatnonzero((abs(leaf.left) + abs(leaf.right)).sum(1))
            left, right = (sparse.csr_array(matrix)[rows] for matrix in (leaf.left, leaf.right))
            responses, free = inverse @ left.T, inverse @ forces
            solve = superlu(right @ responses, leaf.corner[rows], leaf.ridge)
            offsets = _offsets(leaf, units)[rows] - right @ free
            self._direct = self._direct + equations @ free
            self._through_rows.append((equations @ responses, solve, offsets))
        self._krylov = Krylov(corner)

    def _product(self, v: Tensor) -> Tensor:
        couplings = (v * self._units).double().numpy()
        image = self._direct @ couplings
        for responses, solve, offsets in self._through_rows:
            image += responses @ solve(offsets @ couplings)
        return torch.from_numpy(image).to(v) / self._sizes

    def solve(self, right: Tensor) -> Tensor | None:
        """To a few digits; None if its factors are singular."""
        found = self._krylov.solve(self._product, right, _TOL * float(right.norm()))
        return found if 0 < float(found.norm()) < torch.inf else None
