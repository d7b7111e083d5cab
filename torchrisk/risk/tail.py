"""The tail of a sample: its VaR, its CVaR, and each cost's share of the gradient.

Everything here works on the last dimension of costs that carry no gradient. `alpha` is one number,
or a NumPy array with one for each position in the dimension before the last. `p` holds
probabilities, or is None when the costs are equally likely.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.risk.selection import descending, indicator, select
from torchrisk.tensors import is_transformed

Alpha = float | np.ndarray

# In floats 100 * 0.29 is below 29. A tail mass this close to a boundary is on it.
ROUNDING = 1e-12


class Tail(NamedTuple):
    var: Tensor  # [..., 1]
    weights: Tensor  # [..., n]


def column(alpha: Alpha, like: Tensor) -> float | Tensor:
    """`alpha` in a form that broadcasts against costs."""
    return torch.from_numpy(alpha[:, None]).to(like) if isinstance(alpha, np.ndarray) else alpha


def count_above(alpha: Alpha, n: int) -> np.ndarray:
    """How many of n equally likely costs come after the VaR in ascending order."""
    return np.minimum(np.asarray(alpha * (n * (1 + ROUNDING))).astype(np.int64), n - 1)


def quantile(costs: Tensor, alpha: Alpha, p: Tensor | None, guard: float = ROUNDING) -> Tensor:
    """The VaR, `[..., 1]`: the least cost of positive probability with at most alpha above it."""
    n = costs.shape[-1]
    if p is None:
        return select(costs, np.asarray(n - 1 - count_above(alpha, n)))
    order = descending(costs)
    ordered = costs.gather(-1, order)
    mass = p.expand_as(costs).gather(-1, order)
    inside = (mass.cumsum(-1) - mass <= column(alpha, mass) * (1 + guard)) & (mass > 0)
    return torch.where(inside, ordered, torch.inf).amin(-1, keepdim=True)


def full_weight(alpha: Alpha, n: int) -> Alpha:
    """The weight of one of n equally likely costs that is wholly inside the tail."""
    return 1 / (alpha * n)


def tie_share(above: Any, tied: Any) -> Any:
    """What is left of 1 after the weight `above` the VaR, for each unit of the mass `tied` at it.

    It takes tensors or arrays: the fast paths in `long_row` and `running` find the same costs
    in other ways, and weigh them with this and `full_weight`.
    """
    return (1 - above).clip(0) / tied


def _caps(costs: Tensor, alpha: Alpha, p: Tensor | None) -> float | Tensor:
    return column(full_weight(alpha, costs.shape[-1]), costs) if p is None else p / column(alpha, p)


def mask_weights(costs: Tensor, var: Tensor, alpha: Alpha, p: Tensor | None) -> Tensor:
    """The paper's weights: `1 / (alpha n)` on each cost at or above `var`."""
    return indicator(costs, var, strict=False).mul_(_caps(costs, alpha, p))


def exact_weights(costs: Tensor, var: Tensor, alpha: Alpha, p: Tensor | None) -> Tensor:
    """`1 / (alpha n)` above `var`; the costs equal to it share what is left of 1."""
    above = indicator(costs, var, strict=True)
    tied = indicator(costs, var, strict=False).sub_(above)
    if p is not None:
        tied = tied.mul_(p)
    above = above.mul_(_caps(costs, alpha, p))
    share = tie_share(above.sum(-1, keepdim=True), tied.sum(-1, keepdim=True))
    return above + tied * share if is_transformed(costs) else above.addcmul_(tied, share)


def tail(
    costs: Tensor,
    alpha: Alpha,
    p: Tensor | None = None,
    estimator: str = "exact",
    bins: int | None = None,
    span: tuple[float, float] | None = None,
) -> Tail:
    """The VaR and the gradient weights of an estimator; `CVaR` describes the arguments."""
    weigh = exact_weights if estimator == "exact" else mask_weights
    var = quantile(costs, alpha, p)
    if bins is None:
        return Tail(var, weigh(costs, var, alpha, p))
    low, high = costs.amin(-1, keepdim=True), costs.amax(-1, keepdim=True)
    if span is not None:
        if not is_transformed(costs) and (low.min() < span[0] or high.max() > span[1]):
            raise TorchriskError(
                f"costs run from {low.min():.6g} to {high.max():.6g}, outside the histogram's "
                f"span {span}; widen the span, or leave it out to follow the costs"
            )
        low, high = torch.full_like(low, span[0]), torch.full_like(high, span[1])
    width = (high - low) / bins

    def bin_number(values: Tensor) -> Tensor:
        return ((values - low) / torch.where(width > 0, width, 1)).floor().clamp(max=bins - 1)

    # A histogram reaches 1 - alpha in the bin that holds the VaR, so no bin needs counting.
    number = bin_number(var)
    return Tail(low + number * width, weigh(bin_number(costs), number, alpha, p))


def tail_mean(costs: Tensor, var: Tensor, weights: Tensor) -> Tensor:
    """`var + sum_k w_k (cost_k - var)`, as `[...]`: the CVaR, with the weights of either estimator.

    It is NaN if any cost is NaN or infinite.
    """
    return var[..., 0] + (costs - var).mul_(weights).sum(-1)
