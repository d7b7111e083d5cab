"""The linear map `s = S x` through which agents meet: what they read of each other's actions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.engine.group import Group
from torchrisk.model.reads import EACH, NEIGHBORS, Named, Total


class Reading(NamedTuple):
    """What one group's agents read."""

    #: Its reads in order, with their sizes; None if it gets a copy of all actions.
    sizes: dict[Any, int] | None
    #: Their places in s, `[r]` or `[agents, r]`; None for all of s.
    places: Tensor | None


def _reads_everything(group: Group) -> bool:
    """Code that cannot be mapped may branch on values, and read other names at other points."""
    is_by_name = any(isinstance(read, Named) for read in group.reads)
    return EACH in group.reads or (is_by_name and not group.mapped)


class Coupling:
    """s has each total that is read, then each agent's neighbours, then the entries that are read
    by themselves. S is a list of its nonzeros.
    """

    def __init__(self, layout: Layout, groups: Sequence[Group], like: Tensor) -> None:
        self._layout, self._like = layout, like
        self.entries = torch.arange(layout.size, device=like.device)
        self._nonzeros, self.width = list[tuple[Tensor, Tensor, Tensor]](), 0
        linear = [group for group in groups if not _reads_everything(group)]
        reads = list({read: None for group in linear for read in group.reads})
        totals = [read for read in reads if isinstance(read, Total)]
        self._places: dict[Any, Tensor] = {read: self._add_total(read) for read in totals}
        if NEIGHBORS in reads:
            self._places[NEIGHBORS] = self._add_neighbors()
        named = {read: self._named(read) for read in reads if isinstance(read, Named)}
        single = [self.entries[:0], *(columns.flatten() for columns in named.values())]
        picked = self.entries if len(linear) < len(groups) else torch.cat(single).unique()
        self._picked = self._add(torch.arange(len(picked), device=like.device), picked, len(picked))
        for read, columns in named.items():
            self._places[read] = self._picked[torch.searchsorted(picked, columns)]
        self._rows, self._columns, self._weights = map(torch.cat, zip(*self._nonzeros, strict=True))
        del self._nonzeros

    def _add(self, rows: Tensor, columns: Tensor, count: int, weights: Any = None) -> Tensor:
        """Append `count` rows to S, and return their places."""
        weights = self._like.new_ones(()) if weights is None else weights.to(self._like)
        rows, columns, weights = torch.broadcast_tensors(rows + self.width, columns, weights)
        self._nonzeros.append((rows.flatten(), columns.flatten(), weights.flatten()))
        self.width += count
        return torch.arange(self.width - count, self.width, device=rows.device)

    def _add_total(self, total: Total) -> Tensor:
        layout, entries, size = self._layout, self.entries, total.structure.size
        for part in total.parts:
            layout, entries = layout.of_part[part], layout.part(entries, part)
        columns = layout.entries_alike(entries, total.structure).view(-1, size)
        return self._add(self.entries[:size], columns, size)

    def _add_neighbors(self) -> Tensor:
        links = self._layout.links
        size, device = links.structures[0].size, self._like.device
        actions = self._layout.entries_alike(self.entries, links.structures[0]).view(-1, size)
        rows = links.readers.to(device)[:, None] * size + self.entries[:size]
        given = actions[links.slots.to(device)], self._layout.count * size, links.weights[:, None]
        return self._add(rows, *given).view(-1, size)

    def _named(self, read: Named) -> Tensor:
        """The entries, `[agents or 1, size]`."""
        layout = self._layout
        starts = self.entries.new_tensor([layout.starts[k] for k in read.positions])
        return starts[:, None] + self.entries[: layout.lengths[read.positions[0]]]

    def reading(self, group: Group) -> Reading:
        if _reads_everything(group):
            return Reading(None, None if len(self._picked) == self.width else self._picked)
        parts = {
            read: self._places[read][group.index] if read == NEIGHBORS else self._places[read]
            for read in group.reads
            if read in self._places
        }
        sizes = {read: places.shape[-1] for read, places in parts.items()}
        if not parts:
            return Reading(sizes, None)
        count = max(len(torch.atleast_2d(places)) for places in parts.values())
        places = torch.cat([places.expand(count, -1) for places in parts.values()], 1)
        return Reading(sizes, places[0] if count == 1 else places)

    @cached_property
    def matrix(self) -> Any:
        """S, as a sparse matrix of SciPy's."""
        rows, columns, weights = (
            v.cpu().numpy() for v in (self._rows, self._columns, self._weights)
        )
        return sparse.csr_array(
            (weights.astype(float), (rows, columns)), (self.width, self._layout.size)
        )
