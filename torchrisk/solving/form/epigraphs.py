"""Replacing atoms by variables and constraints, as a conic modeller does.

A nonsmooth convex atom becomes a variable t with `atom <= t`, if no cost or constraint falls as it
rises. A running sum becomes a state with an equality, which keeps its rows sparse. An atom that
depends on the rivals alone, such as an option's payoff, belongs to no agent. Its kink needs no
multiplier, since the agents' gradients are continuous across it, so it stays as it is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrisk.solving.form.influence import may_lower
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.expressions import Block, largest_rule
from torchrisk.solving.reading.model import Model

NOBODY = -1  # the owner of what depends on the rivals alone
#: In place of a node, for a constraint over the rows, such as one on a mean, and for its atoms.
OVER_ROWS = -1
#: A cone's scaling matrix is dense, so a longer norm is a norm of norms.
LONGEST_CONE = 32
_LEAST_USES = 3  # of an agent's own long sum, from which a variable for it saves nonzeros
#: The same for a nonlinear sum of the rivals' actions. Each step misses its equality, and that
#: shortens the steps, so it pays only where the matrix would otherwise fill up.
_MANY_READERS = 64


class Owned(NamedTuple):
    """For each variable or row: its owner, and the finest node among its own and among all of the
    variables that it depends on.
    """

    owner: Array
    node: Array
    reach: Array

    def take(self, which: Array) -> "Owned":
        return Owned(*(values[which] for values in self))

    @classmethod
    def joined(cls, parts: Sequence["Owned"]) -> "Owned":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Lifted(NamedTuple):
    """Instances of an atom that have become variables."""

    block: Block
    #: `[count * width]`: their symbols in the model, and their variables.
    symbols: Array
    variables: Array
    #: Their first row, among the inequalities or among the cones of their length.
    first_row: int
    #: Of a CVaR: the VaRs, and then the excesses over them.
    helpers: Array | None = None


def _nodes_of_kinks(model: Model, costs: Affine, path: Array) -> tuple[Array, Array]:
    """The nonsmooth atoms in these costs alone, and the finest node that has all of each one's
    rows.

    With the barrier of a coarser node, its epigraph variable would float above it where those rows
    have little weight, and a nested risk would weigh the wrong costs there.
    """
    graph, order = model.graph, np.lexsort(path.T[::-1])
    rank = np.tile(order.argsort(), len(costs) // len(order)).repeat(costs.counts)
    first, last = np.full(graph.size, len(order)), np.full(graph.size, -1)
    np.minimum.at(first, costs.symbols, rank)
    np.maximum.at(last, costs.symbols, rank)
    is_kink = np.zeros(graph.size, bool)
    for block in reversed(graph.blocks):
        is_kink[block.results] = isinstance(block.atom, atoms.Nonsmooth)
        for ends, extreme in ((first, np.minimum), (last, np.maximum)):
            of_instances = extreme.reduce(ends[block.results].reshape(block.count, -1), 1)
            of_terms = of_instances.repeat(block.atom.arity).repeat(block.arguments.counts)
            extreme.at(ends, block.arguments.symbols, of_terms)
    symbols = np.flatnonzero(is_kink & (last >= 0) & ~graph.symbols_under([model.constraints]))
    one, other = path[order[first[symbols]]], path[order[last[symbols]]]
    return symbols, np.where(one == other, one, 0).max(1)


def _owned_symbols(model: Model) -> Owned:
    """An atom belongs to the owner of its arguments, or to all if a shared constraint uses it."""
    graph, node = model.graph, model.tree.node
    nobody = np.full(graph.variables, NOBODY)
    of_variables = (model.owner, nobody), (node, nobody), (node, node)
    owned = Owned(*graph.propagated(largest_rule, *map(np.concatenate, of_variables)))
    owned.node.clip(0, out=owned.node)
    for risk in model.risks:
        if isinstance(risk, Composite) and risk.path is not None:
            symbols, nodes = _nodes_of_kinks(model, risk.costs.rows, risk.path)
            for finest in (owned.node, owned.reach):
                finest[symbols] = np.maximum(finest[symbols], nodes)
    shared_rows = np.flatnonzero(model.constraint_owner == model.agents)
    if len(shared_rows):
        is_shared = graph.symbols_under([model.constraints.take(shared_rows)])
        is_shared[: 2 * graph.variables] = False
        owned.owner[np.flatnonzero(is_shared)] = model.agents
    if model.tree.has_recourse and model.is_once_for_all_rows.any():
        is_under_one = graph.symbols_under(
            [model.constraints.take(np.flatnonzero(model.is_once_for_all_rows))]
        )
        is_under_one[: 2 * graph.variables] = False
        owned.node[np.flatnonzero(is_under_one)] = OVER_ROWS
        owned.node[owned.reach == 0] = 0
    return owned


def _rows_in(parts: Sequence[tuple[Affine, Owned]]) -> int:
    return sum(len(rows) for rows, _ in parts)


class Epigraphs:
    """The variables and constraints that stand for the atoms of these `outputs`.

    All rows here are over the model's symbols, and over new ones for the variables that have none.
    """

    def __init__(self, model: Model, outputs: Sequence[tuple[Affine, Array]], x: Array) -> None:
        self._graph, count = model.graph, model.graph.variables
        self._owned, node = _owned_symbols(model), model.tree.node
        #: For each variable. `low` has the bounds that keep an atom's argument in its domain.
        self.variables, self.low = [Owned(model.owner, node, node)], [model.low]
        self.hull = [model.hull[0]], [model.hull[1]]
        self.count, self.symbols = count, self._graph.size
        #: Symbols that are variables now: the symbols, the variables, and whether they are read.
        self.renamed: list[tuple[Array, Array, Array]] = []
        self.inequalities: list[tuple[Affine, Owned]] = []
        self.equalities: list[tuple[Affine, Owned]] = []
        #: By their length k: the rows `[count * k]` of cones, whose first is at least the norm of
        #: the others, once they are negated.
        self.cones: dict[int, list[tuple[Affine, Owned]]] = {}
        self.lifted: list[Lifted] = []
        #: The blocks that are left, with the instances that they keep.
        self.smooth: list[tuple[Block, Array]] = []
        self._lift_all(outputs, x)

    def of_rows(self, rows: Affine, owner: Array) -> Owned:
        return Owned(owner, *(rows.largest(values, 0) for values in self._owned[1:]))

    def is_own(self, rows: Affine) -> Array:
        return rows.largest(self._owned.owner, NOBODY) > NOBODY

    def _lift_all(self, outputs: Sequence[tuple[Affine, Array]], x: Array) -> None:
        graph, all_rows = self._graph, [rows for rows, _ in outputs]
        alive = list(graph.backwards(graph.used_by(all_rows)))[::-1]
        has_kinks = any(isinstance(block.atom, atoms.Nonsmooth) for block, _ in alive)
        falls = may_lower(graph, outputs, x) if has_kinks else np.zeros(0, bool)
        symbols = [rows.symbols for rows in (*all_rows, *(block.arguments for block, _ in alive))]
        uses = np.bincount(np.concatenate(symbols), minlength=graph.size)
        curved = [b.arguments for b, _ in alive if isinstance(b.atom, atoms.Power | atoms.Log)]
        self._has_domain, is_curved = graph.used_by(curved), np.zeros(graph.size, np.int8)
        for block, is_alive in alive:
            firsts = block.first + block.atom.width * np.arange(block.count)
            is_read, is_lifted = self._owned.owner[firsts] == NOBODY, np.zeros(block.count, bool)
            is_affine = block.by_instance(block.arguments.largest(is_curved, 0)).max(1) == 0
            if isinstance(block.atom, atoms.Nonsmooth):
                is_lifted = is_alive & ~is_read & ~falls[firsts]
            elif isinstance(block.atom, atoms.RunningSum):
                is_worth_it = (block.atom.width > 1) | (uses[firsts] >= _LEAST_USES)
                of_rivals = is_read & (is_affine | (uses[firsts] >= _MANY_READERS))
                is_lifted = is_alive & (of_rivals | (is_affine & is_worth_it))
            is_linear = is_affine & isinstance(block.atom, atoms.Linear | atoms.RunningSum)
            is_curved[block.results] = ~(is_lifted | is_linear).repeat(block.atom.width)
            if is_lifted.any():
                self._lift(block, np.flatnonzero(is_lifted))
            is_left = is_alive & ~is_lifted
            if is_left.any():
                self.smooth.append((block, np.flatnonzero(is_left)))

    def add_variables(
        self, owned: Owned, low: Array | float = -np.inf, hull: Sequence[Array] | None = None
    ) -> tuple[Array, Affine]:
        """New variables, and rows that stand for them in their owners' use."""
        count = len(owned.owner)
        variables, symbols = self.count + np.arange(count), self.symbols + np.arange(count)
        self.count, self.symbols = self.count + count, self.symbols + count
        self.variables.append(owned)
        self.low.append(np.full(count, low))
        for ends, end in zip(
            self.hull, hull or (self.low[-1], np.full(count, np.inf)), strict=True
        ):
            ends.append(end)
        self.renamed.append((symbols, variables, np.zeros(count, bool)))
        return variables, Affine.of_symbols(symbols)

    def _lift(self, whole: Block, instances: Array) -> None:
        block, symbols = whole.take(instances, 0), whole.symbols_of(instances)
        atom, is_sum = block.atom, isinstance(block.atom, atoms.RunningSum)
        if is_sum and atom.width > 1:
            self._date_states(block, symbols)
        owned, hull = self._owned.take(symbols), [end[symbols] for end in self._graph.intervals()]
        is_bounded = self._has_domain[symbols] & (not is_sum)
        variables, t = self.add_variables(owned, np.where(is_bounded, hull[0], -np.inf), hull)
        self.renamed.append((symbols, variables, owned.owner == NOBODY))
        first_row, helpers = _rows_in(self.inequalities), None
        if is_sum:
            places = np.arange(len(t))
            before = t.take(np.roll(places, 1)).scaled((places % atom.width > 0) * 1.0)
            self.equalities.append((t - before - block.arguments, owned))
        elif isinstance(atom, atoms.Max):
            each = np.arange(block.count).repeat(atom.arity)
            self.inequalities.append((block.arguments - t.take(each), owned.take(each)))
        elif isinstance(atom, atoms.CVaR):
            helpers = self._add_tails(t, block.arguments, atom.caps, owned)
        else:
            first_row = _rows_in(self.cones.get(atom.arity + 1, ()))
            self._add_cones(t, block.arguments, atom.arity, owned)
        self.lifted.append(Lifted(block, symbols, variables, first_row, helpers))

    def _date_states(self, block: Block, symbols: Array) -> None:
        """A state of a running sum is known at the finest node among the terms so far."""
        for nodes in (self._owned.node, self._owned.reach):
            of_terms = block.by_instance(block.arguments.largest(nodes, 0))
            nodes[symbols] = np.maximum.accumulate(of_terms, 1).ravel()

    def _add_tails(self, t: Affine, arguments: Affine, caps: Array, owned: Owned) -> Array:
        """Rockafellar and Uryasev's form of the CVaR. It returns the new variables."""
        each = np.arange(len(t)).repeat(caps.shape[1])
        var, threshold = self.add_variables(owned)
        excesses, excess = self.add_variables(owned.take(each), 0.0)
        self.inequalities.append((arguments - threshold.take(each) - excess, owned.take(each)))
        value = threshold + excess.scaled(caps.ravel()).sums(caps.shape[1])
        self.inequalities.append((value - t, owned))
        return np.concatenate([var, excesses])

    def _add_cones(self, t: Affine, arguments: Affine, k: int, owned: Owned) -> None:
        count = len(t)
        if k <= LONGEST_CONE:
            each = np.arange(count).repeat(k + 1)
            rows = Affine.side_by_side([-t, arguments], count)
            self.cones.setdefault(k + 1, []).append((rows, owned.take(each)))
            return
        parts = math.ceil(k / LONGEST_CONE)
        zeros = Affine.of_constants(np.zeros(count * (parts * LONGEST_CONE - k)))
        of_parts = owned.take(np.arange(count).repeat(parts))
        lengths = self.add_variables(of_parts)[1]
        padded = Affine.side_by_side([arguments, zeros], count)
        self._add_cones(lengths, padded, LONGEST_CONE, of_parts)
        self._add_cones(t, lengths, parts, owned)
