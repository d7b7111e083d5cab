"""The dual variables and slacks of a primal-dual interior-point method, a family at a time.

A family belongs to an argument z: a limit's value, or what a kink is applied to. On the central
path, each dual times its slack is `mu * unit`. Linearised, its equations give

    change of the dual = curvature applied to (change of z + offset),

which is all that Newton's system needs to know of it. Tensors are `[agents, ...]`.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

Tensors = Sequence[Tensor]


def by_agent(values: Tensor, like: Tensor) -> Tensor:
    """`[agents]`, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Pairs:
    """`state` holds the variables, the dual first. `size` is about how far z varies."""

    #: The places in `state` of each dual and its slack, all of which must stay positive.
    pairs: ClassVar[tuple[tuple[int, int], ...]]
    state: Tensors
    unit: Tensor
    size: Tensor
    #: The diagonal part of the curvature.
    weight: Tensor

    def _set(self, state: Tensors) -> Self:
        raise NotImplementedError

    @property
    def dual(self) -> Tensor:
        return self.state[0]

    def curved(self, v: Tensor) -> Tensor:
        return self.weight * v

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        """For a step that changes the products so, and removes this share of the residual."""
        raise NotImplementedError

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        """The change of the whole state, from that of the dual."""
        raise NotImplementedError

    def residual(self, z: Tensor) -> Tensor:
        """`[agents]`: how far the slacks are from fitting z, relative to `size`."""
        raise NotImplementedError

    @cached_property
    def products(self) -> Tensors:
        return [self.state[i] * self.state[j] for i, j in self.pairs]

    @cached_property
    def mean(self) -> Tensor:
        return self.mu(self.state)

    def mu(self, state: Tensors) -> Tensor:
        """`[agents]`: the mean product, in `unit`."""
        (i, j), *more = self.pairs
        sums = state[i] * state[j]
        for i, j in more:
            sums.addcmul_(state[i], state[j])
        return sums.div_(self.unit).flatten(1).mean(1) / len(self.pairs)

    def steepest(self, direction: Tensors) -> Tensor:
        """`[agents]`: one over the longest step that keeps the pairs positive."""
        return -self._falls(direction).amin(1)

    def _falls(self, direction: Tensors) -> Tensor:
        first, *rest = (k for pair in self.pairs for k in pair)
        falls = direction[first] / self.state[first]
        for k in rest:
            torch.minimum(falls, direction[k] / self.state[k], out=falls)
        return falls.flatten(1)

    def ahead(self, direction: Tensors, length: Tensor) -> Tensors:
        pairs, length = zip(self.state, direction, strict=True), by_agent(length, self.state[0])
        return [torch.addcmul(v, length, change) for v, change in pairs]

    def moved(self, direction: Tensors, length: Tensor) -> Self:
        return self._with(self.ahead(direction, length))

    def _with(self, state: Tensors) -> Self:
        changed = copy.copy(self)
        for name in ("products", "mean", "_may_cross", "_crossing"):
            vars(changed).pop(name, None)
        return changed._set(state)


class Inequality(Pairs):
    """`z + slack = 0`. With a `give`, z may exceed 0 by `give * dual`: a quadratic penalty."""

    pairs = ((0, 1),)

    def __init__(
        self, slack: Tensor, size: Tensor, unit: Tensor, mu: float, give: Tensor | float = 0.0
    ) -> None:
        self.size, self.unit, self._give = size, unit, give
        self._set([mu * unit / slack, slack])

    def _set(self, state: Tensors) -> Self:
        self.state, self.weight = state, 1 / (state[1] / state[0] + self._give)
        return self

    def _missing(self, z: Tensor) -> Tensor:
        return z + self.state[1] - self._give * self.dual

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return torch.addcdiv(share * self._missing(z), changes[0], self.dual)

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        return dual, torch.addcmul(changes[0], self.state[1], dual, value=-1) / self.dual

    def residual(self, z: Tensor) -> Tensor:
        return (self._missing(z).abs() / self.size.maximum(self.state[1])).amax(1)


class Equality(Pairs):
    """`z = give * dual`. The `ridge` keeps redundant rows regular, and moves no root."""

    pairs = ()

    def __init__(self, size: Tensor, ridge: Tensor, give: Tensor | float = 0.0) -> None:
        self.size = self.unit = size
        self.weight, self._give = 1 / (ridge + give), give
        self._set([torch.zeros_like(size)])

    def _set(self, state: Tensors) -> Self:
        self.state = state
        return self

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return share * (z - self._give * self.dual)

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        return (dual,)

    def residual(self, z: Tensor) -> Tensor:
        return (self.offset(z, (), 1.0).abs() / self.size).amax(1)
