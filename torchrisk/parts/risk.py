"""CVaR and VaR as functions, and risk measures as modules.

`alpha` is always the mass of the tail: 0.05 is the worst 5 % of costs, and 1 is the mean.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function, has_torch_function

from torchrisk.parts.errors import TorchriskError, real_number, whole_number
from torchrisk.parts.long_row import long_cvar
from torchrisk.parts.tail import ROUNDING, quantile, tail, tail_mean
from torchrisk.parts.tensors import as_float, as_probabilities, is_transformed


def check_alpha(alpha: Any) -> float:
    """Return `alpha` as a float in (0, 1], or say how to write it."""
    value = real_number("alpha", alpha)
    if 0 < value <= 1:
        return value
    hint = "0.05 is the worst 5 %, and 1 is the mean"
    if 1 < value <= 50:
        hint = f"for the worst {value:g} %, write {value / 100:g}"
    elif 50 < value < 100:
        worst = 100 - value
        hint = f"for {value:g} % confidence, which is the worst {worst:g} %, write {worst / 100:g}"
    raise TorchriskError(f"alpha is the tail's mass and must be in (0, 1], got {value:g}; {hint}")


def _rows(costs: Any, dim: int, probabilities: Any) -> tuple[Tensor, Tensor | None]:
    """Costs and probabilities with the samples in the last dimension."""
    values = as_float("costs", costs)
    if values.ndim == 0:
        values = values[None]
    if not -values.ndim <= dim < values.ndim:
        raise TorchriskError(f"dim is {dim}, but the costs have shape {list(values.shape)}")
    if values.shape[dim] == 0:
        raise TorchriskError("there are no costs: the sample is empty")
    rows = values.movedim(dim, -1)
    if rows.element_size() < 4:
        rows = rows.float()  # half precision cannot count a tail or hold 1 / n
    if probabilities is None:
        return rows, None
    p = as_float("probabilities", probabilities)
    if p.shape == values.shape:
        p = p.movedim(dim, -1)
    elif p.shape != rows.shape[-1:]:
        raise TorchriskError(
            f"probabilities must have shape [{rows.shape[-1]}] or {list(values.shape)}, "
            f"got {list(p.shape)}"
        )
    return rows, as_probabilities(p).to(rows.device)


def cvar(costs: Any, alpha: float, dim: int = -1, probabilities: Any = None) -> Tensor:
    """The mean of the worst `alpha` of the costs (0.05 is the worst 5 %), along `dim`.

    It is `min over nu of nu + E[cost - nu]+ / alpha`, exactly, also with ties and when
    `alpha n < 1`. `probabilities` has one entry for each sample, or the shape of `costs`.
    The result is differentiable in the costs and the probabilities. A NaN cost gives NaN.
    """
    if has_torch_function((costs,)):  # lets the solver round it off inside a user's own measure
        return handle_torch_function(cvar, (costs,), costs, alpha, dim, probabilities)
    level = check_alpha(alpha)
    rows, p = _rows(costs, dim, probabilities)
    if p is None and (quick := long_cvar(rows, level)) is not None:
        return quick
    var, weights = tail(rows.detach(), level, None if p is None else p.detach())
    if not is_transformed(rows) and (p is None or not p.requires_grad):
        value = (weights * rows).sum(-1)
        if bool(value.isfinite().all()):
            return value
    # An infinite cost of no weight must not turn the sum into NaN.
    value = (weights * torch.where((weights == 0) & rows.isinf(), 0, rows)).sum(-1)
    if p is not None:
        excess = (rows.detach() - var).clamp_min(0).nan_to_num(0, 0, 0)
        value = value + ((p - p.detach()) * excess).sum(-1).to(value.dtype) / level
    return value


def value_at_risk(costs: Any, alpha: float, dim: int = -1, probabilities: Any = None) -> Tensor:
    """The cost at which the worst `alpha` begins (0.05 is the worst 5 %), along `dim`.

    Of n equally likely costs it is the `max(ceil((1 - alpha) n), 1)`-th smallest, never
    interpolated. Its gradient is shared evenly among the costs equal to it. A NaN cost gives NaN.
    """
    rows, p = _rows(costs, dim, probabilities)
    guard = ROUNDING
    if p is not None:
        # Ten float32 values of 0.1 are not quite tenths, and long sums round.
        given = torch.finfo(as_float("probabilities", probabilities).dtype).eps
        guard = max(ROUNDING, 4 * given, 2e-16 * rows.shape[-1])
    var = quantile(rows.detach(), check_alpha(alpha), p, guard)
    tied = (rows.detach() == var) & var.isfinite()
    carrier = torch.where(tied, rows - var, 0).sum(-1) / tied.sum(-1).clamp_min(1)
    return torch.where(rows.isnan().any(-1), torch.nan, var[..., 0] + carrier)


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
            return torch.autograd.grad(self(values, *given).sum(), values)[0]


class CVaR(RiskMeasure):
    """The mean of the worst `alpha` of the costs: 0.05 is the worst 5 %, and 1 is the mean.

    `estimator` sets the gradient's weights. `"exact"` gives `1 / (alpha n)` to each cost above the
    VaR and shares the rest of 1 among those equal to it. `"mask"` is the paper's formula:
    `1 / (alpha n)` for each cost at or above the VaR. The value is the CVaR with either.

    `bins` takes the VaR from an equal-width histogram, as the lower edge of the bin in which the
    distribution function reaches `1 - alpha`. The histogram runs from the least to the greatest
    cost, or over a fixed `span=(low, high)`, outside which a cost is an error.
    """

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
        self.alpha = check_alpha(alpha)
        self.estimator = estimator
        self.bins = None if bins is None else whole_number("bins", bins)
        self.span = span

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        if self.estimator == "exact" and self.bins is None:
            return cvar(costs, self.alpha, -1, probabilities)
        rows, p = _rows(costs, -1, probabilities)
        fixed = rows.detach()
        var, weights = tail(fixed, self.alpha, p, self.estimator, self.bins, self.span)
        return tail_mean(fixed, var, weights) + (weights * (rows - fixed)).sum(-1)

    def weights(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        rows, p = _rows(costs, -1, probabilities)
        return tail(rows.detach(), self.alpha, p, self.estimator, self.bins, self.span).weights

    def extra_repr(self) -> str:
        extras = {"estimator": self.estimator, "bins": self.bins, "span": self.span}
        shown = [f"{k}={v!r}" for k, v in extras.items() if v not in (None, "exact")]
        return ", ".join([f"alpha={self.alpha!r}", *shown])


class MeanCVaR(RiskMeasure):
    """`(1 - weight) * mean + weight * CVaR`, over the worst `alpha` (0.05 is the worst 5 %)."""

    def __init__(self, alpha: float, weight: float) -> None:
        super().__init__()
        self.alpha = check_alpha(alpha)
        self.weight = real_number("weight", weight)
        if not 0 <= self.weight <= 1:
            raise TorchriskError(f"weight is the CVaR's share and must be in [0, 1], got {weight}")

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        rows, p = _rows(costs, -1, probabilities)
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
