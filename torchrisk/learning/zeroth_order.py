"""The paper's second baseline. The paper names it and does not state it: this reconstructs it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.engine.engine import Estimate
from torchrisk.errors import TorchriskError, about, positive_number, real_number, whole_number
from torchrisk.learning.learner import Learner, Play, Rate, State
from torchrisk.learning.steps import average, check_rate, first_state, projected_step
from torchrisk.noise.sampling import generator
from torchrisk.pickles import public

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

    def _radii(self, play: Play) -> Tensor:
        """Each agent's delta, `[N]`."""
        region, names = play.batch.region, play.batch.layout.names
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

    def init(self, play: Play) -> State:
        delta = play.cache["delta"] = self._radii(play)
        inner = play.cache["inner"] = play.batch.region.shrink(delta)
        x = inner.project(play.start())
        past = x.new_zeros(len(x), len(delta), 0)
        state = first_state(inner, x, self.lr) | {"past": past, "risk": past.sum(-1)}
        return state | {"mean": x} if self.lr is None else state

    def _direction(self, play: Play, t: int) -> Tensor:
        """A unit vector for each agent, `[trials, D]`, drawn 64 episodes at a time."""
        block, row = divmod(t - 1, 64)
        if play.cache.get("block") != block:
            layout, region = play.batch.layout, play.batch.region

            def draw(trial: int, name: str, size: int) -> Tensor:
                source = generator(play.seed, trial, name, "direction", block)
                return torch.randn(64, size, generator=source, dtype=torch.float64)

            agents = list(zip(layout.names, layout.sizes, strict=True))
            normal = [torch.cat([draw(k, *agent) for agent in agents], 1) for k in play.trials]
            v = region.along(torch.stack(normal, 1).to(play.batch.start))
            length = region.norm(v)[..., region.owner]
            play.cache.update(block=block, directions=v / torch.where(length > 0, length, 1))
        return play.cache["directions"][row]

    def step(self, play: Play, state: State, t: int) -> tuple[State, Estimate]:
        batch, region, m, delta = play.batch, play.batch.region, self.samples, play.cache["delta"]
        u = self._direction(play, t)
        played = region.project(state["x"] + delta[region.owner] * u)  # only rounding is removed
        past = state["past"][..., : (self._depth() - 1) * m]
        blended = past.new_empty(*past.shape[:2], past.shape[2] + m)
        blended[..., m:] = past
        mass = (1 - self.beta) * self.beta ** torch.arange(blended.shape[2] // m).double()
        mass[-1] += 1 - mass.sum()  # F_1 is the first episode's own distribution
        p = (mass.repeat_interleave(m) / m)[None].to(batch.device)
        weighed, seen = [], []
        samples = play.history.rows((t - 1) * m, t * m)
        for g, (group, xi) in enumerate(zip(batch.groups, samples, strict=True)):
            blended[:, group.index, :m] = next(batch.begin(g, played, xi))
            seen.append(blended[:, group.index])
            weighed.append(group.measures(seen[-1], p, exact=True))
        risk = batch.by_agent([w.risk for w in weighed])
        change = risk - (state["risk"] if t > 1 else risk)
        if "gain" not in play.cache:
            play.cache["gain"] = torch.where(delta > 0, region.dimensions() / delta, 0)
        gradient = (play.cache["gain"] * change)[:, region.owner] * u
        state = projected_step(play.cache["inner"], state, gradient, self.lr, t)
        if "mean" in state:
            state = state | {"mean": average(state["mean"], state["x"], t)}
        estimate = Estimate(gradient, risk, batch.by_agent([w.var for w in weighed]), seen)
        return state | {"past": blended, "risk": risk}, estimate
