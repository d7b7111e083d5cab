"""A region in CPU memory, for NumPy, which takes a fifth of PyTorch's time for a small step."""

from collections.abc import Callable

import numpy as np
import torch

from torchrisk.domains.active_sets import ActiveSets
from torchrisk.domains.box import Box
from torchrisk.domains.polytope import NOT_FINITE, Polytopes
from torchrisk.domains.region import DomainStack, Region
from torchrisk.errors import TorchriskError


class ArrayRegion:
    """`Region.project` and `Region.magnitude`, for arrays `[..., D]` that come step by step."""

    def __init__(self, region: Region) -> None:
        self._low, self._high = (bound.numpy() for bound in region.box)
        self._blocks = [
            (
                b.columns if isinstance(b.columns, slice) else b.columns.numpy(),
                b.size,
                _projection(b),
            )
            for b in region.blocks
            if not isinstance(b.domain, Box)
        ]

    def project(self, x: np.ndarray) -> np.ndarray:
        y = np.minimum(np.maximum(x, self._low), self._high)
        for columns, size, project in self._blocks:
            part = x[..., columns]
            by_agent = part.reshape(-1, part.shape[-1] // size, size)
            y[..., columns] = project(by_agent).reshape(part.shape)
        return y

    def magnitude(self, x: np.ndarray) -> np.ndarray:
        sizes = np.abs(x)
        for columns, size, _ in self._blocks:
            parts = x[..., columns].reshape(*x.shape[:-1], -1, size)
            sizes[..., columns] = np.sqrt(np.einsum("...d,...d", parts, parts)).repeat(size, -1)
        return sizes


def _projection(block: DomainStack) -> Callable[[np.ndarray], np.ndarray]:
    domain = block.domain
    if not isinstance(domain, Polytopes):
        return lambda x: domain._project(torch.from_numpy(x)).numpy()
    sets = ActiveSets(domain.systems)

    def project(x: np.ndarray) -> np.ndarray:
        if not np.isfinite(x).all():
            raise TorchriskError(NOT_FINITE)
        return sets.project(x.astype(np.float64, copy=False))

    return project
