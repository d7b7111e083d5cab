"""How a search ended, and the `Solution` and the message that say so."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.display.labels import descriptions
from torchrisk.display.rules import with_outputs
from torchrisk.engine import Rules
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.convexity import Flaw
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.report.histograms import histograms
from torchrisk.solving.report.solution import Solution
from torchrisk.tensors import brief

_LABELLED = 20  # agents whose own limits' labels are kept, since no more are printed


class Outcome(NamedTuple):
    """A `Solution.status`, with its evidence."""

    candidate: Candidate
    certificate: Certificate
    status: str
    flaw: Flaw | None = None
    #: The limits that cannot be met together.
    conflict: str = ""
    ray: Tensor | None = None
    #: An agent whose cost ties the sample's rows together.
    tied: str | None = None
    not_monotone: tuple[Tensor, Tensor] | None = None
    #: "unique"; or where they are not, "smallest", or "any" if the smallest were not found.
    prices: str = "unique"

    @property
    def converged(self) -> bool:
        return self.certificate.converged and self.status not in ("infeasible", "unbounded")


def as_solution(outcome: Outcome, iterations: int) -> Solution:
    certificate, problem = outcome.certificate, outcome.certificate.problem
    layout = problem.engine.layout
    multipliers = certificate.answer.multipliers
    gap, rules = certificate.gap, Rules(problem.engine)
    own = problem.engine.by_name(multipliers.own) if problem.engine.has_own_limits else {}
    if outcome.ray is not None:
        gap = torch.where(problem.region.norm(outcome.ray) > 0, torch.inf, gap)
    return Solution(
        actions=layout.unpack(certificate.x),
        risk=layout.by_name(certificate.risks.risk),
        var=layout.by_name(certificate.risks.var),
        gap=layout.by_name(gap),
        scale=layout.by_name(certificate.scale),
        converged=outcome.converged,
        certified=outcome.status == "solved",
        multipliers=multipliers.shared if len(multipliers.shared) else None,
        message=message(outcome),
        own_multipliers=own if any(map(torch.numel, own.values())) else None,
        prices=multipliers.equalities if len(multipliers.equalities) else None,
        status=outcome.status,
        iterations=iterations,
        ray=None if outcome.ray is None else layout.unpack(outcome.ray),
        _agents=descriptions(problem.engine.game),
        _costs=histograms(problem, certificate.x, certificate.risks.risk),
        _rules=with_outputs(rules.described, rules.outputs(certificate.x[None])) if rules else None,
        _labels=problem.limits.labels(
            certificate.x, {name: own[name].shape[-1] for name in list(own)[:_LABELLED]}
        ),
    )


def message(outcome: Outcome) -> str:
    certificate = outcome.certificate
    worst = f"{certificate.relative_gap.max():.1e}"
    if outcome.status == "infeasible":
        return (
            f"Infeasible: no actions in the agents' domains meet {outcome.conflict}. At the point "
            f"returned, {_worst_limit(certificate)}. Loosen the limits, or widen the domains."
        )
    if outcome.ray is not None:
        return _unbounded(certificate, outcome.ray)
    if outcome.status in ("interrupted", "time_limit"):
        unmet = ", and it does not meet all limits yet" * (not certificate.is_feasible)
        return (
            f"Stopped{' at the time limit' * (outcome.status == 'time_limit')}: this is the best "
            f"point so far. Its largest gap is {worst} of the cost scale{unmet}. Not certified: "
            "the premises were not tested."
        )
    first = f"Converged: no agent's gap is above {worst} of its cost scale."
    sentences = [first if certificate.converged else f"Not converged: {_failure(certificate)}."]
    if outcome.flaw is not None:
        sentences.append(
            f"Not certified: {outcome.flaw}. So a gap is no bound, but at least the gain that "
            "was seen."
        )
    else:
        sentences += [] if certificate.converged else [_advice(outcome)]
        sentences += _open_domain(certificate)
    if outcome.prices != "unique":
        which = "the smallest in norm" if outcome.prices == "smallest" else "one valid choice"
        sentences.append(f"The prices of the shared limits are not unique; these are {which}.")
    return " ".join(sentences)


def _worst_limit(certificate: Certificate) -> str:
    k = int(certificate.limit_excess.nan_to_num(posinf=1e300).argmax())
    name = certificate.problem.limits.describe(k, certificate.x)
    return f"{name} is missed by {certificate.missed_by[k]:.4g}"


def _unbounded(certificate: Certificate, ray: Tensor) -> str:
    layout = certificate.problem.engine.layout
    moving = (certificate.problem.region.norm(ray) > 0).nonzero()[:5, 0].tolist()
    parts = [f"{brief(ray[layout.span(i)], 4)} for agent {layout.name_of(i)!r}" for i in moving[:4]]
    return (
        f"Unbounded: the cost falls without end along the ray {', '.join(parts)}"
        f"{', ...' * (len(moving) > 4)}, on which all limits hold. It is in `ray`. Give those "
        "entries a bound, or a cost that rises."
    )


def _failure(certificate: Certificate) -> str:
    """The first test of the final check that fails."""
    name_of, domains = certificate.problem.engine.layout.name_of, certificate.domain_excess
    if not certificate.is_finite:
        return "the risks or the multipliers are not finite at the best point"
    if certificate.is_feasible:
        k = int(certificate.relative_gap.argmax())
        if certificate.scale[k] == 0:
            return f"agent {name_of(k)!r} has a gap of {certificate.gap[k]:.1e}, and a risk of 0"
        ratio, tol = float(certificate.relative_gap[k]), certificate.tol
        shown = f"{ratio:.1e}" if ratio > 1.1 * tol else f"{ratio:.6e}"  # the two must look apart
        return f"the gap of agent {name_of(k)!r} is {shown} of its cost scale, and tol is {tol:g}"
    if len(certificate.limit_excess) and certificate.limit_excess.max() >= domains.max():
        return f"{_worst_limit(certificate)}, and the search found no way to meet it"
    name = name_of(int(domains.argmax()))
    return f"agent {name!r} misses a row of its domain by {domains.max():.1e} of its terms"


def _advice(outcome: Outcome) -> str:
    if outcome.tied is not None:
        return (
            f"The cost of agent {outcome.tied!r} ties the rows of its sample together, as cumsum "
            "or cummax over them does, and that is the likely cause: each row must be a scenario "
            "of its own. Put a whole path in one row."
        )
    if outcome.candidate.is_accurate:
        return "That is near the limit of this precision; use a larger tol, or smaller penalties."
    if outcome.not_monotone is not None:
        first, second = (brief(x, 4) for x in outcome.not_monotone)
        return (
            f"The game is not monotone between the joint actions {first} and {second}, so it may "
            "have no equilibrium, or several; see `check`, and try another start."
        )
    return "The search stalled, and no cause was found; try another start or a larger tol."


def _open_domain(certificate: Certificate) -> list[str]:
    """Why a gap that is within the tolerance does not cover its agent's whole domain."""
    problem = certificate.problem
    is_local = certificate.bound.everywhere.isinf() & certificate.bound.nearby.isfinite()
    is_local |= certificate.converged & ~certificate.is_proved
    for i in (is_local & ~certificate.is_proved).nonzero()[:1, 0].tolist():
        lack = "has no diameter or linear_minimizer"
        if problem.region.known[i]:
            lack = "is unbounded, and its risk was not seen to rise in every direction"
        return [
            f"Not certified: the domain of agent {problem.engine.layout.name_of(i)!r} {lack}, so "
            "its gap covers only deviations as large as its action; give it a bounded domain for a "
            "certificate."
        ]
    return []
