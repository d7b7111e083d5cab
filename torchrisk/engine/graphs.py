"""Costs and limits in autograd's graph, for the derivatives of what the solver cannot read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.engine.coupling import Coupling
from torchrisk.engine.group import Group
from torchrisk.engine.sample import GroupSample
from torchrisk.model.agent import Agent, cost
from torchrisk.model.others import Others
from torchrisk.model.reads import Shifts


class Evaluation(NamedTuple):
    """The leaves are `[instances, ...]`, so one backward pass gives a row for every instance."""

    own: Tensor
    #: Zeros that move the agent's own action inside `others.sum()`; None if none is read.
    mirror: Tensor | None
    #: What it reads of its rivals, such as their sum; None if they are fixed.
    read: Tensor | None
    outputs: Sequence[Tensor]


def costs_and_limits(
    group: Group, agent: Agent, x: Tensor, others: Others, xi: Tensor, *given_p: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Method` for one of the group's agents."""
    if group.limits is not None and (group.in_place or not group.mapped):
        costs = cost(agent, x.clone(), others, xi.clone())
    else:
        costs = cost(agent, x, others, xi)
    if group.limits is None:
        return costs, costs[:0]
    return costs, group.limits(agent, x, others, xi, *given_p)


class Grapher:
    """Evaluates the agents of one `Costs.key` at one point.

    `entries` has those that each row reads, `[rows, D]`. Each pair of a row and an agent is an
    instance, so no row can reach another. A game without recourse has one such row.
    """

    def __init__(
        self, group: Group, sample: GroupSample, coupling: Coupling, entries: np.ndarray
    ) -> None:
        self._group, self._sample, self._coupling = group, sample, coupling
        self._sizes, self._places = coupling.reading(group)
        self._entries = torch.from_numpy(entries).to(sample.xi.device)
        #: `[instances, d]`: their own entries.
        self.columns = self._entries[:, group.columns].reshape(-1, group.size)

    def reads(self) -> tuple[Any, np.ndarray]:
        """A sparse matrix S, and `[instances, r]`: the rows of `S x` that are `Evaluation.read`."""
        matrix, entries = self._coupling.matrix, self._entries.cpu().numpy()
        if self._sizes is None:
            matrix = sparse.eye_array(matrix.shape[1], format="csr")
        if self._sizes is None or self._places is None:
            places = np.arange(matrix.shape[0])
        else:
            places = self._places.cpu().numpy()
        places = np.broadcast_to(places, (len(self._group), places.shape[-1]))
        if len(entries) == 1:
            return matrix, places
        places = matrix.shape[0] * np.arange(len(entries))[:, None, None] + places
        blocks = sparse.kron(sparse.eye_array(len(entries)), matrix, "csr")
        parts = blocks.data, entries.ravel()[blocks.indices], blocks.indptr
        matrix = sparse.csr_array(parts, (blocks.shape[0], entries.max() + 1))
        return matrix, places.reshape(len(self.columns), -1)

    def by_agent(self, outputs: Any, count: int) -> tuple[Any, Any]:
        """The first `count` of each instance's outputs, and the others."""
        return outputs[:, :count], outputs[:, count:]

    def __call__(self, x: Tensor, rivals: Tensor, moving: bool) -> Evaluation:
        """Unless the rivals are `moving`, the graph does not reach them."""
        group, pairs = self._group, (len(self._entries), len(self._group))
        xi, *probabilities = self._sample.arguments
        own = x[self.columns].detach().requires_grad_()
        joint, mirror, read = rivals[self._entries], None, None
        if moving and self._sizes is None:
            read = joint.repeat_interleave(len(group), 0).requires_grad_()
        elif moving and self._sizes:
            read = own.new_zeros(len(own), sum(self._sizes.values()), requires_grad=True)
            mirror = torch.zeros_like(own, requires_grad=True) if "sum" in group.reads else None
        sizes = self._sizes or {}
        shifts = [leaf for leaf in (read, mirror) if leaf is not None and sizes]

        def method(agent: Agent, x: Tensor, others: Others, xi: Tensor, *given: Any) -> Any:
            given_p, mine = given[: len(probabilities)], given[len(probabilities) :]
            if shifts:
                pieces = mine[0].split(list(sizes.values())) if len(sizes) > 1 else mine[:1]
                by_read = dict(zip(sizes, pieces, strict=True))
                others = others._shifted(Shifts(None if mirror is None else mine[1], by_read))
            return costs_and_limits(group, agent, x, others, xi, *given_p)

        with torch.enable_grad():
            joint = read.unflatten(0, pairs) if read is not None and not sizes else joint
            extras = *probabilities, *(leaf.unflatten(0, pairs) for leaf in shifts)
            outputs = group.call(method, own.unflatten(0, pairs), joint, xi, *extras)
            return Evaluation(own, mirror, read, [output.flatten(0, 1) for output in outputs])
