"""What the interior-point method gives to a linear solver, and what it asks of one."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

Array = np.ndarray


class Pattern(NamedTuple):
    """A square matrix as a sum of terms and of dense blocks. The terms cover the whole diagonal."""

    rows: Array
    columns: Array
    #: For each unknown, the agent whose it is. It is negative for one that all agents share.
    owners: Array
    #: Each is `[count, k]`: the unknowns of so many blocks of k rows and columns, with one owner.
    blocks: Sequence[Array] = ()

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def terms(self) -> int:
        """With each entry of a block as one."""
        return len(self.rows) + sum(block.size * block.shape[1] for block in self.blocks)

    def flat(self) -> "Pattern":
        """With each entry of a block as a term."""
        if not self.blocks:
            return self
        rows = [self.rows, *(block.repeat(block.shape[1]) for block in self.blocks)]
        columns = [self.columns, *(b.repeat(b.shape[1], 0).ravel() for b in self.blocks)]
        return Pattern(np.concatenate(rows), np.concatenate(columns), self.owners)


class Values(NamedTuple):
    """The numbers of a `Pattern`."""

    terms: Array
    #: With its rows and its columns multiplied by these, the matrix is free of units.
    row_scale: Array
    column_scale: Array
    #: Each is `[count, k, k]`.
    blocks: Sequence[Array] = ()

    def flat(self) -> Array:
        """The terms of the flat pattern."""
        return np.concatenate([self.terms, *self.blocks], axis=None) if self.blocks else self.terms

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
    #: Whether some part of it keeps its pivots on the diagonal, as far as a threshold allows.
    uses_threshold: bool
    #: Whether a solve takes about as long as a factorisation, or longer.
    is_iterative: bool

    def factor(self, values: Values, threshold: float = 0.0) -> Factors | None:
        """It is None if the matrix is singular.

        A sparse pivot leaves the diagonal where that is below this share of its column. That keeps
        more digits, and adds fill.
        """
