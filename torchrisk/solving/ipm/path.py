"""The state of one run along the central path."""

from torch import Tensor

from torchrisk.solving.ipm.bands import Bands
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.ipm.newton import Newton
from torchrisk.solving.ipm.warm import History
from torchrisk.solving.settings import SCALING, STEP, TERMINATION

_PROGRESS = 0.8  # the KKT error must fall to this share of its least, for a step to count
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
        self.history.keep(first)
        #: Whether it goes on however far the iterates move, which shows an unbounded game's ray.
        self.may_grow = False
        #: The latest step's equations.
        self.newton: Newton | None = None
        #: The part of the regularization that was added after short or failed steps.
        self.proximal = 0.0
        self._first_x, self._eps = first.x, conditions.problem.eps
        self._steps = 0
        self._idle_steps = 0
        self._error_to_beat = _PROGRESS * first.error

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
        self.iterate, self._idle_steps = iterate, self._idle_steps + 1
        self.best = iterate if iterate.error <= self.best.error else self.best
        self.history.keep(iterate)
        if iterate.error < self._error_to_beat:
            self._idle_steps, self._error_to_beat = 0, _PROGRESS * iterate.error

    def grown_entries(self) -> Tensor:
        """Those that have moved so far that their units no longer fit."""
        moved = (self.iterate.x - self._first_x).abs()
        return moved > SCALING.growth * self.conditions.units.length

    def has_stalled(self) -> bool:
        patience = TERMINATION.patience // (4 if self.is_accurate else 3 if self.is_warm else 1)
        is_spent = self._steps >= TERMINATION.steps or self._idle_steps >= patience
        return is_spent or not self._eps**1.3 < self.iterate.error < float("inf")
