"""The scenarios of tails whose tables have more columns than rows, as rows of Newton's equations.

The W of such a tail would be a large dense matrix of low rank. So its scenarios' weights are
unknowns instead. Their rows follow the standard form's, and are products of its rows and the table.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from torchrisk.solving.form.derivatives import RowPattern
from torchrisk.solving.ipm.cones import Cone
from torchrisk.solving.ipm.tails import TailState
from torchrisk.solving.kkt.system import OffDiagonal, TableValues
from torchrisk.solving.reading.affine import Array


def _wide(cones: Sequence[Cone]) -> list[TailState]:
    return [cone for cone in cones if isinstance(cone, TailState) and cone.risk.is_wide]


class ScenarioRows:
    """Each of such a tail's rows in the standard form is a multiple of one variable.

    The scenarios' unknowns are numbered from `first_unknown`.
    """

    def __init__(self, cones: Sequence[Cone], jacobian: RowPattern, first_unknown: int) -> None:
        self._cones = _wide(cones)
        self._count = self.stop = len(jacobian.counts)
        self._places, self._entries = dict[int, slice](), list[Array]()
        #: One for each agent. The column of its VaR is not in it, and has terms instead.
        self.tables: list[OffDiagonal] = []
        self.owners, var = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for cone in self._cones:
            (agents, n), start = cone.state[0].shape, self.stop
            self.stop += agents * n
            self._places[cone.rows.start] = slice(start, self.stop)
            entries = jacobian.indptr[cone.rows].reshape(agents, -1)[:, :-1]
            unknowns = first_unknown + np.arange(start, self.stop).reshape(agents, n) - self._count
            self._entries.append(entries)
            self.tables += map(OffDiagonal, unknowns, jacobian.columns[entries])
            self.owners.append(cone.risk.agents.repeat(n))
            var.append(cone.var.repeat(n))
        self.rows = np.arange(self._count, self.stop)
        ends = first_unknown + np.arange(len(self.rows)), np.concatenate(var)
        #: The rows and the columns of the VaRs' terms.
        self.pattern = np.concatenate(ends), np.concatenate(ends[::-1])

    def of(self, cone: Cone) -> slice:
        """The rows that have any cone's W, its offsets and its multipliers."""
        return self._places.get(cone.rows.start, cone.rows)

    def extended(self, changes: Array) -> Array:
        """From changes of the standard form's rows to those of all."""
        if not self._cones:
            return changes
        of_scenarios = [cone.risk.changes(changes[cone.rows]) for cone in self._cones]
        return np.concatenate([changes, *of_scenarios], axis=None)

    def folded(self, multipliers: Array) -> Array:
        """The transpose of `extended`."""
        if not self._cones:
            return multipliers
        found = multipliers[: self._count].copy()
        for cone in self._cones:
            if (weights := multipliers[self.of(cone)]).any():
                found[cone.rows] += cone.risk.on_rows(weights.reshape(len(cone.var), -1))
        return found

    def padded(self, offsets: Array) -> Array:
        return np.pad(offsets, (0, len(self.rows))) if self._cones else offsets

    def matrices(self, left: Any, right: Any) -> tuple[Any, Any]:
        """Those of `Program.matrices`, over all rows."""
        if not self._cones:
            return left, right
        extend = LinearOperator((self.stop, self._count), self.extended, self.folded, dtype=float)
        return aslinearoperator(left) @ extend.T, extend @ aslinearoperator(right)

    def units(self, sizes: Array, dual_sizes: Array, cones: Sequence[Cone]) -> tuple[Array, Array]:
        """Those of some rows and of their multipliers, and then those of the scenarios."""
        for cone in _wide(cones):
            shape, largest = cone.state[0].shape, cone.risk.caps.max(1, keepdims=True)
            sizes = np.append(sizes, np.broadcast_to(cone.size, shape))
            dual_sizes = np.append(dual_sizes, np.broadcast_to(largest, shape))
        return sizes, dual_sizes

    def values(self, jacobian: Array, diagonal: Array) -> tuple[Array, list[TableValues]]:
        """The terms of `pattern`, and the numbers of the tables. `diagonal` is W."""
        tables: list[TableValues] = []
        for cone, entries in zip(self._cones, self._entries, strict=True):
            table: Any = cone.risk.costs.table
            each = np.broadcast_to(table, (len(entries), *table.shape[1:]))
            weights = diagonal[self.of(cone)].reshape(len(entries), -1)
            tables += map(TableValues, each, weights, jacobian[entries])
        return -np.concatenate([diagonal[self.rows], np.ones(len(self.rows))]), tables
