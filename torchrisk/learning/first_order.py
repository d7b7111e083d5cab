"""Algorithm 1 of the paper."""

from dataclasses import KW_ONLY, dataclass

from torchrisk.engine import Estimate
from torchrisk.errors import whole_number
from torchrisk.learning.learner import Context, Learner, Rate, State
from torchrisk.learning.steps import check_rate, first_state, projected_step
from torchrisk.pickles import public


@public
@dataclass(frozen=True)
class FirstOrder(Learner):
    """Algorithm 1: `x <- P(x - lr * sum_k w_k grad J(x, xi_k))`, over all samples so far.

    The weights are those of the agent's risk measure. `lr` is a constant, a function of the
    episode (from 1), or None for a step that adapts by itself. `window` keeps only that many of the
    latest samples, to follow noise that drifts. `samples` are drawn in each episode.
    """

    name = "first-order"

    lr: Rate = None
    _: KW_ONLY
    window: int | None = None
    samples: int = 1

    def __post_init__(self) -> None:
        check_rate(self.lr)
        whole_number("samples", self.samples)
        if self.window is not None:
            whole_number("window", self.window)

    def rows_held(self, episodes: int) -> int:
        return min(episodes * self.samples, self.window or episodes * self.samples)

    def init(self, context: Context) -> State:
        return first_state(context.engine.region, context.start(), self.lr)

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        seen, held = t * self.samples, self.rows_held(t)
        estimate = self._estimate(context, state, context.history.rows(seen - held, seen))
        age = t if held == seen else min(t, max(held // self.samples, 64))
        return projected_step(
            context.engine.region, state, estimate.gradient, self.lr, t, age
        ), estimate

    def _estimate(self, context: Context, state: State, samples: list) -> Estimate:
        return context.engine.estimate(state["x"], samples)
