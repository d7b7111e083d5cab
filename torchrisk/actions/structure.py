"""The one adapter between an action as the user states it and its flat vector of entries."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.actions.parts import Parts
from torchrisk.actions.recourse import Recourse
from torchrisk.actions.rules import trainable, with_parameters
from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, aligned, axes_of
from torchrisk.tensors import as_float


@dataclass(frozen=True)
class Structure:
    """A tensor of this `shape`; or else named parts, and `shape` is that of their flat vector.

    The parts of a module are its trainable parameters.
    """

    shape: tuple[int, ...]
    parts: tuple[tuple[str, "Structure"], ...] = ()
    is_module: bool = False
    #: Whether it is a `Recourse`. The first dimension of its shape then counts rows.
    is_recourse: bool = False
    #: Whether it is the action of a `Market`.
    is_market: bool = False
    #: The labels of a tensor's entries.
    axes: Axes = field(default=(), compare=False)
    #: None in a structure that was read from a result.
    module: nn.Module | None = field(default=None, compare=False)
    #: For a population, how many members have such an action, and any labels that they have.
    members: int | None = field(default=None, compare=False)
    member_labels: Sequence[str] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, action: Any, axes: Axes = (), rows: int = 1) -> "Structure":
        """That of an agent's `action`, with so many rows in each `Recourse`."""
        if isinstance(action, Tensor):
            return cls(tuple(action.shape), axes=axes)
        if isinstance(action, Recourse):
            return cls((rows, *action.start.shape), is_recourse=True, axes=action._axes)
        if isinstance(action, Parts):
            parts = {k: cls.of(part, action._axes[k], rows) for k, part in action.items()}
            return cls._joined(parts)
        return cls._joined({k: cls.of(p) for k, p in trainable(action).items()}, True, action)

    @classmethod
    def _joined(
        cls, parts: Mapping[str, "Structure"], is_module: bool = False, module: Any = None
    ) -> "Structure":
        size = sum(part.size for part in parts.values())
        return cls((size,), tuple(parts.items()), is_module, module=module)

    def described(self) -> dict[str, Any]:
        """As plain data, for a result."""
        plain: dict[str, Any] = {"shape": list(self.shape), "labels": self._labels()}
        if self.is_recourse:
            plain["is_recourse"] = True
        if self.is_market:
            plain["is_market"] = True
        if self.members is not None:
            plain["members"] = self.members
            plain["member_labels"] = self.member_labels and list(self.member_labels)
        if self.parts:
            plain["parts"] = {name: part.described() for name, part in self.parts}
            plain["is_module"] = self.is_module
        return plain

    @classmethod
    def from_description(cls, plain: Mapping[str, Any]) -> "Structure":
        if "parts" in plain:
            parts = {name: cls.from_description(part) for name, part in plain["parts"].items()}
            structure = cls._joined(parts, plain["is_module"])
        else:
            structure = cls(tuple(plain["shape"]), is_recourse=plain.get("is_recourse", False))
        return replace(structure, members=plain["members"]) if "members" in plain else structure

    def _labels(self) -> list[str] | None:
        """The entries' names, if they have any and no two are the same."""
        axes = (None,) * self.is_recourse + self.axes
        if len(axes) != len(self.shape) or not any(axes):
            return None
        sides = [axis or range(size) for axis, size in zip(axes, self.shape, strict=True)]
        labels = [",".join(map(str, index)) for index in itertools.product(*sides)]
        return labels if len(set(labels)) == self.size else None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_module(self) -> bool:
        return self.is_module or any(part.has_module for _, part in self.parts)

    @property
    def has_recourse(self) -> bool:
        return self.is_recourse or any(part.has_recourse for _, part in self.parts)

    def leaves(self) -> list["Structure"]:
        """The structures of its tensors, in the order of the entries."""
        return [leaf for _, part in self.parts for leaf in part.leaves()] or [self]

    def spans(self) -> Iterator[tuple[str, "Structure", slice]]:
        """Each part's name, structure and entries."""
        start = 0
        for name, part in self.parts:
            yield name, part, slice(start, start + part.size)
            start += part.size

    def tensors(self, value: Any) -> list[Tensor]:
        """Those of an agent's `action` or of an unpacked one, in the order of the entries."""
        if not self.parts:
            return [value.start if isinstance(value, Recourse) else value]
        value = value if isinstance(value, Mapping) else dict(value.named_parameters())
        return [tensor for name, part in self.parts for tensor in part.tensors(value[name])]

    def tensor_shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape for leaf in self.leaves()]

    def joined(self, value: Any) -> Tensor:
        """The `tensors` as `[..., *shape]`. Their leading dimensions and their graph are kept."""
        if not self.parts:
            return value.start[None] if isinstance(value, Recourse) else value
        value = value if isinstance(value, Mapping) else dict(value.named_parameters())
        pieces = [(part.joined(value[name]), part) for name, part in self.parts]
        rows = [x.reshape(*x.shape[: x.ndim - len(part.shape)], part.size) for x, part in pieces]
        return torch.cat(rows, -1)

    def _split(self, flat: Tensor) -> Iterator[tuple[str, "Structure", Tensor]]:
        pieces = flat.split([part.size for _, part in self.parts], -1)
        return ((*pair, piece) for pair, piece in zip(self.parts, pieces, strict=True))

    def unpack(self, flat: Tensor) -> Any:
        """`[..., size]` as a result holds it: `[..., *shape]`, or a dict of the parts."""
        if not self.parts:
            return flat.reshape((*flat.shape[:-1], *self.shape))
        return {name: part.unpack(piece) for name, part, piece in self._split(flat)}

    def bind(self, x: Tensor) -> Any:
        """One action `[*shape]` as `forward` gets it: a tensor, a dict, or a module to call."""
        if self.module is not None:
            return with_parameters(self.module, self.unpack(x))
        if not self.parts:
            return x
        # Each part is a copy, since autograd forbids writing to one of several views.
        return {
            name: part.bind(piece.reshape(part.shape).clone())
            for name, part, piece in self._split(x)
        }

    def pack(self, value: Any, what: str, subject: str = "its action") -> Tensor:
        """An action that a user gives, checked, as `[size]`; a population's as `[members, size]`.

        `what` names the argument.
        """
        lead = () if self.members is None else (self.members,)
        if not self.parts:
            tensor = as_float(what, value).detach()
            if tensor.shape != lead + self.shape:
                raise TorchriskError(
                    f"{subject} has shape {list(lead + self.shape)}, but in {what} it has shape "
                    f"{list(tensor.shape)}; of a run's actions, pass one trial or their mean"
                )
            axes = self.axes
            if self.member_labels:
                axes = (tuple(self.member_labels), *(axes or [None] * len(self.shape)))
            return aligned(what, tensor, axes_of(value), axes, "its entries").reshape(*lead, -1)
        if isinstance(value, nn.Module) and not isinstance(value, Mapping):
            value = trainable(value)
        names = [name for name, _ in self.parts]
        if not isinstance(value, Mapping) or set(value) != set(names):
            given = list(value) if isinstance(value, Mapping) else type(value).__name__
            raise TorchriskError(
                f"{subject} has the parts {names}, so in {what} it must be a dict with those "
                f"keys; got {given}"
            )
        of_all: dict[str, Any] = {"members": self.members, "member_labels": self.member_labels}
        pieces = [
            replace(part, **of_all).pack(value[name], what, f"its part {name!r}")
            for name, part in self.parts
        ]
        return torch.cat([piece.to(pieces[0].device) for piece in pieces], -1)
