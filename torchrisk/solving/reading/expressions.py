"""The graph of a model: symbols, and the atoms that define some of them in terms of others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrisk.solving.reading.affine import Affine, Array, joint_hashes
from torchrisk.solving.reading.atoms import Atom, Max, Nonsmooth, RunningSum

#: A sum of more terms than this gets a symbol before it is used in several rows.
LONG_SUM = 16


class Block(NamedTuple):
    """Instances of one atom. Their results are consecutive symbols from `first`."""

    atom: Atom
    arguments: Affine  # [count * arity]
    first: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.arguments) // self.atom.arity

    @property
    def results(self) -> slice:
        return slice(self.first, self.first + self.count * self.atom.width)

    def by_instance(self, by_argument: Array) -> Array:
        return by_argument.reshape(-1, self.atom.arity)

    def symbols_of(self, instances: Array) -> Array:
        """Those of these instances' results."""
        width = self.atom.width
        return (self.first + instances[:, None] * width + np.arange(width)).ravel()

    def take(self, instances: Array, first: int) -> "Block":
        if len(instances) == self.count:
            return self._replace(first=first)
        rows = instances[:, None] * self.atom.arity + np.arange(self.atom.arity)
        return Block(self.atom.take(instances), self.arguments.take(rows.ravel()), first)


#: From a block and some numbers for each symbol before it, to those of its results.
Rule = Callable[..., Sequence[Array]]


def value_rule(block: Block, values: Array) -> tuple[Array]:
    return (block.atom.values(block.by_instance(block.arguments.at(values))),)


def interval_rule(block: Block, low: Array, high: Array) -> tuple[Array, Array]:
    least, most = block.atom.interval(*map(block.by_instance, block.arguments.interval(low, high)))
    if type(block.atom) is Max and block.atom.arity == 2 and block.arguments.counts.all():
        # The larger of two is at least their mean, which shows that |x| is not negative.
        least = np.maximum(
            least, block.arguments.sums(2).merged().interval(low, high)[0][:, None] / 2
        )
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def largest_rule(block: Block, *numbers: Array) -> list[Array]:
    """Each result gets the largest of its arguments' numbers, or -1."""
    by_argument = (block.arguments.largest(values, -1) for values in numbers)
    return [block.by_instance(v).max(1).repeat(block.atom.width) for v in by_argument]


class Propagation:
    """Numbers for each symbol, which a rule extends to the atoms as far as they are known."""

    def __init__(self, graph: "Expressions", rule: Rule, *of_variables: Array) -> None:
        self._graph, self._rule, self._arrays, self.done = graph, rule, of_variables, 0

    def __call__(self) -> tuple[Array, ...]:
        if (size := self._graph.size) > len(self._arrays[0]):
            spare = size + size // 2 if self.done else size
            self._arrays = tuple(np.resize(values, spare) for values in self._arrays)
        for block in self._graph.blocks[self.done :]:
            for values, results in zip(self._arrays, self._rule(block, *self._arrays), strict=True):
                values[block.results] = results.ravel()
        self.done = len(self._graph.blocks)
        return self._arrays


class Expressions:
    """Variable j has two symbols: j where its owner uses it, and `variables + j` where an agent
    reads it and holds it constant. `low` and `high` hold for each variable throughout its domain.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.variables, self.size = len(low), 2 * len(low)
        self.blocks: list[Block] = []
        self.intervals = Propagation(self, interval_rule, np.tile(low, 2), np.tile(high, 2))
        self._sums: dict[bytes, Affine] = {}

    def without_blocks(self) -> "Expressions":
        """With the same symbols, for blocks that define them anew."""
        other = Expressions(*(v[: self.variables] for v in self.intervals._arrays))
        other.size = self.size
        return other

    def copy(self) -> "Expressions":
        other = self.without_blocks()
        other.blocks = list(self.blocks)
        return other

    def propagated(self, rule: Rule, *of_variables: Array) -> tuple[Array, ...]:
        return Propagation(self, rule, *of_variables)()

    def move_to(self, x: Array) -> None:
        for block in self.blocks:
            block.atom.move_to(x)

    def values(self, x: Array) -> Array:
        """Those of all symbols, where the variables are `x`."""
        self.move_to(x)
        return self.propagated(value_rule, np.tile(x, 2))[0]

    def evaluated(
        self, outputs: Sequence[Affine], points: Iterable[Array]
    ) -> Iterator[list[Array]]:
        """These rows' values at each point, which has a value for both symbols of each variable."""
        blocks, values = self.blocks_under(outputs), np.zeros(self.size)
        for point in points:
            values[: len(point)] = point
            for block in blocks:
                values[block.results] = value_rule(block, values)[0].ravel()
            yield [rows.at(values) for rows in outputs]

    def is_defined(self, rows: Affine) -> bool:
        """Whether each atom in these rows is known to be a number throughout the domains."""
        for block in self.blocks_under([rows]):
            low = block.by_instance(block.arguments.interval(*self.intervals())[0])
            if not np.all(block.atom.is_defined(low)):
                return False
        return True

    def apply(self, atom: Atom, arguments: Affine) -> Affine:
        """Its results. Instances of a nonsmooth atom with the same arguments share a symbol."""
        is_curved_scalar = atom.arity == 1 and len(atom.pairs) == 1
        if is_curved_scalar and (arguments.symbols // self.variables == 1).all():
            # A sum of rivals' variables gets a symbol, or each reader would meet all its terms.
            arguments = self.shortened(arguments)
        block, places = Block(atom, arguments.merged(), self.size), None
        if isinstance(atom, Nonsmooth) and not atom.by_instance and block.count > 1:
            keys = joint_hashes(block.by_instance(block.arguments.hashes()))
            _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
            if len(first) < block.count:
                block, places = block.take(first, self.size), inverse
        if block.count:
            self.blocks.append(block)
            self.size = block.results.stop
        symbols = np.arange(block.first, block.results.stop)
        return Affine.of_symbols(symbols if places is None else symbols[places])

    def apply_unless(self, is_known: Array, known: Affine, atom: Atom, arguments: Affine) -> Affine:
        """The same, but the instances that are known get their row of `known`."""
        if not is_known.any():
            return self.apply(atom, arguments)
        rest = np.flatnonzero(~is_known)
        block = Block(atom, arguments, 0).take(rest, 0)
        order = np.arange(len(known))
        order[rest] = len(known) + np.arange(len(rest))
        return Affine.joined([known, self.apply(block.atom, block.arguments)]).take(order)

    def maximum(self, arguments: Affine, arity: int) -> Affine:
        """An argument that is never the largest is replaced by one that may be."""
        arguments = arguments.merged()
        low, high = (v.reshape(-1, arity) for v in arguments.interval(*self.intervals()))
        rows = np.arange(len(arguments)).reshape(-1, arity)
        floors = np.where(high > -np.inf, low.clip(np.finfo(float).min), -np.inf)
        best = rows[:, 0] + floors.argmax(1)
        rows = np.where(high <= low.ravel()[best, None], best[:, None], rows)
        is_known = (rows == best[:, None]).all(1)
        return self.apply_unless(
            is_known, arguments.take(best), Max(arity), arguments.take(rows.ravel())
        )

    def shortened(self, rows: Affine) -> Affine:
        """With a symbol in place of each long sum. All who read one total get the same symbol."""
        if not len(rows) or rows.counts.max() <= LONG_SUM:
            return rows
        rows = rows.merged()
        sums = rows.with_constant(np.zeros(len(rows)))
        if (key := sums.hashes().tobytes()) not in self._sums:
            is_short = rows.counts <= LONG_SUM
            self._sums[key] = self.apply_unless(is_short, sums, RunningSum(1), sums)
        return self._sums[key].with_constant(rows.constant)

    def truncate(self, count: int, *others: Propagation) -> None:
        """Forget all but the first `count` blocks. The `others` then go on from there."""
        if count < len(self.blocks):
            self.size, self.blocks = self.blocks[count].first, self.blocks[:count]
        self._sums = {k: v for k, v in self._sums.items() if (v.symbols < self.size).all()}
        for propagation in (self.intervals, *others):
            propagation.done = min(propagation.done, count)

    def prune(self, outputs: Sequence[Affine]) -> None:
        """Forget the blocks that none of these rows depend on."""
        self.blocks = self.blocks_under(outputs)
        self.intervals.done, self._sums = 0, {}

    def blocks_under(self, outputs: Sequence[Affine]) -> list[Block]:
        """Those that these rows depend on, in order."""
        return [block for block, _ in self.backwards(self.used_by(outputs))][::-1]

    def symbols_under(self, outputs: Sequence[Affine]) -> Array:
        """For each symbol, whether these rows depend on it."""
        is_used = self.used_by(outputs)
        for _ in self.backwards(is_used):
            pass
        return is_used

    def used_by(self, outputs: Sequence[Affine]) -> Array:
        is_used = np.zeros(self.size, bool)
        for rows in outputs:
            is_used[rows.symbols] = True
        return is_used

    def backwards(self, is_used: Array) -> Iterator[tuple[Block, Array]]:
        """Each block, from the last, with the instances that the used symbols depend on.

        `is_used` gains their arguments.
        """
        for block in reversed(self.blocks):
            is_alive: Any = is_used[block.results].reshape(block.count, -1).any(1)
            if is_alive.any():
                is_alive |= block.atom.is_indivisible
                is_argument = is_alive.repeat(block.atom.arity).repeat(block.arguments.counts)
                is_used[block.arguments.symbols[is_argument]] = True
                yield block, is_alive
