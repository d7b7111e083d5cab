"""Choosing the best candidate, and saying what is and is not proved of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.certificate import Certificate
from torchrisk.solving.convexity import Concavity, chords, find_concavity, points_on
from torchrisk.solving.problem import Problem
from torchrisk.solving.search import Candidate, candidates, first_unit
from torchrisk.solving.settings import BUNDLE, SCALING, STOPPING
from torchrisk.solving.solution import Solution
from torchrisk.tensors import brief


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
            return found
        if best is None or found.shortfall(tol) < best.shortfall(tol):
            best = found
    assert best is not None
    best.certificate.refine(tol * best.scale, thorough=True)
    return best


def search_and_judge(problem: Problem, tol: float) -> tuple[Judged, Solution]:
    """Search and judge. A non-convex agent that is seen to gain by a move starts again there."""
    x, found = problem.engine.start, []
    for _ in range(STOPPING.searches):
        best = best_candidate(problem, x, tol)
        ends = chords(
            problem, best.certificate.x, best.certificate.reach, best.certificate.candidate.jacobian
        )
        concavity = find_concavity(
            problem, best.certificate.x, ends, best.certificate.candidate.weights
        )
        x = best.certificate.x if concavity is None else _better(problem, best.certificate, ends)
        found.append((best, _conclude(problem, best, tol, ends, concavity)))
        if concavity is None or best.shortfall(tol) <= 1:
            break
    return min(found, key=lambda pair: pair[0].shortfall(tol))


def _conclude(
    problem: Problem, best: Judged, tol: float, ends: Tensor, concavity: Concavity | None
) -> Solution:
    certificate, layout = best.certificate, problem.engine.layout
    x, names, doubts = certificate.x, layout.names, []
    if concavity is not None:
        a, b = (brief(end, 4) for end in concavity.ends)
        doubts.append(
            f"the cost of agent {names[concavity.agent]!r} is not convex in its action "
            f"(between {a} and {b}), so its gap is no bound; try other starts, and see `check`"
        )
    if problem.limits.count and not problem.limits.convex_on(ends):
        doubts.append("a shared constraint is not convex, so the gaps are no bounds")
    for i in (~problem.region.closed).nonzero()[:1, 0].tolist():
        lack = "is unbounded" if problem.region.known[i] else "has no diameter or linear_minimizer"
        doubts.append(
            f"the domain of agent {names[i]!r} {lack}, so its gap covers only deviations as large "
            "as its action; give it a bounded domain for a certificate"
        )
    converged = best.shortfall(tol) <= 1 and not best.infeasible
    message = _outcome(best, tol, converged)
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


def _better(problem: Problem, certificate: Certificate, ends: Tensor) -> Tensor:
    """Each agent's best move along these chords. Its gap is raised to what that move gains."""
    x = moved = certificate.x
    for y in torch.cat([points_on(chord) for chord in ends]):
        gain = (certificate.cut.risk - problem.cut(y, x).risk).nan_to_num(0, 0, 0)
        gain = gain * problem.limits.allow(y, x)
        moved = torch.where((gain > certificate.gap)[problem.region.owner], y, moved)
        certificate.gap = certificate.gap.maximum(gain)
    return moved


def _outcome(best: Judged, tol: float, converged: bool) -> str:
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
        f"tol is {tol:g}. {advice}."
    )
