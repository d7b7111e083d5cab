"""A game with recourse on a table of scenarios.

The *unknowns* `[G]` are the distinct decisions. Each of the n rows reads D of them, its *entries*:
the first stage, the decisions of its labels, and its own.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrisk.actions.parts import Parts
from torchrisk.actions.recourse import Recourse
from torchrisk.actions.structure import Structure
from torchrisk.domains.base import Linear
from torchrisk.domains.layout import Layout
from torchrisk.engine import Engine, Table, row_graphers
from torchrisk.errors import TorchriskError, about
from torchrisk.memory import require
from torchrisk.model.game import layout_with_rows
from torchrisk.risk.stacked import Measures, Weighed

_LEAST_ODDS = 1e-12  # of an even share; a row with none still gets its own optimal decision
_BYTES_AN_ENTRY = 1200  # of a row, in cones, graphs and directions, as measured on `capacity`
_BYTES_A_READ = 100  # for each pair of an agent and an entry of a row that it may read


def _decisions(action: Any) -> Iterator[Recourse | None]:
    """For each tensor of an action, its `Recourse` if it is one."""
    if isinstance(action, Parts):
        for part in action.values():
            yield from _decisions(part)
    elif isinstance(action, Recourse):
        yield action
    else:
        yield from [None] * len(Structure.of(action).leaves())


class RowProblem:
    """With `rivals`, `[n, D]`, each agent faces those, so the answer is a best response.

    `box` has narrower bounds than the domains', `[n, D]` each.
    """

    def __init__(
        self,
        engine: Engine,
        table: Table,
        rivals: Tensor | None = None,
        box: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.engine, self.table, self.region = engine, table, engine.region
        self.rows, self.size = len(table.p), engine.layout.size
        self.eps = torch.finfo(engine.dtype).eps
        self.rivals = None if rivals is None else rivals.flatten()
        #: About the bytes that a step handles.
        self.working_set = (
            self.rows * self.size * (_BYTES_AN_ENTRY + _BYTES_A_READ * len(engine.game))
        )
        require(
            self.working_set,
            engine.device,
            f"recourse on {self.rows:,} scenarios with {self.size:,} entries each",
            "use fewer scenarios, or labels, or learn a module as the action",
        )
        self.p = table.p.clamp_min(_LEAST_ODDS / self.rows)
        self.measures = Measures([agent.risk for agent in engine.game.values()])
        self.sources = row_graphers(engine, table)
        self.is_market = torch.tensor(
            [s.is_market for s in engine.layout.structures], device=engine.device
        )
        self._number_unknowns()
        self.box = box or (
            self.region.box[0].expand(self.rows, -1),
            self.region.box[1].expand(self.rows, -1),
        )

    def _number_unknowns(self) -> None:
        device, columns, is_first = self.engine.device, [], []
        every = torch.arange(self.rows, device=device)[:, None]
        for (name, agent), structure in zip(
            self.engine.game.items(), self.engine.layout.structures, strict=True
        ):
            for leaf, recourse in zip(structure.leaves(), _decisions(agent.action), strict=True):
                if recourse is None or recourse.given is None:
                    labels = 0 * every if recourse is None else every
                else:
                    with about(name):
                        labels = self._labels(recourse.given.to(device))
                columns.append(labels.repeat_interleave(leaf.size // labels.shape[1], 1))
                is_first += [recourse is None] * leaf.size
        labels = torch.cat(columns, 1)
        counts = labels.amax(0) + 1
        #: `[D]`: the first stage, and the entries that are each row's own.
        self.is_first = torch.tensor(is_first, device=device)
        self.is_private = (counts == self.rows) & ~self.is_first
        #: `[n, D]`: the unknown that each entry is; `[G]`: its place in a row, and its agent.
        self.unknown = labels + (counts.cumsum(0) - counts)
        self.entry = torch.repeat_interleave(counts)
        self.owner = self.region.owner[self.entry]

    def _labels(self, given: Tensor) -> Tensor:
        table = self.table
        if table.places is None:
            raise TorchriskError(
                "its labels belong to the rows of its own scenarios, so other rows cannot be held "
                "out; give holdout as a share"
            )
        if len(given) != table.length:
            raise TorchriskError(
                f"its Recourse is given {len(given):,} labels, and there are {table.length:,} "
                "scenarios; give one for each row"
            )
        by_time = given[table.places].reshape(self.rows, -1).unbind(1)
        return torch.stack([labels.unique(return_inverse=True)[1] for labels in by_time], 1)

    def on(self, table: Table, rows: Tensor) -> "RowProblem":
        """The same problem on a table of these of its rows."""
        rivals = None if self.rivals is None else self.rivals.view(self.rows, -1)[rows]
        return RowProblem(self.engine, table, rivals, (self.box[0][rows], self.box[1][rows]))

    def spread_rows(self, most: int) -> Tensor:
        return torch.linspace(
            0, self.rows - 1, min(most, self.rows), device=self.engine.device
        ).long()

    def total(self, values: Tensor) -> Tensor:
        """`[n, D]` to `[G]`: the sum over each unknown's rows."""
        return values.new_zeros(len(self.entry)).index_add(
            0, self.unknown.flatten(), values.flatten()
        )

    def conditional(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """From the agents' weights `[N, n]`, `[n, D]` each: a row's weight among the rows of the
        entry's unknown, and the total weight of those.
        """
        by_entry = weights.T[:, self.region.owner]
        totals = self.total(by_entry)[self.unknown]
        return by_entry / totals, totals

    def unknowns_at(self, entries: Tensor) -> Tensor:
        """`[n, D]` to `[G]`: the mean over each unknown's rows."""
        blank, index = entries.new_zeros(len(self.entry)), self.unknown.flatten()
        low, high = (
            blank.scatter_reduce(0, index, entries.flatten(), end, include_self=False)
            for end in ("amin", "amax")
        )
        return torch.where(
            low == high, low, self.total(entries) / self.total(torch.ones_like(entries))
        )

    def rivals_at(self, entries: Tensor) -> Tensor:
        return entries if self.rivals is None else self.rivals

    def by_agent(self, parts: list[Tensor]) -> Tensor:
        """`[n * members]` for each source, to `[N, n]`."""
        return self.engine.by_agent([part.view(self.rows, -1) for part in parts]).T

    def risks(self, costs: Tensor) -> Weighed:
        """Of costs `[N, n]`, with a first dimension of 1."""
        return self.measures(costs.detach()[None].contiguous(), self.table.p[None], exact=True)

    @cached_property
    def domain_rows(self) -> list[list[Linear]]:
        """For each source, the limits of its pairs' domains beyond their bounds."""

        def for_each_row(limit: Linear) -> Linear:
            def repeated(values: Any) -> Any:
                return None if values is None else values.repeat(self.rows, 1, 1)

            matrix = limit.matrix if len(limit.matrix) == 1 else repeated(limit.matrix)
            return Linear(
                limit.kind, matrix, limit.rhs.repeat(self.rows, 1), repeated(limit.support)
            )

        return [[*map(for_each_row, self.region.rows(s.members))] for s in self.sources]

    @cached_property
    def layout(self) -> Layout:
        """That of a solution."""
        return layout_with_rows(self.engine.game, self.rows)

    def _spans(self) -> Iterator[tuple[Structure, slice]]:
        start = 0
        for leaf in (leaf for s in self.engine.layout.structures for leaf in s.leaves()):
            yield leaf, slice(start, start := start + leaf.size)

    def flat(self, entries: Tensor) -> Tensor:
        """`[..., n, D]` to a vector in `layout`."""
        pieces = [
            entries[..., span].flatten(-2) if leaf.is_recourse else entries[..., 0, span]
            for leaf, span in self._spans()
        ]
        return torch.cat(pieces, -1)

    def entries_of(self, actions: Mapping[str, Any], rows: int, what: str) -> Tensor:
        """`[rows, D]`, from a user's actions by name that have so many rows."""
        layout = layout_with_rows(self.engine.game, rows)
        flat = layout.pack(actions, self.engine.start, what)
        leaves = [leaf for structure in layout.structures for leaf in structure.leaves()]
        pieces = zip(leaves, flat.split([leaf.size for leaf in leaves]), strict=True)
        return torch.cat(
            [v.view(rows, -1) if s.is_recourse else v.expand(rows, -1) for s, v in pieces], 1
        )
