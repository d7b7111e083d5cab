"""Agents that share one call of their cost."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.engine.standin import Retry, Split, StandIn
from torchrisk.errors import TorchriskError, about
from torchrisk.model.agent import Agent, Method, cost
from torchrisk.model.others import Others, Profile
from torchrisk.noise.scenarios import Rows
from torchrisk.risk.stacked import Measures
from torchrisk.tensors import as_index


def _map(function: Callable[..., Tensor], size: int, *inputs: Tensor) -> Tensor:
    """`function` over the first dimension. An input of length 1 is shared, and not copied."""
    if size == 1:
        return function(*(x[0] for x in inputs))[None]
    dims = tuple(0 if len(x) == size else None for x in inputs)
    shared = (x if len(x) == size else x[0] for x in inputs)
    return torch.func.vmap(function, dims)(*shared)


class Group:
    """Agents of one class, action shape and kind of noise. Unless `mapped`, it is one agent."""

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
        self.settled = False  # while it is not, `Split` goes to whoever is grouping
        self.names = [layout.names[i] for i in members]
        self.shape, self.size = layout.shapes[members[0]], layout.sizes[members[0]]
        self.index = as_index(members, like.device)
        self.columns = layout.columns(members, like.device)
        self.measures = Measures([agent.risk for agent in agents])
        self.stand_in = StandIn(agents, like, like.dtype if cast else None)
        first = agents[0].noise
        self.shares_a_table = isinstance(first, Rows) and all(a.noise is first for a in agents)
        self._slots = torch.tensor([layout.slot[i] for i in members], device=like.device)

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
        self, method: Method, own: Tensor, joint: Tensor, xi: Tensor, *extras: Tensor
    ) -> Tensor:
        """`method` for each trial and member, as `[trials, agents, ...]`.

        `own` is `[trials, agents, d]`. `joint` holds the rivals' actions: `[trials, D]`, or
        `[trials, agents, D]` for a derivative of each member's own. `xi` is `[trials, agents, n,
        *event]`, where a length of 1 is shared. Each of `extras` is `[agents, ...]`.
        """

        def member(x: Tensor, flat: Tensor, xi: Tensor, slot: Tensor, *rest: Tensor) -> Tensor:
            x = x.reshape(self.shape)
            others = Others(Profile(self.layout, flat), self.members[0], slot, self._notice)
            agent = self.stand_in.bind(x, rest[len(extras) :])
            return method(agent, x, others, xi, *rest[: len(extras)])

        def trial(x: Tensor, flat: Tensor, xi: Tensor) -> Tensor:
            flat = flat[None] if flat.ndim == 1 else flat
            stacked = self.stand_in.stacked
            return _map(member, len(self), x, flat, xi, self._slots, *extras, *stacked)

        with about(self.names[0]):
            if not self.mapped:
                inputs: Any = [x.expand(len(own), *x.shape[1:]) for x in (own, joint, xi)]
                return torch.stack([trial(*row) for row in zip(*inputs, strict=True)])
            while True:
                try:
                    return _map(trial, len(own), own, joint, xi)
                except Retry:
                    continue
                except Split:
                    if not self.settled:
                        raise
                    raise TorchriskError(
                        "its cost now reads an attribute that it did not read when the agents "
                        "were grouped; pass batched=False"
                    ) from None

    def costs(self, own: Tensor, joint: Tensor, xi: Tensor) -> Tensor:
        """`[trials, agents, n]`; see `call`."""
        return self.call(cost, own, joint, xi)
