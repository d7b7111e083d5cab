"""The game's equilibrium conditions with every kink rounded, and their Jacobian.

The unknowns are the actions and then the multipliers, `v = (x, prices)`. The field is
`(grad_i risk_i + prices · grad_i g, -g)`. `tau` is the width of the rounding, relative to the
size of whatever is rounded.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.derivatives import pull_backs
from torchrisk.engine.group import cost
from torchrisk.engine.program import pull_back
from torchrisk.model.agent import Agent
from torchrisk.model.others import Others
from torchrisk.solving.kinks import Rounding, sizes_of
from torchrisk.solving.problem import Problem
from torchrisk.solving.soft_tail import SoftTail, soft_tail

# A softplus turns more sharply than the barrier does; this gives the two about the same reach.
_TAIL_WIDTH = 4.0


class Field(NamedTuple):
    value: Tensor  # [D + L]
    tails: list[SoftTail | None]  # for each group; None for users' own measures


def _rounded_cost(agent: Agent, x: Tensor, others: Others, xi: Tensor, widths: Tensor) -> Tensor:
    with Rounding(widths):
        return cost(agent, x, others, xi)


def _positive(values: Tensor) -> Tensor:
    """Zeros replaced by the others' typical value."""
    found = values[values > 0]
    return torch.where(values > 0, values, found.median() if len(found) else 1)


class Smoothed:
    """The conditions in units taken around `x`, where an entry of size `unit` counts as 1."""

    def __init__(self, problem: Problem, x: Tensor, unit: Tensor, inner_kinks: bool) -> None:
        self.problem, self.groups, limits = problem, problem.batch.groups, problem.limits
        points = problem.around(x, unit)
        self._scale = _positive(problem.scale(x, unit))
        self._kinks = problem.kinks(points) if inner_kinks and problem.kinked else None
        self._limit_kinks = sizes_of(limits.values, points) if limits.kinked else x[:0]
        self._measure_kinks: dict[tuple[int, int], Tensor] = {}
        values = torch.stack([limits.values(point).detach() for point in (x, *points)])
        #: The size of each constraint.
        self.extent = _positive((values[1:] - values[0]).abs().nan_to_num(0, 0, 0).mean(0))
        typical = self._scale.median().expand(limits.count)
        #: The unit of each unknown, and that of its entry of the field.
        self.unit = torch.cat([unit, typical / self.extent])
        self.force = torch.cat([self._scale[problem.region.owner], typical]) / self.unit
        #: The most samples of an agent that enter a Jacobian.
        self.rows = max(1024, 32 * max(group.size for group in self.groups))

    def _costs(self, g: int, own: Tensor, joint: Tensor, xi: Tensor, tau: float) -> Tensor:
        if self._kinks is None or not self._kinks[g].numel():
            return self.groups[g].costs(own, joint, xi)
        return self.groups[g].call(_rounded_cost, own, joint, xi, tau * self._kinks[g])

    def _custom_risk(self, g: int, costs: Tensor, tau: float) -> Tensor:
        """The sum of the group's risks, through the users' own measures."""
        measures, total = self.groups[g].measures, costs.new_zeros(())
        for a, measure in enumerate(measures.risks):
            given = measures.given(a, self.problem.samples[g].p)
            if (g, a) not in self._measure_kinks:
                sizes = sizes_of(lambda row, m=measure, p=given: m(row, *p), costs[:, a])  # type: ignore[misc]
                self._measure_kinks[g, a] = sizes
            with Rounding(tau * self._measure_kinks[g, a]):
                total = total + measure(costs[0, a], *given).sum()
        return total

    def _lagrangian(self, v: Tensor, tau: float) -> tuple[Tensor, Tensor]:
        v, size = v.detach().requires_grad_(), self.problem.region.size
        return v, v[size:] @ self.problem.limits.values(v[:size], tau * self._limit_kinks)

    @torch.enable_grad()
    def field(self, v: Tensor, tau: float) -> Field:
        size, parts = self.problem.region.size, []
        tails: list[SoftTail | None] = []
        for g, (group, sample) in enumerate(zip(self.groups, self.problem.samples, strict=True)):
            own, joint = self.problem.leaves(group, v[:size])
            costs, measures = self._costs(g, own, joint, sample.xi, tau), group.measures
            if measures.custom:
                tails.append(None)
                parts.append(pull_back(self._custom_risk(g, costs, tau), v.new_ones(()), own))
                continue
            width = _TAIL_WIDTH * tau * self._scale[group.index, None]
            tail = soft_tail(costs.detach(), measures.alpha, measures.share, sample.p, width)
            tails.append(tail)
            parts.append(pull_back(costs, tail.weights, own))
        value = self.problem.batch.by_entry(parts)[0]
        if self.problem.limits.count:
            leaf, charge = self._lagrangian(v, tau)
            (slope,) = torch.autograd.grad(charge, leaf)
            value = torch.cat([value + slope[:size], -slope[size:]])
        return Field(value, tails)

    @torch.enable_grad()
    def jacobian(self, v: Tensor, tau: float, field: Field) -> Tensor:
        """`[D + L, D + L]`. Each agent has its own copy of its rivals' actions, so one backward
        pass gives a row for every agent of a group."""
        size, entries = self.problem.region.size, torch.arange(len(v), device=v.device)
        matrix = v.new_zeros(len(v), len(v))
        for g, (group, tail) in enumerate(zip(self.groups, field.tails, strict=True)):
            sample = self.problem.samples[g]
            if tail is not None and sample.xi.shape[2] > 2 * self.rows:
                rows, tail = tail.subset(self.rows)
                sample = sample.take(rows[0])
            own, joint = self.problem.leaves(group, v[:size], copies=True)
            costs = self._costs(g, own, joint, sample.xi, tau)
            if tail is None:
                total = self._custom_risk(g, costs, tau)
            else:
                total = ((tail.weights + tail.moved(costs)) / 2 * (costs - costs.detach())).sum()
            (gradient,) = torch.autograd.grad(total, own, create_graph=True)
            seeds = torch.eye(group.size).to(v)[:, None, None].expand(-1, *own.shape)
            inputs = [own, joint] if joint.requires_grad else [own]
            work = len(group) * sample.xi[0, 0].numel() + joint.numel()
            found = [d[:, 0].transpose(0, 1) for d in pull_backs(gradient, inputs, seeds, work)]
            mine = entries[:size][group.columns].reshape(len(group), group.size)
            if joint.requires_grad:
                matrix[mine.flatten(), :size] = found[1].flatten(0, 1)
            matrix[mine[:, :, None], mine[:, None, :]] = found[0]
        if self.problem.limits.count:
            leaf, charge = self._lagrangian(v, tau)
            (slope,) = torch.autograd.grad(charge, leaf, create_graph=True)
            (second,) = pull_backs(slope, [leaf], torch.eye(len(v)).to(v), len(v))
            second[size:] *= -1
            matrix += second
        return matrix

    def sample_more(self) -> bool:
        """Put more samples into each Jacobian, if any are left out."""
        if all(sample.xi.shape[2] <= 2 * self.rows for sample in self.problem.samples):
            return False
        self.rows *= 4
        return True
