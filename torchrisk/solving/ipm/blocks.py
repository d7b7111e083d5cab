"""A partition of the variables and the rows into blocks, each with a step length of its own.

With a common length, the one hour in which a price jumps to its cap would hold back thousands. Here
it falls behind instead, and catches up in the next steps, while mu waits for its residual.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.newton import Direction
from torchrisk.solving.reading.affine import Array, reduce_runs

#: The share of the blocks that may take a shorter step than the variables which they share.
_BEHIND = 0.1
#: No variable moves by more than so many times its size, if any row is curved.
_LONGEST = 10.0
#: Among fewer blocks, one step length and Gondzio's correctors take fewer steps.
MANY = 1000


class Blocks:
    """A block is a set of variables that meet only through the others, which are shared: the first
    stage and the labels, and the totals that agents read. Block 0 has the shared ones.
    """

    def __init__(self, form: StandardForm, fewest: float) -> None:
        """Unless there are at least `fewest` blocks, all variables are in one."""
        self._is_curved = bool(form.program.layers or len(form.projected))
        self.count = 1
        # Unequal steps would upset a constraint that the agents share.
        if form.size >= fewest and form.risks and not (form.rows.owner == form.model.agents).any():
            self._split(form)
        if self.count < fewest:
            self.of_variables = np.zeros(form.size, np.int64)
            self.of_rows, self.count = np.zeros(len(form.rows.owner), np.int64), 1

    def _split(self, form: StandardForm) -> None:
        model, jacobian, owner = form.model, form.program.jacobian, form.variables.owner
        is_local = form.rows.owner < model.agents
        is_local[: form.tie_breaks.stop] = False
        if model.tree.has_recourse:
            is_private = np.diff(model.tree.members.indptr)[form.variables.reach] == 1
            for _, rows, _ in form.risks:
                is_local[rows] = False
            blocks = self._components(form, is_private, is_local)
        else:
            blocks = np.where(owner < model.agents, owner + 1, 0)
        columns = jacobian.columns % form.size
        of_terms = blocks[columns] * (jacobian.columns < form.size)
        self.of_rows = reduce_runs(np.maximum, of_terms, jacobian.indptr, 0) * is_local
        if not model.tree.has_recourse:
            self.of_rows = (form.rows.owner + 1) * is_local
        for k, rows in form.cones.items():
            self.of_rows[rows] = self.of_rows[rows].reshape(-1, k).max(1).repeat(k)
        self.of_variables, self.count = blocks, int(blocks.max()) + 1

    def _components(self, form: StandardForm, is_private: Array, is_local: Array) -> Array:
        jacobian, size = form.program.jacobian, form.size
        rows, columns = np.arange(len(is_local)).repeat(jacobian.counts), jacobian.columns % size
        for k, some in form.cones.items():
            is_in = (rows >= some.start) & (rows < some.stop)
            rows[is_in] -= (rows[is_in] - some.start) % k
        first, second = form.program.hessian
        in_row = is_local[rows] & is_private[columns]
        in_hessian = is_private[first] & is_private[second]
        ends = (
            np.r_[size + rows[in_row], first[in_hessian]],
            np.r_[columns[in_row], second[in_hessian]],
        )
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), (size + len(is_local),) * 2)
        component = connected_components(graph, directed=False)[1][:size]
        blocks = np.zeros(size, np.int64)
        blocks[is_private] = np.unique(component[is_private], return_inverse=True)[1] + 1
        return blocks

    def ratio_test(self, iterate: Iterate, direction: Direction, fraction: float) -> Array:
        """Each block's longest step, up to 1, within this fraction of the way to the boundary."""
        conditions = iterate.conditions
        limits = [
            (self.of_rows[cone.rows], cone.inverse_step(change))
            for cone, change in zip(iterate.cones, direction.cones, strict=True)
            if cone.limits_steps
        ]
        if self._is_curved:
            reach = _LONGEST * np.maximum(conditions.units.length, np.abs(iterate.z))
            moves = np.abs(direction.z) / reach
            moves[len(conditions.form.model.low) :] = 0
            limits.append((self.of_variables, moves))
        if self.count == 1:
            largest = np.maximum.reduce([fraction, *(values.max() for _, values in limits)])
            return np.array([fraction / largest if largest > 0 else 0.0])  # NaN gives 0
        inverse = np.zeros(self.count)
        for blocks, values in limits:
            np.maximum.at(inverse, blocks, values)
        lengths = np.nan_to_num(fraction / inverse.clip(fraction))
        behind = int(_BEHIND * (self.count - 1))
        lengths[0] = min(lengths[0], np.partition(lengths, behind)[behind])
        return lengths.clip(max=lengths[0])

    def by_row(self, lengths: Array, rows: slice) -> Array | float:
        return float(lengths[0]) if self.count == 1 else lengths[self.of_rows[rows]]
