"""Averaging planes below a convex function so that their slopes cancel: a bundle method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Engine
from torchrisk.solving.settings import CERTIFY, SCALING

_STALLS = 25  # a bundle gives up after so many planes that each shorten its slope by under 1 %
_FAR_WEIGHT = 1e6  # the most that a slope toward a far bound counts for, beside one within reach

_EPS = np.finfo(float).eps


class Plane(NamedTuple):
    error: Tensor  # [N], how far it is below the risk at x
    slope: Tensor  # [D]


class Bundles:
    """A bundle for each `wanted` agent. Probes begin at `radius` from x.

    Each starts with the faces of its domain that are near x, along which a slope needs only the
    right sign.
    """

    def __init__(
        self, engine: Engine, x: Tensor, wanted: Tensor, reach: Tensor, radius: Tensor
    ) -> None:
        region, layout = engine.region, engine.layout
        self._region, self._layout, self._x, self._radius = region, layout, x, radius
        low, high = region.hull
        widths = torch.where(region.known[region.owner], high - low, region.widths.minimum(reach))
        widths = torch.where(widths > 0, widths, reach)
        extent, farthest = widths.minimum(_FAR_WEIGHT * reach), widths.minimum(reach)
        is_wide = widths > SCALING.ratio * reach
        is_near = torch.minimum(x - low, high - x) < SCALING.ratio * reach
        #: The entries that have no bound nearby on either side.
        self._is_free = is_wide & ~is_near & wanted[region.owner]
        arrays = np.stack([_array(v) for v in (extent, radius / extent, farthest / extent)])
        self._open = {
            i: _Bundle(*arrays[:, layout.span(i)]) for i in wanted.nonzero()[:, 0].tolist()
        }
        size = max(layout.size_of(i) for i in self._open)
        least, each, most = CERTIFY.planes
        self.rounds = min(least + each * size, most)
        outward = torch.where(x - low < high - x, -1, 1)
        distance = torch.minimum(x - low, high - x)
        for axis in self._axes(is_wide & is_near & wanted[region.owner]):
            self.add(
                Plane(region.total(torch.where(axis > 0, distance, 0)), axis * outward),
                is_face=True,
            )
        for i in (i for i in self._open if region.in_polytope[i]):
            self._add_rows(i)

    def add(self, plane: Plane, is_face: bool = False) -> None:
        """A face of the domain has its outward normal as its slope, and its distance from x."""
        errors, slopes = map(_array, plane)
        for i, bundle in self._open.items():
            bundle.add(errors[i], slopes[self._layout.span(i)], is_face)

    def _add_rows(self, i: int) -> None:
        for kind, matrix, rhs, _ in self._region.rows([i]):
            if kind == "ball":  # it has no flat face; the probes find its tangents
                continue
            slacks = _array(rhs[0] - matrix[0] @ self._x[self._layout.span(i)])
            for slack, row in zip(slacks, _array(matrix[0]), strict=True):
                for sign in (1, -1) if kind == "equal" else (1,):
                    self._open[i].add(sign * slack, sign * row, is_face=True)

    def _axes(self, entries: Tensor) -> Iterator[Tensor]:
        """Indicators `[D]` of every agent's first of these entries, of its second, and so on."""
        owner, counts = self._region.owner, entries.cumsum(0)
        ranks = (counts - (counts - entries.long())[torch.searchsorted(owner, owner)]) * entries
        return ((ranks == k + 1).to(self._x) for k in range(min(int(ranks.max()), self.rounds)))

    def axis_steps(self) -> Iterator[Tensor]:
        """Steps both ways along each entry that has no bound nearby."""
        for axis in self._axes(self._is_free):
            yield from (sign * axis * self._radius for sign in (1, -1))

    def best(self, default: Plane) -> tuple[Plane, Tensor]:
        """Each open bundle's average plane, and a step to where it is weakest."""
        errors, slopes = map(_array, default)
        step = np.zeros_like(slopes)
        for i, bundle in self._open.items():
            span = self._layout.span(i)
            errors[i], slopes[span], step[span] = bundle.best()
        error, slope, move = (torch.from_numpy(v).to(self._x) for v in (errors, slopes, step))
        return Plane(error, slope), move

    def keep(self, wanted: Tensor) -> list[int]:
        """Close the bundles that are not wanted or have stalled. Returns the open ones' agents."""
        flags = wanted.tolist()
        self._open = {i: b for i, b in self._open.items() if flags[i] and b.stalls < _STALLS}
        return list(self._open)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy().copy()


class _Bundle:
    """One agent's planes, and the faces of its domain that steps have run into."""

    def __init__(self, extent: np.ndarray, radius: np.ndarray, farthest: np.ndarray) -> None:
        self._extent, self._radius, self._farthest = extent, radius, farthest
        self._columns: list[np.ndarray] = []
        self._length = np.inf
        self.stalls = 0

    def add(self, error: float, slope: np.ndarray, is_face: bool) -> None:
        column = np.concatenate([slope * self._extent, [error, 0.0 if is_face else 1.0]])
        if np.isfinite(column).all() and column.any():
            self._columns.append(column)

    def best(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The average plane with the least slope and error, and a step to where it is weakest.

        That is the point of the planes' convex hull nearest to zero: a least distance program.
        """
        from scipy.optimize import nnls

        nothing = np.inf, 0 * self._extent, -self._radius * self._extent
        if not any(column[-1] for column in self._columns):
            return nothing
        given = np.stack(self._columns, 1)
        matrix = given.copy()
        matrix[-2] = np.maximum(matrix[-2], 0)
        sizes = np.abs(matrix[:-1]).max(0)
        matrix[:-1] /= max(sizes[given[-1] > 0].min(), 1e-100 * sizes.max(), 1e-300)
        norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        try:
            shares = nnls(matrix / norms, np.eye(len(matrix))[-1], maxiter=50 * len(norms))[0]
        except RuntimeError:
            self.stalls += _STALLS
            return nothing
        shares = shares / norms
        shares /= max(shares @ given[-1], 1e-300)
        whole, planes = given @ shares, given @ (shares * given[-1])
        length = float(np.linalg.norm(whole[:-1]))
        self.stalls = 0 if length < 0.99 * self._length else self.stalls + 1
        if length > 0.9 * self._length:
            self._radius = np.minimum(3 * self._radius, self._farthest)
        self._length = length
        slope = whole[:-2]
        over = max(whole[-2], float(np.abs(slope / self._radius).max()), 1e-300)
        if not planes[-1] > 0.5:
            return nothing
        # What is left of slopes that have cancelled is the rounding of their sum.
        left = planes[:-2] * (
            np.abs(planes[:-2]) > 64 * _EPS * (np.abs(given[:-2]) @ (shares * given[-1]))
        )
        return planes[-2], left / self._extent, -slope / over * self._extent
