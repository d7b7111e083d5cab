"""Any risk measure but one CVaR, as a graph of atoms over the costs of the rows.

Its symbols are first those costs, agent by agent, and then the results of each block in turn. The
adjoint of a symbol is the weight that the risk gives it: a node's is the product of the conditional
weights on its path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.expressions import Block
from torchrisk.solving.reading.risks import RowCosts

#: It takes the place of a slope of zero, so that a node's conditions can be divided by its weight.
LEAST_SLOPE = 1e-30


class Call(NamedTuple):
    """The symbols that one application of a measure takes, `[..., k]`, and those that it gives."""

    inputs: Array
    outputs: Array


class RiskGraph:
    """`outputs` has the symbol of each agent's risk, and `nodes` those of the nodes of a tree."""

    def __init__(
        self, blocks: Sequence[Block], rows: int, outputs: Array, nodes: Array, calls: list[Call]
    ) -> None:
        self.blocks, self.outputs, self.nodes, self.calls = blocks, outputs, nodes, calls
        self.leaves, self.size = len(outputs) * rows, blocks[-1].results.stop
        self._matrices = [block.arguments.matrix(block.first) for block in blocks]
        self._transposed = [matrix.T for matrix in self._matrices]
        #: For each symbol, the place of its agent.
        self.agent = np.arange(self.size) // rows
        for block in blocks:
            self.agent[block.results] = block.by_instance(
                block.arguments.largest(self.agent, 0)
            ).max(1)

    def symbols(self, of_leaves: Array) -> Array:
        """An array over the symbols, with these first entries. It may have more dimensions."""
        found = np.empty((self.size, *of_leaves.shape[1:]))
        found[: self.leaves] = of_leaves
        return found

    def changes(self, b: int, of_symbols: Array) -> Array:
        """`[count, arity, ...]`: those of the arguments of block b."""
        block = self.blocks[b]
        changes = self._matrices[b] @ of_symbols[: block.first]
        return changes.reshape(block.count, block.atom.arity, *of_symbols.shape[1:])

    def arguments(self, b: int, values: Array) -> Array:
        block = self.blocks[b]
        return self.changes(b, values) + block.by_instance(block.arguments.constant)

    def pull_back(self, b: int, of_arguments: Array, of_symbols: Array) -> None:
        """The transpose of `changes`, which it adds to `of_symbols`."""
        flat = of_arguments.reshape(-1, *of_symbols.shape[1:])
        of_symbols[: self.blocks[b].first] += self._transposed[b] @ flat

    def values(self, costs: Array) -> Array:
        values = self.symbols(costs.ravel())
        for b, block in enumerate(self.blocks):
            values[block.results] = block.atom.values(self.arguments(b, values))[:, 0]
        return values

    def adjoints(self, slopes: Sequence[Array]) -> Array:
        """Given those of each block, `[count, arity]`."""
        found = np.zeros(self.size)
        found[self.outputs] = 1
        for b in reversed(range(len(self.blocks))):
            positive = np.where(slopes[b] == 0, LEAST_SLOPE, slopes[b])
            self.pull_back(b, found[self.blocks[b].results, None] * positive, found)
        return found

    def by_row(self, of_symbols: Array) -> Array:
        """`[agents, n]`: those of the costs."""
        return of_symbols[: self.leaves].reshape(len(self.outputs), -1)


class Composite(NamedTuple):
    """These agents' risk is their objective plus the outputs of the `graph`.

    The solver treats it as it does a `MeanAndTail`, but it has no VaR among the variables.
    """

    agents: Array
    costs: RowCosts
    #: `[agents or 1, n]`: the probabilities, none of which is quite zero on a tree.
    p: Array
    graph: RiskGraph
    #: Whether the rules prove that the measure is convex, and that it rises with each cost.
    is_convex: bool
    is_increasing: bool
    #: With recourse, `[n, times]`: each row's nodes in the game's tree, if the risk is nested.
    path: Array | None

    @property
    def is_wide(self) -> bool:
        return False

    def changes(self, dg: Array) -> Array:
        """`[agents, n]`: of each cost, from those of its rows in the standard form."""
        return self.costs.changes(dg.reshape(len(self.agents), -1))

    def excess(self, g: Array) -> Array:
        """Each cost."""
        return self.changes(g) + (0 if self.costs.table is None else self.costs.constant)

    def on_rows(self, weights: Array) -> Array:
        """The transpose of `changes`."""
        return self.costs.on_rows(weights).ravel()
