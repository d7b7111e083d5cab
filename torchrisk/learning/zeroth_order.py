"""The paper's second baseline. The paper names it and does not state it: this reconstructs it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.domains.region import Region
from torchrisk.engine import Costs, Estimate
from torchrisk.errors import TorchriskError, about, real_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.state import Rate, State
from torchrisk.learning.steps import (
    STEP_KEYS,
    average,
    averaging_gain,
    check_settings,
    first_state,
    projected_step,
)
from torchrisk.noise.seeds import generator, normal
from torchrisk.risk.stacked import Weighed

_NEGLIGIBLE = 1e-6  # the mass at which old costs leave the blended distribution
_WIDE_UNTIL = 16  # episodes before the default perturbation begins to shrink
_DECAY = 0.25  # balances the squared bias, delta^2, with the variance, 1 / (delta^2 t)
_MOST_GAIN = 1.8  # a shrinking delta raises the noise; longer steps would then wander
_STAGES = 4  # changes of delta while t doubles; each shrinks the domains anew


@dataclass(frozen=True)
class ZerothOrderMomentum(Algorithm):
    """Learning from cost values alone, for a simulator that autograd cannot see through.

    An agent plays `x + delta u` for a random unit vector u, observes `samples` costs, and blends
    their distribution into the past one: `F_t = beta F_(t-1) + (1 - beta) F_new`. It steps along
    `(d / delta) (CVaR[F_t] - CVaR[F_(t-1)]) u`, and projects onto its domain shrunk by `delta`, so
    every play is feasible.

    A given `delta` stays as it is, and no answer is nearer than that to the boundary. By default it
    starts at a quarter of the radius of a ball that fits in the domain, and both it and `1 - beta`
    fall as `t ** -0.25`; the answer can then reach the boundary. With `lr=None` the step adapts.
    The answer is the average of the actions, unless both `lr` and `delta` are given.
    """

    name = "zeroth-order"
    gradients = False
    _step_keys = (*STEP_KEYS, "mean")
    _sample_keys = ("past",)

    lr: Rate = None
    delta: float | None = None
    beta: float = 0.5
    samples: int = 8

    def __post_init__(self) -> None:
        check_settings(self.lr, self.samples, self.delta)
        if not 0 <= real_number("beta", self.beta) < 1:
            raise TorchriskError(f"beta must be in [0, 1), got {self.beta}")

    def _shrinks(self) -> bool:
        return self.delta is None

    def _scale(self, t: int) -> float:
        """Episode t's delta over the first."""
        if not self._shrinks() or t <= _WIDE_UNTIL:
            return 1.0
        return 2 ** (-_DECAY * math.floor(_STAGES * math.log2(t / _WIDE_UNTIL)) / _STAGES)

    def _beta(self, t: int) -> float:
        """The CVaR of few samples is too low, so the memory grows as the other bias shrinks."""
        return self.beta + (1 - self.beta) * (1 - self._scale(t))

    def _depth(self, t: int) -> int:
        """How many episodes' costs carry weight."""
        beta = self._beta(t)
        return 1 if beta == 0 else math.ceil(math.log(_NEGLIGIBLE) / math.log(beta))

    def rows_held(self, episodes: int) -> int:
        return self.samples * min(self._depth(episodes), episodes)

    def _radii(self, context: Context) -> Tensor:
        """Each agent's delta, `[N]`."""
        region, layout = context.engine.region, context.engine.layout
        room, moves = region.room(), (region.dimensions() > 0) & context.engine.agent_mask()
        delta = room / 4 if self.delta is None else torch.full_like(room, self.delta)
        too_wide = region.known & (delta > room * (1 + 1e-9))
        for i in (moves & (too_wide | ~delta.isfinite() | (delta <= 0))).nonzero()[:1, 0].tolist():
            with about(layout.name_of(i)):
                if self.delta is None:
                    raise TorchriskError("its domain gives no size for a perturbation; pass delta")
                raise TorchriskError(
                    f"delta is {self.delta:g}, but its domain has room for {room[i]:.4g} at most"
                )
        return torch.where(moves, delta, 0)

    def init(self, context: Context) -> State:
        for name in context.engine.readers("total")[:1]:
            raise TorchriskError(
                f"agent {name!r} takes others.total() as given, but from cost values alone it "
                "cannot tell its own effect on the total from the rest; use FirstOrder"
            )
        context.engine.require_measures(
            lambda measures: not measures.is_other_built_in,
            "the zeroth-order learner's few samples would bias that; use FirstOrder or Minibatch",
        )
        context.cache["widest"] = self._radii(context)
        delta, inner, _ = self._stage(context, 1)
        x = inner.project(context.start())
        past, risk = x.new_zeros(len(x), context.history.count, 0), x.new_zeros(len(x), len(delta))
        state = first_state(inner, x, self.lr) | {"past": past, "risk": risk}
        return state | {"mean": x} if self.lr is None or self._shrinks() else state

    def _stage(self, context: Context, t: int) -> tuple[Tensor, Region, Tensor]:
        """Episode t's deltas, the domains shrunk by them, and `d / delta`."""
        scale, region = self._scale(t), context.engine.region
        if context.cache.get("scale") != scale:
            delta = scale * context.cache["widest"]
            gain = torch.where(delta > 0, region.dimensions() / delta, 0)
            context.cache.update(scale=scale, stage=(delta, region.shrink(delta), gain))
        return context.cache["stage"]

    def _direction(self, context: Context, t: int) -> Tensor:
        """A unit vector for each agent, `[trials, D]`, drawn 64 episodes at a time."""
        block, row = divmod(t - 1, 64)
        if context.cache.get("block") != block:
            layout, region = context.engine.layout, context.engine.region

            def draw(trial: int, name: str, size: int) -> Tensor:
                source = generator(context.seed, trial, name, "direction", block)
                return normal(source, 64, size)

            agents = list(zip(layout.names, layout.lengths, strict=True))
            draws = [torch.cat([draw(k, *agent) for agent in agents], 1) for k in context.trials]
            v = region.along(torch.stack(draws, 1).to(context.engine.start))
            length = region.norm(v)[..., region.owner]
            context.cache.update(block=block, directions=v / torch.where(length > 0, length, 1))
        return context.cache["directions"][row]

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        engine, region, m, beta = context.engine, context.engine.region, self.samples, self._beta(t)
        (delta, inner, gain), u = self._stage(context, t), self._direction(context, t)
        centre = inner.project(state["x"]) if self._shrinks() else state["x"]
        played = region.project(centre + delta[region.owner] * u)  # only rounding is removed
        past = state["past"][..., : (self._depth(t) - 1) * m]
        blended = past.new_zeros(*past.shape[:2], past.shape[2] + m)
        blended[..., m:] = past
        mass = (1 - beta) * beta ** torch.arange(blended.shape[2] // m, device="cpu").double()
        mass[-1] += 1 - mass.sum()  # F_1 is the first episode's own distribution
        p = (mass.repeat_interleave(m) / m)[None].to(engine.device)
        seen = []

        def weigh(costs: Costs) -> Weighed:
            blended[:, places := context.history.places[costs.key], :m] = costs.values
            seen.append(costs._replace(values=blended[:, places], p=p))
            return seen[-1].exact()._replace(weights=costs.values)  # no gradient is taken

        _, risk, var, _ = engine.estimate(played, context.history.rows((t - 1) * m, t * m), weigh)
        change = risk - (state["risk"] if t > 1 else risk)
        # A longer memory damps the change, so that is undone.
        gradient = (gain / self._scale(t) * change)[:, region.owner] * u
        within, most = (region, _MOST_GAIN) if self._shrinks() else (inner, math.inf)
        longer = min(averaging_gain(t), most)
        state = projected_step(
            within, state, gradient, self.lr, t, gain=longer, delay=engine.longest_delay
        )
        if "mean" in state:
            state = state | {"mean": average(state["mean"], state["x"], t)}
        estimate = Estimate(gradient, risk, var, seen)
        return state | {"past": blended, "risk": risk}, estimate
