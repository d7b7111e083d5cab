"""Dividing the chunks of populations among processes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import groupby
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchrisk.engine.group import Group


class Ranks(Protocol):
    """The processes, as `learning.team.Team` has them."""

    rank: int

    def share(self, count: int) -> range: ...
    def total(self, values: Tensor) -> Tensor: ...
    def is_true_on_any(self, mine: bool) -> bool: ...
    def in_step(self) -> AbstractContextManager[None]: ...


class Division(NamedTuple):
    """Each rank evaluates its share of each population's chunks, and all single agents."""

    ranks: Ranks
    #: The `Costs.key` that this rank evaluates.
    keys: Sequence[int]
    #: `[N]`: whether it reports an agent. Exactly one rank does.
    reports: Tensor

    @classmethod
    def of(cls, groups: Sequence[Group], ranks: Ranks, like: Tensor) -> "Division":
        keys, reports = [], torch.zeros_like(like, dtype=torch.bool)
        for _, same_name in groupby(range(len(groups)), lambda key: groups[key].positions[0]):
            chunks = list(same_name)
            mine = [chunks[k] for k in ranks.share(len(chunks))]
            keys += mine or chunks[:1]  # so that every rank meets every kind of agent
            for key in mine:
                reports[groups[key].index] = True
        return cls(ranks, keys, reports)

    def joined(self, values: Tensor, owners: Tensor | slice) -> Tensor:
        """`[..., m]` from all ranks, where the m values belong to these agents."""
        return self.ranks.total(torch.where(self.reports[owners], values, 0))
