"""The game within ever larger artificial bounds, for when the search finds no equilibrium.

A convex game on a bounded domain has an equilibrium. If that is not held back by an artificial
bound, it is one of the true game. If it stays on such a bound however far that is moved, its move
is the direction in which the actions diverge.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.unboundedness import ray_of_descent
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.search import Checked, Exact, Search

#: The bounds lie so many of each variable's natural lengths away, each so much farther than the
#: last. Beyond them, the model's constants would be lost in the barrier.
_FARTHER = 100.0
_RADII = [_FARTHER**k for k in range(1, 5)]
_START = 0.7  # the share of the way to a bound at which a search starts
_GROWN = 0.01  # a variable that has gone this share of the way is expected to follow the bounds
_ON_BOUND = 1e-6  # the same for what is left of the way, when a variable counts as on the bound
_ON_RAY = 1e-6  # a variable is part of a ray if it has grown by this share of the most that any has


class Ray(NamedTuple):
    #: Over the entries of the actions. The largest is ±1.
    direction: Tensor
    #: Whether the costs fall without end along it.
    is_of_descent: bool
    #: The equilibrium within the largest bounds.
    far: Checked


def within_bounds(search: Search, tol: float) -> Search | Ray | None:
    """A search that found an equilibrium of the true game, or the ray along which there is none."""
    if search.first is None or search.path is None:
        return None
    model, first, count = search.form.model, search.first, len(search.form.model.low)
    (low, high), centre = model.hull, np.zeros(count).clip(*model.hull)
    if np.isfinite(low).all() and np.isfinite(high).all():
        return None
    length, moved = (
        first.conditions.units.natural[:count],
        (search.path.iterate.z - first.z)[:count],
    )
    goes_down = np.isinf(low) & (np.isfinite(high) | (moved < 0))
    side = np.select([goes_down, np.isinf(high)], [-1, 1], 0)
    x = np.where(side == 0, first.z[:count], centre + side * _START * _RADII[0] * length)
    ray, before = None, None
    for radius in _RADII:
        search.monitor.note(f"within {radius:.0e} times the natural lengths")
        reach = radius * length
        bounds = (
            np.where(np.isinf(low), centre - reach, model.low),
            np.where(np.isinf(high), centre + reach, model.high),
        )
        form = StandardForm(model, x, bounds=bounds)
        bounded = Exact(form, partial(Certificate, form, tol=tol), search.monitor)
        found = bounded.run(x)
        if found is None or not (found.verdict.is_complete or found.is_accurate):
            # The natural length of a price or a position may be too short by two such steps.
            return None if model.is_market.any() and radius < _RADII[-1] else ray
        if found.verdict.is_complete:
            return bounded
        x = found.verdict.bound.x
        is_open = np.isinf(np.where(x > centre, high, low))
        share = is_open * np.abs(x - centre) / reach
        if share.max() < 1 - _ON_BOUND:
            return None
        if before is not None:
            points = before, x, _direction((x - before) * is_open, length)
            is_price = model.is_market[model.owner[points[2] != 0]]
            if is_price.any() and not is_price.all():
                # The traders run off because an artificial bound holds their price back.
                ray, before, x = None, x, _farther(x, share, centre)
                continue
            descent = ray_of_descent(model, *map(model.entries_of, points))
            if descent is not None:
                return Ray(descent, True, found)
            ray = Ray(model.entries_of(points[2]), False, found)
        before, x = x, _farther(x, share, centre)
    return ray


def _farther(x: Array, share: Array, centre: Array) -> Array:
    """The start within the next bounds, given the share of the way to these that `x` has gone."""
    return np.where(share > _GROWN, centre + _FARTHER * _START * (x - centre), x)


def _direction(move: Array, length: Array) -> Array:
    growth = np.abs(move) / length
    move = np.where(growth > _ON_RAY * growth.max(), move, 0)
    return move / np.abs(move).max()
