"""The sizes of a polytope's entries, and the bounds that its rows imply.

The rows are `rows @ x <= rhs`, with equality in the first `equal` of them.
"""

from typing import Any

import numpy as np
from scipy import sparse

_SWEEPS = 4  # through the rows, each of which passes what is known on to the neighbouring entries
_ALIKE = 1e3  # if all entries are within this factor of their median size, they all get that size


def nonzeros(rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the column and the value of each nonzero of a CSR matrix."""
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), rows.indices, rows.data


def implied_bounds(
    rows: Any, rhs: np.ndarray, equal: int, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bound propagation: a row bounds each of its entries, given the least that the rest can add.

    The bounds are rounded outward, so they hold on the whole polytope.
    """
    row, entry, a = nonzeros(rows)
    last = rows.indptr[equal]  # each equality counts a second time, with the opposite sign
    row, entry, a = (
        np.concatenate(v)
        for v in ((row, row[:last] + len(rhs)), (entry, entry[:last]), (a, -a[:last]))
    )
    ends, low, high = np.concatenate([rhs, -rhs[:equal]]), low.copy(), high.copy()
    for _ in range(_SWEEPS if len(a) else 0):
        least = a * np.where(a > 0, low[entry], high[entry])
        is_infinite = np.isinf(least)
        least[is_infinite] = 0
        total, sizes, infinite = (
            np.bincount(row, v, len(ends))[row] for v in (least, np.abs(least), is_infinite)
        )
        rounding = 64 * np.finfo(float).eps * (sizes + np.abs(ends[row]))
        has_open_rest = infinite - is_infinite > 0  # another term of its row has no least value
        room = np.where(has_open_rest, np.inf, ends[row] - (total - least) + rounding)
        before = np.concatenate([low, high])
        np.minimum.at(high, entry[a > 0], (room / a)[a > 0])
        np.maximum.at(low, entry[a < 0], (room / a)[a < 0])
        if np.array_equal(before, np.concatenate([low, high])):
            break
    return low, high


def _medians(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The lower median of each group's finite, positive values; infinite where it has none."""
    known = np.isfinite(values) & (values > 0)
    groups, values = groups[known], values[known]
    sizes = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], np.inf)
    return ordered[np.where(sizes > 0, sizes.cumsum() - sizes + (sizes - 1) // 2, -1)]


def entry_sizes(rows: Any, rhs: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """About how large each entry is where it matters in its rows, given its implied bounds.

    A row of size s suggests `s / |coefficient|` for each of its entries, and an entry takes the
    median suggestion. A row's size is its right side, or else its median term. Bounds only cap an
    entry's size, so a far one has no effect.
    """
    magnitudes = abs(rows)
    row, entry, a = nonzeros(magnitudes)
    largest = np.maximum(np.abs(low), np.abs(high))
    largest[largest == 0] = np.inf
    row_sizes, sizes = np.where(rhs != 0, np.abs(rhs), np.inf), largest
    for _ in range(_SWEEPS):
        sizes = np.minimum(_medians(entry, row_sizes[row] / a, len(low)), largest)
        if rhs.all():
            break
        if np.isinf(sizes[entry]).all():  # a cone has no size of its own
            sizes[entry[:1]] = 1
        row_sizes = np.where(rhs != 0, row_sizes, _medians(row, a * sizes[entry], len(rhs)))
    in_rows = sizes[entry][np.isfinite(sizes[entry])]
    typical = float(np.median(in_rows)) if len(in_rows) else 1.0
    # An entry that is in no row has only its bounds, which may be far.
    sizes = np.where(np.bincount(entry, minlength=len(low)) > 0, sizes, sizes.clip(None, typical))
    unusual = np.isfinite(sizes) & ((sizes > _ALIKE * typical) | (sizes < typical / _ALIKE))
    are_alike = not unusual.any() or _share_one_unit(magnitudes)
    if are_alike:
        return np.full(len(sizes), typical)
    return np.where(np.isfinite(sizes), sizes, typical)


def _share_one_unit(rows: Any) -> bool:
    """Whether the rows only add entries up and so tie them all together, as in a network of flows.

    There, sizes that follow each node's demand would double the steps of a solve.
    """
    from scipy.sparse.csgraph import connected_components

    row, entry, a = nonzeros(rows)
    if not (a == a[rows.indptr[row]]).all():
        return False
    # A graph over the rows and then the entries, in which each row points to its entries.
    count = sum(rows.shape)
    starts = np.pad(rows.indptr, (0, rows.shape[1]), "edge")
    graph = sparse.csr_array((a, entry + rows.shape[0], starts), (count, count))
    parts = connected_components(graph, directed=False)[1][row]
    return bool((parts == parts[0]).all())
