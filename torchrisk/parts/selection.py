"""Order statistics along the last dimension: a selection, never a full sort of a long row."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrisk.parts.tensors import is_transformed

_FEW_RANKS = 8  # with more different ranks than this, one sort beats a selection for each
_LONG_ROW = 1 << 16  # from here on, narrowing a row first is cheaper than partitioning it
_NEAR = 8  # neighbours that a tracker remembers on each side
_TRACK_FROM = 96  # shorter rows are partitioned faster than they are tracked


def uses_numpy(values: Tensor) -> bool:
    """Whether NumPy can work on the tensor's own memory."""
    return values.is_cpu and values.element_size() >= 4 and not is_transformed(values)


def select(values: Tensor, index: np.ndarray) -> Tensor:
    """The entry at `index` of each row in ascending order, as `[..., 1]`.

    `index` is one number, or has one for each position in the dimension before the last.
    """
    if not uses_numpy(values):
        if index.ndim == 0:
            return values.kthvalue(int(index) + 1, keepdim=True).values
        ranks = torch.as_tensor(index[:, None], device=values.device)
        return values.sort().values.gather(-1, ranks.expand(*values.shape[:-1], 1))
    array = values.numpy()
    if array.shape[-1] >= _LONG_ROW:
        every = np.broadcast_to(index, array.shape[:-1])
        found = [_select_long(array[row], int(every[row])) for row in np.ndindex(every.shape)]
        return torch.from_numpy(np.array(found, array.dtype).reshape(*every.shape, 1))
    work = array.copy()
    if index.ndim == 0:
        work.partition(index)
        return torch.from_numpy(work[..., int(index), None].copy())
    if len(index) <= _FEW_RANKS:
        for row, rank in enumerate(index.tolist()):
            work[..., row, :].partition(rank)
    else:
        work.sort()
    return torch.from_numpy(work[..., np.arange(len(index)), index, None])


def _select_long(row: np.ndarray, index: int) -> float:
    """Bracket the answer from a thin subsample, then partition only what lies in the bracket."""
    sample = np.sort(row[:: len(row) // 8192 | 1])
    share = index / len(row)
    centre = int(share * len(sample))
    margin = int(4 * math.sqrt(len(sample) * share * (1 - share))) + 4
    low = sample[centre - margin] if centre >= margin else -np.inf
    high = sample[centre + margin] if centre + margin < len(sample) else np.inf
    reached = row >= low
    rank = index - (len(row) - np.count_nonzero(reached))
    reached &= row <= high
    between = row[reached]
    if 0 <= rank < len(between):
        return np.partition(between, rank)[rank]
    return np.partition(row, index)[index]


def indicator(values: Tensor, level: Tensor, strict: bool) -> Tensor:
    """1 where a value is above `level` (or at it, unless `strict`), in the values' own dtype."""
    compare = torch.gt if strict else torch.ge
    if is_transformed(values):
        return compare(values, level).to(values.dtype)
    return compare(values, level, out=torch.empty_like(values))


class Tracker:
    """`select` for rows that are seen again and again, a little longer and a little changed.

    It remembers which entries were near the answer, and counts to find which of them is the answer
    now. A second count proves it; a row that fails is sorted afresh. The result is always that of
    `select`, which takes over for a while when the order keeps changing.
    """

    def __init__(self) -> None:
        self._near: np.ndarray | None = None  # [rows, 2 * _NEAR + 1] positions in each row
        self._length = 0
        self._rest = 0  # calls left to hand to `select`
        self._failures = 0

    def __call__(self, values: Tensor, index: np.ndarray) -> Tensor:
        n = values.shape[-1]
        self._rest -= 1
        if n < _TRACK_FROM or n <= self._length or self._rest > 0 or not uses_numpy(values):
            self._near, self._length = None, n
            return select(values, index)
        self._length = n
        table = values.reshape(-1, n)
        array = table.numpy()
        ranks = np.empty(values.shape[:-1], np.int64)
        ranks[...] = index
        ranks = ranks.ravel()
        rows = np.arange(len(ranks))
        if self._near is None:
            self._near = np.empty((len(ranks), 2 * _NEAR + 1), np.int64)
            found, wrong = np.empty((len(ranks), 1), array.dtype), rows
        else:
            near = array[rows[:, None], self._near]
            near.sort()
            above = n - 1 - ranks
            shift = _count_above(table, near[:, _NEAR, None]) - above
            found = near[rows, np.minimum(np.maximum(_NEAR + shift, 0), 2 * _NEAR), None]
            wrong = np.flatnonzero(_count_above(table, found) != above)
            self._failures = self._failures + 1 if 4 * len(wrong) > len(rows) else 0
        if len(wrong):
            window = np.clip(ranks[wrong, None] + np.arange(-_NEAR, _NEAR + 1), 0, n - 1)
            self._near[wrong] = np.take_along_axis(array[wrong].argsort(), window, -1)
            found[wrong, 0] = array[wrong, self._near[wrong, _NEAR]]
        if self._failures >= 2:
            self._rest = 2 ** min(self._failures + 2, 8)
        return torch.from_numpy(found.reshape(*values.shape[:-1], 1))


def _count_above(table: Tensor, level: np.ndarray) -> np.ndarray:
    return indicator(table, torch.from_numpy(level), True).sum(-1).numpy().astype(np.int64)
