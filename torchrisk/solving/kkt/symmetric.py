"""LDL' factors by QDLDL, for a matrix that is symmetric once its rows are scaled.

That is so for one agent, and for a game with a potential, such as a market of neutral price takers.
The scales d solve `d_i A_ij = d_j A_ji`. They are taken along a spanning tree of the matrix's
graph, and then checked on every entry. QDLDL keeps its ordering and its symbolic factors, and so
takes a fraction of SuperLU's time.

An inactive constraint leaves a row with only its diagonal, and a total that has no effect leaves
such a column. Their unknowns are found before and after the others.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from torchrisk.solving.form.derivatives import with_values
from torchrisk.solving.kkt.system import Array
from torchrisk.solving.reading.affine import int32_if_long, pointers

#: Two mirrored entries may differ by this share of their size, which iterative refinement makes
#: up for.
_ASYMMETRY = 1e-9
#: Where their terms cancel, they may differ by this share of `sqrt(|A_ii A_jj|)`.
_ROUNDING = 1e-14
#: All entries above this share of that root are equally good edges of the spanning tree.
_STRONG = 1e-3


class _Forest(NamedTuple):
    """A spanning forest of the entries that are nonzero on both sides of the diagonal."""

    #: The unknowns that have a parent; and for each, the places of `A[parent, it]` and its mirror.
    children: Array
    toward: Array
    back: Array
    #: Each unknown's ancestor 1, 2, 4... generations up, or its root.
    ancestors: list[Array]

    def scales(self, entries: Array) -> Array:
        found = np.ones(len(self.ancestors[0]))
        found[self.children] = entries[self.toward] / entries[self.back]
        for ancestor in self.ancestors:
            found = found * found[ancestor]
        return found


class SymmetricLDL:
    """For the terms at these places. It gives up for good if the first matrix is not symmetric."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self._given: Any = rows, columns, size
        self._analysis: _Analysis | None = None

    def factor(self, terms: Array) -> "_Factors | None":
        if self._given is None:
            return self._analysis.factor(terms) if self._analysis else None
        analysis, self._given = _Analysis(*self._given), None
        found = analysis.factor(terms)
        self._analysis = analysis if analysis.may_be_symmetric else None
        return found


class _Analysis:
    """Its entries are the upper triangle by columns, and then the mirror of each."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self._size = size
        keys = np.maximum(rows, columns) * self._size + np.minimum(rows, columns)
        keys, places = np.unique(keys, return_inverse=True)
        self._count = len(keys)
        self._places = int32_if_long(places + self._count * (rows > columns))
        self._columns, self._rows = np.divmod(keys, self._size)
        self._starts = pointers(np.bincount(self._columns, minlength=self._size))
        self._diagonal = self._starts[1:] - 1  # each is in the pattern, and last in its column
        #: False once no scales were found for a matrix.
        self.may_be_symmetric = True
        self._upper = sparse.csc_array(
            (np.empty(self._count), self._rows, self._starts), (self._size,) * 2
        )
        self._tree: _Forest | None = None
        self._solver: Any = None
        self._lock = threading.Lock()
        self._factored: Array | None = None

    def factor(self, terms: Array) -> "_Factors | None":
        """It is None if no scales make the matrix symmetric, or if a pivot is zero."""
        entries = np.bincount(self._places, terms, 2 * self._count)
        entries[self._count + self._diagonal] = diagonal = entries[self._diagonal]
        if not diagonal.all():
            return None
        before, after = self._take_out_decoupled(entries)
        if self._tree is None or (found := self._scaled(entries, self._tree)) is None:
            self._tree = tree = self._spanning_tree(entries)
            found = self._scaled(entries, tree)
        if found is None:
            self.may_be_symmetric = False
            return None
        with self.solver_for(found[1]) as solver:
            pivots = solver.factors()[1]
        if not pivots.all():  # QDLDL has then stopped there, and does not say so
            return None
        negatives = int(np.count_nonzero(pivots < 0) + np.count_nonzero(found[0] < 0))
        is_definite = bool((pivots < 0).all() and (found[0] > 0).all())
        return _Factors(self, *found, diagonal, before, after, negatives, is_definite)

    def _take_out_decoupled(self, entries: Array) -> tuple[Any, Any]:
        """The columns of the unknowns that are found first, and the rows of those that are found
        last, as sparse matrices without a diagonal; or None. They become zero in `entries`.
        """
        upper, lower = entries.reshape(2, -1) != 0
        if (upper == lower).all():
            return None, None
        is_nonzero = np.r_[upper, lower]
        rows, columns = np.r_[self._rows, self._columns], np.r_[self._columns, self._rows]
        is_nonzero &= rows != columns
        parts = []
        for ours, theirs in ((rows, columns), (columns, rows)):
            is_alone = np.bincount(ours[is_nonzero], minlength=self._size) == 0
            taken = np.flatnonzero(is_nonzero & is_alone[theirs])
            ends = rows[taken], columns[taken]
            parts.append(sparse.coo_array((entries[taken], ends), (self._size,) * 2))
            entries[taken], is_nonzero[taken] = 0, False
        return parts[0], parts[1]

    def _spanning_tree(self, entries: Array) -> _Forest:
        size, (upper, lower) = self._size, entries.reshape(2, -1)
        # The largest entries are taken, since a small one may be all rounding.
        sizes = np.sqrt(np.abs(upper[self._diagonal]))
        strength = np.sqrt(np.abs(upper * lower)) / (sizes[self._rows] * sizes[self._columns])
        lengths = np.where(strength > 0, 1 + 1 / np.minimum(strength, _STRONG), 0)
        graph = sparse.csr_array((lengths, self._rows.copy(), self._starts.copy()), (size, size))
        graph.eliminate_zeros()
        graph = minimum_spanning_tree(graph, overwrite=True)
        roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
        # One more vertex joins the roots, so that one search reaches all.
        parts = np.ones(graph.nnz + len(roots)), np.r_[graph.indices, roots]
        joined = sparse.csr_array((*parts, np.r_[graph.indptr, len(parts[0])]), (size + 1,) * 2)
        parent = breadth_first_order(joined, size, directed=False)[1][:size].astype(np.int64)
        children = np.flatnonzero(parent < size)
        parent[roots] = roots
        low, high = np.minimum(children, parent[children]), np.maximum(children, parent[children])
        places = np.searchsorted(self._columns * size + self._rows, high * size + low)
        is_upper = parent[children] < children
        ancestors = [parent]
        while ((further := ancestors[-1][ancestors[-1]]) != ancestors[-1]).any():
            ancestors.append(further)
        ends = places + self._count * ~is_upper, places + self._count * is_upper
        return _Forest(children, *ends, ancestors)

    def _scaled(self, entries: Array, tree: _Forest) -> tuple[Array, Array] | None:
        """The scales, and the upper triangle of the symmetric matrix; or None."""
        scales, (upper, lower) = tree.scales(entries), entries.reshape(2, -1)
        if not (np.isfinite(scales).all() and scales.all()):
            return None
        upper = upper * scales[self._rows]
        gaps = np.abs(upper - lower * scales[self._columns])
        if len(wrong := np.flatnonzero(~(gaps <= _ASYMMETRY * np.abs(upper)))):
            sizes = np.sqrt(np.abs(upper[self._diagonal]))
            allowed = _ROUNDING * sizes[self._rows[wrong]] * sizes[self._columns[wrong]]
            if not (gaps[wrong] <= allowed).all():
                return None
        return scales, upper

    @contextmanager
    def solver_for(self, upper: Array) -> Iterator[Any]:
        """QDLDL holds the factors of one matrix, so an earlier one is factored again. Nearby games
        in other threads may share it.
        """
        with self._lock:
            if self._solver is None:
                identity = with_values(self._upper, (self._rows == self._columns) * 1.0)
                self._solver = qdldl.Solver(identity, upper=True)
            if self._factored is not upper:
                self._solver.update(with_values(self._upper, upper), upper=True)
                self._factored = upper
            yield self._solver


class _Factors(NamedTuple):
    analysis: _Analysis
    scales: Array
    upper: Array
    diagonal: Array
    #: See `_take_out_decoupled`.
    before: Any
    after: Any
    #: Among the pivots and the scales.
    negatives: int
    is_negative_definite: bool

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        before, after = self.before, self.after
        if before is not None:
            before, after = (after.T, before.T) if transposed else (before, after)
            b = b - before @ (b / self.diagonal)
        with self.analysis.solver_for(self.upper) as solver:
            found = solver.solve(b) * self.scales if transposed else solver.solve(b * self.scales)
        return found if after is None else found - after @ found / self.diagonal

    def sign(self) -> float:
        return (-1.0) ** self.negatives
