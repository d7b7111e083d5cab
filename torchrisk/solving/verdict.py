"""Choosing the best candidate, and saying what is and is not proved of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.certificate import Certificate
from torchrisk.solving.convexity import NOT_CONVEX, Flaw
from torchrisk.solving.premises import Premises, flattest
from torchrisk.solving.problem import Problem
from torchrisk.solving.search import Candidate, candidates, first_unit
from torchrisk.solving.settings import BUNDLE, SCALING, STOPPING
from torchrisk.solving.solution import Solution


class Judged(NamedTuple):
    certificate: Certificate
    scale: Tensor
    infeasible: bool = False

    def excess(self, tol: float) -> float:
        """How many times its allowance the worst constraint is exceeded by."""
        allowed = max(min(tol, STOPPING.excess), 64 * self.certificate.problem.eps)
        return self.certificate.candidate.excess / allowed

    def ratios(self) -> Tensor:
        gap = self.certificate.gap
        return torch.where(gap > 0, gap / self.scale, 0).nan_to_num(torch.inf, torch.inf)

    def shortfall(self, tol: float) -> float:
        return max(float(self.ratios().max()) / tol, self.excess(tol))


def needs_bundle(problem: Problem, candidate: Candidate) -> bool:
    """Whether soft weights alone may fail to prove what is true of this candidate."""
    rough = (
        problem.kinked
        or problem.limits.kinked
        or problem.engine.has_custom_risk
        or not candidate.weights
    )
    return candidate.tau < (BUNDLE.kinked_width if rough else problem.eps**BUNDLE.smooth_power)


def best_candidate(problem: Problem, x: Tensor, tol: float) -> Judged:
    """Search from `x` until the gaps are within `tol`, or the search ends."""
    region, start_size = problem.region, first_unit(problem, problem.engine.start)
    best = None
    for candidate in candidates(problem, x, STOPPING.residual * tol):
        infeasible = candidate.excess > 0 and problem.limits.proves_infeasible(
            candidate.prices, candidate.x, candidate.unit
        )
        if candidate.tau > max(STOPPING.widest, tol**0.5) and not infeasible:
            continue
        certificate, size = Certificate(problem, candidate), region.magnitude(candidate.x)
        # An action of zero has no size, and borrows the start's. That could be far too large, so
        # the search ends on it only once the smoothing is too fine to be what made it zero.
        zero = size <= SCALING.zero * candidate.unit
        strict = scale = problem.scale(candidate.x, size)
        if bool(zero.any()):
            scale = problem.scale(candidate.x, torch.where(zero, start_size, size))
        level = certificate.cut.size  # all there is to go by, for an agent that can change nothing
        scale = torch.where(
            scale > 8 * problem.eps * level, scale.maximum(SCALING.least_scale * level), level
        )
        found = Judged(certificate, scale, infeasible)
        if infeasible:
            return found
        fine = candidate.tau < problem.eps**STOPPING.fine_power
        target = tol * found.scale if fine else STOPPING.gap * tol * strict
        target = target.maximum(2 * certificate.rounding)
        if needs_bundle(problem, candidate) and found.excess(tol) <= 1:
            certificate.refine(target)
        if found.excess(tol) <= 1 and bool((certificate.gap <= target).all()):
            certificate.cover(tol * scale, scale)
            if fine or bool((certificate.everywhere <= tol * scale)[region.known].all()):
                return found
        if best is None or found.shortfall(tol) < best.shortfall(tol):
            best = found
    assert best is not None
    best.certificate.refine(tol * best.scale, thorough=True)
    best.certificate.cover(tol * best.scale, best.scale, thorough=True)
    return best


def search_and_judge(problem: Problem, tol: float) -> tuple[Judged, Solution]:
    """If a premise fails and an agent is seen to gain by a move, the search starts again there."""
    x, found = problem.engine.start, []
    for _ in range(STOPPING.searches):
        best = best_candidate(problem, x, tol)
        certificate, jacobian = best.certificate, best.certificate.candidate.jacobian
        premises = Premises(problem, certificate.x, certificate.reach)
        direction = None if jacobian is None else flattest(problem, jacobian)
        flaw = premises.flaw(certificate.tangents, certificate.lowest, tol, direction)
        if flaw is not None:
            moved, risk = premises.best_moves()
            gain = certificate.cut.risk - risk
            x = torch.where((gain > certificate.gap)[problem.region.owner], moved, certificate.x)
            certificate.gap = certificate.gap.maximum(gain)
        found.append((best, _conclude(problem, best, tol, flaw)))
        if flaw is None or best.shortfall(tol) <= 1 or flaw.cause != NOT_CONVEX:
            break
    return min(found, key=lambda pair: pair[0].shortfall(tol))


def _conclude(problem: Problem, best: Judged, tol: float, flaw: Flaw | None) -> Solution:
    certificate, layout = best.certificate, problem.engine.layout
    x, doubts = certificate.x, []
    if flaw is not None:
        doubts.append(f"{flaw}. So a gap is no bound, but at least the gain that was seen")
    else:
        proved = certificate.everywhere <= tol * best.scale
        certificate.gap = torch.where(proved, certificate.everywhere, certificate.gap)
        for i in (~problem.region.closed & ~proved).nonzero()[:1, 0].tolist():
            lack = "has no diameter or linear_minimizer"
            if problem.region.known[i]:
                lack = "is unbounded, and its risk was not seen to rise in every direction"
            doubts.append(
                f"the domain of agent {layout.names[i]!r} {lack}, so its gap covers only "
                "deviations as large as its action; give it a bounded domain for a certificate"
            )
    converged = best.shortfall(tol) <= 1 and not best.infeasible
    message = _outcome(best, tol, converged, flaw is not None)
    if doubts:
        message += f" Not certified: {'; '.join(doubts)}."
    return Solution(
        actions=layout.unpack(x),
        risk=layout.by_name(certificate.cut.risk),
        var=layout.by_name(certificate.cut.var),
        gap=layout.by_name(certificate.gap),
        scale=layout.by_name(best.scale),
        converged=converged,
        certified=converged and not doubts,
        multipliers=certificate.candidate.prices if problem.limits.count else None,
        message=message,
    )


def _outcome(best: Judged, tol: float, converged: bool, flawed: bool) -> str:
    certificate, problem, ratios = best.certificate, best.certificate.problem, best.ratios()
    if converged:
        return f"Converged: no agent's gap is above {ratios.max():.1e} of its cost scale."
    if best.infeasible or best.excess(tol) > max(1, float(ratios.max()) / tol):
        values = problem.limits.values(best.certificate.x)
        worst = f"constraint {int(values.argmax())} is exceeded by {values.max():.4g}"
        if best.infeasible:
            return (
                "Infeasible: the shared constraints cannot be met by any actions in the agents' "
                f"domains; at the point returned, {worst}. Loosen them, or widen the domains."
            )
        return f"Not converged: {worst}. The shared constraints may be infeasible; loosen them."
    name = problem.engine.layout.names[int(ratios.argmax())]
    advice = (
        "That is near the limit of this precision; use a larger tol"
        if ratios.max() < problem.eps**STOPPING.fine_power
        or bool((certificate.gap < 99 * certificate.rounding).all())
        else "The game may be non-monotone or have no equilibrium; see `check`, and try another "
        "start or a larger tol"
    )
    return (
        f"Not converged: the gap of agent {name!r} is {ratios.max():.1e} of its cost scale, and "
        f"tol is {tol:g}.{'' if flawed else f' {advice}.'}"
    )
