"""The measures of a tail: the CVaR, its blend with the mean, and the worst case."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError, real_number, whole_number
from torchrisk.risk.base import (
    MEAN,
    BuiltIn,
    Evaluator,
    Probabilities,
    Requirement,
    RiskMeasure,
    by_agent,
    kept,
    probabilities_for,
)
from torchrisk.risk.cvar import as_rows, check_alpha, cvar
from torchrisk.risk.tail import Tail, tail, tail_mean
from torchrisk.tensors import as_float, change_of, is_tracked

__all__ = ["CVaR", "MeanCVaR", "RiskMeasure", "WorstCase"]  # saved objects name them here


class WithAlpha(BuiltIn):
    """An alpha that requires a gradient is kept itself, but is none of the module's parameters."""

    alpha: Any

    def __init__(self, alpha: float) -> None:
        super().__init__()
        check_alpha(alpha)
        vars(self)["alpha"] = kept(alpha)

    def _numbers(self) -> dict[tuple[str, ...], Any]:
        return {("alpha",): self.alpha}

    def _requirements(self) -> Iterator[Requirement]:
        alpha = as_float("alpha", self.alpha).detach()
        wanted = "in (0, 1]: it is the tail's mass, so 0.05 is the worst 5 %"
        yield Requirement("alpha", alpha, (alpha > 0) & (alpha <= 1), wanted)


class CVaR(WithAlpha):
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
        super().__init__(alpha)
        if estimator not in ("exact", "mask"):
            raise TorchriskError(f'estimator must be "exact" or "mask", got {estimator!r}')
        if span is not None:
            if bins is None or np.shape(span) != (2,) or not span[0] < span[1]:
                raise TorchriskError(f"span needs bins, and must be (low, high), got {span!r}")
            span = (real_number("span", span[0]), real_number("span", span[1]))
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

    def _tail(self, costs: Tensor, p: Tensor | None) -> Tail:
        alpha = as_float("alpha", self.alpha).detach().cpu().double().numpy()
        fixed_p = None if p is None else p.detach()
        return tail(costs.detach(), alpha if alpha.ndim else float(alpha), fixed_p)

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        var, weights = self._tail(costs, p)
        value = MEAN._formula(costs, weights)
        if not (is_tracked(self.alpha) or is_tracked(p)):
            return value
        # A row above the VaR gains its weight from those at the VaR.
        at_var = MEAN._formula(costs, (costs == var) / (costs == var).sum(-1, True).to(costs))
        caps = probabilities_for(costs, p) / by_agent(self.alpha, costs)
        return value + (change_of(caps) * (costs > var) * (costs - at_var[..., None])).sum(-1)

    def _in_words(self) -> str:
        return "mean" if self.alpha == 1 else f"worst {100 * self.alpha:.4g} %"

    def extra_repr(self) -> str:
        extras = {"estimator": self.estimator, "bins": self.bins, "span": self.span}
        shown = [f"{k}={v!r}" for k, v in extras.items() if v not in (None, "exact")]
        return ", ".join([f"alpha={self.alpha!r}", *shown])


class MeanCVaR(WithAlpha):
    """`(1 - weight) * mean + weight * CVaR`, over the worst `alpha` (0.05 is the worst 5 %)."""

    weight: Any

    def __init__(self, alpha: float, weight: float) -> None:
        super().__init__(alpha)
        self.weight = weight

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif 0 <= real_number("weight", value) <= 1:
            vars(self)["weight"] = kept(value)
        else:
            raise TorchriskError(f"weight is the CVaR's share and must be in [0, 1], got {value}")

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        """Through `cvar`, so that `solve` can read a call inside a cost or a limit."""
        rows, p = as_rows(costs, -1, probabilities)
        mean = rows.mean(-1) if p is None else (rows * p).sum(-1).to(rows.dtype)
        return (1 - self.weight) * mean + self.weight * cvar(costs, self.alpha, -1, probabilities)

    def _reduce(self, costs: Tensor, probabilities: Probabilities, evaluator: Evaluator) -> Tensor:
        of_tail, weight = CVaR(1), by_agent(self.weight, costs)
        vars(of_tail)["alpha"] = self.alpha
        values = [evaluator.apply(part, costs, probabilities.p) for part in (MEAN, of_tail)]
        return evaluator.apply(MEAN, torch.stack(values, -1), torch.cat([1 - weight, weight], -1))

    def _numbers(self) -> dict[tuple[str, ...], Any]:
        return super()._numbers() | {("weight",): self.weight}

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        weight = as_float("weight", self.weight).detach()
        yield Requirement("weight", weight, (weight >= 0) & (weight <= 1), "in [0, 1]")

    def _in_words(self) -> str:
        if self.alpha == 1:
            return "mean"
        return f"{1 - self.weight:.3g} mean + {self.weight:.3g} worst {100 * self.alpha:.4g} %"


class WorstCase(BuiltIn):
    """The largest cost that has a positive probability."""

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        return (costs if p is None else torch.where(p > 0, costs, -torch.inf)).amax(-1)

    def _in_words(self) -> str:
        return "worst case"
