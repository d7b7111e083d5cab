"""`vmap` over a user's function, held to what a loop would give."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.names import NotAName, marked
from torchrisk.engine.recorder import IS_VERBATIM
from torchrisk.modes import Mode

# At a tie these share their gradient evenly, but under `vmap` they give it to one entry.
_TIED = ("max", "min", "median", "nanmedian")


class Unmappable(Exception):
    pass


def _as_text(number: Tensor, form: str = "") -> str | None:
    """Whole numbers that differ between agents, for a name such as `f"firm{self.index + 1}"`."""
    values = torch.func.debug_unwrap(number)
    if (number.ndim, values.ndim) != (0, 1) or values.requires_grad:
        return None
    numbers = [float(value) for value in values.tolist()]
    if not all(value.is_integer() for value in numbers):
        return None
    return marked(format(int(value), form) for value in numbers)


class _Faithful(Mode):
    """Notes an error that the function catches: one row's would send all rows down its branch."""

    failed = False

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__format__", "__repr__") and (text := _as_text(*args)):
            return text
        try:
            result = func(*args, **kwargs)
        except Exception:
            self.failed = True
            raise
        if name == "custom_function_call":  # its Python code would see all rows at once
            self.failed = True
        is_tied = name in _TIED and len(args) == 1 and not kwargs and not IS_VERBATIM.get()
        if is_tied and result.is_floating_point():
            value = result.detach()
            tied = (args[0] == value) & value.isfinite()
            return value + torch.where(tied, args[0] - value, 0).sum() / tied.sum().clamp_min(1)
        return result


def faithfully(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that is being mapped or traced, or raise `Unmappable`."""
    with _Faithful() as mode:
        try:
            result = function(*args)
        except NotAName:
            raise Unmappable from None
    if mode.failed:
        raise Unmappable
    return result


def mapped(function: Callable[..., Any], size: int, *inputs: Tensor) -> Any:
    """`function` over the first dimension. An input of length 1 is shared, and not copied."""
    if size == 1:
        result = function(*(x[0] for x in inputs))
        return result[None] if isinstance(result, Tensor) else tuple(r[None] for r in result)
    dims = tuple(0 if len(x) == size else None for x in inputs)
    shared = (x if len(x) == size else x[0] for x in inputs)
    return torch.func.vmap(function, dims)(*shared)


class MapOrLoop:
    """Applies a user's function along the first dimension: by `vmap`, until that fails once."""

    def __init__(self) -> None:
        self._is_mappable = True

    def __call__(self, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        is_tried = self._is_mappable and len(inputs[0]) > 1
        if is_tried:
            with suppress(Exception):  # the loop raises it again if mapping was not the cause
                return torch.func.vmap(partial(faithfully, function))(*inputs)
        result = torch.stack([function(*row) for row in zip(*inputs, strict=True)])
        self._is_mappable &= not is_tried
        return result
