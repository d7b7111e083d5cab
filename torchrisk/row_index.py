"""The index of a user's pandas table, as plain data that can be stored and read without pandas."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrisk.labels import Axes

#: For each level, its `name`, its `dtype` in pandas's words, and its `values`: a tensor of numbers,
#: or a list of texts.
RowIndex = list[dict[str, Any]]


def index_of(table: Any) -> RowIndex | None:
    """That of a Series or a DataFrame; None for any other value."""
    if not hasattr(table, "iloc"):
        return None
    levels = []
    for k in range(table.index.nlevels):
        level = table.index.get_level_values(k).infer_objects()
        array = level.to_numpy() if level.dtype.kind in "if" else None
        is_numeric = array is not None and array.dtype.kind in "if"
        values = torch.tensor(array, device="cpu") if is_numeric else [*map(str, level.astype(str))]
        name = None if level.name is None else str(level.name)
        levels.append({"name": name, "dtype": str(level.dtype), "values": values})
    return levels


def numbered(count: int) -> RowIndex:
    return [{"name": None, "dtype": "int64", "values": torch.arange(count, device="cpu")}]


def columns_of(index: RowIndex) -> list[list[Any]]:
    """The values of each level."""
    return [v.tolist() if isinstance(v := level["values"], Tensor) else v for level in index]


def row_labels(index: RowIndex | None) -> Axes:
    """For `aligned`."""
    if index is None:
        return ()
    return (tuple(", ".join(map(str, row)) for row in zip(*columns_of(index), strict=True)),)


def taken(index: RowIndex, rows: Tensor) -> RowIndex:
    def some(values: Any) -> Any:
        is_numeric = isinstance(values, Tensor)
        return values[rows.cpu()] if is_numeric else [values[k] for k in rows.tolist()]

    return [level | {"values": some(level["values"])} for level in index]


def as_pandas(index: RowIndex) -> Any:
    import pandas as pd

    levels = []
    for level, values in zip(index, columns_of(index), strict=True):
        levels.append(pd.Index(values, name=level["name"]))
        if level["dtype"] == "bool":
            levels[-1] = pd.Index(levels[-1] == "True", name=level["name"])
        else:
            with suppress(TypeError, ValueError):  # it then stays text
                levels[-1] = levels[-1].astype(level["dtype"])
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
