"""A game's limits: the shared constraints, the equalities, and the agents' own."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.engine import (
    Costs,
    Engine,
    Graph,
    Sample,
    equality_rows,
    probed,
    pull_back,
    pull_backs,
    require_affine,
    shared_values,
)
from torchrisk.solving.problem.probes import Probes, opposite_moves
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import positive

_NUDGE = 0.01  # the relative move that shows a limit's terms; a steep limit is still linear over it
_FEW_AGENTS = 64  # up to which each gets a tangent of its own to the shared constraints


class ByLimit(NamedTuple):
    """A number for each limit."""

    own: Mapping[int, Tensor]  # [agents, m] by `Costs.key`
    shared: Tensor
    equalities: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "ByLimit":
        own = {key: function(values) for key, values in self.own.items()}
        return ByLimit(own, function(self.shared), function(self.equalities))


class Shared:
    """The shared constraints as one vector. With fixed `rivals`, each agent faces its own copy.

    It is called as an engine's `Grapher` is, as one agent that owns every entry.
    """

    about = None
    key = -1  # it stands beside the `Costs.key` of the agents

    def __init__(self, engine: Engine, rivals: Tensor | None) -> None:
        self._engine, self._rivals = engine, rivals
        self.columns = torch.arange(engine.layout.size, device=engine.device)[None]
        self.labels = probed(engine, "constraints")[2]
        #: About how many numbers a call handles.
        self.work = engine.constants.largest + engine.layout.size
        self.count = len(self.labels) * (1 if rivals is None else engine.layout.count)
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

    def each(self, y: Tensor, rivals: Tensor) -> Tensor:
        """`[N, L]`: the values when one agent alone moves to its part of `y`."""
        owner = self._engine.region.owner
        moved = (torch.where(owner == i, y, rivals) for i in range(self._engine.layout.count))
        return torch.stack([self.joint(x) for x in moved])

    def values(self, x: Tensor) -> Tensor:
        """`[count]`."""
        if not self.count:
            return x[:0]
        return self.joint(x) if self._rivals is None else self.each(x, self._rivals).flatten()

    @torch.enable_grad()
    def __call__(
        self,
        around: Callable,
        x: Tensor,
        rivals: Tensor,
        moving: bool,
        extras: Sequence[Tensor] = (),
    ) -> Graph:
        own = x[None].detach().requires_grad_()
        outputs = around(lambda: (x[:0], self.values(own[0])), *(extra[0] for extra in extras))
        return Graph(own, None, None, [output[None] for output in outputs])

    def tangent(self, multipliers: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The tangent of each agent's `multipliers · values` as it alone moves to `y`."""
        if not self.count:
            return x.new_zeros(self._engine.layout.count), torch.zeros_like(x)
        with torch.enable_grad():
            at = y.detach().requires_grad_()
            if self._rivals is None and self._engine.layout.count > _FEW_AGENTS:
                # The constraints are convex in all actions together, so one tangent serves all.
                charge = multipliers @ self.joint(at)
                slope = pull_back(charge, torch.ones_like(charge), at)
                moves = self._engine.region.total(slope * (x - y))
                return charge.detach() + moves.sum() - moves, slope
            values = self.each(at, x if self._rivals is None else self._rivals)
            charges = (values * multipliers.reshape(-1, values.shape[1])).sum(-1)
        return charges.detach(), pull_back(charges, torch.ones_like(charges), at)


def affine_equalities(engine: Engine) -> tuple[Linear | None, list[str]]:
    """The game's equalities as rows over all entries, and their labels."""
    rows, names = equality_rows(engine)
    if rows is not None:
        x, region = engine.probes[1], engine.region
        size = region.entry_sizes(x)
        probes = Probes(region, x, torch.where(size > 0, size, 1), "equalities")
        for point in torch.cat([probes.corners(3).flatten(0, 1), probes.around([1, 1e-2])]):
            require_affine(engine, rows, names, point)
    return rows, names


def attached_equalities(engine: Engine, x: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
    """Their values at `x` and the gradient of `prices · values`, in their parameters' graph."""
    at = x.detach().requires_grad_()
    values = shared_values(engine, "equalities", at)
    return values, pull_backs([values], [prices], [at], create_graph=True)[0]


class Limits:
    """All of them. Given `prices`, the equalities are only paid for, and need not hold."""

    def __init__(
        self, engine: Engine, sample: Sample, rivals: Tensor | None, prices: Tensor | None
    ) -> None:
        self.engine, self._sample, self._rivals = engine, sample, rivals
        self.shared = Shared(engine, rivals)
        self.market, self.market_labels = affine_equalities(engine)
        self.equalities = self.market if prices is None else None
        #: What own limits may be exceeded by in a best response, so that staying put is allowed.
        self.allowed_own: dict[int, Tensor | float] = defaultdict(float)
        if rivals is not None:
            self.allowed_own |= {
                c.key: c.values[0].clamp_min(0) for c in self.own(rivals[None], rivals)
            }
        self.exist = bool(self.shared.count or self.equalities or engine.has_own_limits)

    def own(self, points: Tensor, x: Tensor, sample: Sample | None = None) -> Iterator[Costs]:
        """Own limits' values `[points, agents, m]`, against rivals at `x`."""
        rivals = (x if self._rivals is None else self._rivals).expand_as(points)
        for limits in self.engine.costs(points, rivals, sample or self._sample, limits=True):
            allowed = 0 if sample else self.allowed_own[limits.key]
            yield limits._replace(values=limits.values - allowed)

    def price_gradient(self, prices: Tensor | None) -> Tensor:
        """`[D]`: the gradient of `prices · equalities`."""
        if self.market is None or prices is None:
            return torch.zeros_like(self.engine.start)
        return prices @ self.market.matrix[0]

    def values(self, points: Tensor) -> ByLimit:
        """When all agents play each of the points. Each tensor has them as its first dimension."""
        own = {limits.key: limits.values for limits in self.own(points, points)}
        shared, rows = points[:, :0], self.equalities
        if self.shared.count:
            with torch.no_grad():
                shared = torch.stack([self.shared.values(x) for x in points])
        return ByLimit(
            own, shared, points[:, :0] if rows is None else points @ rows.matrix[0].T - rows.rhs
        )

    def sizes(self, points: Tensor) -> ByLimit:
        """How much each limit changes from the first of these points to the others, in the mean;
        or by how much the first violates it, if that is more.
        """

        def size(values: Tensor) -> Tensor:
            change = (values[1:] - values[0]).abs().nan_to_num(0, 0, 0).mean(0)
            change = torch.where(change > 1e-9 * values[0].abs(), change, values[0].abs())
            return positive(change.maximum(values[0]).nan_to_num(0, 0, 0))

        values = self.values(points)
        signs = torch.where(values.equalities[0] < 0, -1, 1)  # an equality is violated either way
        return values._replace(equalities=signs * values.equalities).map(size)

    def excess(self, x: Tensor) -> tuple[Tensor, ByLimit]:
        """How far each limit is from being met, and the size of its own terms at `x`.

        The terms are what a small relative move of the entries shows. So an entry that is zero
        does not count, however large its coefficient is.
        """
        moves = torch.stack([opposite_moves(x, _NUDGE * x.abs())[1], x * (1 - _NUDGE)])
        points = torch.cat([x[None], self.engine.region.clip(moves)])
        values = self.values(points)
        terms = values.map(lambda v: (v[1:] - v[0]).abs().nan_to_num(0, 0, 0).amax(0) / _NUDGE)
        excess = values.map(lambda v: v[0])
        if (rows := self.equalities) is not None:
            excess = excess._replace(
                equalities=shared_values(self.engine, "equalities", x).detach().abs()
            )
            terms = terms._replace(equalities=rows.matrix[0].abs() @ x.abs() + rows.rhs[0].abs())
        return self.flat(excess).nan_to_num(torch.inf, torch.inf), terms

    def flat(self, numbers: ByLimit) -> Tensor:
        """In the order of `describe`."""
        return torch.cat([*(v.flatten() for v in numbers.own.values()), *numbers[1:]])

    def describe(self, k: int, x: Tensor) -> str:
        """The name of the k-th limit."""
        for limits in self.own(x[None], x):
            if k < limits.values.numel():
                a, j = divmod(k, limits.values.shape[2])
                name = self.engine.layout.name_of(limits.members[a])
                label = self.engine.limit_labels(limits, a, x, self._sample)[j]
                return f"limit {label} of agent {name!r}"
            k -= limits.values.numel()
        if k < self.shared.count:
            return f"shared constraint {self.shared.labels[k % len(self.shared.labels)]}"
        return f"equality {self.market_labels[k - self.shared.count]}"

    def labels(self, x: Tensor, counts: Mapping[str, int]) -> dict[str, Any]:
        """Those of the shared constraints, the equalities, and the own limits of the agents named.

        `counts` has the number of each one's limits. A few rows of the sample usually give them
        all.
        """
        own, few = {}, self._sample.thinned(PROBING.limit_rows)
        for limits in self.own(x[None], x, few) if any(counts.values()) else ():
            for a, name in enumerate(self.engine.names_in(limits.key)):
                if counts.get(name) and name not in own:
                    sample = few if counts[name] == limits.values.shape[2] else self._sample
                    own[name] = self.engine.limit_labels(limits, a, x, sample)
        return {"multipliers": self.shared.labels, "prices": self.market_labels, "own": own}

    def allow(self, points: Tensor, x: Tensor) -> Tensor:
        """`[points, N]`: whether each agent may move alone from `x` to its part of each point.

        It may exceed a limit as far as `x` does.
        """
        own = self.own(torch.cat([x[None], points]), x)
        allowed = self.engine.by_agent(
            [(c.values[1:] <= c.values[0].clamp_min(0)).all(-1) for c in own]
        )
        if self.shared.count:
            rivals = x if self._rivals is None else self._rivals
            owner = self.engine.region.owner
            most = self.shared.joint(rivals).detach().clamp_min(0)
            for i in range(allowed.shape[1]):
                values = self.shared.at_points(torch.where(owner == i, points, rivals))
                allowed[:, i] &= (values <= most).all(-1)
        return allowed
