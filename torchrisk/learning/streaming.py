"""A learner with constant time and memory an episode."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs, Estimate
from torchrisk.errors import whole_number
from torchrisk.learning import reservoir
from torchrisk.learning.learner import Context, Learner
from torchrisk.learning.state import Rate, State
from torchrisk.learning.steps import average, check_rate, first_state, projected_step
from torchrisk.memory import require
from torchrisk.risk.stacked import Weighed

# The offset is a running mean with the rate `_RATE / t`, times `(samples / those gathered)` to the
# power `_GROWTH`. Falling more slowly than 1 / t, it outgrows a model with the wrong curvature.
_RATE, _GROWTH = 3.0, 0.25
_RECENCY = 0.5  # the answer weighs episode t by t to this power, for 12 % more variance than 0


@dataclass(frozen=True)
class Streaming(Learner):
    """Stochastic approximation on the paper's `L(x, nu) = nu + E[J(x, xi) - nu]+ / alpha`.

    Each agent keeps 128 of its worst samples. It steps along their gradient, plus the running mean
    of how far the fresh samples' gradient was from that. The answer is the average of the actions.
    `lr` is as for `FirstOrder`, and `samples` are drawn in each episode.
    """

    name = "streaming"

    lr: Rate = None
    _: KW_ONLY
    samples: int = 1

    def __post_init__(self) -> None:
        check_rate(self.lr)
        whole_number("samples", self.samples)

    def _size(self) -> int:
        """That of the reservoir: a whole number of episodes."""
        return self.samples * math.ceil(reservoir.SIZE / self.samples)

    def rows_held(self, episodes: int) -> int:
        return self._size() + self.samples

    def init(self, context: Context) -> State:
        engine, x = context.engine, context.start()
        engine.require_cvar("Streaming")
        zeros = x.new_zeros(len(x), len(engine.game))
        copies, sample = 4, max(xi[0].numel() for xi in engine.examples) * x.element_size()
        require(
            copies * zeros.numel() * self.rows_held(1) * sample,
            engine.device,
            f"keeping {self._size():,} samples for each of {len(engine.game):,} agents",
            "use fewer trials, or FirstOrder with a window",
        )
        running = {"score": zeros, "usual": zeros, "risk": zeros, "offset": 0 * x, "mean": x}
        return first_state(engine.region, x, self.lr) | running

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        if (n := t * self.samples) <= self._size():  # Algorithm 1, while every sample fits
            rows = context.history.rows(0, n)
            estimate = context.estimate(state, rows)
            state = state | {"risk": estimate.risk}
            if n == self._size():
                state["kept"] = context.history.packed(rows, len(context.trials))
        else:
            state, estimate = self._observe(context, state, t)
        state = projected_step(context.engine.region, state, estimate.gradient, self.lr, t)
        return state | {"mean": average(state["mean"], state["x"], t, _RECENCY)}, estimate

    def _observe(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        engine, history, m, size = context.engine, context.history, self.samples, self._size()
        fresh = history.packed(history.rows((t - 1) * m, t * m), len(context.trials))
        every = torch.cat([state["kept"], fresh], 2)
        errors, running, places = list[Weighed](), list[State](), list[tuple]()

        def model(costs: Costs) -> Weighed:
            mine = {key: state[key][:, costs.agents, None] for key in ("score", "usual")}
            if costs.noisy:
                ranks = self._ranks(context, costs, t)
                weighed, error, mine = reservoir.weigh(costs, ranks, m, t, **mine)
                if bool(ranks.gathering.any()):
                    places.append((costs.agents, reservoir.survivors(costs, ranks, size)))
            else:
                weighed, error = costs.exact(), torch.zeros_like(costs.values)
            errors.append(weighed._replace(weights=error))
            running.append(mine)
            return weighed

        rows = history.unpacked(every)
        estimate = context.estimate(state, rows, model)
        error = engine.estimate(state["x"], rows, lambda costs: errors[costs.key]).gradient
        new = {key: engine.by_agent([part[key][..., 0] for part in running]) for key in running[0]}
        new["offset"] = torch.lerp(state["offset"], error, self._rate(context, estimate, t))
        new["risk"] = average(state["risk"], estimate.risk, t, 2)
        if places:
            new["kept"] = state["kept"].clone()
        for agents, chosen in places:
            index = chosen[..., None].expand(-1, -1, -1, every.shape[3])
            new["kept"][:, agents] = every[:, agents].gather(2, index)
        gradient = estimate.gradient + new["offset"]
        return state | new, estimate._replace(gradient=gradient, risk=new["risk"])

    def _ranks(self, context: Context, costs: Costs, t: int) -> reservoir.Ranks:
        """They are the same for good from the episode in which all have stopped gathering."""
        since, ranks = context.cache.get(key := f"ranks {costs.key}", (math.inf, None))
        if t < since:
            ranks = reservoir.Ranks.of(costs, self._size(), self.samples, (t - 1) * self.samples)
            context.cache[key] = math.inf if bool(ranks.gathering.any()) else t, ranks
        return ranks

    def _rate(self, context: Context, estimate: Estimate, t: int) -> Tensor:
        """`[D]`: the newest error's weight in the offset."""
        engine, m = context.engine, self.samples
        if "gathered" not in context.cache:
            alphas = (np.full(len(c.members), c.measures.alpha) for c in estimate.costs)
            ends = [reservoir.gathers_until(alpha, self._size(), m) for alpha in alphas]
            by_agent = engine.by_agent([engine.start.new_tensor(end) for end in ends])
            context.cache["gathered"] = by_agent[engine.region.owner]
        growth = (t * m / context.cache["gathered"]).clamp_min(1) ** _GROWTH
        return (_RATE / t * growth).clamp_max(1)
