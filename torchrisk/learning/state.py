"""What a learner remembers."""

from collections.abc import Callable

from torch import Tensor

#: Every tensor has the trials as its first dimension, so that a state can be stored, and divided
#: among processes, without knowing the learner.
State = dict[str, Tensor]
#: A step size: a constant, a function of the episode (from 1), or None to adapt it.
Rate = float | Callable[[int], float] | None


def prefixed(name: str, state: State) -> State:
    """A state as a part of another."""
    return {f"{name}/{key}": value for key, value in state.items()}


def part(name: str, state: State) -> State:
    """What was `prefixed` with this name."""
    start = len(name) + 1
    return {key[start:]: value for key, value in state.items() if key.startswith(f"{name}/")}
