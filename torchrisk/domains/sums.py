"""Domains that limit the sum of an action's entries."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.domains.box import Bounded
from torchrisk.errors import TorchriskError, real_number

_CANCELLATION = 64  # terms this many times the result cost it six bits, which is the most allowed


class _Summed(Bounded):
    """Bounds on each entry, and a limit on their sum."""

    _numbers = ("total",)

    def __init__(self, total: float, low: Any, high: Any) -> None:
        self.total: Any = real_number("total", total)
        self._set_bounds(low, high)
        self._track(total=total, low=low, high=high)
        if not bool(self.low.isfinite().all()):
            raise TorchriskError(f"a {type(self).__name__}'s low must be finite")
        if max(self.low.numel(), self.high.numel()) > 1:
            self._stack([self], torch.broadcast_shapes(self.low.shape, self.high.shape))

    def diameter(self, shape: Sequence[int] = ()) -> float:
        """Without a shape, and with bounds that give none, it holds for any number of entries."""
        now = self._now()
        if not (shape or now.low.ndim or now.high.ndim):
            if now.low != 0 or now.high <= 0:
                raise TorchriskError("this diameter depends on the action's shape; pass that")
            shape = (2 * max(math.ceil(now.total / float(now.high)), 1),)
        return super().diameter(shape)

    def _refuse(self, bound: str, sign: int) -> None:
        sums = getattr(self, bound).sum(-1, keepdim=True)
        bad = sign * (sums - self.total) > 1e-12 * (self.total.abs() + self.low.abs().sum(-1, True))
        if bool(bad.any()):
            raise TorchriskError(
                f"the {type(self).__name__} is empty: its {self.low.shape[-1]} {bound}s sum to "
                f"{sums[bad][0]:g}, and the total is {self.total[bad][0]:g}"
            )

    def _slack(self) -> tuple[Tensor, Tensor]:
        """What is left of the total above the lows, and how much of it each entry can take."""
        slack = (self.total - self.low.sum(-1, keepdim=True)).clamp_min(0)
        return slack, torch.minimum(self.high - self.low, slack)

    def _hull(self) -> tuple[Tensor, ...]:
        return self.low, self.low + self._slack()[1]

    def _threshold(self, u: Tensor) -> Tensor:
        """The theta at which `clamp(u - theta, 0, caps)` sums to the slack.

        That sum is piecewise linear in theta, and bends where an entry meets either bound.
        """
        slack, caps = self._slack()
        bends, order = torch.cat([u, u - caps], -1).sort(descending=True, stable=True)
        slopes = torch.where(order < u.shape[-1], 1, -1).cumsum(-1)
        rises = slopes[..., :-1] * -bends.diff()
        sums = torch.cat([torch.zeros_like(rises[..., :1]), rises.cumsum(-1)], -1)
        last = ((sums < slack).sum(-1, keepdim=True) - 1).clamp_min(0)
        missing = slack - sums.gather(-1, last)
        return bends.gather(-1, last) - missing / slopes.gather(-1, last).clamp_min(1)

    def _onto_total(self, x: Tensor) -> Tensor:
        u = x - self.low
        u = u - u.amax(-1, keepdim=True)
        y = torch.clamp(self.low + (u - self._threshold(u)), self.low, self.high)
        # Large inputs leave rounding in the sum; the entries off their bounds absorb it.
        free = (y > self.low) & (y < self.high)
        excess = (y.sum(-1, keepdim=True) - self.total) / free.sum(-1, keepdim=True).clamp_min(1)
        y = torch.clamp(y - free * excess, self.low, self.high)
        terms = torch.maximum(-u, self.low.abs()).amax(-1, keepdim=True)
        exact = terms <= _CANCELLATION * y.abs().amax(-1, keepdim=True)
        return y if bool(exact.all()) else torch.where(exact, y, self._onto_total_slowly(x))

    def _onto_total_slowly(self, x: Tensor) -> Tensor:
        """For entries or bounds that are so large that running sums would lose the answer."""
        high = self.high.minimum(self.low + self._slack()[0])
        low = self.low.maximum(self.total - (high.sum(-1, keepdim=True) - high)).minimum(high)
        # Entries farther apart than the bounds cannot both be free, so that gap may be narrowed.
        ordered, order = x.sort()
        widest = 2 * (high.amax(-1, keepdim=True) - low.amin(-1, keepdim=True))
        gaps = ordered.nan_to_num(torch.nan).diff().minimum(widest)
        ordered = torch.nn.functional.pad(gaps.double().cumsum(-1), (1, 0))
        u = torch.empty_like(ordered).scatter(-1, order, ordered)
        bends = torch.cat([u - low, u - high], -1).sort().values
        first = torch.zeros_like(order[..., :1])
        last = first + bends.shape[-1] - 1
        for _ in range(bends.shape[-1].bit_length()):
            middle = (first + last) // 2
            over = (u - bends.gather(-1, middle)).clamp(low, high).sum(-1, True) >= self.total
            first, last = torch.where(over, middle, first), torch.where(over, last, middle)
        y = u - (bends.gather(-1, first) + bends.gather(-1, last)) / 2
        free = (y > low) & (y < high)
        y = torch.where(free, u, y.clamp(low, high))
        excess = (y.sum(-1, keepdim=True) - self.total) / free.sum(-1, keepdim=True).clamp_min(1)
        return (y - free * excess).clamp(low, high).to(x)

    def _without(self, x: Tensor, surplus: Tensor) -> Tensor:
        """Take the surplus from the entries in proportion to their distance from a bound.

        Where they have too little room, or lose their digits, the projection is taken.
        """
        room = torch.minimum(x - self.low, self.high - x)
        share = torch.where(surplus == 0, 0, surplus / room.sum(-1, keepdim=True))
        fits = share.abs() < 0.999
        y = (x - share * room).clamp(self.low, self.high)
        return y if bool(fits.all()) else torch.where(fits, y, self._project(x))

    def _fill(self, g: Tensor, wanted: Tensor | bool) -> Tensor:
        """Give the slack to the wanted entries, cheapest first."""
        slack, caps = self._slack()
        order = g.argsort(stable=True)
        room = (caps * wanted).expand_as(g).gather(-1, order)
        taken = torch.minimum((slack - (room.cumsum(-1) - room)).clamp_min(0), room)
        return self.low + torch.zeros_like(g).scatter(-1, order, taken)

    def _diameter(self) -> Tensor:
        """A bound on the distance between two points, exact when all entries have one cap."""
        slack, caps = self._slack()
        cap = caps.amax(-1, keepdim=True)
        before = cap * torch.arange(caps.shape[-1], device=caps.device)
        packed = torch.minimum((slack - before).clamp_min(0), cap)
        return self._farthest(packed).minimum(caps.norm(dim=-1))

    def _farthest(self, packed: Tensor) -> Tensor:
        """The diameter, given the vertex that fills the entries in order."""
        raise NotImplementedError

    def _box(self) -> tuple[Tensor, ...]:
        """A set of one point has its entries fixed."""
        single = self._is_one_point(*self._slack())
        point = self._project(self.low) if bool(single.any()) else self.low
        return torch.where(single, point, self.low), torch.where(single, point, self.high)

    def _row_changes(self, shape: Sequence[int]) -> list[Linear]:
        kind = self._stack([self], shape)._rows()[0].kind
        none = torch.zeros(1, 1, math.prod(shape), device="cpu")
        return [Linear(kind, none, self._change("total", ())[None])]

    def _sum_row(self, kind: str) -> list[Linear]:
        return [Linear(kind, torch.ones_like(self.low[:1, None]), self.total)]

    def _filled(self, most: float) -> Tensor:
        """Each entry has the same share of its room, and together they use `most` of the slack."""
        slack, caps = self._slack()
        share = (slack / caps.sum(-1, keepdim=True)).nan_to_num(0).clamp(max=1)
        return self.low + caps * most * share

    def _is_one_point(self, slack: Tensor, caps: Tensor) -> Tensor:
        """Whether the set is one point."""
        return slack <= 1e-12 * self.total.abs()


class Simplex(_Summed):
    """The actions whose entries sum to `total`, each between `low` and `high`."""

    def __init__(self, total: float = 1, low: Any = 0, high: Any = None) -> None:
        super().__init__(total, low, high)

    def _check(self) -> None:
        self._refuse("low", 1)
        self._refuse("high", -1)

    def _project(self, x: Tensor) -> Tensor:
        return self._onto_total(x)

    def _tidy(self, x: Tensor) -> Tensor:
        return self._without(x, x.sum(-1, keepdim=True) - self.total)

    def _vertex(self, g: Tensor) -> Tensor:
        return self._fill(g, True)

    def _farthest(self, packed: Tensor) -> Tensor:
        return (packed - packed.flip(-1)).norm(dim=-1)

    def _rows(self) -> list[Linear]:
        return self._sum_row("equal")

    def _centre(self, x: Tensor, size: Tensor) -> Tensor:
        return self._filled(1.0).expand_as(x)

    def _is_one_point(self, slack: Tensor, caps: Tensor) -> Tensor:
        return super()._is_one_point(slack, caps) | (
            caps.sum(-1, keepdim=True) <= slack * (1 + 1e-12)
        )

    def _along(self, v: Tensor) -> Tensor:
        v = super()._along(v)
        return super()._along(v - v.sum(-1, True) / super()._dimension()[:, None].clamp_min(1))

    def _dimension(self) -> Tensor:
        return (super()._dimension() - 1).clamp_min(0)

    def _room(self) -> Tensor:
        slack = torch.minimum(self._slack()[0][:, 0], self.high.sum(-1) - self.total[:, 0])
        return torch.minimum(self._half_width(), slack / (self._dimension() + 1))


class Budget(_Summed):
    """The actions whose entries sum to at most `total`, each between `low` and `high`."""

    def __init__(self, total: float, low: Any = 0, high: Any = None) -> None:
        super().__init__(total, low, high)

    def _check(self) -> None:
        self._refuse("low", 1)

    def _project(self, x: Tensor) -> Tensor:
        clamped = torch.clamp(x, self.low, self.high)
        return torch.where(clamped.sum(-1, True) <= self.total, clamped, self._onto_total(x))

    def _tidy(self, x: Tensor) -> Tensor:
        return self._without(x, (x.sum(-1, keepdim=True) - self.total).clamp_min(0))

    def _vertex(self, g: Tensor) -> Tensor:
        return self._fill(g, g < 0)

    def _farthest(self, packed: Tensor) -> Tensor:
        # The two points use different entries: the first j for one, the rest for the other.
        squares = torch.nn.functional.pad((packed**2).cumsum(-1), (1, 0))
        return (squares + squares.flip(-1)).amax(-1).sqrt()

    def _rows(self) -> list[Linear]:
        return self._sum_row("at most")

    def _centre(self, x: Tensor, size: Tensor) -> Tensor:
        return self._filled(0.5).expand_as(x)

    def _room(self) -> Tensor:
        d = self._dimension().to(self.low.dtype)
        return torch.minimum(self._half_width(), self._slack()[0][:, 0] / (d + d.sqrt()))

    def _shrink(self, delta: Tensor) -> Self:
        d = self._dimension().to(self.low.dtype)[:, None]
        return super()._shrink(delta)._with(total=self.total - delta * d.sqrt())
