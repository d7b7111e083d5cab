"""The measures whose weights grow exponentially with the cost."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import positive_number
from torchrisk.risk.base import MEAN, BuiltIn, Requirement, by_agent, kept, probabilities_for
from torchrisk.risk.measures import WithAlpha
from torchrisk.tensors import as_float, change_of, is_transformed

_STEPS = 100  # of Newton's method with bisection, on the logarithm of theta
#: Theta times the costs' range lies between e to these powers. Beyond them the weights are the
#: mean's, or the worst case's, to rounding.
_LEAST_LOG, _MOST_LOG = -40.0, 45.0
_ROUNDINGS = 16  # by which a KL divergence may differ from another, and count as equal
_DUMMY_RADIUS = 0.1  # below log 2, so that the dummy problem's answer is not the worst case
_LEAST_SLOPE = 1e-30  # in place of one that has underflowed; float32 can still divide by it


def _below_the_worst(costs: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The largest possible cost `[..., 1]`, as a constant, and each possible cost less that."""
    worst = torch.where(p > 0, costs.detach(), -torch.inf).amax(-1, keepdim=True)
    return worst, torch.where((p > 0) & worst.isfinite(), costs - worst, 0)


def _log_mean_exp(x: Tensor, p: Tensor) -> Tensor:
    """`[..., 1]`, for x of at most 0. It keeps its digits where all of x is near 0."""
    mean = (p * x.exp()).sum(-1, keepdim=True)
    is_near = mean > 0.5
    less_one = torch.where(is_near, (p * x.expm1()).sum(-1, keepdim=True), 0)
    return torch.where(is_near, less_one.log1p(), mean.log())


def entropic(costs: Tensor, p: Tensor, theta: Tensor) -> Tensor:
    worst, below = _below_the_worst(costs, p)
    return (worst + _log_mean_exp(theta * below, p) / theta)[..., 0]


def _divergence(x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """`[..., 1]` each: the KL divergence from p of weights in proportion to `p exp(x)`, and its
    derivative in the logarithm of a factor on x.
    """
    logs = x - _log_mean_exp(x, p)
    weights = p * logs.exp()
    divergence = (weights * logs).sum(-1, keepdim=True)
    return divergence, (weights * (logs - divergence).square()).sum(-1, keepdim=True)


def _theta_at(radius: Tensor, x: Tensor, p: Tensor) -> Tensor:
    """The factor on x, which lies in [-1, 0], that takes the weights this far from p."""
    variance = (p * (x - (p * x).sum(-1, keepdim=True)).square()).sum(-1, keepdim=True)
    log_theta = ((2 * radius / variance).log() / 2).nan_to_num(0).clamp(_LEAST_LOG, _MOST_LOG)
    low, high = torch.full_like(log_theta, _LEAST_LOG), torch.full_like(log_theta, _MOST_LOG)
    for _ in range(_STEPS):
        divergence, slope = _divergence(log_theta.exp() * x, p)
        is_short = divergence < radius
        low, high = torch.where(is_short, log_theta, low), torch.where(is_short, high, log_theta)
        step = (radius / divergence).log() * divergence / slope
        is_inside = (log_theta + step >= low) & (log_theta + step <= high)
        step = torch.where(is_inside, step, (low + high) / 2 - log_theta)
        log_theta = log_theta + step
        # Newton's next step would be the square of this one, and so lost in rounding.
        if not is_transformed(x) and not bool((step.abs() > torch.finfo(x.dtype).eps ** 0.6).any()):
            break
    return log_theta.exp()


def evar(costs: Tensor, p: Tensor, radius: Tensor) -> Tensor:
    """The largest mean under probabilities within this KL divergence of p."""
    worst, below = _below_the_worst(costs, p)
    of_worst = p * (below == 0)
    mass = of_worst.sum(-1, keepdim=True)
    is_worst_case = -mass.log() <= radius * (1 + _ROUNDINGS * torch.finfo(costs.dtype).eps)
    is_mean = radius <= 0
    # Those two get a dummy problem here, so that no NaN reaches their gradients.
    is_other = ~(is_worst_case | is_mean)
    width = torch.where(is_other, -below.detach().amin(-1, keepdim=True), 1)
    dummy_costs = -(torch.arange(costs.shape[-1], device=costs.device) > 0).to(costs)
    x = torch.where(is_other, below / width, dummy_costs)
    used_p = torch.where(is_other, p, 1 / costs.shape[-1])
    radius = torch.where(is_other, radius, _DUMMY_RADIUS)
    theta = _theta_at(radius.detach(), x.detach(), used_p.detach())
    # Theta's own derivatives matter only for the second derivatives of the minimum.
    divergence, slope = _divergence(theta * x, used_p)
    theta = theta * (1 + change_of(radius - divergence) / slope.detach().clamp_min(_LEAST_SLOPE))
    value = worst + width * (_log_mean_exp(theta * x, used_p) + radius) / theta
    means = MEAN._formula(costs, torch.where(is_mean, p, of_worst / mass))
    return torch.where(is_other[..., 0], value[..., 0], means)


class Entropic(BuiltIn):
    """`log(E exp(theta * cost)) / theta`: the certainty equivalent under exponential utility.

    `theta` is in 1 over the cost's units. For a small one this is the mean plus `theta / 2` times
    the variance, and for a large one it nears the worst case.
    """

    theta: Any

    def __init__(self, theta: float) -> None:
        super().__init__()
        positive_number("theta", theta)
        vars(self)["theta"] = kept(theta)

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        return entropic(costs, probabilities_for(costs, p), by_agent(self.theta, costs))

    def _numbers(self) -> dict[tuple[str, ...], Any]:
        return {("theta",): self.theta}

    def _requirements(self) -> Iterator[Requirement]:
        theta = as_float("theta", self.theta).detach()
        yield Requirement("theta", theta, (theta > 0) & theta.isfinite(), "above 0, and finite")

    def _in_words(self) -> str:
        return f"entropic {self.theta:.3g}"


class EVaR(WithAlpha):
    """The entropic value at risk: the least `(log E exp(theta * cost) - log alpha) / theta`.

    It is the largest mean under probabilities within a KL divergence of `-log alpha`, and lies
    between `CVaR(alpha)` and the worst case. An alpha of 1 gives the mean.
    """

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        return evar(costs, probabilities_for(costs, p), -by_agent(self.alpha, costs).log())

    def _in_words(self) -> str:
        return "mean" if self.alpha == 1 else f"EVaR {100 * self.alpha:.4g} %"
