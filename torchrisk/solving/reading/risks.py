"""From the costs of some agents in each row to their objectives and the tails of their CVaRs."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.atoms import Linear, Product, RunningSum, times
from torchrisk.solving.reading.expressions import Block, Expressions

_MOST_PADDING = 4  # a table may have this many times the entries that its nonzeros take
_EXPANDED_ROWS = 16  # from which a product in each row takes more time than a table
_ENOUGH_ROWS = 1000  # to measure a spread to a few per cent


class RowCosts(NamedTuple):
    """The part of some agents' costs that differs between the n rows.

    With a `table`, `[agents or 1, n, m]`, it is `table @ rows + constant`, where `rows` has m
    expressions for each agent. Without one it is `rows`, with n for each agent.
    """

    rows: Affine
    table: Array | None = None
    constant: Array | None = None  # [agents or 1, n]

    @property
    def is_wide(self) -> bool:
        """Whether it has a table with more columns than rows, each for one variable."""
        return self.table is not None and self.table.shape[2] > self.table.shape[1]

    def take(self, agents: Array, count: int) -> "RowCosts":
        if len(agents) == count:
            return self
        places = np.arange(len(self.rows)).reshape(count, -1)[agents].ravel()
        return RowCosts(self.rows.take(places), *(of_agents(v, agents) for v in self[1:]))

    def plus(self, common: Affine) -> "RowCosts":
        """With a term for each agent, in all its rows."""
        count = len(common)
        if self.table is None:
            in_rows = common.take(np.arange(count).repeat(len(self.rows) // count))
            return RowCosts((self.rows + in_rows).merged())
        ones = RowCosts(common, np.ones((1, self.table.shape[1], 1)))
        return _side_by_side(self, ones, count)._replace(constant=self.constant)

    def changes(self, of_rows: Array) -> Array:
        """`[agents, n]`: of each cost, from those of each agent's `rows`."""
        return of_rows if self.table is None else times(self.table, of_rows)

    def on_rows(self, weights: Array) -> Array:
        """The transpose of `changes`."""
        return weights if self.table is None else times(self.table.transpose(0, 2, 1), weights)

    def weighted(self, weights: Array, count: int) -> Affine:
        """`[agents]`: their sum under `weights`, `[agents or 1, n]`."""
        constant = 0.0
        if self.table is not None:
            constant = np.vecdot(weights, self.constant)  # type: ignore[arg-type]
            if len(weights) < len(self.table):
                weights = weights.repeat(count, 0)
            weights = self.on_rows(weights)
        width = weights.shape[1]
        sums = self.rows.scaled(np.broadcast_to(weights, (count, width)).ravel()).sums(width)
        return sums.with_constant(sums.constant + constant)


class MeanAndTail(NamedTuple):
    """These agents' risk is their objective plus the most of `(floor + q) · costs`, over the
    weights `0 <= q <= ratio * p` at which `floor + q` sums to 1. All broadcast to `[agents, n]`.
    """

    agents: Array
    costs: RowCosts
    floor: Array
    ratio: Array
    p: Array

    @property
    def caps(self) -> Array:
        return self.ratio * self.p

    @property
    def is_wide(self) -> bool:
        return self.costs.is_wide

    @property
    def alpha(self) -> Array:
        """`[agents or 1]`: the probability of the rows above the VaR."""
        floor = self.floor.sum(1) if self.floor.any() else 0
        return (1 - floor) / self.ratio[:, 0]

    def take(self, some: Array) -> "MeanAndTail":
        costs = self.costs.take(some, len(self.agents))
        return MeanAndTail(self.agents[some], costs, *(of_agents(v, some) for v in self[2:]))

    def changes(self, dg: Array) -> Array:
        """`[agents, n]`: of each cost less the VaR, from those of its rows in the standard form."""
        dg = dg.reshape(len(self.agents), -1)
        return dg if self.costs.table is None else self.costs.changes(dg[:, :-1]) - dg[:, -1:]

    def excess(self, g: Array) -> Array:
        """Each cost less the VaR."""
        return self.changes(g) + (0 if self.costs.table is None else self.costs.constant)

    def on_rows(self, weights: Array) -> Array:
        """The transpose of `changes`."""
        if self.costs.table is None:
            return weights.ravel()
        return np.column_stack([self.costs.on_rows(weights), -weights.sum(1)]).ravel()


class ClosedTail(NamedTuple):
    """These agents' risk is the larger of two weighted means of their costs."""

    agents: Array
    #: `[agents or 1, n]` each.
    weights: tuple[Array, Array]
    #: Where the domains tell which is the larger: whether it is the second.
    is_second: Array
    #: The places of the other agents, and the symbol of the first one's maximum.
    undecided: Array
    symbol: int


def added(objective: Affine, agents: Sequence[Array], terms: Sequence[Affine]) -> Affine:
    """With these terms for these agents."""
    if not terms:
        return objective
    owners = np.concatenate(agents)
    ones = np.ones(len(owners)), (owners, np.arange(len(owners)))
    matrix = sparse.csr_array(ones, (len(objective), len(owners)))
    return (objective + Affine.joined(terms).times(matrix)).merged()


def of_agents(values: Any, agents: Array | slice) -> Any:
    return values if values is None or len(values) == 1 else values[agents]


def shared(values: Array) -> Array:
    """With a first dimension of 1, if all agents have the same."""
    return values[:1].copy() if len(values) > 1 and (values == values[:1]).all() else values


def _columns(costs: Affine, count: int) -> tuple[Array, Array, Array]:
    """For each distinct pair of an agent and a symbol, its first term and whether it has the same
    coefficient in all rows; and the pair of each term.
    """
    n, symbols, width = len(costs) // count, costs.symbols, int(costs.counts[0])
    if (costs.counts == width).all():  # where all rows have the same symbols, no sort is needed
        names, values = (v.reshape(count, n, width) for v in (symbols, costs.coefficients))
        if (names == names[:, :1]).all():
            agent, place = np.arange(count)[:, None, None], np.arange(width)
            pair = np.broadcast_to(agent * width + place, names.shape).ravel()
            return (
                (agent * n * width + place).ravel(),
                (values == values[:, :1]).all(1).ravel(),
                pair,
            )
    keys = costs.rows // n * (symbols.max(initial=0) + 1) + symbols
    _, first, pair, counts = np.unique(keys, True, True, True)
    differs = np.bincount(pair, costs.coefficients != costs.coefficients[first][pair], len(first))
    return first, (counts == n) & (differs == 0), pair


def _terms(costs: Affine, terms: Array, count: int) -> Affine:
    """`[agents]`: the sum of these terms, which are in the agents' order."""
    agents = (np.searchsorted(costs.indptr, terms, "right") - 1) // (len(costs) // count)
    indptr = pointers(np.bincount(agents, minlength=count))
    return Affine(indptr, costs.symbols[terms], costs.coefficients[terms], np.zeros(count))


def _product_with_table(
    graph: Expressions, costs: Affine, count: int
) -> tuple[Affine, RowCosts | None]:
    """The costs without a term `table @ expressions`, and that term, if each agent has one."""
    n = len(costs) // count
    for block, is_in in _blocks_in(graph, costs, Linear, n):
        terms = costs.only(is_in)
        if not (terms.counts == 1).all():
            continue
        instances, rows = np.divmod(terms.symbols.reshape(count, n) - block.first, block.atom.width)
        factors = terms.coefficients.reshape(count, n)
        if all((v == v[:, :1]).all() for v in (instances, factors)):
            k, instances = block.atom.arity, instances[:, 0]
            factored = block.arguments.take((instances[:, None] * k + np.arange(k)).ravel())
            table = block.atom.matrix  # type: ignore[attr-defined]
            if block.atom.width != n or (rows != np.arange(n)).any():
                table = table[instances[:, None] % len(table), rows]
            elif not np.array_equal(instances, np.arange(block.count)):
                table = of_agents(table, instances)
            return costs.only(~is_in), RowCosts(factored.scaled(factors[:, 0].repeat(k)), table)
    return costs, None


def _blocks_in(
    graph: Expressions, rows: Affine, kind: type, least: int
) -> Iterator[tuple[Block, Array]]:
    """The blocks of this kind with at least so many results, and which terms are those results."""
    lowest, highest = rows.symbols.min(initial=graph.size), rows.symbols.max(initial=0)
    for block in reversed(graph.blocks):
        first, stop = block.first, block.results.stop
        is_near = first <= highest and stop > lowest
        if is_near and isinstance(block.atom, kind) and stop - first >= least:
            yield block, (rows.symbols >= first) & (rows.symbols < stop)


def _is_affine(graph: Expressions, rows: Affine) -> bool:
    """Whether they have only variables, and long sums of those."""
    is_atom = rows.symbols >= 2 * graph.variables
    for block, is_in in _blocks_in(graph, rows, RunningSum, 1):
        if is_in.any() and _is_affine(graph, block.arguments):
            is_atom &= ~is_in
    return not is_atom.any()


def _are_own_variables(graph: Expressions, rows: Affine) -> bool:
    """Whether each is a multiple of one, plus a constant."""
    return bool((rows.counts == 1).all() and (rows.symbols < graph.variables).all())


def _is_repeated(rows: Affine, places: Array) -> bool:
    """Whether the rows at `places` are the same along its second dimension."""
    if any((v[places] != v[places[:, :1]]).any() for v in (rows.constant, rows.counts)):
        return False
    these, first = rows.take(places.ravel()), rows.take(places[:, 0].repeat(places.shape[1]))
    return these.equals(first)


def _bilinear(
    graph: Expressions, costs: Affine, count: int
) -> tuple[Affine, Affine, RowCosts] | None:
    """The costs without terms `(a + table @ b + constant) * c`, where c is affine and a, b and c
    are the same in all rows; the sum of their `a * c`; and the rest, as a table of `b * c` and c.
    """
    n = len(costs) // count
    for block, is_in in _blocks_in(graph, costs, Product, n):
        terms = costs.only(is_in)
        if not (k := terms.counts[0]) or (terms.counts != k).any():
            continue
        factors, instances = (
            v.reshape(count, n, k).transpose(0, 2, 1).reshape(-1, n)
            for v in (terms.coefficients, terms.symbols - block.first)
        )
        if (instances == instances[:, :1]).all():
            continue
        for side in (0, 1):
            places = 2 * instances + side
            c = block.arguments.take(places[:, 0])
            if not (_is_affine(graph, c) and _is_repeated(block.arguments, places)):
                continue
            other = block.arguments.take(places.ravel() ^ 1).scaled(factors.ravel())
            a, (b, table, constant) = split(graph, other, count * k, True)
            if table is None and not len(b.symbols):
                level = b.constant.reshape(-1, n)
                a, b = a.with_constant(level[:, 0]), Affine.of_constants(np.zeros(0))
                table, constant = np.zeros((1, n, 0)), shared(level - level[:, :1])
            if table is None or constant is None or k * (table.shape[2] + 1) > n:
                continue
            each = np.arange(count * k).repeat(table.shape[2])
            found = RowCosts(graph.apply(Product(), Affine.interleaved([b, c.take(each)])), table)
            if constant.any():
                found = _side_by_side(found, RowCosts(c, constant[:, :, None]), count * k)
            if (table := found.table) is None or not table.size:
                continue
            table = np.broadcast_to(table, (count * k, *table.shape[1:])).reshape(count, k, n, -1)
            found = RowCosts(found.rows, shared(table.transpose(0, 2, 1, 3).reshape(count, n, -1)))
            common = graph.apply(Product(), Affine.interleaved([a, c])).sums(k)
            return costs.only(~is_in), common, found
    return None


def split(
    graph: Expressions, costs: Affine, count: int, may_factor: bool
) -> tuple[Affine, RowCosts]:
    """`[agents]`: the terms that are the same in all rows; and the rest, as a table if it is one.

    `costs` has the n rows of each of `count` agents in turn.
    """
    n, whole = len(costs) // count, costs.merged()
    rest, product = _product_with_table(graph, whole, count) if may_factor else (whole, None)
    expanded = Affine.of_constants(np.zeros(count))
    while may_factor and n >= _EXPANDED_ROWS and (parts := _bilinear(graph, rest, count)):
        rest, expanded = parts[0], expanded + parts[1]
        product = parts[2] if product is None else _side_by_side(product, parts[2], count)
    first, is_common, pair = _columns(rest, count)
    common, is_left = _terms(rest, first[is_common], count) + expanded, ~is_common[pair]
    varying, left = _terms(rest, first[~is_common], count), rest.only(is_left)
    width = int(varying.counts.max())
    is_empty = not width and product is None
    is_sparse = width * len(left) > _MOST_PADDING * len(left.symbols)
    if not may_factor or is_empty or width > n or is_sparse:
        return (common, RowCosts(left)) if product is None else split(graph, whole, count, False)
    table, rows = np.zeros((len(left), width)), left.rows
    columns = (np.cumsum(~is_common) - 1)[pair[is_left]] - varying.indptr[rows // n]
    table[rows, columns] = left.coefficients
    indptr = pointers((np.arange(width) < varying.counts[:, None]).ravel())
    ones, zeros = np.ones(len(varying.symbols)), np.zeros(count * width)
    found = RowCosts(
        Affine(indptr, varying.symbols, ones, zeros), shared(table.reshape(count, n, width))
    )
    if product is not None:
        found = _side_by_side(product, found, count) if width else product
    if found.is_wide and not _are_own_variables(graph, found.rows):
        return split(graph, whole, count, False)
    # A constant that differs only between the agents need not be held for each row.
    level = left.constant[::n]
    constant = shared(left.constant.reshape(count, n) - level[:, None])
    return common.with_constant(level), found._replace(constant=constant)


def _side_by_side(first: RowCosts, second: RowCosts, count: int) -> RowCosts:
    assert first.table is not None and second.table is not None
    agents = max(len(first.table), len(second.table))
    tables = [np.broadcast_to(t, (agents, *t.shape[1:])) for t in (first.table, second.table)]
    rows = Affine.side_by_side([first.rows, second.rows], count)
    return RowCosts(rows, np.concatenate(tables, 2))


def row_spreads(count: int, costs: RowCosts, values: Array, sizes: Array) -> Array:
    """`[agents]`: about how much the costs differ between the rows, as the variables move.

    `values` and `sizes` are those of the agents' rows in the standard form.
    """
    table = costs.table
    values, sizes = np.nan_to_num(values, posinf=0).reshape(count, -1), sizes.reshape(count, -1)
    if table is None:
        spread = values.std(1) + sizes.mean(1)
    else:
        some = table[:, :: max(table.shape[1] // _ENOUGH_ROWS, 1)]
        magnitudes = np.maximum(sizes, np.abs(values))[:, : table.shape[2]]
        spread = (some.std(1) * magnitudes).max(1, initial=0) + costs.constant.std(1)  # type: ignore[union-attr]
    return np.where(spread > 0, spread, 1)
