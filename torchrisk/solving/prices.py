"""Where many prices and shared multipliers are valid: seeing that, and finding the smallest."""

import torch

from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.loop import follow_central_path
from torchrisk.solving.problem.limits import ByLimit
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.termination import Checked
from torchrisk.tensors import uneven

_LEAST_WIDTH = 1e-3  # of an interval of valid prices, relative to their unit, that is reported
_SHIFT_POWER = 0.5  # the Tikhonov term moves a limit by eps to this power of its size


def are_unique(candidate: Candidate) -> bool:
    """Whether the shared multipliers respond to a shift of their limits by a bounded amount.

    Where an interval of relative width w is valid, only the barrier picks a point in it, and the
    response is about `w² / mu`.
    """
    conditions, newton = candidate.conditions, candidate.newton
    terms = [term for term in (conditions.shared, conditions.equalities) if term is not None]
    if not terms or newton is None:
        return True
    iterate = newton.iterate
    cones = {
        (k, len(iterate.cones[k]) - 1): iterate.cones[k][-1]
        for k in map(conditions.terms.index, terms)
    }
    shifts = {place: cone.size * uneven(cone.size, place[0]) for place, cone in cones.items()}
    responses = newton.by_place(newton.system.solve(0 * iterate.z, newton.by_rows(shifts))[1])
    largest = max(
        float((responses[place] * cone.size).abs().max()) for place, cone in cones.items()
    )
    response = largest / float(conditions.units.cost[-1])
    mu = min(max(iterate.mu, conditions.problem.eps**0.75), _LEAST_WIDTH**2)
    return not (response * mu > _LEAST_WIDTH**2 and response * mu**0.5 > 10)


def with_smallest_prices(checked: Checked, monitor: Monitor) -> Certificate | None:
    """The same actions with the valid prices of least norm, if the final check accepts those.

    They are the limit of a Tikhonov term on the multipliers, so the game is solved with a small
    one.
    """
    candidate, certificate = checked
    problem = certificate.problem
    sizes = candidate.conditions.limit_sizes
    given = candidate.multipliers
    assert sizes is not None
    prices, row_sizes = (torch.cat([values.shared, values.equalities]) for values in (given, sizes))
    shift, accepted = problem.eps**_SHIFT_POWER, list[Certificate]()
    if not bool(prices.any()):
        return certificate

    def is_done(shifted: Candidate) -> bool:
        if shifted.error > shift * certificate.tol / 10 and not shifted.is_last:
            return False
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

    variant = candidate.conditions.variant._replace(
        tikhonov=shift * float((row_sizes / prices.abs()).min())
    )
    follow_central_path(problem, is_done, monitor, variant=variant)
    return accepted[0] if accepted else None
