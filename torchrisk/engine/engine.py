"""A game's costs, constraints and their derivatives on one fixed `Sample`, at many points."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.domains.tree import Tree
from torchrisk.engine.costs import Costs
from torchrisk.engine.coupling import Coupling
from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.estimator import Estimator
from torchrisk.engine.graphs import Grapher, costs_and_limits
from torchrisk.engine.program import eager
from torchrisk.engine.sample import Sample
from torchrisk.engine.tape import OWN_BACKWARD, Tape, Unreadable, record
from torchrisk.model.agent import cost
from torchrisk.model.limits import Item

#: Reduces costs to weights on them, `[points, agents, n]`, and any figures `[points, agents]`.
Rule = Callable[[Costs], Sequence[Tensor]]

_CALL = 128  # the work that is charged for a call of its own, so that none is made without end


class Engine(Estimator):
    """A game prepared for evaluation. `Snapshot` describes its arguments."""

    def points_for(self, sample: Sample, numbers: int) -> int:
        """At how many points the costs can be had for the work of so many numbers; at least 1."""
        work = 0
        for group, (xi, _) in zip(self._groups, sample.parts, strict=True):
            rows = 1 if sample.has_decisions else xi.shape[2]  # its size counts them already
            is_mapped = group.mapped and group.measures.is_mappable
            work += len(group) * (rows * group.size + (0 if is_mapped else _CALL))
            work += group.neighbors.work if group.neighbors else 0
        return max(numbers // work, 1)

    def _values(self, g: int, own: Tensor, joint: Tensor, sample: Sample, limits: bool) -> Costs:
        group, part = self._groups[g], sample.parts[g]
        group.release_memory(g)
        if not limits:
            return self.labelled(g, group.call(cost, own, joint, part.xi), part.p)
        if group.limits is None:
            return self.labelled(g, own[..., :0])
        return self.labelled(g, group.call(group.limits, own, joint, *part.arguments))

    def costs(
        self, own: Tensor, joint: Tensor, sample: Sample, limits: bool = False
    ) -> Iterator[Costs]:
        """When each agent plays its part of `own` and its rivals `joint`, `[points, D]` each.

        With `limits`, the values are those of the agents' own limits.
        """
        for g, group in enumerate(self._groups):
            with torch.no_grad():
                found = self._values(g, group.own(own), joint, sample, limits)
            yield found

    def costs_of(self, key: int, x: Tensor, sample: Sample) -> Costs:
        """Those of one `Costs.key` when all play `x`, in autograd's graph if that is recorded."""
        return self._values(key, self._groups[key].own(x[None]), x[None], sample, False)

    def gradient(
        self, rule: Rule, own: Tensor, joint: Tensor, sample: Sample, limits: bool = False
    ) -> tuple[Tensor, ...]:
        """`sum_k w_k grad J_k` as `[points, D]`, and then the rule's figures as `[points, N]`."""
        slopes, figures = [], []
        for g, group in enumerate(self._groups):
            with torch.enable_grad():
                leaf = group.own(own).detach().requires_grad_()
                costs = self._values(g, leaf, joint, sample, limits)
            weights, *rest = rule(costs._replace(values=costs.values.detach()))
            slopes.append(pull_back(costs.values, weights, leaf))
            figures.append(rest)
        return self.by_entry(slopes), *map(self.by_agent, zip(*figures, strict=True))

    def outputs(
        self, key: int, own: Tensor, joint: Tensor, sample: Sample
    ) -> tuple[Tensor, Tensor]:
        """The costs `[agents, n]` and own limits `[agents, m]` of one group, at `[D]` each."""
        group, arguments = self._groups[key], sample.parts[key].arguments
        method: Any = partial(costs_and_limits, group)
        costs, limits = group.call(method, group.own(own[None]), joint[None], *arguments)
        return costs[0], limits[0]

    def tape(self, key: int, call: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Tape:
        """A recording of a `call` that takes this group's `outputs`, or else `Unreadable`."""
        group = self._groups[key]
        if group.has_custom_function:
            raise Unreadable(OWN_BACKWARD)
        with group.without_fallback():
            return record(call, inputs)

    @cached_property
    def tree(self) -> Tree:
        return Tree(self.layout)

    def about(self, sample: Sample) -> list[Costs]:
        """For each `Costs.key`, all that is known of the agents but their costs."""
        return [self.labelled(g, self.start, part.p) for g, part in enumerate(sample.parts)]

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.layout, self._groups, self.start)

    def grapher(self, key: int, sample: Sample) -> Any:
        """For autograd's derivatives of the `outputs` of one `Costs.key`."""
        return Grapher(
            self._groups[key], sample.parts[key], self.coupling, self.tree.entries_of_rows
        )

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Meanwhile, graphs reach the agents' own tensors."""
        for group in self._groups:
            group.attach(True, self.start)
        try:
            yield
        finally:
            for group in self._groups:
                group.attach(False, self.start)

    def limit_items(self, key: int, sample: Sample) -> list[Item]:
        """What `subject_to` returns on this sample, for each agent with this `Costs.key`."""
        limits, rows = self._groups[key].limits, sample.parts[key].xi.shape[2]
        if limits is None:
            return []
        if rows not in limits.items:
            with torch.no_grad():
                x = self.start[None]
                self._values(key, self._groups[key].own(x), x, sample, limits=True)
        return limits.items[rows]

    def steepest(self, x: Tensor, sample: Sample) -> Tensor:
        """`[N]`: the longest gradient of one cost at `x`, among extreme samples and some others."""
        parts = []
        for group, part in zip(self._groups, sample.parts, strict=True):
            flat = part.xi[0].reshape(*part.xi.shape[1:3], -1).double()
            rows = torch.cat([flat.argmax(1), flat.argmin(1), flat.norm(dim=2).argmax(1, True)], 1)
            count = min(flat.shape[1], 256 if group.mapped else 16)
            some = torch.arange(count, device=rows.device)
            # Each sample is a trial of its own, so one backward pass gives all their gradients.
            xi = part.take(torch.cat([rows, some.expand(len(rows), -1)], 1)).xi.transpose(0, 2)
            joint = x.expand(len(xi), -1)
            run = eager(group)(group.own(joint), joint, xi)
            lengths = run.send(torch.ones_like(next(run))).norm(dim=-1)
            parts.append(lengths.nan_to_num(torch.inf, torch.inf).amax(0))
        return self.by_agent(parts)
