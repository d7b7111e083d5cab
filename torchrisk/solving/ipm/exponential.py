"""The layers of the entropic measure and of the EVaR.

Both are the most of `q · a - t KL(q, p)` over the weights `q = p r`, at the temperature
`t = 1 / theta`. With the barrier `m p · log r`, a shift nu and slacks s, that reads

    a - nu = t log r - s,    r s = m,    p · r = 1.

The EVaR adds `t * radius` and takes the best t: `KL + room = radius`, and `t * room = m`. The
barrier keeps the weights from underflowing, and lets t fall to 0, where this is the worst case.
As in a tail, the state is centred after each step, and r keeps what Newton's step made of it.
"""

from typing import Any, Self

import numpy as np
from scipy import special

from torchrisk.solving.ipm.cones import DUAL_REGULARIZATION, State
from torchrisk.solving.ipm.layers import Hessian, Layer, inverse, total
from torchrisk.solving.ipm.tails import OFF_CENTRE, decreasing_root
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.risk_atoms import WEIGHT_ROUNDING, EVaR, Exponential, divergence

#: Of the logarithms of the weights' sum and of their divergence. Newton's steps remove the rest.
_CENTRING_ERROR = 1e-6
_NEGLIGIBLE = 1e-17  # a weight that is lost in rounding, and is held fixed in the polish


def _central(d: Array, t: Array, m: Array) -> tuple[Array, Array]:
    """`log r` and s for these arguments less nu, through Wright's omega function."""
    omega = special.wrightomega(np.log(m / t) - d / t)
    return np.where(omega > 1, np.log(m / (t * omega)), d / t + omega), t * omega


def _shift(a: Array, p: Array, t: Array, m: Array, start: Array) -> tuple[Array, Array, Array]:
    """nu at which the central weights sum to 1, and their `log r` and s."""
    logs, s = np.empty((2, *a.shape))

    def log_sum(nu: Array, some: Any) -> tuple[Array, Array]:
        d = np.where(p[some] > 0, a[some] - nu, 0)
        logs[some], s[some] = _central(d, t[some], m[some])
        q = p[some] * np.exp(logs[some])
        return np.log(total(q)), -total(q / (t[some] + s[some])) / total(q)

    # No weight is above 1 from the first on, and no ratio from the second.
    low = (a + t * np.log(p) + m * p).max(1, keepdims=True)
    high = np.where(p > 0, a, -np.inf).max(1, keepdims=True) + m
    return decreasing_root(log_sum, low, high, start.clip(low, high), _CENTRING_ERROR), logs, s


def _temperature(a: Array, atom: EVaR, m: Array, nu: Array, start: Array) -> tuple[Array, ...]:
    """The central t of an EVaR, and what `_shift` gives there."""
    p, radius, nu, (logs, s) = atom.p, atom.parameter, nu.copy(), np.empty((2, *a.shape))

    def log_use(log_t: Array, some: Any) -> tuple[Array, Array]:
        t = np.exp(log_t)
        nu[some], logs[some], s[some] = _shift(a[some], p[some], t, m[some], nu[some])
        r, room = np.exp(logs[some]), m[some] / t
        used, stiffness = divergence(p[some], r) + room, p[some] * r / (t + s[some])
        spread = total(stiffness * _about_their_mean(logs[some], stiffness) ** 2)
        return np.log(used / radius[some]), -(t * spread + room) / used

    # By Hoeffding's lemma the divergence is at most `(range / t)² / 8`.
    width = np.ptp(np.where(p > 0, a, total(p * a)), axis=1, keepdims=True)
    low, high = np.log(m / radius), np.log(2 * m / radius + width / np.sqrt(radius))
    log_t = decreasing_root(log_use, low, high, np.log(start).clip(low, high), _CENTRING_ERROR)
    return np.exp(log_t), nu, logs, s


def _about_their_mean(values: Array, weights: Array) -> Array:
    return values - total(weights * values) * inverse(total(weights))


def _near(values: Array, central: Array) -> Array:
    return np.where(values > 0, values, central).clip(central / OFF_CENTRE, central * OFF_CENTRE)


class ExponentialLayer(Layer):
    """Its state is r, nu, t and the room. An entropic measure has a fixed t, and no room."""

    atom: Exponential
    states = 4
    #: The central s and `log r`.
    _s: Array
    _logs: Array

    def __init__(self, atom: Exponential, size: Array, cost_unit: Array) -> None:
        super().__init__(atom, size, cost_unit)
        self.degree, self._is_evar = atom.p.size, isinstance(atom, EVaR)
        self._radius = atom.parameter if self._is_evar else np.zeros_like(size)
        #: For each instance, whether t is an unknown.
        self._has_free_t = np.full(size.shape, self._is_evar)

    @property
    def _r(self) -> Array:
        return self.state[0]

    @property
    def _t(self) -> Array:
        return self.state[2]

    def centred(self, a: Array, mu: float) -> Self:
        p, m, zeros = self.atom.p, mu * self.cost_unit, np.zeros_like(self.size)
        r, nu, t, room = self.state or (0 * p, total(p * a), self.size, zeros)
        if isinstance(self.atom, EVaR):
            t, nu, logs, s = _temperature(a, self.atom, m, nu, np.where(t > 0, t, m))
            room, barrier = _near(room, m / t), np.log(m / t / self._radius) - 1
        else:
            t, barrier = 1 / self.atom.parameter, zeros
            nu, logs, s = _shift(a, p, t, m, nu)
        central, barrier = np.exp(logs), self.cost_unit * (barrier + total(p * logs))
        r = _near(r, central)
        r = r / total(p * r)
        layer = self.changed(state=(r, nu, t, room), a=a, slopes=p * r, _s=s, _logs=logs, mu=mu)
        layer.value, layer.barrier = layer._lagrangian(central) + mu * barrier, barrier
        return layer

    def _lagrangian(self, r: Array) -> Array:
        (_, nu, t, _), p = self.state, self.atom.p
        return nu + total(p * r * (self.a - nu)) + t * (self._radius - divergence(p, r.clip(0)))

    def _unused(self) -> Array:
        """What the weights leave of the radius."""
        return self._has_free_t * (self._radius - divergence(self.atom.p, self._r.clip(0)))

    def residual(self) -> Array:
        r, _, t, room = self.state
        off_centre = total(self.slopes * np.abs(np.log(r) - self._logs))
        return t * (off_centre + np.abs(self._unused() - room)) / self.size

    def _stiffness(self) -> Array:
        return self.slopes / (self._t + self._s)

    def _log_ratios(self) -> Array:
        return np.log(self._r)

    def linearise(self) -> None:
        stiffness, (_, _, t, room) = self._stiffness(), self.state
        low_rank = [(stiffness, inverse(total(stiffness)))]
        self._mean_log = total(stiffness * self._log_ratios()) * low_rank[0][1]
        if self._is_evar:
            logs = self._log_ratios() - self._mean_log
            curvature = total(stiffness * logs**2) + room * inverse(t)
            low_rank.append((stiffness * logs, self._has_free_t * inverse(curvature)))
        self.hessian = Hessian(stiffness, tuple(low_rank))

    def target(self, mu: float, predicted: State | None, share: Array | float) -> Any:
        """mu, and what it asks of the products `r s` and `t * room`."""
        r, m = self._r, mu * self.cost_unit
        if predicted is None:
            return mu, m, m
        dr, _, dt, d_room = predicted
        return mu, m + share * self._s * dr * (1 + dr / r), m - share * dt * d_room

    def _misses(self, target: Any) -> tuple[Array, Array]:
        """By how much the weights' equations miss their targets, and the divergence's."""
        r, nu, t, _ = self.state
        return self.a - nu - t * np.log(r) + target[1] / r, self._unused() - target[2] / t

    def _steps(self, da: Array | float, target: Any) -> tuple[Array, Array, Array]:
        """The changes of the weights, of nu and of t."""
        (stiffness, gain), *of_t = self.hessian.low_rank
        (of_weights, unused), missing = self._misses(target), 1 - total(self.slopes)
        pull = np.where(stiffness > 0, da + of_weights, 0)
        shift = gain * (total(stiffness * pull) - missing)
        dq, dt = stiffness * (pull - shift), np.zeros_like(shift)
        for u, gain in of_t:
            dt = gain * (total(u * pull) - unused + self._mean_log * missing)
            dq -= u * dt
        return dq, shift - self._mean_log * dt, dt

    def offset(self, target: Any) -> Array:
        return self._steps(0.0, target)[0]

    def direction(self, da: Array, target: Any) -> State:
        (dq, d_nu, dt), (_, _, t, room) = self._steps(da, target), self.state
        d_room = self._has_free_t * ((target[2] - room * dt) / t - room) if target else 0 * room
        return dq * inverse(self.atom.p), d_nu, dt, d_room

    def guess(self, predicted: State) -> Layer:
        """A slack above t outweighs the logarithm, so that weight is far below the barrier's."""
        (r, nu, t, room), (dr, _, dt, d_room), p = self.state, predicted, self.atom.p
        is_out, is_worst_case = dr < -r / 2, np.zeros(t.shape, bool)
        if self._is_evar:
            top = np.where(p > 0, self.a, -np.inf).argmax(1, keepdims=True)
            affords_top = -np.log(np.take_along_axis(p, top, 1)) <= self._radius + WEIGHT_ROUNDING
            has_room = dt / t < d_room / room
            is_worst_case = has_room | affords_top
            is_out |= affords_top & ~has_room & (self._s > t)
            is_out &= np.arange(p.shape[1]) != top
        exact = np.where(is_worst_case, 0, np.exp(((self.a - nu) / t).clip(max=np.log(r))))
        r = np.where(is_out, exact, r)
        is_free = p * r > _NEGLIGIBLE
        active = ActiveExponential(self.atom, self.size, self.cost_unit)
        state = r * is_free, nu, t * ~is_worst_case, 0 * room
        has_free_t = self._has_free_t & ~is_worst_case
        active = active.changed(state=state, is_free=is_free, _has_free_t=has_free_t, degree=0)
        return active.at(self.a)


class ActiveExponential(ExponentialLayer):
    """Without a barrier. The weights that are not free are negligible, and stay as they are.

    Where t is 0, the free ones are those of the arguments that tie for the worst.
    """

    is_free: Array

    def at(self, a: Array) -> Self:
        layer = self.changed(a=a, slopes=self.atom.p * self._r)
        layer.value = layer._lagrangian(self._r)
        return layer

    @property
    def admissible(self) -> Array:
        return self.slopes.clip(0)

    def _log_ratios(self) -> Array:
        return np.log(np.where(self.is_free & (self._t > 0), self._r, 1))

    def _misses(self, target: Any) -> tuple[Array, Array]:
        _, nu, t, _ = self.state
        return self.is_free * (self.a - nu - t * self._log_ratios()), self._unused()

    def residual(self) -> Array:
        (of_weights, unused), t = self._misses(None), self._t
        errors = np.abs(of_weights) * np.where(t > 0, self.slopes, 1)
        missed = errors.max(1, keepdims=True) + t * np.abs(unused)
        return np.where(t < 0, np.inf, missed / self.size + np.abs(total(self.slopes) - 1))

    def _stiffness(self) -> Array:
        t = self._t
        weights = self.is_free * np.where(t > 0, self.slopes, self.atom.p)
        return weights / (t + DUAL_REGULARIZATION * self.size)

    def stepped(self, direction: State, lengths: Array | float) -> State:
        """A weight that a step would more than halve falls exponentially, and so stays above 0."""
        (r, _, t, _), (linear, *rest) = self.state, super().stepped(direction, lengths)
        falls = (t > 0) & (linear < r / 2)
        return np.where(falls, r * np.exp(linear * inverse(r) - 1), linear), *rest

    def faded(self, before: Layer, fade: float) -> Layer:
        r = np.where(self.is_free, self._r, fade * before.state[0])
        return self.changed(state=(r, *self.state[1:])).at(self.a)

    def corrected(self, tol: float) -> Layer:
        (r, nu, t, _), p = self.state, self.atom.p
        threshold = tol * self.size + t * np.log(tol / np.where(p > 0, p, 1))
        is_wrong = np.where(self.is_free, r < -tol, (p > 0) & (self.a - nu > threshold))
        if not is_wrong.any():
            return self
        exact = np.where(t > 0, np.exp(((self.a - nu) * inverse(t)).clip(max=0)), 0)
        r = np.where(is_wrong, np.where(self.is_free, 0, exact), r)
        return self.changed(state=(r, *self.state[1:]), is_free=self.is_free ^ is_wrong).at(self.a)

    @property
    def guessed(self) -> Array:
        return self.is_free.ravel()
