"""The general sparse factorisation, in one order that is chosen once.

A symmetric matrix goes to QDLDL. Of any other, or for pivoting, the leaves of the elimination tree
are taken out. What is left goes to QDLDL too if it is symmetric with a negative diagonal, and
otherwise to SuperLU.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from torchrisk.solving.form.derivatives import with_values
from torchrisk.solving.kkt.graph import Adjacency
from torchrisk.solving.kkt.leaves import POOR_PIVOT, Leaves, find_leaves
from torchrisk.solving.kkt.symmetric import SymmetricLDL
from torchrisk.solving.kkt.system import Array, Factors, Pattern, Values, between

#: SuperLU's panels and relaxed supernodes have so many columns. Its defaults suit fuller factors
#: than those of a KKT matrix.
_PANEL = 1


def _superlu(matrix: Any, order: str, threshold: float) -> Any:
    return splu(matrix, order, threshold, _PANEL, _PANEL, {"SymmetricMode": True})


def fill_reducing_order(graph: Adjacency) -> Array:
    """Each unknown's place under minimum degree.

    Dense rows go last, since minimum degree would take quadratic time over them.
    """
    is_dense, place = graph.is_dense, np.empty(graph.size, np.int64)
    place[is_dense] = np.count_nonzero(~is_dense) + graph.degrees[is_dense].argsort().argsort()
    if not is_dense.all():
        links = graph.among(~is_dense)
        counts = np.diff(links.indptr)
        is_diagonal = links.indices == np.arange(len(counts)).repeat(counts)
        dominant = np.where(is_diagonal, counts.max() + 1.0, 1.0), links.indices, links.indptr
        # SciPy offers this order only through a factorisation.
        place[~is_dense] = _superlu(sparse.csc_array(dominant), "MMD_AT_PLUS_A", 0).perm_c
    return place


class SparseDirect:
    name, uses_threshold, is_iterative = "sparse factors", True, False
    least_proximal = 0.0

    def __init__(self, pattern: Pattern, graph: Adjacency | None = None) -> None:
        self._pattern = flat = pattern.flat()
        self._graph = graph if graph and flat is pattern else Adjacency(flat)
        self.nonzeros = self._graph.links.nnz
        self._ldl = SymmetricLDL(flat.rows, flat.columns, flat.size)

    @cached_property
    def _general(self) -> "_Ordered":
        return _Ordered(self._pattern, self._graph)

    def factor(self, values: Values, threshold: float = 0.0) -> Factors | None:
        may_use_ldl = self._graph.is_symmetric and not threshold
        if may_use_ldl and (found := self._ldl.factor(values.flat())):
            return found
        return self._general.factor(values, threshold)


class _Ordered:
    """Any matrix, free of units and in the order of minimum degree."""

    def __init__(self, flat: Pattern, graph: Adjacency) -> None:
        size, self._place = flat.size, fill_reducing_order(graph)
        self._order = self._place.argsort()
        keys = self._place[flat.columns] * size + self._place[flat.rows]
        keys, self._places = np.unique(keys, return_inverse=True)
        self._columns, self._rows = np.divmod(keys, size)
        self._ordered = _InOrder(self._rows, self._columns, size)
        self._diagonal = np.flatnonzero(self._rows == self._columns)

    def factor(self, values: Values, threshold: float) -> Factors | None:
        data = np.bincount(self._places, values.flat(), len(self._rows))
        rows, columns = values.balanced(data[self._diagonal], self._order)
        data *= rows[self._rows]
        data *= columns[self._columns]
        factors = self._ordered.factor(data, threshold)
        return factors and _Permuted(factors, self._order, self._place, (rows, columns))


class _InOrder:
    """A matrix whose unknowns are in their order of elimination, from its entries by columns."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        indptr = np.searchsorted(columns, np.arange(size + 1))
        parts = np.empty(len(rows)), rows.astype(np.int32), indptr.astype(np.int32)
        self._matrix = sparse.csc_array(parts, (size, size))
        self._has_sought_leaves = False
        self._leaves: Leaves | None = None
        self._diagonal = np.flatnonzero(rows == columns)
        self._ldl = SymmetricLDL(rows, columns, size)

    def _seek_leaves(self, data: Array) -> None:
        self._has_sought_leaves, rows = True, self._matrix.indices.astype(np.int64)
        columns = np.arange(self._matrix.shape[0]).repeat(np.diff(self._matrix.indptr))
        if (is_leaf := find_leaves(rows, columns, data)) is not None:
            self._leaves = leaves = Leaves(rows, columns, is_leaf)
            self._rest = _InOrder(leaves.rows, leaves.columns, len(leaves.rest))

    def factor(self, data: Array, threshold: float) -> Factors | None:
        # Where only multipliers are left, as those of a network's nodes, no pivoting is needed.
        # Dependent rows leave a pivot that is all rounding, which only a careful solve minds.
        found = self._ldl.factor(data) if (data[self._diagonal] < 0).all() else None
        if found is not None and (found.is_negative_definite or threshold < POOR_PIVOT):
            return found
        if not self._has_sought_leaves:
            self._seek_leaves(data)
        if self._leaves is not None and self._leaves.are_pivots(data, threshold):
            return self._leaves.factor(data, lambda rest: self._rest.factor(rest, threshold))
        try:
            return _SuperLU(_superlu(with_values(self._matrix, data), "NATURAL", threshold))
        except RuntimeError:  # a pivot is exactly zero
            return None


class _Permuted:
    def __init__(self, factors: Factors, order: Array, place: Array, scales: tuple) -> None:
        self._factors, self._order, self._place, self._scales = factors, order, place, scales
        self.sign = factors.sign

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        before, after = self._scales[::-1] if transposed else self._scales
        return (self._factors.solve(b[self._order] * before, transposed) * after)[self._place]

    def between(self, left: Any, right: Any) -> Callable[[Array], Array]:
        before, after = map(sparse.diags_array, self._scales)
        left, right = left.tocsc()[:, self._order] @ after, before @ right.tocsr()[self._order]
        return between(left, self._factors, right)


class _SuperLU:
    def __init__(self, lu: Any) -> None:
        self._lu = lu

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        return self._lu.solve(b, "T" if transposed else "N")

    def sign(self) -> float:
        lu, swaps = self._lu, 0
        if not np.array_equal(lu.perm_r, lu.perm_c):
            permutation = sparse.coo_array((np.ones(lu.shape[0]), (lu.perm_r, lu.perm_c)))
            swaps = lu.shape[0] - connected_components(permutation, False, return_labels=False)
        return (-1.0) ** (swaps + int((lu.U.diagonal() < 0).sum()))
