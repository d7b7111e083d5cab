"""Why a search found no equilibrium. Each cause is named only with its evidence."""

import torch
from torch import Tensor

from torchrisk.solving.certify.infeasibility import separates
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.conditions import Variant
from torchrisk.solving.ipm.loop import follow_central_path
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.settings import CERTIFY, SCALING

_NAMED = 6  # limits in a message
_PAIRS = 4  # of random points, between which monotonicity is tested


def _weights(candidate: Candidate) -> Tensor:
    """Each limit's multiplier times its size."""
    limits, sizes = candidate.problem.limits, candidate.conditions.limit_sizes
    assert sizes is not None
    return limits.flat(candidate.multipliers).abs() * limits.flat(sizes)


def has_diverged(candidate: Candidate) -> bool:
    """Whether a multiplier is so large that the limits may be impossible to meet."""
    if not candidate.problem.limits.exist or not len(weights := _weights(candidate)):
        return False
    return bool(weights.max() > SCALING.ratio**2 * candidate.conditions.units.cost.max())


def conflict(problem: Problem, monitor: Monitor) -> tuple[Candidate, str] | None:
    """The point that violates the limits least, and which of them conflict; None without a proof.

    An own limit that reads the rivals is convex only in its own action, and takes no part.
    """
    limits, proofs = problem.limits, list[Candidate]()
    counted = ~problem.engine.limits_read_rivals(problem.engine.start, problem.sample)

    def is_decided(candidate: Candidate) -> bool:
        if candidate.error > 1 / SCALING.ratio and not candidate.is_last:
            return False
        answer, sizes = next(candidate.answers()), candidate.conditions.limit_sizes
        excess = float((limits.excess(answer.x)[0] / limits.flat(sizes)).max())  # type: ignore[arg-type]
        # Once the error is so small, the limits that take no part have lost their weight.
        if excess > CERTIFY.excess and (
            candidate.is_last or candidate.error < (excess / SCALING.ratio) ** 2
        ):
            proofs.extend([candidate] * separates(problem, answer, counted))
        return (
            bool(proofs)
            or excess <= CERTIFY.excess
            or (candidate.is_last and candidate.is_accurate)
        )

    follow_central_path(problem, is_decided, monitor, variant=Variant(feasibility=True))
    if not proofs:
        return None
    proof, x = proofs[0], proofs[0].iterate.x
    if Premises(problem, problem.region.tidy(x), proof.conditions.units.length).flaw_in_limits():
        return None
    takes_part = proof.multipliers.map(torch.ones_like)
    for key, source in enumerate(problem.sources):
        takes_part.own[key][~counted[source.about.agents]] = 0
    weights = _weights(proof) * limits.flat(takes_part)
    named = (weights > weights.max() / SCALING.ratio).nonzero()[:, 0].tolist()
    shown = ", ".join(limits.describe(k, x) for k in named[:_NAMED])
    return proof, shown + f" and {len(named) - _NAMED:,} more" * (len(named) > _NAMED)


def agent_that_ties_rows(problem: Problem, x: Tensor) -> str | None:
    """One whose cost in one row of the sample changes when the rows are put in another order."""
    sample = problem.subsample
    orders = {
        key: torch.arange(part.xi.shape[2], device=x.device).flip(0)[None]
        for key, part in enumerate(sample.parts)
    }
    both = (problem.engine.costs(x[None], x[None], rows) for rows in (sample, sample.take(orders)))
    for costs, reversed_costs in zip(*both, strict=True):
        values, again = costs.values[0], reversed_costs.values[0].flip(-1)
        rounding = problem.engine.cost_eps**0.5 * values.abs().amax(-1)
        differs = (values - again).abs().amax(-1) > rounding
        for a in differs.nonzero()[:1, 0].tolist():
            return problem.engine.layout.name_of(costs.members[a])
    return None


def pair_against_monotonicity(
    problem: Problem, x: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Two joint actions with `<F(x) - F(y), x - y> < 0`, where F has the agents' gradients."""
    points = Probes(problem.region, x, reach, "monotonicity").around([1, 0.1] * _PAIRS)
    for first, second in points.unflatten(0, (-1, 2)):
        terms = (problem.gradient(first) - problem.gradient(second)) * (first - second)
        if terms.sum() < -terms.abs().sum() / SCALING.ratio:
            return first, second
    return None
