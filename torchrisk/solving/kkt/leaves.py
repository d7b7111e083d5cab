"""Eliminating the unknowns that come before all of their neighbours, by array operations.

    [ D  B ]          S = E - C D⁻¹ B,  where D is diagonal
    [ C  E ]

These leaves of the elimination tree are most of a KKT matrix, and SuperLU spends far longer on each
column than its few numbers take.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchrisk.solving.form.derivatives import with_values
from torchrisk.solving.kkt.system import Array, Factors, between
from torchrisk.solving.reading.affine import pointers, ranges

_LEAST_LEAVES, _LEAST_SHARE = 500, 0.15  # below either, SuperLU takes less time for them
_MOST_PRODUCTS = 16  # in `C D⁻¹ B` for one leaf, beyond which its dense kernels win too
#: An unknown whose diagonal is below this share of its column, as an equality's multiplier is,
#: would be a poor pivot. Its neighbours go first.
POOR_PIVOT = 1e-6


def find_leaves(rows: Array, columns: Array, data: Array) -> Array | None:
    """Whether each unknown is one, given a matrix's entries by columns; None if too few are."""
    sizes, counts = np.abs(data), np.bincount(columns)
    largest = np.maximum.reduceat(sizes, pointers(counts)[:-1])
    is_leaf = (np.bincount(rows) - 1) * (counts - 1) <= _MOST_PRODUCTS
    is_leaf &= sizes[rows == columns] > POOR_PIVOT * largest
    is_leaf[np.maximum(rows, columns)[is_leaf[rows] & is_leaf[columns] & (rows != columns)]] = False
    least = max(_LEAST_LEAVES, _LEAST_SHARE * len(is_leaf))
    return is_leaf if least <= is_leaf.sum() < len(is_leaf) else None


def _by_leaf(leaves: Array, others: Array, shape: tuple[int, int]) -> tuple[Any, Any]:
    """A pattern with a column for each leaf, and its transpose. `leaves` are in order."""
    starts = pointers(np.bincount(leaves, minlength=shape[1]))
    parts = np.empty(len(leaves)), others.astype(np.int32), starts.astype(np.int32)
    matrix = sparse.csc_array(parts, shape)
    return matrix, matrix.T


class Leaves:
    """The matrix's entries are given by columns, and so are those of S: `rows` and `columns`."""

    def __init__(self, rows: Array, columns: Array, is_leaf: Array) -> None:
        self.leaves, self.rest = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
        number = np.where(is_leaf, is_leaf.cumsum(), (~is_leaf).cumsum()) - 1
        kinds = 2 * is_leaf[rows] + is_leaf[columns]
        self._e, self._c, b, self._d = (np.flatnonzero(kinds == kind) for kind in range(4))
        self._b = b[rows[b].argsort(kind="stable")]
        rows, columns, shape = number[rows], number[columns], (len(self.rest), len(self.leaves))
        self._leaf_of_c = columns[self._c]
        self._below = _by_leaf(self._leaf_of_c, rows[self._c], shape)
        self._beside = _by_leaf(rows[self._b], columns[self._b], shape)[::-1]
        # Each entry of C meets the entries of B that have its leaf.
        starts = self._beside[0].indptr
        self._counts = np.diff(starts)[self._leaf_of_c]
        self._partners = self._b[ranges(starts[self._leaf_of_c], self._counts)]
        rows = np.concatenate([rows[self._e], rows[self._c].repeat(self._counts)])
        columns = np.concatenate([columns[self._e], columns[self._partners]])
        keys, self._places = np.unique(columns * shape[0] + rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, shape[0])

    def are_pivots(self, data: Array, threshold: float) -> bool:
        """Whether each is more than this share of the other entries in its column.

        A very small threshold only keeps out equalities' multipliers, which are never leaves.
        """
        d = np.abs(data[self._d])
        if not d.all() or threshold < POOR_PIVOT:
            return bool(d.all())
        return bool((d[self._leaf_of_c] > threshold * np.abs(data[self._c])).all())

    def factor(self, data: Array, factor_rest: Callable[[Array], Any]) -> Factors | None:
        """`factor_rest` gets the entries of S."""
        d = data[self._d]
        c = data[self._c] / d[self._leaf_of_c]
        terms = np.concatenate([data[self._e], -c.repeat(self._counts) * data[self._partners]])
        if (rest := factor_rest(np.bincount(self._places, terms, len(self.rows)))) is None:
            return None
        b = data[self._b]
        b /= d.repeat(np.diff(self._beside[0].indptr))
        below = [with_values(m, c) for m in self._below]
        beside = [with_values(m, b) for m in self._beside]
        return _Factors(self, d, below, beside, rest)


class _Factors(NamedTuple):
    unknowns: Leaves
    d: Array
    #: `C D⁻¹` and `D⁻¹ B`, each with its transpose.
    below: list
    beside: list
    rest: Factors

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        leaves, rest = self.unknowns.leaves, self.unknowns.rest
        first, second = self.below[0], self.beside[0]
        if transposed:
            first, second = self.beside[1], self.below[1]
        found, mine = np.empty(len(b)), b[leaves]
        found[rest] = others = self.rest.solve(b[rest] - first @ mine, transposed)
        found[leaves] = mine / self.d - second @ others
        return found

    def between(self, left: Any, right: Any) -> Callable[[Array], Array]:
        leaves, rest = self.unknowns.leaves, self.unknowns.rest
        left, right = left.tocsc(), right.tocsr()
        from_leaves, to_leaves = left[:, leaves], right[leaves]
        direct = from_leaves @ sparse.diags_array(1 / self.d) @ to_leaves
        left = left[:, rest] - from_leaves @ self.beside[0]
        through_rest = between(left, self.rest, right[rest] - self.below[0] @ to_leaves)
        return lambda v: direct @ v + through_rest(v)

    def sign(self) -> float:
        return (-1.0) ** int((self.d < 0).sum()) * self.rest.sign()
