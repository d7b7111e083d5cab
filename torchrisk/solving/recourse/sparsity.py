"""Sparse Jacobians from autograd, in one pass for each colour (Curtis, Powell and Reid)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.solving.terms.jacobians import JacobianProducts

_FORWARD_SETUP = 2  # passes that it takes to build the graph of forward products


def _colours(pattern: np.ndarray) -> np.ndarray:
    """A colour for each row, so that two rows of one colour share no column. Greedy."""
    colours, used = np.zeros(len(pattern), np.int64), np.zeros((0, pattern.shape[1]), bool)
    for k, row in enumerate(pattern):
        free = np.flatnonzero(~used[:, row].any(1))
        if not len(free):
            used = np.vstack([used, np.zeros_like(row)])
        colours[k] = free[0] if len(free) else len(used) - 1
        used[colours[k]] |= row
    return colours


def _backward(output: Tensor, seed: Tensor, leaves: Sequence[Tensor]) -> Tensor:
    return torch.cat(pull_backs([output], [seed], leaves), 1)


class SparseJacobian:
    """That of an output `[pairs, m]` in leaves `[pairs, ...]`, whose columns are joined.

    Its pattern is that of any pair at the point where it is made, which should be a generic one.
    """

    def __init__(self, output: Tensor, leaves: Sequence[Tensor]) -> None:
        pattern = np.zeros((output.shape[1], sum(leaf.shape[1] for leaf in leaves)), bool)
        for k, seed in enumerate(torch.eye(output.shape[1], device="cpu").to(output)):
            parts = pull_backs([output], [seed], leaves, missing=None)
            seen = [
                leaf.new_zeros(leaf.shape[1]) if part is None else part.nan_to_num().abs_().amax(0)
                for part, leaf in zip(parts, leaves, strict=True)
            ]
            pattern[k] = (torch.cat(seen) != 0).cpu().numpy()
        self.rows, self.columns = (torch.from_numpy(v).to(output.device) for v in pattern.nonzero())
        by_row, by_column = _colours(pattern), _colours(pattern.T)
        self._is_forward = by_column.max() + _FORWARD_SETUP < by_row.max()
        colours = torch.from_numpy(by_column if self._is_forward else by_row).to(output.device)
        seeded, read = (self.columns, self.rows) if self._is_forward else (self.rows, self.columns)
        #: For each colour: its seed, the places of the nonzeros that it gives, and where they are.
        self._passes = []
        for colour in colours[seeded].unique().tolist():
            places = (colours[seeded] == colour).nonzero()[:, 0]
            self._passes.append(((colours == colour).to(output), places, read[places]))

    @torch.enable_grad()
    def __call__(self, output: Tensor, leaves: Sequence[Tensor]) -> Tensor:
        """`[pairs, nonzeros]`."""
        values = output.new_empty(len(output), len(self.rows))
        products = JacobianProducts([output], leaves) if self._is_forward else None
        for seed, places, read in self._passes:
            if products is None:
                pulled = _backward(output, seed, leaves)
            else:
                (pulled,) = products(seed.split([leaf.shape[1] for leaf in leaves]))
            values[:, places] = pulled[:, read]
        return values.nan_to_num_(0, 0, 0)
