"""A sample in the graph of the tensors that it was made from."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrisk.engine.rows import Table
from torchrisk.engine.sample import Fixed, Sample
from torchrisk.engine.standin import tensors_in
from torchrisk.engine.streams import batched_noise
from torchrisk.errors import TorchriskError, about
from torchrisk.tensors import change_of, is_tracked

if TYPE_CHECKING:
    from torchrisk.engine.engine import Engine


def attached_sample(engine: "Engine", sample: Sample, held_out: bool) -> Sample:
    """With the same values. If rows were `held_out`, a table's values must need no gradient."""
    parts = []
    for group, (xi, p) in zip(engine._groups, sample.parts, strict=True):
        changes = []
        if (noise := batched_noise(group, attached=True)) is not None:
            with about(group.names[0]):
                parts.append(Fixed(xi + _change_of_members(noise, xi[0], held_out), p))
            continue
        if group.population and len(xi[0]) > 1:  # they have their own draws of one noise
            with about(group.names[0]):
                change = _change(group.templates[0].noise, xi[0], held_out)
            parts.append(Fixed(xi if change is None else xi + change.to(xi), p))
            continue
        for name, agent, rows in zip(group.names, group.templates, xi[0], strict=False):
            with about(name):
                changes.append(_change(agent.noise, rows, held_out))
        if any(change is not None for change in changes):
            moves = [torch.zeros_like(xi[0, 0]) if v is None else v.to(xi) for v in changes]
            xi = xi + torch.stack(moves)
        parts.append(Fixed(xi, p))
    return Sample(parts)


def attached_table(engine: "Engine", table: Table, held_out: bool) -> Table:
    """The same, for a game with recourse."""
    xi = []
    for (name, agent), rows in zip(engine.game.items(), table.xi, strict=True):
        with about(name):
            change = _change(agent.noise, rows, held_out)
        xi.append(rows if change is None else rows + change.to(rows))
    return table._replace(xi=xi)


def _change_of_members(noise: Any, rows: Tensor, held_out: bool) -> Tensor | float:
    """For noise that has the members as its first dimension, as their `rows` do."""
    if isinstance(noise, Distribution):
        change = _change(noise, rows.transpose(0, 1), held_out)
        return 0.0 if change is None else change.transpose(0, 1).to(rows)
    tracked = SimpleNamespace(_tracked={"values": noise.values} if is_tracked(noise.values) else {})
    change = _change(tracked, rows, held_out)
    return 0.0 if change is None else change.to(rows)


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
