"""The record of a run, thinned so that its size is bounded."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchrisk.learning.run import Trace
from torchrisk.learning.settling import LEAST_POINTS

_MOST_POINTS = 4096
_MOST_NUMBERS = 1 << 23


def default_stride(episodes: int, numbers_a_point: int) -> int:
    """A power of two, so that a longer run records a subset of a shorter one's episodes."""
    points = max(2 * LEAST_POINTS, min(_MOST_POINTS, _MOST_NUMBERS // numbers_a_point))
    return 2 ** math.ceil(math.log2(math.ceil(episodes / points)))


class Recording:
    """Every `stride`-th episode and the latest one, in storage that is allocated once."""

    def __init__(self, episodes: int, stride: int) -> None:
        self.stride = stride
        self.steps: list[int] = []
        self._room = episodes // stride + 1
        self._storage: Trace = {}

    def among(self, episodes: range) -> list[int]:
        """Those of these next episodes that it would keep."""
        return [t for t in episodes if t % self.stride == 0 or t == episodes[-1]]

    def extend(self, steps: Sequence[int], trace: Trace) -> None:
        """Add later episodes. Those off the stride are kept only while they are the latest."""
        if not steps:
            return
        if self.steps and self.steps[-1] % self.stride:
            self.steps.pop()
        wanted = [k for k, t in enumerate(steps) if t % self.stride == 0 or k == len(steps) - 1]
        trace = trace if len(wanted) == len(steps) else {k: v[:, wanted] for k, v in trace.items()}
        place = slice(len(self.steps), len(self.steps) + len(wanted))
        for kind, values in trace.items():
            if kind not in self._storage:
                self._storage[kind] = values.new_empty(len(values), self._room, *values.shape[2:])
            self._storage[kind][:, place] = values
        self.steps += [steps[k] for k in wanted]

    def trace(self) -> dict[str, Tensor]:
        return {kind: values[:, : len(self.steps)] for kind, values in self._storage.items()}
