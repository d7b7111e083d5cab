"""The rules that runs of format 1 began with, by which they resume. Nothing here may change."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.engine import Costs, Estimate
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.state import State
from torchrisk.learning.steps import average, averaging_gain, first_state, projected_step
from torchrisk.learning.streaming import Streaming
from torchrisk.learning.zeroth_order import ZerothOrderMomentum
from torchrisk.risk.stacked import Weighed
from torchrisk.risk.tail import column, mask_weights

_YARDSTICK = 32  # the first samples, against whose mean cost the running VaR is held


def as_in_format_1(learner: Algorithm) -> Algorithm:
    """The same settings, under the rule that they had then."""
    for kind in (_Streaming, _ZerothOrder):
        if type(learner) is kind.__base__:
            return kind(**vars(learner))
    return learner


@dataclass(frozen=True)
class _ZerothOrder(ZerothOrderMomentum):
    """The default perturbation does not shrink."""

    def _shrinks(self) -> bool:
        return False


@dataclass(frozen=True)
class _Streaming(Streaming):
    """Each sample gives one step in the action and in a running VaR. It can lose a thin tail."""

    def _warm_up(self) -> int:
        """Episodes of Algorithm 1 while the yardstick is collected."""
        return math.ceil(_YARDSTICK / self.samples)

    def rows_held(self, episodes: int) -> int:
        return _YARDSTICK + self.samples

    def init(self, context: Context) -> State:
        context.engine.require_cvar("Streaming")
        x = context.start()
        zeros = x.new_zeros(len(x), len(context.engine.game))
        tail = {"score": zeros, "usual": zeros, "risk": zeros, "excess": zeros + 0.5}
        return first_state(context.engine.region, x, self.lr) | tail | {"mean": x}

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        engine, m, since = context.engine, self.samples, t - self._warm_up()
        if since <= 0:
            estimate = engine.estimate(state["x"], context.history.rows(0, t * m))
            if since == 0:
                level, spread = (
                    engine.by_agent(parts)
                    for parts in zip(*(_measure(c.values) for c in estimate.costs), strict=True)
                )
                score = ((estimate.var - level) / spread).nan_to_num(0, 0, 0)
                state = state | {"score": score, "usual": spread, "risk": estimate.risk}
        else:
            state, estimate = self._track(context, state, t, since)
        state = projected_step(
            engine.region, state, estimate.gradient, self.lr, t, gain=averaging_gain(t)
        )
        return state | {"mean": average(state["mean"], state["x"], max(since, 1))}, estimate

    def _track(self, context: Context, state: State, t: int, since: int) -> tuple[State, Estimate]:
        engine, m, moved = context.engine, self.samples, []

        def weigh(costs: Costs) -> Weighed:
            every = costs.values
            mine = {key: state[key][:, costs.agents, None] for key in ("score", "usual", "excess")}
            var, tail, after = _step_var(costs, m, t, **mine)
            moved.append(after)
            risk, var, weights = costs.measures.blend(every[..., -m:], var, tail, None)
            padding = every.shape[-1] - tail.shape[-1], 0
            return Weighed(risk, var, torch.nn.functional.pad(weights, padding))

        rows = context.history.after_first(_YARDSTICK, (t - 1) * m, t * m)
        estimate = engine.estimate(state["x"], rows, weigh)
        risk = torch.lerp(state["risk"], estimate.risk, 3 / (t + 2))
        tails = {key: engine.by_agent([part[key][..., 0] for part in moved]) for key in moved[0]}
        return state | tails | {"risk": risk}, estimate._replace(risk=risk)


def _step_var(
    seen: Costs, m: int, t: int, score: Tensor, usual: Tensor, excess: Tensor
) -> tuple[Tensor, Tensor, State]:
    """The running VaR, the weights of the m fresh costs that end `seen`, and the new state."""
    costs, (level, spread) = seen.values[..., -m:], (v[..., None] for v in _measure(seen.values))
    alpha = column(seen.measures.alpha, costs)
    # The yardstick may have missed a rare outcome; then go by the usual deviation.
    usual = average(usual, (costs - level).abs().mean(-1, keepdim=True), t)
    unit = torch.where(spread > 0, spread, usual)
    var = level + score * unit
    tail = mask_weights(costs, var, seen.measures.alpha, None)
    mass = tail.sum(-1, keepdim=True)
    # dL/dnu is 1 - mass, and the mean excess over the VaR is about 1 / its derivative. So this is
    # a Newton step, damped by the number of samples that have fallen in the tail.
    score = score + (excess + 0.3) * (alpha * m * (alpha * m * t + 1) ** -0.7) * (mass - 1)
    beyond = ((tail * (costs - var)).sum(-1, keepdim=True) / unit).nan_to_num(0, 0, 0)
    beyond = beyond.minimum(10 * mass * (excess + 1))  # one outlier must not set the step
    excess = excess + 2 / (t + 2 / (alpha * m)) * (beyond - excess)
    is_mean = torch.as_tensor(alpha == 1 if seen.noisy else True, device=costs.device)
    tail = torch.where(is_mean, 1 / costs.shape[-1], tail)
    return var, tail, {"score": score, "usual": usual, "excess": excess}


def _measure(costs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cost of the yardstick and its mean absolute deviation, `[trials, agents]` each."""
    offsets = costs[..., :_YARDSTICK] - costs[..., :1]  # exact zeros where the costs tie
    mean = offsets.mean(-1, keepdim=True)
    return (costs[..., :1] + mean)[..., 0], (offsets - mean).abs().mean(-1)
