"""Arguments that give a number for each agent or entry, or a table of scenarios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import torchrisk as tr
from torchrisk.labels import aligned, axes_of
from torchrisk.tensors import as_float, is_tracked

Numbers = float | Sequence[float] | torch.Tensor


def numbers(name: str, value: Any, count: int | Sequence[str] | None = None) -> list[Any]:
    """A list of numbers. Given a `count` or the names, one number stands for that many.

    A pandas Series is matched to the names by its labels. Tensors that require a gradient
    stay in autograd's graph.
    """
    if is_tracked(value):
        whole = as_float(name, value).flatten()
        places = [int(k) for k in numbers(name, range(len(whole)), count)]
        numbers(name, whole.detach())
        return [whole[k] for k in places]
    if isinstance(count, Sequence):
        if have := axes_of(value):
            given = torch.tensor(numbers(name, value), dtype=torch.float64, device="cpu")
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


def for_members(name: str, value: Any, count: int) -> torch.Tensor:
    """`[count]`, from one number or one for each member of a population."""
    values = as_float(name, value).flatten()
    if len(values) not in (1, count):
        raise tr.TorchriskError(f"{name} must have 1 or {count} numbers, got {len(values)}")
    return values.expand(count)


def number(name: str, value: Any) -> Any:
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


def as_table(scenarios: Any, shape: str | None = None) -> tr.Scenarios | tr.Replay:
    """Given the words for its `shape`, it must have two dimensions."""
    table = (
        scenarios if isinstance(scenarios, tr.Scenarios | tr.Replay) else tr.Scenarios(scenarios)
    )
    if shape and table.values.ndim != 2:
        got = list(table.values.shape)
        raise tr.TorchriskError(f"the scenarios must have shape {shape}, got {got}")
    return table


def values_of(table: tr.Scenarios | tr.Replay) -> torch.Tensor:
    """In autograd's graph, if they were given so."""
    return table._tracked.get("values", table.values)


def on_rows_of(
    table: tr.Scenarios | tr.Replay, values: torch.Tensor, columns: Sequence[str] | None = None
) -> tr.Scenarios:
    """Other values for the table's rows, which keep their probabilities and their index."""
    scenarios = tr.Scenarios(values, getattr(table, "probabilities", None), columns=columns)
    scenarios._index = table._index
    return scenarios


def vector(values: Sequence[Any]) -> torch.Tensor:
    return as_float("the numbers", list(values))


def by_label(name: str, value: Any, labels: Sequence[str], default: float) -> torch.Tensor:
    """A number for each label, or a table's column for each. A tensor stays in autograd's graph.

    A dict names those that differ from `default`. A Series is matched by its labels, and so is a
    table whose columns have any of them.
    """
    if isinstance(value, dict):
        for key in value.keys() - set(labels):
            raise tr.TorchriskError(
                f"{name} names {key!r}, which is none of {list(labels[:6])} ..."
            )
        value = [value.get(label, default) for label in labels]
    if isinstance(value, tr.Scenarios | tr.Replay):
        values, columns = values_of(value), value.columns or ()
        have = (tuple(columns),) if set(columns) & set(labels) else ()
    else:
        values, have = as_float(name, default if value is None else value), axes_of(value)  # type: ignore[assignment]
        if values.ndim > 1 or not bool(values.isfinite().all()):
            raise tr.TorchriskError(f"{name} must be a finite number, or a list of them")
        values = values.expand(len(labels)) if values.numel() == 1 and not have else values
    values = aligned(name, values, have, (tuple(labels),), "the action's entries")
    if values.shape[-1] != len(labels):
        raise tr.TorchriskError(
            f"{name} must have {len(labels)} numbers, one for each of {list(labels[:3])} and so "
            f"on; got {values.shape[-1]}"
        )
    return values
