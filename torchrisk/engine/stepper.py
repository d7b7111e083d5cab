"""A group's costs and gradient for a learner, on the fastest path that stays right."""

import itertools
from collections.abc import Callable, Generator
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.group import Group
from torchrisk.engine.program import JointProgram, at_joint, eager, own_and_joint, values_only
from torchrisk.model.agent import cost

try:
    from torchrisk.engine.tracing import traced
except (ImportError, AttributeError):  # this PyTorch lacks a private interface that tracing uses
    traced = None  # type: ignore[assignment]

_ROUNDING = 1e4  # rounding units by which two orders of the same arithmetic may differ


class Stepper:
    """There are three paths: a replayed trace, a mapped call, and the agents' own calls."""

    def __init__(self, group: Group, gradients: bool, probes: Tensor) -> None:
        self._group, self._gradients, self._size = group, gradients, float(probes.abs().max())
        self._programs: dict[tuple, JointProgram] = {}
        self._tracing, self._turns = traced is not None, itertools.count()
        self._latest: tuple[Tensor, ...] = ()
        self._replays = False  # a trace goes on after another call has ended the group's mapping

    def __call__(
        self, own: Tensor | None, joint: Tensor, xi: Tensor, weigh: Callable[[Tensor], Any]
    ) -> tuple[Tensor, Any]:
        """The gradient `[trials, agents, d]`, and what `weigh` made of the costs.

        That is a tuple which ends with their weights. The agents play `own`, or else their part of
        `joint`.
        """
        x, run = self._begin(own, joint, xi)
        costs = next(run)
        weighed = weigh(costs)
        gradient = run.send(weighed[-1])
        self._latest = x, xi, costs, weighed[-1], gradient
        return gradient, weighed

    def costs(self, own: Tensor, joint: Tensor, xi: Tensor) -> Tensor:
        """`[trials, agents, n]`, with no backward pass."""
        x, run = self._begin(own, joint, xi)
        costs = next(run)
        if len(self._latest) <= 3:  # the audit of a gradient covers the costs too
            self._latest = x, xi, costs
        return costs

    def _begin(
        self, own: Tensor | None, x: Tensor, xi: Tensor
    ) -> tuple[Tensor, Generator[Tensor, Tensor, None]]:
        group = self._group
        if own is not None or group.seen is not None:
            own = group.own(x) if own is None else own
            x = torch.cat([own.flatten(1), group.rivals(x)], 1)
        key = x.shape, xi.shape[:2]
        if key not in self._programs:
            kind = eager if self._gradients else values_only
            found = traced(kind, group, x, xi) if self._tracing and group.mapped else None
            self._replays |= found is not None
            self._programs[key] = found or at_joint(kind(group), group)
        return x, self._programs[key](x, xi)

    def slow_down(self) -> bool:
        """Take the next slower path from now on, if there is one."""
        if not self._group.mapped and not self._tracing:
            return False
        self._group.mapped &= self._tracing
        self._tracing, self._replays, self._programs, self._latest = False, False, {}, ()
        return True

    def agrees(self, pairs: int) -> bool:
        """Whether the latest call gave what the agents' own code gives, for so many of its
        pairs of a trial and an agent.
        """
        if not self._latest or not (self._group.mapped or self._replays):
            return True
        trials, agents = self._latest[2].shape[:2]
        turns = itertools.islice(self._turns, min(pairs, trials * agents))
        # A large prime visits every pair in turn, and spreads each audit over the trials.
        return all(self._agrees(*divmod(k * 7919 % (trials * agents), agents)) for k in turns)

    def _agrees(self, trial: int, a: int) -> bool:
        actions, xi, costs, *backward = self._latest
        own, x = own_and_joint(self._group, actions)
        own = own[trial, a].clone().requires_grad_(self._gradients)
        with torch.set_grad_enabled(self._gradients):
            true = self._group.alone(cost, a, own, x[trial], xi[trial % len(xi), a % xi.shape[1]])
        size = true.detach().abs().max()
        compared = [(costs[trial, a], true, size)]
        if backward:
            weights, gradient = backward
            slope = pull_back(true, weights[trial, a], own)
            steepness = slope.abs().max() + size / max(self._size, float(x.abs().max()), 1e-30)
            compared.append((gradient[trial, a], slope, steepness))
        rounding = _ROUNDING * torch.finfo(x.dtype).eps
        return all(
            torch.allclose(a, b, 0, float((rounding * unit).nan_to_num()), equal_nan=True)
            for a, b, unit in compared
        )
