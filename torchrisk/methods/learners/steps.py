"""The projected step `x <- P(x - eta g)`, with a given step size or one that adapts."""

import torch
from torch import Tensor

from torchrisk.methods.learners.base import Rate, State
from torchrisk.parts.domains.region import Region
from torchrisk.parts.errors import TorchriskError, positive_number, real_number

_FORGET = 4.0  # the rule remembers about the last 1 / _FORGET of the episodes


def check_rate(lr: Rate) -> None:
    if lr is not None and not callable(lr):
        positive_number("lr", lr)


def first_state(region: Region, x: Tensor, lr: Rate) -> State:
    """The state of the step rule at the starting actions `x`."""
    if lr is not None:
        return {"x": x}
    size = region.magnitude(x)
    # A domain far wider than the start is a way of saying "no bound", and gives no scale.
    bounded = region.widths.isfinite() & ((size == 0) | (region.widths <= 1e3 * size))
    scale = torch.where(bounded, region.widths, torch.where(size > 0, size, 1))
    radius = 0.1 * torch.where(scale > 0, scale, 1)
    return {"x": x, "anchor": x, "radius": radius, "least": 1e-9 * radius, "norm": 0 * radius}


def projected_step(
    region: Region,
    state: State,
    gradient: Tensor,
    lr: Rate,
    t: int,
    age: int | None = None,
    gain: float = 1.0,
) -> State:
    """Episode t's step. `age` is how many episodes the adaptive rule should count as its past.

    `gain` lengthens the adaptive step, for a learner that averages its actions.
    """
    x = state["x"]
    if lr is None:
        return state | _adaptive_step(region, state, gradient, t if age is None else age, gain)
    rate = real_number(f"lr({t})", lr(t)) if callable(lr) else lr
    if rate < 0:
        raise TorchriskError(f"lr({t}) must be at least 0, got {rate}")
    return state | {"x": region.project(torch.add(x, gradient, alpha=-rate))}


def _adaptive_step(region: Region, state: State, gradient: Tensor, age: int, gain: float) -> State:
    """`eta = distance travelled lately / root of the sum of squared gradients seen lately`.

    Both are in the game's own units, so rescaling costs or actions changes nothing. Steady travel
    raises the step; oscillation raises the gradients and lowers it. Only the part of a gradient
    that survives the projection counts, so a bound that holds an action does not stall the rest.
    Each entry of a box has its own step, and any other action has one.
    """
    x, anchor = state["x"], state["anchor"]
    keep = 1 - _FORGET / (age + 2 * _FORGET)
    radius = torch.maximum(keep * state["radius"], region.magnitude(x - anchor) + state["least"])
    tiny = torch.finfo(x.dtype).tiny ** 0.5
    before = torch.hypot(keep**0.5 * state["norm"], 1e-4 * region.magnitude(gradient) + tiny)
    rate = gain * radius / before
    target = region.project(torch.addcmul(x, rate, gradient, value=-1))
    norm = torch.hypot(before, region.magnitude(target - x) / rate)
    # Going part of the way counts this gradient too, and needs no second projection.
    x = torch.lerp(x, target, before / norm)
    return {"x": x, "anchor": torch.lerp(anchor, x, 1 - keep), "radius": radius, "norm": norm}


def average(mean: Tensor, value: Tensor, t: int) -> Tensor:
    """The running mean in which the t-th value has a weight proportional to about sqrt(t)."""
    return torch.lerp(mean, value, 1.5 / (t + 0.5))
