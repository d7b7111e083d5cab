"""A game's costs and limits, as the functions whose convexity is tested."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrisk.engine import Costs, Sample, pull_back
from torchrisk.solving.certify.convexity import Functions, Values, blend
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import positive


def _counts(costs: Costs, sample: Sample) -> Tensor:
    """A row of probability 0 matters if it has a decision, or a measure holds something for it."""
    if costs.p is None or sample.is_whole:
        return torch.ones((), dtype=torch.bool, device=costs.values.device)
    return costs.p > 0


def costs_to_test(problem: Problem, x: Tensor, sample: Sample, scale: Tensor) -> Functions:
    """Against rivals at `x`: each row's cost, and then the risk if a user's own measure is in it.

    Without recourse, such a risk is all that must be convex.
    """
    engine, rivals = problem.engine, problem.rivals_at(x)[None]

    def tested(costs: Costs) -> Tensor:
        of_rows = torch.where(_counts(costs, sample), costs.values, 0)
        if not costs.measures.has_custom:
            return of_rows
        risk = costs.measures.risk(costs.values, costs.p)[..., None]
        return torch.cat([of_rows, risk], -1) if sample.has_decisions else risk

    def values(points: Tensor) -> Iterator[Values]:
        for costs in engine.costs(points, rivals.expand_as(points), sample):
            yield tested(costs), costs.members

    def weigh(costs: Costs) -> tuple[Tensor]:
        if not costs.measures.has_custom:
            return (blend(costs.values) * _counts(costs, sample),)
        if not sample.has_decisions:
            return (costs.exact().weights,)
        shares = blend(torch.nn.functional.pad(costs.values, (0, 1)))
        return (shares[..., :-1] + shares[..., -1:] * costs.exact().weights,)

    return Functions(
        values,
        lambda points: engine.gradient(weigh, points, rivals.expand_as(points), sample)[0],
        engine.region.owner,
        lambda i: f"the cost of agent {engine.layout.name_of(i)!r}",
        scale,
        engine.cost_eps,
        engine.points_for(sample, PROBING.numbers_a_call),
        sample.rows if sample.has_decisions else 0,
    )


def limits_to_test(problem: Problem, x: Tensor, probes: Probes) -> Iterator[Functions]:
    """Own limits, and the shared ones in all actions together. Each is in its own units."""
    if problem.engine.has_own_limits or problem.limits.shared.count:
        near = torch.cat([probes.around([1]), torch.stack([x, problem.region.retract(0 * x)])])
        if problem.engine.has_own_limits:
            yield _own_limits(problem, x, near, 1)
        if any(problem.limits.is_equality(about.key).any() for about in problem.cost_groups):
            yield _own_limits(problem, x, near, -1)
        if problem.limits.shared.count:
            yield _shared_limits(problem, near)


def _sizes(values: Tensor) -> Tensor:
    return positive(values.detach().abs().nan_to_num(0, 0, 0).amax(0))


def _own_limits(problem: Problem, x: Tensor, near: Tensor, sign: int) -> Functions:
    """Equalities are taken with this sign, since one is affine if it is convex with both."""
    engine = problem.engine
    sample = problem.sample.thinned(PROBING.limit_rows)
    rivals = problem.rivals_at(x)[None]
    sizes = {
        limits.key: _sizes(limits.values)
        * torch.where(problem.limits.is_equality(limits.key, sample), sign, 1)
        for limits in problem.limits.own(near, x, sample)
    }

    side = " (an Equal, which must be affine, taken as right - left)" if sign < 0 else ""

    def values(points: Tensor) -> Iterator[Values]:
        for limits in problem.limits.own(points, x, sample):
            if limits.values.numel():
                yield limits.values / sizes[limits.key], limits.members

    def weigh(limits: Costs) -> tuple[Tensor]:
        return (blend(limits.values) / sizes[limits.key],)

    return Functions(
        values,
        lambda points: engine.gradient(weigh, points, rivals.expand_as(points), sample, True)[0],
        engine.region.owner,
        lambda i: f"a limit of agent {engine.layout.name_of(i)!r}" + side,
        x.new_ones(engine.region.count),
        engine.cost_eps,
        engine.points_for(sample, PROBING.tiers[0][1]),
    )


def _shared_limits(problem: Problem, near: Tensor) -> Functions:
    shared = problem.limits.shared
    size = _sizes(shared.at_points(near))

    def slopes(points: Tensor) -> Tensor:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = torch.stack([shared.joint(point) for point in points])
        return pull_back(values, blend(values.detach()) / size, points)

    return Functions(
        lambda points: [((shared.at_points(points) / size)[:, None], [0])],
        slopes,
        torch.zeros_like(problem.region.owner),
        lambda _: "a shared constraint",
        near.new_ones(1),
        problem.eps,
        max(PROBING.tiers[0][1] // shared.work, PROBING.coarse),
    )
