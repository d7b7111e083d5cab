"""A learner with constant time and memory an episode."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchrisk.engine.engine import Estimate
from torchrisk.engine.group import Group
from torchrisk.errors import whole_number
from torchrisk.learning.learner import Learner, Play, Rate, State
from torchrisk.learning.steps import average, check_rate, first_state, projected_step
from torchrisk.pickles import public
from torchrisk.risk.tail import column, mask_weights

# The first samples are kept as a yardstick. A stored run's state is measured against them.
_YARDSTICK = 32


@public
@dataclass(frozen=True)
class Streaming(Learner):
    """Stochastic approximation on the paper's `L(x, nu) = nu + E[J(x, xi) - nu]+ / alpha`.

    Each sample is used once, for a step in the action and in the running VaR `nu`. The answer is
    the average of the actions. `nu` is held as a number of spreads above the mean cost of the first
    32 samples at the present actions, so it moves at once with the costs and has no unit to tune.
    `lr` is as for `FirstOrder`, and `samples` are drawn in each episode.
    """

    name = "streaming"

    lr: Rate = None
    _: KW_ONLY
    samples: int = 1

    def __post_init__(self) -> None:
        check_rate(self.lr)
        whole_number("samples", self.samples)

    def _warm_up(self) -> int:
        """Episodes of Algorithm 1 while the yardstick is collected."""
        return math.ceil(_YARDSTICK / self.samples)

    def rows_held(self, episodes: int) -> int:
        return _YARDSTICK + self.samples

    def init(self, play: Play) -> State:
        play.batch.require_cvar("Streaming")
        x = play.start()
        zeros = x.new_zeros(len(x), len(play.batch.game))
        tail = {"score": zeros, "usual": zeros, "risk": zeros, "excess": zeros + 0.5}
        return first_state(play.batch.region, x, self.lr) | tail | {"mean": x}

    def step(self, play: Play, state: State, t: int) -> tuple[State, Estimate]:
        batch, m, since = play.batch, self.samples, t - self._warm_up()
        if since <= 0:
            estimate = batch.estimate(state["x"], play.history.rows(0, t * m))
            if since == 0:
                level, spread = (
                    batch.by_agent(parts)
                    for parts in zip(*map(_measure, estimate.costs), strict=True)
                )
                score = ((estimate.var - level) / spread).nan_to_num(0, 0, 0)
                state = state | {"score": score, "usual": spread, "risk": estimate.risk}
        else:
            state, estimate = self._observe(play, state, t, since)
        state = projected_step(batch.region, state, estimate.gradient, self.lr, t)
        return state | {"mean": average(state["mean"], state["x"], max(since, 1))}, estimate

    def _observe(self, play: Play, state: State, t: int, since: int) -> tuple[State, Estimate]:
        batch, m = play.batch, self.samples
        head, fresh = play.history.head(_YARDSTICK), play.history.rows((t - 1) * m, t * m)
        parts, moved = [], []
        for g, group in enumerate(batch.groups):
            both = torch.cat([head[g], fresh[g]], 2) if group.noisy else head[g]
            run = batch.begin(g, state["x"], both)
            every = next(run)
            mine = {key: state[key][:, group.index, None] for key in ("score", "usual", "excess")}
            var, tail, after = _step_var(group, every, m, t, **mine)
            risk, var, weights = group.measures.blend(every[..., -m:], var, tail, None)
            padded = torch.nn.functional.pad(weights, (every.shape[-1] - tail.shape[-1], 0))
            parts.append((run.send(padded), risk, var, every))
            moved.append(after)
        estimate = batch.combine(parts)
        risk = torch.lerp(state["risk"], estimate.risk, 3 / (t + 2))
        tails = {key: batch.by_agent([part[key][..., 0] for part in moved]) for key in moved[0]}
        return state | tails | {"risk": risk}, estimate._replace(risk=risk)


def _step_var(
    group: Group, every: Tensor, m: int, t: int, score: Tensor, usual: Tensor, excess: Tensor
) -> tuple[Tensor, Tensor, State]:
    """The running VaR, the weights of the m fresh costs that end `every`, and the new state."""
    costs, (level, spread) = every[..., -m:], (v[..., None] for v in _measure(every))
    alpha = column(group.measures.alpha, costs)
    # The yardstick may have missed a rare outcome; then go by the usual deviation.
    usual = average(usual, (costs - level).abs().mean(-1, keepdim=True), t)
    unit = torch.where(spread > 0, spread, usual)
    var = level + score * unit
    tail = mask_weights(costs, var, group.measures.alpha, None)
    mass = tail.sum(-1, keepdim=True)
    # dL/dnu is 1 - mass, and the mean excess over the VaR is about 1 / its derivative. So this is
    # a Newton step, damped by the number of samples that have fallen in the tail.
    score = score + (excess + 0.3) * (alpha * m * (alpha * m * t + 1) ** -0.7) * (mass - 1)
    beyond = ((tail * (costs - var)).sum(-1, keepdim=True) / unit).nan_to_num(0, 0, 0)
    beyond = beyond.minimum(10 * mass * (excess + 1))  # one outlier must not set the step
    excess = excess + 2 / (t + 2 / (alpha * m)) * (beyond - excess)
    is_mean = torch.as_tensor(alpha == 1 if group.noisy else True, device=costs.device)
    tail = torch.where(is_mean, 1 / costs.shape[-1], tail)
    return var, tail, {"score": score, "usual": usual, "excess": excess}


def _measure(costs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cost of the yardstick and its mean absolute deviation, `[trials, agents]` each."""
    offsets = costs[..., :_YARDSTICK] - costs[..., :1]  # exact zeros where the costs tie
    mean = offsets.mean(-1, keepdim=True)
    return (costs[..., :1] + mean)[..., 0], (offsets - mean).abs().mean(-1)
