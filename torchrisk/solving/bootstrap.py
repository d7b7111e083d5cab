"""Solving a game again on resampled scenarios."""

import torch
from torch import Tensor

from torchrisk.solving.exchange import Exchange
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.reading.model import Model
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.verdict import Solver, Warm
from torchrisk.terminal import progress_bar


class _OutOfTime(Exception):
    pass


def _keeps_its_reading(problem: Problem) -> bool:
    """With recourse, a resample changes only the rows' probabilities. The user's code sees those
    only in a measure of their own, and in a limit's call of `cvar`.

    Without recourse the rows themselves change, and the code may do anything with those.
    """
    has_own_measure = any(about.measures.has_custom for about in problem.cost_groups)
    engine = problem.engine
    return engine.layout.has_recourse and not (has_own_measure or engine.has_cvar_in_limits)


class Bootstrap:
    """`solver` has solved the game itself, and `warm` has its answer."""

    def __init__(
        self, samples: Samples, solver: Solver, warm: Warm, tol: float, monitor: Monitor
    ) -> None:
        self._samples, self._model, self._warm = samples, solver.model, warm
        self._tol, self._monitor = tol, monitor
        self._reading = None
        if _keeps_its_reading(solver.problem):
            self._reading = Model(solver.problem, keeps_costs=True)

    def answers(self, count: int) -> list[Tensor | None]:
        """Those of so many games, or fewer at the time limit.

        An answer `[D]` is infinite where the actions grow without bound. It is None if the search
        found none.
        """
        settings = self._samples.count, self._samples.seed, self._tol
        exchange, found = Exchange(self._model, self._warm.x, count, settings), {}
        shown = self._monitor.progress if exchange.rank == 0 else False
        for number in progress_bar(shown, iterable=exchange.order(), unit=" resamples"):
            try:
                found[number] = exchange.answer(number, self._solve)
            except _OutOfTime:
                break
        return [found[number] for number in sorted(found)]

    def _solve(self, number: int) -> Tensor | None:
        problem = Problem(*self._samples.replicate(number))
        model = None if self._reading is None else self._reading.reweighted(problem)
        solver = Solver(problem, self._tol, self._monitor, model=model)
        found = solver.best(self._warm).verdict
        if self._monitor.is_late():
            raise _OutOfTime
        if (ray := solver.ray) is not None:
            return torch.where(ray.direction == 0, found.x, ray.direction * torch.inf)
        return found.x if found.converged else None
