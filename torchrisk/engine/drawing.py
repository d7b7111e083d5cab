"""Drawing the fixed sample of a game, and how large it is by default."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine.engine import Engine
from torchrisk.engine.group import Group
from torchrisk.engine.sample import GroupSample, Sample, of_group
from torchrisk.engine.streams import GroupStream, batched_noise
from torchrisk.errors import about, whole_number
from torchrisk.memory import require
from torchrisk.model.game import drawers
from torchrisk.noise.sampling import has_sobol, require_own_rows

_MOST_SAMPLES, _LEAST_SAMPLES, _THIN_TAIL_SAMPLES = 16384, 64, 1024
_ALL_SAMPLES = 1 << 21  # about 2 GB in a solve
HELD_A_ROW = 12  # the fewest numbers that a solve holds for each agent of a group and each sample
_IN_TAIL = 4  # Sobol points, which give the CVaR of a normal cost to a few per cent


def given_sample(engine: Engine, rows: Sequence[Tensor]) -> Sample:
    """Equally likely rows `[n, *event]` for each name."""
    parts, each = [], [some[None] for some in rows]
    for group in engine._groups:
        xi = engine.cast(of_group(group, each))[None]
        parts.append(GroupSample(xi if group.noisy else xi[:, :, :1], None))
    return Sample(parts)


def default_size(engine: Engine) -> int:
    """Samples of a distribution: 16,384, halved until all agents together have 2 million.

    The halving ends at 64, or at up to 1,024 where that leaves a tail with fewer than 4.
    """
    alpha = min(float(np.min(group.measures.alpha)) for group in engine._groups)
    n, least = _MOST_SAMPLES, min(max(_LEAST_SAMPLES, _IN_TAIL / alpha), _THIN_TAIL_SAMPLES)
    while n * engine.layout.count > _ALL_SAMPLES and n // 2 >= least:
        n //= 2
    return n


def _one_draw(engine: Engine, group: Group) -> bool:
    """Whether the group's agents all get the same rows."""
    return (
        group.shares_a_table or not group.noisy or (group.shares_noise and engine.game.common_noise)
    )


def fixed_sample(engine: Engine, samples: int | None, seed: int, purpose: str = "fixed") -> Sample:
    """Every row of a table, or `samples` points of a distribution: Sobol where it can be."""
    n = default_size(engine) if samples is None else whole_number("samples", samples)
    seed = whole_number("seed", seed, 0)
    size = held = 0
    for group in engine._groups:
        noise, row = group.noise, engine.examples[group.positions[0]][0]
        rows = len(noise) if group.has_table else n if group.noisy else 1
        is_shared = _one_draw(engine, group) or (group.population and group.shares_noise)
        copies = 1 if is_shared else 2 * len(group)
        held = max(held, rows * HELD_A_ROW * len(group) * engine.start.element_size())
        size += rows * copies * row.nbytes
    require(size + held, engine.device, "this sample", "use fewer samples, or learn with Streaming")
    fixed, names = [], drawers(engine.game)
    for group in engine._groups:
        count = 1 if _one_draw(engine, group) else len(group.positions)
        noises = [agent.noise for agent in group.templates]
        for k, noise in zip(group.positions[:count], noises, strict=False):
            with about(names[k]):
                require_own_rows(noise)
        tables: list[Any] = noises[:count] if group.has_table else []
        weighted = [p for t in tables if (p := getattr(t, "probabilities", None)) is not None]
        if tables and group.varied_noise:
            drawn = batched_noise(group).values
        elif tables:
            drawn = (
                tables[0].values[None] if count == 1 else torch.stack([t.values for t in tables])
            )
        else:
            known = {id(noise): noise for noise in noises}
            has_points = {key: has_sobol(noise) for key, noise in known.items()}
            sobol = [has_points[id(noise)] for noise in noises]
            stream = GroupStream(group, names, (seed, purpose), sobol, _one_draw(engine, group))
            drawn = stream.rows(0, n if group.noisy else 1)
        xi = engine.cast(drawn)
        fixed.append(
            GroupSample(xi[None], torch.stack(weighted).to(engine.device) if weighted else None)
        )
    return Sample(fixed, is_whole=any(group.measures.has_fixed_rows for group in engine._groups))
