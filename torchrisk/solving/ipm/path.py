"""One run along the central path, by Mehrotra's predictor and corrector."""

from typing import NamedTuple

import numpy as np

from torchrisk.solving.ipm.blocks import Blocks
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.cones import Cone, mean_product
from torchrisk.solving.ipm.newton import Direction, Newton, NewtonPattern
from torchrisk.solving.reading.affine import Array

#: A step stops short of the boundary by the root of the KKT error, as a share of the way, within
#: these. A block that falls behind is stopped in several steps in a row, so the largest is wide.
_LEAST_MARGIN, _MOST_MARGIN = 0.001, 0.05
#: The centring parameter is at most this, since the predictor is often blocked by one row.
_MOST_CENTRING = 0.3
#: It is at least this; and at least the second where the nodes' weights fall with mu, since
#: Newton's equations are linear in those.
_LEAST_CENTRING, _LEAST_WITH_RISK = 0.001, 0.05
#: mu is kept above this share of the residual, or the iterates of a curved game are blocked at the
#: boundary before the residual has fallen.
_LAG = 0.01
#: Where the constraints leave no interior, the multipliers grow with mu over the infeasibility. So
#: that is kept from falling below mu. From this mu on it falls as its square, since an answer must
#: be feasible.
_FEASIBLE = 1e-6
#: Mehrotra's second-order term misleads where the predictor is soon blocked. It counts with twice
#: the predictor's length, and below this length with its square, which keeps the term bounded.
_BLOCKED = 0.1
#: A step is shortened if it makes the residual so many times larger, and larger than so many mu.
_GROWTH, _NEIGHBOURHOOD = 3.0, 100.0
#: Each fall of mu raises the residual of a logarithm near its bound, or of a node outside a tail.
#: The next steps take that out, so it does no harm below this.
_HARMLESS = 0.1
#: The line search's trials, as shares of the longest step. A step that cuts mu a hundredfold may
#: be too long by a little.
_TRIALS = (1, 0.9, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3)
_OVERSHOOT = 0.8  # the share of its first slope at which a step has gone too far
_SHORT = 0.2  # a step that was cut to less than this share counts as trouble
#: Gondzio's correctors in one step, the length that needs none, and the length that each aims at:
#: so many times the last, plus so much.
_CORRECTORS, _LONG_ENOUGH, _LONGER = 2, 0.7, (1.5, 0.2)
_RISE = 1.05  # a corrector that would raise mu by more than this factor is not taken
#: The residual that a linear solve may leave, as a share of the target mu. A share of the iterate's
#: residual would save solves, but markets with nested risk and securities then stall.
_ACCURACY = 0.01
_ROUGH_MU = 1e-4  # above it, the predictor needs no refinement
_ROUNDING = 1e-12  # a residual that no step has to lower
#: The least proximal term, as a share of the KKT error, and in all. It keeps the matrix regular.
_PROXIMAL, _LEAST_PROXIMAL = 1e-3, 1e-11
#: After trouble it is raised by this factor, from this share of the KKT error up to at most the
#: third. A larger term would keep the actions from meeting the constraints.
_RAISE, _FIRST_PROXIMAL, _MOST_PROXIMAL = 4.0, 0.01, 10.0
_PROGRESS = 0.8  # the KKT error must fall to this share of its least, for a step to count
_FAILED = 4  # idle steps that a line search which fails counts for


class NewtonStep(NamedTuple):
    """What the log shows of one."""

    mu: float
    infeasibility: float
    residual: float
    length: float
    proximal: float


class CentralPath:
    """If it `may_fold`, the sign of the determinant is watched in each step."""

    def __init__(
        self, structure: NewtonPattern, blocks: Blocks, first: Iterate, may_fold: bool
    ) -> None:
        self.structure, self.blocks, self._may_fold = structure, blocks, may_fold
        self.first = self.iterate = self.best = first
        self.error = self.least_error = self._last_error = self._last_mu = np.inf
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
        if self.error < _PROGRESS * self._last_error:
            self.idle, self._last_error = 0, self.error
        if iterate.conditions.is_risk_weighted and iterate.mu < _PROGRESS * self._last_mu:
            self.idle, self._last_mu = 0, iterate.mu
        return newton

    def _factor(self, newton: Newton) -> bool:
        """Past a fold, the proximal term is raised until Newton's step goes the way in which the
        agents would adjust (pseudo-transient continuation).

        With recourse, it is tried on the shared variables first.
        """
        least = max(_PROXIMAL * min(self.error, 1), _LEAST_PROXIMAL)
        least = max(least, self.structure.system.least_proximal)
        masks = [self._is_action]
        if self.iterate.conditions.is_risk_weighted:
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
        # Constraints over the rows have epsilon as their weight, which must fall with the tails'.
        epsilon = 0.0 if iterate.conditions.weights.has_constraints_over_rows else iterate.epsilon
        return newton.direction(targets, epsilon, accuracy)

    def _mu_after(self, direction: Direction, lengths: Array) -> float:
        return max(mean_product(self._stepped(direction, lengths, only_counted=True), 0.0), 0)

    def _stepped(
        self, direction: Direction, lengths: Array, only_counted: bool = False
    ) -> list[Cone]:
        return [
            cone.with_state(*cone.stepped(change, self.blocks.by_row(lengths, cone.rows)))
            for cone, change in zip(self.iterate.cones, direction.cones, strict=True)
            if cone.limits_steps or not only_counted
        ]

    def _next_mu(self, predictor: Direction, lengths: Array) -> float:
        iterate = self.iterate
        centring = (self._mu_after(predictor, lengths) / iterate.mu) ** 3 if iterate.mu else 0
        least = _LEAST_WITH_RISK if iterate.conditions.is_risk_weighted else _LEAST_CENTRING
        centred = min(max(centring, least), _MOST_CENTRING) * iterate.mu
        return min(max(centred, _LAG * self.residual), iterate.mu)

    def step(self, newton: Newton, predictor: Direction) -> NewtonStep:
        """Correct the predictor, and search along the result."""
        iterate, blocks = self.iterate, self.blocks
        reach = blocks.ratio_test(iterate, predictor, 1.0)
        mu = self._next_mu(predictor, reach)
        # Mehrotra's second-order term counts less where the predictor is blocked, or mu stays.
        shares = (2 * reach * (reach / _BLOCKED).clip(max=1)).clip(max=1)
        shares *= 1 - mu / iterate.mu if iterate.mu else 0
        targets = [
            cone.target(mu, change, blocks.by_row(shares, cone.rows))
            for cone, change in zip(iterate.cones, predictor.cones, strict=True)
        ]
        epsilon = min(iterate.conditions.tie_break_at(mu or self.error**2), iterate.epsilon)
        direction, lengths = self._corrected(newton, targets, epsilon, mu)
        if shares.any() and self._mu_after(direction, lengths) > _RISE * iterate.mu:
            # Where the constraints leave no interior, that term can undo the fall of mu.
            targets = [cone.target(mu, None, 0.0) for cone in iterate.cones]
            direction, lengths = self._corrected(newton, targets, epsilon, mu)
        self._is_careful = newton.is_careful
        length = self._line_search(newton, direction, lengths, mu)
        self.steps, self.idle = self.steps + 1, self.idle + 1
        return NewtonStep(iterate.mu, iterate.infeasibility, self.residual, length, self._proximal)

    def _corrected(
        self, newton: Newton, targets: list, epsilon: float, mu: float
    ) -> tuple[Direction, Array]:
        """The direction and its lengths, after Gondzio's correctors.

        Each pulls back the products that a somewhat longer step would leave far from mu.
        """
        iterate, blocks = self.iterate, self.blocks
        fraction = 1 - min(max(self.error**0.5, _LEAST_MARGIN), _MOST_MARGIN)
        accuracy = _ACCURACY * (mu or self.error)
        remaining = 0.0
        if iterate.mu and iterate.infeasibility:
            remaining = min(mu / iterate.mu, mu * min(mu / _FEASIBLE, 1) / iterate.infeasibility)
        direction = newton.direction(targets, epsilon, accuracy, remaining=remaining)
        lengths = blocks.ratio_test(iterate, direction, fraction)
        # A block that falls behind has products far from mu, which would mislead the correctors.
        for _ in range(_CORRECTORS):
            if blocks.count > 1 or lengths[0] > _LONG_ENOUGH:
                break
            longer = min(_LONGER[0] * lengths[0] + _LONGER[1], 1)
            reached = iterate.mu + longer * (mu - iterate.mu)
            pairs = zip(iterate.cones, targets, direction.cones, strict=True)
            targets = [cone.recentred(target, d, longer, reached) for cone, target, d in pairs]
            other = newton.direction(targets, epsilon, accuracy, remaining=remaining)
            its_lengths = blocks.ratio_test(iterate, other, fraction)
            if (
                its_lengths[0] <= lengths[0]
                or self._mu_after(other, its_lengths) > _RISE * iterate.mu
            ):
                break
            direction, lengths = other, its_lengths
        return direction, lengths

    def _trial(self, direction: Direction, lengths: Array, mu: float) -> Iterate:
        iterate, conditions, length = self.iterate, self.iterate.conditions, float(lengths[0])
        cones = self._stepped(direction, lengths)
        z = iterate.z + lengths[self.blocks.of_variables] * direction.z
        epsilon = iterate.epsilon + length * direction.epsilon
        mu = iterate.mu + length * (mu - iterate.mu)
        return conditions.at(z, cones, epsilon, mu, extra_barrier=iterate.extra_barrier)

    def _line_search(
        self, newton: Newton, direction: Direction, lengths: Array, mu: float
    ) -> float:
        """Move to the first trial that is accepted, and return its length."""
        iterate, pairs = self.iterate, self.iterate.conditions.weights.of_variables
        terms = newton.terms / iterate.weights[pairs]
        # Without a barrier nothing draws a point back, and blocks that fall behind would drift.
        is_drawn_back = iterate.mu > 0 and (
            self.blocks.count == 1 or iterate.conditions.is_risk_weighted
        )
        least = _HARMLESS if is_drawn_back else _ROUNDING
        for share in _TRIALS:
            length = share * float(lengths[0])
            trial = self._trial(direction, lengths.clip(max=length), mu)
            # The step is Newton's for a game in which the proximal term pulls back to the iterate.
            pulled = newton.proximal * (trial.z - iterate.z) * self._is_action
            residual = trial.residual(terms * trial.weights[pairs], pulled)
            is_near = residual <= max(_GROWTH * self.residual, _NEIGHBOURHOOD * trial.mu, least)
            if is_near and not (residual > _ROUNDING and self._has_overshot(trial)):
                if share > _SHORT:
                    self._proximal /= _RAISE
                else:
                    self._proximal = self._raised(self.error)
                self.iterate = trial.with_extra_barrier()
                return length
        self._proximal, self.idle = self._raised(_RAISE**2 * self.error), self.idle + _FAILED
        return 0.0

    def _has_overshot(self, trial: Iterate) -> bool:
        """Whether a step that is long, or has no barrier to guide it, ends on a slope that rises
        as steeply as the first one fell.

        Where a cost flattens into a straight line, the residual would not show that.
        """
        iterate, units = self.iterate, self.iterate.conditions.units
        move = (trial.z - iterate.z) / units.length * self._is_action
        is_unguided = iterate.mu == 0 and iterate.infeasibility < self.residual / 2
        if not iterate.conditions.form.program.layers or not (is_unguided or abs(move).max() > 1):
            return False
        before, after = (v.gradient / v.gradient_unit @ move for v in (iterate, trial))
        return bool(after > _OVERSHOOT * abs(before) + _NEIGHBOURHOOD * iterate.mu)

    def _raised(self, error: float) -> float:
        least = max(_FIRST_PROXIMAL * min(error, 1), _LEAST_PROXIMAL)
        return min(max(_RAISE * self._proximal, least), _MOST_PROXIMAL)
