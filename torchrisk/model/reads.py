"""The ways in which a cost reads its rivals, each of which is linear in their actions."""

from typing import Any, NamedTuple

from torch import Tensor

from torchrisk.actions.structure import Structure


class Total(NamedTuple):
    """The sum of all actions of one structure, within the `Layout.of_part` of each of `parts`."""

    parts: tuple[str, ...]
    structure: Structure


class Named(NamedTuple):
    """A rival by name: one position for all agents of a batch, or one for each."""

    positions: tuple[int, ...]


#: Beside those, `reads` holds words. "sum" and "total" say which method asked for a `Total`.
NEIGHBORS = "neighbors"
EACH = "each"  # every rival by itself
Reads = dict[Any, None]  # an ordered set


class Shifts(NamedTuple):
    """Zeros that are added to what is read, so that autograd gives the derivatives in that."""

    #: It moves the agent's own action within a total, which `others.sum()` leaves out.
    own: Tensor | None
    by_read: dict[Any, Tensor]
