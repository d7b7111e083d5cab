"""Regret against the best fixed action in hindsight, or against each episode's best response."""

import torch
from torch import Tensor

from torchrisk.engine import (
    Costs,
    Engine,
    GroupSample,
    Role,
    RowLimits,
    Sample,
    fixed_sample,
    pull_back,
    rows_in_proportion,
)
from torchrisk.errors import TorchriskError
from torchrisk.learning.prices import Prices
from torchrisk.learning.registry import samples_of
from torchrisk.learning.run import Run
from torchrisk.learning.steps import first_state, projected_step
from torchrisk.model.game import Game, require_game
from torchrisk.noise.scenarios import Replay

_STEPS = 300
_TOLERANCE = 0.01  # on the minimum, as a share of the regret
_LIMIT_ROWS = 1024  # that stand for a table with probabilities
_NUMBERS = 1 << 18  # costs in one call


def _by_episode(engine: Engine, fixed: Sample, run: Run) -> Sample:
    """With each episode's own rows in place of a whole `Replay`, as `[T, agents, n, *event]`."""
    parts, episodes = list(fixed.parts), len(run.steps)
    for key in (key for key in range(len(parts)) if isinstance(engine.noise_of(key), Replay)):
        samples, xi = samples_of(run.settings, engine.names_in(key)[0]), parts[key].xi[0]
        if xi.shape[1] < episodes * samples:
            raise TorchriskError("the game's Replay has fewer rows than the run has seen")
        rows = xi[:, : episodes * samples].unflatten(1, (episodes, samples))
        parts[key] = GroupSample(rows.transpose(0, 1), None)
    return Sample(parts)


def _under_processes(engine: Engine, sample: Sample, played: Tensor) -> Sample:
    """Each `Process` as it was in each episode of one trial, in which `[T, D]` was played."""
    if not engine.has_processes:
        return sample
    by_episode = [
        engine.transformed([xi[t % len(xi), None] for xi, _ in sample.parts], x[None], t + 1)
        for t, x in enumerate(played)
    ]
    columns = zip(zip(*by_episode, strict=True), sample.parts, strict=True)
    return Sample([GroupSample(torch.cat(rows), part.p) for rows, part in columns])


class _Payments:
    """What the agents pay for limits at one trial's last prices. Each one's shared limits are
    linearised at the actions that were played, which is exact where those limits are affine.
    """

    def __init__(self, engine: Engine, run: Run, trial: int, played: Tensor) -> None:
        self._engine, self._charge = engine, torch.zeros_like(played)
        self._limits = RowLimits(engine) if engine.has_own_limits else None
        posted = [values[trial] for values in (run.multipliers, run.prices) if values is not None]
        prices, lacks_multipliers = (
            Prices(engine),
            engine.has_own_limits and not run.own_multipliers,
        )
        if len(prices) != sum(map(len, posted)) or lacks_multipliers:
            raise TorchriskError("the game's limits are not those that the run had")
        if posted:
            self._charge = prices.charge_at(
                played, torch.cat(posted).to(played).expand(len(played), -1)
            )
        if self._limits is not None and run.own_multipliers:
            by_name = (values[trial].flatten() for values in run.own_multipliers.values())
            self._multipliers = torch.cat([*by_name]).to(played)
            counts = torch.from_numpy(self._limits.counts)
            self._owner = torch.repeat_interleave(counts).to(played.device)

    def __call__(
        self, sample: Sample, own: Tensor, played: Tensor, episodes: slice
    ) -> tuple[Tensor, Tensor]:
        """The gradient `[T, D]` and the payments `[T, N]`, in these episodes."""
        slope = self._charge[episodes]
        paid = self._engine.region.total(slope * (own - played))
        if self._limits is None:
            return slope, paid
        with torch.enable_grad():
            leaf = own.detach().requires_grad_()
            values = self._limits(leaf, [_equally_likely(part) for part in sample.parts], played)
        slope = slope + pull_back(values, self._multipliers.expand_as(values), leaf)
        return slope, paid.index_add(1, self._owner, values.detach() * self._multipliers)


def _equally_likely(part: GroupSample) -> Tensor:
    """Rows in proportion to their probabilities, as a learner's limits meet them."""
    if part.p is None:
        return part.xi
    return part.take(rows_in_proportion(part.p, _LIMIT_ROWS)).xi


def _risks(
    engine: Engine, sample: Sample, payments: _Payments, own: Tensor, played: Tensor
) -> tuple[Tensor, Tensor]:
    """Each episode's risks with the payments, `[T, N]`, and their gradients, `[T, D]`."""
    size, found = max(_NUMBERS // (engine.layout.count * sample.rows), 1), []
    for first in range(0, len(played), size):
        some = slice(first, first + size)
        rows = Sample([GroupSample(xi[some] if len(xi) > 1 else xi, p) for xi, p in sample.parts])
        slope, risk = engine.gradient(Costs.weights_and_risk, own[some], played[some], rows)
        charge, paid = payments(rows, own[some], played[some], some)
        found.append((slope + charge, risk + paid))
    slopes, risks = zip(*found, strict=True)
    return torch.cat(risks), torch.cat(slopes)


def _one_trial(
    engine: Engine, sample: Sample, payments: _Payments, played: Tensor, dynamic: bool
) -> Tensor:
    def pooled(values: Tensor) -> Tensor:
        return values if dynamic else values.mean(0, keepdim=True)

    sample = _under_processes(engine, sample, played)
    region, incurred = engine.region, pooled(_risks(engine, sample, payments, played, played)[0])
    state = first_state(region, pooled(played), None)
    best = torch.full_like(incurred, torch.inf)
    for step in range(1, _STEPS + 1):
        y = state["x"]
        risk, slope = map(pooled, _risks(engine, sample, payments, y.expand_as(played), played))
        # The Frank-Wolfe lower bound. In an unbounded domain it holds only near y, so the bounds of
        # earlier steps are not kept.
        lowest = risk + region.total(slope * (region.vertex(slope, y, 10 * state["radius"]) - y))
        best = best.minimum(risk)
        if bool(((best - lowest).mean(0) <= _TOLERANCE * (incurred - best).mean(0).abs()).all()):
            break
        state = projected_step(region, state, slope, None, step)
    return len(played) * (incurred - best).mean(0)


def regret(
    game: Game, run: Run, *, samples: int = 1024, seed: int = 0, dynamic: bool = False
) -> dict[str, Tensor]:
    """`sum_t C_i(x_t) - min_y sum_t C_i(y, x_-i,t)` for each name, `[trials]`.

    If `dynamic`, the minimum is taken in each episode by itself. `x_t` is the run's answer before
    episode t, so the run must have recorded every episode. The risks are taken on `solve`'s kind of
    sample, or on that episode's own rows of a `Replay`. A `Process` is taken as in that episode, at
    `x_t`. The minimum is found by projected gradient steps: to 1 % of the regret, or the best of
    300.

    With limits, C is the Lagrangian: the risk plus what the agent pays at the trial's last prices.
    """
    if len(run.steps) != int(run.steps[-1]):
        raise TorchriskError("regret needs every episode; learn with record_every=1")
    require_game(game)
    by_samples: dict[int, list[int]] = {}
    for k, name in enumerate(game):
        by_samples.setdefault(samples_of(run.settings, name), []).append(k)
    engine = Engine(game, roles=list(map(Role, by_samples.values())), learning=True)
    engine.require_drawn_rows()
    layout, sample = engine.layout, _by_episode(engine, fixed_sample(engine, samples, seed), run)
    start = layout.pack(run.start, engine.start, "the run")
    paths = (torch.cat([start[None], x[:-1]]) for x in layout.joined(run.trajectory).to(start))
    by_trial = [
        _one_trial(engine, sample, _Payments(engine, run, trial, x), x, dynamic)
        for trial, x in enumerate(paths)
    ]
    return layout.split(torch.stack(by_trial))
