"""One game on one sample: search for its equilibrium, check the answer, and say how it ended."""

import torch
from torch import Tensor

from torchrisk.engine import Rules, require_affine
from torchrisk.errors import TorchriskError
from torchrisk.learning.steps import natural_sizes
from torchrisk.solving import diagnosis
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.convexity import NOT_CONVEX
from torchrisk.solving.certify.flaws import best_moves, examine
from torchrisk.solving.certify.premises import Premises, least_curved_direction
from torchrisk.solving.certify.unboundedness import ray_of_descent
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.loop import follow_central_path
from torchrisk.solving.ipm.warm import Warm
from torchrisk.solving.prices import are_unique, with_smallest_prices
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.report.outcome import Outcome
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.termination import Checked, Termination, check

_SEARCHES = 3  # in all, if an agent whose cost is not convex is seen to gain by a move
#: In a module that is not affine. With 25, a search takes minutes, and can prove nothing.
_MOST_WEIGHTS = 12


def _record_gains(certificate: Certificate, premises: Premises) -> Tensor:
    """Raise each gap to the gain that a search over cost values finds; return those actions."""
    moved, objective = best_moves(premises, certificate.price_gradient)
    gain, bound = certificate.objective - objective, certificate.bound
    is_better = (gain > certificate.gap)[certificate.problem.region.owner]
    bound.nearby = bound.nearby.maximum(gain)
    bound.everywhere = bound.everywhere.maximum(gain)
    return torch.where(is_better, moved, certificate.x)


class Search:
    """It aims at the share `aim` of `tol`. After Ctrl-C, `cut_short` has its best point."""

    def __init__(self, problem: Problem, tol: float, aim: float, monitor: Monitor) -> None:
        self._problem, self._tol, self._aim, self._monitor = problem, tol, aim, monitor
        self._termination = Termination(tol, aim, monitor)
        self._conflict: tuple[Candidate, str] | None = None
        self._has_sought_conflict = False
        #: The first iterate's actions, and the lengths on its path.
        self._first: tuple[Tensor, Tensor] | None = None
        self._farthest: tuple[float, Tensor] = 0.0, problem.engine.start

    def _is_done(self, candidate: Candidate) -> bool:
        self._monitor.show(candidate.error)
        self._first = self._first or (candidate.iterate.x, candidate.conditions.units.length)
        distance = float((candidate.iterate.x / self._first[1]).abs().max())
        if distance > self._farthest[0]:
            self._farthest = distance, candidate.iterate.x
        if self._termination(candidate):
            return True
        best = self._termination.best
        is_stuck = candidate.is_last and not (best and best.certificate.is_feasible)
        return (is_stuck or diagnosis.has_diverged(candidate)) and self._limits_conflict()

    def _limits_conflict(self) -> bool:
        if self._problem.limits.exist and not self._has_sought_conflict:
            self._has_sought_conflict = True
            self._conflict = diagnosis.conflict(self._problem, self._monitor)
        return self._conflict is not None

    def best(self, warm: Warm | None) -> Checked:
        """The best answer of a search from `warm`, or from the game's start."""
        self._termination = Termination(self._tol, self._aim, self._monitor)
        follow_central_path(self._problem, self._is_done, self._monitor, warm)
        if (best := self._termination.best_so_far()) is None:
            assert self._first is not None
            self._problem.require_finite(self._first[0], "the start")
            raise TorchriskError(
                "the costs' gradients are NaN or infinite inside the domains, near the start"
            )
        return best

    def cut_short(self, status: str) -> Outcome | None:
        best = self._termination.best_so_far()
        return None if best is None else Outcome(*best, status)

    def run(self, warm: Warm | None) -> Outcome:
        """If an agent whose cost is not convex gains by a move, the search starts again there."""
        if outcome := self._with_networks(warm):
            return outcome
        outcomes = []
        for _ in range(_SEARCHES):
            outcome, moved = self._judge(self.best(warm))
            outcomes.append(outcome)
            if moved is None:
                break
            warm = Warm(moved)
        return min(outcomes, key=lambda outcome: outcome.certificate.shortfall)

    def _with_networks(self, warm: Warm | None) -> Outcome | None:
        """The start as it is, if a cost is not convex in the many weights of a network."""
        problem, engine = self._problem, self._problem.engine
        networks = [rule["columns"] for rule in Rules(engine).described if not rule["is_affine"]]
        if all(stop - start <= _MOST_WEIGHTS for start, stop in networks):
            return None
        sizes = natural_sizes(engine.region, engine.start)
        if (flaw := Premises(problem, engine.start, sizes).flaw({}, None)) is None:
            return None
        self._monitor.give_up()
        candidate, certificate = self.best(warm)
        _record_gains(certificate, Premises(problem, certificate.x, certificate.bound.reach))
        advice = f"{flaw.cause}; so there was no search: train networks with Minibatch"
        return Outcome(candidate, certificate, "not_convex", flaw=flaw._replace(cause=advice))

    def _judge(self, best: Checked) -> tuple[Outcome, Tensor | None]:
        """The outcome, and better actions to search from, if any were seen."""
        problem, (candidate, certificate) = self._problem, best
        if not self._termination.has_passed and (outcome := self._without_equilibrium(best)):
            return outcome, None
        blocks = candidate.function_blocks() if problem.region.size > problem.region.count else []
        direction = least_curved_direction(problem, blocks) if blocks else None
        certificate, flaw, premises = examine(certificate, direction)
        if problem.limits.market is not None:
            require_affine(
                problem.engine, problem.limits.market, problem.limits.market_labels, certificate.x
            )
        if flaw is not None:
            moved = _record_gains(certificate, premises)
            is_worth_more = flaw.cause == NOT_CONVEX and not certificate.converged
            outcome = Outcome(candidate, certificate, "not_convex", flaw=flaw)
            return outcome, moved if is_worth_more else None
        if not certificate.converged:
            return self._stalled(Checked(candidate, certificate)), None
        status = "solved" if bool(certificate.is_proved.all()) else "stalled"
        if are_unique(candidate):
            return Outcome(candidate, certificate, status), None
        smallest = with_smallest_prices(Checked(candidate, certificate), self._monitor)
        if smallest is not None and premises.below_a_plane(smallest.bound, self._tol):
            smallest = None
        prices = "smallest" if smallest else "any"
        return Outcome(candidate, smallest or certificate, status, prices=prices), None

    def _without_equilibrium(self, best: Checked) -> Outcome | None:
        """The proof that there is none, or that time ran out before one was found."""
        first, problem, ray = self._first, self._problem, None
        assert first is not None
        if self._conflict is None and not self._monitor.is_late():
            ray = ray_of_descent(problem, first[0], self._farthest[1], first[1])
        if (ray is not None or not best.certificate.is_feasible) and not self._monitor.is_late():
            self._limits_conflict()
        if self._conflict is not None:
            proof, names = self._conflict
            certificate = check(proof, self._tol, self._monitor)[0].certificate
            certificate.bound.tighten(self._tol * certificate.scale)
            return Outcome(proof, certificate, "infeasible", conflict=names)
        if ray is not None:
            return Outcome(*best, "unbounded", ray=ray)
        return Outcome(*best, "time_limit") if self._monitor.is_late() else None

    def _stalled(self, best: Checked) -> Outcome:
        problem, x, reach = self._problem, best.certificate.x, best.certificate.bound.reach
        pair = diagnosis.pair_against_monotonicity(problem, x, reach)
        return Outcome(
            *best, "stalled", tied=diagnosis.agent_that_ties_rows(problem, x), not_monotone=pair
        )
