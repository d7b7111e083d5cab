"""Which rows of the scenarios share each decision, and the domains of all rows as one region.

The *entries* of a solution hold each `Recourse` once for each row. Its *variables* are the distinct
decisions among those. A *node* is a set of rows that share a variable. A game without recourse is
a tree with one node.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.domains.layout import Layout
from torchrisk.domains.region import Region


class Tree:
    """`labels` has, for each tensor of the actions in turn, None for a decision that all rows
    share, or else the rows' labels `[rows, T]`, numbered from 0 at each time. `of_risks` has such
    labels for the trees of nested risks, whose nodes need have no decision.
    """

    def __init__(
        self,
        layout: Layout,
        labels: Sequence[np.ndarray | None] = (),
        of_risks: Mapping[int, np.ndarray] = MappingProxyType({}),
    ) -> None:
        given = [some for some in labels if some is not None]
        self.rows = rows = len(given[0]) if given else 1
        #: For each entry, its variable; and for each variable, its first entry and its node.
        self.variable = self.entry = np.arange(layout.size)
        self.node = np.zeros(layout.size, np.int64)
        #: `[rows, D]`: the entries that each row reads; and for each entry, its place in a row.
        self.entries_of_rows, self.place = self.entry[None], self.entry
        #: `[nodes, rows]`. Node 0 is the root, and no node has more rows than an earlier one.
        self.members: Any = sparse.csr_array(np.ones((1, rows)))
        #: For each key of `of_risks`, the node of each of its labels.
        self.risk_nodes: dict[int, np.ndarray] = {}
        if given:
            partitions = [np.zeros((rows, 1), np.int64) if v is None else v for v in labels]
            partitions += of_risks.values()
            nodes = self._nodes(np.hstack([0 * partitions[0][:, :1], *partitions]))[:, 1:]
            each = np.split(nodes, np.cumsum([v.shape[1] for v in partitions])[:-1], 1)
            self.risk_nodes = dict(zip(of_risks, each[len(labels) :], strict=True))
            self._number(layout, iter(each))

    def _number(self, layout: Layout, by_leaf: Iterator[np.ndarray]) -> None:
        entries, node_of_entries = [], []
        for k, structure in enumerate(layout.structures):
            of_agent, its_nodes = self._of_agent(structure, by_leaf)
            firsts = np.arange(layout.starts[k], layout.starts[k + 1], structure.size)
            entries.append((firsts[:, None] + of_agent[:, None]).reshape(self.rows, -1))
            node_of_entries.append(np.tile(its_nodes, len(firsts)))
        self.entries_of_rows, self.place = np.hstack(entries), np.empty(layout.size, np.int64)
        self.place[self.entries_of_rows] = np.arange(self.entries_of_rows.shape[1])
        node = np.concatenate(node_of_entries)
        keys = self.place * self.members.shape[0] + node
        _, self.entry, self.variable = np.unique(keys, return_index=True, return_inverse=True)
        self.node = node[self.entry]

    def _of_agent(
        self, structure: Structure, by_leaf: Iterator[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Within one action: the entries that each row reads, `[rows, d]`, and each entry's node.

        `by_leaf` gives the nodes `[rows, T]` of each of its tensors in turn.
        """
        entries, nodes, start = [], [], 0
        for leaf, mine in zip(structure.leaves(), by_leaf, strict=False):
            own = start + np.arange(leaf.size).reshape(self.rows if leaf.is_recourse else 1, -1)
            entries.append(np.broadcast_to(own, (self.rows, own.shape[1])))
            nodes.append(mine[: len(own)].repeat(own.shape[1] // mine.shape[1], 1).ravel())
            start += leaf.size
        return np.hstack(entries), np.concatenate(nodes)

    def _nodes(self, labels: np.ndarray) -> np.ndarray:
        """`[rows, columns]`: the node of each label. Labels with the same rows are one node."""
        columns, column = np.unique(labels, axis=1, return_inverse=True)
        counts = columns.max(0) + 1
        classes = columns + (counts.cumsum() - counts)
        rows = np.arange(self.rows).repeat(columns.shape[1])
        members = sparse.csr_array((np.ones(classes.size, np.int64), (classes.ravel(), rows)))
        # Two sets of rows with the same sum of random 40-bit numbers are taken to be the same.
        marks = members @ np.random.default_rng(0).integers(1 << 40, size=(self.rows, 2))
        keys = np.column_stack([-np.diff(members.indptr), marks])
        _, first, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.members = members[first].astype(float)
        return node.ravel()[classes][:, column.ravel()]

    @property
    def has_recourse(self) -> bool:
        return self.rows > 1

    def are_siblings(self, key: int, nodes: np.ndarray) -> np.ndarray:
        """For each of these nodes, whether its rows are some children of one node of a risk."""
        members, fits = self.members[nodes], np.zeros(len(nodes), bool)
        sizes, is_within = np.diff(self.members.indptr), np.zeros(len(nodes), bool)
        for column in self.risk_nodes[key].T:
            places = np.arange(self.rows + 1)
            shape = self.rows, len(sizes)
            shared = members @ sparse.csr_array((np.ones(self.rows), column, places), shape)
            is_whole = np.logical_and.reduceat(
                shared.data == sizes[shared.indices], shared.indptr[:-1]
            )
            fits |= is_within & is_whole
            is_within = np.diff(shared.indptr) == 1
        return fits

    def rows_of(self, nodes: np.ndarray) -> np.ndarray:
        return np.unique(self.members[np.unique(nodes)].indices)

    def means(self, entries: np.ndarray) -> np.ndarray:
        """Each variable's mean over its entries, which is exact where those are equal."""
        first = entries[self.entry]
        change = np.bincount(self.variable, entries - first[self.variable])
        return first + change / np.bincount(self.variable)


class TreeRegion(Region):
    """The domains of one row, in every row. All points that it returns respect the labels."""

    def __init__(self, of_row: Region, tree: Tree) -> None:
        vars(self).update(vars(of_row))
        device = of_row.owner.device
        self.of_row, self.size = of_row, len(tree.variable)
        self._entries = torch.from_numpy(tree.entries_of_rows).to(device)
        place, source = torch.from_numpy(tree.place).to(device), np.empty(self.size, np.int64)
        source[tree.entries_of_rows.ravel()] = np.arange(tree.entries_of_rows.size)
        self._source = torch.from_numpy(source[tree.entry[tree.variable]]).to(device)
        for name in ("owner", "separate", "widths", "units"):
            setattr(self, name, getattr(of_row, name)[place])
        self.box = of_row.box[0][place], of_row.box[1][place]
        self.hull = of_row.hull[0][place], of_row.hull[1][place]

    def _by_entry(self, method: Callable[..., Tensor], *flat: Tensor) -> Tensor:
        by_row = self.of_row._by_entry(method, *(x[..., self._entries] for x in flat))
        return by_row.flatten(-2)[..., self._source]

    def magnitude(self, x: Tensor) -> Tensor:
        return self.of_row.magnitude(x[..., self._entries]).flatten(-2)[..., self._source]

    def clip_jacobian(self, z: Tensor, size: Tensor) -> Tensor:
        matrix = z.new_zeros(self.size, self.size)
        for mine in self._entries:
            matrix[mine[:, None], mine] = self.of_row.clip_jacobian(z[mine], size[mine])
        return matrix

    def excess(self, x: Tensor) -> Tensor:
        return self.of_row.excess(x[..., self._entries]).amax(-2)
