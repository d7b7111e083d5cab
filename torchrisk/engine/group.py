"""Agents that share one call of their cost."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.engine.constants import LARGE, Constants
from torchrisk.engine.limits import OwnLimits
from torchrisk.engine.mapping import faithfully, mapped
from torchrisk.engine.standin import Retry, Split, StandIn
from torchrisk.errors import about
from torchrisk.model.agent import Agent, Method, has_limits
from torchrisk.model.others import Others, Profile
from torchrisk.noise.scenarios import Rows
from torchrisk.risk.stacked import Measures
from torchrisk.tensors import as_index


class Group:
    """Agents of one class, action shape and kind of noise. Unless `mapped`, calls are looped."""

    def __init__(
        self,
        layout: Layout,
        members: Sequence[int],
        agents: Sequence[Agent],
        like: Tensor,
        *,
        mapped: bool,
        cast: bool,
        noisy: bool,
    ) -> None:
        self.layout, self.members, self.agents, self.mapped = layout, members, agents, mapped
        self.noisy = noisy  # if not, its one sample is a zero that means nothing
        self.cast = cast  # whether the agents' tensors could be cast to the working dtype
        self.settled = False  # while it is not, a mapped call's failure goes to whoever is grouping
        self.in_place = True  # whether the cost may write to its arguments, and so needs copies
        self.constants: Constants | None = None  # for a sample that stays the same
        self._each: dict[int, StandIn] = {}
        self._attached = False
        self.names = [layout.names[i] for i in members]
        self.shape, self.size = layout.shapes[members[0]], layout.sizes[members[0]]
        self.index = as_index(members, like.device)
        self.columns = layout.columns(members, like.device)
        self.measures = Measures([agent.risk for agent in agents])
        self.stand_in = StandIn(agents, like, like.dtype if cast else None)
        first = agents[0].noise
        self.shares_noise = all(agent.noise is first for agent in agents)
        self.shares_a_table = self.shares_noise and isinstance(first, Rows)
        #: How its costs and limits were seen to read the rivals; see `Profile`.
        self.reads: set[str] = set()
        weighted = getattr(first, "probabilities", None) is not None
        self.limits = OwnLimits(weighted) if has_limits(agents[0]) else None
        self._slots = torch.tensor([layout.slot[i] for i in members], device=like.device)

    def attach(self, attached: bool, like: Tensor) -> None:
        """Whether calls from now on keep the agents' tensors in autograd's graph."""
        self._attached, self._each = attached, {}
        self.stand_in = StandIn(self.agents, like, like.dtype if self.cast else None, attached)

    def __len__(self) -> int:
        return len(self.members)

    def own(self, x: Tensor) -> Tensor:
        """The members' part of the joint actions: `[trials, D]` to `[trials, agents, d]`."""
        mine = x if len(self) == len(self.layout.names) else x[:, self.columns]
        return mine.reshape(-1, len(self), self.size)

    def _notice(self, name: str | None) -> None:
        if len(self) > 1 and name is None:
            raise Split(self.members)
        if len(self) > 1 and name in self.names:
            raise Split([member == name for member in self.names])

    def call(
        self,
        method: Method,
        own: Tensor,
        joint: Tensor,
        xi: Tensor,
        *extras: Tensor,
        by_trial: bool = False,
    ) -> Any:
        """`method` for each trial and member, as `[trials, agents, ...]`.

        `own` is `[trials, agents, d]`. `joint` holds the rivals' actions: `[trials, D]`, or
        `[trials, agents, D]` for a derivative of each member's own. `xi` is `[trials, agents, n,
        *event]`, where a length of 1 is shared. Each of `extras` is `[agents, ...]`, or if
        `by_trial`, `[trials, agents, ...]`.
        """

        def member(x: Tensor, flat: Tensor, xi: Tensor, slot: Tensor, *rest: Tensor) -> Any:
            x = x.reshape(self.shape)
            others = Others(
                Profile(self.layout, flat, self.reads), self.members[0], slot, self._notice
            )
            agent = self.stand_in.bind(partial(others._own.bind, x), rest[len(extras) :])
            if self.in_place:
                x, xi = x.clone(), xi.clone()
            with self.constants if self.constants and xi.numel() >= LARGE else nullcontext():
                return faithfully(method, agent, x, others, xi, *rest[: len(extras)])

        def trial(x: Tensor, flat: Tensor, xi: Tensor, *mine: Tensor) -> Any:
            flat = flat[None] if flat.ndim == 1 else flat
            stacked = self.stand_in.stacked
            return mapped(member, len(self), x, flat, xi, self._slots, *(mine or extras), *stacked)

        while self.mapped:
            try:
                return mapped(trial, len(own), own, joint, xi, *extras * by_trial)
            except Retry:
                continue
            except (Split, Exception):
                if not self.settled:
                    raise
                self.mapped = False  # the loop raises it again if mapping was not the cause
        joint = joint[:, None] if joint.ndim == 2 else joint
        inputs = [v.expand(*own.shape[:2], *v.shape[2:]) for v in (own, joint, xi)]
        inputs += extras if by_trial else [v.expand(len(own), *v.shape) for v in extras]
        return _stacked(
            [
                _stacked(
                    [
                        self.alone(method, a, *given)
                        for a, given in enumerate(zip(*row, strict=True))
                    ]
                )
                for row in zip(*inputs, strict=True)
            ]
        )

    def alone(
        self,
        method: Callable[..., Any],
        a: int,
        x: Tensor,
        flat: Tensor,
        xi: Tensor,
        *extras: Tensor,
    ) -> Any:
        """`method` for one member in one trial, with no mapping. It is given copies."""
        if a not in self._each:
            self._each[a] = StandIn(
                [self.agents[a]], x, x.dtype if self.cast else None, self._attached
            )
        x, others = (
            x.reshape(self.shape),
            Others(Profile(self.layout, flat, self.reads), self.members[a]),
        )
        with about(self.names[a]):
            agent = self._each[a].bind(partial(others._own.bind, x), ())
            return method(agent, x.clone(), others, xi.clone(), *extras)


def _stacked(results: Sequence[Any]) -> Any:
    if isinstance(results[0], Tensor):
        return torch.stack(list(results))
    return tuple(torch.stack(column) for column in zip(*results, strict=True))
