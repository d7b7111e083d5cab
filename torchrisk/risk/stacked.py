"""The risk measures of several agents, applied in one call to costs `[trials, agents, n]`."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.risk.cvar import check_alpha
from torchrisk.risk.measures import CVaR, MeanCVaR, RiskMeasure
from torchrisk.risk.running import RunningTail
from torchrisk.risk.selection import uses_numpy
from torchrisk.risk.tail import Alpha, column, quantile, tail, tail_mean
from torchrisk.tensors import is_tracked


class Weighed(NamedTuple):
    risk: Tensor  # [trials, agents]
    var: Tensor  # [trials, agents]
    weights: Tensor  # [trials, agents, n]


def kind(risk: RiskMeasure) -> Hashable:
    """Measures of one kind can share a `Measures`."""
    if type(risk) is CVaR:
        return risk.estimator, risk.bins, risk.span
    return ("exact", None, None) if type(risk) is MeanCVaR else None


def _level(risk: RiskMeasure) -> float:
    """A custom measure's VaR is only for display: at its `alpha` if it has one, else the median."""
    alpha = getattr(risk, "alpha", None)
    if type(risk) in (CVaR, MeanCVaR):
        return check_alpha(alpha)
    return float(alpha) if isinstance(alpha, int | float) and 0 < alpha <= 1 else 0.5


def _collapse(values: Sequence[float]) -> Alpha:
    return values[0] if len(set(values)) == 1 else np.array(values)


def _of_members(values: Tensor) -> Alpha:
    array = values.detach().cpu().double().numpy().copy()
    return float(array[0]) if (array == array[0]).all() else array


class Measures:
    """One measure for each agent, all of one `kind`.

    The built-in ones are `(1 - share) * mean + share * CVaR(alpha)`. A user's own is `custom`, and
    is called on one row of costs at a time, under `vmap` where it allows that.
    """

    def __init__(
        self, risks: Sequence[RiskMeasure], varied: Callable[[], Mapping[str, Tensor]] = dict
    ) -> None:
        """Members of a population have one of `risks` for all, but for what `varied` returns."""
        self.risks, self._varied = risks, varied
        options: Any = kind(risks[0])
        self.custom = options is None
        self._options = options
        self.alpha = _collapse([_level(risk) for risk in risks])
        self.share = _collapse([r.weight if type(r) is MeanCVaR else 1.0 for r in risks])
        for name, attribute in (("alpha", "alpha"), ("weight", "share")):
            if (values := varied().get(name)) is not None:
                setattr(self, attribute, _of_members(values))
        self._running = RunningTail(self.alpha, not self.custom and options[0] == "exact")
        self._mappable = True

    def __call__(
        self, costs: Tensor, p: Tensor | None = None, *, exact: bool = False, growing: bool = False
    ) -> Weighed:
        """Weigh costs that carry no gradient. `p` is `[agents or 1, n]`.

        `exact` overrides the estimator, and `growing` says that the costs are equally likely, and
        that the last call saw much the same ones with fewer samples.
        """
        if self.custom:
            risk, weights = self._custom(costs, p)
            return Weighed(risk, quantile(costs, self.alpha, p)[..., 0], weights)
        estimator, bins, span = ("exact", None, None) if exact else self._options
        if growing and bins is None and uses_numpy(costs):
            return self._with_mean(Weighed(*self._running(costs)), costs, None)
        var, weights = tail(costs, self.alpha, p, estimator, bins, span)
        return self.blend(costs, var, weights, p)

    def given_alpha(self) -> Any:
        """As the user gave them, and so perhaps in autograd's graph; one may stand for all."""
        return self._varied().get("alpha", [risk.alpha for risk in self.risks])

    def tracks_weight(self) -> bool:
        """Whether the weight of a `MeanCVaR` requires a gradient."""
        is_shared = any(hasattr(risk, "_tracked_weight") for risk in self.risks)
        return is_shared or is_tracked(self._varied().get("weight"))

    def culprit(self, costs: Tensor) -> int:
        """The first agent with a cost outside the histogram's span, or else the first of all."""
        span = None if self.custom else self._options[2]
        if span is None:
            return 0
        return int(((costs < span[0]) | (costs > span[1])).any(2).any(0).int().argmax())

    def blend(self, costs: Tensor, var: Tensor, weights: Tensor, p: Tensor | None) -> Weighed:
        """The risk and its weights, from those of the tail and the mean's share."""
        return self._with_mean(
            Weighed(tail_mean(costs, var, weights), var[..., 0], weights), costs, p
        )

    def _with_mean(self, pure: Weighed, costs: Tensor, p: Tensor | None) -> Weighed:
        if not isinstance(self.share, np.ndarray) and self.share == 1:
            return pure
        share = column(self.share, costs)
        mass = 1 / costs.shape[-1] if p is None else p.to(costs.dtype)
        mean = (costs * mass).sum(-1, keepdim=True)
        risk = (share * pure.risk[..., None] + (1 - share) * mean)[..., 0]
        return Weighed(risk, pure.var, share * pure.weights + (1 - share) * mass)

    def given(self, agent: int, p: Tensor | None) -> tuple[Tensor, ...]:
        """The arguments after `costs` for one agent's custom measure."""
        if p is None:
            return ()
        risk = self.risks[agent % len(self.risks)]
        for method in (risk.forward, risk.weights):
            if len(inspect.signature(method).parameters) < 2:
                raise TorchriskError(
                    f"the samples are not equally likely here, so {type(risk).__name__}."
                    f"{method.__name__} must take (costs, probabilities=None)"
                )
        return (p[agent % len(p)].clone(),)

    def _custom(self, costs: Tensor, p: Tensor | None) -> tuple[Tensor, Tensor]:
        risk, weights = costs.new_empty(costs.shape[:2]), torch.empty_like(costs)
        if len(self.risks) == 1 < costs.shape[1] and (p is None or len(p) == 1):
            risk, weights = self._custom(costs.flatten(0, 1)[:, None], p)
            return risk.view(costs.shape[:2]), weights.view(costs.shape)
        for a in range(costs.shape[1]):
            measure, given = self.risks[a % len(self.risks)], self.given(a, p)

            def both(row: Tensor, m: RiskMeasure = measure, given: tuple = given) -> tuple:
                value = m(row.clone(), *given).detach()  # the copies are the measure's to change
                return value.reshape(()), m.weights(row.clone(), *given).detach()

            if self._mappable and len(costs) > 1:
                try:
                    risk[:, a], weights[:, a] = torch.func.vmap(both)(costs[:, a])
                    continue
                except Exception:  # the loop raises it again if mapping was not the cause
                    self._mappable = False
            for trial in range(len(costs)):
                risk[trial, a], weights[trial, a] = both(costs[trial, a])
        return risk, weights
