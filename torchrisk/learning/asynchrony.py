"""Agents that see their rivals late, or that take a step only now and then."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError, about, real_number, whole_number
from torchrisk.learning.algorithm import Context
from torchrisk.learning.state import State
from torchrisk.model.game import Game, require_names
from torchrisk.noise import counters


def _by_name(game: Game, given: Any, what: str, check: Callable[[Any], Any]) -> Any:
    """As plain data: a number for all agents, or a dict with one for each name."""
    if not isinstance(given, Mapping):
        return check(given)
    require_names(game, given, what)
    found = {}
    for name in game:
        with about(name):
            found[name] = check(given.get(name, SYNCHRONOUS[what]))
    return found


def _probability(value: Any) -> float:
    if not 0 < real_number("awake", value) <= 1:
        raise TorchriskError(
            f"awake must be a probability above 0, got {value}; an agent that never moves has the "
            "learner Fixed()"
        )
    return float(value)


#: The values with which all agents move in every episode, and see each other at once.
SYNCHRONOUS = {"delay": 0, "awake": 1.0}


def checked_delay(game: Game, delay: Any) -> int | dict[str, int]:
    return _by_name(game, delay, "delay", lambda value: whole_number("delay", value, 0))


def checked_awake(game: Game, awake: Any) -> float | dict[str, float]:
    return _by_name(game, awake, "awake", _probability)


def for_each_name(game: Game, value: Any) -> list[Any]:
    return [value[name] for name in game] if isinstance(value, Mapping) else [value] * len(game)


class Asynchrony:
    """The state's `"earlier"` has the joint actions that were played in the latest episodes,
    `[trials, longest delay, D]`. Before the first episode, all have played their starts.
    """

    def __init__(self, context: Context, awake: float | Mapping[str, float]) -> None:
        engine = context.engine
        self._delay, self._device = engine.longest_delay, engine.device
        self._awake = np.repeat(for_each_name(engine.game, awake), engine.layout.counts)
        self.least_awake = float(self._awake.min())
        self._keys = context.random_keys("awake") if self.least_awake < 1 else None

    def init(self, x: Tensor) -> State:
        return {"earlier": x[:, None].repeat(1, self._delay, 1)} if self._delay else {}

    def step(self, before: State, after: State) -> State:
        """The state `after` an episode, with what was played in it."""
        if not self._delay:
            return after
        return after | {"earlier": torch.cat([before["earlier"][:, 1:], before["x"][:, None]], 1)}

    def is_asleep(self, t: int) -> Tensor | None:
        """`[trials, N]`, or None if all agents are always awake."""
        if self._keys is None:
            return None
        draws = counters.uniform(counters.mixed(self._keys, t), 1)[..., 0]
        return torch.from_numpy(draws >= self._awake).to(self._device)
