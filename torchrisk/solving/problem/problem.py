"""A game on a fixed sample: its true risks, their gradients, and the size of its costs."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import HELD_A_ROW, Costs, Engine, Sample
from torchrisk.errors import TorchriskError
from torchrisk.memory import require
from torchrisk.solving.problem.limits import Limits
from torchrisk.solving.settings import MOST_BY_SCENARIO, PROBING

_HELD_AN_ENTRY = 300  # numbers: the least that a solve was seen to hold for each variable

#: Tensors by `Costs.key`.
ByKey = Mapping[int, Tensor]


class Risks(NamedTuple):
    """`[N]` each."""

    risk: Tensor
    var: Tensor
    #: The mean size of the costs in the tail, or of all if that is more. It sets their rounding.
    size: Tensor


class Problem:
    """With `rivals`, each agent faces those fixed actions, so the answer is a best response.

    With `prices`, the equalities are paid for at those, and need not hold. A `box` has narrower
    bounds than the domains.
    """

    def __init__(
        self,
        engine: Engine,
        sample: Sample,
        rivals: Tensor | None = None,
        prices: Tensor | None = None,
        box: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.engine, self.region, self.sample, self.rivals = engine, engine.region, sample, rivals
        engine.require_probabilities_fit(sample)
        self.subsample = sample.thinned(PROBING.rows)
        self.limits = Limits(engine, sample, rivals, prices)
        self.prices, self.eps = prices, torch.finfo(engine.dtype).eps
        self.box, (low, high) = box or self.region.box, self.region.hull
        #: Bounds that hold throughout the domains, and may be tighter.
        self.hull = low.maximum(self.box[0]), high.minimum(self.box[1])
        #: `[D]`: what the given prices add to each gradient.
        self.price_gradient = self.limits.price_gradient(prices)
        #: For each `Costs.key`, the agents and their risk measures.
        self.cost_groups = engine.about(sample)
        self._latest: tuple[Tensor | None, dict[int, Costs]] = None, {}

    @cached_property
    def reported(self) -> dict[int, None]:
        """Each `Costs.key` whose costs and weights in each row a solution keeps; an ordered set."""
        layout, keys = self.engine.layout, list[int]()
        for about, part in zip(self.cost_groups, self.sample.parts, strict=True):
            members = layout.structures[layout.position_of(about.members[0])].members or 0
            if members * part.xi.shape[2] <= MOST_BY_SCENARIO:
                keys.append(about.key)
        return dict.fromkeys(keys)

    def require_memory(self, in_risks: int = 0) -> None:
        """Raise unless there is memory to read one group, and for so many rows under risks."""
        pairs = zip(self.cost_groups, self.sample.parts, strict=True)
        rows = max(in_risks, *(len(about.members) * part.xi.shape[2] for about, part in pairs))
        numbers = HELD_A_ROW * rows + _HELD_AN_ENTRY * self.region.size
        require(
            numbers * self.engine.start.element_size(),
            self.engine.device,
            f"solving for {self.region.count:,} agents",
            "use fewer agents or samples, or learn the game with Streaming",
        )

    def rivals_at(self, x: Tensor) -> Tensor:
        """The rivals' actions when the agents play `x`."""
        return x if self.rivals is None else self.rivals.expand_as(x)

    def allows(self, points: Tensor, x: Tensor) -> Tensor:
        """`[points, N]`: whether each agent's part of each point is in the `box`, and keeps its
        limits as well as `x` does.
        """
        is_outside = (points < self.box[0]) | (points > self.box[1])
        is_narrowed = (self.box[0] > self.region.box[0]) | (self.box[1] < self.region.box[1])
        is_inside = self.region.total((is_outside & is_narrowed).to(x)) == 0
        return self.limits.allow(points, x) & is_inside

    def costs_at(self, x: Tensor, key: int) -> Costs:
        """Those of one `Costs.key`. They are known already if `risks_at` had the same x last."""
        if x is self._latest[0] and key in self._latest[1]:
            return self._latest[1][key]
        with torch.no_grad():
            return self.engine.costs_of(key, x, self.sample)

    def risks_at(self, x: Tensor) -> Risks:
        parts, self._latest = [], (x, {})
        for costs in self.engine.costs(x[None], self.rivals_at(x)[None], self.sample):
            if self.rivals is None and costs.key in self.reported:
                self._latest[1][costs.key] = costs
            risk, var, q = costs.exact()
            sizes = costs.values.abs().nan_to_num(0, 0, 0)
            parts.append((risk, var, torch.linalg.vecdot(q, sizes).maximum(_mean(sizes, costs.p))))
        return Risks(*(self.engine.by_agent(part)[0] for part in zip(*parts, strict=True)))

    def gradient(
        self, x: Tensor, rivals: Tensor | None = None, sample: Sample | None = None
    ) -> Tensor:
        """`[D]`: each agent's gradient of its own risk and of what it pays at the given prices."""
        points = (
            x[None],
            self.rivals_at(x if rivals is None else rivals)[None],
            sample or self.sample,
        )
        slope = self.engine.gradient(lambda costs: (costs.exact().weights,), *points)[0]
        return slope[0] + self.price_gradient

    def mean_gradient(self, x: Tensor, rivals: Tensor) -> Tensor:
        """The same for the plain mean of its costs over the rows."""
        points = x[None], self.rivals_at(rivals)[None], self.sample
        return self.engine.gradient(lambda costs: (torch.ones_like(costs.values),), *points)[0][0]

    def risks(self, points: Tensor, x: Tensor, sample: Sample | None = None) -> Tensor:
        """`[points, N]`: when each agent alone moves from `x` to its part of each point."""
        engine, sample, risks = self.engine, sample or self.sample, []
        for some in points.split(engine.points_for(sample, PROBING.numbers_a_call)):
            costs = engine.costs(some, self.rivals_at(x).expand_as(some), sample)
            risks.append(engine.by_agent([part.exact().risk for part in costs]))
        return torch.cat(risks)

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
