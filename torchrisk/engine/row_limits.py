"""The agents' own limits on a learner's samples, whose number grows from episode to episode."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.engine import Engine
from torchrisk.engine.group import Group
from torchrisk.errors import TorchriskError, about
from torchrisk.model.agent import Agent, Method
from torchrisk.model.limits import flattened, labels, reduced, shapes
from torchrisk.model.others import Others
from torchrisk.noise.scenarios import Rows
from torchrisk.tensors import as_index, assemble


class RowLimits:
    """All agents' limits as one vector, in the game's order.

    A limit with a value for each row counts once, by its worst row. One that gives `cvar` a
    probability for each row of a table is taken over that table.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._methods = engine, dict[int, Method]()
        self._tables: dict[int, Tensor] = {}
        #: The labels of each agent's limits.
        self.labels: list[list[str]] = [[] for _ in engine.layout.names]
        for g, group in enumerate(engine._groups):
            if group.limits is not None:
                with about(group.names[0]), torch.no_grad():
                    self._prepare(g, group)
        self.counts = [len(names) for names in self.labels]
        starts = [0, *accumulate(self.counts)]
        columns = (
            [c for i in engine._groups[g].members for c in range(starts[i], starts[i + 1])]
            for g in self._methods
        )
        self._columns = [as_index(some, engine.device) for some in columns]
        self._size = starts[-1]

    def _prepare(self, g: int, group: Group) -> None:
        engine, limits, x = self._engine, group.limits, self._engine.start
        assert limits is not None
        own, xi = group.own(x[None])[0, 0], engine.examples[group.members[0]]
        samples = xi, torch.cat([xi, xi]) if group.noisy else xi
        few, more = (group.alone(limits.result, 0, own, x, rows) for rows in samples)
        if len(shapes(few)) != len(shapes(more)):
            raise TorchriskError(
                "its subject_to returns a list that grows with the rows of xi; return one tensor "
                "with a value for each row"
            )
        over_rows = [
            [d for d, (a, b) in enumerate(zip(first, second, strict=True)) if a != b]
            for first, second in zip(shapes(few), shapes(more), strict=True)
        ]

        def worst(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Any:
            return flattened(reduced(limits.result(agent, x, others, xi), over_rows), "", x)

        if names := labels(reduced(few, over_rows), "subject_to"):
            self._methods[g] = worst
        for i in group.members:
            self.labels[i] = names
        if limits.own_lengths:
            noise = group.agents[0].noise
            if not (isinstance(noise, Rows) and limits.own_lengths == {len(noise)}):
                raise TorchriskError(
                    f"its subject_to gives cvar {max(limits.own_lengths)} probabilities, and its "
                    "noise is no table of that many rows"
                )
            tables: list[Any] = [agent.noise for agent in group.agents]
            self._tables[g] = engine.cast(torch.stack([table.values for table in tables]))[None]

    def __call__(self, x: Tensor, rows: Sequence[Tensor], rivals: Tensor | None = None) -> Tensor:
        """`[trials, M]`, on `rows` of a `History`. Rivals are held constant, by default at `x`."""
        parts, rivals = [], x.detach() if rivals is None else rivals
        for g, method in self._methods.items():
            group = self._engine._groups[g]
            xi = self._tables.get(g, rows[g])
            parts.append(group.call(method, group.own(x), rivals, xi).flatten(1))
        return assemble(parts, self._columns, self._size) if parts else x[:, :0]
