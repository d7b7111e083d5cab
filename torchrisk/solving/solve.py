"""The work of `solve`: the equilibrium on a fixed sample, its sampling error, and its gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, fixed_sample, hold_out, replicate
from torchrisk.errors import TorchriskError, positive_number, whole_number
from torchrisk.memory import whole_heap
from torchrisk.model.game import Game
from torchrisk.solving.gap import engine_for, gaps
from torchrisk.solving.ipm.warm import Warm
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.recourse import solve as recourse
from torchrisk.solving.report.intervals import add_intervals
from torchrisk.solving.report.outcome import Outcome, as_solution
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.search import Search
from torchrisk.solving.sensitivity.implicit import attach
from torchrisk.solving.settings import TERMINATION


def equilibrium(
    game: Game,
    start: Solution | Mapping[str, Any] | None,
    differentiable: bool,
    progress: bool | None,
    hear: Callable[[float], None] | None,
    *,
    tol: float,
    samples: int | None,
    seed: int,
    bootstrap: int,
    holdout: Any,
    time_limit: float | None,
    batched: bool,
    dtype: Any,
    device: Any,
) -> Solution:
    """`solve` describes the arguments. `hear` gets an estimate of each iterate's relative gap."""
    tol = positive_number("tol", tol)
    if whole_number("bootstrap", bootstrap, 0):
        whole_number("bootstrap", bootstrap, 2)
    monitor = Monitor(
        progress, None if time_limit is None else positive_number("time_limit", time_limit), hear
    )
    engine = engine_for(game, dtype=dtype, device=device, batched=batched)
    if engine.layout.has_recourse:
        settings: dict[str, Any] = {"samples": samples, "seed": seed, "holdout": holdout}
        return recourse.equilibrium(
            engine, start, differentiable, monitor, tol=tol, bootstrap=bootstrap, **settings
        )
    if bootstrap or holdout is not None:
        engine.require_rows_alike("bootstrap" if bootstrap else "holdout")
    if holdout is None:
        sample = fixed_sample(engine, samples, seed)
    else:
        sample, unseen = hold_out(engine, holdout, samples, seed)
    problem, warm = Problem(engine, sample), _warm(engine, start)
    problem.require_memory()
    with whole_heap(problem.working_set):
        aim = TERMINATION.aim_for_gradients if differentiable else TERMINATION.aim
        outcome = _search(Search(problem, tol, aim, monitor), warm, monitor)
        solution = as_solution(outcome, monitor.iterations)
        if outcome.status in ("infeasible", "unbounded"):
            if differentiable:
                raise TorchriskError(
                    f"there is no equilibrium to differentiate. {solution.message}"
                )
            return solution
        warm = Warm(outcome.certificate.x, outcome.candidate.history)
        solution._history = warm.history  # type: ignore[attr-defined]
        if holdout is not None:
            figures = gaps(engine, unseen, warm.x, solution.prices)
            solution.holdout_risk, solution.holdout_gap = map(engine.layout.by_name, figures)

        def resolve(number: int) -> tuple[Tensor, bool]:
            resampled = Problem(engine, replicate(engine, sample, samples, seed, number))
            found = Search(resampled, tol, TERMINATION.aim, monitor).best(warm).certificate
            return found.x, found.converged

        if bootstrap:
            add_intervals(solution, engine.layout, resolve, bootstrap, monitor)
        if differentiable and torch.is_grad_enabled():
            attach(solution, outcome, holdout is not None)
        elif differentiable:
            solution.risk = engine.layout.split(outcome.certificate.risks.risk)
    return solution


def _search(search: Search, warm: Warm | None, monitor: Monitor) -> Outcome:
    """A `KeyboardInterrupt` gains the best point so far as its `solution`."""
    try:
        with monitor:
            return search.run(warm)
    except KeyboardInterrupt as stop:
        if (outcome := search.cut_short("interrupted")) is not None:
            stop.solution = as_solution(outcome, monitor.iterations)  # type: ignore[attr-defined]
        raise


def _warm(engine: Engine, start: Solution | Mapping[str, Any] | None) -> Warm | None:
    if start is None:
        return None
    x = engine.layout.pack(
        start.actions if isinstance(start, Solution) else start, engine.start, "start"
    )
    for i in engine.region.owner[~x.isfinite()][:1].tolist():
        raise TorchriskError(f"agent {engine.layout.name_of(i)!r}: its start is NaN or infinite")
    return Warm(engine.region.tidy(x), getattr(start, "_history", None))
