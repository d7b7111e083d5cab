"""Many small dense matrices, inverted in batches, and the Schur complement over their border.

    [ A_1            B_1 ]
    [       ...      ... ]          S = E - sum of C_i A_i⁻¹ B_i
    [            A_n B_n ]
    [ C_1   ...  C_n  E  ]

Components that touch the same part of the border add to S by one matrix product. S is a matrix
like any other, and gets the back end that suits it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchrisk.solving.kkt.partition import Components, Partition
from torchrisk.solving.kkt.sparse import SparseDirect
from torchrisk.solving.kkt.system import Array, Factors, Pattern, System, Values, times
from torchrisk.solving.reading.affine import int32_if_long

_CHUNK = 1 << 17  # numbers in a temporary array, which then stays in the cache
_FOR_INVERSES = 1e-7  # the least proximal term, with no sparse factors to fall back on
_MOST_SPARSE_TERMS = 1_000_000  # beyond which sparse factors take many times as long


class _Storage:
    """Where an entry is stored. Each A is `[k, k]`, and the C of each set is `[r, members * k]`."""

    def __init__(self, partition: Partition, size: int) -> None:
        self.a_size = self.c_size = listed = 0
        #: For each inner unknown: where its row of A begins, and its column there.
        self._row, self._column = np.zeros((2, size), np.int64)
        #: Its place in the first row of C, and its set's key, which is a multiple of the size.
        self._first, self._key = np.zeros((2, size), np.int64)
        #: For each pair of a set and a border unknown that it touches: its key, and its row of C.
        keys, offsets = [], []
        for unknowns, touched in partition.batches:
            (sets, members, k), r = unknowns.shape, touched.shape[1]
            self._row[unknowns] = self.a_size + k * np.arange(unknowns.size).reshape(sets, -1, k)
            self._column[unknowns] = np.arange(k)
            by_set, width, which = unknowns.reshape(sets, -1), members * k, np.arange(sets)[:, None]
            self._first[by_set] = self.c_size + which * r * width + np.arange(width)
            self._key[by_set] = key = (listed + which) * size
            keys.append(key + partition.border[touched])
            offsets.append(np.tile(np.arange(r) * width, sets))
            self.a_size += k * unknowns.size
            self.c_size += r * unknowns.size
            listed += sets
        self._keys, self._offsets = np.concatenate(keys, axis=None), np.concatenate(offsets)

    def in_a(self, rows: Array, columns: Array) -> Array:
        return self._row[rows] + self._column[columns]

    def in_c(self, border: Array, inner: Array) -> Array:
        return (
            self._first[inner] + self._offsets[self._keys.searchsorted(self._key[inner] + border)]
        )


class BatchedSchur:
    """One array holds the rows of all A, then those of all B' and of all C, and then E's terms.

    Inverses lose digits where a block is ill-conditioned. So with a threshold, the matrix gets
    sparse factors, unless it is too large for those.
    """

    def __init__(
        self, pattern: Pattern, partition: Partition, analyse: Callable[[Pattern], System]
    ) -> None:
        (self._batches, self._border), self._blocks = partition, pattern.blocks
        rows, columns, border = pattern.rows, pattern.columns, partition.border
        self._layout = layout = _Storage(partition, pattern.size)
        is_border = np.zeros(pattern.size, bool)
        is_border[border] = True
        below, beside = is_border[rows], is_border[columns]
        self._places, first = layout.in_a(rows, columns), layout.a_size
        for terms, inner, outer in (
            (beside & ~below, rows, columns),
            (below & ~beside, columns, rows),
        ):
            self._places[terms] = first + layout.in_c(outer[terms], inner[terms])
            first += layout.c_size
        corner = np.flatnonzero(below & beside)
        self._places[corner], self.nonzeros = first + np.arange(len(corner)), first + len(corner)
        self._places = int32_if_long(self._places)
        self.name = f"{sum(b.unknowns[..., 0].size for b in self._batches):,} dense blocks"
        self._complement, self.uses_threshold, self.is_iterative = None, False, False
        if len(border):
            ends = border.searchsorted(rows[corner]), border.searchsorted(columns[corner])
            updates = [batch.border for batch in self._batches if batch.border.size]
            first_stage = None if pattern.is_first_stage is None else pattern.is_first_stage[border]
            complement = Pattern(*ends, pattern.owners[border], updates, (), first_stage)
            self._complement = analyse(complement.flat())
            self.name += f", and {len(border):,} unknowns by {self._complement.name}"
            self.uses_threshold = self._complement.uses_threshold
            self.is_iterative = self._complement.is_iterative
        self._pattern = (
            pattern if pattern.terms <= _MOST_SPARSE_TERMS and not self.is_iterative else None
        )
        self.uses_threshold |= self._pattern is not None
        inverts = any(batch.unknowns.shape[2] > 1 for batch in self._batches)
        self.least_proximal = _FOR_INVERSES if inverts and self._pattern is None else 0.0

    @cached_property
    def _sparse(self) -> SparseDirect | None:
        return None if self._pattern is None else SparseDirect(self._pattern)

    def _assembled(self, values: Values) -> Array:
        data = np.bincount(self._places, values.terms, self.nonzeros)
        for unknowns, block in zip(self._blocks, values.blocks, strict=True):
            step = max(_CHUNK // block[0].size, 1)
            for first in range(0, len(block), step):
                some = unknowns[first : first + step]
                places = self._layout.in_a(some[:, :, None], some[:, None])
                np.add.at(data, places.ravel(), block[first : first + step].ravel())
        return data

    def factor(self, values: Values, threshold: float = 0.0) -> Factors | None:
        if threshold and self._sparse is not None:
            return self._sparse.factor(values, threshold)
        ends = np.cumsum([self._layout.a_size, self._layout.c_size, self._layout.c_size])
        a, b, c, corner = np.split(self._assembled(values), ends)
        eliminated = []
        for batch in self._batches:
            (sets, members, k), r = batch.unknowns.shape, batch.border.shape[1]
            mine, a = np.split(a, [batch.unknowns.size * k])
            (beside, b), (below, c) = (np.split(v, [batch.unknowns.size * r]) for v in (b, c))
            matrices, shape = mine.reshape(sets, members, k, k), (sets, r, members * k)
            if not invert(matrices, batch.unknowns, values):
                return None
            parts = matrices, beside.reshape(shape), below.reshape(shape)
            eliminated.append(_Eliminated(batch, *parts))
        if self._complement is None:
            return _Factors(eliminated, self._border, None)
        updates = [part.update() for part in eliminated if part.batch.border.size]
        terms = np.concatenate([corner, *updates], axis=None)
        scales = values.row_scale[self._border], values.column_scale[self._border]
        factors = self._complement.factor(Values(terms, *scales), threshold)
        return factors and _Factors(eliminated, self._border, factors)


def invert(matrices: Array, unknowns: Array, values: Values) -> bool:
    """In place, `[..., k, k]`. It returns whether they were regular."""
    k = matrices.shape[-1]
    if k == 1:
        is_regular = bool(matrices.all())
        np.reciprocal(matrices, out=matrices)
        return is_regular
    matrices = matrices.reshape(-1, k, k)
    unknowns = unknowns.reshape(-1, k)
    step = _CHUNK // k**2 + 1
    scales = values.balanced(matrices.diagonal(0, 1, 2), unknowns)[0]  # for the choice of pivots
    for first in range(0, len(matrices), step):
        some, rows = matrices[first : first + step], scales[first : first + step]
        try:
            np.multiply(np.linalg.inv(some * rows[:, :, None]), rows[:, None], out=some)
        except np.linalg.LinAlgError:
            return False
    return True


class _Eliminated(NamedTuple):
    batch: Components
    #: `[sets, members, k, k]`: the inverse of A.
    inverse: Array
    #: `[sets, r, members * k]`: B' and C.
    beside: Array
    below: Array

    def update(self) -> Array:
        """`[sets, r, r]`: what it adds to the complement."""
        (sets, members, k), r = self.batch.unknowns.shape, self.beside.shape[1]
        found, step = np.zeros((sets, r, r)), max(_CHUNK // (sets * k * r), -(-r // k))
        for first in range(0, members, step):
            some = slice(first * k, (first + step) * k)
            inverse = self.inverse[:, first : first + step]
            beside = self.beside[:, :, some].mT.reshape(sets, -1, k, r)
            responses = inverse * beside if k == 1 else inverse @ beside
            found -= self.below[:, :, some] @ responses.reshape(sets, -1, r)
        return found


class _Factors:
    def __init__(self, parts: list[_Eliminated], border: Array, complement: Factors | None) -> None:
        self._parts, self._border, self._complement = parts, border, complement

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        sides, found = [b[part.batch.unknowns] for part in self._parts], np.empty(len(b))
        if self._complement is not None:
            right = b[self._border]
            for part, side in zip(self._parts, sides, strict=True):
                free = times(part.inverse, side, transposed).reshape(len(side), -1, 1)
                forces = (part.beside if transposed else part.below) @ free
                right -= np.bincount(part.batch.border.ravel(), forces.ravel(), len(right))
            found[self._border] = shared = self._complement.solve(right, transposed, accuracy)
            for part, side in zip(self._parts, sides, strict=True):
                known = shared[part.batch.border][:, None]
                forces = known @ (part.below if transposed else part.beside)
                side -= forces.reshape(side.shape)
        for part, side in zip(self._parts, sides, strict=True):
            found[part.batch.unknowns] = times(part.inverse, side, transposed)
        return found

    def sign(self) -> float:
        signs = [np.linalg.slogdet(part.inverse).sign.prod() for part in self._parts]
        return float(np.prod(signs)) * (self._complement.sign() if self._complement else 1.0)
