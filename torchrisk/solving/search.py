"""Better and better candidates for an equilibrium: the central path, and what to do if it ends."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.learning.steps import average, first_state, projected_step
from torchrisk.solving.candidate import Candidate
from torchrisk.solving.conditions import Conditions
from torchrisk.solving.kinks import Changed
from torchrisk.solving.path import Path
from torchrisk.solving.problem import Problem
from torchrisk.solving.settings import FALLBACK, NEWTON, SCALING, START
from torchrisk.solving.warm import Trail, resume


def first_unit(problem: Problem, x: Tensor) -> Tensor:
    """The size of each entry of `x`, and 1 (or its range) for an entry that is zero."""
    size, widths = problem.region.magnitude(x), problem.region.widths
    return torch.where(size > 0, size, 1).minimum(torch.where(widths > 0, widths, 1))


def visible_unit(problem: Problem, x: Tensor) -> Tensor:
    """`first_unit`, but not so small that a move of that size is lost in the costs' rounding."""
    unit = first_unit(problem, x)
    if x is not problem.engine.start:  # an earlier answer is often a hair away from zero
        unit = unit.maximum(first_unit(problem, problem.engine.start))
    lost = problem.scale(x, unit) < problem.eps**SCALING.visible_power * problem.level(x)
    return torch.where(lost[problem.region.owner], unit.maximum(first_unit(problem, 0 * x)), unit)


def follow(
    problem: Problem, x: Tensor, unit: Tensor, mu: float, lifted: bool = True, elastic: bool = False
) -> Generator[Candidate, None, Candidate | None]:
    """The path from `x`. It starts again in new units if the answer is of quite another size."""
    region, best = problem.region, None
    for remaining in reversed(range(SCALING.restarts)):
        path, best = Path(Conditions(problem, x, unit, lifted, elastic)), None
        try:
            for point in path.follow(path.conditions.begin(x, mu), NEWTON.patience):
                yield (latest := Candidate(path, point))
                best = latest if best is None or latest.error <= best.error else best
                size = region.magnitude(point.x)
                grown = (size > SCALING.growth * unit) & (region.widths > SCALING.growth * unit)
                if remaining and bool(grown.any()):
                    x, unit = region.tidy(point.x), torch.where(grown, size, unit)
                    break
            else:
                break
        except Changed:
            lifted = False
    if best is not None:
        yield (best := Candidate(path, best.point, is_last=True))
    return best


def _subgradient_steps(problem: Problem, x: Tensor) -> Tensor:
    """The average of projected subgradient steps, which need no second derivative."""
    state, mean = first_state(problem.region, x, None), x
    for t in range(1, FALLBACK.steps + 1):
        slope = problem.cut(state["x"], state["x"]).slope + problem.tilt
        if not bool(slope.isfinite().all()):
            break
        state = projected_step(problem.region, state, slope, None, t)
        mean = average(mean, state["x"], max(t - FALLBACK.steps * 3 // 4, 1))
    return problem.region.project(mean)


class Warm(NamedTuple):
    """An earlier answer, and the way to it if that is known."""

    x: Tensor
    trail: Trail | None = None


def _from_earlier(problem: Problem, warm: Warm) -> Iterator[Candidate]:
    x, trail = warm
    trail = trail if trail and trail.fits(x, problem.region.count) else None
    path = Path(Conditions(problem, x, trail.units if trail else visible_unit(problem, x)))
    with suppress(Changed):
        first = (trail and resume(path.conditions, trail)) or path.conditions.begin(
            x, START.warm_mu
        )
        path.trail += (
            [mark for mark in trail.marks if mark.mu > START.apart * first.mu] if trail else []
        )
        yield from (Candidate(path, point) for point in path.follow(first, START.patience))


def candidates(problem: Problem, warm: Warm | None = None) -> Iterator[Candidate]:
    """Candidates, until the caller is content or nothing is left to try."""
    x = problem.engine.start if problem.rivals is None else problem.rivals
    if warm is not None:
        yield from _from_earlier(problem, warm)
        x = warm.x
    unit = visible_unit(problem, x)
    for _ in range(SCALING.restarts):
        best = yield from follow(problem, x, unit, START.mu)
        if best is None:
            break
        x, before = best.x, best.conditions
        unit = visible_unit(problem, x).minimum(first_unit(problem, x))
        unit = unit.maximum(problem.eps**0.5 * before.units.length)
        scale = (
            problem.scale(x, unit.maximum(SCALING.shrinkage * before.units.length)) / before.scale
        )
        finished = best.error < problem.eps**FALLBACK.finished_power
        if ((scale > 0) & (scale < SCALING.shrinkage**2)).any() or (
            finished and (unit < SCALING.shrinkage * before.units.length).any()
        ):
            continue  # the answer is of quite another size than the start
        if finished:
            return
        unit = before.units.length
        break
    if not problem.limits.exist and len(x) <= FALLBACK.entries:
        x = _subgradient_steps(problem, x)
    unit = first_unit(problem, x).maximum(SCALING.shrinkage * unit)
    for again in FALLBACK.limited_mus if problem.limits.exist else FALLBACK.mus:
        found = yield from follow(problem, x, unit, again, lifted=best is not None)
        x = found.x if found and problem.limits.exist else x
