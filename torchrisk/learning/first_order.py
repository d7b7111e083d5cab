"""Algorithm 1 of the paper."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchrisk.engine import Estimate
from torchrisk.errors import whole_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.state import Rate, State
from torchrisk.learning.steps import STEP_KEYS, check_settings, first_state, projected_step

_LEAST_AGE = 64  # under a short window, the step still adapts to this many episodes


@dataclass(frozen=True)
class FirstOrder(Algorithm):
    """Algorithm 1: `x <- P(x - lr * sum_k w_k grad J(x, xi_k))`, over all samples so far.

    The weights are those of the agent's risk measure. `lr` is a constant, a function of the
    episode (from 1), or None for a step that adapts by itself. `window` keeps only that many of the
    latest samples, to follow noise that drifts. `samples` are drawn in each episode.
    """

    name = "first-order"
    _step_keys = STEP_KEYS

    lr: Rate = None
    _: KW_ONLY
    window: int | None = None
    samples: int = 1

    def __post_init__(self) -> None:
        check_settings(self.lr, self.samples)
        if self.window is not None:
            whole_number("window", self.window)

    def rows_held(self, episodes: int) -> int:
        return min(episodes * self.samples, self.window or episodes * self.samples)

    def limit_rows(self, t: int) -> int:
        return self.rows_held(t)

    def init(self, context: Context) -> State:
        state = first_state(context.engine.region, context.start(), self.lr)
        if self.lr is None and self.window is None:
            state["last"] = state["norm"]  # zeros; this key turns on the step's safeguards
        return state

    def age(self, t: int) -> int:
        held = self.rows_held(t)
        return t if held == t * self.samples else min(t, max(held // self.samples, _LEAST_AGE))

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        estimate = self._estimate(context, state, self._rows(context, t))
        return self._move(context, state, estimate.gradient, t), estimate

    def _move(self, context: Context, state: State, gradient: Tensor, t: int) -> State:
        region, delay = context.engine.region, context.engine.longest_delay
        return projected_step(region, state, gradient, self.lr, t, self.age(t), delay=delay)

    def _rows(self, context: Context, t: int) -> list:
        return context.history.rows(t * self.samples - self.rows_held(t), t * self.samples)

    def _estimate(self, context: Context, state: State, samples: list) -> Estimate:
        return context.estimate(state, samples)
