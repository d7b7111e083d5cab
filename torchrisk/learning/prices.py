"""Prices that all agents see, which a coordinator moves until the shared limits hold."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrisk.engine import (
    Engine,
    Estimate,
    MapOrLoop,
    equality_rows,
    probed,
    require_affine,
    shared_values,
)
from torchrisk.learning.multipliers import Multipliers
from torchrisk.learning.state import State
from torchrisk.model.limits import labels as labels_of

_VIOLATIONS = {"multiplier": "violation/constraint", "price": "violation/equality"}


class Prices(Multipliers):
    """Those of the shared constraints, and then those of the equalities."""

    key = "price"
    damping = 0.5  # all agents respond to it at once, so more would make them overshoot

    def __init__(self, engine: Engine) -> None:
        names = labels_of(probed(engine, "constraints")[2])
        self._rows, self._markets = equality_rows(engine)
        labels = [f"shared constraint {name}" for name in names]
        self._labels = labels + [f"equality {name}" for name in self._markets]
        self.inequalities = len(names)
        super().__init__(engine, torch.arange(len(self._labels), device="cpu") >= len(names))
        self._over_trials = MapOrLoop()

    def label(self, k: int) -> str:
        return self._labels[k]

    def _constraints(self, x: Tensor) -> Tensor:
        return self._over_trials(partial(shared_values, self._engine, "constraints"), x)

    def values(self, x: Tensor) -> Tensor:
        parts = [self._constraints(x)] if self.inequalities else []
        if self._rows is not None:
            parts.append(x @ self._rows.matrix[0].T - self._rows.rhs[0])
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def _linearized(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        if self.inequalities or (rows := self._rows) is None:
            return super()._linearized(x)
        return self.values(x), lambda prices: prices @ rows.matrix[0]

    def _share(self, money: Tensor) -> Tensor:
        return money.sum(1, keepdim=True) / len(self)

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Prices `[..., m]` as the constraints' `multiplier` and the equalities' `price`."""
        parts = values.tensor_split([self.inequalities], -1)
        return {key: p for key, p in zip(("multiplier", "price"), parts, strict=True) if p.numel()}

    @property
    def curves(self) -> dict[str, int]:
        """How many curves of each kind `trace` gives."""
        parts = self.split(torch.empty(len(self), device="cpu"))
        counts = {key: len(part) for key, part in parts.items()}
        return counts | {_VIOLATIONS[key]: count for key, count in counts.items()}

    def trace(self, actions: Tensor, prices: Tensor) -> dict[str, Tensor]:
        """The prices, and by how much the actions miss each limit, as `[trials, points, m]`."""
        with torch.no_grad():
            missed = self._region.project(self.values(actions.flatten(0, 1))).abs()
        parts = self.split(missed.unflatten(0, actions.shape[:2]))
        return self.split(prices) | {_VIOLATIONS[key]: values for key, values in parts.items()}

    def step(self, state: State, estimate: Estimate, t: int, age: int) -> State:
        # The rows stand for the equalities, which must agree with them wherever the agents go.
        if self._rows is not None and t.bit_count() == 1:  # in episodes 1, 2, 4, 8, ...
            require_affine(self._engine, self._rows, self._markets, state["x"][0])
        return super().step(state, estimate, t, age)
