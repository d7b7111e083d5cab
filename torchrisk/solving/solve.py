"""The work of `solve`: the equilibrium on a fixed sample, its sampling error, and its gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from torchrisk.errors import TorchriskError, positive_number, whole_number
from torchrisk.model.game import Game
from torchrisk.solving.bootstrap import Bootstrap
from torchrisk.solving.gap import engine_for
from torchrisk.solving.holdout import add_holdout
from torchrisk.solving.multistart import Multistart
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.report.comparison import Equilibria
from torchrisk.solving.report.intervals import add_intervals
from torchrisk.solving.report.outcome import Outcome, as_solution, message
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.sensitivity.implicit import attach
from torchrisk.solving.threads import one_blas_thread
from torchrisk.solving.verdict import Solver, Warm


@one_blas_thread()
@np.errstate(all="ignore")  # a trial point may overflow, and the line search then refuses it
def equilibrium(
    game: Game,
    start: Solution | Mapping[str, Any] | None,
    differentiable: bool,
    progress: bool | None,
    verbose: bool,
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
    episode: int | None = None,
) -> Solution:
    """`solve` describes the arguments. `hear` gets an estimate of each iterate's relative gap."""
    tol = positive_number("tol", tol)
    if whole_number("bootstrap", bootstrap, 0):
        whole_number("bootstrap", bootstrap, 2)
    time_limit = None if time_limit is None else positive_number("time_limit", time_limit)
    monitor = Monitor(progress, time_limit, hear, verbose)
    with monitor.timed("checking the game"):
        engine = engine_for(game, dtype=dtype, device=device, batched=batched, episode=episode)
        if bootstrap or holdout is not None:
            engine.require_rows_alike("bootstrap" if bootstrap else "holdout")
        drawn = Samples(engine, samples, seed, holdout, bool(bootstrap))
        problem = Problem(*drawn.seen)
        problem.require_memory()
    solver = Solver(problem, tol, monitor, differentiable)
    warm = None
    if start is not None:
        actions = start.actions if isinstance(start, Solution) else start
        warm = Warm(drawn.entries_of_start(actions), getattr(start, "_history", None))
    outcome = _search(solver, warm, monitor)
    solution = as_solution(outcome, monitor.iterations)
    monitor.finish()
    if outcome.has_no_equilibrium:
        if differentiable:
            raise TorchriskError(f"there is no equilibrium to differentiate. {solution.message}")
        return solution
    warm = Warm(outcome.certificate.x, solver.search and solver.search.history)
    solution._history = warm.history  # type: ignore[attr-defined]
    if holdout is not None:
        add_holdout(solution, drawn, warm.x, tol, monitor)

    if bootstrap:
        answers = Bootstrap(drawn, solver, warm, tol, monitor).answers(bootstrap)
        add_intervals(solution, problem.engine.layout, answers, bootstrap)
    if differentiable and torch.is_grad_enabled():
        attach(solution, outcome, drawn.attached())
    elif differentiable:
        solution.risk = problem.engine.layout.split(outcome.certificate.risks.risk)
    return solution


@one_blas_thread()
@np.errstate(all="ignore")
def all_equilibria(
    game: Game,
    progress: bool | None,
    verbose: bool,
    *,
    starts: int,
    tol: float,
    samples: int | None,
    seed: int,
    time_limit: float | None,
    **options: Any,
) -> Equilibria:
    """`equilibria` describes the arguments. `options` are those of `Engine`."""
    starts, tol = whole_number("starts", starts), positive_number("tol", tol)
    time_limit = None if time_limit is None else positive_number("time_limit", time_limit)
    monitor = Monitor(progress, time_limit, None, verbose)
    problem = Problem(*Samples(engine_for(game, **options), samples, seed).seen)
    problem.require_memory()
    with monitor:
        search = Multistart(Solver(problem, tol, monitor, needs_all_rows=True), monitor)
        search.run(starts, seed)
    monitor.finish()
    found = Equilibria(as_solution(outcome, monitor.iterations) for outcome in search.found)
    tried = f"from {search.tried + 1:,} starts" if search.tried else "from 1 start"
    if monitor.is_late():
        tried += " within the time limit"
    if found:
        noun = "equilibria" if len(found) > 1 else "equilibrium"
        found.message = f"Found {len(found):,} certified {noun} {tried}; there may be others."
    else:
        found.message = f"No equilibrium was certified {tried}. {message(search.first)}"
    return found


def _search(solver: Solver, warm: Warm | None, monitor: Monitor) -> Outcome:
    """A `KeyboardInterrupt` gains the best point so far as its `solution`."""
    try:
        with monitor:
            return solver.run(warm)
    except KeyboardInterrupt as stop:
        outcome = solver.cut_short("interrupted")
        stop.solution = as_solution(outcome, monitor.iterations)  # type: ignore[attr-defined]
        raise
