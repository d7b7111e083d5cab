"""Order statistics along the last dimension."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrisk.tensors import is_transformed

_FEW_RANKS = 8  # with more different ranks than this, one sort beats a selection for each
LONG_ROW = 1 << 16  # from here on, narrowing a row first is cheaper than partitioning it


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
    if array.shape[-1] >= LONG_ROW:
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


def bracket(row: np.ndarray, index: int) -> tuple[float, float]:
    """Two values that the entry at `index` is very likely between, from a thin subsample."""
    sample = np.sort(row[:: len(row) // 8192 | 1])
    share = index / len(row)
    centre = int(share * len(sample))
    margin = int(4 * math.sqrt(len(sample) * share * (1 - share))) + 4
    low = sample[centre - margin] if centre >= margin else -np.inf
    return low, sample[centre + margin] if centre + margin < len(sample) else np.inf


def _select_long(row: np.ndarray, index: int) -> float:
    """Partition only what lies in a bracket around the answer."""
    low, high = bracket(row, index)
    reached = row >= low
    rank = index - (len(row) - np.count_nonzero(reached))
    reached &= row <= high
    between = row[reached]
    if 0 <= rank < len(between):
        return np.partition(between, rank)[rank]
    return np.partition(row, index)[index]


def descending(values: Tensor) -> Tensor:
    """The order of each row from its largest entry down, which only weighted samples need."""
    if uses_numpy(values):
        return torch.from_numpy(np.negative(values.numpy()).argsort())
    return values.argsort(descending=True)


def indicator(values: Tensor, level: Tensor, strict: bool) -> Tensor:
    """1 where a value is above `level` (or at it, unless `strict`), in the values' own dtype."""
    compare = torch.gt if strict else torch.ge
    if is_transformed(values):
        return compare(values, level).to(values.dtype)
    return compare(values, level, out=torch.empty_like(values))
