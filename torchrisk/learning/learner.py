"""The base class of a user's own learner."""

from typing import ClassVar

from torch import Tensor

from torchrisk.learning.me import Me


class Learner:
    """Subclass it as a frozen dataclass, whose fields are its settings, and define `step`.

    `me` stands for a batch of like agents in all trials. A state is a dict of tensors whose first
    two dimensions are `[trials, agents]`. Its `"x"`, `[trials, agents, entries]`, is played, and
    its `"answer"`, if it has one, is reported. All agents move at once.

    Keep all that changes in the state, and take random numbers from `me`. A run can then be
    resumed, or divided among processes, with the same result.
    """

    #: Set it to False if `step` uses cost values alone. The costs then need no gradients.
    gradients: ClassVar[bool] = True
    #: The samples that each agent draws in an episode.
    samples: int = 1

    def init(self, me: Me) -> dict[str, Tensor]:
        """The state before the first episode."""
        return {"x": me.start}

    def step(self, me: Me, state: dict[str, Tensor], t: int) -> dict[str, Tensor]:
        """The state after episode t, which counts from 1."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, me, state, t)")
