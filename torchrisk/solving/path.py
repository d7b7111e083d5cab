"""Following the smoothed game's equilibrium as the smoothing vanishes, by Newton's method.

The unknown is z, in the units of `Smoothed`, and `v = soften(z)` is always feasible. An
equilibrium is a root of `field(v) + z - v`: the normal map, whose softening acts as a logarithmic
barrier. A pull toward the start, of strength `tau²`, makes a merely monotone game strongly so.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.base import Softened
from torchrisk.solving.linear import NewtonSystem
from torchrisk.solving.settings import NEWTON, SMOOTHING
from torchrisk.solving.smoothed import Field, Smoothed
from torchrisk.tensors import soft_plus


class Point(NamedTuple):
    z: Tensor
    tau: float
    v: Tensor  # actions and multipliers
    slope: Callable[[], Tensor]  # of v in z; entries of one block share a unit
    field: Field
    residual: Tensor

    @property
    def error(self) -> float:
        return float(self.residual.norm().nan_to_num(torch.inf))


class Path:
    def __init__(self, smoothed: Smoothed, x: Tensor) -> None:
        self.smoothed, self.region = smoothed, smoothed.problem.region
        self._size, self._unit = len(x), smoothed.unit
        self._centre = torch.cat([x, torch.zeros_like(self._unit[len(x) :])]) / self._unit
        self._is_price = torch.arange(len(self._unit), device=x.device) >= len(x)
        # Against fixed rivals the agents are independent, and each gets its own step length.
        owners = torch.arange(self.region.count, device=x.device)
        prices = owners.repeat_interleave((len(self._unit) - len(x)) // len(owners))
        self._parts = torch.cat([self.region.owner, prices])
        if smoothed.problem.rivals is None:
            self._parts = torch.zeros_like(self._is_price, dtype=torch.long)
        #: The field's Jacobian at the latest step.
        self.jacobian: Tensor | None = None
        self._system: NewtonSystem | None = None

    def _soften(self, z: Tensor, tau: float) -> Softened:
        size, unit = self._size, self._unit
        x, slope = self.region.soften(z[:size] * unit[:size], tau * unit[:size])
        if len(z) == size:
            return x, slope
        prices, slopes = soft_plus(z[size:], tau)
        return torch.cat([x, prices * unit[size:]]), lambda: torch.block_diag(
            slope(), slopes.diag()
        )

    def project(self, point: Point) -> tuple[Tensor, Tensor]:
        """The actions and multipliers without the barrier: what is on a bound is exactly on it."""
        v = point.z * self._unit
        return self.region.project(v[: self._size]), v[self._size :].clamp_min(0)

    def _pull(self, tau: float) -> Tensor:
        return tau**2 * torch.where(self._is_price, min(1, SMOOTHING.price_pull * tau), 1).to(
            self._unit
        )

    def _at(self, z: Tensor, tau: float) -> Point:
        v, slope = self._soften(z, tau)
        field, scaled = self.smoothed.field(v, tau), v / self._unit
        pull = self._pull(tau) * (scaled - self._centre)
        return Point(
            z, tau, v, slope, field, field.value / self.smoothed.field_unit + pull + (z - scaled)
        )

    def _factor(self, point: Point) -> None:
        self.jacobian = self.smoothed.jacobian(point.v, point.tau, point.field).nan_to_num_(0, 0, 0)
        scaled = self.jacobian * self._unit / self.smoothed.field_unit[:, None]
        self._system = NewtonSystem(scaled, self._pull(point.tau), point.slope())

    def _solve(self, residual: Tensor) -> Tensor:
        assert self._system is not None
        return -self._system.solve(residual)

    def _lengths(self, v: Tensor) -> Tensor:
        """For each entry of `v`, the length of the independent part that it belongs to."""
        squares = v.new_zeros(len(v)).index_add_(0, self._parts, v * v)
        return squares.sqrt().nan_to_num(torch.inf, torch.inf)[self._parts]

    def _search(self, point: Point, step: Tensor, wanted: float) -> tuple[Point, bool] | None:
        """A point along `step` with a smaller residual or next step; and if it is at the end."""
        if not bool(step.isfinite().all()):
            return None
        error, length = self._lengths(point.residual), self._lengths(step)
        t = (
            (NEWTON.longest * self._lengths(1 + point.z.abs()) / length)
            .nan_to_num(1, 1)
            .clamp(max=1)
        )
        for _ in range(NEWTON.backtracks):
            trial = self._at(point.z + t * step, point.tau)
            now = self._lengths(trial.residual)
            following = self._lengths(self._solve(trial.residual.nan_to_num(0, 0, 0)))
            good = (now <= (1 - NEWTON.armijo * t) * error) | (now <= wanted)
            good |= (now <= NEWTON.overshoot * error) & (following <= (1 - t / 2) * length)
            good |= (length <= NEWTON.negligible * point.tau) & (length < length.max())
            if bool(good.all()):
                return trial, bool((t == 1).all())
            t = torch.where(good, t, NEWTON.backtrack * t)
        return None

    def _correct(self, point: Point, accuracy: float) -> tuple[Point, int | None]:
        """Newton's method at one width. Returns the Jacobians that it took, or None for failure."""
        tau, used, fresh, best = point.tau, 0, True, point
        wanted = NEWTON.neighbourhood * tau
        if tau**2 <= NEWTON.endgame * accuracy:
            wanted = min(wanted, max(NEWTON.final * tau**2, accuracy))
        while used < NEWTON.steps and point.error < torch.inf:
            if float(point.residual.abs().max()) <= wanted:
                return point, used
            if fresh:
                self._factor(point)
                used += 1
            step = self._solve(point.residual)
            noise = 16 * self.smoothed.problem.eps * (1 + point.z.abs())
            negligible = bool((step.abs() <= noise + NEWTON.negligible * tau).all())
            if negligible or not fresh:
                trial = self._at(point.z + step, tau)
                if negligible and fresh and not trial.error < 0.5 * point.error:
                    return point, used  # rounding is all that is left
                found = (trial if trial.error < point.error else point), True
            elif (searched := self._search(point, step, wanted)) is not None:
                found = searched
            else:
                break
            fresh = not found[1] or found[0].error > NEWTON.reuse * point.error
            point = found[0]
            best = min(best, point, key=lambda p: p.error)
        return best, None

    def _predict(self, point: Point, tau: float) -> Point:
        """The start for the next width, along the path's tangent."""
        if self._system is not None:
            nearby = self._at(point.z, 0.99 * point.tau)
            tangent = self._solve(nearby.residual - point.residual) * 100
            z = point.z + self._solve(point.residual) + tangent * (1 - tau / point.tau)
            if bool(z.isfinite().all()) and (moved := self._at(z, tau)).error < torch.inf:
                return moved
        return self._at(point.z, tau)

    def follow(self, tau: float, accuracy: float) -> Iterator[Point]:
        """Points for smaller and smaller widths, from `tau` until no more can be found."""
        for _ in range(SMOOTHING.attempts):  # with enough smoothing, the root is next to the start
            point, used = self._correct(self._at(self._centre, tau), accuracy)
            if used is not None:
                break
            tau *= SMOOTHING.widening
        else:
            return
        yield point
        ratio, failures = SMOOTHING.ratio, 0
        while (
            point.tau > SMOOTHING.last * self.smoothed.problem.eps and failures < SMOOTHING.failures
        ):
            system = self._system
            found, used = self._correct(self._predict(point, ratio * point.tau), accuracy)
            if used is None:
                failures += 1
                if self.smoothed.sample_more() or (
                    ratio < SMOOTHING.retry_ratio and failures < SMOOTHING.retries
                ):
                    self._system, ratio = system, ratio**0.5
                    continue
                if found.error == torch.inf:
                    return
                # A kink that is not rounded has no root; the nearest point is still progress.
                self._system, ratio = None, SMOOTHING.ratio_after_failure
            elif used <= SMOOTHING.easy:
                ratio = max(ratio**1.5, SMOOTHING.fastest)
            elif used > SMOOTHING.hard:
                ratio = min(ratio**0.7, SMOOTHING.slowest)
            point = found
            yield point
