"""The work of `solve` and `nash_gap` in a game with recourse."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, Table, table_of
from torchrisk.errors import TorchriskError, real_number
from torchrisk.memory import whole_heap
from torchrisk.model.game import rows_in
from torchrisk.noise.scenarios import Rows
from torchrisk.noise.seeds import generator
from torchrisk.solving.recourse import premises, sensitivity
from torchrisk.solving.recourse.certificate import values_at
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.recourse.report import as_solution, listed_rows, own_multipliers
from torchrisk.solving.recourse.scaling import equilibrate, interior, nearby_points
from torchrisk.solving.recourse.search import Found, RowSearch
from torchrisk.solving.report.intervals import add_intervals
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.settings import CERTIFY, SCALING, TERMINATION
from torchrisk.terminal import warn

_FEW_ROWS = 7  # on which a game is examined before it is solved
_STAND_IN_CAP = 1e5  # times its unit: the price at which a market is taken not to clear
_RESPONSE_TOL = 1e-7  # for a best response


def examined(engine: Engine, table: Table) -> RowProblem:
    """The problem, after the checks that need no answer."""
    problem = RowProblem(engine, table)
    premises.require_supported(problem)
    rows = problem.spread_rows(_FEW_ROWS)
    few, length = problem.on(table.take(rows), rows), engine.start.abs().clamp_min(1)
    moved = nearby_points(few, interior(few, engine.start.repeat(few.rows, 1), length), length)[1]
    entries = few.unknowns_at(moved.view(few.rows, -1))[few.unknown]
    premises.require_common_noise(few, entries)
    premises.require_separate_rows(few, entries)
    return problem


def equilibrium(
    engine: Engine,
    start: Any,
    differentiable: bool,
    monitor: Monitor,
    *,
    tol: float,
    bootstrap: int,
    samples: int | None,
    seed: int,
    holdout: Any,
) -> Solution:
    table, unseen = _tables(engine, holdout, samples, seed)
    problem = examined(engine, table)
    search = RowSearch(
        problem, tol, monitor, TERMINATION.aim_for_gradients if differentiable else 1
    )
    with whole_heap(problem.working_set):
        try:
            with monitor:
                found = search.run(
                    _start(problem, start), start is not None, getattr(start, "_history", None)
                )
        except KeyboardInterrupt as stop:
            if (best := search.cut_short()) is not None:
                so_far = as_solution(best.certificate, "interrupted", None, monitor.iterations)
                stop.solution = so_far  # type: ignore[attr-defined]
            raise
        solution = _judged(found, monitor)
        solution._history = search.history  # type: ignore[attr-defined]
        entries = found.certificate.answer.entries
        if unseen is not None:
            _add_holdout(solution, RowProblem(engine, unseen), entries, tol, monitor)

        def resolve(number: int) -> tuple[Tensor, bool]:
            weighted = RowSearch(_reweighted(problem, seed, number), tol, monitor)
            certificate = weighted.run(entries, True, search.history).certificate
            return problem.flat(certificate.answer.entries), certificate.converged

        if bootstrap:
            add_intervals(solution, problem.layout, resolve, bootstrap, monitor)
        if differentiable:
            _attach(solution, found, holdout is not None)
    return solution


def _tables(engine: Engine, holdout: Any, samples: int | None, seed: int) -> tuple[Table, Any]:
    """That to solve on, and that to test on or None."""
    table = table_of(engine, samples, seed)
    if holdout is None:
        return table, None
    if isinstance(holdout, Rows | Mapping):
        return table, table_of(engine, samples, seed, "holdout", holdout)
    share, n = real_number("holdout", holdout), len(table.p)
    if not 0 < share < 1:
        raise TorchriskError(f"holdout must be Scenarios, or a share in (0, 1); got {holdout}")
    if not any(isinstance(agent.noise, Rows) for agent in engine.game.values()):
        return table, table_of(engine, samples, seed, "holdout")
    if not 0 < (count := round(share * n)) < n:
        raise TorchriskError(f"holdout={share:g} of {n} scenarios leaves one side empty")
    rows = torch.randperm(n, generator=generator(seed, "holdout", n), device="cpu").to(
        engine.device
    )
    return table.take(rows[count:].sort().values), table.take(rows[:count].sort().values)


def _start(problem: RowProblem, start: Any) -> Tensor:
    """A start with another number of rows gives its first stage, and the mean of its recourse."""
    if start is None:
        return problem.engine.start.repeat(problem.rows, 1)
    actions = start.actions if isinstance(start, Solution) else start
    entries = problem.entries_of(actions, rows_in(problem.engine.layout, actions), "start")
    for i in problem.region.owner[~entries.isfinite().all(0)][:1].tolist():
        raise TorchriskError(
            f"agent {problem.engine.layout.names[i]!r}: its start is NaN or infinite"
        )
    entries = entries if len(entries) == problem.rows else entries.mean(0).repeat(problem.rows, 1)
    return problem.unknowns_at(entries)[problem.unknown]


def _judged(found: Found, monitor: Monitor) -> Solution:
    certificate, flaw = found.certificate, None
    problem, answer = certificate.problem, certificate.answer
    if not bool(certificate.costs.isfinite().all()):
        i = int((~certificate.costs.isfinite()).any(1).int().argmax())
        rows = listed_rows((~certificate.costs[i].isfinite()).nonzero()[:, 0])
        name = problem.engine.layout.names[i]
        raise TorchriskError(f"agent {name!r}: its cost is NaN or infinite in {rows}")
    if not certificate.is_complete and monitor.is_late():
        status = "time_limit"
    else:
        premises.require_separate_rows(problem, answer.entries)
        flaw = premises.flaw_in(problem, answer.entries, answer.length, certificate.scale)
        status = "not_convex" if flaw else "solved" if certificate.is_complete else "stalled"
    if status == "stalled" and not certificate.converged:
        _require_markets_to_clear(found, monitor)
    solution = as_solution(certificate, status, flaw, monitor.iterations)
    if (
        certificate.converged
        and found.conditions.risks.has_labels > found.conditions.risks.with_mean
    ):
        solution.message += (
            " A label that is wholly outside its agent's tail minimises a weighted mean of its "
            "costs here, in which the dearer rows count more."
        )
    return solution


def _require_markets_to_clear(found: Found, monitor: Monitor) -> None:
    """Raise if, under a very high cap or a very low floor, a price ends there with an excess."""
    problem = found.conditions.problem
    (low, high), is_price = problem.box, problem.is_market[problem.region.owner]
    if not bool((is_price & (high - low).isinf()).any()):
        return
    far, start = (
        _STAND_IN_CAP * equilibrate(problem, _start(problem, None)).length,
        problem.engine.start,
    )
    floor = torch.where(is_price & low.isinf(), start - far, low)
    cap = torch.where(is_price & high.isinf(), start + far, high)
    capped = RowProblem(problem.engine, problem.table, box=(floor, cap))
    certificate = (
        RowSearch(capped, found.certificate.tol, monitor).run(_start(problem, None)).certificate
    )
    x, excess = certificate.answer.entries, -certificate.slope
    is_stuck = ((x > (start + cap) / 2) & high.isinf()) | ((x < (start + floor) / 2) & low.isinf())
    for j in (
        (is_stuck & is_price).any(0).nonzero()[:1, 0].tolist() if certificate.converged else ()
    ):
        i = int(problem.region.owner[j])
        span = problem.engine.layout.span(i)
        stuck = is_stuck[:, span]
        worst = (excess[:, span].abs() * stuck).argmax()
        price, amount = (float(v[:, span].flatten()[worst]) for v in (x, excess))
        raise TorchriskError(
            f"the market {problem.engine.layout.names[i]!r} cannot clear in "
            f"{listed_rows(stuck.any(1).nonzero()[:, 0])}: at a price of {price:.3g}, its excess "
            f"is still {amount:.6g}. Give its domain a {'cap' if amount > 0 else 'floor'}, at "
            "which the excess is shed, or let the agents do more"
        )


def _gains(problem: RowProblem, entries: Tensor, monitor: Monitor) -> tuple[Tensor, Tensor]:
    """Each agent's risk at `entries`, and a bound on what it gains by its best response.

    A price taker with linear costs gains without end if it gains at all. So where the domain has
    no bound, an entry moves by at most the largest value that it has in any row, or by its unit.
    """
    reach = entries.abs().amax(0).maximum(equilibrate(problem, entries).length)
    low, high = (
        torch.where(bound.abs() < SCALING.far * reach, bound, entries + sign * reach)
        for bound, sign in zip(problem.box, (-1, 1), strict=True)
    )
    alone = RowProblem(problem.engine, problem.table, entries, (low, high))
    response = RowSearch(alone, _RESPONSE_TOL, monitor).run(entries).certificate
    risk = problem.risks(values_at(problem, entries, entries)[0]).risk[0]
    if flaw := premises.flaw_in(
        alone, response.answer.entries, response.answer.length, response.scale
    ):
        warn(f"{flaw}. So a Nash gap is no bound, but at least the gain that was seen.")
    return risk, (risk - response.risk + response.gap).clamp_min(0)


def nash_gap(engine: Engine, actions: Any, samples: int | None, seed: int) -> dict[str, float]:
    problem = examined(engine, table_of(engine, samples, seed))
    entries = problem.entries_of(actions, problem.rows, "actions")
    names = engine.layout.names
    differs = (problem.unknowns_at(entries)[problem.unknown] - entries).abs()
    is_wrong = (
        problem.region.total((differs > CERTIFY.given_excess * entries.abs().amax(0)).to(entries))
        > 0
    )
    for faults, words in (
        (
            ~(problem.region.excess(entries) <= CERTIFY.given_excess),
            "its action is outside its domain",
        ),
        (is_wrong, "its decisions differ within one label"),
        (_exceeded(problem, entries), "its action exceeds its subject_to"),
    ):
        for i in faults.any(0).nonzero()[:1, 0].tolist():
            raise TorchriskError(
                f"agent {names[i]!r}: {words} in {listed_rows(faults[:, i].nonzero()[:, 0])}"
            )
    with whole_heap(problem.working_set):
        return engine.layout.by_name(_gains(problem, entries, Monitor())[1])


def _exceeded(problem: RowProblem, entries: Tensor) -> Tensor:
    """`[n, N]`: by more than the rounding of actions that a user gives."""
    moved = entries + torch.where(problem.is_first, 0, entries.abs().amax(0))
    here, there = (values_at(problem, x, entries)[1] for x in (entries, moved))
    sizes = [(a - b).abs().amax(0) + a.abs().amax(0) for a, b in zip(here, there, strict=True)]
    return problem.by_agent(
        [(v > CERTIFY.given_excess * s).any(1) for v, s in zip(here, sizes, strict=True)]
    ).T


def _add_holdout(
    solution: Solution, unseen: RowProblem, entries: Tensor, tol: float, monitor: Monitor
) -> None:
    """The first stage is kept, and the recourse is solved on the unseen rows."""
    start = torch.where(unseen.is_first, entries[0], entries.mean(0)).repeat(unseen.rows, 1)
    low, high = (torch.where(unseen.is_first, start, bound) for bound in unseen.box)
    held = RowProblem(unseen.engine, unseen.table, box=(low, high))
    certificate = RowSearch(held, tol, monitor).run(start).certificate
    if certificate.converged:
        figures = _gains(unseen, certificate.answer.entries, monitor)
    else:
        figures = (torch.full_like(certificate.risk, torch.inf),) * 2
        solution.message += " With this first stage, no equilibrium was found on the held-out rows."
    solution.holdout_risk, solution.holdout_gap = map(unseen.engine.layout.by_name, figures)


def _reweighted(problem: RowProblem, seed: int, number: int) -> RowProblem:
    """Rubin's Bayesian bootstrap, which weighs the rows anew and so keeps each row's recourse."""
    odds = torch.empty(problem.rows, dtype=torch.float64, device="cpu")
    odds = odds.exponential_(generator=generator(seed, "bootstrap", number)).to(problem.p)
    odds = odds * problem.p
    return RowProblem(problem.engine, problem.table._replace(p=odds / odds.sum()))


def _attach(solution: Solution, found: Found, held_out: bool) -> None:
    certificate, problem = found.certificate, found.conditions.problem
    risks = certificate.risk
    if torch.is_grad_enabled():
        doubt = "" if solution.certified else solution.message
        dx, of_risks, of_multipliers = sensitivity.changes(found, held_out, doubt)
        solution.actions = problem.layout.unpack(problem.flat(certificate.answer.entries + dx))
        pairs = zip(certificate.answer.multipliers, of_multipliers, strict=True)
        solution.own_multipliers = own_multipliers(certificate, [a + b for a, b in pairs])[0]
        risks = risks + of_risks
    solution.risk = dict(zip(problem.layout.names, risks.unbind(), strict=True))
