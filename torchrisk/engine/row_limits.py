"""The agents' own limits on a learner's samples, whose number grows from episode to episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine.engine import Engine
from torchrisk.engine.group import Group
from torchrisk.errors import TorchriskError, about
from torchrisk.model.agent import Agent, Method
from torchrisk.model.limits import Item, by_entry, flattened, items_of, labels, reduced
from torchrisk.model.others import Others
from torchrisk.tensors import as_index, assemble


class RowLimits:
    """All agents' limits as one vector, in the game's order.

    A limit with a value for each row counts once, by its worst row. One that gives `cvar` a
    probability for each row of a table is taken over that table.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._methods = engine, dict[int, Method]()
        self._tables: dict[int, Tensor] = {}
        self._items: list[list[Item]] = [[] for _ in engine.layout.names]
        for g, group in enumerate(engine._groups):
            if group.limits is not None:
                with about(group.names[0]), torch.no_grad():
                    self._prepare(g, group)
        #: For each name, the labels of an agent's limits.
        self.labels = [labels(items) for items in self._items]
        flags = (by_entry(items, (item.is_equality for item in items)) for items in self._items)
        self.is_equality = torch.cat(list(map(Tensor.repeat, flags, engine.layout.counts)))
        #: How many limits each agent has.
        self.counts = np.repeat([len(names) for names in self.labels], engine.layout.counts)
        starts, self._columns = np.concatenate([[0], self.counts.cumsum()]), []
        for members in (np.asarray(engine._groups[g].members) for g in self._methods):
            columns = starts[members, None] + np.arange(self.counts[members[0]])
            self._columns.append(as_index(columns.ravel(), engine.device))
        self._size = int(starts[-1])

    def by_name(self, values: Tensor) -> dict[str, Tensor]:
        return self._engine.layout.split_limits(values, self.labels)

    def _prepare(self, g: int, group: Group) -> None:
        engine, limits, x = self._engine, group.limits, self._engine.start
        assert limits is not None
        own, xi = group.own(x[None])[0, 0], engine.examples[group.positions[0]]
        samples = xi, torch.cat([xi, xi]) if group.noisy else xi
        results = [group.alone(limits.result, 0, own, x, rows) for rows in samples]
        few, more = (items_of(result, "subject_to") for result in results)
        if len(few) != len(more):
            raise TorchriskError(
                "its subject_to returns a list that grows with the rows of xi; return one tensor "
                "with a value for each row"
            )
        over_rows = [
            [d for d, (a, b) in enumerate(zip(first.shape, second.shape, strict=True)) if a != b]
            for first, second in zip(few, more, strict=True)
        ]
        if any(dims and item.is_equality for dims, item in zip(over_rows, few, strict=True)):
            raise TorchriskError(
                "its subject_to has an Equal for each row of xi, which a learner cannot keep on "
                "samples yet to come; solve the game on a table, with a Recourse, or use that "
                "equality to eliminate a variable"
            )

        def worst(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Any:
            return flattened(reduced(limits.result(agent, x, others, xi), over_rows), "", x)

        items = items_of(reduced(results[0], over_rows), "subject_to")
        if any(item.size for item in items):
            self._methods[g] = worst
        for k in group.positions:
            self._items[k] = items
        if lengths := limits.cvars.own_lengths:
            is_fixed = group.has_table and engine._transforms[group.positions[0]] is None
            if not (is_fixed and lengths == {len(group.noise)}):
                raise TorchriskError(
                    f"its subject_to gives cvar {max(lengths)} probabilities, and its "
                    "noise is no table of that many rows"
                )
            tables: list[Any] = [agent.noise for agent in group.templates]
            values = group.varied_noise.get("values", torch.stack([t.values for t in tables]))
            self._tables[g] = engine.cast(values.detach())[None]

    def __call__(self, x: Tensor, rows: Sequence[Tensor], rivals: Tensor | None = None) -> Tensor:
        """`[trials, M]`, on `rows` of a `History`. Rivals are held constant, by default at `x`."""
        parts, rivals = [], x.detach() if rivals is None else rivals
        for g, method in self._methods.items():
            group = self._engine._groups[g]
            xi = self._tables.get(g, rows[g])
            parts.append(group.call(method, group.own(x), group.rivals(rivals), xi).flatten(1))
        return assemble(parts, self._columns, self._size) if parts else x[:, :0]
