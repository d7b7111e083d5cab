"""Finding a function's kinks, and checking that lifting them leaves its values as they are."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import CheckpointError

from torchrisk.engine import Graph, pull_backs
from torchrisk.solving.cones.hinge import Hinge
from torchrisk.solving.kinks.function import (
    Kinks,
    LiftedFunction,
    LiftedKink,
    apply_without_checkpoints,
)
from torchrisk.solving.kinks.lifting import NO_CAP, KinksChanged, Lifting, Site
from torchrisk.solving.kinks.table import apply_rule
from torchrisk.tensors import uneven


def find_kinks(source: Any, points: Tensor, rivals: Tensor | None) -> Kinks:
    """The kinks that are met at all these points alike.

    There are none if the function branches, or if it differs from the user's own call when lifted.
    """
    for checkpoints in (False, True):
        try:
            kinks = _find(source, points, rivals, checkpoints)
            return (
                kinks
                if not kinks.lifted or all(_agrees(source, kinks, x, rivals) for x in points[:2])
                else Kinks()
            )
        except CheckpointError:
            continue
        except KinksChanged:
            break
    return Kinks()


def _find(source: Any, points: Tensor, rivals: Tensor | None, checkpoints: bool) -> Kinks:
    runs: list[Lifting] = []

    def run(function: Callable[[], Any]) -> tuple[Tensor, ...]:
        with Lifting(apply_without_checkpoints if checkpoints else apply_rule) as lifting:
            function()
        runs.append(lifting)
        if lifting.sites != runs[0].sites:
            raise KinksChanged
        return points[0, :0], *lifting.seen

    def at(x: Tensor) -> Graph:
        return source(run, x, x if rivals is None else rivals, rivals is None, ())

    first = at(points[0])
    if not runs[0].sites:
        return Kinks()
    seen = [[v.detach() for v in graph.outputs[1:]] for graph in (first, *map(at, points[1:]))]
    sites, lifted = [], []
    for k, site in enumerate(runs[0].sites):
        z, about = (torch.stack([outputs[2 * k + j] for outputs in seen]) for j in (0, 1))
        sites.append(_examined(site, z, about))
        if sites[-1].sign:
            argument = first.outputs[1 + 2 * k]
            (slope,) = pull_backs([argument], [uneven(argument)], [first.own], missing=None)
            lifted.append(LiftedKink(sites[-1], _size(z), about[0], slope is not None))
    return Kinks(sites, lifted, checkpoints)


def _examined(site: Site, z: Tensor, about: Tensor) -> Site:
    """With what its arguments `[points, agents, rows, entries]` have shown."""
    sign, has_infinities = site.sign, bool(z.isinf().any())
    if not sign:  # a `where`, which took its first value where `about` is 1
        taken = torch.where(about > 0, z, -z).nan_to_num(0)
        sign = 1 if bool((taken >= 0).all()) else -1 if bool((taken <= 0).all()) else 0
    if has_infinities and site.kind is not Hinge:
        is_maximum = about.numel() and bool((about == NO_CAP).all())
        sign = sign if is_maximum and bool(z.isfinite().any(-1).all()) else 0
    return site._replace(sign=sign if z.numel() else 0, has_infinities=has_infinities)


def _size(z: Tensor) -> Tensor:
    """`[agents, rows, 1]`: how far a row's argument moves between the points, or if that is more,
    the median deviation of all the agent's. A few far arguments, such as a big M, have no effect.
    """
    z = torch.where(z.isfinite(), z, torch.nan)
    moved = (z[1:] - z[0]).abs().nanmean((0, 3)).nan_to_num(0)[..., None]
    values = z[0].flatten(1)
    deviation = (values - values.nanmedian(1, keepdim=True).values).abs().nanmedian(1).values
    size = moved.maximum(deviation.nan_to_num(0)[:, None, None])
    level = z[0].abs().nanmean(-1, keepdim=True)
    return torch.where(size > 0, size, torch.where(level > 0, level, 1))


def _agrees(source: Any, kinks: Kinks, x: Tensor, rivals: Tensor | None) -> bool:
    """Whether the lifted costs and limits are the user's own at `x`."""
    lifted, plain = (
        LiftedFunction(source, k).with_unit_slopes(x, rivals) for k in (kinks, Kinks())
    )
    pull_backs([lifted.costs, lifted.limits], None, [lifted.graph.own])  # a checkpoint fails here
    return _close(lifted.costs, plain.costs, lifted.values) and _close(
        lifted.limits, plain.limits, lifted.values
    )


def _close(lifted: Tensor, plain: Tensor, kink_values: Sequence[Tensor]) -> bool:
    """To half the digits of their largest, since a rule may add up in another order."""
    is_finite = plain.isfinite()
    sizes = plain.detach().abs().nan_to_num(0, 0, 0)
    eps = max(torch.finfo(value.dtype).eps for value in [plain, *kink_values])
    rounding = eps**0.5 * (sizes + sizes.mean(1, keepdim=True))
    return bool((((lifted - plain).abs() <= rounding) | ~is_finite).all())
