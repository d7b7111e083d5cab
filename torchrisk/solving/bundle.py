"""Averaging planes below a convex function so that their slopes cancel: a bundle method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Engine
from torchrisk.solving.settings import BUNDLE


class Plane(NamedTuple):
    error: Tensor  # [N], how far it is below the risk at x
    slope: Tensor  # [D]


class Bundles:
    """A bundle for each `wanted` agent. Probes begin at `radius` from x.

    An unbounded entry counts as `weight` times as wide as its `reach`.
    """

    def __init__(
        self,
        engine: Engine,
        x: Tensor,
        wanted: Tensor,
        reach: Tensor,
        radius: Tensor,
        weight: float,
    ) -> None:
        self._region, self._layout, self._x, self._radius = engine.region, engine.layout, x, radius
        widths, layout = engine.region.widths, engine.layout
        farthest = torch.where(widths.isfinite(), torch.where(widths > 0, widths, 1), reach)
        extent = torch.where(widths.isfinite(), farthest, weight * reach)
        arrays = np.stack([_array(v) for v in (extent, radius / extent, farthest / extent)])
        self._open = {
            i: _Bundle(*arrays[:, layout.span(i)]) for i in wanted.nonzero()[:, 0].tolist()
        }
        size = max((layout.sizes[i] for i in self._open), default=0)
        self.rounds = min(BUNDLE.planes + BUNDLE.planes_an_entry * size, BUNDLE.most_planes)

    def add(self, plane: Plane, face: bool = False) -> None:
        """A `face` of the domain has its outward normal as its slope, and its distance from x."""
        errors, slopes = map(_array, plane)
        for i, bundle in self._open.items():
            bundle.add(errors[i], slopes[self._layout.span(i)], face)

    def _axes(self, entries: Tensor) -> Iterator[Tensor]:
        """Indicators `[D]` of every agent's first of these entries, of its second, and so on."""
        owner, counts = self._region.owner, entries.cumsum(0)
        ranks = (counts - (counts - entries.long())[torch.searchsorted(owner, owner)]) * entries
        return ((ranks == k + 1).to(self._x) for k in range(int(ranks.max())))

    def add_bounds(self) -> None:
        """The faces of entries with one bound, along which a slope needs only the right sign."""
        low, high = self._region.hull
        normal = high.isfinite().to(low) - low.isfinite().to(low)
        distance = torch.minimum(self._x - low, high - self._x).nan_to_num(0, 0, 0)
        for axis in self._axes(normal != 0):
            self.add(Plane(self._region.total(axis * distance), axis * normal), face=True)

    def add_rows(self, agents: Tensor) -> None:
        """The faces of these agents' linear limits."""
        for i, bundle in self._open.items():
            for kind, matrix, rhs in self._region.rows([i]) if agents[i] else ():
                slacks = _array(rhs[0] - matrix[0] @ self._x[self._layout.span(i)])
                for slack, row in zip(slacks, _array(matrix[0]), strict=True):
                    for sign in (1, -1) if kind == "equal" else (1,):
                        bundle.add(sign * slack, sign * row, face=True)

    def axis_steps(self) -> Iterator[Tensor]:
        """Steps both ways along each entry that has no bound at all."""
        low, high = self._region.hull
        for axis in self._axes(low.isinf() & high.isinf() & self._region.known[self._region.owner]):
            yield from (sign * axis * self._radius for sign in (1, -1))

    def best(self, default: Plane) -> tuple[Plane, Tensor]:
        """Each open bundle's average plane, and a step to where it is weakest."""
        errors, slopes = map(_array, default)
        step = np.zeros_like(slopes)
        for i, bundle in self._open.items():
            span = self._layout.span(i)
            errors[i], slopes[span], step[span] = bundle.best()
        found = [torch.from_numpy(v).to(self._x) for v in (errors, slopes, step)]
        return Plane(*found[:2]), found[2]

    def keep(self, wanted: Tensor) -> list[int]:
        """Close the bundles that are not wanted or have stalled. Returns the open ones' agents."""
        flags = wanted.tolist()
        self._open = {i: b for i, b in self._open.items() if flags[i] and b.stalls < BUNDLE.stalls}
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

    def add(self, error: float, slope: np.ndarray, face: bool) -> None:
        column = np.concatenate([slope * self._extent, [error, 0.0 if face else 1.0]])
        if np.isfinite(column).all() and column.any():
            self._columns.append(column)

    def best(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The average plane with the least slope and error, and a step to where it is weakest."""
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
            self.stalls += BUNDLE.stalls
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
        return planes[-2], planes[:-2] / self._extent, -slope / over * self._extent
