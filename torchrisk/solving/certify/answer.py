"""What the search hands to the final check: plain numbers, none of which is taken on trust."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torchrisk.solving.kinks.function import Kinks
from torchrisk.solving.problem.limits import ByLimit
from torchrisk.solving.problem.problem import ByKey


class Witness(NamedTuple):
    """Dual variables, from which the check computes a plane below each agent's objective."""

    #: Where the plane is to touch.
    at: Tensor
    #: The costs' weights `[1, agents, n]`, except under a user's own measure.
    weights: ByKey
    multipliers: ByLimit
    #: The kinks of each function, and their duals.
    kinks: Mapping[int, tuple[Kinks, Sequence[Tensor]]]
    #: The duals of the domains' rows.
    rows: Mapping[int, Sequence[Tensor]]


class Answer(NamedTuple):
    x: Tensor
    multipliers: ByLimit
    witnesses: Sequence[Witness]
    #: Hints of where to look for more planes: each entry's size, and the relative error of `x`.
    lengths: Tensor
    error: float
