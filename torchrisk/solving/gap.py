"""The Nash gap at any feasible point, from each agent's best response to it."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, Sample, fixed_sample
from torchrisk.errors import TorchriskError
from torchrisk.memory import whole_heap
from torchrisk.model.game import Game, check_inside
from torchrisk.solving.certificate import Certificate
from torchrisk.solving.limits import affine_equalities
from torchrisk.solving.premises import Premises
from torchrisk.solving.problem import Problem
from torchrisk.solving.search import candidates, first_unit, follow, visible_unit
from torchrisk.solving.settings import START, STOPPING
from torchrisk.tensors import as_float, brief


def nash_gap(
    game: Game,
    actions: Mapping[str, Any],
    *,
    samples: int | None = None,
    seed: int = 0,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
    prices: Any = None,
) -> dict[str, float]:
    """For each name, a bound on what that agent could gain by changing its own action alone.

    Where its cost is convex in its action, the bound is never below the true gain, and within 1 %
    of it down to about 1e-10 of the cost's scale. A deviation must keep all limits. Equalities are
    paid for at `prices`; by default at those that make the gaps' sum least.
    If a cost is seen to jump, not to be convex, or to hide a term from autograd, there is a
    warning, and the result is at least the gain that was seen.
    The gain is measured on the sample that `solve` uses for the same `samples` and `seed`.
    """
    with whole_heap(math.inf):
        engine = Engine(game, dtype=dtype, device=device, batched=batched, solving=True)
        x = engine.layout.pack(actions, engine.start)
        check_inside(game, engine.region, x, "action")
        x, sample = engine.region.project(x), fixed_sample(engine, samples, seed)
        prices = None if prices is None else _given_prices(engine, prices)
        _check_limits(problem := Problem(engine, sample, prices=prices), x)
        if problem.limits.equalities is not None:
            prices = _best_prices(engine, sample, x)
        return engine.layout.by_name(gaps(engine, sample, x, prices)[1])


def learned_gap(
    game: Game, actions: Mapping[str, Any], prices: Any, samples: int | None, **options: Any
) -> dict[str, float]:
    """`nash_gap` at a learner's answer, which meets the shared limits only roughly.

    A deviation may exceed a constraint as far as the answer does. `options` are the `Engine`'s.
    """
    with whole_heap(math.inf):
        engine = Engine(game, solving=True, **options)
        x = engine.region.project(engine.layout.pack(actions, engine.start))
        prices = None if prices is None else prices.to(x)
        return engine.layout.by_name(gaps(engine, fixed_sample(engine, samples, 0), x, prices)[1])


def _check_limits(problem: Problem, x: Tensor) -> None:
    limits = problem.limits
    if limits.exist:
        sizes = limits.flat(limits.sizes(torch.stack([x, problem.engine.probes[1], 0 * x])))
        excess = limits.excess(x)
        for k in (excess > STOPPING.given_excess * sizes).nonzero()[:1, 0].tolist():
            raise TorchriskError(f"these actions exceed {limits.describe(k, x)} by {excess[k]:.6g}")


def _given_prices(engine: Engine, prices: Any) -> Tensor:
    found, count = as_float("prices", prices).detach().flatten(), len(affine_equalities(engine)[1])
    if len(found) != count or not bool(found.isfinite().all()):
        raise TorchriskError(
            f"prices must be {count} finite numbers, one for each equality; got {brief(found)}"
        )
    return found.to(engine.start)


def _best_prices(engine: Engine, sample: Sample, x: Tensor) -> Tensor:
    """Those at which the best responses to `x` meet the equalities: the gaps' sum is least."""
    problem = Problem(engine, sample, rivals=x)
    best = None
    for candidate in follow(problem, x, visible_unit(problem, x), START.mu):
        best = candidate if best is None or candidate.error < best.error else best
        if best.error < problem.eps**STOPPING.fine_power:
            break
    assert best is not None
    return best.multipliers.equalities


def gaps(engine: Engine, sample: Sample, x: Tensor, prices: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each agent's risk at `x`, and the bound on its gain, `[N]` each."""
    problem = Problem(engine, sample, rivals=x, prices=prices)
    risk, region = problem.require_finite(x, "these actions"), problem.region
    scale = problem.scale(x, first_unit(problem, x))
    floor, due, certificate = problem.eps**0.8 * scale, STOPPING.first_response, None
    bound, gain = torch.full_like(risk, torch.inf), torch.zeros_like(risk)
    local, paid = bound, risk + region.total(problem.tilt * x)
    for candidate in candidates(problem):
        if candidate.error > due and not candidate.is_last:
            continue
        certificate, due = Certificate(candidate, scale), candidate.error * STOPPING.again
        seen = paid - certificate.cut.risk - region.total(problem.tilt * certificate.x)
        seen = seen.nan_to_num(-torch.inf)
        if candidate.excess <= STOPPING.excess:
            gain = gain.maximum(seen)
        wanted = (1 + STOPPING.gain) * gain + floor + 4 * certificate.rounding
        target = torch.where(bound <= wanted, torch.inf, wanted - seen)
        if candidate.is_last or (not certificate.lifted and candidate.error < STOPPING.gain**2):
            certificate.refine(target, thorough=candidate.is_last)
        certificate.cover(target)
        local = (seen + certificate.gap).nan_to_num(torch.inf, torch.inf)
        bound = bound.minimum((seen + certificate.everywhere).nan_to_num(torch.inf, torch.inf))
        # A domain of the user's own has no bound on the whole, so its best response must be found.
        found = ~region.known & (certificate.gap <= STOPPING.gain**2 * gain + floor)
        if bool((torch.where(found, local, bound) <= wanted).all()):
            break
    if certificate is None:
        return risk, bound
    settled = local - gain <= 3 * STOPPING.gain * gain + floor / problem.eps**0.3
    bound = torch.where(bound.isinf() & settled, local, bound)
    premises = Premises(problem, certificate.x, certificate.reach)
    flaw = premises.flaw(certificate.candidate.weights, None) or premises.below_a_plane(
        certificate, 1.0
    )
    flaw = flaw or Premises(problem, x, certificate.reach).jump()
    if flaw is not None:
        gain = gain.maximum(paid - premises.best_moves(problem.tilt)[1])
        message = f"{flaw}. So a Nash gap is no bound, but at least the gain that was seen."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return risk, bound.maximum(gain)
