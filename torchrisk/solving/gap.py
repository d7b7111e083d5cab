"""The Nash gap at any feasible point, from each agent's best response to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Engine, Rules, Sample, fixed_sample
from torchrisk.errors import TorchriskError
from torchrisk.model.game import Game, check_inside, layout_of
from torchrisk.solving.certify.check import Certificate, Violations
from torchrisk.solving.certify.flaws import best_moves, examine
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.reading.model import Model
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.words import listed_rows
from torchrisk.solving.trained_response import trained_gains
from torchrisk.solving.verdict import Solver
from torchrisk.tensors import as_float, brief
from torchrisk.terminal import warn

#: The most that actions which a user gives may miss a constraint by, as a share of its terms.
_GIVEN_EXCESS = 1e-5
_RESPONSE_TOL = 1e-9  # for a best response, in float64
_ROUNDINGS = 100  # the least such tol in another dtype, in its rounding errors
_RESOLVED = 1e3  # times that tol: a gain that is too small to tell from zero
_SETTLED = 0.01  # a best response whose gap is within this share of its gain has been found
_FAR = 1e8  # a bound this many sizes away is a modeller's stand-in for infinity


def engine_for(game: Game, **options: Any) -> Engine:
    """For the solver. `options` are those of `Engine`."""
    by_row = isinstance(game, Game) and layout_of(game).has_recourse
    return Engine(game, solving=not by_row, by_row=by_row, **options)


@np.errstate(all="ignore")
def nash_gap(
    game: Game,
    actions: Mapping[str, Any],
    *,
    samples: int | None = None,
    seed: int = 0,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
    prices: Any = None,
    episode: int | None = None,
) -> dict[str, float]:
    """For each name, a bound on what that agent could gain by changing its own action alone.

    Where its cost is convex in its action, the bound is never below the true gain, and within 1 %
    of it down to about 1e-10 of the cost's scale. A deviation must keep all limits. Equalities are
    paid for at `prices`; by default at those that make the gaps' sum least.
    If a cost is seen to jump, not to be convex, or to hide a term from autograd, there is a
    warning, and the result is at least the gain that was seen. If an action is a network, there is
    a warning too, and the result is the gain of a trained best response.

    The gain is measured on the sample that `solve` uses for the same `samples`, `seed` and
    `episode`.
    """
    engine = engine_for(game, dtype=dtype, device=device, batched=batched, episode=episode)
    engine, sample = Samples(engine, samples, seed).seen
    x = engine.layout.pack(actions, engine.start)
    if engine.layout.has_recourse:
        if prices is not None and game.equalities is None:
            raise TorchriskError(
                "this game has no equalities; a Market's price is among the actions"
            )
        _require_plan(engine, x)
    else:
        check_inside(game, engine.region, x, "action")
        x = engine.region.project(x)
    problem = Problem(engine, sample)
    if prices is not None:
        prices = _given_prices(problem, prices)
        problem = Problem(engine, sample, prices=prices)
    _require_feasible(problem, x)
    if problem.limits.has_equalities:
        # At these prices the best responses to x meet the equalities, so the gaps' sum is least.
        responses = Problem(engine, sample, rivals=x, box=_box_of_deviations(engine, x))
        prices = _responses(responses)[1].multipliers("equalities")
    if not engine.layout.has_recourse and Rules(engine).has_networks:
        warn(
            "no cost is convex in a network's weights, so each gap is a lower bound: the gain of "
            "a trained best response"
        )
        return engine.layout.by_name(trained_gains(engine, x, prices, samples, seed))
    return engine.layout.by_name(gaps(engine, sample, x, prices)[1])


@np.errstate(all="ignore")
def learned_gap(
    game: Game, actions: Mapping[str, Any], prices: Any, samples: int | None, **options: Any
) -> dict[str, float]:
    """`nash_gap` at a learner's answer, which meets the shared limits only roughly.

    A deviation may exceed a constraint as far as the answer does. `options` are the `Engine`'s.
    """
    engine = Engine(game, solving=True, **options)
    x = engine.region.project(engine.layout.pack(actions, engine.start))
    prices = None if prices is None else prices.to(x)
    if Rules(engine).has_networks:
        return engine.layout.by_name(trained_gains(engine, x, prices, samples, 0))
    return engine.layout.by_name(gaps(engine, fixed_sample(engine, samples, 0), x, prices)[1])


def _require_plan(engine: Any, x: Tensor) -> None:
    tree, of_row = engine.tree, engine.of_row.region
    by_row = x[tree.entries_of_rows]
    differs = (x - x[tree.entry[tree.variable]]).abs()[tree.entries_of_rows]
    is_split = of_row.total((differs > _GIVEN_EXCESS * by_row.abs().amax(0)).to(x)) > 0
    for faults, words in (
        (~(of_row.excess(by_row) <= _GIVEN_EXCESS), "its action is outside its domain"),
        (is_split, "its decisions differ within one label"),
    ):
        for i in faults.any(0).nonzero()[:1, 0].tolist():
            rows = listed_rows(faults[:, i].nonzero()[:, 0])
            raise TorchriskError(f"agent {engine.layout.name_of(i)!r}: {words} in {rows}")


def _require_feasible(problem: Problem, x: Tensor) -> None:
    if not problem.limits.exist:
        return
    model = Model(problem)
    sizes = model.sizes(model.variables_of(x))[1]
    if model.tree.has_recourse:  # a decision of zero is rounded as finely as the others
        largest = x[model.tree.entries_of_rows].abs().amax(0)[model.tree.place]
        sizes = model.sizes(model.variables_of(largest))[1]
    violations = Violations(model, x, sizes)
    for k in np.flatnonzero(violations.excess > _GIVEN_EXCESS)[:1]:
        row = model.scenario_of_constraints[k]
        where = f", in row {row}" if row >= 0 else ""
        raise TorchriskError(
            f"these actions exceed {violations.describe(k)} by {violations.missed_by[k]:.6g}{where}"
        )


def _given_prices(problem: Problem, prices: Any) -> Tensor:
    given, count = as_float("prices", prices).detach().flatten(), problem.limits.equality_count
    if len(given) != count or not bool(given.isfinite().all()):
        raise TorchriskError(
            f"prices must be {count} finite numbers, one for each equality; got {brief(given)}"
        )
    return given.to(problem.engine.start)


def _responses(problem: Problem) -> tuple[Solver, Certificate]:
    solver = Solver(problem, max(_RESPONSE_TOL, _ROUNDINGS * problem.eps), Monitor())
    return solver, solver.best(None).verdict


def _box_of_deviations(engine: Engine, x: Tensor) -> tuple[Tensor, Tensor]:
    """With recourse, a price taker with linear costs gains without end if it gains at all. So where
    the domain has no bound, an entry moves by at most the largest value that it has in any row, or
    else that any entry of its agent has.
    """
    if not engine.layout.has_recourse:
        return engine.region.box
    region, tree = engine.region, engine.tree
    reach = x[tree.entries_of_rows].abs().amax(0)[tree.place]
    largest = reach.new_zeros(region.count).scatter_reduce(0, region.owner, reach, "amax")
    reach = torch.where(reach > 0, reach, torch.where(largest > 0, largest, 1)[region.owner])
    low, high = (
        torch.where(bound.abs() < _FAR * reach, bound, x + sign * reach)
        for bound, sign in zip(region.box, (-1, 1), strict=True)
    )
    return low, high


def gaps(engine: Engine, sample: Sample, x: Tensor, prices: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each agent's risk at `x`, and the bound on its gain, `[N]` each.

    The gain lies between what its best response gains, and that plus the response's gap.
    """
    box, region = _box_of_deviations(engine, x), engine.region
    problem = Problem(engine, sample, x, prices, box)
    risk = problem.require_finite(x, "these actions")
    objective = risk + region.total(problem.price_gradient * x)
    is_endless = torch.zeros_like(risk, dtype=torch.bool)
    solver, response = _responses(problem)
    while solver.ray is not None:  # those agents stay, so that the others get an answer
        is_endless |= region.norm(solver.ray.direction) > 0
        low, high = (torch.where(is_endless[region.owner], x, bound) for bound in box)
        solver, response = _responses(Problem(engine, sample, x, prices, (low, high)))
    seen = (objective - response.objective).nan_to_num(-torch.inf)
    gain = seen.clamp_min(0) if response.is_feasible else torch.zeros_like(seen)
    near, far = (seen + torch.from_numpy(v).to(x) for v in (response.gap, response.everywhere))
    # Where a whole domain is not covered, the bound is that of a best response which has settled.
    resolution = _RESOLVED * response.tol * torch.from_numpy(response.scale).to(x)
    bound = torch.where(far.isinf() & (near - gain <= _SETTLED * gain + resolution), near, far)
    _, flaw, premises = examine(response)
    if premises is not None and flaw is None:
        flaw = Premises(problem, x, premises.reach, premises.is_proved).jump()
    if premises is not None and flaw is not None:
        gain = gain.maximum(objective - best_moves(premises, problem.price_gradient)[1])
        warn(f"{flaw}. So a Nash gap is no bound, but at least the gain that was seen.")
    return risk, torch.where(
        is_endless, torch.inf, bound.nan_to_num(torch.inf, torch.inf).maximum(gain)
    )
