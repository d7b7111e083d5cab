"""A game on a fixed sample: its exact risks, planes below them, and the scale of its costs."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Costs, Engine, Sample
from torchrisk.errors import TorchriskError
from torchrisk.noise.seeds import generator
from torchrisk.risk.tail import tail_mean
from torchrisk.solving.limits import Limits
from torchrisk.solving.settings import PROBING, SCALING, STOPPING

_MOVES = 4

#: Tensors by `Costs.key`.
ByKey = Mapping[int, Tensor]


class Cut(NamedTuple):
    """A plane below each agent's risk as a function of its own action, if its costs are convex."""

    risk: Tensor  # [N], the true risk at the point
    var: Tensor  # [N]
    height: Tensor  # [N], the plane's at the point
    slope: Tensor  # [D]
    size: Tensor  # [N], the size of the costs that count, for the rounding in them


class Tangent(NamedTuple):
    """A `Cut`'s plane, with where it was taken and the weights that it was given."""

    at: Tensor
    height: Tensor
    slope: Tensor
    size: Tensor
    weights: Mapping[int, Tensor]


class Problem:
    """With `rivals`, each agent faces those fixed actions, so the answer is a best response.

    With `prices`, the equalities are paid for at those, and need not hold.
    """

    def __init__(
        self,
        engine: Engine,
        sample: Sample,
        rivals: Tensor | None = None,
        prices: Tensor | None = None,
    ) -> None:
        self.engine, self.region, self.sample, self.rivals = engine, engine.region, sample, rivals
        self.subsample = sample.thinned(SCALING.rows)
        self.limits = Limits(engine, sample, rivals, prices)
        #: `[D]`: what the given prices add to each gradient.
        self.tilt = self.limits.tilt(prices)
        #: The share of `tol` that a search aims at, while it goes well.
        self.aim = STOPPING.gap
        self.eps = torch.finfo(engine.dtype).eps

    def rivals_at(self, x: Tensor) -> Tensor:
        """The rivals' actions when the agents play `x`."""
        return x if self.rivals is None else self.rivals.expand_as(x)

    def cut(
        self, y: Tensor, x: Tensor, weights: ByKey | None = None, multipliers: ByKey | None = None
    ) -> Cut:
        """The tangent of `sum_k q_k J_k + multipliers · own limits` at `y`, against rivals at `x`.

        `weights` has q. By default it is the exact tail.
        """

        def rule(costs: Costs) -> tuple[Tensor, ...]:
            risk, var, q = costs.exact()
            height = risk
            if weights and costs.key in weights:
                q = weights[costs.key]
                height = tail_mean(costs.values, var[..., None], q)
            return q, risk, var, height, (q * costs.values).abs().sum(-1)

        def charge(limits: Costs) -> tuple[Tensor, ...]:
            assert multipliers is not None
            duals, allowed = (
                multipliers[limits.key][None],
                self.limits.allowed_own.get(limits.key, 0),
            )
            return duals, (duals * (limits.values - allowed)).sum(-1)

        points = y[None], self.rivals_at(x)[None], self.sample
        slope, risk, var, height, size = (part[0] for part in self.engine.gradient(rule, *points))
        if multipliers and self.engine.has_own_limits:
            steeper, higher = self.engine.gradient(charge, *points, limits=True)
            slope, height = slope + steeper[0], height + higher[0]
        return Cut(risk, var, height, slope, size)

    def risks(
        self,
        points: Tensor,
        x: Tensor,
        weights: ByKey | None = None,
        multipliers: ByKey | None = None,
        sample: Sample | None = None,
    ) -> Tensor:
        """`[points, N]`: the heights of `cut`, without their slopes."""
        engine, sample, found = self.engine, sample or self.sample, []

        def risk(costs: Costs) -> Tensor:
            if weights and costs.key in weights:
                q, level = weights[costs.key], costs.values[..., :1]
                return level[..., 0] + torch.linalg.vecdot(costs.values - level, q) / q.sum(-1)
            return costs.exact().risk

        for some in points.split(engine.points_for(sample, PROBING.numbers_a_call)):
            costs = engine.costs(some, self.rivals_at(x).expand_as(some), sample)
            found.append(engine.by_agent([risk(part) for part in costs]))
            if multipliers and engine.has_own_limits:
                limits = self.limits.own(some, x)
                found[-1] += engine.by_agent(
                    [(c.values * multipliers[c.key]).sum(-1) for c in limits]
                )
        return torch.cat(found)

    def level(self, x: Tensor) -> Tensor:
        """`[N]`: the size of the costs at `x`."""
        found = self.engine.costs(x[None], self.rivals_at(x)[None], self.subsample)
        return self.engine.by_agent([costs.values.abs().mean(-1) for costs in found])[0]

    def spread(self, x: Tensor) -> Tensor:
        """`[N]`: the mean absolute deviation of the costs at `x`."""
        found = self.engine.costs(x[None], self.rivals_at(x)[None], self.subsample)
        parts = []
        for costs in found:
            p = 1 / costs.values.shape[-1] if costs.p is None else costs.p.to(x)
            parts.append(((costs.values - (costs.values * p).sum(-1, True)).abs() * p).sum(-1))
        return self.engine.by_agent(parts)[0].nan_to_num(0, 0, 0)

    def at_stake(self, x: Tensor, reach: Tensor) -> Tensor:
        """`[N]`: what each agent's tangent at `x` promises within its domain and `reach`."""
        region, slope = self.region, self.cut(x, x).slope.nan_to_num(0, 0, 0)
        move = region.vertex(slope, x, reach) - x
        move = move * (reach / region.magnitude(move)).nan_to_num(1, 1).clamp(max=1)
        move = region.toward(x, move) - x if region.loose.any() else move
        return region.total(slope * move).abs()

    def require_finite(self, x: Tensor, where: str) -> Tensor:
        """The risks at `x`, or an error that names an agent whose cost or limit is not a number."""
        risks = self.risks(x[None], x)[0]
        limits = self.engine.by_agent([c.values[0].sum(-1) for c in self.limits.own(x[None], x)])
        for what, values in (("cost", risks), ("subject_to", limits)):
            for i in (~values.isfinite()).nonzero()[:1, 0].tolist():
                name = self.engine.layout.names[i]
                raise TorchriskError(f"agent {name!r}: its {what} is NaN or infinite at {where}")
        return risks

    def around(self, x: Tensor, size: Tensor) -> Tensor:
        """`[4, D]`: feasible points half way to `x ± size`, in fixed random directions."""
        shape = (_MOVES // 2, len(x))
        v = torch.randn(shape, generator=generator("around"), dtype=torch.float64).to(x)
        v = self.region.along(v)
        v = size * v / self.region.magnitude(v).clamp_min(self.eps)
        v[1] *= torch.where(self.region.separate, 0.6, 1)  # the two may have drawn one sign
        return (x + self.region.toward(x, torch.cat([v, -v]))) / 2

    def scale(self, x: Tensor, size: Tensor, tilt: Tensor | None = None) -> Tensor:
        """`[N]`: the mean absolute change in an agent's cost when it alone moves `around` x.

        Its rivals stand at those points too: at a mixed equilibrium itself no move matters. What
        it pays at the prices whose gradient is `tilt` counts beside its costs.
        """
        points, parts = self.around(x, size), []
        moved, still = (
            self.engine.costs(own, points.roll(1, 0), self.subsample)
            for own in (points, x.expand_as(points))
        )
        for after, before in zip(moved, still, strict=True):
            change = (after.values - before.values).abs().nan_to_num(0, 0, 0)
            mean = change.mean(-1) if after.p is None else (change * after.p).sum(-1).to(x)
            parts.append(mean.mean(0))
        paid = self.region.total((self.tilt if tilt is None else tilt) * (points - x)).abs().mean(0)
        return self.engine.by_agent(parts) + paid
