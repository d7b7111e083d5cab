"""The slacks and multipliers of each kind of constraint, and their part in Newton's equations.

A cone covers some `rows` of the standard form, with the values g. With its slacks eliminated, its
equations read `dy = W dg + b`, where y are its multipliers. `scaling` gives W and `offset` gives b.
`mu` is relative: each product of a multiplier and its slack aims at `mu * cost_unit`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from torchrisk.solving.reading.affine import Array

State = tuple[Array, ...]
#: An equality is regularized as if its multiplier moved by one unit for each of this share of its
#: size. That lets dependent equalities be factored.
DUAL_REGULARIZATION = 1e-9
#: The same in the polish, where active constraints are eliminated, and a larger penalty would drown
#: the proximal term in rounding.
ACTIVE_REGULARIZATION = 1e-7
_LEAST_SLOPE = 2e-7  # added to that of a projection, which is 0 across the domain's boundary
_OUTLIER = 10.0  # Gondzio's correctors pull back the products that are off mu by this factor


class Cone:
    """`size` and `cost_unit` are the usual sizes of the rows, and of their products with y."""

    #: If W is made of dense blocks, their length.
    block = 0
    #: The number of complementary pairs.
    degree = 0
    #: A Tikhonov term on its multipliers, which selects those of least norm.
    pull: Array | None = None
    state: State

    def __init__(self, rows: slice, size: Array, cost_unit: Array) -> None:
        self.rows, self.size, self.cost_unit = rows, size, cost_unit

    @property
    def is_diagonal(self) -> bool:
        """Whether W is a diagonal over its rows of the standard form."""
        return not self.block

    @property
    def limits_steps(self) -> bool:
        """Whether its products make up mu, and its boundary shortens a step."""
        return self.degree > 0

    def with_state(self, *state: Array, **changes: Any) -> Self:
        changed = object.__new__(type(self))  # as `copy.copy`, in a fifth of the time
        changed.__dict__ = {**self.__dict__, **changes, "state": state}
        return changed

    def started(self, g: Array, mu: float) -> Self:
        return self.with_state(np.zeros(len(g)))

    @property
    def dual(self) -> Array:
        return self.state[0]

    def products(self) -> float:
        """The sum of its pairs' products, each over its cost unit."""
        return 0.0

    def violation(self, g: Array) -> Array | float:
        """By how much its rows miss their slacks, if an iterate may leave that for later steps."""
        return 0.0

    def residual(self, g: Array) -> Array:
        """Of its linear equations, as a share of its rows' sizes."""
        return self.violation(g) / self.size

    def scaling(self, g: Array, weight: Array) -> Array:
        """W. `weight` is the share of its cost unit that a row's multiplier should carry."""
        raise NotImplementedError

    def target(self, mu: float, predicted: State | None, share: Array | float) -> Any:
        """The change wanted in each product, less a `share` of the predicted second-order term."""
        return None

    def recentred(self, target: Any, direction: State, length: float, mu: float) -> Any:
        """The target, changed so that a step of this length leaves no product far from mu."""
        return target

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        raise NotImplementedError

    def direction(self, g: Array, dg: Array, dy: Array, target: Any) -> State:
        return (dy,)

    def inverse_step(self, direction: State) -> Array:
        """For each row, 1 over the step at which it leaves the cone, if it `limits_steps`."""
        raise NotImplementedError

    def stepped(self, direction: State, lengths: Array | float) -> State:
        return tuple(v + lengths * dv for v, dv in zip(self.state, direction, strict=True))

    def guess(self, predicted: State) -> "Cone":
        """With the active set that the predictor heads for, and no more barrier."""
        return self

    def corrected(self, g: Array, tol: float, weight: Array) -> "Cone":
        """After a step on a guessed active set: itself, or a better guess."""
        return self

    @property
    def guessed(self) -> Array:
        """What a guess of the active set says of each row."""
        return np.zeros(0, bool)

    def admissible(self) -> Array:
        """Its multipliers, put into the dual cone."""
        return self.dual


def mean_product(cones: Sequence[Cone], otherwise: float) -> float:
    """mu, as the cones that limit the steps show it; or `otherwise`, if there are none."""
    counted = [cone for cone in cones if cone.limits_steps]
    if not counted:
        return otherwise
    return sum(cone.products() for cone in counted) / sum(cone.degree for cone in counted)


class Equalities(Cone):
    """`g = pull * y`."""

    regularization = DUAL_REGULARIZATION

    def violation(self, g: Array) -> Array:
        return g if self.pull is None else g - self.pull * self.dual

    def scaling(self, g: Array, weight: Array) -> Array:
        unit = np.maximum(weight * self.cost_unit / self.size, np.abs(self.dual))
        softness = self.regularization * self.size / unit
        return 1 / (softness if self.pull is None else softness + self.pull)

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        return scaling * self.violation(g)

    def guess(self, predicted: State) -> Cone:
        return self.with_state(*self.state, regularization=ACTIVE_REGULARIZATION)


class Orthant(Cone):
    """`g + s = pull * y`, with y and s above 0. The first `bounds` rows hold in every iterate."""

    def __init__(self, rows: slice, size: Array, cost_unit: Array, bounds: int) -> None:
        super().__init__(rows, size, cost_unit)
        self.degree, self.bounds = len(size), bounds

    def started(self, g: Array, mu: float) -> Self:
        least = min(mu, 1.0) * self.size
        slack = np.where(-g > least / 10, -g, np.maximum(least, g))
        slack[: self.bounds] = -g[: self.bounds]
        return self.with_state(mu * self.cost_unit / slack, slack)

    def products(self) -> float:
        return float((self.state[0] / self.cost_unit) @ self.state[1])

    def violation(self, g: Array) -> Array:
        y, s = self.state
        return g + s if self.pull is None else g + s - self.pull * y

    def residual(self, g: Array) -> Array:
        return self.violation(g) / (self.size + self.state[1])

    def scaling(self, g: Array, weight: Array) -> Array:
        y, s = self.state
        return y / s if self.pull is None else 1 / (s / y + self.pull)

    def target(self, mu: float, predicted: State | None, share: Array | float) -> Array:
        change = mu * self.cost_unit - self.state[0] * self.state[1]
        return change if predicted is None else change - share * predicted[0] * predicted[1]

    def matched(self, g: Array) -> Self:
        """A curved constraint leaves its linearisation. Where it holds, its slack follows it."""
        y, s = self.state
        is_near = (-g > s / _OUTLIER) & (-g < s * _OUTLIER)
        if self.pull is not None:
            is_near &= self.pull == 0
        return self.with_state(y, np.where(is_near, -g, s))

    def recentred(self, target: Array, direction: State, length: float, mu: float) -> Array:
        products, wanted = np.multiply(*self.stepped(direction, length)), mu * self.cost_unit
        most = _OUTLIER * wanted
        return target + (products.clip(wanted / _OUTLIER, most) - products).clip(-most)

    def offset(self, g: Array, scaling: Array, target: Array) -> Array:
        return scaling * (self.violation(g) + target / self.dual)

    def direction(self, g: Array, dg: Array, dy: Array, target: Array) -> State:
        y, s = self.state
        return dy, (target - s * dy) / y

    def inverse_step(self, direction: State) -> Array:
        return -np.minimum(direction[0] / self.state[0], direction[1] / self.state[1])

    @property
    def seems_active(self) -> Array:
        """Whether each multiplier is larger than its slack, in their units."""
        y, s = self.state
        return y * self.size / self.cost_unit > s / self.size

    def guess(self, predicted: State) -> "ActiveSet":
        """A constraint is active if its slack falls faster than its multiplier (Tapia's test)."""
        (y, s), (dy, ds) = self.state, predicted
        is_active = ds / s < dy / y
        active = ActiveSet(self.rows, self.size, self.cost_unit)
        return active.with_state(y * is_active, is_active=is_active, pull=self.pull)


class ActiveSet(Equalities):
    """Inequalities, of which the active ones are equalities and the others are left out."""

    is_active: Array
    regularization = ACTIVE_REGULARIZATION

    @property
    def guessed(self) -> Array:
        return self.is_active

    def residual(self, g: Array) -> Array:
        return super().residual(g) * self.is_active

    def scaling(self, g: Array, weight: Array) -> Array:
        return super().scaling(g, weight) * self.is_active

    def corrected(self, g: Array, tol: float, weight: Array) -> Cone:
        has_wrong_sign = self.dual < -tol * weight * self.cost_unit / self.size
        is_wrong = np.where(self.is_active, has_wrong_sign, g > tol * self.size)
        if not is_wrong.any():
            return self
        is_active = self.is_active ^ is_wrong
        return self.with_state(self.dual * is_active, is_active=is_active)

    def admissible(self) -> Array:
        return self.dual.clip(0)


class Projection(Cone):
    """A domain that is known by its projection P: `x = P(x + y / stiffness)`, by semismooth Newton.

    `project` and `slope` give P and its Jacobian. The rows are one dense block.
    """

    def __init__(
        self, rows: slice, size: Array, cost_unit: Array, project: Callable, slope: Callable
    ) -> None:
        super().__init__(rows, size, cost_unit)
        self.block, self._project, self._slope = len(size), project, slope
        self._stiffness = cost_unit / size**2

    def _beyond(self, g: Array) -> Array:
        return g + self.dual / self._stiffness

    def residual(self, g: Array) -> Array:
        return (g - self._project(self._beyond(g))) / self.size

    def scaling(self, g: Array, weight: Array) -> Array:
        values, vectors = np.linalg.eigh(self._slope(self._beyond(g), self.size))
        inverse = 1 / (values.clip(0, 1) + _LEAST_SLOPE)
        self._inverse = self._stiffness[:, None] * (vectors * inverse) @ vectors.T
        return self._inverse @ (vectors * (1 - values.clip(0, 1))) @ vectors.T

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        return self._inverse @ (self.residual(g) * self.size)
