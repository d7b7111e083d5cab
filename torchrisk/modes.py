"""Watching the PyTorch functions that users' code calls, without changing what they compute."""

import inspect
from typing import Any

from torch.nn import functional
from torch.overrides import TorchFunctionMode


class Mode(TorchFunctionMode):
    """A subclass defines `call`, which is given every argument that the user gave."""

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.l1_loss and "weight" not in kwargs:
            kwargs = kwargs | {"weight": _argument_of_caller(func, "weight")}
        return self.call(func, args, kwargs)


def _argument_of_caller(func: Any, name: str) -> Any:
    """PyTorch drops the weight when it hands `l1_loss` to a mode, but its frame still has it."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not func.__code__:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name)
