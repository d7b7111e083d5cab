"""One step: Mehrotra's predictor and corrector, Gondzio's correctors, and a line search."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import by_agent
from torchrisk.solving.ipm.blocked import blocked_agents, most_have_gained, restarted
from torchrisk.solving.ipm.conditions import Direction, Iterate, mean_mu, root_mean_square
from torchrisk.solving.ipm.newton import Changes, Newton
from torchrisk.solving.settings import CERTIFY, STEP

_ARMIJO = 0.01  # the share of the predicted fall of the residual that a step must reach
_CAUTIOUS = 0.5  # the centring parameter of the plain step that follows a corrector that failed
_LONG_ENOUGH = 0.8  # a step that Gondzio's correctors need not lengthen
_OUTLIER = 10.0  # they pull back the products that are off their target by this factor
_CROWD_MU_POWER = 0.85  # of eps; at 5e-14, a step still has two good digits
_ACCURACY = 0.01  # the residual that a linear solve may leave, as a share of the target mu


class Step(NamedTuple):
    direction: Direction
    lengths: Tensor  # [N + 1]

    @property
    def length(self) -> float:
        """The typical agent's."""
        return float(self.lengths.median())


def ratio_test(newton: Newton, direction: Direction, fraction: float) -> Step:
    """Each agent's longest step, up to 1, within this fraction of the way to the boundary."""
    conditions, iterate = newton.conditions, newton.iterate
    reach = STEP.longest * conditions.units.length.maximum(iterate.z.abs())
    inverse = torch.zeros_like(conditions.units.cost)
    inverse.scatter_reduce_(0, conditions.owner, direction.z.abs() / reach, "amax")
    for term, cones, changes in zip(conditions.terms, iterate.cones, direction.cones, strict=True):
        for cone, change in zip(cones, changes, strict=True):
            if cone.pairs:
                inverse.scatter_reduce_(0, term.owners, cone.inverse_step(change), "amax")
    lengths = (fraction / inverse.clamp_min(fraction)).nan_to_num(0)
    if conditions.steps_apart:
        return Step(direction, lengths)
    return Step(direction, lengths.min().expand_as(lengths))


def predict(newton: Newton) -> Step:
    """The affine-scaling step, which aims at mu = 0."""
    cones = newton.iterate.cones
    to_zero = newton.conditions.by_term(lambda k: [[-p for p in c.products] for c in cones[k]])
    return ratio_test(newton, newton.direction(to_zero, 1.0), 1.0)


def correct(newton: Newton, predictor: Step, least_mu: float, extra_solves: int) -> Iterator[Step]:
    """Mehrotra's corrected step, unless it is short; and then a cautious one without his term."""
    iterate = newton.iterate
    if iterate.mu == 0:  # there are no inequalities
        yield predictor
        return
    each_cone = newton.conditions.each_cone(iterate, *predictor)
    reached = mean_mu(
        [cone.mu_of(cone.state_after(change, t)) for cone, change, t in each_cone if cone.pairs]
    )
    centring = min(max(reached / iterate.mu, 0) ** 3, STEP.most_centring)
    rounding = newton.conditions.problem.eps**CERTIFY.rounding_power
    least_mu = max(least_mu, STEP.lag * (iterate.residual - rounding))
    # The second-order term misleads where the predictor is soon blocked.
    for weight, sigma in ((min(2 * predictor.length, 1.0), centring), (0.0, _CAUTIOUS)):
        mu = min(max(sigma * iterate.mu, centring * iterate.mu, least_mu), iterate.mu)
        changes = _mehrotra(newton, predictor.direction, weight, mu)
        step = _toward(newton, changes, mu, 1 - sigma, extra_solves)
        if not weight or step.length > STEP.short:
            yield step


def _mehrotra(newton: Newton, predictor: Direction, weight: float, mu: float) -> Changes:
    """`mu * unit - dual * slack - weight * (predicted change of dual) * (that of slack)`."""
    conditions, targets = newton.conditions, _targets(newton, mu)

    def changes(k: int) -> list[list[Tensor]]:
        mine = targets.take(conditions.terms[k].owners)
        return [
            [
                (by_agent(mine, product) * cone.unit - product).addcmul_(
                    change[i], change[j], value=-weight
                )
                for product, (i, j) in zip(cone.products, cone.pairs, strict=True)
            ]
            for cone, change in zip(newton.iterate.cones[k], predictor.cones[k], strict=True)
        ]

    return conditions.by_term(changes)


def _targets(newton: Newton, mu: float) -> Tensor:
    """`[N + 1]`: each agent's next mu.

    In a crowd, some agents' actions are a tiny share of their units, and their gaps need a mu at
    which the weights of the others' CVaRs would drown the step in rounding. So those others stay
    above it.
    """
    conditions, problem = newton.conditions, newton.conditions.problem
    targets = torch.full_like(conditions.units.cost, mu)
    if problem.is_crowd:
        sizes = conditions.region.norm(newton.iterate.x / conditions.units.length).clamp(max=1)
        least = (problem.eps**_CROWD_MU_POWER * sizes**2).clamp_min(mu)
        for owners in (term.owners for term in conditions.functions if term.tail is not None):
            targets[owners] = least[owners]
    return targets


def _gondzio(newton: Newton, step: Step, changes: Changes, mu: float) -> Changes:
    """Also pull back the products that a somewhat longer step would leave far from mu."""
    longer = (1.5 * step.lengths + 0.2).clamp(max=1)

    def pulled(k: int, j: int) -> list[Tensor]:
        cone, change = newton.iterate.cones[k][j], step.direction.cones[k][j]
        length = longer.take(newton.conditions.terms[k].owners)
        state = cone.state_after(change, length)
        low = mu * cone.unit / _OUTLIER
        high = mu * cone.unit * _OUTLIER
        products = [state[i] * state[j] for i, j in cone.pairs]
        return [
            c + (p.clamp(low, high) - p).maximum(-high)
            for c, p in zip(changes[k][j], products, strict=True)
        ]

    return newton.conditions.by_term(lambda k: [pulled(k, j) for j in range(len(changes[k]))])


def _toward(newton: Newton, changes: Changes, mu: float, share: float, extra_solves: int) -> Step:
    iterate, (least, most) = newton.iterate, STEP.margins
    fraction = 1 - min(max(iterate.mu**0.5, least), most)
    # Without a Schur complement, the factors are accurate enough until the weights are far apart.
    needs_refinement = (
        iterate.mu < newton.conditions.problem.eps**0.4 or newton.system.has_complement
    )
    accuracy = _ACCURACY * mu if needs_refinement else None
    step = ratio_test(newton, newton.direction(changes, share, accuracy), fraction)
    for _ in range(max(extra_solves, sum(newton.system.factor_size >= n for n in STEP.correctors))):
        if step.length > _LONG_ENOUGH:
            break
        changes = _gondzio(newton, step, changes, mu)
        other = ratio_test(newton, newton.direction(changes, share, accuracy), fraction)
        if other.length <= step.length:
            break
        step = other
    return step


def line_search(newton: Newton, step: Step, proximal: float) -> tuple[Iterate, bool] | None:
    """The next iterate, and whether the step to it was easy; None if no length is accepted.

    `proximal` is the part of the regularization that was added after earlier trouble.
    """
    direction, lengths = step
    blocked = blocked_agents(newton.conditions, newton.iterate, lengths)
    for cuts in range(STEP.backtracks):
        trial = newton.conditions.after_step(newton.iterate, direction, lengths)
        if blocked is not None and not cuts and most_have_gained(newton.iterate, trial):
            return restarted(newton.conditions, trial, blocked), True
        shortest = float(lengths.min())
        if _is_accepted(newton, trial, direction, shortest, proximal):
            is_long = shortest > STEP.short**3 and float(lengths.median()) > STEP.short
            return trial, cuts < 2 and is_long
        del trial  # before the next one is made
        is_common = shortest == float(lengths.max())
        lengths = torch.full_like(lengths, shortest * STEP.backtrack if is_common else shortest)
    return None


def _is_accepted(
    newton: Newton, trial: Iterate, direction: Direction, length: float, proximal: float
) -> bool:
    conditions, iterate = newton.conditions, newton.iterate
    wanted = max((1 - _ARMIJO * length) * iterate.residual, STEP.neighbourhood * trial.mu)
    rounding = conditions.problem.eps**CERTIFY.rounding_power
    if trial.residual <= max(wanted, rounding / (1 if conditions.problem.is_crowd else 10)):
        return True
    if proximal:
        # The step is then Newton's for a game in which that term pulls back to the iterate.
        pulled = trial.gradient + proximal * conditions.curvature_unit * (trial.z - iterate.z)
        change = conditions.stationarity(pulled) - conditions.stationarity(trial.gradient)
        if root_mean_square(trial.residuals + torch.nn.functional.pad(change, (0, 1))) <= wanted:
            return True
    # Where a cost is flat and then turns, the residual cannot fall until the turn is reached.
    move = direction.z / conditions.units.cost[conditions.owner]
    is_downhill = all(float(point.gradient @ move) < 0 for point in (iterate, trial))
    return is_downhill and trial.residual <= (1 + _ARMIJO) * iterate.residual
