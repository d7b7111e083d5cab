"""A model in which each CVaR of a table is one smooth atom, whose answer is near the true one.

Over many rows a CVaR is almost smooth. Its gradient is the mean of the rows in the tail, and its
curvature shows in the rows around the VaR. So a Newton step takes only two passes over the table.
"""

import copy

import numpy as np
import torch
from scipy import optimize

from torchrisk.risk.tail import quantile
from torchrisk.solving.reading import atoms, risks
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Block
from torchrisk.solving.reading.model import Model

_NARROWEST = 1e-9  # ramp, as a share of the costs, for when many rows tie


def excess(costs: Array, p: Array, alpha: Array) -> Array:
    """Each of the costs `[count, n]`, less their VaR."""
    masses = None if (p == p[0, 0]).all() else torch.from_numpy(p)
    alpha = np.broadcast_to(alpha, len(costs)).copy()
    return costs - quantile(torch.from_numpy(costs), alpha, masses).numpy()


def _ramp(d: Array, p: Array, alpha: float, width: float) -> Array:
    """Shares that rise from 0 to 1 as d does by `width`, and have the mean alpha."""
    is_near = np.abs(d) <= width
    near, mass, left = d[is_near] / width, p[is_near], alpha - p @ (d > width)

    def surplus(start: float) -> float:
        return mass @ (near - start).clip(0, 1) - left

    start = optimize.brentq(surplus, -1, 0) if surplus(-1) > 0 > surplus(0) else -0.5
    return (d / width - start).clip(0, 1)


class SmoothTail(atoms.Atom):
    """The risks of a `MeanAndTail` with a table, plus a last argument. The weights of the `window`
    rows around the VaR rise in proportion to their costs.
    """

    def __init__(self, tail: risks.MeanAndTail, window: int) -> None:
        assert tail.costs.table is not None
        self._tail, self._table, self._window = tail, tail.costs.table, window
        self.arity = self._table.shape[2] + 1
        self.pairs = np.indices((self.arity - 1,) * 2).reshape(2, -1).T
        self._at: Array | None = None

    def take(self, instances: Array) -> "SmoothTail":
        return SmoothTail(self._tail.take(instances), self._window)

    def _evaluate(self, a: Array) -> None:
        if self._at is not None and np.array_equal(a, self._at):
            return
        tail = self._tail
        costs = atoms.times(self._table, a[:, :-1]) + tail.costs.constant
        d = np.nan_to_num(excess(costs, tail.p, tail.alpha))
        width = 2 * np.partition(np.abs(d), self._window)[:, self._window]
        self._width = width = np.fmax(width, _NARROWEST * np.abs(costs).mean(1) + 1e-300)
        given = np.broadcast_to(tail.p, d.shape), np.broadcast_to(tail.alpha, len(d)), width
        self._q = q = np.stack([*map(_ramp, d, *given)])
        weights = tail.floor + tail.caps * q
        self._values = np.vecdot(weights, costs) + width / 2 * np.vecdot(tail.caps, q - q * q)
        self._slopes, self._at = atoms.times(self._table.transpose(0, 2, 1), weights), a.copy()

    def values(self, a: Array) -> Array:
        self._evaluate(a)
        return self._values[:, None] + a[:, -1:]

    def slopes(self, a: Array) -> Array:
        self._evaluate(a)
        return np.column_stack([self._slopes, np.ones(len(a))])

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        self._evaluate(a)
        found = np.zeros((len(a), len(self.pairs)))
        for k, caps in enumerate(np.broadcast_to(self._tail.caps, self._q.shape)):
            if len(on_ramp := np.flatnonzero((self._q[k] % 1 > 0) & (caps > 0))):
                rows, caps = self._table[k % len(self._table), on_ramp], caps[on_ramp]
                rows -= caps @ rows / caps.sum()
                found[k] = (rows.T * caps @ rows).ravel() / self._width[k]
        return adjoint * found

    def shape(self, low: Array, high: Array) -> atoms.Shape:
        return atoms.Shape(True, False, False, False)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return atoms.unbounded(self, low)


def smoothed(whole: Model, least_rows: int, window: int) -> Model:
    """With such an atom for each CVaR that has a table of at least so many rows."""
    model = copy.copy(whole)
    model.graph = graph = whole.graph.without_blocks()
    for block in whole.graph.blocks:
        if isinstance(block.atom, atoms.CVaR) and block.atom.arity >= least_rows:
            common, costs = risks.split(graph, block.arguments, block.count, True)
            if costs.table is not None:
                mass = block.atom.caps.sum(1, keepdims=True)
                parts = costs, np.zeros((1, 1)), mass, block.atom.caps / mass
                atom = SmoothTail(risks.MeanAndTail(np.arange(block.count), *parts), window)
                arguments = Affine.side_by_side([costs.rows, common], block.count)
                block = Block(atom, arguments.merged(), block.first)
        graph.blocks.append(block)
    model.risks, agents, terms = [], [], []
    for tail in whole.cvars:
        if tail.costs.table is None or tail.p.shape[1] < least_rows:
            model.risks.append(tail)
            continue
        zeros = Affine.of_constants(np.zeros(len(tail.agents)))
        arguments = Affine.side_by_side([tail.costs.rows, zeros], len(zeros))
        agents.append(tail.agents)
        terms.append(graph.apply(SmoothTail(tail, window), arguments))
    model.objective = risks.added(model.objective, agents, terms)
    graph.prune([*model.costs, model.constraints])
    return model
