"""Looking for a chord along which an agent's cost is not convex in its own action."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Sample
from torchrisk.noise.sampling import generator
from torchrisk.solving.problem import Problem

_POINTS = 9  # on each chord, and eight times as many where that is cheap


class Concavity(NamedTuple):
    """The cost at the middle of two actions is above the mean of the costs at them."""

    agent: int
    ends: Tensor  # [2, d]
    depth: float


def chords(problem: Problem, x: Tensor, reach: Tensor, jacobian: Tensor | None = None) -> Tensor:
    """`[chords, 2, D]`: feasible ends of chords across the domain, and of short ones through x."""
    region, source = problem.region, generator("chords")
    v = region.along(torch.randn(4, len(x), generator=source, dtype=torch.float64).to(x))
    if jacobian is not None:  # a saddle hides from random directions
        v[0] = _flattest(problem, jacobian)
    v = v / region.magnitude(v).clamp_min(problem.eps)
    far = region.vertex(torch.cat([v[1:], -v[1:]]), x, 4 * reach)
    across = torch.stack([far[:3], far[3:]], 1)
    near = [reach * v[0], 0.05 * reach * v[0], reach * v[1]]
    through = [region.project(torch.stack([x - step, x + step])) for step in near]
    return torch.cat([across, torch.stack([*through, torch.stack([x, far[0]])])])


def _flattest(problem: Problem, jacobian: Tensor) -> Tensor:
    """Each agent's direction of least curvature, `[D]`."""
    region = problem.region
    entries = torch.arange(region.size, device=jacobian.device)
    place = entries - torch.searchsorted(region.owner, region.owner)
    along = region.along((place == entries[: int(place.max()) + 1, None]).to(jacobian))
    direction = jacobian.new_zeros(region.size)
    for block in region.blocks:
        mine = entries[block.columns].reshape(-1, block.size)
        onto = along[: block.size, mine].transpose(0, 1)
        hessian = onto @ jacobian[mine[:, :, None], mine[:, None, :]] @ onto
        direction[mine] = torch.linalg.eigh(hessian + hessian.mT)[1][..., 0]
    return direction


def points_on(chord: Tensor, count: int = _POINTS) -> Tensor:
    share = torch.linspace(0, 1, count, dtype=chord.dtype, device=chord.device)[:, None]
    return torch.lerp(chord[0], chord[1], share)


def find_concavity(
    problem: Problem, x: Tensor, ends: Tensor, weights: Mapping[int, Tensor] | None = None
) -> Concavity | None:
    """The first concavity on these chords, facing `x`, in some samples and the most weighted."""
    # Where terms cancel, the rounding is that of the terms, and not of the cost.
    scale = problem.scale(x, problem.region.magnitude(ends).amax((0, 1)))
    samples, n = [problem.subsample], problem.subsample.rows
    rows = {k: q[0].topk(n // 2).indices for k, q in (weights or {}).items() if q.shape[-1] > n}
    samples += [problem.sample.take(rows)] if rows else []
    for chord, sample in itertools.product(ends, samples):
        if found := _concavity(problem, sample, chord, x, scale):
            return found
    return None


def _concavity(
    problem: Problem, sample: Sample, chord: Tensor, x: Tensor, scale: Tensor
) -> Concavity | None:
    """For a user's own measure the risk is tested, and otherwise each sample's cost."""
    engine = problem.engine
    fine, eps = 8 if engine.is_cheap(sample) else 1, engine.cost_eps
    points = points_on(chord, fine * (_POINTS - 1) + 1)
    for costs in engine.costs(points, problem.rivals_at(x).expand_as(points), sample):
        values = costs.exact().risk[..., None] if costs.measures.custom else costs.values
        sizes = (values.abs().nan_to_num(0, 0, 0).amax((0, 2)) + scale[costs.agents])[:, None]
        for stride in sorted({fine, 1}, reverse=True):
            at, seen = points[::stride], values[::stride]
            depth = (seen[1:-1] - (seen[2:] + seen[:-2]) / 2).nan_to_num(0, 0, 0)
            margin = (depth - min(4096 * eps, eps**0.75) * sizes).amax(-1)
            if bool((margin > 0).any()):
                k, a = divmod(int(margin.argmax()), len(costs.members))
                ends = at[[k, k + 2], engine.layout.span(costs.members[a])]
                return Concavity(costs.members[a], ends, float(depth[k, a].max()))
    return None
