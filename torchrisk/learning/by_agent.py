"""A learner for each agent, as one `Algorithm`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Estimate
from torchrisk.errors import TorchriskError, about
from torchrisk.learning.adapter import adapted
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.learner import Learner
from torchrisk.learning.state import State, part, prefixed
from torchrisk.model.game import Game, require_game, require_names

#: One learner for all agents, or one for each name.
Learners = Algorithm | Learner | Mapping[str, Algorithm | Learner]


def _are_equal(one: Any, other: Any) -> bool:
    with suppress(RuntimeError, ValueError):  # their settings hold arrays
        return one is other or (type(one) is type(other) and bool(one == other))
    return False


def distinct(given: Any, game: Game) -> list[tuple[Any, list[str]]]:
    """The different learners, each with the names of its agents in the game's order."""
    require_game(game)
    if not isinstance(given, Mapping):
        return [(given, list(game))]
    require_names(game, given, "the learners")
    found: list[tuple[Any, list[str]]] = []
    for name in game:
        if name not in given:
            raise TorchriskError(
                f"agent {name!r} has no learner; to change a few, start from "
                "dict.fromkeys(game, FirstOrder())"
            )
        names = next((names for learner, names in found if _are_equal(learner, given[name])), None)
        if names is None:
            with about(name):
                adapted(given[name])
            found.append((given[name], names := []))
        names.append(name)
    return found


def as_algorithm(given: Any, game: Game) -> Algorithm:
    """Agents with equal learners share one, so they move just as if all had that learner."""
    (first, _), *rest = found = distinct(given, game)
    if not rest:
        return adapted(first)
    position = {name: k for k, name in enumerate(game)}
    return ByAgent([(adapted(learner), [position[n] for n in names]) for learner, names in found])


class ByAgent(Algorithm):
    """Each learner has its own samples and state, and an engine for `only` its agents. It is given
    the joint actions, and of those that it returns, its own agents' entries are taken.
    """

    name = "mixed"

    def __init__(self, learners: Sequence[tuple[Algorithm, Sequence[int]]]) -> None:
        self._learners = learners

    def assignments(self, count: int) -> Sequence[tuple[Algorithm, Sequence[int]]]:
        return self._learners

    def parts(self, context: Context) -> Sequence[tuple[Algorithm, Context]]:
        if "parts" not in context.cache:
            parts = [(learner, context.only(positions)) for learner, positions in self._learners]
            owner = context.engine.region.owner
            context.cache["parts"] = parts
            context.cache["entries"] = [
                its_context.engine.agent_mask()[owner] for _, its_context in parts
            ]
        return context.cache["parts"]

    def age(self, t: int) -> int:
        return min(learner.age(t) for learner, _ in self._learners)

    def _each(self, context: Context, state: State) -> Iterator[tuple[Algorithm, Context, State]]:
        for k, (learner, its_context) in enumerate(self.parts(context)):
            yield learner, its_context, part(f"learner/{k}", state) | {"x": state["x"]}

    def _by_entry(self, context: Context, values: Sequence[Tensor]) -> Tensor:
        joint = values[0]
        for is_mine, mine in zip(context.cache["entries"][1:], values[1:], strict=True):
            joint = torch.where(is_mine, mine, joint)
        return joint

    def _joined(self, context: Context, before: State, states: Sequence[State]) -> State:
        """What is no learner's, such as the prices, is as it was `before`."""
        found = {key: value for key, value in before.items() if not key.startswith("learner/")}
        found["x"] = self._by_entry(context, [state["x"] for state in states])
        if any("mean" in state for state in states):
            found["mean"] = self._by_entry(context, [self.answer(state) for state in states])
        for k, state in enumerate(states):
            found |= prefixed(f"learner/{k}", {key: v for key, v in state.items() if key != "x"})
        return found

    def init(self, context: Context) -> State:
        states = [learner.init(its_context) for learner, its_context in self.parts(context)]
        return self._joined(context, {}, states)

    def require_episodes(self, context: Context, episodes: int) -> None:
        for learner, its_context in self.parts(context):
            learner.require_episodes(its_context, episodes)

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        steps = [
            learner.step(its_context, own, t)
            for learner, its_context, own in self._each(context, state)
        ]
        states, estimates = zip(*steps, strict=True)
        gradients, risks, vars_, seen = zip(*estimates, strict=True)
        estimate = Estimate(
            self._by_entry(context, gradients),
            torch.stack(risks).sum(0),
            torch.stack(vars_).sum(0),
            [costs for some in seen for costs in some],
        )
        return self._joined(context, state, states), estimate

    def with_sleepers(
        self, context: Context, before: State, after: State, is_asleep: Tensor
    ) -> State:
        pairs = zip(self._each(context, before), self._each(context, after), strict=True)
        states = [
            learner.with_sleepers(its_context, old, new, is_asleep)
            for (learner, its_context, old), (_, _, new) in pairs
        ]
        return self._joined(context, after, states)

    def holders(self, context: Context, key: str) -> Tensor | None:
        if not key.startswith("learner/"):
            return None
        _, k, rest = key.split("/", 2)
        learner, its_context = self.parts(context)[int(k)]
        return learner.holders(its_context, rest)

    def completed(self, context: Context, state: State, episode: int) -> State | None:
        each = self._each(context, state)
        states: list[Any] = [
            learner.completed(its_context, own, episode) for learner, its_context, own in each
        ]
        return None if None in states else self._joined(context, state, states)

    def averaging_by_name(self, context: Context, state: State) -> list[float]:
        found = [0.0] * len(context.engine.layout.names)
        for (learner, its_context, own), (_, positions) in zip(
            self._each(context, state), self._learners, strict=True
        ):
            of_all = learner.averaging_by_name(its_context, own)
            for position in positions:
                found[position] = of_all[position]
        return found
