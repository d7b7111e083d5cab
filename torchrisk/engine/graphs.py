"""Costs and limits in autograd's graph, for the solver's second derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.costs import Costs
from torchrisk.engine.coupling import Coupling
from torchrisk.engine.group import Group
from torchrisk.engine.sample import Fixed
from torchrisk.model.agent import Agent, cost
from torchrisk.model.others import Others
from torchrisk.model.reads import Shifts

#: Is given a function that returns one agent's costs and limits, and that agent's extra tensors.
#: It returns those two, and whatever else it saw.
Around = Callable[..., tuple[Tensor, ...]]


class Graph(NamedTuple):
    """The leaves are `[agents, ...]`, so one backward pass gives a row for every agent."""

    own: Tensor
    #: Zeros that move the agent's own action inside `others.sum()`; None if none is read.
    mirror: Tensor | None
    #: What it reads of its rivals, such as their sum; None if they are fixed.
    read: Tensor | None
    outputs: Sequence[Tensor]
    #: From a change of all actions, `[D]`, to that of `read`.
    read_change: Any = None


class Grapher:
    """Evaluates the agents of one `Costs.key` at one point. A user's own measure is applied."""

    def __init__(self, group: Group, sample: Fixed, about: Costs, coupling: Coupling) -> None:
        self._group, self._sample, self.about, self._coupling = group, sample, about, coupling
        #: `places` are those in the coupling of what the agents read.
        self._sizes, self.places = coupling.reading(group)
        entries = coupling.entries
        #: `[agents, d]`, their entries among all.
        self.columns = entries[group.columns].reshape(len(group), group.size)
        self.rows = sample.xi.shape[2]
        #: About how many numbers a backward pass holds.
        self.work = len(group) * (self.rows * 2 + group.size)

    def _read_change(self, dx: Tensor) -> Tensor:
        ds = self._coupling.of_step(dx)
        return (ds if self.places is None else ds[self.places]).expand(len(self._group), -1)

    def __call__(
        self, around: Around, x: Tensor, rivals: Tensor, moving: bool, extras: Sequence[Tensor] = ()
    ) -> Graph:
        group, (xi, p) = self._group, self._sample
        own = x[self.columns].requires_grad_()
        joint, mirror, read = rivals[None], None, None
        if moving and self._sizes is None:
            read = rivals.repeat(len(group), 1).requires_grad_()
        elif moving and self._sizes:
            read = own.new_zeros(len(group), sum(self._sizes.values()), requires_grad=True)
            mirror = torch.zeros_like(own, requires_grad=True) if "sum" in group.reads else None
        sizes = self._sizes or {}
        shifts = [leaf for leaf in (read, mirror) if leaf is not None and sizes]
        chances = [] if p is None else [p.expand(len(group), -1)]

        def method(agent: Agent, x: Tensor, others: Others, xi: Tensor, *given: Any) -> Any:
            odds, rest = given[: len(chances)], given[len(chances) + len(shifts) :]
            if shifts:
                mine = given[len(chances) : len(chances) + len(shifts)]
                pieces = mine[0].split(list(sizes.values())) if len(sizes) > 1 else mine[:1]
                by_read = dict(zip(sizes, pieces, strict=True))
                others = others._shifted(Shifts(None if mirror is None else mine[1], by_read))

            def run() -> tuple[Tensor, Tensor]:
                copied = group.limits is not None and (group.in_place or not group.mapped)
                costs = (
                    cost(agent, x.clone(), others, xi.clone())
                    if copied
                    else cost(agent, x, others, xi)
                )
                if group.measures.custom:
                    group.measures.given(0, p)
                    costs = agent.risk(costs.clone(), *(v.clone() for v in odds)).reshape(1)
                return costs, costs[:0] if group.limits is None else group.limits(
                    agent, x, others, xi, *odds
                )

            return around(run, *rest)

        with torch.enable_grad():
            joint = read[None] if read is not None and not sizes else joint
            outputs = group.call(method, own[None], joint, xi, *chances, *shifts, *extras)
            return Graph(own, mirror, read, [output[0] for output in outputs], self._read_change)
