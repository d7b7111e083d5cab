"""The search for an answer that passes the final check: one path, and recoveries if that fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchrisk.solving.certify.bound import Answer
from torchrisk.solving.form.scaling import down_a_steep_slope, equilibrate
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.ipm import growth
from torchrisk.solving.ipm.answers import answer_at
from torchrisk.solving.ipm.blocks import MANY, Blocks
from torchrisk.solving.ipm.conditions import Conditions, Iterate, Tikhonov
from torchrisk.solving.ipm.loop import ACCURATE, follow_central_path
from torchrisk.solving.ipm.newton import Direction, Newton, NewtonPattern
from torchrisk.solving.ipm.path import CentralPath
from torchrisk.solving.ipm.polish import SOLVED, Polished, guesses, polish
from torchrisk.solving.ipm.warm import WarmStart
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.report.progress import Monitor

#: The KKT error at which an answer is first polished and checked, and its fall until the next try.
_DUE, _SHARPER = 1e-6, 30.0
#: A node whose weight is far below its barrier's is that much behind on its own path. It may be so
#: many times as far from the end as the rest.
_NODES_BEHIND = 100.0
_CHECKED_AS_IT_IS = 1e-8  # the KKT error from which an iterate may pass if the polish has failed
_POLISHED_SLOWLY = 1e-9  # the KKT error at which it is first tried with Krylov steps
_RESCALINGS = 12  # of one attempt, as its iterates grow; each gains a factor of 1,000 or more


class Attempt(NamedTuple):
    name: str
    #: The first mu. At 1 the barrier weighs as much as the costs. The recoveries' values span the
    #: range from keeping near their start to forgetting it, and none is critical.
    mu: float = 1.0
    #: Whether it begins at the best point so far, in units taken there.
    from_best: bool = False
    #: Whether a label outside a tail minimises its mean cost; see `Conditions`.
    with_mean: bool = False
    #: From so many blocks, each takes a step length of its own.
    fewest_blocks: float = MANY
    #: Whether folds are watched for in any game, and not only with a risk-weighted barrier.
    is_cautious: bool = False
    #: Whether they never are, so that Newton's method may end where the agents would not stay.
    accepts_unstable: bool = False
    #: As in `equilibrate`.
    counts_large_costs: bool = False


WARM = Attempt("warm start", 0.1, with_mean=True)
#: The first path, and the recoveries in the order in which they are tried.
COLD = (
    Attempt("start", with_mean=True),
    Attempt("new units", 3.0, from_best=True),
    Attempt("a step length for each block", 10.0, fewest_blocks=2),
    Attempt("smaller barrier", 1e-3, from_best=True, fewest_blocks=np.inf, is_cautious=True),
    Attempt(
        "larger barrier", 30.0, fewest_blocks=np.inf, is_cautious=True, counts_large_costs=True
    ),
)


class Checked(NamedTuple):
    """What a check made of an answer, and the equations that it solves if it was polished."""

    verdict: Any
    newton: Newton | None
    is_accurate: bool
    iterate: Iterate

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return not self.verdict.is_complete, self.verdict.shortfall


class Search:
    """`check` judges an answer. Its result says whether it `is_complete`, and has a `shortfall`."""

    tikhonov: Tikhonov | None = None
    due = _DUE

    def __init__(
        self, form: StandardForm, check: Callable[[NodeWeights, Answer], Any], monitor: Monitor
    ) -> None:
        self.form, self.weights, self.monitor = form, NodeWeights(form), monitor
        self.check = check
        self.best: Checked | None = None
        self.path: CentralPath | None = None
        #: For a nearby game to start from.
        self.history: WarmStart | None = None
        #: The first iterate, and whether the iterates have run off from there.
        self.first: Iterate | None = None
        self.has_run_off = False
        self._structure: NewtonPattern | None = None

    def run(
        self,
        x: Array,
        is_warm: bool = False,
        history: Any = None,
        gives_up: Callable[[], bool] = lambda: False,
    ) -> Checked | None:
        """From the actions `x`. After a path that fails, `gives_up` may end the search.

        It is None if no iterate was finite.
        """
        for attempt in (WARM, *COLD) if is_warm else COLD:
            start = self.path.best.z[: len(x)] if attempt.from_best and self.path else x
            if self.attempt(attempt, start, history if attempt is WARM else None):
                break
            self.best_so_far()
            if self.monitor.is_late() or self.has_run_off or gives_up():
                break
        return self.best

    def attempt(self, attempt: Attempt, x: Array, history: Any = None) -> bool:
        """Whether it led to a complete answer. Iterates far from their units get new ones."""
        for _ in range(_RESCALINGS):
            self.monitor.note(attempt.name)
            self._attempt, self._was_checked, self._has_flattened = attempt, False, False
            self.path = path = self._new_path(attempt, x, history)
            self._due = min(self.due, max(_DUE / path.blocks.count, _POLISHED_SLOWLY))
            with self.monitor.timed("Newton steps"):
                if follow_central_path(path, self._must_stop, self._is_done, self.monitor):
                    return True
            if self.has_run_off or not self._needs_new_units(path):
                break
            x, history = path.iterate.z[: len(x)], None
            attempt = attempt._replace(name="new units, at the current iterate", mu=1)
            if growth.has_large_multipliers(path.iterate):
                attempt = attempt._replace(counts_large_costs=True)
        return False

    def _new_path(self, attempt: Attempt, x: Array, history: Any) -> CentralPath:
        form, fits = self.form, isinstance(history, WarmStart) and history.fits(self.form)
        with self.monitor.timed("scaling"):
            x = down_a_steep_slope(form, x)
            units = (
                history.units
                if fits
                else equilibrate(form, self.weights, x, attempt.counts_large_costs)
            )
        conditions = Conditions(form, self.weights, units, attempt.with_mean)
        conditions.tikhonov = self.tikhonov
        first = history.resume(conditions) if fits else None
        if first is None:
            first = conditions.start(x, attempt.mu)
        self.history = history.before(first.mu) if fits else WarmStart(form, units)
        if self._structure is None:
            with self.monitor.timed("analysis"):
                earlier = history.analysed if fits else None
                self._structure = NewtonPattern(
                    form, self.weights, first.cones, conditions.is_risk_weighted, earlier
                )
            self.monitor.describe(form, self._structure.system)
        self.history.analysed = self._structure.analysed
        first = first.regularized(self._structure.system.least_proximal)
        may_fold = conditions.is_risk_weighted or attempt.is_cautious
        may_fold &= not attempt.accepts_unstable
        return CentralPath(self._structure, Blocks(form, attempt.fewest_blocks), first, may_fold)

    def _needs_new_units(self, path: CentralPath) -> bool:
        if not self._attempt.counts_large_costs and growth.has_large_multipliers(path.iterate):
            return True
        return self._has_flattened or growth.has_moved_far(path.first, path.iterate)

    def _must_stop(self, newton: Newton) -> bool:
        assert self.path is not None and self.history is not None
        if self.first is None:
            self.first, self._first_terms = newton.iterate, newton.terms
        self.history.keep(newton.iterate)
        self.has_run_off = growth.has_run_off(self.first, self._first_terms, newton)
        # An answer at which all gradients vanish is flat too, so it first gets its check.
        self._has_flattened = self._was_checked and growth.has_flattened(newton)
        return self.has_run_off or self._needs_new_units(self.path)

    def _is_done(self, newton: Newton, predictor: Direction) -> bool:
        assert self.path is not None
        iterate = newton.iterate
        of_nodes = iterate.mu * (iterate.barrier / iterate.weights).max()
        error = max(self.path.error, of_nodes / _NODES_BEHIND)
        if newton.structure.system.is_iterative:
            # A polish takes as long as a dozen steps there, so each iterate is tried first.
            if (error <= self._due or self._was_checked) and self.accepts(None, iterate):
                return True
            if error > _POLISHED_SLOWLY:
                return False
        if error > self._due:
            return False
        self._due, self._was_checked = error / _SHARPER, True
        newton.release()
        return any(
            self.accepts(self.polished(newton.structure, guess), iterate)
            for guess in guesses(iterate, predictor)
        )

    def polished(self, structure: NewtonPattern, guess: Iterate) -> Polished | None:
        with self.monitor.timed("polishing"):
            return polish(structure, guess, self.monitor.may_polish)

    def accepts(self, polished: Polished | None, iterate: Iterate) -> bool:
        """Whether the search may end with the polished answer, or else with the iterate itself."""
        assert self.path is not None
        if polished is not None and self._keep(
            self.checked(polished.newton.iterate, polished.newton)
        ):
            return True
        if not self.path.error < _CHECKED_AS_IT_IS:
            return False
        # While the KKT error still falls, more steps give a more exact answer than a projection.
        return self._keep(self.checked(iterate, may_project=self.path.idle > 0))

    def checked(
        self, iterate: Iterate, newton: Newton | None = None, may_project: bool = False
    ) -> Checked:
        assert self.path is not None
        with self.monitor.timed("final check"):
            verdict = self.check(self.weights, answer_at(iterate, may_project))
        return Checked(verdict, newton, self.path.least_error < ACCURATE, iterate)

    def _keep(self, found: Checked) -> bool:
        if found.newton is not None and not found.verdict.is_complete:
            found.newton.release()
        if self.best is None or found.rank < self.best.rank:
            self.best = found
        return bool(found.verdict.is_complete)

    def best_so_far(self) -> Checked | None:
        """Also among those that were not checked yet, for a path that was cut short."""
        if self.path is not None and self.path.least_error < np.inf:
            self._keep(self.checked(self.path.best, may_project=True))
        return self.best


class Exact(Search):
    """For a game that was changed on purpose, so that its answer need not pass the check.

    It also ends where the polish has solved that game's equations.
    """

    def accepts(self, polished: Polished | None, iterate: Iterate) -> bool:
        if polished is None or not polished.residual < SOLVED:
            return False
        found = self.checked(polished.newton.iterate, polished.newton)
        self.best = found._replace(is_accurate=True)
        return True


class Rough(NamedTuple):
    """In place of a certificate, for actions that only lead to the next search."""

    x: Array
    is_complete: bool = True
    shortfall: float = 0.0


class Pilot(Search):
    """It stops at this KKT error, and checks nothing."""

    def __init__(self, form: StandardForm, error: float, monitor: Monitor) -> None:
        super().__init__(form, lambda _, answer: Rough(answer.z[: len(form.model.low)]), monitor)
        self._error = error

    def _is_done(self, newton: Newton, predictor: Direction) -> bool:
        assert self.path is not None
        return self.path.error < self._error and self._keep(self.checked(newton.iterate))
