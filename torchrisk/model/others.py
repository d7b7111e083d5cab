"""What an agent sees of its rivals."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.domains.layout import PLAYERS, Layout
from torchrisk.errors import MissingKey, TorchriskError
from torchrisk.model.reads import EACH, NEIGHBORS, Named, Reads, Shifts, Total

# Up to this many agents, rivals are added up directly: `total - own` can lose small actions.
_FEW = 16


class Profile:
    """Everyone's actions at one moment, `[D]`. Totals are shared by all who look at it."""

    def __init__(
        self,
        layout: Layout,
        flat: Tensor,
        reads: Reads | None = None,
        parts: tuple[str, ...] = (),
    ) -> None:
        self.layout, self.flat = layout, flat
        #: Is told how the actions are read. `parts` lead from the game's layout to this one.
        self.reads, self.parts = {} if reads is None else reads, parts
        self._totals: dict[Structure, Tensor] = {}

    def note(self, *reads: Any) -> None:
        self.reads.update(dict.fromkeys(reads))

    def total(self, structure: Structure) -> Tensor:
        if structure not in self._totals:
            self._totals[structure] = self.layout.all_alike(self.flat, structure).sum(0)
        return self._totals[structure].clone()

    def entries(self, k: int) -> Tensor:
        """A copy of those of the name at this position."""
        return self.flat[self.layout.starts[k] : self.layout.starts[k + 1]].clone()

    def action(self, k: int) -> Any:
        return self.layout.bound(k, self.entries(k))


class Batch(Protocol):
    """Agents that share one call."""

    def notice(self, name: str | None) -> None:
        """They read this name, or all names, and the answer may differ between them."""

    def named(self, key: Any) -> tuple[Named, Tensor] | None:
        """If the key stands for another name in each: that read, and their `slot` of each rival."""


class Others:
    """The rivals' actions, held constant for autograd.

    `others["name"]` is one rival's action, and iteration gives the rivals' names. `sum`, `mean` and
    `stack` need rivals whose actions have one shape. A lone agent's sum and mean are zero.

    Where actions have named parts, `others.sum()["part"]` adds over the rivals that have that part.
    Where they are modules, `others.sum()(signal)` adds their outputs. So it is with `mean`, `stack`
    and `total`. A `Market` is read by its name alone.

    Each member of a `Population` counts as a rival. Its name gives all of them, `[size, *action]`.
    """

    def __init__(
        self,
        profile: Profile,
        position: int | None,
        slot: Tensor | int | None = None,
        batch: Batch | None = None,
        neighbors: Tensor | None = None,
        place: Tensor | int = 0,
    ) -> None:
        # In a `batch` of agents `position` is the first one's, and `slot` is each one's own, as is
        # its `place` in the batch. Among the holders of a part that the agent lacks, it has no
        # position.
        self._profile, self._position, self._batch = profile, position, batch
        self._layout = layout = profile.layout
        self._own: Any = None if position is None else layout.structures[position]
        self._slot: Any = layout.slot[position] if slot is None and position is not None else slot
        self._neighbors, self._place = neighbors, place
        self._shifts = Shifts(None, {})

    def _shifted(self, shifts: Shifts) -> "Others":
        shifted = copy.copy(self)
        shifted._shifts = shifts
        return shifted

    def _read(self, read: Any, value: Tensor) -> Tensor:
        self._profile.note(read)
        shift = self._shifts.by_read.get(read)
        return value if shift is None else value + shift.reshape(value.shape)

    def _notice(self, name: str | None) -> None:
        if self._batch is not None:
            self._batch.notice(name)

    def _refuse_own_population(self) -> None:
        if self._own is not None and self._own.members is not None:
            raise TorchriskError(
                "the members of its population have no names of their own; read them through "
                "others.sum(), .mean(), .total(), .neighbors() or .stack()"
            )

    def __len__(self) -> int:
        if self._layout.has_markets:
            return len(self._holders(PLAYERS))
        return self._layout.count - (self._position is not None)

    def __iter__(self) -> Iterator[str]:
        self._refuse_own_population()
        self._notice(None)
        return (
            name
            for i, name in enumerate(self._layout.names)
            if i != self._position and not self._layout.structures[i].is_market
        )

    def __getitem__(self, name: str) -> Any:
        layout = self._layout
        if self._batch is not None and (varying := self._batch.named(name)) is not None:
            read, slots = varying
            structure = layout.structures[read.positions[0]]
            slot = slots.index_select(0, torch.as_tensor(self._place)[None])
            action = layout.all_alike(self._profile.flat, structure).index_select(0, slot)[0]
            return structure.bind(self._read(read, action))
        self._notice(name)
        k = layout.position.get(name)
        if k is not None and k == self._position:
            self._refuse_own_population()
        if k is None or k == self._position:
            rivals = [n for j, n in enumerate(layout.names[:9]) if j != self._position]
            raise TorchriskError(f"others has no {name!r}; its rivals include {rivals}")
        return layout.bound(k, self._read(self._named(k), self._profile.entries(k)))

    def _named(self, k: int) -> Named:
        """An agent that is called outside its batch uses the batch's read of that rival."""
        for read in self._shifts.by_read if isinstance(self._place, int) else ():
            if isinstance(read, Named) and read.positions[self._place % len(read.positions)] == k:
                return read
        return Named((k,))

    def neighbors(self) -> Any:
        """`[*action]`: `sum_j graph[i, j] * x_j`, over the game's `graph`."""
        if (links := self._layout.links) is None:
            raise TorchriskError("others.neighbors() needs a graph: pass Game(agents, graph=...)")
        if self._neighbors is None:
            raise TorchriskError(
                f"the actions of the graph's neighbours ({_shapes(links.structures)}) must be "
                'tensors of one shape to be added up; read them by name, as others["name"]'
            )
        structure = links.structures[0]
        return structure.bind(
            self._read(NEIGHBORS, self._neighbors.reshape(structure.shape).clone())
        )

    def stack(self) -> Any:
        """`[rivals, *action]`, in the game's order."""
        if (combined := self._of_parts_or_rules("stack")) is not None:
            return combined
        self._profile.note(EACH)
        return self._stack()

    def sum(self) -> Any:
        """`[*action]`: the sum over the rivals."""
        if (combined := self._of_parts_or_rules("sum")) is not None:
            return combined
        found, structure = self._sum(), self._rival_structure()
        if not len(self):
            return found
        self._profile.note("sum")
        if structure == self._own and self._shifts.own is not None:
            found = found - self._shifts.own.reshape(structure.shape)
        return self._read(Total(self._profile.parts, structure), found)

    def mean(self) -> Any:
        """`[*action]`: the mean over the rivals."""
        if (combined := self._of_parts_or_rules("mean")) is not None:
            return combined
        return self.sum() / max(len(self), 1)

    def total(self) -> Any:
        """`[*action]`: the sum of everyone's actions, the agent's own included, held constant.

        An agent that reads it takes prices or congestion as given, and ignores its own effect.
        """
        if (combined := self._of_parts_or_rules("total")) is not None:
            return combined
        structures = list(self._layout.alike)
        if len(structures) > 1:
            raise TorchriskError(
                f"the actions differ in shape ({_shapes(structures)}), so they have no total"
            )
        self._profile.note("total")
        total = self._profile.total(structures[0])
        return self._read(Total(self._profile.parts, structures[0]), total)

    def _rival_structures(self) -> list[Structure]:
        """For a lone agent, its own."""
        counts = self._layout.count_alike
        return [s for s, count in counts.items() if s != self._own or count > 1] or [self._own]

    def _rival_structure(self) -> Structure:
        if len(structures := self._rival_structures()) > 1:
            raise TorchriskError(
                f"its rivals' actions differ in shape ({_shapes(structures)}), so they have no "
                'sum, mean or stack; read them by name, as others["name"]'
            )
        return structures[0]

    def _stack(self) -> Tensor:
        structure = self._rival_structure()
        actions = self._layout.all_alike(self._profile.flat, structure)
        if structure != self._own:
            return actions.clone()
        index = torch.arange(len(self), device=actions.device)
        return actions.index_select(0, index + (index >= self._slot))

    def _sum(self) -> Tensor:
        structure = self._rival_structure()
        if structure != self._own:
            return self._profile.total(structure)
        if len(self) < _FEW:
            return self._stack().sum(0)
        actions = self._layout.all_alike(self._profile.flat, structure)
        slot = torch.as_tensor(self._slot, device=actions.device)
        return self._profile.total(structure) - actions.index_select(0, slot[None])[0]

    def _of_parts_or_rules(self, method: str) -> Any:
        """What that method gives if the actions are dicts or modules, or if there are markets to
        leave out. Otherwise it is None.
        """
        if self._layout.has_markets:
            if not self._layout.of_part[PLAYERS].names:
                raise TorchriskError(f"all agents are markets, which others.{method}() leaves out")
            return getattr(self._holders(PLAYERS), method)()
        if not (self._layout.of_part or self._layout.has_modules):
            return None
        structures = list(self._layout.alike) if method == "total" else self._rival_structures()
        if all(structure.is_module for structure in structures):
            return lambda *args, **kwargs: self._outputs(method, args, kwargs)
        if any(structure.parts and not structure.is_module for structure in structures):
            return _ByPart(self, method)
        return None

    def _outputs(self, method: str, args: tuple, kwargs: dict[str, Any]) -> Tensor:
        self._profile.note(EACH)
        if method == "total":
            self._profile.note("total")
        else:
            self._notice(None)
        everyone = range(len(self._layout.names))
        agents = [i for i in everyone if i != self._position or method == "total"]
        # A lone agent's own rule gives the shape of its rivals' empty stack.
        outputs = [self._profile.action(i)(*args, **kwargs) for i in agents or everyone]
        stack = torch.stack(outputs)[: len(agents)]
        if method == "stack":
            return stack
        return stack.sum(0) / (max(len(agents), 1) if method == "mean" else 1)

    def _holders(self, part: str) -> "Others":
        """The same view, of one part of the actions, among the agents that have it."""
        layout, profile, slot = self._layout.of_part[part], self._profile, None
        name = None if self._position is None else self._layout.names[self._position]
        position = layout.position.get(name)  # type: ignore[arg-type]
        if position is not None and (isinstance(self._slot, Tensor) or self._own.members):
            slots = self._layout.part_slots(self._own, part, profile.flat.device)
            slot = slots.index_select(0, torch.as_tensor(self._slot, device=slots.device)[None])[0]
        entries = self._layout.part(profile.flat, part)
        inner = Profile(layout, entries, profile.reads, (*profile.parts, part))
        own = None if position is None else self._shifts.own
        if own is not None and part != PLAYERS:
            own = own[next(span for other, _, span in self._own.spans() if other == part)]
        return Others(inner, position, slot, self._batch)._shifted(self._shifts._replace(own=own))


def _shapes(structures: list[Structure]) -> str:
    return ", ".join("a module" if s.is_module else str(list(s.shape)) for s in structures)


class _ByPart(Mapping[str, Any]):
    """The rivals' sum, mean, stack or total by part. Each is worked out when it is read."""

    def __init__(self, others: Others, method: str) -> None:
        self._others, self._method = others, method

    def __getitem__(self, part: str) -> Any:
        if part not in self:
            raise MissingKey(f"no action has a part {part!r}; the parts are {list(self)}")
        return getattr(self._others._holders(part), self._method)()

    def __contains__(self, part: object) -> bool:
        return part in self._others._layout.of_part

    def __iter__(self) -> Iterator[str]:
        return iter(self._others._layout.of_part)

    def __len__(self) -> int:
        return len(self._others._layout.of_part)
