"""A game with recourse on one table, as a game whose actions have a row for each scenario."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.actions.parts import Parts
from torchrisk.actions.recourse import Recourse
from torchrisk.actions.structure import Structure
from torchrisk.domains.tree import Tree, TreeRegion
from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.engine import Engine
from torchrisk.engine.graphs import Grapher
from torchrisk.engine.group import Group
from torchrisk.engine.rows import JointScenarios
from torchrisk.engine.sample import GroupSample, Sample, of_group
from torchrisk.errors import TorchriskError, about
from torchrisk.labels import aligned
from torchrisk.memory import require
from torchrisk.model.game import layout_with_rows
from torchrisk.model.population import template
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.risk.entropic import Entropic
from torchrisk.risk.nested import Nested
from torchrisk.risk.stacked import Measures
from torchrisk.row_index import RowIndex, row_labels
from torchrisk.tensors import uneven

_BYTES_AN_ENTRY = 1000  # of a row, in the standard form and its KKT system: the least that was seen


def _decisions(action: Any) -> Iterator[Recourse | None]:
    """For each tensor of an action, its `Recourse` if it is one."""
    if isinstance(action, Parts):
        for part in action.values():
            yield from _decisions(part)
    elif isinstance(action, Recourse):
        yield action
    else:
        yield from [None] * len(Structure.of(action).leaves())


def _labels(recourse: Recourse, table: JointScenarios, index: RowIndex | None) -> np.ndarray:
    """`[rows, T]`: those of the table's rows. Without any, each row has its own."""
    if recourse.given is None:
        return np.arange(len(table.p))[:, None]
    if table.places is None:
        raise TorchriskError(
            "its labels belong to the rows of its own scenarios, so other rows cannot be held "
            "out; give holdout as a share"
        )
    if len(recourse.given) != table.length:
        raise TorchriskError(
            f"its Recourse is given {len(recourse.given):,} labels, and there are "
            f"{table.length:,} scenarios; give one for each row"
        )
    given = recourse.given.cpu().reshape(table.length, -1).T
    if recourse._index and index:
        have, want = row_labels(recourse._index), row_labels(index)
        given = aligned("given", given, have, want, "the scenarios' index")
    return given.T[table.places.cpu()].numpy()


def _from_zero(labels: np.ndarray) -> np.ndarray:
    return np.stack([np.unique(column, return_inverse=True)[1] for column in labels.T], 1)


def _nested_labels(measures: Sequence[Measures], rows: int) -> dict[int, np.ndarray]:
    """By `Costs.key`, those of a nested risk on so many rows, from its root to its leaves."""
    return {
        key: torch.stack(some.for_all._partitions(), 1).numpy()
        for key, some in enumerate(measures)
        if not some.is_cvar
        and isinstance(some.for_all, Nested)
        and some.for_all._by_row.shape[1] == rows
    }


def _one_tree(labels: Sequence[np.ndarray]) -> np.ndarray | None:
    """`[rows, T]`: the distinct columns from the coarsest to the finest, if they form a tree."""
    columns = np.unique(np.hstack(labels), axis=1).T
    columns = columns[columns.max(1).argsort()]
    for coarse, fine in pairwise(columns):
        if (coarse != coarse[np.unique(fine, return_index=True)[1][fine]]).any():
            return None
    return columns.T


def _with_recourse(group: Group, table: JointScenarios, labels: Sequence[np.ndarray]) -> Measures:
    """The measures of agents whose decisions have these labels.

    The entropic measure equals itself nested on any tree. In that form each node minimises its own
    value, however small its weight is.
    """
    measures = group.measures_on(table.indexes[group.positions[0]])
    risk = measures.risks[0]
    for path, part in on_fixed_rows(risk):
        if path and isinstance(part, Nested):
            raise TorchriskError(
                f"agent {group.names[0]!r}: with recourse a Nested must be the outermost measure, "
                "or no node has one value to minimise; put the sum or the Robust inside it"
            )
    if type(risk) is Entropic and labels and (tree := _one_tree(labels)) is not None:
        return measures.nested_on(tree)
    return measures


class EngineOverRows(Engine):
    """`of_row` is the engine of one row. Here each cost is called once, on all rows."""

    region: TreeRegion

    def __init__(self, of_row: Engine, table: JointScenarios) -> None:
        vars(self).update(vars(of_row))
        vars(self).pop("coupling", None)  # which is that of one row
        self.of_row, self.table, rows = of_row, table, len(table.p)
        require(
            rows * of_row.layout.size * _BYTES_AN_ENTRY,
            self.device,
            f"recourse on {rows:,} scenarios with {of_row.layout.size:,} entries each",
            "use fewer scenarios, or labels, or learn a module as the action",
        )
        self.layout, self._labels = layout_with_rows(self.game, rows), list[np.ndarray | None]()
        self._decisions = list[Recourse | None]()
        of_entries = []
        for (name, entry), index in zip(self.game.items(), table.indexes, strict=True):
            with about(name):
                self._decisions += (decisions := list(_decisions(template(entry).action)))
                mine = [None if r is None else _labels(r, table, index) for r in decisions]
            self._labels += mine
            of_entries.append([v if v is None else _from_zero(v) for v in mine])
        measures = []
        for group in of_row._groups:
            its_labels = [v for k in group.positions for v in of_entries[k] if v is not None]
            measures.append(_with_recourse(group, table, its_labels))
        labels = [v for mine in of_entries for v in mine]
        self.tree = Tree(self.layout, labels, _nested_labels(measures, rows))
        self.region = TreeRegion(of_row.region, self.tree)
        self.start, nearby = of_row.probes[:, self.tree.place]
        shares = (uneven(self.start[None])[0] - 1)[self.tree.entry[self.tree.variable]]
        self.probes = torch.stack([self.start, self.region.tidy(self.start.lerp(nearby, shares))])
        self._groups = [*map(self._whole, of_row._groups, measures)]
        self.probabilities = table.p
        parts = [
            GroupSample(_of_group(group, table)[None], table.p[None]) for group in self._groups
        ]
        self.sample = Sample(parts, has_decisions=True)
        self._graphers: dict[int, RowGrapher] = {}

    def _whole(self, group: Group, measures: Measures) -> Group:
        options: dict[str, Any] = {"mapped": group.mapped, "cast": group.cast, "noisy": True}
        options |= {"keeps_integers": group.keeps_integers, "transform": group.transform}
        whole = Group(self.layout, group.members, group.agents, self.start, **options)
        whole.measures = measures
        whole.falls_back, whole.in_place = True, group.in_place
        whole.has_custom_function, whole.limits = group.has_custom_function, group.limits
        return whole

    def grapher(self, key: int, sample: Sample) -> "RowGrapher":
        """Its sample is the engine's own."""
        if key not in self._graphers:
            self._graphers[key] = RowGrapher(self, key)
        return self._graphers[key]

    def steepest(self, x: Tensor, sample: Sample) -> Tensor:
        parts = []
        for key, group in enumerate(self._groups):
            graph = self.grapher(key, sample)(x, x, False)
            slopes = pull_back(graph.outputs[0], torch.ones_like(graph.outputs[0]), graph.own)
            lengths = slopes.norm(dim=1).nan_to_num(torch.inf, torch.inf)
            parts.append(lengths.view(-1, len(group)).amax(0))
        return self.by_agent(parts)

    def labels_of_entries(self) -> np.ndarray:
        """Each entry's label as the user gave it: 0 in the first stage, and -1 without labels."""
        found, tensors = [], zip(self._decisions, self._labels, strict=True)
        for structure, count in zip(self.layout.structures, self.layout.counts, strict=True):
            of_agent = []
            for leaf, (recourse, labels) in zip(structure.leaves(), tensors, strict=False):
                if recourse is None or recourse.given is None or labels is None:
                    of_agent.append(np.full(leaf.size, 0 if recourse is None else -1))
                else:
                    of_agent.append(labels.repeat(leaf.size // labels.size))
            found.append(np.tile(np.concatenate(of_agent), count))
        return np.concatenate(found)

    def limit_sizes(self, key: int) -> list[tuple[int, int]]:
        """For each tensor that `subject_to` returns, its entries on all rows, and on one."""
        first_row = Sample([GroupSample(xi[:, :, :1], None) for xi, _ in self.sample.parts])
        on_all, on_one = (
            [item.size for item in engine.limit_items(key, sample)]
            for engine, sample in ((self, self.sample), (self.of_row, first_row))
        )
        if len(on_all) != len(on_one):  # a list with an item for each row
            return [(sum(on_all), sum(on_one))]
        return list(zip(on_all, on_one, strict=True))

    def is_in_each_row(self, key: int) -> np.ndarray:
        """`[m]`: whether one of an agent's limits has a copy for each row. The others are on the
        first stage, or over the rows, as a limit on a mean is.
        """
        sizes = np.array(self.limit_sizes(key), np.int64).reshape(-1, 2)
        return np.repeat(sizes[:, 0] != sizes[:, 1], sizes[:, 0])


def _of_group(group: Group, table: JointScenarios) -> Tensor:
    """`[agents or 1, n, *event]`."""
    first, *rest = (table.xi[k] for k in group.positions)
    is_shared = len(first) == 1 and all(xi is first for xi in rest)
    return first if is_shared else of_group(group, table.xi)


class RowGrapher(Grapher):
    """It calls the agents on each row by itself, so it cannot evaluate a limit over the rows."""

    def __init__(self, engine: EngineOverRows, key: int) -> None:
        self._engine, self._key, of_row = engine, key, engine.of_row
        rows = GroupSample(engine.sample.parts[key].xi.transpose(0, 2), None)
        super().__init__(of_row._groups[key], rows, of_row.coupling, engine.tree.entries_of_rows)

    def by_agent(self, outputs: Any, count: int) -> tuple[Any, Any]:
        """`[agents, n]` and `[agents, m]`: as one call on all rows orders the costs and limits."""
        agents = len(self._group)
        outputs = outputs.reshape(len(self._entries), agents, -1)
        rows, places = np.divmod(self._limit_places, max(outputs.shape[2] - 1, 1))
        return outputs[:, :, 0].T, outputs[rows, np.arange(agents)[:, None], 1 + places]

    def limit_rows(self) -> np.ndarray:
        """`[agents, m]`: the row of each limit, or -1 unless it `is_in_each_row`."""
        in_one_row = sum(single for _, single in self._engine.limit_sizes(self._key))
        rows = self._limit_places // max(in_one_row, 1)
        return np.where(self._engine.is_in_each_row(self._key), rows, -1)

    @cached_property
    def at_probe(self) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """At a generic point: the costs and limits from one call on all rows, and this one's."""
        engine, x = self._engine, self._engine.probes[1]
        with torch.no_grad():
            whole = engine.outputs(self._key, x, x, engine.sample)
        return whole, [values.detach() for values in self(x, x, False).outputs]

    @cached_property
    def _limit_places(self) -> np.ndarray:
        """`[agents, m]`: each limit's place among those of the calls on single rows, row by row.

        The two kinds of call are matched by the order of their values at a generic point.
        """
        if not (sizes := self._engine.limit_sizes(self._key)):
            return np.zeros((len(self._group), 0), np.int64)
        whole, by_row = (limits.cpu().numpy() for _, limits in self.at_probe)
        return _matched(whole, by_row, sizes)


def _matched(whole: np.ndarray, by_row: np.ndarray, sizes: Sequence[tuple[int, int]]) -> np.ndarray:
    agents, found = len(whole), np.zeros(whole.shape, np.int64)
    if not whole.size:
        return found
    by_row = by_row.reshape(-1, agents, by_row.shape[1]).transpose(1, 0, 2)
    numbers = np.arange(by_row[0].size).reshape(by_row[0].shape)
    start = first = 0
    for count, single in sizes:
        places = numbers[:, first : first + single].ravel()
        if count == len(places) != single:
            order = by_row.reshape(agents, -1)[:, places].argsort(1, stable=True)
            ranks = whole[:, start : start + count].argsort(1, stable=True).argsort(1)
            places = places[np.take_along_axis(order, ranks, 1)]
        found[:, start : start + count] = places if places.ndim == 2 else np.resize(places, count)
        start, first = start + count, first + single
    return found
