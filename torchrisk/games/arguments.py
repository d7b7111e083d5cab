"""Arguments that give a number for each agent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import torchrisk as tr
from torchrisk.labels import aligned, axes_of

Numbers = float | Sequence[float]


def numbers(name: str, value: Any, count: int | Sequence[str] | None = None) -> list[float]:
    """A list of numbers. Given a `count` or the names, one number stands for that many.

    A pandas Series is matched to the names by its labels.
    """
    if isinstance(count, Sequence):
        if have := axes_of(value):
            given = torch.tensor(numbers(name, value), dtype=torch.float64)
            value = aligned(name, given, have, (tuple(count),), "the game's names")
        count = len(count)
    try:
        values = np.asarray(value, dtype=float).ravel().tolist()
    except (TypeError, ValueError):
        values = []
    if not values or not np.isfinite(values).all():
        raise tr.TorchriskError(f"{name} must be a number or a list of numbers, got {value!r}")
    if count is not None and len(values) not in (1, count):
        raise tr.TorchriskError(f"{name} must have 1 or {count} numbers, got {len(values)}")
    return values * count if count and len(values) == 1 else values


def number(name: str, value: Any) -> float:
    return numbers(name, value, 1)[0]


def how_many(name: str, value: Any) -> int:
    if number(name, value) < 1 or value != int(value):
        raise tr.TorchriskError(f"{name} must be a whole number of at least 1, got {value!r}")
    return int(value)


def risks(names: Sequence[str], alphas: Any, **options: Any) -> list[tr.CVaR]:
    """Each named agent's measure."""
    found = []
    for name, alpha in zip(names, numbers("alphas", alphas, names), strict=True):
        try:
            found.append(tr.CVaR(alpha, **options))
        except tr.TorchriskError as error:
            raise tr.TorchriskError(f"agent {name!r}: {error}") from None
    return found


def named(stem: str, count: int) -> list[str]:
    return [f"{stem}{i + 1}" for i in range(count)]
