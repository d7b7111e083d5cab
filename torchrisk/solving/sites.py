"""Finding a function's kinks, and how far the argument of each varies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Graph, pull_backs
from torchrisk.solving.derivatives import uneven
from torchrisk.solving.kinks import FAR, Lifting, Site


class Found(NamedTuple):
    site: Site
    size: Tensor  # [agents, 1, 1]
    caps: Tensor  # of a tail
    is_own: bool  # whether it depends on the agent's own action


def find_kinks(
    call: Callable[[Any, Tensor], Graph], points: Tensor
) -> tuple[list[Site] | None, list[Found]]:
    """There are none if the function branches, and meets other kinks at some of `points`."""
    modes: list[Lifting] = []

    def around(run: Any) -> tuple[Tensor, ...]:
        with Lifting() as mode:
            run()
        modes.append(mode)
        if mode.sites != modes[0].sites:
            raise _Branches
        return (points[0, :0], *mode.seen)

    try:
        graph = call(around, points[0])
        if not modes[0].sites:
            return None, []
        seen = [
            graph.outputs[1:],
            *([v.detach() for v in call(around, x).outputs[1:]] for x in points[1:]),
        ]
    except _Branches:
        return None, []
    found = []
    for k, site in enumerate(modes[0].sites):
        z, about = (torch.stack([outputs[2 * k + j].detach() for outputs in seen]) for j in (0, 1))
        argument = seen[0][2 * k]
        is_own = (
            pull_backs([argument], [uneven(argument)], [graph.own], missing=None)[0] is not None
        )
        found.append(
            Found(site._replace(sign=site.sign or _sign(z, about)), _size(z), about[0], is_own)
        )
    return [kink.site for kink in found], found


class _Branches(BaseException):
    pass


def _sign(z: Tensor, first: Tensor) -> int:
    """Whether a `where` always took the larger of its two values, or always the smaller."""
    taken = torch.where(first > 0, z, -z)
    return 1 if bool((taken >= 0).all()) else -1 if bool((taken <= 0).all()) else 0


def _size(z: Tensor) -> Tensor:
    """From `[points, agents, rows, entries]`: the mean absolute deviation of each agent's."""
    z = torch.where(z.abs() < FAR, z, torch.nan).transpose(0, 1).flatten(1)
    mean = z.nanmean(1, keepdim=True)
    size = (z - mean).abs().nanmean(1, keepdim=True)
    return torch.where(size > 0, size, torch.where(mean.abs() > 0, mean.abs(), 1))[..., None]
