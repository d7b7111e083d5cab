"""Projecting the step of any optimizer, so that it rests only where the KKT conditions hold.

Adam scales each entry by a factor of its own. Its step along a face of a simplex can then point
straight out of the set although the gradient g does not, and a Euclidean projection would undo it
for ever. So the optimizer is given `g + normal` (Robinson's normal map), where `normal` is in the
domain's normal cone at x. It rests only where `g + normal = 0`. After its step to y,

    z = y + eta * normal,    x = P(z),    normal = (z - x) / eta,

where eta is the optimizer's recent step size. For plain SGD that is `x = P(x - eta * g)`. The
gradient enters linearly, so its noise adds no bias. A box needs no normal if the optimizer scales
each entry by itself, since clamping is the projection in every diagonal metric.
"""

import torch
from torch import Tensor

from torchrisk.domains.region import Region

_MEMORY = 0.9  # the step size is measured over about ten steps, as long as the usual momentum lasts
_RESOLVED = 1e3  # units of rounding in x, below which a move tells nothing of the step size


def first_normal_state(x: Tensor) -> dict[str, Tensor]:
    return {key: torch.zeros_like(x) for key in ("normal", "moves", "gradients")}


def projected_move(
    region: Region,
    state: dict[str, Tensor],
    x: Tensor,
    y: Tensor,
    gradient: Tensor,
    is_entrywise: bool,
) -> tuple[Tensor, dict[str, Tensor]]:
    """The new point and state, after the optimizer moved from x to y on `gradient + normal`."""
    if region.bounds is not None and is_entrywise:
        return y.clamp(*region.bounds), state
    normal, move = state["normal"], region.magnitude(y - x)
    counts = move > _RESOLVED * torch.finfo(x.dtype).eps * region.magnitude(x)
    moves = torch.where(counts, _MEMORY * state["moves"] + move, state["moves"])
    gradients = _MEMORY * state["gradients"] + region.magnitude(gradient + normal)
    gradients = torch.where(counts, gradients, state["gradients"])
    eta = (moves / gradients).nan_to_num(0, 0, 0)
    z = y + eta * normal
    x = region.project(z)
    normal = torch.where((region.separate & is_entrywise) | (eta == 0), 0, (z - x) / eta)
    return x, {"normal": normal, "moves": moves, "gradients": gradients}
