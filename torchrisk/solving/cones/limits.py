"""The cones of inequalities and equalities.

Both take a `relaxation` r, which lets z reach `r * dual`. That is the quadratic penalty
`z² / (2 r)` in place of the limit, or equally a Tikhonov term on its multiplier.
"""

from typing import Self

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone, Tensors, each_agent


class Inequality(Cone):
    """`z + slack = 0`, with the state (multiplier, slack)."""

    pairs = ((0, 1),)

    def __init__(
        self, slack: Tensor, size: Tensor, unit: Tensor, mu: float, relaxation: Tensor | float = 0.0
    ) -> None:
        self.size, self.unit, self._relaxation = size, unit, relaxation
        self._set([mu * unit / slack, slack])

    def _set(self, state: Tensors) -> Self:
        self.state, self.weight = state, state[0] / state[1]
        if isinstance(self._relaxation, Tensor):
            self.weight = 1 / (1 / self.weight + self._relaxation)
        return self

    @property
    def slack(self) -> Tensor:
        return self.state[1]

    def _mismatch(self, z: Tensor) -> Tensor:
        if isinstance(self._relaxation, Tensor):
            return z + self.slack - self._relaxation * self.dual
        return z + self.slack

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return torch.addcdiv(share * self._mismatch(z), changes[0], self.dual)

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        return dual, torch.addcmul(changes[0], self.slack, dual, value=-1) / self.dual

    def residual(self, z: Tensor) -> Tensor:
        return each_agent(torch.amax, self._mismatch(z).abs_() / self.size.maximum(self.slack))

    def relaxed(self, relaxation: float) -> Self:
        changed = self.with_state(self.state)
        changed._relaxation = torch.full_like(self.dual, relaxation)
        return changed._set(self.state)


class Equality(Cone):
    """`z = 0`. The `regularization` lets dependent rows be factored, and moves no root."""

    pairs = ()

    def __init__(
        self, size: Tensor, regularization: Tensor, relaxation: Tensor | float = 0.0
    ) -> None:
        self.size = self.unit = size
        self.weight, self._relaxation = 1 / (regularization + relaxation), relaxation
        self._set([torch.zeros_like(size)])

    def _set(self, state: Tensors) -> Self:
        self.state = state
        return self

    def offset(self, z: Tensor, changes: Tensors, share: float) -> Tensor:
        return share * (z - self._relaxation * self.dual)

    def direction(self, dual: Tensor, changes: Tensors) -> Tensors:
        return (dual,)

    def residual(self, z: Tensor) -> Tensor:
        return (self.offset(z, (), 1.0).abs() / self.size).amax(1)

    def relaxed(self, relaxation: float) -> Self:
        changed = self.with_state(self.state)
        changed.weight, changed._relaxation = 1 / (1 / self.weight + relaxation), relaxation
        return changed
