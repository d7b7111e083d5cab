"""Regret against the best fixed action in hindsight."""

import torch
from torch import Tensor

from torchrisk.engine import Costs, Engine, Sample, fixed_sample
from torchrisk.errors import TorchriskError
from torchrisk.learning.run import Run
from torchrisk.learning.steps import first_state, projected_step
from torchrisk.model.game import Game

_STEPS = 300
_NUMBERS = 1 << 18  # costs in one call


def _weigh(costs: Costs) -> tuple[Tensor, Tensor]:
    risk, _, weights = costs.exact()
    return weights, risk


def _mean_risk(engine: Engine, sample: Sample, own: Tensor, played: Tensor) -> tuple[Tensor, ...]:
    """The mean over episodes of the risks `[N]` and their gradients `[D]`; inputs are `[T, D]`."""
    size = max(_NUMBERS // (engine.layout.count * sample.rows), 1)
    pairs = zip(own.split(size), played.split(size), strict=True)
    slopes, risks = zip(*(engine.gradient(_weigh, *pair, sample) for pair in pairs), strict=True)
    return torch.cat(risks).mean(0), torch.cat(slopes).mean(0)


def _one_trial(engine: Engine, sample: Sample, played: Tensor) -> Tensor:
    region, incurred = engine.region, _mean_risk(engine, sample, played, played)[0]
    state = first_state(region, played.mean(0), None)
    best, floor = torch.full_like(incurred, torch.inf), torch.full_like(incurred, -torch.inf)
    for step in range(1, _STEPS + 1):
        y = state["x"]
        risk, slope = _mean_risk(engine, sample, y.expand_as(played), played)
        lowest = risk + region.total(slope * (region.vertex(slope, y, 10 * state["radius"]) - y))
        best, floor = best.minimum(risk), floor.maximum(lowest)
        if bool((best - floor <= 0.01 * (incurred - best).abs()).all()):
            break
        state = projected_step(region, state, slope, None, step)
    return len(played) * (incurred - best)


def regret(game: Game, run: Run, *, samples: int = 1024, seed: int = 0) -> dict[str, Tensor]:
    """`sum_t C_i(x_t) - min_y sum_t C_i(y, x_-i,t)` for each name, `[trials]`.

    `x_t` is the run's answer before episode t, so the run must have recorded every episode. The
    risks are taken on `solve`'s kind of sample, and the minimum by projected gradient steps: to
    1 % of the regret, or the best of 300.
    """
    if len(run.steps) != int(run.steps[-1]):
        raise TorchriskError("regret needs every episode; learn with record_every=1")
    engine = Engine(game)
    engine.require_drawn_rows()
    layout, fixed = engine.layout, fixed_sample(engine, samples, seed)
    start = layout.pack(run.start, engine.start, "the run")
    after = layout.joined(run.trajectory).to(start)
    found = [_one_trial(engine, fixed, torch.cat([start[None], path[:-1]])) for path in after]
    return layout.split(torch.stack(found))
