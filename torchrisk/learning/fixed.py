"""An agent that does not learn."""

from dataclasses import KW_ONLY, dataclass

from torchrisk.engine import Estimate
from torchrisk.errors import whole_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.state import State


@dataclass(frozen=True)
class Fixed(Algorithm):
    """It stays at its start, as in `learn(game, {"incumbent": Fixed(), "entrant": FirstOrder()})`.

    Its cost needs no gradient. It draws `samples` in each episode, and the risk that is reported
    for it is that of the latest `window`.
    """

    name = "fixed"
    gradients = False
    moves = False

    _: KW_ONLY
    window: int = 1024
    samples: int = 1

    def __post_init__(self) -> None:
        whole_number("window", self.window)
        whole_number("samples", self.samples)

    def rows_held(self, episodes: int) -> int:
        return min(episodes * self.samples, self.window)

    def limit_rows(self, t: int) -> int:
        return self.rows_held(t)

    def init(self, context: Context) -> State:
        return {"x": context.start()}

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        stop = t * self.samples
        rows = context.history.rows(stop - self.rows_held(t), stop)
        return state, context.engine.estimate(state["x"], rows)
