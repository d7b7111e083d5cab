"""Lists whose items are worked out when they are read, so that only one is in memory at a time.

A Newton step has some 50 arrays with a number for each agent and sample. Over the chunks of a large
population, all but the iterates themselves are such lists.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")


class Recomputed(Sequence[Item]):
    """It keeps the latest item, which is the one that is usually read again."""

    def __init__(self, make: Callable[[int], Item], count: int) -> None:
        self._make, self._count = make, count
        self._latest: dict[int, Item] = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, k: Any) -> Any:
        if (k := range(self._count)[k]) not in self._latest:
            self._latest = {k: self._make(k)}
        return self._latest[k]

    def __iter__(self) -> Iterator[Item]:
        yield from map(self.__getitem__, range(self._count))
        self._latest = {}


def listed(make: Callable[[int], Item], count: int, is_recomputed: bool) -> Sequence[Item]:
    return Recomputed(make, count) if is_recomputed else [make(k) for k in range(count)]
