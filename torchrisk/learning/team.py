"""The processes that share a job, on `torch.distributed`. Alone, a process is a team of one."""

import atexit
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchrisk.errors import TorchriskError

T = TypeVar("T")


_TIMEOUT = timedelta(days=365)  # a rank that dies is noticed at once, by its closed connection


@functools.lru_cache(maxsize=1)
def _group_without_timeout(world: Any) -> Any:
    """All ranks of this world, without Gloo's limit of 30 minutes on waiting for the slowest."""
    return dist.new_group(backend="gloo", timeout=_TIMEOUT)


def _leave() -> None:
    """A group's threads end only with its last reference. One that outlives Python aborts it."""
    _group_without_timeout.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


class _Abandoned(TorchriskError):
    """Another rank has failed, and `gather` will tell why."""


class Team:
    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size

    @classmethod
    def current(cls) -> "Team":
        """The ranks of the default process group, which is started here under `torchrun`."""
        if not dist.is_available():
            return cls()
        launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ
        if launched and not dist.is_initialized():
            dist.init_process_group("gloo")
            atexit.register(_leave)
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else cls()

    def share(self, count: int) -> range:
        """This rank's part of `range(count)`; the parts are in order, and rank 0's is not empty."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of `work`. If it raises on one rank, it raises on all."""
        if self.size == 1:
            return [work()]
        failure, group = None, _group_without_timeout(dist.group.WORLD)
        try:
            mine: tuple[Any, str | None] = work(), None
        except _Abandoned:
            mine = None, None
        except Exception as error:
            failure, mine = error, (None, str(error) or type(error).__name__)
        everyone: list[Any] = [None] * self.size
        with self._explained_disconnection():
            dist.all_gather_object(everyone, mine, group)
        if failure is not None:
            raise failure
        for rank, (_, message) in enumerate(everyone):
            if message is not None:
                raise TorchriskError(f"{message} (on rank {rank})")
        return [result for result, _ in everyone]

    @contextmanager
    def _explained_disconnection(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise TorchriskError(
                f"rank {self.rank} lost contact with another rank, which has probably died: "
                f"{str(error).splitlines()[0]:.200}"
            ) from None

    def _sum(self, values: Tensor) -> Tensor:
        found = values.to("cpu", memory_format=torch.contiguous_format, copy=True)
        with self._explained_disconnection():
            dist.all_reduce(found, group=_group_without_timeout(dist.group.WORLD))
        return found.to(values.device)

    def is_true_on_any(self, mine: bool) -> bool:
        return bool(self._sum(torch.tensor([int(mine)], device="cpu")))

    def _raise_if_another_failed(self) -> None:
        """All ranks say whether they have failed. One that has says so in `in_step`."""
        if self.is_true_on_any(False):
            raise _Abandoned("another rank has failed")

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks, on every rank. Call it inside `in_step`."""
        self._raise_if_another_failed()
        return self._sum(values)

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """If the block raises on one rank, it raises on the others, at their next `total`."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, _Abandoned):
                self.is_true_on_any(True)
            raise
        self._raise_if_another_failed()

    def each(self, work: Callable[[], T]) -> T:
        """This rank's own result of `work`. If it raises on one rank, it raises on all."""
        results: list[T] = []
        self.gather(lambda: results.append(work()))
        return results[0]

    def lead(self, work: Callable[[], T]) -> T:
        """Rank 0's result of `work`, on every rank."""
        return self.gather(lambda: work() if self.rank == 0 else None)[0]  # type: ignore[return-value]
