"""The cone of a `Composite` risk: a layer for each block of its graph.

Values go up the graph, and weights come down. So do their changes, which give the W of this cone:

    d value[result] = slopes · d value[arguments] + drift
    d weight[arguments] += slopes * d weight[result] + weight[result] * d slopes

Only the layers' conditional weights are in its state, so none is lost however small its node's is.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from torchrisk.solving.ipm.cones import State
from torchrisk.solving.ipm.exponential import ExponentialLayer
from torchrisk.solving.ipm.layers import CVaRLayer, Hessian, Layer, total
from torchrisk.solving.ipm.tails import RiskCone
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.composite import Composite, RiskGraph
from torchrisk.solving.reading.risk_atoms import Exponential

_CHUNK = 1 << 19  # numbers in a temporary array, which then stays in the cache


def _layer(atom: atoms.Atom, size: Array, cost_unit: Array) -> Layer:
    if isinstance(atom, atoms.CVaR):
        return CVaRLayer(atom, size, cost_unit)
    if isinstance(atom, Exponential):
        return ExponentialLayer(atom, size, cost_unit)
    return Layer(atom, size, cost_unit)


def _units(graph: RiskGraph, costs: Array) -> tuple[Array, list[Array]]:
    """Those of each symbol, and of each block's arguments, for each unit of the costs.

    They are all 1, unless a user's own measure scales or squares the costs.
    """
    units, of_arguments, values = np.ones(graph.size), [], graph.symbols(costs.ravel())
    for b, (atom, arguments, _) in enumerate(graph.blocks):
        terms = arguments.total(np.abs(arguments.coefficients) * units[arguments.symbols])
        terms, results = graph.blocks[b].by_instance(terms), graph.blocks[b].results
        a, largest = graph.arguments(b, values), terms.max(1, keepdims=True)
        of_arguments.append(np.where(largest > 0, largest, 1))
        if isinstance(atom, atoms.CVaR | Exponential):
            values[results], found = a.max(1), largest
        else:
            values[results] = atom.values(a)[:, 0]
            found = total(np.abs(atom.slopes(a).reshape(a.shape)) * terms)
        units[results] = np.where(np.isfinite(found) & (found > 0), found, 1)[:, 0]
    return units, of_arguments


class Linearised(NamedTuple):
    """The graph near one point: each block's slopes and Hessian, and each symbol's weight."""

    graph: RiskGraph
    slopes: list[Array]
    hessians: list[Hessian]
    weights: Array

    def upward(self, of_costs: Array, drifts: Sequence[Any] = ()) -> tuple[Array, list[Array]]:
        """The changes of the symbols' values, and of each block's arguments, from those of the
        costs, `[agents * n, m]`.
        """
        graph, arguments = self.graph, []
        values = graph.symbols(of_costs)
        for b, block in enumerate(graph.blocks):
            arguments.append(graph.changes(b, values))
            values[block.results] = (self.slopes[b][:, None] @ arguments[b])[:, 0]
            if drifts:
                values[block.results] += drifts[b]
        return values, arguments

    def downward(self, arguments: list[Array], offsets: Sequence[Any] = ()) -> Array:
        """The changes of the symbols' weights."""
        graph = self.graph
        found = np.zeros((graph.size, arguments[0].shape[2]))
        for b, block in reversed(list(enumerate(graph.blocks))):
            changes = self.hessians[b].times(arguments[b])
            if offsets:
                changes[:, :, 0] += offsets[b]
            changes *= self.weights[block.results, None, None]
            if b < len(graph.blocks) - 1:
                changes += self.slopes[b][:, :, None] * found[block.results, None]
            graph.pull_back(b, changes, found)
        return found

    def times(self, of_costs: Array) -> Array:
        """The changes of the costs' weights, in the shape of those of the costs."""
        arguments = self.upward(of_costs.reshape(self.graph.leaves, -1))[1]
        return self.downward(arguments)[: self.graph.leaves].reshape(of_costs.shape)

    def stiffness(self) -> Array:
        """For each symbol, about the most that its weight moves with any one value."""
        graph, found = self.graph, np.zeros(self.graph.size)
        for b, block in reversed(list(enumerate(graph.blocks))):
            own = np.abs(self.weights[block.results, None] * self.hessians[b].diagonal)
            of_arguments = own + np.abs(self.slopes[b]) * found[block.results, None]
            terms = of_arguments.ravel().repeat(block.arguments.counts)
            found += np.bincount(block.arguments.symbols, terms, graph.size)
        return found


class CompositeCone(RiskCone):
    """Its state is that of each layer in turn."""

    risk: Composite
    linearised: Linearised
    #: For each symbol, the usual size of its changes.
    sizes: Array
    _weights: Array

    def __init__(
        self, rows: slice, risk: Composite, var: Array, spread: Array, cost_unit: Array
    ) -> None:
        super().__init__(rows, risk, var, spread, cost_unit)
        self.graph, self.layers = risk.graph, list[Layer]()
        self.block = 0 if risk.costs.table is None else risk.costs.table.shape[2]

    @property
    def is_diagonal(self) -> bool:
        return False

    def _parts(self, flat: State) -> list[State]:
        """That of each layer, out of a state or a direction."""
        arrays = iter(flat)
        return [tuple(islice(arrays, layer.states)) for layer in self.layers]

    def _with_layers(self, layers: list[Layer]) -> Self:
        state = (array for layer in layers for array in layer.state)
        degree = sum(layer.degree for layer in layers)
        weights = self.graph.adjoints([layer.slopes for layer in layers])
        return self.with_state(*state, layers=layers, degree=degree, _weights=weights)

    def _evaluated(self, g: Array, method: Callable[[Layer, Array], Layer]) -> Self:
        graph, layers = self.graph, []
        values = graph.symbols(self.risk.excess(g).ravel())
        for b, (layer, state) in enumerate(zip(self.layers, self._parts(self.state), strict=True)):
            layers.append(method(layer.changed(state=state), graph.arguments(b, values)))
            values[graph.blocks[b].results] = layers[b].value[:, 0]
        return self._with_layers(layers)

    def centred(self, g: Array, mu: float) -> tuple[Self, Array]:
        if not self.layers:
            units, of_arguments = _units(self.graph, self.risk.excess(g))
            self.sizes = units * self.size[self.graph.agent, 0]
            for block, unit in zip(self.graph.blocks, of_arguments, strict=True):
                agents = self.graph.agent[block.results]
                sizes = unit * self.size[agents], unit * self.cost_unit[agents]
                self.layers.append(_layer(block.atom, *sizes))
        return self._evaluated(g, lambda layer, a: layer.centred(a, mu)), np.zeros((0, 1))

    def at(self, g: Array) -> Self:
        return self._evaluated(g, lambda layer, a: layer.at(a))

    def shifted(self, g: Array, shift: Array) -> Array:
        return g

    @property
    def weights(self) -> Array:
        return self.graph.by_row(self._weights)

    @property
    def shares(self) -> list[Array]:
        return [layer.admissible for layer in self.layers]

    @property
    def admissible_weights(self) -> Array:
        return self.graph.by_row(self.graph.adjoints(self.shares)).clip(0)

    def residual(self, g: Array) -> Array:
        return np.array([np.max(layer.residual()) for layer in self.layers])

    def scaling(self, g: Array, weight: Array) -> Array:
        for layer in self.layers:
            layer.linearise()
        return self.relinearised()

    def relinearised(self) -> Array:
        """With a table, W over its columns. Otherwise W is `linearised`, and this is its size."""
        slopes, hessians = ([getattr(s, v) for s in self.layers] for v in ("slopes", "hessian"))
        self.linearised = linear = Linearised(self.graph, slopes, hessians, self._weights)
        if (table := self.risk.costs.table) is None:
            return linear.stiffness()[: self.graph.leaves]
        shape, step = (len(self.risk.agents), *table.shape[1:]), _CHUNK // self.graph.leaves + 1
        columns = (
            np.broadcast_to(table, shape)[:, :, k : k + step] for k in range(0, shape[2], step)
        )
        return np.concatenate([table.transpose(0, 2, 1) @ linear.times(v) for v in columns], 2)

    def _by_instance(self, by_row: Array | float) -> list[Any]:
        """For each layer, from a number that all rows of an agent share."""
        if not isinstance(by_row, np.ndarray):
            return [by_row] * len(self.layers)
        by_agent = by_row.reshape(len(self.size), -1)[:, :1]
        return [by_agent[self.graph.agent[block.results]] for block in self.graph.blocks]

    def target(self, mu: float, predicted: State | None, share: Any) -> list[Any]:
        changes = [None] * len(self.layers) if predicted is None else self._parts(predicted)
        each = zip(self.layers, changes, self._by_instance(share), strict=True)
        return [layer.target(mu, change, mine) for layer, change, mine in each]

    def _with_targets(self, target: Any) -> list[tuple[Layer, Any]]:
        return list(zip(self.layers, target or [None] * len(self.layers), strict=True))

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        pairs = self._with_targets(target)
        offsets, drifts = [s.offset(t) for s, t in pairs], [s.drift(t) for s, t in pairs]
        arguments = self.linearised.upward(np.zeros((self.graph.leaves, 1)), drifts)[1]
        changes = self.linearised.downward(arguments, offsets)[:, 0]
        return self.risk.on_rows(self.graph.by_row(changes))

    def direction(self, g: Array, dg: Array, dy: Array, target: Any) -> State:
        pairs = self._with_targets(target)
        drifts = [layer.drift(mine) for layer, mine in pairs]
        arguments = self.linearised.upward(self.risk.changes(dg).reshape(-1, 1), drifts)[1]
        each = zip(pairs, arguments, strict=True)
        return tuple(v for (s, mine), da in each for v in s.direction(da[:, :, 0], mine))

    def stepped(self, direction: State, lengths: Any) -> State:
        each = zip(self.layers, self._parts(direction), self._by_instance(lengths), strict=True)
        return tuple(v for layer, change, mine in each for v in layer.stepped(change, mine))

    def guess(self, predicted: State) -> Self:
        pairs = zip(self.layers, self._parts(predicted), strict=True)
        return self._with_layers([layer.guess(change) for layer, change in pairs])

    def faded(self, before: Any, fade: float) -> Self:
        pairs = zip(self.layers, before.layers, strict=True)
        return self._with_layers([layer.faded(earlier, fade) for layer, earlier in pairs])

    def corrected(self, g: Array, tol: float, weight: Array) -> Self:
        return self._with_layers([layer.corrected(tol) for layer in self.layers])

    @property
    def guessed(self) -> Array:
        return np.concatenate([layer.guessed for layer in self.layers])
