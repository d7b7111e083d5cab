"""Whether a certificate's premises hold; and where they do not, what an agent is seen to gain."""

import torch
from torch import Tensor

from torchrisk.engine import Sample
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.convexity import Flaw
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.problem.probes import Probes, evenly, points_on
from torchrisk.solving.settings import PROBING

_POLLS = 12  # rounds of the pattern search for a gain
_POLL_LENGTHS = [0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5]


def examine(
    certificate: Certificate, direction: Tensor | None, may_replace: bool = True
) -> tuple[Certificate, Flaw | None, Premises]:
    """Test the premises on the domains, and after a flaw, on the part where the limits hold.

    `direction` is one in which a cost may be concave. A plane that rests on the duals of kinks,
    and fails, is replaced if `may_replace`. The certificate that comes back is then a new one.
    """
    problem, x, reach = certificate.problem, certificate.x, certificate.bound.reach
    outcome = _examine(certificate, direction, Premises(problem, x, reach), may_replace)
    has_limits = problem.engine.has_own_limits or problem.limits.shared.count
    if outcome[1] is None or not has_limits or not certificate.is_feasible:
        return outcome
    premises = Premises(problem, x, reach, within_limits=True)
    # Where no probe meets the limits, nothing can be tested there, and the flaw stands.
    has_room = (problem.region.norm(premises.anchor - x) > 0)[outcome[1].owner]  # type: ignore[operator]
    return _examine(certificate, direction, premises, may_replace) if has_room else outcome


def _examine(
    certificate: Certificate, direction: Tensor | None, premises: Premises, may_replace: bool
) -> tuple[Certificate, Flaw | None, Premises]:
    tol = certificate.tol
    flaw = premises.flaw(certificate.answer.witnesses[0].weights, direction)
    if flaw is None and (flaw := premises.below_a_plane(certificate.bound, tol)) and may_replace:
        certificate = Certificate(certificate.problem, certificate.answer, tol, trusts_duals=False)
        certificate.bound.tighten(tol * certificate.scale, thorough=True)
        flaw = premises.below_a_plane(certificate.bound, tol)
    if flaw is None and not certificate.converged:
        flaw = premises.jump()
    return certificate, flaw, premises


def best_moves(premises: Premises, price_gradient: Tensor) -> tuple[Tensor, Tensor]:
    """From values alone: each agent's best action `[D]` that was seen, and its objective `[N]`."""
    problem, x, region = premises.problem, premises.x, premises.problem.region

    def best(points: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        risks = problem.risks(points, x, sample=sample).nan_to_num(torch.inf, torch.inf)
        objectives = risks + region.total(price_gradient * points)
        least, which = torch.where(problem.limits.allow(points, x), objectives, torch.inf).min(0)
        return points.gather(0, which[region.owner][None])[0], least

    budget = min(
        problem.engine.points_for(problem.subsample, PROBING.numbers_a_call), PROBING.most_points
    )
    chords = premises.probes.chords(max(budget // PROBING.fine, PROBING.least_chords))
    swept = points_on(chords, evenly(PROBING.fine)).flatten(0, 1)
    y, objective = best(
        torch.stack([*premises.suspects, best(swept, problem.subsample)[0]]), problem.sample
    )
    for poll in range(_POLLS):
        near = Probes(region, y, premises.reach, f"poll {poll}").around(_POLL_LENGTHS)
        y, objective = best(torch.cat([y[None], near]), problem.sample)
    return y, objective
