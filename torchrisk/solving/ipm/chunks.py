"""The KKT conditions of a large population, with only one chunk's arrays in memory at a time.

A Newton step has some 50 arrays with a number for each agent and sample. Here, all but the iterates
themselves are worked out whenever they are read, and an iterate keeps no graph of autograd's.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from torchrisk.memory import off_heap, return_freed
from torchrisk.solving.ipm.conditions import Conditions, Item, Iterate
from torchrisk.solving.terms.function import FunctionTerm
from torchrisk.solving.terms.term import Term, TermValue


class Recomputed(Sequence[Item]):
    """A list whose items are made when they are read. It keeps only the latest one."""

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


class ChunkedConditions(Conditions):
    has_chunks = True

    def by_term(self, make: Callable[[int], Item]) -> Sequence[Item]:
        return Recomputed(make, len(self.terms))

    def value_with_tape(self, iterate: Iterate, k: int) -> TermValue:
        if isinstance(term := self.terms[k], FunctionTerm):
            return term.at(iterate.x, iterate.cones[k])
        return iterate.values[k]

    def _kept(self, term: Term, value: TermValue) -> TermValue:
        if not isinstance(term, FunctionTerm):
            return value
        return TermValue(value.gradient, [*map(off_heap, value.arguments)])

    def at(self, z: Tensor, cones: Any) -> Iterate:
        """Each term's cones are made only once, and are packed while they are at hand."""
        packed, mus = list[Any](), list[Tensor]()

        def packing() -> Any:
            for mine in cones:
                yield mine
                mus.extend(cone.mu for cone in mine if cone.pairs)
                packed.append([cone.packed() for cone in mine])

        return_freed()
        iterate = super().at(z, packing())
        iterate.cones = self.by_term(lambda k: [unpacked() for unpacked in packed[k]])
        iterate.mus = mus
        return iterate
