"""A game's limits: the shared constraints, the equalities, and the agents' own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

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
from torchrisk.solving.probes import Probes
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import positive


class ByLimit(NamedTuple):
    """A number for each limit."""

    own: Mapping[int, Tensor]  # [agents, m] by `Costs.key`
    shared: Tensor
    equalities: Tensor


class Shared:
    """The shared constraints as one vector. With fixed `rivals`, each agent faces its own copy.

    It is called as an engine's `Grapher` is, as one agent that owns every entry.
    """

    about = None

    def __init__(self, engine: Engine, rivals: Tensor | None) -> None:
        self._engine, self._rivals = engine, rivals
        self.columns = torch.arange(engine.layout.size).to(engine.device)[None]
        self.labels = probed(engine, "constraints")[2]
        #: About how many numbers a call handles.
        self.work = engine.constants.largest + engine.layout.size
        self.count = len(self.labels) * (1 if rivals is None else len(engine.game))
        self._allowed: Tensor | float = 0.0
        if (
            rivals is not None and self.count
        ):  # so that staying put is allowed, whatever the rounding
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
        moved = (torch.where(owner == i, y, rivals) for i in range(len(self._engine.game)))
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

    def cut(self, multipliers: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The tangent of each agent's `multipliers · values` as it alone moves to `y`."""
        if not self.count:
            return x.new_zeros(len(self._engine.game)), torch.zeros_like(x)
        with torch.enable_grad():
            at = y.detach().requires_grad_()
            values = self.each(at, x if self._rivals is None else self._rivals)
            charges = (values * multipliers.reshape(-1, values.shape[1])).sum(-1)
        return charges.detach(), pull_back(charges, torch.ones_like(charges), at)


def affine_equalities(engine: Engine) -> tuple[Linear | None, list[str]]:
    """The game's equalities as rows over all entries, and their labels."""
    rows, names = equality_rows(engine)
    if rows is not None:
        x, region = engine.probes[1], engine.region
        size = torch.where(region.magnitude(x) > 0, region.magnitude(x), 1)
        probes = Probes(region, x, size, "equalities")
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
        self.allowed_own: dict[int, Tensor] = {}
        if rivals is not None:
            self.allowed_own = {
                c.key: c.values[0].clamp_min(0) for c in self.own(rivals[None], rivals)
            }
        self.exist = bool(self.shared.count or self.equalities or engine.has_own_limits)

    def own(self, points: Tensor, x: Tensor, sample: Sample | None = None) -> Iterator[Costs]:
        """Own limits' values `[points, agents, m]`, against rivals at `x`."""
        rivals = (x if self._rivals is None else self._rivals).expand_as(points)
        for found in self.engine.costs(points, rivals, sample or self._sample, limits=True):
            allowed = 0 if sample else self.allowed_own.get(found.key, 0)
            yield found._replace(values=found.values - allowed)

    def tilt(self, prices: Tensor | None) -> Tensor:
        """`[D]`: the gradient of `prices · equalities`."""
        if self.market is None or prices is None:
            return torch.zeros_like(self.engine.start)
        return prices @ self.market.matrix[0]

    def values(self, x: Tensor) -> ByLimit:
        rows = self.equalities
        missed = x[:0] if rows is None else rows.matrix[0] @ x - rows.rhs[0]
        return ByLimit(
            {c.key: c.values[0] for c in self.own(x[None], x)},
            self.shared.values(x).detach(),
            missed,
        )

    def sizes(self, points: Tensor) -> ByLimit:
        """How much each limit changes from the first of these points to the others, in the mean."""
        found = [self.values(x) for x in points]

        def size(values: Sequence[Tensor]) -> Tensor:
            change = (torch.stack(list(values[1:])) - values[0]).abs().nan_to_num(0, 0, 0).mean(0)
            return positive(torch.where(change > 1e-9 * values[0].abs(), change, values[0].abs()))

        own, shared, equalities = zip(*found, strict=True)
        return ByLimit(
            {key: size([v[key] for v in own]) for key in own[0]}, size(shared), size(equalities)
        )

    def flat(self, numbers: ByLimit) -> Tensor:
        """In the order of `describe`."""
        return torch.cat([*(v.flatten() for v in numbers.own.values()), *numbers[1:]])

    def excess(self, x: Tensor) -> Tensor:
        """How far each limit is from being met, in the order of `describe`."""
        values = self.values(x)
        return self.flat(values._replace(equalities=values.equalities.abs())).nan_to_num(torch.inf)

    def describe(self, k: int, x: Tensor) -> str:
        for found in self.own(x[None], x):
            if k < found.values.numel():
                a, j = divmod(k, found.values.shape[2])
                name = self.engine.layout.names[found.members[a]]
                label = self.engine.limit_labels(found, a, x, self._sample)[j]
                return f"limit {label} of agent {name!r}"
            k -= found.values.numel()
        if k < self.shared.count:
            return f"shared constraint {self.shared.labels[k % len(self.shared.labels)]}"
        return f"equality {self.market_labels[k - self.shared.count]}"

    def allow(self, points: Tensor, x: Tensor) -> Tensor:
        """`[points, N]`: whether each agent may move alone from `x` to its part of each point."""
        found = self.engine.by_agent([(c.values <= 0).all(-1) for c in self.own(points, x)])
        if self.shared.count:
            rivals = x if self._rivals is None else self._rivals
            found = found & torch.stack(
                [(self.shared.each(y, rivals) <= 0).all(-1) for y in points]
            )
        return found
