"""Why a search found no equilibrium. Each cause is named only with its evidence."""

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.report.words import listed_rows
from torchrisk.solving.search import Checked
from torchrisk.solving.truncation import Ray
from torchrisk.tensors import brief

_PAIRS = 4  # of random points, between which monotonicity is tested
_DISTANCES = (1, 0.1)  # of the two from the answer, in sizes of the actions
_CLEARLY = 1e-3  # the share of its terms by which a pair must break it
_NEAR_ROUNDING = 100  # rounding errors, within which a relative gap cannot be cut


def require_markets_to_clear(ray: Ray) -> None:
    """Raise if prices alone have run off, and left an excess."""
    bound, model = ray.far.verdict.bound, ray.far.verdict.model
    moving = np.flatnonzero(model.variables_of(ray.direction))
    if not model.is_market[model.owner[moving]].all():
        return
    mine = moving[model.owner[moving] == model.owner[moving[0]]]
    excess = -bound.slope[mine] / bound.variable_weights[mine]
    worst, rows = np.abs(excess).argmax(), model.tree.rows_of(model.tree.node[mine])
    where = f" in {listed_rows(rows)}" if model.tree.node[mine].any() else ""
    raise TorchriskError(
        f"the market {model.problem.engine.layout.name_of(model.owner[mine[0]])!r} cannot clear"
        f"{where}: at a price of {bound.x[mine[worst]]:.3g}, its excess is still "
        f"{excess[worst]:.4g}. Give its domain a {'cap' if excess[worst] > 0 else 'floor'}, at "
        "which the excess is shed, or let the agents do more"
    )


def advice(found: Checked) -> str:
    """For a search that stalled."""
    certificate: Certificate = found.verdict
    problem, x = certificate.problem, certificate.x
    if (name := _agent_that_ties_rows(problem, x)) is not None:
        return (
            f"The cost of agent {name!r} ties the rows of its sample together, as cumsum or cummax "
            "over them does, and that is the likely cause: each row must be a scenario of its own. "
            "Put a whole path in one row."
        )
    if (name := _agent_with_a_negative_weight(problem, x)) is not None:
        return (
            f"The risk measure of agent {name!r} falls as some cost rises, as a mean plus a "
            "variance may, and that is the likely cause: with recourse the agent would then "
            "raise that cost on purpose. Use a measure that rises with each cost."
        )
    for key, source in certificate.model.sources.items():
        if source.obstacle:
            name = key if isinstance(key, str) else problem.engine.names_in(key)[0]
            return (
                f"The solver could not read {name!r}, since {source.obstacle}, and that is the "
                "likely cause: it then cannot stop on a kink. Write that function with plain torch "
                "operations, such as maximum, relu and where."
            )
    if found.iterate.conditions.weights.has_constraints_over_rows:
        return (
            "A pure CVaR gives no weight to the rows outside its tail, so a limit over the rows "
            "can drive their decisions to extremes, and that is the likely cause. Give every row "
            "some weight, as with MeanCVaR(alpha, 0.9)."
        )
    if found.is_accurate or certificate.relative_gap.max() < _NEAR_ROUNDING * problem.eps:
        if np.isinf(certificate.everywhere[certificate.relative_gap.argmax()]):
            return (
                "That is near the limit of this precision, and its domain is unbounded, so its "
                "cost may fall slowly without end; give it bounds, or use a larger tol."
            )
        return "That is near the limit of this precision; use a larger tol, or smaller penalties."
    reach = certificate.reach
    if problem.region.count > 1 and (pair := _pair_against_monotonicity(problem, x, reach)):
        first, second = (brief(y, 4) for y in pair)
        return (
            f"The game is not monotone between the joint actions {first} and {second}, so it may "
            "have no equilibrium, or several; try another start."
        )
    return "The search stalled, and no cause was found; try another start or a larger tol."


def _agent_with_a_negative_weight(problem: Problem, x: Tensor) -> str | None:
    """One with recourse and a measure of the user's own, at `x` or at the start."""
    if not problem.sample.has_decisions:
        return None
    points = torch.stack([x, problem.engine.start])
    for costs in problem.engine.costs(points, points, problem.sample):
        if costs.measures.has_custom:
            for a in (costs.exact().weights < 0).any(2).any(0).nonzero()[:1, 0].tolist():
                return problem.engine.layout.name_of(costs.members[a])
    return None


def _agent_that_ties_rows(problem: Problem, x: Tensor) -> str | None:
    """One whose cost in one row of the sample changes when the rows are put in another order."""
    sample = problem.subsample
    if sample.has_decisions:  # such a cost was refused
        return None
    orders = {
        key: torch.arange(part.xi.shape[2], device=x.device).flip(0)[None]
        for key, part in enumerate(sample.parts)
    }
    both = (problem.engine.costs(x[None], x[None], rows) for rows in (sample, sample.take(orders)))
    for costs, reversed_costs in zip(*both, strict=True):
        values, again = costs.values[0], reversed_costs.values[0].flip(-1)
        rounding = problem.engine.cost_eps**0.5 * values.abs().amax(-1)
        differs = (values - again).abs().amax(-1) > rounding
        for a in differs.nonzero()[:1, 0].tolist():
            return problem.engine.layout.name_of(costs.members[a])
    return None


def _pair_against_monotonicity(
    problem: Problem, x: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Two joint actions with `<F(x) - F(y), x - y> < 0`, where F has the agents' gradients."""
    points = Probes(problem.region, x, reach, "monotonicity").around([*_DISTANCES] * _PAIRS)
    for first, second in points.unflatten(0, (-1, 2)):
        terms = (problem.gradient(first) - problem.gradient(second)) * (first - second)
        if terms.sum() < -_CLEARLY * terms.abs().sum():
            return first, second
    return None
