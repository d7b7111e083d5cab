"""Systems with dense tables that have more columns than rows, as a wide portfolio's returns have.

    [ A        B + T' ]
    [ C + w T    E    ]          S = E - (C + w T) A⁻¹ (B + T')

A has the tables' columns, in small components, so its inverse is a sparse matrix. The tables' rows
and the other long rows are the border, whose Schur complement S is dense.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from torchrisk.solving.form.derivatives import as_slice
from torchrisk.solving.kkt.batched import invert
from torchrisk.solving.kkt.dense import factor_dense
from torchrisk.solving.kkt.graph import Adjacency
from torchrisk.solving.kkt.partition import SMALL_COMPONENT, with_border
from torchrisk.solving.kkt.system import Array, Factors, Pattern, System, Values

#: Beyond so many unknowns in the border, as with dozens of agents, S takes seconds to form.
_MOST_BORDER = 3000
_CHUNK = 1 << 17  # numbers in a temporary array, which then stays in the cache


def analyse_wide(pattern: Pattern, analyse: Callable[[Pattern], System]) -> System:
    """For a pattern with tables."""
    rest = pattern._replace(tables=()).flat()
    is_border = Adjacency(rest).degrees > SMALL_COMPONENT
    for table in pattern.tables:
        is_border[table.rows] = True
    has_inner_columns = not any(is_border[table.columns].any() for table in pattern.tables)
    if has_inner_columns and is_border.sum() <= _MOST_BORDER:
        is_in_a = ~(is_border[rest.rows] | is_border[rest.columns]) | (rest.rows == rest.columns)
        a = Pattern(rest.rows[is_in_a], rest.columns[is_in_a], rest.owners)
        if found := with_border(a, Adjacency(a), is_border, most_batches=a.size):
            components = [batch.unknowns[0] for batch in found.batches]
            return WideSchur(rest._replace(tables=pattern.tables), is_border, components)
    return _WrittenOut(analyse(pattern.flat()))


class _WrittenOut:
    """A system in which each entry of a table is a term."""

    def __init__(self, system: System) -> None:
        self._system, self.name, self.nonzeros = system, system.name, system.nonzeros
        self.uses_threshold, self.is_iterative = system.uses_threshold, system.is_iterative
        self.least_proximal = system.least_proximal

    def factor(self, values: Values, threshold: float = 0.0) -> Factors | None:
        flat = Values(values.flat(), values.row_scale, values.column_scale)
        return self._system.factor(flat, threshold)


class WideSchur:
    """`components` are those of A, as arrays `[count, k]`. The pattern has no blocks."""

    uses_threshold = is_iterative = False
    least_proximal = 0.0

    def __init__(self, pattern: Pattern, is_border: Array, components: list[Array]) -> None:
        self.pattern, self.border, self._components = pattern, np.flatnonzero(is_border), components
        self._in_a = (
            np.concatenate([some.repeat(some.shape[1]) for some in components]),
            np.concatenate([some.repeat(some.shape[1], 0).ravel() for some in components]),
        )
        self.name = f"{sum(map(len, components)):,} dense blocks and {len(pattern.tables)} tables"
        self.name += f", and {len(self.border):,} unknowns by dense LU"
        self.nonzeros = pattern.terms

    def factor(self, values: Values, threshold: float = 0.0) -> Factors | None:
        pattern, shape = self.pattern, (self.pattern.size,) * 2
        terms = values._replace(tables=()).flat()
        matrix = sparse.csr_array((terms, (pattern.rows, pattern.columns)), shape)
        entries, inverses = matrix[self._in_a], []
        for unknowns in self._components:
            mine, entries = np.split(entries, [unknowns.size * unknowns.shape[1]])
            inverses.append(mine.reshape(*unknowns.shape, -1))
            if not invert(inverses[-1], unknowns, values):
                return None
        a_inverse = sparse.csr_array((np.concatenate(inverses, axis=None), self._in_a), shape)
        complement = factor_dense(self._complement(matrix, a_inverse, values), values, self.border)
        return complement and _Factors(self, values, (matrix, a_inverse), inverses, complement)

    def _complement(self, matrix: Any, inverse: Any, values: Values) -> Array:
        below, responses = matrix[self.border], inverse @ matrix[:, self.border]
        found = (below[:, self.border] - below @ responses).toarray(order="F")
        forces = (below @ inverse).T.tocsr()
        tables = list(zip(self.pattern.tables, values.tables, strict=True))
        for table, mine in tables:
            rows, weights = self.border.searchsorted(table.rows), mine.weights[:, None]
            slopes = sparse.diags_array(mine.slopes)
            columns, product = _times_sparse(mine.entries, slopes @ responses[table.columns])
            found[rows[:, None], columns] -= weights * product
            columns, product = _times_sparse(mine.entries, slopes @ forces[table.columns])
            found[columns[:, None], rows] -= product.T
            for other, its in tables:
                middle = slopes @ inverse[table.columns][:, other.columns] * its.slopes
                product = _sandwich(mine.entries, middle.tocoo(), its.entries)
                found[rows[:, None], self.border.searchsorted(other.rows)] -= weights * product
        return found


def _times_sparse(table: Array, matrix: Any) -> tuple[Array, Array]:
    """The few columns of the matrix that are not empty, and the table's product with those."""
    columns = np.unique(matrix.indices)
    return columns, table @ matrix[:, columns].toarray()


def _sandwich(left: Array, middle: Any, right: Array) -> Array:
    """`left @ middle @ right'`, for a sparse middle in the COO form."""
    found = np.zeros((len(left), len(right)))
    is_gram = left.ctypes.data == right.ctypes.data and np.array_equal(middle.row, middle.col)
    step = max(_CHUNK // len(left), 1)
    for some in (slice(first, first + step) for first in range(0, middle.nnz, step)):
        columns, values = left[:, as_slice(middle.row[some])], middle.data[some]
        if is_gram and (values.min() >= 0 or values.max() <= 0):  # which takes half of the work
            scaled = columns * np.sqrt(np.abs(values))
            found += np.sign(values.sum()) * (scaled @ scaled.T)
        else:
            found += (columns * values) @ right[:, as_slice(middle.col[some])].T
    return found


class _Factors:
    def __init__(
        self,
        system: WideSchur,
        values: Values,
        matrices: tuple[Any, Any],
        blocks: list[Array],
        complement: Factors,
    ) -> None:
        self._tables = list(zip(system.pattern.tables, values.tables, strict=True))
        self._border, self._matrices = system.border, matrices
        self._blocks, self._complement = blocks, complement

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        matrix, inverse = (m.T if transposed else m for m in self._matrices)
        free = inverse @ b
        left = b - matrix @ free
        for table, (entries, weights, slopes) in self._tables:
            product = entries @ (slopes * free[table.columns])
            left[table.rows] -= product if transposed else weights * product
        shared = np.zeros(len(b))
        shared[self._border] = self._complement.solve(left[self._border], transposed)
        left = b - matrix @ shared
        for table, (entries, weights, slopes) in self._tables:
            known = weights * shared[table.rows] if transposed else shared[table.rows]
            left[table.columns] -= slopes * (known @ entries)
        return shared + inverse @ left

    def sign(self) -> float:
        signs = [np.linalg.slogdet(blocks).sign.prod() for blocks in self._blocks]
        return float(np.prod(signs)) * self._complement.sign()
