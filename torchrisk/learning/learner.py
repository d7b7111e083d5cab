"""The protocol between the learning loop and a learner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from torchrisk.engine import Engine, Estimate, History
from torchrisk.model.agent import Method, cost

#: All that a learner remembers. Every tensor has the trials as its first dimension, so that a
#: state can be stored, and divided among processes, without knowing the learner.
State = dict[str, Tensor]
#: A step size: a constant, a function of the episode (from 1), or None to adapt it.
Rate = float | Callable[[int], float] | None


@dataclass
class Context:
    """What a learner works with."""

    engine: Engine
    history: History
    trials: Sequence[int]
    seed: int
    #: Room for what a learner can work out again; it is not stored.
    cache: dict[str, Any] = field(default_factory=dict)

    def start(self) -> Tensor:
        """The starting actions, `[trials, D]`."""
        return self.engine.start.repeat(len(self.trials), 1)


class Learner:
    """A frozen dataclass of settings, with `init` and `step`.

    A step must not change the tensors of the state that it is given, and must not depend on the
    horizon: that is what lets a run be interrupted, resumed and extended exactly.
    """

    #: Its name on the command line and in a run's settings.
    name: ClassVar[str]
    #: Whether it differentiates costs, and which of an agent's methods it calls.
    gradients: ClassVar[bool] = True
    methods: ClassVar[Sequence[Method]] = (cost,)
    #: Samples that each agent draws in an episode.
    samples: int

    def rows_held(self, episodes: int) -> int:
        """The most samples that one step evaluates for an agent."""
        return self.samples

    def init(self, context: Context) -> State:
        raise NotImplementedError

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        """Play episode t, from 1."""
        raise NotImplementedError

    def answer(self, state: State) -> Tensor:
        """The learner's estimate of the equilibrium, `[trials, D]`."""
        return state["mean"] if "mean" in state else state["x"]
