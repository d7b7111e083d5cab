"""The Nash gap at any feasible point, from each agent's best response to it."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, Sample, fixed_sample
from torchrisk.errors import TorchriskError
from torchrisk.model.game import Game, check_inside
from torchrisk.noise.seeds import private_randomness
from torchrisk.solving.certificate import Certificate
from torchrisk.solving.limits import Limits
from torchrisk.solving.premises import Premises
from torchrisk.solving.problem import Problem
from torchrisk.solving.search import candidates, first_unit
from torchrisk.solving.settings import STOPPING
from torchrisk.solving.verdict import needs_bundle


def nash_gap(
    game: Game,
    actions: Mapping[str, Any],
    *,
    samples: int | None = None,
    seed: int = 0,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
) -> dict[str, float]:
    """For each name, a bound on what that agent could gain by changing its own action alone.

    Where its cost is convex in its action, the bound is never below the true gain, and within 1 %
    of it down to about 1e-10 of the cost's scale. A deviation must keep any shared constraints.
    If a cost is seen to jump, not to be convex, or to hide a term from autograd, there is a
    warning, and the result is at least the gain that was seen.
    The gain is measured on the sample that `solve` uses for the same `samples` and `seed`.
    """
    with private_randomness():
        engine = Engine(game, dtype=dtype, device=device, batched=batched)
        x = engine.layout.pack(actions, engine.start)
        check_inside(game, engine.region, x, "action")
        x = engine.region.project(x)
        _check_limits(engine, x)
        return engine.layout.by_name(gaps(engine, fixed_sample(engine, samples, seed), x)[1])


def _check_limits(engine: Engine, x: Tensor) -> None:
    limits = Limits(engine, None)
    values = limits.values(x)
    change = (limits.values(engine.probes[1]) - values).abs() + (
        limits.values(0 * x) - values
    ).abs()
    for k in (values > 1e-5 * change.nan_to_num(0, 0, 0)).nonzero()[:1, 0].tolist():
        raise TorchriskError(f"these actions exceed shared constraint {k} by {values[k]:.6g}")


def gaps(engine: Engine, sample: Sample, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each agent's risk at `x`, and the bound on its gain, `[N]` each."""
    problem = Problem(engine, sample, rivals=x)
    risk = problem.require_finite(x, "these actions").risk
    region, unit = problem.region, first_unit(problem, x)
    floor = problem.eps**0.8 * problem.scale(x, unit)
    bound, gain = torch.full_like(risk, torch.inf), torch.zeros_like(risk)
    local, certificate = bound, None
    for candidate in candidates(problem, x, 1e-12):
        if candidate.tau > STOPPING.widest_response:
            continue
        certificate = Certificate(problem, candidate)
        seen = (risk - certificate.cut.risk).nan_to_num(-torch.inf)
        if candidate.excess <= STOPPING.excess:
            gain = gain.maximum(seen)
        slack = STOPPING.gain * gain + floor + 4 * certificate.rounding
        if needs_bundle(problem, candidate):
            certificate.refine(torch.where(bound <= gain + slack, torch.inf, gain + slack - seen))
        local = (seen + certificate.gap).nan_to_num(torch.inf, torch.inf)
        # In a domain without bounds, the bound covers the best response only once that is found.
        found = region.closed | (certificate.gap <= 1e-4 * gain + slack - STOPPING.gain * gain)
        bound = torch.where(found, bound.minimum(local), bound)
        if bool((bound <= gain + slack).all()):
            break
    settled = local - gain <= 0.01 * gain + 1e5 * floor
    bound = torch.where(bound.isinf() & settled, local, bound)
    assert certificate is not None
    premises = Premises(problem, certificate.x, certificate.reach.maximum(unit))
    if (flaw := premises.flaw(certificate.tangents, certificate.lowest)) is not None:
        gain = gain.maximum(risk - premises.best_moves()[1])
        message = f"{flaw}. So a Nash gap is no bound, but at least the gain that was seen."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return risk, bound.maximum(gain)
