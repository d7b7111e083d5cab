"""A user's function at a point, in autograd's graph, and its part in a Newton step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Graph, pull_backs
from torchrisk.solving.derivatives import Coefficients, Pushes
from torchrisk.solving.kink_duals import Tail
from torchrisk.solving.pairs import Tensors
from torchrisk.solving.terms import Linearised, Local


class Taped(NamedTuple):
    graph: Graph
    gradient: Tensor
    arguments: list[Tensor]  # in the graph
    adjoints: list[Tensor]  # the Lagrangian's derivative in each kink's value
    lagrangian: Tensor
    priced: Coefficients


def nonzero(adjoint: Tensor) -> Tensor:
    least = torch.finfo(adjoint.dtype).eps ** 3
    return torch.where(adjoint.abs() > least, adjoint, least)


def by_leaf(found: Sequence[Any], graph: Graph) -> tuple[Tensor, Tensor, Tensor | None]:
    """In the own action; in it with its part of the rivals' sum; and in what is read."""
    mirror = None if graph.mirror is None else found[1]
    right = found[0] if mirror is None else found[0] + mirror
    return found[0], right, None if graph.read is None else found[-1]


@dataclass(kw_only=True)
class InGraph(Linearised):
    """The kinks that are not explicit, through products with their arguments' Jacobian."""

    local: Local
    families: Sequence[Any]
    leaves: list[Tensor]

    def __post_init__(self) -> None:
        self.taped: Taped = self.local.graph
        self._inside = [k for k in range(len(self.families)) if k not in self.explicit]
        self._arguments = [self.taped.arguments[k] for k in self._inside]
        self._pushes = Pushes(self._arguments, self.leaves) if self._inside else None

    def offsets(self, offsets: list[Tensor], changes: Sequence[Tensors]) -> list[Tensor]:
        """As the products fall, the limits' kinks become sharper."""
        if priced := self.taped.priced.places:
            kinks = [(self.families[j], changes[j]) for j in priced]
            offsets[-1] += self.taped.priced.push([f.sharpening(c) for f, c in kinks])
        return offsets

    def force(self, offsets: Sequence[Tensor]) -> Tensor | float:
        if not self._inside:
            return 0.0
        adjoints, families = self.taped.adjoints, self.families
        seeds = [adjoints[k][..., None] * families[k].curved(offsets[k]) for k in self._inside]
        return pull_backs(self._arguments, seeds, self.leaves[:1])[0].nan_to_num(0, 0, 0)

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        found = dict(zip(self.explicit, solved, strict=True))
        for k in self.explicit:
            if isinstance(self.families[k], Tail):
                found[k] = (found[k] / nonzero(self.taped.adjoints[k]))[:, None]
        if self._pushes is not None:
            own, graph = dx[self.block.columns], self.taped.graph
            changes = [own] * (1 if graph.mirror is None else 2)
            if graph.read is not None:
                read = dx if graph.mirror is None else dx.view(-1, own.shape[1]).sum(0)
                changes.append(read.expand_as(graph.read))
            for k, change in zip(self._inside, self._pushes(changes), strict=True):
                found[k] = self.families[k].curved(change + offsets[k])
        return [found[k] for k in range(len(self.families))]

    def rises(self, duals: Sequence[Tensor]) -> dict[int, Tensor]:
        return self.taped.priced.pull(duals[-1]) if duals else {}
