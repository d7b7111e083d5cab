"""Where each agent's action lies in one flat vector."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError, about
from torchrisk.labels import Axes, aligned, axes_of
from torchrisk.tensors import Index, as_float, as_index


class Layout:
    """The actions, flattened and joined in the game's order, as `[..., D]`."""

    def __init__(self, shapes: Mapping[str, Sequence[int]], axes: Sequence[Axes] = ()) -> None:
        self.names = list(shapes)
        #: The labels of each action's entries.
        self.axes = list(axes) or [()] * len(shapes)
        self._check_orders()
        self.shapes = [tuple(shape) for shape in shapes.values()]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.starts = [0, *accumulate(self.sizes)]
        self.size = self.starts[-1]
        self.position = {name: i for i, name in enumerate(self.names)}
        #: The agents whose actions have each shape, and each agent's place among them.
        self.alike: dict[tuple[int, ...], list[int]] = {}
        self.slot = []
        for i, shape in enumerate(self.shapes):
            self.slot.append(len(self.alike.setdefault(shape, [])))
            self.alike[shape].append(i)
        self._alike_columns: dict[tuple, Index] = {}

    def _check_orders(self) -> None:
        seen: dict[object, tuple[str, Axes]] = {}
        for name, axes in zip(self.names, self.axes, strict=True):
            first, order = seen.setdefault(tuple(frozenset(a or ()) for a in axes), (name, axes))
            if order != axes:
                raise TorchriskError(
                    f"agents {first!r} and {name!r} have the same labels in different orders, and "
                    "actions are added by position; put their columns in one order"
                )

    def span(self, i: int) -> slice:
        return slice(self.starts[i], self.starts[i + 1])

    def columns(self, agents: Sequence[int], device: torch.device) -> Index:
        return as_index([c for i in agents for c in range(*self.starts[i : i + 2])], device)

    def all_of_shape(self, flat: Tensor, shape: tuple[int, ...]) -> Tensor:
        """`[agents, *shape]`: every action of this shape in `flat`, `[D]`."""
        if len(self.alike) > 1:
            key = shape, flat.device
            if key not in self._alike_columns:
                self._alike_columns[key] = self.columns(self.alike[shape], flat.device)
            flat = flat[self._alike_columns[key]]
        return flat.reshape(-1, *shape) if shape else flat

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        """`[..., D]` to `[..., *action]` by name."""
        parts = zip(self.names, self.shapes, flat.split(self.sizes, -1), strict=True)
        return {name: part.reshape((*flat.shape[:-1], *shape)) for name, shape, part in parts}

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
        parts = []
        for name, shape, axes in zip(self.names, self.shapes, self.axes, strict=True):
            with about(name):
                if name not in actions:
                    raise TorchriskError(f"it is missing from {what}")
                part = as_float(what, actions[name]).detach()
                if part.shape != shape:
                    raise TorchriskError(
                        f"its action has shape {list(shape)}, but in {what} it has shape "
                        f"{list(part.shape)}; of a run's actions, pass one trial or their mean"
                    )
                part = aligned(what, part, axes_of(actions[name]), axes, "its entries")
            parts.append(part.to(like).flatten())
        return torch.cat(parts)
