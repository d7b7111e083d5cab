"""The samples that learners see: a history that grows by an episode at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk.engine.engine import Engine
from torchrisk.engine.group import Group
from torchrisk.engine.sample import GroupSample, Sample, of_group
from torchrisk.engine.streams import GroupStream
from torchrisk.errors import TorchriskError, about
from torchrisk.model.game import drawers
from torchrisk.noise.sampling import check_sampling
from torchrisk.noise.scenarios import Replay
from torchrisk.tensors import Index, as_index, is_finite


def _same_in_every_trial(group: Group) -> bool:
    return not group.noisy or isinstance(group.noise, Replay)


def _joined(kept: Tensor, fresh: Tensor) -> Tensor:
    """A population may see one sample for all at some times, and one each at others."""
    agents = max(kept.shape[1], fresh.shape[1])
    return torch.cat([xi.expand(len(xi), agents, *xi.shape[2:]) for xi in (kept, fresh)], 2)


class History:
    """Samples in the order of their arrival. Rows before the last `start` asked for are let go.

    Each group's samples are `[trials, agents, n, *event]`, where a length of 1 is shared.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._kept: list[Tensor] = []
        self._first = self._stop = 0
        self._head: list[Tensor] | None = None
        #: So many rows before the last `stop` are kept in any case.
        self.least_kept = 0

    def begin(self, t: int, x: Tensor) -> None:
        """Episode t begins, in which these actions are played."""

    def stored(self, episode: int) -> dict[str, Tensor]:
        """What a resumed run could not draw again, with the trials first."""
        return {}

    def restore(self, stored: Mapping[str, Tensor], episode: int) -> None:
        """Go back to what was `stored` after this episode."""

    def _append(self, fresh: Sequence[Tensor]) -> None:
        """Add the same number of rows for each group."""
        self._stop += fresh[0].shape[2]
        if not self._kept:
            self._kept = list(fresh)
            return
        for key, xi in enumerate(fresh):  # one at a time, so that they are not all held twice
            self._kept[key] = _joined(self._kept[key], xi)

    @contextmanager
    def extended(self, rows: Sequence[Tensor]) -> Iterator[None]:
        """Add each name's rows `[agents or 1, m, *event]` to one trial, unless the block raises."""
        before, engine = vars(self) | {"_kept": list(self._kept)}, self.engine
        fresh = (of_group(group, rows) for group in engine._groups)
        try:
            self._append([engine.cast(part)[None] for part in fresh])
            yield
        except BaseException:
            vars(self).update(before)
            raise

    def state_dict(self) -> dict[str, Any]:
        """A copy of the rows that are held."""
        rows = {"kept": self._kept, "head": self._head}
        copies = {key: held and [xi.clone() for xi in held] for key, held in rows.items()}
        return copies | {"first": self._first, "stop": self._stop}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if len(state["kept"]) != len(self.engine._groups):
            raise TorchriskError("the stored samples are those of a game with other agents")
        self._kept = [self.engine.cast(xi) for xi in state["kept"]]
        self._head = state["head"] and [self.engine.cast(xi) for xi in state["head"]]
        self._first, self._stop = state["first"], state["stop"]

    def after_first(self, n: int, start: int, stop: int) -> list[Tensor]:
        """The first n rows, and then these."""
        parts = zip(self.engine._groups, self._first_rows(n), self.rows(start, stop), strict=True)
        return [torch.cat(pair, 2) if group.noisy else pair[0] for group, *pair in parts]

    @cached_property
    def places(self) -> list[Index]:
        """For each `Costs.key`, those of its agents among the `count` that this rank evaluates."""
        agents = self.engine.agent_mask(on_this_rank=True).nonzero()[:, 0].cpu().numpy()
        groups, device = self.engine._groups, self.engine.device
        return [as_index(np.searchsorted(agents, group.members), device) for group in groups]

    @cached_property
    def count(self) -> int:
        return sum(map(len, self.engine._groups))

    @cached_property
    def _packing(self) -> tuple[int, torch.dtype]:
        examples = self.engine.examples
        is_floating = all(xi.is_floating_point() for xi in examples)
        size = max(xi[0].numel() for xi in examples)
        return size, self.engine.dtype if is_floating else torch.float64

    def packed(self, rows: Sequence[Tensor], trials: int) -> Tensor:
        """`[trials, count, n, E]`: rows in a form for a learner's state, whatever the groups are.

        Each sample is flattened, and padded with zeros to the longest.
        """
        (size, dtype), n = self._packing, max(xi.shape[2] for xi in rows)
        found = self.engine.start.new_empty((trials, self.count, n, size), dtype=dtype)
        for places, xi in zip(self.places, rows, strict=True):
            found[:, places] = self.padded(xi)
        return found

    def padded(self, xi: Tensor) -> Tensor:
        """One group's rows, as in `packed`."""
        (size, dtype), flat = self._packing, xi.reshape(*xi.shape[:3], -1)
        return (flat if flat.shape[3] == size else pad(flat, (0, size - flat.shape[3]))).to(dtype)

    def unpadded(self, key: int, padded: Tensor) -> Tensor:
        group = self.engine._groups[key]
        like = self.engine.examples[group.positions[0]]
        flat = padded[:, :, : None if group.noisy else 1, : like[0].numel()].to(like.dtype)
        return flat.reshape(*flat.shape[:3], *like.shape[1:])

    def _usable(self, samples: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(self.engine._groups, samples, strict=True)
        return [xi if group.noisy else xi[:, :, :1] for group, xi in pairs]

    def rows(self, start: int, stop: int) -> list[Tensor]:
        if start < self._first:
            raise TorchriskError(
                f"only the latest {stop - self._first:,} samples were kept, since no more were "
                "asked for before; ask for the most that you need from the first episode on"
            )
        if (first := min(start, stop - self.least_kept)) > self._first:
            self._kept = [xi[:, :, first - self._first :] for xi in self._kept]
            self._first = first
        rows = [xi.narrow(2, start - self._first, stop - start) for xi in self._kept]
        # A matrix product's last digit can depend on where its input lies in memory, which for
        # later rows would differ between a resumed run and an unbroken one.
        return self._usable([xi.clone() for xi in rows] if start else rows)

    def sample(self, n: int) -> Sample:
        """A copy of up to n of the first trial's rows that are held now."""
        return Sample([GroupSample(xi[:1, :, :n].clone(), None) for xi in self._usable(self._kept)])

    def _first_rows(self, n: int) -> list[Tensor]:
        """The first n rows, kept for good. Ask for them before letting them go."""
        if self._head is None:
            self._head = [xi.clone() for xi in self.rows(0, n)]
        return self._head


class Drawn(History):
    """The history of the given trials, drawn from each agent's noise when it is asked for."""

    def __init__(
        self, engine: Engine, trials: Sequence[int], seed: int, sampling: str, block: int
    ) -> None:
        super().__init__(engine)
        if sampling not in ("iid", "sobol"):
            raise TorchriskError(f'sampling must be "iid" or "sobol", got {sampling!r}')
        self._streams, names = [], drawers(engine.game)
        for group in engine._groups:
            for k, agent in zip(group.positions, group.templates, strict=True):
                with about(names[k]):
                    check_sampling(agent.noise, sampling)
            fixed, sobol = _same_in_every_trial(group), [sampling == "sobol"] * len(group.positions)
            common = engine.game.common_noise and group.shares_noise
            common |= fixed and (not group.noisy or group.shares_a_table)
            self._streams.append(
                [
                    GroupStream(group, names, (seed, trial), sobol, common, block)
                    for trial in (trials[:1] if fixed else trials)
                ]
            )
        #: The rows that are drawn at once.
        self.block = min(streams[0].block for streams in self._streams)

    def bytes_a_row(self, trials: int) -> int:
        """The size of one episode's samples, had this history so many trials."""
        return sum(
            (1 if _same_in_every_trial(group) else trials)
            * streams[0].count
            * self.engine.examples[group.positions[0]][0].nbytes
            for group, streams in zip(self.engine._groups, self._streams, strict=True)
        )

    def _draw(self, start: int, stop: int) -> list[Tensor]:
        drawn = []
        for streams in self._streams:
            drawn.append(self.engine.cast(torch.stack([s.rows(start, stop) for s in streams])))
        return drawn

    def rows(self, start: int, stop: int) -> list[Tensor]:
        if not self._first <= start <= self._stop:  # a resumed run, or one that goes back
            self._kept, self._first, self._stop = [], start, start
        if stop > self._stop:
            end = -(-stop // self.block) * self.block
            self._append(self._draw(self._stop, end))
            self._stop = end  # a Replay may have ended sooner, but after the run's last row
        return super().rows(start, stop)

    def _first_rows(self, n: int) -> list[Tensor]:
        if self._head is None:
            self._head = self._usable(self._draw(0, n))
        return self._head


class Transformed(History):
    """For agents with a `Process`. An episode's samples depend on the actions played in it, so a
    resumed run cannot draw them again, and those that are held are stored.
    """

    def __init__(self, drawn: Drawn, trials: int, samples: int) -> None:
        super().__init__(drawn.engine)
        self._drawn, self._trials, self._each_episode = drawn, trials, samples
        self.least_kept = samples

    def begin(self, t: int, x: Tensor) -> None:
        draws = self._drawn.rows((t - 1) * self._each_episode, t * self._each_episode)
        rows = self.engine.transformed(draws, x, t)
        for group, xi in zip(self.engine._groups, rows, strict=True):
            if xi.is_floating_point() and not is_finite(xi):
                a = int((~xi.isfinite()).nonzero()[0, 1])
                name = self.engine.layout.name_of(group.members[a])
                raise TorchriskError(f"agent {name!r}: its sample is NaN or infinite")
        self._append(self._expanded(rows, self._each_episode))

    def _expanded(self, rows: Sequence[Tensor], n: int) -> list[Tensor]:
        """With nothing shared, as after `restore`, so that a resumed run rounds alike."""
        pairs = zip(self.engine._groups, rows, strict=True)
        return [xi.expand(self._trials, len(g), n, *xi.shape[3:]).contiguous() for g, xi in pairs]

    def stored(self, episode: int) -> dict[str, Tensor]:
        if not episode:
            return {}
        rows = [xi[:, :, : episode * self._each_episode - self._first] for xi in self._kept]
        least_kept = torch.full([self._trials], self.least_kept, device=self.engine.device)
        return {"rows": self.packed(rows, self._trials), "least_kept": least_kept}

    def restore(self, stored: Mapping[str, Tensor], episode: int) -> None:
        self._kept, self._first = [], episode * self._each_episode
        self._stop = self._first
        if episode:
            n, self.least_kept = stored["rows"].shape[2], int(stored["least_kept"][0])
            rows = [self.unpadded(k, stored["rows"][:, some]) for k, some in enumerate(self.places)]
            self._kept, self._first = self._expanded(rows, n), self._stop - n
