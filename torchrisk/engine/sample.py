"""One fixed sample of every agent's noise, for solving and checking."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.noise.seeds import generator


class GroupSample(NamedTuple):
    """One group's fixed sample."""

    xi: Tensor  # [1, agents or 1, n, *event]
    p: Tensor | None  # [agents or 1, n], or None for equally likely rows

    @property
    def arguments(self) -> tuple[Tensor, ...]:
        """The last of `Group.call`: `xi`, and any probabilities."""
        return (self.xi,) if self.p is None else (self.xi, self.p[None])

    def take(self, rows: Tensor, weighted: bool = False) -> "GroupSample":
        """The rows `[agents or 1, m]`: equally likely, or `weighted` in their old proportions."""
        owners = torch.arange(self.xi.shape[1], device=rows.device)[:, None]
        xi = self.xi[:, owners, rows]
        if not weighted or self.p is None:
            return GroupSample(xi, None)
        p = self.p[owners[: len(self.p)], rows]
        return GroupSample(xi, p / p.sum(-1, keepdim=True))


def rows_in_proportion(p: Tensor, size: int, shift: Tensor | float = 0.5) -> Tensor:
    """`[len(p), size]`: the row at `shift` of the way through each of `size` equal shares of p."""
    marks = ((torch.arange(size, device="cpu") + shift) / size).to(p).repeat(len(p), 1)
    return torch.searchsorted(p.cumsum(-1), marks).clamp(max=p.shape[1] - 1)


class Sample:
    """The rows of noise that each agent's risk is taken over.

    If it `has_decisions`, each row has a recourse of its own. Then no row can be left out, and
    neither can one where a measure holds something for each: the sample `is_whole`.
    """

    def __init__(
        self, parts: Sequence[GroupSample], has_decisions: bool = False, is_whole: bool = False
    ) -> None:
        self.parts, self.has_decisions = parts, has_decisions
        self.is_whole = is_whole or has_decisions
        #: By `Costs.key`, if some rows of a table are held out: the places of the others in it.
        self.places: dict[int, Tensor] = {}
        #: The most rows that an agent has.
        self.rows = max(part.xi.shape[2] for part in parts)

    def take(self, rows: Mapping[int, Tensor]) -> "Sample":
        """For the agents of each `Costs.key`, only the rows `[agents or 1, m]`, equally likely."""
        return Sample([p.take(rows[key]) if key in rows else p for key, p in enumerate(self.parts)])

    def thinned(
        self,
        size: int,
        weights: Mapping[int, Tensor] | None = None,
        source: torch.Generator | None = None,
    ) -> "Sample":
        """At most `size` rows for each agent, that stand for all.

        Given `weights` on the rows by `Costs.key`, half are the heaviest instead. They are the
        same in each call, unless they are drawn from a `source`.
        """
        rows = {}
        for key, (xi, p) in enumerate(self.parts):
            if (n := xi.shape[2]) <= size or self.is_whole:
                continue
            if p is not None:
                shift = 0.5 if source is None else torch.rand(size, generator=source, device="cpu")
                rows[key] = rows_in_proportion(p, size, shift)
            else:  # not a stride, which would pick one corner of a Sobol sequence or one weekday
                rows[key] = torch.randint(
                    n, (1, size), generator=source or generator("glance"), device="cpu"
                ).to(xi.device)
            if weights and key in weights:
                heavy = weights[key][0].topk(size // 2, sorted=False).indices
                rows[key] = torch.cat([rows[key][:, ::2].expand(len(heavy), -1), heavy], 1)
        return self.take(rows) if rows else self


def of_group(group: Group, rows: Sequence[Tensor]) -> Tensor:
    """A group's part of each name's rows `[agents or 1, n, *event]`."""
    mine = [rows[k] for k in group.positions]
    if group.population is None or len(mine[0]) == 1:
        return torch.cat(mine)
    return mine[0][group.population.places.start : group.population.places.stop]
