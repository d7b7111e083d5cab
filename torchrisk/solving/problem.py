"""A game on a fixed sample: its exact risks, planes below them, and the scale of its costs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.engine import Batch
from torchrisk.engine.group import Group, cost
from torchrisk.engine.program import eager
from torchrisk.engine.samples import Fixed
from torchrisk.errors import TorchriskError
from torchrisk.model.agent import Agent
from torchrisk.model.others import Others
from torchrisk.noise.sampling import generator
from torchrisk.risk.tail import tail_mean
from torchrisk.solving.kinks import Rounding, kink_sizes
from torchrisk.solving.limits import Limits

_GLANCE = 1024  # samples that are enough to measure a scale
_MOVES = 4


class Cut(NamedTuple):
    """A plane below each agent's risk as a function of its own action, if its costs are convex."""

    risk: Tensor  # [N], the true risk at the point
    var: Tensor  # [N]
    height: Tensor  # [N], the plane's at the point
    slope: Tensor  # [D]
    size: Tensor  # [N], the size of the costs that count, for the rounding in them


def _thinned(sample: Fixed) -> Fixed:
    n = sample.xi.shape[2]
    if n <= _GLANCE:
        return sample
    if sample.p is not None:
        marks = ((torch.arange(_GLANCE) + 0.5) / _GLANCE).to(sample.p).repeat(len(sample.p), 1)
        return sample.take(torch.searchsorted(sample.p.cumsum(-1), marks).clamp(max=n - 1))
    # Not a stride, which would pick one corner of a Sobol sequence or one day of the week.
    rows = torch.randint(n, (1, _GLANCE), generator=generator("glance"))
    return sample.take(rows.to(sample.xi.device))


def _measure_kinks(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
    with Rounding() as mode:
        cost(agent, x, others, xi)
    return mode.measured(x)


class Problem:
    """With `rivals`, each agent faces those fixed actions, so the answer is a best response."""

    def __init__(
        self, batch: Batch, samples: Sequence[Fixed], rivals: Tensor | None = None
    ) -> None:
        self.batch, self.region, self.samples, self.rivals = batch, batch.region, samples, rivals
        self.glance = [_thinned(sample) for sample in samples]
        self.limits = Limits(batch, rivals)
        self.eps = torch.finfo(batch.dtype).eps
        self.kinked = any(sizes.numel() for sizes in self.kinks(batch.probes))

    def facing(self, x: Tensor) -> Tensor:
        """The rivals' actions when the agents play `x`."""
        return x if self.rivals is None else self.rivals.expand_as(x)

    def leaves(self, group: Group, x: Tensor, copies: bool = False) -> tuple[Tensor, Tensor]:
        """Own and joint actions at `x` for autograd; with `copies`, a joint for each member."""
        joint = self.facing(x)[None]
        if copies and self.rivals is None:
            joint = joint[:, None].repeat(1, len(group), 1)
        own = group.own(x[None]).detach().requires_grad_()
        return own, joint.detach().requires_grad_(self.rivals is None)

    def kinks(self, points: Tensor) -> list[Tensor]:
        """`[agents, kinks]` for each group: how far each kink's argument varies over `points`."""
        sizes = []
        for group, sample in zip(self.batch.groups, self.glance, strict=True):
            measured = []
            for point in points:
                with torch.enable_grad():
                    own, joint = self.leaves(group, point)
                    measured.append(group.call(_measure_kinks, own, joint, sample.xi)[0])
            sizes.append(kink_sizes(measured))
        return sizes

    def cut(self, y: Tensor, x: Tensor, weights: Sequence[Tensor | None] | None = None) -> Cut:
        """The tangent of `sum_k q_k J_k` at `y`, facing `x`. By default q is the exact tail."""
        parts = []
        for g, (group, sample) in enumerate(zip(self.batch.groups, self.samples, strict=True)):
            run = eager(group)(group.own(y[None]), self.facing(x)[None], sample.xi)
            costs = next(run)
            risk, var, q = group.measures(costs, sample.p, exact=True)
            height = risk
            if weights is not None and (given := weights[g]) is not None:
                q, height = given, tail_mean(costs, var[..., None], given)
            parts.append((run.send(q), risk, var, height, (q * costs).abs().sum(-1)))
        slope, *rest = zip(*parts, strict=True)
        risk, var, height, size = (self.batch.by_agent(part)[0] for part in rest)
        return Cut(risk, var, height, self.batch.by_entry(slope)[0], size)

    def require_finite(self, x: Tensor, where: str) -> Cut:
        """The exact cut at `x`, or an error that names an agent whose cost is not a number."""
        cut = self.cut(x, x)
        for i in (~cut.risk.isfinite()).nonzero()[:1, 0].tolist():
            name = self.batch.layout.names[i]
            raise TorchriskError(f"agent {name!r}: its cost is NaN or infinite at {where}")
        return cut

    def around(self, x: Tensor, size: Tensor) -> Tensor:
        """`[4, D]`: feasible points half way to `x ± size`, in fixed random directions."""
        shape = (_MOVES // 2, len(x))
        v = torch.randn(shape, generator=generator("around"), dtype=torch.float64).to(x)
        v = self.region.along(v)
        v = size * v / self.region.magnitude(v).clamp_min(self.eps)
        v[1] *= torch.where(self.region.separate, 0.6, 1)  # the two may have drawn one sign
        return (x + self.region.project(x + torch.cat([v, -v]))) / 2

    def scale(self, x: Tensor, size: Tensor) -> Tensor:
        """`[N]`: the mean absolute change in an agent's cost when it alone moves `around` x.

        Its rivals stand at those points too: at a mixed equilibrium itself no move matters.
        """
        points, parts = self.around(x, size), []
        for group, sample in zip(self.batch.groups, self.glance, strict=True):
            with torch.no_grad():
                moved = group.costs(group.own(points), points.roll(1, 0), sample.xi)
                still = group.costs(group.own(x.expand_as(points)), points.roll(1, 0), sample.xi)
            change = (moved - still).abs().nan_to_num(0, 0, 0)
            mean = change.mean(-1) if sample.p is None else (change * sample.p).sum(-1).to(x)
            parts.append(mean.mean(0))
        return self.batch.by_agent(parts)
