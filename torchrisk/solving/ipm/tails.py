"""The cone of an agent's CVaR, after Rockafellar and Uryasev.

Let d be a row's cost less the VaR. It is `above - below`, two slacks. The row's weight is
`floor + cap * q`, where q and `rest = 1 - q` are their multipliers: q goes with `below`, and `rest`
with `above`. The VaR is a variable, whose stationarity makes the weights sum to 1.

Both hold exactly in every iterate, since a tail is centred after each step.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from torchrisk.solving.ipm.cones import DUAL_REGULARIZATION, Cone, State
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.risks import MeanAndTail, of_agents

#: After a step, a row's odds of being in the tail stay within this factor of those on the central
#: path. At 1 the steps zigzag where rows tie at the VaR.
OFF_CENTRE = 1e4
_ROOT_STEPS = 100  # of Newton's method with bisection, which spans all that a float can hold
#: The weights' sum is right to this share of mu, or to rounding. Where the odds are given, they
#: see to the sum, and the VaR need only bring it within the last.
_SUM_ERROR, _ROUNDING, _ROUGH = 1e-3, 1e-14, 1e-3
_CHUNK = 1 << 18  # numbers in a temporary array, which then stays in the cache
_CENTRED_AT_ONCE = 1 << 15  # the same, where a dozen such arrays are in use


def decreasing_root(function: Callable, low: Array, high: Array, start: Array, tol: float) -> Array:
    """Of decreasing functions, `[count, 1]`, within these brackets.

    `function(x, some)` has the values and the slopes of some of them. Its last call for each is at
    the root.
    """
    found, x = start.copy(), start
    some: Any = slice(None)
    for _ in range(_ROOT_STEPS):
        found[some] = x
        value, slope = function(x, some)
        if np.count_nonzero(is_solved := np.abs(value) < tol) == len(x):
            break
        low, high = np.where(is_above := value > 0, x, low), np.where(is_above, high, x)
        is_open = ~(is_solved | (high - low <= 4 * np.spacing(np.abs(x))))[:, 0]
        if not (still_open := np.count_nonzero(is_open)):
            break
        step = x - value / slope
        x = np.where((step > low) & (step < high), step, (low + high) / 2)
        if still_open < len(x):
            some = np.arange(len(found))[some][is_open]
            x, low, high = x[is_open], low[is_open], high[is_open]
    return found


def _central(d: Array, product: Array) -> tuple[Array, Array]:
    """The slacks `below` and `above` at which both products are as given."""
    twice = 2 * product * product
    near = twice / (np.sqrt(d * d + 2 * twice) + np.abs(d)) + product
    above = np.maximum(d, 0)
    return near + (above - d), near + above


def _centre(
    d: Array, product: Array, caps: Array, total: Array, odds: Array | None, tol: float, out: Array
) -> Array:
    """Write some agents' state to `out`, and return the changes of their VaRs.

    The weights `caps * q` must sum to `total`.
    """
    (q, below, rest, above), mass = out, caps.sum(1, keepdims=True)
    inverse_odds = (mass - total) / total

    def log_odds(some: Any, shares: Array, slopes: Array) -> tuple[Array, Array]:
        """Of the weights' sum over what it should be, which is nearly linear in a shift."""
        mine, whole = caps[some], mass[some]
        left = whole - (weight := np.vecdot(mine, shares)[:, None])
        slope = np.vecdot(mine, slopes)[:, None] * whole / (weight * left)
        return np.log(weight * inverse_odds[some] / left), -slope

    def surplus(shift: Array, some: Any) -> tuple[Array, Array]:
        below[some], above[some] = first, second = _central(d[some] - shift, mine := product[some])
        return log_odds(some, mine / first, mine / (first * first + second * second))

    low = d.min(1, keepdims=True) - 2 * product / (1 - total / mass)
    high = d.max(1, keepdims=True) + 2 * product * mass / total
    shift = decreasing_root(
        surplus, low, high, np.minimum(np.maximum(low, 0), high), tol if odds is None else _ROUGH
    )
    if odds is None:
        q[:], rest[:] = product / below, product / above
        return shift
    central = above / below
    allowed = np.maximum(np.where(odds > 0, odds, central), central / OFF_CENTRE)
    np.minimum(allowed, central * OFF_CENTRE, out=allowed)

    def of_odds(log_factor: Array, some: Any) -> tuple[Array, Array]:
        scaled = allowed[some] * np.exp(-log_factor)
        rest[some] = outside = 1 / (1 + scaled)
        q[some] = inside = scaled * outside
        return log_odds(some, inside, inside * outside)

    most = np.full_like(shift, np.log(OFF_CENTRE))
    decreasing_root(of_odds, -most, most, 0 * most, tol)
    return shift


class RiskCone(Cone):
    """Its rows are those of a `RiskRows`, and its multipliers come from the scenarios' weights."""

    limits_steps = False  # it is centred again after each step
    state: State = ()

    def __init__(self, rows: slice, risk: Any, var: Array, spread: Array, cost_unit: Array) -> None:
        super().__init__(rows, spread[:, None], cost_unit[:, None])
        self.risk, self.var = risk, var

    @property
    def weights(self) -> Array:
        """`[agents, n]`."""
        raise NotImplementedError

    @property
    def admissible_weights(self) -> Array:
        raise NotImplementedError

    @property
    def shares(self) -> Any:
        """Its weights as the final check takes them; see `certify/minorants.py`."""
        raise NotImplementedError

    @property
    def dual(self) -> Array:
        return self.risk.on_rows(self.weights)

    def admissible(self) -> Array:
        return self.risk.on_rows(self.admissible_weights)

    def centred(self, g: Array, mu: float) -> tuple[Self, Array]:
        """On the central path at these costs, and the change of the VaRs that this takes."""
        raise NotImplementedError

    def shifted(self, g: Array, shift: Array) -> Array:
        """The rows' values once each VaR has risen by `shift`, `[agents, 1]`."""
        raise NotImplementedError

    def at(self, g: Array) -> Self:
        """At these costs, with its state as it is."""
        return self

    def faded(self, before: Any, fade: float) -> Self:
        """A guess, whose rows without a weight keep this share of what they had `before`."""
        raise NotImplementedError


class TailState(RiskCone):
    """That of a `MeanAndTail`. The state is `[agents, n]`."""

    risk: MeanAndTail
    _slopes: Array

    def __init__(
        self, rows: slice, risk: MeanAndTail, var: Array, spread: Array, cost_unit: Array
    ) -> None:
        super().__init__(rows, risk, var, spread, cost_unit)
        self._table = risk.costs.table
        self.block = 0 if self._table is None or risk.is_wide else self._table.shape[2] + 1

    @property
    def is_diagonal(self) -> bool:
        return self._table is None

    @property
    def weights(self) -> Array:
        return self.risk.floor + self.risk.caps * self.state[0]

    @property
    def admissible_weights(self) -> Array:
        return self.risk.floor + self.risk.caps * self.state[0].clip(0, 1)

    @property
    def shares(self) -> Array:
        return self.state[0]

    @property
    def stiffness(self) -> Array:
        """`[agents, n]`: the diagonal W over the scenarios, as of the last `scaling`."""
        return self.risk.caps * self._slopes

    def gram(self, weights: Array) -> Array:
        """W over its rows in Newton's equations, from a diagonal W over the scenarios."""
        if (table := self._table) is None or not self.block:
            return weights.ravel()
        if not (is_used := weights.any(0)).all():
            table, weights = table[:, is_used], weights[:, is_used]
        (count, n), m = weights.shape, table.shape[2] + 1
        gram = np.zeros((count, m, m))  # if no row has a weight
        is_shared = len(table) == 1 and m < count
        step = max(_CHUNK // (m * m if is_shared else m * count), 1)
        for some in (slice(k, k + step) for k in range(0, n, step)):
            rows = table[:, some]
            factors = np.ones((1, rows.shape[1])) if is_shared else np.sqrt(weights[:, some])
            scaled = np.empty((*factors.shape, m))
            np.multiply(rows, factors[:, :, None], out=scaled[:, :, :-1])
            scaled[:, :, -1] = -factors
            if is_shared:
                outer = (scaled[0, :, :, None] * scaled[0, :, None]).reshape(-1, m * m)
                part = (weights[:, some] @ outer).reshape(count, m, m)
            else:
                part = scaled.transpose(0, 2, 1) @ scaled
            gram = np.add(gram, part, out=gram) if some.start else part
        return gram

    def _offsets(self, of_scenarios: Array) -> Array:
        return self.risk.on_rows(of_scenarios) if self.block else of_scenarios.ravel()

    def stepped(self, direction: State, lengths: Any) -> State:
        by_agent = lengths.reshape(len(self.var), -1)[:, :1] if np.ndim(lengths) else lengths
        return super().stepped(direction, by_agent)

    def shifted(self, g: Array, shift: Array) -> Array:
        g = g.reshape(len(self.var), -1).copy()
        if self._table is None:
            g -= shift
        else:
            g[:, -1:] += shift
        return g.ravel()


class TailCone(TailState):
    def centred(self, g: Array, mu: float) -> tuple[Self, Array]:
        """Each row keeps the odds of being in the tail that Newton's step gave it, as far as
        `OFF_CENTRE` allows. So a tail never shortens a step (after Chan, Golub and Mulet).
        """
        d, risk = self.risk.excess(g), self.risk
        odds = self.state[0] / self.state[2] if self.state else None
        copies = d.shape[1] // risk.floor.shape[1]
        total = np.ones((len(d), 1)) - copies * risk.floor.sum(1, keepdims=True)
        tol = max(_SUM_ERROR * mu, _ROUNDING)
        state, shift = np.empty((4, *d.shape)), np.empty((len(d), 1))
        step = max(_CENTRED_AT_ONCE // d.shape[1], 1)
        for some in (slice(first, first + step) for first in range(0, len(d), step)):
            caps = of_agents(risk.ratio, some) * of_agents(risk.p, some)
            caps = caps if len(caps) == len(d[some]) else np.broadcast_to(caps, d[some].shape)
            given = d[some], mu * self.cost_unit[some], caps, total[some]
            shift[some] = _centre(*given, None if odds is None else odds[some], tol, state[:, some])
        return self.with_state(*state, degree=2 * d.size), shift

    def residual(self, g: Array) -> Array:
        return np.zeros(1)

    def scaling(self, g: Array, weight: Array) -> Array:
        q, below, rest, above = self.state
        self._slopes = 1 / (below / q + above / rest)
        return self.gram(self.stiffness)

    def target(self, mu: float, predicted: State | None, share: Any) -> tuple[Array, Array]:
        """The changes of the two slacks that would bring their products there."""
        q, below, rest, above = self.state
        first = second = mu * self.cost_unit
        if predicted is not None:
            share = share.reshape(len(q), -1)[:, :1] if np.ndim(share) else share
            first = first - share * predicted[0] * predicted[1]
            second = second + share * predicted[0] * predicted[3]
        return first / q - below, second / rest - above

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        return self._offsets(self.risk.caps * self._slopes * (target[0] - target[1]))

    def direction(self, g: Array, dg: Array, dy: Array, target: Any) -> State:
        q, below, rest, above = self.state
        caps = None if self.block else self.risk.caps
        if caps is not None and caps.all():  # the solve has refined the weights
            dq = dy.reshape(q.shape) / caps
        else:
            dq = self._slopes * (target[0] - target[1] + self.risk.changes(dg))
            dq = dq if caps is None else np.where(caps > 0, dy.reshape(q.shape) / caps, dq)
        return dq, target[0] - below / q * dq, -dq, target[1] + above / rest * dq

    def guess(self, predicted: State) -> "ActiveTail":
        q, below, rest, above = (dv / v for v, dv in zip(self.state, predicted, strict=True))
        is_out, is_in = q < below, rest < above
        is_larger = self.state[0] > self.state[2]
        is_out, is_in = is_out & ~(is_in & is_larger), is_in & ~(is_out & ~is_larger)
        is_tied = ~(is_in | is_out) & (self.risk.caps > 0)
        active = ActiveTail(self.rows, self.risk, self.var, self.size[:, 0], self.cost_unit[:, 0])
        return active.with_state(np.where(is_tied, self.state[0], is_in), is_tied=is_tied)


class ActiveTail(TailState):
    """Each row is in the tail, or out of it, or ties with the VaR."""

    is_tied: Array

    @property
    def guessed(self) -> Array:
        return self.is_tied

    def residual(self, g: Array) -> Array:
        return (np.abs(self.risk.excess(g)) * self.is_tied).max(1) / self.size[:, 0]

    def scaling(self, g: Array, weight: Array) -> Array:
        self._slopes = self.is_tied / (DUAL_REGULARIZATION * self.size)
        return self.gram(self.risk.caps * self._slopes)

    def offset(self, g: Array, scaling: Array, target: Any) -> Array:
        return self._offsets(self.risk.caps * self._slopes * self.risk.excess(g))

    def direction(self, g: Array, dg: Array, dy: Array, target: Any) -> State:
        if not self.block:
            return (np.where(self.is_tied, dy.reshape(self.is_tied.shape) / self.risk.caps, 0),)
        # The large penalty magnifies the rounding of the costs, and the solve has refined only the
        # sums of the weights. So the tied rows take the least change that has those sums.
        dq = self._slopes * (self.risk.excess(g) + self.risk.changes(dg))
        missing = (dy - self.risk.on_rows(self.risk.caps * dq)).reshape(len(dq), -1, 1)
        gram = self.gram(self.risk.caps * self.is_tied)
        scale = np.sqrt(np.diagonal(gram, axis1=1, axis2=2).clip(1e-300))[:, :, None]
        regular = gram / scale / scale.transpose(0, 2, 1) + 1e-12 * np.eye(self.block)
        return (
            dq
            + self.is_tied * self.risk.changes(np.linalg.solve(regular, missing / scale) / scale),
        )

    def corrected(self, g: Array, tol: float, weight: Array) -> Cone:
        q, d = self.state[0], self.risk.excess(g) / self.size
        is_on_wrong_side = (np.where(q > 0.5, -d, d) > tol) & (self.risk.caps > 0)
        is_wrong = np.where(self.is_tied, (q < -tol) | (q > 1 + tol), is_on_wrong_side)
        if not is_wrong.any():
            return self
        return self.with_state(q.clip(0, 1), is_tied=self.is_tied ^ is_wrong)

    def faded(self, before: Any, fade: float) -> Self:
        q = self.state[0]
        return self.with_state(np.where(q > 0, q, fade * before.state[0]))
