"""Telling a check of an argument from a branch: its other side can only raise an error.

A function with such checks computes the same operations wherever it returns at all.
"""

import dis
import inspect
import traceback
from collections.abc import Callable
from types import CodeType
from typing import Any

from torch import Tensor

from torchrisk.modes import Mode

#: A place in Python code: the code object, and the offset of an instruction.
Site = tuple[CodeType, int]


def site_of_condition() -> Site:
    """From inside a mode: where the `if` or the `assert` stands that it is being asked about."""
    frame, caller = inspect.currentframe(), None
    while frame is not None:
        if frame.f_code is Mode.__torch_function__.__code__:
            caller = frame.f_back
        frame = frame.f_back
    assert caller is not None
    return caller.f_code, caller.f_lasti


class _Opposite(Mode):
    """Takes the other branch at one site."""

    def __init__(self, site: Site) -> None:
        self._site = site
        #: The condition there, once it is met; and whether another has been read since.
        self.condition: Tensor | None = None
        self.has_branched_again = False
        self._earlier: list[Tensor] = []  # to read one of these again is no new branch

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if getattr(func, "__name__", "") != "__bool__":
            return result
        if self.condition is None and site_of_condition() == self._site:
            self.condition = args[0]
        if args[0] is self.condition:
            return not result
        if self.condition is None:
            self._earlier.append(args[0])
        elif not any(args[0] is earlier for earlier in self._earlier):
            self.has_branched_again = True
        return result


def is_assertion(site: Site, call: Callable[[], Any]) -> bool:
    """Whether the other branch there leads to a `raise` in the same function, with no further
    condition on the way. Any other error may come only from forcing that branch.
    """
    mode = _Opposite(site)
    try:
        with mode:
            call()
    except Exception as error:
        frame = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][-1]
        last = dis.opname[frame.f_code.co_code[frame.f_lasti]]
        is_deliberate = frame.f_code is site[0] and last == "RAISE_VARARGS"
        return is_deliberate and mode.condition is not None and not mode.has_branched_again
    return False
