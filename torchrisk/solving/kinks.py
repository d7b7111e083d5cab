"""Rounding off the kinks inside a user's function, such as a newsvendor's `minimum(x, demand)`.

Autograd sees no curvature at a kink, so Newton's method cannot find an answer that sits on one.
Only the search uses the rounded function; the certificate is always formed on the true one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.overrides import TorchFunctionMode

from torchrisk.risk.cvar import cvar
from torchrisk.risk.soft_tail import soft_tail
from torchrisk.tensors import as_float

_SIGNS = {"max": 1, "maximum": 1, "fmax": 1, "amax": 1, "min": -1, "minimum": -1, "fmin": -1}
_SIGNS |= {"amin": -1, "clamp_min": 1, "clamp_max": -1}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


def _moves(value: Any) -> bool:
    """Whether `value` depends on the actions."""
    return isinstance(value, Tensor) and torch.func.debug_unwrap(value).requires_grad


class Rounding(TorchFunctionMode):
    """Rounds the k-th kink over `widths[k]`. Without widths it only measures them."""

    def __init__(self, widths: Tensor | None = None) -> None:
        self._widths = widths
        self._seen: list[Tensor] = []
        self._margins: dict[int, tuple[Tensor, Tensor]] = {}
        self._count = 0

    def measured(self, like: Tensor) -> Tensor:
        """`[kinks, 2]`: the mean of each kink's argument, and its mean absolute deviation."""
        return torch.stack(self._seen).to(like) if self._seen else like.new_zeros(0, 2)

    def _width(self, z: Tensor) -> Tensor | None:
        self._count += 1
        if self._widths is None:
            z = z.detach().nan_to_num(0, 0, 0)
            self._seen.append(torch.stack([z.mean(), (z - z.mean()).abs().mean()]))
        elif self._count <= len(self._widths):
            return self._widths[self._count - 1].to(z.dtype)
        return None

    def _larger(self, a: Any, b: Any, sign: int = 1) -> Tensor:
        """The larger of two values, or for a sign of -1 the smaller."""
        if b is None or (isinstance(b, float) and math.isinf(b)):
            return a
        z = sign * (a - b)
        first, width = z.detach() >= 0, self._width(z)
        sharp = torch.where(first, a, b)
        if width is None:
            return sharp
        distance = torch.where(first, z, -z).clamp(max=60 * width)
        return sharp + sign * width * softplus(-distance / width)

    def _largest(
        self, sharp: Any, sign: int, x: Tensor, dim: Any = None, keepdim: Any = False
    ) -> Any:
        dim = tuple(range(x.ndim)) if dim is None else dim
        behind = sign * x - (sign * x).detach().amax(dim, keepdim=True)
        width = self._width(behind)
        if width is None:
            return sharp
        value = sharp if isinstance(sharp, Tensor) else sharp.values
        terms = (behind / width).clamp(min=-60).exp()
        value = value.detach() + sign * width * terms.sum(dim, keepdim=keepdim).log()
        return value if isinstance(sharp, Tensor) else type(sharp)((value, sharp.indices))

    def _norm(
        self,
        sharp: Tensor,
        x: Tensor,
        p: Any = None,
        dim: Any = None,
        keepdim: Any = False,
        **more: Any,
    ) -> Tensor:
        p = more.get("ord", p)
        if p not in (None, "fro", 1, 2) or not (
            x.ndim == 1 or isinstance(dim, int) or p in (None, "fro")
        ):
            return sharp
        if p == 1:
            return self._larger(x, -x).sum(dim, keepdim=keepdim)
        width = self._width(sharp)
        return sharp if width is None else ((x * x).sum(dim, keepdim=keepdim) + width**2).sqrt()

    def _cvar(self, sharp: Tensor, costs: Tensor, alpha: float, dim: int, p: Any) -> Tensor:
        width = self._width(costs)
        if width is None:
            return sharp
        rows = costs.movedim(dim, -1)
        p = None if p is None else as_float("probabilities", p)
        tail = soft_tail(rows.detach(), alpha, 1.0, p, width)
        slope = (tail.weights + tail.moved(rows)) / 2
        return sharp.detach() + (slope * (rows - rows.detach())).sum(-1)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, given = getattr(func, "__name__", "").strip("_"), [*args, *kwargs.values()]
        in_place = kwargs.get("inplace") or getattr(func, "__name__", "") == f"{name}_"
        result = func(*args, **kwargs)
        if name == "where" and len(args) == 3 and id(args[0]) in self._margins:
            margin = self._margins[id(args[0])][1]
            if result.is_floating_point() and (width := self._width(margin)) is not None:
                chosen = (margin / width).clamp(-60, 60).sigmoid()
                return chosen * args[1] + (1 - chosen) * args[2]
        if in_place or not args or not any(map(_moves, given)):
            return result
        x = args[0]
        if name in _COMPARISONS:
            self._margins[id(result)] = result, _COMPARISONS[name] * (x - given[1])
        elif name == "relu":
            return self._larger(x, 0.0)
        elif name == "leaky_relu":
            return self._larger(x, x * min(given[1], 1)) if given[1] <= 1 else result
        elif name in ("abs", "absolute"):
            return self._larger(x, -x)
        elif name in ("clamp", "clip"):
            bounds = dict(zip(("min", "max"), args[1:], strict=False)) | kwargs
            return self._larger(self._larger(x, bounds.get("min")), bounds.get("max"), -1)
        elif name in _SIGNS:
            if name.startswith("clamp") or (len(given) == 2 and isinstance(given[1], Tensor)):
                return self._larger(x, given[1], _SIGNS[name])
            if kwargs.keys() <= {"dim", "keepdim"} and x.numel() > 1:
                return self._largest(result, _SIGNS[name], *args, **kwargs)
        elif name in ("norm", "linalg_norm", "linalg_vector_norm"):
            return self._norm(result, *args, **kwargs)
        elif func is cvar:
            return self._cvar(result, *args)
        return result


def kink_sizes(measured: Sequence[Tensor]) -> Tensor:
    """How far each kink's argument varies, from `Rounding.measured` at several points."""
    # A function that branches may meet other kinks at another point.
    mean, deviation = torch.stack([m for m in measured if m.shape == measured[0].shape]).unbind(-1)
    size = (deviation + (mean - mean.mean(0)).abs()).mean(0)
    return torch.where(size > 0, size, torch.where(mean[0] != 0, mean[0].abs(), 1))


def sizes_of(function: Callable[[Tensor], Any], points: Tensor) -> Tensor:
    """`kink_sizes` of a plain function, over `points[k]`."""
    measured = []
    for point in points:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            with Rounding() as mode:
                function(point)
        measured.append(mode.measured(points))
    return kink_sizes(measured)
