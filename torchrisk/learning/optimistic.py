"""Algorithm 1's gradient with Korpelevich's extragradient step."""

from dataclasses import dataclass

import torch

from torchrisk.engine import Estimate
from torchrisk.learning.algorithm import Context
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.state import State
from torchrisk.learning.steps import STEP_KEYS, given_rate, least_norm, retained


@dataclass(frozen=True)
class Optimistic(FirstOrder):
    """`y = P(x - lr g(x))` and then `x <- P(x - lr g(y))`, where g is `FirstOrder`'s gradient.

    Looking ahead turns circling into a spiral inward, so the last action converges in games that
    are monotone but not strongly so, such as zero-sum ones. An episode takes two gradients on the
    same samples. The arguments are those of `FirstOrder`.
    """

    name = "optimistic"
    _step_keys = (*STEP_KEYS, "turning")

    def init(self, context: Context) -> State:
        state = super().init(context)
        return state if self.lr is not None else state | {"turning": state["norm"]}

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        """Without an `lr`, the step is `FirstOrder`'s, and the look ahead is longer.

        It is the radius of the step rule, over the root of the summed squares of how much looking
        ahead has changed the gradient lately. So it settles near one over the game's curvature.
        Prices are posted once an episode, and both gradients pay the same.
        """
        region, x, rows = context.engine.region, state["x"], self._rows(context, t)
        here = context.estimate(state, rows)
        if self.lr is not None:
            ahead = region.project(x - given_rate(self.lr, t) * here.gradient)
            gradient = context.estimate({"x": ahead}, rows).gradient
        else:
            keep = retained(self.age(t))
            turning, typical = keep**0.5 * state["turning"], (1 - keep) ** 0.5 * state["norm"]
            size = turning.hypot(typical).hypot(least_norm(region.magnitude(here.gradient)))
            rate = state["radius"] / size
            move = region.project(x - rate * here.gradient) - x
            share = (1 - 1e-6) * size / torch.hypot(size, region.magnitude(move) / rate)
            gradient = context.estimate({"x": x + share * move}, rows).gradient
            turn = region.magnitude(region.project(x - rate * gradient) - x - move) / rate
            state = state | {"turning": turning.hypot(turn)}
        return self._move(context, state, gradient, t), here
