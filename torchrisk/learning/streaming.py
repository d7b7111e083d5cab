"""A learner with constant time and memory an episode."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Estimate
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.reservoir import SAMPLE_KEYS, Reservoir, gathers_until
from torchrisk.learning.state import Rate, State
from torchrisk.learning.steps import STEP_KEYS, average, check_settings, first_state, projected_step

# The offset is a running mean with the rate `_RATE / t`, times `(samples / those gathered)` to the
# power `_GROWTH`. Falling more slowly than 1 / t, it outgrows a model with the wrong curvature.
_RATE, _GROWTH = 3.0, 0.25
_RECENCY = 0.5  # the answer weighs episode t by t to this power, for 12 % more variance than 0


@dataclass(frozen=True)
class Streaming(Algorithm):
    """Stochastic approximation on the paper's `L(x, nu) = nu + E[J(x, xi) - nu]+ / alpha`.

    Each agent keeps 128 of its worst samples. It steps along their gradient, plus the running mean
    of how far the fresh samples' gradient was from that. The answer is the average of the actions.
    `lr` is as for `FirstOrder`, and `samples` are drawn in each episode.
    """

    name = "streaming"
    _step_keys = (*STEP_KEYS, "mean")
    _sample_keys = SAMPLE_KEYS

    lr: Rate = None
    _: KW_ONLY
    samples: int = 1

    def __post_init__(self) -> None:
        check_settings(self.lr, self.samples)

    @property
    def _reservoir(self) -> Reservoir:
        return Reservoir(self.samples, offered=self.samples)

    def rows_held(self, episodes: int) -> int:
        return self._reservoir.size + self.samples

    def init(self, context: Context) -> State:
        engine, x = context.engine, context.start()
        engine.require_cvar("Streaming")
        running = {"risk": x.new_zeros(len(x), engine.layout.count), "offset": 0 * x, "mean": x}
        return first_state(engine.region, x, self.lr) | self._reservoir.init(context) | running

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        if self._reservoir.is_filling(t):
            state, estimate = self._reservoir.fill(context, state, t)
            state = state | {"risk": estimate.risk}
        else:
            state, estimate = self._observe(context, state, t)
        region, delay = context.engine.region, context.engine.longest_delay
        state = projected_step(region, state, estimate.gradient, self.lr, t, delay=delay)
        return state | {"mean": average(state["mean"], state["x"], t, _RECENCY)}, estimate

    def _observe(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        state, estimate, error = self._reservoir.observe(context, state, t, corrected=False)
        assert error is not None
        offset = torch.lerp(state["offset"], error, self._rate(context, estimate, t))
        risk = average(state["risk"], estimate.risk, t, 2)
        estimate = estimate._replace(gradient=estimate.gradient + offset, risk=risk)
        return state | {"offset": offset, "risk": risk}, estimate

    def _rate(self, context: Context, estimate: Estimate, t: int) -> Tensor:
        """`[D]`: the newest error's weight in the offset."""
        engine, m = context.engine, self.samples
        if "gathered" not in context.cache:
            alphas = (np.full(len(c.members), c.measures.alpha) for c in estimate.costs)
            ends = [gathers_until(alpha, self._reservoir.size, m) for alpha in alphas]
            by_agent = engine.by_agent([engine.start.new_tensor(end) for end in ends])
            context.cache["gathered"] = by_agent[engine.region.owner]
        growth = (t * m / context.cache["gathered"]).clamp_min(1) ** _GROWTH
        return (_RATE / t * growth).clamp_max(1)
