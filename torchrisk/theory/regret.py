"""Regret against the best fixed action in hindsight."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.engine.engine import Batch
from torchrisk.engine.program import eager
from torchrisk.engine.samples import Fixed, fixed_sample
from torchrisk.errors import TorchriskError
from torchrisk.learning.run import Run
from torchrisk.learning.steps import first_state, projected_step
from torchrisk.model.game import Game
from torchrisk.noise.sampling import private_randomness

_STEPS = 300
_NUMBERS = 1 << 18  # costs in one call


def _mean_risk(
    batch: Batch, samples: Sequence[Fixed], own: Tensor, played: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean over episodes of the risks `[N]` and their gradients `[D]`; inputs are `[T, D]`."""
    risks, slopes = [], []
    for group, sample in zip(batch.groups, samples, strict=True):
        size, risk, slope = max(_NUMBERS // (len(group) * sample.xi.shape[2]), 1), [], []
        for mine, joint in zip(own.split(size), played.split(size), strict=True):
            run = eager(group)(group.own(mine), joint, sample.xi)
            weighed = group.measures(next(run), sample.p, exact=True)
            risk.append(weighed.risk)
            slope.append(run.send(weighed.weights))
        risks.append(torch.cat(risk).mean(0))
        slopes.append(torch.cat(slope).mean(0))
    return batch.by_agent(risks), batch.by_entry(slopes)


def _one_trial(batch: Batch, samples: Sequence[Fixed], played: Tensor) -> Tensor:
    region, incurred = batch.region, _mean_risk(batch, samples, played, played)[0]
    state = first_state(region, played.mean(0), None)
    best, floor = torch.full_like(incurred, torch.inf), torch.full_like(incurred, -torch.inf)
    for step in range(1, _STEPS + 1):
        y = state["x"]
        risk, slope = _mean_risk(batch, samples, y.expand_as(played), played)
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
    with private_randomness():
        batch = Batch(game)
        layout, fixed = batch.layout, fixed_sample(batch, samples, seed)
        start = layout.pack(run.start, batch.start, "the run")
        paths = [run.trajectory[name] for name in layout.names]
        after = torch.cat([path.reshape(*path.shape[:2], -1) for path in paths], -1).to(start)
        found = [_one_trial(batch, fixed, torch.cat([start[None], path[:-1]])) for path in after]
    return dict(zip(layout.names, torch.stack(found).unbind(1), strict=True))
