"""A cone: dual variables and slacks that belong to one argument z.

The argument is a limit's value, or what a kink is applied to. On the central path each
complementarity product, a dual times its slack, equals `mu * unit`. Eliminating the slacks from
the cone's linearised equations leaves

    change of the dual = W (change of z + offset),

and the scaling matrix W and the offset are all that the KKT system needs. Tensors are
`[agents, ...]`.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

Tensors = Sequence[Tensor]


def by_agent(values: Tensor, like: Tensor) -> Tensor:
    """`[agents, ...]`, shaped to broadcast against `like`."""
    return values.reshape(*(values.shape or (1,)), *[1] * (like.ndim - max(values.ndim, 1)))


def each_agent(reduce: Callable[[Tensor, int], Tensor], values: Tensor) -> Tensor:
    """`[agents, ...]` to `[agents]`. PyTorch is slow to reduce one number each, as bounds have."""
    values = values.flatten(1)
    return values[:, 0] if values.shape[1] == 1 else reduce(values, 1)


class Cone:
    """A cone does not change once it is made: a step returns a new one."""

    #: The places in `state` of each dual and its slack, all of which must stay positive.
    pairs: ClassVar[tuple[tuple[int, int], ...]]
    #: All variables, the dual first.
    state: Tensors
    #: The complementarity product at mu = 1.
    unit: Tensor
    #: About how far z varies. Residuals are relative to it.
    size: Tensor
    #: The diagonal part of W.
    weight: Tensor

    def _set(self, state: Tensors) -> Self:
        raise NotImplementedError

    @property
    def dual(self) -> Tensor:
        return self.state[0]

    def scaled(self, v: Tensor) -> Tensor:
        """W v."""
        return self.weight * v

    def response(self, v: Tensor) -> Tensor:
        """What `direction` needs, where v is the change of z plus the offset. Usually it is W v."""
        return self.scaled(v)

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        """For a step that makes these `changes` to the products, and removes a `share` of the
        primal residual."""
        raise NotImplementedError

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        """The change of the whole state, from that of the dual, or from the `response`."""
        raise NotImplementedError

    def residual(self, z: Tensor) -> Tensor:
        """`[agents]`: the primal residual, which is how far the slacks are from fitting z."""
        raise NotImplementedError

    @cached_property
    def products(self) -> Tensors:
        """The complementarity products, one tensor for each of `pairs`."""
        return [self.state[i] * self.state[j] for i, j in self.pairs]

    @cached_property
    def mu(self) -> Tensor:
        """`[agents]`: the mean product, in `unit`."""
        return self._mean(sum(self.products[1:], self.products[0]))

    def mu_of(self, state: Tensors) -> Tensor:
        (i, j), *more = self.pairs
        sums = state[i] * state[j]
        for i, j in more:
            sums.addcmul_(state[i], state[j])
        return self._mean(sums)

    def _mean(self, sums: Tensor) -> Tensor:
        return each_agent(torch.mean, sums / self.unit) / len(self.pairs)

    def inverse_step(self, direction: Tensors) -> Tensor:
        """`[agents]`: one over the longest step that keeps the pairs positive (the ratio test)."""
        return -each_agent(torch.amin, self.relative_changes(direction))

    def relative_changes(self, direction: Tensors) -> Tensor:
        """For each entry, the most negative relative change among its variables."""
        first, *rest = (k for pair in self.pairs for k in pair)
        ratios = direction[first] / self.state[first]
        for k in rest:
            torch.minimum(ratios, direction[k] / self.state[k], out=ratios)
        return ratios.flatten(1)

    def state_after(self, direction: Tensors, length: Tensor) -> Tensors:
        pairs = zip(self.state, direction, strict=True)
        length = by_agent(length, self.state[0])
        return [torch.addcmul(value, length, change) for value, change in pairs]

    def stepped(self, direction: Tensors, length: Tensor) -> Self:
        return self.with_state(self.state_after(direction, length))

    def with_state(self, state: Tensors) -> Self:
        changed = copy.copy(self)
        for cached in ("products", "mu", "_crossings_allowed", "_most_crossings"):
            vars(changed).pop(cached, None)
        return changed._set(state)

    def packed(self) -> Callable[[], Self]:
        """A function that makes this cone again, and holds as little as it can."""
        return lambda: self


class Kink(Cone):
    """A maximum of `dual · z` over a set of duals. z is `[agents, rows, entries]`.

    `caps` bound the duals of a tail. It is made on the central path at mu.
    """

    def __init__(
        self, z: Tensor, size: Tensor, unit: Tensor, caps: Tensor, mu: Tensor | float
    ) -> None:
        raise NotImplementedError

    @staticmethod
    def quadratic_model(change: Tensor, dual: Tensor, weight: Tensor) -> Tensor:
        """`[rows]`: `dual · change + change · W change / 2`, for one agent."""
        raise NotImplementedError

    @staticmethod
    def is_feasible(dual: Tensor, caps: Tensor, rounding: float) -> Tensor:
        """`[agents, rows]`: whether the duals are in their set, as a minorant needs."""
        raise NotImplementedError
