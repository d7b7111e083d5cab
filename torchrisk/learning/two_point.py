"""Learning from cost values at two actions. It sees the game through `me` alone."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchrisk.learning.learner import Learner
from torchrisk.learning.me import Me
from torchrisk.learning.state import Rate, State
from torchrisk.learning.steps import (
    FIRST_RADIUS,
    LONGEST_STEP,
    average,
    check_settings,
    given_rate,
    retained,
)

_DELTA = 0.01  # of the recent moves. On the same samples, only rounding limits how small it may be.
_RECENCY = 8  # the answer weighs episode t by t to this power, so it covers about the last fifth


def _length(x: Tensor) -> Tensor:
    return x.norm(dim=-1, keepdim=True)


def _ends(me: Me, x: Tensor, distance: Tensor | float) -> tuple[Tensor, Tensor]:
    """Two feasible actions, on either side of x in a random direction."""
    direction = me.randn_like(x)
    move = distance * direction / _length(direction)
    return me.project(x + move), me.project(x - move)


@dataclass(frozen=True)
class TwoPoint(Learner):
    """Learning from cost values alone, at two nearby actions on all samples so far.

    The difference of the two risks gives the slope in one random direction. It corrects a running
    estimate of the whole gradient, so the noise of the directions dies out, also on a boundary
    (SEGA, of Hanzely, Mishchenko and Richtárik, 2018).

    `lr` is as for `FirstOrder`. `delta` is the distance of the two actions from the one that is
    played; by default it follows the recent moves. `samples` are drawn in each episode.
    """

    name = "two-point"
    gradients = False

    lr: Rate = None
    delta: float | None = None
    _: KW_ONLY
    samples: int = 8

    def __post_init__(self) -> None:
        check_settings(self.lr, self.samples, self.delta)

    def init(self, me: Me) -> State:
        x = me.start
        one, other = _ends(me, x, torch.where(_length(x) > 0, _length(x), 1))
        radius = FIRST_RADIUS * _length(one - other)
        step_size = {"anchor": x, "radius": radius, "norm": 0 * radius}
        return {"x": x, "answer": x, "slope": 0 * x} | step_size

    def step(self, me: Me, state: State, t: int) -> State:
        x, slope, samples = state["x"], state["slope"], me.samples()
        keep = retained(t)
        rounding = torch.finfo(x.dtype).eps ** 0.5 * _length(x)
        radius = torch.maximum(keep * state["radius"], _length(x - state["anchor"]) + rounding)
        one, other = _ends(me, x, self.delta or _DELTA * radius + rounding)
        change = me.risk(me.costs(one, samples)) - me.risk(me.costs(other, samples))
        chord = one - other
        residual = change[..., None] - (slope * chord).sum(-1, keepdim=True)
        correction = torch.where(_length(chord) > 0, residual * chord / _length(chord) ** 2, 0)
        # One direction of d sees 1 / d of the estimate's error, so this is unbiased.
        gradient = slope + x.shape[-1] * correction
        if self.lr is None:
            x, norm = _adaptive_step(me, x, gradient, radius, keep**0.5 * state["norm"])
        else:
            x, norm = me.project(x - given_rate(self.lr, t) * gradient), state["norm"]
        return {
            "x": x,
            "answer": average(state["answer"], x, t, _RECENCY),
            "slope": slope + correction,
            "anchor": state["anchor"].lerp(x, 1 - keep),
            "radius": radius,
            "norm": norm,
        }


def _adaptive_step(
    me: Me, x: Tensor, gradient: Tensor, radius: Tensor, norm: Tensor
) -> tuple[Tensor, Tensor]:
    """The new action and norm, by the rule of `steps.py` with one step size for each agent.

    It ends with a projection where that rule stops just short, and so rounds differently. Stored
    runs resume exactly only with this arithmetic.
    """
    before = norm.hypot(_length(gradient) / LONGEST_STEP + torch.finfo(x.dtype).tiny ** 0.5)
    rate = radius / before
    end = me.project(x - rate * gradient)
    norm = before.hypot((_length(end - x) / rate).nan_to_num(0))
    return me.project(x.lerp(end, before / norm)), norm
