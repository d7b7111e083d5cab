"""The projected step `x <- P(x - eta g)`, with a given step size or one that adapts."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchrisk.domains.arrays import ArrayRegion
from torchrisk.domains.region import Region
from torchrisk.errors import TorchriskError, positive_number, real_number, whole_number
from torchrisk.learning.safeguards import PERIOD, unstalled_norm, without_outliers
from torchrisk.learning.state import Rate, State

#: The keys of a state that `projected_step` changes.
STEP_KEYS: tuple[str, ...] = "x", "anchor", "radius", "norm", "last"
#: The adaptive rule's first radius, as a share of the action's natural size.
FIRST_RADIUS = 0.1
#: The longest step that it projects, in radii.
LONGEST_STEP = 1e4
_FORGET = 4.0  # the rule remembers about the last 1 / _FORGET of the episodes
#: Episodes. With less, the rule forgets its radius before the shorter steps have covered that.
_MEMORY_PER_DELAY = 64


def check_settings(lr: Rate, samples: int, delta: float | None = None) -> None:
    """Those that several learners have."""
    if lr is not None and not callable(lr):
        positive_number("lr", lr)
    whole_number("samples", samples)
    if delta is not None:
        positive_number("delta", delta)


def first_state(region: Region, x: Tensor, lr: Rate) -> State:
    """The state of the step rule at the starting actions `x`."""
    if lr is not None:
        return {"x": x}
    return adaptive_state(x, FIRST_RADIUS * natural_sizes(region, x))


def natural_sizes(region: Region, x: Tensor) -> Tensor:
    """For each entry, the width of its domain; or without one, its size at `x`; or else 1."""
    size = region.magnitude(x)
    # A domain far wider than the start is a way of saying "no bound", and gives no scale.
    bounded = region.widths.isfinite() & ((size == 0) | (region.widths <= 1e3 * size))
    scale = torch.where(bounded, region.widths, torch.where(size > 0, size, 1))
    return torch.where(scale > 0, scale, 1)


def adaptive_state(x: Tensor, radius: Tensor) -> State:
    """The state of the adaptive rule, whose first step is as long as `radius`."""
    return {"x": x, "anchor": x, "radius": radius, "least": 1e-9 * radius, "norm": 0 * radius}


def projected_step(
    region: Region,
    state: State,
    gradient: Tensor,
    lr: Rate,
    t: int,
    age: int | None = None,
    gain: float = 1.0,
    delay: int = 0,
) -> State:
    """Episode t's step. The adaptive rule counts `age` episodes as its past, and is `gain` times
    as long as usual.

    Rivals that are seen with a `delay` answer a move only after so many more. The adaptive rule
    then counts each gradient that many times more, and remembers for longer. A state with the
    `"last"` gradient gets the safeguards.
    """
    xp, space = arithmetic(region)
    keys = ("x",) if lr is not None else (*STEP_KEYS, "least")
    given = {key: state[key] for key in keys if key in state} | {"gradient": gradient}
    if xp is np:
        given = {key: value.numpy() for key, value in given.items()}  # type: ignore[misc]
    if "last" in given:
        if t % PERIOD == 0:
            given["norm"] = unstalled_norm(xp, space, given, t, delay)
        given["gradient"] = without_outliers(
            xp, space, given["gradient"], given["last"], given["norm"], t
        )
        state = state | {"last": gradient}
    if lr is None:
        age = (t if age is None else age) + _MEMORY_PER_DELAY * delay
        new = _adaptive_step(xp, space, age, gain / (1 + delay) ** 0.5, **given)
    else:
        new = {"x": space.project(given["x"] - given_rate(lr, t) * given["gradient"])}
    return state | ({key: torch.from_numpy(v) for key, v in new.items()} if xp is np else new)


def projection(region: Region, x: Tensor) -> Tensor:
    """`region.project(x)`, in the faster array library."""
    xp, space = arithmetic(region)
    return torch.from_numpy(space.project(x.numpy())) if xp is np else space.project(x)


def given_rate(lr: Any, t: int) -> float:
    rate = real_number(f"lr({t})", lr(t)) if callable(lr) else float(lr)
    if rate < 0:
        raise TorchriskError(f"lr({t}) must be at least 0, got {rate}")
    return rate


def retained(age: int) -> float:
    """The share of its past that the adaptive rule keeps from one episode to the next."""
    return 1 - _FORGET / (age + 2 * _FORGET)


def least_norm(size: Any) -> Any:
    """Keeps a step along a gradient of this size within `LONGEST_STEP`, and avoids 0 / 0."""
    return 1 / LONGEST_STEP * size + (1e-150 if size.itemsize == 8 else 1e-19)


def averaging_gain(t: int) -> float:
    """Averaging is efficient only if the step falls more slowly than 1 / t; this gives t^-0.6."""
    return max(1, t / 8) ** 0.2


_FOR_NUMPY: WeakKeyDictionary[Region, ArrayRegion] = WeakKeyDictionary()


def arithmetic(region: Region) -> tuple[Any, Any]:
    """An array library, and the region in it."""
    if (arrays := _FOR_NUMPY.get(region)) is None:
        if not region.owner.is_cpu:
            return torch, region
        arrays = _FOR_NUMPY[region] = ArrayRegion(region)
    return np, arrays


def _adaptive_step(xp: Any, space: Any, age: int, gain: float, **given: Any) -> dict[str, Any]:
    """`eta = max |x - anchor| / sqrt(sum |g|²)`: distance over gradients (DoG), with forgetting.

    Both are in the game's own units, so rescaling costs or actions changes nothing. Steady travel
    raises the step; oscillation raises the gradients and lowers it. Only the part of a gradient
    that survives the projection counts, so a bound that holds an action does not stall the rest.
    Each entry of a box has its own step, and any other action has one.
    """
    x, anchor, gradient = given["x"], given["anchor"], given["gradient"]
    keep = retained(age)
    radius = xp.maximum(keep * given["radius"], space.magnitude(x - anchor) + given["least"])
    before = xp.hypot(keep**0.5 * given["norm"], least_norm(space.magnitude(gradient)))
    rate = gain * radius / before
    move = space.project(x - rate * gradient) - x
    norm = xp.hypot(before, space.magnitude(move) / rate)
    # Going part of the way counts this gradient too, and needs no second projection; stopping
    # just short of it keeps rounding from crossing a bound.
    x = x + (1 - 1e-6) * before / norm * move
    return {"x": x, "anchor": anchor + (1 - keep) * (x - anchor), "radius": radius, "norm": norm}


def average(mean: Tensor, value: Tensor, t: int, power: float = 1) -> Tensor:
    """The running mean in which the t-th value weighs about `t ** power`, so the start fades."""
    return torch.lerp(mean, value, (power + 1) / (t + power))
