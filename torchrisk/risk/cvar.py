"""CVaR and VaR as functions of a sample of costs.

`alpha` is always the mass of the tail: 0.05 is the worst 5 % of costs, and 1 is the mean.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from torchrisk.errors import TorchriskError, real_number
from torchrisk.labels import aligned, axes_of
from torchrisk.risk.long_row import long_cvar
from torchrisk.risk.tail import ROUNDING, quantile, tail
from torchrisk.tensors import as_float, as_probabilities, change_of, is_tracked, is_transformed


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


def as_rows(costs: Any, dim: int, probabilities: Any) -> tuple[Tensor, Tensor | None]:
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
    if (have := axes_of(probabilities)) and (want := axes_of(costs)):
        want = want if p.ndim == values.ndim else (want[dim],)
        p = aligned("probabilities", p, have, want, "those of the costs")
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
    The result is differentiable in the costs, alpha and the probabilities. A NaN cost gives NaN.
    """
    if has_torch_function((costs,)):  # lets the solver see the call as one operation
        return handle_torch_function(cvar, (costs,), costs, alpha, dim, probabilities)
    level = check_alpha(alpha)
    if is_tracked(alpha):
        value, given = cvar(costs, level, dim, probabilities), (costs, level, dim, probabilities)
        return value + change_of(alpha) * (value_at_risk(*given) - value) / level  # type: ignore[arg-type]
    rows, p = as_rows(costs, dim, probabilities)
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
    rows, p = as_rows(costs, dim, probabilities)
    guard = ROUNDING
    if p is not None:
        # Ten float32 values of 0.1 are not quite tenths, and long sums round.
        given = torch.finfo(as_float("probabilities", probabilities).dtype).eps
        guard = max(ROUNDING, 4 * given, 2e-16 * rows.shape[-1])
    var = quantile(rows.detach(), check_alpha(alpha), p, guard)
    tied = (rows.detach() == var) & var.isfinite()
    carrier = torch.where(tied, rows - var, 0).sum(-1) / tied.sum(-1).clamp_min(1)
    return torch.where(rows.isnan().any(-1), torch.nan, var[..., 0] + carrier)
