"""Keeps the adaptive step from dying out after one huge gradient, as a logarithm gives near 0.

The rule in `steps.py` divides by the root of the summed squares of the gradients, so it would
remember such a gradient for thousands of episodes. Both safeguards compare a gradient with the last
one. They are for gradients over all samples so far: in a small batch, a rare huge one is the truth.
"""

import torch
from torch import Tensor

from torchrisk.domains.region import Region
from torchrisk.learning.state import State
from torchrisk.learning.steps import arithmetic

_OUTLIER = 100  # times both the last gradient and the usual one; noise never gives that
#: Steady travel lengthens the rule's radius only if a step covers more than about 1 / t of it. A
#: step of less than _SLOW / t has stalled, unless the gradient still falls faster than t ** -_SLOW.
_SLOW = 16
_PERIOD, _RELIEF = 8, 8  # so many episodes apart, the step of a stalled entry grows so many times


def guarded(
    region: Region, state: State, gradient: Tensor, t: int, delay: int
) -> tuple[State, Tensor]:
    """The state and the gradient for episode t's step.

    Runs that began without these safeguards have no `"last"` gradient, and go on without them.
    """
    if "last" not in state:
        return state, gradient
    last, state = state["last"], state | {"last": gradient}
    if t % _PERIOD == 0:
        state["norm"] = _relieved(region, state, gradient, last, t, delay)
    return state, _clipped(region, gradient, last, state["norm"], t)


def _clipped(region: Region, gradient: Tensor, last: Tensor, norm: Tensor, t: int) -> Tensor:
    """An outlier counts as long as the last gradient. If the next is as large, that one counts."""
    xp, space = arithmetic(region)
    g, before, remembered = (v if xp is torch else v.numpy() for v in (gradient, last, norm))
    size = space.magnitude(g)
    usual = xp.maximum(space.magnitude(before), remembered * t**-0.5)
    if not (is_outlier := size > _OUTLIER * usual).any():
        return gradient
    return torch.as_tensor(xp.where(is_outlier & (remembered > 0), g * (usual / size), g))


def _relieved(
    region: Region, state: State, gradient: Tensor, last: Tensor, t: int, delay: int
) -> Tensor:
    """The norm, lowered where the step has stalled.

    Only the part of the gradient that survives the projection counts.
    """
    x, norm = state["x"], state["norm"]
    size, change = region.magnitude(gradient), t / _SLOW * region.magnitude(gradient - last)
    stale = max(t / _SLOW, _RELIEF * t**0.5 / 2)  # the relief must not go below the usual norm
    stale *= 1 + delay  # late rivals make the gradient swing slowly, which looks like a stall
    is_stalled = (change < size) & (norm > stale * change)
    if not bool(is_stalled.any()):
        return norm
    rate = (state["radius"] / size).nan_to_num(0, 0, 0)
    free = region.magnitude(region.project(x - rate * gradient) - x) / rate
    is_stalled = (change < free) & (norm > stale * free)
    return torch.where(is_stalled, norm / _RELIEF, norm)
