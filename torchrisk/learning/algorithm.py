"""The protocol between the learning loop and a learner. A user's own gets it from `adapter.py`."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs, Engine, Estimate, History, Rules
from torchrisk.learning.own_limits import OwnMultipliers
from torchrisk.learning.prices import Prices
from torchrisk.learning.state import State
from torchrisk.model.agent import Method, cost
from torchrisk.noise import counters
from torchrisk.noise.sampling import BLOCK
from torchrisk.noise.seeds import seed_of
from torchrisk.risk.stacked import Weighed

#: A learner with constant memory keeps so many samples for limits. The CVaR of the worst 1 % of
#: them is then too low by about 1 % of the tail's spread.
_LIMIT_ROWS = 4096


@dataclass
class Context:
    """What a learner works with."""

    engine: Engine
    trials: Sequence[int]
    seed: int
    #: Room for what a learner can work out again; it is not stored.
    cache: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: `Live` feeds this one. The loop replaces it with one that draws its samples.
        self.history = History(self.engine)
        #: The gradient of what the agents pay for limits in this episode, `[trials, D]`.
        self.charge: Tensor | float = 0.0
        #: The multipliers of the shared limits and of the agents' own; None if there are none.
        self.prices = Prices(self.engine) or None
        own = OwnMultipliers(self.engine) if self.engine.has_own_limits else None
        self.own_multipliers = own or None
        self.multipliers = [
            some for some in (self.prices, self.own_multipliers) if some is not None
        ]

    def only(self, positions: Sequence[int]) -> "Context":
        """For the learner of the names at these positions. The prices are the same."""
        mine = copy.copy(self)
        mine.engine, mine.cache, mine.rules = self.engine.only(set(positions)), {}, self.rules
        mine.history = History(mine.engine)
        return mine

    def random_keys(self, purpose: str) -> np.ndarray:
        """`[trials, N]`, for `counters`, from the seed, the trial and the agent's name."""
        layout = self.engine.layout
        keys = [
            [seed_of(self.seed, k, name, purpose) for name in layout.names] for k in self.trials
        ]
        places = np.arange(layout.count) - np.repeat(layout.firsts[:-1], layout.counts)
        return counters.mixed(np.array(keys, np.uint64).repeat(layout.counts, 1), places)

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.engine)

    def start(self) -> Tensor:
        """The starting actions, `[trials, D]`."""
        return self.engine.start.repeat(len(self.trials), 1)

    def estimate(
        self, state: State, rows: Sequence[Tensor], rule: Callable[[Costs], Weighed] | None = None
    ) -> Estimate:
        """The engine's estimate at the state's actions. Its gradient includes what they pay."""
        return self.with_charge(self.engine.estimate(state["x"], rows, rule))

    def with_charge(self, estimate: Estimate) -> Estimate:
        if not self.multipliers:
            return estimate
        return estimate._replace(gradient=estimate.gradient + self.charge)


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
    #: Whether it ever leaves its start.
    moves: ClassVar[bool] = True
    #: If the answer is an average, episode t moves it about `averaging / t` of the way to x.
    averaging: ClassVar[float] = 2
    #: Samples that are drawn under one seed. It is part of the stored format.
    block: ClassVar[int] = BLOCK
    #: Samples that each agent draws in an episode.
    samples: int
    #: The keys of its state, each `[trials, D]`, that an agent keeps while it is asleep.
    _step_keys: ClassVar[tuple[str, ...]] = ("x", "mean")
    #: The keys of the samples and costs that it keeps, `[trials, agents, ...]`. If the ranks divide
    #: the agents, each rank has only its own agents' rows.
    _sample_keys: ClassVar[tuple[str, ...]] = ()

    def assignments(self, count: int) -> Sequence[tuple["Algorithm", Sequence[int]]]:
        """Which learner has the names at which positions, in a game of so many names."""
        return [(self, range(count))]

    def parts(self, context: Context) -> Sequence[tuple["Algorithm", Context]]:
        """Those learners, each with its context. Their groups follow each other in the engine."""
        return [(self, context)]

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

    def with_sleepers(
        self, context: Context, before: State, after: State, is_asleep: Tensor
    ) -> State:
        """The state `after` a step, had the agents that are asleep, `[trials, N]`, not taken it.

        They have still seen their samples.
        """
        stays = is_asleep[:, context.engine.region.owner]
        keys = before.keys() & self._step_keys
        return after | {key: torch.where(stays, before[key], after[key]) for key in keys}

    def averaging_by_name(self, context: Context, state: State) -> list[float]:
        """`averaging`, or 0 for a name whose answer is its last action."""
        averaging = self.averaging if "mean" in state else 0
        return [averaging] * len(context.engine.layout.names)

    def holders(self, context: Context, key: str) -> Tensor | None:
        """For a tensor of the state that is sharded by agent: a mask `[N]` of the agents in its
        second dimension. None for a tensor that every rank has whole.
        """
        return context.engine.agent_mask() if key in self._sample_keys else None

    def completed(self, context: Context, state: State, episode: int) -> State | None:
        """The state after that episode, with whatever the steps have kept only in the `cache`.

        It is None if a step that failed has changed that since.
        """
        return state

    def answer(self, state: State) -> Tensor:
        """The learner's estimate of the equilibrium, `[trials, D]`."""
        return state["mean"] if "mean" in state else state["x"]
