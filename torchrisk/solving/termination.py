"""When the search may end: which iterates go to the final check, and which of them is best."""

from typing import NamedTuple

import torch

from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.report.progress import Monitor

_SHARPER = 30.0  # a fall of mu that is worth another check


class Checked(NamedTuple):
    candidate: Candidate
    certificate: Certificate

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Lower is better."""
        return (
            not bool(self.certificate.converged),
            self.certificate.shortfall,
            self.candidate.error,
        )


def check(
    candidate: Candidate, tol: float, monitor: Monitor, aim: float = 1.0
) -> tuple[Checked, float]:
    """The best of a candidate's answers, and the factor by which it misses `aim * tol`."""
    tried: list[tuple[Checked, float]] = []
    for answers in (candidate.answers(), candidate.cautious_answers()):
        for answer in answers:
            certificate = Certificate(candidate.problem, answer, tol)
            miss = _miss(certificate, aim, candidate.is_last, monitor)
            tried.append((Checked(candidate, certificate), miss))
            if miss <= 1:
                return tried[-1]
        if tried[0][0].certificate.is_feasible and not candidate.is_last:
            break
    return min(tried, key=lambda pair: (pair[0].rank[0], pair[1], pair[0].rank))


def _miss(certificate: Certificate, aim: float, is_last: bool, monitor: Monitor) -> float:
    bound, tolerance = certificate.bound, certificate.tol * certificate.scale
    if not certificate.is_feasible and not is_last:
        return certificate.infeasibility if certificate.is_finite else torch.inf
    target = (aim * tolerance).maximum(2 * bound.rounding).minimum(tolerance)
    bound.tighten(target, is_last and certificate.is_feasible, monitor.is_late)
    gap = bound.attainable
    miss = torch.where(gap <= target, 0, gap / target).nan_to_num(torch.inf, torch.inf)
    return max(float(miss.max()), certificate.infeasibility) if certificate.is_finite else torch.inf


class Termination:
    """Is called with every candidate, and says whether it passes the final check.

    A check takes about as long as a Newton step. So it is made only when the KKT error, which is
    about proportional to the gap, promises that it will pass.
    """

    def __init__(self, tol: float, aim: float, monitor: Monitor) -> None:
        self._tol, self._aim, self._monitor = tol, aim, monitor
        #: The best that was checked, and whether it passed.
        self.best: Checked | None = None
        self.has_passed = False
        #: The candidate with the least KKT error on the latest path.
        self.leader: Candidate | None = None
        self._due = self._previous_error = self._checked_error = self._checked_mu = torch.inf
        self._previous_mu = torch.inf

    def __call__(self, candidate: Candidate) -> bool:
        error, mu = candidate.error, candidate.iterate.largest_mu
        accurate = candidate.problem.accurate_error
        if self.leader is None or candidate.conditions is not self.leader.conditions:
            self._due, self.leader = max(self._aim * self._tol, accurate), candidate
            self._previous_error = self._checked_error = self._checked_mu = torch.inf
        self.leader = candidate if candidate.is_best else self.leader
        # Once the error falls slowly, `tol` itself is enough.
        is_slow, self._previous_error = error > self._previous_error / 2, error
        due = min(self._due / self._aim, self._checked_error / 2) if is_slow else self._due
        # Where rounding holds the residual up, mu still falls, and the gaps of small agents with
        # it.
        is_due = error <= due
        if candidate.problem.is_crowd and candidate.is_accurate:
            is_due = mu < self._checked_mu / _SHARPER or mu > self._previous_mu / 2
        self._previous_mu = mu
        if error == torch.inf or not (is_due or candidate.is_last):
            return False
        is_enough = is_slow or candidate.is_accurate or candidate.is_last
        checked, miss = check(candidate, self._tol, self._monitor, 1.0 if is_enough else self._aim)
        self.has_passed, self._checked_error, self._checked_mu = miss <= 1, error, mu
        is_better = self.best is None or checked.rank < self.best.rank
        # A check that failed holds its iterate, which is too much for a population in chunks.
        may_keep = candidate.is_last or not candidate.conditions.has_chunks
        if self.has_passed or (is_better and may_keep):
            self.best = checked
        self._due = min(error / 2, max(error / max(miss, 1), accurate))
        return self.has_passed

    def best_so_far(self) -> Checked | None:
        """Also among those that were not checked yet, for a search that was cut short."""
        if not self.has_passed and self.leader is not None and self.leader.error < torch.inf:
            checked = check(self.leader, self._tol, self._monitor)[0]
            self.best = checked if self.best is None or checked.rank < self.best.rank else self.best
        if self.best is not None and not self.best.certificate.bound.tangents:
            self.best.certificate.bound.tighten(
                self._tol * self.best.certificate.scale, is_late=self._monitor.is_late
            )
        return self.best
