"""The game's equilibrium conditions with every kink rounded, and their Jacobian.

The unknowns are the actions and then the multipliers, `v = (x, prices)`. The field is
`(grad_i risk_i + prices · grad_i g, -g)`. `tau` is the width of the rounding, relative to the
size of whatever is rounded.
"""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Costs, jacobian_rows, pull_back
from torchrisk.model.agent import Agent, cost
from torchrisk.model.others import Others
from torchrisk.risk.soft_tail import SoftTail, soft_tail
from torchrisk.solving.kinks import Rounding, sizes_of
from torchrisk.solving.problem import Problem
from torchrisk.solving.settings import NEWTON, SMOOTHING


class Field(NamedTuple):
    value: Tensor  # [D + L]
    tails: dict[int, SoftTail]  # by `Costs.key`; users' own measures have none


def _rounded_cost(agent: Agent, x: Tensor, others: Others, xi: Tensor, *widths: Tensor) -> Tensor:
    with Rounding(*widths) if widths else nullcontext():
        return cost(agent, x, others, xi)


def _positive(values: Tensor) -> Tensor:
    """Zeros replaced by the others' typical value."""
    found = values[values > 0]
    return torch.where(values > 0, values, found.median() if len(found) else 1)


class Smoothed:
    """The conditions in units taken around `x`, where an entry of size `unit` counts as 1."""

    def __init__(self, problem: Problem, x: Tensor, unit: Tensor, inner_kinks: bool) -> None:
        self.problem, limits = problem, problem.limits
        points = problem.around(x, unit)
        self._scale = _positive(problem.scale(x, unit))
        self._kinks = problem.kinks(points) if inner_kinks and problem.kinked else {}
        self._limit_kinks = sizes_of(limits.values, points) if limits.kinked else x[:0]
        self._measure_kinks: dict[tuple[int, int], Tensor] = {}
        values = torch.stack([limits.values(point).detach() for point in (x, *points)])
        #: The size of each constraint.
        self.constraint_unit = _positive((values[1:] - values[0]).abs().nan_to_num(0, 0, 0).mean(0))
        typical = self._scale.median().expand(limits.count)
        #: The unit of each unknown, and that of its entry of the field.
        self.unit = torch.cat([unit, typical / self.constraint_unit])
        self.field_unit = torch.cat([self._scale[problem.region.owner], typical]) / self.unit
        #: The most samples of an agent that enter a Jacobian.
        self.rows = max(NEWTON.rows, NEWTON.rows_an_entry * max(problem.engine.layout.sizes))

    def _widths(self, tau: float) -> dict[int, Tensor]:
        return {key: tau * sizes for key, sizes in self._kinks.items() if sizes.numel()}

    def _custom_risk(self, costs: Costs, tau: float) -> Tensor:
        """The sum of these agents' risks, through the users' own measures."""
        total = costs.values.new_zeros(())
        for a, measure in enumerate(costs.measures.risks):
            given, key = costs.measures.given(a, costs.p), (costs.key, a)
            if key not in self._measure_kinks:
                function = lambda row, m=measure, p=given: m(row.clone(), *p)  # noqa: E731
                self._measure_kinks[key] = sizes_of(function, costs.values[:, a])
            with Rounding(tau * self._measure_kinks[key]):
                total = total + measure(costs.values[0, a].clone(), *given).sum()
        return total

    def _lagrangian(self, v: Tensor, tau: float) -> tuple[Tensor, Tensor]:
        v, size = v.detach().requires_grad_(), self.problem.region.size
        return v, v[size:] @ self.problem.limits.values(v[:size], tau * self._limit_kinks)

    @torch.enable_grad()
    def field(self, v: Tensor, tau: float) -> Field:
        problem, size, tails = self.problem, self.problem.region.size, {}

        def weigh(costs: Costs) -> tuple[Tensor]:
            values, measures = costs.values, costs.measures
            if measures.custom:
                risk = self._custom_risk(costs._replace(values=values.requires_grad_()), tau)
                return (pull_back(risk, v.new_ones(()), values),)
            width = SMOOTHING.tail_width * tau * self._scale[costs.agents, None]
            tails[costs.key] = soft_tail(values, measures.alpha, measures.share, costs.p, width)
            return (tails[costs.key].weights,)

        x, widths = v[None, :size], self._widths(tau)
        joint = problem.moving_rivals(x)
        value = problem.engine.gradient(weigh, x, joint, problem.sample, _rounded_cost, widths)[0][
            0
        ]
        if self.problem.limits.count:
            leaf, charge = self._lagrangian(v, tau)
            (slope,) = torch.autograd.grad(charge, leaf)
            value = torch.cat([value + slope[:size], -slope[size:]])
        return Field(value, tails)

    @torch.enable_grad()
    def jacobian(self, v: Tensor, tau: float, field: Field) -> Tensor:
        """`[D + L, D + L]`, on a subsample that keeps the rows near each VaR."""
        problem, size = self.problem, self.problem.region.size
        tails, rows = dict(field.tails), {}
        for key, tail in field.tails.items():
            if tail.weights.shape[-1] > 2 * self.rows:
                chosen, tails[key] = tail.subset(self.rows)
                rows[key] = chosen[0]

        def risk(costs: Costs) -> Tensor:
            if costs.key not in tails:
                return self._custom_risk(costs, tau)
            tail, values = tails[costs.key], costs.values
            return ((tail.weights + tail.moved(values)) / 2 * (values - values.detach())).sum()

        x, sample, matrix = v[:size], problem.sample.take(rows), v.new_zeros(len(v), len(v))
        matrix[:size, :size] = problem.engine.jacobian(
            risk, x, problem.moving_rivals(x), sample, _rounded_cost, self._widths(tau)
        )
        if self.problem.limits.count:
            leaf, charge = self._lagrangian(v, tau)
            (slope,) = torch.autograd.grad(charge, leaf, create_graph=True)
            (second,) = jacobian_rows(slope, [leaf], torch.eye(len(v)).to(v), len(v))
            second[size:] *= -1
            matrix += second
        return matrix

    def sample_more(self) -> bool:
        """Put more samples into each Jacobian, if any are left out."""
        if self.problem.sample.rows <= 2 * self.rows:
            return False
        self.rows *= NEWTON.more_rows
        return True
