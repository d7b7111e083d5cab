"""A game's constraints on the user's own code: the shared ones, the equalities, and the agents'."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import (
    Costs,
    Engine,
    Evaluation,
    Sample,
    equality_rows,
    probed,
    pull_backs,
    require_affine,
    shared_values,
)
from torchrisk.model.limits import Item, by_entry, label_of, size_of
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.settings import PROBING


class Shared:
    """The shared constraints as one vector. With fixed `rivals`, each agent faces its own copy.

    It is called as an engine's `Grapher` is, as one instance that owns every entry.
    """

    def __init__(self, engine: Engine, rivals: Tensor | None) -> None:
        self._engine, self._rivals = engine, rivals
        self.columns = torch.arange(engine.layout.size, device=engine.device)[None]
        self.items = probed(engine, "constraints")[2]
        #: About how many numbers a call handles.
        self.work = engine.constants.largest + engine.layout.size
        self.count = size_of(self.items) * (1 if rivals is None else engine.layout.count)
        self._allowed: Tensor | float = 0.0
        if rivals is not None and self.count:
            # So that staying put is allowed, whatever the rounding.
            self._allowed = self.joint(rivals).detach().clamp_min(0)

    def joint(self, x: Tensor) -> Tensor:
        return shared_values(self._engine, "constraints", x) - self._allowed

    def at_points(self, points: Tensor) -> Tensor:
        """`[points, L]`: `joint` at each."""
        with torch.no_grad():
            with suppress(RuntimeError):  # the loop raises it again if mapping was not the cause
                if self.work < PROBING.numbers_a_call // PROBING.fine:
                    return torch.func.vmap(self.joint)(points)
            return torch.stack([self.joint(point) for point in points])

    def values(self, x: Tensor) -> Tensor:
        """`[count]`. With fixed rivals, those when each agent alone moves to its part of `x`."""
        if self._rivals is None:
            return self.joint(x)
        owner, agents = self._engine.region.owner, range(self._engine.layout.count)
        return torch.cat([self.joint(torch.where(owner == i, x, self._rivals)) for i in agents])

    def by_agent(self, outputs: Any, count: int) -> tuple[Any, Any]:
        return outputs[:, :count], outputs[:, count:]

    @torch.enable_grad()
    def __call__(self, x: Tensor, rivals: Tensor, moving: bool) -> Evaluation:
        own = x[None].detach().requires_grad_()
        return Evaluation(own, None, None, [own[:, :0], self.values(own[0])[None]])


class Limits:
    """All of them. Given `prices`, the equalities are only paid for, and need not hold."""

    def __init__(
        self, engine: Engine, sample: Sample, rivals: Tensor | None, prices: Tensor | None
    ) -> None:
        self.engine, self._sample, self._rivals = engine, sample, rivals
        self.shared = Shared(engine, rivals)
        self.equality_items = probed(engine, "equalities")[2]
        self.equality_count = size_of(self.equality_items)
        self.has_equalities = bool(self.equality_count) and prices is None
        #: What own limits may be exceeded by in a best response, so that staying put is allowed.
        self.allowed_own: dict[int, Tensor | float] = defaultdict(float)
        if rivals is not None:
            self.allowed_own |= {
                c.key: torch.where(self.is_equality(c.key), c.values[0], c.values[0].clamp_min(0))
                for c in self.own(rivals[None], rivals)
            }
        self.exist = bool(self.shared.count or self.has_equalities or engine.has_own_limits)

    def own(self, points: Tensor, x: Tensor, sample: Sample | None = None) -> Iterator[Costs]:
        """Own limits' values `[points, agents, m]`, against rivals at `x`."""
        rivals = (x if self._rivals is None else self._rivals).expand_as(points)
        for limits in self.engine.costs(points, rivals, sample or self._sample, limits=True):
            allowed = 0 if sample else self.allowed_own[limits.key]
            yield limits._replace(values=limits.values - allowed)

    def items(self, key: Any, sample: Sample | None = None) -> list[Item]:
        """What one function returns, by `Costs.key` or by its name in the game."""
        if isinstance(key, int):
            return self.engine.limit_items(key, sample or self._sample)
        return self.shared.items if key == "constraints" else self.equality_items

    def is_equality(self, key: int, sample: Sample | None = None) -> Tensor:
        """`[m]`: for each own limit of an agent with this `Costs.key`."""
        items = self.items(key, sample)
        return by_entry(items, (item.is_equality for item in items)).to(self.engine.device)

    def equality_values(self, x: Tensor) -> Tensor:
        return shared_values(self.engine, "equalities", x)

    def equality_rows(self) -> tuple[Tensor, Tensor]:
        """The matrix and right-hand side of opaque equalities, if they test as affine."""
        rows, names = equality_rows(self.engine)
        assert rows is not None
        x, region = self.engine.probes[1], self.engine.region
        size = region.entry_sizes(x)
        probes = Probes(region, x, torch.where(size > 0, size, 1), "equalities")
        for point in torch.cat([probes.corners(3).flatten(0, 1), probes.around([1, 1e-2])]):
            require_affine(self.engine, rows, names, point)
        return rows.matrix[0], rows.rhs[0]

    @torch.enable_grad()
    def price_gradient(self, prices: Tensor | None) -> Tensor:
        """`[D]`: the gradient of `prices · equalities`."""
        if prices is None or not len(prices):
            return torch.zeros_like(self.engine.start)
        x = self.engine.probes[1].clone().requires_grad_()
        return pull_backs([self.equality_values(x)], [prices], [x])[0]

    @torch.no_grad()
    def values(self, x: Tensor) -> dict[Any, Tensor]:
        """By `Costs.key`, or by the name of the game's function, when all agents play `x`."""
        found: dict[Any, Tensor] = {c.key: c.values.flatten() for c in self.own(x[None], x)}
        if self.shared.count:
            found["constraints"] = self.shared.values(x)
        if self.has_equalities:
            found["equalities"] = self.equality_values(x)
        return found

    def describe(self, key: Any, k: int) -> str:
        """The name of the k-th of those values."""
        items = self.items(key)
        a, j = divmod(k, size_of(items))
        if not isinstance(key, int):
            kind = "shared constraint" if key == "constraints" else "equality"
            return f"{kind} {label_of(items, j)}"
        name = self.engine.layout.name_of(self.engine.about(self._sample)[key].members[a])
        return f"limit {label_of(items, j)} of agent {name!r}"

    def allow(self, points: Tensor, x: Tensor) -> Tensor:
        """`[points, N]`: whether each agent may move alone from `x` to its part of each point.

        It may exceed a limit as far as `x` does.
        """
        parts = []
        for limits in self.own(torch.cat([x[None], points]), x):
            excess = torch.where(self.is_equality(limits.key), limits.values.abs(), limits.values)
            parts.append((excess[1:] <= excess[0].clamp_min(0)).all(-1))
        allowed = self.engine.by_agent(parts)
        if self.shared.count:
            rivals = x if self._rivals is None else self._rivals
            owner = self.engine.region.owner
            most = self.shared.joint(rivals).detach().clamp_min(0)
            for i in range(allowed.shape[1]):
                values = self.shared.at_points(torch.where(owner == i, points, rivals))
                allowed[:, i] &= (values <= most).all(-1)
        return allowed
