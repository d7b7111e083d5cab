"""The Schur complement of a game on a graph, as a sparse matrix that is factored.

Krylov steps pass a change on by one link each. They are quick on a random graph, whose factors
would fill up. On a chain, a ring or a grid it is the other way round.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.domains.sparse_rows import with_rows
from torchrisk.engine import Coupling
from torchrisk.solving.kkt.leaves import DenseLeaf

_PATIENCE = 25  # Krylov steps that take about as long as the factorisation
_MOST_READ = 64  # numbers that an agent may read, on average, for the matrix to count as sparse
#: The mean distance of a row's first entry from the diagonal, over the root of the matrix's size.
#: It is about 1 on a grid in the plane, and far more on a random graph.
_WIDEST_BAND = 4.0


class SparseComplement:
    """A preconditioner that offers nothing until the Krylov steps have proved slow.

    It covers ds, whose usual sizes are `units`, and leaves the shared multipliers as they are.
    """

    def __init__(self, leaves: Sequence[DenseLeaf], coupling: Coupling, units: Tensor) -> None:
        self._leaves, self._coupling, self._units = leaves, coupling, units
        self._calls = 0

    def _matrix(self) -> Any:
        """`I - S dx/ds`, in the units."""
        width = len(self._units)
        matrix = sparse.eye_array(width, format="csr")
        for leaf in self._leaves:
            values = leaf.response_to_reads().double().numpy()
            places = np.broadcast_to(leaf.block.places_read(values.shape[2])[:, None], values.shape)
            responses = with_rows(values.reshape(-1, values.shape[2]), places, width)
            matrix += self._coupling.of_entries(leaf.block.columns.flatten()) @ responses
        units = self._units.double().numpy()
        return sparse.csr_array(matrix * units / units[:, None])

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        if not (self._leaves and self._units.is_cpu):
            return None
        agents = sum(len(leaf.block.columns) for leaf in self._leaves)
        read = sum(len(leaf.block.columns) * leaf.width_read for leaf in self._leaves)
        if read > _MOST_READ * agents or not _has_narrow_band(matrix := self._matrix()):
            return None
        try:
            return splu(sparse.csc_array(matrix))
        except RuntimeError:  # singular
            return None

    def solve(self, right: Tensor, transposed: bool = False) -> Tensor | None:
        self._calls += 1
        if self._calls <= _PATIENCE or self._factors is None:
            return None
        width = len(self._units)
        ds = self._factors.solve(right[:width].double().numpy(), "T" if transposed else "N")
        return torch.cat([torch.from_numpy(ds).to(right), right[width:]])


def _has_narrow_band(matrix: Any) -> bool:
    """In the order of Cuthill and McKee, which bounds the fill. A hub, such as a sum over all
    agents, is left out: it is eliminated last, and fills one row and one column."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links, root = sparse.csr_array(abs(matrix) + abs(matrix.T)), matrix.shape[0] ** 0.5
    others = np.flatnonzero(np.diff(links.indptr) <= root)
    if len(others) < matrix.shape[0] - root:
        return False
    links = links[others][:, others] + sparse.eye_array(len(others))
    places = reverse_cuthill_mckee(links, symmetric_mode=True).argsort()
    firsts = np.minimum.reduceat(places[links.indices], links.indptr[:-1])
    return bool((places - firsts).mean() <= _WIDEST_BAND * root)
