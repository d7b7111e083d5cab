"""The blocks of a risk graph on the central path. Each instance is one agent at one node.

A layer has a `value` and `slopes`, which are its conditional weights. It gives the linear response
of those to its arguments a: `d slopes = H da + b`, and `d value = slopes · da + drift`. H is the
Hessian of the value, and b and the drift come from aiming at another mu. Arrays are `[count, k]`,
and `[count, 1]` for what an instance has once.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from torchrisk.solving.ipm.cones import State
from torchrisk.solving.ipm.tails import ActiveTail, TailCone
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.risks import MeanAndTail, RowCosts

_SUM_ERROR = 1e-9  # by which the weights of a guess may miss 1, if no row ties with the VaR


class Hessian(NamedTuple):
    """`matrix - sum of gain * u u'`, over the pairs `(u, gain)` in `low_rank`.

    The matrix is `[count, k, k]`, or its diagonal, or None if it is zero.
    """

    matrix: Array | None
    low_rank: tuple[tuple[Array, Array], ...] = ()

    def times(self, da: Array) -> Array:
        """`da` is `[count, k, m]`."""
        if self.matrix is None:
            return np.zeros_like(da)
        found = self.matrix @ da if self.matrix.ndim == 3 else self.matrix[:, :, None] * da
        for u, gain in self.low_rank:
            found -= u[:, :, None] * ((gain * u)[:, None] @ da)
        return found

    @property
    def diagonal(self) -> Array | float:
        """That of its `matrix`."""
        if self.matrix is None:
            return 0.0
        return np.diagonal(self.matrix, 0, 1, 2) if self.matrix.ndim == 3 else self.matrix


def inverse(values: Array) -> Array:
    """With 0 for that of 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


def total(values: Array) -> Array:
    return values.sum(1, keepdims=True)


class Layer:
    """That of a smooth atom, which has no state. `size` is the usual spread of its arguments, and
    mu times `cost_unit` weighs its barrier.
    """

    state: State = ()
    #: The number of arrays in a state, and of complementary pairs.
    states = degree = 0
    #: Where it was centred, and the derivative of its value in that.
    mu: float
    barrier: Array
    a: Array
    value: Array
    slopes: Array
    hessian: Hessian

    def __init__(self, atom: Any, size: Array, cost_unit: Array) -> None:
        self.atom, self.size, self.cost_unit = atom, size, cost_unit

    def changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def centred(self, a: Array, mu: float) -> Self:
        """At these arguments, and near the central path."""
        return self.at(a)

    def at(self, a: Array) -> Self:
        """At these arguments, with its state as it is."""
        slopes = self.atom.slopes(a).reshape(a.shape)
        return self.changed(a=a, value=self.atom.values(a), slopes=slopes)

    @property
    def admissible(self) -> Array:
        """Its slopes, with none negative that must not be."""
        return self.slopes

    def residual(self) -> Array | float:
        """Of its own equations, as a share of its size."""
        return 0.0

    def linearise(self) -> None:
        """Set `hessian`, which its copies keep."""
        (count, k), pairs = self.a.shape, np.asarray(self.atom.pairs, np.int64).reshape(-1, 2)
        if not len(pairs):
            self.hessian = Hessian(None)
            return
        values = np.nan_to_num(self.atom.curvatures(self.a, np.ones((count, 1))))
        of_result, (i, j) = pairs[:, 0] == k, pairs[pairs[:, 0] < k].T
        matrix = np.zeros((count, k) if (i == j).all() else (count, k, k))
        matrix[(slice(None), i, j)[: matrix.ndim]] = values[:, ~of_result]
        low_rank = ((self.slopes, -values[:, of_result]),) if of_result.any() else ()
        self.hessian = Hessian(matrix, low_rank)

    def target(self, mu: float, predicted: State | None, share: Array | float) -> Any:
        """As `Cone.target`."""
        return None

    def offset(self, target: Any) -> Array | float:
        """b. A target begins with its mu."""
        return 0.0

    def drift(self, target: Any) -> Array | float:
        return (target[0] - self.mu) * self.barrier if target else 0.0

    def direction(self, da: Array, target: Any) -> State:
        return ()

    def stepped(self, direction: State, lengths: Array | float) -> State:
        return tuple(v + lengths * dv for v, dv in zip(self.state, direction, strict=True))

    def guess(self, predicted: State) -> "Layer":
        """These four are as a cone's."""
        return self

    def faded(self, before: "Layer", fade: float) -> "Layer":
        return self

    def corrected(self, tol: float) -> "Layer":
        return self

    @property
    def guessed(self) -> Array:
        return np.zeros(0, bool)


class CVaRLayer(Layer):
    """Its state is that of a tail's cone, and then the VaR.

    Its value on the path is the most of the weighted arguments plus the weights' barrier, which is
    0 at the mean's weights. So the weights are its gradient, and a constant keeps its value.
    """

    atom: atoms.CVaR
    cone: Any
    states = 5

    def __init__(self, atom: atoms.CVaR, size: Array, cost_unit: Array) -> None:
        self._mass = total(atom.caps)
        super().__init__(atom, size, cost_unit / self._mass)
        count, self.degree = len(size), 2 * atom.caps.size
        floor, ratio, rows = np.zeros((1, 1)), np.ones((1, 1)), RowCosts(Affine.joined([]))
        tail = MeanAndTail(np.arange(count), rows, floor, ratio, atom.caps)
        self.cone = TailCone(slice(0), tail, tail.agents, size[:, 0], self.cost_unit[:, 0])

    @property
    def excess(self) -> Array:
        """Each argument less the VaR."""
        return self.a - self.state[-1]

    def _with_cone(self, cone: Any, var: Array, a: Array) -> Self:
        return self.changed(cone=cone, state=(*cone.state, var), a=a, slopes=cone.weights)

    def centred(self, a: Array, mu: float) -> Self:
        *state, var = self.state or (a.mean(1, keepdims=True),)
        cone, shift = self.cone.with_state(*state).centred(a - var, mu)
        layer, product = self._with_cone(cone, var + shift, a), mu * self.cost_unit
        q, rest = product / cone.state[1], product / cone.state[3]
        logs = np.log(q * self._mass) + np.log(rest / (1 - 1 / self._mass))
        layer.mu, layer.barrier = mu, self.cost_unit * total(self.atom.caps * logs)
        layer.value = var + shift + total(self.atom.caps * q * layer.excess) + mu * layer.barrier
        return layer

    def at(self, a: Array) -> Self:
        layer = self._with_cone(self.cone.with_state(*self.state[:-1]), self.state[-1], a)
        layer.value = self.state[-1] + total(layer.slopes * layer.excess)
        return layer

    @property
    def admissible(self) -> Array:
        return self.slopes.clip(0, self.atom.caps)

    def residual(self) -> Array:
        return self.cone.residual(self.excess).max() + np.abs(total(self.slopes) - 1)

    def linearise(self) -> None:
        self.soften(self.cone.scaling(self.excess, 1.0).reshape(self.a.shape))

    def soften(self, stiffness: Array) -> None:
        """With this diagonal W over the arguments less the VaR."""
        self.hessian = Hessian(stiffness, ((stiffness, inverse(total(stiffness))),))

    def target(self, mu: float, predicted: State | None, share: Array | float) -> Any:
        return mu, self.cone.target(mu, predicted and predicted[:-1], share)

    def _steps(self, da: Array | float, target: Any) -> tuple[Array, Array]:
        """The changes of the weights and of the VaR."""
        ((stiffness, gain),) = self.hessian.low_rank
        offset = self.cone.offset(self.excess, stiffness, target and target[1])
        unshifted = stiffness * da + offset.reshape(stiffness.shape)
        # With no row at the VaR, it moves as the tail does.
        shift = np.where(
            gain > 0, gain * (total(unshifted) + total(self.slopes) - 1), total(self.slopes * da)
        )
        return unshifted - stiffness * shift, shift

    def offset(self, target: Any) -> Array:
        return self._steps(0.0, target)[0]

    def direction(self, da: Array, target: Any) -> State:
        weights, shift = self._steps(da, target)
        return *self.cone.direction(self.excess, da - shift, weights, target and target[1]), shift

    def guess(self, predicted: State) -> Layer:
        return self._with_tie(self.cone.guess(predicted[:-1])).changed(degree=0, states=2)

    def _with_tie(self, cone: ActiveTail) -> Self:
        """Where the weights do not sum to 1, the nearest row that can mend that ties."""
        q, missing = cone.state[0], 1 - total(cone.weights)
        lacks_tie = ~cone.is_tied.any(1, keepdims=True) & (np.abs(missing) > _SUM_ERROR)
        can_mend = (self.atom.caps > 0) & ((q < 0.5) == (missing > 0))
        nearest = np.where(can_mend, np.abs(self.excess), np.inf).argmin(1, keepdims=True)
        is_tied = cone.is_tied | (lacks_tie & (np.arange(q.shape[1]) == nearest))
        return self._with_cone(cone.with_state(q, is_tied=is_tied), self.state[-1], self.a)

    def faded(self, before: Layer, fade: float) -> Layer:
        assert isinstance(before, CVaRLayer)
        return self._with_cone(self.cone.faded(before.cone, fade), self.state[-1], self.a)

    def corrected(self, tol: float) -> Layer:
        cone = self.cone.corrected(self.excess, tol, 1.0)
        return self if cone is self.cone else self._with_tie(cone)

    @property
    def guessed(self) -> Array:
        return self.cone.guessed.ravel()
