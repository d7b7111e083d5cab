"""Where many prices and shared multipliers are valid: seeing that, and finding the smallest."""

import torch

from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.cones.limits import Equality, Inequality
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.loop import follow_central_path
from torchrisk.solving.ipm.warm import History, Warm
from torchrisk.solving.problem.limits import ByLimit
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.termination import Checked
from torchrisk.tensors import uneven

_LEAST_WIDTH = 1e-3  # of an interval of valid prices, relative to their unit, that is reported
#: The Tikhonov term moves a limit by eps to these powers of its size. The larger shift is less
#: exact, and is for a path that stalls before the smaller one outweighs the barrier.
_SHIFT_POWERS = (0.5, 0.25)
_OUTWEIGHED = 1e-4  # the KKT error, over the shift, below which the barrier no longer sets a price


def are_unique(candidate: Candidate) -> bool:
    """Whether the shared multipliers respond to a shift of their limits by a bounded amount.

    Where an interval of relative width w is valid, only the barrier picks a point in it, and the
    response is about `w² / mu`.
    """
    conditions = candidate.conditions
    if not conditions.shared_terms or (newton := candidate.newton) is None:
        return True
    iterate = newton.iterate
    places = (conditions.place_of_limits(iterate, term) for term in conditions.shared_terms)
    cones = {(k, j): iterate.cones[k][j] for k, j in places}
    shifts = {place: cone.size * uneven(cone.size, place[0]) for place, cone in cones.items()}
    responses = newton.by_place(newton.system.solve(0 * iterate.z, newton.by_rows(shifts))[1])
    largest = max(
        float((responses[place] * cone.size).abs().max()) for place, cone in cones.items()
    )
    response = largest / float(conditions.units.cost[-1])
    mu = min(max(iterate.mu, conditions.problem.eps**0.75), _LEAST_WIDTH**2)
    return not (response * mu > _LEAST_WIDTH**2 and response * mu**0.5 > 10)


def _warm_start(candidate: Candidate, tikhonov: float) -> Warm:
    """So small a term leaves the central path as it was, until its last few steps."""
    conditions, saved = candidate.conditions, []
    for iterate in candidate.history.saved:
        cones = [list(mine) for mine in iterate.cones]
        for term, mine in zip(conditions.terms, cones, strict=True):
            if term in conditions.shared_terms:
                assert isinstance(mine[-1], Inequality | Equality)
                mine[-1] = mine[-1].relaxed(tikhonov)
        saved.append(iterate._replace(cones=cones))
    return Warm(candidate.iterate.x, History(candidate.history.units, saved))


def with_smallest_prices(checked: Checked, monitor: Monitor) -> Certificate | None:
    """The same actions with the valid prices of least norm, if the final check accepts those.

    They are the limit of a Tikhonov term on the multipliers, so the game is solved with a small
    one.
    """
    candidate, certificate = checked
    problem, sizes = certificate.problem, candidate.conditions.limit_sizes
    assert sizes is not None
    # A limit may not change at all near the start, so its own terms at the answer count too.
    prices, changes, terms = (
        torch.cat([values.shared, values.equalities])
        for values in (candidate.multipliers, sizes, problem.limits.excess(certificate.x)[1])
    )
    if not bool(prices.any()):
        return certificate
    size_over_price = float((changes.maximum(terms) / prices.abs()).min())
    for shift in (problem.eps**power for power in _SHIFT_POWERS):
        if (smallest := _with_shift(checked, shift, shift * size_over_price, monitor)) is not None:
            return smallest
    return None


def _with_shift(
    checked: Checked, shift: float, tikhonov: float, monitor: Monitor
) -> Certificate | None:
    candidate, certificate = checked
    problem, given = certificate.problem, candidate.multipliers
    accepted = list[Certificate]()

    def is_done(shifted: Candidate) -> bool:
        if shifted.error > shift * certificate.tol / 10 and not shifted.is_last:
            return False
        if shifted.error > _OUTWEIGHED * shift:
            return True
        answer, small = shifted.answer(certificate.x), shifted.multipliers
        # A price of zero is approached as the root of mu.
        shared, equalities = (
            new * (new.abs() > _LEAST_WIDTH * old.abs())
            for new, old in zip(small[1:], given[1:], strict=True)
        )
        for multipliers in (ByLimit(small.own, shared, equalities), small):
            witnesses = [
                w._replace(multipliers=w.multipliers._replace(shared=multipliers.shared))
                for w in answer.witnesses
            ]
            trial = Certificate(
                problem,
                answer._replace(multipliers=multipliers, witnesses=witnesses),
                certificate.tol,
            )
            trial.bound.tighten(trial.tol * trial.scale)
            if trial.converged and torch.equal(trial.is_proved, certificate.is_proved):
                accepted.append(trial)
                break
        return bool(accepted) or shifted.is_last

    variant = candidate.conditions.variant._replace(tikhonov=tikhonov)
    follow_central_path(problem, is_done, monitor, _warm_start(candidate, tikhonov), variant)
    return accepted[0] if accepted else None
