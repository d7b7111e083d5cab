"""Looking for a chord along which an agent's cost is not convex in its own action."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.engine.samples import Fixed
from torchrisk.noise.sampling import generator
from torchrisk.solving.problem import Problem

_POINTS = 9  # on each chord, and eight times as many where that is cheap


class Dent(NamedTuple):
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
    region, parts = problem.region, []
    entries = torch.arange(region.size, device=jacobian.device)
    place = entries - torch.searchsorted(region.owner, region.owner)
    along = region.along((place == entries[: int(place.max()) + 1, None]).to(jacobian))
    for group in problem.batch.groups:
        mine = entries[group.columns].reshape(len(group), group.size)
        onto = along[: group.size, mine].transpose(0, 1)
        block = onto @ jacobian[mine[:, :, None], mine[:, None, :]] @ onto
        parts.append(torch.linalg.eigh(block + block.mT)[1][..., 0])
    return problem.batch.by_entry(parts)


def points_on(chord: Tensor, count: int = _POINTS) -> Tensor:
    share = torch.linspace(0, 1, count, dtype=chord.dtype, device=chord.device)[:, None]
    return torch.lerp(chord[0], chord[1], share)


def find_dent(
    problem: Problem, x: Tensor, ends: Tensor, weights: Sequence[Tensor | None] | None = None
) -> Dent | None:
    """The first dent on these chords, facing `x`, in some samples and the most weighted."""
    # Where terms cancel, the rounding is that of the terms, and not of the cost.
    scale = problem.scale(x, problem.region.magnitude(ends).amax((0, 1)))
    for g, (group, some) in enumerate(zip(problem.batch.groups, problem.glance, strict=True)):
        samples, n = [some], some.xi.shape[2]
        if weights and (q := weights[g]) is not None and q.shape[-1] > n:
            samples.append(problem.samples[g].take(q[0].topk(n // 2).indices))
        for chord, sample in itertools.product(ends, samples):
            if dent := _dent(problem, group, sample, chord, x, scale[group.index]):
                return dent
    return None


def _dent(
    problem: Problem, group: Group, sample: Fixed, chord: Tensor, x: Tensor, scale: Tensor
) -> Dent | None:
    """For a user's own measure the risk is tested, and otherwise each sample's cost."""
    fine = 8 if group.mapped and len(group) * sample.xi[0, 0].numel() <= 1 << 15 else 1
    own = group.own(points_on(chord, fine * (_POINTS - 1) + 1))
    with torch.no_grad():
        values = group.costs(own, problem.facing(x).expand(len(own), -1), sample.xi)
    if group.measures.custom:
        values = group.measures(values, sample.p).risk[..., None]
    sizes = (values.abs().nan_to_num(0, 0, 0).amax((0, 2)) + scale)[:, None]
    # A cost that is a float32 network inside has float32's rounding.
    eps = problem.eps if group.cast else torch.finfo(torch.float32).eps
    for stride in sorted({fine, 1}, reverse=True):
        at, seen = own[::stride], values[::stride]
        depth = (seen[1:-1] - (seen[2:] + seen[:-2]) / 2).nan_to_num(0, 0, 0)
        margin = (depth - min(4096 * eps, eps**0.75) * sizes).amax(-1)
        if bool((margin > 0).any()):
            k, a = divmod(int(margin.argmax()), len(group))
            return Dent(group.members[a], at[[k, k + 2], a], float(depth[k, a].max()))
    return None
