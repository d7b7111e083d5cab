"""Whether a certificate's premises hold; and where they do not, what an agent is seen to gain."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Sample
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.convexity import Flaw
from torchrisk.solving.certify.curvature import least_curved_direction
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.problem.probes import Probes, evenly, points_on
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.convexity import proved_convex
from torchrisk.solving.settings import PROBING

_POLLS = 12  # rounds of the pattern search for a gain
_POLL_LENGTHS = [0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5]


class Examined(NamedTuple):
    #: `[N]`: whether the rules prove that an agent's cost and constraints are convex.
    is_proved: Array
    flaw: Flaw | None = None
    #: The tests that were made for the others.
    premises: Premises | None = None


def examine(certificate: Certificate) -> Examined:
    """What the rules do not prove is tested on the domains; and after a flaw, on the part of those
    where the constraints hold.
    """
    problem, model, x = certificate.problem, certificate.model, certificate.x
    is_proved = np.logical_and(*proved_convex(model.unscreened or model, certificate.bound.x))
    if is_proved.all():
        return Examined(is_proved)
    reach = certificate.reach
    direction = least_curved_direction(certificate.form, certificate.bound, reach)
    found = _tested(certificate, direction, Premises(problem, x, reach, is_proved))
    has_limits = problem.engine.has_own_limits or problem.limits.shared.count
    if found.flaw is None or not has_limits or not certificate.is_feasible:
        return found
    premises = Premises(problem, x, reach, is_proved, within_limits=True)
    # Where no probe meets the constraints, nothing can be tested there, and the flaw stands.
    has_room = (problem.region.norm(premises.anchor - x) > 0)[found.flaw.owner]  # type: ignore[operator]
    return _tested(certificate, direction, premises) if has_room else found


def _tested(certificate: Certificate, direction: Tensor, premises: Premises) -> Examined:
    problem, x = certificate.problem, certificate.x
    costs = problem.engine.costs(x[None], problem.rivals_at(x)[None], problem.sample)
    flaw = premises.flaw({part.key: part.exact().weights for part in costs}, direction)
    if flaw is None and certificate.is_finite:
        slope = certificate.model.entries_of(np.nan_to_num(certificate.bound.slope))
        gap = torch.from_numpy(certificate.everywhere).to(x)
        flaw = premises.beyond_the_gap(slope, certificate.price_gradient, gap) or premises.jump()
    return Examined(premises.is_proved, flaw, premises)


def best_moves(premises: Premises, price_gradient: Tensor) -> tuple[Tensor, Tensor]:
    """From values alone: each agent's best action `[D]` that was seen, and its objective `[N]`."""
    problem, x, region = premises.problem, premises.x, premises.problem.region

    def best(points: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        risks = problem.risks(points, x, sample=sample).nan_to_num(torch.inf, torch.inf)
        objectives = risks + region.total(price_gradient * points)
        least, which = torch.where(problem.allows(points, x), objectives, torch.inf).min(0)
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
