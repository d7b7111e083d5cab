"""Risk measures as modules, which reduce a sample of costs to one number."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.errors import TorchriskError, real_number, whole_number
from torchrisk.risk.cvar import as_rows, check_alpha, cvar
from torchrisk.risk.tail import tail, tail_mean
from torchrisk.tensors import is_tracked, is_transformed


def _level(alpha: Any) -> Any:
    """A tensor that requires a gradient is kept itself, but not as one of the module's
    parameters.
    """
    level = check_alpha(alpha)
    return alpha if is_tracked(alpha) else level


class RiskMeasure(nn.Module):
    """Reduces a sample of costs `[n]` to one number.

    A subclass defines `forward(costs, probabilities=None)`, `weights`, or both; the other follows.
    It is given `probabilities` only when the samples are not equally likely.
    """

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        if type(self).weights is RiskMeasure.weights:
            raise TorchriskError(f"{type(self).__name__} must define forward(costs)")
        given = () if probabilities is None else (probabilities,)
        return (self.weights(costs.detach(), *given) * costs).sum(-1)

    def weights(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        """Each sample's share of the gradient, `d risk / d costs`, in the shape of `costs`."""
        given = () if probabilities is None else (probabilities,)
        if is_transformed(costs):
            return torch.func.grad(lambda values: self(values, *given).sum())(costs.detach())
        with torch.enable_grad():
            values = costs.detach().requires_grad_()
            return torch.autograd.grad(self(values.clone(), *given).sum(), values)[0]


class CVaR(RiskMeasure):
    """The mean of the worst `alpha` of the costs: 0.05 is the worst 5 %, and 1 is the mean.

    `estimator` sets the gradient's weights. `"exact"` gives `1 / (alpha n)` to each cost above the
    VaR and shares the rest of 1 among those equal to it. `"mask"` is the paper's formula:
    `1 / (alpha n)` for each cost at or above the VaR. The value is the CVaR with either.

    `bins` takes the VaR from an equal-width histogram, as the lower edge of the bin in which the
    distribution function reaches `1 - alpha`. The histogram runs from the least to the greatest
    cost, or over a fixed `span=(low, high)`, outside which a cost is an error.
    """

    alpha: Any

    def __init__(
        self,
        alpha: float,
        estimator: str = "exact",
        bins: int | None = None,
        *,
        span: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        if estimator not in ("exact", "mask"):
            raise TorchriskError(f'estimator must be "exact" or "mask", got {estimator!r}')
        if span is not None:
            if bins is None or np.shape(span) != (2,) or not span[0] < span[1]:
                raise TorchriskError(f"span needs bins, and must be (low, high), got {span!r}")
            span = (real_number("span", span[0]), real_number("span", span[1]))
        vars(self)["alpha"] = _level(alpha)
        self.estimator = estimator
        self.bins = None if bins is None else whole_number("bins", bins)
        self.span = span

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        if self.estimator == "exact" and self.bins is None:
            return cvar(costs, self.alpha, -1, probabilities)
        rows, p = as_rows(costs, -1, probabilities)
        fixed = rows.detach()
        var, weights = tail(fixed, check_alpha(self.alpha), p, self.estimator, self.bins, self.span)
        return tail_mean(fixed, var, weights) + (weights * (rows - fixed)).sum(-1)

    def weights(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        rows, p = as_rows(costs, -1, probabilities)
        return tail(
            rows.detach(), check_alpha(self.alpha), p, self.estimator, self.bins, self.span
        ).weights

    def extra_repr(self) -> str:
        extras = {"estimator": self.estimator, "bins": self.bins, "span": self.span}
        shown = [f"{k}={v!r}" for k, v in extras.items() if v not in (None, "exact")]
        return ", ".join([f"alpha={self.alpha!r}", *shown])


class MeanCVaR(RiskMeasure):
    """`(1 - weight) * mean + weight * CVaR`, over the worst `alpha` (0.05 is the worst 5 %)."""

    alpha: Any

    def __init__(self, alpha: float, weight: float) -> None:
        super().__init__()
        vars(self)["alpha"] = _level(alpha)
        self.weight = real_number("weight", weight)
        if is_tracked(weight):
            self._tracked_weight = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight" and not 0 <= value <= 1:
            raise TorchriskError(f"weight is the CVaR's share and must be in [0, 1], got {value}")
        super().__setattr__(name, value)

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        rows, p = as_rows(costs, -1, probabilities)
        mean = rows.mean(-1) if p is None else (rows * p).sum(-1).to(rows.dtype)
        return (1 - self.weight) * mean + self.weight * cvar(costs, self.alpha, -1, probabilities)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha!r}, weight={self.weight!r}"


def describe(risk: RiskMeasure) -> str:
    """A risk measure in words, such as "worst 5 %"."""
    if type(risk) in (CVaR, MeanCVaR) and risk.alpha == 1:
        return "mean"
    if type(risk) is CVaR:
        return f"worst {100 * risk.alpha:.4g} %"
    if type(risk) is MeanCVaR:
        return f"{1 - risk.weight:.3g} mean + {risk.weight:.3g} worst {100 * risk.alpha:.4g} %"
    return type(risk).__name__
