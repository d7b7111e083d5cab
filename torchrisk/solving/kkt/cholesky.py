"""`L D L'` of many positive definite matrices with one sparse pattern, all at once.

The symbolic factorisation is done once. Arrays are `[nonzeros, matrices]`, and the columns of one
level of the elimination tree are independent, so each level takes a few calls of NumPy. Near the
root a level has one column, and the factor is nearly full, so that part is a dense matrix.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse

from torchrisk.solving.kkt.factors import LU

_DENSE = 0.6  # the factor's last columns are a dense matrix from where they are this full


def pairs_within(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of places `p >= q` that lie in one of the runs that begin at `starts`."""
    first = np.repeat(starts[:-1], np.diff(starts))
    counts = np.arange(starts[0], starts[-1]) - first + 1
    p = np.repeat(np.arange(starts[0], starts[-1]), counts)
    return p, p - (np.arange(len(p)) - np.repeat(counts.cumsum() - counts, counts))


class Sums(NamedTuple):
    """Adds terms up by their places."""

    places: np.ndarray
    matrix: Any

    @classmethod
    def of(cls, places: np.ndarray) -> "Sums":
        distinct, which = np.unique(places, return_inverse=True)
        ones, terms = np.ones(len(places)), np.arange(len(places))
        return cls(distinct, sparse.csr_array((ones, (which, terms)), (len(distinct), len(terms))))

    def subtract(self, target: np.ndarray, terms: np.ndarray) -> None:
        target[self.places] -= self.matrix @ terms


def _without_pivoting(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, 1, 1, {"SymmetricMode": True})


def superlu(matrix: Any, corner: np.ndarray, ridge: float) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for one sparse matrix, with `corner` and the share `ridge` added to its diagonal."""
    matrix = matrix + sparse.diags_array(ridge * np.abs(matrix.diagonal()) + corner)
    try:  # it is positive definite where the costs are convex
        return _without_pivoting(matrix).solve
    except RuntimeError:  # singular: the step is NaN, and is refused
        return lambda right: right * np.nan


class _Level(NamedTuple):
    below: slice  # its nonzeros below the diagonal
    columns: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray]  # of those, which share a column
    updates: Sums


class Pattern:
    """The symbolic factorisation for `count` matrices. The diagonal is stored first."""

    def __init__(self, pattern: Any, count: int) -> None:
        self._count = count
        # SuperLU finds the order and the fill, on a matrix in which nothing cancels.
        self.size = size = pattern.shape[0]
        links = sparse.csc_array(pattern != 0).astype(float)
        factors = _without_pivoting(sparse.diags_array(links.sum(0) + 1e-3) - links)
        lower = sparse.tril(factors.L, -1, "csc")
        lower.sort_indices()
        heights = np.zeros(size, int)
        for j in np.flatnonzero(np.diff(lower.indptr)).tolist():
            parent = lower.indices[lower.indptr[j]]
            heights[parent] = max(heights[parent], heights[j] + 1)
        order = heights.argsort(kind="stable")
        #: The place of each row in the order of elimination.
        self.place = order.argsort()[factors.perm_c]
        lower = sparse.csc_array(lower[order][:, order])
        lower.sort_indices()
        self._starts, self._rows = lower.indptr, lower.indices.astype(np.int64)
        self._columns = np.repeat(np.arange(size), np.diff(lower.indptr))
        self._keys = self._columns * size + self._rows
        self.nonzeros = size + len(self._rows)
        firsts = np.searchsorted(heights[order], np.arange(heights.max() + 2))
        left = size - firsts
        is_dense = len(self._rows) - self._starts[firsts] >= _DENSE * left * (left - 1) / 2
        #: The number of levels that stay sparse, and of their columns.
        self.depth = int(is_dense.argmax())
        self._firsts, self.sparse_size = firsts[: self.depth + 1], int(firsts[self.depth])
        #: The multiplications in those levels of one factorisation.
        self.work = int((np.diff(self._starts[: self.sparse_size + 1]).astype(np.int64) ** 2).sum())
        self.work //= 2

    def dense_part(self, values: np.ndarray) -> np.ndarray:
        """`[matrices, rows, rows]`: what is left when the sparse levels have been eliminated."""
        first, start = self.sparse_size, self._starts[self.sparse_size]
        rows, columns = self._rows[start:] - first, self._columns[start:] - first
        places = np.arange(self.size - first)
        dense = np.zeros((len(places), len(places), values.shape[1]))
        dense[rows, columns] = dense[columns, rows] = values[self.size + start :]
        dense[places, places] = values[first : self.size]
        return np.ascontiguousarray(dense.transpose(2, 0, 1))

    def where(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the entries at these places are stored."""
        keys = np.minimum(i, j) * self.size + np.maximum(i, j)
        return np.where(i == j, i, self.size + np.searchsorted(self._keys, keys))

    @cached_property
    def levels(self) -> list[_Level]:
        levels = []
        for first, stop in pairwise(self._firsts):
            starts = self._starts[first : stop + 1]
            below, (p, q) = slice(starts[0], starts[-1]), pairs_within(starts - starts[0])
            rows = self._rows[below]
            updates = Sums.of(self.where(rows[p], rows[q]))
            levels.append(_Level(below, self._columns[below], (p, q), updates))
        return levels

    @cached_property
    def substitutions(self) -> list[list[tuple[slice, Any]]]:
        """Forward and backward: for each level, its unknowns among those of all matrices, and
        their rows of L or L'. The rows' values are the places of those in the factors.
        """
        count, size = self._count, self.size * self._count
        stop = self._starts[self.sparse_size]
        rows, columns = (
            (v[:, None] * count + np.arange(count)).ravel().astype(np.int32)
            for v in (self._rows[:stop], self._columns[:stop])
        )
        lower = sparse.csr_array((np.arange(len(rows)), (rows, columns)), (size, size))
        spans = [slice(*ends) for ends in pairwise([*self._firsts * count, size])]
        upper = sparse.csr_array(lower.T)
        return [[(s, lower[s]) for s in spans[1:]], [(s, upper[s]) for s in spans[-2::-1]]]


class Cholesky:
    """`values` are overwritten. A pivot of zero gives NaN, and the step is then refused."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        diagonal, lower = values[: pattern.size], values[pattern.size :]
        with np.errstate(all="ignore"):
            for level in pattern.levels:
                column, (p, q) = lower[level.below], level.pairs
                terms = column[q]
                column /= diagonal[level.columns]
                terms *= column[p]
                level.updates.subtract(values, terms)
            self._inverse = 1 / diagonal[: pattern.sparse_size].ravel()
        dense = torch.from_numpy(pattern.dense_part(values))
        self._dense = LU(dense, dense.diagonal(dim1=1, dim2=2).abs().rsqrt())

        def filled(rows: Any) -> Any:
            rows = copy.copy(rows)
            rows.data = lower.take(rows.data)
            return rows

        self._forward, self._backward = (
            [(span, filled(rows)) for span, rows in levels] for levels in pattern.substitutions
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For `[size, matrices]` in the order of elimination."""
        y = right.flatten()
        with np.errstate(all="ignore"):
            for span, rows in self._forward:
                y[span] -= rows @ y
            y[: len(self._inverse)] *= self._inverse
            last = torch.from_numpy(y[len(self._inverse) :]).view(-1, right.shape[1]).T[..., None]
            last.copy_(self._dense.solve(last))
            for span, rows in self._backward:
                y[span] -= rows @ y
        return y.reshape(right.shape)
