"""The functions that a model is built from, beside affine maps.

One object stands for many instances of its function. Arguments are `[count, arity]`, and results
`[count, width]`. As in CVXPY, each atom states its range, its curvature and its monotonicity.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.risk.tail import tail
from torchrisk.solving.reading.affine import Array


class Shape(NamedTuple):
    """What is proved of an atom on a box of arguments. Each is a bool, or an array of them."""

    is_convex: Any
    is_concave: Any
    #: In each argument.
    is_increasing: Any
    is_decreasing: Any


class Atom:
    arity = width = 1
    #: The pairs of arguments in which it has a second derivative. `arity` stands for its result.
    pairs: Any = ()
    #: The attributes that have a value for each instance.
    by_instance: ClassVar[tuple[str, ...]] = ()
    #: Whether its instances can only be evaluated all together.
    is_indivisible: ClassVar[bool] = False
    #: Whether it is known to be what the user's code computes.
    is_exact: ClassVar[bool] = True

    def take(self, instances: Array) -> Self:
        some = copy.copy(self)
        vars(some).update({name: getattr(self, name)[instances] for name in self.by_instance})
        return some

    def move_to(self, x: Array) -> None:
        """It is told the variables before each evaluation. Only an opaque term needs them."""

    def values(self, a: Array) -> Array:
        raise NotImplementedError

    def slopes(self, a: Array) -> Array:
        """`[count, width, arity]`, or any shape with the same entries in that order."""
        raise NotImplementedError

    def pull_back(self, a: Array, adjoint: Array) -> Array:
        """`[count, arity]`: the gradient of `adjoint · values`."""
        slopes = self.slopes(a).reshape(len(a), self.width, self.arity)
        return np.einsum("cw,cwk->ck", adjoint, slopes)

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        """`[count, pairs]`: the second derivatives of `adjoint · values`."""
        return a[:, :0]

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(False, False, False, False)

    def is_defined(self, low: Array) -> Any:
        """Whether it is never NaN for arguments from `low` up. If not, `shape` holds where it is a
        number, and that set is convex.
        """
        return True

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most of its results. This holds for an atom that is increasing."""
        return self.values(low), self.values(high)


def unbounded(atom: Atom, low: Array) -> tuple[Array, Array]:
    most = np.full((len(low), atom.width), np.inf)
    return -most, most


def _magnitudes(low: Array, high: Array) -> tuple[Array, Array]:
    """The least and the most absolute value. Neither is -0, whose reciprocal is minus infinity."""
    return np.abs(np.maximum(np.maximum(low, -high), 0)), np.abs(np.maximum(-low, high))


def _reciprocal(lengths: Array) -> Array:
    """With 0 for that of 0."""
    return np.where(lengths > 0, 1 / lengths, 0)


class Linear(Atom):
    """The product of a dense matrix, `[count or 1, width, arity]`, which is kept as it is."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, (self.width, self.arity) = matrix, matrix.shape[1:]
        self._latest = np.zeros(0), np.zeros(0)

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        """The least and the largest entry of each column, `[count or 1, arity]`."""
        return self.matrix.min(1), self.matrix.max(1)

    def take(self, instances: Array) -> Self:
        return self if len(self.matrix) == 1 else type(self)(self.matrix[instances])

    def values(self, a: Array) -> Array:
        """The latest product is kept, since each part of the final check asks for it."""
        if not np.array_equal(a, self._latest[0]):
            self._latest = a.copy(), times(self.matrix, a)
            self._latest[1].flags.writeable = False
        return self._latest[1]

    def slopes(self, a: Array) -> Array:
        return np.broadcast_to(self.matrix, (len(a), self.width, self.arity))

    def pull_back(self, a: Array, adjoint: Array) -> Array:
        return times(self.matrix.transpose(0, 2, 1), adjoint)

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, True, self.extremes[0] >= 0, self.extremes[1] <= 0)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        if self.extremes[0].min() >= 0:  # an open end of an argument then leaves the other known
            least, most = (self.values(np.where(np.isinf(v), 0, v)) for v in (low, high))
            falls, rises = (self.values(np.isinf(v) * 1.0) > 0 for v in (low, high))
            return np.where(falls, -np.inf, least), np.where(rises, np.inf, most)
        centre, radius = self.values((low + high) / 2), times(np.abs(self.matrix), (high - low) / 2)
        return centre - radius, centre + radius


def times(matrices: Array, vectors: Array) -> Array:
    """`[count or 1, m, k]` times `[count, k]`."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[:, :, None])[:, :, 0]


class RunningSum(Atom):
    """`cumsum`. With one argument, it names a long sum that many rows use."""

    def __init__(self, arity: int) -> None:
        self.arity = self.width = arity

    def values(self, a: Array) -> Array:
        return a.cumsum(1)

    def slopes(self, a: Array) -> Array:
        return np.broadcast_to(np.tri(self.arity), (len(a), self.arity, self.arity))

    def pull_back(self, a: Array, adjoint: Array) -> Array:
        return adjoint[:, ::-1].cumsum(1)[:, ::-1]

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, True, True, False)


class Product(Atom):
    arity, pairs = 2, ((0, 1), (1, 0))

    def values(self, a: Array) -> Array:
        return a[:, :1] * a[:, 1:]

    def slopes(self, a: Array) -> Array:
        return a[:, ::-1]

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return adjoint.repeat(2, 1)

    def shape(self, low: Array, high: Array) -> Shape:
        """Its curvature depends on what its factors share, which `curvature.py` works out."""
        return Shape(False, False, low[:, ::-1] >= 0, high[:, ::-1] <= 0)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        corners = np.hstack([u[:, :1] * v[:, 1:] for u in (low, high) for v in (low, high)])
        corners[np.isnan(corners)] = 0  # zero times an open end
        return corners.min(1, keepdims=True), corners.max(1, keepdims=True)


class Power(Atom):
    pairs, by_instance = ((0, 0),), ("exponent",)

    def __init__(self, exponent: Array) -> None:
        self.exponent = exponent[:, None]

    def values(self, a: Array) -> Array:
        return a**self.exponent

    def slopes(self, a: Array) -> Array:
        return self.exponent * a ** (self.exponent - 1)

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return adjoint * self.exponent * (self.exponent - 1) * a ** (self.exponent - 2)

    def is_defined(self, low: Array) -> Any:
        return (low >= 0) | (self.exponent % 1 == 0)

    def _sides(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Whether the argument is at least 0, or at most 0; and whether the exponent is even.

        A fractional power is defined only from 0 up.
        """
        is_positive = (low >= 0) | (self.exponent % 1 != 0)
        return is_positive, (high <= 0) & ~is_positive, self.exponent % 2 == 0

    def shape(self, low: Array, high: Array) -> Shape:
        p, (is_positive, is_negative, is_even) = self.exponent, self._sides(low, high)
        is_root, rises_left = (p > 0) & (p < 1), is_even == (p < 0)
        is_odd_power = (p > 0) & (p % 2 == 1)
        # Outside its domain a concave root counts as minus infinity, and a convex power as plus.
        rises_right = (p > 0) & ((low >= 0) | is_root)
        return Shape(
            is_convex=(is_positive & ~is_root) | (is_even & (is_negative | (p > 0))),
            is_concave=(is_positive & is_root) | (is_negative & ~is_even),
            is_increasing=(is_positive & rises_right) | (is_negative & rises_left) | is_odd_power,
            is_decreasing=(is_positive & (p < 0)) | (is_negative & ~rises_left),
        )

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        is_positive, _, is_even = self._sides(low, high)
        inner, outer = _magnitudes(low, high)
        by_size = is_positive | is_even
        ends = [self.values(np.where(by_size, *pair)) for pair in ((inner, low), (outer, high))]
        has_pole = ~by_size & (self.exponent < 0) & (high >= 0)
        return (
            np.where(has_pole, -np.inf, np.minimum(*ends)),
            np.where(has_pole, np.inf, np.maximum(*ends)),
        )


class Exp(Atom):
    pairs = ((0, 0),)

    def values(self, a: Array) -> Array:
        return np.exp(a)

    slopes = values

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return adjoint * np.exp(a)

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, False, True, False)


class Log(Atom):
    pairs = ((0, 0),)

    def values(self, a: Array) -> Array:
        return np.log(a)

    def slopes(self, a: Array) -> Array:
        return 1 / a

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return -adjoint / a**2

    def is_defined(self, low: Array) -> Any:
        return low >= 0

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(False, True, True, False)


class NegativeEntropy(Atom):
    """`x log x`."""

    pairs = ((0, 0),)

    def values(self, a: Array) -> Array:
        return special.xlogy(a, a)

    def slopes(self, a: Array) -> Array:
        return np.log(a) + 1

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return adjoint / a

    def is_defined(self, low: Array) -> Any:
        return low >= 0

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, False, low >= 1 / np.e, high <= 1 / np.e)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return np.full_like(low, -1 / np.e), np.maximum(self.values(high), 0)


class _OfMagnitudes(Atom):
    """It is convex, and increasing in the absolute value of each argument."""

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, False, low >= 0, high <= 0)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return super().interval(*_magnitudes(low, high))


class Huber(_OfMagnitudes):
    pairs = ((0, 0),)

    def __init__(self, delta: float) -> None:
        self._delta = delta

    def values(self, a: Array) -> Array:
        return special.huber(self._delta, a)

    def slopes(self, a: Array) -> Array:
        return a.clip(-self._delta, self._delta)

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return adjoint * (np.abs(a) <= self._delta)


class LogSumExp(Atom):
    def __init__(self, arity: int) -> None:
        self.arity, self.pairs = arity, np.arange(arity + 1).repeat(2).reshape(-1, 2)

    def values(self, a: Array) -> Array:
        return np.logaddexp.reduce(a, 1, keepdims=True)

    def slopes(self, a: Array) -> Array:
        return special.softmax(a, 1)

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return np.hstack([adjoint * self.slopes(a), -adjoint])

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, False, True, False)


class PowerNorm(_OfMagnitudes):
    """The p-norm for a finite p above 1, which is smooth except at zero."""

    def __init__(self, arity: int, p: float) -> None:
        self.arity, self._p = arity, p
        self.pairs = np.arange(arity + 1).repeat(2).reshape(-1, 2)

    def values(self, a: Array) -> Array:
        return np.linalg.norm(a, self._p, axis=1, keepdims=True)

    def slopes(self, a: Array) -> Array:
        return np.sign(a) * np.abs(a * _reciprocal(self.values(a))) ** (self._p - 1)

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        inverse = _reciprocal(self.values(a))
        diagonal = np.nan_to_num(np.abs(a * inverse) ** (self._p - 2), posinf=0)
        return adjoint * (self._p - 1) * inverse * np.hstack([diagonal, -np.ones_like(inverse)])


class Nonsmooth(Atom):
    """A convex atom that the standard form replaces by its epigraph, where that is exact."""

    def __init__(self, arity: int) -> None:
        self.arity = arity

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, False, True, False)


class Max(Nonsmooth):
    def values(self, a: Array) -> Array:
        return a.max(1, keepdims=True)

    def slopes(self, a: Array) -> Array:
        is_largest = a == self.values(a)
        return is_largest / is_largest.sum(1, keepdims=True)


class ObservedMax(Max):
    """A `where` that took the larger branch at all points that were tried, which proves nothing."""

    is_exact = False

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return low.min(1, keepdims=True), high.max(1, keepdims=True)

    def is_defined(self, low: Array) -> Any:
        return False


class CVaR(Nonsmooth):
    """The most of `q · a` over the weights `0 <= q <= caps` that sum to 1."""

    by_instance = ("caps",)

    def __init__(self, caps: Array) -> None:
        self.caps, self.arity = caps, caps.shape[1]

    def tail(self, a: Array) -> tuple[Array, Array]:
        """The VaR, `[count, 1]`, and the weights."""
        mass = self.caps.sum(1, keepdims=True)
        is_even = (self.caps == self.caps[:, :1]).all()  # a selection then replaces a sort
        p = None if is_even else torch.from_numpy(self.caps / mass)
        var, weights = tail(torch.from_numpy(a), 1 / mass[:, 0], p)
        return var.numpy(), weights.numpy()

    def values(self, a: Array) -> Array:
        return np.vecdot(self.slopes(a), a)[:, None]

    def slopes(self, a: Array) -> Array:
        return self.tail(a)[1]

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return low.min(1, keepdims=True), high.max(1, keepdims=True)


class Norm(_OfMagnitudes, Nonsmooth):
    def __init__(self, arity: int) -> None:
        self.arity, self.pairs = arity, np.arange(arity + 1).repeat(2).reshape(-1, 2)

    def values(self, a: Array) -> Array:
        return np.linalg.norm(a, axis=1, keepdims=True)

    def slopes(self, a: Array) -> Array:
        return a * _reciprocal(self.values(a))

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        return adjoint * _reciprocal(self.values(a)) * np.append(np.ones(self.arity), -1)


class Elementwise(Atom):
    """Any other elementwise function of PyTorch's. Autograd gives its derivatives.

    `function` takes the columns of the arguments and then those of `data`.
    """

    by_instance = ("data",)

    def __init__(
        self, function: Callable[..., Tensor], arity: int, data: Array, is_increasing: Any = False
    ) -> None:
        self._is_increasing = is_increasing
        self._function, self.arity, self.data = function, arity, data
        self.pairs = [(i, j) for i in range(arity) for j in range(arity)]

    def _call(self, a: Tensor) -> Tensor:
        return self._function(a.unbind(1), torch.from_numpy(self.data).unbind(1)).double()

    def values(self, a: Array) -> Array:
        return self._call(torch.from_numpy(a)).numpy()[:, None]

    @torch.enable_grad()
    def _gradient(self, a: Array) -> tuple[Tensor, Tensor]:
        leaf = torch.from_numpy(a).requires_grad_()
        return leaf, pull_backs([self._call(leaf)], None, [leaf], create_graph=True)[0]

    def slopes(self, a: Array) -> Array:
        return self._gradient(a)[1].detach().numpy()

    @torch.enable_grad()
    def curvatures(self, a: Array, adjoint: Array) -> Array:
        leaf, gradient = self._gradient(a)
        rows = [pull_backs([column], None, [leaf])[0] for column in gradient.unbind(1)]
        return adjoint * torch.cat(rows, 1).nan_to_num(0, 0, 0).numpy()

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(False, False, self._is_increasing, False)

    def is_defined(self, low: Array) -> Any:
        return False

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return unbounded(self, low)
