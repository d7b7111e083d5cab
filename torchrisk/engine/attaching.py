"""A sample in the graph of the tensors that it was made from."""

import operator
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrisk.engine.group import Group
from torchrisk.engine.sample import GroupSample, Sample
from torchrisk.engine.standin import tensors_in
from torchrisk.engine.streams import batched_noise
from torchrisk.errors import TorchriskError, about
from torchrisk.tensors import change_of, is_tracked

if TYPE_CHECKING:
    from torchrisk.engine.engine import Engine


def attached_sample(engine: "Engine", sample: Sample, held_out: bool) -> Sample:
    """With the same values. If rows were `held_out`, a table's values must need no gradient."""
    pairs = zip(engine._groups, sample.parts, strict=True)
    parts = [
        GroupSample(_attached_group(group, xi[0], held_out)[None], p) for group, (xi, p) in pairs
    ]
    return Sample(parts, sample.has_decisions, sample.is_whole)


def _attached_group(group: Group, xi: Tensor, held_out: bool) -> Tensor:
    """`xi` is `[agents or 1, n, *event]`."""
    if group.population is None:
        each = zip(group.names, group.templates, rows := xi.unbind(), strict=False)
        attached = [_attached(name, agent.noise, mine, held_out) for name, agent, mine in each]
        return xi if all(map(operator.is_, attached, rows)) else torch.stack(attached)
    name, varied = group.names[0], batched_noise(group, attached=True)
    if varied is None:  # the members share one noise, or each has its own draws of it
        return _attached(name, group.noise, xi, held_out)
    if isinstance(varied, Distribution):  # its parameters have the members first
        return _attached(name, varied, xi.transpose(0, 1), held_out).transpose(0, 1)
    tracked = {"values": varied.values} if is_tracked(varied.values) else {}
    return _attached(name, SimpleNamespace(_tracked=tracked), xi, held_out)


def _attached(name: str, noise: Any, rows: Tensor, held_out: bool) -> Tensor:
    with about(name):
        change = _change(noise, rows, held_out)
    return rows if change is None else rows + change.to(rows)


def _change(noise: Any, rows: Tensor, held_out: bool) -> Tensor | None:
    if isinstance(noise, Distribution):
        return _drawn(noise, rows) if any(map(is_tracked, tensors_in(noise))) else None
    tracked = getattr(noise, "_tracked", {})
    if "probabilities" in tracked:
        raise TorchriskError("gradients do not reach the scenarios' probabilities; detach them")
    if tracked and held_out:
        raise TorchriskError("gradients do not reach scenarios that are held out; drop holdout")
    return change_of(tracked["values"]) if tracked else None


def _drawn(noise: Distribution, rows: Tensor) -> Tensor:
    """Each sample keeps its quantile as the parameters change."""
    rows = rows.to(next(v for v in tensors_in(noise) if is_tracked(v)).device)
    try:
        levels, density = noise.cdf(rows), noise.log_prob(rows).detach().exp()
    except (NotImplementedError, RuntimeError, ValueError):
        levels = density = rows.new_zeros(0)
    if levels.shape != rows.shape or not levels.requires_grad:
        raise TorchriskError(
            f"gradients do not reach the parameters of its {type(noise).__name__}; draw standard "
            "noise, and shift and scale it in forward"
        )
    return -change_of(levels) / density
