"""A game on a fixed sample: its exact risks, planes below them, and the scale of its costs."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Costs, Engine, Sample
from torchrisk.errors import TorchriskError
from torchrisk.model.agent import Agent, cost
from torchrisk.model.others import Others
from torchrisk.noise.seeds import generator
from torchrisk.risk.tail import tail_mean
from torchrisk.solving.kinks import Rounding, kink_sizes
from torchrisk.solving.limits import Limits
from torchrisk.solving.settings import PROBING, SCALING

_MOVES = 4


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


def _measure_kinks(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
    with Rounding() as mode:
        cost(agent, x, others, xi)
    return mode.measured(x)


class Problem:
    """With `rivals`, each agent faces those fixed actions, so the answer is a best response."""

    def __init__(self, engine: Engine, sample: Sample, rivals: Tensor | None = None) -> None:
        self.engine, self.region, self.sample, self.rivals = engine, engine.region, sample, rivals
        self.subsample = sample.thinned(SCALING.rows)
        self.limits = Limits(engine, rivals)
        self.eps = torch.finfo(engine.dtype).eps
        self.kinked = any(sizes.numel() for sizes in self.kinks(engine.probes).values())

    def rivals_at(self, x: Tensor) -> Tensor:
        """The rivals' actions when the agents play `x`."""
        return x if self.rivals is None else self.rivals.expand_as(x)

    def moving_rivals(self, x: Tensor) -> Tensor:
        """`rivals_at`, marked for autograd unless they are fixed: their kinks are rounded too."""
        return self.rivals_at(x).detach().requires_grad_(self.rivals is None)

    def kinks(self, points: Tensor) -> dict[int, Tensor]:
        """`[agents, kinks]` by `Costs.key`: how far each kink's argument varies over `points`."""
        inspect = self.engine.inspect
        seen = [inspect(_measure_kinks, x, self.moving_rivals(x), self.subsample) for x in points]
        return {key: kink_sizes([measured[key] for measured in seen]) for key in seen[0]}

    def cut(self, y: Tensor, x: Tensor, weights: Mapping[int, Tensor] | None = None) -> Cut:
        """The tangent of `sum_k q_k J_k` at `y`, against rivals at `x`.

        `weights` has q by `Costs.key`. By default it is the exact tail.
        """

        def rule(costs: Costs) -> tuple[Tensor, ...]:
            risk, var, q = costs.exact()
            height = risk
            if weights and costs.key in weights:
                q = weights[costs.key]
                height = tail_mean(costs.values, var[..., None], q)
            return q, risk, var, height, (q * costs.values).abs().sum(-1)

        found = self.engine.gradient(rule, y[None], self.rivals_at(x)[None], self.sample)
        slope, risk, var, height, size = (part[0] for part in found)
        return Cut(risk, var, height, slope, size)

    def risks(
        self,
        points: Tensor,
        x: Tensor,
        weights: Mapping[int, Tensor] | None = None,
        sample: Sample | None = None,
    ) -> Tensor:
        """`[points, N]`: the risks against rivals at `x`, or the costs' sums under `weights`."""
        engine, sample, found = self.engine, sample or self.sample, []

        def risk(costs: Costs) -> Tensor:
            if weights and costs.key in weights:
                q, level = weights[costs.key], costs.values[..., :1]
                return level[..., 0] + torch.linalg.vecdot(costs.values - level, q) / q.sum(-1)
            return costs.exact().risk

        for some in points.split(engine.points_for(sample, 16 * PROBING.numbers_a_call)):
            costs = engine.costs(some, self.rivals_at(x).expand_as(some), sample)
            found.append(engine.by_agent([risk(part) for part in costs]))
        return torch.cat(found)

    def require_finite(self, x: Tensor, where: str) -> Cut:
        """The exact cut at `x`, or an error that names an agent whose cost is not a number."""
        cut = self.cut(x, x)
        for i in (~cut.risk.isfinite()).nonzero()[:1, 0].tolist():
            name = self.engine.layout.names[i]
            raise TorchriskError(f"agent {name!r}: its cost is NaN or infinite at {where}")
        return cut

    def around(self, x: Tensor, size: Tensor) -> Tensor:
        """`[4, D]`: feasible points half way to `x ± size`, in fixed random directions."""
        shape = (_MOVES // 2, len(x))
        v = torch.randn(shape, generator=generator("around"), dtype=torch.float64).to(x)
        v = self.region.along(v)
        v = size * v / self.region.magnitude(v).clamp_min(self.eps)
        v[1] *= torch.where(self.region.separate, 0.6, 1)  # the two may have drawn one sign
        return (x + self.region.project(x + torch.cat([v, -v]))) / 2

    def scale(self, x: Tensor, size: Tensor) -> Tensor:
        """`[N]`: the mean absolute change in an agent's cost when it alone moves `around` x.

        Its rivals stand at those points too: at a mixed equilibrium itself no move matters.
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
        return self.engine.by_agent(parts)
