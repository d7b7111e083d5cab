"""A game's shared constraints, as one vector of values that must be at most 0."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, pull_back
from torchrisk.errors import TorchriskError
from torchrisk.solving.convexity import Functions, blend
from torchrisk.solving.kinks import Rounding, sizes_of
from torchrisk.solving.settings import PROBING


def _flatten(result: Any, like: Tensor) -> Tensor:
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple) and result:
        return torch.cat([_flatten(part, like) for part in result])
    if not isinstance(result, Tensor) or not result.is_floating_point():
        kind = f"a tensor of {result.dtype}" if isinstance(result, Tensor) else repr(result)[:60]
        raise TorchriskError(
            "constraints must return values that are to be at most 0, as a tensor or a list of "
            f"tensors computed from the actions; got {kind}. For a cap, write `total - cap`"
        )
    return result.flatten().to(like)


class Limits:
    """With fixed `rivals`, each agent faces its own copy of the constraints, in one long vector."""

    def __init__(self, engine: Engine, rivals: Tensor | None) -> None:
        self._engine, self._rivals = engine, rivals
        self._allowed: Tensor | float = 0.0
        self.count, self.kinked = 0, False
        if engine.game.constraints is None:
            return
        with torch.enable_grad():
            values = self._shared(engine.probes[1].clone().requires_grad_())
        if not values.requires_grad:
            raise TorchriskError(
                "the constraints are cut off from autograd: compute them from the actions that "
                "they are given, with torch operations (torch.stack, not torch.tensor)"
            )
        self.count = len(values) * (1 if rivals is None else len(engine.game))
        self.kinked = len(sizes_of(self._shared, engine.probes)) > 0
        if rivals is not None:  # so that staying put is allowed, whatever the rounding
            self._allowed = self._shared(rivals).detach().clamp_min(0)

    def _shared(self, x: Tensor) -> Tensor:
        function: Any = self._engine.game.constraints
        return _flatten(function(self._engine.layout.unpack(x.clone())), x) - self._allowed

    def _each(self, y: Tensor, rivals: Tensor) -> Tensor:
        """`[N, L]`: the values when one agent alone moves to its part of `y`."""
        owner = self._engine.region.owner
        moved = (torch.where(owner == i, y, rivals) for i in range(len(self._engine.game)))
        return torch.stack([self._shared(x) for x in moved])

    def values(self, x: Tensor, widths: Tensor | None = None) -> Tensor:
        """`[count]`, with any kinks rounded over `widths`."""
        if not self.count:
            return x[:0]
        with Rounding(widths) if widths is not None and self.kinked else nullcontext():
            return (
                self._shared(x) if self._rivals is None else self._each(x, self._rivals).flatten()
            )

    def cut(self, prices: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A plane below each agent's `prices · values`: its height at `y`, and its slope.

        Smooth constraints get their tangent at `x`, which takes one call for all agents.
        """
        region = self._engine.region
        if not self.count:
            return x.new_zeros(region.count), torch.zeros_like(x)
        with torch.enable_grad():
            at = (y if self.kinked else x).detach().requires_grad_()
            if self._rivals is None and not self.kinked:
                values = self._shared(at)[None]
            else:
                values = self._each(at, x if self._rivals is None else self._rivals)
            charges = (values * prices.reshape(-1, values.shape[1])).sum(-1)
        slope = pull_back(charges, torch.ones_like(charges), at)
        return charges.detach() + region.total(slope * (y - at.detach())), slope

    def allow(self, y: Tensor, x: Tensor) -> Tensor:
        """`[N]`: whether each agent may move alone from `x` to its part of `y`."""
        if not self.count:
            return torch.ones(len(self._engine.game), dtype=torch.bool, device=x.device)
        return (self._each(y, x) <= 0).all(-1)

    def functions(self, x: Tensor, reach: Tensor) -> list[Functions]:
        """The shared constraints, for a test that they are convex in all actions together."""
        if not self.count:
            return []

        def values(points: Tensor) -> Tensor:
            try:
                return torch.func.vmap(self._shared)(points)
            except RuntimeError:  # the loop raises it again if mapping was not the cause
                return torch.stack([self._shared(point) for point in points])

        def slopes(points: Tensor) -> Tensor:
            with torch.enable_grad():
                points = points.detach().requires_grad_()
                found = torch.stack([self._shared(point) for point in points])
            return pull_back(found, blend(found.detach()), points)

        with torch.no_grad():
            sizes = values(
                self._engine.region.project(torch.stack([x, x + reach, x - reach, 0 * x]))
            )
        return [
            Functions(
                lambda points: [(values(points).detach()[:, None], [0])],
                slopes,
                torch.zeros_like(self._engine.region.owner),
                lambda _: "a shared constraint",
                sizes.abs().nan_to_num(0, 0, 0).amax(0).mean()[None],
                torch.finfo(x.dtype).eps,
                max(PROBING.tiers[1][1] // (len(x) + sizes.shape[1]) // 16, PROBING.coarse),
            )
        ]

    def proves_infeasible(self, prices: Tensor, x: Tensor, reach: Tensor) -> bool:
        """Whether the tangent of `prices · values` at `x` proves that no action meets them all."""
        if not self.count:
            return False
        with torch.enable_grad():
            at = x.detach().requires_grad_()
            values = self.values(at)
        slope = pull_back(values, prices, at)
        fall = slope * (self._engine.region.vertex(slope, x, 1e6 * reach) - x)
        rounding = 1e3 * torch.finfo(x.dtype).eps * (slope * x).abs().sum()
        return bool(prices @ values.detach() + fall.sum() > rounding)
