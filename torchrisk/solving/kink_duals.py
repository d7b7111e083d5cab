"""The families of duals that belong to kinks: a hinge, the CVaR's tail, and a norm."""

import copy
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.solving.pairs import Pairs, Tensors, by_agent
from torchrisk.solving.settings import NEWTON
from torchrisk.tensors import decreasing_root


class Kink(Pairs):
    """A maximum of `dual · z` over a set of duals. z is `[agents, rows, entries]`."""

    def __init__(self, z: Tensor, size: Tensor, caps: Tensor, mu: Tensor | float) -> None:
        raise NotImplementedError

    @staticmethod
    def model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        """`[rows]`: its change to second order, from one agent's `dual` and `weight`."""
        raise NotImplementedError


def _central(z: Tensor, product: Tensor) -> Tensors:
    """The shares q and 1 - q and the slacks with `above - below = z`, on the central path."""
    rest = 2 * product**2 / (torch.hypot(z, 2 * product) + z.abs()) + product
    above, below = rest + z.clamp_min(0), rest - z.clamp_max(0)
    return product / below, product / above, above, below


class Hinge(Kink):
    """`max(z, 0)`, whose dual q lies in [0, 1]. z is split into its parts above and below 0.

    In a limit it is `priced`: `above` stands for its value, and the state's duals sum to the
    limit's multiplier times its coefficient there. Those are a linear program's equations, so a
    limit that is tight or has no interior makes the kink sharper by itself.
    """

    pairs = ((0, 3), (1, 2))
    #: `[agents, rows, 1]`: that sum, and the one at which `unit` was set; None unless priced.
    price: Any = None
    reference: Tensor | None = None
    #: `[agents, rows, 1]`: the rows that hardly count at this point, and so never block a step.
    slight: Tensor | None = None

    def __init__(self, z: Tensor, size: Tensor, caps: Tensor, mu: Tensor | float) -> None:
        self.size = self.unit = size
        self._set(_central(z, mu * size))

    def priced(self, price: Tensor, reference: Tensor) -> Self:
        """It stays on the central path if it was made at `mu * reference / price`."""
        self.reference, self.unit = reference, self.unit * reference
        return self._set([price * self.state[0], price * self.state[1], *self.state[2:]])

    def _set(self, state: Tensors) -> Self:
        q, rest, above, below = self.state = state
        self._dual, self.weight = q, torch.addcdiv(above / rest, below, q).reciprocal_()
        if self.reference is not None:
            self.price, ratio = (q + rest)[..., :1], above / rest
            #: The slope of `above` in z, and minus that in the price.
            self.slope = ratio * self.weight
            self.give = self.slope * below / q
            self._dual, self.weight = q / self.price, self.weight / self.price
        return self

    @property
    def dual(self) -> Tensor:
        return self._dual

    def steepest(self, direction: Tensors) -> Tensor:
        """Among many rows some always cross the kink. A few may, and `moved` puts those right."""
        falls = self._falls(direction)
        if self.slight is not None:
            falls.view_as(self.state[0]).masked_fill_(self.slight, 0)
        if not self._crossing:
            return -falls.amin(1)
        least = falls.topk(self._crossing + 1, largest=False).values
        return -least.gather(1, self._may_cross)[:, 0]

    @cached_property
    def _may_cross(self) -> Tensor:
        """`[agents, 1]`: a share of the rows that are still undecided."""
        doubt = torch.linalg.vecdot(*self.state[:2])
        if self.price is not None and not isinstance(self, Tail):
            doubt = 0 * doubt  # a limit may hold thousands of entries on their kinks for good
        doubt = doubt if self.price is None else doubt / self.price[..., 0] ** 2
        return (NEWTON.crossing * doubt.sum(1, True)).nan_to_num(0, 0, 0).long().clamp_min(0)

    @cached_property
    def _crossing(self) -> int:
        return int(self._may_cross.max())

    def moved(self, direction: Tensors, length: Tensor) -> Self:
        state = self.ahead(direction, length)
        if self._crossing or self.slight is not None:
            lowest = state[0].minimum(state[1]).minimum(state[2]).minimum(state[3])
            if len((crossed := (lowest <= 0).nonzero(as_tuple=True))[0]):
                state = self._put_right(state, crossed)
        return self._with(state)

    def _put_right(self, state: Tensors, crossed: tuple[Tensor, ...]) -> Tensors:
        """A dual that left its range is put back in. The slacks keep their difference."""
        product = by_agent(self.mu(state).maximum(self.mean / 100), state[0]) * self.unit
        product = product.expand_as(state[0])[crossed]
        q, rest, above, below = (part[crossed] for part in state)
        price, z = q + rest, above - below
        central = _central(z, product / price)
        low, high = (torch.minimum(price * central[k], self.state[k][crossed] / 2) for k in (0, 1))
        q, rest = (
            torch.where(q <= 0, low, torch.where(rest <= 0, price - high, q)),
            torch.where(rest <= 0, high, torch.where(q <= 0, price - low, rest)),
        )
        least = torch.minimum(
            product / torch.where(z > 0, q, rest), 10 * central[2].minimum(central[3])
        )
        new = q, rest, least + z.clamp_min(0), least - z.clamp_max(0)
        return [part.index_put_(crossed, value) for part, value in zip(state, new, strict=True)]

    def weighed(self, weight: Tensor) -> Self:
        """With this curvature in place of the barrier's."""
        changed = copy.copy(self)
        changed.weight = weight.clamp_min(torch.finfo(weight.dtype).tiny ** 0.25)
        if self.price is not None:
            changed.slope, changed.give = self.dual, torch.zeros_like(self.give)
        return changed

    def _missing(self, z: Tensor) -> Tensor:
        return (z - self.state[2]).add_(self.state[3])

    def _shift(self, z: Tensor, changes: Tensors) -> Tensor:
        found = self._missing(z).addcdiv_(changes[0], self.state[0])
        return found.addcdiv_(changes[1], self.state[1], value=-1)

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return self._shift(z, changes)

    def _sum(self, values: Tensor) -> Tensor:
        return values[..., 0]

    def value(self, z: Tensor) -> Tensor:
        """`[agents, rows]`: what a limit sees."""
        return self._sum(self.state[2]) + torch.linalg.vecdot(self.slope, self._missing(z))

    def sharpening(self, changes: Tensors) -> Tensor:
        """Its change in a step that keeps z and the price."""
        low, high = changes[0] / self.state[0], changes[1] / self.state[1]
        return self._sum(high) + torch.linalg.vecdot(self.slope, low - high)

    def direction(self, dual: Tensor, changes: Tensors, rise: Tensor | None = None) -> Tensors:
        """`rise` is the change of the price."""
        if rise is not None:
            dual = dual * self.price + self.slope * rise
        return self._direction(dual, changes, rise)

    def _direction(self, dq: Tensor, changes: Tensors, rise: Tensor | None) -> Tensors:
        (q, rest, above, below), left = self.state, -dq if rise is None else rise - dq
        up = torch.addcmul(changes[1], above, left, value=-1).div_(rest)
        return dq, left, up, torch.addcmul(changes[0], below, dq, value=-1).div_(q)

    def residual(self, z: Tensor) -> Tensor:
        return (self._missing(z).abs() / self.size.maximum(z.abs())).flatten(1).mean(1)

    @staticmethod
    def model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        return (torch.addcmul(dual, weight, change, value=0.5) * change)[..., 0]


class Tail(Hinge):
    """The CVaR: duals `caps * q` that sum to `total`. They are hinges at a free VaR."""

    #: With a curvature that is spread over many rows: their centred distance from the VaR.
    trend: Tensor | None = None

    def __init__(
        self, z: Tensor, size: Tensor, caps: Tensor, mu: Tensor | float, total: Tensor | float = 1.0
    ) -> None:
        self.caps = caps.expand_as(z).clamp_min(torch.finfo(z.dtype).tiny ** 0.25)
        self.size, self._total, mass = size, total, self.caps.sum(-1, keepdim=True)
        self.unit = size / mass
        product, share = mu * self.unit, total / mass

        def surplus(var: Tensor) -> tuple[Tensor, Tensor]:
            """As log odds, which are nearly straight in the VaR where the tail is wide."""
            self._set(_central(z - var, product))
            found = self.dual.sum(-1, keepdim=True)
            odds = found / total * (mass - total) / (mass - found)
            return odds.log(), -self._weights * mass / (found * (mass - found))

        low = z.amin(-1, keepdim=True) - 2 * product / (1 - share)
        high = z.amax(-1, keepdim=True) + 2 * product / share
        start = (z * self.caps).sum(-1, keepdim=True) / mass + product / share
        start -= product / (1 - share)
        decreasing_root(surplus, low, high, start, 64 * torch.finfo(z.dtype).eps)

    def _set(self, state: Tensors) -> Self:
        super()._set(state)
        self.weight *= self.caps
        self._dual, self._weights = self.caps * self._dual, self.weight.sum(-1, keepdim=True)
        if self.price is not None:  # the VaR moves so that the slopes keep their sum
            surplus = self._sum(self.slope)[..., None] - self._total
            self.slope = self.caps * self.slope - self.weight * (surplus / self._weights)
            self.give = self._sum(self.give)[..., None] + surplus**2 / self._weights / self.price
        return self

    def _sum(self, values: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.caps, values)

    def _put_right(self, state: Tensors, crossed: tuple[Tensor, ...]) -> Tensors:
        """Then all odds are shifted, so that the duals have their sum again."""
        q, rest, *slacks = super()._put_right(state, crossed)
        price = q[..., :1] + rest[..., :1]
        for _ in range(NEWTON.steps):
            room = q * rest / price
            shift = (self._total * price - self._sum(q)[..., None]) / self._sum(room)[..., None]
            q, rest = q.add_(room.mul_(shift.clamp(-0.7, 0.7))), rest.sub_(room)
            if not bool((shift.abs() > 0.7).any()):
                break
        return q, rest, *slacks

    def excess(self, z: Tensor) -> Tensor:
        """`z` less the VaR."""
        return self.centred(self._missing(z)) + self.state[2] - self.state[3]

    def weighed(self, weight: Tensor) -> Self:
        changed = super().weighed(weight)
        changed._weights = changed.weight.sum(-1, keepdim=True)
        return changed

    def centred(self, v: Tensor) -> Tensor:
        """`v`, less the change of the VaR that it brings."""
        return v - torch.linalg.vecdot(self.weight, v)[..., None] / self._weights

    def curved(self, v: Tensor) -> Tensor:
        return self.weight * self.centred(v)

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return self.centred(self._shift(z, changes))

    def _direction(self, dq: Tensor, changes: Tensors, rise: Tensor | None) -> Tensors:
        # Rounding would let the sum drift, since a few weights are very large.
        drift = dq.sum(-1, keepdim=True) - (0 if rise is None else rise * self._total)
        dq = torch.addcmul(dq, self.weight, drift / self._weights, value=-1)
        return super()._direction(dq.div_(self.caps), changes, rise)

    def residual(self, z: Tensor) -> Tensor:
        missed = self.centred(self._missing(z)).abs_().mean(-1, keepdim=True)
        return (missed / self.size).flatten(1).mean(1)

    @staticmethod
    def model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        if not weight.shape[-1]:  # its curvature is added to the matrix directly
            return torch.linalg.vecdot(dual, change)
        var = (weight * change).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
        return (dual * change + weight * (change - var).square() / 2).sum(-1)


class Norm(Kink):
    """The Euclidean length, whose dual lies in the unit ball: `z = length * dual`.

    Its pair is that length and the dual's room, `(1 - |dual|²) / 2`.
    """

    pairs = ((1, 2),)

    def __init__(self, z: Tensor, size: Tensor, caps: Tensor, mu: float) -> None:
        self.size = self.unit = size
        length = mu * size + torch.hypot(mu * size, z.norm(dim=-1, keepdim=True))
        self._set([z / length, mu * size / length, length])

    def _set(self, state: Tensors) -> Self:
        self.state, self.weight = state, (1 / state[2]).expand_as(state[0])
        return self

    def curved(self, v: Tensor) -> Tensor:
        dual, room, length = self.state
        return (v - dual * (dual * v).sum(-1, keepdim=True) / (1 - room)) / length

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        dual, room, length = self.state
        return z - dual * (length + changes[0] / room)

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        room = -(self.dual * dual).sum(-1, keepdim=True)
        return dual, room, (changes[0] - self.state[2] * room) / self.state[1]

    def moved(self, direction: Tensors, length: Tensor) -> Self:
        """A dual that turns would leave the ball, so it is drawn back toward the centre."""
        dual, linear, size = self.ahead(direction, length)
        squares = dual.square().sum(-1, keepdim=True)
        room = ((1 - squares) / 2).maximum(linear.clamp(max=0.5) / 2)
        dual = dual * ((1 - 2 * room) / squares).nan_to_num(1, 1).clamp(max=1).sqrt()
        return self._with([dual, room, size])

    def residual(self, z: Tensor) -> Tensor:
        return (
            ((z - self.dual * self.state[2]).norm(dim=-1, keepdim=True) / self.size)
            .flatten(1)
            .mean(1)
        )

    @staticmethod
    def model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        along = (dual * change).sum(-1)
        bend = change.square().sum(-1) - 2 * along.square() / (1 + dual.square().sum(-1))
        return along + weight[..., 0] * bend / 2
