"""The coefficients with which a function's limits add up its kinks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.solving.terms.jacobians import JacobianProducts, by_rows
from torchrisk.tensors import times, uneven

_FEW_LIMITS = 8  # a matrix of their coefficients costs one backward pass for each
_NO_BATCH = 1 << 30  # a size at which `by_rows` takes its rows one at a time


class Coefficients:
    """Those of the kinks whose coefficients in the `limits` are constant, at least 0, and not all
    0.

    `zeros` were added to the kinks' values, and are given by the kinks' places.
    """

    def __init__(self, limits: Tensor, zeros: dict[int, Tensor]) -> None:
        for turn in (1, 2) if zeros else ():
            seeds = [uneven(limits, turn) ** 8]
            adjoints = pull_backs([limits], seeds, list(zeros.values()), create_graph=True)
            zeros = {
                j: zero
                for (j, zero), a in zip(zeros.items(), adjoints, strict=True)
                if not a.requires_grad and bool(a.any() and (_without_rounding(a) >= 0).all())
            }
        self.places = list(zeros)
        self._limits = limits if zeros else torch.zeros_like(limits)  # which holds no graph
        self._zeros = list(zeros.values())
        self._products = JacobianProducts([limits], self._zeros) if zeros else None
        self._matrices = None  # where they are small, since a product is faster than a pass
        if zeros and limits.shape[1] <= _FEW_LIMITS:
            matrices = by_rows(limits, self._zeros, _NO_BATCH)
            self._matrices = [_without_rounding(matrix.mT).mT for matrix in matrices]

    def in_limits(self, values: Sequence[Tensor]) -> Tensor:
        """What these changes of the kinks, `[agents, rows]` each, add to the limits."""
        if self._matrices is not None:
            first, *rest = map(times, self._matrices, values)
            return sum(rest, first)
        return self._products(values)[0] if self._products else torch.zeros_like(self._limits)

    def prices(self, multipliers: Tensor) -> dict[int, Tensor]:
        """Each kink's price `[agents, rows, 1]` under these multipliers of the limits."""
        if self._matrices is not None:
            pairs = zip(self.places, self._matrices, strict=True)
            return {j: matrix.mT @ multipliers[..., None] for j, matrix in pairs}
        prices = pull_backs([self._limits], [multipliers], self._zeros) if self.places else []
        return {
            j: _without_rounding(a)[..., None] for j, a in zip(self.places, prices, strict=True)
        }


def _without_rounding(a: Tensor) -> Tensor:
    """A sum of sorted values has coefficients that cancel, up to rounding."""
    return a * (a.abs() > torch.finfo(a.dtype).eps ** 0.9 * a.abs().amax(1, True))
