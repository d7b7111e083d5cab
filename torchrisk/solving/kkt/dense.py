"""LAPACK's LU with partial pivoting, for a matrix that is small or mostly filled."""

import numpy as np
import torch
from scipy.linalg.lapack import dgetrf, dgetrs

from torchrisk.solving.kkt.system import Array, Pattern, Values

_THREADED = 1000  # unknowns, from which several threads pay; PyTorch has those


class DenseLU:
    name, uses_threshold, is_iterative = "dense LU", False, False

    def __init__(self, pattern: Pattern) -> None:
        pattern, self._size, self.nonzeros = pattern.flat(), pattern.size, pattern.size**2
        self._places = pattern.columns * pattern.size + pattern.rows  # LAPACK stores by columns

    def factor(self, values: Values, threshold: float = 0.0) -> "_Factors | None":
        matrix = np.bincount(self._places, values.flat(), self.nonzeros).reshape(self._size, -1).T
        rows, columns = values.balanced(matrix.diagonal())
        matrix *= rows[:, None]
        matrix *= columns
        lu, pivots, zero_pivot = _factored(matrix)
        return None if zero_pivot else _Factors(lu, pivots, rows, columns)


def _factored(matrix: Array) -> tuple[Array, Array, int]:
    if len(matrix) < _THREADED:
        return dgetrf(matrix, overwrite_a=True)
    lu, pivots, zero_pivot = torch.linalg.lu_factor_ex(torch.from_numpy(matrix))
    return lu.numpy(), pivots.numpy() - 1, int(zero_pivot)


class _Factors:
    def __init__(self, lu: Array, pivots: Array, rows: Array, columns: Array) -> None:
        self._lu, self._pivots, self._scales = lu, pivots, (rows, columns)

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        before, after = self._scales[::-1] if transposed else self._scales
        return dgetrs(self._lu, self._pivots, b * before, int(transposed))[0] * after

    def sign(self) -> float:
        swaps = np.count_nonzero(self._pivots != np.arange(len(self._pivots)))
        return (-1.0) ** int(swaps + np.count_nonzero(self._lu.diagonal() < 0))
