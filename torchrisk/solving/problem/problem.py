"""A game on a fixed sample: its true risks, their tangents, and the size of its costs."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.engine import HELD_A_ROW, Costs, Engine, Sample
from torchrisk.errors import TorchriskError
from torchrisk.memory import require
from torchrisk.risk.tail import tail_mean
from torchrisk.solving.problem.limits import Limits
from torchrisk.solving.settings import KKT, PROBING, SCALING, STEP, TERMINATION

_HELD_AN_ENTRY = 100  # numbers, as counted in the chunks of a population

#: Tensors by `Costs.key`.
ByKey = Mapping[int, Tensor]


class Tangent(NamedTuple):
    """A plane below each agent's `sum_k q_k J_k + multipliers · own limits`, if those are convex.

    `weights` has q. Where it has none, q is the exact tail at the point.
    """

    at: Tensor  # [D]
    height: Tensor  # [N], at that point
    slope: Tensor  # [D]
    weights: ByKey
    multipliers: ByKey


class Risks(NamedTuple):
    """`[N]` each."""

    risk: Tensor
    var: Tensor
    #: The mean size of the costs in the tail, or of all if that is more. It sets their rounding.
    size: Tensor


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
        engine.require_probabilities_fit(sample)
        self.subsample = sample.thinned(SCALING.rows)
        self.limits = Limits(engine, sample, rivals, prices)
        self.prices, self.eps = prices, torch.finfo(engine.dtype).eps
        #: Whether the agents are so many that what is rare for one is sure to happen to some.
        self.is_crowd = self.region.count > STEP.few_agents
        #: The KKT error below which rounding begins to show.
        self.accurate_error = self.eps**TERMINATION.accurate_power
        #: `[D]`: what the given prices add to each gradient.
        self.price_gradient = self.limits.price_gradient(prices)
        #: For each `Costs.key`, what evaluates those agents in autograd's graph.
        self.sources = engine.graphers(sample)

    @cached_property
    def domain_rows(self) -> list[list[Linear]]:
        """For each `Costs.key`, the limits of those agents' domains beyond their bounds."""
        return [self.region.sparse_rows(source.about.members) for source in self.sources]

    @property
    def working_set(self) -> int:
        """About the bytes that a step handles: the sample, and 32 arrays over rows or blocks."""
        numbers = sum(len(s.columns) * (s.rows + s.columns.shape[1] ** 2) for s in self.sources)
        return sum(part.xi.nbytes for part in self.sample.parts) + 32 * 8 * numbers

    def require_memory(self) -> None:
        """Raise unless two iterates and the factors fit, which is the least that a solve holds."""
        numbers = 0
        for source in self.sources:
            agents, size = source.columns.shape
            factors = 2 * size**2 if size < KKT.wide else 0
            numbers += agents * (HELD_A_ROW * source.rows + _HELD_AN_ENTRY * size + factors)
        require(
            numbers * self.engine.start.element_size(),
            self.engine.device,
            f"solving for {self.region.count:,} agents",
            "use fewer agents or samples, or learn the game with Streaming",
        )

    def rivals_at(self, x: Tensor) -> Tensor:
        """The rivals' actions when the agents play `x`."""
        return x if self.rivals is None else self.rivals.expand_as(x)

    def risks_at(self, x: Tensor) -> Risks:
        parts = []
        for costs in self.engine.costs(x[None], self.rivals_at(x)[None], self.sample):
            risk, var, q = costs.exact()
            sizes = costs.values.abs().nan_to_num(0, 0, 0)
            parts.append((risk, var, torch.linalg.vecdot(q, sizes).maximum(_mean(sizes, costs.p))))
        return Risks(*(self.engine.by_agent(part)[0] for part in zip(*parts, strict=True)))

    def tangent(
        self,
        y: Tensor,
        x: Tensor,
        weights: ByKey | None = None,
        multipliers: ByKey | None = None,
        sample: Sample | None = None,
    ) -> Tangent:
        """At `y`, against rivals at `x`, with autograd's slopes at any kink."""
        weights, multipliers = weights or {}, multipliers or {}

        def weigh(costs: Costs) -> tuple[Tensor, ...]:
            risk, var, q = costs.exact()
            if costs.key not in weights:
                return q, risk
            return weights[costs.key], tail_mean(costs.values, var[..., None], weights[costs.key])

        def charge(limits: Costs) -> tuple[Tensor, ...]:
            duals, allowed = multipliers[limits.key][None], self.limits.allowed_own[limits.key]
            return duals, (duals * (limits.values - allowed)).sum(-1)

        points = y[None], self.rivals_at(x)[None], sample or self.sample
        slope, height = self.engine.gradient(weigh, *points)
        if multipliers and self.engine.has_own_limits:
            limits_slope, limits_height = self.engine.gradient(charge, *points, limits=True)
            slope, height = slope + limits_slope, height + limits_height
        return Tangent(y, height[0], slope[0], weights, multipliers)

    def gradient(self, x: Tensor, sample: Sample | None = None) -> Tensor:
        """`[D]`: each agent's gradient of its own risk and of what it pays at the given prices."""
        return self.tangent(x, x, sample=sample).slope + self.price_gradient

    def risks(
        self,
        points: Tensor,
        x: Tensor,
        weights: ByKey | None = None,
        multipliers: ByKey | None = None,
        sample: Sample | None = None,
    ) -> Tensor:
        """`[points, N]`: the heights of `tangent`, without their slopes."""
        engine, sample, heights = self.engine, sample or self.sample, []

        def risk(costs: Costs) -> Tensor:
            if weights and costs.key in weights:
                q, level = weights[costs.key], costs.values[..., :1]
                return level[..., 0] + torch.linalg.vecdot(costs.values - level, q) / q.sum(-1)
            return costs.exact().risk

        for some in points.split(engine.points_for(sample, PROBING.numbers_a_call)):
            costs = engine.costs(some, self.rivals_at(x).expand_as(some), sample)
            heights.append(engine.by_agent([risk(part) for part in costs]))
            if multipliers and engine.has_own_limits:
                charges = [
                    (c.values * multipliers[c.key]).sum(-1) for c in self.limits.own(some, x)
                ]
                heights[-1] += engine.by_agent(charges)
        return torch.cat(heights)

    def cost_changes(self, x: Tensor, points: Tensor, rivals: Tensor) -> tuple[Tensor, Tensor]:
        """`[points, N]`: the mean absolute change in an agent's costs when it moves from `x` to
        each point, against each of `rivals`; 0 where that is lost in their rounding, or is not
        finite.

        Also `[N]`: the mean absolute deviation of its costs at `x`.
        """
        own, count = torch.cat([points, x.expand_as(points)]), len(points)
        changes, spreads = [], []
        for costs in self.engine.costs(own, rivals.repeat(2, 1), self.subsample):
            moved, still = costs.values[:count], costs.values[count:]
            change = _mean((moved - still).abs(), costs.p).nan_to_num(0, 0, 0)
            changes.append(change * (change > 8 * self.eps * _mean(still.abs(), costs.p)))
            deviations = still[0] - still[0][:, :1]  # exactly 0 for a sure cost
            spreads.append(_mean((deviations - _mean(deviations, costs.p)[:, None]).abs(), costs.p))
        return self.engine.by_agent(changes), self.engine.by_agent(spreads).nan_to_num(0, 0, 0)

    def require_finite(self, x: Tensor, where: str) -> Tensor:
        """The risks at `x`, or an error that names an agent whose cost or limit is not a number."""
        risks = self.risks(x[None], x)[0]
        limits = self.engine.by_agent([c.values[0].sum(-1) for c in self.limits.own(x[None], x)])
        for what, values in (("cost", risks), ("subject_to", limits)):
            for i in (~values.isfinite()).nonzero()[:1, 0].tolist():
                name = self.engine.layout.name_of(i)
                raise TorchriskError(f"agent {name!r}: its {what} is NaN or infinite at {where}")
        return risks


def _mean(values: Tensor, p: Tensor | None) -> Tensor:
    return values.mean(-1) if p is None else torch.linalg.vecdot(values, p.to(values))


def gentler_side(changes: Tensor) -> Tensor:
    """`[N]`, from the changes under `opposite_moves`: the mean over its pairs of the smaller one.

    So a steep penalty on one side does not count. A change of zero is passed over.
    """
    pairs = changes.unflatten(0, (2, -1))
    return torch.where(pairs > 0, pairs, torch.inf).amin(0).nan_to_num(posinf=0).mean(0)
