"""One fixed sample of every agent's noise, for solving and checking."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.memory import require
from torchrisk.model.game import drawers
from torchrisk.noise.sampling import Stream, has_sobol
from torchrisk.noise.scenarios import Rows, Scenarios
from torchrisk.noise.seeds import generator

if TYPE_CHECKING:
    from torchrisk.engine.engine import Engine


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
        p = self.p[owners, rows]
        return Fixed(xi, p / p.sum(-1, keepdim=True))


class Sample:
    """The rows of noise that each agent's risk is taken over."""

    def __init__(self, parts: Sequence[Fixed]) -> None:
        self.parts = parts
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
            if (n := xi.shape[2]) <= size:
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
        return self.take(rows)


def given_sample(engine: "Engine", rows: Sequence[Tensor]) -> Sample:
    """Equally likely rows `[n, *event]` for each agent."""
    parts = []
    for group in engine._groups:
        xi = engine.cast(torch.stack([rows[i] for i in group.members]))[None]
        parts.append(Fixed(xi if group.noisy else xi[:, :, :1], None))
    return Sample(parts)


def default_size(agents: int) -> int:
    """Samples of a distribution: 16,384, halved down to 1,024 to keep all agents' to 2 million."""
    return next((n for n in (16384, 8192, 4096, 2048) if n * agents <= 1 << 21), 1024)


def _one_draw(engine: "Engine", group: Group) -> bool:
    """Whether the group's agents all get the same rows."""
    return (
        group.shares_a_table or not group.noisy or (group.shares_noise and engine.game.common_noise)
    )


def fixed_sample(
    engine: "Engine", samples: int | None, seed: int, purpose: str = "fixed"
) -> Sample:
    """Every row of a table, or `samples` points of a distribution: Sobol where it can be."""
    n = default_size(len(engine.game)) if samples is None else whole_number("samples", samples)
    seed = whole_number("seed", seed, 0)
    size = 0
    for group in engine._groups:
        noise, row = group.agents[0].noise, engine.examples[group.members[0]][0]
        rows = len(noise) if isinstance(noise, Rows) else n if group.noisy else 1
        copies = 1 if _one_draw(engine, group) else 2 * len(group)
        size += rows * (copies * row.nbytes + 16 * len(group) * engine.start.element_size())
    require(size, engine.device, "this sample", "use fewer samples, or learn with Streaming")
    fixed, names = [], drawers(engine.game)
    for group in engine._groups:
        count = 1 if _one_draw(engine, group) else len(group)
        parts, chances = [], []
        for i, agent in zip(group.members[:count], group.agents[:count], strict=True):
            noise, name = agent.noise, names[i]
            if isinstance(noise, Scenarios) and not has_sobol(noise):
                raise TorchriskError(
                    f"agent {name!r}: {type(noise).__name__}.sample does not draw its rows, so "
                    "learning and solving would see different noise; put what it draws into "
                    "Scenarios, or subclass a torch distribution"
                )
            if isinstance(noise, Rows):
                parts.append(noise.values)
                if isinstance(noise, Scenarios) and noise.probabilities is not None:
                    chances.append(noise.probabilities)
            else:
                stream = Stream(noise, (seed, purpose, name), has_sobol(noise))
                parts.append(stream.rows(0, n if group.noisy else 1))
        xi = engine.cast(parts[0][None] if count == 1 else torch.stack(parts))
        fixed.append(Fixed(xi[None], torch.stack(chances).to(engine.device) if chances else None))
    return Sample(fixed)
