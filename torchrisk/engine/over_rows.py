"""A game with recourse on one table, as a game whose actions have a row for each scenario."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.actions.parts import Parts
from torchrisk.actions.recourse import Recourse
from torchrisk.actions.structure import Structure
from torchrisk.domains.tree import Tree, TreeRegion
from torchrisk.engine.engine import Engine
from torchrisk.engine.graphs import Graph, costs_and_limits
from torchrisk.engine.group import Group
from torchrisk.engine.rows import Table
from torchrisk.engine.sample import Fixed, Sample
from torchrisk.errors import TorchriskError, about
from torchrisk.memory import require
from torchrisk.model.game import layout_with_rows
from torchrisk.model.limits import shapes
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


def _labels(recourse: Recourse, table: Table) -> np.ndarray:
    """`[rows, T]`, numbered from 0 at each time."""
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
    given = recourse.given.cpu().numpy()[table.places.cpu().numpy()].reshape(len(table.p), -1)
    return np.stack([np.unique(labels, return_inverse=True)[1] for labels in given.T], 1)


class EngineOverRows(Engine):
    """`of_row` is the engine of one row. Here each cost is called once, on all rows."""

    region: TreeRegion

    def __init__(self, of_row: Engine, table: Table) -> None:
        vars(self).update(vars(of_row))
        self.of_row, self.table, rows = of_row, table, len(table.p)
        require(
            rows * of_row.layout.size * _BYTES_AN_ENTRY,
            self.device,
            f"recourse on {rows:,} scenarios with {of_row.layout.size:,} entries each",
            "use fewer scenarios, or labels, or learn a module as the action",
        )
        self.layout, labels = layout_with_rows(self.game, rows), list[np.ndarray | None]()
        for name, agent in self.game.items():
            with about(name):
                decisions = _decisions(agent.action)
                labels += [None if r is None else _labels(r, table) for r in decisions]
        self.tree = Tree(self.layout, labels)
        self.region = TreeRegion(of_row.region, self.tree)
        self.start, nearby = of_row.probes[:, self.tree.place]
        shares = (uneven(self.start[None])[0] - 1)[self.tree.entry[self.tree.variable]]
        self.probes = torch.stack([self.start, self.region.tidy(self.start.lerp(nearby, shares))])
        self._groups = [self._whole(group) for group in of_row._groups]
        self.sample = self.sample_of(table)
        self._graphers: dict[int, RowGrapher] = {}

    def _whole(self, group: Group) -> Group:
        options = {"mapped": group.mapped, "cast": group.cast, "noisy": True}
        whole = Group(self.layout, group.members, group.agents, self.start, **options)
        whole.settled, whole.in_place = True, group.in_place
        whole.has_custom_function = group.has_custom_function
        return whole

    def sample_of(self, table: Table) -> Sample:
        parts = []
        for group in self._groups:
            rows = [table.xi[i] for i in group.members]
            xi = rows[0][None] if all(xi is rows[0] for xi in rows) else torch.stack(rows)
            parts.append(Fixed(xi[None], table.p[None]))
        return Sample(parts, has_decisions=True)

    def grapher(self, key: int, sample: Sample) -> "RowGrapher":
        if sample is not self.sample:
            return RowGrapher(self, key, sample.parts[key].xi)
        if key not in self._graphers:
            self._graphers[key] = RowGrapher(self, key, sample.parts[key].xi)
        return self._graphers[key]

    def labels_of_entries(self) -> np.ndarray:
        """Each entry's label as the user gave it: 0 in the first stage, and -1 without labels."""
        leaves = [leaf for structure in self.layout.structures for leaf in structure.leaves()]
        decisions = [r for agent in self.game.values() for r in _decisions(agent.action)]
        found = []
        for leaf, recourse in zip(leaves, decisions, strict=True):
            if recourse is None or recourse.given is None:
                found.append(np.full(leaf.size, 0 if recourse is None else -1))
            else:
                given = recourse.given.to(self.device)[self.table.places].cpu().numpy()
                found.append(given.repeat(leaf.size // given.size))
        return np.concatenate(found)

    def limit_sizes(self, key: int) -> list[tuple[int, int]]:
        """For each tensor that `subject_to` returns, its entries on all rows, and on one."""
        found = []
        for engine, rows in ((self, slice(None)), (self.of_row, slice(1))):
            group, xi = engine._groups[key], self.sample.parts[key].xi[0, 0, rows]
            if group.limits is None:
                return []
            with torch.no_grad():
                x = group.own(engine.start[None])[0, 0]
                found.append(shapes(group.alone(group.limits.result, 0, x, engine.start, xi)))
        if len(found[0]) != len(found[1]):
            on_all, on_one = (sum(shape.numel() for shape in some) for some in found)
            return [(on_all, on_one)]
        return [(whole.numel(), single.numel()) for whole, single in zip(*found, strict=True)]


class RowGrapher:
    """As a `Grapher`, in which each pair of a row and an agent is an instance with one sample.

    It gets a copy of all entries of its row, so no row can reach another.
    """

    def __init__(self, engine: EngineOverRows, key: int, xi: Tensor) -> None:
        self._engine, self._key, self._group = engine, key, engine.of_row._groups[key]
        self._xi, self._entries = xi.transpose(0, 2), engine.tree.entries_of_rows
        columns = self._entries[:, engine.of_row.columns(key)]
        self.columns = torch.from_numpy(columns).flatten(0, 1).to(engine.device)
        self._limit_places: np.ndarray | None = None

    def reads(self) -> tuple[Any, np.ndarray]:
        everything = sparse.eye_array(self._engine.layout.size, format="csr")
        return everything, self._entries.repeat(len(self._group), 0)

    def __call__(self, x: Tensor, rivals: Tensor, moving: bool) -> Graph:
        group, pairs = self._group, (len(self._entries), len(self._group))
        own, joint, read = x[self.columns].detach().requires_grad_(), rivals[self._entries], None
        with torch.enable_grad():
            if moving and group.reads:
                read = joint.repeat_interleave(len(group), 0).requires_grad_()
                joint = read.unflatten(0, pairs)
            method: Any = partial(costs_and_limits, group)
            outputs = group.call(method, own.unflatten(0, pairs), joint, self._xi)
            return Graph(own, None, read, [output.flatten(0, 1) for output in outputs])

    def by_agent(self, outputs: Any, count: int) -> tuple[Any, Any]:
        """`[agents, n]` and `[agents, m]`: as one call on all rows orders the costs and limits."""
        agents = len(self._group)
        outputs = outputs.reshape(len(self._entries), agents, -1)
        rows, places = np.divmod(self.limit_places(), max(outputs.shape[2] - 1, 1))
        return outputs[:, :, 0].T, outputs[rows, np.arange(agents)[:, None], 1 + places]

    def limit_rows(self) -> np.ndarray:
        """`[agents, m]`: the row of each limit, or -1 for one on the first stage alone."""
        sizes = self._engine.limit_sizes(self._key)
        is_first = np.repeat([whole == single for whole, single in sizes], [s[0] for s in sizes])
        rows = self.limit_places() // max(sum(single for _, single in sizes), 1)
        return np.where(is_first.astype(bool), -1, rows)

    def limit_places(self) -> np.ndarray:
        """`[agents, m]`: each limit's place among those of the calls on single rows, row by row.

        The two kinds of call are matched by the order of their values at a generic point.
        """
        if self._limit_places is None:
            engine, x = self._engine, self._engine.probes[1]
            sizes = engine.limit_sizes(self._key)
            whole = by_row = np.zeros((len(self._group), 0))
            if sizes:
                with torch.no_grad():
                    whole = engine.outputs(self._key, x, x, engine.sample)[1].cpu().numpy()
                by_row = self(x, x, False).outputs[1].detach().cpu().numpy()
            self._limit_places = _matched(whole, by_row, sizes)
        return self._limit_places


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
