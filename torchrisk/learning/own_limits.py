"""The multipliers that agents learn for their own limits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Engine, Estimate, RowLimits
from torchrisk.learning.multipliers import RECENCY, Multipliers
from torchrisk.learning.state import State
from torchrisk.learning.steps import average, natural_sizes

#: The gradient of what an agent pays for its limits may be so many times that of its cost, and this
#: much more for each sample seen. At an equilibrium inside the domain, the ratio is 1.
_FIRST_RATIO, _RATIO_A_SAMPLE = 4.0, 1 / 32


class OwnMultipliers(Multipliers):
    """Each is paid by one agent, and its limit is taken over that agent's latest samples."""

    key = "own"
    damping = 2.0  # at 0.5, a free action with a linear cost can spiral out with its multiplier

    def __init__(self, engine: Engine) -> None:
        self.limits = RowLimits(engine)
        super().__init__(engine, self.limits.is_equality)
        self._counts = torch.from_numpy(self.limits.counts).to(engine.device)
        self._owner = torch.repeat_interleave(self._counts)
        self._rows: Sequence[Tensor] = []
        self._is_too_early, self._largest_ratio = False, 0.0
        self._is_noisy = torch.from_numpy(
            np.repeat([len(xi) > 1 for xi in engine.examples], engine.layout.counts)
        ).to(engine.device)
        self._is_resting = torch.zeros_like(self._is_noisy)
        self._sizes = natural_sizes(engine.region, engine.start)
        self._charge = torch.zeros_like(engine.start)

    def begin(self, rows: Sequence[Tensor], stop: int, is_resting: Tensor) -> None:
        """In this episode, take the limits over these `rows`, the latest of `stop` samples.

        An agent that `is_resting`, `[..., N]`, takes no step, so its multipliers stay too.
        """
        self._rows, self._is_resting = rows, is_resting
        # One sample has no spread, which a limit may need.
        self._is_too_early = stop == 1 and bool(self._is_noisy.any())
        self._largest_ratio = _FIRST_RATIO + _RATIO_A_SAMPLE * stop

    def values(self, x: Tensor) -> Tensor:
        mine = self.limits(x, self._rows)
        if self._engine.division is None:
            return mine
        return mine + (self._engine.of_all_ranks(mine.detach(), self._owner) - mine.detach())

    def _share(self, money: Tensor) -> Tensor:
        return (money / self._counts)[:, self._owner]

    def label(self, k: int) -> str:
        layout, i = self._engine.layout, int(self._owner[k])
        label = self.limits.labels[layout.position_of(i)][k - int(self._counts[:i].sum())]
        return f"limit {label} of agent {layout.name_of(i)!r}"

    def init(self, x: Tensor) -> State:
        return super().init(x) | {"own/value": x.new_zeros(len(x), len(self))}

    def charge(self, state: State) -> Tensor:
        mine = torch.zeros_like(state["x"]) if self._is_too_early else super().charge(state)
        self._charge = self._engine.of_all_ranks(mine, self._engine.region.owner)
        return self._charge

    def step(self, state: State, estimate: Estimate, t: int, age: int) -> State:
        return state if self._is_too_early else super().step(state, estimate, t, age)

    def _ascend(self, mine: State, values: Tensor, estimate: Estimate, t: int, age: int) -> State:
        """After one very bad early sample, no action may meet a limit until more have come. The
        multipliers would grow without bound meanwhile, so they stop rising once their gradient is
        far larger than that of the agent's cost.
        """
        limits, cost = (
            self._engine.region.total(gradient.abs() * self._sizes)
            for gradient in (self._charge, estimate.gradient - self._charge)
        )
        is_held = (self._is_noisy & (limits > self._largest_ratio * cost))[:, self._owner]
        is_rising = torch.where(self._is_equality, values * mine["x"], values) > 0
        allowed = torch.where((is_held & is_rising) | self._is_resting[..., self._owner], 0, values)
        recent = average(mine["value"], values, age, RECENCY)
        return super()._ascend(mine, allowed, estimate, t, age) | {"value": recent}

    def violation(self, state: State) -> Tensor:
        """`[trials, M]`: by how much the recent actions miss each limit, in the mean."""
        return self._region.project(state["own/value"]).abs()
