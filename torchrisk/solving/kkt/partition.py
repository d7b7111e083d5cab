"""A partition of the unknowns into many small components, and a border through which they meet."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchrisk.solving.kkt.graph import Adjacency
from torchrisk.solving.kkt.system import Array, Pattern
from torchrisk.solving.reading.affine import pointers

#: The unknowns of a border have at least this many times the links of any other.
_GAP = 2
#: The dense matrices may have this many times the entries that the pattern has nonzeros.
_PADDING = 8
#: Beyond so many unknowns, the cubic cost of a component counts, and it may have far fewer zeros.
SMALL_COMPONENT, _LARGE_PADDING = 32, 2
_TERMS_A_BATCH = 25_000  # below which sparse factors are as fast, and keep more digits


class Components(NamedTuple):
    """Components of one size k, in sets whose members all touch the same r border unknowns."""

    #: `[sets, members, k]`
    unknowns: Array
    #: `[sets, r]`, counted within the border, and in order.
    border: Array


class Partition(NamedTuple):
    batches: list[Components]
    border: Array


def partition(pattern: Pattern, graph: Adjacency) -> Partition | None:
    """The one with the smallest border that has the unknowns of most links; None if none pays."""
    degrees = np.flatnonzero(np.bincount(graph.degrees))
    for most in [degrees[-1], *degrees[:-1][degrees[1:] >= _GAP * degrees[:-1]][::-1]]:
        is_inner = graph.degrees <= most
        if 2 * is_inner.sum() < graph.size or not all(is_inner[b].all() for b in pattern.blocks):
            break
        if found := with_border(pattern, graph, ~is_inner, pattern.terms // _TERMS_A_BATCH):
            return found
    return None


def with_border(
    pattern: Pattern, graph: Adjacency, is_border: Array, most_batches: int
) -> Partition | None:
    """None if its dense matrices would be mostly zeros, or would be of too many shapes."""
    inner, border = np.flatnonzero(~is_border), np.flatnonzero(is_border)
    component = graph.components(~is_border)
    sizes, nonzeros = np.bincount(component), int(graph.degrees.sum())
    room = _PADDING * nonzeros
    if sizes @ sizes > (room if sizes.max() <= SMALL_COMPONENT else _LARGE_PADDING * nonzeros):
        return None
    by_component, starts = inner[component.argsort(kind="stable")], pointers(sizes)
    members = sparse.csr_array(
        (np.ones(len(inner), bool), by_component, starts), (len(sizes), graph.size)
    )
    touched = members @ graph.links[:, border]
    widths = np.diff(touched.indptr).astype(np.int64)
    # Components of one size that touch the same unknowns have the same sum of random numbers.
    marks = np.random.default_rng(0).integers(1 << 62, size=len(border))
    _, first, set_of, counts = np.unique(
        touched @ marks + sizes, return_index=True, return_inverse=True, return_counts=True
    )
    shapes = np.column_stack([counts, sizes[first], widths[first]])
    if sizes @ widths + shapes[:, 2] @ shapes[:, 2] > room:
        return None
    shapes, batch_of = np.unique(shapes, axis=0, return_inverse=True)
    if len(shapes) > most_batches:
        return None
    batches = []
    for batch, (count, k, r) in enumerate(shapes):
        mine = np.flatnonzero(batch_of[set_of] == batch)
        mine = mine[set_of[mine].argsort(kind="stable")]
        unknowns = by_component[starts[mine, None] + np.arange(k)].reshape(-1, count, k)
        links = touched.indices[touched.indptr[mine[::count], None] + np.arange(r)]
        batches.append(Components(unknowns, np.sort(links).astype(np.int64)))
    return Partition(batches, border)
