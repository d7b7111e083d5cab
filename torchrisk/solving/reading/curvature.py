"""Proving that expressions are convex or concave in their owners' variables.

The rules are CVXPY's, and the rivals' actions are known numbers here. A quadratic that they do not
cover is proved by its Hessian. A few of CVXPY's atoms have no name in PyTorch, and are recognised
as the products and powers that users write for them.
"""

import numpy as np

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Block, Expressions, interval_rule
from torchrisk.solving.reading.quadratics import Quadratics

#: The exponents of a concave product sum to at most this: 1, and the rounding of that sum.
_MOST_DEGREE = 1 + 4 * np.finfo(float).eps


class _Arguments:
    """What is proved of a block's arguments. Each array is `[count, arity]`."""

    def __init__(self, block: Block, proved: "Curvature") -> None:
        rows, self._by_instance = block.arguments, block.by_instance
        is_varying = proved.varies[rows.symbols]
        #: The terms that vary, and the value of the others.
        self.terms = rows.only(is_varying)
        self.known = block.by_instance(rows.only(~is_varying).at(proved.values))
        self.varies = block.by_instance(self.terms.counts > 0)
        self.is_convex, self.is_concave = map(block.by_instance, proved.of_rows(self.terms))
        self.is_affine = self.is_convex & self.is_concave
        self.low, self.high = map(block.by_instance, rows.interval(proved.low, proved.high))

    def add_up(self, has_property: Array) -> Array:
        """Whether it is a known number plus multiples of such symbols, with no negative sign."""
        terms = self.terms
        is_such = terms.every(has_property[terms.symbols] & (terms.coefficients > 0))
        return self._by_instance(is_such) & (self.known >= 0)

    def of_symbol(self, by_symbol: Array, otherwise: float) -> Array:
        """Where it is a positive multiple of one symbol, that symbol's number."""
        terms = self.terms
        is_single = (terms.counts == 1) & terms.every(terms.coefficients > 0)
        found = self._by_instance(np.where(is_single, terms.largest(by_symbol, 0), otherwise))
        return np.where(self.known == 0, found, otherwise)

    def column(self, k: int) -> Affine:
        """The k-th argument of each instance, with its known part as the constant."""
        rows = self.terms.with_constant(self.known.ravel())
        return rows.take(np.arange(k, len(rows), self.known.shape[1]))


class Curvature:
    """What is proved of each symbol on the box `hull`, as the rivals play `x`."""

    def __init__(self, graph: Expressions, hull: tuple[Array, ...], x: Array) -> None:
        size, self.values = graph.size, graph.values(x)
        self.low, self.high = (np.concatenate([end, self.values[len(x) :]]) for end in hull)
        self.varies = np.arange(size) < graph.variables
        self.is_convex, self.is_concave = np.ones((2, size), bool)
        self._quadratics = Quadratics(graph.variables, self.varies, self.values)
        #: Whether it is the square of a convex function that is not negative.
        self._is_square = np.zeros(size, bool)
        #: Whether it is 1 over a concave function that is not negative.
        self._is_reciprocal = np.zeros(size, bool)
        #: It is a concave function that is not negative, to this power; or this is infinite.
        self._degree = np.full(size, np.inf)
        #: For the logarithm of an affine function, that one's place among `_logged`; or -1.
        self._log_place, self._logged = np.full(size, -1), list[Affine]()
        for block in graph.blocks:
            if not block.atom.is_exact or self.varies[block.arguments.symbols].any():
                self._add(block)

    def of_rows(self, rows: Affine) -> tuple[Array, Array]:
        """Whether each is convex, and whether it is concave."""
        convex, concave = self._by_signs(rows)
        unknown = np.flatnonzero(~(convex | concave))
        if not len(unknown):
            return convex, concave
        some = rows.take(unknown)
        if (is_quadratic := self._quadratics.covers(some.symbols)).any():
            rest = self._by_signs(some.only(~is_quadratic))
            quadratic = self._quadratics.curvature(some.only(is_quadratic))
            convex[unknown], concave[unknown] = rest[0] & quadratic[0], rest[1] & quadratic[1]
        return convex, concave

    def _by_signs(self, rows: Affine) -> tuple[Array, Array]:
        convex, concave = self.is_convex[rows.symbols], self.is_concave[rows.symbols]
        is_positive = rows.coefficients > 0
        return (
            rows.every(np.where(is_positive, convex, concave)),
            rows.every(np.where(is_positive, concave, convex)),
        )

    def _add(self, block: Block) -> None:
        atom, results, given = block.atom, block.results, _Arguments(block, self)
        shape = atom.shape(given.low, given.high)
        if isinstance(atom, atoms.Product):
            is_linear = ~given.varies.all(1, keepdims=True)
            shape = shape._replace(is_convex=is_linear, is_concave=is_linear)
        convex, concave = _composed(shape, given)
        if isinstance(atom, atoms.Product):
            convex, concave = self._product(results, given, convex, concave)
        elif isinstance(atom, atoms.Power):
            convex, concave = self._power(results, atom.exponent[:, 0], given, convex, concave)
        elif isinstance(atom, atoms.RunningSum):
            self._is_square[results] = given.add_up(self._is_square).all(1).repeat(atom.width)
        elif isinstance(atom, atoms.Log):
            places = sum(map(len, self._logged)) + np.arange(block.count)
            self._log_place[results] = np.where(given.is_affine[:, 0], places, -1)
            self._logged.append(given.column(0))
        varies = given.varies.any(1).repeat(atom.width) | (not atom.is_exact)
        self.varies[results] = varies
        self.is_convex[results] = ~varies | (convex.repeat(atom.width) & atom.is_exact)
        self.is_concave[results] = ~varies | (concave.repeat(atom.width) & atom.is_exact)
        low, high = interval_rule(block, self.low, self.high)
        self.low[results] = np.where(varies, low.ravel(), self.values[results])
        self.high[results] = np.where(varies, high.ravel(), self.values[results])
        self._quadratics.add(block)

    def _degrees(self, given: _Arguments) -> Array:
        plain = np.where(given.is_concave & (given.low >= 0), given.varies, np.inf)
        return np.minimum(plain, given.of_symbol(self._degree, np.inf))

    def _power(
        self, results: slice, p: Array, given: _Arguments, convex: Array, concave: Array
    ) -> tuple[Array, Array]:
        """Beyond the rules: a power of a sum of squares, and the root of a product."""
        self._is_square[results] = (p == 2) & convex
        self._is_reciprocal[results] = (p == -1) & (given.is_concave & (given.low >= 0))[:, 0]
        self._degree[results] = degree = np.where(p > 0, p * self._degrees(given)[:, 0], np.inf)
        is_norm = (p >= 0.5) & given.add_up(self._is_square)[:, 0]
        return convex | is_norm, concave | (degree <= _MOST_DEGREE)

    def _product(
        self, results: slice, given: _Arguments, convex: Array, concave: Array
    ) -> tuple[Array, Array]:
        """Beyond the rules: `(u + a) (k u + b)`, `x ** 2 / y`, `x log x`, and geometric means."""
        factors = given.column(0), given.column(1)
        ratio = np.where(given.is_affine.all(1), factors[0].ratios(factors[1]), np.nan)
        is_reciprocal = given.of_symbol(self._is_reciprocal, False)
        is_quad_over_lin = (given.add_up(self._is_square) & is_reciprocal[:, ::-1]).any(1)
        entropy = self._entropy_signs(given, 0) + self._entropy_signs(given, 1)
        self._degree[results] = degree = self._degrees(given).sum(1)
        return (
            convex | (ratio > 0) | is_quad_over_lin | (entropy > 0),
            concave | (ratio < 0) | (degree <= _MOST_DEGREE) | (entropy < 0),
        )

    def _entropy_signs(self, given: _Arguments, k: int) -> Array:
        """The sign of a, where factor k is `a u` and the other is `log u` plus a known number."""
        signs, other = np.zeros(len(given.known)), given.column(1 - k)
        places = other.largest(self._log_place, -1)
        is_log = (other.counts == 1) & (places >= 0)
        if is_log.any():
            factor = given.column(k).take(np.flatnonzero(is_log))
            logged = Affine.joined(self._logged).take(places[is_log])
            ratio = factor.ratios(logged)
            is_multiple = factor.constant == ratio * logged.constant
            weight = other.total(other.coefficients)[is_log]
            signs[is_log] = np.where(is_multiple, np.sign(ratio * weight), 0)
        return signs


def _composed(shape: atoms.Shape, given: _Arguments) -> tuple[Array, Array]:
    """`[count]` each: the rule for a convex or concave function of convex or concave arguments."""
    up, down = shape.is_increasing, shape.is_decreasing
    stays_convex = given.is_affine | (up & given.is_convex) | (down & given.is_concave)
    stays_concave = given.is_affine | (up & given.is_concave) | (down & given.is_convex)
    return (shape.is_convex & stays_convex).all(1), (shape.is_concave & stays_concave).all(1)
