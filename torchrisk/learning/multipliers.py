"""Dual ascent on the augmented Lagrangian, with the agents' own adaptive step."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchrisk.domains.box import Box
from torchrisk.domains.region import Region
from torchrisk.engine import Engine, Estimate, pull_back
from torchrisk.errors import TorchriskError
from torchrisk.learning.state import State, part, prefixed
from torchrisk.learning.steps import adaptive_state, average, first_state, projected_step
from torchrisk.tensors import is_finite

_SURGE = 0.1  # a violation far above the usual is penalised as one of 1 / _SURGE times that
_MEMORY = 4  # the usual violation is that of about the last 1 / _MEMORY of the episodes
RECENCY = 4  # the reported price weighs episode t by t to this power, which lags little
#: A price has diverged at this multiple of its least step, which is 1e12 times its first step.
#: Beside such a price, the costs are lost in rounding.
_RUNAWAY = 1e21


class Multipliers:
    """The prices of some limits. One that `is_equality` has a price of either sign.

    An agent pays `prices · values`. The price that it sees is the learned one plus a penalty on the
    present value, without which prices and actions would circle where costs are linear.
    """

    #: Their name in a learner's state.
    key: ClassVar[str]
    #: The penalty on a usual violation, as a share of how far the price moves lately.
    damping: ClassVar[float]

    def __init__(self, engine: Engine, is_equality: Tensor) -> None:
        self._engine, self._is_equality = engine, is_equality.to(engine.device)

    def __len__(self) -> int:
        return len(self._is_equality)

    def label(self, k: int) -> str:
        """The k-th limit, for a message."""
        raise NotImplementedError

    def values(self, x: Tensor) -> Tensor:
        """`[trials, m]`, with the graph along which the agents pay."""
        raise NotImplementedError

    def _share(self, amount: Tensor) -> Tensor:
        """`[trials, m]`: each limit's share of an amount by agent, `[trials, N]`."""
        raise NotImplementedError

    @cached_property
    def _region(self) -> Region:
        low = torch.where(self._is_equality.cpu(), -torch.inf, 0)
        return Region([Box(low, torch.inf)], [low.shape], self._engine.start)

    def init(self, x: Tensor) -> State:
        zeros = x.new_zeros(len(x), len(self))
        return prefixed(self.key, adaptive_state(zeros, zeros) | {"mean": zeros, "usual": zeros})

    def answer(self, state: State) -> Tensor:
        """`[trials, m]`: the estimate of the equilibrium's prices."""
        return state[f"{self.key}/mean"]

    def charge(self, state: State) -> Tensor:
        """`[trials, D]`: the gradient of what the agents pay."""
        mine = part(self.key, state)
        values, gradient_at = self._linearized(state["x"])
        size = torch.hypot(mine["usual"], _SURGE * values)
        penalty = self.damping * mine["radius"] * (values / size).nan_to_num(0, 0, 0)
        return gradient_at((mine["x"] + penalty).maximum(self._region.box[0]))

    def charge_at(self, x: Tensor, prices: Tensor) -> Tensor:
        """`[trials, D]`: the gradient of `prices · values` at x, without the penalty."""
        return self._linearized(x)[1](prices)

    def _linearized(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The values, and a function from prices to the gradient of `prices · values`."""
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            values = self.values(leaf)
        return values.detach(), lambda prices: pull_back(values, prices, leaf)

    def _unit(self, x: Tensor, estimate: Estimate) -> Tensor:
        """`[trials, m]`: the price at which a limit's gradient is as large as the costs'."""
        engine = self._engine
        radius = first_state(engine.region, x, None)["radius"]
        with torch.no_grad():
            moved = engine.region.retract(x + (engine.probes[1] - engine.probes[0]))
            here = self.values(x)
            change = (self.values(moved) - here).abs() + here.abs()
        amount = self._share(engine.region.total(estimate.gradient.abs() * radius))
        unit = torch.where(amount > 0, amount, self._share(estimate.risk.abs())) / change
        return torch.where(unit.isfinite() & (unit > 0), unit, 1)

    def step(self, state: State, estimate: Estimate, t: int, age: int) -> State:
        """Raise each price by its limit's value at the new actions."""
        mine, x = part(self.key, state), state["x"]
        if not bool(mine["least"].any()):
            mine |= adaptive_state(mine["x"], self._unit(x, estimate))
        with torch.no_grad():
            values = self.values(x)
        if not is_finite(values):
            k = int((~values.isfinite()).nonzero()[0, 1])
            raise TorchriskError(f"{self.label(k)} is NaN or infinite at the agents' actions")
        mine = self._ascend(mine, values, estimate, t, age)
        for _, k in (mine["x"].abs() > _RUNAWAY * mine["least"]).nonzero()[:1].tolist():
            raise TorchriskError(
                f"the price of {self.label(k)} grows without bound, so the limits probably cannot "
                "all be met; solve names those that conflict"
            )
        mine["usual"] = average(mine["usual"] ** 2, values**2, age, _MEMORY).sqrt()
        mine["mean"] = average(mine["mean"], mine["x"], age, RECENCY)
        return state | prefixed(self.key, mine)

    def _ascend(self, mine: State, values: Tensor, estimate: Estimate, t: int, age: int) -> State:
        return projected_step(self._region, mine, -values, None, t, age)
