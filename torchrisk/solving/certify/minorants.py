"""For each risk, a plane below it as a function of the costs, from the weights of an answer.

The plane's slopes are the weights of the rows. Its `errors` say how far the risk is above it at the
answer. Weights that are not in a measure's risk envelope are put there first.
"""

from typing import Any

import numpy as np

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.risk_atoms import WEIGHT_ROUNDING, Entropic, EVaR
from torchrisk.solving.reading.risks import MeanAndTail


class TailMinorant:
    """`shares` has each row's weight as a share of its cap."""

    def __init__(self, tail: MeanAndTail, g: Array, shares: Array) -> None:
        self._tail, self._excess, self._shares = tail, tail.excess(g), shares.clip(0, 1)
        self.weights = tail.floor + tail.caps * self._shares
        #: What the risk adds to the objective, up to its error.
        self.value = np.vecdot(self.weights, self._excess)

    def errors(self, rounding: Array) -> tuple[Array, Array | float]:
        """`[agents]` each: that of the risk, and the largest of a node's value.

        `rounding` is that of each cost, `[agents, n]`.
        """
        d, q = self._excess, self._shares
        missed = np.where(np.abs(d) <= rounding, 0, np.where(d > 0, 1 - q, -q) * d)
        return np.vecdot(self._tail.caps, missed), 0.0


def _in_envelope(atom: atoms.Atom, a: Array, q: Array) -> tuple[Array, Array | float]:
    """These slopes where they give a plane below the atom, and its own elsewhere. Also the plane's
    value at `a`. A smooth atom gets its tangent.
    """
    if not isinstance(atom, atoms.CVaR | Entropic | EVaR):
        return atom.slopes(a).reshape(a.shape), atom.values(a)
    q = q.clip(0, atom.caps) if isinstance(atom, atoms.CVaR) else q.clip(0) * (atom.p > 0)
    is_inside = np.abs(q.sum(1, keepdims=True) - 1) <= WEIGHT_ROUNDING
    if isinstance(atom, EVaR):
        is_inside &= atom.divergence(q) <= atom.parameter + WEIGHT_ROUNDING
    q = q if is_inside.all() else np.where(is_inside, q, atom.slopes(a))
    penalty = atom.divergence(q) / atom.parameter if isinstance(atom, Entropic) else 0
    return q, np.vecdot(q, a)[:, None] / q.sum(1, keepdims=True) - penalty


class CompositeMinorant:
    """`shares` has the conditional weights of each block of the graph."""

    def __init__(self, risk: Composite, g: Array, shares: list[Array]) -> None:
        self._graph, slopes = (graph := risk.graph), []
        #: Without recourse no node has a decision of its own.
        self._nodes = graph.nodes[:0] if risk.path is None else graph.nodes
        values, self._errors = graph.values(risk.excess(g)), np.zeros(graph.size)
        for b, block in enumerate(graph.blocks):
            q, plane = _in_envelope(block.atom, graph.arguments(b, values), shares[b])
            of_arguments = np.vecdot(np.abs(q), np.abs(graph.changes(b, self._errors)))
            own = np.abs(values[block.results] - np.ravel(plane))
            self._errors[block.results] = own + of_arguments
            slopes.append(q)
        self.weights, self.value = graph.by_row(graph.adjoints(slopes)), values[graph.outputs]
        self._values, self._slopes = values, slopes

    def errors(self, rounding: Array) -> tuple[Array, Array | float]:
        """A cost's rounding is forgiven as far as the plane or the measure weighs that cost."""
        graph, of_nodes = self._graph, np.zeros(len(self.value))
        allowed = graph.symbols(rounding.ravel())
        for b, block in enumerate(graph.blocks):
            a = graph.arguments(b, self._values)
            weights = np.abs(self._slopes[b]) + np.abs(block.atom.slopes(a).reshape(a.shape))
            allowed[block.results] = np.vecdot(weights, np.abs(graph.changes(b, allowed)))
        errors = (self._errors - allowed).clip(0)
        np.maximum.at(of_nodes, graph.agent[self._nodes], errors[self._nodes])
        return errors[graph.outputs], of_nodes


def minorant(
    risk: MeanAndTail | Composite, g: Array, shares: Any
) -> TailMinorant | CompositeMinorant:
    """`g` has the values of its rows in the standard form."""
    if isinstance(risk, MeanAndTail):
        return TailMinorant(risk, g, shares)
    return CompositeMinorant(risk, g, shares)
