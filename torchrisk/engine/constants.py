"""Doing once what a user's function does to its data alone, such as the minus in `-xi @ x`."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchrisk.modes import Mode

#: Entries from which an operation takes longer than looking it up.
LARGE = 1 << 18
# These return new memory, and the same values each time.
_PURE = {"neg", "abs", "exp", "log", "log1p", "sqrt", "square", "sum", "mean", "std", "var", "cov"}
_PURE |= {"add", "sub", "rsub", "mul", "div", "pow", "radd", "rmul", "truediv"}
_MOST = 4  # results that are kept for one tensor, which bounds the memory


class Constants(Mode):
    """Keeps what these operations give for one large tensor and plain numbers, while it lives.

    The function gets a copy-on-write clone, so it may change that as it likes.
    """

    def __init__(self) -> None:
        self._known = WeakIdKeyDictionary()
        #: The most entries in an operand so far, which tells how costly the function is.
        self.largest = 0

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        x: Any = args[0] if args else None
        size = x.numel() if isinstance(x, Tensor) else 0
        self.largest = max(self.largest, size)
        if not (size >= LARGE and type(x) is Tensor and _is_pure(func, x, args[1:], kwargs)):
            return func(*args, **kwargs)
        known = self._known.setdefault(x if x._base is None else x._base, {})
        key = func, x.data_ptr(), x.shape, x.stride(), x.dtype, x._version, repr((args[1:], kwargs))
        if key not in known:
            if len(known) >= _MOST:
                return func(*args, **kwargs)
            known[key] = func(*args, **kwargs)
        return torch._lazy_clone(known[key])


def _is_pure(func: Any, x: Tensor, rest: tuple, kwargs: dict) -> bool:
    name = getattr(func, "__name__", "")
    return (
        (name[2:-2] if name.startswith("__") else name) in _PURE
        and hasattr(torch, "_lazy_clone")
        and all(type(value) in (int, float, bool) for value in (*rest, *kwargs.values()))
        and x.layout == torch.strided
        and not (x.requires_grad or x.is_inference() or torch.func.debug_unwrap(x) is not x)
    )
