"""The library's one exception, and the argument checks that raise it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class TorchriskError(ValueError):
    """Input that torchrisk cannot work with. The message names the cause."""


class MissingKey(TorchriskError, KeyError):
    """A `KeyError` too, so that a mapping's `get` gives its default."""

    __str__ = TorchriskError.__str__


def member_error(index: int, cause: object) -> TorchriskError:
    """For one member of a population, counted from 0."""
    return TorchriskError(f"member {index}: {cause}")


@contextmanager
def about(name: str) -> Iterator[None]:
    """Put the agent's name in front of any `TorchriskError` raised in the block."""
    try:
        yield
    except TorchriskError as error:
        if not str(error).startswith("agent "):
            error.args = (f"agent {name!r}: {error}",)
        raise


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, or say that it must be a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise TorchriskError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def real_number(name: str, value: Any) -> float:
    """Return a finite Python, NumPy or 0-dimensional torch number as a float."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise TorchriskError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, or say that it must be finite and above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise TorchriskError(f"{name} must be above 0, got {value!r}")
    return number
