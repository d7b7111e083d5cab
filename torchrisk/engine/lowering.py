"""ATen operations in terms of the few that the solver reads.

PyTorch reduces every spelling of a function to one ATen operation. A rule here has that operation's
arguments, and returns `NotImplemented` to leave it as it is. The nonsmooth functions come down to
`maximum`, `amax`, `linalg_vector_norm` and `topk`.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrisk.risk.cvar import as_rows, check_alpha
from torchrisk.tensors import as_float, is_tracked

#: These only move their floating inputs' entries about, or fill places with constants.
COPIES = frozenset(
    [
        "cat",
        "stack",
        "index",
        "index_select",
        "gather",
        "take",
        "flip",
        "roll",
        "repeat",
        "constant_pad_nd",
        "tril",
        "triu",
        "diag_embed",
        "select_scatter",
        "slice_scatter",
        "index_copy",
        "scatter",
        "masked_select",
        "replication_pad1d",
        "reflection_pad1d",
        "embedding",
    ]
)
#: PyTorch's `softplus` jumps to the identity at its threshold: by 2e-9 at this, the default.
_SOFTPLUS_THRESHOLD = 20


def cvar_terms(costs: Any, alpha: Any, dim: int, probabilities: Any) -> tuple[Tensor, Tensor, bool]:
    """The costs with the samples last, the most weight that each may get, and whether those sum
    to 1, which makes the CVaR a mean.
    """
    (rows, p), level = as_rows(costs, dim, probabilities), check_alpha(alpha)
    count = rows.shape[-1]
    p = rows.new_full([count], 1 / count) if p is None else p.to(rows.dtype)
    if level == 1 or count == 1:
        return rows, p, True
    return rows, p / (as_float("alpha", alpha).to(p) if is_tracked(alpha) else level), False


def _tensor(value: Any, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((), value)


def _minimum(x: Tensor, y: Tensor) -> Any:
    if not (x.is_floating_point() or y.is_floating_point()):
        return NotImplemented
    return -torch.maximum(-x, -y)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if x.is_floating_point() else x.double()
    x = x if min is None else torch.maximum(x, _tensor(min, x))
    return x if max is None else _minimum(x, _tensor(max, x))


def _leaky_relu(x: Tensor, negative_slope: float = 0.01) -> Tensor:
    return negative_slope * x + (1 - negative_slope) * x.relu()


def _max(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return torch.maximum(x, dim) if isinstance(dim, Tensor) else x.amax(_dims(x, dim), keepdim)


def _min(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return -_max(-x, -dim if isinstance(dim, Tensor) else dim, keepdim)


def _dims(x: Tensor, dim: Any) -> list[int]:
    return [dim] if isinstance(dim, int) else list(dim or range(x.ndim))


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(_dims(x, dim), keepdim)
    return total * (total.numel() / max(x.numel(), 1))


def _var(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    squares = ((x - _mean(x, dim, True)) ** 2).sum(_dims(x, dim), keepdim)
    return squares / (x.numel() // squares.numel() - (1 if correction is None else correction))


def _std(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    length = torch.linalg.vector_norm(x - _mean(x, dim, True), 2, _dims(x, dim), keepdim)
    return length / (x.numel() // length.numel() - (1 if correction is None else correction)) ** 0.5


def _norm(x: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    dims = _dims(x, dim)
    if 1 < p < math.inf:
        return NotImplemented
    if abs(p) == math.inf:
        return (_max if p > 0 else _min)(x.abs(), dims, keepdim)
    return (x.abs() ** p).sum(dims, keepdim) ** (1 / p) if p else NotImplemented


def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return NotImplemented if largest else -(-x).topk(k, dim)[0]


def _sort(x: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Tensor:
    return x.topk(x.shape[dim] if x.ndim else 1, dim, descending)[0]


def _reduced(losses: Tensor, reduction: int) -> Tensor:
    return losses if reduction == 0 else losses.mean() if reduction == 1 else losses.sum()


def _huber(x: Tensor, target: Tensor, reduction: int = 1, delta: float = 1.0) -> Any:
    if reduction == 0:
        return NotImplemented
    return _reduced(torch.ops.aten.huber_loss(x, target, 0, delta), reduction)


def _smooth_l1(x: Tensor, target: Tensor, reduction: int = 1, beta: float = 1.0) -> Tensor:
    if not beta:
        return _reduced((x - target).abs(), reduction)
    return torch.ops.aten.huber_loss(x, target, reduction, beta) / beta


def _product(x: Tensor, y: Tensor) -> Any:
    if x.layout != torch.strided or y.layout != torch.strided:
        return NotImplemented
    left, right = x[None] if x.ndim == 1 else x, y[:, None] if y.ndim == 1 else y
    return torch.bmm(left[None], right[None]).view(x.shape[:-1] + y.shape[1:])


def _add_product(bias: Tensor, x: Tensor, y: Tensor, beta: Any = 1, alpha: Any = 1) -> Tensor:
    return beta * bias + alpha * torch.matmul(x, y)


def _solve(matrix: Tensor, x: Tensor, left: bool = True, check_errors: bool = False) -> Any:
    """This is read only if the matrix is constant, as is the next."""
    if not left:
        return NotImplemented
    inverse = torch.linalg.inv_ex(matrix).inverse
    is_vector = x.ndim == 1 or x.shape == matrix.shape[:-1]
    return (inverse @ x[..., None])[..., 0] if is_vector else inverse @ x


def _solve_triangular(matrix: Tensor, x: Tensor, upper: bool, **options: bool) -> Any:
    if options.get("unitriangular") or not options.get("left", True):
        return NotImplemented
    return torch.linalg.inv_ex(matrix.triu() if upper else matrix.tril()).inverse @ x


def _log_softmax(x: Tensor, dim: int, half_to_float: bool = False) -> Tensor:
    return x - x.logsumexp(dim, keepdim=True)


def _softplus(x: Tensor, beta: float = 1, threshold: float = _SOFTPLUS_THRESHOLD) -> Any:
    if threshold < _SOFTPLUS_THRESHOLD:
        return NotImplemented
    return torch.logaddexp(beta * x, x.new_zeros(())) / beta


def _index_put(x: Tensor, indices: Any, value: Tensor, accumulate: bool = False) -> Any:
    """`x[x < 0] = 0` is a `where`."""
    mask = indices[0]
    is_mask = mask is not None and mask.dtype == torch.bool and mask.shape == x.shape
    return (
        torch.where(mask, value, x)
        if is_mask and not (value.ndim or accumulate)
        else NotImplemented
    )


def masked(mask: Tensor, x: Any, dtype: torch.dtype) -> Any:
    """`(x > 0) * x` is a `where`. The mask holds truth values, perhaps as numbers."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        return NotImplemented
    return torch.where(mask.bool(), x.to(dtype), x.new_zeros((), dtype=dtype))


def _convolution(x: Tensor, weight: Tensor, bias: Any, *options: Any) -> Any:
    stride, padding, dilation, transposed, _, groups = options
    if weight.ndim != 3 or transposed or groups != 1 or dilation[0] != 1:
        return NotImplemented
    windows = torch.constant_pad_nd(x, padding * 2).unfold(2, weight.shape[2], stride[0])
    result = (windows[:, None] * weight[None, :, :, None]).sum((2, 4))
    return result if bias is None else result + bias[:, None]


#: By the operation's name. Of several results, a rule gives the first.
LOWERINGS: dict[str, Callable[..., Any]] = {
    "relu": lambda x: _clamp(x, 0.0),
    "abs": lambda x: torch.maximum(x, -x),
    "leaky_relu": _leaky_relu,
    **dict.fromkeys(["clamp", "clamp_min"], _clamp),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0: _clamp(x, min_val, max_val),
    "softshrink": lambda x, width=0.5: (x - width).relu() - (-x - width).relu(),
    "minimum": _minimum,
    # These two pass over a NaN, as a comparison does and `maximum` does not.
    "fmax": lambda x, y: torch.where(x > y, x, y),
    "fmin": lambda x, y: torch.where(x < y, x, y),
    "max": _max,
    **dict.fromkeys(["min", "amin"], _min),
    "linalg_vector_norm": _norm,
    "norm": lambda x, p=2, dim=None, keepdim=False, dtype=None: torch.linalg.vector_norm(
        x, 2 if p is None else p, _dims(x, dim), keepdim
    ),
    "dist": lambda x, y, p=2: torch.linalg.vector_norm(x - y, p),
    "hypot": lambda x, y: torch.linalg.vector_norm(
        torch.stack(torch.broadcast_tensors(x, y)), 2, 0
    ),
    "topk": _topk,
    "sort": _sort,
    "mean": _mean,
    "var": _var,
    "std": _std,
    "trace": lambda x: x.diagonal().sum(),
    **dict.fromkeys(["mm", "mv", "dot", "vdot"], _product),
    **dict.fromkeys(["addmm", "addmv", "baddbmm"], _add_product),
    "_linalg_solve_ex": _solve,
    "linalg_solve_triangular": _solve_triangular,
    "convolution": _convolution,
    "rsub": lambda x, y, alpha=1: x * -alpha + y,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "addcmul": lambda x, y, z, value=1: x + value * y * z,
    "addcdiv": lambda x, y, z, value=1: x + value * y / z,
    "masked_fill": lambda x, mask, value: torch.where(mask, _tensor(value, x), x),
    "index_put": _index_put,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "reciprocal": lambda x: x**-1.0,
    "log1p": lambda x: (1 + x).log(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "expm1": lambda x: x.exp() - 1,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "logaddexp": lambda x, y: torch.stack(torch.broadcast_tensors(x, y)).logsumexp(0),
    "log_sigmoid_forward": lambda x: -torch.logaddexp(-x, x.new_zeros(())),
    "softplus": _softplus,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: _log_softmax(*args).exp(),
    "special_entr": lambda x: -torch.xlogy(x, x),
    "mse_loss": lambda x, target, reduction=1: _reduced((x - target) ** 2, reduction),
    "huber_loss": _huber,
    "smooth_l1_loss": _smooth_l1,
}
