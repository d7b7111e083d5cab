"""The Euclidean ball."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.domains.base import Builtin, Linear, as_parameter
from torchrisk.errors import TorchriskError, real_number
from torchrisk.labels import axes_of


class Ball(Builtin):
    """The actions within Euclidean distance `radius` of `center`."""

    _entries = ("center",)
    _numbers = ("radius",)

    def __init__(self, radius: float, center: Any = 0.0) -> None:
        self.radius: Any = real_number("radius", radius)
        self.center = as_parameter("center", center)
        self._axes = axes_of(center)
        self._track(radius=radius, center=center)
        if self.radius < 0:
            raise TorchriskError(f"the Ball is empty: its radius is {self.radius:g}")
        if not bool(self.center.isfinite().all()):
            raise TorchriskError("the Ball's center must be finite")

    def _project(self, x: Tensor) -> Tensor:
        offset = (x - self.center).nan_to_num(torch.nan)
        # Dividing by a power of two is exact, and keeps the squares from overflow and underflow.
        largest = offset.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        unit = largest.detach().log2().sub(1).floor().exp2()
        length = (offset / unit).norm(dim=-1, keepdim=True)
        outside = length * unit > self.radius
        scaled = offset / unit * (self.radius / torch.where(outside, length, 1))
        return torch.where(outside, self.center + scaled, x)

    def _vertex(self, g: Tensor) -> Tensor:
        largest = g.abs().amax(-1, keepdim=True)
        g = g / torch.where(largest > 0, largest, 1)  # so that squaring cannot underflow
        return self.center - self.radius * g / g.norm(dim=-1, keepdim=True).clamp_min(1)

    def _diameter(self) -> Tensor:
        return 2 * self.radius[:, 0]

    def _hull(self) -> tuple[Tensor, ...]:
        return self.center - self.radius, self.center + self.radius

    def _box(self) -> tuple[Tensor, ...]:
        """Infinite bounds, unless the ball is one point."""
        return tuple(
            torch.where(self.radius > 0, end, self.center) for end in (-torch.inf, torch.inf)
        )

    def _rows(self) -> list[Linear]:
        radius = torch.where(self.radius > 0, self.radius, torch.inf)  # `_box` fixes a point
        return [Linear("ball", self.center[:, None], radius)]

    def _row_changes(self, shape: Sequence[int]) -> list[Linear]:
        center, radius = self._change("center", shape), self._change("radius", ())
        return [Linear("ball", center[None, None], radius[None])]

    def _centre(self, x: Tensor, size: Tensor) -> Tensor:
        return self.center.expand_as(x)

    def _room(self) -> Tensor:
        return self.radius[:, 0]

    def _shrink(self, delta: Tensor) -> Self:
        return self._with(radius=self.radius - delta)

    def _dimension(self) -> Tensor:
        return torch.ones_like(self.center).sum(-1)
