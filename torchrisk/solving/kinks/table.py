"""The kinks that are known: a rule for each of PyTorch's functions that has one.

A rule gets the `Lifting`, the function's own result, and then the arguments under PyTorch's own
names. So every spelling of a call is bound alike, and a call with an argument that a rule does not
know is left to autograd. A rule returns the lifted result, or the given one to leave it as it is.
"""

import inspect
import math
import operator
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchrisk.risk.cvar import as_rows, check_alpha, cvar
from torchrisk.solving.kinks.lifting import NO_CAP, Lifting, in_graph
from torchrisk.solving.settings import GRADIENTS
from torchrisk.tensors import change_of

_MOST_SORTED = 1 << 18  # duals for one sort, which needs one for each entry and each rank
#: The other names that PyTorch accepts for an argument.
_ALIASES = {"axis": "dim", "keepdims": "keepdim", "x": "input", "a": "input", "A": "input"}
_ALIASES |= {"self": "input", "x1": "input", "x2": "other", "ord": "p"}


def _dims(x: Tensor, dim: Any) -> list[int]:
    if isinstance(dim, Integral | Tensor):
        return [operator.index(dim)]
    return list(map(operator.index, () if dim is None else dim)) or list(range(x.ndim))


def _last(x: Tensor, dim: Any) -> Tensor:
    """With the reduced dimensions joined into the last one."""
    dims = _dims(x, dim) if x.ndim else []
    moved = x.movedim(dims, list(range(-len(dims), 0)))
    return moved.reshape(*moved.shape[: x.ndim - len(dims)], -1)


def _relu(lift: Lifting, result: Tensor, input: Tensor, inplace: bool = False) -> Tensor:
    lift.shortfall = lift.larger(input, 0.0)
    return lift.shortfall


def _leaky_relu(
    lift: Lifting,
    result: Tensor,
    input: Tensor,
    negative_slope: float = 0.01,
    inplace: bool = False,
) -> Tensor:
    return lift.larger(input, input * negative_slope, 1 if negative_slope <= 1 else -1)


def _abs(lift: Lifting, result: Tensor, input: Tensor) -> Tensor:
    return result if input.is_complex() else lift.larger(input, -input)


def _clamp(
    lift: Lifting, result: Tensor, input: Tensor, min: Any = None, max: Any = None
) -> Tensor:
    input = input.to(result.dtype)
    is_kink = lift.depends_on_actions(input) or lift.depends_on_actions(min)
    above = lift.larger(input, min) if is_kink or min is None else input.clamp_min(min)
    lift.shortfall = lift.larger(above, max, -1)
    return lift.shortfall


def _clamp_max(lift: Lifting, result: Tensor, input: Tensor, max: Any) -> Tensor:
    return _clamp(lift, result, input, None, max)


def _hardtanh(
    lift: Lifting,
    result: Tensor,
    input: Tensor,
    min_val: float = -1.0,
    max_val: float = 1.0,
    inplace: bool = False,
) -> Tensor:
    return _clamp(lift, result, input, min_val, max_val)


def _relu6(lift: Lifting, result: Tensor, input: Tensor, inplace: bool = False) -> Tensor:
    return _clamp(lift, result, input, 0.0, 6.0)


def _maximum(sign: int, lift: Lifting, result: Tensor, input: Tensor, other: Tensor) -> Tensor:
    return lift.larger(input.to(result.dtype), other.to(result.dtype), sign)


def _max(
    sign: int,
    lift: Lifting,
    result: Any,
    input: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    *,
    other: Tensor | None = None,
) -> Any:
    """Over entries, with or without their indices; or of two tensors."""
    if other is not None or (isinstance(dim, Tensor) and isinstance(result, Tensor)):
        return _maximum(sign, lift, result, input, dim if other is None else other)
    if (z := _last(input, dim)).shape[-1] == 1:
        return result
    lifted = lift.tail(z.amax(-1) if sign > 0 else z.amin(-1), z, NO_CAP, sign)
    if isinstance(result, Tensor):
        return lifted.view_as(result)
    return type(result)((lifted.view_as(result.values), result.indices))


def _vector_norm(
    lift: Lifting,
    result: Tensor,
    input: Tensor,
    p: Any = None,
    dim: Any = None,
    keepdim: bool = False,
    out: None = None,
    dtype: Any = None,
) -> Tensor:
    if input.is_complex() or not input.numel():
        return result
    z = _last(input.to(result.dtype), dim)
    if p == 1:
        return lift.larger(z, -z).sum(-1).view_as(result)
    if p == math.inf:
        sizes = lift.larger(z, -z)
        return lift.tail(sizes.amax(-1), sizes, NO_CAP).view_as(result)
    # The length of a shortfall is smooth wherever there is one, and its dual would only lag.
    if p not in (None, "fro", 2) or input is lift.shortfall:
        return result
    return lift.norm(z).view_as(result)


def _linalg_norm(
    lift: Lifting,
    result: Tensor,
    input: Tensor,
    p: Any = None,
    dim: Any = None,
    keepdim: bool = False,
    *,
    dtype: Any = None,
) -> Tensor:
    """Over two dimensions, all but Frobenius's are norms of a matrix."""
    is_of_vector = p in (None, "fro") or len(_dims(input, dim)) == 1
    return _vector_norm(lift, result, input, p, dim) if is_of_vector else result


def _l1_loss(
    lift: Lifting,
    result: Tensor,
    input: Tensor,
    target: Tensor,
    size_average: bool | None = None,
    reduce: bool | None = None,
    reduction: str = "mean",
    weight: Tensor | None = None,
) -> Tensor:
    if size_average is not None or reduce is not None:
        reduction = "none" if reduce is False else "sum" if size_average is False else "mean"
    errors = lift.larger(input - target, target - input)
    errors = errors if weight is None else errors * weight
    if reduction == "mean":
        return errors.mean() if weight is None else errors.sum() / weight.sum()
    return errors.sum() if reduction == "sum" else errors


def _sort(
    lift: Lifting,
    result: Any,
    input: Tensor,
    dim: Any = -1,
    descending: bool = False,
    stable: bool = False,
) -> Any:
    """The k-th value is the sum of the first k less that of the first k - 1: two tails."""
    if not input.ndim:
        return result
    rows, values = input.movedim(int(dim), -1), result.values.movedim(int(dim), -1)
    count = min(values.shape[-1], rows.shape[-1] - 1)
    if not 0 < count * rows.numel() <= _MOST_SORTED:
        return result
    ranks = torch.arange(1, count + 1, dtype=input.dtype, device=input.device)
    each = rows[..., None, :].expand(*rows.shape[:-1], count, -1)
    means = values[..., :count].cumsum(-1) / ranks
    caps = (1 / ranks[:, None]).expand_as(each)
    sums = ranks * lift.tail(means, each, caps, 1 if descending else -1)
    sums = torch.cat([sums, rows.sum(-1, keepdim=True)], -1)[..., : values.shape[-1]]
    values = sums.diff(prepend=torch.zeros_like(sums[..., :1]))
    return type(result)((values.movedim(-1, int(dim)), result.indices))


def _topk(
    lift: Lifting,
    result: Any,
    input: Tensor,
    k: int,
    dim: Any = -1,
    largest: bool = True,
    sorted: bool = True,
) -> Any:
    """Any order is right for values that need not be sorted, so they are."""
    return _sort(lift, result if sorted else input.topk(k, dim, largest), input, dim, largest)


def _cvar(lift: Lifting, result: Tensor, costs: Tensor, alpha: Any, dim: int, p: Any) -> Tensor:
    (rows, p), level = as_rows(costs, dim, p), check_alpha(alpha)
    if level == 1 or (n := rows.shape[-1]) == 1:
        return result
    lifted = lift.tail(result, rows, (1 / n if p is None else p) / level)
    if lifted is result or not in_graph(alpha):
        return lifted
    # Its slope in alpha, over about as many rows as `smoothing` takes.
    step = min(n**-0.5 if n >= GRADIENTS.least_table else 1e-6, level / 2, 1 - level)
    rise = cvar(rows, level + step, -1, p) - cvar(rows, level - step, -1, p)
    return lifted + change_of(alpha) * rise / (2 * step)


def _comparison(lift: Lifting, result: Tensor, input: Tensor, other: Any) -> Tensor:
    lift.comparisons[id(result)] = result
    return result


def _where(lift: Lifting, result: Tensor, condition: Tensor, input: Any, other: Any) -> Tensor:
    if id(condition) in lift.comparisons and lift.depends_on_actions(result):
        return lift.where(result, condition, input, other)
    return result


def _where_method(
    lift: Lifting, result: Tensor, input: Tensor, condition: Tensor, other: Any
) -> Tensor:
    return _where(lift, result, condition, input, other)


#: By the function's name, without underscores at its ends.
RULES: dict[str, Callable[..., Any]] = {
    "relu": _relu,
    "leaky_relu": _leaky_relu,
    "relu6": _relu6,
    "hardtanh": _hardtanh,
    **dict.fromkeys(["abs", "absolute"], _abs),
    **dict.fromkeys(["clamp", "clip", "clamp_min"], _clamp),
    "clamp_max": _clamp_max,
    **dict.fromkeys(["maximum", "fmax"], partial(_maximum, 1)),
    **dict.fromkeys(["minimum", "fmin"], partial(_maximum, -1)),
    **dict.fromkeys(["max", "amax"], partial(_max, 1)),
    **dict.fromkeys(["min", "amin"], partial(_max, -1)),
    **dict.fromkeys(["norm", "linalg_vector_norm"], _vector_norm),
    "linalg_norm": _linalg_norm,
    "l1_loss": _l1_loss,
    "sort": _sort,
    "topk": _topk,
    "cvar": _cvar,
    **dict.fromkeys(["gt", "ge", "lt", "le"], _comparison),
    **dict.fromkeys(["greater", "greater_equal", "less", "less_equal"], _comparison),
    "where": _where,
}
_SIGNATURES = {rule: inspect.signature(rule) for rule in [*RULES.values(), _where_method]}


def apply_rule(lift: Lifting, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a PyTorch function, and lift its kink if it has one that the actions can reach."""
    name = getattr(func, "__name__", "")
    rule = _where_method if func is Tensor.where else RULES.get(name.strip("_"))
    if rule is None or not any(map(lift.depends_on_actions, [*args, *kwargs.values()])):
        return func(*args, **kwargs)
    named = {_ALIASES.get(key, key): value for key, value in kwargs.items()}
    try:
        bound = _SIGNATURES[rule].bind(lift, None, *args, **named)
    except TypeError:
        return func(*args, **kwargs)
    if not (bound.arguments.get("inplace") or (name.endswith("_") and not name.endswith("__"))):
        bound.arguments["result"] = func(*args, **kwargs)
        return rule(*bound.args, **bound.kwargs)
    if rule is _comparison:
        return func(*args, **kwargs)
    # In place: the rule gets a copy of the input, and what it returns is written back.
    target = bound.arguments["input"]
    bound.arguments["input"] = bound.arguments["result"] = target.clone()
    return target.copy_(rule(*bound.args, **bound.kwargs))
