"""Values, gradients, Jacobians and Hessians of the standard form's rows.

Every sparsity pattern is worked out once, so a step only gathers, multiplies and adds numbers. A
Jacobian has two columns for each variable: j where it is its owner's, and `size + j` where it is
read. An agent's gradient takes the first, and the change of that gradient takes both.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse

from torchrisk.memory import require
from torchrisk.solving.reading.affine import Affine, Array, int32_if_long, pointers, ranges
from torchrisk.solving.reading.expressions import Block

_BYTES_A_TERM = 60  # of a product of sparse matrices: its indices, its place and its value


class RowPattern(NamedTuple):
    """The nonzeros of a matrix by rows, with each row's columns in order."""

    indptr: Array
    columns: Array

    @property
    def counts(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    def below(self, column: int) -> Array:
        """How many of each row's columns come before this one."""
        return np.diff(pointers(self.columns < column)[self.indptr])

    def stacked(self, other: "RowPattern") -> "RowPattern":
        indptr = np.r_[self.indptr, other.indptr[1:] + self.indptr[-1]]
        return RowPattern(indptr, np.r_[self.columns, other.columns])


def _require(terms: float) -> None:
    what = f"a KKT matrix with {int(terms):,} terms"
    instead = "use fewer variables that meet in one curved term, or fewer scenarios"
    require(_BYTES_A_TERM * terms, torch.device("cpu"), what, instead)


class _Combination:
    """Row `targets[t]` of the result gains `weights[t]` times row `sources[t]` of a matrix."""

    def analyse(
        self, targets: Array, sources: Array, count: int, given: RowPattern, width: int
    ) -> RowPattern:
        """It returns the result's pattern, which no step needs."""
        counts = given.counts[sources]
        _require(counts.sum())
        self._terms = np.arange(len(sources)).repeat(counts)
        self._entries = ranges(given.indptr[sources], counts)
        keys = targets[self._terms] * width + given.columns[self._entries]
        self._places = None
        if not (keys[1:] > keys[:-1]).all():
            keys, self._places = np.unique(keys, return_inverse=True)
            self._places = int32_if_long(self._places)
        self._terms, self._entries = int32_if_long(self._terms), int32_if_long(self._entries)
        rows, columns = np.divmod(keys, width)
        return RowPattern(pointers(np.bincount(rows, minlength=count)), columns)

    def __call__(self, weights: Array, values: Array) -> Array:
        terms = weights[self._terms] * values[self._entries]
        if self._places is None:
            return terms
        return np.bincount(self._places, terms)

    def matrix(self, weights: Array, width: int) -> Any:
        """For constant weights: the sparse matrix that takes the `width` values to the result."""
        places = np.arange(len(self._terms)) if self._places is None else self._places
        shape = int(places.max(initial=-1)) + 1, width
        return sparse.csr_array((weights[self._terms], (places, self._entries)), shape)


class Sandwich:
    """The terms of `L' W R`, where R is a Jacobian and L has its first `size` columns.

    W has a nonzero at each pair of `left` and `right`, which are rows of the Jacobian. Several
    terms may have one place.
    """

    def __init__(self, jacobian: RowPattern, size: int, left: Array, right: Array) -> None:
        own, counts = jacobian.below(size)[left], jacobian.counts[right]
        _require(float(own @ counts.astype(float)))
        pairs = np.arange(len(left)).repeat(own)
        self._jacobian: Array | None = None
        self._weights = int32_if_long(pairs.repeat(counts[pairs]))
        self._left = int32_if_long(ranges(jacobian.indptr[left], own).repeat(counts[pairs]))
        self._right = int32_if_long(ranges(jacobian.indptr[right][pairs], counts[pairs]))

    def places(self, jacobian: RowPattern, size: int) -> tuple[Array, Array]:
        """The row and the column of each term."""
        rows, columns = jacobian.columns[self._left], jacobian.columns[self._right] % size
        return int32_if_long(rows), int32_if_long(columns)

    def __call__(self, jacobian: Array, weights: Array) -> Array:
        """A constant Jacobian comes as the same array each time, and its products are kept."""
        if jacobian is not self._jacobian:
            self._jacobian = jacobian
            self._products = jacobian.take(self._left) * jacobian.take(self._right)
        return self._products * weights.take(self._weights)


class Selection(NamedTuple):
    """Rows of a Jacobian, `[count, k]`, that each have one nonzero, in a variable of their owner's.

    With a dense W over each k of them, `L' W R` is a dense block too, and needs no index arrays.
    """

    entries: Array
    variables: Array

    @classmethod
    def of(cls, jacobian: RowPattern, size: int, rows: Array) -> "Selection | None":
        if not (jacobian.counts[rows] == 1).all():
            return None
        entries = jacobian.indptr[rows]
        variables = jacobian.columns[entries]
        return cls(entries, variables) if (variables < size).all() else None

    def __call__(self, jacobian: Array, weights: Array) -> Array:
        slopes = jacobian[self.entries]
        return weights if (slopes == 1).all() else slopes[:, :, None] * weights * slopes[:, None]


class _Map:
    """An `Affine` as a matrix over the symbols before `width`."""

    def __init__(self, rows: Affine, width: int) -> None:
        self.rows, self.matrix = rows, rows.matrix(width)
        self.transposed = self.matrix.T

    def __call__(self, values: Array) -> Array:
        return self.matrix @ values[: self.matrix.shape[1]] + self.rows.constant


class _RowsJacobian:
    """That of some affine rows, from that of their symbols. It is constant if they have no atom."""

    def analyse(self, rows: Affine, of_symbols: RowPattern, width: int) -> RowPattern:
        """It returns the Jacobian's pattern."""
        self._matrix: Any = None
        if rows.symbols.max(initial=0) < width:
            self._constant = (rows := rows.merged()).coefficients
            return RowPattern(rows.indptr, rows.symbols)
        combination = _Combination()
        pattern = combination.analyse(rows.rows, rows.symbols, len(rows), of_symbols, width)
        self._matrix = combination.matrix(rows.coefficients, len(of_symbols.columns))
        return pattern

    def __call__(self, of_symbols: Array) -> Array:
        return self._constant if self._matrix is None else self._matrix @ of_symbols


class _Level:
    """Atoms that do not depend on each other."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks, self.results = blocks, slice(blocks[0].first, blocks[-1].results.stop)
        self.arguments = _Map(Affine.joined([b.arguments for b in blocks]), blocks[0].first)
        self.starts = pointers(np.array([len(block.arguments) for block in blocks]))

    def split(self, a: Array) -> list[tuple[Block, Array]]:
        ends = zip(self.blocks, self.starts, self.starts[1:], strict=False)
        return [(block, block.by_instance(a[start:stop])) for block, start, stop in ends]

    def analyse(self, of_symbols: RowPattern, size: int) -> tuple[RowPattern, tuple[Array, Array]]:
        """It returns the pattern of its results' Jacobian, and where its Hessian's terms are."""
        self.of_arguments, self.of_results = _RowsJacobian(), _Combination()
        given = self.of_arguments.analyse(self.arguments.rows, of_symbols, 2 * size)
        targets, sources, ports = [], [], []
        for block, start in zip(self.blocks, self.starts, strict=False):
            atom, first = block.atom, block.first - self.results.start
            results = first + np.arange(block.count * atom.width).reshape(block.count, -1)
            rows = start + np.arange(len(block.arguments)).reshape(block.count, -1)
            targets.append(results.repeat(atom.arity))
            sources.append(rows.repeat(atom.width, 0).ravel())
            mine = np.hstack([rows, self.starts[-1] + results[:, :1]])
            ports.append(mine[:, np.asarray(atom.pairs, np.int64).reshape(-1, 2)].reshape(-1, 2))
        count = self.results.stop - self.results.start
        ends = np.concatenate(targets), np.concatenate(sources)
        pattern = self.of_results.analyse(*ends, count, given, 2 * size)
        both = given.stacked(pattern)
        self.hessian = Sandwich(both, size, *np.concatenate(ports).T)
        return pattern, self.hessian.places(both, size)


class Point(NamedTuple):
    """The symbols' values, each layer's arguments, and the rows' values."""

    symbols: Array
    arguments: list[Array]
    rows: Array


class Derivatives(NamedTuple):
    jacobian: Array
    hessian: Array


class Program:
    """`rows` over `size` variables and the atoms of these layers."""

    def __init__(self, size: int, layers: Sequence[Sequence[Block]], rows: Affine) -> None:
        self.size, self.layers = size, [_Level(blocks) for blocks in layers]
        self._symbols = self.layers[-1].results.stop if layers else 2 * size
        self._rows = _Map(rows, self._symbols)
        of_symbols = RowPattern(np.arange(2 * size + 1), np.arange(2 * size))
        places = [(np.zeros(0, np.int32),) * 2]
        for layer in self.layers:
            results, of_terms = layer.analyse(of_symbols, size)
            of_symbols, places = of_symbols.stacked(results), [*places, of_terms]
        #: The rows and the columns of the Hessian's terms.
        self.hessian = tuple(map(np.concatenate, zip(*places, strict=True)))
        self._jacobian = _RowsJacobian()
        self.jacobian = self._jacobian.analyse(rows, of_symbols, 2 * size)

    @cached_property
    def _hessian_entries(self) -> tuple[Array, Array, Array]:
        """The row and the column of each distinct entry, and the entry of each term."""
        keys, entries = np.unique(
            self.hessian[0].astype(np.int64) * self.size + self.hessian[1], return_inverse=True
        )
        return (
            int32_if_long(keys // self.size),
            int32_if_long(keys % self.size),
            int32_if_long(entries),
        )

    def curvature_terms(self, hessian: Array, z: Array) -> Array:
        """`|H| |z|`, where the terms of one entry of H have been added up first."""
        rows, columns, entries = self._hessian_entries
        merged = np.bincount(entries, hessian, len(rows))
        return np.bincount(rows, np.abs(merged * z[columns]), self.size)

    def at(self, z: Array) -> Point:
        symbols, arguments = np.empty(self._symbols), []
        symbols[: self.size] = symbols[self.size : 2 * self.size] = z
        for layer in self.layers:
            arguments.append(layer.arguments(symbols))
            for block, a in layer.split(arguments[-1]):
                block.atom.move_to(z)
                symbols[block.results] = block.atom.values(a).ravel()
        return Point(symbols, arguments, self._rows(symbols))

    def _revisit(self, point: Point) -> None:
        for layer in self.layers:
            for block in layer.blocks:
                block.atom.move_to(point.symbols[: self.size])

    def adjoints(self, point: Point, weights: Array) -> Array:
        """The derivative of `weights · rows` in each symbol. The first `size` are the gradient."""
        self._revisit(point)
        adjoints = self._rows.transposed @ weights
        for layer, a in zip(self.layers[::-1], point.arguments[::-1], strict=True):
            pulled = [
                block.atom.pull_back(mine, adjoints[block.results].reshape(block.count, -1)).ravel()
                for block, mine in layer.split(a)
            ]
            adjoints[: layer.results.start] += layer.arguments.transposed @ _joined(pulled)
        return adjoints

    def derivatives(self, point: Point, adjoints: Array) -> Derivatives:
        """The nonzeros of the rows' Jacobian, and the terms of the gradient's."""
        self._revisit(point)
        of_symbols, hessians = np.ones(2 * self.size), [np.zeros(0)]
        for layer, a in zip(self.layers, point.arguments, strict=True):
            of_arguments = layer.of_arguments(of_symbols)
            slopes, curvatures = [], []
            for block, mine in layer.split(a):
                adjoint = adjoints[block.results].reshape(block.count, -1)
                slopes.append(block.atom.slopes(mine).ravel())
                curvatures.append(block.atom.curvatures(mine, adjoint).ravel())
            of_results = layer.of_results(_joined(slopes), of_arguments)
            ports = np.concatenate([of_arguments, of_results])
            hessians.append(layer.hessian(ports, _joined(curvatures)))
            of_symbols = np.concatenate([of_symbols, of_results])
        return Derivatives(self._jacobian(of_symbols), _joined(hessians))

    @cached_property
    def _halves(self) -> tuple[Array | slice, Any, Any]:
        pattern, size = self.jacobian, self.size
        own = as_slice(np.flatnonzero(pattern.columns < size))

        def matrix(columns: Array, indptr: Array) -> Any:
            short = (v.astype(np.int32) for v in (columns, indptr))  # for faster products
            return sparse.csr_array((np.empty(len(columns)), *short), (len(indptr) - 1, size))

        left = matrix(pattern.columns[own], pointers(pattern.below(size)))
        return own, left.T, matrix(pattern.columns % size, pattern.indptr)

    def matrices(self, jacobian: Array) -> tuple[Any, Any]:
        """The transposed Jacobian in the owners' variables, and the Jacobian in all."""
        own, *patterns = self._halves
        return with_values(patterns[0], jacobian[own]), with_values(patterns[1], jacobian)


def finite_or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def as_slice(places: Array) -> Array | slice:
    """As a slice if they are consecutive, which saves a copy at each use."""
    if len(places) and (np.diff(places) == 1).all():
        return slice(places[0], places[-1] + 1)
    return places


def with_values(matrix: Any, values: Array) -> Any:
    """A sparse matrix with the same pattern. This skips SciPy's checks, which take far longer."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=values)
    return other


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
