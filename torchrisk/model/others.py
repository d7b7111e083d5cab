"""What an agent sees of its rivals."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.domains.layout import PLAYERS, Layout
from torchrisk.errors import TorchriskError

# Up to this many agents, rivals are added up directly: `total - own` can lose small actions.
_FEW = 16


class Profile:
    """Everyone's actions at one moment, `[D]`. Totals are shared by all who look at it."""

    def __init__(self, layout: Layout, flat: Tensor, reads: set[str] | None = None) -> None:
        self.layout, self.flat = layout, flat
        #: Is told how the actions are read: by "sum", as a "total", or "each" by itself.
        self.reads = set() if reads is None else reads
        self._totals: dict[Structure, Tensor] = {}

    def total(self, structure: Structure) -> Tensor:
        if structure not in self._totals:
            self._totals[structure] = self.layout.all_alike(self.flat, structure).sum(0)
        return self._totals[structure].clone()

    def action(self, i: int) -> Any:
        structure = self.layout.structures[i]
        return structure.bind(self.flat[self.layout.span(i)].reshape(structure.shape).clone())


class Others:
    """The rivals' actions, held constant for autograd.

    `others["name"]` is one rival's action, and iteration gives the rivals' names. `sum`, `mean` and
    `stack` need rivals whose actions have one shape. A lone agent's sum and mean are zero.

    Where actions have named parts, `others.sum()["part"]` adds over the rivals that have that part.
    Where they are modules, `others.sum()(signal)` adds their outputs. So it is with `mean`, `stack`
    and `total`. A `Market` is read by its name alone.
    """

    def __init__(
        self,
        profile: Profile,
        position: int | None,
        slot: Tensor | None = None,
        notice: Callable[[str | None], None] = lambda name: None,
    ) -> None:
        # In a batch of agents `position` is the first one's, `slot` is each one's own, and
        # `notice` hears of reads by name, whose answer may differ within the batch. Among the
        # holders of a part that the agent lacks, it has no position.
        self._profile, self._position, self._notice = profile, position, notice
        self._layout = layout = profile.layout
        self._own: Any = None if position is None else layout.structures[position]
        self._slot: Any = layout.slot[position] if slot is None and position is not None else slot
        self._shifts: tuple[Tensor, ...] = ()

    def _shifted(self, own: Tensor, total: Tensor) -> "Others":
        """As if the agent's own action and the sum of all had moved by these, which are zeros."""
        shifted = copy.copy(self)
        shifted._shifts = own.reshape(self._own.shape), total.reshape(self._own.shape)
        return shifted

    def __len__(self) -> int:
        if self._layout.has_markets:
            return len(self._holders(PLAYERS))
        return len(self._layout.names) - (self._position is not None)

    def __iter__(self) -> Iterator[str]:
        self._notice(None)
        return (
            name
            for i, name in enumerate(self._layout.names)
            if i != self._position and not self._layout.structures[i].is_market
        )

    def __getitem__(self, name: str) -> Any:
        self._notice(name)
        self._profile.reads.add("each")
        i = self._layout.position.get(name)
        if i is None or i == self._position:
            rivals = [n for k, n in enumerate(self._layout.names[:9]) if k != self._position]
            raise TorchriskError(f"others has no {name!r}; its rivals include {rivals}")
        return self._profile.action(i)

    def stack(self) -> Any:
        """`[rivals, *action]`, in the game's order."""
        if (combined := self._of_parts_or_rules("stack")) is not None:
            return combined
        self._profile.reads.add("each")
        return self._stack()

    def sum(self) -> Any:
        """`[*action]`: the sum over the rivals."""
        if (combined := self._of_parts_or_rules("sum")) is not None:
            return combined
        self._profile.reads.update(["sum"][: len(self)])
        found = self._sum()
        return found + (self._shifts[1] - self._shifts[0]) if self._shifts else found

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
        self._profile.reads.add("total")
        found = self._profile.total(structures[0])
        return found + self._shifts[1] if self._shifts else found

    def _rival_structures(self) -> list[Structure]:
        """For a lone agent, its own."""
        alike = self._layout.alike
        return [s for s, agents in alike.items() if len(agents) > (s == self._own)] or [self._own]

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
        self._profile.reads.update(["each", "total"] if method == "total" else ["each"])
        if method != "total":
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
        if position is not None and isinstance(self._slot, Tensor):
            slots = self._layout.part_slots(self._own, part, profile.flat.device)
            slot = slots.index_select(0, self._slot[None])[0]
        entries = self._layout.part(profile.flat, part)
        holders = Others(Profile(layout, entries, profile.reads), position, slot, self._notice)
        if not self._shifts:
            return holders
        span = next(span for other, _, span in self._own.spans() if other == part)
        return holders._shifted(*(shift[span] for shift in self._shifts))


def _shapes(structures: list[Structure]) -> str:
    return ", ".join("a module" if s.is_module else str(list(s.shape)) for s in structures)


class _ByPart(Mapping[str, Any]):
    """The rivals' sum, mean, stack or total by part. Each is worked out when it is read."""

    def __init__(self, others: Others, method: str) -> None:
        self._others, self._method = others, method

    def __getitem__(self, part: str) -> Any:
        if part not in self:
            raise _NoSuchPart(f"no action has a part {part!r}; the parts are {list(self)}")
        return getattr(self._others._holders(part), self._method)()

    def __contains__(self, part: object) -> bool:
        return part in self._others._layout.of_part

    def __iter__(self) -> Iterator[str]:
        return iter(self._others._layout.of_part)

    def __len__(self) -> int:
        return len(self._others._layout.of_part)


class _NoSuchPart(TorchriskError, KeyError):
    """A `KeyError` too, so that `get` gives its default."""

    __str__ = TorchriskError.__str__
