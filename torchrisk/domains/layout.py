"""Where each agent's action lies in one flat vector."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.errors import TorchriskError, about
from torchrisk.labels import Axes
from torchrisk.tensors import Index, as_index

PLAYERS = ""  # which is no part's name


def _views(structure: Structure) -> list[tuple[str, Structure, slice]]:
    """What a sum over rivals may take of an action: all of it, or one of its named parts."""
    if structure.is_market:
        return []
    whole = PLAYERS, structure, slice(0, structure.size)
    return [whole] if structure.is_module else [whole, *structure.spans()]


class Layout:
    """The actions, flattened and joined in the game's order, as `[..., D]`."""

    def __init__(self, structures: Mapping[str, Structure]) -> None:
        self.names, self.structures = list(structures), list(structures.values())
        self._check_orders()
        self.shapes = [structure.shape for structure in self.structures]
        self.sizes = [structure.size for structure in self.structures]
        self.starts = [0, *accumulate(self.sizes)]
        self.size = self.starts[-1]
        self.position = {name: i for i, name in enumerate(self.names)}
        #: The agents whose actions have each structure, and each agent's place among them.
        self.alike: dict[Structure, list[int]] = {}
        self.slot = []
        for i, structure in enumerate(self.structures):
            agents = self.alike.setdefault(structure, [])
            self.slot.append(len(agents))
            agents.append(i)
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
        return Layout({name: p for name, s in holders for k, p, _ in _views(s) if k == key})

    def span(self, i: int) -> slice:
        return slice(self.starts[i], self.starts[i + 1])

    def columns(self, agents: Sequence[int], device: torch.device) -> Index:
        if list(agents) == list(range(agents[0], agents[-1] + 1)):
            return slice(self.starts[agents[0]], self.starts[agents[-1] + 1])
        return as_index([c for i in agents for c in range(*self.starts[i : i + 2])], device)

    def all_alike(self, flat: Tensor, structure: Structure) -> Tensor:
        """`[agents, *shape]`: every action of this structure in `flat`, `[D]`."""
        if len(self.alike) > 1:
            if (key := (structure, flat.device)) not in self._indices:
                self._indices[key] = self.columns(self.alike[structure], flat.device)
            flat = flat[self._indices[key]]
        return flat.reshape(-1, *structure.shape) if structure.shape else flat

    def part(self, flat: Tensor, name: str) -> Tensor:
        """The entries of `flat`, `[D]`, that make up the layout `of_part[name]`."""
        if (key := (name, flat.device)) not in self._indices:
            columns = [
                self.starts[i] + column
                for i in map(self.position.__getitem__, self.of_part[name].names)
                for other, _, span in _views(self.structures[i])
                for column in (range(span.start, span.stop) if other == name else ())
            ]
            self._indices[key] = as_index(columns, flat.device)
        return flat[self._indices[key]]

    def part_slots(self, structure: Structure, name: str, device: torch.device) -> Tensor:
        """For the agents of a structure, by their `slot`: their slots in `of_part[name]`."""
        if (key := (structure, name, device)) not in self._indices:
            inner = self.of_part[name]
            slots = [inner.slot[inner.position[self.names[i]]] for i in self.alike[structure]]
            self._indices[key] = torch.tensor(slots, device=device)
        return self._indices[key]

    def unpack(self, flat: Tensor) -> dict[str, Any]:
        """`[..., D]` to `[..., *action]` by name; an action with parts is a dict of those."""
        pieces = zip(self.names, self.structures, flat.split(self.sizes, -1), strict=True)
        return {name: structure.unpack(piece) for name, structure, piece in pieces}

    def bind(self, flat: Tensor) -> dict[str, Any]:
        """`[D]` to the actions by name, as users' functions get them."""
        pieces = zip(self.names, self.structures, flat.split(self.sizes), strict=True)
        return {name: s.bind(piece.reshape(s.shape)) for name, s, piece in pieces}

    def joined(self, actions: Mapping[str, Any]) -> Tensor:
        """The inverse of `unpack`."""
        rows = []
        for name, structure in zip(self.names, self.structures, strict=True):
            x = structure.joined(actions[name])
            rows.append(x.reshape(*x.shape[: x.ndim - len(structure.shape)], structure.size))
        return torch.cat(rows, -1)

    def by_name(self, values: Tensor) -> dict[str, float]:
        """`[N]`, one number for each agent, to floats by name."""
        return dict(zip(self.names, values.tolist(), strict=True))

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
                pieces.append(structure.pack(actions[name], what).to(like))
        return torch.cat(pieces)
