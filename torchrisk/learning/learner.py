"""The base class of a user's own learner."""

import inspect
from dataclasses import KW_ONLY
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

    def __init_subclass__(cls) -> None:
        """Makes `samples` a last, keyword-only field of a dataclass that does not declare it.

        An inherited field would come first, and so take the place of the subclass's first one.
        """
        declared = inspect.get_annotations(cls)
        if "samples" not in declared and "samples" not in getattr(cls, "__dataclass_fields__", ()):
            has_marker = any("KW_ONLY" in str(kind) for kind in declared.values())
            marker = {} if has_marker else {"_": KW_ONLY}
            cls.__annotations__ = declared | marker | {"samples": int}

    def init(self, me: Me) -> dict[str, Tensor]:
        """The state before the first episode."""
        return {"x": me.start}

    def step(self, me: Me, state: dict[str, Tensor], t: int) -> dict[str, Tensor]:
        """The state after episode t, which counts from 1."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, me, state, t)")
