"""The protocol between the learning loop and a learner. A user's own gets it from `adapter.py`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from torchrisk.engine import Costs, Engine, Estimate, History, Rules
from torchrisk.learning.own_limits import OwnMultipliers
from torchrisk.learning.prices import Prices
from torchrisk.learning.state import State
from torchrisk.model.agent import Method, cost
from torchrisk.noise.sampling import BLOCK
from torchrisk.risk.stacked import Weighed

#: A learner with constant memory keeps so many samples for limits. The CVaR of the worst 1 % of
#: them is then too low by about 1 % of the tail's spread.
_LIMIT_ROWS = 4096


@dataclass
class Context:
    """What a learner works with."""

    engine: Engine
    history: History
    trials: Sequence[int]
    seed: int
    #: Room for what a learner can work out again; it is not stored.
    cache: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: Those of the shared limits and of the agents' own, if the game has any.
        self.prices = Prices(self.engine) or None
        self.own = (OwnMultipliers(self.engine) or None) if self.engine.has_own_limits else None
        self.multipliers = [some for some in (self.prices, self.own) if some is not None]

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.engine)

    def start(self) -> Tensor:
        """The starting actions, `[trials, D]`."""
        return self.engine.start.repeat(len(self.trials), 1)

    def charge(self, state: State) -> Tensor | float:
        """The gradient of what the agents pay for limits, at the state's actions."""
        return sum((some.charge(state) for some in self.multipliers), 0.0)

    def estimate(
        self, state: State, rows: Sequence[Tensor], rule: Callable[[Costs], Weighed] | None = None
    ) -> Estimate:
        """The engine's estimate at the state's actions. Its gradient includes what they pay."""
        found = self.engine.estimate(state["x"], rows, rule)
        if not self.multipliers:
            return found
        return found._replace(gradient=found.gradient + self.charge(state))


class Algorithm:
    """A frozen dataclass of settings, with `init` and `step`.

    A step must not change the tensors of the state that it is given, and must not depend on the
    horizon: that is what lets a run be interrupted, resumed and extended exactly.
    """

    #: Its name on the command line and in a run's settings.
    name: ClassVar[str]
    #: Whether it differentiates costs, and which of an agent's methods it calls.
    gradients: ClassVar[bool] = True
    methods: ClassVar[Sequence[Method]] = (cost,)
    #: If the answer is an average, episode t moves it about `averaging / t` of the way to x.
    averaging: ClassVar[float] = 2
    #: Samples that are drawn under one seed. It is part of the stored format.
    block: ClassVar[int] = BLOCK
    #: Samples that each agent draws in an episode.
    samples: int

    def rows_held(self, episodes: int) -> int:
        """The most samples that one step evaluates for an agent."""
        return self.samples

    def limit_rows(self, t: int) -> int:
        """Over how many of the latest samples the agents' own limits are taken in episode t."""
        return min(t * self.samples, max(_LIMIT_ROWS, self.samples))

    def age(self, t: int) -> int:
        """How many episodes an adaptive step should count as its past, in episode t."""
        return t

    def init(self, context: Context) -> State:
        raise NotImplementedError

    def require_episodes(self, context: Context, episodes: int) -> None:
        """After `init`: raise if it cannot play so many."""

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        """Play episode t, from 1."""
        raise NotImplementedError

    def completed(self, context: Context, state: State, episode: int) -> State | None:
        """The state after that episode, with whatever the steps have kept only in the `cache`.

        It is None if a step that failed has changed that since.
        """
        return state

    def answer(self, state: State) -> Tensor:
        """The learner's estimate of the equilibrium, `[trials, D]`."""
        return state["mean"] if "mean" in state else state["x"]
