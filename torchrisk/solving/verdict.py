"""One game on one sample: search for its equilibrium, and say how that ended, with the evidence."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Rules
from torchrisk.errors import TorchriskError
from torchrisk.learning.steps import natural_sizes
from torchrisk.solving import diagnosis
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.convexity import NOT_CONVEX
from torchrisk.solving.certify.flaws import best_moves, examine
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.infeasibility import Conflict, conflict
from torchrisk.solving.planes import with_cutting_planes
from torchrisk.solving.prices import with_smallest_prices
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.convexity import proved_convex
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.report.outcome import Outcome
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.screening import Screening
from torchrisk.solving.search import Attempt, Checked, Search
from torchrisk.solving.truncation import Ray, within_bounds

_SEARCHES = 3  # in all, if an agent whose cost is not convex is seen to gain by a move
#: In a module that is not affine. With 25, a search takes minutes, and can prove nothing.
_MOST_WEIGHTS = 12


class Warm(NamedTuple):
    """The entries of a nearby answer, and perhaps the `WarmStart` of the path to it."""

    x: Tensor
    history: Any = None


def _record_gains(certificate: Certificate, premises: Premises) -> Tensor:
    """Raise each gap to the gain that a search over cost values finds; return those actions."""
    moved, objective = best_moves(premises, certificate.price_gradient)
    gains = np.nan_to_num(as_array(certificate.objective - objective))
    is_better = torch.from_numpy(gains > certificate.gap).to(moved.device)
    certificate.raise_gaps(gains)
    return torch.where(is_better[certificate.problem.region.owner], moved, certificate.x)


class Solver:
    """After Ctrl-C, `cut_short` has its best point.

    If it `needs_all_rows`, as gradients do, there is no screening and there are no cutting planes.
    `model` is the problem's reading, if that is known.
    """

    def __init__(
        self,
        problem: Problem,
        tol: float,
        monitor: Monitor,
        needs_all_rows: bool = False,
        model: Model | None = None,
    ) -> None:
        self.problem, self._tol, self._monitor = problem, tol, monitor
        self._needs_all_rows = needs_all_rows
        with monitor.timed("reading"):
            self.model = model or Model(problem)
            self._screening = None if needs_all_rows else Screening(self.model, tol, monitor)
        self.search: Search | None = None
        self._conflict: Conflict | None = None
        self._has_sought_conflict = False
        #: Where the actions ran off in the last search, if they did.
        self.ray: Ray | None = None

    def best(self, warm: Warm | None) -> Checked:
        """The best answer of a search from `warm`, or from the game's start."""
        problem, model = self.problem, self.model
        start = problem.engine.start if problem.rivals is None else problem.rivals
        x = model.variables_of(start if warm is None else warm.x).clip(model.low, model.high)
        self.search = self.ray = None
        is_near = warm is not None and warm.history is not None
        if self._screening and (found := self._screening.run(x, is_near)):
            self.search = self._screening.search
            return found
        problem.require_memory(sum(len(risk.agents) * risk.p.shape[1] for risk in model.risks))
        with self._monitor.timed("standard form"):
            form = StandardForm(model, x)
        self.search = Search(form, partial(Certificate, form, tol=self._tol), self._monitor)
        found = self.search.run(x, warm is not None, warm and warm.history, self._limits_conflict)
        if found is None:
            assert self.search.path is not None
            problem.require_finite(model.entries_of(self.search.path.iterate.z), "the start")
            raise TorchriskError(
                "the costs' gradients are NaN or infinite inside the domains, near the start"
            )
        if found.verdict.is_complete or self._monitor.is_late() or self._limits_conflict():
            return found
        # Cutting planes have no curvature, so gradients could not be taken through their answer.
        if not self._needs_all_rows and (planes := with_cutting_planes(self.search, self._tol)):
            self.search = planes
            return planes.best or found
        bounded = within_bounds(self.search, self._tol)
        if isinstance(bounded, Ray):
            self.ray = bounded
        elif bounded is not None:
            self.search = bounded
        return self.search.best or found

    def in_one_attempt(self, attempt: Attempt, x: Array) -> Outcome | None:
        """From these variables, with no recovery. It is None unless the answer is complete."""
        form, self.ray = StandardForm(self.model, x), None
        self.search = search = Search(
            form, partial(Certificate, form, tol=self._tol), self._monitor
        )
        return self._judge(search.best)[0] if search.attempt(attempt, x) and search.best else None

    def _limits_conflict(self) -> bool:
        assert self.search is not None
        best = self.search.best
        is_feasible = best is not None and best.verdict.is_feasible and not self.search.has_run_off
        if not (is_feasible or self._has_sought_conflict) and self.problem.limits.exist:
            self._has_sought_conflict = True
            self._conflict = conflict(self.search, self._tol, self._monitor)
        return self._conflict is not None

    def cut_short(self, status: str) -> Outcome:
        search = self.search or (self._screening and self._screening.search)
        best = search and search.best_so_far()
        if best is None:
            best = self._at_the_start()
            best.verdict.raise_gaps(np.full(self.model.agents, np.inf))
        return Outcome(best, status)

    def _at_the_start(self) -> Checked:
        """The game's start as an answer. All variables are fixed there, so no gain is seen."""
        engine = self.problem.engine
        fixed = Problem(engine, self.problem.sample, box=(engine.start, engine.start))
        return Solver(fixed, self._tol, Monitor(time_limit=0)).best(None)

    def run(self, warm: Warm | None) -> Outcome:
        """If an agent whose cost is not convex gains by a move, the search starts again there."""
        if outcome := self._with_networks():
            return outcome
        outcomes = []
        for _ in range(_SEARCHES):
            outcome, moved = self._judge(self.best(warm))
            outcomes.append(outcome)
            if moved is None:
                break
            warm = Warm(moved)
        return min(outcomes, key=lambda outcome: outcome.certificate.shortfall)

    def _with_networks(self) -> Outcome | None:
        """The start as it is, if a cost is not convex in the many weights of a network."""
        problem, engine = self.problem, self.problem.engine
        rules = [] if engine.layout.has_recourse else Rules(engine).described
        networks = [rule["columns"] for rule in rules if not rule["is_affine"]]
        if all(stop - start <= _MOST_WEIGHTS for start, stop in networks):
            return None
        premises = Premises(problem, engine.start, natural_sizes(engine.region, engine.start))
        if (flaw := premises.flaw({}, None)) is None:
            return None
        found = self._at_the_start()
        _record_gains(found.verdict, Premises(problem, found.verdict.x, premises.reach))
        advice = f"{flaw.cause}; so there was no search: train networks with Minibatch"
        return Outcome(found, "not_convex", flaw=flaw._replace(cause=advice))

    def _judge(self, found: Checked) -> tuple[Outcome, Tensor | None]:
        """The outcome, and better actions to search from, if any were seen."""
        assert self.search is not None
        certificate: Certificate = found.verdict
        if not np.isfinite(certificate.shortfall):
            self.problem.require_finite(certificate.x, "the best point that was found")
        if not certificate.is_complete and (outcome := self._without_equilibrium(found)):
            is_convex = np.logical_and(*proved_convex(self.model, certificate.bound.x))
            return outcome._replace(is_convex=is_convex), None
        with self._monitor.timed("convexity"):
            is_proved, flaw, premises = examine(certificate)
        outcome = Outcome(found, "stalled", is_convex=is_proved)
        if flaw is not None and premises is not None:
            moved = _record_gains(certificate, premises)
            outcome = outcome._replace(status="not_convex", flaw=flaw)
            if flaw.cause == NOT_CONVEX and not certificate.converged:
                return outcome, moved
            return outcome, None
        if not certificate.converged:
            return outcome._replace(advice=diagnosis.advice(found)), None
        if not certificate.covers_domain.all():
            return outcome, None
        found, prices = with_smallest_prices(self.search, found)
        return outcome._replace(found=found, status="solved", prices=prices), None

    def _without_equilibrium(self, found: Checked) -> Outcome | None:
        """The evidence that there is none, or that time ran out before one was found."""
        if (proof := self._conflict) is not None:
            return Outcome(found._replace(verdict=proof.certificate), "infeasible", conflict=proof)
        if (ray := self.ray) is not None:
            diagnosis.require_markets_to_clear(ray)
            status = "unbounded" if ray.is_of_descent else "diverged"
            return Outcome(found, status, ray=ray.direction)
        return Outcome(found, "time_limit") if self._monitor.is_late() else None
