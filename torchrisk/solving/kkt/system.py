"""What the interior-point method gives to a linear solver, and what it asks of one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

Array = np.ndarray


class OffDiagonal(NamedTuple):
    """A dense matrix T at these rows and columns. Its transpose is at these columns and rows."""

    rows: Array
    columns: Array


class TableValues(NamedTuple):
    """T is `entries * slopes`. At the table's own rows, each row is multiplied by its weight."""

    entries: Array
    weights: Array
    slopes: Array


class Pattern(NamedTuple):
    """A square matrix as a sum of terms, dense blocks and tables. The terms cover the diagonal."""

    rows: Array
    columns: Array
    #: For each unknown, the agent whose it is. It is negative for one that all agents share.
    owners: Array
    #: Each is `[count, k]`: the unknowns of so many blocks of k rows and columns, with one owner.
    blocks: Sequence[Array] = ()
    tables: Sequence[OffDiagonal] = ()
    #: With recourse, whether each unknown is of the first stage, which ties the scenarios together.
    is_first_stage: Array | None = None

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def terms(self) -> int:
        """With each entry of a block or a table as one."""
        in_tables = 2 * sum(len(rows) * len(columns) for rows, columns in self.tables)
        return len(self.rows) + in_tables + sum(b.size * b.shape[1] for b in self.blocks)

    def _arrays(self) -> list[Any]:
        rows, columns, owners, blocks, tables, is_first_stage = self
        of_tables = [ends for table in tables for ends in table]
        return [rows, columns, owners, is_first_stage, *blocks, *of_tables]

    def equals(self, other: "Pattern") -> bool:
        mine, its = self._arrays(), other._arrays()
        is_alike = (len(self.blocks), len(mine)) == (len(other.blocks), len(its))
        return is_alike and all(map(np.array_equal, mine, its))

    def flat(self) -> "Pattern":
        """With each entry of a block or a table as a term."""
        if not (self.blocks or self.tables):
            return self
        rows = [self.rows, *(block.repeat(block.shape[1]) for block in self.blocks)]
        columns = [self.columns, *(b.repeat(b.shape[1], 0).ravel() for b in self.blocks)]
        for table in self.tables:
            ends = table.rows.repeat(len(table.columns)), np.tile(table.columns, len(table.rows))
            rows += ends
            columns += ends[::-1]
        terms = np.concatenate(rows), np.concatenate(columns)
        return Pattern(*terms, self.owners, is_first_stage=self.is_first_stage)


class Values(NamedTuple):
    """The numbers of a `Pattern`."""

    terms: Array
    #: With its rows and its columns multiplied by these, the matrix is free of units.
    row_scale: Array
    column_scale: Array
    #: Each is `[count, k, k]`.
    blocks: Sequence[Array] = ()
    tables: Sequence[TableValues] = ()

    def flat(self) -> Array:
        """The terms of the flat pattern."""
        parts = [self.terms, *self.blocks]
        for entries, weights, slopes in self.tables:
            parts += [weights[:, None] * entries * slopes, entries * slopes]
        return np.concatenate(parts, axis=None) if len(parts) > 1 else self.terms

    def balanced(
        self, diagonal: Array, unknowns: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The two scales, lowered alike where they would leave this diagonal above 1.

        Pivoting compares rows, and the barrier or a penalty makes some of them huge.
        """
        rows, columns = self.row_scale[unknowns], self.column_scale[unknowns]
        factor = np.maximum(np.abs(diagonal * rows * columns), 1) ** -0.5
        return rows * factor, columns * factor


def times(matrices: Array, vectors: Array, transposed: bool = False) -> Array:
    """Each of a batch of small matrices times its vector."""
    return np.einsum("...ji,...j->...i" if transposed else "...ij,...j->...i", matrices, vectors)


class Factors(Protocol):
    """Those of one matrix. They may be inexact, since their user refines the solution."""

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        """An iterative method may leave a residual of `accuracy` in each scaled row."""

    def sign(self) -> float:
        """That of the determinant, or 0 if it is not known."""


class System(Protocol):
    """The analysis of one `Pattern`."""

    #: For the log.
    name: str
    nonzeros: int
    #: The least proximal term, on the variables and on the equalities' multipliers, at which it
    #: stays accurate where those are not unique.
    least_proximal: float
    #: Whether some part of it keeps its pivots on the diagonal, as far as a threshold allows.
    uses_threshold: bool
    #: Whether a solve takes about as long as a factorisation, or longer.
    is_iterative: bool

    def factor(self, values: Values, threshold: float = 0.0) -> Factors | None:
        """It is None if the matrix is singular.

        A sparse pivot leaves the diagonal where that is below this share of its column. That keeps
        more digits, and adds fill.
        """


def between(left: Any, factors: Factors, right: Any) -> Callable[[Array], Array]:
    """The map `v -> left @ A⁻¹ @ right @ v`, for sparse `left` and `right`, to be called often.

    Factors that begin and end with sparse maps of their own merge those into the two, once.
    """
    if merged := getattr(factors, "between", None):
        return merged(left, right)
    return lambda v: left @ factors.solve(right @ v)
