"""Prices that all agents see, which a coordinator moves until the shared limits hold."""

from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.domains.box import Box
from torchrisk.domains.region import Region
from torchrisk.engine import (
    Engine,
    Estimate,
    equality_rows,
    probed,
    pull_back,
    require_affine,
    shared_values,
)
from torchrisk.errors import TorchriskError
from torchrisk.learning.state import State, part, prefixed
from torchrisk.learning.steps import adaptive_state, average, first_state, projected_step

_DAMPING = 0.5  # the penalty on a usual violation, as a share of how far the price moves lately
_SURGE = 0.1  # a violation far above the usual is penalised as one of 1 / _SURGE times that
_MEMORY = 4  # the usual violation is that of about the last 1 / _MEMORY of the episodes
_RECENCY = 4  # the reported price weighs episode t by t to this power, which lags little
_RUNAWAY = 1e21  # times its least step, 1e12 times its first: the costs are then lost in rounding
_VIOLATIONS = {"multiplier": "violation/constraint", "price": "violation/equality"}


class Prices:
    """Dual ascent on the augmented Lagrangian, with the agents' own adaptive step.

    An agent pays `prices · values` for the constraints, and then the equalities. The price that it
    sees is the learned one plus a penalty on the present value, without which prices and actions
    would circle where costs are linear.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._mappable = engine, True
        names = probed(engine, "constraints")[2]
        self._rows, self._markets = equality_rows(engine)
        #: How many of the limits are constraints.
        self.constraints = len(names)
        self.labels = [f"shared constraint {name}" for name in names]
        self.labels += [f"equality {name}" for name in self._markets]

    @cached_property
    def _region(self) -> Region:
        low = torch.where(torch.arange(len(self), device="cpu") < self.constraints, 0, -torch.inf)
        return Region([Box(low, torch.inf)], [low.shape], self._engine.start)

    def __len__(self) -> int:
        return len(self.labels)

    def _constraints(self, x: Tensor) -> Tensor:
        def at(point: Tensor) -> Tensor:
            return shared_values(self._engine, "constraints", point)

        if self._mappable and len(x) > 1:
            with suppress(RuntimeError):  # the loop raises it again if mapping was not the cause
                return torch.func.vmap(at)(x)
            self._mappable = False
        return torch.stack([at(point) for point in x])

    def values(self, x: Tensor) -> Tensor:
        """`[trials, m]`."""
        parts = [self._constraints(x)] if self.constraints else []
        if self._rows is not None:
            parts.append(x @ self._rows.matrix[0].T - self._rows.rhs[0])
        return torch.cat(parts, 1)

    def answer(self, state: State) -> Tensor:
        """`[trials, m]`: the estimate of the equilibrium's prices."""
        return state["price/mean"]

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Prices `[..., m]` as the constraints' `multiplier` and the equalities' `price`."""
        parts = values.tensor_split([self.constraints], -1)
        return {key: p for key, p in zip(("multiplier", "price"), parts, strict=True) if p.numel()}

    @property
    def curves(self) -> dict[str, int]:
        """How many curves of each kind `trace` gives."""
        counts = {
            key: len(part) for key, part in self.split(torch.empty(len(self), device="cpu")).items()
        }
        return counts | {_VIOLATIONS[key]: count for key, count in counts.items()}

    def trace(self, actions: Tensor, prices: Tensor) -> dict[str, Tensor]:
        """The prices, and by how much the actions miss each limit, as `[trials, points, m]`."""
        with torch.no_grad():
            missed = self._region.project(self.values(actions.flatten(0, 1))).abs()
        parts = self.split(missed.unflatten(0, actions.shape[:2]))
        return self.split(prices) | {_VIOLATIONS[key]: values for key, values in parts.items()}

    def init(self, x: Tensor) -> State:
        zeros = x.new_zeros(len(x), len(self))
        return prefixed("price", adaptive_state(zeros, zeros) | {"mean": zeros, "usual": zeros})

    def charge(self, state: State) -> Tensor:
        """`[trials, D]`: the gradient of what the agents pay."""
        mine = part("price", state)
        with torch.enable_grad():
            leaf = state["x"].detach().requires_grad_()
            values = self.values(leaf)
        size = torch.hypot(mine["usual"], _SURGE * values.detach())
        penalty = _DAMPING * mine["radius"] * (values.detach() / size).nan_to_num(0, 0, 0)
        return pull_back(values, self._region.project(mine["x"] + penalty), leaf)

    def _unit(self, x: Tensor, estimate: Estimate) -> Tensor:
        """`[trials, m]`: the price at which a limit pulls as hard as the costs do."""
        engine = self._engine
        reach = first_state(engine.region, x, None)["radius"]
        with torch.no_grad():
            moved = engine.region.retract(x + (engine.probes[1] - engine.probes[0]))
            change = (self.values(moved) - self.values(x)).abs()
            change = change + self.values(x).abs()
        money = (estimate.gradient.abs() * reach).sum(1, keepdim=True)
        money = torch.where(money > 0, money, estimate.risk.abs().sum(1, keepdim=True))
        unit = money / change / len(self)
        return torch.where(unit.isfinite() & (unit > 0), unit, 1)

    def step(self, state: State, estimate: Estimate, t: int, age: int) -> State:
        """Raise each price by its limit's value at the new actions."""
        mine, x = part("price", state), state["x"]
        if t == 1:
            mine |= adaptive_state(mine["x"], self._unit(x, estimate))
        with torch.no_grad():
            values = self.values(x)
        for _, k in (~values.isfinite()).nonzero()[:1].tolist():
            raise TorchriskError(f"{self.labels[k]} is NaN or infinite at the agents' actions")
        # The rows stand for the equalities, which must agree with them wherever the agents go.
        if self._rows is not None and t.bit_count() == 1:
            require_affine(self._engine, self._rows, self._markets, x[0])
        mean = mine.pop("mean")
        mine = projected_step(self._region, mine, -values, None, t, age)
        for _, k in (mine["x"].abs() > _RUNAWAY * mine["least"]).nonzero()[:1].tolist():
            raise TorchriskError(
                f"the price of {self.labels[k]} grows without bound, so the limits probably cannot "
                "all be met; solve names those that conflict"
            )
        mine["usual"] = average(mine["usual"] ** 2, values**2, age, _MEMORY).sqrt()
        mine["mean"] = average(mean, mine["x"], age, _RECENCY)
        return state | prefixed("price", mine)
