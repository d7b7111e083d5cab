"""Where the samples of a group's agents come from."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.model.paths import distribution_with
from torchrisk.noise.members import MemberStream
from torchrisk.noise.sampling import BLOCK, Key, Stream


def batched_noise(group: Group, attached: bool = False) -> Any:
    """That of a population's members, with them as a first dimension; None if they share one."""
    if not (varied := group.varied("noise")):
        return None
    varied = varied if attached else {key: value.detach() for key, value in varied.items()}
    return SimpleNamespace(**varied) if group.has_table else distribution_with(group.noise, varied)


class GroupStream:
    """`drawers` has the name under which each of the game's names draws. With `is_common`, all the
    group's agents get the first one's samples.
    """

    def __init__(
        self,
        group: Group,
        drawers: list[str],
        key: Key,
        sobol: list[bool],
        is_common: bool,
        block: int = BLOCK,
    ) -> None:
        self._streams: list[Stream] = []
        self._members, self.block = None, block
        if group.population is None:
            some = zip(group.positions, group.templates, sobol, strict=True)
            for k, agent, is_sobol in list(some)[: 1 if is_common else None]:
                self._streams.append(Stream(agent.noise, (*key, drawers[k]), is_sobol, block))
            self.count = len(self._streams)
            return
        key = (*key, drawers[group.positions[0]])
        key += () if is_common or sobol[0] else (group.population.places.start,)
        noise = group.noise, batched_noise(group)
        self._members = MemberStream(*noise, len(group), key, sobol[0], is_common, block)
        self.count, self.block = 1 if self._members.is_shared else len(group), self._members.block

    def rows(self, start: int, stop: int) -> Tensor:
        """`[count, n, *event]`."""
        if self._members is not None:
            return self._members.of_members(start, stop)
        return torch.stack([stream.rows(start, stop) for stream in self._streams])
