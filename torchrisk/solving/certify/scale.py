"""The scale that an agent's gap is compared with: `gap <= tol * scale`.

It comes from the answer alone, and moves each entry in proportion to its own value. So an option
that is not used, a bound that is far away and anyone's start have no part in it.
"""

import torch
from torch import Tensor

from torchrisk.solving.problem.probes import opposite_moves
from torchrisk.solving.problem.problem import Problem, Risks, gentler_side
from torchrisk.solving.settings import PROBING

_ROUNDING_POWER = 0.8  # a sum below eps to this power of its terms, 3e-13, counts as zero
_TINY_POWER = 0.57  # a relative move of eps to this power, 1e-9, is about a solver's own error
_ROUNDINGS = 16  # errors in the costs themselves, which a gap may hold
_LARGEST_FLOOR = 0.05  # of the terms, so that a `tol` far below rounding is still refused


def cost_scale(
    problem: Problem, x: Tensor, risks: Risks, price_gradient: Tensor, tol: float
) -> Tensor:
    """`[N]`: `min(change, |objective|)`, or the rounding of the objective over `tol` if that is
    more.

    The objective is the risk plus what the agent pays at the prices. The change is the mean
    absolute change of its costs and payments when its entries move by up to half of their values.
    Its rivals move so too, since at a mixed equilibrium itself no move matters. The objective keeps
    a steep penalty from loosening the scale, and the change keeps a constant from doing so.
    """
    region, eps = problem.region, problem.eps
    moves = opposite_moves(x, x.abs() / 2)
    change, spread = _change(problem, x, region.tidy(moves), price_gradient)
    if not bool(change.all()):
        # At a vertex no such move stays in the domain. And at zero, only the noise shows a size.
        outside = _change(problem, x, region.clip(moves), price_gradient)[0]
        change = torch.where(change > 0, change, torch.where(outside > 0, outside, spread))
    objective = (risks.risk + region.total(price_gradient * x)).abs()
    # The terms that cancel in the objective. Where it is zero, those inside the cost count too.
    cancelled = risks.size + region.total((price_gradient * x).abs()) - objective
    is_zero = _is_zero(problem, x, objective, change)
    terms = cancelled.clamp_min(0) + torch.where(is_zero, change, 0)
    terms += torch.where(change == 0, objective, 0)  # a constant cost has no other size
    floor = terms * min(eps**_ROUNDING_POWER / tol, _LARGEST_FLOOR)
    floor = floor + risks.size * min(_ROUNDINGS * eps / tol, _LARGEST_FLOOR)
    return change.minimum(objective).maximum(floor)


def _change(
    problem: Problem, x: Tensor, points: Tensor, price_gradient: Tensor
) -> tuple[Tensor, Tensor]:
    changes, spread = problem.cost_changes(x, points, problem.rivals_at(points.roll(1, 0)))
    paid = problem.region.total(price_gradient * (points - x)).abs()
    has_moved = problem.region.norm(points - x) > problem.region.norm(x) / PROBING.ratio
    return gentler_side((changes + paid) * has_moved), spread


def _is_zero(problem: Problem, x: Tensor, objective: Tensor, change: Tensor) -> Tensor:
    """Whether a relative error of 1e-9 in all actions would explain the objective."""
    tiny = problem.eps**_TINY_POWER
    is_zero = objective <= tiny**2 * change
    if bool((~is_zero & (objective < problem.eps**0.25 * change)).any()):
        points = problem.region.clip(opposite_moves(x, tiny * x.abs()))
        own = torch.cat([points, x[None]])
        costs = problem.engine.costs(own, problem.rivals_at(own), problem.subsample)
        changes = problem.engine.by_agent(
            [(c.values[:-1] - c.values[-1]).abs().mean(-1) for c in costs]
        )
        is_zero |= objective <= gentler_side(changes.nan_to_num(0, 0, 0))
    return is_zero
