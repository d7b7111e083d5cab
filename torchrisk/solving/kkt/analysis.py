"""The choice of a back end, from the pattern alone."""

from typing import NamedTuple

import numpy as np

from torchrisk.solving.kkt.batched import BatchedSchur
from torchrisk.solving.kkt.dense import DenseLU
from torchrisk.solving.kkt.graph import Adjacency
from torchrisk.solving.kkt.iterative import KrylovSchur
from torchrisk.solving.kkt.partition import partition
from torchrisk.solving.kkt.sparse import SparseDirect
from torchrisk.solving.kkt.system import Pattern, System
from torchrisk.solving.kkt.wide import analyse_wide

_SMALL = 150  # unknowns, up to which a dense LU takes less time than the call of a sparse one
_FILLED = 0.4  # the share of nonzeros from which there is little to gain from the zeros
#: The bandwidth over the root of the size is about 1 for a grid in the plane. Beyond this, as on a
#: random graph, the factors fill up.
_WIDEST_BAND = 4.0
_AFFORDABLE = 1e9  # multiplications in a banded factorisation, which beats Krylov steps until then
_MOST_LAST = 1000  # unknowns whose dense factors take as many
#: Fewer agents are tied too closely for their own equations to be a good preconditioner.
_MANY_AGENTS = 16


class Analysed(NamedTuple):
    pattern: Pattern
    system: System


def analysed(pattern: Pattern, earlier: Analysed | None) -> Analysed:
    """A nearby game keeps the ordering and the symbolic factors, if only numbers have changed."""
    if earlier is not None and pattern.equals(earlier.pattern):
        return earlier
    return Analysed(pattern, analyse(pattern))


def analyse(pattern: Pattern) -> System:
    if pattern.size <= _SMALL:
        return DenseLU(pattern)
    if pattern.tables:
        return analyse_wide(pattern, analyse)
    graph = Adjacency(pattern)
    if graph.degrees.sum() >= _FILLED * pattern.size**2:
        return DenseLU(pattern)
    if found := partition(pattern, graph):
        return BatchedSchur(pattern, found, analyse)
    if _fills_up(pattern, graph):
        return KrylovSchur(pattern, graph.is_dense, analyse)
    return SparseDirect(pattern, graph)


def _fills_up(pattern: Pattern, graph: Adjacency) -> bool:
    size = float(pattern.size)
    if size**3 <= _AFFORDABLE or len(np.unique(pattern.owners)) < _MANY_AGENTS:
        return False
    is_last, first_stage = graph.is_dense, pattern.is_first_stage
    if first_stage is not None:
        # The scenarios are apart without the first stage, and the agents without the prices.
        hubs = graph.degrees > np.sort(graph.degrees)[-_MOST_LAST]
        is_last = is_last | (first_stage if first_stage.sum() <= _MOST_LAST else hubs)
    band = graph.bandwidth(is_last)
    return band > _WIDEST_BAND * size**0.5 and size * band**2 > _AFFORDABLE
