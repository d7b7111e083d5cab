"""What a risk measure is, and weighted sums of measures.

A built-in measure either has a `_formula`, or is made of other measures in its `_reduce`. The
second leaves all arithmetic to an `Evaluator`. So the same code computes a risk from tensors of
costs, and states it to the solver, whose tensors hold the numbers of its symbols.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple, Self, TypeGuard

import torch
from torch import Tensor, nn

from torchrisk.errors import TorchriskError, real_number
from torchrisk.risk.cvar import as_rows
from torchrisk.tensors import as_float, is_tracked, is_transformed

_SUM_ERROR = 1e-6  # by which the weights of a sum may miss 1, as float32 numbers do


class RiskMeasure(nn.Module):
    """Reduces a sample of costs `[n]` to one number.

    A subclass defines `forward(costs, probabilities=None)`, `weights`, or both; the other follows.
    It is given `probabilities` only when the samples are not equally likely.

    Measures add up, with weights that sum to 1: `0.8 * Mean() + 0.2 * CVaR(0.05)`.
    """

    __array_ufunc__ = None  # so that a NumPy number leaves the product to `__rmul__`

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

    def __mul__(self, weight: Any) -> "Sum":
        if not isinstance(weight, Real | Tensor):
            return NotImplemented
        if real_number("the weight of a measure", weight) < 0:
            raise TorchriskError(f"the weight of a measure must be at least 0, got {weight:g}")
        if not isinstance(self, Sum):
            return Sum([(kept(weight), self)])
        return Sum([(kept(weight) * own, part) for own, part in terms(self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Sum":
        return self * (1 / divisor)

    def __add__(self, other: Any) -> "Sum":
        if isinstance(other, RiskMeasure):
            return Sum(terms(self) + terms(other))
        is_start_of_sum = isinstance(other, int) and other == 0
        return Sum(terms(self)) if is_start_of_sum else NotImplemented

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Sum":
        raise TorchriskError("measures cannot be subtracted: each weight must be at least 0")


def kept(number: Any) -> Any:
    """A parameter as a float; or itself, if it is a tensor that requires a gradient."""
    return number if is_tracked(number) else float(number)


def by_agent(parameter: Any, costs: Tensor) -> Tensor:
    """One number, or one for each position in the costs' dimension before the last, as a tensor
    that broadcasts against them. It is float64 unless the costs are floats.
    """
    dtype = costs.dtype if costs.is_floating_point() else torch.float64
    return as_float("a parameter", parameter).to(costs.device, dtype)[..., None]


def probabilities_for(costs: Tensor, p: Tensor | None) -> Tensor:
    return costs.new_full(costs.shape[-1:], 1 / costs.shape[-1]) if p is None else p.to(costs)


def is_built_in(risk: nn.Module) -> TypeGuard["BuiltIn"]:
    """A user's subclass of one is not."""
    return type(risk).__module__.startswith("torchrisk.risk.") and isinstance(risk, BuiltIn)


def measures_in(risk: nn.Module, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple, Any]]:
    """Each measure that it is made of, with its path; the inner ones first, and itself last."""
    if is_built_in(risk) or isinstance(risk, nn.ModuleList):
        for name, part in risk._modules.items():
            yield from measures_in(part, (*path, name))  # type: ignore[arg-type]
    if isinstance(risk, RiskMeasure):
        yield path, risk


def arguments_for(measure: RiskMeasure, p: Tensor | None) -> tuple[Tensor, ...]:
    """Those after `costs`, for a user's own measure."""
    if p is None or (not is_transformed(p) and bool((p == p[..., :1]).all())):
        return ()
    require_probabilities(measure)
    return (p.clone(),)


def require_probabilities(measure: RiskMeasure) -> None:
    for method in (measure.forward, measure.weights):
        if len(inspect.signature(method).parameters) < 2:
            raise TorchriskError(
                f"the samples are not equally likely here, so {type(measure).__name__}."
                f"{method.__name__} must take (costs, probabilities=None)"
            )


class Probabilities(NamedTuple):
    """The probabilities of the costs that a measure is applied to."""

    #: They broadcast against the costs. None stands for equal ones.
    p: Tensor | None
    #: At the nodes of a tree: from other probabilities of the scenarios to such a `p`, which is
    #: all 0 at a node that those never reach.
    conditional: Callable[[Tensor], Tensor] | None = None


class Evaluator:
    """It computes with tensors. The solver has subclasses."""

    def reduce(self, measure: RiskMeasure, costs: Tensor, probabilities: Probabilities) -> Tensor:
        """`[..., n]` to `[...]`."""
        if is_built_in(measure):
            return measure._reduce(costs, probabilities, self)
        return self.apply(measure, costs, probabilities.p)

    def apply(self, measure: RiskMeasure, costs: Tensor, p: Tensor | None) -> Tensor:
        """The same, for a measure that is not made of others."""
        if is_built_in(measure):
            return measure._formula(costs, p)
        given = [v.to(costs).expand_as(costs) for v in arguments_for(measure, p)]
        rows = [v.reshape(-1, costs.shape[-1]) for v in (costs, *given)]

        def one(*row: Tensor) -> Tensor:
            risk = measure(*(v.clone() for v in row))
            if risk.numel() != 1:
                raise TorchriskError(
                    f"the risk measure {type(measure).__name__} must return one number for a row "
                    f"of costs, got the shape {list(risk.shape)}"
                )
            return risk.reshape(())

        if len(rows[0]) > 1:
            with suppress(Exception):  # the loop raises it again if mapping was not the cause
                return torch.func.vmap(one)(*rows).view(costs.shape[:-1])
        return torch.stack([*map(one, *rows)]).view(costs.shape[:-1])

    def node(self, values: Tensor) -> Tensor:
        """It is told the values of a tree's nodes, and returns them."""
        return values


class Requirement(NamedTuple):
    """On one of a measure's parameters, which may have a value for each member of a population."""

    name: str
    values: Tensor
    is_met: Tensor
    wanted: str


class BuiltIn(RiskMeasure):
    """Its methods take any batch of costs, and its parameters are as `by_agent` takes them."""

    def forward(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        require_valid(self)
        _require_order_of(self, costs)
        rows, p = as_rows(costs, -1, probabilities)
        if type(self)._reduce is BuiltIn._reduce:  # an evaluator would call a subclass's forward
            return self._formula(rows, p)
        return self._reduce(rows, Probabilities(p), Evaluator())

    def weights(self, costs: Tensor, probabilities: Tensor | None = None) -> Tensor:
        _require_order_of(self, costs)
        return super().weights(as_float("costs", costs), probabilities)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A parameter that autograd computed cannot be copied, so the copy shares it."""
        for value in self._numbers().values():
            if is_tracked(value) and not value.is_leaf:
                memo[id(value)] = value
        memo[id(self)] = other = type(self).__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def _require_order_of(self, costs: Any) -> None:
        """Raise if it holds something for each row, in another order than this pandas object."""

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _reduce(self, costs: Tensor, probabilities: Probabilities, evaluator: Evaluator) -> Tensor:
        return evaluator.apply(self, costs, probabilities.p)

    def _numbers(self) -> dict[tuple[str, ...], Any]:
        """Its own parameters, by their paths."""
        return {}

    def _requirements(self) -> Iterator[Requirement]:
        return iter(())

    def _in_words(self) -> str:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return ", ".join(f"{'.'.join(path)}={value!r}" for path, value in self._numbers().items())


def _require_order_of(risk: RiskMeasure, costs: Any) -> None:
    if hasattr(costs, "iloc"):
        for _, part in measures_in(risk):
            if isinstance(part, BuiltIn):
                part._require_order_of(costs)


def numbers_in(risk: RiskMeasure) -> dict[tuple[str, ...], Any]:
    """The parameters of each built-in measure in it, by their paths."""
    parts = [(path, part) for path, part in measures_in(risk) if is_built_in(part)]
    return {(*path, *key): v for path, part in parts for key, v in part._numbers().items()}


def requirements(risk: RiskMeasure) -> Iterator[Requirement]:
    """Those of each built-in measure in it, named by their paths."""
    for path, part in measures_in(risk):
        for found in part._requirements() if is_built_in(part) else ():
            yield found._replace(name=".".join([*path, found.name]))


def require_valid(risk: RiskMeasure) -> None:
    for name, values, is_met, wanted in requirements(risk):
        if not bool(is_met.all()):
            value = values[~is_met].flatten()[0].item()
            raise TorchriskError(f"the risk measure's {name} is {value:g}, and must be {wanted}")


def describe(risk: RiskMeasure) -> str:
    """In words, such as "worst 5 %"."""
    if is_built_in(risk):
        return risk._in_words()
    return type(risk).__name__


def as_part(whole: str, risk: Any) -> RiskMeasure:
    """Raise unless it can be a part of another measure."""
    if not isinstance(risk, RiskMeasure):
        raise TorchriskError(f"{whole} takes a RiskMeasure such as CVaR(0.05), got {risk!r:.60}")
    has_estimator = getattr(risk, "estimator", "exact") != "exact" or getattr(risk, "bins", None)
    if is_built_in(risk) and has_estimator:
        raise TorchriskError(f"{whole} takes a CVaR without the estimator 'mask' or bins")
    return risk


class Mean(BuiltIn):
    """The mean cost, which a risk-neutral agent minimises."""

    def _formula(self, costs: Tensor, p: Tensor | None) -> Tensor:
        if p is None:
            return costs.mean(-1)
        # An infinite cost of no probability must not turn the sum into NaN.
        return (p.to(costs) * torch.where((p == 0) & costs.isinf(), 0, costs)).sum(-1)

    def _in_words(self) -> str:
        return "mean"


class Sum(BuiltIn):
    """What `0.8 * Mean() + 0.2 * CVaR(0.05)` gives: `parts`, and their weights in `shares`."""

    def __init__(self, weighted: list[tuple[Any, RiskMeasure]]) -> None:
        super().__init__()
        self.shares = [share for share, _ in weighted]
        self.parts = nn.ModuleList(as_part("a sum of measures", part) for _, part in weighted)

    def _stacked_shares(self) -> Tensor:
        shares = (as_float("a share", share).double().cpu() for share in self.shares)
        return torch.stack(torch.broadcast_tensors(*shares), -1)

    def _reduce(self, costs: Tensor, probabilities: Probabilities, evaluator: Evaluator) -> Tensor:
        values = [evaluator.reduce(part, costs, probabilities) for _, part in terms(self)]
        shares = self._stacked_shares().to(costs.device)
        shares = shares / shares.detach().sum(-1, keepdim=True)
        return evaluator.apply(MEAN, torch.stack(values, -1), shares)

    def _numbers(self) -> dict[tuple[str, ...], Any]:
        return {("shares", str(k)): share for k, share in enumerate(self.shares)}

    def _requirements(self) -> Iterator[Requirement]:
        shares = self._stacked_shares().detach()
        for k, share in enumerate(shares.unbind(-1)):
            yield Requirement(f"shares.{k}", share, share >= 0, "at least 0")
        total = shares.sum(-1)
        yield Requirement("shares (summed)", total, (total - 1).abs() <= _SUM_ERROR, "1")

    def _in_words(self) -> str:
        return " + ".join(f"{share:.3g} {describe(part)}" for share, part in terms(self))


MEAN = Mean()


def terms(risk: RiskMeasure) -> list[tuple[Any, RiskMeasure]]:
    """As a weighted sum."""
    if isinstance(risk, Sum):
        return list(zip(risk.shares, risk.parts, strict=True))  # type: ignore[arg-type]
    return [(1.0, risk)]
