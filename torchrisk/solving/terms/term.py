"""What every term of the KKT conditions has.

A term has some cones. At a point it gives its part of the Lagrangian's gradient and each cone's
argument, and then its part of the KKT system.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchrisk.solving.cones.cone import Cone, Tensors
from torchrisk.solving.kkt.blocks import Block


class Units(NamedTuple):
    """What counts as 1 on a path. The agent number N stands for what all agents share."""

    length: Tensor  # [D]
    cost: Tensor  # [N + 1]
    #: `[N + 1]`: a bound's complementarity product at mu = 1, which is about that of a CVaR's row.
    product: Tensor


@dataclass
class TermValue:
    """A term at a point."""

    gradient: Tensor  # [agents, d]
    arguments: list[Tensor]  # of its cones
    #: What the term needs in order to linearise itself there.
    tape: Any = None


@dataclass
class Linearization:
    """The cones at the places `explicit` are the block's rows. The rest are in its Hessian."""

    block: Block
    explicit: list[int] = field(default_factory=list)

    @property
    def function_block(self) -> Block:
        """That of the user's function itself, whose curvature shows whether it is convex."""
        return self.block

    def offsets(self, offsets: list[Tensor], changes: Sequence[Tensors]) -> list[Tensor]:
        """The cones' own offsets, plus what the changes of other cones' products add to them."""
        return offsets

    def force(self, offsets: Sequence[Tensor]) -> Tensor | None:
        """`[agents, d]`: what the offsets of cones that are not explicit add to the gradient."""
        return None

    def duals(
        self, dx: Tensor, offsets: Sequence[Tensor], solved: Sequence[Tensor]
    ) -> list[Tensor]:
        """The change of every cone's duals, from dx and those of the explicit ones."""
        return list(solved)

    def price_changes(self, duals: Sequence[Tensor]) -> dict[int, Tensor]:
        """From those, the change of the price of each kink in a limit, by its place."""
        return {}


class Term:
    columns: Tensor  # [agents, d], the entries that it concerns
    owners: Tensor  # [agents], whose units it is measured in

    def start(self, x: Tensor, mu: float) -> list[Cone]:
        """Its cones at `x`, with complementarity products of `mu * unit`."""
        raise NotImplementedError

    def reconciled(self, cones: list[Cone]) -> list[Cone]:
        """Its cones after a step, with any equation between them restored."""
        return cones

    def at(self, x: Tensor, cones: Sequence[Cone]) -> TermValue:
        raise NotImplementedError

    def linearize(self, value: TermValue, cones: Sequence[Cone]) -> Linearization:
        raise NotImplementedError
