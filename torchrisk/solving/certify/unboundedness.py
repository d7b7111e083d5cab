"""The evidence that a game has no equilibrium because its costs fall without end: a ray."""

import torch
from torch import Tensor

from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import CERTIFY, SCALING

_HORIZON = 1e20  # the ray is followed at least this far, beyond any number that a model holds
#: The significant digits that are tried for a ray, to leave out the rounding of the iterates.
_DIGITS = (4, 8, 12)


def ray_of_descent(problem: Problem, x: Tensor, far: Tensor, lengths: Tensor) -> Tensor | None:
    """The direction in which the iterates went from `x` to `far`, if it is a ray of descent.

    That is a direction that keeps the domains, the limits and the equalities, and along which the
    moving agents' total slope is negative and does not flatten. Its largest entry is ±1.
    """
    region, move, (low, high) = problem.region, far - x, problem.region.hull
    growth = (move / lengths).abs()
    is_open = torch.where(move > 0, high, low).isinf() & ~region.closed[region.owner]
    move = move * (is_open & (growth > SCALING.ratio) & (growth > growth.max() / SCALING.far))
    if not bool(move.any() and move.isfinite().all()):
        return None
    direction = move / move.abs().max()
    distance = max(_HORIZON, SCALING.far**2 * float(x.abs().max()))
    base = torch.where(move != 0, x, far)  # rivals that do not move stay where the iterates ended
    for digits in _DIGITS:
        places = 10 ** (digits - direction.abs().log10().ceil().nan_to_num(0, 0, 0))
        if _is_ray(problem, base, ray := (direction * places).round() / places, distance):
            return ray
    return None


def _is_ray(problem: Problem, base: Tensor, ray: Tensor, distance: float) -> bool:
    points = [base + share * distance * ray for share in (1e-8, 1e-4, 1)]
    slopes = torch.stack(
        [problem.tangent(y, rivals).slope @ ray for y in points for rivals in (base, y)]
    )
    keeps_falling = bool((slopes < 0).all() and slopes.max() <= slopes[0] * (1 - 1 / SCALING.ratio))
    return keeps_falling and all(_is_feasible(problem, y) for y in points[1:])


def _is_feasible(problem: Problem, y: Tensor) -> bool:
    missed_by, terms = problem.limits.excess(y)
    inside = (problem.region.excess(y) <= CERTIFY.excess).all()
    return bool(inside and (missed_by <= CERTIFY.excess * problem.limits.flat(terms)).all())
