"""One fixed sample of every agent's noise, for solving and checking."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.engine.streams import GroupStream, batched_noise
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.memory import require
from torchrisk.model.game import drawers
from torchrisk.noise.sampling import has_sobol
from torchrisk.noise.scenarios import Rows, Scenarios
from torchrisk.noise.seeds import generator

if TYPE_CHECKING:
    from torchrisk.engine.engine import Engine

_MOST_SAMPLES, _LEAST_SAMPLES, _THIN_TAIL_SAMPLES = 16384, 64, 1024
_ALL_SAMPLES = 1 << 21  # about 2 GB in a solve
HELD_A_ROW = 12  # the fewest numbers that a solve holds for each agent of a group and each sample
_IN_TAIL = 4  # Sobol points, which give the CVaR of a normal cost to a few per cent


class Fixed(NamedTuple):
    """One group's fixed sample."""

    xi: Tensor  # [1, agents or 1, n, *event]
    p: Tensor | None  # [agents or 1, n], or None for equally likely rows

    def take(self, rows: Tensor, weighted: bool = False) -> "Fixed":
        """The rows `[agents or 1, m]`: equally likely, or `weighted` in their old proportions."""
        owners = torch.arange(self.xi.shape[1], device=rows.device)[:, None]
        xi = self.xi[:, owners, rows]
        if not weighted or self.p is None:
            return Fixed(xi, None)
        p = self.p[owners[: len(self.p)], rows]
        return Fixed(xi, p / p.sum(-1, keepdim=True))


class Sample:
    """The rows of noise that each agent's risk is taken over.

    If it `has_decisions`, each row has a recourse of its own. Then no row can be left out, and
    neither can one where a measure holds something for each: the sample `is_whole`.
    """

    def __init__(
        self, parts: Sequence[Fixed], has_decisions: bool = False, is_whole: bool = False
    ) -> None:
        self.parts, self.has_decisions = parts, has_decisions
        self.is_whole = is_whole or has_decisions
        #: By `Costs.key`, if some rows of a table are held out: the places of the others in it.
        self.places: dict[int, Tensor] = {}
        #: The most rows that an agent has.
        self.rows = max(part.xi.shape[2] for part in parts)

    def take(self, rows: Mapping[int, Tensor]) -> "Sample":
        """For the agents of each `Costs.key`, only the rows `[agents or 1, m]`, equally likely."""
        return Sample([p.take(rows[key]) if key in rows else p for key, p in enumerate(self.parts)])

    def thinned(
        self,
        size: int,
        weights: Mapping[int, Tensor] | None = None,
        source: torch.Generator | None = None,
    ) -> "Sample":
        """At most `size` rows for each agent, that stand for all.

        Given `weights` on the rows by `Costs.key`, half are the heaviest instead. They are the
        same in each call, unless they are drawn from a `source`.
        """
        rows = {}
        for key, (xi, p) in enumerate(self.parts):
            if (n := xi.shape[2]) <= size or self.is_whole:
                continue
            if p is not None:
                shift = 0.5 if source is None else torch.rand(size, generator=source, device="cpu")
                marks = ((torch.arange(size, device="cpu") + shift) / size).to(p).repeat(len(p), 1)
                rows[key] = torch.searchsorted(p.cumsum(-1), marks).clamp(max=n - 1)
            else:  # not a stride, which would pick one corner of a Sobol sequence or one weekday
                rows[key] = torch.randint(
                    n, (1, size), generator=source or generator("glance"), device="cpu"
                ).to(xi.device)
            if weights and key in weights:
                heavy = weights[key][0].topk(size // 2, sorted=False).indices
                rows[key] = torch.cat([rows[key][:, ::2].expand(len(heavy), -1), heavy], 1)
        return self.take(rows) if rows else self


def of_group(group: Group, rows: Sequence[Tensor]) -> Tensor:
    """A group's part of each name's rows `[agents or 1, n, *event]`."""
    mine = [rows[k] for k in group.positions]
    if group.population is None or len(mine[0]) == 1:
        return torch.cat(mine)
    return mine[0][group.population.places.start : group.population.places.stop]


def given_sample(engine: "Engine", rows: Sequence[Tensor]) -> Sample:
    """Equally likely rows `[n, *event]` for each name."""
    parts, each = [], [some[None] for some in rows]
    for group in engine._groups:
        xi = engine.cast(of_group(group, each))[None]
        parts.append(Fixed(xi if group.noisy else xi[:, :, :1], None))
    return Sample(parts)


def default_size(engine: "Engine") -> int:
    """Samples of a distribution: 16,384, halved until all agents together have 2 million.

    The halving ends at 64, or at up to 1,024 where that leaves a tail with fewer than 4.
    """
    alpha = min(float(np.min(group.measures.alpha)) for group in engine._groups)
    n, least = _MOST_SAMPLES, min(max(_LEAST_SAMPLES, _IN_TAIL / alpha), _THIN_TAIL_SAMPLES)
    while n * engine.layout.count > _ALL_SAMPLES and n // 2 >= least:
        n //= 2
    return n


def _one_draw(engine: "Engine", group: Group) -> bool:
    """Whether the group's agents all get the same rows."""
    return (
        group.shares_a_table or not group.noisy or (group.shares_noise and engine.game.common_noise)
    )


def fixed_sample(
    engine: "Engine", samples: int | None, seed: int, purpose: str = "fixed"
) -> Sample:
    """Every row of a table, or `samples` points of a distribution: Sobol where it can be."""
    n = default_size(engine) if samples is None else whole_number("samples", samples)
    seed = whole_number("seed", seed, 0)
    size = held = 0
    for group in engine._groups:
        noise, row = group.templates[0].noise, engine.examples[group.positions[0]][0]
        rows = len(noise) if isinstance(noise, Rows) else n if group.noisy else 1
        copies = (
            1
            if _one_draw(engine, group) or (group.population and group.shares_noise)
            else 2 * len(group)
        )
        held = max(held, rows * HELD_A_ROW * len(group) * engine.start.element_size())
        size += rows * copies * row.nbytes
    require(size + held, engine.device, "this sample", "use fewer samples, or learn with Streaming")
    fixed, names = [], drawers(engine.game)
    for group in engine._groups:
        count = 1 if _one_draw(engine, group) else len(group.positions)
        noises = [agent.noise for agent in group.templates]
        for k, noise in zip(group.positions[:count], noises, strict=False):
            if isinstance(noise, Scenarios) and not has_sobol(noise):
                raise TorchriskError(
                    f"agent {names[k]!r}: {type(noise).__name__}.sample does not draw its rows, so "
                    "learning and solving would see different noise; put what it draws into "
                    "Scenarios, or subclass a torch distribution"
                )
        tables: list[Any] = noises[:count] if isinstance(noises[0], Rows) else []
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
        fixed.append(Fixed(xi[None], torch.stack(weighted).to(engine.device) if weighted else None))
    return Sample(fixed, is_whole=any(group.measures.has_fixed_rows for group in engine._groups))
