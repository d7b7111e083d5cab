"""The risk measures of several agents, applied in one call to costs `[trials, agents, n]`."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import real_number
from torchrisk.risk.base import (
    BuiltIn,
    Evaluator,
    Mean,
    Probabilities,
    RiskMeasure,
    arguments_for,
    is_built_in,
    measures_in,
)
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.risk.cvar import check_alpha
from torchrisk.risk.measures import CVaR, MeanCVaR, WorstCase
from torchrisk.risk.nested import Nested
from torchrisk.risk.running import RunningTail
from torchrisk.risk.selection import uses_numpy
from torchrisk.risk.tail import Alpha, column, quantile, tail, tail_mean
from torchrisk.tensors import is_tracked

_THINNEST = 1e-300  # a tail that holds only the worst case


class Weighed(NamedTuple):
    risk: Tensor  # [trials, agents]
    var: Tensor  # [trials, agents]
    weights: Tensor  # [trials, agents, n]


def estimator_of(risk: RiskMeasure) -> tuple | None:
    """That of its VaR, if it is `(1 - share) * mean + share * CVaR(alpha)`; and otherwise None."""
    if type(risk) is CVaR:
        return risk.estimator, risk.bins, risk.span
    return ("exact", None, None) if type(risk) in (MeanCVaR, Mean) else None


def kind(risk: RiskMeasure) -> Hashable:
    """Measures of one kind differ at most in their numbers, and can share a `Measures`."""
    if not is_built_in(risk) or estimator_of(risk):
        return estimator_of(risk)
    parts = [(path, type(m) if is_built_in(m) else id(m)) for path, m in measures_in(risk)]
    return *parts, *(part._key() for _, part in on_fixed_rows(risk))


def _level(risk: RiskMeasure) -> float:
    """The alpha of its VaR. Unless it has an `estimator_of`, that is only for display: it is its
    thinnest tail's, or else the median's.
    """
    if estimator_of(risk):
        return check_alpha(getattr(risk, "alpha", 1))
    alphas: list[Any] = [
        _THINNEST if type(part) is WorstCase else getattr(part, "alpha", None)
        for _, part in measures_in(risk)
    ]
    numbers = [float(a.detach()) if is_tracked(a) and not a.ndim else a for a in alphas]
    return min((a for a in numbers if isinstance(a, int | float) and 0 < a < 1), default=0.5)


@torch.enable_grad()
def value_and_weights(risk: RiskMeasure, costs: Tensor, p: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of a batch of costs. Neither has a gradient."""
    leaf = costs.detach().requires_grad_()
    value = Evaluator().reduce(risk, leaf, Probabilities(p))
    return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]


def _collapse(values: Sequence[float]) -> Alpha:
    return values[0] if len(set(values)) == 1 else np.array(values)


def _of_members(values: Tensor) -> Alpha:
    array = values.detach().cpu().double().numpy().copy()
    return float(array[0]) if (array == array[0]).all() else array


class OwnMeasures(BuiltIn):
    """A user's own measure for each agent, as one measure on costs `[agents, n]`.

    `mapped` applies them all in one call, or returns None.
    """

    def __init__(self, risks: Sequence[RiskMeasure], mapped: Callable[..., Tensor | None]) -> None:
        super().__init__()
        self.risks, self._mapped = risks, mapped

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        given = [v.to(costs).expand_as(costs) for v in arguments_for(self.risks[0], p)]
        if (risks := self._mapped(costs, *given)) is not None:
            return risks
        each = given[0] if given else [None] * len(costs)
        return torch.stack([*map(Evaluator().apply, self.risks, costs, each)])


class Measures:
    """One measure for each agent, all of one `kind`.

    If it `is_cvar`, they are `(1 - share) * mean + share * CVaR(alpha)`. A user's own
    `is_custom`, and is called on one row of costs at a time, under `vmap` where it allows that. Any
    other `is_other_built_in`. `stacked` gives one measure that stands for all of them.
    """

    def __init__(
        self,
        risks: Sequence[RiskMeasure],
        varied: Callable[[], Mapping[str, Tensor]] = dict,
        stacked: Callable[[], RiskMeasure] | None = None,
    ) -> None:
        """Members of a population have one of `risks` for all, but for what `varied` returns."""
        self.risks, self._varied = risks, varied
        self._options = estimator_of(risks[0]) or ()
        self.is_cvar, self.is_custom = bool(self._options), not is_built_in(risks[0])
        self.is_other_built_in = not (self.is_cvar or self.is_custom)
        #: Each call reads the parameters anew, and so keeps them in autograd's graph.
        self.stacked = stacked or (lambda: risks[0])
        self.has_fixed_rows = bool(on_fixed_rows(risks[0]))
        #: Whether it is a user's own, or has one as a part.
        self.has_custom = not all(is_built_in(part) for _, part in measures_in(risks[0]))
        self.alpha = _collapse([_level(risk) for risk in risks])
        self.share = _collapse([real_number("weight", w) for w in self._weights()])
        for name, attribute in (("alpha", "alpha"), ("weight", "share")):
            if (values := varied().get(name)) is not None:
                setattr(self, attribute, _of_members(values))
        self._running = RunningTail(self.alpha, self.is_cvar and self._options[0] == "exact")
        #: False once a user's own measure has failed under `vmap`.
        self.is_mappable = True

    def __call__(
        self, costs: Tensor, p: Tensor | None = None, *, exact: bool = False, growing: bool = False
    ) -> Weighed:
        """Weigh costs that carry no gradient. `p` is `[agents or 1, n]`.

        `exact` overrides the estimator, and `growing` says that the costs are equally likely, and
        that the last call saw much the same ones with fewer samples.
        """
        if not self.is_cvar:
            weigh = self._custom if self.is_custom else partial(value_and_weights, self.for_all)
            risk, weights = weigh(costs, p)
            return Weighed(risk, quantile(costs, self.alpha, p)[..., 0], weights)
        estimator, bins, span = ("exact", None, None) if exact else self._options
        if growing and bins is None and uses_numpy(costs):
            return self._with_mean(Weighed(*self._running(costs)), costs, None)
        var, weights = tail(costs, self.alpha, p, estimator, bins, span)
        return self.blend(costs, var, weights, p)

    @torch.no_grad()
    def risk(self, costs: Tensor, p: Tensor | None) -> Tensor:
        """`[trials, agents]`, without the backward pass that the weights take."""
        if not self.is_custom or len(self.risks) == 1:
            return Evaluator().reduce(self.for_all, costs, Probabilities(p))
        each = [None if p is None else p[a % len(p)] for a in range(len(self.risks))]
        return torch.stack([*map(Evaluator().apply, self.risks, costs.unbind(1), each)], 1)

    def nested_on(self, labels: np.ndarray) -> "Measures":
        """With each agent's measure nested on this tree."""
        other, tree = copy.copy(self), Nested(self.risks[0], labels)
        other.stacked = lambda: tree._of(self.stacked())
        vars(other).pop("for_all", None)
        return other

    def given_alpha(self) -> Any:
        """As the user gave them, and so perhaps in autograd's graph; one may stand for all."""
        return self._varied().get("alpha", [getattr(risk, "alpha", 1.0) for risk in self.risks])

    def given_share(self) -> Any:
        """The same for the weights of their CVaRs."""
        return self._varied().get("weight", self._weights())

    def _weights(self) -> list[Any]:
        return [risk.weight if type(risk) is MeanCVaR else 1.0 for risk in self.risks]

    @cached_property
    def for_all(self) -> RiskMeasure:
        """`stacked`, as of its first use."""
        return self.stacked()

    def culprit(self, costs: Tensor) -> int:
        """The first agent with a cost outside the histogram's span, or else the first of all."""
        span = self._options[2] if self.is_cvar else None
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

    def _custom(self, costs: Tensor, p: Tensor | None) -> tuple[Tensor, Tensor]:
        risk, weights = costs.new_empty(costs.shape[:2]), torch.empty_like(costs)
        are_alike = len(self.risks) == 1 and (p is None or len(p) == 1)
        if are_alike and costs.shape[1] > 1:  # the agents then count as more trials
            risk, weights = self._custom(costs.flatten(0, 1)[:, None], p)
            return risk.view(costs.shape[:2]), weights.view(costs.shape)
        for a in range(costs.shape[1]):
            measure = self.risks[a % len(self.risks)]
            given = arguments_for(measure, None if p is None else p[a % len(p)])

            def both(row: Tensor, m: RiskMeasure = measure, given: tuple = given) -> tuple:
                value = m(row.clone(), *given).detach()  # the copies are the measure's to change
                return value.reshape(()), m.weights(row.clone(), *given).detach()

            if self.is_mappable and len(costs) > 1:
                try:
                    risk[:, a], weights[:, a] = torch.func.vmap(both)(costs[:, a])
                    continue
                except Exception:  # the loop raises it again if mapping was not the cause
                    self.is_mappable = False
            for trial in range(len(costs)):
                risk[trial, a], weights[trial, a] = both(costs[trial, a])
        return risk, weights
