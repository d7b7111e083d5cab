"""LAPACK's LU with partial pivoting, for a matrix that is small or mostly filled."""

import numpy as np
import torch
from scipy.linalg.lapack import dgetrf, dgetrs

from torchrisk.solving.kkt.system import Array, Pattern, Values

_THREADED = 1000  # unknowns, from which several threads pay; PyTorch has those


class DenseLU:
    name, uses_threshold, is_iterative = "dense LU", False, False
    least_proximal = 0.0

    def __init__(self, pattern: Pattern) -> None:
        pattern, self._size, self.nonzeros = pattern.flat(), pattern.size, pattern.size**2
        self._places = pattern.columns * pattern.size + pattern.rows  # LAPACK stores by columns

    def factor(self, values: Values, threshold: float = 0.0) -> "_Factors | None":
        matrix = np.bincount(self._places, values.flat(), self.nonzeros).reshape(self._size, -1).T
        return factor_dense(matrix, values, slice(None))


def factor_dense(matrix: Array, values: Values, unknowns: Array | slice) -> "_Factors | None":
    """The matrix is over these of the unknowns. It is stored by columns, and is overwritten."""
    rows, columns = values.balanced(matrix.diagonal(), unknowns)
    matrix *= rows[:, None]
    matrix *= columns
    if len(matrix) < _THREADED:
        lu, pivots, zero_pivot = dgetrf(matrix, overwrite_a=True)
    else:
        lu, pivots, zero_pivot = map(
            np.asarray, torch.linalg.lu_factor_ex(torch.from_numpy(matrix))
        )
        pivots -= 1
    return None if zero_pivot else _Factors(lu, pivots, rows, columns)


class _Factors:
    def __init__(self, lu: Array, pivots: Array, rows: Array, columns: Array) -> None:
        self._lu, self._pivots, self._scales = lu, pivots, (rows, columns)

    def solve(self, b: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        before, after = self._scales[::-1] if transposed else self._scales
        return dgetrs(self._lu, self._pivots, b * before, int(transposed))[0] * after

    def sign(self) -> float:
        swaps = np.count_nonzero(self._pivots != np.arange(len(self._pivots)))
        return (-1.0) ** int(swaps + np.count_nonzero(self._lu.diagonal() < 0))
