"""The samples that a batch is evaluated on: a growing history, or one fixed set."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.engine import Batch
from torchrisk.engine.group import Group
from torchrisk.errors import TorchriskError, about, whole_number
from torchrisk.memory import require
from torchrisk.noise.sampling import BLOCK, Stream, check_sampling, has_sobol, private_randomness
from torchrisk.noise.scenarios import Replay, Rows, Scenarios


def _share_a_table(group: Group) -> bool:
    first = group.agents[0].noise
    return isinstance(first, Rows) and all(agent.noise is first for agent in group.agents)


def _same_in_every_trial(group: Group) -> bool:
    return not group.noisy or isinstance(group.agents[0].noise, Replay)


class History:
    """Samples in the order of their arrival. Rows before the last `start` asked for are let go.

    Each group's samples are `[trials, agents, n, *event]`, where a length of 1 is shared.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._kept: list[Tensor] = []
        self._first = self._stop = 0
        self._head: list[Tensor] | None = None

    def append(self, fresh: Sequence[Tensor]) -> None:
        """Add the same number of rows for each group."""
        self._stop += fresh[0].shape[2]
        pairs = zip(self._kept, fresh, strict=True)
        self._kept = [torch.cat(pair, 2) for pair in pairs] if self._kept else list(fresh)

    def _usable(self, samples: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(self.batch.groups, samples, strict=True)
        return [xi if group.noisy else xi[:, :, :1] for group, xi in pairs]

    def rows(self, start: int, stop: int) -> list[Tensor]:
        if start > self._first:
            self._kept = [xi[:, :, start - self._first :] for xi in self._kept]
            self._first = start
        rows = [xi.narrow(2, 0, stop - start) for xi in self._kept]
        # A matrix product's last digit can depend on where its input lies in memory, which for
        # later rows would differ between a resumed run and an unbroken one.
        return self._usable([xi.clone() for xi in rows] if start else rows)

    def head(self, n: int) -> list[Tensor]:
        """The first n rows, kept for good. Ask for them before letting them go."""
        if self._head is None:
            self._head = [xi.clone() for xi in self.rows(0, n)]
        return self._head


class Drawn(History):
    """The history of the given trials, drawn from each agent's noise when it is asked for."""

    def __init__(self, batch: Batch, trials: Sequence[int], seed: int, sampling: str) -> None:
        super().__init__(batch)
        if sampling not in ("iid", "sobol"):
            raise TorchriskError(f'sampling must be "iid" or "sobol", got {sampling!r}')
        self._streams = []
        for group in batch.groups:
            members = list(zip(group.names, group.agents, strict=True))
            for name, agent in members:
                with about(name):
                    check_sampling(agent.noise, sampling)
            fixed = _same_in_every_trial(group)
            if fixed and (not group.noisy or _share_a_table(group)):
                members = members[:1]
            sobol = sampling == "sobol"
            self._streams.append(
                [
                    [Stream(agent.noise, (seed, trial, name), sobol) for name, agent in members]
                    for trial in (trials[:1] if fixed else trials)
                ]
            )

    def bytes_a_row(self, trials: int) -> int:
        """The size of one episode's samples, had this history so many trials."""
        return sum(
            (1 if _same_in_every_trial(group) else trials)
            * len(streams[0])
            * self.batch.examples[group.members[0]][0].nbytes
            for group, streams in zip(self.batch.groups, self._streams, strict=True)
        )

    def _draw(self, start: int, stop: int) -> list[Tensor]:
        drawn = []
        with private_randomness():
            for streams in self._streams:
                rows = torch.stack([s.rows(start, stop) for trial in streams for s in trial])
                drawn.append(self.batch.cast(rows).unflatten(0, (len(streams), -1)))
        return drawn

    def rows(self, start: int, stop: int) -> list[Tensor]:
        if start > self._stop:  # a resumed run
            self._kept, self._first, self._stop = [], start, start
        if stop > self._stop:
            end = -(-stop // BLOCK) * BLOCK
            self.append(self._draw(self._stop, end))
            self._stop = end  # a Replay may have ended sooner, but after the run's last row
        return super().rows(start, stop)

    def head(self, n: int) -> list[Tensor]:
        if self._head is None:
            self._head = self._usable(self._draw(0, n))
        return self._head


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


def default_size(agents: int) -> int:
    """Samples of a distribution: 16,384, halved down to 1,024 to keep all agents' to 2 million."""
    return next((n for n in (16384, 8192, 4096, 2048) if n * agents <= 1 << 21), 1024)


def fixed_sample(
    batch: Batch, samples: int | None, seed: int, purpose: str = "fixed"
) -> list[Fixed]:
    """Every row of a table, or `samples` points of a distribution: Sobol where it can be."""
    n = default_size(len(batch.game)) if samples is None else whole_number("samples", samples)
    seed = whole_number("seed", seed, 0)
    size = 0
    for group in batch.groups:
        noise, row = group.agents[0].noise, batch.examples[group.members[0]][0]
        rows = len(noise) if isinstance(noise, Rows) else n if group.noisy else 1
        copies = 1 if _share_a_table(group) else 2 * len(group)
        size += rows * (copies * row.nbytes + 16 * len(group) * batch.start.element_size())
    require(size, batch.device, "this sample", "use fewer samples, or learn with Streaming")
    fixed = []
    for group in batch.groups:
        count = 1 if _share_a_table(group) or not group.noisy else len(group)
        parts, chances = [], []
        for name, agent in zip(group.names[:count], group.agents[:count], strict=True):
            noise = agent.noise
            if isinstance(noise, Rows):
                parts.append(noise.values)
                if isinstance(noise, Scenarios) and noise.probabilities is not None:
                    chances.append(noise.probabilities)
            else:
                with private_randomness():
                    stream = Stream(noise, (seed, purpose, name), has_sobol(noise))
                    parts.append(stream.rows(0, n if group.noisy else 1))
        xi = batch.cast(parts[0][None] if count == 1 else torch.stack(parts))
        fixed.append(Fixed(xi[None], torch.stack(chances).to(batch.device) if chances else None))
    return fixed
