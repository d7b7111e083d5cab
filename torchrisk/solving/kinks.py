"""Giving each kink in a user's function a dual variable, as a conic solver would.

Autograd sees no curvature at a kink, such as a newsvendor's `minimum(x, demand)`, so Newton's
method cannot find an answer that sits on one. Every kink that is known here is a maximum of `dual ·
z` over a set of duals. While a function runs under `Lifting`, a kink keeps its true value, but
takes its slope and its curvature from those duals.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrisk.risk.cvar import as_rows, check_alpha, cvar
from torchrisk.solving.kink_duals import Hinge, Kink, Norm, Tail
from torchrisk.solving.settings import GRADIENTS
from torchrisk.tensors import change_of

_SIGNS = {"max": 1, "maximum": 1, "fmax": 1, "amax": 1, "min": -1, "minimum": -1, "fmin": -1}
_SIGNS |= {"amin": -1, "clamp_min": 1, "clamp_max": -1}
FAR = 1e30  # stands for the distance to an infinite bound
_COMPARISONS = ("gt", "ge", "lt", "le")
_IN_PLACE = ("relu", "leaky_relu", "abs", "clamp", "clip", "clamp_min", "clamp_max")
_ORDERING = {"sort": ("dim", "descending"), "topk": ("k", "dim", "largest", "sorted")}
_MOST_ORDERED = 1 << 18  # duals for one sort, which needs one for each entry and each rank
_CLAMPS = {"clamp": (None, None), "clip": (None, None), "hardtanh": (-1.0, 1.0), "relu6": (0, 6)}
_NORMS = ("norm", "linalg_norm", "linalg_vector_norm")
_NAMES = {*_SIGNS, *_COMPARISONS, *_IN_PLACE, *_ORDERING, *_CLAMPS, *_NORMS}
_NAMES |= {"where", "absolute", "l1_loss", "cvar"}


class Changed(BaseException):
    """The function met other kinks than before, since it branches."""


class Site(NamedTuple):
    """What is known of a kink before any call."""

    kind: type[Kink]
    shape: tuple[int, ...]  # of its argument, as [rows, entries]
    #: 1 for a maximum and -1 for a minimum. A `where` has 0, unless it was seen to be one of them.
    sign: int


def _in_graph(value: Any) -> bool:
    return isinstance(value, Tensor) and torch.func.debug_unwrap(value).requires_grad


class Lifting(TorchFunctionMode):
    """Without `sites`, it finds them. With them, `given` has three tensors for each: its duals,
    their curvature, and a zero that is added to its value.

    `seen` gets two tensors for each: its argument; and its value, or when it is being found, its
    caps (of a tail) or the side that it took (of a `where`).
    """

    def __init__(
        self,
        sites: Sequence[Site] | None = None,
        given: Sequence[Tensor] = (),
        moved: Sequence[bool] | None = None,
    ) -> None:
        self.moved, self._earlier = list[bool](), None if moved is None else iter(moved)
        self.sites, self.seen = [] if sites is None else list(sites), list[Tensor]()
        self._shortfall: Tensor | None = None  # the latest result of a relu or a clamp
        self._finding, self._given, self._compared = sites is None, given, dict[int, Tensor]()

    def _moves(self, value: Any) -> bool:
        """Whether it depends on the actions. Where parameters are in the graph too, only the
        answers that an earlier call noted in `moved` can tell."""
        self.moved.append(_in_graph(value) if self._earlier is None else next(self._earlier))
        return self.moved[-1]

    def _lift(
        self, kind: type[Kink], z: Tensor, value: Tensor, about: Tensor, sign: int = 1
    ) -> Tensor | None:
        """What to add to the detached `value`, `[rows]`; None if it is to be left as it is."""
        k = len(self.seen) // 2
        if self._finding:
            self.sites.append(Site(kind, tuple(z.shape), sign))
            self.seen += [z, about.to(z.dtype)]
            return None
        if k >= len(self.sites) or self.sites[k][:2] != (kind, z.shape):
            raise Changed
        sign = self.sites[k].sign
        z = -z if sign < 0 else z
        self.seen += [z, value.detach() * sign]
        if not sign:
            return None
        dual, curvature, zero = self._given[3 * k : 3 * k + 3]
        return sign * (kind.model(z - z.detach(), dual, curvature) + zero)

    def _choose(
        self, sharp: Tensor, a: Any, b: Any, sign: int, side: Tensor | None = None
    ) -> Tensor:
        """`sharp` is the larger of a and b, or the smaller, or for a sign of 0 a where `side`."""
        if isinstance(b, float) and math.isinf(b):
            return sharp
        z, value = (a - b).expand_as(sharp).reshape(-1, 1), (sharp - b).flatten()
        about = z[:0] if side is None else side.expand_as(sharp).reshape(-1, 1)
        if isinstance(b, Tensor) and not self._moves(b):
            z, value = z.clamp(-FAR, FAR), value.clamp(-FAR, FAR)
        change = self._lift(Hinge, z, value, about, sign)
        if change is None:
            return sharp
        change = change.reshape(sharp.shape).to(sharp.dtype)
        return sharp.detach() + (change + change_of(b) if _in_graph(b) else change)

    def _larger(self, a: Any, b: Any, sign: int = 1) -> Tensor:
        if b is None:
            return a
        plain = torch.maximum if sign > 0 else torch.minimum
        return self._choose(
            plain(a, torch.as_tensor(b, dtype=a.dtype, device=a.device)), a, b, sign
        )

    def _reduce(
        self, kind: type[Kink], sharp: Tensor, x: Tensor, dim: Any, caps: Any, sign: int = 1
    ) -> Tensor:
        """`sharp` is a kink over these dimensions of `x`."""
        dims = (
            list(range(x.ndim))
            if dim in (None, (), [])
            else [dim]
            if isinstance(dim, int)
            else list(dim)
        )
        z = x.movedim(dims, list(range(-len(dims), 0))).reshape(sharp.numel(), -1)
        caps = (
            caps.reshape(-1, z.shape[1]) if isinstance(caps, Tensor) else z.new_full((1, 1), caps)
        )
        change = self._lift(kind, z, sharp.flatten(), caps, sign)
        return (
            sharp
            if change is None
            else sharp.detach() + change.reshape(sharp.shape).to(sharp.dtype)
        )

    def _largest(
        self, sharp: Any, sign: int, x: Tensor, dim: Any = None, keepdim: Any = False
    ) -> Any:
        """A tail whose caps are never reached."""
        value = self._reduce(
            Tail, sharp if isinstance(sharp, Tensor) else sharp.values, x, dim, 2.0, sign
        )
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
        if not (x.ndim == 1 or isinstance(dim, int) or p in (None, "fro")):
            return sharp
        if p == 1:
            return self._larger(x, -x).sum(dim, keepdim=keepdim)
        if p == math.inf:
            return self._reduce(Tail, sharp, self._larger(x, -x), dim, 2.0)
        # The length of a shortfall is smooth wherever there is one, and its dual would only lag.
        if p not in (None, "fro", 2) or x is self._shortfall:
            return sharp
        return self._reduce(Norm, sharp, x, dim, 1.0)

    def _ordered(self, sharp: Any, x: Tensor, dim: int, descending: bool) -> Any:
        """The k-th value is the sum of the first k less that of the first k - 1: two tails."""
        rows, values = x.movedim(dim, -1), sharp.values.movedim(dim, -1)
        count = min(values.shape[-1], rows.shape[-1] - 1)
        if not 0 < count * rows.numel() <= _MOST_ORDERED:
            return sharp
        ranks = torch.arange(1, count + 1).to(x)
        each = rows[..., None, :].expand(*rows.shape[:-1], count, -1)
        means = values[..., :count].cumsum(-1) / ranks
        sums = ranks * self._reduce(
            Tail, means, each, -1, (1 / ranks[:, None]).expand_as(each), 2 * descending - 1
        )
        sums = torch.cat([sums, rows.sum(-1, keepdim=True)], -1)[..., : values.shape[-1]]
        values = sums.diff(prepend=torch.zeros_like(sums[..., :1]))
        return type(sharp)((values.movedim(-1, dim), sharp.indices))

    def _cvar(self, sharp: Tensor, costs: Tensor, alpha: float, dim: int, p: Any) -> Tensor:
        (rows, p), level = as_rows(costs, dim, p), check_alpha(alpha)
        if level == 1 or rows.shape[-1] == 1:
            return sharp
        found = self._reduce(
            Tail, sharp, rows, -1, (1 / rows.shape[-1] if p is None else p) / level
        )
        if found is sharp or not _in_graph(alpha):
            return found
        # Its slope in alpha, over about as many rows as `smoothing` takes.
        n = rows.shape[-1]
        step = min(n**-0.5 if n >= GRADIENTS.least_rows[1] else 1e-6, level / 2, 1 - level)
        rise = cvar(rows, level + step, -1, p) - cvar(rows, level - step, -1, p)
        return found + change_of(alpha) * rise / (2 * step)  # type: ignore[arg-type]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, given = getattr(func, "__name__", "").strip("_"), [*args, *kwargs.values()]
        if name not in _NAMES:
            return func(*args, **kwargs)
        if (
            name in _IN_PLACE
            and self._moves(args[0])
            and (kwargs.get("inplace") or func.__name__[-1] == "_")
        ):
            plain = (
                (func, kwargs | {"inplace": False})
                if "inplace" in kwargs
                else (getattr(torch, name), kwargs)
            )
            return args[0].copy_(
                self.__torch_function__(plain[0], types, (args[0].clone(), *args[1:]), plain[1])
            )
        result = func(*args, **kwargs)
        if (
            name == "where"
            and len(args) == 3
            and id(args[0]) in self._compared
            and self._moves(result)
        ):
            return self._choose(result, args[1], args[2], 0, args[0])
        if not args or not any(map(self._moves, given)) or result is args[0]:
            return result
        x = args[0]
        if name in _COMPARISONS:
            self._compared[id(result)] = result
        elif name == "relu":
            self._shortfall = self._choose(result, x, 0.0, 1)
            return self._shortfall
        elif name == "leaky_relu":
            return self._choose(result, x, x * given[1], 1 if given[1] <= 1 else -1)
        elif name in ("abs", "absolute"):
            return self._choose(result, x, -x, 1)
        elif name in _CLAMPS:
            low, high = (*args[1:], *_CLAMPS[name][len(args) - 1 :])[:2]
            low, high = (
                kwargs.get(k, kwargs.get(f"{k}_val", v)) for k, v in (("min", low), ("max", high))
            )
            self._shortfall = self._larger(self._larger(x, low), high, -1)
            return self._shortfall
        elif name in _SIGNS:
            if name.startswith("clamp") or (len(given) == 2 and isinstance(given[1], Tensor)):
                return self._choose(result, x, given[1], _SIGNS[name])
            if kwargs.keys() <= {"dim", "keepdim"} and x.numel() > 1:
                return self._largest(result, _SIGNS[name], *args, **kwargs)
        elif name in _NORMS:
            return self._norm(result, *args, **kwargs)
        elif name == "l1_loss" and kwargs.get("weight") is None:
            errors, how = self._larger(x - given[1], given[1] - x), kwargs.get("reduction", "mean")
            return errors if how == "none" else getattr(errors, how)()
        elif name in ("sort", "topk"):
            options = dict(zip(_ORDERING[name], args[1:], strict=False)) | kwargs
            if not options.get("sorted", True):
                return result
            return self._ordered(
                result,
                x,
                options.get("dim", -1),
                options.get("largest", options.get("descending", name == "topk")),
            )
        elif func is cvar:
            return self._cvar(result, *args)
        return result
