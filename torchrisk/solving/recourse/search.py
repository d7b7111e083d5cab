"""Following the central path of a game with recourse, until an answer passes the final check."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.cones.screening import all_duals
from torchrisk.solving.kinks.lifting import KinksChanged
from torchrisk.solving.recourse.certificate import RowAnswer, RowCertificate
from torchrisk.solving.recourse.conditions import RowConditions, RowIterate
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.recourse.scaling import equilibrate, interior
from torchrisk.solving.recourse.step import Caution, Stepper
from torchrisk.solving.recourse.warm import RowHistory
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.settings import START

#: The mu at which the check is first tried, over `tol`. Every row is certified by itself, and the
#: worst of them is that much farther off than the mean.
_DUE = 1e-2
_CENTRING = 4  # steps at that mu, after which the check is tried whatever the residual is
_NEAR_POWER = 0.65  # of the KKT error: an entry that will vanish is some hundred times that error
#: Of eps: the mu from which rounding shows in Newton's equations, and that which loses the slacks.
_CLEAN_POWER, _FLOOR_POWER = 0.58, 0.8
#: A path ends after so many steps in all, or after so many that have not cut mu to this share.
_STEPS, _PATIENCE, _PROGRESS = 250, 30, 0.9


class _Attempt(NamedTuple):
    #: Whether it begins where the one before ended, in units taken there.
    goes_on: bool
    mu: float
    caution: Caution = Caution(lag=0.05, pull=0)
    #: As in `Risks`. It makes a second scale of weights, which some paths do not get past.
    with_mean: bool = False


#: The first is for a warm start. A cold one from the same point goes another way in other units.
_ATTEMPTS = (
    _Attempt(False, 1e-2, with_mean=True),
    _Attempt(False, START.mu, with_mean=True),
    _Attempt(True, START.mu),
    _Attempt(True, 1e-2, Caution(lag=0.3, pull=0)),
    _Attempt(True, 1e-1, Caution(lag=1, pull=1)),
    _Attempt(True, 10 * START.mu, Caution(lag=0.3, pull=0)),
)


class Found(NamedTuple):
    conditions: RowConditions
    #: For gradients: the best iterate at which rounding does not yet spoil Newton's equations.
    iterate: RowIterate
    certificate: RowCertificate

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return not self.certificate.is_complete, self.certificate.shortfall


def _answer(conditions: RowConditions, iterate: RowIterate) -> RowAnswer:
    problem, x = conditions.problem, iterate.x
    kinks, multipliers, sizes, domains = [], [], [], []
    for key, (term, cones) in enumerate(zip(conditions.functions, iterate.cones, strict=False)):
        none = x.new_zeros(len(term.owners), 0)
        kinks.append((term.function.kinks, [*map(all_duals, cones[: len(term.kinks)])]))
        multipliers.append(cones[-1].dual if term.has_limits else none)
        sizes.append(cones[-1].size if term.has_limits else none)
        rows = (
            conditions.cones_of(iterate, conditions.domains[key])
            if key in conditions.domains
            else []
        )
        domains.append([cone.dual for cone in rows])
    entries = x.view(problem.rows, -1).clamp(*problem.box)
    return RowAnswer(
        entries, iterate.weights, kinks, multipliers, domains, conditions.length, sizes
    )


def _certificates(
    conditions: RowConditions, iterate: RowIterate, tol: float
) -> Iterator[RowCertificate]:
    """First with entries put on zero or on a bound that they are near, as for a plant that is not
    built; then without that for the agents that it fails for, until it is left for none.
    """
    problem, answer = conditions.problem, _answer(conditions, iterate)
    rounded = x = answer.entries
    near = min(iterate.error, 1) ** _NEAR_POWER * conditions.length
    for end in (torch.zeros_like(x).clamp(*problem.box), *problem.box):
        rounded = torch.where((x - end).abs() < near, end, rounded)
    is_rounded = ~problem.is_market  # the agents' multipliers fit the prices as they are
    while True:
        entries = torch.where(is_rounded[problem.region.owner], rounded, x)
        yield (certificate := RowCertificate(problem, answer._replace(entries=entries), tol))
        if torch.equal(entries, x):
            return
        passes = certificate.is_proved & certificate.is_feasible
        is_rounded = is_rounded & passes & bool((is_rounded & ~passes).any())


class RowSearch:
    def __init__(self, problem: RowProblem, tol: float, monitor: Monitor, aim: float = 1) -> None:
        """It aims at the share `aim` of the KKT error that `tol` needs."""
        self._problem, self._tol, self._monitor, self._aim = problem, tol, monitor, aim
        #: The best that was checked, and the best iterate of the latest path.
        self.best: Found | None = None
        self._latest: tuple[RowConditions, RowIterate] | None = None
        self._clean: RowIterate | None = None
        #: From the latest path, for a nearby game.
        self.history: RowHistory | None = None
        self._lifted = True

    def _check(self, conditions: RowConditions, iterate: RowIterate) -> Found:
        best = None
        for certificate in _certificates(conditions, iterate, self._tol):
            found = Found(conditions, self._clean or iterate, certificate)
            best = found if best is None or found.rank < best.rank else best
            if found.certificate.is_complete:
                break
        assert best is not None
        self.best = best if self.best is None or best.rank < self.best.rank else self.best
        return best

    def cut_short(self) -> Found | None:
        if self._latest is not None:
            self._check(*self._latest)
        return self.best

    def run(self, start: Tensor, is_warm: bool = False, history: Any = None) -> Found:
        """From entries `[n, D]`. A warm start is near an answer, and keeps to it if it can. It may
        have the `RowHistory` of the path to that answer.
        """
        history = (
            history if isinstance(history, RowHistory) and history.fits(self._problem) else None
        )
        for attempt in _ATTEMPTS[not is_warm :]:
            x = self._latest[1].x.view_as(start) if attempt.goes_on and self._latest else start
            try:
                self._follow(x, attempt, history if attempt is _ATTEMPTS[0] else None)
            except KinksChanged:
                self._lifted = False
                self._follow(x, attempt, None)
            assert self.best is not None
            if self.best.certificate.is_complete or self._monitor.is_late():
                break
        assert self.best is not None
        return self.best

    def _follow(self, start: Tensor, attempt: _Attempt, history: RowHistory | None) -> None:
        problem, mu = self._problem, attempt.mu
        units = history.units if history else equilibrate(problem, start)
        margins = min(mu / START.inside, 1) * units.length
        entries = history.entries if history else interior(problem, start, margins)
        conditions = RowConditions(problem, units, entries, self._lifted, attempt.with_mean)
        stepper, floor = (
            Stepper(conditions, attempt.caution),
            problem.eps**_FLOOR_POWER,
        )
        clean = problem.eps**_CLEAN_POWER
        iterate: RowIterate | None = (
            history.resume(conditions) if history else conditions.start(entries, mu)
        )
        kept = self.history = (
            history.before(iterate.mu) if history and iterate else RowHistory(units)
        )
        target, to_beat, idle = max(_DUE * self._aim * self._tol, clean), torch.inf, 0
        self._latest, centring = None, 0
        for _ in range(_STEPS):
            if iterate is None:
                break
            if self._latest is None or iterate.error < self._latest[1].error:
                self._latest = conditions, iterate
                self._clean = iterate if iterate.mu > clean / 2 else self._clean
            kept.keep(iterate)
            if idle > _PATIENCE or iterate.error == torch.inf or self._monitor.is_late():
                break
            self._monitor.show(iterate.error)
            centring = (centring + 1) * (iterate.mu < 2 * target)
            if iterate.error < 2 * target or centring > _CENTRING:
                certificate = self._check(conditions, iterate).certificate
                # A proof over an unbounded domain needs a smaller residual, and not a smaller mu.
                if certificate.is_complete or (target == floor and centring > _CENTRING):
                    return
                if not certificate.converged or centring > _CENTRING:
                    target, centring = max(target / 10, floor), centring * (target == floor)
            progress = iterate.mu or iterate.error
            idle, to_beat = (0, _PROGRESS * progress) if progress < to_beat else (idle + 1, to_beat)
            iterate = stepper.step(iterate, target)
            self._monitor.iterations += 1
        self.cut_short()
