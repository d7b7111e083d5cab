"""An upper bound on each agent's gain from deviating, from planes that lie below its risk.

A plane with slope g, which is e below the risk at x, bounds the gain by `e + max_y <g, x - y>`.
Any average of such planes does too. The first plane has the solver's soft weights, and is tight
for smooth costs. Where it is not, tangents at points nearby are added, and averaged so that their
slopes cancel (a bundle method). Every plane comes from the true costs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.solving.problem import Cut, Problem
from torchrisk.solving.search import Candidate
from torchrisk.solving.settings import BUNDLE


class Plane(NamedTuple):
    error: Tensor  # [N], how far it is below the risk at x
    slope: Tensor  # [D]


class Certificate:
    """The bound at one candidate. `gap` only falls as it is refined."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        self.problem, self.candidate, self.x = problem, candidate, candidate.x
        self.region = region = problem.region
        self.cut = problem.cut(self.x, self.x, candidate.weights)
        #: What rounding in the costs could hide; it is part of the gap.
        self.rounding = 2 * problem.eps * self.cut.size
        #: How far a deviation is sought where the domain gives no limit.
        self.reach = region.magnitude(self.x).maximum(candidate.unit)
        y, cut = self.x, self.cut
        if problem.kinked or problem.limits.kinked or not bool(cut.slope.isfinite().all()):
            y = self._off_kinks(y)
            cut = problem.cut(y, self.x, candidate.weights)
        self._first = self._plane(y, cut)
        self.gap = self._bound(self._first)

    def _off_kinks(self, y: Tensor) -> Tensor:
        """Exactly on a kink, as on a bound, autograd's choice need not be a subgradient."""
        return torch.lerp(y, self.candidate.inner, self.problem.eps**BUNDLE.inside_power)

    def _plane(self, y: Tensor, cut: Cut) -> Plane:
        charge, price_slope = self.problem.limits.cut(self.candidate.prices, self.x, y)
        slope = cut.slope + price_slope
        error = self.cut.risk - cut.height - charge - self.region.total(slope * (self.x - y))
        return Plane(error, slope)

    def _bound(self, plane: Plane) -> Tensor:
        vertex = self.region.vertex(plane.slope.nan_to_num(0, 0, 0), self.x, self.reach)
        gap = plane.error + self.region.total(plane.slope * (self.x - vertex))
        return gap.clamp_min(0).nan_to_num(torch.inf, torch.inf) + self.rounding

    def refine(self, target: Tensor, thorough: bool = False) -> None:
        """Add planes for agents above `target`. Unless `thorough`, stop if it is out of reach."""
        region, layout, x = self.region, self.problem.engine.layout, self.x
        extent = torch.where(region.widths.isfinite(), region.widths, self.reach)
        extent = torch.where(extent > 0, extent, 1)
        waiting = (self.gap > target).nonzero()[:, 0].tolist()
        lengths = _array(extent)
        radius = BUNDLE.radius * self.candidate.tau * _array(self.candidate.unit) / lengths
        bundles = {i: _Bundle(lengths[layout.span(i)], radius[layout.span(i)]) for i in waiting}
        plane, face = self._first, None
        size = max((layout.sizes[i] for i in waiting), default=0)
        for _ in range(min(BUNDLE.planes + BUNDLE.planes_an_entry * size, BUNDLE.most_planes)):
            errors, slopes = _array(self._first.error), _array(self._first.slope)
            step, found = np.zeros_like(slopes), [_array(v) for v in (*plane, *(face or ()))]
            for i in waiting:
                span = layout.span(i)
                bundles[i].add(found[0][i], found[1][span], face=False)
                if face is not None:
                    bundles[i].add(found[2][i], found[3][span], face=True)
                errors[i], slopes[span], step[span] = bundles[i].best()
            best = Plane(torch.from_numpy(errors).to(x), torch.from_numpy(slopes).to(x))
            self.gap = self.gap.minimum(self._bound(best))
            is_open = (self.gap > target).tolist()
            waiting = [i for i in waiting if is_open[i] and bundles[i].stalls < BUNDLE.stalls]
            if not waiting:
                return
            aim = x + torch.from_numpy(step).to(x)
            y = region.project(aim)
            outward = aim - y
            outward *= (region.norm(outward) > 1e-4 * region.norm(aim - x))[region.owner]
            face = Plane(region.total(outward * (y - x)), outward)
            y = self._off_kinks(y)
            plane = self._plane(y, self.problem.cut(y, x))
            gain = plane.error + region.total(plane.slope * (x - y))
            if not thorough and bool((gain > target)[waiting].any()):
                return


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy().copy()


class _Bundle:
    """One agent's planes, and the faces of its domain that steps have run into."""

    def __init__(self, extent: np.ndarray, radius: np.ndarray) -> None:
        self._extent, self._radius = extent, radius.copy()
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
        matrix[:-1] /= max(np.abs(matrix[:-1, given[-1] > 0]).max(0).min(), 1e-300)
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
            self._radius = np.minimum(3 * self._radius, 1)
        self._length = length
        slope = whole[:-2]
        over = max(whole[-2], float(np.abs(slope / self._radius).max()), 1e-300)
        if not planes[-1] > 0.5:
            return nothing
        return planes[-2], planes[:-2] / self._extent, -slope / over * self._extent
