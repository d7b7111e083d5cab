"""The cone of a hinge, `max(z, 0)`."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.memory import off_heap
from torchrisk.solving.cones.cone import Kink, Tensors, by_agent
from torchrisk.solving.settings import STEP


def central_state(z: Tensor, product: Tensor) -> Tensors:
    """A hinge's state at which both complementarity products equal `product`."""
    common = 2 * product**2 / (torch.hypot(z, 2 * product) + z.abs()) + product
    above, below = common + z.clamp_min(0), common - z.clamp_max(0)
    return product / below, product / above, above, below


class Hinge(Kink):
    """The state is (q, rest, above, below), and the equations are

        above - below = z,   q + rest = 1,   q * below = rest * above = mu * unit.

    Where a limit adds hinges up, `above` stands for the hinge's value in that limit, and `q + rest`
    is its *price*: the limit's multiplier times the hinge's coefficient. Those are the equations
    of the epigraph form, as in a linear program, so the limit may be tight or have no interior.
    """

    pairs = ((0, 3), (1, 2))
    #: `[agents, rows, 1]`: the price, and the one at which `unit` was set; None without a price.
    price: Any = None
    reference_price: Tensor | None = None
    #: `[agents, rows, 1]`: rows that hardly count, as outside a tail, and so never block a step.
    negligible: Tensor | None = None
    _is_smoothed = False

    def __init__(
        self, z: Tensor, size: Tensor, unit: Tensor, caps: Tensor, mu: Tensor | float
    ) -> None:
        self.size, self.unit = size, unit
        self._set(central_state(z, mu * unit))

    def priced(self, price: Tensor, reference: Tensor) -> Self:
        """It stays on the central path if it was made at `mu * reference / price`."""
        self.reference_price, self.unit = reference, self.unit * reference
        return self.with_state([price * self.state[0], price * self.state[1], *self.state[2:]])

    def at_price(self, price: Tensor) -> Self:
        """With `q + rest` equal to this again. As a price falls, its early rounding would show."""
        factor = torch.where(price > 0, price / self.price, 1)
        return self.with_state([factor * self.state[0], factor * self.state[1], *self.state[2:]])

    def _set(self, state: Tensors) -> Self:
        q, rest, above, below = self.state = state
        self._dual, self.weight = q, torch.addcdiv(above / rest, below, q).reciprocal_()
        if self.reference_price is not None:
            self.price = (q + rest)[..., :1]
            #: The derivative of `above` in z, and minus that in the price.
            self.slope = above / rest * self.weight
            self.fall_with_price = self.slope * below / q
            self._dual, self.weight = q / self.price, self.weight / self.price
        return self

    @property
    def dual(self) -> Tensor:
        return self._dual

    def inverse_step(self, direction: Tensors) -> Tensor:
        """Among many rows some always cross the kink. A few may, and `stepped` recentres those."""
        ratios = self.relative_changes(direction)
        if self.negligible is not None:
            ratios.view_as(self.state[0]).masked_fill_(self.negligible, 0)
        if not self._most_crossings:
            return -ratios.amin(1)
        least = ratios.topk(self._most_crossings + 1, largest=False).values
        return -least.gather(1, self._crossings_allowed)[:, 0]

    @cached_property
    def _crossings_allowed(self) -> Tensor:
        """`[agents, 1]`: a share of `sum q (1 - q)`, which counts the rows that are undecided."""
        undecided = torch.linalg.vecdot(*self.state[:2])
        if self.price is not None:
            # Only within a long tail. A limit may hold thousands of hinges on their kinks for good,
            # and a short tail could not be recentred, since its duals must keep their sum.
            undecided = undecided / self.price[..., 0] ** 2
            undecided = undecided * (STEP.crossing * undecided >= 1)
        return (STEP.crossing * undecided.sum(1, True)).nan_to_num(0, 0, 0).long().clamp_min(0)

    @cached_property
    def _most_crossings(self) -> int:
        return int(self._crossings_allowed.max())

    def stepped(self, direction: Tensors, length: Tensor) -> Self:
        state = self.state_after(direction, length)
        if self._most_crossings or self.negligible is not None:
            lowest = state[0].minimum(state[1]).minimum(state[2]).minimum(state[3])
            if len((crossed := (lowest <= 0).nonzero(as_tuple=True))[0]):
                state = self._recentred(state, crossed)
        return self.with_state(state)

    def _recentred(self, state: Tensors, crossed: tuple[Tensor, ...]) -> Tensors:
        """Put the duals of rows that crossed back in range. The slacks keep their difference."""
        product = by_agent(self.mu_of(state).maximum(self.mu / 100), state[0]) * self.unit
        product = product.expand_as(state[0])[crossed]
        q, rest, above, below = (part[crossed] for part in state)
        price, z = q + rest, above - below
        central = central_state(z, product / price)
        low, high = (torch.minimum(price * central[k], self.state[k][crossed] / 2) for k in (0, 1))
        q, rest = (
            torch.where(q <= 0, low, torch.where(rest <= 0, price - high, q)),
            torch.where(rest <= 0, high, torch.where(q <= 0, price - low, rest)),
        )
        smaller_slack = torch.minimum(
            product / torch.where(z > 0, q, rest), 10 * central[2].minimum(central[3])
        )
        new = q, rest, smaller_slack + z.clamp_min(0), smaller_slack - z.clamp_max(0)
        return [part.index_put_(crossed, value) for part, value in zip(state, new, strict=True)]

    def packed(self) -> Callable[[], Self]:
        """Since `q + rest = 1`, the smaller one is enough. Its sign tells which it is."""
        if self.price is not None or self._is_smoothed:
            return super().packed()
        (q, rest, *slacks), bare = self.state, copy.copy(self)
        smaller, *slacks = map(off_heap, (torch.minimum(q, rest).copysign_(rest - q), *slacks))
        for name in ("state", "weight", "_dual", "products"):
            vars(bare).pop(name, None)

        def unpacked() -> Any:
            is_large = (smaller < 0).to(smaller)
            return bare.with_state([smaller + is_large, (1 - is_large).sub_(smaller), *slacks])

        return unpacked

    def with_weight(self, weight: Tensor) -> Self:
        """With this curvature in place of the barrier's."""
        changed = copy.copy(self)
        changed._is_smoothed = True
        changed.weight = weight.clamp_min(torch.finfo(weight.dtype).tiny ** 0.25)
        if self.price is not None:
            changed.slope = self.dual
            changed.fall_with_price = torch.zeros_like(self.fall_with_price)
        return changed

    def _mismatch(self, z: Tensor) -> Tensor:
        return (z - self.state[2]).add_(self.state[3])

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        shifted = self._mismatch(z).addcdiv_(changes[0], self.state[0])
        return shifted.addcdiv_(changes[1], self.state[1], value=-1)

    def _total(self, values: Tensor) -> Tensor:
        """Over a row's entries, of which a plain hinge has one."""
        return values[..., 0]

    def value_in_limit(self, z: Tensor) -> Tensor:
        """`[agents, rows]`: `above`, corrected to first order for the primal residual."""
        return self._total(self.state[2]) + torch.linalg.vecdot(self.slope, self._mismatch(z))

    def value_change(self, changes: Tensors) -> Tensor:
        """The change of that value when only the complementarity products change."""
        low, high = changes[0] / self.state[0], changes[1] / self.state[1]
        return self._total(high) + torch.linalg.vecdot(self.slope, low - high)

    def direction(
        self, dual: Tensor, changes: Tensors, price_change: Tensor | None = None
    ) -> Tensors:
        if price_change is not None:
            dual = dual * self.price + self.slope * price_change
        return self._direction(dual, changes, price_change)

    def _direction(self, dq: Tensor, changes: Tensors, price_change: Tensor | None) -> Tensors:
        q, rest, above, below = self.state
        d_rest = -dq if price_change is None else price_change - dq
        d_above = torch.addcmul(changes[1], above, d_rest, value=-1).div_(rest)
        return dq, d_rest, d_above, torch.addcmul(changes[0], below, dq, value=-1).div_(q)

    def residual(self, z: Tensor) -> Tensor:
        return (self._mismatch(z).abs() / self.size.maximum(z.abs())).flatten(1).mean(1)

    @staticmethod
    def quadratic_model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        return (torch.addcmul(dual, weight, change, value=0.5) * change)[..., 0]

    @staticmethod
    def is_feasible(dual: Tensor, caps: Tensor, rounding: float) -> Tensor:
        return ((dual >= 0) & (dual <= 1 + rounding))[..., 0]
