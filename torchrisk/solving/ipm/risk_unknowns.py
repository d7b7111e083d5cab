"""The risks without a table whose W is not diagonal, as more unknowns of Newton's equations.

Over a tree such a W would be dense. So the equations of `ipm/composite.py` stay as they are, with
an unknown for the change of each symbol's weight and value, and one for each term of low rank. Each
equation has -1 on the diagonal. The weights of the costs are the multipliers of their rows.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torchrisk.solving.ipm.composite import CompositeCone
from torchrisk.solving.ipm.cones import Cone
from torchrisk.solving.ipm.layers import Hessian
from torchrisk.solving.reading.affine import Array, ranges
from torchrisk.solving.reading.expressions import Block


def without_table(cones: Sequence[Cone]) -> list[CompositeCone]:
    return [cone for cone in cones if isinstance(cone, CompositeCone) and not cone.block]


class _Terms:
    """Those of one block. Unless another block uses its results, they need no equations."""

    def __init__(self, block: Block, hessian: Hessian, is_used: bool) -> None:
        arguments, k = block.arguments, block.atom.arity
        self._block, self._is_used, self._rows = block, is_used, arguments.rows
        self._instances = self._rows // k
        if hessian.matrix is not None:
            # Each pair of terms that meet in the Hessian: those of one argument, or of one
            # instance.
            is_dense = hessian.matrix.ndim == 3
            ends = arguments.indptr[::k] if is_dense else arguments.indptr
            run = self._instances if is_dense else self._rows
            counts = np.diff(ends)[run]
            self._pairs = left, right = (
                np.arange(len(run)).repeat(counts),
                ranges(ends[run], counts),
            )
            rows = self._rows
            self._entries = rows[left] * k + rows[right] % k if is_dense else rows[left]

    def places(
        self, hessian: Hessian, weight: Array, value: Array, first: int
    ) -> Iterator[tuple[Array, Array]]:
        """Given the symbols' unknowns. Those of low rank are numbered from `first`."""
        block, symbols = self._block, self._block.arguments.symbols
        if self._is_used:
            yield value[block.first + self._instances], value[symbols]
            yield weight[symbols], weight[block.first + self._instances]
        if hessian.matrix is not None:
            yield weight[symbols[self._pairs[0]]], value[symbols[self._pairs[1]]]
        for j in range(len(hessian.low_rank)):
            unknowns = first + j * block.count + self._instances
            yield from ((unknowns, value[symbols]), (weight[symbols], unknowns))

    def values(self, slopes: Array, hessian: Hessian, weights: Array) -> Iterator[Array]:
        """`weights` are those of its results."""
        coefficients = self._block.arguments.coefficients
        if self._is_used:
            yield from [slopes.ravel()[self._rows] * coefficients] * 2
        weighted = weights[self._instances] * coefficients
        if hessian.matrix is not None:
            left, right = self._pairs
            yield weighted[left] * hessian.matrix.ravel()[self._entries] * coefficients[right]
        for u, gain in hessian.low_rank:
            yield (gain * u).ravel()[self._rows] * coefficients
            yield -u.ravel()[self._rows] * weighted


class RiskUnknowns:
    """`of_rows` has the unknown of each row's multiplier. The others are numbered from `first`."""

    def __init__(self, cones: Sequence[Cone], of_rows: Array, first: int) -> None:
        #: For each row, the equation that its Jacobian is in.
        self.equation, self._terms, stop = of_rows.copy(), list[list[_Terms]](), first
        places, owners, is_inner = [(of_rows[:0],) * 2], [of_rows[:0]], [np.zeros(0, bool)]
        for cone in without_table(cones):
            graph = cone.graph
            cone.scaling(np.zeros(0), np.zeros(0))  # which shows the form of each Hessian
            inner = graph.size - graph.leaves
            weight = np.r_[of_rows[cone.rows], stop + np.arange(inner)]
            value = stop + inner + np.arange(graph.size)
            self.equation[cone.rows], stop = value[: graph.leaves], stop + inner + graph.size
            symbols = [np.arange(graph.leaves, graph.size), np.arange(graph.size)]
            self._terms.append([])
            for block, hessian in zip(graph.blocks, cone.linearised.hessians, strict=True):
                is_used = not np.isin(np.r_[block.results], graph.outputs).all()
                self._terms[-1].append(terms := _Terms(block, hessian, is_used))
                places += terms.places(hessian, weight, value, stop)
                symbols += [np.r_[block.results]] * len(hessian.low_rank)
                stop += block.count * len(hessian.low_rank)
            owners.append(cone.risk.agents[graph.agent[np.concatenate(symbols)]])
            is_inner.append(np.concatenate(symbols) >= graph.leaves)
        self.count = stop - first
        #: For each row, whether that equation is one for a value, and so lacks its W.
        self.has_values = self.equation != of_rows
        #: The rows and the columns of its terms.
        self.pattern = tuple(map(np.concatenate, zip(*places, strict=True)))
        #: For each unknown: its agent, and whether it ties several scenarios together.
        self.owners, self.is_inner = np.concatenate(owners), np.concatenate(is_inner)

    def values(self, cones: Sequence[Cone]) -> tuple[Array, Array, Array]:
        """Its terms, and the usual sizes of its equations and of its unknowns."""
        terms, of_equations, of_unknowns = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)]
        for cone, by_block in zip(without_table(cones), self._terms, strict=True):
            graph, slopes, hessians, weights = cone.linearised
            inner, sizes = slice(graph.leaves, None), [cone.sizes]
            for b, block in enumerate(graph.blocks):
                terms += by_block[b].values(slopes[b], hessians[b], weights[block.results])
                sizes += [cone.sizes[block.results]] * len(hessians[b].low_rank)
            moves = cone.linearised.stiffness() * cone.sizes
            of_weights = np.where(weights[inner] == 0, 1, np.abs(weights[inner]))
            of_equations += [of_weights + moves[inner], *sizes]
            of_unknowns += [of_weights, *sizes]
        return np.concatenate(terms), np.concatenate(of_equations), np.concatenate(of_unknowns)
