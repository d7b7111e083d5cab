"""The constraints of the agents' domains beyond their bounds, as rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.operands import as_array


def domain_rows(
    problem: Problem, key: int, graph: Expressions, own: Affine
) -> Iterator[tuple[Affine, bool]]:
    """Those of one group, for each row of the scenarios and each agent in turn; and whether they
    are equalities. `own` has the game's entries.
    """
    engine = getattr(problem.engine, "of_row", problem.engine)
    entries = problem.engine.tree.entries_of_rows[:, engine.columns(key)]  # [rows, agents, d]
    for limit in engine.region.sparse_rows(problem.cost_groups[key].members):
        rhs = np.tile(as_array(limit.rhs).ravel(), len(entries))
        if limit.kind == "ball":
            rows, rhs = _half_squared_distances(graph, own, entries, limit), rhs**2 / 2
        else:
            rows = _products(limit.matrix, own.take(entries.ravel()))
        yield rows.with_constant(rows.constant - rhs), limit.kind == "equal"


def _half_squared_distances(graph: Expressions, own: Affine, entries: Array, balls: Any) -> Affine:
    shape = (*entries.shape[:2], *balls.matrix.shape[1:])  # [rows, agents, balls, d]

    def spread(values: Any) -> Array:
        return np.broadcast_to(values, shape).ravel()

    centres = Affine.of_constants(spread(as_array(balls.matrix)))
    offsets = own.take(spread(entries[:, :, None])) - centres
    squares = graph.apply(atoms.Power(np.full(len(offsets), 2.0)), offsets)
    support = as_array(1.0 if balls.support is None else balls.support)
    return squares.scaled(spread(support / 2)).sums(shape[-1])


def _products(matrices: Any, vectors: Affine) -> Affine:
    """`matrices` is a tensor `[agents or 1, m, d]` or `SparseRows`. Their block-diagonal matrix is
    applied to each run of the vectors that is as long as it is wide.
    """
    if isinstance(matrices, Tensor):
        array = as_array(matrices)
        (count, m, d), (a, i, j) = array.shape, np.nonzero(array)
        indptr = pointers(np.count_nonzero(array, axis=2).ravel())
        matrix = sparse.csr_array((array[a, i, j], a * d + j, indptr), (count * m, count * d))
    else:
        matrix = matrices.matrix
    starts = np.arange(0, len(vectors), matrix.shape[1])
    return vectors.combined(
        np.tile(matrix.data, len(starts)),
        (starts[:, None] + matrix.indices).ravel(),
        pointers(np.tile(np.diff(matrix.indptr), len(starts))),
    )
