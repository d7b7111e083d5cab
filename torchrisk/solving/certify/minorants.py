"""For each risk, a plane below it as a function of the costs, from the weights of an answer.

The plane's slopes are the weights of the rows. Its `errors` say how far the risk is above it at the
answer. Weights that are not in a measure's risk envelope are put there first.
"""

from typing import Any

import numpy as np

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.risk_atoms import Entropic, EVaR
from torchrisk.solving.reading.risks import Tail

_ROUNDING = 1e-12  # by which weights may miss their sum, or the radius of an EVaR


class TailMinorant:
    """`shares` has each row's weight as a share of its cap."""

    def __init__(self, tail: Tail, g: Array, shares: Array) -> None:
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
    is_inside = np.abs(q.sum(1, keepdims=True) - 1) <= _ROUNDING
    if isinstance(atom, EVaR):
        is_inside &= atom.distance(q) <= atom.parameter + _ROUNDING
    q = q if is_inside.all() else np.where(is_inside, q, atom.slopes(a))
    penalty = atom.distance(q) / atom.parameter if isinstance(atom, Entropic) else 0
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

    def errors(self, rounding: Array) -> tuple[Array, Array | float]:
        graph, of_nodes = self._graph, np.zeros(len(self.value))
        np.maximum.at(of_nodes, graph.agent[self._nodes], self._errors[self._nodes])
        allowed = rounding.max(1)
        return (self._errors[graph.outputs] - allowed).clip(0), (of_nodes - allowed).clip(0)


def minorant(risk: Tail | Composite, g: Array, shares: Any) -> TailMinorant | CompositeMinorant:
    """`g` has the values of its rows in the standard form."""
    if isinstance(risk, Tail):
        return TailMinorant(risk, g, shares)
    return CompositeMinorant(risk, g, shares)
