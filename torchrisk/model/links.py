"""A game's graph: reading it, and adding up each agent's neighbours."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.domains.layout import Layout
from torchrisk.errors import TorchriskError
from torchrisk.labels import aligned, axes_of, is_numbering, of_a_square
from torchrisk.tensors import as_float

_DENSE = 0.05  # the share of linked pairs from which a matrix product beats a list of links


def _labels(layout: Layout) -> tuple[str, ...]:
    """Each agent's name, or a member's label. A member without one has its number."""
    labels: list[str] = []
    for name, s in zip(layout.names, layout.structures, strict=True):
        numbers = range(len(labels), len(labels) + (s.members or 0))
        labels += s.member_labels or map(str, numbers) if s.members else [name]
    return tuple(labels)


def _number(node: Any) -> float | None:
    """A node that was read from a file may be a float, or a text such as "3"."""
    try:
        return float(node) if isinstance(node, Real | str) and math.isfinite(float(node)) else None
    except ValueError:
        return None


def _in_order(nodes: list[Any], labels: Sequence[str]) -> list[Any]:
    """The agents' nodes: by name, or else by number, or else in the order that the graph has."""
    by_text = {str(node): node for node in nodes}
    by_number: dict[Any, Any] = {_number(node): node for node in nodes}
    if by_text.keys() == set(labels):
        return [by_text[label] for label in labels]
    is_numeric = None not in by_number and len(by_number) == len(nodes)
    for numbers in ([*map(_number, labels)], range(len(labels)), range(1, len(labels) + 1)):
        if is_numeric and by_number.keys() == set(numbers):
            return [by_number[number] for number in numbers]
    if not is_numbering(labels):
        lacking = [label for label in labels if label not in by_text][:4]
        hint = f"; it has no node for {lacking}" if lacking else ""
        raise TorchriskError(
            f"the graph's nodes must be the agents' names, or their numbers from 0 or 1{hint}"
        )
    if is_numeric and list(by_number) != sorted(by_number):
        raise TorchriskError(
            f"the graph's nodes begin {nodes[:4]}, so it is unclear which agent each stands for; "
            "number them from 0 or 1, or give those numbers as the index of vary"
        )
    return nodes


def _from_networkx(graph: Any, layout: Layout) -> Any:
    import networkx

    nodes = _in_order(list(graph), _labels(layout)) if len(graph) == layout.count else list(graph)
    return networkx.to_scipy_sparse_array(graph, nodes, float) if nodes else np.zeros((0, 0))


def as_graph(given: Any, layout: Layout) -> Tensor:
    """The weights as a dense or a sparse tensor, in the game's order. A tensor is kept itself."""
    if hasattr(given, "adj") and hasattr(given, "is_directed"):
        given = _from_networkx(given, layout)
    if sparse.issparse(given):
        links = sparse.coo_array(given)
        places, weights = np.stack(links.coords).astype(np.int64), as_float("graph", links.data)
        return torch.sparse_coo_tensor(
            torch.from_numpy(places), weights.clone(), links.shape, check_invariants=True
        )
    weights = as_float("graph", given)
    if (have := axes_of(given)) and weights.shape == (layout.count,) * 2:
        have = of_a_square(have, names := _labels(layout))
        order = tuple(_in_order(list(have[1] or names), names))
        return aligned("the graph", weights, have, (order, order), "the agents' names")
    return weights


class Links:
    """The checked weights. Agent `readers[e]` reads agent `sources[e]` with `weights[e]`."""

    def __init__(self, graph: Tensor, layout: Layout) -> None:
        count, self._graph = layout.count, graph
        if graph.shape != (count, count):
            members = ", each member of a population included" if layout.has_populations else ""
            raise TorchriskError(
                f"the graph must have a row and a column for each of the {count:,} agents"
                f"{members}, and has shape {list(graph.shape)}"
            )
        links = graph.detach().to_sparse_coo().coalesce()
        (self.readers, self.sources), self.weights = links.indices(), links.values()
        for e in (~self.weights.isfinite()).nonzero()[:1, 0].tolist():
            i, j = int(self.readers[e]), int(self.sources[e])
            raise TorchriskError(
                f"the graph holds {self.weights[e]} at [{i}, {j}], the weight that agent "
                f"{layout.name_of(i)!r} gives to {layout.name_of(j)!r}"
            )
        for i in self.readers[(self.readers == self.sources) & (self.weights != 0)][:1].tolist():
            raise TorchriskError(
                f"the graph links agent {layout.name_of(i)!r} to itself, at [{i}, {i}]; set the "
                "diagonal to 0, and use x for the agent's own action"
            )
        # The gradient in a weight of 0 needs that pair too.
        self.is_dense = graph.layout == torch.strided and (
            graph.requires_grad or len(self.weights) > _DENSE * count**2
        )
        positions = np.searchsorted(layout.firsts, self.sources.unique().cpu().numpy(), "right") - 1
        read = [layout.structures[k] for k in np.unique(positions)] or layout.structures[:1]
        #: Those of the agents that are anyone's neighbours. Only one kind can be added up.
        self.structures: list[Structure] = list(dict.fromkeys(read))
        self._layout = layout
        alike = np.repeat([s == read[0] for s in layout.structures], layout.counts)
        self._is_alike = torch.from_numpy(alike).to(graph.device)
        #: For each link, the place of its source among the agents of that structure.
        self.slots = (self._is_alike.cumsum(0) - 1)[self.sources]

    @property
    def can_be_added(self) -> bool:
        return len(self.structures) == 1 and not self.structures[0].has_module

    def into(self, agents: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The numbers of the links that these agents read, and each reader's place among them."""
        numbers = torch.as_tensor(np.asarray(agents), device=self.readers.device)
        first, stop = (torch.searchsorted(self.readers, numbers + k) for k in (0, 1))
        places = torch.repeat_interleave(counts := stop - first)
        offsets = (first - (counts.cumsum(0) - counts))[places]
        return offsets + torch.arange(len(places), device=places.device), places


class Neighbors:
    """`sum_j graph[i, j] x_j` for some agents i. If `attached`, gradients reach the weights."""

    def __init__(
        self, links: Links, agents: Sequence[int], like: Tensor, attached: bool = False
    ) -> None:
        self._layout, self._structure, self._count = links._layout, links.structures[0], len(agents)
        graph, self._matrix = links._graph if attached else links._graph.detach(), None
        if links.is_dense:
            self._matrix = graph[list(agents)][:, links._is_alike].to(like)
            #: About the numbers that one point takes.
            self.work = self._matrix.numel() // 16
            return
        chosen, places = links.into(agents)
        weights = graph.to_sparse_coo().coalesce().values() if attached else links.weights
        self._places, self._slots = places.to(like.device), links.slots[chosen].to(like.device)
        self._weights = weights[chosen, None].to(like)
        self.work = len(chosen) * self._structure.size

    def __call__(self, joint: Tensor) -> Tensor:
        """`[trials, agents, size]`, from `[trials, D]`, or from each agent's own copy of that."""
        actions = self._layout.entries_alike(joint, self._structure)
        actions = actions.unflatten(-1, (-1, self._structure.size))
        if self._matrix is not None:
            is_shared = joint.ndim == 2
            return (
                self._matrix @ actions if is_shared else (self._matrix[:, None] @ actions)[:, :, 0]
            )
        if joint.ndim == 2:
            read = actions.index_select(1, self._slots)
        else:
            read = actions[:, self._places, self._slots]
        sums = joint.new_zeros(len(joint), self._count, self._structure.size)
        return sums.index_add(1, self._places, self._weights * read)
