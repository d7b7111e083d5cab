"""What an agent sees of its rivals."""

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.errors import TorchriskError

# Up to this many agents, rivals are added up directly: `total - own` can lose small actions.
_FEW = 16


class Profile:
    """Everyone's actions at one moment, `[D]`. Totals are shared by all who look at it."""

    def __init__(self, layout: Layout, flat: Tensor, reads: set[str] | None = None) -> None:
        self.layout, self.flat = layout, flat
        #: Is told how the actions are read: by "sum", as a "total", or "each" by itself.
        self.reads = set() if reads is None else reads
        self._totals: dict[tuple[int, ...], Tensor] = {}

    def total(self, shape: tuple[int, ...]) -> Tensor:
        if shape not in self._totals:
            self._totals[shape] = self.layout.all_of_shape(self.flat, shape).sum(0)
        return self._totals[shape].clone()


class Others:
    """The rivals' actions, held constant for autograd.

    `sum`, `mean` and `stack` need rivals whose actions have one shape. A lone agent's sum and mean
    are zero. `others["name"]` is one rival's action, and iteration gives the rivals' names.
    """

    def __init__(
        self,
        profile: Profile,
        position: int,
        slot: Tensor | None = None,
        notice: Callable[[str | None], None] = lambda name: None,
    ) -> None:
        # In a batch of agents `position` is the first one's, `slot` is each one's own, and
        # `notice` hears of reads by name, whose answer may differ within the batch.
        self._profile, self._position, self._notice = profile, position, notice
        self._layout = layout = profile.layout
        self._shape = layout.shapes[position]
        self._slot = layout.slot[position] if slot is None else slot
        self._shifts: tuple[Tensor, ...] = ()

    def _shifted(self, own: Tensor, total: Tensor) -> "Others":
        """As if the agent's own action and the sum of all had moved by these, which are zeros."""
        shifted = copy.copy(self)
        shifted._shifts = own.reshape(self._shape), total.reshape(self._shape)
        return shifted

    def __len__(self) -> int:
        return len(self._layout.names) - 1

    def __iter__(self) -> Iterator[str]:
        self._notice(None)
        return (name for i, name in enumerate(self._layout.names) if i != self._position)

    def __getitem__(self, name: str) -> Tensor:
        self._notice(name)
        self._profile.reads.add("each")
        i = self._layout.position.get(name)
        if i is None or i == self._position:
            rivals = [n for k, n in enumerate(self._layout.names[:9]) if k != self._position]
            raise TorchriskError(f"others has no {name!r}; its rivals include {rivals}")
        return self._profile.flat[self._layout.span(i)].reshape(self._layout.shapes[i]).clone()

    def _rival_shape(self) -> tuple[int, ...]:
        alike = self._layout.alike
        shapes = [s for s, agents in alike.items() if len(agents) > (s == self._shape)]
        if len(shapes) > 1:
            raise TorchriskError(
                f"its rivals' actions differ in shape ({', '.join(str(list(s)) for s in shapes)}), "
                'so they have no sum, mean or stack; read them by name, as others["name"]'
            )
        return shapes[0] if shapes else self._shape

    def stack(self) -> Tensor:
        """`[rivals, *action]`, in the game's order."""
        self._profile.reads.add("each")
        return self._stack()

    def _stack(self) -> Tensor:
        shape = self._rival_shape()
        actions = self._layout.all_of_shape(self._profile.flat, shape)
        if shape != self._shape:
            return actions.clone()
        index = torch.arange(len(self), device=actions.device)
        return actions.index_select(0, index + (index >= self._slot))

    def sum(self) -> Tensor:
        """`[*action]`: the sum over the rivals."""
        self._profile.reads.update(["sum"][: len(self)])
        found = self._sum()
        return found + (self._shifts[1] - self._shifts[0]) if self._shifts else found

    def total(self) -> Tensor:
        """`[*action]`: the sum of everyone's actions, the agent's own included, held constant.

        An agent that reads it takes prices or congestion as given, and ignores its own effect.
        """
        if len(self._layout.alike) > 1:
            shapes = ", ".join(str(list(shape)) for shape in self._layout.alike)
            raise TorchriskError(f"the actions differ in shape ({shapes}), so they have no total")
        self._profile.reads.add("total")
        found = self._profile.total(self._shape)
        return found + self._shifts[1] if self._shifts else found

    def _sum(self) -> Tensor:
        shape = self._rival_shape()
        if shape != self._shape:
            return self._profile.total(shape)
        if len(self) < _FEW:
            return self._stack().sum(0)
        actions = self._layout.all_of_shape(self._profile.flat, shape)
        slot = torch.as_tensor(self._slot, device=actions.device)
        return self._profile.total(shape) - actions.index_select(0, slot[None])[0]

    def mean(self) -> Tensor:
        """`[*action]`: the mean over the rivals."""
        return self.sum() / max(len(self), 1)
