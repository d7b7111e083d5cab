"""From an iterate near the end of the path to an answer that is exact to rounding.

As in OSQP, the active set is guessed and its equations are solved. A guess that proves wrong is
corrected a few times.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.cones import Cone
from torchrisk.solving.ipm.newton import Direction, Newton, NewtonPattern
from torchrisk.solving.ipm.tails import RiskCone
from torchrisk.solving.reading.affine import Array

#: The factor on the weights of the tie-breaks and of the rows outside a tail, which loses them in
#: the rounding of a risk.
_FADE = 1e-14
#: The proximal term, which keeps the answer near the iterate where it is not unique.
REGULARIZATION = 1e-7
#: The polish has no barrier, so it needs so many times `System.least_proximal`.
_WITHOUT_BARRIER = 100
_FACTORISATIONS = 6  # a guess that needs more corrections is better made at a smaller mu
_STEPS, _GAIN = 8, 10.0  # on one factorisation, while each cuts the residual by this factor
_ROUNDING = 4e-16  # a residual that cannot be cut further
SOLVED = 1e-13  # one that is not worth another factorisation
_WRONG = 1e-12  # a violation, or a multiplier of the wrong sign, that is more than rounding
_NEAR = 10.0  # lengths; a guess whose equations lead farther away lacks an active constraint
_FORCING = 1e-6  # the share of the residual that a linear solve may leave


class Polished(NamedTuple):
    #: The equations of the last active set, with the answer as their `iterate`.
    newton: Newton
    #: Of those equations; infinite if the active set was still wrong.
    residual: float


def _moved(iterate: Iterate, z: Array, cones: Sequence[Cone], fade: float = 1.0) -> Iterate:
    """The bounds need not hold here, since one that is crossed joins the active set."""
    epsilon = fade * iterate.epsilon
    return iterate.conditions.at(z, cones, epsilon, 0.0, iterate.barrier, iterate.extra_barrier)


def guesses(iterate: Iterate, predictor: Direction) -> Iterator[Iterate]:
    """The prices of two constraints over the rows may cancel in a row outside the tail. Its faded
    costs would be lost in their rounding, so a second guess leaves them their weight.
    """
    yield _guess(iterate, predictor, _FADE)
    if iterate.conditions.weights.has_constraints_over_rows:
        yield _guess(iterate, predictor, 1.0)


def _guess(iterate: Iterate, predictor: Direction, fade: float) -> Iterate:
    conditions, pairs = iterate.conditions, zip(iterate.cones, predictor.cones, strict=True)
    cones = [cone.guess(change) for cone, change in pairs]
    if not conditions.weights.vary:
        return _moved(iterate, iterate.z, cones, fade)
    # The rows outside a tail keep their proportions, which decide the nodes outside it.
    for k, (before, cone) in enumerate(zip(iterate.cones, cones, strict=True)):
        if isinstance(cone, RiskCone):
            cones[k] = cone.faded(before, fade)
    guess = _moved(iterate, iterate.z, cones, fade)
    # A multiplier that balances its node's costs falls with the node's weight. One that keeps the
    # node feasible does not, and shows by being far larger than that weight.
    old, new = (v.weights[conditions.weights.of_rows] for v in (iterate, guess))
    size = np.abs(guess.adjoint) / conditions.units.multiplier
    factors = np.where(size < np.sqrt(old), new / old, 1)
    for k, cone in enumerate(cones):
        if not isinstance(cone, RiskCone):
            y = cone.state[0]
            cones[k] = cone.with_state(y * factors[cone.rows].reshape(y.shape))
    return _moved(guess, guess.z, cones)


def _solved(newton: Newton) -> tuple[Iterate, float]:
    """Newton's steps on one factorisation, and the residual that they leave."""
    iterate = newton.iterate
    residual, targets = iterate.residual(newton.terms), [None] * len(iterate.cones)
    for k in range(_STEPS):
        accuracy = max(_FORCING * residual, _ROUNDING)
        direction = newton.direction(targets, iterate.epsilon, accuracy, iterate)
        pairs = zip(iterate.cones, direction.cones, strict=True)
        cones = [cone.with_state(*cone.stepped(change, 1.0)) for cone, change in pairs]
        trial = _moved(iterate, iterate.z + direction.z, cones)
        before, now = residual, trial.residual(newton.terms)
        # The first step leaves the central path, and may well raise the residual.
        is_first = k == 0 and now < np.inf
        if is_first or now < before:
            iterate, residual = trial, now
        if not is_first and (residual < _ROUNDING or not now < before / _GAIN):
            break
    return iterate, residual


def polish(
    structure: NewtonPattern, guess: Iterate, may_go_on: Callable[[], bool]
) -> Polished | None:
    """`may_go_on` is called before each factorisation."""
    found, fewest_wrong, start = None, np.inf, guess.z
    regularization = max(REGULARIZATION, _WITHOUT_BARRIER * structure.system.least_proximal)
    for _ in range(_FACTORISATIONS):
        if found is not None:
            found.newton.release()
        newton = Newton(structure, guess, fixed_weights=True)
        if not (may_go_on() and newton.factor(regularization)):
            break
        guess, residual = _solved(newton)
        if residual == np.inf or (np.abs(guess.z - start) > _NEAR * newton.length).any():
            break
        newton.iterate, g = guess, guess.point.rows
        relative = guess.relative_weights
        cones = [cone.corrected(g[cone.rows], _WRONG, relative[cone.rows]) for cone in guess.cones]
        pairs = zip(cones, guess.cones, strict=True)
        wrong = sum(int((new.guessed != old.guessed).sum()) for new, old in pairs)
        before, found = found, Polished(newton, np.inf if wrong else residual)
        if wrong > fewest_wrong:
            break
        if wrong:
            guess, fewest_wrong = _moved(guess, guess.z, cones), wrong
        elif residual < SOLVED or (before is not None and residual > before.residual / 2):
            break
    return found
