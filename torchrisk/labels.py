"""The labels of pandas objects, which are matched or refused, and never ignored."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError

#: The labels of each of an array's last dimensions; None for one that has none.
Axes = tuple[tuple[str, ...] | None, ...]


def axes_of(value: Any) -> Axes:
    """Those of a Series or a table, and nothing for any other value."""
    if hasattr(value, "iloc"):
        return tuple(tuple(map(str, axis)) for axis in value.axes)
    return (None, tuple(names)) if (names := arrow_columns(value)) else ()


def arrow_columns(value: Any) -> list[str]:
    """The names of the columns of a Polars or an Arrow table; none for any other value."""
    if type(value).__module__.startswith("polars") and hasattr(value, "get_columns"):
        return value.columns
    return value.column_names if hasattr(value, "column_names") and hasattr(value, "schema") else []


def arrow_index(table: Any) -> list[str]:
    """Those of its columns that hold the index of the DataFrame that it was made from."""
    index = (getattr(table.schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in index if isinstance(name, str)]


def are_unrelated(first: Axes, second: Axes) -> bool:
    """Whether two vectors both have labels of their own, and no label in common."""
    if len(first) != 1 or len(second) != 1 or not (first[0] and second[0]):
        return False
    return not (is_numbering(first[0]) or is_numbering(second[0]) or set(first[0]) & set(second[0]))


def is_numbering(labels: Sequence[str]) -> bool:
    """Whether they only count from 0, as pandas does where it is given none."""
    return all(label == str(k) for k, label in enumerate(labels))


def _order(what: str, have: Sequence[str], want: Sequence[str], whose: str) -> list[int] | None:
    """Where each wanted label is; None if the entries are to stay as they are."""
    if tuple(have) == tuple(want):
        return None
    places = {label: k for k, label in enumerate(have)}
    if len(places) == len(have) == len(want) and places.keys() == set(want):
        return [places[label] for label in want]
    if is_numbering(have) or is_numbering(want):
        return None
    lacking, extra = (
        [a for a in one if a not in set(other)][:4] for one, other in ((want, have), (have, want))
    )
    faults = [
        f"{words} {labels}"
        for words, labels in (("it lacks", lacking), ("it has", extra))
        if labels
    ]
    raise TorchriskError(
        f"the labels of {what} do not match {whose}: "
        f"{', and '.join(faults) or 'some are repeated'}; "
        "give it the same labels, or pass .to_numpy() to go by position"
    )


def aligned(what: str, values: Tensor, have: Axes, want: Axes, whose: str) -> Tensor:
    """`values`, whose labels are `have`, with its entries in the order of `want`."""
    for dim, (given, wanted) in enumerate(zip(reversed(have), reversed(want), strict=False), 1):
        if given and wanted and (order := _order(what, given, wanted, whose)) is not None:
            values = values.index_select(-dim, torch.tensor(order, device=values.device))
    return values


def of_a_square(have: Axes, want: Sequence[str]) -> Axes:
    """The labels of a table whose rows and columns stand for the same things, such as a graph.

    Where only one side names them, the other follows it.
    """
    named = [side for side in have if side and (not is_numbering(side) or set(side) == set(want))]
    return (named[0], named[0]) if len(named) == 1 else have


def merged(first: Axes, second: Axes) -> Axes:
    """The labels after `second` is aligned to `first`."""
    size = max(len(first), len(second))
    pairs = zip(*((None,) * (size - len(axes)) + axes for axes in (first, second)), strict=True)
    return tuple(
        b if b and (not a or (is_numbering(a) and set(a) != set(b))) else a for a, b in pairs
    )
