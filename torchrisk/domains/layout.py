"""Where each agent's action lies in one flat vector."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.errors import TorchriskError, about
from torchrisk.labels import Axes
from torchrisk.tensors import Index, as_index

#: The key in `Layout.of_part` for all agents but the markets. No part can have this name.
PLAYERS = ""


def _views(structure: Structure) -> list[tuple[str, Structure, slice]]:
    """What a sum over rivals may take of an action: all of it, or one of its named parts."""
    if structure.is_market:
        return []
    whole = PLAYERS, structure, slice(0, structure.size)
    return [whole] if structure.is_module else [whole, *structure.spans()]


class Layout:
    """The actions, flattened and joined in the game's order, as `[..., D]`.

    A name stands for one agent, or for all members of a population. The lists here have an item
    for each name, at its `position`. Agents are numbered from 0 to `count`, members included.
    """

    def __init__(self, structures: Mapping[str, Structure]) -> None:
        self.names, self.structures = list(structures), list(structures.values())
        self._check_orders()
        self.shapes = [structure.shape for structure in self.structures]
        self.sizes = [structure.size for structure in self.structures]
        self.counts = [structure.members or 1 for structure in self.structures]
        self.has_populations = any(s.members is not None for s in self.structures)
        #: Each name's entries, its first entry, and the number of its first agent.
        self.lengths = [n * size for n, size in zip(self.counts, self.sizes, strict=True)]
        self.starts, self.firsts = [0, *accumulate(self.lengths)], [0, *accumulate(self.counts)]
        self.count = self.firsts[-1]
        #: The game's graph, if it has one.
        self.links: Any = None
        self.size = self.starts[-1]
        self.position = {name: i for i, name in enumerate(self.names)}
        #: The positions whose actions have each structure, how many agents those are, and the
        #: place among them of each name's first agent.
        self.alike: dict[Structure, list[int]] = {}
        self.count_alike, self.slot = Counter[Structure](), list[int]()
        for k, structure in enumerate(self.structures):
            self.alike.setdefault(structure, []).append(k)
            self.slot.append(self.count_alike[structure])
            self.count_alike[structure] += self.counts[k]
        self.has_modules = any(structure.has_module for structure in self.alike)
        self.has_recourse = any(structure.has_recourse for structure in self.alike)
        #: For each name of a part, the layout of that part among the agents that have it. If there
        #: are markets, `PLAYERS` has the layout of all other agents.
        self.of_part = {
            key: self._part_layout(key)
            for key in dict.fromkeys(k for s in self.alike for k, _, _ in _views(s))
            if key != PLAYERS
        }
        self.has_markets = any(structure.is_market for structure in self.alike)
        if self.has_markets:
            self.of_part = {PLAYERS: self._part_layout(PLAYERS)}
        self._indices: dict[tuple, Any] = {}

    def _check_orders(self) -> None:
        seen: dict[object, tuple[str, Axes]] = {}
        for name, structure in zip(self.names, self.structures, strict=True):
            axes = structure.axes
            first, order = seen.setdefault(tuple(frozenset(a or ()) for a in axes), (name, axes))
            if order != axes:
                raise TorchriskError(
                    f"agents {first!r} and {name!r} have the same labels in different orders, and "
                    "actions are added by position; put their columns in one order"
                )

    def _part_layout(self, key: str) -> "Layout":
        holders = zip(self.names, self.structures, strict=True)
        return Layout(
            {
                name: part if s.members is None else replace(part, members=s.members)
                for name, s in holders
                for other, part, _ in _views(s)
                if other == key
            }
        )

    @cached_property
    def single_agents(self) -> dict[str, Structure]:
        """The structures by name, without the populations."""
        return {n: s for n, s in zip(self.names, self.structures, strict=True) if s.members is None}

    def position_of(self, i: int) -> int:
        """That of the name under which agent i plays."""
        return bisect_right(self.firsts, i) - 1

    def name_of(self, i: int) -> str:
        """For a message. A population's member has its index, as in `cars[17]`."""
        k = self.position_of(i)
        if self.structures[k].members is None:
            return self.names[k]
        return f"{self.names[k]}[{i - self.firsts[k]}]"

    def size_of(self, i: int) -> int:
        return self.sizes[self.position_of(i)]

    def span(self, i: int) -> slice:
        """The entries of agent i."""
        k = self.position_of(i)
        start = self.starts[k] + (i - self.firsts[k]) * self.sizes[k]
        return slice(start, start + self.sizes[k])

    def columns(self, agents: Sequence[int], device: torch.device) -> Index:
        """The entries of these agents, whose actions have one size."""
        if isinstance(as_index(agents, device), slice):
            return slice(self.span(agents[0]).start, self.span(agents[-1]).stop)
        firsts = np.array([self.span(i).start for i in agents])
        return as_index((firsts[:, None] + np.arange(self.size_of(agents[0]))).ravel(), device)

    def tensor_shapes(self) -> list[tuple[int, ...]]:
        """Of the tensors that make up the actions, in order. A population's are one tensor."""
        return [
            shape
            for s in self.structures
            for shape in (s.tensor_shapes() if s.members is None else [(s.members, *s.shape)])
        ]

    def entries_alike(self, flat: Tensor, structure: Structure) -> Tensor:
        """The entries of `flat`, `[..., D]`, that belong to actions of this structure."""
        if len(self.alike) > 1:
            if (key := (structure, flat.device)) not in self._indices:
                spans = [np.arange(*self.starts[k : k + 2]) for k in self.alike[structure]]
                self._indices[key] = as_index(np.concatenate(spans), flat.device)
            flat = flat[..., self._indices[key]]
        return flat

    def all_alike(self, flat: Tensor, structure: Structure) -> Tensor:
        """`[agents, *shape]`: every action of this structure in `flat`, `[D]`."""
        flat = self.entries_alike(flat, structure)
        return flat.reshape(-1, *structure.shape) if structure.shape else flat

    def part(self, flat: Tensor, name: str) -> Tensor:
        """The entries of `flat`, `[D]`, that make up the layout `of_part[name]`."""
        if (key := (name, flat.device)) not in self._indices:
            columns = [
                np.arange(*self.starts[k : k + 2]).reshape(self.counts[k], -1)[:, span].ravel()
                for k in map(self.position.__getitem__, self.of_part[name].names)
                for other, _, span in _views(self.structures[k])
                if other == name
            ]
            self._indices[key] = as_index(np.concatenate(columns), flat.device)
        return flat[self._indices[key]]

    def part_slots(self, structure: Structure, name: str, device: torch.device) -> Tensor:
        """For the agents of a structure, by their `slot`: their slots in `of_part[name]`."""
        if (key := (structure, name, device)) not in self._indices:
            inner = self.of_part[name]
            slots = [
                inner.slot[inner.position[self.names[k]]] + np.arange(self.counts[k])
                for k in self.alike[structure]
            ]
            self._indices[key] = torch.from_numpy(np.concatenate(slots)).to(device)
        return self._indices[key]

    def unpack(self, flat: Tensor) -> dict[str, Any]:
        """`[..., D]` to `[..., *action]` by name; an action with parts is a dict of those."""
        pieces = zip(self.names, self.structures, flat.split(self.lengths, -1), strict=True)
        return {
            name: s.unpack(piece if s.members is None else piece.unflatten(-1, (s.members, -1)))
            for name, s, piece in pieces
        }

    def bound(self, k: int, entries: Tensor) -> Any:
        """The entries of the name at position k, as users' functions get them."""
        structure = self.structures[k]
        if structure.members is None:
            return structure.bind(entries.reshape(structure.shape))
        return structure.unpack(entries.reshape(structure.members, -1))

    def bind(self, flat: Tensor) -> dict[str, Any]:
        """`[D]` to the actions by name, likewise."""
        pieces = enumerate(flat.split(self.lengths))
        return {self.names[k]: self.bound(k, piece) for k, piece in pieces}

    def joined(self, actions: Mapping[str, Any]) -> Tensor:
        """The inverse of `unpack`."""
        rows = []
        for name, structure, length in zip(self.names, self.structures, self.lengths, strict=True):
            x = structure.joined(actions[name])
            lead = x.ndim - len(structure.shape) - (structure.members is not None)
            rows.append(x.reshape(*x.shape[:lead], length))
        return torch.cat(rows, -1)

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """`[..., N]` to `[...]` by name, or to `[..., members]` for a population."""
        pieces = zip(self.names, self.structures, values.split(self.counts, -1), strict=True)
        return {name: v[..., 0] if s.members is None else v for name, s, v in pieces}

    def split_limits(self, values: Tensor, labels: Sequence[Sequence[str]]) -> dict[str, Tensor]:
        """`[..., all own limits]` to `[..., m]` by name, or `[..., members, m]`.

        `labels` are those of an agent's m limits, for each name.
        """
        counts = [count * len(some) for count, some in zip(self.counts, labels, strict=True)]
        pieces = zip(self.names, self.structures, labels, values.split(counts, -1), strict=True)
        return {
            name: v if s.members is None else v.unflatten(-1, (s.members, len(some)))
            for name, s, some, v in pieces
        }

    def by_name(self, values: Tensor) -> dict[str, Any]:
        """`[N]` to floats by name, or to a tensor `[members]` for a population."""
        return {name: v.clone() if v.ndim else v.item() for name, v in self.split(values).items()}

    def pack(self, actions: Mapping[str, Any], like: Tensor, what: str = "actions") -> Tensor:
        """One action for each name to `[D]`, in the dtype and on the device of `like`."""
        if not isinstance(actions, Mapping):
            raise TorchriskError(f"{what} must map each agent's name to its action")
        for name in actions:
            if name not in self.position:
                raise TorchriskError(f"{what} names {name!r}, which is not an agent of the game")
        pieces = []
        for name, structure in zip(self.names, self.structures, strict=True):
            with about(name):
                if name not in actions:
                    raise TorchriskError(f"it is missing from {what}")
                pieces.append(structure.pack(actions[name], what).flatten().to(like))
        return torch.cat(pieces)
