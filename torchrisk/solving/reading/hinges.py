"""Adding up the maxima of two that have their kink at the same place.

A tariff in tiers, or `2 * relu(d) - relu(-d)`, is convex though some of its terms are concave. Left
apart, the concave kink would have no epigraph, and the search would stop on it.
"""

import numpy as np

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, joint_hashes
from torchrisk.solving.reading.expressions import Expressions

_NESTING = 3  # the most clamps within clamps that are taken apart
#: Kinks are at the same place if their coefficients agree in so many bits. The other 9 are left to
#: the rounding of the user's arithmetic.
_BITS = 44


class _Hinges:
    """The graph's maxima of two, from a block on. Their `first` argument is never the constant."""

    def __init__(self, graph: Expressions, start: int) -> None:
        blocks = [
            b for b in graph.blocks[start:] if type(b.atom) is atoms.Max and b.atom.arity == 2
        ]
        both = Affine.joined([block.arguments for block in blocks])
        evens, is_swapped = np.arange(0, len(both), 2), both.counts[::2] == 0
        self.first, self.second = both.take(evens + is_swapped), both.take(evens + ~is_swapped)
        #: Whether its second argument is a constant.
        self.has_level = self.second.counts == 0
        #: For each symbol, its place among them, or -1.
        self.place = np.full(graph.size, -1)
        if blocks:
            self.place[np.r_[tuple(block.results for block in blocks)]] = np.arange(len(evens))


def _without_residues(rows: Affine) -> Affine:
    """Merged, and without the terms that cancel but for rounding, whose sign would be chance."""
    sums = rows.merged()
    sizes = Affine(rows.indptr, rows.symbols, np.abs(rows.coefficients), rows.constant).merged()
    width = rows.symbols.max(initial=0) + 1
    places = np.searchsorted(sizes.rows * width + sizes.symbols, sums.rows * width + sums.symbols)
    return sums.only(~(np.abs(sums.coefficients) < 2.0**-_BITS * sizes.coefficients[places]))


def _replaced(rows: Affine, is_replaced: Array, by: Affine) -> Affine:
    """With a row of `by` in place of the symbol of each of these terms."""
    terms = rows.only(is_replaced)
    added = by.combined(terms.coefficients, np.arange(len(by)), terms.indptr)
    return _without_residues(rows.only(~is_replaced) + added)


def _unnested(graph: Expressions, hinges: _Hinges, rows: Affine) -> Affine:
    """With no term `max(k * max(v, a) + b, c)` for constants a, b, c and k, but hinges in v."""
    inner = np.where(hinges.first.counts == 1, hinges.first.largest(hinges.place, -1), -1)
    is_nested = hinges.has_level & (inner >= 0) & hinges.has_level[inner]
    places = hinges.place[rows.symbols]
    is_replaced = (places >= 0) & is_nested[places]
    if not is_replaced.any():
        return rows
    outer = places[is_replaced]
    argument, level = hinges.first.take(outer), hinges.second.constant[outer]
    k, b = argument.coefficients, argument.constant
    line = hinges.first.take(inner[outer]).scaled(k) + Affine.of_constants(b)
    corner = k * hinges.second.constant[inner[outer]] + b
    # For k > 0 the argument is max(line, corner), and for k < 0 it is min(line, corner). The level
    # is then below the corner, or the outer maximum would have been read as a constant.
    levels = Affine.of_constants(np.where(k > 0, np.maximum(level, corner), level))
    larger = graph.maximum(Affine.interleaved([line, levels]), 2)
    return _replaced(rows, is_replaced, larger + (argument - line).scaled((k < 0) * 1.0))


def _rounded(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS)


def _added_up(hinges: _Hinges, rows: Affine) -> Affine | None:
    """With one term for each kink at which terms of both signs meet; None if there is none."""
    is_kink = (hinges.first - hinges.second).merged().counts > 0
    is_hinge = (hinges.place[rows.symbols] >= 0) & is_kink[hinges.place[rows.symbols]]
    terms = rows.only(is_hinge)
    if not len(terms.symbols):
        return None
    first, second = (
        side.take(hinges.place[terms.symbols]) for side in (hinges.first, hinges.second)
    )
    # Each is `base + steepness * relu(u)`, where the first coefficient of u is 1.
    difference = (first - second).merged()
    lead = difference.coefficients[difference.indptr[:-1]]
    base, steepness = second.scaled((lead > 0) * 1.0) + first.scaled((lead < 0) * 1.0), np.abs(lead)
    u = difference.scaled(1 / lead)
    u = Affine(u.indptr, u.symbols, _rounded(u.coefficients), _rounded(u.constant))
    keys = joint_hashes(np.column_stack([u.hashes(), terms.rows.astype(np.uint64)]))
    _, leader, kink = np.unique(keys, return_index=True, return_inverse=True)
    has_signs = (np.bincount(kink, sign * terms.coefficients > 0) > 0 for sign in (1, -1))
    is_mixed = np.logical_and(*has_signs)[kink]
    if not is_mixed.any():
        return None
    relu = (Affine.of_symbols(terms.symbols) - base).scaled(1 / steepness)
    rewritten = base + relu.take(leader[kink]).scaled(steepness)
    is_hinge[is_hinge] = is_mixed
    return _replaced(rows, is_hinge, rewritten.take(np.flatnonzero(is_mixed)))


def with_hinges_added_up(graph: Expressions, start: int, rows: Affine) -> Affine:
    """The same functions, or these very rows if nothing cancels. Their atoms are in the graph's
    blocks from `start` on.
    """
    if not any(type(block.atom) is atoms.Max for block in graph.blocks[start:]):
        return rows
    hinges, flat = _Hinges(graph, start), rows.merged()
    if not ((hinges.place[flat.symbols] >= 0) & (flat.coefficients < 0)).any():
        return rows
    for _ in range(_NESTING):
        if (unnested := _unnested(graph, hinges, flat)) is flat:
            break
        hinges, flat = _Hinges(graph, start), unnested
    added_up = _added_up(hinges, flat)
    return rows if added_up is None else added_up
