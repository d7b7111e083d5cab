"""The weight that each agent's risk gives to each node of the tree.

A variable's stationarity, and the multiplier of a constraint, are those given that their node is
reached. So a node's decision is optimal for that node, however small its weight is.

An agent may meet a constraint over the rows, such as a cap on a mean, in the rows outside its tail,
which costs it almost nothing. That constraint's multiplier is then as small as those rows' weights.
So it belongs to a node of its own, whose weight is that of the tie-breaks.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from torchrisk.solving.form.epigraphs import OVER_ROWS
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.reading.affine import Array


class NodeWeights:
    """Weights are held for each pair of an owner and a node that occurs. The root's are 1."""

    def __init__(self, form: StandardForm) -> None:
        model, tree = form.model, form.model.tree
        owner, node = (np.r_[a, b] for a, b in zip(form.variables[:2], form.rows[:2], strict=True))
        # A last node without rows stands for the constraints over the rows.
        members = sparse.vstack([tree.members, sparse.csr_array((1, tree.rows))], "csr")
        nodes, is_inner = members.shape[0], (node > 0) & (owner >= 0) & (owner < model.agents)
        if form.risks and (node == OVER_ROWS).any():
            has_tie_break = model.row_weights[1].any(1)
            spans = (node == OVER_ROWS) & np.append(has_tie_break, has_tie_break.any())[owner]
            node, is_inner = np.where(spans, nodes - 1, node), is_inner | spans
        keys, pair = np.zeros(1, np.int64), np.zeros(len(owner), np.int64)
        if is_inner.any():
            keys, pair[is_inner] = np.unique((owner * nodes + node)[is_inner], return_inverse=True)
            keys, pair = np.r_[0, keys], pair + is_inner
        #: The pair of each variable, and of each row. Pair 0 stands for every root.
        self.of_variables, self.of_rows = pair[: form.size], pair[form.size :]
        self.owner, node = np.divmod(keys, nodes)
        #: For each pair, whether its node has several rows and is not the root.
        self.is_label = (np.diff(members.indptr)[node] > 1) & (node > 0)
        members = members[node].tocoo()
        is_counted = members.row > 0
        places = (
            members.row[is_counted],
            (self.owner[members.row] * tree.rows + members.col)[is_counted],
        )
        #: `[pairs, agents * rows]`: the rows of each pair.
        self.members = sparse.csr_array(
            (np.ones(len(places[0])), places), (len(keys), model.agents * tree.rows)
        )
        by_row = np.zeros((model.agents, tree.rows))
        #: For each of those rows, its row in a risk of the standard form, or -1.
        self.risk_row = np.full(by_row.size, -1)
        of_agents = self.risk_row.reshape(by_row.shape)
        for risk, rows, _ in form.risks if tree.has_recourse else ():
            by_row[risk.agents] = risk.p
            of_agents[risk.agents] = np.arange(rows.start, rows.stop).reshape(-1, tree.rows)
        self._fixed, self.tie_break = (self.members @ v.ravel() for v in model.row_weights)
        self._fixed[0] = 1
        #: Each pair's probability, but that of an impossible node is not quite zero.
        self.nominal = np.maximum(self._fixed + self.members @ by_row.ravel(), self.tie_break)
        self.tie_break[node == nodes - 1] = self.nominal[node == nodes - 1] = 1
        self.has_constraints_over_rows = bool((node == nodes - 1).any())
        if form.is_elastic:
            self._fixed = self.nominal = np.ones(len(keys))
        self._in_risks = np.flatnonzero(self.risk_row >= 0)
        self._of_risks = self.members[:, self._in_risks]
        #: Whether any of them depends on the iterate.
        self.vary = bool(self._of_risks.nnz or self.tie_break.any()) and not form.is_elastic

    @cached_property
    def nominal_of_rows(self) -> Array:
        return self.nominal[self.of_rows]

    def __call__(self, risk_weights: Sequence[tuple[slice, Array]], epsilon: float) -> Array:
        """Given the weights of each risk's rows, and that of the tie-breaks."""
        if not self.vary:
            return self.nominal
        adjoint = np.zeros(len(self.of_rows))
        for rows, weights in risk_weights:
            adjoint[rows] = weights
        of_risks = self._of_risks @ adjoint[self.risk_row[self._in_risks]]
        return self._fixed + epsilon * self.tie_break + of_risks
