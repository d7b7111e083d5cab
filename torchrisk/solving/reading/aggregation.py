"""A smaller model that agrees with a model near a point, since most rows are far from their kinks.

The rows well above a VaR are replaced by their mean, and so are those well below it. A maximum with
a clear winner is replaced by that argument. Each change can only lower a convex function, and keeps
its value and its subgradients for as long as no row changes sides.
"""

import copy
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Block
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.risks import MeanAndTail, RowCosts
from torchrisk.solving.reading.smoothing import excess

#: So many random moves, each of this share of the actions, show how fast a row nears its kink.
_MOVES, _MOVE = 3, 1e-3
_ROUNDING = 1e-13  # a row that is past its kink by this share of the values is still on it
_KEPT = -1  # in place of a side


class Kinks:
    """Rows that each have a kink, of which `kept` are left as they are.

    `values` maps those of the symbols to the rows'. `sides` has the side of each row that is not.
    """

    sides: Array | None = None

    def __init__(self, values: Callable[[Array], Array]) -> None:
        self.values = values

    def margins(self, values: Array, moved: list[Array]) -> tuple[Array, Array, Array]:
        """Each row's side, its distance from the kink, and the changes of that under the moves."""
        raise NotImplementedError

    def misplaced(self, symbols: Array) -> int:
        raise NotImplementedError

    def choose(self, symbols: Array, moved: list[Array], band: int, n: int) -> None:
        """Keep `band` of each n rows, those kept before, and those that have changed sides."""
        sides, distances, changes = self.margins(self.values(symbols), [*map(self.values, moved)])
        squares = np.square(changes).mean(0)
        # A few random moves can miss a row, so each gets a part of the mean over all.
        speeds = np.sqrt(squares + squares.mean(1, keepdims=True) / _MOVES)
        times = np.nan_to_num(distances / np.where(speeds > 0, speeds, 1))
        most = times.shape[1] - 2
        count = min(band * max(times.shape[1] // n, 1), most)
        if self.sides is not None:
            np.put_along_axis(self.sides, times.argpartition(count)[:, :count], _KEPT, 1)
            times[self.sides != sides] = -1
            count = int((times < 0).sum(1).max())
        self._keep(sides, distances, times, min(count, most))

    def _keep(self, sides: Array, distances: Array, times: Array, count: int) -> None:
        self.sides, self.kept = sides, np.sort(times.argpartition(count)[:, :count])
        np.put_along_axis(sides, self.kept, _KEPT, 1)


class _Maxima(Kinks):
    """The instances of a block, as `[1, count]`. A side is the number of the largest argument."""

    def __init__(self, block: Block) -> None:
        super().__init__(lambda symbols: block.by_instance(block.arguments.at(symbols)))

    def margins(self, values: Array, moved: list[Array]) -> tuple[Array, Array, Array]:
        each, (*_, second, first) = np.arange(len(values)), values.argsort(1).T
        here, *there = (v[None, each, first] - v[None, each, second] for v in (values, *moved))
        return first[None].copy(), here, np.array(there) - here

    def misplaced(self, symbols: Array) -> int:
        assert self.sides is not None
        values, sides = self.values(symbols), self.sides[0]
        lost = values.max(1) - values[np.arange(len(values)), sides]
        return int((~(lost <= _ROUNDING * np.abs(values).mean()) & (sides != _KEPT)).sum())

    def reduced(self, block: Block) -> tuple[Block, Affine]:
        """The instances that are kept, and what stands for each result."""
        assert self.sides is not None
        kept, arguments = self.kept[0], block.arguments
        order = np.arange(block.count) * block.atom.arity + self.sides[0]
        order[kept] = len(arguments) + np.arange(len(kept))
        results = Affine.of_symbols(block.first + np.arange(len(kept)))
        return block.take(kept, block.first), Affine.joined([arguments, results]).take(order)


class _Tails(Kinks):
    """The rows of some CVaRs, as `[count, n]`. A side is 1 above the VaR, and 0 below."""

    def __init__(self, values: Callable[[Array], Array], p: Array, alpha: Array) -> None:
        super().__init__(values)
        self._p, self._alpha = p, alpha

    def margins(self, values: Array, moved: list[Array]) -> tuple[Array, Array, Array]:
        d, changes = excess(values, self._p, self._alpha), np.array(moved) - values
        return (d > 0).astype(np.int8), np.abs(d), changes - changes.mean(2)[:, :, None]

    def _keep(self, sides: Array, distances: Array, times: Array, count: int) -> None:
        """The first and the last row are never kept, so that each side has a mean."""
        each, d = np.arange(len(sides)), np.where(sides, distances, -distances)
        for side, end in enumerate([d.argmin(1), -1 - d[:, ::-1].argmax(1)]):
            sides[each, end], times[each, end] = side, np.inf
        super()._keep(sides, distances, times, count)

    def misplaced(self, symbols: Array) -> int:
        costs = self.values(symbols)
        lost = np.where(self.sides == 1, -1, 1) * excess(costs, self._p, self._alpha)
        is_right = lost <= _ROUNDING * np.abs(costs).mean(1, keepdims=True)
        return int((~is_right & (self.sides != _KEPT) & (self._p > 0)).sum())

    def _groups(self, weights: Array) -> sparse.csr_array:
        """`[count * (kept + 2), count * n]`: each row's weight in its group."""
        assert self.sides is not None
        (count, kept), groups = self.kept.shape, self.sides.astype(np.int64)
        np.put_along_axis(groups, self.kept, 2 + np.arange(kept), 1)
        groups += (kept + 2) * np.arange(count)[:, None]
        parts = np.broadcast_to(weights, groups.shape).ravel(), groups.ravel()
        return sparse.csc_array((*parts, np.arange(groups.size + 1))).tocsr()

    def totals(self, weights: Array) -> Array:
        return self._groups(weights).sum(1).reshape(len(self.kept), -1)

    def means(self) -> sparse.csr_array:
        groups = self._groups(self._p + np.finfo(float).tiny ** 0.5)  # a group may have no mass
        groups.data /= groups.sum(1).repeat(np.diff(groups.indptr))
        return groups

    def reduced(self, tail: MeanAndTail, means: sparse.csr_array) -> MeanAndTail:
        rows, (count, kept), n = tail.costs.rows, self.kept.shape, self._p.shape[1]
        costs = RowCosts(rows if tail.costs.table is not None else rows.times(means))
        if tail.costs.table is not None:
            constant = means @ np.broadcast_to(tail.costs.constant, (count, n)).ravel()  # type: ignore[arg-type]
            if len(tail.costs.table) == 1:
                means = sparse.csr_array((means.data, means.indices % n, means.indptr))
            table = _times(means, tail.costs.table)
            costs = RowCosts(rows, table.reshape(count, kept + 2, -1), constant.reshape(count, -1))
        return tail._replace(costs=costs, floor=self.totals(tail.floor), p=self.totals(tail.p))


def _times(matrix: sparse.csr_array, table: Array) -> Array:
    """With the rows of all of `table`. SciPy would copy one that is stored by columns."""
    rows = table.reshape(-1, table.shape[2])
    if rows.flags.c_contiguous:
        return matrix @ rows
    return np.column_stack([matrix @ column for column in rows.T])


def _of_tail(tail: MeanAndTail) -> _Tails:
    def values(symbols: Array) -> Array:
        rows, table, constant = tail.costs
        a = rows.at(symbols).reshape(len(tail.agents), -1)
        return a if table is None else atoms.times(table, a) + constant

    return _Tails(values, tail.p, tail.alpha)


def _of_cvar(block: Block, caps: Array) -> _Tails:
    mass = caps.sum(1, keepdims=True)
    return _Tails(_Maxima(block).values, caps / mass, 1 / mass[:, 0])


def _substituted(rows: Affine, block: Block, results: Affine | None) -> Affine:
    """With these rows in place of the block's results. A matrix product is written out."""
    is_in = (rows.symbols >= block.first) & (rows.symbols < block.results.stop)
    if not is_in.any():
        return rows
    terms, width = rows.only(is_in), block.atom.width
    parts = terms.coefficients, terms.symbols - block.first, terms.indptr
    matrix = sparse.csr_array(parts, (len(rows), block.count * width))
    if isinstance(block.atom, atoms.Linear):
        products = [
            sparse.csr_array(_times(matrix[:, k * width : (k + 1) * width], table[None]))
            for k, table in enumerate(block.atom.slopes(np.empty(block.count)))
        ]
        matrix, results = sparse.hstack(products, "csr"), block.arguments
    assert results is not None
    return (rows.only(~is_in) + results.times(matrix)).merged()


class Aggregation:
    """Of the CVaRs and the maxima in `model` that have at least `least_rows` rows."""

    def __init__(self, model: Model, least_rows: int) -> None:
        self._model, self._least_rows = model, least_rows
        self._tails = {
            k: _of_tail(tail) for k, tail in enumerate(model.cvars) if tail.p.shape[1] >= least_rows
        }
        self._blocks: dict[int, _Tails | _Maxima] = {}
        for block in model.graph.blocks:
            if isinstance(block.atom, atoms.CVaR) and block.atom.arity >= least_rows:
                self._blocks[block.first] = _of_cvar(block, block.atom.caps)
            elif isinstance(block.atom, atoms.Max) and block.count >= least_rows:
                self._blocks[block.first] = _Maxima(block)
        for closed in model.closed_tails:  # their multipliers give a solution's weights
            self._blocks.pop(closed.symbol, None)
        self.kinks: list[Kinks] = [*self._tails.values(), *self._blocks.values()]

    def pays(self, n: int) -> bool:
        """Whether it has rows to leave out, and leaves no term or constraint for each of the n."""
        left = [
            max(block.count * block.atom.width, block.atom.arity)
            for block in self._model.graph.blocks
            if block.first not in self._blocks and not isinstance(block.atom, atoms.Linear)
        ]
        is_read = not any(source.obstacle for source in self._model.sources.values())
        return bool(self.kinks) and is_read and max([len(self._model.constraints), *left]) < n

    def misplaced(self, x: Array) -> int:
        """The rows that are not on their sides, where the variables are `x`."""
        symbols = self._model.graph.values(x)
        return sum(kinks.misplaced(symbols) for kinks in self.kinks)

    def around(self, x: Array, band: int, n: int) -> Model:
        """With `band` of each n rows, and with all that an earlier call kept or misplaced."""
        model, graph = self._model, self._model.graph
        factors = 1 + _MOVE * np.random.default_rng(0).normal(size=(_MOVES, len(x)))
        symbols, *moved = (graph.values(v.clip(model.low, model.high)) for v in (x, *x * factors))
        for kinks in self.kinks:
            kinks.choose(symbols, moved, band, n)
        return self._reduced()

    def _reduced(self) -> Model:
        whole, replaced = self._model, list[tuple[Block, Affine | None]]()

        def rewritten(rows: Affine) -> Affine:
            for block, results in reversed(replaced):
                rows = _substituted(rows, block, results)
            return rows

        def blocks() -> Iterator[Block]:
            for block in whole.graph.blocks:
                kinks, atom = self._blocks.get(block.first), block.atom
                if isinstance(atom, atoms.Linear) and atom.width >= self._least_rows:
                    replaced.append((block, None))
                    continue
                reduced, results = block, None
                if isinstance(kinks, _Maxima):
                    reduced, results = kinks.reduced(block)
                elif kinks is not None and isinstance(atom, atoms.CVaR):
                    arguments = block.arguments.times(kinks.means()).merged()
                    reduced = Block(atoms.CVaR(kinks.totals(atom.caps)), arguments, block.first)
                yield reduced._replace(arguments=rewritten(reduced.arguments))
                if results is not None:
                    replaced.append((block, results))

        model, graph = copy.copy(whole), whole.graph.without_blocks()
        graph.blocks = list(blocks())
        model.graph, model.unscreened, model.risks = graph, whole, []
        model.merged_rows = {k: rows.means() for k, rows in self._tails.items()}
        for k, tail in enumerate(whole.cvars):
            tail = self._tails[k].reduced(tail, model.merged_rows[k]) if k in self._tails else tail
            rows = rewritten(tail.costs.rows.merged())
            model.risks.append(tail._replace(costs=tail.costs._replace(rows=rows)))
        model.objective = rewritten(whole.objective)
        model.constraints = rewritten(whole.constraints)
        graph.prune([*model.costs, model.constraints])
        return model
