"""The state of one run along the central path."""

from torch import Tensor

from torchrisk.solving.ipm.bands import Bands
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.ipm.newton import Newton
from torchrisk.solving.ipm.warm import History
from torchrisk.solving.settings import SCALING, STEP, TERMINATION

_PROGRESS = 0.8  # the KKT error must fall to this share of its least, for a step to count
_LEAST_MU_POWER = 1.6  # of eps: that certifies an agent whose action is 1e-10 of its peers'
_MOST_PROXIMAL = 10.0  # a larger term would keep the actions from meeting the limits
_RAISE, _LOWER = 10.0, 3.0  # factors on the regularization (Levenberg and Marquardt's rule)


class Path:
    """A path that begins at an earlier answer gets a third of the patience, since a cold start is
    always left.
    """

    def __init__(self, conditions: Conditions, first: Iterate, is_warm: bool = False) -> None:
        self.conditions = conditions
        self.is_warm = is_warm
        self.bands = Bands(conditions)
        self.iterate = self.best = first
        self.history = History(conditions.units, [])
        self._keep(first)
        self._least_mu = first.largest_mu
        #: Whether it goes on however far the iterates move, which shows an unbounded game's ray.
        self.may_grow = False
        #: The latest step's equations, unless they are too large to keep.
        self.newton: Newton | None = None
        #: The part of the regularization that was added after short or failed steps.
        self.proximal = 0.0
        self._first_x, self._eps = first.x, conditions.problem.eps
        self._steps = 0
        self._idle_steps = 0
        self._error_to_beat = _PROGRESS * first.error

    def _keep(self, iterate: Iterate) -> None:
        if not self.conditions.has_chunks:
            self.history.keep(iterate)

    @property
    def regularization(self) -> float:
        return self.proximal + max(STEP.regularization * min(self.iterate.error, 1), self._eps**0.9)

    @property
    def is_accurate(self) -> bool:
        """Whether it has come as far as rounding lets most paths come."""
        return self.best.error < self.conditions.problem.accurate_error

    def rescreen(self) -> None:
        """Choose the rows of each screened CVaR that keep their duals, if that is due."""
        if (iterate := self.bands.update(self.iterate)) is not self.iterate:
            self.iterate = self.best = iterate
            self._idle_steps, self._error_to_beat = 0, _PROGRESS * iterate.error

    def advance(self, outcome: tuple[Iterate, bool] | None) -> None:
        """Take the line search's outcome. Raise the regularization after a short or failed step."""
        self._steps += 1
        if outcome is None:
            self.proximal = min(_RAISE**2 * self.regularization, _MOST_PROXIMAL)
            self._idle_steps += TERMINATION.patience // 4
            return
        iterate, was_easy = outcome
        if was_easy:
            self.proximal /= _LOWER
        else:
            self.proximal = min(_RAISE * self.regularization, _MOST_PROXIMAL)
        # Once rounding holds the residual up, the agents that lag still make progress.
        is_sharper = self._is_sharper(iterate)
        self._least_mu = min(self._least_mu, iterate.largest_mu)
        self.iterate, self._idle_steps = iterate, 0 if is_sharper else self._idle_steps + 1
        # Of a population in chunks, a third iterate would not fit in memory.
        if is_sharper or iterate.error <= self.best.error or self.conditions.has_chunks:
            self.best = iterate
        self._keep(iterate)
        if iterate.error < self._error_to_beat:
            self._idle_steps, self._error_to_beat = 0, _PROGRESS * iterate.error

    def _is_sharper(self, iterate: Iterate) -> bool:
        problem, mu = self.conditions.problem, iterate.largest_mu
        is_accurate = problem.is_crowd and iterate.error < problem.accurate_error
        return is_accurate and self._eps**_LEAST_MU_POWER < mu < _PROGRESS * self._least_mu

    def grown_entries(self, growth: float = SCALING.growth) -> Tensor:
        """Those that have moved so far that their units no longer fit."""
        moved = (self.iterate.x - self._first_x).abs()
        return moved > growth * self.conditions.units.length

    def has_outgrown_units(self) -> bool:
        """Among very many agents, a few always have. They take some more steps, and not all do."""
        grown, region = self.grown_entries(), self.conditions.region
        if self.may_grow or not self.conditions.problem.is_crowd:
            return not self.may_grow and bool(grown.any())
        are_many = (region.total(grown.to(self._first_x)) > 0).sum() > STEP.rare * region.count
        return bool(are_many or self.grown_entries(SCALING.growth * SCALING.growth).any())

    def has_stalled(self) -> bool:
        patience = TERMINATION.patience // (4 if self.is_accurate else 3 if self.is_warm else 1)
        is_spent = self._steps >= TERMINATION.steps or self._idle_steps >= patience
        return is_spent or not self._eps**1.3 < self.iterate.error < float("inf")
