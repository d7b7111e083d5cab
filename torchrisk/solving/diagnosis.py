"""Why a search found no equilibrium. Each cause is named only with its evidence."""

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.unboundedness import ray_of_descent
from torchrisk.solving.ipm.conditions import Tikhonov
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.regularized import solve_regularized
from torchrisk.solving.report.words import listed_rows
from torchrisk.solving.search import Found, Search
from torchrisk.tensors import brief

_PAIRS = 4  # of random points, between which monotonicity is tested
#: A variable is part of a ray if it has grown by this share of the most that any has.
_ON_RAY = 1e-6
#: The Tikhonov terms, in their units. The answers are about so many lengths away, inverted.
_PULLS = 1e-2, 1e-3, 1e-4


def _direction(search: Search, near: Array, far: Array) -> Array:
    """That of the actions' move, where no bound stops it. Its largest entry is ±1."""
    assert search.first is not None
    form, count, move = search.form, len(search.form.model.low), far - near
    move = (move * np.isinf(np.where(move > 0, form.hull[1], form.hull[0])))[:count]
    growth = np.abs(move) / search.first.iterate.conditions.units.natural[:count]
    move *= growth > _ON_RAY * growth.max()
    return move / np.abs(move).max() + 0.0


def ray(search: Search) -> tuple[Tensor, bool]:
    """Where the iterates ran off, and whether the costs fall without end along that ray.

    Iterates that run off need not be feasible. So if their direction is no such ray, the game is
    solved under two small Tikhonov terms, whose answers are feasible and differ by a ray.
    """
    assert search.first is not None and search.far is not None
    model, first = search.form.model, search.first.iterate

    def of_descent(near: Array, far: Array, base: Array) -> Tensor | None:
        points = (base, far, _direction(search, near, far))
        return ray_of_descent(model, *map(model.entries_of, points))

    if (found := of_descent(first.z, search.far.z, first.z)) is not None:
        return found, True
    units, x, ends = first.conditions.units, first.z[: len(model.low)], []
    curvature = np.where(np.arange(len(first.z)) < len(x), units.money / units.length**2, 0)
    for share in _PULLS:
        search.monitor.note("seeking a ray")
        tikhonov = Tikhonov(share * curvature, np.zeros(len(units.size)))
        if (pulled := solve_regularized(search, tikhonov, x, share**2, False)) is None:
            break
        ends.append(pulled.newton.iterate.z)
        if len(ends) > 1 and (found := of_descent(ends[-2], ends[-1], ends[-2])) is not None:
            return found, True
    return model.entries_of(_direction(search, first.z, search.far.z)), False


def require_markets_to_clear(search: Search) -> None:
    """Raise if prices alone have run off, and left an excess."""
    model, far = search.form.model, search.far
    assert far is not None and search.first is not None
    moving = np.flatnonzero(_direction(search, search.first.iterate.z, far.z))
    if not model.is_market[model.owner[moving]].all():
        return
    mine = moving[model.owner[moving] == model.owner[moving[0]]]
    bounds = far.adjoint.copy()
    bounds[search.form.bounds] = 0
    slope = search.form.program.adjoints(far.point, bounds)[mine]
    excess = -slope / far.weights[search.weights.of_variables[mine]]
    worst, rows = np.abs(excess).argmax(), model.tree.rows_of(model.tree.node[mine])
    where = f" in {listed_rows(rows)}" * bool(model.tree.node[mine].any())
    raise TorchriskError(
        f"the market {model.problem.engine.layout.name_of(model.owner[mine[0]])!r} cannot clear"
        f"{where}: at a price of {far.z[mine[worst]]:.3g}, its excess is still {excess[worst]:.4g}. "
        f"Give its domain a {'cap' if excess[worst] > 0 else 'floor'}, at which the excess is "
        "shed, or let the agents do more"
    )


def advice(found: Found) -> str:
    """For a search that stalled."""
    certificate: Certificate = found.verdict
    problem, x = certificate.problem, certificate.x
    if (name := _agent_that_ties_rows(problem, x)) is not None:
        return (
            f"The cost of agent {name!r} ties the rows of its sample together, as cumsum or cummax "
            "over them does, and that is the likely cause: each row must be a scenario of its own. "
            "Put a whole path in one row."
        )
    if found.is_accurate or certificate.relative_gap.max() < 100 * problem.eps:
        return "That is near the limit of this precision; use a larger tol, or smaller penalties."
    reach = problem.region.entry_sizes(x).maximum(
        certificate.model.entries_of(certificate.answer.reach)
    )
    if problem.region.count > 1 and (pair := _pair_against_monotonicity(problem, x, reach)):
        first, second = (brief(y, 4) for y in pair)
        return (
            f"The game is not monotone between the joint actions {first} and {second}, so it may "
            "have no equilibrium, or several; try another start."
        )
    return "The search stalled, and no cause was found; try another start or a larger tol."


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
    points = Probes(problem.region, x, reach, "monotonicity").around([1, 0.1] * _PAIRS)
    for first, second in points.unflatten(0, (-1, 2)):
        terms = (problem.gradient(first) - problem.gradient(second)) * (first - second)
        if terms.sum() < -1e-3 * terms.abs().sum():
            return first, second
    return None
