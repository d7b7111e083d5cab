"""Second-order cones, under Nesterov and Todd's scaling.

Each has k rows g, and its slack `s = -g` has a first entry that is at least the norm of the rest.
"""

from typing import Any, Self

import numpy as np

from torchrisk.solving.ipm.cones import ACTIVE_REGULARIZATION, Cone, State
from torchrisk.solving.reading.affine import Array


def _rest(v: Array) -> Array:
    return np.sqrt(_dot(v[:, 1:], v[:, 1:]))


def _determinant(v: Array) -> Array:
    return (v[:, :1] - _rest(v)) * (v[:, :1] + _rest(v))


def _reflected(v: Array) -> Array:
    found = -v
    found[:, 0] = v[:, 0]
    return found


def _dot(u: Array, v: Array) -> Array:
    return np.vecdot(u, v)[:, None]


def _jordan(u: Array, v: Array) -> Array:
    found = u[:, :1] * v + v[:, :1] * u
    found[:, :1] = _dot(u, v)
    return found


def _divided(v: Array, by: Array) -> Array:
    """The u with `jordan(by, u) = v`."""
    first = _dot(_reflected(by), v) / _determinant(by)
    found = (v - first * by) / by[:, :1]
    found[:, :1] = first
    return found


def _rotated(w: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0, ...) to w, applied to v."""
    first = _dot(w, v)
    found = v + (v[:, :1] + first) / (1 + w[:, :1]) * w
    found[:, :1] = first
    return found


class _Cones(Cone):
    """The state is `[cones, k]`."""

    def __init__(self, rows: slice, size: Array, cost_unit: Array, k: int) -> None:
        super().__init__(rows, size.reshape(-1, k).max(1, keepdims=True), cost_unit[::k, None])
        self.block = k

    @property
    def dual(self) -> Array:
        return self.state[0].ravel()

    def stepped(self, direction: State, lengths: Any) -> State:
        by_cone = lengths[:: self.block, None] if np.ndim(lengths) else lengths
        return super().stepped(direction, by_cone)


class SecondOrderCones(_Cones):
    @property
    def degree(self) -> int:  # type: ignore[override]
        return len(self.size)

    def started(self, g: Array, mu: float) -> Self:
        s = -g.reshape(-1, self.block)
        s[:, :1] = np.maximum(s[:, :1], _rest(s) + min(mu, 1.0) * self.size / 4)
        return self.with_state(mu * self.cost_unit * _reflected(s) / _determinant(s), s)

    def products(self) -> float:
        return float((_dot(*self.state) / self.cost_unit).sum())

    def _miss(self, g: Array) -> Array:
        return g.reshape(-1, self.block) + self.state[1]

    def residual(self, g: Array) -> Array:
        return (self._miss(g) / (self.size + self.state[1][:, :1])).ravel()

    def scaling(self, g: Array, weight: Array) -> Array:
        y, s = self.state
        of_y, of_s = (np.sqrt(_determinant(v)) for v in self.state)
        w = (s / of_s + _reflected(y) / of_y) / np.sqrt(2 + 2 * _dot(s / of_s, y / of_y))
        self._w, self._factor = w, np.sqrt(of_s / of_y)
        self._point = self._factor * _rotated(w, y)
        w, signs = _reflected(w), _reflected(np.eye(self.block))
        return (2 * w[:, :, None] * w[:, None] - signs) * (of_y / of_s)[:, None]

    def _unscaled(self, v: Array) -> Array:
        return _rotated(_reflected(self._w), v) / self._factor

    def target(self, mu: float, predicted: State | None, share: Any) -> Array:
        change = -_jordan(self._point, self._point)
        change[:, :1] += mu * self.cost_unit
        if predicted is None:
            return change
        share = share[:: self.block, None] if np.ndim(share) else share
        dy = self._factor * _rotated(self._w, predicted[0])
        return change - share * _jordan(dy, self._unscaled(predicted[1]))

    def offset(self, g: Array, scaling: Array, target: Array) -> Array:
        return self._unscaled(self._unscaled(self._miss(g)) + _divided(target, self._point)).ravel()

    def direction(self, g: Array, dg: Array, dy: Array, target: Array) -> State:
        return dy.reshape(-1, self.block), -self._miss(g + dg)

    def inverse_step(self, direction: State) -> Array:
        found = []
        for v, dv in zip(self.state, direction, strict=True):
            root = np.sqrt(_determinant(v))
            change = _rotated(_reflected(v) / root, dv) / root
            found.append(_rest(change) - change[:, :1])
        return np.maximum(*found).repeat(self.block)

    def guess(self, predicted: State) -> "ActiveCones":
        (y, s), (dy, ds) = self.state, predicted
        falls = [dv[:, :1] / v[:, :1] < -0.5 for v, dv in ((y, dy), (s, ds))]
        cones = ActiveCones(
            self.rows, self.size.repeat(self.block), self.cost_unit.repeat(self.block), self.block
        )
        return cones.with_state(
            y * (falls[1] | ~falls[0]), is_at_tip=falls[1], is_active=falls[1] | ~falls[0]
        )


class ActiveCones(_Cones):
    """A cone is left out, or its slack is at its tip, or else on its boundary."""

    is_at_tip: Array
    is_active: Array

    @property
    def guessed(self) -> Array:
        return self.is_active

    def _normal(self, g: Array) -> tuple[Array, Array, Array]:
        """On the boundary: the gradient of `norm + first row`, its value, and the norm."""
        g = g.reshape(-1, self.block)
        norm = _rest(g).clip(1e-300)
        return np.hstack([np.ones_like(norm), g[:, 1:] / norm]), g[:, :1] + norm, norm

    def residual(self, g: Array) -> Array:
        (normal, excess, _), y = self._normal(g), self.state[0]
        turned = np.abs(y - y[:, :1] * normal) / (np.abs(y[:, :1]) + self.cost_unit / self.size)
        on_boundary = (np.abs(excess) / self.size + turned) * self.is_active
        return np.where(self.is_at_tip, g.reshape(y.shape) / self.size, on_boundary).ravel()

    def scaling(self, g: Array, weight: Array) -> Array:
        (normal, _, norm), price = self._normal(g), np.abs(self.state[0][:, :1])
        unit = np.maximum(weight[:: self.block, None] * self.cost_unit / self.size, price)
        self._penalty = unit / (ACTIVE_REGULARIZATION * self.size) * self.is_active
        eye, outer = np.eye(self.block), normal[:, :, None] * normal[:, None]
        across = np.zeros_like(outer)
        across[:, 1:, 1:] = (eye - outer)[:, 1:, 1:] * (price / norm)[:, None]
        penalty = self._penalty[:, None]
        return np.where(self.is_at_tip[:, None], penalty * eye, penalty * outer + across)

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        (normal, excess, _), y = self._normal(g), self.state[0]
        on_boundary = (y[:, :1] + self._penalty * excess) * normal - y
        return np.where(self.is_at_tip, self._penalty * g.reshape(y.shape), on_boundary).ravel()

    def direction(self, g: Array, dg: Array, dy: Array, target: Any) -> State:
        return (dy.reshape(-1, self.block),)

    def corrected(self, g: Array, tol: float, weight: Array) -> Cone:
        y, excess = self.state[0], self._normal(g)[1]
        least = -tol * weight[:: self.block, None] * self.cost_unit / self.size
        is_wrong = np.where(self.is_active, y[:, :1] < least, excess > tol * self.size)
        if not is_wrong.any():
            return self
        is_active = self.is_active ^ is_wrong
        return self.with_state(
            y * is_active, is_active=is_active, is_at_tip=self.is_at_tip & is_active
        )

    def admissible(self) -> Array:
        y = self.state[0]
        return np.hstack([np.maximum(y[:, :1], _rest(y)), y[:, 1:]]).ravel()
