"""Vectors of affine expressions, each a constant plus a sparse combination of symbols."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from torchrisk.noise.counters import scrambled

Array = np.ndarray
_ANY_WIDTH = 2**31 - 1  # symbols are numbered as they are met, so their count is not known yet
_LONG = 1 << 20  # indices, from which their memory matters more than the time to widen them


def ranges(starts: Array, counts: Array) -> Array:
    """`arange(start, start + count)` for each pair, joined."""
    ends = counts.cumsum()
    total = int(ends[-1]) if len(ends) else 0
    return np.arange(total) + (starts - (ends - counts)).repeat(counts)


def int32_if_long(places: Array) -> Array:
    """For indices that are kept. Long ones take half the memory, and short ones stay fast."""
    is_long = len(places) >= _LONG and places.max() <= _ANY_WIDTH
    return places.astype(np.int32) if is_long else places


def pointers(counts: Array) -> Array:
    """Where each of consecutive runs with these lengths begins, and where the last ends."""
    found = np.zeros(len(counts) + 1, np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=found[1:])
    return found


def reduce_runs(ufunc: Any, values: Array, indptr: Array, empty: Any) -> Array:
    """`ufunc` over each run of `values`, or `empty` where a run has none."""
    filled = indptr[1:] > indptr[:-1]
    if len(values) and filled.all():
        return ufunc.reduceat(values, indptr[:-1])
    result = np.full(len(filled), empty, values.dtype)
    if len(values):
        result[filled] = ufunc.reduceat(values, indptr[:-1][filled])
    return result


class Affine:
    """Compressed sparse rows over the symbols. A symbol may occur twice in a row until `merged`."""

    def __init__(self, indptr: Array, symbols: Array, coefficients: Array, constant: Array) -> None:
        self.indptr, self.symbols = indptr, symbols
        self.coefficients, self.constant = coefficients, constant

    @classmethod
    def of_constants(cls, values: Array) -> "Affine":
        indptr = np.zeros(len(values) + 1, np.int64)
        return cls(indptr, indptr[:0], np.zeros(0), np.asarray(values, float))

    @classmethod
    def of_symbols(cls, symbols: Array) -> "Affine":
        count = len(symbols)
        return cls(np.arange(count + 1), symbols, np.ones(count), np.zeros(count))

    @classmethod
    def joined(cls, parts: Sequence["Affine"]) -> "Affine":
        if len(parts) < 2:
            return parts[0] if parts else cls.of_constants(np.zeros(0))
        return cls(
            pointers(np.concatenate([part.counts for part in parts])),
            np.concatenate([part.symbols for part in parts]),
            np.concatenate([part.coefficients for part in parts]),
            np.concatenate([part.constant for part in parts]),
        )

    @classmethod
    def interleaved(cls, parts: Sequence["Affine"]) -> "Affine":
        """The first row of each part, then the second of each, and so on."""
        order = np.arange(len(parts) * len(parts[0])).reshape(len(parts), -1).T.ravel()
        return cls.joined(parts).take(order) if len(parts) > 1 else parts[0]

    @classmethod
    def side_by_side(cls, parts: Sequence["Affine"], count: int) -> "Affine":
        """Each part is cut into `count` runs. Their first runs come first, and so on."""
        starts = pointers(np.array([len(part) for part in parts]))
        places = [np.arange(*ends).reshape(count, -1) for ends in pairwise(starts)]
        return cls.joined(parts).take(np.hstack(places).ravel())

    def __len__(self) -> int:
        return len(self.constant)

    @cached_property
    def counts(self) -> Array:
        """The terms in each row."""
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def rows(self) -> Array:
        """The row of each term."""
        return np.arange(len(self)).repeat(self.counts)

    def take(self, rows: Array) -> "Affine":
        counts = self.counts[rows]
        terms = ranges(self.indptr[rows], counts)
        return Affine(
            pointers(counts), self.symbols[terms], self.coefficients[terms], self.constant[rows]
        )

    def only(self, is_kept: Array) -> "Affine":
        """With these of its terms alone."""
        indptr = pointers(is_kept)[self.indptr]
        return Affine(indptr, self.symbols[is_kept], self.coefficients[is_kept], self.constant)

    def with_constant(self, constant: Array) -> "Affine":
        return Affine(self.indptr, self.symbols, self.coefficients, constant)

    def renamed(self, names: Array) -> "Affine":
        return Affine(self.indptr, names[self.symbols], self.coefficients, self.constant)

    def scaled(self, factors: Array | float) -> "Affine":
        by_term = np.repeat(factors, self.counts) if np.ndim(factors) else factors
        return Affine(
            self.indptr, self.symbols, self.coefficients * by_term, self.constant * factors
        )

    def __neg__(self) -> "Affine":
        return self.scaled(-1.0)

    def __add__(self, other: "Affine") -> "Affine":
        if not len(other.symbols):
            return self.with_constant(self.constant + other.constant)
        if not len(self.symbols):
            return other + self
        indptr = self.indptr + other.indptr
        symbols, coefficients = np.empty(indptr[-1], np.int64), np.empty(indptr[-1])
        # In each row, this one's terms come before the other's.
        for part, before in ((self, other.indptr[:-1]), (other, self.indptr[1:])):
            places = np.arange(len(part.symbols)) + before.repeat(part.counts)
            symbols[places], coefficients[places] = part.symbols, part.coefficients
        return Affine(indptr, symbols, coefficients, self.constant + other.constant)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    def sums(self, count: int) -> "Affine":
        """The sum of each `count` consecutive rows."""
        constant = self.constant.reshape(-1, count).sum(1)
        return Affine(self.indptr[::count], self.symbols, self.coefficients, constant)

    def sums_between(self, starts: Array, stops: Array) -> "Affine":
        """The sum of the rows in each of these ranges."""
        rows = ranges(starts, stops - starts)
        return self.combined(np.ones(len(rows)), rows, pointers(stops - starts))

    def combined(self, weights: Array, rows: Array, indptr: Array) -> "Affine":
        """Weighted sums of these rows. `indptr` says where each sum's terms begin."""
        terms = self.take(rows).scaled(weights)
        constant = reduce_runs(np.add, terms.constant, indptr, 0.0)
        return Affine(terms.indptr[indptr], terms.symbols, terms.coefficients, constant)

    def times(self, matrix: Any) -> "Affine":
        """`matrix @ self`, for a sparse matrix in SciPy's CSR form."""
        return self.combined(matrix.data, matrix.indices, matrix.indptr)

    def equals(self, other: "Affine") -> bool:
        """Whether both have the same terms in the same order."""
        parts = ("symbols", "indptr", "coefficients", "constant")
        return all(np.array_equal(getattr(self, part), getattr(other, part)) for part in parts)

    def merged(self) -> "Affine":
        """With each row's symbols in order, each once, and no coefficient of zero."""
        is_rising = np.ones(len(self.symbols) + 1, bool)
        is_rising[1:-1] = self.symbols[1:] > self.symbols[:-1]
        is_rising[self.indptr] = True
        result = self
        if not is_rising.all():
            matrix = self.matrix(_ANY_WIDTH).copy()
            matrix.sum_duplicates()
            indptr, symbols = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
            result = Affine(indptr, symbols, matrix.data, self.constant)
        return result if result.coefficients.all() else result.only(result.coefficients != 0)

    def matrix(self, width: int) -> Any:
        return sparse.csr_array((self.coefficients, self.symbols, self.indptr), (len(self), width))

    def total(self, by_term: Array) -> Array:
        return reduce_runs(np.add, by_term, self.indptr, 0)

    def every(self, by_term: Array) -> Array:
        return reduce_runs(np.logical_and, by_term, self.indptr, True)

    def largest(self, by_symbol: Array, empty: Any) -> Array:
        """For each row, the largest of a number that its symbols have."""
        return reduce_runs(np.maximum, by_symbol[self.symbols], self.indptr, empty)

    def at(self, values: Array) -> Array:
        return self.total(self.coefficients * values[self.symbols]) + self.constant

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most of each row, given those of the symbols."""
        ends = self.coefficients * low[self.symbols], self.coefficients * high[self.symbols]
        least, most = (self.total(end(*ends)) + self.constant for end in (np.minimum, np.maximum))
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)

    def hashes(self) -> Array:
        """64 bits for each merged row. Rows with the same bits are taken to be the same."""
        names = scrambled(self.symbols.astype(np.uint64) + np.uint64(1))
        terms = scrambled(names ^ self.coefficients.view(np.uint64))
        return self.total(terms) + scrambled((self.constant + 0.0).view(np.uint64))

    def ratios(self, other: "Affine") -> Array:
        """For each pair of merged rows, k if this one's terms are k times the other's, or NaN."""
        ratios = np.full(len(self), np.nan)
        alike = np.flatnonzero((self.counts == other.counts) & (self.counts > 0))
        mine, theirs = self.take(alike), other.take(alike)
        each = np.where(
            mine.symbols == theirs.symbols, mine.coefficients / theirs.coefficients, np.nan
        )
        least, most = (reduce_runs(f, each, mine.indptr, np.nan) for f in (np.minimum, np.maximum))
        ratios[alike] = np.where(most - least <= 8 * np.spacing(np.abs(most)), most, np.nan)
        return ratios


def joint_hashes(hashes: Array) -> Array:
    """`[count, k]` to `[count]`, in a way that depends on the order."""
    return scrambled(hashes + np.arange(hashes.shape[1], dtype=np.uint64)).sum(1, dtype=np.uint64)
