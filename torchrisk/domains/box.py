"""Bounds on each entry of an action."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.domains.base import Builtin, as_parameter
from torchrisk.errors import TorchriskError
from torchrisk.labels import aligned, axes_of, merged


class Bounded(Builtin):
    """A domain with a lower and an upper bound on each entry."""

    _entries = ("low", "high")

    def _set_bounds(self, low: Any, high: Any) -> None:
        self.low = as_parameter("low", -math.inf if low is None else low)
        highs = as_parameter("high", math.inf if high is None else high)
        self.high = aligned("high", highs, axes_of(high), axes_of(low), "those of low")
        self._axes = merged(axes_of(low), axes_of(high))
        try:
            empty = ~(self.high - self.low >= 0)
        except RuntimeError:
            raise TorchriskError(
                f"low has shape {list(self.low.shape)} and high {list(self.high.shape)}"
            ) from None
        if bool(empty.any()):
            low, high = (b.expand(empty.shape)[empty][0] for b in (self.low, self.high))
            raise TorchriskError(
                f"the {type(self).__name__} is empty: no number lies between low = {low:g} "
                f"and high = {high:g}"
            )

    def _box(self) -> tuple[Tensor, ...]:
        return self.low, self.high

    def _box_changes(self, shape: Sequence[int]) -> tuple[Tensor, ...]:
        changes = self._change("low", shape), self._change("high", shape)
        return changes if any(change.requires_grad for change in changes) else ()

    def _hull(self) -> tuple[Tensor, ...]:
        return self.low, self.high

    def _along(self, v: Tensor) -> Tensor:
        return v * (self.high > self.low)

    def _dimension(self) -> Tensor:
        return (self.high > self.low).sum(-1)

    def _half_width(self) -> Tensor:
        return torch.where(self.high > self.low, self.high - self.low, torch.inf).amin(-1) / 2

    def _shrink(self, delta: Tensor) -> Self:
        margin = delta * (self.high > self.low)
        return self._with(low=self.low + margin, high=self.high - margin)


class Box(Bounded):
    """`low <= x <= high`, entry by entry. The bounds are numbers or arrays, and may be infinite."""

    def __init__(self, low: Any, high: Any) -> None:
        self._set_bounds(low, high)
        self._track(low=low, high=high)

    def _project(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)

    def _tidy(self, x: Tensor) -> Tensor:
        return x

    def _vertex(self, g: Tensor) -> Tensor:
        anywhere = self._project(torch.zeros_like(g))
        return torch.where(g > 0, self.low, torch.where(g < 0, self.high, anywhere))

    def _diameter(self) -> Tensor:
        return (self.high - self.low).norm(dim=-1)

    def _centre(self, x: Tensor, size: Tensor) -> Tensor:
        margin = size.minimum((self.high - self.low) / 2)
        return x.clamp(self.low + margin, self.high - margin)

    def _room(self) -> Tensor:
        return self._half_width()
