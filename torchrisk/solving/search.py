"""Better and better candidates for an equilibrium: the smoothed path, and what to do if it ends."""

from collections.abc import Generator, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.learning.steps import average, first_state, projected_step
from torchrisk.memory import require
from torchrisk.solving.path import Path
from torchrisk.solving.problem import Problem
from torchrisk.solving.settings import FALLBACK, SCALING, SMOOTHING
from torchrisk.solving.smoothed import Smoothed


class Candidate(NamedTuple):
    x: Tensor
    prices: Tensor
    excess: float  # the most that a constraint is exceeded by, relative to its size
    tau: float  # how finely it is resolved, in `unit`
    unit: Tensor
    inner: Tensor  # a point off the domain's boundary
    weights: Mapping[int, Tensor] | None = None  # the soft tails', by `Costs.key`
    jacobian: Tensor | None = None


def first_unit(problem: Problem, x: Tensor) -> Tensor:
    """The size of each entry of `x`, and 1 (or its range) for an entry that is zero."""
    size, widths = problem.region.magnitude(x), problem.region.widths
    return torch.where(size > 0, size, 1).minimum(torch.where(widths > 0, widths, 1))


def _visible_unit(problem: Problem, x: Tensor) -> Tensor:
    """`first_unit`, but not so small that a move of that size is lost in the costs' rounding."""
    unit = first_unit(problem, x)
    if problem.rivals is not None:  # a learner's answer is often a hair away from zero
        unit = unit.maximum(first_unit(problem, problem.engine.start))
    lost = problem.scale(x, unit) < problem.eps**SCALING.visible_power * problem.cut(x, x).size
    return torch.where(lost[problem.region.owner], unit.maximum(first_unit(problem, 0 * x)), unit)


def _follow(
    problem: Problem, x: Tensor, unit: Tensor, tau: float, accuracy: float, inner_kinks: bool
) -> Generator[Candidate, None, Candidate | None]:
    """The path from `x`. It starts again in new units if the answer is of quite another size."""
    region, latest = problem.region, None
    for remaining in reversed(range(SCALING.restarts)):
        smoothed = Smoothed(problem, x, unit, inner_kinks)
        path, inner, before = Path(smoothed, x), None, unit
        for point in path.follow(tau, accuracy):
            soft = point.v[: region.size]
            inner = soft if inner is None else inner
            sharp, prices = path.project(point)
            weights = {key: tail.weights for key, tail in point.field.tails.items()}
            excess = problem.limits.values(sharp).detach() / smoothed.constraint_unit
            worst = float(excess.max()) if len(excess) else 0.0
            latest = Candidate(sharp, prices, worst, point.tau, unit, inner, weights, path.jacobian)
            yield latest
            size = region.magnitude(soft)
            grown = (size > SCALING.growth * unit) & (region.widths > SCALING.growth * unit)
            steady = (size - before).abs() < SCALING.settled * size
            large = region.total((size > SCALING.shrinkage * unit).to(size))[region.owner] > 0
            wrong, before = grown | (steady & ~large), size
            if remaining and bool(wrong.any()):
                x, unit = soft, torch.where(wrong, first_unit(problem, soft), unit)
                break
        else:
            break
    return latest


def _subgradient_steps(problem: Problem, x: Tensor) -> Tensor:
    """The average of projected subgradient steps, which need no second derivative."""
    state, mean = first_state(problem.region, x, None), x
    for t in range(1, FALLBACK.steps + 1):
        slope = problem.cut(state["x"], state["x"]).slope
        if not bool(slope.isfinite().all()):
            break
        state = projected_step(problem.region, state, slope, None, t)
        mean = average(mean, state["x"], max(t - FALLBACK.steps * 3 // 4, 1))
    return problem.region.project(mean)


def candidates(problem: Problem, x: Tensor, accuracy: float) -> Iterator[Candidate]:
    """Candidates from the start `x`, until the caller is content or nothing is left to try."""
    unknowns = len(x) + problem.limits.count
    require(
        8 * unknowns**2 * x.element_size(),
        x.device,
        f"Newton's method on {unknowns:,} unknowns",
        "learn the game instead",
    )
    unit = _visible_unit(problem, x)
    latest = yield from _follow(problem, x, unit, SMOOTHING.first, accuracy, True)
    if latest is not None and latest.tau < 5 * SMOOTHING.last * problem.eps:
        return  # the path went as far as the arithmetic allows
    inner = problem.around(x, unit).mean(0) if latest is None else latest.inner
    if not problem.limits.count:
        x = _subgradient_steps(problem, x if latest is None else latest.x)
    elif latest is not None:
        x = latest.x
    unit = first_unit(problem, x).maximum(SCALING.shrinkage * unit)
    prices = x.new_zeros(problem.limits.count)
    excess = torch.inf if bool((problem.limits.values(x) > 0).any()) else 0.0
    yield Candidate(x, prices, excess, FALLBACK.resolution, unit, inner)
    yield from _follow(problem, x, unit, FALLBACK.width, accuracy, latest is not None)
