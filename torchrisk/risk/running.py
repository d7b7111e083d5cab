"""The tail of costs that are seen again and again, a little longer and a little changed."""

import numpy as np
import torch
from torch import Tensor

from torchrisk.risk.selection import select
from torchrisk.risk.tail import Alpha, count_above, full_weight, tie_share
from torchrisk.tensors import row_dot

_NEAR = 16  # neighbours of the VaR that are remembered on each side
_SHORT = 64  # shorter rows are partitioned faster than they are followed


class RunningTail:
    """`tail` and `tail_mean` for equally likely costs `[trials, agents, n]` in CPU memory.

    It remembers which samples were near the VaR, and guesses from the new costs which is the VaR
    now. Counting the mask, which is needed anyway, proves the guess; a row that fails is sorted
    afresh. What it remembers changes the time taken, and never a digit of the result.
    """

    def __init__(self, alpha: Alpha, exact: bool) -> None:
        self._levels, self._exact = alpha, exact
        self._alpha = self._rows = self._above = self._cursor = self._place = np.zeros(0, int)
        self._near: np.ndarray | None = None  # [rows, 2 * _NEAR + 1] places, by ascending cost
        self._length = self._failures = self._rest = 0

    def _guess(self, array: np.ndarray, above: np.ndarray) -> np.ndarray:
        assert self._near is not None
        starts = self._rows * array.shape[1]
        before, fresh = array.take(starts + self._place), array[:, self._length :]
        rose = fresh[:, 0] > before if fresh.shape[1] == 1 else (fresh > before[:, None]).sum(1)
        self._cursor += self._above - above + rose
        # A cursor that has left its row's neighbours makes a wrong guess, which is then caught.
        self._place = self._near.take(self._cursor, mode="clip")
        return array.take(starts + self._place)

    def _sort(self, array: np.ndarray, row: int, above: int) -> float:
        assert self._near is not None
        costs = array[row]
        rank = len(costs) - 1 - above
        low = min(max(rank - _NEAR, 0), len(costs) - 2 * _NEAR - 1)
        self._near[row] = near = costs.argsort()[low : low + 2 * _NEAR + 1]
        self._cursor[row], self._place[row] = row * len(near) + rank - low, near[rank - low]
        return costs[near[rank - low]]

    def _follow(
        self, array: np.ndarray, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The VaR, the mask and its count; or None while the order changes too much to follow."""
        rows, n = array.shape
        self._rest -= 1
        if self._rest > 0 or n < _SHORT or n <= self._length:
            return None
        if self._near is None:
            self._near = np.empty((rows, 2 * _NEAR + 1), np.int64)
            self._cursor, self._place = np.empty((2, rows), np.int64)
            var = np.array([self._sort(array, row, k) for row, k in enumerate(above.tolist())])
        else:
            var = self._guess(array, above)
        mask, count = _masked(array, var)
        wrong = (count != above + 1).nonzero()[0].tolist()
        self._failures = self._failures + 1 if len(wrong) > rows // 3 else 0
        if len(wrong) > max(rows // 3, 2) or self._failures > 3:
            self._rest = 256 if n > 2 * _SHORT else _SHORT
            return None
        for row in wrong:
            var[row] = self._sort(array, row, above[row])
            mask[row] = inside = array[row] >= var[row]
            count[row] = np.count_nonzero(inside)
        return var, mask, count

    def __call__(self, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The CVaR and the VaR, `[trials, agents]` each, and the weights."""
        trials, agents, n = costs.shape
        if len(self._rows) != trials * agents:
            self._rows, self._near = np.arange(trials * agents), None
            self._alpha = np.broadcast_to(self._levels, (trials, agents)).ravel()
        array, above = (
            np.ascontiguousarray(costs.numpy()).reshape(-1, n),
            count_above(self._alpha, n),
        )
        found = self._follow(array, above)
        self._length, self._above = n, above
        if found is None:
            ranks = n - 1 - (above[:agents] if np.ndim(self._levels) else np.asarray(above[0]))
            var, self._near = select(costs, np.asarray(ranks)).numpy().ravel(), None
            found = var, *_masked(array, var)
        var, weights, count = found
        cap = np.asarray(full_weight(self._alpha, n), array.dtype)
        risk = var + cap * (row_dot(weights, array) - count * var)
        weights *= cap[:, None]
        if self._exact:
            is_tied = array == var[:, None]
            if self._near is not None and np.count_nonzero(is_tied) == len(var):
                weights.put(self._rows * n + self._place, tie_share(cap * (count - 1), np.int64(1)))
            else:
                places = is_tied.ravel().nonzero()[0]
                owners = places // n
                ties = np.bincount(owners, minlength=len(var))
                weights.put(places, tie_share(cap * (count - ties), ties)[owners])
        return (
            torch.from_numpy(risk.reshape(trials, agents)),
            torch.from_numpy(var.reshape(trials, agents)),
            torch.from_numpy(weights.reshape(trials, agents, n)),
        )


def _masked(array: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mask = (array >= var[:, None]).astype(array.dtype)
    return mask, row_dot(mask)
