"""Choosing the best candidate, and saying what is and is not proved of it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.display.labels import descriptions
from torchrisk.engine import require_affine
from torchrisk.errors import TorchriskError
from torchrisk.solving.candidate import Candidate
from torchrisk.solving.certificate import Certificate
from torchrisk.solving.convexity import NOT_CONVEX, Flaw
from torchrisk.solving.histograms import histograms
from torchrisk.solving.infeasibility import conflict, has_diverged
from torchrisk.solving.premises import Premises, flattest
from torchrisk.solving.problem import Problem
from torchrisk.solving.search import Warm, candidates, first_unit
from torchrisk.solving.settings import SCALING, STOPPING
from torchrisk.solving.solution import Solution

#: Hears of every iterate.
Watch = Callable[[Candidate], None]


class Judged(NamedTuple):
    certificate: Certificate
    scale: Tensor
    #: The same, where an action of zero gives no scale.
    strict: Tensor
    #: The limits that cannot be met together, if that is proved.
    conflict: str = ""

    def excess(self, tol: float) -> float:
        """How many times its allowance the worst limit is exceeded by."""
        allowed = max(min(tol, STOPPING.excess), 64 * self.certificate.problem.eps)
        return self.certificate.candidate.excess / allowed

    def ratios(self) -> Tensor:
        gap = self.certificate.gap
        return torch.where(gap > 0, gap / self.scale, 0).nan_to_num(torch.inf, torch.inf)

    def shortfall(self, tol: float) -> float:
        return max(float(self.ratios().max()) / tol, self.excess(tol))


def judge(candidate: Candidate, lifted: bool = True) -> Judged:
    problem, x = candidate.problem, candidate.x
    size, prices = problem.region.magnitude(x), candidate.multipliers.equalities
    tilt = problem.limits.tilt(prices if len(prices) else None)
    strict = scale = problem.scale(x, size, tilt)
    if bool((zero := size <= SCALING.zero * candidate.unit).any()):
        # An action of zero has no size, and borrows the start's.
        start = first_unit(problem, problem.engine.start)
        scale = problem.scale(x, torch.where(zero, start, size), tilt)
    certificate = Certificate(candidate, scale, lifted)
    level = certificate.cut.size  # all there is to go by, for an agent that can change nothing
    visible = scale > 8 * problem.eps * level
    scale = torch.where(visible, scale.maximum(SCALING.least_scale * level), level)
    return Judged(certificate, torch.where(scale > 0, scale, scale.max()), strict)


def _is_enough(found: Judged, tol: float, slow: bool) -> tuple[bool, float]:
    """Whether the search may end here, and if not, by what factor the error should fall."""
    certificate, candidate = found.certificate, found.certificate.candidate
    fine = candidate.is_last or candidate.error < candidate.problem.eps**STOPPING.fine_power
    # A borrowed scale could be far too large. It counts for an action of exactly zero once the
    # barrier is too fine to have made it so, and for a small one where the path has ended.
    borrows = (found.strict == 0) & fine | candidate.is_last
    target = tol * torch.where(borrows, found.scale, found.strict)
    target = target if fine or slow else candidate.problem.aim * target
    target = target.maximum(2 * certificate.rounding)
    if found.excess(tol) > 1:
        return False, 1 / found.excess(tol)
    if fine or not certificate.lifted:
        certificate.refine(target, thorough=candidate.is_last)
    if bool((certificate.gap > target).any()):
        return False, float((target / certificate.gap).nan_to_num(1).min())
    certificate.cover(tol * found.scale, thorough=candidate.is_last)
    proved = (certificate.everywhere <= tol * found.scale)[certificate.region.known]
    return fine or bool(proved.all()), STOPPING.again**4


def best_candidate(problem: Problem, tol: float, warm: Warm | None, watch: Watch) -> Judged:
    """Search until the gaps are within `tol`, or the search ends."""
    best, examined, conditions, due = None, False, None, 0.0
    before = judged = (
        torch.inf
    )  # the errors of the latest candidate, and the latest that was judged
    finest = problem.eps**STOPPING.fine_power
    for candidate in candidates(problem, warm):
        watch(candidate)
        if candidate.conditions is not conditions:
            conditions, due = (
                candidate.conditions,
                problem.aim * tol / candidate.conditions.gap_an_error,
            )
            due, before, judged = max(due, finest), torch.inf, torch.inf
        if not examined and (
            has_diverged(candidate) or (candidate.is_last and candidate.excess > STOPPING.excess)
        ):
            examined = True
            if problem.limits.exist and (proof := conflict(problem)) is not None:
                return judge(proof[0])._replace(conflict=proof[1])
        slow, before = candidate.error > STOPPING.again * before, candidate.error
        if (
            candidate.error > (min(due / problem.aim, judged * STOPPING.again) if slow else due)
            and not candidate.is_last
        ):
            continue
        found = judge(candidate)
        enough, factor = _is_enough(found, tol, slow)
        judged = candidate.error
        if enough:
            return found
        if best is None or found.shortfall(tol) < best.shortfall(tol):
            best = found
        due = min(candidate.error * STOPPING.again, max(candidate.error * factor, finest))
    if best is None:
        raise TorchriskError(
            "the costs' gradients are NaN or infinite inside the domains, near the start"
        )
    return best


def examine(found: Judged, tol: float) -> tuple[Judged, Flaw | None, Premises]:
    """Test the premises. A plane that rests on the duals of kinks, and fails, is replaced."""
    certificate = found.certificate
    problem, candidate = certificate.problem, certificate.candidate
    premises = Premises(problem, certificate.x, certificate.reach)
    direction = flattest(problem, candidate.newton.curvatures) if candidate.newton else None
    flaw = premises.flaw(candidate.weights, direction)
    if flaw is None and (flaw := premises.below_a_plane(certificate, tol)) and certificate.lifted:
        found = judge(candidate, lifted=False)
        found.certificate.refine(tol * found.scale, thorough=True)
        found.certificate.cover(tol * found.scale, thorough=True)
        flaw = premises.below_a_plane(found.certificate, tol)
    if flaw is None and found.shortfall(tol) > 1:
        flaw = premises.jump()
    if problem.limits.market is not None:
        require_affine(
            problem.engine, problem.limits.market, problem.limits.market_labels, certificate.x
        )
    return found, flaw, premises


def search_and_judge(
    problem: Problem, tol: float, warm: Warm | None, watch: Watch
) -> tuple[Judged, Solution]:
    """If an agent whose cost is not convex gains by a move, the search starts again there."""
    found = []
    for _ in range(STOPPING.searches):
        best, flaw = best_candidate(problem, tol, warm, watch), None
        if not best.conflict:
            best, flaw, premises = examine(best, tol)
        if flaw is not None:
            certificate = best.certificate
            moved, risk = premises.best_moves(certificate.tilt)
            gain = (
                certificate.cut.risk + problem.region.total(certificate.tilt * certificate.x) - risk
            )
            x = torch.where((gain > certificate.gap)[problem.region.owner], moved, certificate.x)
            certificate.gap, warm = certificate.gap.maximum(gain), Warm(x)
        found.append((best, conclude(best, tol, flaw)))
        if flaw is None or best.shortfall(tol) <= 1 or flaw.cause != NOT_CONVEX:
            break
    return min(found, key=lambda pair: pair[0].shortfall(tol))


def _doubts(best: Judged, tol: float, flaw: Flaw | None) -> str:
    certificate, region = best.certificate, best.certificate.region
    if flaw is not None:
        return f"{flaw}. So a gap is no bound, but at least the gain that was seen"
    proved = certificate.everywhere <= tol * best.scale
    certificate.gap = torch.where(proved, certificate.everywhere, certificate.gap)
    for i in (~region.closed & ~proved).nonzero()[: not best.conflict, 0].tolist():
        lack = "has no diameter or linear_minimizer"
        if region.known[i]:
            lack = "is unbounded, and its risk was not seen to rise in every direction"
        return (
            f"the domain of agent {certificate.problem.engine.layout.names[i]!r} {lack}, so its "
            "gap covers only deviations as large as its action; give it a bounded domain for a "
            "certificate"
        )
    return ""


def conclude(best: Judged, tol: float, flaw: Flaw | None, stopped: bool = False) -> Solution:
    certificate, doubts = best.certificate, _doubts(best, tol, flaw)
    candidate, engine = certificate.candidate, certificate.problem.engine
    layout, duals = engine.layout, candidate.multipliers
    converged = best.shortfall(tol) <= 1 and not best.conflict
    message = _outcome(best, tol, converged, flaw is not None)
    if stopped:
        unmet = "" if best.excess(tol) <= 1 else ", and it does not meet all limits yet"
        message = (
            f"Stopped: this is the best point so far. Its largest gap is {best.ratios().max():.1e} "
            f"of the cost scale{unmet}."
        )
        doubts = "the premises were not tested"
    own = {
        layout.names[i]: row
        for function in candidate.conditions.functions
        for i, row in zip(
            function.owners.tolist(), duals.own[function.source.about.key], strict=True
        )
        if len(row)
    }
    return Solution(
        actions=layout.unpack(certificate.x),
        risk=layout.by_name(certificate.cut.risk),
        var=layout.by_name(certificate.cut.var),
        gap=layout.by_name(certificate.gap),
        scale=layout.by_name(best.scale),
        converged=converged,
        certified=converged and not doubts,
        multipliers=duals.shared if len(duals.shared) else None,
        message=message + f" Not certified: {doubts}." * bool(doubts),
        own_multipliers={name: own.get(name, duals.shared[:0]) for name in layout.names}
        if own
        else None,
        prices=duals.equalities if len(duals.equalities) else None,
        _agents=descriptions(engine.game),
        _costs=histograms(certificate.problem, certificate.x, certificate.cut.risk),
    )


def _outcome(best: Judged, tol: float, converged: bool, flawed: bool) -> str:
    certificate, problem, ratios = best.certificate, best.certificate.problem, best.ratios()
    if converged:
        return f"Converged: no agent's gap is above {ratios.max():.1e} of its cost scale."
    limits, x = problem.limits, certificate.x
    if limits.exist and (best.conflict or best.excess(tol) > max(1, float(ratios.max()) / tol)):
        excess = limits.excess(x)
        k = int((excess / limits.flat(certificate.candidate.conditions.sizes)).argmax())
        worst = f"{limits.describe(k, x)} is missed by {excess[k]:.4g}"
        if best.conflict:
            return (
                f"Infeasible: no actions in the agents' domains meet {best.conflict}. At the point "
                f"returned, {worst}. Loosen the limits, or widen the domains."
            )
        return f"Not converged: {worst}, and the search found no way to meet it; try another start."
    name = problem.engine.layout.names[int(ratios.argmax())]
    advice = (
        " That is near the limit of this precision; use a larger tol."
        if ratios.max() < problem.eps**0.55
        or bool((certificate.gap < 99 * certificate.rounding).all())
        else " The game may be non-monotone or have no equilibrium; see `check`, and try another "
        "start or a larger tol."
    )
    return (
        f"Not converged: the gap of agent {name!r} is {ratios.max():.1e} of its cost scale, and "
        f"tol is {tol:g}.{advice * (not flawed)}"
    )
