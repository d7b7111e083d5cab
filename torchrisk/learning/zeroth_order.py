"""The paper's second baseline. The paper names it and does not state it: this reconstructs it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.engine import Costs, Estimate
from torchrisk.errors import TorchriskError, about, positive_number, real_number, whole_number
from torchrisk.learning.learner import Context, Learner, Rate, State
from torchrisk.learning.steps import average, check_rate, first_state, projected_step
from torchrisk.noise.seeds import generator
from torchrisk.pickles import public
from torchrisk.risk.stacked import Weighed

_NEGLIGIBLE = 1e-6  # the mass at which old costs leave the blended distribution


@public
@dataclass(frozen=True)
class ZerothOrderMomentum(Learner):
    """Learning from cost values alone, for a simulator that autograd cannot see through.

    An agent plays `x + delta u` for a random unit vector u, observes `samples` costs, and blends
    their distribution into the past one: `F_t = beta F_(t-1) + (1 - beta) F_new`. It steps along
    `(d / delta) (CVaR[F_t] - CVaR[F_(t-1)]) u`, and projects onto its domain shrunk by `delta`, so
    every play is feasible and no answer is nearer than `delta` to the boundary.

    `delta` defaults to a quarter of the radius of a ball that fits in the domain. With `lr=None`
    the step adapts, and the answer is the average of the actions.
    """

    name = "zeroth-order"
    gradients = False

    lr: Rate = None
    delta: float | None = None
    beta: float = 0.5
    samples: int = 8

    def __post_init__(self) -> None:
        check_rate(self.lr)
        whole_number("samples", self.samples)
        if self.delta is not None:
            positive_number("delta", self.delta)
        if not 0 <= real_number("beta", self.beta) < 1:
            raise TorchriskError(f"beta must be in [0, 1), got {self.beta}")

    def _depth(self) -> int:
        """How many episodes' costs carry weight."""
        return 1 if self.beta == 0 else math.ceil(math.log(_NEGLIGIBLE) / math.log(self.beta))

    def rows_held(self, episodes: int) -> int:
        return self.samples * min(self._depth(), episodes)

    def _radii(self, context: Context) -> Tensor:
        """Each agent's delta, `[N]`."""
        region, names = context.engine.region, context.engine.layout.names
        room, moves = region.room(), region.dimensions() > 0
        delta = room / 4 if self.delta is None else torch.full_like(room, self.delta)
        too_wide = region.known & (delta > room * (1 + 1e-9))
        for i in (moves & (too_wide | ~delta.isfinite() | (delta <= 0))).nonzero()[:1, 0].tolist():
            with about(names[i]):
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
        delta = context.cache["delta"] = self._radii(context)
        inner = context.cache["inner"] = context.engine.region.shrink(delta)
        x = inner.project(context.start())
        past = x.new_zeros(len(x), len(delta), 0)
        state = first_state(inner, x, self.lr) | {"past": past, "risk": past.sum(-1)}
        return state | {"mean": x} if self.lr is None else state

    def _direction(self, context: Context, t: int) -> Tensor:
        """A unit vector for each agent, `[trials, D]`, drawn 64 episodes at a time."""
        block, row = divmod(t - 1, 64)
        if context.cache.get("block") != block:
            layout, region = context.engine.layout, context.engine.region

            def draw(trial: int, name: str, size: int) -> Tensor:
                source = generator(context.seed, trial, name, "direction", block)
                return torch.randn(64, size, generator=source, dtype=torch.float64)

            agents = list(zip(layout.names, layout.sizes, strict=True))
            normal = [torch.cat([draw(k, *agent) for agent in agents], 1) for k in context.trials]
            v = region.along(torch.stack(normal, 1).to(context.engine.start))
            length = region.norm(v)[..., region.owner]
            context.cache.update(block=block, directions=v / torch.where(length > 0, length, 1))
        return context.cache["directions"][row]

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        engine, region, m, delta = (
            context.engine,
            context.engine.region,
            self.samples,
            context.cache["delta"],
        )
        u = self._direction(context, t)
        played = region.project(state["x"] + delta[region.owner] * u)  # only rounding is removed
        past = state["past"][..., : (self._depth() - 1) * m]
        blended = past.new_empty(*past.shape[:2], past.shape[2] + m)
        blended[..., m:] = past
        mass = (1 - self.beta) * self.beta ** torch.arange(blended.shape[2] // m).double()
        mass[-1] += 1 - mass.sum()  # F_1 is the first episode's own distribution
        p = (mass.repeat_interleave(m) / m)[None].to(engine.device)
        seen = []

        def weigh(costs: Costs) -> Weighed:
            blended[:, costs.agents, :m] = costs.values
            seen.append(costs._replace(values=blended[:, costs.agents], p=p))
            return seen[-1].exact()._replace(weights=costs.values)  # no gradient is taken

        _, risk, var, _ = engine.estimate(played, context.history.rows((t - 1) * m, t * m), weigh)
        change = risk - (state["risk"] if t > 1 else risk)
        if "gain" not in context.cache:
            context.cache["gain"] = torch.where(delta > 0, region.dimensions() / delta, 0)
        gradient = (context.cache["gain"] * change)[:, region.owner] * u
        state = projected_step(context.cache["inner"], state, gradient, self.lr, t)
        if "mean" in state:
            state = state | {"mean": average(state["mean"], state["x"], t)}
        estimate = Estimate(gradient, risk, var, seen)
        return state | {"past": blended, "risk": risk}, estimate
