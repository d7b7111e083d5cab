"""Noise that drifts with time, or reacts to the actions."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchrisk.errors import TorchriskError
from torchrisk.noise.scenarios import Noise, Replay, Scenarios


class Process:
    """Noise whose sample in episode t is `transform(xi, t, actions)`.

    `xi` is one draw from `noise`, of shape `[*event]`, or zero if that is None. `t` is an int that
    counts from 1, and `actions` are those played in that episode, by name. Write `transform` for
    one draw in one trial, and take all its randomness from `xi`.

    Agents take the distribution as given, so no gradient flows through `actions`.
    """

    def __init__(
        self, noise: Noise, transform: Callable[[Tensor, int, Mapping[str, Any]], Any]
    ) -> None:
        if not isinstance(noise, Distribution | Scenarios | Replay | None):
            raise TorchriskError(
                "the noise of a Process must be a torch distribution, Scenarios(values), "
                f"Replay(values) or None, got {noise!r:.80}"
            )
        if not callable(transform):
            raise TorchriskError(
                f"transform must be a function of (xi, t, actions), got {transform!r:.80}"
            )
        self.noise = Scenarios([0.0]) if noise is None else noise
        self.transform = transform

    @property
    def columns(self) -> list[str] | None:
        """Those of its table, if it has one."""
        return getattr(self.noise, "columns", None)

    def __repr__(self) -> str:
        return f"Process({self.noise!r}, {getattr(self.transform, '__name__', '...')})"


def source_of(noise: Noise | Process) -> Noise:
    """What is drawn from."""
    return noise.noise if isinstance(noise, Process) else noise
