"""The cone of a CVaR, which is also that of a maximum and of a sum of the largest entries."""

import copy
from typing import Self

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Tensors
from torchrisk.solving.cones.hinge import Hinge, central_state
from torchrisk.tensors import decreasing_root

_LONGEST_SHIFT = 0.7  # of the log odds in one pass; below 1, it keeps every dual inside its range
_MOST_SHIFTS = 200  # which span all the odds that a float can hold


class Tail(Hinge):
    """Rockafellar and Uryasev's `min over VaR of total * VaR + sum caps * max(z - VaR, 0)`.

    Each entry is a hinge at the VaR. The duals `caps * q` sum to `total`, and that equation
    eliminates the VaR, so W is a diagonal less a matrix of rank one.
    """

    #: Set for gradients, whose curvature is spread over many rows: their distance from the VaR.
    trend: Tensor | None = None
    #: How far each entry of z falls as its own dual rises, where it holds priced kinks.
    _relaxation: Tensor | None = None

    def __init__(
        self,
        z: Tensor,
        size: Tensor,
        unit: Tensor,
        caps: Tensor,
        mu: Tensor | float,
        total: Tensor | float = 1.0,
    ) -> None:
        self.caps = caps.clamp_min(torch.finfo(z.dtype).tiny ** 0.25).expand_as(z)
        self.size, self._dual_sum, mass = size, total, self.caps.sum(-1, keepdim=True)
        self.row_unit, self.unit = unit, unit / mass
        product, share = mu * self.unit, total / mass

        def surplus(var: Tensor) -> tuple[Tensor, Tensor]:
            """The duals' sum less `total`, as log odds, which are nearly linear in the VaR."""
            self._set(central_state(z - var, product))
            dual_sum = self.dual.sum(-1, keepdim=True)
            odds = dual_sum / total * (mass - total) / (mass - dual_sum)
            return odds.log(), -self._weight_sum * mass / (dual_sum * (mass - dual_sum))

        low = z.amin(-1, keepdim=True) - 2 * product / (1 - share)
        high = z.amax(-1, keepdim=True) + 2 * product / share
        start = (z * self.caps).sum(-1, keepdim=True) / mass + product / share
        start -= product / (1 - share)
        decreasing_root(surplus, low, high, start, 64 * torch.finfo(z.dtype).eps)

    def _set(self, state: Tensors) -> Self:
        super()._set(state)
        self.weight *= self.caps
        if self._relaxation is not None:
            self.weight = self.weight.reciprocal_().add_(self._relaxation).reciprocal_()
        self._dual, self._weight_sum = self.caps * self._dual, self.weight.sum(-1, keepdim=True)
        if self.price is not None:  # the VaR moves so that the slopes keep their sum
            surplus = self._total(self.slope)[..., None] - self._dual_sum
            self.slope = self.caps * self.slope - self.weight * (surplus / self._weight_sum)
            through_var = surplus**2 / self._weight_sum / self.price
            self.fall_with_price = self._total(self.fall_with_price)[..., None] + through_var
        return self

    def relaxed(self, relaxation: Tensor | None) -> Self:
        changed = copy.copy(self)
        changed._relaxation = relaxation
        return changed._set(self.state)

    def _total(self, values: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.caps, values)

    def _recentred(self, state: Tensors, crossed: tuple[Tensor, ...]) -> Tensors:
        """Then all log odds are shifted alike, so that the duals have their sum again."""
        q, rest, *slacks = super()._recentred(state, crossed)
        price = q[..., :1] + rest[..., :1]
        for _ in range(_MOST_SHIFTS):
            room = q * rest / price
            lacking = self._dual_sum * price - self._total(q)[..., None]
            shift = lacking / self._total(room)[..., None]
            room.mul_(shift.clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT))
            q, rest = q.add_(room), rest.sub_(room)
            if not bool((shift.abs() > _LONGEST_SHIFT).any()):
                break
        return q, rest, *slacks

    def above_var(self, z: Tensor) -> Tensor:
        """`z - VaR`."""
        return self.centred(self._mismatch(z)) + self.state[2] - self.state[3]

    def with_weight(self, weight: Tensor) -> Self:
        changed = super().with_weight(weight)
        changed._weight_sum = changed.weight.sum(-1, keepdim=True)
        return changed

    @property
    def shares(self) -> Tensor:
        """The derivative of the VaR in each entry of z."""
        return self.weight / self._weight_sum

    def centred(self, v: Tensor) -> Tensor:
        """A change `v` of z, less the change of the VaR that it brings."""
        return v - torch.linalg.vecdot(self.weight, v)[..., None] / self._weight_sum

    def scaled(self, v: Tensor) -> Tensor:
        return self.weight * self.centred(v)

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return self.centred(super().offset(z, changes, share))

    def _direction(self, dq: Tensor, changes: Tensors, price_change: Tensor | None) -> Tensors:
        # Rounding would let the duals' sum drift, since a few weights are very large.
        drift = dq.sum(-1, keepdim=True)
        if price_change is not None:
            drift = drift + (self.dual.sum(-1, keepdim=True) - self._dual_sum) * self.price
            drift = drift - price_change * self._dual_sum
        dq = torch.addcmul(dq, self.weight, drift / self._weight_sum, value=-1)
        return super()._direction(dq.div_(self.caps), changes, price_change)

    def residual(self, z: Tensor) -> Tensor:
        mismatch = self.centred(self._mismatch(z)).abs_()
        return mismatch.div_(self.size + self.state[3]).flatten(1).mean(1)

    @staticmethod
    def quadratic_model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        var = (weight * change).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
        return (dual * change + weight * (change - var).square() / 2).sum(-1)

    @staticmethod
    def is_feasible(dual: Tensor, caps: Tensor, rounding: float) -> Tensor:
        within = (dual.amin(-1) >= 0) & ((dual - caps).clamp_min(0).sum(-1) <= rounding)
        return within & ((dual.sum(-1) - 1).abs() <= rounding)
