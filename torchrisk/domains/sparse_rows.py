"""Rows that are mostly zeros, as a network's flow balance is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.memory import require

#: Rows stay sparse from this many, if at most this share of their entries is filled.
_LEAST_ROWS, _MOST_FILLED = 150, 0.15


class SparseRows:
    """Stands in for matrices `[agents or 1, m, d]` in CPU memory.

    `matrix` is SciPy's, with one block for each agent on its diagonal.
    """

    def __init__(self, matrix: Any, count: int) -> None:
        given = sparse.csr_array(matrix)
        places = given.indices.astype(np.int32), given.indptr.astype(np.int32)
        self.matrix = sparse.csr_array((given.data, *places), given.shape)
        self.shape = (count, matrix.shape[0] // count, matrix.shape[1] // count)

    @classmethod
    def of(cls, blocks: Sequence[Any]) -> "SparseRows":
        return cls(blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, "csr"), len(blocks))

    def __len__(self) -> int:
        return self.shape[0]

    def block(self, a: int) -> Any:
        _, m, d = self.shape
        return self.matrix[a * m : (a + 1) * m, a * d : (a + 1) * d]

    def __getitem__(self, agents: slice | Tensor) -> "SparseRows":
        chosen = torch.arange(len(self), device="cpu")[agents].tolist()
        return self if chosen == list(range(len(self))) else self.of([*map(self.block, chosen)])

    @staticmethod
    def suit(rows: int, entries: int, nonzeros: int) -> bool:
        """Whether an agent's matrix is so large and empty that this form is the faster one."""
        return rows >= _LEAST_ROWS and nonzeros < _MOST_FILLED * rows * entries

    def to(self, like: Tensor) -> Any:
        """Itself; or a tensor like that, where a dense product is faster."""
        is_faster = self.suit(*self.shape[1:], self.matrix.nnz // len(self))
        return self if like.is_cpu and is_faster else dense(self, like)


def dense(matrix: Any, like: Tensor) -> Tensor:
    """A tensor, whether the matrices were one already or not."""
    if isinstance(matrix, Tensor):
        return matrix
    count, m, d = matrix.shape
    what = f"holding {count:,} polytopes of {m:,} rows as dense matrices"
    require(8 * count * m * d, like.device, what, "use fewer rows")
    entries, array = matrix.matrix.tocoo(), np.zeros((count * m, d))
    array[entries.row, entries.col % d] = entries.data
    return torch.from_numpy(array).view(count, m, d).to(like)
