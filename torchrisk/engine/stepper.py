"""A group's costs and gradient for a learner, on the fastest path that stays right."""

import itertools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.group import Group
from torchrisk.engine.program import JointProgram, at_joint, eager, values_only
from torchrisk.model.agent import cost

try:
    from torchrisk.engine.tracing import traced
except (ImportError, AttributeError):  # this PyTorch lacks a private interface that tracing uses
    traced = None  # type: ignore[assignment]

_ROUNDING = 1e4  # rounding units by which two orders of the same arithmetic may differ
_KEPT_WHOLE = 1 << 12  # costs of one call, up to which the audit may choose its pairs later


class _Pair(NamedTuple):
    """One agent in one trial of a call."""

    trial: int
    agent: int
    #: Its samples and costs; and after a backward pass, their weights and its gradient.
    values: list[Tensor]


class Stepper:
    """There are three paths: a replayed trace, a mapped call, and the agents' own calls."""

    def __init__(self, group: Group, gradients: bool, probes: Tensor) -> None:
        self._group, self._gradients, self._size = group, gradients, float(probes.abs().max())
        self._programs: dict[tuple, JointProgram] = {}
        self._tracing, self._turns = traced is not None, itertools.count()
        #: Of the latest call: the own, the joint and the seen actions; and then `_Pair.values`.
        self._latest: tuple[Any, ...] = ()
        self._pairs: list[_Pair] | None = None
        self._has_gradient = False
        self._replays = False  # a trace goes on after another call has ended the group's mapping

    def __call__(
        self, own: Tensor | None, joint: Tensor, xi: Tensor, weigh: Callable[[Tensor], Any]
    ) -> tuple[Tensor, Any]:
        """The gradient `[trials, agents, d]`, and what `weigh` made of the costs.

        That is a tuple which ends with their weights. The agents play `own`, or else their part of
        `joint`.
        """
        run = self._begin(own, joint, xi)
        costs = next(run)
        weighed = weigh(costs)
        gradient = run.send(weighed[-1])
        self._has_gradient = True
        self._keep((own, joint, self._group.rivals(joint)), xi, costs, weighed[-1], gradient)
        return gradient, weighed

    def costs(self, own: Tensor, joint: Tensor, xi: Tensor) -> Tensor:
        """`[trials, agents, n]`, with no backward pass."""
        costs = next(self._begin(own, joint, xi))
        if not self._has_gradient:  # the audit of a gradient covers the costs too
            self._keep((own, joint, self._group.rivals(joint)), xi, costs)
        return costs

    def _begin(self, own: Tensor | None, x: Tensor, xi: Tensor) -> Generator[Tensor, Tensor, None]:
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
        return self._programs[key](x, xi)

    def slow_down(self) -> bool:
        """Take the next slower path from now on, if there is one."""
        if not self._group.mapped and not self._tracing:
            return False
        self._group.mapped &= self._tracing
        self._tracing, self._replays, self._programs, self._latest = False, False, {}, ()
        return True

    def _keep(self, *call: Any) -> None:
        """For the audit. Of a population's chunk only the next pair is kept, or all chunks' arrays
        would stay in memory.
        """
        self._latest, self._pairs = call, None
        if call[2].numel() > _KEPT_WHOLE and self._group.population is not None:
            self._pairs = self._next_pairs(1)
            self._latest = call[:1]

    def _next_pairs(self, count: int) -> list[_Pair]:
        by_pair = self._latest[1:]
        trials, agents = by_pair[1].shape[:2]
        turns = itertools.islice(self._turns, min(count, trials * agents))
        # A large prime visits every pair in turn, and spreads each audit over the trials.
        places = (divmod(k * 7919 % (trials * agents), agents) for k in turns)
        return [
            _Pair(trial, a, [v[trial % len(v), a % v.shape[1]].clone() for v in by_pair])
            for trial, a in places
        ]

    def agrees(self, pairs: int) -> bool:
        """Whether the latest call gave what the agents' own code gives, for so many of its
        pairs of a trial and an agent.
        """
        if not self._latest or not (self._group.mapped or self._replays):
            return True
        return all(map(self._agrees, self._pairs or self._next_pairs(pairs)))

    def _agrees(self, pair: _Pair) -> bool:
        trial, a, (xi, costs, *backward) = pair
        own, joint, x = self._latest[0]
        own = self._group.own(joint) if own is None else own
        own = own[trial, a].clone().requires_grad_(self._gradients)
        with torch.set_grad_enabled(self._gradients):
            true = self._group.alone(cost, a, own, x[trial], xi)
        size = true.detach().abs().max()
        compared = [(costs, true, size)]
        if backward:
            weights, gradient = backward
            slope = pull_back(true, weights, own)
            steepness = slope.abs().max() + size / max(self._size, float(x.abs().max()), 1e-30)
            compared.append((gradient, slope, steepness))
        rounding = _ROUNDING * torch.finfo(x.dtype).eps
        return all(
            torch.allclose(a, b, 0, float((rounding * unit).nan_to_num()), equal_nan=True)
            for a, b, unit in compared
        )
