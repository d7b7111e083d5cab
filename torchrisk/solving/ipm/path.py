"""One run along the central path, by Mehrotra's predictor and corrector."""

from typing import NamedTuple

import numpy as np

from torchrisk.solving.ipm.blocks import Blocks
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.newton import Direction, Newton, Structure
from torchrisk.solving.ipm.tails import TailCone
from torchrisk.solving.reading.affine import Array

#: A step stops short of the boundary by the root of the KKT error, as a share of the way, within
#: these. A block that falls behind is stopped in several steps in a row, so the largest is wide.
_LEAST_MARGIN, _MOST_MARGIN = 0.001, 0.05
#: The centring parameter is at most this, since the predictor is often blocked by one row.
_MOST_CENTRING = 0.3
#: It is at least this; and at least the second where the nodes' weights fall with mu, since
#: Newton's equations are linear in those.
_LEAST_CENTRING, _LEAST_FOLLOWING = 0.001, 0.05
#: mu is kept above this share of the residual, or the iterates of a curved game are blocked at the
#: boundary before the residual has fallen. The second is for weights that follow, as above.
_LAG, _LAG_FOLLOWING = 0.01, 0.05
#: Mehrotra's second-order term misleads where the predictor is soon blocked. It counts with twice
#: the predictor's length, and below this length with its square, which keeps the term bounded.
_BLOCKED = 0.1
#: A step is shortened if it makes the residual so many times larger, and larger than so many mu.
_GROWTH, _NEIGHBOURHOOD = 3.0, 100.0
#: Blocks that fall behind raise the residual for a few steps, which does no harm below this.
_HARMLESS = 1.0
_BACKTRACKS, _BACKTRACK = 8, 0.35  # the line search's trials, and the factor between their lengths
_ACCURACY = 0.01  # the residual that a linear solve may leave, as a share of the target mu
_ROUGH_MU = 1e-4  # above it, the predictor needs no refinement
_ROUNDING = 1e-12  # a residual that no step has to lower
#: The least proximal term, as a share of the KKT error, and in all. It keeps the matrix regular.
_PROXIMAL, _LEAST_PROXIMAL = 1e-6, 1e-11
#: After trouble it is raised by this factor, from this share of the KKT error up to at most the
#: third. A larger term would keep the actions from meeting the constraints.
_RAISE, _FIRST_PROXIMAL, _MOST_PROXIMAL = 4.0, 0.01, 10.0
_PROGRESS = 0.8  # the KKT error must fall to this share of its least, for a step to count
_FAILED = 4  # idle steps that a line search which fails counts for


class Step(NamedTuple):
    """What the log shows of one."""

    mu: float
    infeasibility: float
    residual: float
    length: float
    proximal: float


class Path:
    """If it `may_fold`, the sign of the determinant is watched in each step."""

    def __init__(
        self, structure: Structure, blocks: Blocks, first: Iterate, may_fold: bool
    ) -> None:
        self.structure, self.blocks, self._may_fold = structure, blocks, may_fold
        self.first = self.iterate = self.best = first
        self.error = self.least_error = self._to_beat = np.inf
        #: Steps since the KKT error last fell, and in all.
        self.idle = self.steps = 0
        self._proximal, self._is_careful = 0.0, False
        self._is_action = ~first.conditions.form.is_epigraph

    def linearise(self) -> Newton:
        """The equations at the iterate, which also give its KKT error."""
        iterate = self.iterate
        newton = Newton(self.structure, iterate)
        newton.is_careful = self._is_careful
        self.residual = iterate.residual(newton.terms)
        self.error = iterate.mu + self.residual
        if self.error <= self.least_error:
            self.best, self.least_error = iterate, self.error
        if self.error < self._to_beat:
            self.idle, self._to_beat = 0, _PROGRESS * self.error
        return newton

    def _factor(self, newton: Newton) -> bool:
        """Past a fold, the proximal term is raised until Newton's step goes the way in which the
        agents would adjust (pseudo-transient continuation).

        With recourse, it is tried on the shared variables first.
        """
        least = max(_PROXIMAL * min(self.error, 1), _LEAST_PROXIMAL)
        masks = [self._is_action]
        if self.iterate.conditions.follows:
            masks.insert(0, self._is_action & (self.blocks.of_variables == 0))
        before = self._proximal
        for is_pulled in masks:
            self._proximal = before
            while newton.factor(least + self._proximal * is_pulled):
                if not (self._may_fold and newton.is_past_a_fold):
                    return True
                if self._proximal == _MOST_PROXIMAL:
                    break
                self._proximal = self._raised(self.iterate.mu**0.5)
        return newton.factors is not None

    def predict(self, newton: Newton) -> Direction | None:
        """Factor, and take the affine-scaling direction, which aims at mu = 0."""
        if not self._factor(newton):
            return None
        iterate = self.iterate
        targets = [cone.target(0.0, None, 0.0) for cone in iterate.cones]
        accuracy = np.inf if iterate.mu > _ROUGH_MU else iterate.mu
        return newton.direction(targets, iterate.epsilon, accuracy)

    def _next_mu(self, predictor: Direction, lengths: Array) -> float:
        iterate, reached, degree = self.iterate, 0.0, 0
        for cone, change in zip(iterate.cones, predictor.cones, strict=True):
            if cone.limits_steps:
                state = cone.stepped(change, self.blocks.by_row(lengths, cone.rows))
                reached, degree = reached + cone.products(state), degree + cone.degree
        centring = max(reached / degree / iterate.mu, 0) ** 3 if degree else 0
        least, lag = _LEAST_CENTRING, _LAG
        if iterate.conditions.follows:
            least, lag = _LEAST_FOLLOWING, _LAG_FOLLOWING
        centred = min(max(centring, least), _MOST_CENTRING) * iterate.mu
        return min(max(centred, lag * self.residual), iterate.mu)

    def step(self, newton: Newton, predictor: Direction) -> Step:
        """Correct the predictor, and search along the result."""
        iterate, blocks = self.iterate, self.blocks
        reach = blocks.ratio_test(iterate, predictor, 1.0)
        mu = self._next_mu(predictor, reach)
        shares = (2 * reach * (reach / _BLOCKED).clip(max=1)).clip(max=1)
        shares *= 1 - mu / iterate.mu if iterate.mu else 0
        targets = [
            cone.target(mu, change, blocks.by_row(shares, cone.rows))
            for cone, change in zip(iterate.cones, predictor.cones, strict=True)
        ]
        epsilon = iterate.conditions.tie_break_at(mu or self.error**2)
        direction = newton.direction(targets, epsilon, _ACCURACY * (mu or self.error))
        self._is_careful = newton.is_careful
        margin = min(max(self.error**0.5, _LEAST_MARGIN), _MOST_MARGIN)
        lengths = blocks.ratio_test(iterate, direction, 1 - margin)
        length = self._line_search(newton, direction, lengths, mu)
        self.steps, self.idle = self.steps + 1, self.idle + 1
        return Step(iterate.mu, iterate.infeasibility, self.residual, length, self._proximal)

    def _trial(self, direction: Direction, lengths: Array, mu: float) -> Iterate:
        iterate, conditions, length = self.iterate, self.iterate.conditions, float(lengths[0])
        cones = [
            cone.with_state(*cone.stepped(change, self.blocks.by_row(lengths, cone.rows)))
            for cone, change in zip(iterate.cones, direction.cones, strict=True)
        ]
        odds = [c.state[0] / c.state[2] if isinstance(c, TailCone) else None for c in cones]
        z = iterate.z + lengths[self.blocks.of_variables] * direction.z
        epsilon = iterate.epsilon + length * direction.epsilon
        return conditions.at(z, cones, epsilon, iterate.mu + length * (mu - iterate.mu), odds)

    def _line_search(
        self, newton: Newton, direction: Direction, lengths: Array, mu: float
    ) -> float:
        """Move to the first trial that is accepted, and return its length."""
        iterate, pairs = self.iterate, self.iterate.conditions.weights.of_variables
        terms = newton.terms / iterate.weights[pairs]
        least = _HARMLESS if self.blocks.count > 1 else _ROUNDING
        for cuts in range(_BACKTRACKS):
            trial = self._trial(direction, lengths, mu)
            # The step is Newton's for a game in which the proximal term pulls back to the iterate.
            pulled = newton.proximal * (trial.z - iterate.z) * self._is_action
            residual = trial.residual(terms * trial.weights[pairs], pulled)
            if residual <= max(_GROWTH * self.residual, _NEIGHBOURHOOD * trial.mu, least):
                self._proximal = self._proximal / _RAISE if cuts < 2 else self._raised(self.error)
                self.iterate = trial
                return float(lengths[0])
            lengths = lengths.clip(max=_BACKTRACK * lengths[0])
        self._proximal, self.idle = self._raised(_RAISE**2 * self.error), self.idle + _FAILED
        return 0.0

    def _raised(self, error: float) -> float:
        least = max(_FIRST_PROXIMAL * min(error, 1), _LEAST_PROXIMAL)
        return min(max(_RAISE * self._proximal, least), _MOST_PROXIMAL)
